"""Keeps each point on the side of an obstacle from which it came.

The penalty gives way, and a step has a length. So a point may pass the middle of a thin obstacle,
where the normal turns round. At a sheet it then goes on to feel the plane that it last touched. A
wire is lost instead, since it would only throw the point out on its far side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.labels import common_keys
from ..storage.checkpoint import Arrays
from ..storage.runs import Records
from .surface import Points, Surface
from .touch import Touch, point_keys

# Bounds on the product of a point's last normal and its next.
_TURNED = 0.95  # Below it the point may be at the middle of a sheet.
_THROWN = 0.5  # Below it the point has passed a wire.


class _Planes(NamedTuple):
    """For each point near an obstacle, its gap as the linear function offset + normal · slide.

    A point that has lost the obstacle has no normal.
    """

    points: np.ndarray
    offsets: np.ndarray
    normals: np.ndarray


class Sides:
    """The planes of the points near each obstacle, in the last state that was made final.

    Attributes:
        has_lost: Whether one of this rank's points has passed through an obstacle.
    """

    def __init__(self, surface: Surface, points: Points, obstacles: int):
        self._keys = point_keys(surface, points)
        self._fixed = len(points.sizes)
        self.has_lost = self._is_losing = False
        self._nothing = _Planes(np.empty(0, int), np.empty(0), np.empty((0, surface.dim)))
        self._final, self._trial = [self._nothing] * obstacles, [self._nothing] * obstacles

    def kept(self, index: int, touch: Touch, shape: Callable[..., tuple[np.ndarray, ...]]) -> Touch:
        """The touch of one obstacle, with other gaps and normals where a point has passed it.

        Args:
            shape: Whether the obstacle is a sheet, and whether a wire, at some of the touch's
                points with some normals. At an edge or a blade it is neither.
        """
        old = self._final[index]
        _, now, then = np.intersect1d(touch.points, old.points, True, return_indices=True)
        normals = old.normals[then]
        gaps = old.offsets[then] + (normals * touch.slides[now]).sum(axis=1)
        turns = (normals * touch.normals[now]).sum(axis=1)
        (passed,) = np.nonzero((gaps < 0) & (turns < _TURNED) & ((normals**2).sum(axis=1) > 0.5))
        is_lost = ~normals.any(axis=1) & (touch.gaps[now] < 0)
        if len(passed):
            is_sheet, is_wire = shape(now[passed], normals[passed])
            is_lost[passed] = is_wire & (turns[passed] < _THROWN)
            self._is_losing |= bool(is_lost[passed].any())
            # A tip may first appear on the far side, and a sheet is left to the fixed points.
            is_tip = touch.points[now[passed]] >= self._fixed
            is_lost[passed[is_sheet & is_tip]] = True
            held = passed[is_sheet & ~is_tip]
            touch.gaps[now[held]], touch.normals[now[held]] = gaps[held], normals[held]
        touch.gaps[now[is_lost]] = touch.normals[now[is_lost]] = 0
        offsets = touch.gaps - (touch.normals * touch.slides).sum(axis=1)
        self._trial[index] = _Planes(touch.points, offsets, touch.normals)
        return touch

    def commit(self) -> None:
        """Makes the last planes final."""
        self._final = self._trial.copy()
        self.has_lost = self._is_losing

    def records(self) -> Records:
        """The planes, for a file."""
        return {
            f"planes {index}": (self._keys[own.points], np.column_stack(own[1:]))
            for index, own in enumerate(self._final)
        }

    def own_keys(self) -> Arrays:
        """The keys of this rank's points, for each record."""
        return {f"planes {index}": self._keys for index in range(len(self._final))}

    def load(self, records: Records) -> None:
        """Sets the planes to those of a file, which has none before format version 4."""
        for index in range(len(self._final)):
            self._final[index] = self._nothing
            if f"planes {index}" in records:
                keys, rows = records[f"planes {index}"]
                points, theirs = common_keys(self._keys, keys)
                self._final[index] = _Planes(points, rows[theirs, 0], rows[theirs, 1:])
