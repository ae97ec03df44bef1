"""Watches a dynamic run for what would make it silently wrong."""

from mpi4py import MPI

import numpy as np

from ...fracture import fields
from ...fracture.solid import Solid
from ...runtime.checks import warn
from ...runtime.parallel import anywhere
from .verlet import State, Verlet


class Guard:
    """Raises if a run blows up, and warns of inverted cells and of constraints that jump.

    All its methods are collective.

    Attributes:
        supplied: The most energy that the body can have had, from all that was put in.
        is_broken: Whether the run has blown up.
    """

    def __init__(self, solid: Solid, mass: np.ndarray):
        self._solid = solid
        self._comm = solid.comm
        self._mass = mass
        self._has_jumped = self._has_inverted = self.is_broken = False
        self.supplied = 0.0
        self._own = 0.0  # What of that the work has not brought.

    def _totals(self, state: State) -> tuple[float, float]:
        """The kinetic energy and the work."""
        own = np.array([self._mass @ state.velocity**2 / 2, state.work])
        kinetic, work = self._comm.allreduce(own)
        return kinetic, work

    def begin(self, state: State, stored: float) -> None:
        """Starts afresh, from a state with this much stored energy."""
        kinetic, work = self._totals(state)
        self.supplied = kinetic + stored
        self._own = self.supplied - work
        self.is_broken = False

    def note_change(self, old: State, new: State, stored: float) -> None:
        """Takes in a change that the user has made, with what it adds to the stored energy."""
        added = self._totals(new)[0] - self._totals(old)[0] + stored
        self._own += max(added, 0) if np.isfinite(added) else 0
        self.supplied = max(self.supplied, self._own + self._totals(new)[1])

    def check(self, state: State, verlet: Verlet) -> None:
        """Tests a state that steps have led to."""
        kinetic, work = self._totals(state)
        supplied = max(self.supplied, self._own + work)
        noise = self._comm.allreduce(self._mass @ (1e-12 * state.u / verlet.dt) ** 2)  # Round-off.
        self.is_broken = not kinetic <= 3 * supplied + noise < np.inf
        if self.is_broken:
            raise RuntimeError(
                f"The run has blown up by t = {state.time:g}: its kinetic energy is far above all "
                f"that was put in. The step {verlet.dt:.3g} is too long, as happens once large "
                "strains stiffen the bonds, or if a load that reads u or the velocity stiffens. "
                "Start again with a smaller dt, and check that the loads and the velocities are in "
                "the units of the modulus and the density."
            )
        self.supplied = supplied
        self.warn_of_jump(np.array(verlet.jump))
        self._warn_of_inversion(state)

    def warn_of_jump(self, jumps: np.ndarray) -> None:
        """Warns if a constraint moves so far at once that the bonds beside it yield."""
        if self._has_jumped or not self._solid.can_break:
            return
        onsets = self._solid.body.onsets
        ball = onsets.material.ball
        own = np.array([np.abs(jumps).max(initial=0), -onsets.limits.min(initial=np.inf)])
        self._comm.Allreduce(MPI.IN_PLACE, own, MPI.MAX)
        jump, safe = own[0], -own[1] * max(ball.band, ball.lengths.min())
        if jump > safe:
            self._has_jumped = True
            warn(
                f"A constraint jumps by {jump:.3g} in one step, and more than {safe:.3g} can break "
                "the bonds beside it. Make it a smooth function of a Constant, and pass that as "
                "time=. If it holds from the start, give a u that agrees with it."
            )

    def _warn_of_inversion(self, state: State) -> None:
        body = self._solid.body
        # A cell between two fragments may turn over with no harm, but then no bond is crushed.
        if self._has_inverted or not body.was_crushed():
            return
        if anywhere(self._comm, (fields.jacobians(body, state.u) < 0).any()):
            self._has_inverted = True
            warn(
                f"A cell has been turned inside out by t = {state.time:g}, so material passes "
                "through itself there. The model does not cover crushing. Lower the speed or the "
                "load, pass contact=True if a crack closes, or do not trust the results near "
                "that cell."
            )
