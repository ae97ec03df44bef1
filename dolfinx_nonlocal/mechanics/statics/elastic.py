"""Equilibria in which nothing yields, and the factor at which that ends."""

import functools
import math

import numpy as np

from ...fracture.body import Body
from ...fracture.fields import least_onset
from . import tuning
from .balance import Balance, Goal
from .loading import Path, Point
from .preconditioner import Preconditioner
from .results import Result, Stop, giving_up


class ElasticSolver:
    """For a body without obstacles, which is linear unless a crack closes. It is all collective.

    Attributes:
        farthest: The displacement beyond which a search for more damage is given up.
    """

    def __init__(self, body: Body, balance: Balance, preconditioner: Preconditioner):
        self._body = body
        self._balance = balance
        self._preconditioner = preconditioner
        # About how far the body stretches before anything yields.
        self._stretch = min(least_onset(body), 1.0) * preconditioner.extent
        self.farthest = tuning.FARTHEST * self._stretch

    def solve(
        self, start: Point, path: Path, factor: float, tolerance: float = tuning.ELASTIC
    ) -> Result:
        """The equilibrium at a factor, from a state that is near it."""
        self._preconditioner.update(start.u, path.at(factor).loads)
        goal = Goal(tolerance, tuning.ELASTIC_ITERATIONS)
        return self._balance.minimise(Point(start.u, factor), path, goal)

    def rate(self, start: Result, path: Path) -> Point:
        """The derivative of an equilibrium by the factor."""
        step = tuning.JUMP * self._balance.largest(start.u) / self._reach(path)
        further = self.solve(start.point, path, start.factor + step).required()
        return Point((further.u - start.u) / step, 1.0)

    def _reach(self, path: Path) -> float:
        """About how far a unit of the factor moves the unknown that it moves most."""
        free = self._preconditioner.free
        moves = path.rate.held + self._preconditioner(path.rate.loads * free)
        return self._balance.largest(moves) or 1e-300

    def _first_guess(self, start: Result, path: Path, factor: float) -> Point:
        """The multiple of a state that suits another loading best. It is exact if in proportion."""
        balance = self._balance
        loading = path.at(factor)
        energy = -balance.dot(start.forces, start.u)
        work = balance.dot(loading.loads * ~balance.fixed, start.u) - balance.dot(
            start.forces, loading.held
        )
        guesses = [start.u, start.u * max(work / energy, 0)] if energy > 0 else [start.u]
        return Point(min(guesses, key=lambda u: balance.residual(u, loading)), factor)

    def _longest_step(self, path: Path, factor: float) -> float:
        """By how much the factor may grow between two looks at the strains."""
        return math.inf

    def onset(self, start: Result, path: Path, end: float) -> tuple[Result, Point] | None:
        """The next equilibrium in which a bond is about to yield, or else the one at the end.

        It is a secant method on whole states, so that it is exact at once for a linear body.

        Returns:
            That equilibrium and its derivative by the factor, or None if no factor gets there.
        """
        norm = self._balance.norm
        self._preconditioner.update(start.u, path.at(start.factor).loads)
        level = max(1.0, self._body.overstrain(start.u) + tuning.ONSET)
        step = end - start.factor if end < math.inf else self._stretch / self._reach(path)
        below, above = start.factor, math.inf  # The onset lies between these factors.
        last = start.point
        factor = min(below + min(step, self._longest_step(path, below)), end)
        guess = self._first_guess(start, path, factor)
        tolerance = tuning.ELASTIC if end < math.inf else tuning.TRACED
        if end == math.inf and start.trial is not None:  # No closer than the step that led here.
            tolerance = tuning.ONSET
        for _ in range(tuning.SEARCHES):
            found = self.solve(guess, path, factor, tolerance).required()
            rate = Point((found.u - last.u) / (factor - last.factor), 1.0)
            excess = self._body.overstrain(found.u) - level
            below, above = (factor, above) if excess < 0 else (below, factor)
            is_met = abs(excess) < tuning.ONSET / 2 and last.u is not start.u
            is_narrow = (above - below) * norm(rate.u) < tuning.ONSET * norm(found.u)
            if is_met or is_narrow or (factor >= end and excess < tuning.ONSET):
                return found, rate
            if above == math.inf and self._balance.largest(found.u) > self.farthest:
                return None
            step = min(tuning.WIDENING * (below - start.factor), self._longest_step(path, below))
            limit = above if above < math.inf else min(below + step, end)
            last = found.point
            share = self._crossing(last, rate, below - factor, limit - factor, level)
            if share is not None:
                factor += share
            else:
                factor = (below + above) / 2 if above < math.inf else limit
            if factor == last.factor:
                return found, rate
            guess = last.plus(factor - last.factor, rate)
        raise giving_up("the load at which the next bond yields was not found")

    def _crossing(
        self, point: Point, rate: Point, low: float, high: float, level: float
    ) -> float | None:
        """The share of a rate, between two bounds, that brings the overstrain to a level."""
        from scipy.optimize import brentq  # Slow to import.

        @functools.cache
        def excess(share: float) -> float:
            return self._body.overstrain(point.u + share * rate.u) - level

        if not excess(low) < 0 < excess(high):
            return None
        return brentq(excess, low, high, xtol=1e-10 * (high - low), disp=False)


class ContactSolver(ElasticSolver):
    """For a body with obstacles, whose stiffness changes with the points that touch.

    Args:
        spacing: The size of a cell. An obstacle moves by at most that at a time, so that it skips
            no part of the body.
    """

    def __init__(
        self, body: Body, balance: Balance, preconditioner: Preconditioner, spacing: float
    ):
        super().__init__(body, balance, preconditioner)
        self._spacing = spacing
        self.farthest = tuning.FARTHEST_CONTACT * preconditioner.extent

    def solve(self, start: Point, path: Path, factor: float, tolerance: float = 0.0) -> Result:
        """The equilibrium at a factor, in steps from a state on the path, to its own tolerance."""
        moved = abs(factor - start.factor) * self._balance.largest(path.rate.held)
        steps = int(np.clip(np.ceil(moved / self._spacing), 1, tuning.SEARCHES))
        for between in np.linspace(start.factor, factor, steps + 1)[1:]:
            result = self._in_rounds(Point(start.u, float(between)), path)
            if not result.is_converged:
                break
            start = result.point
        return result

    def _first_guess(self, start: Result, path: Path, factor: float) -> Point:
        return start.point

    def _longest_step(self, path: Path, factor: float) -> float:
        return max(self._spacing / self._reach(path), tuning.CONTACT_GROWTH * abs(factor))

    def _in_rounds(self, point: Point, path: Path) -> Result:
        """Each round has the points that touch by then in its preconditioner."""
        balance = self._balance
        loading = path.at(point.factor)
        start = point.u
        # A load must not throw the body past the obstacles that it falls on.
        stride = self._spacing if balance.norm(loading.loads) else math.inf
        for done in range(tuning.ROUNDS):
            u = np.where(balance.fixed, loading.held, point.u)
            self._preconditioner.update(u, loading.loads, follows_contact=True)
            goal = Goal(tuning.CONTACT, tuning.USUAL_ITERATIONS * (1 + done), stride=stride)
            result = balance.minimise(point, path, goal)
            moved = (result.u - start) * ~balance.fixed
            if balance.largest(moved) > self.farthest and balance.dot(moved, loading.loads) > 0:
                return result._replace(reason=Stop.LOOSE)
            if result.reason is not Stop.ITERATIONS:
                break
            point = result.point
            stride = max(stride, tuning.CONTACT_GROWTH * balance.largest(moved))
        return result
