"""Sums an integrand's bonds into a matrix.

A term with one value at x adds to the rows of the source cell, as the built-in operators' bonds do.
Those rows are the test function's, or the trial function's if only that is at x, and then they are
transposed. A term with both values at y adds to the target cell's own block.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..assembly.insertion import matrix_between
from ..assembly.integrate import Strips
from ..assembly.rows import RowBuilder, Rows, rows_of
from ..assembly.transposition import sorted_sum, transposed
from ..runtime.compiler import compiled
from ..runtime.memory import collect_petsc_garbage
from ..runtime.parallel import collective
from ..runtime.simd import (
    Width,
    aligned_zeros,
    kron,
    load,
    set_window,
    width,
    window,
    with_lane,
    zeros,
)
from .batches import Batch, counting
from .ends import Cells, Ends, PatchSpace, interleaved
from .factors import Factors, Integrand
from .layout import MeasureLayout
from .lowering import Slot, X, Y
from .parts import Part

type Terms = list[tuple[Slot, Slot, int]]  # The row's value, the column's, and which factor.


class _Group(NamedTuple):
    """Terms that differ only in the component of the row's value, and so are added at once."""

    row: Slot  # The first one's.
    column: Slot
    indices: list[int]  # Each one's factor.


def _grouped(terms: Terms, parts: list[Part]) -> list[_Group]:
    """The terms in groups whose rows are like parts that follow each other."""
    groups: list[_Group] = []
    last: dict[tuple, _Group] = {}
    for row, column, index in sorted(terms, key=lambda term: parts.index(term[0].part)):
        key, place = (row.end, row.axis, row.part.basis, column), parts.index(row.part)
        if key not in last or parts.index(last[key].row.part) + len(last[key].indices) != place:
            groups.append(_Group(row, column, []))
            last[key] = groups[-1]
        last[key].indices.append(index)
    return groups


def integrate_matrix(
    integrand: Integrand, layout: MeasureLayout, batches: Iterable[Batch], entries: float
) -> PETSc.Mat:
    """A new matrix, which is expected to have about so many entries on this rank. Collective."""
    collect_petsc_garbage(layout.comm)
    factors = Factors(integrand, layout)
    test, trial = Side.both(integrand, layout)
    size = max(len(side.space.global_dofs) for side in (test, trial))
    terms = [(v, u, index) for (v, u), index in factors.terms]
    with collective(layout.comm):
        shared = len(layout.patch.codes), size, int(min(1.5 * entries, 2**28))
        forward = _SourceRows([t for t in terms if t[0].end == X], test, trial, *shared)
        opposite = [(u, v, i) for v, u, i in terms if (v.end, u.end) == (Y, X)]
        backward = _SourceRows(opposite, trial, test, *shared)
        at_y = [t for t in terms if t[0].end == t[1].end == Y]
        blocks = CellBlocks(test, trial)
        for batch in batches:
            values = factors.of_batch(batch)
            strips = forward.add(batch, values)
            backward.add(batch, values, strips if test.is_like(trial) else None)
            blocks.add(batch.y, at_y, values)  # With such terms, no two bonds share their y.
        parts = [sorted_sum(forward.rows()), blocks.rows()]
        del forward, blocks
        parts += [transposed(backward.rows())] if opposite else []
        del backward
    W, V = integrand.spaces
    return matrix_between(W, V, test.space.global_dofs, trial.space.global_dofs, parts)


class _Reach(NamedTuple):
    """The dofs that each source of a batch reaches, and the pairs of a source and a target."""

    starts: np.ndarray  # Each source's first entry.
    columns: np.ndarray  # Each entry's dof.
    pairs: np.ndarray  # Each bond's.
    own: np.ndarray  # Each source's with itself.
    places: np.ndarray  # For each pair, the entry of each of the target's dofs.


