"""Velocity Verlet with a lumped mass, for a list of forces."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...runtime.compiler import compiled
from ...runtime.parallel import anywhere
from ..forces import Force, Motion, total
from ..unknowns import Unknowns


class State(NamedTuple):
    """The unknowns at one time. Its arrays are never changed."""

    time: float
    u: np.ndarray
    velocity: np.ndarray  # That of a constrained dof is its mean over the last step.
    internal: np.ndarray  # The forces that have an energy.
    external: np.ndarray  # The others.
    seen: np.ndarray  # The velocity that those were found for.
    inertia: np.ndarray  # The mass times the acceleration, of the constrained dofs alone.
    work: float  # This rank's share of what the external forces and the constraints have done.
    step: float  # The length of the step that led here.


class Verlet:
    """Steps from one state to another, forth or back.

    Args:
        clock: The Constant that holds the time.

    Attributes:
        fixed: The prescribed unknowns.
        constrained: The dofs among them, which come first.
        inverse: One over the mass, and 0 for those.
        dt: The length of a whole step.
        damping: c in ρ ü + c ρ u̇, for the body's dofs.
        jump: The furthest that a constraint has strayed from its course in a step, on this rank.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        unknowns: Unknowns,
        forces: Sequence[Force],
        mass: np.ndarray,
        clock: fem.Constant,
    ):
        self._comm = comm
        self._unknowns = unknowns
        self._stored = [force for force in forces if force.is_stored]
        self._external = [force for force in forces if not force.is_stored]
        self._keeps_seen = any(getattr(force, "reads_velocity", False) for force in forces)
        self._mass = mass
        self._clock = clock
        self.dt = self.damping = self.jump = 0.0
        self._bcs: Sequence[fem.DirichletBC] = []
        self._is_held = False
        self.fixed = self.constrained = np.empty(0, int)
        self.inverse = np.zeros(len(mass))

    def hold(self, bcs: Sequence[fem.DirichletBC], is_fixed: np.ndarray) -> None:
        """Takes in the constraints and their dofs. Collective."""
        self._bcs = bcs
        self.fixed = np.flatnonzero(is_fixed)
        self._is_held = anywhere(self._comm, is_fixed.any())
        self.constrained = self.fixed[self.fixed < self._unknowns.dofs.stop]
        self.inverse = np.divide(~is_fixed, self._mass, out=0 * self._mass, where=self._mass > 0)

    def targets(self, time: float) -> np.ndarray:
        """Sets the clock, and returns the values of the constrained dofs."""
        if self._clock is not None:
            self._clock.value = time
        if not self._is_held:
            return np.empty(0)
        return self._unknowns.prescribed(self._bcs, time)[self.fixed]

    def external(self, motion: Motion) -> np.ndarray:
        """The forces without an energy, at the clock's time."""
        return total(self._external, motion)

    def internal(self, motion: Motion, is_final: bool) -> np.ndarray:
        """The forces that have an energy. Bonds yield only in a state that is final."""
        internal = total(self._stored, motion, may_yield=is_final)
        for force in self._stored if is_final else ():
            force.commit()
        return internal

    def step(self, old: State, time: float, is_final: bool) -> State:
        """The state at another time. If the user's code raises, nothing has changed."""
        dt = time - old.time
        fixed = self.fixed
        targets = self.targets(time)
        u = np.empty_like(old.u)
        velocity = np.empty_like(old.u)
        half = self._half_step(dt)
        lost = _kick(
            half, self.inverse, self._mass, old.internal, old.external, old.velocity, velocity
        )
        np.multiply(dt, velocity, out=u)
        u += old.u
        before = old.velocity[fixed]
        rates = (targets - old.u[fixed]) / dt
        u[fixed] = targets
        velocity[fixed] = rates

        external = self.external(Motion(u, velocity))
        internal = self.internal(Motion(u, velocity), is_final)
        seen = velocity.copy() if self._keeps_seen else velocity
        mean = external if external is old.external else (external + old.external) / 2
        work = dt * (velocity @ mean)
        lost += _kick(half, self.inverse, self._mass, internal, external, velocity, velocity)
        for force in self._external if is_final else ():
            force.commit()

        gain = self._mass[fixed] * (rates - before)
        pulls = old.internal[fixed] + old.external[fixed] + internal[fixed] + external[fixed]
        work += gain @ (rates + before) / 2 - dt * pulls @ rates / 2 - lost
        # The two rates are those at the middles of their steps. Round-off swamps two tiny steps.
        span = (dt + old.step) / 2
        inertia = gain / span if old.step == 0 or span > 1e-3 * self.dt else old.inertia
        self.jump = max(
            self.jump, np.abs(dt * (rates - before))[: len(self.constrained)].max(initial=0)
        )
        return State(time, u, velocity, internal, external, seen, inertia, old.work + work, dt)

    def _half_step(self, dt: float) -> "_HalfStep":
        if self.damping == 0:
            return _HalfStep(dt / 2, 0, 1.0, dt / 2)
        change = math.expm1(-self.damping * dt / 2)
        return _HalfStep(dt / 2, self._unknowns.dofs.stop, 1 + change, -change / self.damping)

    def shadow_energy(self, grid: State, shown: State) -> float:
        """This rank's share of what a run gains if it starts whole steps from a partial one.

        Steps of length dt conserve the energy less dt²/8 of the squared acceleration.
        """
        squares = [self.inverse @ (state.internal + state.external) ** 2 for state in (grid, shown)]
        return (self.dt**2 - (shown.time - grid.time) ** 2) / 8 * (squares[0] - squares[1])


class _HalfStep(NamedTuple):
    """v becomes decay v + gain a, which is exact for a steady force, whatever the damping."""

    length: float
    damped: int  # How many of the unknowns are.
    decay: float
    gain: float


@compiled
def _kick(
    half: _HalfStep,
    inverse: np.ndarray,
    mass: np.ndarray,
    internal: np.ndarray,
    external: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
) -> float:
    """Takes the velocities through half a step, and returns the energy that damping has taken."""
    lost = 0.0
    for i in range(half.damped):
        force = internal[i] + external[i]
        v = old[i]
        new[i] = half.decay * v + half.gain * inverse[i] * force if inverse[i] else v
        lost += (half.length * force - mass[i] * (new[i] - v)) * (new[i] + v) / 2 * (inverse[i] > 0)
    for i in range(np.uint64(half.damped), np.uint64(len(new))):
        new[i] = old[i] + half.length * inverse[i] * (internal[i] + external[i])
    return lost
