"""Points at the ends of bonds, and the values of functions there."""

import functools

import numpy as np
from dolfinx import fem

from ..runtime.compiler import compiled, inlined
from ..runtime.indices import require_index
from ..runtime.parallel import collective
from ..runtime.simd import Width, width
from ..search.cells import Geometry
from ..search.halo import Halo, Patch, numbered
from .lowering import VALUE
from .parts import Basis, Part


class PatchSpace:
    """A function space on a patch's cells. It is made collectively.

    Attributes:
        dofs: Each cell's, with blocks unrolled, as indices into `global_dofs`.
        global_dofs: Sorted.
        halo: A vector over them.
        places: Where each is in the halo's flat values.
    """

    def __init__(self, V: fem.FunctionSpace, patch: Patch):
        mesh, dofmap = V.mesh, V.dofmap
        index_map, bs = dofmap.index_map, dofmap.index_map_bs
        cell_map = mesh.topology.index_map(mesh.topology.dim)
        own = dofmap.list[: cell_map.size_local]
        nodes, blocks = np.divmod(_unrolled(own, dofmap.bs), bs)
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        cells = Halo(mesh.comm, cell_map, patch.cells, nodes.shape[1])
        shared = cells.share((bs * numbers[nodes] + blocks).ravel()).take(cells.places, axis=0)
        nodes, blocks = np.divmod(shared.astype(np.int64), bs)
        global_nodes, nodes = numbered(index_map, nodes)
        with collective(mesh.comm):
            require_index(bs * len(global_nodes))
        self.dofs = (bs * nodes + blocks).astype(np.uint32)
        self.global_dofs = _unrolled(global_nodes[None], bs)[0]
        self.halo = Halo(mesh.comm, index_map, global_nodes, bs)
        self.places = _unrolled(self.halo.places[None], bs)[0].astype(np.uint32)

    def shared(self, f: fem.Function) -> np.ndarray:
        """A new flat copy of the halo's values for a function. Collective."""
        return self.halo.share(f.x.array).ravel().copy()


def _unrolled(nodes: np.ndarray, bs: int) -> np.ndarray:
    return (bs * nodes[..., None] + np.arange(bs)).reshape(len(nodes), nodes.shape[1] * bs)


class Cells:
    """Some of a patch's cells. One more after them stands for the outside, and copies the first."""

    def __init__(self, geometry: Geometry, patch: Patch, indices: np.ndarray):
        self.geometry = geometry
        self.indices = np.append(indices, indices[:1])
        self._patch = patch
        self._places: dict[tuple[PatchSpace, Part], np.ndarray] = {}
        self._polynomials: dict[tuple[int, Part], tuple[np.ndarray, np.ndarray]] = {}

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """Of shape (cells, vertices, dim)."""
        return self._patch.corners.take(self.indices, axis=0)

    @functools.cached_property
    def inverse_jacobians(self) -> np.ndarray:
        """∂ξ/∂x if the cells are affine, of shape (cells, mesh's axes, reference axes)."""
        cell = self.geometry.cell
        return np.linalg.inv(cell.middle_derivatives[: cell.dim] @ self.corners)

    def polynomials(
        self, f: fem.Function, space: PatchSpace, part: Part, values: np.ndarray
    ) -> np.ndarray:
        """A part of a function in each cell, as `Basis.evaluate` takes it."""
        if self._polynomials.get(key := (f.count(), part), [None])[0] is not values:
            self._polynomials[key] = (
                values,
                part.basis.polynomials(values[self.places(space, part)]),
            )
        return self._polynomials[key][1]

    def places(self, space: PatchSpace, part: Part) -> np.ndarray:
        """Where each cell's dofs of a part are in the space's halo."""
        if (space, part) not in self._places:
            dofs = space.dofs.take(self.indices, axis=0).take(part.dofs, axis=1)
            self._places[space, part] = space.places.take(dofs)
        return self._places[space, part]


