"""Transposes sparse rows, which sorts their columns, and makes them symmetric."""

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Vector, Width, add_to, is_zero, load, pair_lanes, store, width, zeros
from .rows import Rows, empty_rows


def transposed(rows: Rows) -> Rows:
    """The transpose of square rows, with sorted columns."""
    no_cells = np.empty((0, 0), np.uint32), np.empty((0, 0, rows.values.shape[1]))
    return _transposed_with_blocks(rows, *no_cells)


def symmetric_rows(cross: Rows, dofs: np.ndarray, blocks: np.ndarray) -> Rows:
    """The sum of square rows, their transpose and the cells' own blocks, with sorted columns.

    Args:
        dofs: Those of each cell.
        blocks: The entries (i, j) with i < j of the first cells, as `Integrator` sums them.
    """
    parts = cross, _transposed_with_blocks(cross, dofs, blocks)
    size, components = len(cross.starts), cross.values.shape[1]
    lengths, last = np.zeros((2, size), np.int64)
    _count_distinct(parts, last, lengths)
    result = _rows_of_lengths(lengths, components)
    work = 0 * last, np.zeros((size, components)), np.empty(size + 1, np.uint32)
    _transpose_sum(width(components), parts, work, result)  # The sum is its own transpose.
    return result


def _transposed_with_blocks(rows: Rows, dofs: np.ndarray, blocks: np.ndarray) -> Rows:
    """The transpose, followed in each row by the blocks' entries, which may repeat a column."""
    size, components = dofs.shape[1], width(rows.values.shape[1])
    pairs = np.array(pair_lanes(size)[: size * (size - 1) // 2], np.uint32).reshape(-1, 2)
    lengths = np.zeros(len(rows.starts), np.int64)
    _count(components, rows, (dofs, pairs, blocks), lengths)
    result = _rows_of_lengths(lengths, len(components))
    _transpose(components, rows, (dofs, pairs, blocks), result)
    return result


def _rows_of_lengths(lengths: np.ndarray, components: int) -> Rows:
    """Empty rows, each of which has room for so many entries."""
    rows = empty_rows(len(lengths), int(lengths.sum()), components)
    rows.starts[:] = rows.stops[:] = np.cumsum(lengths) - lengths
    return rows


@inlined
def _entries(rows: Rows, row: int) -> range:
    return range(np.uint64(rows.starts[row]), np.uint64(rows.stops[row]))


@inlined
def _append(rows: Rows, row: int, column: int, value: Vector) -> None:
    place = np.uint64(rows.stops[row])
    rows.stops[row] += 1
    rows.columns[place] = column
    store(rows.values, place, value)


@compiled
def _count(
    components: Width, rows: Rows, cells: tuple[np.ndarray, ...], lengths: np.ndarray
) -> None:
    dofs, pairs, blocks = cells
    for row in range(len(rows.starts)):
        for k in _entries(rows, row):
            lengths[rows.columns[k]] += 1
    for cell in range(len(blocks)):
        for pair in range(len(pairs)):
            if not is_zero(load(blocks, cell * blocks.shape[1] + pair, components)):
                lengths[dofs[cell, pairs[pair, 0]]] += 1
                lengths[dofs[cell, pairs[pair, 1]]] += 1


@compiled
def _transpose(components: Width, rows: Rows, cells: tuple[np.ndarray, ...], result: Rows) -> None:
    dofs, pairs, blocks = cells
    for row in range(len(rows.starts)):
        for k in _entries(rows, row):
            _append(result, rows.columns[k], row, load(rows.values, k, components))
    for cell in range(len(blocks)):
        for pair in range(len(pairs)):
            value = load(blocks, cell * blocks.shape[1] + pair, components)
            if not is_zero(value):
                i, j = dofs[cell, pairs[pair, 0]], dofs[cell, pairs[pair, 1]]
                _append(result, i, j, value)
                _append(result, j, i, value)


@compiled
def _count_distinct(parts: tuple[Rows, Rows], last: np.ndarray, lengths: np.ndarray) -> None:
    """`last` holds for each column one more than the last row that had it."""
    for row in range(len(lengths)):
        count = 0
        for part in parts:
            for k in _entries(part, row):
                count += last[part.columns[k]] <= row
                last[part.columns[k]] = row + 1
        lengths[row] = count


@compiled
def _transpose_sum(
    components: Width, parts: tuple[Rows, Rows], work: tuple[np.ndarray, ...], result: Rows
) -> None:
    """`work` has `last`, and room for one row as a dense array of zeros and for its columns."""
    last, sums, columns = work
    for row in range(len(last)):
        count = np.uint64(0)
        for part in parts:
            for k in _entries(part, row):
                column = columns[count] = part.columns[k]
                count += np.uint64(last[column] <= row)
                last[column] = row + 1
                add_to(sums, column, load(part.values, k, components))
        for k in range(count):
            _append(result, columns[k], row, load(sums, columns[k], components))
            store(sums, columns[k], zeros(components))
