"""The rows of Pᵀ L P: basis functions are put on the lattice, smeared by L, and summed back.

A few neighbouring dofs go together, one in each lane of a vector, and share their window of the
lattice. Rows come out whole and sorted.
"""

import math
from typing import NamedTuple

import numpy as np

from ..bonds.model import Model
from ..lattice.points import Points
from ..lattice.supports import Supports
from ..lattice.tiles import Tile, bond_factors, lost_weights
from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    Width,
    add_to,
    aligned_zeros,
    is_zero,
    kron,
    load,
    lowest_bit,
    maximum,
    repeated,
    store,
    width,
    zeros,
)
from ..search.coordinates import POINT
from .rows import Rows, empty_rows, with_room

# By the number of components: the dofs in a group, and the components with some to spare, such
# that a value fills one vector.
_PACKING = {1: (4, 1), 3: (2, 4), 6: (1, 8)}


class _Sizes(NamedTuple):
    vertices: Width
    group: Width
    components: Width  # With those to spare.
    stored: Width  # Without them.


class _Stencil(NamedTuple):
    jumps: np.ndarray  # Each offset, in slots.
    weights: np.ndarray  # Of shape (offsets, components): L's entries off the diagonal.
    margins: Vector  # The longest offset along each axis.
    rows: np.ndarray  # For each own point, its row of `factors`.
    factors: np.ndarray  # Of shape (rows, offsets).
    centres: np.ndarray  # Of shape (own points, components): L's diagonal.


class _Layout(NamedTuple):
    """A tile, with its dofs numbered from 0 in their order."""

    points: Points
    slots: np.ndarray
    grid: np.ndarray
    lower: Vector
    strides: tuple[int, ...]
    source_of: np.ndarray  # For each owned cell of the patch, its number among the sources.
    dofs: np.ndarray  # Of shape (cells, vertices).
    columns: np.ndarray  # Each dof's number in the patch.
    supports: Supports  # By those numbers.


class _Work(NamedTuple):
    """Between two groups, all is zero except the lists. A value is (components, group)."""

    lanes: np.ndarray  # For each dof, a one in its lane if it is in the group.
    field: np.ndarray  # For each slot, the value of L φ.
    sums: np.ndarray  # For each cell and vertex, the value of its basis function against that.
    entries: np.ndarray  # For each dof, the same summed over its cells.
    reached: np.ndarray  # A bit for each dof.
    cells: np.ndarray  # A list with repeats.
    last: np.ndarray  # Where each cell is in it for the last time.
    found: np.ndarray  # A list of dofs.


