"""The grid of times that a dynamic run keeps to, and the state that it shows.

Verlet is stable for any one step below the limit, but the highest modes resonate with a sequence of
unequal ones. So a time between two of the grid's is shown by a partial step, which is then dropped.
"""

import math

import numpy as np

from ..forces import Motion
from ..storage.checkpoint import Arrays
from .verlet import State, Verlet

_SNAP = 1e-9  # Of a step: a time this close to one of the grid's is that one.
_VECTORS = ("u", "velocity", "external", "seen")


class Timeline:
    """A run's state.

    Attributes:
        grid: The state at the last time of the grid.
        shown: That at the time which the user has asked for.
        count: The steps since the grid began.
        is_checked: Whether the bonds have had the chance to yield to the state.
        drift: The energy that new starts of the grid have added or taken, in all.
    """

    def __init__(self, verlet: Verlet, state: State):
        self._verlet = verlet
        self.grid = self.shown = state
        self._origin = state.time
        self.count = 0
        self.is_checked = False
        self.drift = 0.0

    def restart(self, state: State) -> None:
        """Begins a new grid at this state."""
        self.grid = self.shown = state
        self._origin = state.time
        self.count = 0
        self.is_checked = False

    def rejoin(self, state: State) -> None:
        """Keeps the grid, and steps back to it from this state, which the run then passes."""
        self.grid = self._verlet.step(state, self.grid.time, is_final=False)
        self.shown = state
        self.is_checked = False

    @property
    def is_on_grid(self) -> bool:
        """Whether no partial step is shown."""
        return self.shown.u is self.grid.u

    def steps_to(self, time: float) -> int:
        """How many whole steps there are before a time."""
        return max(math.floor((time - self._origin) / self._verlet.dt + _SNAP) - self.count, 0)

    def check(self) -> None:
        """Lets the bonds yield to a state that no step has led to."""
        if not self.is_checked:
            is_on_grid = self.is_on_grid
            internal = self._verlet.internal(Motion(self.grid.u, self.grid.velocity), is_final=True)
            self.grid = self.grid._replace(internal=internal)
            self.shown = self.grid if is_on_grid else self.shown
            self.is_checked = True

    def step(self) -> None:
        """Takes a whole step, and shows it."""
        time = self._origin + (self.count + 1) * self._verlet.dt
        self.grid = self.shown = self._verlet.step(self.grid, time, is_final=True)
        self.count += 1

    def show(self, time: float) -> None:
        """Shows a time before the next of the grid."""
        if time - self.grid.time > _SNAP * self._verlet.dt * (self.count > 0):
            self.shown = self._verlet.step(self.grid, time, is_final=False)
        else:
            self.shown = self.grid._replace(time=time)

    def exported(self) -> tuple[dict[str, float], Arrays]:
        """The numbers and the nodal vectors for a file. The work is this rank's."""
        numbers = {"origin": self._origin, "count": self.count, "drift": self.drift}
        numbers |= {"checked": self.is_checked, "on grid": self.is_on_grid}
        nodal: Arrays = {}
        for prefix, state in (("", self.shown), ("grid/", self.grid)):
            numbers |= {prefix + name: getattr(state, name) for name in ("time", "work", "step")}
            nodal |= {prefix + name: getattr(state, name) for name in _VECTORS}
            nodal[prefix + "inertia"] = np.zeros(len(state.u))
            nodal[prefix + "inertia"][self._verlet.fixed] = state.inertia
        return numbers, nodal

    def load(self, numbers: dict[str, float], nodal: Arrays) -> None:
        """Takes what `exported` gave. Format version 1 has only the state that was shown."""
        self.restart(self._state("", numbers, nodal))
        self.is_checked = bool(numbers.get("checked", True))
        self.drift = numbers.get("drift", 0.0)
        if "origin" in numbers:
            self._origin = numbers["origin"]
            self.count = int(numbers["count"])
            self.grid = self._state("grid/", numbers, nodal)
            if numbers["on grid"]:
                self.shown = self.grid._replace(time=numbers["time"])

    def _state(self, prefix: str, numbers: dict[str, float], nodal: Arrays) -> State:
        verlet = self._verlet
        time = numbers[prefix + "time"]
        motion = Motion(nodal[prefix + "u"], nodal[prefix + "velocity"])
        verlet.targets(time)
        external = nodal.get(prefix + "external")
        return State(
            time,
            *motion,
            internal=verlet.internal(motion, is_final=False),
            external=verlet.external(motion) if external is None else external,
            seen=nodal.get(prefix + "seen", motion.velocity),
            inertia=nodal[prefix + "inertia"][verlet.fixed],
            work=numbers[prefix + "work"],
            step=numbers.get(prefix + "step", verlet.dt),
        )
