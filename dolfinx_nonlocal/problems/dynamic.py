"""Explicit dynamics of a peridynamic body."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..forms.constraints import constrained_dofs, constraint_list, constraint_values
from ..forms.load import Load
from ..forms.sums import Form
from ..forms.system import function_on
from ..fracture.fracture import Fracture, Solid
from ..fracture.inertia import drift, highest_frequency, kick, lumped_mass
from ..runtime.checks import is_number, positive
from ..runtime.parallel import anywhere, interruptions, require_finite, require_same
from ..runtime.progress import progress_bar
from . import checkpoint
from .reactions import reaction

_SAFETY = 0.8  # Of the longest stable step.


class Energies(NamedTuple):
    """Their sum, with the work counted as negative, keeps the value that it had at the start."""

    kinetic: float
    elastic: float
    dissipated: float
    work: float  # Of the loads and the constraints.


class DynamicProblem:
    """Steps ρ ü = f(u) + L with velocity Verlet and a lumped mass. No matrix is formed.

    Args:
        a: A peridynamic form, or a `Fracture`.
        L: A linear UFL form.
        density: A number, a `Constant` or a ("DG", 0) `Function`. It is read once.
        bcs: The constraints on the displacement.
        u: The displacement, which holds its initial values; zero by default.
        velocity: Likewise.
        time: A `Constant` that holds the start, and that is kept current for loads and constraints.
        dt: The longest step. By default it is 0.8 of the longest stable one.
        entity_maps: As in `LinearProblem`.

    Attributes:
        u: The displacement.
        velocity: Its rate.
    """

    def __init__(
        self,
        a: Form | Fracture,
        L: ufl.Form | None = None,
        *,
        density: Any,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        velocity: fem.Function | None = None,
        time: fem.Constant | None = None,
        dt: float | None = None,
        entity_maps: Sequence[Any] | None = None,
    ):
        if not (time is None or (isinstance(time, fem.Constant) and time.ufl_shape == ())):
            raise TypeError("time must be a scalar fem.Constant, such as fem.Constant(mesh, 0.0).")
        self._solid = a if isinstance(a, Fracture) else Solid(a)
        self._V = V = self._solid.function_space
        self._comm, self.bcs, self._clock = V.mesh.comm, constraint_list(V, bcs), time
        self.u, self.velocity = function_on(V, u, "u"), function_on(V, velocity, "velocity")
        if self.u is self.velocity:
            raise ValueError("u and velocity are the same Function. Give each its own.")
        self._load = Load(V, L, "L", entity_maps)
        self._mass = lumped_mass(V, self._solid.term.geometry, density)
        self._keys = checkpoint.node_keys(V, self._solid.term.geometry)
        self._chosen_dt = None if dt is None else require_same(self._comm, positive("dt", dt), "dt")
        self._time = require_same(self._comm, 0.0 if time is None else float(time), "time")
        self._reference = 0.0
        self._work, self._moduli, self._is_broken = 0.0, (0.0, 0.0), False
        self._u, self._v = (f.x.array[: len(self._mass)] for f in (self.u, self.velocity))
        self._inertia = np.zeros(len(self._mass))  # Mass times acceleration, where constrained.
        self._left_at, self._is_fixed = np.empty(0), np.empty(0, bool)
        self._begin(is_first=True)
        self._end()

    @property
    def time(self) -> float:
        """The time that `u` and `velocity` are at."""
        return self._time

    @property
    def dt(self) -> float:
        """The longest step."""
        return self._dt

    def advance(self, t: float) -> fem.Function:
        """Steps to time t, in equal steps no longer than `dt`, and returns `u`.

        Ctrl-C stops it after a whole step, in a state that can be saved or advanced further.
        """
        t = require_same(self._comm, float(t) if is_number(t) else math.nan, "t")
        if not self._time - 1e-6 * self._dt <= t < math.inf:
            raise ValueError(f"t must be a time from {self._time:g} on, since no step is undone.")
        self._begin()
        start, is_later = self._time, t - self._time > 1e-14 * abs(t)
        steps = max(math.ceil((t - start) / self._dt - 1e-6), is_later)
        try:
            with (
                np.errstate(all="ignore"),  # A blow-up gets a message of its own.
                interruptions(self._comm) as check,
                progress_bar(self._comm.rank, steps, "Stepping", "steps") as advance,
            ):
                for step in range(1, steps + 1):
                    self._step(t if step == steps else start + (t - start) * step / steps)
                    if step % 16 == 0 or step == steps:
                        self._require_bounded()
                    advance(1)
                    check()
        finally:
            self._end()
        return self.u

    def _begin(self, is_first: bool = False) -> None:
        """Takes in what the user may have changed."""
        require_finite(self._comm, self._u, "u")
        require_finite(self._comm, self._v, "velocity")
        moduli, fixed = self._solid.read_moduli(), constrained_dofs(self._V, self.bcs)
        is_new = is_first or moduli != self._moduli or not np.array_equal(fixed, self._is_fixed)
        if anywhere(self._comm, is_new):
            self._is_fixed, self._fixed = fixed, np.flatnonzero(fixed)
            self._inverse = np.divide(~fixed, self._mass, out=0 * self._mass, where=self._mass > 0)
            self._choose_step(moduli)
        loads, values = self._data_at(self._time)
        if is_first:
            self._u[self._fixed] = values
        if anywhere(self._comm, is_new or not np.array_equal(self._u, self._left_at)):
            # Bonds first break in a step, so that making a problem changes no state.
            self._internal = self._solid.forces(self._u).copy()
            self._note_energy()
        self._loads, self._acceleration = loads, self._inverse * (self._internal + loads)
        self._reference = max(self._reference, self._comm.allreduce(self._mass @ self._v**2) / 2)

    def _end(self) -> None:
        if self._clock is not None:
            self._clock.value = self._time
        self._left_at, self._internal = self._u.copy(), self._internal.copy()
        self.u.x.scatter_forward()
        self.velocity.x.scatter_forward()
        self._solid.publish()

    def _choose_step(self, moduli: tuple[float, float]) -> None:
        frequency = highest_frequency(self._solid, self._inverse, self._keys)
        if frequency == 0:
            raise ValueError(
                "Every dof that has a bond is constrained, so nothing can move freely."
            )
        if self._chosen_dt is not None and self._chosen_dt > 2 / frequency:
            raise ValueError(
                f"dt = {self._chosen_dt:.3g} is too large: steps above {2 / frequency:.3g} are "
                f"unstable. Use {_SAFETY * 2 / frequency:.2g} or less, or leave dt at None."
            )
        # Rounded, so that it is the same on any number of ranks.
        self._dt, self._moduli = self._chosen_dt or float(f"{_SAFETY * 2 / frequency:.3g}"), moduli

    def _data_at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The loads, and the values of the constrained dofs."""
        if self._clock is not None:
            self._clock.value = t
        is_held = anywhere(self._comm, len(self._fixed) > 0)
        values = constraint_values(self._V, self.bcs)[self._fixed] if is_held else np.empty(0)
        return self._load.current(self._is_fixed), values

    def _step(self, t: float) -> None:
        loads, values = self._data_at(t)  # If the user's code raises, nothing has changed yet.
        dt, u, v, fixed = t - self._time, self._u, self._v, self._fixed
        rates, before, pulls = (
            (values - u[fixed]) / dt,
            v[fixed],
            self._internal[fixed] + self._loads[fixed],
        )
        v[fixed] = rates
        drift(dt, self._acceleration, v, u)
        work = dt * (v @ (loads if loads is self._loads else (loads + self._loads) / 2))
        u[fixed] = values
        # These forces are not copied until `_end`.
        self._internal, self._loads, self._time = self._solid.forces(u, breaks=True), loads, t
        kick(dt, self._inverse, self._internal, loads, self._acceleration, v)
        self._inertia[fixed] = self._mass[fixed] * (rates - before) / dt
        pulls += self._internal[fixed] + loads[fixed]
        self._work += work + dt / 2 * (self._inertia[fixed] @ (rates + before) - pulls @ rates)

    def _require_bounded(self) -> None:
        """Raises if there is far more kinetic energy than was put in."""
        kinetic, work = self._comm.allreduce(np.array([self._mass @ self._v**2 / 2, self._work]))
        if not kinetic <= 10 * (self._reference + abs(work)):
            self._is_broken = True
            raise RuntimeError(
                f"The run has blown up by t = {self._time:g}: its kinetic energy is far above all "
                f"that was put in. The step {self._dt:.3g} is too long, as happens once large "
                "strains stiffen the bonds. Start again with a smaller dt, and check that the "
                "loads and the velocities are in the units of the modulus and the density."
            )

    def energies(self) -> Energies:
        """The energies of the whole body, the same on every rank."""
        own = [self._mass @ self._v**2 / 2, self._solid.body.released, self._work]
        kinetic, dissipated, work = self._comm.allreduce(np.array(own)).tolist()
        return Energies(kinetic, float(self._solid.survey(self._u).energy), dissipated, work)

    def reaction(self, bc: fem.DirichletBC) -> float | np.ndarray:
        """The total force that one of the constraints exerts now."""
        forces = self._inertia - self._solid.forces(self._u) - self._loads
        return reaction(self._V, self.bcs, bc, forces)

    def save(self, path: str | os.PathLike) -> None:
        """Writes the state to one file, which replaces any old one only once it is whole."""
        if self._is_broken:
            raise RuntimeError("The run has blown up, so its state is not saved.")
        numbers = {
            "time": self._time,
            "work": self._comm.allreduce(self._work),
            "dissipated": self._comm.allreduce(self._solid.body.released),
            "dt": self._dt,
        }
        nodal = {"u": self._u, "velocity": self._v, "inertia": self._inertia}
        checkpoint.save(path, self._signature(), numbers, self._keys, nodal, self._solid.body)

    def load(self, path: str | os.PathLike) -> None:
        """Takes the state from a file of the same problem, saved on any number of ranks."""
        self._solid.read_moduli()
        nodal = {"u": self._u, "velocity": self._v, "inertia": self._inertia}
        numbers = checkpoint.load(path, self._signature(), self._keys, nodal, self._solid.body)
        is_first = self._comm.rank == 0
        self._time, self._dt, self._is_broken = (
            numbers["time"],
            self._chosen_dt or numbers["dt"],
            False,
        )
        self._work, self._solid.body.released = (
            is_first * numbers["work"],
            is_first * numbers["dissipated"],
        )
        self._internal = self._solid.forces(self._u).copy()
        self._loads = self._data_at(self._time)[0]
        self._end()
        self._note_energy()

    def _signature(self) -> dict[str, float]:
        keys = self._keys.repeat(self._V.dofmap.index_map_bs)
        mass = self._comm.allreduce(float(self._mass @ (1 + keys % 1000)))
        return (
            checkpoint.mesh_signature(self._V, self._keys)
            | self._solid.signature()
            | {"density": mass}
        )

    def _note_energy(self) -> None:
        """Notes the energy that the body has of itself, to tell a blow-up by."""
        energies = self.energies()
        self._reference = abs(sum(energies[:3]) - energies.work)
