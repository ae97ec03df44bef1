"""Reads the user's data, goes from one equilibrium to the next, and undoes a step that raises."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...forms.constraints import constraint_list
from ...forms.system import function_on, require_seen
from ...fracture.fracture import Fracture
from ...fracture.overlap import faces_of, may_overlap
from ...runtime.aliases import EntityMaps, Field, PetscOptions
from ...runtime.parallel import anywhere, interruptions, require_finite
from ...runtime.progress import progress_bar
from ...runtime.threads import single_threaded
from ...solvers.options import Options
from ..contact.obstacle import Obstacle
from ..contact.penalties import static_contact, static_penalties
from ..forces import BondForce, Force, LoadForce, Motion
from ..storage.runs import Runs
from ..unknowns import Unknowns
from . import tuning
from .choice import choose_solver
from .loading import Loading, Path
from .path_solver import PathSolver
from .results import NoEquilibrium, Result, Stop


class State(NamedTuple):
    """An equilibrium, as arrays of the unknowns."""

    u: np.ndarray
    applied: np.ndarray  # The loads and the reactions.
    loads: np.ndarray
    work: float  # This rank's share of what they have done.


class CrackCloses(Exception):
    """A brittle crack has to bear pressure, so the step is to be taken again with that."""


class Equilibria:
    """The state of a `QuasiStaticProblem`, which has the same arguments."""

    @single_threaded
    def __init__(
        self,
        fracture: Fracture,
        L: ufl.Form | None = None,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        obstacles: Sequence[Obstacle] = (),
        expansion: Field | None = None,
        petsc_options: PetscOptions | None = None,
        petsc_options_prefix: str | None = None,
        entity_maps: EntityMaps | None = None,
    ):
        if not isinstance(fracture, Fracture):
            raise TypeError(
                f"fracture must be a Fracture, not {type(fracture).__name__}. For a body that "
                "does not break, use LinearProblem."
            )
        self._solid = fracture._solid
        self._V = V = self._solid.V
        self._comm = V.mesh.comm
        self.bcs = constraint_list(V, bcs)
        self.u = function_on(V, u, "u")
        self._unknowns = unknowns = Unknowns(self._solid, expansion, obstacles)
        self._bonds = BondForce(self._solid, is_linear=True, is_heated=unknowns.is_heated)
        self._forces: list[Force] = [self._bonds]
        self._load = LoadForce(self._solid, L, entity_maps)
        self._options = Options(petsc_options, petsc_options_prefix)
        self._runs = Runs(self._solid, "quasi-static", unknowns)
        start = np.zeros(unknowns.size)
        self._contact = (
            static_contact(self._solid, unknowns, self._runs) if unknowns.obstacles else None
        )
        if self._contact:
            self._forces.append(self._contact)
            unknowns.set_obstacles(start, [obstacle.shift for obstacle in unknowns.obstacles])
            self._contact.require_outside(start, allowed=3.0)
        self._fixed = unknowns.fixed([])
        self._state = State(start, 0 * start, 0 * start, work=0.0)
        self._is_solved = False
        self._solver: PathSolver | None = None  # It is made once the constraints are read.
        self._check: Callable[[], None] = lambda: None

    @contextlib.contextmanager
    def _undone_by_errors(self, factor: fem.Constant | None = None) -> Iterator[None]:
        """Leaves all as it was if the block raises. It holds Ctrl-C back for the solvers."""
        body = self._bonds.body
        before = body.snapshot()
        state = self._state
        value = None if factor is None else float(factor)
        try:
            with interruptions(self._comm) as self._check, np.errstate(all="ignore"):
                yield
                self._check()
        except BaseException as error:
            body.restore(before)
            self._state = state
            self._solver = None
            if factor is not None:
                factor.value = value
            # A part that a given crack cuts off may rest on that crack.
            may_rest = isinstance(error, NoEquilibrium) and body.has_idle_joints
            if isinstance(error, CrackCloses) or (may_rest and self._solid.dissipated == 0):
                body.keep_broken()
                raise CrackCloses from None
            raise

    def _set_up(self) -> PathSolver:
        """The solver for the current moduli and constrained dofs."""
        is_stiffer = any([force.update() for force in self._forces])
        fixed = self._unknowns.fixed(self.bcs)
        is_freed = anywhere(self._comm, not np.array_equal(fixed, self._fixed))
        body = self._bonds.body
        if self._solver and not (is_stiffer or is_freed):
            return self._solver
        self._solver = None
        constrained = fixed[self._unknowns.dofs]
        require_seen([body.term], constrained)
        self._solid.warn_of_thin_collar(constrained)
        self._fixed = fixed
        self._load.fixed = constrained
        if self._contact:
            self._contact.stiffen(static_penalties(self._solid))
        problem = weakref.proxy(self)
        self._solver = choose_solver(
            body, self._contact, fixed, self._options, lambda: problem._check()
        )
        return self._solver

    def _loading(self, is_probe: bool = False) -> Loading:
        loads = self._load.nodal(Motion(self._state.u, self._state.u))
        held = self._unknowns.prescribed(self.bcs, is_probe=is_probe)
        return Loading(self._unknowns.padded(np.nan_to_num(loads)), held)

    def _reach(self, solver: PathSolver, loading: Loading) -> Result:
        """Goes from the last equilibrium to that of a loading."""
        last = self._state
        fixed = self._fixed
        balance = solver.balance
        require_finite(self._comm, self.u.x.array[self._unknowns.dofs], "u")
        state = Result(last.u, 0.0, balance.forces(last.u), 0, Stop.CONVERGED)
        balance.note(state.u, state.forces)
        # What holds the last state now: a constraint that has been let go acts as a load.
        released = -(state.forces + last.loads) * ~fixed
        is_residual = balance.norm(released) <= tuning.WORST_FORCE * balance.largest_force
        held_by = Loading(last.loads + released * (not is_residual), last.u * fixed)
        path = Path.between(held_by, loading)
        dissipated = self._solid.body.dissipated
        with progress_bar(self._comm.rank, None, "Solving", "steps") as advance:
            for state in solver.solve(state, path):  # noqa: B020
                self._record(
                    state, loading if state.factor == 1 else path.at(state.factor), dissipated
                )
                dissipated = self._solid.body.dissipated
                advance(1)
        return state

    def _record(self, state: Result, loading: Loading, dissipated: float) -> None:
        """Takes in the next equilibrium, given what this rank had dissipated in the last."""
        body = self._solid.body
        if may_overlap(body) and faces_of(body).overlap(state.u, tuning.OVERLAP):
            raise CrackCloses
        old = self._state
        applied = -state.forces
        assert self._solver
        self._solver.balance.note(state.u, state.forces)
        if anywhere(self._comm, self._solid.body.dissipated != dissipated):
            work = (old.applied + applied) @ (state.u - old.u) / 2
        else:  # Cracks may close and obstacles touch on the way, which no trapezoid follows.
            work = self._energy(state.u) - self._energy(old.u)
        self._state = State(state.u, applied, loading.loads, old.work + work)

    def _energy(self, u: np.ndarray) -> float:
        return sum(force.energy(u) for force in self._forces)

    def _show(self, period: int = 0) -> None:
        u = self._state.u
        self._is_solved = True
        self.u.x.array[self._unknowns.dofs] = u[self._unknowns.dofs]
        self.u.x.scatter_forward()
        self._solid.publish()
        self._solid.warn_of_brittle_crack(u)
        self._solid.warn_of_thin_sheet(u)
        self._solid.warn_of_zone(u)
        self._solid.warn_of_overstress(u, period)
