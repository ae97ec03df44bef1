"""Adds the strips of neighbouring source cells up to sparse rows.

A row is open from its first source cell to its last. In Morton order few are open at a time, so
they fit in a small table, and no sparsity pattern has to be known beforehand.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled
from ..runtime.simd import Vector, add_to, load, store
from .integrate import Bonds, Strips


class Rows(NamedTuple):
    """Sparse rows, stored in any order."""

    starts: np.ndarray
    stops: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # Of shape (entries, components).


def empty_entries(*shape: int, components: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for columns and values. What is never written takes no memory."""
    return np.empty(shape, np.uint32), np.empty((*shape, components))


def empty_rows(size: int, entries: int, components: int) -> Rows:
    """Rows with room for these entries and one to spare."""
    starts, stops = np.zeros((2, size), np.int64)
    return Rows(starts, stops, *empty_entries(entries + 1, components=components))


class RowBuilder:
    """Collects the cross terms in the rows of the source cells' dofs.

    Args:
        dofs: The source cells' dofs, in the order in which their strips will come.
        size: The number of dofs in the patch.
        components: The number of values in an entry.
        expected: A guess at the number of entries.
    """

    def __init__(self, dofs: np.ndarray, size: int, components: int, expected: int):
        self._dofs, self._zero = dofs, (0.0,) * components
        self._remaining = np.bincount(dofs.ravel(), minlength=size).astype(np.int32)
        self._slots = np.empty(size, np.uint32)
        self._places = np.empty(size, np.uint32)
        opened, free = np.zeros((2, size), np.uint32)
        slots = _assign_slots(dofs, self._remaining.copy(), self._slots, opened, free)
        self._lengths = np.zeros(slots, np.uint32)
        self._open = empty_entries(slots, 64, components=components)
        self._marks = np.zeros(size, np.uint64)
        self._counters = np.array([0, 1])  # The entries in closed rows, and the next mark.
        self.rows = empty_rows(size, expected, components)

    def add(self, first: int, bonds: Bonds, strips: Strips) -> None:
        """Adds a batch, from a neighbourhood whose sources begin at cell `first` of the patch."""
        dofs = self._dofs[first + bonds.first :][: len(strips.starts) - 1]
        done, components = 0, len(self._zero)
        while True:
            table = (
                self._remaining,
                self._slots,
                self._marks,
                self._places,
                self._lengths,
                *self._open,
            )
            done, needed = _add_strips(
                self._zero, dofs, strips, bonds.unfinished, done, table, self.rows, self._counters
            )
            if done == dofs.size:
                return
            slots, width = self._open[0].shape
            if needed > width:
                wider = empty_entries(slots, needed * 5 // 4, components=components)
                for new, old in zip(wider, self._open, strict=True):
                    new[:, :width] = old
                self._open = wider
            else:
                used = self._counters[0]
                longer = empty_entries(2 * (used + needed), components=components)
                for new, old in zip(longer, self.rows[2:], strict=True):
                    new[:used] = old[:used]
                self.rows = Rows(*self.rows[:2], *longer)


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
                total, spare = total + (spare == 0), max(spare - 1, 0)
        for i in range(dofs.shape[1]):
            dof = dofs[cell, i]
            remaining[dof] -= 1
            if remaining[dof] == 0:
                free[spare] = slots[dof]
                spare += 1
    return total


@compiled
def _add_strips(
    zero: Vector,
    dofs: np.ndarray,
    strips: Strips,
    unfinished: bool,
    done: int,
    table: tuple[np.ndarray, ...],
    rows: Rows,
    counters: np.ndarray,
) -> tuple[int, int]:
    """Adds each cell's strip to each of its rows, but for the first `done` such pairs.

    Returns:
        The pairs done by now and, if it stopped for lack of room, the room that a row needs.
    """
    remaining, slots, marks, places, lengths, columns, values = table
    size, lanes, width = dofs.shape[1], strips.values.shape[1], columns.shape[1]
    for pair in range(done, dofs.size):
        cell, i = pair // size, pair % size
        dof = dofs[cell, i]
        slot = slots[dof]
        length, base = np.uint64(lengths[slot]), np.uint64(slot * width)
        needed = lengths[slot] + strips.starts[cell + 1] - strips.starts[cell] + 1
        if needed > width or counters[0] + needed > len(rows.columns):
            return pair, needed

        # Marks only grow, so those that other rows left are smaller than this row's first.
        row, mark = columns[slot], np.uint64(counters[1])
        for place in range(length):
            marks[row[place]] = mark + place
        start, stop = np.uint64(strips.starts[cell]), np.uint64(strips.starts[cell + 1])
        for entry in range(start, stop):
            place = marks[strips.columns[entry]] - mark
            is_new = np.int64(place) < 0
            places[entry - start] = length if is_new else place
            length += np.uint64(is_new)
        for place in range(np.uint64(lengths[slot]), length):
            store(values, base + place, zero)
        for entry in range(start, stop):
            place = places[entry - start]
            row[place] = strips.columns[entry]
            value = load(strips.values, np.int64(entry) * lanes + i, zero)
            add_to(values, base + place, 1.0, value)
        lengths[slot] = length
        counters[1] += lengths[slot]

        remaining[dof] -= not (unfinished and cell == len(dofs) - 1)
        if remaining[dof] == 0:
            start = np.uint64(counters[0])
            for place in range(length):
                rows.columns[start + place] = row[place]
                store(rows.values, start + place, load(values, base + place, zero))
            counters[0] += lengths[slot]
            rows.starts[dof], rows.stops[dof], lengths[slot] = start, counters[0], 0
    return dofs.size, 0
