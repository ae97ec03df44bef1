"""The dilatation θ(x) = Σ w z·[u(x + z) - u(x)] of the state-based material, as a matrix B.

B has a row for each cell: θ's mean over it, times the root of its volume, so that BᵀB is the matrix
of ∫ θ(u) θ(v). With boundary="local" a bond that is cut ends on the boundary, and the rest of its
length acts through the gradient at x. That keeps both θ and its adjoint exact for linear fields.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..bonds.batch import Bonds
from ..bonds.coefficients import apply_harmonic_mean
from ..bonds.gauss import GaussRule
from ..bonds.local_limit import DEGREES
from ..bonds.model import Model
from ..runtime.compiler import compiled, inlined
from ..runtime.memory import petsc_comm
from ..runtime.parallel import collective, exchange
from ..runtime.progress import progress_bar
from ..runtime.simd import add_to, axpy, load, store, zeros
from ..search.cells import Widths
from ..search.halo import Patch
from ..search.neighbourhood import Neighbourhood
from .sweep import Rule, neighbourhoods, outer_rule


class _Entries(NamedTuple):
    """Entries of B, some of which may repeat."""

    cells: np.ndarray
    dofs: np.ndarray
    values: np.ndarray  # Of shape (entries, dim).


def assemble_dilatation(model: Model) -> PETSc.Mat:
    """B, with rows as DOLFINx numbers the cells."""
    comm, geometry, patch = model.V.mesh.comm, model.geometry, model.patch()
    with collective(comm):
        outer = model.quadrature.outer
        if model.boundary == "local":
            degree = DEGREES[geometry.cell.type.name] if isinstance(outer, str | None) else outer
            rule: Rule = GaussRule(model, degree, shorten=True)
        else:
            rule = outer_rule(model)
        own, others = [], []
        with progress_bar(comm.rank, len(patch.codes)) as advance:
            for near in neighbourhoods(model, patch, rule):
                rows = _run(patch, near, rule)
                own.append(rows[: near.sources])
                others.append((near.cells[near.sources :], rows[near.sources :]))
                advance(near.sources)
        shape = len(patch.dofs), len(patch.global_dofs) * geometry.cell.dim
        own.append(sparse.csr_array((shape[0] - len(patch.codes), shape[1])))
        integrals = sparse.vstack(own, format="csr")
        del own
        if entries := [(cells, rows.tocoo()) for cells, rows in others if rows.nnz]:
            pieces = [(rows.data, cells[rows.row], rows.col) for cells, rows in entries]
            values, *indices = (np.concatenate(part) for part in zip(*pieces, strict=True))
            integrals += sparse.coo_array((values, indices), shape).tocsr()
    return create_dilatation(model, patch, integrals, geometry.volumes)


def create_dilatation(
    model: Model, patch: Patch, integrals: sparse.csr_array, volumes: np.ndarray
) -> PETSc.Mat:
    """B, from all ranks' shares of ∫ θ over the cells of their patches, and the cells' volumes."""
    V, dim, owned = model.V, model.geometry.cell.dim, len(patch.codes)
    comm, cell_map = V.mesh.comm, V.mesh.topology.index_map(dim)
    size, first = V.dofmap.index_map.size_global * dim, cell_map.local_range[0]
    columns = (patch.global_dofs[:, None] * dim + np.arange(dim)).ravel().astype(PETSc.IntType)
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
    with collective(comm):
        order = np.argsort(patch.cells[:owned])
        integrals, lengths = (
            integrals[order],
            np.zeros(cell_map.size_local + 1, integrals.indptr.dtype),
        )
        lengths[patch.cells[order] - first + 1] = np.diff(integrals.indptr)
        B = sparse.csr_array(
            (integrals.data, integrals.indices, np.cumsum(lengths, dtype=lengths.dtype)),
            (cell_map.size_local, size),
        )
        if len(rows):
            B += sparse.coo_array((values, (rows - first, columns)), B.shape).tocsr()
        B.sum_duplicates()
        scales = np.ones(cell_map.size_local)
        # A kernel that is not normalised then scales this term as it does the bonds.
        scales[model.geometry.cells] = volumes * model.ball.second_moment
        B.data /= np.repeat(np.sqrt(scales), np.diff(B.indptr))
        csr = B.indptr.astype(PETSc.IntType), B.indices.astype(PETSc.IntType, copy=False), B.data
    sizes = (cell_map.size_local, cell_map.size_global), (V.dofmap.index_map.size_local * dim, size)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=petsc_comm(comm))


def _run(patch: Patch, near: Neighbourhood, rule: Rule) -> sparse.csr_array:
    """∫ θ over a neighbourhood's cells, from the bonds that start in its sources."""
    cell, offsets = near.geometry.cell, np.ascontiguousarray(rule.offsets)
    places, parts = np.full(len(patch.global_dofs), -1), []
    visited = np.full(near.outside, -1)
    densities = rule.densities(near) if isinstance(rule, GaussRule) else None
    for bonds in rule.bonds(near, power=0.5):
        if near.values is not None:
            apply_harmonic_mean(near.values, bonds, 0.5)
        room = (
            3
            * cell.size
            * (min(bonds.starts[-1], len(bonds.starts) * near.outside) + len(bonds.starts))
        )
        entries = _Entries(
            np.empty(room, np.int32), np.empty(room, np.int32), np.empty((room, cell.dim))
        )
        count = _sum_bonds(
            cell.widths, near.dofs, offsets, densities, bonds, places, visited, entries
        )
        parts.append(_Entries(*(array[:count].copy() for array in entries)))
        if isinstance(rule, GaussRule) and rule.shorten and rule.probes is not None:
            parts.append(_remainder(near, rule))
    cells, dofs, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    columns = (dofs[:, None] * cell.dim + np.arange(cell.dim, dtype=np.int32)).ravel()
    shape = near.outside, len(patch.global_dofs) * cell.dim
    return sparse.coo_array(
        (values.ravel(), (np.repeat(cells.astype(np.int32), cell.dim), columns)), shape
    ).tocsr()


