"""Completes the sparse rows, sends each to its owner, and hands them to PETSc."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from scipy import sparse

from ..runtime.compiler import compiled, inlined
from ..runtime.indices import require_index
from ..runtime.memory import petsc_comm
from ..runtime.parallel import collective, exchange, petsc_indices
from ..runtime.simd import Vector, Width, load, store, width, zeros
from .rows import Entries, Rows, empty_entries, empty_rows, rows_of

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and values.
_NONE = np.empty(0, np.int64)


class CSR(NamedTuple):
    """A rank's rows with global columns, as PETSc takes them."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class _Block(NamedTuple):
    """How the entries of two nodes are stored."""

    components: Width
    component: tuple[tuple[int, ...], ...]  # Where each entry of the symmetric block is in those.
    product: bool


class _Summands(NamedTuple):
    """What a rank's rows are made of."""

    parts: tuple[Rows, ...]
    global_dofs: np.ndarray  # The number of each of the parts' rows and columns.
    start: int  # The first of those that the rank owns.
    received: Rows  # From other ranks, with global columns.


class Ownership(NamedTuple):
    """The nodes whose rows a rank owns, of all nodes, and how many rows a node has."""

    comm: MPI.Comm
    first: int
    last: int
    size: int
    bs: int = 1

    @classmethod
    def of(cls, V: fem.FunctionSpace, is_unrolled: bool = False) -> "Ownership":
        """The ownership of a space. If it is unrolled, each component counts as a node."""
        index_map = V.dofmap.index_map
        each, bs = (V.dofmap.index_map_bs, 1) if is_unrolled else (1, V.dofmap.index_map_bs)
        first, last = index_map.local_range
        return cls(V.mesh.comm, each * first, each * last, each * index_map.size_global, bs)


def owned_rows(
    ownership: Ownership, global_dofs: np.ndarray, parts: list[Rows], product: bool
) -> CSR:
    """The CSR arrays of the owned rows of the sum of all ranks' parts.

    Args:
        global_dofs: The global number of each of the parts' rows and columns.
        parts: Matrices with sorted columns.
        product: Keeps the diagonal as it is, for a form that does not take constants to zero.
    """
    comm, first, last, size, bs = ownership
    start, stop = np.searchsorted(global_dofs, [first, last]).tolist()
    with collective(comm):
        others = np.r_[:start, stop : len(global_dofs)]
        rows, columns, values = _joined([_triplets(part, others) for part in parts])
        order = np.argsort(rows)
        leaving = [global_dofs[rows[order]], global_dofs[columns[order]], values[order]]
    counts = np.diff(np.searchsorted(leaving[0], [0, *comm.allgather(last)]))
    _, (rows, columns, values) = exchange(comm, counts, leaving)

    with collective(comm):
        require_index(size * bs, PETSc.IntType)
        require_index(size, np.uint32)
        received = _summed((rows - first, columns, values), (last - first, size))
        lengths = sum((part.stops - part.starts)[start:stop] for part in parts)
        lengths = lengths + received.stops - received.starts + 1
        room = int(lengths.sum()) * bs**2
        components = values.shape[1]
        starts = np.zeros((last - first) * bs + 1, np.int64)
        columns = np.empty(room, PETSc.IntType)
        values = np.empty(room)
        longest = int(lengths.max(initial=0)) + 1
        component = np.zeros((bs, bs), np.int64)
        component[np.triu_indices(bs)] = component.T[np.triu_indices(bs)] = range(components)
        _complete(
            _Block(width(components), tuple(map(tuple, component.tolist())), product),
            _Summands(tuple(parts), global_dofs, start, received),
            tuple(empty_entries(longest, components) for _ in range(2)),
            CSR(starts, columns, values),
        )
    return CSR(petsc_indices(comm, starts), columns[: starts[-1]], values[: starts[-1]])


def summed_blocks(entries: np.ndarray, dofs: np.ndarray, nodes: int) -> sparse.csr_array:
    """The sum of cells' square matrices, each of which is a flat row of the entries."""
    size = dofs.shape[1]
    rows, columns = dofs.repeat(size, axis=1).ravel(), np.tile(dofs, size).ravel()
    return sparse.csr_array((entries.ravel(), (rows, columns)), (nodes, nodes)).copy()


def matrix_from_rows(
    V: fem.FunctionSpace, global_dofs: np.ndarray, rows: sparse.csr_array
) -> PETSc.Mat:
    """The sum of all ranks' square matrices on these dofs of a scalar space. Collective."""
    return matrix_between(V, V, global_dofs, global_dofs, [rows_of(rows)])


