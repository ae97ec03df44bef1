"""Equilibria of softening bonds, through peaks and snap-backs.

Where the load factor stalls or falls, a step prescribes the stretch of the bonds that are
softening, which grows all the way, and solves for the factor.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...fracture.body import Snapshot
from .balance import NoEquilibrium, Path, Point
from .follower import Follower

_TOLERANCE = {1: 3e-4, 2: 1e-3, 3: 2e-3}  # Of a step, in the norm of the energy, by dimension.
_LAST_TOLERANCE = 1e-7  # Of the state that a solve ends with.
_USUAL = 8  # The iterations of a step with a fresh preconditioner.
# What a step may change: the displacement, the force as a share of its peak, and the peak itself.
_MOVE = 0.15
_DROP = 0.06
_OVERSHOOT = 0.005
_FIRST_GROWTH = 0.002  # Of the prescribed stretch.
_MOST_GROWTH = 0.5


class SofteningFollower(Follower):
    """Chooses its steps so that they draw the load curve smoothly."""

    _growth = _FIRST_GROWTH

    def solve(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """The states on the straight way from one loading to another."""
        dot = self._balance.dot
        is_held_still = dot(path.rate.held, path.rate.held) == 0
        wanted = path.at(1.0).loads * ~self._balance.fixed
        largest = 0.0
        for point in self._follow(Point(start, 0.0), path, end=1.0):
            yield point
            borne = dot(path.at(point.factor).loads, wanted)
            largest = max(largest, borne)
            if point.factor < 1 and (is_held_still or point.factor < -1) and borne < 0.3 * largest:
                raise NoEquilibrium

    def trace(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """The states from an equilibrium at the factor 0 on."""
        return self._follow(Point(start, 0.0), path, math.inf)

    def _follow(self, point: Point, path: Path, end: float) -> Iterator[Point]:
        self._peak = self._force = 0.0
        for _ in range(100):  # Each time from a state in which nothing yields.
            self._prepare(point.u, path.at(1.0).loads)
            approach = self._approach if self._balance.is_linear else self._approach_pressed
            if (found := approach(point, path, end)) is None:
                return
            reached, rate = found
            if reached is not point:
                is_far = reached.factor - point.factor > 0.01 * abs(reached.factor)
                self._growth = _FIRST_GROWTH if is_far else self._growth
                yield (point := self._settled(reached))
                if point.factor >= end:
                    return
            while (control := self._body.yielding(point.u, rate.u)) is not None:
                if (new := self._step(point, rate, control, path, end)) is None:
                    point = self._forced(point, rate, control, path)
                    break
                rate = Point(new.u - point.u, new.factor - point.factor)
                yield (point := new)
                if point.factor >= end:
                    return
        raise RuntimeError(
            "The load curve could not be followed further. Go on with DynamicProblem, or hold the "
            "parts that have come loose."
        )

    def _approach(self, point: Point, path: Path, end: float) -> tuple[Point, Point] | None:
        """The equilibrium at which a bond is about to yield, or the last, and the rate to it."""
        further = self._elastic(point, path, end if end < math.inf else point.factor + 1)
        rate = Point((further.u - point.u) / (further.factor - point.factor), 1.0)
        share = self._onset(point.u, rate.u, end - point.factor)
        if share == math.inf:
            return None
        if share >= end - point.factor:
            return further, rate
        if share <= 1e-6 * abs(point.factor) and point.factor != 0:
            return point, rate
        guess = Point(point.u + share * rate.u, point.factor + share)
        return self._elastic(guess, path, guess.factor), rate

    def _approach_pressed(self, point: Point, path: Path, end: float) -> tuple[Point, Point] | None:
        """Likewise with obstacles."""
        self._body.predict(point.u)
        level = max(1.0, self._body.overstrain(point.u) + 1e-4)
        if (found := self._pressed_onset(point, path, end, level)) is None:
            return None
        reached, near = found
        return reached, Point((reached.u - near.u) / (reached.factor - near.factor), 1.0)

    def _settled(self, point: Point) -> Point:
        self._body.predict(point.u)
        self._balance.internal = self._balance.forces(point.u)
        return self._accepted(point)

    def _accepted(self, point: Point) -> Point:
        balance = self._balance
        self._body.commit()
        balance.scale = max(balance.scale, abs(balance.dot(balance.internal, point.u)))
        self._force = balance.norm(balance.internal)
        self._peak = max(self._peak, self._force)
        return point

    def _guess(self, point: Point, rate: Point, control: np.ndarray) -> Point:
        """Goes on along a rate."""
        dot = self._balance.dot
        share = self._growth * dot(control, point.u) / dot(control, rate.u)
        return self._anticipated(
            Point(point.u + share * rate.u, point.factor + share * rate.factor)
        )

    def _anticipated(self, guess: Point) -> Point:
        """Sets the bonds up for a state."""
        self._body.predict(guess.u)
        self._body.unlock(guess.u)
        return guess

    def _step(
        self, point: Point, rate: Point, control: np.ndarray, path: Path, end: float
    ) -> Point | None:
        """The next equilibrium, or None if even short steps find none."""
        balance = self._balance
        body = self._body
        before = body.snapshot()
        tolerance = _TOLERANCE[body.term.geometry.cell.dim]
        for attempt in range(8):
            is_driven = attempt < 2 and self._is_driven(point, rate)
            guess = self._guess(point, rate, point.u if is_driven else control)
            self._prepare(guess.u, path.at(point.factor).loads)
            found = balance.nonlinear(guess, path, tolerance, None if is_driven else control)
            self._wasted += max(balance.iterations - _USUAL, 0)
            excess = math.inf if found is None else self._excess(point, found)
            if found is not None and (excess < 2 or attempt > 5):
                if found.factor >= end:
                    body.restore(before)
                    guess = self._ending(point, found, end)
                    found = balance.nonlinear(guess, path, _LAST_TOLERANCE)
                if found is not None:
                    self._prune(before, guess, found)
                    self._growth = np.clip(self._growth / max(excess, 0.3), 1e-4, _MOST_GROWTH)
                    return self._accepted(found)
            body.restore(before)
            self._growth /= min(max(excess, 2), 4)
            # Most likely the strain has gathered in some of the bonds, so those are to be held.
            seen = Point(balance.reached.u - point.u, balance.reached.factor - point.factor)
            if (
                not (is_driven and attempt == 0)
                and (focused := body.yielding(point.u, seen.u)) is not None
            ):
                rate = seen
                control = focused
        return None

    def _prune(self, before: Snapshot, guess: Point, found: Point) -> None:
        """Stops tracking the bonds that only a stray iterate has stretched, if they are many."""
        body = self._body
        idle = np.count_nonzero(body.tracked.secants[len(before.tracked[0].offset) :] == 1)
        if body.comm.allreduce(idle) > 0.1 * body.comm.allreduce(len(body.tracked)):
            body.restore(before)
            self._anticipated(guess)
            self._balance.forces(found.u, may_yield=True)

    def _is_driven(self, point: Point, rate: Point) -> bool:
        """Whether the factor keeps pace with the body, so that it can be prescribed.

        That is safest, and it passes over the tiny snap-backs of single cells.
        """
        balance = self._balance
        moved = balance.dot(rate.u, point.u) / balance.dot(point.u, point.u)
        return moved > 0 and rate.factor > 0.6 * abs(point.factor) * moved

    def _ending(self, point: Point, beyond: Point, end: float) -> Point:
        """Like `_guess`, for the last factor, which lies between two equilibria."""
        share = (end - point.factor) / (beyond.factor - point.factor)
        return self._anticipated(Point(point.u + share * (beyond.u - point.u), end))

    def _excess(self, old: Point, new: Point) -> float:
        """A step's length, over what it should be."""
        balance = self._balance
        force = balance.norm(balance.internal)
        drop = (self._force - force) / max(self._peak, force)
        move = balance.norm(new.u - old.u) / balance.norm(old.u)
        move /= 1 + (1 - force / max(self._peak, force)) ** 2  # The tail is smooth.
        return max(move / _MOVE, drop / (_OVERSHOOT if self._force == self._peak else _DROP))

    def _forced(self, point: Point, rate: Point, control: np.ndarray, path: Path) -> Point:
        """Takes the damage of a short step as it comes, and unloads to load again from there."""
        self._growth = 0.02
        self._balance.forces(self._guess(point, rate, control).u, may_yield=True)
        self._body.commit()
        return self._elastic(Point(point.u, 0.0), path, min(point.factor, 0.0))