def _remainder(near: Neighbourhood, rule: GaussRule) -> _Entries:
    """What the parts of bonds beyond the boundary add."""
    probes, dim = rule.probes, near.geometry.cell.dim
    assert probes is not None
    beyond = 1 - probes.distances()
    half = beyond.shape[1] // 2
    shares = (beyond[:, :half] + beyond[:, : half - 1 : -1]) / 2
    shares *= np.sqrt(rule.prober.coefficient(probes, near.values, shares > 0))
    sums, gradients = rule.prober.tensors(probes, shares)
    i, j = np.triu_indices(dim)
    values = np.einsum("cqva,cqab->cvb", gradients, sums[..., i == j].sum(axis=-1))
    dofs = near.dofs[probes.cells]
    return _Entries(
        np.repeat(probes.cells, dofs.shape[1]),
        dofs.ravel().astype(np.int32),
        values.reshape(-1, dim),
    )


@inlined
def _open(widths: Widths, entries: _Entries, count: int, cell: int, dof: int) -> int:
    entries.cells[count], entries.dofs[count] = cell, dof
    store(entries.values, count, zeros(widths.axes))
    return count + 1


@compiled
def _sum_bonds(
    widths: Widths,
    dofs: np.ndarray,
    offsets: np.ndarray,
    densities: np.ndarray | None,
    bonds: Bonds,
    places: np.ndarray,
    visited: np.ndarray,
    entries: _Entries,
) -> int:
    """Adds each bond to its source's row, and to its target's if it stands for its opposite too.

    That is so for the exact rule, which has no `densities`, and for bonds from far finer cells.

    Args:
        places: For each dof, its entry in the source's row. All are -1 before and after.
        visited: For each cell, the first of the entries that the source gives its row. Likewise.
    """
    size, outside, count = len(widths.vertices), len(dofs), 0
    for index in range(len(bonds.starts) - 1):
        source, first = bonds.first + index, count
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
                own, other = min(share, 1.0), share - 1
            z = axpy(
                bonds.weight[k], load(offsets, bonds.offset[k], widths.axes), zeros(widths.axes)
            )
            for j in range(size):
                dof = dofs[target, j]
                if places[dof] < 0:
                    places[dof] = count
                    count = _open(widths, entries, count, source, dof)
                add_to(entries.values, places[dof], own * bonds.psi[k, j], z)
                add_to(entries.values, first + j, -own * bonds.phi[bonds.outer[k], j], z)
            if other > 0:
                if visited[target] < 0:
                    visited[target] = count
                    for j in range(size):
                        count = _open(widths, entries, count, target, dofs[target, j])
                        count = _open(widths, entries, count, target, dofs[source, j])
                for j in range(size):
                    place = visited[target] + 2 * j
                    add_to(entries.values, place, other * bonds.psi[k, j], z)
                    add_to(entries.values, place + 1, -other * bonds.phi[bonds.outer[k], j], z)
        for entry in range(first, count):
            places[entries.dofs[entry]] = visited[entries.cells[entry]] = -1
    return count
