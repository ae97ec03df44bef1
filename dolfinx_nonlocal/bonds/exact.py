"""The exact outer rule: for each offset z, a source cell is clipped against the shifted targets.

On each such overlap the integrand is a polynomial. Opposite offsets give the same integral, so
only the second half of them is used, at twice the weight.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled
from ..runtime.simd import all_above, load, maximum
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


class Grid(NamedTuple):
    """The second half of the ball's offsets, which have z_0 ≥ 0."""

    offsets: np.ndarray  # Of shape (points, 3), sorted by z_0.
    layers: np.ndarray  # The first offset at or beyond each plane z_0 = constant of the grid.
    spacing: float
    nearest: float  # The first of those planes, in spacings.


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
    is_mirrored = True
    per_point = 1

    def __init__(self, model: Model, degree: int = 1, is_pointwise: bool = False):
        self._model = model
        geometry = model.geometry
        ball = model.ball
        cell = geometry.cell
        half = slice(len(ball.offsets) // 2, None)
        has_centre = len(ball.offsets) % 2
        self._cell = cell
        self.offsets = ball.offsets[half]
        self.tensors = ball.tensors[half]
        nearest = 0.0 if has_centre else 0.5
        planes = (np.arange(ball.inner + has_centre + 1) + nearest - 0.5) * ball.spacing
        layers = np.searchsorted(self.offsets[:, 0], planes).astype(np.uint32)
        self._grid = Grid(padded(self.offsets), layers, ball.spacing, nearest)
        self._weights = (-2 if ball.product else 2) * (ball.weights * ball.gamma)[half]
        self._weights[:has_centre] /= 2  # The centre is its own opposite.
        # The triangles' shortcut loses (h/δ)² in precision, and the general way only h/δ.
        is_short = cell.size == 3 and geometry.sizes.max(initial=0) < 30 * ball.kernel.horizon
        self._general = Clipper(cell, degree, geometry.is_affine)
        self._fast: Clipper | TriangleClipper = self._general
        if is_short and not is_pointwise:
            self._fast = TriangleClipper(cell)
        self._prober = Prober(model, DEGREES[cell.type.name])
        self._found = np.empty((2, _BATCH + 16 * len(self._weights)), np.uint32)

    def densities(self, near: Neighbourhood) -> None:
        """No densities are needed, since each bond stands for its opposite too."""

    def local_limits(self, near: Neighbourhood) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """By a fine Gauss rule, in the cells near the boundary."""
        for probes in self._prober.batches(near.walls, near.corners, near.exposed):
            yield probes.cells, self._prober.blocks(probes, near.values)

    def bonds(self, near: Neighbourhood, power: float = 1.0) -> Iterator[Bonds]:
        """The bonds, in batches. A two-point coefficient is raised to this power."""
        # Bonds are cut point by point, and the shortcut's points do not lie in their overlaps.
        cuts = len(near.shaded) > 0
        clipper = self._general if cuts else self._fast
        # Each overlap takes its volume off both of its cells, which leaves nothing of a cell whose
        # balls stay in the mesh.
        whole = 2 * len(self.offsets) * self._cell.volume
        near.uncovered[: near.sources] = whole * near.jacobians[: near.sources]
        seen = np.full(near.outside, -1)
        candidates = np.empty(near.outside + 1, np.uint32)
        first = 0
        starts = np.zeros(near.sources + 1, np.int64)
        while first < near.sources:
            overlaps = Overlaps(first, starts, self._found, self._grid.offsets, self._weights)
            work = Candidates(seen, candidates, np.empty(len(self.offsets), np.uint8))
            count = _find_overlaps(
                near.frames, near.boxes, near.raster, self._grid, near.sources, overlaps, work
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
    first, starts, found, _, _ = overlaps
    offsets, layers, spacing, nearest = grid
    seen, candidates, meets = work
    size = len(widths.vertices)
    last_layer = len(layers) - 1
    count = np.uint64(0)
    reach = (last_layer - 1 + nearest) * spacing
    for source in range(first, last):
        lower, upper = load(boxes, 2 * source, POINT), load(boxes, 2 * source + 1, POINT)
        listed = np.uint64(0)
        for k in pixel_range(raster, 2, lower[2] - reach, upper[2] + reach):
            for j in pixel_range(raster, 1, lower[1] - reach, upper[1] + reach):
                for i in pixel_range(raster, 0, lower[0] + nearest * spacing, upper[0] + reach):
                    entry = np.uint32((k * raster.shape[1] + j) * raster.shape[0] + i)
                    while raster.cell[entry] != len(boxes):
                        cell = raster.cell[entry]
                        entry = raster.next[entry]
                        candidates[listed] = cell
                        listed += np.uint64(seen[cell] != source)
                        seen[cell] = source

        for c in range(listed):
            target = candidates[c]
            gap = 0.0
            for a in range(1, len(widths.axes)):
                gap = max(gap, boxes[target, 0, a] - upper[a], lower[a] - boxes[target, 1, a])
            shortest, longest = boxes[target, 0, 0] - upper[0], boxes[target, 1, 0] - lower[0]
            begin = layers[int(min(max(shortest / spacing + 1 - nearest, 0), last_layer))]
            end = layers[int(min(max(longest / spacing + 1 - nearest, 0), last_layer))]
            if gap >= reach or begin == end:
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
