"""Completes the sparse rows, sends each to its owner, and hands them to PETSc."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ..parallel import collective, exchange
from .halo import Patch
from .rows import Rows, empty_entries
from .simd import Vector, axpy, compiled, inlined, load, pair_lanes, store

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


def transposed(rows: Rows) -> Rows:
    """The transpose of square rows, with sorted columns."""
    size, components = len(rows.starts), rows.values.shape[1]
    entries = empty_entries(int((rows.stops - rows.starts).sum()) + 1, components=components)
    result = Rows(*np.zeros((2, size), np.int64), *entries)
    _transpose((0.0,) * components, rows, result)
    return result


@compiled
def _transpose(zero: Vector, rows: Rows, result: Rows) -> None:
    size, total = len(rows.starts), 0
    for row in range(size):
        for k in range(np.uint64(rows.starts[row]), np.uint64(rows.stops[row])):
            result.stops[rows.columns[k]] += 1
    for row in range(size):
        count = result.stops[row]
        result.starts[row] = result.stops[row] = total
        total += count
    for row in range(size):
        for k in range(np.uint64(rows.starts[row]), np.uint64(rows.stops[row])):
            place = np.uint64(result.stops[rows.columns[k]])
            result.stops[rows.columns[k]] += 1
            result.columns[place] = row
            store(result.values, place, load(rows.values, k, zero))


def owned_rows(
    V: fem.FunctionSpace, patch: Patch, cross: Rows, mirrored: Rows, blocks: np.ndarray
) -> Triplets:
    """The CSR arrays of the owned rows of the sum of the cross terms, both ways, and the blocks.

    Args:
        V: The space.
        patch: What the rows and blocks are numbered by.
        cross: The cross terms, with sorted columns.
        mirrored: Their transpose.
        blocks: Each cell's own block, as `Integrator` gives it.
    """
    first, last = V.dofmap.index_map.local_range
    start = int(np.searchsorted(patch.global_dofs, first))
    owned, bs = range(start, start + last - first), V.dofmap.index_map_bs
    rest = _remainder(V, patch, owned, (cross, mirrored), blocks)

    with collective(V.mesh.comm):
        lengths = sum((r.stops - r.starts)[owned.start : owned.stop] for r in (cross, mirrored))
        lengths = lengths + rest.stops - rest.starts
        room, components = int(lengths.sum()) * bs**2, blocks.shape[2]
        starts = np.zeros(len(owned) * bs + 1, np.int64)
        columns, values = np.empty(room, PETSc.IntType), np.empty(room)
        longest = int(lengths.max(initial=0)) + 1
        work = [(np.empty(longest, np.int64), np.empty((longest, components))) for _ in range(2)]
        # Where each entry of a symmetric block is among the components.
        component = np.zeros((bs, bs), np.int64)
        component[np.triu_indices(bs)] = component.T[np.triu_indices(bs)] = range(components)
        _complete(
            (0.0,) * components,
            tuple(map(tuple, component.tolist())),
            patch.global_dofs,
            start,
            (cross, mirrored, rest),
            tuple(work),
            (starts, columns, values),
        )
        if starts[-1] > np.iinfo(PETSc.IntType).max:
            raise MemoryError("One rank's rows overflow PETSc's indices. Run on more ranks.")
    return starts.astype(PETSc.IntType), columns[: starts[-1]], values[: starts[-1]]


def _remainder(
    V: fem.FunctionSpace, patch: Patch, owned: range, cross: tuple[Rows, Rows], blocks: np.ndarray
) -> Rows:
    """The rest of the owned rows, with global columns: blocks, diagonal and other ranks' terms."""
    comm, index_map, numbers = V.mesh.comm, V.dofmap.index_map, patch.global_dofs
    size, (first, last) = patch.dofs.shape[1], index_map.local_range
    i, j = np.array(pair_lanes(size)[: size * (size - 1) // 2]).T
    with collective(comm):
        reached = np.ones(len(blocks), bool)
        reached[len(patch.codes) :] = blocks[len(patch.codes) :].any(axis=(1, 2))
        dofs = patch.dofs.compress(reached, axis=0).view(np.int32)
        values = blocks.compress(reached, axis=0)[:, : len(i)].reshape(-1, blocks.shape[2])
        ends = dofs.take(i, axis=1).ravel(), dofs.take(j, axis=1).ravel()
        half = _summed((*ends, values), (len(numbers),) * 2)
        parts = [*cross, half, transposed(half)]
        others = np.r_[: owned.start, owned.stop : len(numbers)]
        rows, columns, values = _joined([_triplets(part, others) for part in parts])
        order = np.argsort(rows)
        leaving = [numbers[rows[order]], numbers[columns[order]], values[order]]
    counts = np.diff(np.searchsorted(leaving[0], [0, *comm.allgather(last)]))
    _, (rows, columns, values) = exchange(comm, counts, leaving)

    with collective(comm):
        diagonal = np.arange(first, last)
        pieces = [(rows, columns, values), (diagonal, diagonal, np.zeros((len(owned), values.shape[1])))]
        for part in parts[2:]:
            rows, columns, values = _triplets(part, np.arange(owned.start, owned.stop))
            pieces.append((numbers[rows], numbers[columns], values))
        rows, columns, values = _joined(pieces)
        rest = _summed((rows - first, columns, values), (len(owned), index_map.size_global))
    return rest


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
    starts = parts[0].indptr.astype(np.int64)
    sums, kept = empty_entries(starts[-1] + 1, components=len(parts))[::-1]
    kept[:-1], sums[:-1] = parts[0].indices, np.transpose([part.data for part in parts])
    return Rows(starts[:-1], starts[1:], kept, sums)


@inlined
def _merge(zero: Vector, a: tuple, b: tuple, columns: np.ndarray, values: np.ndarray) -> int:
    """Adds two sorted rows, each given as (start, stop, columns, values), and counts the entries.

    Both must have an entry to spare at the end, which is read but not used.
    """
    i, j, count = np.uint64(a[0]), np.uint64(b[0]), 0
    a_stop, b_stop = np.uint64(a[1]), np.uint64(b[1])
    while i < a_stop or j < b_stop:
        left = np.int64(a[2][i]) if i < a_stop else 2**62
        right = np.int64(b[2][j]) if j < b_stop else 2**62
        columns[count] = min(left, right)
        total = load(a[3], i, zero) if left <= right else zero
        store(values, count, axpy(1.0, load(b[3], j, zero) if right <= left else zero, total))
        i, j, count = i + np.uint64(left <= right), j + np.uint64(right <= left), count + 1
    return count


@compiled
def _complete(
    zero: Vector,
    component: tuple[tuple[int, ...], ...],
    global_dofs: np.ndarray,
    start: int,
    parts: tuple[Rows, Rows, Rows],
    work: tuple[Triplets, ...],
    result: Triplets,
) -> None:
    cross, mirrored, rest = parts
    starts, columns, values = result
    (pair_columns, pair_values), (sum_columns, sum_values) = work
    bs, place = len(component), np.uint64(0)
    for row in range(len(rest.starts)):
        r = start + row
        a = cross.starts[r], cross.stops[r], cross.columns, cross.values
        b = mirrored.starts[r], mirrored.stops[r], mirrored.columns, mirrored.values
        count = _merge(zero, a, b, pair_columns, pair_values)
        for k in range(count):
            pair_columns[k] = global_dofs[pair_columns[k]]
        c = rest.starts[row], rest.stops[row], rest.columns, rest.values
        count = _merge(zero, (0, count, pair_columns, pair_values), c, sum_columns, sum_values)

        # Constants are in the null space, and setting the diagonal so keeps them there.
        total, diagonal = zero, 0
        for k in range(count):
            if sum_columns[k] == global_dofs[r]:
                diagonal = k
            else:
                total = axpy(-1.0, load(sum_values, k, zero), total)
        store(sum_values, diagonal, total)

        for i in range(bs):
            for k in range(count):
                for j in range(bs):
                    columns[place] = sum_columns[k] * bs + j
                    values[place] = sum_values[k, np.uint64(component[i][j])]
                    place += np.uint64(1)
            starts[row * bs + i + 1] = place


def create_matrix(V: fem.FunctionSpace, csr: Triplets) -> PETSc.Mat:
    """A matrix with exactly these entries, laid out as DOLFINx lays out V."""
    comm, index_map, bs = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
    size = (index_map.size_local * bs, index_map.size_global * bs)
    A = PETSc.Mat().createAIJ((size, size), bsize=bs, csr=csr, comm=comm)
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    local_to_global = PETSc.LGMap().create(numbers.astype(PETSc.IntType), bsize=bs, comm=comm)
    A.setLGMap(local_to_global, local_to_global)
    local_to_global.destroy()
    return A
