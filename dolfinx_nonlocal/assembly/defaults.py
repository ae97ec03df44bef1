"""Chooses the default quadrature for a mesh, and warns of settings that do not suit it."""

import dataclasses
import itertools
import math

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from ..bonds.model import Settings
from ..bonds.pairs import degree_for
from ..kernels import GaussianKernel, Kernel
from ..lattice.coverage import coverage
from ..lattice.points import lattice_of
from ..quadrature import Quadrature
from ..runtime.checks import warn
from ..runtime.parallel import anywhere, exchange
from ..search.cells import Geometry
from .sizing import check_memory

# Chosen by measurement; see docs/performance.md.
_OUTER = {"interval": 79, "triangle": 8, "quadrilateral": 7, "tetrahedron": 2, "hexahedron": 5}
_OUTER_BESIDE_LOCAL = _OUTER | {
    "triangle": 20,
    "quadrilateral": 15,
    "tetrahedron": 6,
    "hexahedron": 7,
}
# By dimension: the inner grid's points across a typical cell, and its least points per radius.
_INNER = {1: (2, 4), 2: (1.5, 3), 3: (1.5, 3)}
# The lattice's least points across a typical cell, for a continuous and a discontinuous space.
_ACROSS = (1.75, 3.5)
# How much coarser than the cells a lattice's inner grid may be. At 2 the mesh could hold a wave
# that no bond feels.
_LATTICE_SLACK = 1.5
_FINE_SHARE = 0.25  # Of the body around any point, what cells finer than the grid may fill.


def complete(
    V: fem.FunctionSpace, kernel: Kernel, settings: Settings, geometry: Geometry, paired: bool
) -> tuple[Quadrature, np.ndarray]:
    """The quadrature with its defaults filled in, the same on any number of ranks.

    Args:
        paired: What `is_paired` says.

    Returns:
        That, and the owned nodes that a lattice leaves to the collar's constraint.
    """
    quadrature, is_local = settings.quadrature, settings.boundary == "local"
    is_product = settings.operator == "convolution"
    is_local &= not is_product
    unseen, name = np.zeros(V.dofmap.index_map.size_local, bool), geometry.cell.type.name
    if paired:
        degree = degree_for(geometry.cell) if quadrature.outer is None else quadrature.outer
        chosen = dataclasses.replace(quadrature, outer=degree, inner=_INNER[geometry.cell.dim][1])
        check_memory(V, kernel, chosen, geometry)
        return chosen, unseen
    outer = _OUTER[name] if quadrature.outer is None else quadrature.outer
    if quadrature.outer is None and is_local:
        # Gauss points miss the bonds that the boundary cuts by too much; see docs/method.md.
        has_function = callable(settings.coefficient) and not isinstance(
            settings.coefficient, fem.Function
        )
        is_exact = geometry.is_affine and not has_function and name != "tetrahedron"
        outer = "exact" if is_exact else _OUTER_BESIDE_LOCAL[name]
    chosen = _with_inner(
        V, dataclasses.replace(quadrature, outer=outer), kernel, geometry, not settings.boundary
    )
    if V.ufl_element().discontinuous and not (is_product or isinstance(outer, str)):
        _warn_of_loose_cells(V.mesh.comm, outer, kernel, geometry)
    if outer == "lattice":
        chosen, faint = _with_samples(
            V, chosen, kernel, geometry, settings.free_boundary and not is_local
        )
        return chosen, unseen if is_local else faint
    if quadrature.outer is None and is_local and outer != "exact":
        lattice = dataclasses.replace(chosen, outer="lattice", samples=2)
        if _suits_lattice(V, kernel.horizon / (2 * (chosen.inner or 1)), geometry):
            return lattice, unseen
    return chosen, unseen


def is_paired(comm: MPI.Comm, kernel: Kernel, settings: Settings, geometry: Geometry) -> bool:
    """Whether this is a convolution over the whole body, with a kernel that its cells resolve."""
    quadrature, dim = settings.quadrature, geometry.cell.dim
    is_open = (
        quadrature.inner is None and quadrature.outer != "lattice" and quadrature.extension == 1
    )
    if not (settings.operator == "convolution" and is_open and settings.boundary is None):
        return False
    largest = comm.allreduce(geometry.volumes.max(initial=0), MPI.MAX) / geometry.cell.volume
    radii = np.linspace(0, min(largest ** (1 / dim), kernel.horizon), 9)
    with np.errstate(all="ignore"):
        values = kernel(np.outer(radii, np.eye(dim)[0]))
    # A kernel that dies out early is a narrow one, which needs the grid.
    if not kernel(np.eye(dim)[:1] * kernel.horizon / 2)[0] > 1e-30 * values.min():
        return False
    covers = np.linalg.norm(geometry.extents, kernel.norm) <= kernel.horizon * (1 + 1e-9)
    return bool(covers and 0 < values.max() <= 2 * values.min() < math.inf)


