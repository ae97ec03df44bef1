"""A rigid shape, given by its distance function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...forms.scalars import is_scalar, scalar_value
from ...runtime.checks import is_number, positive, real_array


class Obstacle:
    """A rigid body that does not turn. It stands still, is driven, or flies freely.

    Args:
        distance: Takes points of shape (3, n), as `interpolate` gives them, and returns their
            distances from the surface, which are negative inside. Only near the surface need they
            be true distances, or a multiple of those.
        shift: A vector `Constant`, or an expression of such constants, by which it is moved.
        mass: With it the obstacle flies freely. In 2D it is per unit of thickness.
        velocity: That at the start. Without a mass the obstacle keeps it.
        friction: Coulomb's coefficient, in dynamics.
    """

    def __init__(
        self,
        distance: Callable[[np.ndarray], np.ndarray],
        *,
        shift: Any = None,
        mass: float | None = None,
        velocity: ArrayLike | None = None,
        friction: float = 0.0,
    ):
        if not callable(distance):
            raise TypeError("distance must be a function of points, such as lambda x: x[1] - 2.")
        if not (is_number(friction) and 0 <= friction < math.inf):
            raise ValueError(
                f"friction must be a finite number that is not negative, not {friction!r}."
            )
        if shift is not None and not (mass is None and velocity is None):
            raise ValueError(
                "shift prescribes the whole motion, so it goes with neither mass nor velocity. "
                "Put the place where the obstacle starts into its distance function."
            )
        self.distance = distance
        self.mass = None if mass is None else positive("mass", mass)
        self.friction = float(friction)
        self._driver = None if shift is None else _components(shift)
        self._velocity = np.zeros(len(self._driver or range(3)))
        if velocity is not None:
            self._velocity = _vector(velocity, "velocity")
        self._shift = 0 * self._velocity

    @property
    def is_driven(self) -> bool:
        """Whether it was given a shift."""
        return self._driver is not None

    @property
    def shift(self) -> np.ndarray:
        """How far it has moved. With a mass it may be set between two calls of `advance`."""
        if self._driver is None:
            return self._shift
        values = _vector([scalar_value(part) for part in self._driver], "The obstacle's shift")
        return self._cut(values, len(self._shift), "shift")

    @shift.setter
    def shift(self, value: ArrayLike) -> None:
        self._shift = self._new(value, "shift")

    @property
    def velocity(self) -> np.ndarray:
        """The obstacle's current velocity."""
        return self._velocity

    @velocity.setter
    def velocity(self, value: ArrayLike) -> None:
        self._velocity = self._new(value, "velocity")

    def _new(self, value: ArrayLike, name: str) -> np.ndarray:
        if self.mass is None:
            raise AttributeError(
                f"The {name} can be set only for an obstacle with a mass. Move any other with a "
                "Constant, passed as shift=."
            )
        return self._cut(_vector(value, name), len(self._shift), name)

    @staticmethod
    def _cut(values: np.ndarray, dim: int, name: str) -> np.ndarray:
        if len(values) < dim or values[dim:].any():
            raise ValueError(
                f"The obstacle's {name} is {values}. Give it the body's {dim} components."
            )
        return values[:dim]

    def fit(self, dim: int) -> None:
        """Gives its vectors a body's number of components."""
        name = "shift" if self.is_driven else "velocity"
        self._cut(self.shift if self.is_driven else self._velocity, dim, name)
        self._shift = self._shift[:dim]
        self._velocity = self._velocity[:dim]

    def show(self, shift: np.ndarray, velocity: np.ndarray) -> None:
        """Takes a problem's state."""
        self._shift = shift.copy()
        self._velocity = velocity.copy()

    def gaps(self, x: np.ndarray, axes: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The distances of points of shape (n, 3) from the unmoved shape, and its normals."""
        if len(x) == 0:
            return np.empty(0), np.empty((0, len(axes)))
        steps = step * np.eye(3)[axes]
        probes = x + np.concatenate([np.zeros((1, 3)), steps, -steps])[:, None]
        here, *around = self.distances(probes.reshape(-1, 3)).reshape(len(probes), -1)
        slopes = (np.array(around[: len(axes)]) - around[len(axes) :]).T / (2 * step)
        # At a kink, such as the middle of a thin shape, the slopes on its two sides cancel.
        steepest = np.abs(around - here).max(axis=0) / step
        norms = np.maximum(np.linalg.norm(slopes, axis=1), 0.9 * steepest)
        # Where it is flat, as midway between two walls, nothing better is known.
        norms[norms < 1e-6 * np.median(norms[norms > 0]) if norms.any() else slice(None)] = 1
        return here / norms, slopes / norms[:, None]

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The user's function at points of shape (n, 3), checked."""
        x = points.T.copy()
        try:
            values = np.asarray(self.distance(x))
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"The obstacle's distance failed on points of shape {x.shape}: {error}. It gets "
                "three rows in any dimension, so use x[0], x[1] and x[2]."
            ) from error
        values = real_array(values, "The obstacle's distance")
        if values.shape != x.shape[1:]:
            raise ValueError(
                f"The obstacle's distance has the shape {values.shape} for points of shape "
                f"{x.shape}. Return one number for each column, as np.linalg.norm(x, axis=0) does."
            )
        if not np.isfinite(values).all() and np.isfinite(x).all():
            raise ValueError(
                f"The obstacle's distance is NaN or infinite at {x.T[~np.isfinite(values)][0]}. "
                "Check it for a root of a negative number, or a division by zero."
            )
        return values


def _vector(value: Any, name: str) -> np.ndarray:
    try:
        values = np.atleast_1d(real_array(value, name).copy())
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not 1 <= len(values) <= 3 or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a vector of finite numbers, not {value!r}.")
    return values


def _components(shift: Any) -> list:
    if isinstance(shift, ufl.core.expr.Expr):
        parts = [shift[i] for i in range(len(shift))] if len(shift.ufl_shape) == 1 else [shift]
    else:
        parts = list(shift) if isinstance(shift, list | tuple | np.ndarray) else [shift]
    if not (1 <= len(parts) <= 3 and all(map(is_scalar, parts))):
        raise TypeError(
            "shift must be a vector Constant, or an expression of Constants such as "
            "time * ufl.as_vector([0, -1])."
        )
    return parts
