"""The dilatation θ(x) = Σ w z·[u(x + z) - u(x)] of the state-based material, as a matrix B.

B has a row for each cell: θ's mean over it, times the root of its volume, so that BᵀB is the matrix
of ∫ θ(u) θ(v).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..bonds.batch import BondLister, Bonds
from ..bonds.coefficients import apply_harmonic_mean
from ..bonds.model import Model
from ..lattice.tiles import POINTS, listed_bonds, model_tiling
from ..runtime.compiler import compiled, inlined
from ..runtime.indices import narrowed
from ..runtime.parallel import collective, exchange, petsc_indices
from ..runtime.progress import progress_bar
from ..runtime.simd import add_to, load, store, zeros
from ..search.cells import Widths, cell_volumes
from ..search.halo import Patch
from ..search.neighbourhood import Neighbourhood
from .insertion import cell_rows
from .sweep import neighbourhoods


class _Entries(NamedTuple):
    """Entries of B, some of which may repeat."""

    cells: np.ndarray
    dofs: np.ndarray
    values: np.ndarray  # Of shape (entries, dim).


class _Visits(NamedTuple):
    """Where a source's entries are. All are -1 between two sources."""

    places: np.ndarray  # For each dof, its entry in the source's row.
    visited: np.ndarray  # For each cell, the first of the entries that the source gives its row.


# Yields each run's share of ∫ θ over the cells, and fills in the cells' volumes.
type Dilatations = Callable[
    [Model, Patch, np.ndarray], Iterator[tuple[Neighbourhood, list[_Entries]]]
]


def assemble_dilatation(model: Model, dilatations: Dilatations) -> PETSc.Mat:
    """B, with rows as DOLFINx numbers the cells."""
    comm = model.V.mesh.comm
    geometry = model.geometry
    patch = model.patch()
    with collective(comm):
        own = []
        others = []
        volumes = np.zeros(len(patch.codes))
        with progress_bar(comm.rank, len(patch.codes)) as advance:
            for near, entries in dilatations(model, patch, volumes):
                rows = _summed(patch, near, entries)
                own.append(rows[: near.sources])
                others.append((near.cells[near.sources :], rows[near.sources :]))
                advance(near.sources)
        shape = len(patch.dofs), len(patch.global_dofs) * geometry.cell.dim
        own.append(sparse.csr_array((shape[0] - len(patch.codes), shape[1])))
        integrals = sparse.vstack(own, format="csr")
        del own
        if beyond := [(cells, rows.tocoo()) for cells, rows in others if rows.nnz]:
            pieces = [(rows.data, cells[rows.row], rows.col) for cells, rows in beyond]
            values, *indices = (np.concatenate(part) for part in zip(*pieces, strict=True))
            integrals += sparse.coo_array((values, indices), shape).tocsr()
    return _create(model, patch, integrals, volumes)


def _create(
    model: Model, patch: Patch, integrals: sparse.csr_array, volumes: np.ndarray
) -> PETSc.Mat:
    """B, from all ranks' shares of ∫ θ over the cells of their patches, and the cells' volumes."""
    V = model.V
    dim = model.geometry.cell.dim
    owned = len(patch.codes)
    comm = V.mesh.comm
    cell_map = V.mesh.topology.index_map(dim)
    size = V.dofmap.index_map.size_global * dim
    first = cell_map.local_range[0]
    columns = petsc_indices(comm, (patch.global_dofs[:, None] * dim + np.arange(dim)).ravel())
    integrals = sparse.csr_array(
        (integrals.data, columns[integrals.indices], integrals.indptr), (len(patch.dofs), size)
    )
    halo = integrals[owned:].tocoo()
    rows = patch.cells[owned:][halo.row]
    order = np.argsort(rows)
    counts = np.diff(np.searchsorted(rows[order], [0, *comm.allgather(cell_map.local_range[1])]))
    _, (rows, columns, values) = exchange(
        comm, counts, [rows[order], halo.col[order].astype(np.int64), halo.data[order]]
    )
    cells = patch.cells[:owned] - first
    place = np.zeros(cell_map.size_local, np.int64)
    with collective(comm):
        place[cells] = np.arange(owned)
        B = integrals[:owned] if len(patch.dofs) > owned else integrals
        if len(rows):
            B += sparse.coo_array((values, (place[rows - first], columns)), B.shape).tocsr()
        # A kernel that is not normalised then scales this term as it does the bonds.
        scales = np.sqrt(np.where(volumes > 0, volumes * model.ball.second_moment, 1))
        B.data /= np.repeat(scales, np.diff(B.indptr))
    return cell_rows(V.mesh, cells, B, (V.dofmap.index_map.size_local * dim, size))


