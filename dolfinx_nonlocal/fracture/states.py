"""Which bonds of a tile are intact."""

import numpy as np

from ..bonds.model import Model
from ..lattice.sampling import Samples
from ..lattice.tiles import Tile, crossing
from ..runtime.compiler import compiled
from ..search.boxes import Boxes
from ..search.coordinates import padded
from ..search.halo import Halo
from ..search.walls import Walls
from .forces import BLOCK, WORD, Stencil


class BondTile:
    """What an evaluation needs of a tile, which need not be kept.

    Args:
        dofs, cells: The vectors over the patch's dofs and cells.
        breakable: For each entry of `cells`, whether its bonds can break; or None if all can.

    Attributes:
        size: The slots of a field.
        slots: Each point's slot.
        lanes: Each own point's lane, counted through all blocks.
        samples: From the nodes to the slots.
        own: From the nodes to the blocks' lanes.
        cells: Each point's entry among the cells.
        coefficient: k for each slot, if there is one.
        ijk: The own points' lattice indices.
        bonds: How many bonds each own point has in the body.
        cut_by: How many of them each crack has cut.
    """

    def __init__(
        self,
        model: Model,
        tile: Tile,
        steps: np.ndarray,
        dofs: Halo,
        cells: Halo,
        cracks: list[Walls],
        breakable: np.ndarray | None,
    ):
        near, points, ball = tile.near, tile.points, model.ball
        cell, own_slots = near.geometry.cell, tile.slots[: tile.own]
        self.size = len(tile.grid) + BLOCK
        # In the order of the slots, which is kind to the caches, and with the own points first.
        order = np.concatenate(
            [tile.grid[tile.grid < tile.own], np.arange(tile.own, len(tile.slots))]
        )
        self.slots, self.samples = (
            tile.slots,
            Samples(
                tile.slots.take(order),
                dofs.places[near.dofs].take(points.cell.take(order), axis=0),
                points.psi[:, : cell.size].take(order, axis=0),
            ),
        )
        self.cells, self.ijk = cells.places[near.cells][points.cell], points.ijk[: tile.own].copy()
        self.coefficient = None if near.values is None else self._field(near.values[points.cell])

        blocks, places = np.empty(tile.own, np.int64), np.empty(tile.own, np.uint32)
        blocks = blocks[: _form_blocks(tile.grid, tile.own, blocks, places)].copy()
        self.lanes = places
        self.own = self.samples.first(tile.own)._replace(places=places.take(order[: tile.own]))
        self.stencil = Stencil(
            offsets=np.column_stack([padded(ball.offsets), 0.5 / (ball.offsets**2).sum(axis=1)]),
            weights=ball.weights * ball.gamma * tile.lattice.spacing**cell.dim,
            jumps=steps @ tile.strides,
            blocks=blocks,
            intact=np.zeros((len(blocks), len(steps)), WORD),
            breakable=np.empty(0),
        )
        if breakable is not None and not breakable[self.cells].all():
            self.stencil = self.stencil._replace(breakable=self._field(breakable[self.cells]))
        _join(tile.grid, len(tile.slots), own_slots, places, self.stencil)
        if len(shaded := tile.points_of(near.shaded[near.shaded < near.sources])):
            self.remove(shaded, crossing(tile, near.shadows, shaded, ball.offsets))
        self.bonds, self._whole = self.counts(), self.stencil.intact.copy()
        self.cut_by, sources = [], Boxes(near.boxes[: near.sources])
        found = [tile.points_of(sources.near(walls.boxes, model.reach)) for walls in cracks]
        cuts = [
            crossing(tile, walls, close, ball.offsets) & self.flags(close)
            for walls, close in zip(cracks, found, strict=True)
        ]
        for close, cut in zip(found, cuts, strict=True):
            self.cut_by.append(np.count_nonzero(cut))
            self.remove(close, cut)

    def _field(self, values: np.ndarray) -> np.ndarray:
        field = np.zeros(self.size)
        field[self.slots] = values
        return field

    def flags(self, points: np.ndarray) -> np.ndarray:
        """Whether each bond of some own points is intact."""
        block, lane = np.divmod(self.lanes[points], BLOCK)
        return self.stencil.intact[block] >> lane[:, None].astype(WORD) & 1 == 1

    def remove(self, points: np.ndarray, which: np.ndarray) -> None:
        """Takes out some bonds of some own points."""
        self.restore(points, self.flags(points) & ~which)

    def restore(self, points: np.ndarray, flags: np.ndarray) -> None:
        """Makes these, and no others, the intact bonds of some own points."""
        _set_bits(self.lanes[points], np.ascontiguousarray(flags), self.stencil.intact)

    def mend(self) -> None:
        """Makes all bonds intact, as they were before any crack."""
        self.stencil.intact[:] = self._whole

    def counts(self) -> np.ndarray:
        """How many bonds of each own point are intact."""
        counts = np.empty((len(self.stencil.blocks), BLOCK), np.int32)
        _count(self.stencil.intact, counts)
        return counts.take(self.lanes)


@compiled
def _form_blocks(grid: np.ndarray, own: int, blocks: np.ndarray, places: np.ndarray) -> int:
    """Covers the own points with blocks, and counts those."""
    count = 0
    for slot in range(len(grid)):
        if grid[slot] < own:
            if count == 0 or slot >= blocks[count - 1] + BLOCK:
                blocks[count], count = slot, count + 1
            places[grid[slot]] = (count - 1) * BLOCK + slot - blocks[count - 1]
    return count


@compiled
def _join(
    grid: np.ndarray, none: int, slots: np.ndarray, places: np.ndarray, stencil: Stencil
) -> None:
    """Makes each bond from an own point intact if it ends in the body."""
    for point in range(len(slots)):
        block, lane = places[point] // BLOCK, places[point] % BLOCK
        for p in range(len(stencil.jumps)):
            stencil.intact[block, p] |= (
                grid[np.uint64(slots[point] + stencil.jumps[p])] != none
            ) << lane


@compiled
def _set_bits(places: np.ndarray, flags: np.ndarray, intact: np.ndarray) -> None:
    for point in range(len(places)):
        block, lane = places[point] // BLOCK, places[point] % BLOCK
        for p in range(flags.shape[1]):
            intact[block, p] = intact[block, p] & ~(1 << lane) | flags[point, p] << lane


@compiled
def _count(intact: np.ndarray, counts: np.ndarray) -> None:
    for block in range(len(intact)):
        for lane in range(BLOCK):
            count, bit = np.int32(0), WORD(1 << lane)
            for p in range(intact.shape[1]):
                count = np.int32(count + (intact[block, p] & bit != 0))
            counts[block, lane] = count
