"""The rows of Pᵀ L P: a basis function is put on the lattice, smeared by L, and summed back."""

from typing import NamedTuple

import numpy as np

from ..bonds.model import Model
from ..lattice.points import Points
from ..lattice.tiles import Tile, bond_factors
from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Width,
    add_to,
    aligned_zeros,
    all_above,
    axpy,
    kron,
    load,
    maximum,
    store,
    width,
    zeros,
)
from ..search.cells import Widths
from .rows import Rows, empty_entries, empty_rows


class Supports(NamedTuple):
    """The owned cells at each dof of a patch, in order."""

    starts: np.ndarray
    corners: np.ndarray  # cell * vertices + vertex.


class _Stencil(NamedTuple):
    jumps: np.ndarray  # Each offset, in slots.
    weights: np.ndarray  # Of shape (offsets, components): minus twice a bond's weight.
    margins: np.ndarray  # The longest offset along each axis.
    rows: np.ndarray  # For each own point, its row of `factors`.
    factors: np.ndarray  # Of shape (rows, offsets).
    centres: np.ndarray  # Of shape (own points, components): minus the sum over their bonds.


class _Work(NamedTuple):
    """All but the lists are zero between two rows."""

    field: np.ndarray  # L φ, for each slot.
    sums: np.ndarray  # For each cell, its basis against the field.
    cell_seen: np.ndarray
    cells: np.ndarray  # The list of those seen.
    dof_place: np.ndarray  # For each dof of the patch, one past its entry in the row.


def supports_of(dofs: np.ndarray, size: int) -> Supports:
    """The supports of `size` dofs among cells with these dofs."""
    supports = Supports(np.zeros(size + 2, np.int64), np.empty(dofs.size, np.uint32))
    _sort_corners(dofs.ravel(), supports)
    return supports


@compiled
def _sort_corners(dofs: np.ndarray, supports: Supports) -> None:
    starts = supports.starts
    for dof in dofs:
        starts[dof + 2] += 1
    for dof in range(1, len(starts)):
        starts[dof] += starts[dof - 1]
    for corner in range(len(dofs)):
        supports.corners[starts[dofs[corner] + 1]] = corner
        starts[dofs[corner] + 1] += 1


class StencilRows:
    """Collects the rows that a patch's owned cells give their dofs, tile by tile."""

    def __init__(self, model: Model, steps: np.ndarray, dofs: np.ndarray, size: int, expected: int):
        self._model, self._steps, self._dofs = model, steps, dofs
        self._supports = supports_of(dofs, size)
        self._places, self._source_of = np.zeros(size, np.uint32), np.zeros(len(dofs), np.uint32)
        self._used = 0
        self.rows = empty_rows(size, expected, model.ball.tensors.shape[1])

    def begun_by(self, run: range) -> tuple[np.ndarray, np.ndarray]:
        """The dofs whose first cell is in a run, and the run followed by their other cells."""
        room = len(run) * self._dofs.shape[1]
        dofs, others = np.empty(room + 1, np.uint32), np.empty(len(self._dofs) + 1, np.int64)
        count, extra = _begun_by(
            self._dofs, self._supports, run.start, run.stop, dofs, others, self._source_of
        )
        return dofs[:count], np.concatenate([np.arange(run.start, run.stop), others[:extra]])

    def add(self, tile: Tile, dofs: np.ndarray) -> None:
        """Adds these dofs' rows, from a tile whose sources are their supports."""
        model, near, ball = self._model, tile.near, self._model.ball
        cell, components = near.geometry.cell, ball.tensors.shape[1]
        weights = (
            -2
            * tile.lattice.spacing**cell.dim
            * (ball.weights * ball.gamma)[:, None]
            * ball.tensors
        )
        rows, factors = bond_factors(model, tile, self._steps)
        stencil = _Stencil(
            self._steps @ tile.strides,
            weights,
            self._steps.max(axis=0),
            rows,
            factors,
            np.empty((tile.own, components)),
        )
        _sum_centres(width(components), tile.points, tile.slots, tile.grid, stencil, near.uncovered)
        work = _Work(
            aligned_zeros(len(tile.grid), components),
            aligned_zeros(near.outside, cell.lanes, components),
            np.zeros(near.outside, np.uint8),
            np.empty(near.outside + 1, np.uint32),
            self._places,
        )
        self._source_of[near.cells[: near.sources]] = np.arange(near.sources)
        while len(dofs):
            done, self._used = _add_rows(
                cell.widths,
                width(components),
                dofs,
                self._supports,
                self._source_of,
                near.dofs,
                tile.points,
                tile.slots,
                tile.grid,
                tile.lower,
                tile.strides,
                stencil,
                work,
                self.rows,
                self._used,
            )
            if len(dofs := dofs[done:]):
                columns, values = empty_entries(2 * (self._used + near.dofs.size), components)
                columns[: self._used], values[: self._used] = (
                    self.rows.columns[: self._used],
                    self.rows.values[: self._used],
                )
                self.rows = self.rows._replace(columns=columns, values=values)
        self._source_of[near.cells[: near.sources]] = 0


@compiled
def _begun_by(
    dofs: np.ndarray,
    supports: Supports,
    first: int,
    last: int,
    begun: np.ndarray,
    others: np.ndarray,
    marks: np.ndarray,
) -> tuple[int, int]:
    size, count, extra = dofs.shape[1], 0, 0
    for cell in range(first, last):
        for v in range(size):
            dof = dofs[cell, v]
            if supports.corners[supports.starts[dof]] == cell * size + v:
                begun[count], count = dof, count + 1
                for k in range(supports.starts[dof], supports.starts[dof + 1]):
                    if supports.corners[k] >= last * size:
                        other = supports.corners[k] // size
                        others[extra], extra, marks[other] = other, extra + 1 - marks[other], 1
    return count, extra


