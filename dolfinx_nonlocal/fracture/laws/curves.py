"""Softening curves g, with g(0) = 1 and ∫g = 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.checks import real_array


class Curve(NamedTuple):
    """g, and its integral from 0."""

    value: Callable[[np.ndarray], np.ndarray]
    area: Callable[[np.ndarray], np.ndarray]


_NAMED = {
    "exponential": Curve(lambda x: np.exp(-x), lambda x: -np.expm1(-x)),
    "linear": Curve(
        lambda x: np.maximum(1 - x / 2, 0), lambda x: 1 - np.maximum(1 - x / 2, 0) ** 2
    ),
}


def softening_curve(softening: str | Callable[[np.ndarray], np.ndarray]) -> Curve:
    """The curve with this name, or a user's, scaled along x to a unit area."""
    if isinstance(softening, str) and softening in _NAMED:
        return _NAMED[softening]
    if not callable(softening):
        raise ValueError(
            f"softening must be 'exponential', 'linear' or a function, not {softening!r}."
        )

    def g(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return real_array(softening(x), "softening")

    x = np.concatenate([[0], np.geomspace(1e-14, 1e12, 26_001)])
    try:
        values = g(x)
    except (TypeError, ValueError) as error:
        raise ValueError(f"softening must take a NumPy array, as np.exp does: {error}") from None
    is_falling = values.shape == x.shape and (np.diff(values) <= 1e-12).all()
    if not (is_falling and abs(values[0] - 1) < 1e-6 and values[-1] >= 0):
        raise ValueError(
            "softening must give a value for each x ≥ 0, which is 1 at 0 and falls to 0. Cut a "
            "negative part off with np.maximum(..., 0)."
        )
    areas = np.concatenate([[0], np.cumsum(np.diff(x) * (values[1:] + values[:-1]) / 2)])
    total = areas[-1]
    if not (total > 1e-12 and x[-1] * values[-1] < 1e-3 * total):
        raise ValueError("softening must have a finite area. Let it fall to 0 faster than 1/x.")
    return Curve(lambda t: g(total * t), lambda t: np.interp(total * t, x, areas) / total)
