"""The peak load for one horizon, with a zone that is widened until it holds the crack."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...domain.core import Domain
from ...domain.refinement import Refinement
from ...runtime.entities import cell_values
from ...runtime.parallel import anywhere
from ...search.cells import survey
from ..statics.ending import CurvePoint, Reason
from . import tuning
from .crushing import Crush, Gauge
from .onset import Onset
from .places import Balls, balls_around, highest_apart, middles, refine_around
from .specimen import Model, Specimen


class OutOfWork(Exception):
    """The limit on the work is reached."""


class Level(NamedTuple):
    """A trace through its peak."""

    model: Model
    horizon: float
    curve: np.ndarray
    displacements: np.ndarray
    load: float
    factor: float  # That at the peak.
    cracked: np.ndarray  # This rank's places, with those that have reached their strength.
    notes: list[str]  # What the run has warned of.
    origin: np.ndarray  # Where the first damage was.
    crush: Crush | None  # What has ended the trace before its peak.
    bias: float = 0.0  # The share of the load by which the model may be off here at any δ.
    rise: float = 0.0  # The share of the last force that came as the cracks' energy last doubled.

    @property
    def zone(self) -> np.ndarray:
        """The middles of this rank's cells that can break."""
        return middles(self.model.domain)[self.model.fracture._solid.body.zone]

    @property
    def has_earlier_peak(self) -> bool:
        """Whether the load fell notably before it was highest."""
        rising = np.abs(self.curve[: np.abs(self.curve).argmax() + 1])
        return bool((rising < (1 - tuning.SCATTER) * np.maximum.accumulate(rising)).any())


