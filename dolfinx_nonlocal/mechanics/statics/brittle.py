"""Equilibria of brittle bonds, found by solving and breaking in turn."""

import math
from collections.abc import Iterator

import numpy as np

from . import tuning
from .loading import Loading, Path, Point
from .path_solver import PathSolver
from .results import Result


class BrittleSolver(PathSolver):
    """Needs only elastic solves, so it works with obstacles too."""

    def solve(self, start: Result, path: Path) -> Iterator[Result]:
        """Breaks bonds until the final loading overstretches none."""
        result = self._round(start.point, path, is_last=False, is_first=True)
        is_last = False
        first = 0.0
        while (peak := self.body.overstrain(result.u)) > 1 or not is_last:
            is_last = peak <= 1
            if peak > 1:
                first = first or peak
                runaway = math.sqrt(min(tuning.RUNAWAY * first / peak, 1))
                share = max(tuning.BREAKING * runaway, tuning.LEAST_BREAKING)
                self._break(result.u / max(1, share * peak))
            result = self._round(result.point, path, is_last)
        yield result

    def _round(self, start: Point, path: Path, is_last: bool, is_first: bool = False) -> Result:
        """The equilibrium at the factor 1, which may be rough unless it is the last."""
        return self.elastic.solve(start, path, 1.0).required()

    def trace(self, start: Result, path: Path, until: float) -> Iterator[Result]:
        """The states in which the next bond is about to break."""
        while (found := self.elastic.onset(start, path, math.inf)) is not None:
            yield (start := found[0])
            self._break(start.u / tuning.TRACED_BREAKING)
            self.preconditioner.expire()
            start = self._unloaded(start, path)

    def _unloaded(self, start: Result, path: Path) -> Result:
        """An equilibrium at a lower factor, in which no bond is overstretched."""
        step = (1 - tuning.TRACED_BREAKING) * start.factor / 2
        while True:
            start = self.elastic.solve(start.point, path, max(start.factor - step, 0)).required()
            if (peak := self.body.overstrain(start.u)) < 1:
                return start
            if start.factor == 0:
                self._break(start.u / max(1, tuning.BREAKING * peak))
            step *= 2

    def _break(self, u: np.ndarray) -> None:
        self.body.accept(self.body.evaluate(u))


class LinearBrittleSolver(BrittleSolver):
    """Without obstacles the body is linear between two breakings, so that states superpose."""

    def _round(self, start: Point, path: Path, is_last: bool, is_first: bool = False) -> Result:
        tolerance = tuning.ELASTIC if is_last else tuning.ROUGH
        cut = 0.0 if is_last or is_first else tuning.CUT
        return self._linear(start.u, path.at(1.0), tolerance, cut)._replace(factor=1.0)

    def trace(self, start: Result, path: Path, until: float) -> Iterator[Result]:
        """States in which the next bond is about to break: each new peak, and enough others."""
        balance = self.balance
        base = start.u
        unit = shown = 0 * base
        highest = cut = 0.0
        has_base = any(map(balance.norm, path.base))
        while True:
            if has_base:
                base = self._linear(base, path.base, tuning.ROUGH, cut).u
                if (peak := self.body.overstrain(base)) > 1:
                    self._break(base / max(1, tuning.BREAKING * peak))
                    continue
            unit = self._linear(unit, path.rate, tuning.ROUGH, cut, highest or math.inf).u
            factor = self._breaking_factor(base if has_base else None, unit)
            if 0 < highest < factor * tuning.APART:  # Nothing but round-off is strained.
                result = self._linear(base + highest * unit, path.at(highest), tuning.ELASTIC)
                yield result._replace(factor=highest)
                return
            if factor == math.inf:
                return
            change = balance.norm(unit - shown) > tuning.SAWTOOTH * balance.norm(shown)
            if cut and (factor > highest or change):
                cut = 0.0
                continue
            if not cut:
                shown = unit
                highest = max(highest, factor)
                u = base + factor * unit
                yield start._replace(u=u, factor=factor, forces=balance.forces(u))
            self._break(base + factor / tuning.TRACED_BREAKING * unit)
            cut = tuning.CUT

    def _breaking_factor(self, base: np.ndarray | None, unit: np.ndarray) -> float:
        """The least multiple of a unit state that breaks a bond, on top of a base."""
        from scipy.optimize import brentq  # Slow to import.

        overstrain = self.body.overstrain
        rate = overstrain(unit)
        if rate * self.elastic.farthest <= self.balance.largest(unit):
            return math.inf
        if base is None:
            return 1 / rate
        high = 1 / rate
        while overstrain(base + high * unit) <= 1:
            high *= 2
        return brentq(lambda x: overstrain(base + x * unit) - 1, 0, high, (), 1e-13 * high, 1e-9)

    def _linear(
        self,
        start: np.ndarray,
        loading: Loading,
        tolerance: float,
        cut: float = 0.0,
        factor: float = 1.0,
    ) -> Result:
        """The equilibrium of a loading, of which the real one is a multiple by this factor."""
        self.preconditioner.update(start, loading.loads)
        least = tuning.LEAST_FORCE * self.balance.largest_force / factor
        result = self.balance.conjugate_gradients(start, loading, tolerance, least, cut)
        digits = -math.log10(cut or tolerance)
        self.preconditioner.waste(result.iterations - tuning.ITERATIONS_A_DIGIT * digits)
        return result.required()
