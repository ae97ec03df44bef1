"""Weighted averages over a ball, without a matrix.

A function is sampled on the lattice and convolved by FFT, a tile at a time. The result lies midway
between the lattice's points, and a quadratic spline takes it from there to the dofs.
"""

import itertools
import math
from typing import Literal, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..assembly.grading import quantile
from ..assembly.insertion import multiply
from ..assembly.sizing import require_room
from ..ball import Ball, gmls_weights
from ..fourier.transform import Transform
from ..integrands.parts import Basis
from ..kernels import GaussianKernel, Kernel
from ..lattice.points import Lattice, Points, lattice_of, points_in
from ..lattice.sampling import Samples
from ..lattice.tiles import Tile, Tiling
from ..runtime.parallel import collective, require_same
from ..runtime.threads import single_threaded
from ..runtime.watch import Watch
from ..search.boundary import inward_directions
from ..search.cells import Geometry, cell_volumes, survey
from ..search.halo import Halo, Patch, dof_halo
from ..search.overlaps import checked_patch
from ..search.walls import outer_sides
from .plan import kernel_and_nodes
from .sight import rows_in_sight
from .sums import owned_values
from .terms import LocalTerm

_POINTS = 2**19  # In a tile, unless the horizon asks for more.
# Points across a typical cell, by dimension. Near a whole number they would beat with its grid.
_ACROSS = {1: 8.4, 2: 4.4, 3: 3.4}
_LEAST_INNER = {1: 16, 2: 10, 3: 6}


class _Window(NamedTuple):
    """A tile, as a box for the FFT."""

    shape: tuple[int, ...]  # With the last axis first.
    source: Samples  # From V's nodes to the box.
    extra: Samples  # Cells between the points, each at the nearest. These places may repeat.
    spline: Samples  # From the box to some of W's nodes, over the kernel's integral there.
    shaded: np.ndarray  # The others, from which a wall hides a part of the ball.
    sight: sparse.csr_array  # From V's nodes to those.


