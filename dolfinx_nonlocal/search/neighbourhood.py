"""The cells around one compact run of source cells, and a raster of where they lie."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.indices import require_index
from ..runtime.simd import Vector, all_above, load, maximum, zeros
from .boxes import Boxes, hulls
from .cells import Geometry
from .coordinates import POINT, Frames, affine, frames_of, padded
from .halo import Patch
from .walls import Walls, shadowing, walls_of


class Raster(NamedTuple):
    """For each pixel, a linked list of the cells that may overlap it, the likeliest first.

    Entry p starts the list of pixel p, and an entry that holds the `outside` cell ends it.
    """

    lower: Vector
    scale: Vector  # Pixels per unit length.
    shape: tuple[int, ...]
    cell: np.ndarray
    next: np.ndarray


class Neighbourhood:
    """The cells within reach of a run of source cells, which come first.

    Attributes:
        cells: Their indices in the patch.
        outside: One past the last cell. It stands for all that lies outside the mesh.
        balls: The sources' rows, if each cell has a ball of its own.
        corners: Of shape (cells, vertices, 3).
        boxes: Of shape (cells, 2, 3): the lower and the upper corner.
        frames: How they lie. Its `jacobians` are an attribute too.
        raster: Where they lie, if a resolution was asked for.
        walls: The body's outer facets among them, if the patch knows those.
        exposed: The sources within reach of a wall.
        uncovered: Where an outer rule records how much of each cell's balls left the mesh.
    """

    def __init__(
        self,
        patch: Patch,
        geometry: Geometry,
        sources: np.ndarray,
        reach: float,
        resolution: float | None,
    ):
        boxes = patch.boxes.boxes
        reach = patch.reach_of(sources, reach)
        hull = hulls(boxes.take(sources, axis=0), np.zeros(1, int))
        self.cells = np.concatenate([sources, patch.boxes.near(hull, reach, sources)])
        self.geometry = geometry
        self.sources = len(sources)
        self.outside = len(self.cells)
        self._reach = reach
        self.dofs = patch.dofs.take(self.cells, axis=0)
        self.values = None if patch.values is None else patch.values[self.cells]
        self.balls = None if patch.balls is None else patch.balls[sources]
        self.corners = padded(patch.corners.take(self.cells, axis=0))
        self.boxes = padded(boxes.take(self.cells, axis=0))
        self.uncovered = np.zeros(self.outside)
        self.exposed = np.empty(0, np.int64)
        if patch.sides is not None:
            self.walls = walls_of(geometry, self.corners, patch.sides[self.cells])
            self.exposed = Boxes(self.boxes[: self.sources]).near(self.walls.boxes, reach)

        self.frames = frames_of(geometry, self.corners)
        self.jacobians = self.frames.jacobians
        if resolution is not None:
            self.raster = self._rasterise(hull[0, 0] - reach, hull[0, 1] + reach, resolution)

    @functools.cached_property
    def middles(self) -> np.ndarray:
        """The mean of each cell's corners."""
        return self.corners.mean(axis=1)

    @functools.cached_property
    def shadows(self) -> Walls:
        """The walls that may cut a bond with both its ends in the body."""
        return shadowing(self.geometry.cell.widths, self.walls, self._reach)

    @functools.cached_property
    def shaded(self) -> np.ndarray:
        """The cells within reach of those, in order, whether they are sources or not."""
        if not (len(self.exposed) and len(self.shadows.cells)):
            return self.exposed[:0]
        return Boxes(self.boxes).near(self.shadows.boxes, self._reach)

    def _rasterise(self, lower: np.ndarray, upper: np.ndarray, resolution: float) -> Raster:
        """A raster with `resolution` pixels across a typical cell."""
        dim = len(lower)
        extents = (self.boxes[:, 1] - self.boxes[:, 0]).T[:dim].copy()
        counts = (upper - lower) * resolution / extents.mean(axis=1)
        # Scattered cells would otherwise ask for any number of empty pixels.
        while np.ceil(counts).prod() > 4 * self.outside * math.ceil(resolution) ** dim:
            counts /= 1.5
        counts = np.ceil(counts)
        scale = counts / (upper - lower)
        pixels = int(counts.prod())
        entries = pixels + int(
            np.minimum(extents * scale[:, None] + 3, counts[:, None]).prod(0).sum()
        )
        require_index(entries)
        raster = Raster(
            tuple(padded(lower).tolist()),
            tuple(padded(scale).tolist()),
            (*counts.astype(int).tolist(), 1, 1)[:3],
            np.empty(entries + 1, np.uint32),
            np.empty(entries + 1, np.uint32),
        )
        raster.cell[:pixels] = self.outside
        depths = np.empty(entries + 1, np.float32)
        raster.next[:pixels] = 0
        depths[:pixels] = -np.inf
        _fill_raster(self.frames, self.boxes, raster, depths)
        return raster


@inlined
def pixel_range(raster: Raster, axis: int, lower: float, upper: float) -> range:
    """The pixels along one axis that an interval touches."""
    first = int(max((lower - raster.lower[axis]) * raster.scale[axis], 0.0))
    last = min((upper - raster.lower[axis]) * raster.scale[axis] + 1, raster.shape[axis])
    return range(first, int(last))


@compiled
def _fill_raster(frames: Frames, boxes: np.ndarray, raster: Raster, depths: np.ndarray) -> None:
    widths = frames.widths
    planes = frames.planes
    tolerance = frames.tolerance
    dim = len(widths.axes)
    zero = zeros(widths.lanes)
    cells = raster.cell
    links = raster.next
    nx, ny, nz = raster.shape
    entry = np.uint64(nx * ny * nz)
    size = 1 / raster.scale[0], 1 / raster.scale[1], 1 / raster.scale[2]
    for cell in range(len(boxes)):
        lower, upper = load(boxes, 2 * cell, POINT), load(boxes, 2 * cell + 1, POINT)
        margin = tolerance * (upper - lower)
        lower, upper = lower - margin, upper + margin
        slack = zero  # The most that a facet coordinate rises from a pixel's centre to its corner.
        for a in range(dim):
            slope = load(planes, cell * (dim + 2) + a + 1, zero)
            slack += size[a] / 2 * maximum(slope, -slope)
        for k in pixel_range(raster, 2, lower[2], upper[2]):
            z = raster.lower[2] + (k + 0.5) * size[2]
            for j in pixel_range(raster, 1, lower[1], upper[1]):
                y = raster.lower[1] + (j + 0.5) * size[1]
                for i in pixel_range(raster, 0, lower[0], upper[0]):
                    x = raster.lower[0] + (i + 0.5) * size[0]
                    values = affine(widths, planes, cell, (x, y, z))
                    if not all_above(values + slack, -2 * tolerance):
                        continue
                    depth = values[0]
                    for lane in range(1, len(zero)):
                        depth = min(depth, values[lane])
                    # Insert it into the pixel's list, which is sorted by how deep the centre lies.
                    at = np.uint64((k * ny + j) * nx + i)
                    while depths[at] > depth:
                        at = np.uint64(links[at])
                    cells[entry] = cells[at]
                    links[entry] = links[at]
                    depths[entry] = depths[at]
                    cells[at] = cell
                    links[at] = entry
                    depths[at] = depth
                    entry += np.uint64(1)
