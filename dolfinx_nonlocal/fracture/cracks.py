"""Cracks that are there from the start, as walls."""

import itertools
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.checks import real_array
from ..search.cells import Geometry
from ..search.coordinates import TIE_BREAK, padded
from ..search.walls import Walls, make_walls

_WARP = 0.05  # How far from flat a polygon may be, as typed coordinates leave it.
_SHAPES = {
    1: "a list with one point",
    2: "a list of two or more points",
    3: "a flat polygon, as a list of three or more points",
}


def crack_walls(cracks: Iterable[ArrayLike], geometry: Geometry) -> list[Walls]:
    """The walls of each crack, in the geometry's coordinates."""
    dim, result = geometry.cell.dim, []
    for crack in cracks:
        try:
            points = real_array(crack, "A crack")
        except (TypeError, ValueError):
            points = np.empty(0)
        if dim == 1 and points.size == 1:
            points = points.reshape(1, 1)
        is_listed = (
            points.ndim == 2
            and len(points) >= dim
            and points.shape[1] in (dim, len(geometry.origin))
        )
        if not (is_listed and np.isfinite(points).all()):
            raise ValueError(
                f"cracks must be a list of cracks, and in {dim}D each is {_SHAPES[dim]} with {dim} "
                f"coordinates, not {crack!r}."
            )
        points = (
            points[:, geometry.axes if points.shape[1] > dim else slice(None)]
            - geometry.origin[geometry.axes]
        )
        points = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
        pieces = points[:, None] if dim == 1 else np.array(list(itertools.pairwise(points)))
        pieces = _triangles(points) if dim == 3 else pieces
        if len(pieces) == 0:
            raise ValueError(f"The crack {crack!r} has no extent. Give it distinct points.")
        corners = padded(pieces)
        inside = corners[:, 0] - np.array(TIE_BREAK) * (np.abs(corners).max() or 1)
        result.append(make_walls(corners, inside, np.zeros(len(corners))))
    return result


def _triangles(points: np.ndarray) -> np.ndarray:
    """A flat polygon's triangles, by cutting off one corner after another."""
    centred = points - points.mean(axis=0)
    normal, size = (
        np.cross(centred, np.roll(centred, -1, axis=0)).sum(axis=0),
        np.abs(centred).max(),
    )
    if np.linalg.norm(normal) <= 1e-12 * size**2:
        return np.empty((0, 3, 3))
    normal /= np.linalg.norm(normal)
    if np.abs(centred @ normal).max() > _WARP * size:
        raise ValueError(f"The crack {points.tolist()} is not flat. Split it into flat polygons.")

    def turn(a: int, b: int, c: int) -> float:
        return np.cross(points[b] - points[a], points[c] - points[a]) @ normal / size**2

    ring, triangles = list(range(len(points) - (points[0] == points[-1]).all())), []
    while len(ring) > 2:
        for a, b, c in zip(ring, np.roll(ring, -1), np.roll(ring, -2), strict=True):
            others = (k for k in ring if k not in (a, b, c))
            is_ear = turn(a, b, c) > 0 and not any(
                min(turn(a, b, k), turn(b, c, k), turn(c, a, k)) > -1e-12 for k in others
            )
            if is_ear or abs(turn(a, b, c)) < 1e-12:
                triangles += [(a, b, c)] * int(turn(a, b, c) >= 1e-12)
                ring.remove(b)
                break
        else:
            raise ValueError(
                f"The crack {points.tolist()} crosses itself. List its points in order."
            )
    return points[np.array(triangles)]