def _suits_lattice(V: fem.FunctionSpace, spacing: float, geometry: Geometry) -> bool:
    """Whether this lattice is fine enough for the small cells, and affordable for the others."""
    comm, dim = V.mesh.comm, geometry.cell.dim
    points = (
        comm.allreduce(geometry.volumes.sum()) / spacing**dim / comm.allreduce(len(geometry.cells))
    )
    is_affordable = 2 < points < 200 and _fits(comm, geometry, spacing)
    return is_affordable and coverage(V, geometry, lattice_of(geometry, spacing), False).is_enough


def _fits(comm: MPI.Comm, geometry: Geometry, spacing: float) -> bool:
    """Whether a tile can hold the largest cell, and an index can reach across the mesh."""
    too_large = geometry.volumes.max(initial=0) > 2**22 * spacing**geometry.cell.dim
    return not anywhere(comm, too_large or geometry.extents.max() > 2**30 * spacing)


def _with_inner(
    V: fem.FunctionSpace,
    quadrature: Quadrature,
    kernel: Kernel,
    geometry: Geometry,
    with_matrix: bool,
) -> Quadrature:
    comm = V.mesh.comm
    if quadrature.outer == "exact" and not geometry.is_affine:
        raise ValueError(
            "outer='exact' needs affine cells, but this mesh has quadrilaterals or hexahedra that "
            "are not parallelograms or parallelepipeds. Use a Gauss degree, or mesh with simplices."
        )
    if kernel.horizon < 1e4 * geometry.round_off:
        raise ValueError(
            f"The horizon {kernel.horizon:g} is lost in the round-off of the mesh's coordinates. "
            f"Use one above {1e4 * geometry.round_off:.1g}, or a local UFL form."
        )
    ratios = np.rint(16 * np.minimum(kernel.horizon / geometry.sizes, 2**20)) / 16
    inner, (density, least) = quadrature.inner, _INNER[geometry.cell.dim]
    if inner is None:
        typical = quantile(comm, ratios, 0.5 + 1e-9, geometry.volumes)
        inner = max(math.floor(density * typical + 0.6), least)
        if isinstance(kernel, GaussianKernel):
            inner = max(inner, math.ceil(kernel.horizon / kernel.width))
    needs = np.floor(ratios + 0.75)
    needed = int(quantile(comm, needs, 0.99, np.ones(len(needs))))
    if needed > inner:
        needed = min(
            needed, _needed_locally(comm, geometry, kernel.horizon, np.maximum(needs, inner))
        )
    chosen = dataclasses.replace(quadrature, inner=quadrature.inner or max(inner, needed))
    # A form with a boundary may be meant for dynamics, which needs no matrix.
    check_memory(V, kernel, chosen, geometry, with_matrix)
    slack = _LATTICE_SLACK if quadrature.outer == "lattice" else 1
    if quadrature.inner is not None and slack * inner < needed:
        cure = f"Raise Quadrature.inner to {needed} or more, or leave it at None."
        try:
            check_memory(
                V, kernel, dataclasses.replace(chosen, inner=needed), geometry, with_matrix
            )
        except MemoryError:
            cure = (
                "A fine enough grid would not fit in memory: use larger cells or a smaller horizon."
            )
        warn(
            f"The inner grid is coarser than the mesh: its spacing δ/inner is "
            f"{kernel.horizon / inner:.3g}, and the small cells measure about "
            f"{kernel.horizon / needed:.2g}, so the solution may oscillate. {cure}"
        )
    return chosen


def _with_samples(
    V: fem.FunctionSpace, quadrature: Quadrature, kernel: Kernel, geometry: Geometry, whole: bool
) -> tuple[Quadrature, np.ndarray]:
    """A lattice rule with `samples` that suit the space, and the boundary nodes that it misses.

    Args:
        whole: Whether the nodes on the boundary count too, as neither a collar nor a local term
            takes care of them.
    """
    comm, cell, given = V.mesh.comm, geometry.cell, quadrature.samples
    assert quadrature.inner is not None
    spacing = kernel.horizon / quadrature.inner
    ratios = spacing / (geometry.volumes / cell.volume) ** (1 / cell.dim)
    across = _ACROSS[bool(V.ufl_element().discontinuous)]
    usual = 2 * max(1, math.ceil(across * quantile(comm, ratios, 0.5 + 1e-9, geometry.volumes) / 2))
    cure = "The mesh is too strongly graded for a lattice: use a Gauss degree for outer."
    for samples in range(given or usual, max(given or 0, 4 * usual) + 1, 2):
        if not _fits(comm, geometry, spacing / samples):
            if samples > (given or usual):
                break
            raise MemoryError(
                f"With a spacing of {spacing / samples:.3g} the lattice would have too many points "
                "for memory. Lower samples or inner, or use a Gauss degree for outer."
            )
        is_enough, unseen = coverage(V, geometry, lattice_of(geometry, spacing / samples), whole)
        if is_enough and given in (None, samples):
            return dataclasses.replace(quadrature, samples=samples), unseen
        if is_enough:
            cure = f"Raise samples to {samples}, or leave it at None."
            break
    raise ValueError(
        f"The lattice is too coarse for the smallest cells: with samples={given or usual} some "
        f"dofs lie between its points, and the matrix would be singular. {cure}"
    )


