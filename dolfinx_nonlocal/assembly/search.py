"""The cells around one compact run of source cells, and a raster that finds points among them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .boxes import hulls
from .cells import Geometry, Widths
from .coordinates import POINT, TIE_BREAK, affine, dot, facet_coordinates, fill_planes, holds
from .halo import Patch
from .simd import Vector, aligned_zeros, all_above, axpy, compiled, inlined, load, maximum, store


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
        corners: Of shape (cells, vertices, 3).
        planes: Their facet coordinates, as `fill_planes` gives them.
        maps: The coefficients of each cell's trilinear map, or None on an affine mesh.
        jacobians: |det J| at each cell's centre.
        uncovered: Where an outer rule records how much of each cell's balls left the mesh.
    """

    def __init__(
        self, patch: Patch, geometry: Geometry, sources: range, reach: float, resolution: float
    ):
        cell, boxes = geometry.cell, patch.boxes.boxes
        hull = hulls(boxes[sources.start : sources.stop], np.zeros(1, int))
        others = patch.boxes.near(hull, reach)
        others = others[(others < sources.start) | (others >= sources.stop)]
        self.cells = np.concatenate([np.arange(sources.start, sources.stop), others])
        self.geometry, self.sources, self.outside = geometry, len(sources), len(self.cells)
        self.dofs = patch.dofs.take(self.cells, axis=0)
        self.values = patch.values.take(self.cells, axis=0)
        self.corners = padded(patch.corners.take(self.cells, axis=0))
        self.boxes = padded(boxes.take(self.cells, axis=0))
        self.uncovered = np.zeros(self.outside)

        self.planes = aligned_zeros(self.outside + 1, cell.dim + 2, cell.lanes)
        self.planes[-1, 0] = 1  # Every point is inside `outside`, so every search ends there.
        self.jacobians = np.empty(self.outside)
        derivatives = np.zeros((3, cell.size))
        derivatives[: cell.dim] = cell.tabulate(cell.vertices.mean(axis=0)[None])[1:, 0]
        fill_planes(
            cell.widths,
            derivatives,
            cell.facets,
            self.corners,
            geometry.tolerance,
            geometry.is_affine,
            self.planes,
            self.jacobians,
        )
        self.maps = None
        if not geometry.is_affine:
            self.maps = np.zeros((self.outside, 8, 3))
            self.maps[:, 4, 2] = 1  # A quadrilateral is the base of a prism.
            self.maps[:, : cell.size] = cell.monomials @ self.corners
        self.raster = self._rasterise(hull[0, 0] - reach, hull[0, 1] + reach, resolution)

    @functools.cached_property
    def middles(self) -> np.ndarray:
        """The mean of each cell's corners."""
        return self.corners.mean(axis=1)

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
        raster = Raster(
            tuple(padded(lower).tolist()),
            tuple(padded(scale).tolist()),
            (*counts.astype(int).tolist(), 1, 1)[:3],
            np.empty(entries + 1, np.uint32),
            np.empty(entries + 1, np.uint32),
        )
        raster.cell[:pixels] = self.outside
        depths = np.empty(entries + 1, np.float32)
        raster.next[:pixels], depths[:pixels] = 0, -np.inf
        widths, tolerance = self.geometry.cell.widths, self.geometry.tolerance
        _fill_raster(widths, self.planes, self.boxes, tolerance, raster, depths)
        return raster


def padded(points: np.ndarray) -> np.ndarray:
    """The points with three coordinates."""
    result = np.zeros((*points.shape[:-1], 3))
    for axis in range(points.shape[-1]):
        result[..., axis] = points[..., axis]
    return result


@inlined
def pixel_range(raster: Raster, axis: int, lower: float, upper: float) -> range:
    """The pixels along one axis that an interval touches."""
    first = int(max((lower - raster.lower[axis]) * raster.scale[axis], 0.0))
    last = min((upper - raster.lower[axis]) * raster.scale[axis] + 1, raster.shape[axis])
    return range(first, int(last))


@compiled
def _fill_raster(
    widths: Widths,
    planes: np.ndarray,
    boxes: np.ndarray,
    tolerance: float,
    raster: Raster,
    depths: np.ndarray,
) -> None:
    dim, zero = len(widths.axes), widths.lanes
    cells, links, entry = (
        raster.cell,
        raster.next,
        np.uint64(raster.shape[0] * raster.shape[1] * raster.shape[2]),
    )
    size = 1 / raster.scale[0], 1 / raster.scale[1], 1 / raster.scale[2]
    for cell in range(len(boxes)):
        lower, upper = load(boxes, 2 * cell, POINT), load(boxes, 2 * cell + 1, POINT)
        margin = axpy(tolerance, axpy(-1.0, lower, upper), POINT)
        lower, upper = axpy(-1.0, margin, lower), axpy(1.0, margin, upper)
        slack = zero  # The most that a facet coordinate rises from a pixel's centre to its corner.
        for a in range(dim):
            slope = load(planes, cell * (dim + 2) + a + 1, zero)
            slack = axpy(size[a] / 2, maximum(slope, axpy(-1.0, slope, zero)), slack)
        for k in pixel_range(raster, 2, lower[2], upper[2]):
            z = raster.lower[2] + (k + 0.5) * size[2]
            for j in pixel_range(raster, 1, lower[1], upper[1]):
                y = raster.lower[1] + (j + 0.5) * size[1]
                for i in pixel_range(raster, 0, lower[0], upper[0]):
                    values = affine(
                        widths, planes, cell, (raster.lower[0] + (i + 0.5) * size[0], y, z)
                    )
                    pixel = np.uint64((k * raster.shape[1] + j) * raster.shape[0] + i)
                    if not all_above(axpy(1.0, slack, values), -2 * tolerance):
                        continue
                    depth = values[0]
                    for lane in range(1, len(zero)):
                        depth = min(depth, values[lane])
                    while depths[pixel] > depth:
                        pixel = np.uint64(links[pixel])
                    cells[entry], links[entry], depths[entry] = (
                        cells[pixel],
                        links[pixel],
                        depths[pixel],
                    )
                    cells[pixel], links[pixel], depths[pixel] = cell, entry, depth
                    entry += np.uint64(1)


