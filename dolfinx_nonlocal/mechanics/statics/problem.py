"""Cracks that grow through a sequence of equilibria."""

import contextlib
import os
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...forms.constraints import constraint_list
from ...forms.system import function_on, require_seen
from ...fracture.fields import stress_function
from ...fracture.fracture import Fracture
from ...runtime.aliases import EntityMaps, Field, PetscOptions
from ...runtime.checks import is_number
from ...runtime.parallel import anywhere, interruptions, require_finite, require_same
from ...runtime.progress import progress_bar
from ...solvers.options import Options
from ...solvers.reactions import reaction
from ..contact.obstacle import Obstacle
from ..contact.penalties import static_contact, static_penalties
from ..forces import BondForce, Energies, Force, LoadForce, Motion
from ..storage.runs import Runs
from ..unknowns import Unknowns
from .balance import Balance, Loading, NoEquilibrium, Path, Point
from .breaking import BrittleFollower
from .continuation import SofteningFollower
from .follower import Follower
from .preconditioner import Preconditioner


class _State(NamedTuple):
    """An equilibrium, as arrays of the unknowns."""

    u: np.ndarray
    applied: np.ndarray  # The loads and the reactions.
    loads: np.ndarray
    work: float  # This rank's share of what they have done.


class QuasiStaticProblem:
    """Finds equilibria of bonds that soften or break, for small rotations.

    Args:
        fracture: The bonds.
        L: A linear UFL form. If it reads `u`, it sees that of the last equilibrium.
        bcs: The constraints.
        u: The function to solve into; a new one by default.
        obstacles: Rigid rollers and indenters, without friction. They may be all that holds it.
        expansion: The free strain α ΔT, as in `DynamicProblem`.
        petsc_options: Those for `pc_` choose the preconditioner. By default it is a factorisation,
            or for a large body in 3D GAMG.
        entity_maps: As in `LinearProblem`.

    Attributes:
        u: The solution.
    """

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
        self._load = LoadForce(V, L, entity_maps)
        self._options = Options(petsc_options, None)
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
        self._state = _State(start, 0 * start, 0 * start, work=0.0)
        self._is_solved = self._is_set_up = False
        self._balance: Balance  # These two are made once the constraints are read.
        self._follower: Follower
        self._largest = 0.0  # Of the applied forces.
        self._peak = 0.0, 0.0  # The last trace's largest force, and a checksum of its path.

    def solve(self) -> fem.Function:
        """Finds the equilibrium for the current loads and constraints, and returns `u`.

        Softening bonds are taken there from the last equilibrium, in steps. A solve that fails or
        is interrupted leaves the bonds and `u` as they were.
        """
        with self._undone_by_errors():
            self._set_up()
            self._reach(self._loading())
        self._show()
        return self.u

    def trace(self, factor: fem.Constant, *, until: float = 0.05) -> Iterator[float]:
        """Follows the load curve from the factor 0, through its peaks and snap-backs.

        For each equilibrium it sets the factor, `u` and the damage, and yields the factor. After
        an error or Ctrl-C they are those of the last one, and a new trace goes on from there.

        Args:
            factor: A scalar `Constant`, on which the loads, the constraints, the obstacles' shifts
                and the expansion depend linearly.
            until: It ends when the force has fallen to this share of its peak.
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
        points: Iterator[Point] | None = None
        with progress_bar(self._comm.rank, None, "Tracing", "steps") as advance:
            while True:
                with self._undone_by_errors(factor):
                    if points is None:
                        path, points = self._begin_trace(factor)
                    point = self._next(points)
                    if point is None:
                        return
                    self._record(point.u, path.at(point.factor))
                    factor.value = point.factor
                    self._require_on(path, point.factor)
                force = self._force(path, point.factor)
                self._peak = max(self._peak[0], force), self._peak[1]
                self._show()
                advance(1)
                seen = self._state, self._solid.body.version
                yield point.factor
                if force <= until * self._peak[0]:
                    return
                # Whatever the user has changed meanwhile, the trace starts again with it.
                self._set_up()
                is_same = self._state is seen[0] and self._solid.body.version == seen[1]
                if not (is_same and self._is_traced and self._is_on(path, float(factor))):
                    points = None

    def _begin_trace(self, factor: fem.Constant) -> tuple[Path, Iterator[Point]]:
        self._set_up()
        loadings = []
        for factor.value in (1.0, 0.0):
            loadings.append(self._loading(is_probe=True))
        unit, base = loadings
        path = Path(base, Loading(unit.loads - base.loads, unit.held - base.held))
        sizes = [self._balance.dot(part, part) for part in path.rate]
        if not any(sizes):
            raise ValueError(
                "Neither L nor a constraint depends on the factor, nor an obstacle or the "
                "expansion. Use that very Constant in them."
            )
        self._reach(base)
        if not np.isclose(sum(sizes), self._peak[1], rtol=1e-9, atol=0):
            self._peak = 0.0, sum(sizes)
        self._is_traced = True
        return path, self._follower.trace(self._state.u, path)

    def _next(self, points: Iterator[Point]) -> Point | None:
        """The next equilibrium, or None once the body has come apart."""
        try:
            point = next(points, None)
        except NoEquilibrium:
            if self._peak[0] == 0:
                raise
            return None
        if point is None and self._peak[0] == 0:
            raise RuntimeError(
                "No factor stretches a bond that can break, so the load curve has no peak. Check "
                "the load's sign, the zone and the unbreakable cells."
            )
        return point

    def _force(self, path: Path, factor: float) -> float:
        """The force that goes with the factor: that of the constraints if they move."""
        if self._balance.dot(path.rate.held, path.rate.held) == 0:
            return factor
        return self._balance.dot(self._state.applied, path.rate.held)

    def _is_on(self, path: Path, factor: float) -> bool:
        """Whether the loads and the constraints are now those of the path."""
        dot = self._balance.dot
        for now, base, rate in zip(self._loading(), *path, strict=True):
            miss = now - base - factor * rate
            if dot(miss, miss) > 1e-12 * (dot(base, base) + factor**2 * dot(rate, rate)):
                return False
        return True

    def _require_on(self, path: Path, factor: float) -> None:
        if not self._is_on(path, factor):
            raise ValueError(
                "The loads and the constraints must depend linearly on the factor, and not on u. "
                "For any other loading, call solve() in a loop."
            )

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
            self._is_set_up = False
            if factor is not None:
                factor.value = value
            if isinstance(error, NoEquilibrium):
                raise RuntimeError(str(error)) from None
            raise

    def _set_up(self) -> None:
        """Takes in the moduli, and which dofs are constrained."""
        is_stiffer = any([force.update() for force in self._forces])
        fixed = self._unknowns.fixed(self.bcs)
        is_freed = anywhere(self._comm, not np.array_equal(fixed, self._fixed))
        body = self._bonds.body
        if self._is_set_up and not (is_stiffer or is_freed):
            return
        self._is_set_up = self._is_traced = False
        constrained = fixed[self._unknowns.dofs]
        require_seen([body.term], constrained)
        self._solid.warn_of_thin_collar(constrained)
        self._fixed = fixed
        self._load.fixed = constrained
        if self._contact:
            self._contact.stiffen(static_penalties(self._solid))
        preconditioner = Preconditioner(body, fixed, self._options, self._contact)
        self._balance = Balance(self._comm, self._forces, fixed, preconditioner)
        problem = weakref.proxy(self)
        self._balance.check = lambda: problem._check()
        follower = BrittleFollower if body.law.is_brittle else SofteningFollower
        self._follower = follower(body, self._balance, preconditioner)
        self._is_set_up = True

    def _loading(self, is_probe: bool = False) -> Loading:
        loads = self._load.nodal(Motion(self._state.u, self._state.u))
        held = self._unknowns.prescribed(self.bcs, is_probe=is_probe)
        return Loading(self._unknowns.padded(np.nan_to_num(loads)), held)

    def _reach(self, loading: Loading) -> None:
        """Goes from the last equilibrium to that of a loading."""
        state = self._state
        fixed = self._fixed
        require_finite(self._comm, self.u.x.array[self._unknowns.dofs], "u")
        # What holds the last state now: a constraint that has been let go acts as a load.
        pulls = -self._balance.forces(state.u)
        # A part that the constraints move rigidly leaves no force to compare the residual with.
        dragged = self._unknowns.padded(self._bonds.nodal(Motion(loading.held, loading.held)))
        self._balance.scale = max(
            self._balance.scale, abs(self._balance.dot(dragged, loading.held))
        )
        self._largest = max(
            self._largest, 1e-6 * self._balance.norm(dragged), self._balance.norm(pulls)
        )
        old = Loading(np.where(fixed, state.loads, pulls), state.u * fixed)
        path = Path(old, Loading(loading.loads - old.loads, loading.held - old.held))
        with progress_bar(self._comm.rank, None, "Solving", "steps") as advance:
            for point in self._follower.solve(state.u, path):
                self._record(point.u, loading if point.factor == 1 else path.at(point.factor))
                advance(1)

    def _record(self, u: np.ndarray, loading: Loading) -> None:
        old = self._state
        applied = -self._balance.internal
        norm = self._balance.norm
        self._largest = max(self._largest, norm(np.where(self._fixed, applied, loading.loads)))
        if not norm((applied - loading.loads) * ~self._fixed) <= 0.05 * self._largest:
            raise NoEquilibrium  # A loose part can make u so large that round-off hides the rest.
        work = old.work + (old.applied + applied) @ (u - old.u) / 2
        self._state = _State(u, applied, loading.loads, work)

    def _show(self) -> None:
        u = self._state.u
        self._is_solved = True
        self.u.x.array[self._unknowns.dofs] = u[self._unknowns.dofs]
        self.u.x.scatter_forward()
        self._solid.publish()
        self._solid.warn_of_zone(u)

    def reaction(self, bc: fem.DirichletBC | Obstacle) -> float | np.ndarray:
        """The total force that one of the constraints or obstacles exerts on the body."""
        forces = self._state.applied - self._state.loads if self._is_solved else None
        if isinstance(bc, Obstacle):
            return self._unknowns.reaction(bc, forces)
        return reaction(
            self._V, self.bcs, bc, None if forces is None else forces[self._unknowns.dofs]
        )

    def energies(self) -> Energies:
        """The energies of the last equilibrium, the same on every rank.

        The work is summed over the equilibria. What a crack sets free as it jumps is missing from
        the others.
        """
        state = self._state
        own = [sum(force.energy(state.u) for force in self._forces), state.work]
        elastic, work = self._comm.allreduce(np.array(own)).tolist()
        return Energies(0.0, elastic, self._solid.dissipated, work)

    def stress(self) -> fem.Function:
        """The stress that the bonds carry now, as a new ("DG", 0) `Function`."""
        u = self._state.u.copy()
        u[self._unknowns.dofs] = self.u.x.array[self._unknowns.dofs]
        return stress_function(self._bonds.body, u)

    def save(self, path: str | os.PathLike) -> None:
        """Writes the last equilibrium to one file, which replaces an old one only once whole."""
        *vectors, work = self._state
        numbers = {"work": work, "peak": self._peak[0], "path": self._peak[1]}
        nodal = dict(zip(_State._fields, vectors, strict=False))
        self._runs.save(path, self._bonds.body, numbers | {"solved": self._is_solved}, nodal, {})

    def load(self, path: str | os.PathLike) -> None:
        """Takes the state from a file of the same problem, saved on any number of ranks.

        It sets `u` and the bonds, and leaves the user's Constants as they are.
        """
        numbers, nodal, _ = self._runs.load(path)
        self._state = _State(**nodal, work=numbers["work"])
        self._peak = numbers["peak"], numbers["path"]
        self._is_set_up = False
        self._bonds.update()
        self._show()
        self._is_solved = bool(numbers["solved"])
