"""The exact outer rule: for each offset z, a source cell is clipped against the shifted targets.

On each such overlap the integrand is a polynomial. Opposite offsets give the same integral, so
only the second half of them is used, at twice the weight, unless each cell has a ball of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled
from ..runtime.simd import all_above, load, maximum
from ..search.boxes import bounding_boxes
from ..search.coordinates import POINT, Frames, affine, padded, shifted
from ..search.neighbourhood import Neighbourhood, Raster, pixel_range
from .batch import Bonds
from .clip import Clipper, Overlaps
from .clip_triangles import TriangleClipper
from .coefficients import BondFunction
from .cutting import cut_each
from .local_limit import DEGREES, Prober
from .model import Model

_BATCH = 2**12
_OFFSETS = 2**15  # About how many of the cells' own are held at once.


class Grid(NamedTuple):
    """One ball for all sources, or one for each source from `first` on."""

    offsets: np.ndarray  # Of shape (balls × points, 3). Each ball's are sorted by z_0.
    boxes: np.ndarray  # Around each ball, of shape (balls, 2, 3).
    layers: np.ndarray  # For each ball, its first offset in each of some even slices of its box.
    first: int


def _grid_of(offsets: np.ndarray, slices: int, first: int) -> Grid:
    """The grid of sorted offsets of shape (balls, points, dim)."""
    offsets = padded(offsets)
    boxes = bounding_boxes(offsets)
    boxes[:, 1, 0] += 1e-6 * np.abs(boxes).max(axis=(1, 2)) + 1e-100
    lower, upper = boxes[:, 0, :1], boxes[:, 1, :1]
    layer = ((offsets[..., 0] - lower) * (slices / (upper - lower))).astype(np.intp)
    layer += 1 + (slices + 1) * np.arange(len(offsets))[:, None]
    layers = np.bincount(layer.ravel(), minlength=len(offsets) * (slices + 1)).cumsum()
    return Grid(
        offsets.reshape(-1, 3), boxes, layers.astype(np.uint32).reshape(-1, slices + 1), first
    )


class Candidates(NamedTuple):
    """Work arrays for one source cell."""

    seen: np.ndarray  # For each cell, the last source that listed it.
    cells: np.ndarray  # The listed cells.
    meets: np.ndarray  # For each offset, whether the shifted source may meet the current cell.


class ExactBonds:
    """Yields the bonds of a neighbourhood's source cells, if those are convex polytopes.

    Args:
        degree: The degree of the elements.
        is_pointwise: Whether the integrand may be no polynomial, so that points must lie in cells.
    """

    resolution: float | None = 1.0
    per_point = 1

    def __init__(self, model: Model, degree: int = 1, is_pointwise: bool = False):
        self._model = model
        geometry = model.geometry
        ball = model.ball
        cell = geometry.cell
        self.is_mirrored = model.balls is None or model.balls.is_uniform
        self._cell = cell
        self._sign = -1 if ball.product else 1
        self._slices = 8 * ball.inner
        self._step = max(1, _OFFSETS // len(ball.offsets))
        half = slice(len(ball.offsets) // 2, None)
        self.tensors = (
            ball.tensors[half] if self.is_mirrored else np.tile(ball.tensors, (self._step, 1))
        )
        offsets, weights = ball.offsets[None], (ball.weights * ball.gamma)[None]
        if model.balls is not None and len(rows := model.balls.rows[:1]):
            offsets, weights = model.balls.offsets(rows), model.balls.weights(rows)
        weights = 2 * weights[:, half]
        weights[:, : len(ball.offsets) % 2] /= 2  # The centre is its own opposite.
        self._take(offsets[:, half], weights, 0)
        # The triangles' shortcut loses (h/δ)² in precision, and the general way only h/δ.
        is_short = cell.size == 3 and (geometry.sizes < 30 * model.reaches).all()
        self._general = Clipper(cell, degree, geometry.is_affine)
        self._fast: Clipper | TriangleClipper = self._general
        if is_short and not is_pointwise:
            self._fast = TriangleClipper(cell)
        self._prober = Prober(model, DEGREES[cell.type.name])
        self._found = np.empty((2, _BATCH + 16 * len(ball.offsets)), np.uint32)

    def densities(self, near: Neighbourhood) -> np.ndarray | None:
        """All cells count alike. None are needed if each bond stands for its opposite too."""
        return None if self.is_mirrored else np.ones(near.outside + 1)

    def local_limits(self, near: Neighbourhood) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """By a fine Gauss rule, in the cells near the boundary."""
        for probes in self._prober.batches(near.walls, near.corners, near.exposed):
            yield probes.cells, self._prober.blocks(probes, near.values)

    def bonds(self, near: Neighbourhood, power: float = 1.0) -> Iterator[Bonds]:
        """The bonds, in batches. A two-point coefficient is raised to this power."""
        # Bonds are cut point by point, and the shortcut's points do not lie in their overlaps.
        cuts = len(near.shaded) > 0
        clipper = self._general if cuts else self._fast
        # Each overlap takes its volume off its source, and if it is mirrored off its target. That
        # leaves nothing of a cell whose balls stay in the mesh.
        points = 2 * len(self.offsets) if self.is_mirrored else len(self._model.ball.offsets)
        near.uncovered[: near.sources] = points * self._cell.volume * near.jacobians[: near.sources]
        seen = np.full(near.outside, -1)
        candidates = np.empty(near.outside + 1, np.uint32)
        first, last = 0, near.sources * self.is_mirrored
        starts = np.zeros(near.sources + 1, np.int64)
        while first < near.sources:
            if first == last:
                assert self._model.balls is not None and near.balls is not None
                balls, rows = self._model.balls, near.balls[first : first + self._step]
                self._take(balls.offsets(rows), balls.weights(rows), first)
                last = first + len(rows)
            offsets, both = self._grid.offsets, float(self.is_mirrored)
            overlaps = Overlaps(first, starts, self._found, offsets, self._weights, both)
            work = Candidates(seen, candidates, np.empty(len(self.offsets), np.uint8))
            count = _find_overlaps(
                near.frames, near.boxes, near.raster, self._grid, last, overlaps, work
            )
            seen[seen == first + count] = -1  # That cell may have been begun.
            if count == 0:
                self._found = np.empty((2, 2 * self._found.shape[1]), np.uint32)
                continue
            for bonds in clipper.bonds(near, overlaps._replace(starts=starts[: count + 1])):
                if cuts:
                    cut_each(near, self._grid.offsets, bonds)
                if self._model.function is not None:
                    self._weigh(near, bonds, self._model.function, power)
                yield bonds
            first += count

    def _take(self, offsets: np.ndarray, weights: np.ndarray, first: int) -> None:
        """Takes the balls of the sources from `first` on, or one ball for all."""
        if (np.diff(offsets[..., 0]) < 0).any():  # A shape has turned them.
            order = np.argsort(offsets[..., 0], axis=1)
            offsets = np.take_along_axis(offsets, order[..., None], axis=1)
            weights = np.take_along_axis(weights, order, axis=1)
        self.offsets = offsets.reshape(-1, self._cell.dim)
        self._grid = _grid_of(offsets, self._slices, first)
        self._weights = self._sign * weights.ravel()

    def _weigh(self, near: Neighbourhood, bonds: Bonds, k: BondFunction, power: float) -> None:
        cell = self._cell
        sources = (bonds.first + np.arange(len(bonds.starts) - 1)).repeat(np.diff(bonds.starts))
        (kept,) = np.nonzero(bonds.target[: len(sources)] != near.outside)
        corners = near.corners[sources[kept], :, : cell.dim]
        x = np.einsum("kv,kva->ka", bonds.phi[kept, : cell.size], corners)
        y = x + self.offsets[bonds.offset[kept]]
        middles = near.middles[bonds.target[kept], : cell.dim]
        bonds.weight[kept] *= k.values(near.geometry, x, y, middles) ** power


@compiled
def _find_overlaps(
    frames: Frames,
    boxes: np.ndarray,
    raster: Raster,
    grid: Grid,
    last: int,
    overlaps: Overlaps,
    work: Candidates,
) -> int:
    """Lists each (target, offset) that no facet of either cell separates from the shifted source.

    Returns:
        The number of source cells, up to the last, whose lists fit in the overlaps.
    """
    widths = frames.widths
    planes = frames.planes
    corners = frames.corners
    tolerance = frames.tolerance
    first, starts, found = overlaps.first, overlaps.starts, overlaps.found
    offsets, layers = grid.offsets, grid.layers
    seen, candidates, meets = work
    size = len(widths.vertices)
    slices = layers.shape[1] - 1
    count = np.uint64(0)
    for source in range(first, last):
        ball = min(source - grid.first, len(layers) - 1)
        lower, upper = load(boxes, 2 * source, POINT), load(boxes, 2 * source + 1, POINT)
        lower += load(grid.boxes, 2 * ball, POINT)
        upper += load(grid.boxes, 2 * ball + 1, POINT)
        scale = slices / (grid.boxes[ball, 1, 0] - grid.boxes[ball, 0, 0])
        listed = np.uint64(0)
        for k in pixel_range(raster, 2, lower[2], upper[2]):
            for j in pixel_range(raster, 1, lower[1], upper[1]):
                for i in pixel_range(raster, 0, lower[0], upper[0]):
                    entry = np.uint32((k * raster.shape[1] + j) * raster.shape[0] + i)
                    while raster.cell[entry] != len(boxes):
                        cell = raster.cell[entry]
                        entry = raster.next[entry]
                        candidates[listed] = cell
                        listed += np.uint64(seen[cell] != source)
                        seen[cell] = source

        for c in range(listed):
            target = candidates[c]
            gap = -1.0
            for a in range(1, len(widths.axes)):
                gap = max(gap, boxes[target, 0, a] - upper[a], lower[a] - boxes[target, 1, a])
            shortest = slices + (boxes[target, 0, 0] - upper[0]) * scale
            longest = (boxes[target, 1, 0] - lower[0]) * scale
            begin = layers[ball, int(min(max(shortest, 0), slices))]
            end = layers[ball, int(min(max(longest + 1, 0), slices))]
            if gap >= 0 or begin >= end:
                continue
            if np.int64(count) + end - begin >= found.shape[1]:
                return source - first
            # How far each cell reaches past each facet of the other, before the shift.
            into_target = affine(widths, planes, target, load(corners, source * size, POINT))
            into_source = affine(widths, planes, source, load(corners, target * size, POINT))
            for v in range(1, size):
                x = load(corners, source * size + v, POINT)
                y = load(corners, target * size + v, POINT)
                into_target = maximum(into_target, affine(widths, planes, target, x))
                into_source = maximum(into_source, affine(widths, planes, source, y))
            for p in range(begin, end):
                z = load(offsets, p, POINT)
                forward = shifted(widths, planes, target, into_target, z)
                backward = shifted(widths, planes, source, into_source, (-z[0], -z[1], -z[2]))
                meets[p] = all_above(forward, tolerance) & all_above(backward, tolerance)
            for p in range(begin, end):
                found[0, count] = target
                found[1, count] = p
                count += meets[p]
        starts[source - first + 1] = count
        if count >= _BATCH:
            return source - first + 1
    return last - first
