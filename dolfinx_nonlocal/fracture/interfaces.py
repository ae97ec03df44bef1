"""The bonds that are cut where two materials meet.

A bond has the harmonic mean of the moduli at its ends. That suits layers in series, but leaves a
stiff layer far too soft along itself. It also has the least strength that it meets, which leaves a
strong layer too weak. So stubs take the place of the bonds through such an
interface, as at a zone's edge. Each has the modulus, the strain and the strength of its own cell.
"""

import numpy as np

from ..lattice.lost_bonds import Cuts
from ..lattice.tiles import Tile
from ..runtime.compiler import compiled
from ..search.boxes import Boxes
from ..search.halo import Patch
from .tile import BondTile, Layout

# Below this ratio of moduli bonds are kept, so that a scatter of moduli leaves the body nonlocal.
CONTRAST = 2.0


class Interfaces:
    """Finds the cells at a jump in the material, and cuts their bonds. It is made collectively.

    Args:
        moduli: Those of the patch's cells, if they count.
        strengths: Those of the owned cells, likewise.

    Attributes:
        is_local: Whether each cell of the halo is one of them, and so has stubs alone.
    """

    def __init__(
        self, layout: Layout, patch: Patch, moduli: np.ndarray | None, strengths: np.ndarray | None
    ):
        self._layout = layout
        cells = layout.cells

        def most_at_nodes(values: np.ndarray) -> np.ndarray:
            most = np.full(len(patch.global_dofs), -np.inf)
            np.maximum.at(most, patch.dofs, values[:, None])
            return most[patch.dofs]

        def owners(values: np.ndarray) -> np.ndarray:
            whole = np.zeros(len(cells.values))
            whole[cells.places] = values
            return cells.share(whole)[:, 0].copy()

        fields = [] if moduli is None else [moduli]
        if strengths is not None:
            # A thin weak layer keeps its bonds, which take its strength. So it is closed over.
            values = cells.share(strengths)[cells.places, 0]
            for sign in 1, -1:
                values = owners(sign * most_at_nodes(sign * values).max(axis=1))[cells.places]
            fields.append(values)
        marks = np.zeros(len(patch.dofs))
        for values in fields:
            least, most = -most_at_nodes(-values), most_at_nodes(values)
            marks += ((most >= CONTRAST * least) & (most > 0)).any(axis=1)
        self.is_local = owners(marks) > 0

    def cut(self, tile: Tile, bonds: BondTile) -> Cuts | None:
        """Takes the bonds out of a new tile. Returns them, with those of its margin."""
        is_local = self._local_cells(tile)
        if not is_local.any():
            return None
        near = Boxes(tile.near.boxes).near(tile.near.boxes[is_local], self._layout.model.reach)
        points = tile.points_of(near)
        on_slots = np.zeros(len(tile.grid), bool)
        on_slots[tile.slots] = is_local[tile.points.cell]
        flags = np.zeros((len(points), len(self._layout.steps)), bool)
        _meet(on_slots, tile.slots[points], _paths(self._layout.steps) @ tile.strides, flags)
        is_own = points < tile.own
        bonds.leave_out(points[is_own], flags[is_own])
        return Cuts(points, flags, points[:0])

    def cells_near(self, tile: Tile) -> np.ndarray:
        """The source cells that a cut bond may pass through."""
        near = tile.near
        return Boxes(near.boxes[: near.sources]).near(
            near.boxes[self._local_cells(tile)], self._layout.model.reach
        )

    def _local_cells(self, tile: Tile) -> np.ndarray:
        return self.is_local[self._layout.cells.places[tile.near.cells]]


def _paths(steps: np.ndarray) -> np.ndarray:
    """The slots along each offset, from its start. A bond has the same ones from both its ends."""
    forth = steps[: len(steps) // 2, None]
    paths = np.rint(np.linspace(0, 1, steps.max() + 1)[:, None] * forth).astype(np.int64)
    return np.concatenate([paths, (paths - forth)[::-1]])


@compiled
def _meet(is_local: np.ndarray, slots: np.ndarray, paths: np.ndarray, flags: np.ndarray) -> None:
    for point in range(len(slots)):
        for offset in range(len(paths)):
            for jump in paths[offset]:
                slot = slots[point] + jump
                flags[point, offset] |= 0 <= slot < len(is_local) and is_local[slot]
