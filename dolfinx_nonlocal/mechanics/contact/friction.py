"""What contact with an obstacle dissipates.

A point that sticks hangs on a spring, which slips at μ times the pressure. That pressure is a
running mean, since with the momentary one a sliding body starts to squeal, and shakes the friction
off (Prakash and Clifton's remedy). The means are scaled to add up to the momentary force. A dashpot
beside the penalty keeps the points from chattering. It grows as the contact lasts, so that it takes
little from an impact.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.labels import common_keys
from ..forces import Force, Motion
from ..storage.checkpoint import Arrays
from ..storage.runs import Records
from .obstacle_force import ObstacleForce
from .touch import Touch, point_keys

_LEAST = 0.05  # The share of the dashpot that a new contact has.
_GRADUAL = 4  # Later it has this power of the ratio of the mean and the momentary pressure.
_MEMORY = 30  # The steps that the mean is over.


class _Springs(NamedTuple):
    """The tangential springs of the points that are near one obstacle."""

    points: np.ndarray
    slides: np.ndarray  # Where each was, relative to the obstacle.
    stretches: np.ndarray
    depths: np.ndarray  # The mean pressure, over the stiffness.


class Friction(Force):
    """The forces of those springs and dashpots. What they take counts as negative work.

    Attributes:
        delay: A dashpot's constant over its penalty's.
    """

    is_stored = False
    reads_velocity = True
    delay = 0.0

    def __init__(self, normal: ObstacleForce):
        self._normal = normal
        self._obstacles = normal.unknowns.obstacles
        self._keys = point_keys(normal.surface, normal.points)
        rows = np.empty((0, normal.surface.dim))
        nothing = _Springs(np.empty(0, int), rows, rows, np.empty(0))
        self._final = self._trial = [nothing] * len(self._obstacles)

    def _followed(self, touch: Touch, old: _Springs) -> _Springs:
        """The springs of this moment, as if none had slipped."""
        stretches = np.zeros(touch.slides.shape)
        depths, means = np.maximum(-touch.gaps, 0), np.zeros(len(touch.gaps))
        _, now, then = np.intersect1d(touch.points, old.points, True, return_indices=True)
        slips = touch.slides[now] - old.slides[then]
        stretches[now] = old.stretches[then] + slips
        stretches -= (stretches * touch.normals).sum(axis=1, keepdims=True) * touch.normals
        # In the very state that was made final, nothing is to change again.
        means[now] = (
            old.depths[then] + slips.any(axis=1) * (depths[now] - old.depths[then]) / _MEMORY
        )
        return _Springs(touch.points, touch.slides, stretches, means)

    def _slipped(
        self, touch: Touch, springs: _Springs, depths: np.ndarray, friction: float
    ) -> _Springs:
        """The springs within Coulomb's limit. The means only share out this moment's pressure."""
        lengths = np.linalg.norm(springs.stretches, axis=1)
        own = touch.stiffnesses @ np.column_stack([depths, springs.depths])
        now_in_all, mean_in_all = self._normal.surface.comm.allreduce(own) if friction else (0, 0)
        longest = friction * springs.depths * (now_in_all / mean_in_all if mean_in_all > 0 else 0)
        shares = np.divide(longest, lengths, out=np.ones(len(lengths)), where=lengths > longest)
        return springs._replace(stretches=shares[:, None] * springs.stretches)

    def nodal(self, motion: Motion, may_yield: bool = False) -> np.ndarray:
        """The forces on the owned dofs and on the obstacles."""
        touches = self._normal.touches(motion.u)
        forces = []
        self._trial = []
        velocities = self._normal.relative(touches, motion.velocity)
        for touch, velocity, old, obstacle in zip(
            touches, velocities, self._final, self._obstacles, strict=True
        ):
            depths, springs = np.maximum(-touch.gaps, 0), self._followed(touch, old)
            less, more = np.sort([springs.depths, depths], axis=0)
            steadiness = less / np.maximum(more, 1e-300)
            delays = self.delay * np.maximum(steadiness**_GRADUAL, _LEAST)
            # It may neither pull, nor start with a jolt.
            lags = np.clip(-delays * (velocity * touch.normals).sum(axis=1), -depths, depths)
            springs = self._slipped(touch, springs, depths + lags, obstacle.friction)
            self._trial.append(springs)
            forces.append(
                touch.stiffnesses[:, None] * (lags[:, None] * touch.normals - springs.stretches)
            )
        return self._normal.spread(touches, forces)

    def commit(self) -> None:
        """Makes the last slips final."""
        self._final = self._trial

    def records(self) -> Records:
        """The springs, for a file."""
        return {
            f"friction {index}": (self._keys[own.points], np.column_stack(own[1:]))
            for index, own in enumerate(self._final)
        }

    def own_keys(self) -> Arrays:
        """The keys of this rank's points, for each record."""
        return {f"friction {index}": self._keys for index in range(len(self._obstacles))}

    def load(self, records: Records) -> None:
        """Sets the springs to those of a file."""
        dim = self._normal.surface.dim
        self._final = []
        for index in range(len(self._obstacles)):
            keys, rows = records[f"friction {index}"]
            points, theirs = common_keys(self._keys, keys)
            rows = rows[theirs]
            self._final.append(_Springs(points, rows[:, :dim], rows[:, dim:-1], rows[:, -1]))
