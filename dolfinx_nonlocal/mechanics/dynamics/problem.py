"""Explicit dynamics of a peridynamic body."""

import math
import os
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ...forms.constraints import constraint_list
from ...forms.scalars import is_scalar, scalar_value
from ...forms.sums import Form
from ...forms.system import function_on, require_seen
from ...fracture.fields import stress_function
from ...fracture.fracture import Fracture
from ...fracture.solid import Solid
from ...runtime.aliases import EntityMaps, Field, Scalar
from ...runtime.checks import is_number, positive
from ...runtime.parallel import anywhere, interruptions, require_finite, require_same
from ...runtime.progress import progress_bar
from ...runtime.threads import single_threaded
from ...solvers.reactions import reaction
from ..contact.obstacle import Obstacle
from ..contact.penalties import DynamicContact
from ..forces import BondForce, Energies, Force, LoadForce, Motion
from ..storage.runs import Runs
from ..unknowns import Unknowns
from .guard import Guard
from .inertia import highest_rates, lumped_mass, stable_step
from .timeline import Timeline
from .verlet import State, Verlet

_SAFETY = 0.8  # Of the longest stable step.
_DRIFT = 0.002  # The share of the energy that new starts of the grid may add or take.


class DynamicProblem:
    """Steps ρ ü + c ρ u̇ = f(u) + L with velocity Verlet and a lumped mass. No matrix is formed.

    Args:
        a: A peridynamic form, or a `Fracture`.
        L: A linear UFL form. It may read `u` and `velocity`.
        density: A number, a `Constant` or a ("DG", 0) `Function`. It is read once.
        bcs: The constraints on the displacement.
        u: The displacement, which holds its initial values; zero by default.
        velocity: The velocity, which does too.
        time: A `Constant` that holds the start, and that is kept current for loads and constraints.
        dt: The step. By default it is 0.8 of the longest stable one.
        obstacles: Rigid bodies that it may touch.
        contact: Whether crack faces, fragments and separate bodies push on each other.
        damping: c, as a number or a `Constant`. Any value is stable.
        expansion: The free strain α ΔT: a number, a `Constant`, a `Function` or an expression.
        entity_maps: DOLFINx's entity maps, for UFL forms with functions on other meshes.

    Attributes:
        u: The displacement.
        velocity: Its rate.
    """

    @single_threaded
    def __init__(
        self,
        a: Form | Fracture,
        L: ufl.Form | None = None,
        *,
        density: Field,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        velocity: fem.Function | None = None,
        time: fem.Constant | None = None,
        dt: float | None = None,
        obstacles: Sequence[Obstacle] = (),
        contact: bool = False,
        damping: Scalar = 0.0,
        expansion: Field | None = None,
        entity_maps: EntityMaps | None = None,
    ):
        if not (time is None or (isinstance(time, fem.Constant) and time.ufl_shape == ())):
            raise TypeError("time must be a scalar fem.Constant, such as fem.Constant(mesh, 0.0).")
        self._solid = a._solid if isinstance(a, Fracture) else Solid(a)
        self._V = V = self._solid.V
        self._comm = V.mesh.comm
        self._clock = time
        self.bcs = constraint_list(V, bcs)
        self.u = function_on(V, u, "u")
        self.velocity = function_on(V, velocity, "velocity")
        if self.u is self.velocity:
            raise ValueError("u and velocity are the same Function. Give each its own.")
        self._chosen_dt = None if dt is None else require_same(self._comm, positive("dt", dt), "dt")
        self._damping = damping
        start = require_same(self._comm, 0.0 if time is None else float(time), "time")
        if require_same(self._comm, contact, "contact") not in (True, False):
            raise TypeError(f"contact must be True or False, not {contact!r}. It takes no number.")
        self._unknowns = unknowns = Unknowns(self._solid, expansion, obstacles, start)
        mass = lumped_mass(V, self._solid.body.term.body, density)
        self._mass = unknowns.masses(mass)
        self._runs = Runs(self._solid, "dynamic", unknowns, mass)
        self._bonds = BondForce(self._solid, False, unknowns.is_heated, closes_cracks=not contact)
        self._load = LoadForce(self._solid, L, entity_maps, (self.u, self.velocity), time)
        self._contact = DynamicContact(
            self._solid, unknowns, self._bonds, self._runs, mass, contact
        )
        self._forces: list[Force] = [self._bonds, self._load, *self._contact.forces]
        self._verlet = Verlet(self._comm, unknowns, self._forces, self._mass, time)
        self._version = self._solid.body.version
        self._guard = Guard(self._solid, self._mass)
        self._is_fixed = unknowns.fixed([])
        self._is_unsettled = False  # Whether the step has yet to follow a change.
        self._timeline = self._start(start)
        self._show()

    @property
    def time(self) -> float:
        """The time that `u` and `velocity` are at."""
        return self._timeline.shown.time

    @property
    def dt(self) -> float:
        """The length of a time step."""
        return self._verlet.dt

    @single_threaded
    def advance(self, t: float) -> fem.Function:
        """Steps to time t and returns `u`. The times that are asked for do not change the run.

        It takes in what has changed since the last call: `u`, `velocity`, Constants and Functions.
        Ctrl-C stops it after a whole step, in a state that can be saved or advanced further.
        """
        t = require_same(self._comm, float(t) if is_number(t) else math.nan, "t")
        if not self.time - 1e-6 * self.dt <= t < math.inf:
            raise ValueError(f"t must be a time from {self.time:g} on, since no step is undone.")
        # A blow-up gets a message of its own.
        with np.errstate(all="ignore"), interruptions(self._comm) as check:
            self._read_changes()
            timeline = self._timeline
            try:
                if t > self.time:
                    if not timeline.is_checked:
                        self._bonds.body.age = math.inf
                    timeline.check()
                    steps = timeline.steps_to(t)
                    with progress_bar(self._comm.rank, steps, "Stepping", "steps") as advance:
                        for _ in range(steps):
                            timeline.step()
                            if timeline.count % 16 == 0:
                                self._guard.check(timeline.grid, self._verlet)
                            advance(1)
                            check()
                    timeline.show(t)
                self._guard.check(timeline.shown, self._verlet)
            finally:
                self._show()
            check()
        self._solid.warn_of_brittle_crack(timeline.shown.u)
        self._solid.warn_of_thin_sheet(timeline.shown.u)
        self._solid.warn_of_zone(timeline.shown.u)
        self._solid.warn_of_overstress(timeline.shown.u, period=200)
        if self._contact.obstacles:
            self._contact.obstacles.warn_if_sunk(timeline.shown.u)
        return self.u

    def _current(self, last: State | Motion) -> Motion:
        """What the user's functions and free obstacles hold, with the rest from the last state."""
        unknowns = self._unknowns
        motion = Motion(last.u.copy(), last.velocity.copy())
        functions = {"u": self.u, "velocity": self.velocity}
        for vector, (name, function), field in zip(
            motion, functions.items(), ("shift", "velocity"), strict=True
        ):
            vector[unknowns.dofs] = function.x.array[unknowns.dofs]
            rows = zip(unknowns.obstacles, unknowns.of_obstacles(vector), strict=True)
            unknowns.set_obstacles(
                vector, [getattr(o, field) if o.mass else row for o, row in rows]
            )
            require_finite(self._comm, vector, name)
        return motion

    def _start(self, time: float) -> Timeline:
        unknowns = self._unknowns
        velocity = np.zeros(unknowns.size)
        unknowns.set_obstacles(velocity, [obstacle.velocity for obstacle in unknowns.obstacles])
        motion = self._current(Motion(unknowns.prescribed([], time), velocity))
        for force in self._forces:
            force.update()
        self._hold()
        self._read_damping()
        if self._contact.obstacles:
            self._contact.obstacles.require_outside(motion.u, allowed=0.5)
        self._choose_step(motion)
        self._move_constraints(motion.u, self._verlet.targets(time))
        timeline = Timeline(self._verlet, self._state(time, motion, 0.0))
        self._guard.begin(timeline.shown, self._energy(motion.u))
        return timeline

    def _move_constraints(self, u: np.ndarray, targets: np.ndarray) -> None:
        constrained = self._verlet.constrained
        self._guard.warn_of_jump(targets[: len(constrained)] - u[constrained])
        u[self._verlet.fixed] = targets

    def _read_damping(self) -> bool:
        """Says whether it has changed."""
        value = scalar_value(self._damping) if is_scalar(self._damping) else math.nan
        if not 0 <= (value := require_same(self._comm, value, "damping")) < math.inf:
            raise ValueError(
                "damping must be a number or a Constant that is finite and not negative, "
                f"not {self._damping!r}."
            )
        old, self._verlet.damping = self._verlet.damping, value
        return old != value

    def _state(self, time: float, motion: Motion, work: float) -> State:
        """A state that no step has led to."""
        external = self._verlet.external(motion)
        if anywhere(self._comm, external[(self._mass == 0) & ~self._is_fixed].any()):
            raise ValueError(
                "L acts on dofs outside the body, which have no mass. Integrate it over the cells "
                "that the form was given."
            )
        # Bonds first yield in `advance`, so that making a problem changes no state.
        internal = self._verlet.internal(motion, is_final=False)
        inertia = np.zeros(len(self._verlet.fixed))
        return State(time, *motion, internal, external, motion.velocity, inertia, work, 0.0)

    def _hold(self) -> None:
        self._is_fixed = self._unknowns.fixed(self.bcs)
        self._load.fixed = self._is_fixed[self._unknowns.dofs]
        require_seen([self._solid.body.term], self._load.fixed)
        self._verlet.hold(self.bcs, self._is_fixed)

    def _choose_step(self, motion: Motion, saved: Mapping[str, float] = {}) -> None:
        """Finds the step and the penalties, and keeps a saved run's if it can."""
        self._is_unsettled = True  # Until a step has been found, which may fail.
        dofs = self._unknowns.dofs
        nodal = Motion(motion.u[dofs], motion.velocity[dofs])
        inverse = self._verlet.inverse[dofs]
        rates = highest_rates(self._comm, self._forces, nodal, inverse, self._runs.keys)
        added = self._contact.stiffen(saved.get("highest", rates[0]), motion.u)
        limit = stable_step(*np.add(rates, added))
        if self._chosen_dt is not None and self._chosen_dt > limit:
            raise ValueError(
                f"dt = {self._chosen_dt:.3g} is too large: steps above {limit:.3g} are "
                f"unstable. Use {_SAFETY * limit:.2g} or less, or leave dt at None."
            )
        # Rounded, so that it is the same on any number of ranks.
        default = (
            saved["dt"] if saved.get("dt", math.inf) <= limit else float(f"{_SAFETY * limit:.3g}")
        )
        self._verlet.dt = self._chosen_dt or default
        self._is_unsettled = False

    def _read_changes(self) -> None:
        """Makes the run go on from the state that was shown, with what the user has changed."""
        motion = self._current(self._timeline.shown)
        try:
            self._follow(motion)
        finally:  # A load may have put other values there.
            self._write(motion)

    def _follow(self, motion: Motion) -> None:
        timeline = self._timeline
        verlet = self._verlet
        shown = timeline.shown
        is_moved = anywhere(self._comm, not np.array_equal(motion.u, shown.u))
        is_pushed = anywhere(self._comm, not np.array_equal(motion.velocity, shown.velocity))
        is_damaged = self._solid.body.version != self._version  # By another problem.
        is_stiffer = any([force.update() for force in self._forces])
        is_freed = not np.array_equal(self._unknowns.fixed(self.bcs), self._is_fixed)
        self._is_unsettled |= anywhere(self._comm, is_stiffer or is_freed)
        is_new = self._is_unsettled
        dt = verlet.dt
        if is_new:
            self._hold()
            self._choose_step(motion)
            self._is_unsettled = True
        verlet.hold(self.bcs, self._is_fixed)
        is_new |= self._read_damping()

        targets = verlet.targets(shown.time)
        jump = targets - shown.u[verlet.fixed]
        loads = verlet.external(Motion(shown.u, shown.seen))
        is_driven = self._differs(targets, shown.u[verlet.fixed]) | self._differs(
            loads, shown.external
        )
        if not (is_new or is_moved or is_pushed or is_driven or is_damaged):
            return
        self._move_constraints(motion.u, targets)
        state = self._state(shown.time, motion, shown.work)
        if not is_moved:  # A constraint that jumps does work against the bonds.
            pulls = (shown.internal + state.internal)[verlet.fixed] / 2
            state = state._replace(work=state.work - pulls @ jump)
        is_same_grid = dt == verlet.dt and not anywhere(self._comm, is_freed)
        if is_same_grid and len(state.inertia) == len(shown.inertia):
            state = state._replace(inertia=shown.inertia, step=shown.step)
        stored = self._energy(state.u) - self._energy(shown.u) if is_moved else 0.0
        if is_stiffer:  # The energy that new moduli have added.
            stored += self._comm.allreduce(max((shown.internal - state.internal) @ state.u, 0))
        self._guard.note_change(shown, state, stored)

        # A new grid starts from the very state, but many of them would be unequal steps.
        if (
            is_same_grid
            and not timeline.is_on_grid
            and timeline.drift > _DRIFT * self._guard.supplied
            and verlet.damping * dt < 0.1  # Damping drowns that, and a step back would undo it.
        ):
            timeline.rejoin(state)
        else:
            timeline.drift += abs(self._comm.allreduce(verlet.shadow_energy(timeline.grid, shown)))
            timeline.restart(state)
        self._is_unsettled = False
        self._version = self._solid.body.version

    def _differs(self, now: np.ndarray, then: np.ndarray) -> bool:
        """By more than round-off, such as another partition brings."""
        change = 0.0 if now is then else np.nanmax(np.abs(now - then), initial=0)
        change = self._comm.allreduce(change, MPI.MAX)
        return change > 0 and change > 1e-9 * self._comm.allreduce(
            np.nanmax(np.abs(then), initial=0), MPI.MAX
        )

    def _write(self, motion: Motion) -> None:
        unknowns = self._unknowns
        if self._clock is not None:
            self._clock.value = self.time
        for function, values in zip((self.u, self.velocity), motion, strict=True):
            function.x.array[unknowns.dofs] = values[unknowns.dofs]
            function.x.scatter_forward()
        for obstacle, *rows in zip(
            unknowns.obstacles, *map(unknowns.of_obstacles, motion), strict=True
        ):
            obstacle.show(*rows)

    def _show(self) -> None:
        shown = self._timeline.shown
        self._write(Motion(shown.u, shown.velocity))
        self._solid.publish()
        self._version = self._solid.body.version

    def _energy(self, u: np.ndarray) -> float:
        return float(self._comm.allreduce(sum(force.energy(u) for force in self._forces)))

    @single_threaded
    def energies(self) -> Energies:
        """The energies of the whole body, the same on every rank."""
        motion = self._current(self._timeline.shown)
        own = [self._mass @ motion.velocity**2 / 2, self._timeline.shown.work]
        kinetic, work = self._comm.allreduce(np.array(own)).tolist()
        return Energies(kinetic, self._energy(motion.u), self._solid.dissipated, work)

    def reaction(self, bc: fem.DirichletBC | Obstacle) -> float | np.ndarray:
        """The total force that one of the constraints or obstacles now exerts on the body."""
        shown = self._timeline.shown
        verlet = self._verlet
        forces = -verlet.internal(self._current(shown), is_final=False) - shown.external
        if isinstance(bc, Obstacle):
            return self._unknowns.reaction(bc, forces)
        forces[verlet.fixed] += shown.inertia
        forces += verlet.damping * self._mass * shown.velocity
        return reaction(self._V, self.bcs, bc, forces[self._unknowns.dofs])

    @single_threaded
    def stress(self) -> fem.Function:
        """The Cauchy stress that the bonds carry now, as a new ("DG", 0) `Function`."""
        return stress_function(self._bonds.body, self._current(self._timeline.shown).u)

    def save(self, path: str | os.PathLike) -> None:
        """Writes the state to one file, which replaces any old one only once it is whole."""
        if self._guard.is_broken:
            raise RuntimeError("The run has blown up, so its state is not saved.")
        self._read_changes()
        numbers, nodal = self._timeline.exported()
        numbers |= {"dt": self.dt, "highest": self._contact.highest}
        self._runs.save(path, self._bonds.body, numbers, nodal, self._contact.records())

    def load(self, path: str | os.PathLike) -> None:
        """Takes the state from a file of the same problem, saved on any number of ranks."""
        numbers, nodal, records = self._runs.load(path, self._contact.own_keys())
        for force in self._forces:
            force.update()
        motion = Motion(nodal["u"], nodal["velocity"])
        self._hold()
        self._contact.load(records)
        self._verlet.dt = self._chosen_dt or numbers["dt"]
        self._verlet.jump = 0.0
        try:
            try:
                self._choose_step(motion, numbers)
            finally:  # The penalties are known by now, even if the step is refused.
                self._timeline.load(numbers, nodal)
            if self.dt != numbers["dt"]:
                self._timeline.restart(self._timeline.shown)
        finally:
            self._guard.begin(self._timeline.shown, self._energy(motion.u))
            self._show()