def matrix_between(
    W: fem.FunctionSpace,
    V: fem.FunctionSpace,
    rows: np.ndarray = _NONE,
    columns: np.ndarray = _NONE,
    parts: Sequence[Rows] = (),
) -> PETSc.Mat:
    """The sum of all ranks' parts, whose rows and sorted columns are these unrolled dofs.

    Args:
        W: The space of the rows.
        V: That of the columns.
    """
    if W == V:
        return create_matrix(
            V, owned_rows(Ownership.of(V, is_unrolled=True), rows, list(parts), product=True)
        )
    comm = W.mesh.comm
    first, last = np.multiply(W.dofmap.index_map.local_range, W.dofmap.index_map_bs)
    pieces = [_triplets(part, np.arange(len(rows))) for part in parts]
    i, j, values = _joined([(_NONE, _NONE, np.empty((0, 1))), *pieces])
    order = np.argsort(i, kind="stable")
    leaving = rows[i[order]], columns[j[order]], values[order, 0]
    counts = np.diff(np.searchsorted(leaving[0], [0, *comm.allgather(last)]))
    _, (i, j, values) = exchange(comm, counts, leaving)
    shape = last - first, V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    own = sparse.csr_array((values, (i - first, j)), shape)
    own.sum_duplicates()
    starts, indices = (petsc_indices(comm, index) for index in (own.indptr, own.indices))
    return create_matrix(W, CSR(starts, indices, own.data), V)