def listed_dilatations(
    lister: Callable[[Model], BondLister], model: Model, patch: Patch, volumes: np.ndarray
) -> Iterator[tuple[Neighbourhood, list[_Entries]]]:
    """Each run's share of ∫ θ by the Gauss or the exact rule. Fills in the cells' volumes."""
    rule = lister(model)
    for near in neighbourhoods(model, patch, rule):
        densities = rule.densities(near)
        parts = []
        for bonds in rule.bonds(near, power=0.5):
            if near.values is not None:
                apply_harmonic_mean(near.values, bonds, 0.5)
            parts.append(_batch(patch, near, rule.offsets, densities, bonds))
        volumes[near.cells[: near.sources]] = cell_volumes(
            near.geometry.cell, near.corners[: near.sources]
        )
        yield near, parts


def lattice_dilatations(
    model: Model, patch: Patch, volumes: np.ndarray
) -> Iterator[tuple[Neighbourhood, list[_Entries]]]:
    """The dilatation's matrix on the lattice, where a cell's volume is that of its points."""
    tiling, steps = model_tiling(model, patch)
    dim = model.geometry.cell.dim
    for tile in tiling.tiles(min(POINTS[dim], 2**21 // len(steps))):
        near = tile.near
        counts = np.diff(tile.points.starts[: near.sources + 1])
        volumes[near.cells[: near.sources]] = counts * tiling.lattice.spacing**dim
        even = np.ones(near.outside)
        batches = listed_bonds(model, tile, steps, power=0.5)
        yield near, [_batch(patch, near, model.ball.offsets, even, bonds) for bonds in batches]


def _batch(
    patch: Patch,
    near: Neighbourhood,
    offsets: np.ndarray,
    densities: np.ndarray | None,
    bonds: Bonds,
) -> _Entries:
    cell = near.geometry.cell
    sources = len(bonds.starts)
    room = 3 * cell.size * (min(bonds.starts[-1], sources * near.outside) + sources)
    entries = _Entries(
        np.empty(room, np.int32), np.empty(room, np.int32), np.empty((room, cell.dim))
    )
    # Only the dofs in use are set, which spares a pass over the patch.
    places = np.empty(len(patch.global_dofs), np.int32)
    visited = np.full(near.outside, -1, np.int32)
    places[near.dofs] = -1
    offsets = np.ascontiguousarray(offsets)
    visits = _Visits(places, visited)
    count = _sum_bonds(cell.widths, near.dofs, offsets, densities, bonds, visits, entries)
    return _Entries(*(array[:count].copy() for array in entries))


def _summed(patch: Patch, near: Neighbourhood, parts: list[_Entries]) -> sparse.csr_array:
    """A row for each of a neighbourhood's cells."""
    cell = near.geometry.cell
    parts.append(_Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty((0, cell.dim))))
    cells, dofs, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    columns = (dofs[:, None] * cell.dim + np.arange(cell.dim, dtype=np.int32)).ravel()
    shape = near.outside, len(patch.global_dofs) * cell.dim
    return sparse.coo_array(
        (values.ravel(), (np.repeat(narrowed(cells), cell.dim), columns)), shape
    ).tocsr()


@inlined
def _open(widths: Widths, entries: _Entries, count: int, cell: int, dof: int) -> int:
    entries.cells[count] = cell
    entries.dofs[count] = dof
    store(entries.values, count, zeros(widths.axes))
    return count + 1


@compiled
def _sum_bonds(
    widths: Widths,
    dofs: np.ndarray,
    offsets: np.ndarray,
    densities: np.ndarray | None,
    bonds: Bonds,
    visits: _Visits,
    entries: _Entries,
) -> int:
    """Adds each bond to its source's row, and to its target's if it stands for its opposite too.

    That is so for the exact rule, which has no `densities`, and for bonds from far finer cells.
    """
    places, visited = visits
    size = len(widths.vertices)
    outside = len(dofs)
    count = 0
    for index in range(len(bonds.starts) - 1):
        source = bonds.first + index
        first = count
        for i in range(size):
            places[dofs[source, i]] = count
            count = _open(widths, entries, count, source, dofs[source, i])
        for k in range(bonds.starts[index], bonds.starts[index + 1]):
            target = bonds.target[k]
            if target == outside:
                continue
            own = other = 0.5
            if densities is not None:
                share = 2 * densities[source] / (densities[source] + densities[target])
                own = min(share, 1.0)
                other = share - 1
            z = bonds.weight[k] * load(offsets, bonds.offset[k], widths.axes)
            for j in range(size):
                dof = dofs[target, j]
                if places[dof] < 0:
                    places[dof] = count
                    count = _open(widths, entries, count, source, dof)
                add_to(entries.values, places[dof], own * bonds.psi[k, j] * z)
                add_to(entries.values, first + j, -own * bonds.phi[bonds.outer[k], j] * z)
            if other > 0:
                if visited[target] < 0:
                    visited[target] = count
                    for j in range(size):
                        count = _open(widths, entries, count, target, dofs[target, j])
                        count = _open(widths, entries, count, target, dofs[source, j])
                for j in range(size):
                    place = visited[target] + 2 * j
                    add_to(entries.values, place, other * bonds.psi[k, j] * z)
                    add_to(entries.values, place + 1, -other * bonds.phi[bonds.outer[k], j] * z)
        for entry in range(first, count):
            places[entries.dofs[entry]] = visited[entries.cells[entry]] = -1
    return count
