"""The bonds that a given crack takes out."""

import basix
import numpy as np

from ..lattice.lost_bonds import Cuts, shadow_cuts
from ..lattice.tiles import Tile, crossing
from ..runtime.entities import node_sums
from ..runtime.labels import hashed
from ..search.boxes import Boxes, bounding_boxes
from ..search.cells import Geometry
from ..search.coordinates import TIE_BREAK, padded
from ..search.walls import Walls, outer_sides
from .tile import BondTile, Layout


class Notches:
    """Cuts bonds so that the cracks can open.

    A function cannot jump inside a cell, so it is not enough to cut the bonds that cross a crack.
    On a continuous space the cells that it runs through lose all their bonds, and along facets one
    row of cells does. A DG cell keeps those on the side of its middle.

    Attributes:
        is_void: Whether each cell of the halo has lost all its bonds, or its classical stiffness.
        sides: For each corner of the body's cells, a number that differs across a crack.
        normals: For each of those cells that is split, a crack's.
        crossed: How many bonds from this rank's points cross each crack.
        splits: Whether each opens each of the body's cells.
        is_at_front: Whether a crack ends in each of the body's cells.
        checksum: A number that tells where they are, once it is summed over the ranks.
    """

    def __init__(self, walls: list[Walls], layout: Layout, body: Geometry):
        self._walls = walls
        self._layout = layout
        self.crossed = np.zeros(len(walls), np.int64)
        self.splits = np.zeros((len(walls), len(body.cells)), bool)
        self.is_at_front = np.zeros(len(body.cells), bool)
        self.checksum = 0
        self._cut: list[tuple[BondTile, np.ndarray, np.ndarray]] = []
        geometry = layout.model.geometry
        self._is_dg = layout.model.V.ufl_element().discontinuous
        # A crack through vertices is moved off them, mostly along its normal.
        step = max(1e-7 * layout.model.reach, 1e3 * geometry.round_off)
        self._shifts = [step * (own.normals[0] + 1e-2 * np.array(TIE_BREAK)) for own in walls]
        is_void = np.zeros(layout.cells.owned)
        self.sides, self.normals = np.empty((0, body.cell.size), int), np.empty((0, 3))
        if walls and not self._is_dg:
            self.splits, self.sides, self.normals, self.is_at_front = self._split_cells(body)
            is_void[body.cells] = self.splits.any(axis=0)
            if geometry is not body:
                is_void[geometry.cells] = self._split_cells(geometry)[0].any(axis=0)
        self.is_void = layout.cells.share(is_void)[:, 0] > 0

    def _split_cells(self, geometry: Geometry) -> tuple[np.ndarray, ...]:
        """Whether each crack parts each cell's vertices, over most of its section. Collective.

        It also gives the cells' `sides`, `normals` and `is_at_front`.
        """
        V = self._layout.model.V
        cell = geometry.cell
        offset = (geometry.origin - self._layout.model.geometry.origin)[geometry.axes]
        corners = padded(geometry.nodes[geometry.vertices] + offset)
        boxes = Boxes(bounding_boxes(corners))
        # A crack that ends on the surface has to get through it.
        vertices = np.array(basix.topology(cell.type)[cell.dim - 1])
        sides = outer_sides(V.mesh, geometry.cells)[:, None] >> np.arange(len(vertices)) & 1
        on_side = (vertices[..., None] == np.arange(cell.size)).any(axis=1)
        is_outer = node_sums(V, geometry.cells, sides @ on_side)[V.dofmap.list[geometry.cells]] > 0
        splits = np.zeros((len(self._walls), len(corners)), bool)
        labels, normals = np.zeros(corners.shape[:2], int), np.zeros((len(corners), 3))
        is_at_front = np.zeros(len(corners), bool)
        for walls, shift, is_split in zip(self._walls, self._shifts, splits, strict=True):
            margin = 100 * np.linalg.norm(shift)
            parted, in_plane = np.zeros((2, len(corners), len(cell.edges)), bool)
            for wall in range(len(walls.corners)):
                near = boxes.near(walls.boxes[wall, None], margin)
                ends = corners[near][:, cell.edges] - shift
                meets, points = _plane_crossings(walls, wall, ends[:, :, 0], ends[:, :, 1])
                slack = margin * is_outer[near].any(axis=1)
                is_cut = meets & (_depths(walls, wall, points) >= -slack[:, None])
                parted[near] |= is_cut
                in_plane[near] |= meets
                counts = meets.sum(axis=1, keepdims=True)
                middles = (meets[..., None] * points).sum(axis=1) / np.maximum(counts, 1)
                is_within = meets.any(axis=1) & (_depths(walls, wall, middles) >= -slack)
                is_split[near] |= is_within
                met = near[is_within | is_cut.any(axis=1)]
                heights = (corners[met] - shift - walls.corners[wall, 0]) @ walls.normals[wall]
                labels[met] = 2 * labels[met] + (heights > 0)
                normals[met] = walls.normals[wall]
            is_split |= parted.sum(axis=1) >= cell.dim  # Where it bends.
            is_at_front |= parted.any(axis=1) & (in_plane & ~parted).any(axis=1)
        return splits, labels, normals, is_at_front

    def cut(self, tile: Tile, bonds: BondTile) -> Cuts:
        """Takes the bonds out of a tile. Returns them, with those of its margin and its shadows."""
        model = self._layout.model
        offsets = model.ball.offsets
        boxes = Boxes(tile.near.boxes)
        found = [tile.points_of(boxes.near(walls.boxes, model.reach)) for walls in self._walls]
        shadows = shadow_cuts(tile, offsets) if model.has_local_limit else None
        points = np.unique(
            np.concatenate([*found, np.zeros(0, int) if shadows is None else shadows.points])
        )
        flags = np.zeros((len(points), len(offsets)), bool)
        for index, close in enumerate(found):
            crosses = crossing(tile, self._walls[index], close, offsets)
            flags[np.searchsorted(points, close)] |= crosses
            own = close[close < tile.own]
            counts = (crosses[close < tile.own] & bonds.flags(own)).sum(axis=1)
            self.crossed[index] += counts.sum()
            self.checksum += int(counts @ (hashed(bonds.ijk[own]) % np.uint64(2**20)).astype(int))
        is_own = points < tile.own
        bonds.remove(points[is_own], flags[is_own])
        self._cut.append((bonds, points[is_own], np.packbits(flags[is_own], axis=1)))
        if shadows is not None:
            flags[np.searchsorted(points, shadows.points)] |= shadows.flags
        is_void = self._void_points(tile, points)
        if is_void.any():
            bonds.stencil.elastic[:] &= bonds.between(tile, ~is_void)
        return Cuts(points, flags, np.flatnonzero(is_void))

    def is_bridged(self) -> bool:
        """Whether one of this rank's elastic bonds crosses a crack, as in another problem's run."""
        return any(
            (np.packbits(bonds.flags(points), axis=1) & crosses).any()
            for bonds, points, crosses in self._cut
        )

    def void_cells(self, tile: Tile) -> np.ndarray:
        """Whether each of a tile's cells has lost all its bonds."""
        return self.is_void[self._layout.cells.places[tile.near.cells]]

    def cells_near(self, tile: Tile) -> np.ndarray:
        """The source cells that a cut bond may pass through."""
        near = tile.near
        boxes = [near.boxes[self.void_cells(tile)], *(walls.boxes for walls in self._walls)]
        return Boxes(near.boxes[: near.sources]).near(
            np.concatenate(boxes), self._layout.model.reach
        )

    def _void_points(self, tile: Tile, close: np.ndarray) -> np.ndarray:
        is_void = self.void_cells(tile)[tile.points.cell]
        if self._is_dg and len(close):
            x = tile.positions(close)
            middles = tile.near.middles[tile.points.cell[close]]
            boxes = Boxes(bounding_boxes(np.stack([x, middles], axis=1)))
            for walls, shift in zip(self._walls, self._shifts, strict=True):
                for wall in range(len(walls.corners)):
                    near = boxes.near(walls.boxes[wall, None], np.linalg.norm(shift))
                    meets, points = _plane_crossings(walls, wall, x[near], middles[near] - shift)
                    is_void[close[near]] |= meets & (_depths(walls, wall, points) >= 0)
        return is_void


def _plane_crossings(
    walls: Walls, wall: int, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether some segments cross a wall's plane, and where."""
    before, after = ((x - walls.corners[wall, 0]) @ walls.normals[wall] for x in (start, end))
    meets = (before > 0) != (after > 0)
    share = np.divide(before, before - after, out=np.zeros(meets.shape), where=meets)
    return meets, start + share[..., None] * (end - start)


def _depths(walls: Walls, wall: int, points: np.ndarray) -> np.ndarray:
    """How far inside a wall's rim some points of its plane are."""
    corners = walls.corners[wall]
    if len(corners) == 1:
        return np.zeros(points.shape[:-1])
    gradients = np.linalg.pinv(corners[1:] - corners[0])
    gradients = np.column_stack([-gradients.sum(axis=1), gradients])
    barycentric = (points - corners[0]) @ gradients + np.eye(len(corners))[0]
    return (barycentric / np.linalg.norm(gradients, axis=0)).min(axis=-1)
