"""What follows the equilibria of a body along a path of loading, whatever its bonds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ...fracture.body import Body
from ...runtime.parallel import anywhere
from .balance import Balance, NoEquilibrium, Path, Point
from .preconditioner import Preconditioner

FINE = 1e-10  # The relative residual of a state in which nothing yields.
_PRESSED = 1e-6  # That with obstacles, whose gaps are small differences.
# By dimension, the iterations that have to be wasted before a new preconditioner pays.
_PATIENCE = {1: 0, 2: 10, 3: 20}


class Follower(ABC):
    """Yields equilibria whose damage is final. The balance's `internal` holds their forces.

    All methods are collective.
    """

    def __init__(self, body: Body, balance: Balance, preconditioner: Preconditioner):
        self._body = body
        self._balance = balance
        self._preconditioner = preconditioner
        self._wasted = math.inf

    @abstractmethod
    def solve(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """From an equilibrium at the factor 0 to the one at 1, which comes last."""

    @abstractmethod
    def trace(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """From an equilibrium at the factor 0 on, for as long as anything can yield."""

    def _prepare(self, u: np.ndarray, loads: np.ndarray, is_urgent: bool = False) -> None:
        """Brings the preconditioner up to date once that pays, or for any new contact if urgent."""
        balance = self._balance
        is_pressed = self._preconditioner.press(u) if is_urgent else False
        if is_pressed or self._wasted > _PATIENCE[self._body.term.geometry.cell.dim]:
            self._preconditioner.soften(u)
            self._wasted = 0
        elif not self._body.law.is_brittle:
            return
        # A node with no bond left stays where it is.
        balance.free = ~balance.fixed & self._preconditioner.weigh()
        if anywhere(self._body.comm, loads[~balance.fixed & ~balance.free].any()):
            raise NoEquilibrium

    def _elastic(self, start: Point, path: Path, factor: float) -> Point:
        """The equilibrium at a factor, if nothing yields."""
        if self._balance.is_linear:
            found = self._balance.nonlinear(
                Point(start.u, factor), path, FINE, may_yield=False, most=1000
            )
            if found is None:
                raise NoEquilibrium
            return found
        # An obstacle moves by at most a cell at a time, so that it skips no part of the body.
        moved = abs(factor - start.factor) * self._balance.reach(path.rate.held)
        steps = int(np.clip(np.ceil(moved / self._preconditioner.spacing), 1, 200))
        for between in np.linspace(start.factor, factor, steps + 1)[1:]:
            start = self._pressed(Point(start.u, float(between)), path)
        return start

    def _pressed(self, point: Point, path: Path) -> Point:
        """Solves in rounds, each with the points that touch by then in the preconditioner."""
        balance = self._balance
        loading = path.at(point.factor)
        for done in range(60):
            self._prepare(
                np.where(balance.fixed, loading.held, point.u), loading.loads, is_urgent=True
            )
            tolerance = min(_PRESSED * 1.2**done, 1e-3)
            if found := balance.nonlinear(
                point, path, tolerance, may_yield=False, most=min(8 + 6 * done, 40)
            ):
                return found
            point = balance.reached
            if anywhere(
                self._body.comm, not (abs(point.u) < 10 * self._body.term.body.extents.max()).all()
            ):
                break  # Nothing holds it.
        raise NoEquilibrium

    def _pressed_onset(
        self, start: Point, path: Path, end: float, level: float
    ) -> tuple[Point, Point] | None:
        """With obstacles, the equilibrium at which the largest overstrain has a level.

        Returns:
            That, or the one at the end, and another one near it. None if no factor gets there.
        """
        from scipy.optimize import brentq  # Slow to import.

        solved = {start.factor: start}

        def excess(factor: float) -> float:
            if factor not in solved:
                nearest = solved[min(solved, key=lambda other: abs(other - factor))]
                solved[factor] = self._elastic(nearest, path, factor)
            self._body.predict(solved[factor].u)
            return self._body.overstrain(solved[factor].u) - level

        stride = self._preconditioner.spacing / self._balance.reach(path.rate.held, path.rate.loads)
        last = start.factor
        sign = -1 if excess(last) > 0 else 1
        step = max(0.03 * abs(last), 1e-4 * stride)
        for _ in range(300):
            factor = min(last + sign * step, end)
            if sign * excess(factor) > 0:
                root = brentq(excess, last, factor, xtol=1e-4 * step, rtol=1e-5)
                excess(root)
                return solved[root], solved[last if root != last else factor]
            if factor >= end:
                return solved[factor], solved[last]
            solved = {last: solved[last], factor: solved[factor]}
            last = factor
            step = min(3 * step, max(stride, 0.1 * abs(last)))
        return None

    def _onset(self, start: np.ndarray, rate: np.ndarray, end: float = math.inf) -> float:
        """The least multiple of a rate, up to an end, that takes a state to where a bond yields."""
        from scipy.optimize import brentq  # Slow to import.

        def overstrain(share: float) -> float:
            self._body.predict(start + share * rate)
            return self._body.overstrain(start + share * rate)

        level = max(1.0, overstrain(0) + 1e-9)
        share = end if end < math.inf else 1.0
        for _ in range(50):
            if (reached := overstrain(share)) > level:
                return brentq(lambda x: overstrain(x) - level, 0, share, (), 1e-13 * share, 1e-9)
            if share >= end or reached < 1e-100:
                break
            share *= 2 * level / reached
        return end