@inlined
def pixel_of(widths: Widths, raster: Raster, x: Vector) -> np.int32:
    """The pixel that holds a point within the neighbourhood's reach."""
    pixel, stride = np.int32(0), 1
    for a in range(len(widths.axes)):
        pixel = np.int32(pixel + np.int32((x[a] - raster.lower[a]) * raster.scale[a]) * stride)
        stride *= raster.shape[a]
    return pixel


@compiled
def locate(
    widths: Widths,
    planes: np.ndarray,
    maps: np.ndarray | None,
    facets: np.ndarray,
    corners: np.ndarray,
    raster: Raster,
    tolerance: float,
    centres: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
    coordinates: np.ndarray,
    work: np.ndarray,
) -> int:
    """Finds the cell and the facet coordinates of each centre plus each offset.

    A mispredicted branch costs more than a test. So each pass tries one candidate for every point
    still pending, and keeps the misses for the next pass without branching. Testing and keeping are
    separate loops, because loads wait for an earlier store whose address depends on a test.

    Args:
        centres: Of shape (points, 3).
        offsets: Of shape (3, offsets).
        work: Four rows longer than `targets`. The last holds each point's centre.

    Returns:
        The number of points outside the mesh.
    """
    cells, links, count, outside = raster.cell, raster.next, offsets.shape[1], len(corners)
    entries, missed, pending, centre_of = work[0], work[1], work[2], work[3]
    for q in range(len(centres)):
        centre, first = load(centres, q, POINT), np.uint64(q * count)
        for p in range(count):
            y = centre[0] + offsets[0, p], centre[1] + offsets[1, p], centre[2] + offsets[2, p]
            entries[first + np.uint64(p)] = pixel_of(widths, raster, y)
        for p in range(count):
            y = centre[0] + offsets[0, p], centre[1] + offsets[1, p], centre[2] + offsets[2, p]
            k = first + np.uint64(p)
            targets[k] = cell = cells[entries[k]]
            values = facet_coordinates(widths, planes, maps, facets, cell, y)
            store(coordinates, k, values)
            missed[k] = not holds(widths, planes, cell, values)
    left = np.uint64(0)
    for point in range(len(centres) * count):
        pending[left] = point
        left += missed[point]

    while left > 0:
        tried, left = np.int64(left), np.uint64(0)
        for i in range(tried):
            entries[pending[i]] = entry = links[entries[pending[i]]]
            targets[pending[i]] = cells[entry]
        for i in range(tried):
            k, row = pending[i], centre_of[pending[i]]
            x, column = load(centres, row, POINT), np.uint64(k - row * count)
            y = x[0] + offsets[0, column], x[1] + offsets[1, column], x[2] + offsets[2, column]
            cell = targets[k]
            values = facet_coordinates(widths, planes, maps, facets, cell, y)
            store(coordinates, k, values)
            missed[i] = not holds(widths, planes, cell, values)
        for i in range(tried):
            pending[left] = pending[i]
            left += missed[i]

    # What no cell holds lies outside the mesh, on its boundary, or on a facet of cells that are not
    # affine. Of the cells that it touches, the same one gets it on any partition.
    lost = 0
    for q in range(len(centres) if _contains(targets, len(centres) * count, outside) else 0):
        for p in range(count):
            k = np.uint64(q * count + p)
            if targets[k] != outside:
                continue
            y = axpy(1.0, load(centres, q, POINT), (offsets[0, p], offsets[1, p], offsets[2, p]))
            entry, furthest = np.uint32(pixel_of(widths, raster, y)), -np.inf
            while cells[entry] != outside:
                cell, entry = cells[entry], links[entry]
                values = facet_coordinates(widths, planes, maps, facets, cell, y)
                if all_above(values, -2 * tolerance):
                    along = _along(corners, cell)
                    if along > furthest:
                        targets[k], furthest = cell, along
                        store(coordinates, k, values)
            lost += targets[k] == outside
    return lost


@inlined
def _contains(targets: np.ndarray, count: int, cell: int) -> bool:
    found = False
    for k in range(count):
        found |= targets[k] == np.uint32(cell)
    return found


@inlined
def _along(corners: np.ndarray, cell: int) -> float:
    """A cell's position in the direction that breaks ties."""
    along = 0.0
    for v in range(corners.shape[1]):
        along += dot(load(corners, cell * corners.shape[1] + v, POINT), TIE_BREAK)
    return along
