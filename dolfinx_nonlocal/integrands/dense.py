"""A lattice's tiles as dense fields, on which a bond is a fixed jump from slot to slot."""

from collections.abc import Iterator

import numpy as np

from ..bonds.model import Model
from ..lattice.tiles import Tile, Tiling, model_tiling
from ..search.halo import Patch
from .batches import TILE, Batch, tile_batches
from .ends import Cells, Ends
from .jit import RUN


class DenseTile:
    """What a sum over a tile's bonds needs. It has numbers for each point, and none for a bond.

    Attributes:
        is_cut: Whether walls cut some of its bonds, which then have to be listed.
        points: All in the tile, its own first.
        own: Those.
        slots: Each point's.
        size: The slots, with room for a last run.
        runs: The first slots of the runs that hold the own points.
        jumps: The ball's offsets, in slots.
    """

    def __init__(self, model: Model, tiling: Tiling, tile: Tile, steps: np.ndarray):
        near, points = tile.near, tile.points
        self._listing = model, tiling, steps, near.cells[: near.sources]
        self.is_cut = bool((near.shaded < near.sources).any())
        cells = Cells(model.geometry, tiling.patch, near.cells)
        self.points = Ends(cells, points.cell.copy(), points.psi.copy())
        self.own = self.points.first(tile.own)
        self.slots = tile.slots
        self.size = len(tile.grid) + RUN
        self.offsets = model.ball.offsets
        self.jumps = steps @ tile.strides
        self.weights = model.ball.weights * model.ball.gamma
        self.weights *= tile.lattice.spacing**model.geometry.cell.dim
        own = np.sort(tile.slots[: tile.own]).astype(np.int64)
        self.runs = own[:1] + RUN * np.unique((own - own[:1]) // RUN)

    def batches(self) -> Iterator[Batch]:
        """The tile's bonds, one by one."""
        model, tiling, steps, sources = self._listing
        return tile_batches(model, tiling.patch, tiling.tile(sources), steps)


def dense_tiles(model: Model, patch: Patch) -> list[DenseTile]:
    """The tiles that have points of their own."""
    tiling, steps = model_tiling(model, patch)
    points = TILE * 4 ** (model.geometry.cell.dim == 3)
    return [DenseTile(model, tiling, tile, steps) for tile in tiling.tiles(points) if tile.own]
