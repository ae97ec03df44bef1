"""When a trace ends, and why."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ...fracture.fields import energy_at_onset
from . import tuning
from .elastic import ElasticSolver
from .loading import Path
from .path_solver import PathSolver
from .results import Result


class Reason(StrEnum):
    """Why a trace has ended."""

    FALLEN = "the force has fallen"
    APART = "the body has come apart"
    ZONE = "the crack has run out of zone"
    UNBROKEN = "the rest of the body does not break"


WARNINGS = {
    Reason.APART: "A part that bears a load is loose, so the curve stops short of `until`.",
    Reason.ZONE: "Beyond the zone nothing can break, so the rest of the curve would be too high. "
    "Widen the zone.",
    Reason.UNBROKEN: "What is left bears any load, so the largest force is no failure load. Check "
    "the zone and the unbreakable cells, or stop the loop at the load that you need.",
}


class Peak(NamedTuple):
    """The largest force of a trace, with two checksums that tell its path from others."""

    force: float = 0.0
    size: float = 0.0
    direction: float = 0.0  # 0 if it is not known, as in an older file.

    def is_along(self, other: "Peak") -> bool:
        """Whether both are for one path."""
        is_turned = self.direction != 0 and not np.isclose(
            self.direction, other.direction, rtol=1e-6, atol=0
        )
        return bool(np.isclose(self.size, other.size, rtol=1e-9, atol=0)) and not is_turned


class CurvePoint(NamedTuple):
    """An equilibrium on a load curve.

    If the factor drives loads, it is the load, and the displacement is the one that does work with
    it. If it moves constraints or obstacles, the load is their force along the largest motion. If
    it only heats, the load is the factor again.
    """

    load: float
    displacement: float
    force: float  # What `until` is a share of. It falls after the peak, which a heat need not.


class LoadCurve:
    """The force that goes with the factor of a trace. All methods are collective.

    If the factor drives loads, it is the force. If it drives constraints, obstacles or heat, the
    force is the work of their reactions per unit of the factor, less the share of any dead load.

    Args:
        base: The equilibrium at the factor 0.
        first: The first one after it.
        keys: A number for each unknown, which is the same on any partition.
        earlier: The last trace's peak, which still counts if that had the same path.
        motion: How far the factor 1 moves a constraint or an obstacle, at most.

    Attributes:
        point: The last equilibrium.
        has_turned: Whether that is the first after a peak.
    """

    def __init__(
        self,
        solver: PathSolver,
        path: Path,
        base: Result,
        first: Result,
        keys: np.ndarray,
        earlier: Peak,
        motion: float,
    ):
        self._motion = motion
        self._loads = path.rate.loads
        self.point = CurvePoint(0.0, 0.0, 0.0)
        self._balance = balance = solver.balance
        self._farthest = solver.elastic.farthest
        self._most_energy = tuning.UNBROKEN**2 * max(
            energy_at_onset(solver.body), balance.largest_energy
        )
        self._base = base
        self._last = -np.inf
        self.has_turned = False
        self._is_loaded = self._loads_dominate(solver.elastic, path, first)
        driven = path.rate.loads if self._is_loaded else path.rate.held
        size = sum(balance.dot(part, part) for part in path.rate)
        own = Peak(0.0, size, balance.dot(1 + keys % 1009 / 1009, driven))
        self.peak = own._replace(force=earlier.force) if earlier.is_along(own) else own

    def _loads_dominate(self, elastic: ElasticSolver, path: Path, first: Result) -> bool:
        """Whether the loads store more energy than the rest does. Free expansion stores none."""
        balance = self._balance
        loads, held = map(balance.norm, (path.rate.loads * ~balance.fixed, path.rate.held))
        if not (loads and held):
            return not held
        unloaded = path._replace(rate=path.rate._replace(loads=0 * path.rate.loads))
        alone = elastic.solve(self._base.point, unloaded, first.factor).required()
        return self._energy(first, alone) >= self._energy(alone, self._base)

    def _energy(self, state: Result, since: Result) -> float:
        return self._balance.dot(since.forces - state.forces, state.u - since.u)

    def add(self, state: Result, until: float, edge_damage: float) -> Reason | None:
        """Takes in the next equilibrium, and says why the trace ends there, if it does."""
        if self._has_fallen(state, until):
            return Reason.FALLEN
        if edge_damage > tuning.EDGE_DAMAGE:
            return Reason.ZONE
        is_far = self._balance.largest(state.u) > self._farthest
        return (
            Reason.UNBROKEN if is_far or self._balance.largest_energy > self._most_energy else None
        )

    def _has_fallen(self, state: Result, until: float) -> bool:
        force = state.factor
        if not self._is_loaded and state.factor > 0:
            force = -self._balance.dot(state.forces, state.u - self._base.u) / state.factor
        if self._is_loaded or not self._motion:
            moved = self._balance.dot(self._loads, state.u - self._base.u)
            self.point = CurvePoint(float(state.factor), float(moved), float(force))
        else:
            self.point = CurvePoint(
                float(force / self._motion), float(state.factor * self._motion), float(force)
            )
        self.peak = self.peak._replace(force=max(self.peak.force, force))
        # A trace that goes on from an earlier one climbs back to where that stopped.
        is_falling = force < self._last
        self.has_turned, self._last = is_falling and self._last == self.peak.force, force
        return is_falling and self.peak.force > 0 and force <= until * self.peak.force
