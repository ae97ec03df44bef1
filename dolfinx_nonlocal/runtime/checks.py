"""Checks of arguments that several stages share."""

import math
import numbers
import os
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def is_number(value: object) -> bool:
    """Whether the value is a real number, Python's or NumPy's, and not a truth value."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_integer(value: Any, least: int) -> bool:
    """Whether the value is an integer of at least `least`."""
    return is_number(value) and isinstance(value, numbers.Integral) and int(value) >= least


def positive(name: str, value: Any) -> float:
    """The value as a float, if it is a positive and finite number."""
    if not (is_number(value) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def require_real(values: ArrayLike, name: str) -> None:
    """Raises for complex values, which a cast would silently cut to their real part."""
    if np.iscomplexobj(values):
        raise ValueError(
            f"{name} is complex, but only real numbers are supported. Take its real part, or "
            "write the real and the imaginary part as two fields."
        )


def real_array(values: ArrayLike, name: str) -> np.ndarray:
    """The values as an array of floats, unless they are complex."""
    require_real(values, name)
    return np.asarray(values, dtype=float)


def ball_norm(norm: Any) -> float:
    """The p of an ℓp ball as a float, if it is supported."""
    if norm not in (1, 2, math.inf, "inf"):
        raise ValueError(f"norm must be 1, 2 or math.inf, not {norm!r}.")
    return float(norm)


def ball_shape(shape: Any) -> tuple[tuple[float, ...], ...]:
    """A uniform shape, if it is a regular matrix."""
    try:
        A = np.atleast_2d(real_array(shape, "shape"))
    except TypeError:
        A = np.empty(0)
    if A.shape not in [(1, 1), (2, 2), (3, 3)] or not is_regular(A):
        raise ValueError(
            "shape must be a square matrix that is finite and not singular, or a ('DG', 0) "
            f"Function of such matrices, not {shape!r}."
        )
    return tuple(map(tuple, A.tolist()))


def is_regular(A: np.ndarray) -> bool:
    """Whether some matrices are all finite, and far enough from singular to be inverted."""
    return bool(np.isfinite(A).all() and (np.linalg.cond(A) < 1e10).all())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns, and points at the user's line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(package,))