@compiled
def _sum_centres(
    components: Width,
    points: Points,
    slots: np.ndarray,
    grid: np.ndarray,
    stencil: _Stencil,
    uncovered: np.ndarray,
) -> None:
    """Fills in the stencil's centres, and marks the cells with a bond that leaves the body."""
    jumps, none, whole = stencil.jumps, len(slots), zeros(components)
    for p in range(len(jumps)):
        whole = axpy(-1.0, load(stencil.weights, p, components), whole)
    for point in range(len(stencil.rows)):
        slot, row, furthest = np.int64(slots[point]), stencil.rows[point], np.uint32(0)
        for p in range(len(jumps)):
            furthest = max(furthest, grid[np.uint64(slot + jumps[p])])
        total = whole
        if furthest == none or row > 0:
            total = zeros(components)
            for p in range(len(jumps)):
                factor = stencil.factors[row, p] * (grid[np.uint64(slot + jumps[p])] != none)
                total = axpy(-factor, load(stencil.weights, p, components), total)
            uncovered[points.cell[point]] += furthest == none
        store(stencil.centres, point, total)


@inlined
def _smear(
    components: Width, stencil: _Stencil, point: int, slot: int, phi: float, field: np.ndarray
) -> None:
    jumps, row = stencil.jumps, stencil.rows[point]
    add_to(field, slot, phi, load(stencil.centres, point, components))
    if row == 0:
        for p in range(len(jumps)):
            add_to(field, slot + jumps[p], phi, load(stencil.weights, p, components))
    else:
        for p in range(len(jumps)):
            add_to(
                field,
                slot + jumps[p],
                phi * stencil.factors[row, p],
                load(stencil.weights, p, components),
            )


@compiled
def _add_rows(
    widths: Widths,
    components: Width,
    dofs: np.ndarray,
    supports: Supports,
    source_of: np.ndarray,
    cell_dofs: np.ndarray,
    points: Points,
    slots: np.ndarray,
    grid: np.ndarray,
    lower: np.ndarray,
    strides: np.ndarray,
    stencil: _Stencil,
    work: _Work,
    rows: Rows,
    used: int,
) -> tuple[int, int]:
    """Returns how many rows it had room for, and the entries in use."""
    size, lanes, zero, none = len(widths.vertices), widths.lanes, zeros(components), len(slots)
    for done in range(len(dofs)):
        if used + cell_dofs.size >= len(rows.columns):
            return done, used
        dof, least, most = dofs[done], (-np.inf, -np.inf, -np.inf), (-np.inf, -np.inf, -np.inf)
        for k in range(supports.starts[dof], supports.starts[dof + 1]):
            cell, v = source_of[supports.corners[k] // size], supports.corners[k] % size
            for point in range(np.uint64(points.starts[cell]), np.uint64(points.starts[cell + 1])):
                _smear(
                    components,
                    stencil,
                    point,
                    np.int64(slots[point]),
                    points.psi[point, v],
                    work.field,
                )
                at = (
                    float(points.ijk[point, 0]),
                    float(points.ijk[point, 1]),
                    float(points.ijk[point, 2]),
                )
                least, most = maximum(least, axpy(-1.0, at, zeros(at))), maximum(most, at)
        if most[0] == -np.inf:
            continue

        seen, margins = np.uint64(0), stencil.margins
        length = int(most[0] + least[0]) + 2 * margins[0] + 1
        for k in range(int(-least[2]) - margins[2], int(most[2]) + margins[2] + 1):
            for j in range(int(-least[1]) - margins[1], int(most[1]) + margins[1] + 1):
                first = (
                    int(-least[0])
                    - margins[0]
                    - lower[0]
                    + (j - lower[1]) * strides[1]
                    + (k - lower[2]) * strides[2]
                )
                for slot in range(np.uint64(first), np.uint64(first + length)):
                    point, value = grid[slot], load(work.field, slot, components)
                    store(work.field, slot, zero)
                    if point != none:
                        cell = points.cell[point]
                        add_to(work.sums, cell, 1.0, kron(load(points.psi, point, lanes), value))
                        work.cells[seen] = cell
                        seen += np.uint64(1 - work.cell_seen[cell])
                        work.cell_seen[cell] = 1

        start, end = np.uint64(used), np.uint64(used)
        for c in range(seen):
            cell = work.cells[c]
            work.cell_seen[cell] = 0
            sums = load(work.sums, cell, kron(zeros(lanes), zero))
            if all_above(sums, -5e-324) & all_above(axpy(-1.0, sums, zeros(sums)), -5e-324):
                continue  # It lies in a corner of the window, or behind a wall.
            for j in range(size):
                column = cell_dofs[cell, j]
                is_new = work.dof_place[column] == 0
                place = end if is_new else start + np.uint64(work.dof_place[column]) - np.uint64(1)
                store(rows.values, end, zero)
                add_to(
                    rows.values,
                    place,
                    1.0,
                    load(work.sums, np.int64(cell) * len(lanes) + j, components),
                )
                rows.columns[place], work.dof_place[column] = column, place - start + np.uint64(1)
                end += np.uint64(is_new)
            store(work.sums, cell, zeros(sums))
        for entry in range(start, end):
            work.dof_place[rows.columns[entry]] = 0
        rows.starts[dof], rows.stops[dof], used = start, end, used + int(end - start)
    return len(dofs), used