class Search(NamedTuple):
    """What all levels share. All methods are collective."""

    specimen: Specimen
    onset: Onset
    domain: Domain  # The one that each level refines.
    gauge_for: Callable[[Model], Gauge]
    tolerance: float
    check: Callable[[int], None]  # Takes the number of cells, and may raise.
    is_patient: bool  # Whether it follows a crack that grows stably for as far as `check` allows.

    def level(
        self, horizon: float, places: np.ndarray, until: float, may_recover: bool = False
    ) -> Level:
        """Traces with a zone around this rank's places, and again with a wider one if need be.

        Args:
            may_recover: Goes on past `until` for as long as the strongest material is whole.
        """
        comm = self.domain.mesh.comm
        refinement = Refinement(self.domain)
        is_first = places is self.onset.places
        reach = horizon * (tuning.FIRST_REACH if is_first else tuning.REACH)[places.shape[1]]
        zone = balls_around(comm, places, reach)
        for _ in range(tuning.RUNS):
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = self._model(refinement, zone, horizon)
                level, beyond = self._trace(model, zone, horizon, until, may_recover)
            if not anywhere(comm, len(beyond) > 0):
                notes = [str(own.message) for own in caught if own.category is UserWarning]
                return level._replace(notes=[note for note in notes if "zone" not in note])
            # Locked cells make any crack seem stable, at a load that is too high.
            if is_first and not (self.is_patient or self._is_locked):
                self._require_unstable(level)
            # A front that has reached the edge in one place is about to in others.
            zone = zone.joined(balls_around(comm, np.vstack([beyond, level.cracked]), reach))
            reach *= tuning.WIDENING
        raise OutOfWork(f"the crack has outgrown {tuning.RUNS} zones")

    @property
    def _is_locked(self) -> bool:
        return self.specimen.poissons_ratio > tuning.LOCKED and self.specimen.plane != "stress"

    def _require_unstable(self, level: Level) -> None:
        """Raises if a crack in a brittle part has grown far, and the load still rises."""
        domain = level.model.domain
        comm = domain.mesh.comm
        length = comm.allreduce(self.specimen.lengths(domain).max(initial=0), MPI.MAX)
        energy = comm.allreduce(self.specimen.values(domain, "energy").max(initial=0), MPI.MAX)
        run = level.model.fracture.dissipated / energy
        is_rising = abs(level.curve[-1]) >= abs(level.load) and level.rise > tuning.RISING
        is_long = run > tuning.STABLE * length * max(len(self.specimen.cracks), 1)
        if domain.mesh.topology.dim == 2 and is_rising and is_long:
            raise RuntimeError(
                f"The cracks grow stably: they have run {run:.3g} in all, and the load still rises "
                f"at {level.load:.4g}. So the part bears about that at least, and its peak lies "
                "far away. To follow them all the same, which may take hours, pass max_cells."
            )

    def _model(self, refinement: Refinement, zone: Balls, horizon: float) -> Model:
        dim = refinement.mesh.topology.dim
        longest = tuning.LONGEST[dim] * horizon
        growth = tuning.GROWTH[dim] * (horizon / self.onset.horizon) ** tuning.GENTLER
        refine_around(refinement, zone, longest, growth, self.check)
        is_costly = zone.gaps(refinement.corners.mean(axis=1)) < 0
        parts = refinement.finished(is_costly, is_smoothed=True)
        domain = self.domain.of_parts(parts)
        x, supports = middles(domain), self.onset.supports
        spared = supports._replace(radii=tuning.UNBREAKABLE * supports.radii).gaps(x) < 0
        return self.specimen.model(domain, horizon, zone.gaps(x) < 0, spared)

    def _trace(
        self, model: Model, zone: Balls, horizon: float, until: float, may_recover: bool
    ) -> tuple[Level, np.ndarray]:
        """The trace so far, and this rank's places that need more zone before it can go on."""
        domain, problem = model.domain, model.problem
        comm, x = domain.mesh.comm, middles(domain)
        cells = np.arange(len(x))
        gaps = zone.gaps(x)
        outside = balls_around(comm, x[(gaps >= 0) & (gaps < horizon)], horizon / 2).centres
        is_edge = (gaps < 0) & (Balls(outside, np.full(len(outside), horizon)).gaps(x) < 0)
        can_start = ~self.specimen.is_unbreakable(domain)
        can_start &= self.onset.supports.gaps(x) > survey(domain.mesh).lengths
        # Beside a crack the stress may pass the strength, as it does beside a cohesive one.
        beside = tuning.BESIDE * self.onset.horizon
        bearable = np.where(gaps < beside, tuning.FAR_BEYOND, 1 + tuning.SCATTER + self.tolerance)
        strengths = self.specimen.values(domain, "strength")
        is_strongest = strengths == comm.allreduce(strengths.max(initial=0), MPI.MAX)
        has_reached = np.zeros(len(x), bool)
        given, gauge = cell_values(model.fracture.damage, cells), self.gauge_for(model)
        points: list[CurvePoint] = []
        energies, factors, crushes = [], [], [Crush(0.0, x[:0])]
        beyond, damage, origin = x[:0], 0 * given, x[:0]
        compression = 0.0
        lowest = min(until, tuning.SPENT) if may_recover else until
        for factor in problem.trace(model.factor, until=lowest):
            self.check(0)
            factors.append(factor)
            assert problem.point
            points.append(problem.point)
            damage = cell_values(model.fracture.damage, cells) - given
            origin = origin if len(origin) else highest_apart(comm, x, damage, 0.0, 0.0, 1)
            forces = [point.force for point in points]
            energies.append(model.fracture.dissipated)
            # A load that is past its peak needs no wider zone, unless its curve is wanted.
            has_reserve = may_recover and not anywhere(comm, (damage[is_strongest] > 0.25).any())
            is_past = _is_past_peak(forces, energies, self.tolerance / 3) and not has_reserve
            beyond = x[is_edge & (damage > tuning.CRACKED)]
            if not is_past:
                stresses = model.stresses()
                crushes.append(gauge.read(stresses))
                least, *_, ratios = np.linalg.eigvalsh(stresses).T * can_start / strengths
                if forces[-1] >= max(forces):
                    compression = -_mean(comm, least[ratios > tuning.RIVAL])
                has_reached |= (ratios > 1) & (gaps < 0)
                excesses = ratios * (gaps >= 0) / bearable
                others = highest_apart(comm, x, excesses, 1.0, beside, tuning.RIVALS)
                beyond = np.vstack([beyond, others])
            if anywhere(comm, len(beyond) > 0):
                beyond = beyond[:0] if is_past and until >= 0.9 else beyond
                break
            if crushes[-1].ratio >= 1 or (
                may_recover and is_past and forces[-1] < until * max(forces)
            ):
                break
        else:
            beyond = self._beyond_at_end(model, x[is_edge & (damage > 0)])
        most = comm.allreduce(damage.max(initial=0), MPI.MAX)
        curve = np.column_stack([points, factors])
        crush = crushes[-1] if crushes[-1].ratio >= 1 else None
        if crush:  # The curve ends where the ratio has passed 1.
            before = curve[-2] if len(curve) > 1 else 0 * curve[0]
            share = (crush.ratio - 1) / (crush.ratio - crushes[-2].ratio)
            curve[-1] += share * (before - curve[-1])
        highest = curve[:, 2].argmax()
        load, _, _, factor = curve[highest].tolist()
        cracked = x[(damage > tuning.CRACKED * most) | has_reached]
        if not anywhere(comm, len(cracked) > 0):
            cracked = self.onset.places
        crush = crush if highest == len(curve) - 1 else None
        origin = crush.place if crush else np.vstack([origin, zone.centres])[0]
        loads, displacements = curve.T[:2]
        rise = 1 - _halfway(forces, energies) / (forces[-1] or np.inf)
        level = Level(
            model, horizon, loads, displacements, load, factor, cracked, [], origin, crush
        )
        of_layer = tuning.THIN_LAYER * (may_recover and level.has_earlier_peak)
        bias = max(tuning.COMPRESSED * compression, of_layer, tuning.LOCKING * self._is_locked)
        return level._replace(bias=bias, rise=rise), beyond

    def _beyond_at_end(self, model: Model, at_edge: np.ndarray) -> np.ndarray:
        """The places that need more zone, after a trace that has ended by itself."""
        if model.problem.reason in (Reason.FALLEN, Reason.APART):
            return at_edge[:0]
        if not anywhere(model.domain.mesh.comm, len(at_edge) > 0):
            raise RuntimeError(
                "The load has no peak: what is left of the part bears any load. Check the "
                "unbreakable groups, and the compressive strength."
            )
        return at_edge


def _mean(comm: MPI.Comm, values: np.ndarray) -> float:
    total, count = comm.allreduce(np.array([values.sum(), len(values)]))
    return float(total / max(count, 1))


def _is_past_peak(forces: list[float], energies: list[float], share: float) -> bool:
    """Whether the force has fallen by a share, or risen by less while the cracks' energy doubled.

    In a very brittle part, a crack runs for many horizons before the force falls notably.
    """
    least = (1 - share) * max(forces)
    return forces[-1] < least or (energies[-1] > 0 and _halfway(forces, energies) > least)


def _halfway(forces: list[float], energies: list[float]) -> float:
    """The force at which the cracks had taken half of their last energy."""
    return float(np.interp(energies[-1] / 2, np.maximum.accumulate(energies), forces, left=0))