def quantile(comm: MPI.Comm, values: np.ndarray, fraction: float, weights: np.ndarray) -> float:
    """A quantile of values that are spread over the ranks, in sixteenths, which tally exactly."""
    values = np.rint(16 * np.minimum(values, 2**20)) / 16
    if values.max(initial=0) < 2**12:  # Sorting would be slower.
        totals = np.bincount((16 * values).astype(np.intp), weights)
        own = np.flatnonzero(totals) / 16, totals[totals > 0]
    else:
        distinct, which = np.unique(values, return_inverse=True)
        own = distinct, np.bincount(which, weights)
    tallies = comm.allgather(own)
    distinct, totals = (np.concatenate(part) for part in zip(*tallies, strict=True))
    return float(np.quantile(distinct, fraction, weights=totals, method="inverted_cdf"))


def _needed_locally(comm: MPI.Comm, geometry: Geometry, horizon: float, needs: np.ndarray) -> int:
    """The least `inner` that resolves most of the body in every window 1.5 δ wide.

    An oscillation escapes the bonds only if nearly all of them end in cells that can hold it.
    """
    dim, centres = geometry.cell.dim, geometry.nodes[geometry.vertices].mean(axis=1)
    lower = np.min(comm.allgather(centres.min(axis=0, initial=math.inf)), axis=0)
    boxes = np.floor((centres - lower) / (horizon / 2) + 0.382).astype(np.int64)
    # A hash, which wraps round, and in which neighbours are a fixed step apart.
    strides = np.array([1, 0x2545F4914F6CDD1D, 0x1B873593CC9E2D51])[:dim]
    keys, needs, volumes = _tally(boxes @ strides, needs, geometry.volumes)
    steps = np.array(list(itertools.product((0, -1, 1), repeat=dim))) @ strides
    rows = [np.add.outer(steps, keys).ravel(), *(np.tile(a, len(steps)) for a in (needs, volumes))]
    rows.append(np.arange(len(rows[0])) < len(keys))  # Whether they are in the window's middle.
    order = np.argsort(rows[0] % comm.size)
    counts = np.bincount(rows[0] % comm.size, minlength=comm.size)
    _, (keys, needs, volumes, central) = exchange(comm, counts, [row[order] for row in rows])

    counted = np.isin(keys, keys[central])
    keys, needs, volumes = _tally(keys[counted], needs[counted], volumes[counted])
    window = np.unique(keys, return_inverse=True)[1]
    # Each window's shares add up to 1, from its coarsest cells to its finest.
    shares = volumes / np.bincount(window, volumes)[window]
    as_fine = window + 1 - np.cumsum(shares) + shares
    return int(comm.allreduce(needs[as_fine > _FINE_SHARE + 1e-6].max(initial=1), MPI.MAX))


def _tally(keys: np.ndarray, needs: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct pairs of a key and a need, sorted, with their total volumes."""
    order = np.lexsort((needs, keys))
    keys, needs, is_new = keys[order], needs[order], np.ones(len(order), bool)
    is_new[1:] = (keys[1:] != keys[:-1]) | (needs[1:] != needs[:-1])
    return (
        keys[is_new],
        needs[is_new],
        np.bincount(np.cumsum(is_new) - 1, volumes[order]).astype(float),
    )


def _warn_of_loose_cells(comm: MPI.Comm, degree: int, kernel: Kernel, geometry: Geometry) -> None:
    """Warns if too few Gauss points are close enough to a facet to tie DG cells together."""
    cell = geometry.cell
    points, _ = basix.make_quadrature(cell.type, degree)
    gap = (cell.facets[0] + points @ cell.facets[1:]).min()
    least = np.clip(3 * gap, 0.15 if cell.dim == 1 else 0.3, 0.5)
    large = geometry.volumes[kernel.horizon < least * geometry.sizes].sum()
    if comm.allreduce(large) > 0.25 * comm.allreduce(geometry.volumes.sum()):
        exact = "Quadrature(outer='exact') if there is no k(x, y), " * geometry.is_affine
        warn(
            f"The horizon is below {least:.2g} of the cell size, so few Gauss points reach the "
            "next cell, and a DG solution is unreliable. "
            f"Use {exact}a finer mesh, or the continuous space ('Lagrange', 1)."
        )
