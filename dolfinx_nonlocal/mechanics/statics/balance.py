"""Finds where the forces of the bonds and the obstacles balance a loading."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...fracture.body import Body
from ...fracture.fields import is_cracked
from ...fracture.sums import Trial
from ..contact.obstacle_force import ObstacleForce
from ..forces import Motion
from . import tuning
from .lbfgs import Memory, line_search
from .loading import Loading, Path, Point
from .preconditioner import Preconditioner
from .results import Result, Stop


class Control(NamedTuple):
    """A linear measure of the displacement that is prescribed, in place of the factor."""

    gradient: np.ndarray
    target: float


class Goal(NamedTuple):
    """What L-BFGS is to find."""

    tolerance: float  # Of the error in the norm of the energy, relative to the state.
    iterations: int  # The most.
    may_yield: bool = False
    control: Control | None = None
    watched: np.ndarray | None = None  # A linear measure that has to meet the tolerance too.
    radius: float = math.inf  # How far it may move, over the displacement that it starts from.
    stride: float = math.inf  # How far an iteration may move any unknown.
    energy: float = math.inf  # The most that the state's energy counts for, in the tolerance.


class _Iterate(NamedTuple):
    u: np.ndarray
    factor: float
    forces: np.ndarray
    residual: np.ndarray
    trial: Trial | None


class Balance:
    """The two solvers for an equilibrium. Neither makes anything final. All methods are collective.

    Args:
        fixed: Whether each unknown is prescribed.
        check: Is called in each iteration, and may raise.

    Attributes:
        largest_energy: Of the equilibria so far, as force times displacement.
        largest_force: Likewise, as the norm of the nodal forces.
    """

    def __init__(
        self,
        body: Body,
        contact: ObstacleForce | None,
        fixed: np.ndarray,
        preconditioner: Preconditioner,
        check: Callable[[], None],
    ):
        self._comm = body.comm
        self._body = body
        self._contact = contact
        self._precondition = preconditioner
        self._check = check
        self.fixed = fixed
        self.largest_energy = self.largest_force = 0.0

    def note(self, u: np.ndarray, forces: np.ndarray) -> None:
        """Takes in an equilibrium, so that later tolerances are relative to real forces."""
        self.largest_energy = max(self.largest_energy, abs(self.dot(forces, u)))
        self.largest_force = max(self.largest_force, self.norm(forces))

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """The inner product over all ranks."""
        return self._comm.allreduce(float(a @ b))

    def norm(self, a: np.ndarray) -> float:
        """The Euclidean norm over all ranks."""
        return math.sqrt(self.dot(a, a))

    def largest(self, a: np.ndarray) -> float:
        """The largest magnitude of any entry on any rank."""
        return self._comm.allreduce(float(np.abs(a).max(initial=0)), MPI.MAX)

    def forces(self, u: np.ndarray) -> np.ndarray:
        """The forces of the bonds and the obstacles if nothing yields."""
        return self._with_contact(u, self._body.forces(u))

    def residual(self, u: np.ndarray, loading: Loading) -> float:
        """The size of the forces that a guess leaves out of balance, if nothing yields."""
        held = np.where(self.fixed, loading.held, u)
        return self.norm(self._iterate(Point(held, 0.0), loading.loads, may_yield=False).residual)

    def _with_contact(self, u: np.ndarray, of_bonds: np.ndarray) -> np.ndarray:
        if self._contact is None:
            return of_bonds
        forces = self._contact.nodal(Motion(u, u))
        forces[: len(of_bonds)] += of_bonds
        return forces

    def _iterate(self, point: Point, loads: np.ndarray, may_yield: bool) -> _Iterate:
        u = point.u
        trial = self._body.evaluate(u) if may_yield else None
        forces = self.forces(u) if trial is None else self._with_contact(u, trial.forces)
        return _Iterate(*point, forces, (forces + loads) * self._precondition.free, trial)

    def _push(self, u: np.ndarray, rate: Loading) -> np.ndarray:
        """The derivative of the residual by the factor, if nothing yields."""
        push = rate.loads
        if size := self.largest(rate.held):
            share = tuning.DIFFERENCE * self.largest(u) / size
            push = push + (self.forces(u + share * rate.held) - self.forces(u)) / share
        return push * self._precondition.free

    def _round_off(self, u: np.ndarray) -> float:
        """The residual that no solver gets below. It alone counts where there are no forces."""
        lengths = np.abs(u) + self._precondition.extent * (self._contact is not None)
        return tuning.ROUND_OFF * self.norm(self._precondition.stiffnesses * lengths)

    def _is_loose(self, move: np.ndarray, resistance: float, loads: np.ndarray) -> bool:
        """Whether the loads drive a motion whose resistance, as an energy, is only round-off."""
        is_free = abs(resistance) <= tuning.LOOSE * self.dot(
            self._precondition.stiffnesses, move**2
        )
        return is_free and is_cracked(self._body) and self.dot(loads, move) > 0

    def conjugate_gradients(
        self, start: np.ndarray, loading: Loading, tolerance: float, least: float, cut: float = 0.0
    ) -> Result:
        """Solves for a linear body. A fragment that bears no load is no obstacle to it.

        Args:
            tolerance: Of the residual, relative to the loads and the reactions.
            least: The least size that those count with.
            cut: It also stops once the residual is down to this share of what it was.
        """
        u = np.where(self.fixed, loading.held, start)
        _, _, forces, residual, _ = self._iterate(Point(u, 0.0), loading.loads, may_yield=False)
        enough = max(cut * self.norm(residual), self._round_off(u))
        direction = 0 * u
        last = 1.0
        reason = Stop.ITERATIONS
        for iterations in range(tuning.ELASTIC_ITERATIONS):
            applied = self.norm(np.where(self.fixed, forces, loading.loads))
            if self.norm(residual) <= max(tolerance * max(applied, least), enough):
                reason = Stop.CONVERGED
                break
            self._check()
            z = self._precondition(residual)
            product = self.dot(residual, z)
            direction = z + product / last * direction
            last = product
            pull = self.forces(direction)
            stiffness = -self.dot(direction, pull)
            if self._is_loose(direction, stiffness, loading.loads):
                reason = Stop.LOOSE
                break
            if not (stiffness > 0 and product > 0):
                reason = Stop.INDEFINITE if math.isfinite(stiffness) else Stop.NOT_FINITE
                break
            u = u + product / stiffness * direction
            forces = forces + product / stiffness * pull
            residual = (forces + loading.loads) * self._precondition.free
            if iterations == 0:
                enough = max(enough, self._round_off(u))
        return Result(u, 0.0, forces, iterations, reason)

    def minimise(self, start: Point, path: Path, goal: Goal) -> Result:
        """L-BFGS, which goes downhill in energy, and so towards stable states."""
        loading = path.at(start.factor)
        u = np.where(self.fixed, loading.held, start.u)
        push = self._push(u, path.rate) if goal.control else 0 * u
        drive = self._precondition(push) if goal.control else push
        first = now = self._iterate(Point(u, start.factor), loading.loads, goal.may_yield)
        z = self._precondition(now.residual)
        round_off = self._round_off(u + z)
        memory = Memory(self._comm, len(u))
        reason = Stop.ITERATIONS
        for iterations in range(goal.iterations):
            if stop := self._verdict(first, now, z, loading.loads, goal, iterations, round_off):
                reason = stop
                break
            self._check()
            direction = memory.solve(now.residual, z)
            change = 0.0
            if control := goal.control:  # The factor changes so that the step meets the control.
                unit = memory.solve(push, drive)
                miss = control.target - self.dot(control.gradient, now.u + direction)
                change = miss / np.float64(self.dot(control.gradient, unit + path.rate.held))
                direction += change * unit
            slope = self.dot(direction, now.residual + change * push)
            if not 0 < slope < math.inf:
                if memory.forget():
                    continue
                reason = Stop.STRAYED if goal.control else Stop.INDEFINITE
                break
            last, solved = now, z
            now, length = self._search(last, direction, change, slope, push, path, goal)
            z = self._precondition(now.residual)
            change *= length  # The memory is of the stiffness, so the factor's part is taken out.
            memory.add(
                length * direction,
                last.residual + change * push - now.residual,
                solved + change * drive - z,
            )
        return Result(now.u, float(now.factor), now.forces, iterations, reason, now.trial)

    def _search(
        self,
        start: _Iterate,
        direction: np.ndarray,
        change: float,
        slope: float,
        push: np.ndarray,
        path: Path,
        goal: Goal,
    ) -> tuple[_Iterate, float]:
        """The next iterate along a direction and a change of the factor, and its share of both."""
        move = direction + change * path.rate.held if change else direction
        pushed = change * self.dot(direction, push) if change else 0.0

        def probe(length: float) -> tuple[tuple[_Iterate, float], float]:
            factor = start.factor + length * change
            loads = path.base.loads + factor * path.rate.loads
            there = self._iterate(Point(start.u + length * move, factor), loads, goal.may_yield)
            return (there, length), self.dot(direction, there.residual) + (1 - length) * pushed

        # Bonds that yield to too long a step would all have to be tracked.
        longest = math.sqrt(self._energy(start) / slope) if goal.may_yield else 0.0
        longest = longest or math.inf
        if goal.stride < math.inf:
            longest = min(longest, goal.stride / self.largest(direction))
        return line_search(probe, slope, longest)

    def _energy(self, state: _Iterate) -> float:
        """Force times displacement, which errors are compared with."""
        least = tuning.LEAST_FORCE**2 * self.largest_energy
        return max(abs(self.dot(state.forces, state.u)), least)

    def _verdict(
        self,
        first: _Iterate,
        now: _Iterate,
        z: np.ndarray,
        loads: np.ndarray,
        goal: Goal,
        iterations: int,
        round_off: float,
    ) -> Stop | None:
        """Why L-BFGS is to stop at an iterate, given the preconditioner times its residual."""
        dot, norm = self.dot, self.norm
        error = dot(now.residual, z)
        if not math.isfinite(error):
            return Stop.STRAYED if iterations else Stop.NOT_FINITE
        move = now.u - first.u
        if goal.radius < math.inf and norm(move) > goal.radius * norm(first.u):
            return Stop.STRAYED
        is_linear = iterations > 0 and not (goal.may_yield or self._contact)
        if is_linear and self._is_loose(move, dot(move, first.forces - now.forces), loads):
            return Stop.LOOSE
        tolerance = _eased(goal.tolerance, iterations)
        control = goal.control
        if control and abs(dot(control.gradient, now.u) / control.target - 1) > tolerance:
            return None
        if goal.may_yield:  # A weak preconditioner hides the smooth part of the error.
            if self._precondition.quality == 0:
                return Stop.WEAK
            tolerance *= math.sqrt(self._precondition.quality)
        if (size := norm(now.residual)) <= round_off and size <= self._round_off(now.u):
            return Stop.CONVERGED
        # A small crack and a single stiff node have hardly any energy, so they are tested apart.
        is_close = (
            error <= tolerance**2 * min(self._energy(now), goal.energy)
            and size <= tuning.WORST_FORCE * max(self.largest_force, norm(now.forces))
            and (
                goal.watched is None
                or abs(dot(goal.watched, z)) <= tolerance * abs(dot(goal.watched, now.u))
            )
        )
        return Stop.CONVERGED if is_close else None


def _eased(tolerance: float, iterations: int) -> float:
    """The tolerance, which grows if it proves out of reach."""
    doublings = max(iterations - tuning.FULL_TOLERANCE, 0) / tuning.EASING
    return min(tolerance * 2**doublings, max(10 * tolerance, tuning.EASIEST))
