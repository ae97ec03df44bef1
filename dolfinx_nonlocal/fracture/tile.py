"""Which bonds of a tile are elastic, and where its points are."""

from typing import NamedTuple

import numpy as np

from ..bonds.model import Model
from ..lattice.sampling import Samples
from ..lattice.tiles import Tile, crossing
from ..runtime.compiler import compiled
from ..runtime.labels import hashed
from ..runtime.simd import width
from ..search.coordinates import padded
from ..search.halo import Halo
from .loop import BLOCK, WORD, Stencil


class Layout(NamedTuple):
    """What all of a rank's tiles share."""

    model: Model
    steps: np.ndarray  # The ball's offsets, in spacings.
    dofs: Halo  # The vectors over the patch's dofs and cells.
    cells: Halo


class BondTile:
    """What an evaluation needs of a tile, which need not be kept.

    A lane is an own point's place, counted through all blocks.

    Attributes:
        stencil: The bonds.
        samples: From the nodes to the slots.
        rows: Each slot's row of those, or -1.
        own: From the nodes to the lanes.
        lanes: Each own point's lane.
        cells: Each own point's cell.
        ijk: Each own point's lattice indices.
        whole: The words of all bonds in the body.
        bonds: How many of those each own point has.
        shadowed: How many it lacks because they would leave the body and enter it again.
    """

    def __init__(self, layout: Layout, tile: Tile):
        model = layout.model
        near = tile.near
        ball = model.ball
        cell = model.geometry.cell
        self.shape = tile.shape
        self.strides = tile.strides
        self.ijk = tile.points.ijk[: tile.own].copy()
        cells = layout.cells.places[near.cells][tile.points.cell]
        self.cells = cells[: tile.own].copy()

        # In the order of the slots, which is kind to the caches, and with the own points first.
        order = np.concatenate([tile.grid[tile.grid < tile.own], np.arange(tile.own, len(cells))])
        self.samples = Samples(
            tile.slots.take(order),
            layout.dofs.places[near.dofs].take(tile.points.cell.take(order), axis=0),
            tile.points.psi[:, : cell.size].take(order, axis=0),
        )
        self.rows = np.full(len(tile.grid) + BLOCK, -1, np.int32)
        self.rows[self.samples.places] = np.arange(len(order))

        blocks = np.empty(tile.own, np.int64)
        self.lanes = np.empty(tile.own, np.uint32)
        blocks = blocks[: _form_blocks(tile.grid, tile.own, blocks, self.lanes)].copy()
        self.own = self.samples.first(tile.own)._replace(places=self.lanes.take(order[: tile.own]))
        values = near.values
        self.stencil = Stencil(
            axes=width(cell.dim),
            offsets=np.column_stack([padded(ball.offsets), 0.5 / (ball.offsets**2).sum(axis=1)]),
            weights=ball.weights * ball.gamma * tile.lattice.spacing**cell.dim,
            jumps=layout.steps @ tile.strides,
            blocks=blocks,
            elastic=np.zeros((len(blocks), len(layout.steps)), WORD),
            cells=_on_slots(tile, cells),
            coefficient=None if values is None else _on_slots(tile, values[tile.points.cell]),
        )
        self.stencil.elastic[:] = self.between(tile, np.ones(len(tile.slots), bool))
        unshaded = self.counts()
        if len(shaded := tile.points_of(near.shaded[near.shaded < near.sources])):
            self.remove(shaded, crossing(tile, near.shadows, shaded, ball.offsets))
        self.whole = self.stencil.elastic.copy()
        self.bonds = self.counts()
        self.shadowed = unshaded - self.bonds

    def between(self, tile: Tile, is_kept: np.ndarray) -> np.ndarray:
        """The words of the bonds that have both their ends at some of the points."""
        words = np.zeros_like(self.stencil.elastic)
        _join(
            _on_slots(tile, is_kept), tile.slots[: tile.own], self.lanes, self.stencil.jumps, words
        )
        return words

    def keys(self) -> np.ndarray:
        """A key for each own point, which is the same on any partition."""
        return hashed(self.ijk)

    def flags(self, points: np.ndarray) -> np.ndarray:
        """Whether each bond of some own points is elastic."""
        block, lane = np.divmod(self.lanes[points], BLOCK)
        return self.stencil.elastic[block] >> lane[:, None].astype(WORD) & 1 == 1

    def set_flags(self, points: np.ndarray, flags: np.ndarray) -> None:
        """Makes these, and no others, the elastic bonds of some own points."""
        _set_bits(self.lanes[points], np.ascontiguousarray(flags), self.stencil.elastic)

    def remove(self, points: np.ndarray, which: np.ndarray) -> None:
        """Takes out some bonds of some own points."""
        self.set_flags(points, self.flags(points) & ~which)

    def leave_out(self, points: np.ndarray, which: np.ndarray) -> None:
        """Takes out some bonds that the whole body lacks too. No other may be out yet."""
        self.remove(points, which)
        self.whole = self.stencil.elastic.copy()
        self.bonds = self.counts()

    def take_out(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Takes out the bonds from own points that start or end at some slots.

        Returns:
            The lane and the offset of each.
        """
        jumps = self.stencil.jumps
        starts = np.concatenate([slots[:, None] + 0 * jumps, slots[:, None] - jumps])
        rows = self.rows[starts.clip(0, len(self.rows) - 1)]
        which, offsets = np.nonzero((starts >= 0) & (rows >= 0) & (rows < len(self.lanes)))
        bonds = self.own.places[rows[which, offsets]].astype(np.int64) * len(jumps) + offsets
        bonds.sort()  # Several times as fast as the hashing of np.unique.
        lanes, offsets = np.divmod(bonds[np.diff(bonds, prepend=-1) > 0], len(jumps))
        words = lanes // BLOCK, offsets
        bits = (1 << lanes % BLOCK).astype(WORD) & self.stencil.elastic[words]
        np.bitwise_xor.at(self.stencil.elastic, words, bits)
        return lanes[bits > 0], offsets[bits > 0]

    def counts(self) -> np.ndarray:
        """How many bonds of each own point are elastic."""
        counts = np.empty((len(self.stencil.blocks), BLOCK), np.int32)
        _count(self.stencil.elastic, counts)
        return counts.take(self.lanes)

    def slots(self, lanes: np.ndarray) -> np.ndarray:
        """The slots of some lanes."""
        return self.stencil.blocks[lanes // BLOCK] + lanes % BLOCK


def _on_slots(tile: Tile, values: np.ndarray) -> np.ndarray:
    field = np.zeros(len(tile.grid) + BLOCK, values.dtype)
    field[tile.slots] = values
    return field


@compiled
def _form_blocks(grid: np.ndarray, own: int, blocks: np.ndarray, lanes: np.ndarray) -> int:
    """Covers the own points with blocks, and counts those."""
    count = 0
    for slot in range(len(grid)):
        if grid[slot] < own:
            if count == 0 or slot >= blocks[count - 1] + BLOCK:
                blocks[count] = slot
                count += 1
            lanes[grid[slot]] = (count - 1) * BLOCK + slot - blocks[count - 1]
    return count


@compiled
def _join(
    is_kept: np.ndarray, slots: np.ndarray, lanes: np.ndarray, jumps: np.ndarray, words: np.ndarray
) -> None:
    for point in range(len(slots)):
        block, lane = divmod(np.int64(lanes[point]), BLOCK)
        for p in range(len(jumps) if is_kept[slots[point]] else 0):
            words[block, p] |= is_kept[np.uint64(slots[point] + jumps[p])] << lane


@compiled
def _set_bits(lanes: np.ndarray, flags: np.ndarray, words: np.ndarray) -> None:
    for point in range(len(lanes)):
        block, lane = divmod(np.int64(lanes[point]), BLOCK)
        for p in range(flags.shape[1]):
            words[block, p] = words[block, p] & ~(1 << lane) | flags[point, p] << lane


@compiled
def _count(words: np.ndarray, counts: np.ndarray) -> None:
    for block in range(len(words)):
        for lane in range(BLOCK):
            count = np.int32(0)
            bit = WORD(1 << lane)
            for p in range(words.shape[1]):
                count = np.int32(count + (words[block, p] & bit != 0))
            counts[block, lane] = count
