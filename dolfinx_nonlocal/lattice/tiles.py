"""Dense boxes of the lattice, each around a compact run of a rank's cells."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..bonds.batch import Bonds
from ..bonds.coefficients import harmonic_mean
from ..bonds.model import Model
from ..runtime.compiler import compiled
from ..search.boxes import compact_runs, hulls
from ..search.cells import Geometry
from ..search.coordinates import padded
from ..search.halo import Patch
from ..search.neighbourhood import Neighbourhood
from ..search.walls import Walls, cast
from .points import Lattice, lattice_of, points_in

# By dimension, about how many points a tile's own cells hold if they fill it.
POINTS = {1: 2**14, 2: 2**14, 3: 2**16}


def _runs(patch: Patch, spacing: float, margin: int, points: int) -> list[range]:
    """Runs of owned cells that are small enough, and that fill enough of their boxes.

    A thin or slanted body thus gets many small tiles, and does not pay for its bounding box.
    """
    boxes = patch.boxes.boxes[: len(patch.codes)]
    found = []
    dim = boxes.shape[2]
    pending = [range(len(boxes))] * bool(len(boxes))
    while pending:
        run = pending.pop()
        if len(run) <= points:
            own = boxes[run.start : run.stop]
            lower, upper = hulls(own, np.zeros(1, int))[0]
            volume = np.prod((upper - lower) / spacing + 1)
            typical = np.diff(own[:: 1 + len(own) // 64], axis=1).prod(axis=2).mean()
            filled = len(run) * typical / spacing**dim
            is_small = volume <= max(2 * points, (2 * margin) ** dim)
            if len(run) == 1 or (is_small and volume <= max(4 * filled, points / 2, margin**dim)):
                found.append(run)
                continue
        starts = [
            *(run.start + compact_runs(patch.codes[run.start : run.stop], len(run) - 1)).tolist(),
            run.stop,
        ]
        pending += [range(*pair) for pair in itertools.pairwise(starts)][::-1]
    return found


class Tile:
    """The lattice in and around a neighbourhood's source cells.

    Attributes:
        near: The neighbourhood.
        points: The points in its cells, those of the sources first.
        own: The number of points in the sources.
        lower: The lattice index of the box's first slot.
        shape: The box's slots along x, y and z. x runs fastest.
        slots: Each point's slot.
        grid: Each slot's point, or one past the last point.
    """

    def __init__(self, near: Neighbourhood, lattice: Lattice, margins: np.ndarray):
        self.near = near
        self.lattice = lattice
        box = lattice.box(hulls(near.boxes[: near.sources], np.zeros(1, int))[0])
        box += np.outer([-1, 1], margins)
        self.lower = box[0]
        self.shape = np.maximum(box[1] + 1 - box[0], 1)
        self.strides = np.cumprod([1, *self.shape[:2]])
        self.points = points_in(lattice, near.geometry, near.frames, near.boxes, box)
        self.own = int(self.points.starts[near.sources])
        count = len(self.points.cell)
        self.slots = np.empty(count, np.uint32)
        self.grid = np.full(self.shape.prod(), count, np.uint32)
        _place(self.points.ijk, self.lower, self.strides, self.slots, self.grid)

    def positions(self, points: np.ndarray | slice) -> np.ndarray:
        """Where some points are, in the geometry's coordinates."""
        return self.points.ijk[points] * self.lattice.spacing + self.lattice.origin

    def points_of(self, cells: np.ndarray) -> np.ndarray:
        """The points in some cells."""
        starts = self.points.starts[cells]
        counts = np.diff(self.points.starts)[cells]
        return np.repeat(starts + counts - np.cumsum(counts), counts) + np.arange(counts.sum())

    def ends(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The point at the other end of each bond from some of the own points."""
        return self.grid.take(self.slots[points, None] + steps @ self.strides)


class Tiling(NamedTuple):
    """A lattice over a patch, to be visited a tile at a time."""

    patch: Patch
    geometry: Geometry
    lattice: Lattice
    margins: np.ndarray  # A tile's, in slots along three axes.
    reach: float

    def runs(self, points: int) -> list[range]:
        """Runs of the owned cells, each for a tile of about so many points."""
        return _runs(self.patch, self.lattice.spacing, self.margins.max(), points)

    def tile(self, sources: np.ndarray) -> Tile:
        """The tile around some owned cells."""
        near = Neighbourhood(self.patch, self.geometry, sources, self.reach, None)
        return Tile(near, self.lattice, self.margins)

    def tiles(self, points: int) -> Iterator[Tile]:
        """The tile of each run."""
        return (self.tile(np.arange(run.start, run.stop)) for run in self.runs(points))


def model_tiling(model: Model, patch: Patch) -> tuple[Tiling, np.ndarray]:
    """A model's tiling, and its ball's offsets in spacings, with three columns."""
    assert model.quadrature.samples is not None
    lattice = lattice_of(model.geometry, model.ball.spacing / model.quadrature.samples)
    steps = np.rint(padded(model.ball.offsets) / lattice.spacing).astype(np.int64)
    return Tiling(patch, model.geometry, lattice, steps.max(axis=0), model.reach), steps


@compiled
def _place(
    index: np.ndarray, lower: np.ndarray, strides: np.ndarray, slots: np.ndarray, grid: np.ndarray
) -> None:
    for point in range(len(index)):
        slot = 0
        for a in range(3):
            slot += (index[point, a] - lower[a]) * strides[a]
        slots[point] = slot
        grid[np.uint64(slot)] = point


def crossing(tile: Tile, walls: Walls, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Whether each bond from some points crosses a wall, from either side."""
    widths = tile.near.geometry.cell.widths
    step = max(1, 2**16 // len(offsets))
    crosses = np.empty((len(points), len(offsets)), bool)
    for first in range(0, len(points), step):
        x = tile.positions(points[first : first + step])
        crosses[first : first + step] = cast(widths, walls, x, offsets, both_sides=True) > 1
    return crosses


def bond_factors(
    model: Model, tile: Tile, steps: np.ndarray, power: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """What the coefficient and the cuts make of the bonds from the own points.

    Returns:
        Each point's row in a table, and the table, with a factor for each offset. Row 0 holds ones.
    """
    near = tile.near
    offsets = model.ball.offsets
    dim = model.geometry.cell.dim
    exposed = tile.points_of(near.shaded[near.shaded < near.sources])
    varies = model.function is not None or near.values is not None
    special = np.arange(tile.own) if varies else exposed
    rows = np.zeros(tile.own, np.uint32)
    table = np.ones((len(special) + 1, len(steps)))
    rows[special] = np.arange(1, len(special) + 1)
    if len(exposed):
        table[rows[exposed]] = ~crossing(tile, near.shadows, exposed, offsets)
    if near.values is not None:
        _harmonic_means(
            near.values[tile.points.cell], tile.grid, tile.slots, steps @ tile.strides, table
        )
    elif model.function is not None:
        q, p = np.nonzero((tile.ends(special, steps) < len(tile.slots)) & (table[1:] > 0))
        x = tile.positions(special)[q, :dim]
        table[q + 1, p] = model.function.values(near.geometry, x, x + offsets[p])
    return rows, table if power == 1 else table**power


@compiled
def _harmonic_means(
    values: np.ndarray, grid: np.ndarray, slots: np.ndarray, jumps: np.ndarray, table: np.ndarray
) -> None:
    for point in range(len(table) - 1):
        a = values[point]
        for p in range(len(jumps)):
            b = values[min(grid[np.uint64(slots[point] + jumps[p])], len(values) - 1)]
            table[point + 1, p] *= harmonic_mean(a, b)


def lost_weights(model: Model, tile: Tile, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each own point, k(x, x) times the weights that "local" or "zero" gives back to it."""
    near = tile.near
    lost = np.zeros(tile.own)
    if model.boundary != "local" and not model.is_zero:
        return lost
    exposed = tile.points_of(
        np.flatnonzero(near.uncovered[: near.sources]) if model.is_zero else near.exposed
    )
    for points in np.array_split(exposed, 1 + len(exposed) * len(steps) // 2**20):
        is_lost = tile.ends(points, steps) == len(tile.slots)
        if not model.is_zero:
            is_lost |= crossing(tile, near.shadows, points, model.ball.offsets)
        lost[points] = is_lost @ weights
    if near.values is not None:
        lost *= near.values[tile.points.cell[: tile.own]]
    elif model.function is not None:
        x = tile.positions(exposed)[:, : near.geometry.cell.dim]
        lost[exposed] *= model.function.values(near.geometry, x, x)
    return lost


def listed_bonds(model: Model, tile: Tile, steps: np.ndarray, power: float) -> Iterator[Bonds]:
    """The bonds from the own points one by one, with their coefficient to this power."""
    near = tile.near
    points = tile.points
    rows, table = bond_factors(model, tile, steps, power)
    weights = model.ball.weights * model.ball.gamma * tile.lattice.spacing**near.geometry.cell.dim
    cells = np.append(points.cell, np.uint32(near.outside))
    step = max(1, 2**16 * near.sources // (len(steps) * max(tile.own, 1)))
    for first in range(0, near.sources if tile.own else 0, step):
        starts = points.starts[first : min(first + step, near.sources) + 1]
        own = np.arange(starts[0], starts[-1], dtype=np.uint32)
        ends = tile.ends(own, steps).ravel()
        factors = (table[rows[own]] * weights).ravel()
        yield Bonds(
            first=first,
            starts=(starts - starts[0]) * len(steps),
            unfinished=False,
            target=np.where(factors > 0, cells[ends], cells[-1]),
            weight=factors,
            offset=np.tile(np.arange(len(steps), dtype=np.uint32), len(own)),
            outer=np.repeat(own, len(steps)),
            phi=points.psi,
            psi=points.psi.take(ends, axis=0, mode="clip"),
        )