class Side:
    """The parts of a space that have rows, or columns.

    Attributes:
        dofs: Those of the parts, for each of the patch's cells.
        firsts: Where each part's are among them.
        lanes: A vector's, with room for any part's basis.
        used: Where each of a cell's dofs is in a row of one such vector for each part.
    """

    def __init__(self, space: PatchSpace, parts: list[Part], layout: MeasureLayout):
        self.space = space
        self.parts = parts
        self.dofs = space.dofs.take([dof for part in parts for dof in part.dofs], axis=1)
        sizes = [part.basis.size for part in parts]
        self.firsts = dict(zip(parts, np.cumsum([0, *sizes]).tolist(), strict=False))
        nodal = layout.geometry.cell.lanes
        self.lanes = max(nodal if part.basis.is_nodal else part.basis.size for part in parts)
        self.used = np.concatenate([k * self.lanes + np.arange(n) for k, n in enumerate(sizes)])

    @classmethod
    def both(cls, integrand: Integrand, layout: MeasureLayout) -> list["Side"]:
        """The sides of a bilinear form's test and trial function. Collective."""
        spaces = enumerate(integrand.spaces)
        return [cls(layout.space(V), integrand.parts(number), layout) for number, V in spaces]

    def dofs_of(self, part: Part) -> np.ndarray:
        """One part's dofs in each cell."""
        return self.dofs[:, self.firsts[part] :][:, : part.basis.size]

    def is_like(self, other: "Side") -> bool:
        """Whether it has the same dofs."""
        return self.space is other.space and self.parts == other.parts

    def table(self, ends: Ends, slot: Slot) -> np.ndarray:
        """A value's table, with whole vectors for rows."""
        table = ends.table(slot.part.basis, slot.axis)
        spare = self.lanes - table.shape[1]
        return np.pad(table, [(0, 0), (0, spare)]) if spare else table