class Average:
    """The average ∫ γ(y - x) f(y) dy / ∫ γ(y - x) dy, with both integrals over the mesh.

    Args:
        V: The space of f: Lagrange, DG or a quadrature element, scalar or vector. Between a
            quadrature element's points, f is the polynomial through them.
        kernel: An integrable kernel γ.
        W: The space of the result, of the same shape and on the same mesh; V by default.
        boundary: With "cut", both integrals are over what can be seen from x without crossing an
            outer facet, so that nothing is averaged across a notch.
    """

    @single_threaded
    def __init__(
        self,
        V: fem.FunctionSpace,
        kernel: Kernel,
        W: fem.FunctionSpace | None = None,
        *,
        boundary: Literal["cut"] | None = None,
    ):
        if not (boundary is None or (isinstance(boundary, str) and boundary == "cut")):
            raise ValueError(f"An average's boundary must be None or 'cut', not {boundary!r}.")
        self.V = V
        self.W = V if W is None else W
        self._kernel = kernel
        _check(self.V, kernel, self.W)
        kernel.require_radial("An average")
        with collective(V.mesh.comm):
            kernel.require_integrable(V.mesh.topology.dim)
            if kernel.is_signed(V.mesh.topology.dim):
                raise ValueError("An average's kernel must not be negative. Use a convolution.")
        self._comm = V.mesh.comm
        self._basis = Basis((V.ufl_element().sub_elements or [V.ufl_element()])[0])
        require_same(self._comm, kernel.horizon, "The horizon")
        self._is_cut = require_same(self._comm, boundary is not None, "boundary")
        self._masses: list[LocalTerm] = []
        self._spectra: dict[tuple[int, ...], np.ndarray] = {}
        self._windows: list[_Window] = []
        self._planned_for = Watch(self._comm)
        # These follow from the mesh as it is, and `_update` sets them.
        self._geometry: Geometry
        self._lattice: Lattice
        self._halo: Halo
        self._steps: np.ndarray
        self._inwards: np.ndarray
        self._weights: np.ndarray
        self._update()

    @single_threaded
    def __call__(self, f: fem.Function) -> fem.Function:
        """The average, as a new function in W."""
        owned = owned_values(self.V, f, "f")
        self._update()
        values = self._halo.share(owned)
        average = fem.Function(self.W, name=f"average of {f.name}")
        nodal = average.x.array.reshape(-1, values.shape[1])
        for window in self._windows:
            field = np.zeros((values.shape[1], math.prod(window.shape)))
            window.source.sample(values, field)
            np.add.at(
                field.T, window.extra.places, window.extra.basis * values[window.extra.dofs[:, 0]]
            )
            window.spline.sample(
                np.ascontiguousarray(self._convolved(window.shape, field).T), nodal.T
            )
            nodal[window.shaded] = window.sight @ values
        if (
            self._basis.degree < 2 or self._basis.points is not None
        ):  # The FFT's round-off must not leave the bounds.
            by_node = owned.reshape(-1, values.shape[1])
            bounds = np.array(
                [-by_node.min(axis=0, initial=math.inf), by_node.max(axis=0, initial=-math.inf)]
            )
            self._comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
            np.clip(nodal, -bounds[0], bounds[1], out=nodal)
        average.x.scatter_forward()
        return average

    @single_threaded
    def adjoint(self, g: fem.Function) -> fem.Function:
        """The function in V whose L2 product with any f is that of g with f's average."""
        owned = owned_values(self.W, g, "g")
        self._update()
        for space in () if self._masses else (self.V, self.W):
            mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
            self._masses.append(LocalTerm(space, mass))
        values = self._halo.values
        weighted = multiply(self._masses[1].matrix(), owned).reshape(-1, values.shape[1])
        values[:] = 0
        for window in self._windows:
            field = np.zeros((math.prod(window.shape), values.shape[1]))
            window.spline.spread(weighted.T, field)
            field = self._convolved(window.shape, field.T, transpose=True)
            window.source.spread(field, values)
            window.extra.spread(field, values)
            values += window.sight.T @ weighted[window.shaded]
        result = fem.Function(self.V, name=f"adjoint of {g.name}")
        moments = self._halo.collect()
        result.x.array[: len(moments)] = self._masses[0].solve(moments)
        result.x.scatter_forward()
        return result

    def _convolved(
        self, shape: tuple[int, ...], field: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        """For each slot, the sum around the point half a spacing further along each axis."""
        box = (*shape, 1)[: max(len(shape), 2)]
        transform = Transform(MPI.COMM_SELF, box)
        if shape not in self._spectra:
            steps = np.pad(self._steps[:, ::-1], [(0, 0), (0, len(box) - len(shape))])
            self._spectra[shape] = transform.of_stencil(steps, self._weights)
        spectrum = self._spectra[shape].conj() if transpose else self._spectra[shape]
        rows = [
            transform.backward(spectrum * transform.forward(row.reshape(box)), box) for row in field
        ]
        return np.reshape(rows, field.shape)

    def _update(self) -> None:
        """Lays out the lattice, unless that has been done for this mesh and profile."""
        mesh = self.V.mesh
        horizon = self._kernel.horizon
        if not self._planned_for.differs(inputs := kernel_and_nodes(self._kernel, mesh)):
            return
        self._geometry = geometry = survey(mesh)
        dim = geometry.cell.dim
        degree = self._basis.degree
        ratio = quantile(self._comm, horizon / geometry.lengths, 0.5, geometry.volumes)
        inner = max(round(ratio * (_ACROSS[dim] + 2 * max(degree - 1, 0))), _LEAST_INNER[dim])
        if isinstance(self._kernel, GaussianKernel):
            inner = max(inner, math.ceil(3 * horizon / self._kernel.width))
        self._lattice = lattice_of(geometry, horizon / inner)
        points = geometry.volumes.sum() / self._lattice.spacing**dim
        needed = points * (60 + 12 * self.V.dofmap.list.shape[1]) + 300 * (2.0 * inner) ** dim
        require_room(self._comm, needed, f"With δ/h = {ratio:.3g}, the lattice of an average")

        ball = Ball(self._kernel, dim, inner, "volume", product=True)
        steps = ball.offsets / ball.spacing
        weights = ball.weights * ball.gamma
        # The spline widens the kernel by a quarter of a squared spacing, which this takes back.
        moments = np.array([weights, weights * (steps**2).sum(axis=1)]) / np.sqrt(weights + 1e-300)
        narrower = np.sqrt(weights) * gmls_weights(moments, [0, -dim / 4 * weights.sum()])
        reaches = (np.abs(steps) < geometry.extents / ball.spacing + 3).all(axis=1) | bool(
            len(geometry.periods)
        )
        self._steps = np.rint(steps + 0.5).astype(int)[reaches]
        self._weights = np.maximum(weights + narrower, 0)[reaches]

        margins = np.pad(self._steps.max(axis=0) + 2, (0, 3 - dim))
        reach = float(margins.max() * ball.spacing)
        sides = outer_sides(mesh, geometry.cells) if self._is_cut else None
        patch = checked_patch(self.V, geometry, reach, sides=sides)
        self._inwards = inward_directions(mesh, geometry) if self._is_cut else np.empty(0)
        self._halo = dof_halo(self.V, patch)
        self._spectra = {}
        self._windows = []
        pending = (
            np.arange(self.W.dofmap.index_map.size_local + self.W.dofmap.index_map.num_ghosts)
            < self.W.dofmap.index_map.size_local
        )
        with collective(self._comm):
            for tile in Tiling(patch, geometry, self._lattice, margins, reach).tiles(_POINTS):
                self._windows.append(self._window(patch, tile, pending))
        self._planned_for.note(inputs)

    def _window(self, patch: Patch, tile: Tile, pending: np.ndarray) -> _Window:
        """Takes in a tile, with those of W's nodes in its sources that no earlier one has."""
        from scipy import fft

        near = tile.near
        cell = self._geometry.cell
        lattice = self._lattice
        shape = tuple(fft.next_fast_len(int(n), real=True) for n in tile.shape[: cell.dim])
        strides = np.pad(np.cumprod([1, *shape[:-1]]), (0, 3 - cell.dim))
        dofs = self._halo.places[near.dofs]
        places = ((tile.points.ijk - tile.lower.astype(np.int32)) @ strides).astype(np.uint32)
        cells = np.empty(0, int)
        if self._basis.degree > 0:
            basis = self._basis.values(tile.points.psi[:, : cell.size] @ cell.vertices)
            volumes = np.empty(0)
        else:
            volumes = cell_volumes(cell, near.corners) / lattice.spacing**cell.dim
            basis, cells = _cell_weights(tile, volumes)
        nearest = (
            np.rint((near.middles[cells] - lattice.origin) / lattice.spacing).astype(int)
            - tile.lower
        )
        inside = ((nearest >= 0) & (nearest < tile.shape)).all(axis=1)
        source = Samples(places, dofs.take(tile.points.cell, axis=0), basis)
        extra = Samples(
            (nearest[inside] @ strides).astype(np.uint32),
            dofs[cells[inside]],
            volumes[cells[inside], None],
        )

        first = self.V.mesh.topology.index_map(cell.dim).local_range[0]
        nodes, where = np.unique(
            self.W.dofmap.list[patch.cells[near.cells[: near.sources]] - first], return_index=True
        )
        where = where[pending[nodes]]
        nodes = nodes[pending[nodes]]
        pending[nodes] = False
        table = cell.tabulate(self.W.element.interpolation_points)[0]
        x = np.einsum("nv,nva->na", table[where % len(table)], near.corners[where // len(table)])
        is_shaded = np.zeros(len(nodes), bool)
        sight = sparse.csr_array((0, len(self._halo.values)))
        if self._is_cut:
            # A place on a slit belongs to the side of its cell.
            own = where // len(table)
            at_vertices = self._inwards[patch.cells[near.cells[own]] - first]
            steps = np.einsum("nv,nva->na", table[where % len(table)], at_vertices)
            eyes = x + 1e-4 * lattice.spacing * steps
            is_shaded, sight = rows_in_sight(tile, self._kernel, source, eyes, own, sight.shape[1])
        shaded = nodes[is_shaded]
        nodes = nodes[~is_shaded]
        x = x[~is_shaded]
        slots, weights = _spline(
            ((x - lattice.origin) / lattice.spacing - tile.lower)[:, : cell.dim] - 0.5, strides
        )

        field = np.zeros(math.prod(shape))
        field[places] = basis.sum(axis=1)
        np.add.at(field, extra.places, extra.basis[:, 0])
        integrals = (self._convolved(shape[::-1], field[None])[0][slots] * weights).sum(axis=1)
        if not (integrals > 1e-9 * self._weights.max()).all():
            raise ValueError(
                "A part of the mesh near "
                f"{self._geometry.in_space(x[:, : cell.dim])[integrals.argmin()]} is too small for "
                "the lattice to average over. Refine the rest, or average from ('DG', 0)."
            )
        spline = Samples(nodes.astype(np.uint32), slots, weights / integrals[:, None])
        return _Window(shape[::-1], source, extra, spline, shaded, sight)


def _cell_weights(tile: Tile, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights that give each cell's points its volume and its centre; and the cells with no point.

    Counted alike, the points would move a piecewise constant by up to half a spacing.
    """
    near = tile.near
    lattice = tile.lattice
    dim = tile.near.geometry.cell.dim
    whole = points_in(lattice, near.geometry, near.frames, near.boxes)  # The tile may cut cells.
    counts = np.diff(whole.starts)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(whole.cell, values, len(counts)) / np.maximum(counts, 1)

    centres = np.array([means(whole.ijk[:, a]) for a in range(dim)]).T
    shifts = ((near.middles - lattice.origin) / lattice.spacing)[:, :dim] - centres
    arms = (whole.ijk[:, :dim] - centres[whole.cell]).T
    spreads = np.array([[means(a * b) for a in arms] for b in arms]).T + 0.02 * np.eye(dim)
    slopes = np.linalg.solve(spreads, shifts[..., None])[..., 0]

    def tilts(points: Points) -> np.ndarray:
        arms = points.ijk[:, :dim] - centres[points.cell]
        return np.maximum(1 + np.einsum("pa,pa->p", arms, slopes[points.cell]), 0)

    scales = volumes / np.maximum(counts * means(tilts(whole)), 1e-9)
    return (scales[tile.points.cell] * tilts(tile.points))[:, None], np.flatnonzero(counts == 0)


def _spline(x: np.ndarray, strides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slots around points that are given in spacings, and a quadratic B-spline's weights."""
    centres = np.rint(x)
    t = x - centres
    along = np.stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2], axis=-1)
    weights = np.ones((len(x), 1))
    for axis in range(x.shape[1]):
        weights = (weights[:, :, None] * along[:, axis, None]).reshape(len(x), 3 ** (axis + 1))
    around = (
        np.array(list(itertools.product((-1, 0, 1), repeat=x.shape[1]))) @ strides[: x.shape[1]]
    )
    return ((centres.astype(int) @ strides[: x.shape[1]])[:, None] + around).astype(
        np.uint32
    ), weights


def _check(V: fem.FunctionSpace, kernel: Kernel, W: fem.FunctionSpace) -> None:
    if not (
        isinstance(V, fem.FunctionSpace)
        and isinstance(W, fem.FunctionSpace)
        and isinstance(kernel, Kernel)
    ):
        raise TypeError(
            "Average takes a function space, a kernel such as ConstantKernel(horizon), and a space "
            "or None."
        )
    for space in (V, W):
        element = space.ufl_element()
        if (
            space.component()
            or element.is_mixed
            or not (
                element.is_quadrature
                or (
                    element.element_family == basix.ElementFamily.P
                    and space.element.interpolation_ident
                )
            )
        ):
            raise ValueError(
                f"The element {element} is not supported. Average needs a Lagrange, DG or "
                "quadrature space that is no subspace; collapse a part of a mixed space."
            )
    if W.mesh is not V.mesh or W.value_shape != V.value_shape or W.dofmap.bs != V.dofmap.bs:
        raise ValueError(
            "W must be on V's mesh and have V's shape. Interpolate the result afterwards."
        )
