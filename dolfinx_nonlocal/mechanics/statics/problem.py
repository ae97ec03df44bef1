"""Cracks that grow through a sequence of equilibria."""

import os
from collections.abc import Callable, Generator, Iterator

import numpy as np
from dolfinx import fem

from ...fracture.fields import stress_function
from ...runtime.checks import is_number, warn
from ...runtime.parallel import anywhere, require_same
from ...runtime.progress import progress_bar
from ...runtime.threads import single_threaded
from ...solvers.reactions import reaction
from ..contact.obstacle import Obstacle
from ..forces import Energies
from . import tuning
from .ending import WARNINGS, CurvePoint, LoadCurve, Peak, Reason
from .equilibria import CrackCloses, Equilibria, State
from .loading import Path
from .path_solver import PathSolver
from .results import NoEquilibrium, Result

_PEAK = "peak", "path", "direction"  # The names of its numbers in a file.


class _NoOnset(Exception):
    """No larger factor makes another bond yield."""


class QuasiStaticProblem(Equilibria):
    """Finds equilibria of bonds that soften or break, for small rotations.

    Args:
        fracture: The bonds.
        L: A linear UFL form. If it reads `u`, it sees that of the last equilibrium.
        bcs: The constraints.
        u: The function to solve into; a new one by default.
        obstacles: Rigid rollers and indenters, without friction. They may be all that holds it.
        expansion: The free strain α ΔT: a number, a `Constant`, a `Function` or an expression.
        petsc_options: Those for `pc_` choose the preconditioner. By default it is a factorisation,
            or for a large body in 3D GAMG.
        petsc_options_prefix: The preconditioner's prefix in PETSc's options, if it has one.
        entity_maps: DOLFINx's entity maps, for UFL forms with functions on other meshes.

    Attributes:
        u: The solution.
        reason: Why the last trace ended, as a string. It is None until one has.
        point: The `load` and the `displacement` at a trace's last equilibrium.
    """

    _peak = Peak()
    reason: Reason | None = None
    point: CurvePoint | None = None

    @single_threaded
    def solve(self) -> fem.Function:
        """Finds the equilibrium for the current loads and constraints, and returns `u`.

        Softening bonds are taken there from the last equilibrium, in steps. A solve that fails or
        is interrupted leaves the bonds and `u` as they were.
        """
        try:
            with self._undone_by_errors():
                self._reach(self._set_up(), self._loading())
        except CrackCloses:
            return self.solve()
        self._show()
        return self.u

    @single_threaded
    def trace(self, factor: fem.Constant, *, until: float = 0.05) -> Iterator[float]:
        """Follows the load curve from the factor 0, through its peaks and snap-backs.

        For each equilibrium it sets the factor, `u` and the damage, and yields the factor. After
        an error or Ctrl-C they are those of the last one, and a new trace goes on from there.

        Args:
            factor: A scalar `Constant`, on which the loads, the constraints, the obstacles' shifts
                and the expansion depend linearly.
            until: It ends when the force has fallen to this share of its peak. The force is the
                factor if that drives loads, and otherwise the reaction to what it moves. Any other
                end warns, and `reason` tells them apart.
        """
        if not (isinstance(factor, fem.Constant) and factor.ufl_shape == ()):
            raise TypeError(
                "factor must be a scalar fem.Constant, such as fem.Constant(mesh, 0.0)."
            )
        until = require_same(self._comm, float(until) if is_number(until) else -1.0, "until")
        if not 0 < until <= 1:
            raise ValueError("until is a share of the peak force. Give one above 0, and at most 1.")
        return self._trace(factor, until)

    def _trace(self, factor: fem.Constant, until: float) -> Iterator[float]:
        self.reason = reason = None
        with progress_bar(self._comm.rank, None, "Tracing", "steps") as advance:
            while reason is None:
                reason = yield from self._follow(factor, until, advance)
        self.reason = reason
        if reason in WARNINGS:
            warn(f"The trace has ended because {reason}. {WARNINGS[reason]}")

    def _follow(
        self, factor: fem.Constant, until: float, advance: Callable[[int], object]
    ) -> Generator[float, None, Reason | None]:
        """Traces from the factor 0. It returns None if it has to start again, after a change."""
        curve = None
        try:
            with self._undone_by_errors(factor):
                solver = self._set_up()
                path = self._path(factor)
                base = self._reach(solver, path.base)._replace(factor=0.0)
                states = solver.trace(base, path, until)
                state = self._advance(states, path, factor)
                curve = self._curve(solver, path, base, state)
            while True:
                self._show(tuning.LOOKS)
                reason = curve.add(state, until, self._solid.edge_damage())
                if reason or curve.has_turned:
                    self._solid.warn_of_overstress(state.u)
                self._peak, self.point = curve.peak, curve.point
                advance(1)
                seen = self._state, self._solid.body.version
                yield float(state.factor)
                if reason:
                    return reason
                with self._undone_by_errors(factor):
                    is_same = self._set_up() is solver and self._state is seen[0]
                    is_same &= self._solid.body.version == seen[1]
                    if not (is_same and self._is_on(path, float(factor))):
                        return None
                    state = self._advance(states, path, factor)
        except CrackCloses:
            return None
        except NoEquilibrium:
            if curve is None and self._peak.force == 0:
                raise
            return Reason.APART
        except _NoOnset:
            if curve is None and self._peak.force == 0:
                raise RuntimeError(
                    "No factor stretches a bond that can break, so the load curve has no peak. "
                    "Check the load's sign, the zone and the unbreakable cells."
                ) from None
            return Reason.UNBROKEN

    def _path(self, factor: fem.Constant) -> Path:
        """The loading as it depends on the factor, which it leaves at 0."""
        loadings = {}
        for factor.value in (1.0, 0.0):
            loadings[float(factor)] = self._loading(is_probe=True)
        path = Path.between(loadings[0], loadings[1])
        if not anywhere(self._comm, path.rate.loads.any() or path.rate.held.any()):
            raise ValueError(
                "Neither L nor a constraint depends on the factor, nor an obstacle or the "
                "expansion. Use that very Constant in them."
            )
        return path

    def _curve(self, solver: PathSolver, path: Path, base: Result, first: Result) -> LoadCurve:
        moves = np.delete(path.rate.held, self._unknowns.strains).reshape(-1, self._V.dofmap.bs)
        motion = max(self._comm.allgather(float(np.linalg.norm(moves, axis=1).max(initial=0))))
        return LoadCurve(solver, path, base, first, self._runs.unknown_keys, self._peak, motion)

    def _point_at(self, factor: fem.Constant) -> CurvePoint:
        """Solves for the factor's value, and gives the point that a trace would have there."""
        solver, value = self._set_up(), float(factor)
        path = self._path(factor)
        base = self._reach(solver, path.base)._replace(factor=0.0)
        factor.value = value
        state = self._reach(solver, path.at(value))._replace(factor=value)
        curve = self._curve(solver, path, base, state)
        curve.add(state, 0.0, 0.0)
        self._show()
        return curve.point

    def _advance(self, states: Iterator[Result], path: Path, factor: fem.Constant) -> Result:
        """Goes on to the next equilibrium of a trace."""
        dissipated = self._solid.body.dissipated
        if (state := next(states, None)) is None:
            raise _NoOnset
        self._record(state, path.at(state.factor), dissipated)
        factor.value = state.factor
        if not self._is_on(path, state.factor):
            raise ValueError(
                "The loads and the constraints must depend linearly on the factor, and not on u. "
                "For any other loading, call solve() in a loop."
            )
        return state

    def _is_on(self, path: Path, factor: float) -> bool:
        """Whether the loads and the constraints are now those of the path."""
        return path.passes(self._comm, factor, self._loading())

    def reaction(self, bc: fem.DirichletBC | Obstacle) -> float | np.ndarray:
        """The total force that one of the constraints or obstacles exerts on the body."""
        forces = self._state.applied - self._state.loads if self._is_solved else None
        if isinstance(bc, Obstacle):
            return self._unknowns.reaction(bc, forces)
        return reaction(
            self._V, self.bcs, bc, None if forces is None else forces[self._unknowns.dofs]
        )

    @single_threaded
    def energies(self) -> Energies:
        """The energies of the last equilibrium, the same on every rank.

        The work is summed over the equilibria. What a crack sets free as it jumps is missing from
        the others.
        """
        state = self._state
        own = [self._energy(state.u), state.work]
        elastic, work = self._comm.allreduce(np.array(own)).tolist()
        return Energies(0.0, elastic, self._solid.dissipated, work)

    @single_threaded
    def stress(self) -> fem.Function:
        """The stress that the bonds carry now, as a new ("DG", 0) `Function`."""
        u = self._state.u.copy()
        u[self._unknowns.dofs] = self.u.x.array[self._unknowns.dofs]
        return stress_function(self._bonds.body, u)

    def save(self, path: str | os.PathLike) -> None:
        """Writes the last equilibrium to one file, which replaces an old one only once whole."""
        *vectors, work = self._state
        numbers = {"work": work, **dict(zip(_PEAK, self._peak, strict=True))}
        nodal = dict(zip(State._fields, vectors, strict=False))
        self._runs.save(path, self._bonds.body, numbers | {"solved": self._is_solved}, nodal, {})

    def load(self, path: str | os.PathLike) -> None:
        """Takes the state from a file of the same problem, saved on any number of ranks.

        It sets `u` and the bonds, and leaves the user's Constants as they are.
        """
        numbers, nodal, _ = self._runs.load(path, {})
        self._state = State(**nodal, work=numbers["work"])
        self._peak = Peak(*(numbers.get(name, 0.0) for name in _PEAK))
        self._solver = self.reason = None
        self._bonds.update()
        self._show()
        self._is_solved = bool(numbers["solved"])
