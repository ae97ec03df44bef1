"""Finds where a list of forces balances a load."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..forces import Force, Motion, total

_MEMORY = 30  # The steps that L-BFGS keeps.
_ITERATIONS = 200  # The most, for bonds that yield.


class NoEquilibrium(RuntimeError):
    """A load has nothing to balance it."""

    def __str__(self) -> str:
        return (
            "There is no equilibrium: a part that bears a load has come loose, as happens beyond "
            "the largest force that the body can take. Prescribe displacements instead of forces, "
            "follow the load curve with trace(), or follow the failure with DynamicProblem."
        )


class Loading(NamedTuple):
    """Arrays of the unknowns."""

    loads: np.ndarray
    held: np.ndarray  # The constraints' values, and zero on the other dofs.


class Path(NamedTuple):
    """A loading that is linear in a factor."""

    base: Loading
    rate: Loading

    def at(self, factor: float) -> Loading:
        """The loading for this factor."""
        return Loading(*(a + factor * b for a, b in zip(self.base, self.rate, strict=True)))


class Point(NamedTuple):
    """A state on a path."""

    u: np.ndarray
    factor: float


class Balance:
    """The solvers for equilibrium. All methods are collective.

    Args:
        forces: Those that have an energy.
        precondition: An approximate inverse of their stiffness.
        check: Is called in each iteration, and may raise.

    Attributes:
        free: Whether each owned dof is to be solved for.
        is_linear: Whether the forces are, for as long as nothing yields. With contact they are not.
        scale: The largest force times displacement so far, which tolerances are relative to.
        size: The largest squared force so far, which residuals are compared with.
        reached: How far the last nonlinear solve got, even if it failed.
        iterations: Those of the last solve.
        internal: The forces in the state that it has found.
    """

    def __init__(
        self, comm: MPI.Comm, forces: Sequence[Force], fixed: np.ndarray, precondition: Callable
    ):
        self._comm = comm
        self._forces = forces
        self._precondition = precondition
        self.fixed = fixed
        self.free = ~fixed
        self.is_linear = all(force.is_linear for force in forces)
        self.check: Callable[[], None] = lambda: None
        self.scale = self.size = 0.0
        self.iterations = 0

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """Over all ranks."""
        return self._comm.allreduce(float(a @ b))

    def norm(self, a: np.ndarray) -> float:
        """Over all ranks."""
        return math.sqrt(self.dot(a, a))

    def forces(self, u: np.ndarray, may_yield: bool = False) -> np.ndarray:
        """The sum of the forces."""
        return total(self._forces, Motion(u, u), may_yield)

    def _change(self, u: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """The derivative of the forces along a rate, if nothing yields."""
        if self.is_linear:
            return self.forces(rate)
        share = 1e-6 * self.norm(u) / self.norm(rate)
        return (self.forces(u + share * rate) - self.forces(u)) / share

    def reach(self, held: np.ndarray, loads: np.ndarray | None = None) -> float:
        """About how far a loading moves the unknown that it moves most."""
        moves = np.abs(held if loads is None else held + self._solved(loads * self.free))
        return self._comm.allreduce(moves.max(initial=0), MPI.MAX)

    def _solved(self, residual: np.ndarray) -> np.ndarray:
        return self._precondition(residual) * self.free

    def begin(self, loading: Loading) -> None:
        """Starts the `size` afresh. A part that constraints move rigidly leaves no other force."""
        self.size = (
            (1e-3 * self.norm(self.forces(loading.held))) ** 2 if self.norm(loading.held) else 0.0
        )

    def linear(
        self, start: np.ndarray, loading: Loading, tolerance: float, cut: float = 0.0
    ) -> np.ndarray:
        """Conjugate gradients. A fragment that bears no load is no obstacle to them.

        Args:
            cut: It also stops once the residual is down to this share of what it was.
        """
        u = np.where(self.fixed, loading.held, start)
        self.internal = self.forces(u)
        residual = (self.internal + loading.loads) * self.free
        applied = np.where(self.fixed, self.internal, loading.loads)
        self.size = max(self.size, self.dot(applied, applied))
        goal = max(tolerance**2 * self.size, cut**2 * self.dot(residual, residual))
        direction = 0 * u
        last = 1.0
        gained = 0.0
        usual = abs(self.dot(loading.loads, u))
        for self.iterations in itertools.count():
            if self.dot(residual, residual) <= goal:
                break
            self.check()
            z = self._solved(residual)
            product = self.dot(residual, z)
            direction = z + product / last * direction
            last = product
            pull = self.forces(direction)
            stiffness = -self.dot(direction, pull)
            # A loose part takes up work without end.
            usual += product * (self.iterations == 0)
            gained += product**2 / stiffness if stiffness > 0 else np.inf
            if not gained < 1e9 * usual or self.iterations > 2000:
                raise NoEquilibrium
            u += product / stiffness * direction
            self.internal += product / stiffness * pull
            residual = (self.internal + loading.loads) * self.free
        if cut == 0:  # A loose part lets u grow until the running sums are all round-off.
            self.internal = self.forces(u)
            residual = (self.internal + loading.loads) * self.free
            if not self.dot(residual, residual) <= max(1e-12, 4 * tolerance**2) * self.size:
                raise NoEquilibrium
        return u

    def nonlinear(
        self,
        start: Point,
        path: Path,
        tolerance: float,
        control: np.ndarray | None = None,
        may_yield: bool = True,
        most: int = _ITERATIONS,
    ) -> Point | None:
        """L-BFGS, which goes downhill in energy and so finds stable states. None if it fails.

        Args:
            control: With it the factor is an unknown too, and control·u keeps its value.
            most: The iterations.
        """
        u = np.where(self.fixed, path.at(start.factor).held, start.u)
        factor = start.factor
        push = drive = np.zeros(0)
        if control is not None:  # The forces of a unit factor, and their effect.
            push = path.rate.loads
            if self.norm(path.rate.held):
                push = push + self._change(u, path.rate.held)
            push = push * self.free
            drive = self._solved(push)

        def residual_at(u: np.ndarray, factor: float) -> np.ndarray:
            self.internal = self.forces(u, may_yield)
            return (self.internal + path.base.loads + factor * path.rate.loads) * self.free

        residual = residual_at(u, factor)
        z = self._solved(residual)
        self.reached = Point(u, factor)
        memory = _Memory(self._comm, len(u))
        for self.iterations in range(most):
            energy = max(abs(self.dot(self.internal, u)), 1e-4 * self.scale)
            # Round-off may keep it from its goal, and so may nodes that creep on softened bonds.
            # And a bond may rest just where it closes, at which its share of the pressure jumps.
            goal = min(tolerance * 2 ** max(self.iterations / 12 - 2, 0), max(10 * tolerance, 1e-4))
            if self.dot(residual, z) <= goal**2 * energy:
                # A force at a single stiff node has hardly any energy.
                self.size = max(self.size, self.norm(self.internal - residual) ** 2)
                if not may_yield or self.norm(residual) ** 2 <= 0.04**2 * self.size:
                    return Point(u, factor)
            self.check()
            direction = memory.solve(residual, z)
            if control is not None:
                unit = memory.solve(push, drive)
                leverage = self.dot(control, unit + path.rate.held)
                if leverage == 0:
                    return None
                change = -self.dot(control, direction) / leverage
                factor += change
                u = u + change * path.rate.held
                direction += change * unit
                residual = residual + change * push
                z = z + change * drive
            work = self.dot(direction, residual)
            if not 0 < work < np.inf:
                if not memory.forget():
                    return None
                residual = residual_at(u, factor)
                z = self._solved(residual)
                continue
            longest = math.sqrt(energy / work) if energy and may_yield else math.inf
            at_factor = functools.partial(residual_at, factor=factor)
            length, after = self._search(at_factor, u, direction, work, longest)
            u = u + length * direction
            solved = self._solved(after)
            memory.add(length * direction, residual - after, z - solved)
            self.reached = Point(u, factor)
            if may_yield and self.norm(u - start.u) > self.norm(start.u):
                return None  # It has left the path.
            residual = after
            z = solved
        return None

    def _search(
        self,
        residual_at: Callable,
        u: np.ndarray,
        direction: np.ndarray,
        work: float,
        longest: float,
    ) -> tuple[float, np.ndarray]:
        """A length along the direction at which the forces have done most of their work."""
        below = 0.0, work
        above = None
        length = min(1.0, longest)
        for _ in range(8):
            residual = residual_at(u + length * direction)
            left = self.dot(direction, residual)
            if -0.8 * work <= left <= 0.8 * work or (left > 0 and length >= longest):
                return length, residual
            found = length, residual
            below, above = ((length, left), above) if left > 0 else (below, (length, left))
            if above is None:
                length = min(4 * length, longest)
            else:
                share = np.clip(below[1] / (below[1] - above[1]), 0.1, 0.9)
                length = below[0] + share * (above[0] - below[0])
        return found


class _Memory:
    """L-BFGS's inverse stiffness, from the last steps s and their changes y in the gradient."""

    def __init__(self, comm: MPI.Comm, size: int):
        self._comm = comm
        self._steps, self._changes, self._solved = np.empty((3, _MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))  # The upper triangle of s·y.
        self._count = 0

    def forget(self) -> bool:
        """Drops all steps, and says whether there were any."""
        count, self._count = self._count, 0
        return count > 0

    def add(self, step: np.ndarray, change: np.ndarray, solved: np.ndarray) -> None:
        """Takes in a step, its y, and the preconditioner times that."""
        if self._count == _MEMORY:
            kept = _MEMORY // 2
            for rows in (self._steps, self._changes, self._solved):
                rows[:kept] = rows[-kept:]
            self._products[:kept, :kept] = self._products[-kept:, -kept:]
            self._count = kept
        k = self._count
        self._steps[k] = step
        products = self._comm.allreduce(self._steps[: k + 1] @ change)
        if products[k] > 0:  # Elsewhere the energy curves downwards.
            self._changes[k] = change
            self._solved[k] = solved
            self._products[: k + 1, k] = products
            self._count += 1
        self._inverse = np.linalg.inv(self._products[: self._count, : self._count])

    def solve(self, forces: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """The displacement for some forces, given the preconditioner times them."""
        k = self._count
        if k == 0:
            return solved.copy()
        first = self._inverse @ self._comm.allreduce(self._steps[:k] @ forces)
        result = solved - first @ self._solved[:k]
        excess = self._products.diagonal()[:k] * first
        excess -= self._comm.allreduce(self._changes[:k] @ result)
        return result + excess @ self._inverse @ self._steps[:k]
