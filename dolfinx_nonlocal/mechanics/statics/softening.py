"""Equilibria of softening bonds, through peaks and snap-backs.

A step is *driven* if it prescribes the load factor. Where that stalls or falls, a step prescribes
the stretch of the bonds that are softening, which grows all the way, and solves for the factor.
Where neither gets on, the body *jumps* to the stable state of a slightly larger displacement.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...fracture.body import Snapshot
from . import tuning, yielding
from .balance import Control, Goal
from .loading import Path, Point
from .path_solver import PathSolver
from .results import NoEquilibrium, Result, Stop, giving_up


class SofteningSolver(PathSolver):
    """Chooses its steps so that they draw the load curve smoothly."""

    def solve(self, start: Result, path: Path) -> Iterator[Result]:
        """The states on the straight way from one loading to another."""
        dot = self.balance.dot
        is_held_still = dot(path.rate.held, path.rate.held) == 0
        wanted = path.at(1.0).loads * ~self.balance.fixed
        largest = 0.0
        for result in _Walk(self, start, path, end=1.0, drop=tuning.DROP):
            yield result
            borne = dot(path.at(result.factor).loads, wanted)
            largest = max(largest, borne)
            is_spent = borne < tuning.COLLAPSE * largest and (is_held_still or result.factor < -1)
            if result.factor < 1 and is_spent:
                raise NoEquilibrium
        if result.factor < 1:
            raise giving_up("the loading moves the body too far")

    def trace(self, start: Result, path: Path, until: float) -> Iterator[Result]:
        """The states from an equilibrium at the factor 0 on."""
        drop = np.clip((1 - until) / tuning.FALLING_STEPS, tuning.OVERSHOOT, tuning.DROP)
        return iter(_Walk(self, start, path, math.inf, drop))


class _Walk:
    """The way along one path, from an equilibrium up to a last factor.

    Args:
        drop: The share of its peak by which the force may fall in a step.
    """

    def __init__(self, solver: PathSolver, start: Result, path: Path, end: float, drop: float):
        self._body = solver.body
        self._balance = solver.balance
        self._preconditioner = solver.preconditioner
        self._elastic = solver.elastic
        self._start = start
        self._path = path
        self._end = end
        self._drop = drop
        tolerance = tuning.STEP[solver.body.dim]
        self._goal = Goal(tolerance, tuning.STEP_ITERATIONS, may_yield=True, radius=1.0)
        self._growth = tuning.FIRST_GROWTH  # Of what the next step prescribes.
        self._was_driven = True
        self._peak = 0.0  # The largest norm of the forces.
        self._too_high = math.inf  # The last factor that a driven step has failed to reach.
        self._setbacks = self._jumps = 0  # Since the damage last grew notably.
        self._dissipated = self._body.comm.allreduce(self._body.dissipated)  # By then.
        self._milestone = start.u, self._dissipated  # The last state that differed much.
        self._iterations = 0  # Since that.

    def __iter__(self) -> Iterator[Result]:
        last = self._start
        rate: Point | None = None
        while last.factor < self._end:
            control = None if rate is None else yielding.control(self._body, last.u, rate.u)
            if self._setbacks >= tuning.SETBACKS or self._iterations > tuning.CRAWLING:
                last, rate = self._jump(last), None
            elif rate is None or control is None:
                if (found := self._elastic.onset(last, self._path, self._end)) is None:
                    return
                last, rate = self._approached(last, found[0]), found[1]
            elif step := self._step(last, rate, control):
                last, rate = step, step.point.minus(last.point)
            else:
                self._setbacks = tuning.SETBACKS
                continue
            self._note(last)
            yield last

    def _note(self, state: Result) -> None:
        self._peak = max(self._peak, self._balance.norm(state.forces))
        dissipated = self._body.comm.allreduce(self._body.dissipated)
        energy = abs(self._balance.dot(state.forces, state.u))
        if dissipated - self._dissipated > tuning.PROGRESS * energy:
            self._dissipated = dissipated
            self._setbacks = self._jumps = 0
        # Where many cracks compete, each step may succeed and yet get nowhere.
        u, lost = self._milestone
        has_moved = self._balance.norm(state.u - u) > tuning.MOVE * self._balance.norm(u)
        if has_moved or dissipated > (1 + tuning.RUN) * lost:
            self._milestone, self._iterations = (state.u, dissipated), 0

    def _approached(self, last: Result, onset: Result) -> Result:
        """Makes the end of an elastic stretch final."""
        self._setbacks += 1
        is_far = self._balance.norm(onset.u - last.u) > tuning.JUMP * self._balance.norm(onset.u)
        self._growth = tuning.FIRST_GROWTH if is_far else self._growth
        self._was_driven = True
        self._body.accept_elastic(onset.u)
        return onset

    def _step(self, last: Result, rate: Point, control: np.ndarray) -> Result | None:
        """The next equilibrium, with its damage made final. None if even short steps find none."""
        body = self._body
        before = body.snapshot()
        energy, size = yielding.crack_energy(body), yielding.crack_size(body)
        longer = math.inf  # The excess of the last attempt that prescribed the stretch.
        for attempt in range(tuning.ATTEMPTS):
            is_driven = attempt < tuning.DRIVEN_ATTEMPTS and self._is_driven(last.point, rate)
            guess, found = self._attempt(last.point, rate, control, is_driven)
            excess = self._excess(last, found) if found.is_converged else math.inf
            # If a shorter step changes as much, the curve has a gap, which no step resolves.
            if found.is_converged and (excess < 2 or excess > tuning.GAP * longer):
                guess, found = self._up_to_the_end(before, last.point, guess, found)
                if found.is_converged:
                    self._accepted(before, guess, found)
                    # A crack that runs far in one step is too tough, since its onsets lag behind.
                    spent = body.comm.allreduce(body.dissipated - before.dissipated)
                    run = is_driven * spent / (tuning.RUN * energy)
                    run = max(run, (yielding.crack_size(body) - size) / tuning.ADVANCE)
                    excess = max(excess, run)
                    if run < 2 or not is_driven:
                        self._growth = np.clip(self._growth / max(excess, 0.3), *tuning.GROWTH)
                        self._was_driven = is_driven
                        return found
            body.restore(before)
            if found.reason in (Stop.NOT_FINITE, Stop.WEAK):  # No shorter step helps.
                found.required()
            if is_driven and found.reason is Stop.STRAYED:
                self._too_high = found.factor
            longer = longer if is_driven else excess
            self._setbacks += 1
            self._growth /= min(max(excess, 2), 4)
            # Most likely the strain has gathered in some of the bonds, so those are to be held.
            seen = found.point.minus(last.point)
            focused = yielding.control(body, last.u, seen.u)
            if focused is not None and not (is_driven and attempt == 0):
                rate, control = seen, focused
        return None

    def _is_driven(self, last: Point, rate: Point) -> bool:
        """Whether the factor keeps pace with the body, so that it can be prescribed.

        That is safest, and it passes over the tiny snap-backs of single cells.
        """
        norm = self._balance.norm
        move = norm(rate.u)
        if not self._was_driven and move < tuning.NOISE * norm(last.u):
            return False
        if not rate.factor * norm(last.u - self._start.u) > tuning.PACE * abs(last.factor) * move:
            return False
        return not last.factor < self._too_high <= self._ahead(last, rate, self._growth).factor

    def _ahead(self, last: Point, rate: Point, growth: float) -> Point:
        """The state along a rate that differs from the last by a share of its displacement."""
        return last.plus(growth * self._balance.norm(last.u) / self._balance.norm(rate.u), rate)

    def _attempt(
        self, last: Point, rate: Point, control: np.ndarray, is_driven: bool
    ) -> tuple[Point, Result]:
        """Goes on along a rate, and solves there. Returns the guess too."""
        dot = self._balance.dot
        if is_driven:
            straight = self._ahead(last, rate, self._growth)
        else:
            straight = last.plus(self._growth * dot(control, last.u) / dot(control, rate.u), rate)
        self._preconditioner.update(straight.u, self._path.at(last.factor).loads)
        most = min(tuning.NUDGE_STEPS * self._growth, tuning.NUDGE_SHARE)
        nudge = yielding.nudge(self._body, self._preconditioner, straight.u, control, most)
        guess = straight._replace(u=straight.u + nudge)
        self._body.anticipate(guess.u)
        goal = self._goal._replace(
            control=None if is_driven else Control(control, dot(control, straight.u)),
            watched=control,
            energy=tuning.BEYOND_CRACK * yielding.crack_energy(self._body),
        )
        found = self._balance.minimise(guess, self._path, goal)
        self._preconditioner.waste(found.iterations - tuning.USUAL_ITERATIONS)
        self._iterations += found.iterations
        return guess, found

    def _excess(self, old: Result, new: Result) -> float:
        """A step's length, over what it should be."""
        norm = self._balance.norm
        before, force = norm(old.forces), norm(new.forces)
        peak = max(self._peak, force)
        move = norm(new.u - old.u) / norm(old.u)
        move /= 1 + (1 - force / peak) ** 2  # The tail is smooth.
        drop = tuning.OVERSHOOT if before == self._peak else self._drop
        return max(move / tuning.MOVE, (before - force) / peak / drop)

    def _jump(self, last: Result) -> Result:
        """The state that a stiff testing machine would reach with a little more displacement."""
        if self._jumps >= tuning.JUMPS:
            raise giving_up("the load curve could not be followed further")
        balance, path = self._balance, self._path
        before = self._body.snapshot()
        rate = self._elastic.rate(last, path)
        guess = self._ahead(last.point, rate, tuning.JUMP * 2**self._jumps)
        self._body.anticipate(guess.u)
        loads = path.rate.loads * ~balance.fixed
        control = Control(loads, balance.dot(loads, guess.u)) if balance.norm(loads) else None
        found = self._settled(guess, self._goal._replace(control=control))
        guess, found = self._up_to_the_end(before, last.point, guess, found.required())
        self._growth = tuning.FIRST_GROWTH
        self._setbacks = self._iterations = 0
        self._jumps += 1
        return self._accepted(before, guess, found.required())

    def _settled(self, start: Point, goal: Goal) -> Result:
        """Goes downhill for as long as it takes, with a preconditioner that follows the cracks."""
        balance = self._balance
        goal = goal._replace(radius=tuning.RUNAWAY_MOVE)
        point = start
        for _ in range(tuning.RESTARTS):
            found = balance.minimise(point, self._path, goal)
            if found.reason not in (Stop.ITERATIONS, Stop.STRAYED):
                break
            loads = self._path.at(found.factor).loads
            if balance.dot(loads, found.u - start.u) > tuning.RUNAWAY_MOVE * balance.largest_energy:
                return found._replace(reason=Stop.LOOSE)
            if found.reason is Stop.STRAYED and goal.radius == tuning.RUNAWAY_MOVE:
                goal = goal._replace(radius=tuning.STAGE)
                continue
            point = found.point
            self._body.drop_corrections(point.u)
            self._preconditioner.expire()
            self._preconditioner.update(point.u, loads)
        return found

    def _up_to_the_end(
        self, before: Snapshot, last: Point, guess: Point, found: Result
    ) -> tuple[Point, Result]:
        """The guess and the result, or those at the last factor if the result lies beyond it."""
        if found.factor < self._end:
            return guess, found
        change = found.point.minus(last)
        guess = last.plus((self._end - last.factor) / change.factor, change)
        start = guess._replace(factor=self._end)
        # Each pass has the onsets of the last one's state, so that a reloading finds them again.
        for tolerance in tuning.LAST_STEP:
            guess = start
            self._body.restore(before)
            self._body.anticipate(guess.u)
            found = self._settled(guess, self._goal._replace(tolerance=tolerance))
            if not found.is_converged:
                break
            start = found.point
        return guess, found

    def _accepted(self, before: Snapshot, guess: Point, found: Result) -> Result:
        """Makes the damage final. Bonds that only a stray iterate has stretched stay untracked."""
        body = self._body
        assert found.trial is not None
        idle = np.count_nonzero(body.tracked.secants[len(before.tracked[0].offset) :] == 1)
        if body.comm.allreduce(idle) > tuning.STRAY_BONDS * body.comm.allreduce(len(body.tracked)):
            body.restore(before)
            body.anticipate(guess.u)
        body.accept(found.trial)
        return found
