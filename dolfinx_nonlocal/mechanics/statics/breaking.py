"""Equilibria of brittle bonds. Between two breakings the body is linear."""

import math
from collections.abc import Iterator

import numpy as np

from .balance import Loading, Path, Point
from .follower import FINE, Follower

# Each round breaks the bonds beyond this share of the largest strain. Breaking all that are
# overstretched would take a whole region where one crack should run.
_SHARE = 0.8
_TRACED_SHARE = 0.85  # Of the critical strain, where the load is lowered as the crack grows.
_CHANGE = 0.05  # Of the compliance, between two states of a trace.
_ROUGH = 1e-5  # The relative residual between two rounds.
_LOOSE = 1e-3  # The least share of the next factor that the highest so far can be.
_CUT = 0.1  # What a round leaves of the forces that its broken bonds have set free.


class BrittleFollower(Follower):
    """Solves and breaks in turn."""

    def solve(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """Breaks bonds until the final loading overstretches none."""
        loading = path.at(1.0)
        self._balance.begin(loading)
        u = start if self._balance.is_linear else self._elastic(Point(start, 0.0), path, 1.0).u
        tolerance = _ROUGH
        cut = first = 0.0
        while True:
            u = self._linear(u, loading, tolerance, cut)
            peak = self._body.overstrain(u)
            if peak <= 1 and tolerance == FINE:
                break
            tolerance, cut = (FINE, 0.0) if peak <= 1 else (_ROUGH, _CUT)
            if peak > 1:
                first = first or peak
                share = np.clip(_SHARE * (4 * first / peak) ** 0.5, 0.3, _SHARE)  # If it runs away.
                self._break(u / max(1, share * peak))
        yield Point(u, 1.0)

    def trace(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """States in which the next bond is about to break: each new peak, and enough others."""
        return (self._superposed if self._balance.is_linear else self._searched)(start, path)

    def _searched(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """With obstacles, each factor has to be searched for."""
        point = Point(start, 0.0)
        while (found := self._pressed_onset(point, path, math.inf, level=1.0)) is not None:
            point = found[0]
            self._balance.internal = self._balance.forces(point.u)
            yield point
            self._break(point.u / _TRACED_SHARE)
            self._wasted += 5
            point = self._elastic(point, path, point.factor)

    def _superposed(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        balance = self._balance
        base = start
        unit = shown = 0 * start
        highest = cut = 0.0
        has_base = any(map(balance.norm, path.base))
        while True:
            if has_base:
                balance.begin(path.base)
                base = self._linear(base, path.base, _ROUGH, cut)
                if (peak := self._body.overstrain(base)) > 1:
                    self._break(base / max(1, _SHARE * peak))
                    continue
            balance.begin(path.rate)
            unit = self._linear(unit, path.rate, _ROUGH, cut)
            factor = (
                self._onset(base, unit) if has_base else 1 / np.float64(self._body.overstrain(unit))
            )
            if 0 < highest < factor * _LOOSE:  # The body has come apart, and round-off is left.
                u = self._linear(base + highest * unit, path.at(highest), FINE)
                yield Point(u, float(highest))
                return
            if factor == math.inf:
                return
            u = base + factor * unit
            if cut and (
                factor > highest or balance.norm(unit - shown) > _CHANGE * balance.norm(shown)
            ):
                cut = 0.0
                continue
            if not cut:
                shown = unit
                highest = max(highest, factor)
                balance.internal = balance.forces(u)
                yield Point(u, float(factor))
            self._break(base + factor / _TRACED_SHARE * unit)
            cut = _CUT

    def _linear(
        self, start: np.ndarray, loading: Loading, tolerance: float, cut: float = 0.0
    ) -> np.ndarray:
        if not self._balance.is_linear:
            return self._pressed(Point(start, 0.0), Path(loading, loading)).u
        self._prepare(start, loading.loads)
        u = self._balance.linear(start, loading, tolerance, cut)
        digits = -math.log10(cut or tolerance)
        self._wasted += max(self._balance.iterations - 4 * digits, 0)
        return u

    def _break(self, u: np.ndarray) -> None:
        self._balance.forces(u, may_yield=True)
        self._body.commit()
