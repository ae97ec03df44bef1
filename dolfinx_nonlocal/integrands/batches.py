"""The bonds of any outer rule, in batches of one shape."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..assembly.sweep import neighbourhoods
from ..bonds.batch import BondLister, Bonds
from ..bonds.model import Model
from ..lattice.tiles import Tile, bond_factors, model_tiling
from ..runtime.compiler import compiled
from ..search.halo import Patch
from .ends import Cells, Ends

TILE = 2**14  # About how many points a tile has of its own.
_BATCH = 2**16  # Bonds.


class Batch(NamedTuple):
    """The bonds of some source cells in a row. The next batch may reuse the arrays."""

    first: int  # The first source, among the `Cells`.
    starts: np.ndarray  # Each source's first bond, and one past the last one's last.
    unfinished: bool  # Whether the last source goes on in the next batch.
    x: Ends  # Each starts as many bonds, one after the other.
    y: Ends
    end: np.ndarray  # Each bond's point among those.
    offsets: np.ndarray  # With a row for each.
    offset: np.ndarray  # Each bond's.
    weights: np.ndarray  # With the kernel. It is 0 for a bond that does not count.
    shares_y: bool = False  # If not, each bond has a y of its own, in their order.

    @property
    def each(self) -> int:
        """How many bonds start at a point."""
        return len(self.weights) // max(len(self.x), 1)

    @property
    def start(self) -> np.ndarray:
        """Each bond's point among the x."""
        return counting(len(self.weights), self.each)

    def at_starts(self, values: np.ndarray) -> np.ndarray:
        """For each x, the sum of a number for each bond."""
        if self.each == 1:
            return values
        return values.reshape(len(self.x), self.each) @ np.ones(self.each)


@functools.lru_cache(8)
def _count(size: int, each: int) -> np.ndarray:
    return np.arange(size, dtype=np.uint32) // np.uint32(each)


def counting(size: int, each: int = 1) -> np.ndarray:
    """The numbers 0, 1, ..., each so many times. Read only."""
    return _count(2 ** size.bit_length(), max(each, 1))[:size]


def listed_batches(model: Model, patch: Patch, lister: BondLister) -> Iterator[Batch]:
    """A lister's bonds from all owned cells, in the patch's order."""
    for near in neighbourhoods(model, patch, lister):
        cells = Cells(model.geometry, patch, near.cells)
        for bonds in lister.bonds(near):
            yield _of_listed(model, lister, cells, bonds)


def lattice_batches(model: Model, patch: Patch) -> Iterator[Batch]:
    """The lattice's bonds from all owned cells, in the patch's order."""
    tiling, steps = model_tiling(model, patch)
    for tile in tiling.tiles(TILE):
        yield from tile_batches(model, patch, tile, steps)


def _of_listed(model: Model, lister: BondLister, cells: Cells, bonds: Bonds) -> Batch:
    count = int(bonds.starts[-1])
    each = lister.per_point
    sources = np.arange(bonds.first, bonds.first + len(bonds.starts) - 1, dtype=np.uint32)
    phi = bonds.phi.take(bonds.outer[:count:each], axis=0)
    x = Ends(cells, sources.repeat(np.diff(bonds.starts) // each), phi)
    y = Ends(cells, bonds.target[:count], bonds.psi[:count])
    weights = bonds.weight[:count]
    # The rules give a convolution's weights the sign of a difference's cross term.
    _signed(weights, -1.0 if model.ball.product else 1.0, y.index, len(cells.indices) - 1)
    return Batch(*bonds[:3], x, y, counting(count), lister.offsets, bonds.offset[:count], weights)


@compiled
def _signed(weights: np.ndarray, sign: float, targets: np.ndarray, outside: int) -> None:
    for k in range(len(weights)):
        weights[k] *= sign * (targets[k] != outside)


def tile_batches(model: Model, patch: Patch, tile: Tile, steps: np.ndarray) -> Iterator[Batch]:
    """The bonds from a tile's own points. All batches share their y."""
    ball, points, sources = model.ball, tile.points, tile.near.sources
    cells = Cells(model.geometry, patch, tile.near.cells)
    y = Ends(cells, points.cell, points.psi)
    rows, table = bond_factors(model, tile, steps)
    table = table * (ball.weights * ball.gamma * tile.lattice.spacing**model.geometry.cell.dim)
    step = max(1, _BATCH * sources // (len(steps) * max(tile.own, 1)))
    offset = np.empty(0, np.uint32)
    for first in range(0, sources, step):
        starts = points.starts[first : min(first + step, sources) + 1]
        own = slice(starts[0], starts[-1])
        count = (own.stop - own.start) * len(steps)
        end, weights = np.empty(count, np.uint32), np.empty(count)
        _follow(
            tile.slots, tile.grid, own.start, rows[own], table, steps @ tile.strides, end, weights
        )
        if len(offset) < count:
            offset = np.tile(np.arange(len(steps), dtype=np.uint32), 2 * count // len(steps))
        x = Ends(cells, points.cell[own], points.psi[own])
        starts = (starts - starts[0]) * len(steps)
        yield Batch(first, starts, False, x, y, end, ball.offsets, offset[:count], weights, True)


@compiled
def _follow(
    slots: np.ndarray,
    grid: np.ndarray,
    first: int,
    rows: np.ndarray,
    table: np.ndarray,
    jumps: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
) -> None:
    """The other end and the weight of each bond. One that leaves the body ends where it starts."""
    for point in range(len(rows)):
        slot, row = np.int64(slots[first + point]), rows[point]
        for p in range(len(jumps)):
            k = np.uint64(point * len(jumps) + p)
            end = grid[np.uint64(slot + jumps[p])]
            is_inside = end < len(slots)
            ends[k] = end if is_inside else first + point
            weights[k] = table[row, p] if is_inside else 0.0
