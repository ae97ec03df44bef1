"""Transposes sparse rows, sorts their columns, and makes them symmetric."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    Width,
    add_to,
    is_zero,
    load,
    lowest_bit,
    pair_lanes,
    store,
    width,
    zeros,
)
from .rows import Rows, empty_rows


class _DenseRow(NamedTuple):
    """Room for one row. All three arrays are 0 between two rows."""

    sums: np.ndarray
    words: np.ndarray  # A bit for each column that has an entry.
    groups: np.ndarray  # A bit for each word that is not 0.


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
    return sorted_sum(cross, _transposed_with_blocks(cross, dofs, blocks))


def sorted_sum(*parts: Rows) -> Rows:
    """The sum of some square matrices, with sorted columns."""
    size, components = len(parts[0].starts), parts[0].values.shape[1]
    entries = sum(int((part.stops - part.starts).sum()) for part in parts)
    result = empty_rows(size, entries, components)
    words, groups = (np.zeros(size // bits + 1, np.uint64) for bits in (64, 64**2))
    row = _DenseRow(np.zeros((size, components)), words, groups)
    _add_sorted(width(components), parts, row, result)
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
def _add_sorted(components: Width, parts: tuple[Rows, ...], dense: _DenseRow, result: Rows) -> None:
    """Adds the parts up, a row at a time. Reading the bits in order sorts the columns."""
    sums, words, groups = dense
    one, six, last_six = np.uint64(1), np.uint64(6), np.uint64(63)
    place = np.uint64(0)
    for row in range(len(result.starts)):
        lowest, highest = np.uint64(len(sums)), np.uint64(0)
        for part in parts:
            for k in _entries(part, row):
                column = np.uint64(part.columns[k])
                add_to(sums, column, load(part.values, k, components))
                word = column >> six
                words[word] |= one << (column & last_six)
                groups[word >> six] |= one << (word & last_six)
                lowest, highest = min(lowest, column), max(highest, column)
        result.starts[row] = place
        for group in range(lowest >> six >> six, (highest >> six >> six) + one):
            used, groups[group] = groups[group], 0
            while used:
                word = (group << six) + np.uint64(lowest_bit(used))
                used &= used - one
                bits, words[word] = words[word], 0
                while bits:
                    column = (word << six) + np.uint64(lowest_bit(bits))
                    bits &= bits - one
                    result.columns[place] = column
                    store(result.values, place, load(sums, column, components))
                    store(sums, column, zeros(components))
                    place += one
        result.stops[row] = place
