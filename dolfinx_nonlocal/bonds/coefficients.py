"""Coefficients that differ from bond to bond."""

import hashlib
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..runtime.compiler import compiled
from ..search.neighbourhood import Neighbourhood
from .batch import Bonds


@compiled
def apply_harmonic_mean(values: np.ndarray, bonds: Bonds) -> None:
    """Scales each bond by the harmonic mean of its two cells' values."""
    for index in range(len(bonds.starts) - 1):
        a = values[bonds.first + index, 0]
        for k in range(bonds.starts[index], bonds.starts[index + 1]):
            b = values[min(bonds.target[k], len(values) - 1), 0]
            bonds.weight[k] *= 2 * a * (b / (a + b)) if a + b > 0 else 0.0


def fingerprint(function: Callable | None) -> bytes:
    """A hash of the outer values that a function reads. Numba freezes them when it compiles.

    Those that only its compiled helpers read are frozen already, so they do not count.
    """
    function, digest = getattr(function, "py_func", function), hashlib.sha256()
    if not isinstance(function, types.FunctionType):
        return b""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    names = [name for code in codes for name in code.co_names]
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__defaults__, *map(function.__globals__.get, names)]
    modules = set()
    for value in values:  # The list grows as its members are opened.
        if isinstance(value, tuple):
            values += [len(value), *value]
        elif isinstance(value, types.ModuleType) and value not in modules:
            modules.add(value)
            values += map(vars(value).get, names)
        elif isinstance(value, np.ndarray | np.generic):
            digest.update(f"{value.shape}{value.dtype}".encode() + value.tobytes())
        else:
            digest.update(repr(value).encode() + b";")
    return digest.digest()


class BondFunction:
    """A symmetric function k(x, y) of a bond's two ends, compiled with Numba."""

    def __init__(self, function: Callable):
        point = numba.types.Array(numba.float64, 1, "C", readonly=True)
        try:
            plain = getattr(function, "py_func", function)
            k = numba.njit(numba.float64(point, point), boundscheck=True, error_model="numpy")(
                plain
            )
        except Exception as error:
            raise TypeError(
                "The coefficient k(x, y) does not compile with Numba. It must be a plain function "
                "that takes two arrays of coordinates and returns a number, written with "
                f"arithmetic, math and NumPy; decorate its helpers with numba.njit.\n{error}"
            ) from error

        @numba.njit
        def scale(bonds: tuple, middles: np.ndarray, pull: float, x: Any, y: Any) -> bool:
            centres, offsets, targets, weights = bonds
            largest, worst, culprit = 0.0, 0.0, np.empty((2, len(x)))
            for q in range(len(centres)):
                for p in range(len(offsets)):
                    if weights[q, p] == 0:
                        continue
                    middle = middles[targets[q, p]]
                    for a in range(len(x)):
                        x[a], y[a] = centres[q, a], centres[q, a] + offsets[p, a]
                        # An end that lies on a crack along facets counts on its own cell's side.
                        y[a] += pull * (middle[a] - y[a])
                    value = k(x, y)
                    if not 0 <= value < np.inf:
                        return False
                    if not abs(value - k(y, x)) <= 1e-10 * value:
                        # Where k jumps, round-off may tip the two orders to different sides.
                        for a in range(len(x)):
                            x[a] += 1e-6 * (a + 1.4) * offsets[p, a]
                            y[a] += 1e-6 * (middle[a] - y[a])
                        excess = abs(k(x, y) - k(y, x)) - 1e-10 * k(x, y)
                        if not excess <= worst:
                            worst = excess if excess < np.inf else np.inf
                            for a in range(len(x)):
                                culprit[0, a], culprit[1, a] = x[a], y[a]
                    weights[q, p] *= value
                    largest = max(largest, value)
            for a in range(len(x)):
                x[a], y[a] = culprit[0, a], culprit[1, a]
            return worst <= 1e-14 * largest

        self._k, self._scale = k, scale

    def apply(
        self,
        near: Neighbourhood,
        centres: np.ndarray,
        offsets: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """Scales the weight of the bond from each centre along each offset."""
        origin, axes = near.geometry.origin, near.geometry.axes
        embedding, (x, y) = np.eye(len(origin))[axes], np.empty((2, len(origin)))
        centres, middles = (
            points[:, : len(axes)] @ embedding + origin for points in (centres, near.middles)
        )
        bonds = centres, offsets @ embedding, targets, weights
        try:
            if self._scale(bonds, middles, 4 * near.geometry.tolerance, x, y):
                return
        except IndexError as error:
            raise IndexError(
                f"The coefficient k(x, y) indexes out of bounds; x and y have {len(x)} entries."
            ) from error
        there, back = self._k(x, y), self._k(y, x)
        where = f"k(x, y) = {there:.12g} at x = {x}, y = {y}"
        if not 0 <= there < np.inf:
            raise ValueError(f"The coefficient must be finite, not NaN or negative, but {where}.")
        raise ValueError(
            f"The coefficient is not symmetric: {where}, but k(y, x) = {back:.12g}. "
            "Use the mean of the two orders."
        )
