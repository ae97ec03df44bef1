"""The lattice, and its points in each cell."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled
from ..runtime.simd import aligned_empty, all_above, load, store, vector
from ..search.cells import Geometry
from ..search.coordinates import POINT, Frames, basis_values, facet_coordinates, padded

# In spacings from the mesh's lower corner. Near the middle, a box holds as many points as its
# volume asks for. Off the middle, no point lies on a diagonal of a structured mesh.
_SHIFT = 0.5 + np.array([-0.0137035999, 0.0171828183, 0.0031415927])


class Lattice(NamedTuple):
    """The points origin + spacing (i, j, k), in a geometry's coordinates."""

    origin: tuple[float, ...]  # Three numbers.
    spacing: float

    def box(self, boxes: np.ndarray) -> np.ndarray:
        """The first and the last index along each axis within boxes of shape (..., 2, 3)."""
        scaled = (boxes - self.origin) / self.spacing
        return np.stack([np.ceil(scaled[..., 0, :]), np.floor(scaled[..., 1, :])], -2).astype(
            np.int64
        )


def lattice_of(geometry: Geometry, spacing: float) -> Lattice:
    """The lattice with this spacing, the same on any partition and wherever the mesh is moved."""
    origin = padded(geometry.lower + spacing * _SHIFT[: geometry.cell.dim])
    return Lattice(tuple(origin.tolist()), spacing)


class Points(NamedTuple):
    """The lattice's points in some cells, cell by cell."""

    starts: np.ndarray  # Each cell's first point, and one past the last cell's last.
    cell: np.ndarray
    ijk: np.ndarray  # Of shape (points, 3).
    psi: np.ndarray  # The cell's basis values, in a row of lanes.
    spans: np.ndarray  # Of shape (cells, 2, 3): minus the first, and the last, indices in its box.


def points_in(
    lattice: Lattice,
    geometry: Geometry,
    frames: Frames,
    boxes: np.ndarray,
    limits: np.ndarray | None = None,
) -> Points:
    """The points in the cells with these frames and boxes, and within a box of indices."""
    cell = geometry.cell
    spans = np.empty((len(boxes), 2, 3))
    limits = np.array([[-(2**31) + 1] * 3, [2**31 - 2] * 3]) if limits is None else limits
    room = _spans(lattice, boxes, limits, spans) + 1
    points = Points(
        np.zeros(len(boxes) + 1, np.int64),
        np.empty(room, np.uint32),
        np.empty((room, 3), np.int32),
        aligned_empty(room, cell.lanes),
        spans,
    )
    _find(frames, lattice, points)
    count = points.starts[-1]
    return Points(points.starts, points.cell[:count], points.ijk[:count], points.psi[:count], spans)


@compiled
def _spans(lattice: Lattice, boxes: np.ndarray, limits: np.ndarray, spans: np.ndarray) -> int:
    """Fills in the boxes' spans, and counts the points in all."""
    total = 0
    scale = 1 / lattice.spacing
    for cell in range(len(boxes)):
        count = 1
        for a in range(3):
            first = max(np.ceil((boxes[cell, 0, a] - lattice.origin[a]) * scale), limits[0, a])
            last = min(np.floor((boxes[cell, 1, a] - lattice.origin[a]) * scale), limits[1, a])
            spans[cell, 0, a] = -first
            spans[cell, 1, a] = last
            count *= int(max(last + 1 - first, 0))
        total += count
    return total


@compiled
def _find(frames: Frames, lattice: Lattice, points: Points) -> None:
    widths = frames.widths
    count = np.uint64(0)
    for cell in range(len(points.spans)):
        below, above = load(points.spans, 2 * cell, POINT), load(points.spans, 2 * cell + 1, POINT)
        for k in range(-int(below[2]), int(above[2]) + 1):
            for j in range(-int(below[1]), int(above[1]) + 1):
                for i in range(-int(below[0]), int(above[0]) + 1):
                    x = lattice.origin + lattice.spacing * vector((float(i), float(j), float(k)))
                    values = facet_coordinates(frames, cell, x)
                    # Every candidate is written, and the next overwrites it unless it is inside.
                    store(points.psi, count, values)
                    points.cell[count] = cell
                    points.ijk[count, 0] = i
                    points.ijk[count, 1] = j
                    points.ijk[count, 2] = k
                    count += np.uint64(all_above(values, -frames.tolerance))
        points.starts[cell + 1] = count
    for point in range(count if len(widths.vertices) > len(widths.axes) + 1 else 0):
        values = load(points.psi, point, widths.lanes)
        store(points.psi, point, basis_values(widths, frames.monomials, values))