class Ends:
    """Points in some cells.

    Args:
        index: Each one's cell.
        psi: The basis of the cell's vertices at each, in a row of lanes.
    """

    def __init__(self, cells: Cells, index: np.ndarray, psi: np.ndarray):
        self.cells = cells
        self.index = index
        self.psi = psi
        self._cell = cells.geometry.cell
        self._tables: dict[tuple[Basis, int], np.ndarray] = {}

    @classmethod
    def of_cells(cls, cells: Cells, index: np.ndarray, basis: np.ndarray) -> "Ends":
        """As many points in each of some cells, with a basis of shape (cells, points, vertices)."""
        _, each, size = basis.shape
        psi = np.zeros((len(index), each, cells.geometry.cell.lanes))
        psi[..., :size] = basis
        return cls(cells, index.astype(np.uint32).repeat(each), psi.reshape(-1, psi.shape[2]))

    def __len__(self) -> int:
        return len(self.index)

    def first(self, count: int) -> "Ends":
        """The first points."""
        return Ends(self.cells, self.index[:count], self.psi[:count])

    @functools.cached_property
    def _reference(self) -> np.ndarray:
        return self.psi[:, : self._cell.size] @ self._cell.vertices

    @functools.cached_property
    def _inverse_jacobians(self) -> np.ndarray:
        if self.cells.geometry.is_affine:
            return self.cells.inverse_jacobians.take(self.index, axis=0)
        derivatives = self._cell.tabulate(self._reference)[1:].swapaxes(0, 1)
        return np.linalg.inv(derivatives @ self.cells.corners.take(self.index, axis=0))

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """In the geometry's coordinates, with a row for each point."""
        corners = self.cells.corners.take(self.index, axis=0)
        return np.einsum("pv,pva->pa", self.psi[:, : self._cell.size], corners)

    def table(self, basis: Basis, axis: int) -> np.ndarray:
        """A basis or its derivative along one of the mesh's axes. A row may have lanes to spare."""
        if axis == VALUE and basis.is_nodal:
            return self.psi
        if (basis, axis) not in self._tables:
            self._tables[basis, axis] = self._tabulated(basis, axis)
        return self._tables[basis, axis]

    def _tabulated(self, basis: Basis, axis: int) -> np.ndarray:
        axes = self.cells.geometry.axes.tolist()
        if axis == VALUE and basis.degree == 0:
            return np.ones((len(self), 1))
        if axis == VALUE:
            return basis.values(self._reference)
        if axis not in axes:  # The mesh is flat, and nothing varies across it.
            return np.zeros((len(self), basis.size))
        if basis.degree <= 1 and self._cell.is_simplex:  # It is the same all over a cell.
            slopes = basis.derivatives(self._cell.vertices[:1])[:, 0]
            return (self.cells.inverse_jacobians[:, axes.index(axis)] @ slopes).take(self.index, 0)
        rates = self._inverse_jacobians[:, axes.index(axis)]
        return np.einsum("pr,rpj->pj", rates, basis.derivatives(self._reference), order="C")

    def gather(
        self, space: PatchSpace, part: Part, axis: int, values: np.ndarray, result: np.ndarray
    ) -> None:
        """Writes a part's values or derivatives at the points, given the halo's flat values."""
        table, places = self.table(part.basis, axis), self.cells.places(space, part)
        _gather(width(part.basis.size), table, self.index, places, values, result)

    def scatter(
        self, space: PatchSpace, part: Part, axis: int, factors: np.ndarray, values: np.ndarray
    ) -> None:
        """Adds the transpose of `gather` times a factor for each point to such values."""
        table, places = self.table(part.basis, axis), self.cells.places(space, part)
        _scatter(width(part.basis.size), table, self.index, places, factors, values)


@inlined
def interleaved(step: int, count: int) -> np.uint64:
    """Takes turns between the halves of a range, since a sum waits for the last one to its dof."""
    return np.uint64((step >> 1) + (step & 1) * ((count + 1) >> 1))


@compiled
def _gather(
    size: Width,
    table: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    result: np.ndarray,
) -> None:
    for point in range(len(cells)):
        total = 0.0
        for j in range(len(size)):
            total += table[point, j] * values[places[cells[point], j]]
        result[point] = total


@compiled
def _scatter(
    size: Width,
    table: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
) -> None:
    for step in range(len(cells)):
        point = interleaved(step, len(cells))
        factor, cell = factors[point], cells[point]
        for j in range(len(size)):
            values[places[cell, j]] += factor * table[point, j]