class StencilRows:
    """Collects the rows that a patch's owned cells give their dofs, tile by tile."""

    def __init__(self, model: Model, steps: np.ndarray, supports: Supports, expected: int):
        self._model = model
        self._steps = steps
        self._supports = supports
        size = len(supports.starts) - 1
        self._used = 0
        self._spare: dict[str, np.ndarray] = {}
        self._numbers = np.empty(size, np.uint32)
        self._source_of = np.empty(len(supports.corners) // model.geometry.cell.size, np.uint32)
        self.rows = empty_rows(size, expected, model.ball.tensors.shape[1])

    def add(self, tile: Tile, dofs: np.ndarray) -> None:
        """Adds these dofs' rows, from a tile whose sources are their supports."""
        near = tile.near
        ball = self._model.ball
        steps = self._steps
        cell = near.geometry.cell
        stored = ball.tensors.shape[1]
        group, components = _PACKING[stored]
        sizes = _Sizes(width(cell.size), width(group), width(components), width(stored))
        weights = (
            (1 if ball.product else -2) * tile.lattice.spacing**cell.dim * ball.weights * ball.gamma
        )
        stencil = _Stencil(
            steps @ tile.strides,
            weights[:, None] * ball.tensors @ np.eye(stored, components),
            tuple(map(float, steps.max(axis=0))),
            *bond_factors(self._model, tile, steps),
            np.empty((tile.own, components)),
        )
        layout = self._layout(tile)
        if ball.product:
            stencil.centres[:, 0] = lost_weights(self._model, tile, steps, weights)
        else:
            _sum_centres(sizes, layout, stencil, near.uncovered)
            if self._model.is_zero:
                stencil.centres[:, 0] -= lost_weights(self._model, tile, steps, weights)
        count = len(layout.columns)
        work = _Work(
            lanes=aligned_zeros(count, group),
            field=self._zeros("field", len(tile.grid), components, group),
            sums=self._zeros("sums", near.outside, cell.size, components, group),
            entries=self._zeros("entries", count, components, group),
            reached=np.zeros(count // 64 + 1, np.uint64),
            cells=np.empty(max(len(tile.slots), near.dofs.size) + 1, np.uint32),
            last=np.empty(near.outside, np.uint32),
            found=np.empty(count, np.uint32),
        )
        dofs = self._numbers[dofs]
        while len(dofs):
            self.rows = with_room(self.rows, self._used, group * count)
            done, self._used = _add_rows(sizes, dofs, layout, stencil, work, self.rows, self._used)
            dofs = dofs[done:]

    def _zeros(self, name: str, *shape: int) -> np.ndarray:
        """A work array. Each tile leaves it as it found it, and fresh memory is slow to touch."""
        size = math.prod(shape)
        if len(self._spare.get(name, ())) < size:
            self._spare[name] = aligned_zeros(size * 5 // 4)
        return self._spare[name][:size].reshape(shape)

    def _layout(self, tile: Tile) -> _Layout:
        near = tile.near
        least = int(tile.near.dofs.min())
        is_used = np.zeros(int(near.dofs.max()) + 1 - least, bool)
        is_used[near.dofs - least] = True
        columns = (np.flatnonzero(is_used) + least).astype(np.uint32)
        self._numbers[columns] = np.arange(len(columns))
        self._source_of[near.cells[: near.sources]] = np.arange(near.sources)
        lower = tuple(map(float, tile.lower))
        strides = tuple(tile.strides.tolist())
        dofs = self._numbers.take(near.dofs)
        return _Layout(
            tile.points,
            tile.slots,
            tile.grid,
            lower,
            strides,
            self._source_of,
            dofs,
            columns,
            self._supports,
        )


@compiled
def _sum_centres(sizes: _Sizes, layout: _Layout, stencil: _Stencil, uncovered: np.ndarray) -> None:
    """Fills in the stencil's centres, and marks the cells with a bond that leaves the body."""
    jumps = stencil.jumps
    grid = layout.grid
    none = len(layout.slots)
    whole = zeros(sizes.components)
    for p in range(len(jumps)):
        whole -= load(stencil.weights, p, whole)
    for point in range(len(stencil.rows)):
        slot = np.int64(layout.slots[point])
        row = stencil.rows[point]
        furthest = np.uint32(0)
        for p in range(len(jumps)):
            furthest = max(furthest, grid[np.uint64(slot + jumps[p])])
        total = whole
        if furthest == none or row > 0:
            total = zeros(whole)
            for p in range(len(jumps)):
                factor = stencil.factors[row, p] * (grid[np.uint64(slot + jumps[p])] != none)
                total -= factor * load(stencil.weights, p, whole)
            uncovered[layout.points.cell[point]] += furthest == none
        store(stencil.centres, point, total)


@compiled
def _add_rows(
    sizes: _Sizes,
    dofs: np.ndarray,
    layout: _Layout,
    stencil: _Stencil,
    work: _Work,
    rows: Rows,
    used: int,
) -> tuple[int, int]:
    """Returns how many of the rows it had room for, and the entries in use."""
    first = 0
    group = len(sizes.group)
    while first < len(dofs) and used + group * len(layout.columns) < len(rows.columns):
        below, above = _window(sizes, layout, stencil, dofs[first])
        last = first + 1
        apart = _slots(below, above)
        while last < min(first + group, len(dofs)):
            own = _window(sizes, layout, stencil, dofs[last])
            wider = maximum(below, own[0]), maximum(above, own[1])
            if _slots(*wider) > apart + _slots(*own):
                break  # The order of the cells jumps here.
            below, above = wider
            apart = apart + _slots(*own)
            last += 1
        if apart > 0:
            _smear(sizes, dofs, first, last, layout, stencil, work)
            count = _sum_by_dof(
                sizes, layout, work, _sum_by_cell(sizes, layout, work, below, above)
            )
            for lane in range(last - first):
                row = layout.columns[dofs[first + lane]]
                rows.starts[row] = used
                rows.stops[row] = used = _copy_lane(sizes, layout, work, count, lane, rows, used)
            for k in range(count):
                store(work.entries, work.found[k], _no_value(sizes))
        first = last
    return first, used


@inlined
def _no_value(sizes: _Sizes) -> Vector:
    return kron(zeros(sizes.components), zeros(sizes.group))


@inlined
def _window(sizes: _Sizes, layout: _Layout, stencil: _Stencil, dof: int) -> tuple[Vector, Vector]:
    """Minus the first, and the last, of the lattice indices that a dof's bonds reach."""
    supports = layout.supports
    points = layout.points
    column = layout.columns[dof]
    below = above = repeated(-np.inf, POINT)
    for k in range(supports.starts[column], supports.starts[column + 1]):
        cell = layout.source_of[supports.corners[k] // len(sizes.vertices)]
        below = maximum(below, load(points.spans, 2 * cell, below))
        above = maximum(above, load(points.spans, 2 * cell + 1, above))
    return below + stencil.margins, above + stencil.margins


@inlined
def _slots(below: Vector, above: Vector) -> float:
    counts = maximum(above + below + 1, 0.0)
    return counts[0] * counts[1] * counts[2]


@inlined
def _smear(
    sizes: _Sizes,
    dofs: np.ndarray,
    first: int,
    last: int,
    layout: _Layout,
    stencil: _Stencil,
    work: _Work,
) -> None:
    """Applies L to the group's basis functions."""
    supports = layout.supports
    points = layout.points
    jumps = stencil.jumps
    size = len(sizes.vertices)
    listed = 0
    for lane in range(last - first):
        work.lanes[dofs[first + lane], lane] = 1.0
        column = layout.columns[dofs[first + lane]]
        for k in range(supports.starts[column], supports.starts[column + 1]):
            work.cells[listed] = cell = layout.source_of[supports.corners[k] // size]
            work.last[cell] = listed
            listed += 1
    for c in range(_distinct(work, listed)):
        cell = work.cells[c]
        for point in range(np.uint64(points.starts[cell]), np.uint64(points.starts[cell + 1])):
            phi = zeros(sizes.group)
            slot = np.int64(layout.slots[point])
            row = stencil.rows[point]
            for v in range(size):
                phi += points.psi[point, v] * load(work.lanes, layout.dofs[cell, v], phi)
            add_to(work.field, slot, kron(load(stencil.centres, point, sizes.components), phi))
            # Opposite offsets have the same weight.
            for p in range(len(jumps) // 2 if row == 0 else 0):
                value = kron(load(stencil.weights, p, sizes.components), phi)
                jump = jumps[p]
                add_to(work.field, slot + jump, value)
                add_to(work.field, slot - jump, value)
            for p in range(0 if row == 0 else len(jumps)):
                value = kron(load(stencil.weights, p, sizes.components), phi)
                add_to(work.field, slot + jumps[p], stencil.factors[row, p] * value)
    for lane in range(last - first):
        work.lanes[dofs[first + lane], lane] = 0.0


@inlined
def _distinct(work: _Work, listed: int) -> int:
    """Drops the repeats from the list of cells. Testing while listing would stall the loads."""
    count = np.uint64(0)
    for place in range(np.uint64(listed)):
        work.cells[count] = cell = work.cells[place]
        count += np.uint64(work.last[cell] == place)
    return int(np.int64(count))


@inlined
def _sum_by_cell(sizes: _Sizes, layout: _Layout, work: _Work, below: Vector, above: Vector) -> int:
    """Moves the field in a window into its cells' sums, and lists those cells."""
    points = layout.points
    size = len(sizes.vertices)
    listed = np.uint64(0)
    start, stop = layout.lower + below, above - layout.lower
    for k in range(int(-start[2]), int(stop[2]) + 1):
        for j in range(int(-start[1]), int(stop[1]) + 1):
            line = j * layout.strides[1] + k * layout.strides[2]
            for slot in range(np.uint64(line - int(start[0])), np.uint64(line + int(stop[0]) + 1)):
                value = load(work.field, slot, _no_value(sizes))
                if is_zero(value):
                    continue
                point = layout.grid[slot]
                store(work.field, slot, zeros(value))
                if point < len(layout.slots):
                    work.cells[listed] = cell = points.cell[point]
                    work.last[cell] = listed
                    listed = listed + np.uint64(1)
                    for v in range(size):
                        add_to(work.sums, np.int64(cell) * size + v, points.psi[point, v] * value)
    return _distinct(work, listed)


@inlined
def _sum_by_dof(sizes: _Sizes, layout: _Layout, work: _Work, cells: int) -> int:
    """Moves the listed cells' sums to their dofs, and lists those in order."""
    size = len(sizes.vertices)
    zero = _no_value(sizes)
    count = 0
    least, most = np.uint32(len(layout.columns)), np.uint32(0)
    for c in range(cells):
        for v in range(size):
            dof = layout.dofs[work.cells[c], v]
            corner = np.int64(work.cells[c]) * size + v
            add_to(work.entries, dof, load(work.sums, corner, zero))
            store(work.sums, corner, zero)
            work.reached[np.uint64(dof >> 6)] |= np.uint64(1) << np.uint64(dof & 63)
            least, most = min(least, dof), max(most, dof)
    for word in range(least >> 6, (most >> 6) + 1):
        bits = work.reached[word]
        work.reached[word] = 0
        while bits:
            work.found[count] = 64 * word + lowest_bit(bits)
            count += 1
            bits &= bits - np.uint64(1)
    return count


@inlined
def _copy_lane(
    sizes: _Sizes, layout: _Layout, work: _Work, count: int, lane: int, rows: Rows, used: int
) -> int:
    """Appends a lane's entries that are not zero."""
    end = np.uint64(used)
    for k in range(count):
        dof = work.found[k]
        is_set = False
        rows.columns[end] = layout.columns[dof]
        for c in range(len(sizes.stored)):
            rows.values[end, c] = value = work.entries[dof, c, np.uint64(lane)]
            is_set |= value != 0
        end += np.uint64(is_set)
    return int(np.int64(end))
