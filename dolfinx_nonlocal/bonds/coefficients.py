"""Coefficients that differ from bond to bond."""

import hashlib
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..runtime.compiler import compiled, inlined
from ..search.cells import Geometry
from .batch import Bonds


@inlined
def harmonic_mean(a: Any, b: Any) -> Any:
    """A bond's coefficient, from those at its ends: numbers or vectors."""
    return 2 / (
        1 / a + 1 / b
    )  # This neither overflows nor minds a zero, and is the same both ways.


@compiled
def apply_harmonic_mean(values: np.ndarray, bonds: Bonds, power: float) -> None:
    """Scales each bond by the harmonic mean of its two cells' values, to the power 1 or 1/2."""
    for index in range(len(bonds.starts) - 1):
        a = values[bonds.first + index]
        for k in range(bonds.starts[index], bonds.starts[index + 1]):
            b = values[min(bonds.target[k], len(values) - 1)]
            mean = harmonic_mean(a, b)
            bonds.weight[k] *= mean if power == 1 else np.sqrt(mean)


def fingerprint(function: Callable | None) -> bytes:
    """A hash of the outer values that a function reads. Numba freezes them when it compiles.

    Those that only its compiled helpers read are frozen already, so they do not count.
    """
    function = getattr(function, "py_func", function)
    digest = hashlib.sha256()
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
    """A function k(x, y) of a bond's two ends, compiled with Numba.

    Args:
        is_free: Lets it be signed and unsymmetric.
    """

    def __init__(self, function: Callable, is_free: bool):
        self._is_free = is_free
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
        def evaluate(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            values = np.empty(len(x))
            for i in range(len(x)):
                values[i] = k(x[i], y[i])
            return values

        self._evaluate = evaluate

    def unchecked(self, geometry: Geometry, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """k between points in the geometry's coordinates, whatever it comes to."""
        try:
            return self._evaluate(geometry.in_space(x), geometry.in_space(y))
        except IndexError as error:
            raise IndexError(
                "The coefficient k(x, y) indexes out of bounds; x and y have "
                f"{len(geometry.origin)} entries."
            ) from error

    def values(
        self, geometry: Geometry, x: np.ndarray, y: np.ndarray, middles: np.ndarray | None = None
    ) -> np.ndarray:
        """k between these points, if it is valid. `middles` are those of the cells that hold y."""
        # An end that lies on a crack along facets counts on its own cell's side.
        inward = 0 * y if middles is None else middles - y
        y = y + 4 * geometry.tolerance * inward
        values = self.unchecked(geometry, x, y)

        def where(i: np.integer) -> str:
            start, end = geometry.in_space(np.array([x[i], y[i]]))
            return f"k(x, y) = {values[i]:.12g} at x = {start}, y = {end}"

        if self._is_free:
            for i in np.flatnonzero(~np.isfinite(values)):
                raise ValueError(f"The coefficient must be finite and not NaN, but {where(i)}.")
            return values
        for i in np.flatnonzero(~((values >= 0) & (values < np.inf))):
            raise ValueError(
                f"The coefficient must be finite, not NaN or negative, but {where(i)}."
            )
        back = self.unchecked(geometry, y, x)
        # Where k jumps, round-off may tip the two orders to different sides.
        (odd,) = np.nonzero(~(np.abs(values - back) <= 1e-10 * values))
        start = x[odd] + 1e-6 * (np.arange(x.shape[1]) + 1.4) * (y - x)[odd]
        end = y[odd] + 1e-6 * inward[odd]
        there, again = self.unchecked(geometry, start, end), self.unchecked(geometry, end, start)
        for i in odd[~(np.abs(there - again) <= 1e-10 * there + 1e-14 * values.max(initial=0))]:
            raise ValueError(
                f"The coefficient is not symmetric: {where(i)}, but k(y, x) = {back[i]:.12g}. "
                "Use the mean of the two orders."
            )
        return values
