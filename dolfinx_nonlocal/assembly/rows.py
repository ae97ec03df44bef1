"""Adds the strips of neighbouring source cells up to sparse rows.

A row is open from its first source cell to its last. In Morton order few are open at a time, so
they fit in a small table, and no sparsity pattern has to be known beforehand.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime.compiler import compiled
from ..runtime.simd import Width, add_to, load, store, width, zeros
from .integrate import Strips


class Rows(NamedTuple):
    """Sparse rows, stored in any order."""

    starts: np.ndarray
    stops: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # Of shape (entries, components).


class Entries(NamedTuple):
    """Columns, and a row of components for each."""

    columns: np.ndarray
    values: np.ndarray


class OpenRows(NamedTuple):
    """The table of rows that still wait for strips. Each has a slot in it."""

    remaining: np.ndarray  # For each dof, its source cells that are yet to come.
    slots: np.ndarray  # For each dof, its row's slot.
    marks: np.ndarray  # For each dof, a row's first mark plus the dof's place in that row.
    places: np.ndarray  # For each entry of the current strip, its place in the current row.
    lengths: np.ndarray  # For each slot, the entries in use.
    columns: np.ndarray  # Of shape (slots, room).
    values: np.ndarray  # Row slot * room + place holds an entry's components.
    next_mark: np.ndarray  # One number.
    closed: np.ndarray  # One number: the entries in the rows that are finished.


def empty_entries(count: int, components: int) -> Entries:
    """Room for columns and values. What is never written takes no memory."""
    return Entries(np.empty(count, np.uint32), np.empty((count, components)))


def empty_rows(size: int, entries: int, components: int) -> Rows:
    """Rows with room for these entries and one to spare."""
    starts, stops = np.zeros((2, size), np.int64)
    return Rows(starts, stops, *empty_entries(entries + 1, components))


def rows_of(matrix: sparse.csr_array) -> Rows:
    """The rows of a SciPy matrix, with sorted columns."""
    matrix.sum_duplicates()
    rows = empty_rows(matrix.shape[0], matrix.nnz, 1)
    rows.starts[:], rows.stops[:] = matrix.indptr[:-1], matrix.indptr[1:]
    rows.columns[:-1], rows.values[:-1, 0] = matrix.indices, matrix.data
    return rows


def with_room(rows: Rows, used: int, needed: int) -> Rows:
    """The rows, or a longer copy if they lack room for more entries."""
    if used + needed < len(rows.columns):
        return rows
    columns, values = empty_entries(2 * (used + needed), rows.values.shape[1])
    columns[:used] = rows.columns[:used]
    values[:used] = rows.values[:used]
    return rows._replace(columns=columns, values=values)


class RowBuilder:
    """Collects the cross terms in the rows of the source cells' dofs.

    Args:
        dofs: The source cells' dofs, in the order in which their strips will come.
        size: The number of dofs in the patch.
        components: The number of values in an entry.
        expected: A guess at the number of entries.
    """

    def __init__(self, dofs: np.ndarray, size: int, components: int, expected: int):
        self._dofs = dofs
        self._components = components
        remaining = np.bincount(dofs.ravel(), minlength=size).astype(np.int32)
        slots, opened, free = np.zeros((3, size), np.uint32)
        count = _assign_slots(dofs, remaining.copy(), slots, opened, free)
        room = 64
        self._table = OpenRows(
            remaining=remaining,
            slots=slots,
            marks=np.zeros(size, np.uint64),
            places=np.empty(size, np.uint32),
            lengths=np.zeros(count, np.uint32),
            columns=np.empty((count, room), np.uint32),
            values=np.empty((count * room, components)),
            next_mark=np.ones(1, np.int64),
            closed=np.zeros(1, np.int64),
        )
        self.rows = empty_rows(size, expected, components)

    def add(self, first: int, unfinished: bool, strips: Strips) -> None:
        """Adds the strips of the patch's cells from `first` on. The last may be unfinished."""
        dofs = self._dofs[first:][: len(strips.starts) - 1]
        done = 0
        while True:
            done, needed = _add_strips(
                width(self._components),
                dofs,
                strips,
                unfinished,
                done,
                self._table,
                self.rows,
            )
            if done == dofs.size:
                return
            if needed > self._table.columns.shape[1]:
                self._widen_table(needed * 5 // 4)
            else:
                self.rows = with_room(self.rows, self._table.closed[0], needed)

    def _widen_table(self, room: int) -> None:
        slots, used = self._table.columns.shape
        columns, values = empty_entries(slots * room, self._components)
        columns.reshape(slots, room)[:, :used] = self._table.columns
        values.reshape(slots, room, -1)[:, :used] = self._table.values.reshape(slots, used, -1)
        self._table = self._table._replace(columns=columns.reshape(slots, room), values=values)


@compiled
def _assign_slots(
    dofs: np.ndarray, remaining: np.ndarray, slots: np.ndarray, opened: np.ndarray, free: np.ndarray
) -> int:
    """Gives each row a slot that no other row holds while it is open, and counts the slots."""
    total = spare = 0
    for cell in range(len(dofs)):
        for i in range(dofs.shape[1]):
            dof = dofs[cell, i]
            if not opened[dof]:
                opened[dof] = 1
                slots[dof] = free[spare - 1] if spare else total
                total = total + (spare == 0)
                spare = max(spare - 1, 0)
        for i in range(dofs.shape[1]):
            dof = dofs[cell, i]
            remaining[dof] -= 1
            if remaining[dof] == 0:
                free[spare] = slots[dof]
                spare += 1
    return total


@compiled
def _add_strips(
    components: Width,
    dofs: np.ndarray,
    strips: Strips,
    unfinished: bool,
    done: int,
    table: OpenRows,
    rows: Rows,
) -> tuple[int, int]:
    """Adds each cell's strip to each of its rows, except for the first `done` such pairs.

    Returns:
        The pairs done by now and, if it stopped for lack of room, the room that a row needs.
    """
    marks = table.marks
    places = table.places
    lengths = table.lengths
    values = table.values
    size = dofs.shape[1]
    lanes = strips.values.shape[1]
    room = table.columns.shape[1]
    for pair in range(done, dofs.size):
        cell = pair // size
        i = pair % size
        dof = dofs[cell, i]
        slot = table.slots[dof]
        length = np.uint64(lengths[slot])
        base = np.uint64(slot * room)
        needed = lengths[slot] + strips.starts[cell + 1] - strips.starts[cell] + 1
        if needed > room or table.closed[0] + needed > len(rows.columns):
            return pair, needed

        # Marks only grow, so those that other rows left are smaller than this row's first.
        row = table.columns[slot]
        mark = np.uint64(table.next_mark[0])
        for place in range(length):
            marks[row[place]] = mark + place
        start, stop = np.uint64(strips.starts[cell]), np.uint64(strips.starts[cell + 1])
        for entry in range(start, stop):
            place = marks[strips.columns[entry]] - mark
            is_new = np.int64(place) < 0
            places[entry - start] = length if is_new else place
            length += np.uint64(is_new)
        for place in range(np.uint64(lengths[slot]), length):
            store(values, base + place, zeros(components))
        for entry in range(start, stop):
            place = places[entry - start]
            row[place] = strips.columns[entry]
            value = load(strips.values, np.int64(entry) * lanes + i, components)
            add_to(values, base + place, value)
        lengths[slot] = length
        table.next_mark[0] += lengths[slot]

        table.remaining[dof] -= not (unfinished and cell == len(dofs) - 1)
        if table.remaining[dof] == 0:
            start = np.uint64(table.closed[0])
            for place in range(length):
                rows.columns[start + place] = row[place]
                store(rows.values, start + place, load(values, base + place, components))
            table.closed[0] += lengths[slot]
            rows.starts[dof] = start
            rows.stops[dof] = table.closed[0]
            lengths[slot] = 0
    return dofs.size, 0