def _add_term(
    sides: tuple[Side, Side],
    slots: tuple[Slot, Slot],
    points: tuple[tuple[Ends, np.ndarray], tuple[Ends, np.ndarray]],
    factors: tuple[np.ndarray, ...],
    places: tuple[np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> None:
    """Adds each factor times the outer product of two values, at the points with these indices.

    Args:
        factors: An array for each component of the row's value, from the slot's own on.
        places: For each factor a row of the second array, which has the entry of each column.
        sums: Of shape (entries, the rows' parts, lanes).
    """
    (rows, columns), (row, column), (here, there) = sides, slots, points
    _add_products(
        width(rows.lanes),
        width(column.part.basis.size),
        (rows.table(here[0], row), here[1]),
        (there[0].table(column.part.basis, column.axis), there[1]),
        factors,
        (*places, columns.firsts[column.part]),
        (sums, rows.parts.index(row.part)),
    )


class _SourceRows:
    """The terms whose row's value is at x."""

    def __init__(
        self, terms: Terms, rows: Side, columns: Side, owned: int, size: int, expected: int
    ):
        self._terms = _grouped(terms, rows.parts)
        self._sides = rows, columns
        self._builder = RowBuilder(
            rows.dofs[: owned * bool(terms)], size, 1, expected * bool(terms)
        )
        self._cells: Cells | None = None
        self._dof_visits = np.zeros((size, 2), np.uint32)
        self._begun = 0
        # These belong to the current cells.
        self._dofs = self._cell_visits = np.empty((0, 2), np.uint32)

    def add(self, batch: Batch, values: np.ndarray, reach: _Reach | None = None) -> _Reach | None:
        """Adds a batch, given its factors. Returns its reach, which may be known already."""
        if not self._terms:
            return None
        rows = self._sides[0]
        reach = reach or self._reach(batch)
        sums = aligned_zeros(reach.starts[-1], len(rows.parts), rows.lanes)
        for row, column, indices in self._terms:
            if column.end == Y:
                points = (batch.x, batch.start), (batch.y, batch.end)
                factors, pairs = tuple(values[index] for index in indices), reach.pairs
            else:
                points = ((batch.x, counting(len(batch.x))),) * 2
                factors = tuple(batch.at_starts(values[index]) for index in indices)
                pairs = reach.own[batch.x.index - batch.first]
            _add_term(self._sides, (row, column), points, factors, (pairs, reach.places), sums)
        sums = sums.reshape(len(sums), -1)
        sums = sums.take(rows.used, axis=1) if len(rows.parts) > 1 else sums
        strips = Strips(reach.starts, reach.columns, sums[..., None])
        self._builder.add(batch.x.cells.indices[batch.first], batch.unfinished, strips)
        return reach

    def _reach(self, batch: Batch) -> _Reach:
        if (cells := batch.x.cells) is not self._cells:
            self._cells = cells
            self._dofs = self._sides[1].dofs.take(cells.indices, axis=0)
            self._cell_visits = np.zeros((len(cells.indices), 2), np.uint32)
        sources, count = len(batch.starts) - 1, len(batch.weights)
        shape = sources + min(count, sources * len(self._dofs)), self._dofs.shape[1]
        sizes = shape[0] * shape[1] + 1, count, sources, shape
        reach = _Reach(np.empty(sources + 1, np.int64), *(np.empty(n, np.uint32) for n in sizes))
        bonds = batch.first, batch.starts, batch.y.index, batch.end
        _find_reach(bonds, self._dofs, (self._begun, self._cell_visits, self._dof_visits), reach)
        self._begun += sources
        return reach

    def rows(self) -> Rows:
        """The sums, with their columns in no order."""
        return self._builder.rows


class CellBlocks:
    """The terms with both values at one end, which add to the block of that end's cell."""

    def __init__(self, rows: Side, columns: Side):
        self._sides = rows, columns
        self._size = max(len(side.space.global_dofs) for side in self._sides)
        self._sums = aligned_zeros(0, len(rows.parts), rows.lanes)
        self._cells: Cells | None = None
        self._places = np.empty((0, columns.dofs.shape[1]), np.uint32)

    def add(self, ends: Ends, terms: Terms, values: np.ndarray) -> None:
        """Adds some terms, given a row of values at some points for each factor."""
        rows, columns = self._sides
        if terms and ends.cells is not self._cells:
            self._cells = ends.cells
            count = columns.dofs.shape[1]
            places = count * ends.cells.indices[:, None] + np.arange(count)
            self._places = places.astype(np.uint32)
            if not len(self._sums):
                self._sums = aligned_zeros(columns.dofs.size, len(rows.parts), rows.lanes)
        for row, column, indices in _grouped(terms, rows.parts):
            points, places = ((ends, counting(len(ends))),) * 2, (ends.index, self._places)
            factors = tuple(values[index] for index in indices)
            _add_term(self._sides, (row, column), points, factors, places, self._sums)

    def rows(self) -> Rows:
        """The sums, with sorted columns."""
        rows, columns = self._sides
        cells = len(columns.dofs) * bool(len(self._sums))
        values = self._sums.reshape(len(self._sums), len(rows.parts) * rows.lanes)[:, rows.used]
        i = rows.dofs[:cells].repeat(columns.dofs.shape[1], axis=0).ravel().view(np.int32)
        j = columns.dofs[:cells].repeat(len(rows.used)).view(np.int32)
        return rows_of(sparse.csr_array((values.ravel(), (i, j)), (self._size,) * 2))


@compiled
def _find_reach(
    bonds: tuple[int, np.ndarray, np.ndarray, np.ndarray],
    dofs: np.ndarray,
    visits: tuple[int, np.ndarray, np.ndarray],
    reach: _Reach,
) -> None:
    """Fills in a batch's reach.

    Args:
        visits: The sources so far. Then for each cell and each dof, the last source that reached
            it and its pair or its entry there.
    """
    first, starts, cells, ends = bonds
    begun, cell_visits, dof_visits = visits
    strip_starts, columns, of_bonds, of_sources, places = reach
    outside = len(dofs) - 1
    count = entries = np.uint32(0)
    for index in range(len(starts) - 1):
        visit, own = np.uint32(begun + index + 1), count
        strip_starts[index], of_sources[index] = entries, own
        for cell in (outside, first + index):  # The factors of bonds to the outside are all 0.
            cell_visits[cell, 0], cell_visits[cell, 1] = visit, own
        places[own, 0] = first + index  # A pair's first place holds its target meanwhile.
        count = np.uint32(count + 1)
        for k in range(np.uint64(starts[index]), np.uint64(starts[index + 1])):
            target = cells[ends[k]]
            if cell_visits[target, 0] != visit:
                cell_visits[target, 0], cell_visits[target, 1] = visit, count
                places[count, 0] = target
                count = np.uint32(count + 1)
            of_bonds[k] = cell_visits[target, 1]
        for pair in range(np.uint64(own), np.uint64(count)):
            target = places[pair, 0]
            for j in range(dofs.shape[1]):
                dof = dofs[target, j]
                if dof_visits[dof, 0] != visit:
                    dof_visits[dof, 0], dof_visits[dof, 1] = visit, entries
                    columns[entries] = dof
                    entries = np.uint32(entries + 1)
                places[pair, j] = dof_visits[dof, 1]
    strip_starts[len(starts) - 1] = entries


@compiled
def _add_products(
    lanes: Width,
    size: Width,
    rows: tuple[np.ndarray, np.ndarray],
    columns: tuple[np.ndarray, np.ndarray],
    factors: tuple[np.ndarray, ...],
    places: tuple[np.ndarray, np.ndarray, int],
    result: tuple[np.ndarray, int],
) -> None:
    (left, here), (right, there), (which, entries, first), (sums, part) = (
        rows,
        columns,
        places,
        result,
    )
    parts, count = sums.shape[1], len(factors[0])
    for step in range(count):
        k = interleaved(step, count)
        components = zeros(factors)
        for i in range(len(factors)):
            components = with_lane(components, i, factors[i][k])
        weighted = kron(components, load(left, here[k], lanes))
        pair, point = which[k], there[k]
        for j in range(len(size)):
            place = (np.int64(entries[pair, np.uint64(first + j)]) * parts + part) * len(lanes)
            set_window(sums, place, window(sums, place, weighted) + right[point, j] * weighted)