def _triplets(rows: Rows, chosen: np.ndarray) -> Triplets:
    lengths = (rows.stops - rows.starts)[chosen]
    places = np.repeat(rows.stops[chosen] - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    return np.repeat(chosen, lengths), rows.columns[places], rows.values.take(places, axis=0)


def _joined(pieces: list[Triplets]) -> Triplets:
    rows, columns, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return rows, columns, values


def _summed(triplets: Triplets, shape: tuple[int, int]) -> Rows:
    """Sorted rows in which repeated entries are added up."""
    rows, columns, values = triplets
    parts = [sparse.csr_array((component, (rows, columns)), shape) for component in values.T]
    for part in parts:
        part.sum_duplicates()  # SciPy 1.13.0 does not do so by itself.
    result = empty_rows(shape[0], parts[0].nnz, len(parts))
    result.starts[:] = parts[0].indptr[:-1]
    result.stops[:] = parts[0].indptr[1:]
    result.columns[:-1] = parts[0].indices
    for index, part in enumerate(parts):
        result.values[:-1, index] = part.data
    return result


class _Row(NamedTuple):
    """A sorted row within longer arrays, which have an entry to spare after it."""

    start: int
    stop: int
    columns: np.ndarray
    values: np.ndarray


@inlined
def _row(rows: Rows, row: int) -> _Row:
    return _Row(rows.starts[row], rows.stops[row], rows.columns, rows.values)


@inlined
def _merge(components: Width, first: _Row, second: _Row, result: Entries) -> _Row:
    """The sum of two rows, written to `result`."""
    i = np.uint64(first.start)
    i_stop = np.uint64(first.stop)
    zero = zeros(components)
    j = np.uint64(second.start)
    j_stop = np.uint64(second.stop)
    count = 0
    while i < i_stop or j < j_stop:
        left = np.int64(first.columns[i]) if i < i_stop else 2**32
        right = np.int64(second.columns[j]) if j < j_stop else 2**32
        result.columns[count] = min(left, right)
        one = load(first.values, i, components) if left <= right else zero
        other = load(second.values, j, components) if right <= left else zero
        store(result.values, count, one + other)
        i = i + np.uint64(left <= right)
        j = j + np.uint64(right <= left)
        count += 1
    return _Row(0, count, result.columns, result.values)


@inlined
def _append(
    component: tuple[int, ...], node: int, entry: Vector, place: np.uint64, result: CSR
) -> np.uint64:
    """Writes one row of a node's block."""
    for j in range(len(component)):
        result.columns[place] = node * len(component) + j
        result.values[place] = entry[component[j]]
        place += np.uint64(1)
    return place


@compiled
def _complete(
    block: _Block, summands: _Summands, work: tuple[Entries, Entries], result: CSR
) -> None:
    components, component, product = block
    parts, global_dofs, start, received = summands
    bs = len(component)
    place = np.uint64(0)
    for row in range(len(received.starts)):
        merged = _row(parts[0], start + row)
        ping, pong = work
        for index in range(1, len(parts)):
            merged = _merge(components, _row(parts[index], start + row), merged, ping)
            ping, pong = pong, ping
        for k in range(np.uint64(merged.start), np.uint64(merged.stop)):
            merged.columns[k] = global_dofs[merged.columns[k]]
        if received.stops[row] > received.starts[row]:
            merged = _merge(components, _row(received, row), merged, ping)

        # Otherwise constants are in the null space, and setting the diagonal so keeps them there.
        own = global_dofs[start + row]
        first = np.uint64(merged.start)
        stop = np.uint64(merged.stop)
        total = zeros(components)
        before = first
        after = first
        for k in range(first, stop):
            before += np.uint64(merged.columns[k] < own)
            after += np.uint64(merged.columns[k] <= own)
            share = 1.0 * product if merged.columns[k] == own else product - 1.0
            total += share * load(merged.values, k, components)
        for i in range(bs):
            for k in range(first, before):
                entry = load(merged.values, k, components)
                place = _append(component[i], merged.columns[k], entry, place, result)
            place = _append(component[i], own, total, place, result)
            for k in range(after, stop):
                entry = load(merged.values, k, components)
                place = _append(component[i], merged.columns[k], entry, place, result)
            result.starts[row * bs + i + 1] = place


def create_matrix(
    V: fem.FunctionSpace, csr: CSR, trial: fem.FunctionSpace | None = None
) -> PETSc.Mat:
    """A matrix that is laid out as DOLFINx lays out V, and that takes over these arrays.

    Args:
        trial: The space of its columns, if that is another.
    """
    comm = petsc_comm(V.mesh.comm)
    index_map = V.dofmap.index_map
    bs = V.dofmap.index_map_bs
    size = (index_map.size_local * bs, index_map.size_global * bs)
    require_index(size[1], PETSc.IntType)
    if trial is not None and trial != V:
        others, each = trial.dofmap.index_map, trial.dofmap.index_map_bs
        columns = others.size_local * each, others.size_global * each
        return PETSc.Mat().createAIJ((size, columns), (bs, each), csr=tuple(csr), comm=comm)
    arrays = csr if comm.size == 1 else _split(csr, index_map.local_range[0] * bs)
    A = PETSc.Mat().createAIJWithArrays((size, size), arrays, bsize=bs, comm=comm)
    A.setBlockSize(bs)  # petsc4py only checks the sizes against it.
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    local_to_global = PETSc.LGMap().create(petsc_indices(comm, numbers), bsize=bs, comm=comm)
    A.setLGMap(local_to_global, local_to_global)
    local_to_global.destroy()
    return A


def empty_matrix(V: fem.FunctionSpace) -> PETSc.Mat:
    """A matrix of zeros, in which every row has its diagonal, in case it is constrained."""
    first, last = np.multiply(V.dofmap.index_map.local_range, V.dofmap.index_map_bs)
    rows = np.arange(last - first + 1, dtype=PETSc.IntType)
    columns = petsc_indices(V.mesh.comm, np.arange(first, last))
    return create_matrix(V, CSR(rows, columns, np.zeros(last - first)))


def _split(csr: CSR, first: int) -> tuple[CSR, CSR]:
    """The owned columns, counted from the first and in the same arrays, and the other columns."""
    others = CSR(np.zeros_like(csr.starts), np.empty_like(csr.columns), np.empty_like(csr.values))
    _move_foreign(csr, first, others)
    own, foreign = (
        CSR(a.starts, a.columns[: a.starts[-1]], a.values[: a.starts[-1]]) for a in (csr, others)
    )
    return own, foreign


@compiled
def _move_foreign(csr: CSR, first: int, others: CSR) -> None:
    size = len(csr.starts) - 1
    start = np.uint64(0)
    kept = np.uint64(0)
    moved = np.uint64(0)
    for row in range(size):
        stop = np.uint64(csr.starts[row + 1])
        for k in range(start, stop):
            if 0 <= csr.columns[k] - first < size:
                csr.columns[kept] = csr.columns[k] - first
                csr.values[kept] = csr.values[k]
                kept += np.uint64(1)
            else:
                others.columns[moved] = csr.columns[k]
                others.values[moved] = csr.values[k]
                moved += np.uint64(1)
        start = stop
        csr.starts[row + 1] = kept
        others.starts[row + 1] = moved


def multiply(A: PETSc.Mat, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """A matrix, or its transpose, times a vector. Both vectors are arrays of the owned entries."""
    x, product = A.createVecs()[:: -1 if transpose else 1]
    x.array[:] = values
    (A.multTranspose if transpose else A.mult)(x, product)
    result = product.array_r.copy()
    x.destroy()
    product.destroy()
    return result


def cell_rows(
    mesh: Mesh, cells: np.ndarray, rows: sparse.csr_array, columns: tuple[int, int]
) -> PETSc.Mat:
    """A matrix with a row for each cell: these rows for some owned cells, and empty ones else.

    Args:
        columns: How many the rank owns, and how many there are.
    """
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    order = np.argsort(cells)
    rows = rows[order]
    lengths = np.zeros(cell_map.size_local + 1, np.int64)
    rows.sum_duplicates()
    lengths[cells[order] + 1] = np.diff(rows.indptr)
    csr = *(petsc_indices(mesh.comm, own) for own in (np.cumsum(lengths), rows.indices)), rows.data
    sizes = (cell_map.size_local, cell_map.size_global), columns
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=petsc_comm(mesh.comm))
