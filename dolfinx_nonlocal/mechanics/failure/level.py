"""The peak load for one horizon, with a zone that is widened until it holds the crack."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...domain.refinement import Refinement
from ...runtime.entities import cell_values
from ...runtime.parallel import anywhere
from ...search.cells import survey
from ..statics.ending import CurvePoint, Reason
from . import tuning
from .onset import Onset
from .places import Balls, balls_around, highest_apart, refine_around
from .specimen import Model, Specimen, middles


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


class Search(NamedTuple):
    """What all levels share. All methods are collective."""

    specimen: Specimen
    onset: Onset
    tolerance: float
    check: Callable[[int], None]  # Takes the number of cells, and may raise.

    def level(self, horizon: float, places: np.ndarray, until: float) -> Level:
        """Traces with a zone around this rank's places, and again with a wider one if need be."""
        comm = self.onset.domain.mesh.comm
        refinement = Refinement(self.onset.domain)
        is_first = places is self.onset.places
        reach = horizon * (tuning.FIRST_REACH if is_first else tuning.REACH)[places.shape[1]]
        zone = balls_around(comm, places, reach)
        for _ in range(tuning.RUNS):
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = self._model(refinement, zone, horizon)
                level, beyond = self._trace(model, zone, horizon, until)
            if not anywhere(comm, len(beyond) > 0):
                notes = [str(own.message) for own in caught if own.category is UserWarning]
                return level._replace(notes=[note for note in notes if "zone" not in note])
            # A front that has reached the edge in one place is about to in others.
            zone = zone.joined(balls_around(comm, np.vstack([beyond, level.cracked]), reach))
            reach *= tuning.WIDENING
        raise OutOfWork(f"the crack has outgrown {tuning.RUNS} zones")

    def _model(self, refinement: Refinement, zone: Balls, horizon: float) -> Model:
        dim = refinement.mesh.topology.dim
        longest = tuning.LONGEST[dim] * horizon
        growth = tuning.GROWTH[dim] * (horizon / self.onset.horizon) ** tuning.GENTLER
        refine_around(refinement, zone, longest, growth, self.check)
        is_costly = zone.gaps(refinement.corners.mean(axis=1)) < 0
        parts = refinement.finished(is_costly, is_smoothed=True)
        domain = self.onset.domain.of_parts(parts)
        x, supports = middles(domain), self.onset.supports
        spared = supports._replace(radii=tuning.UNBREAKABLE * supports.radii).gaps(x) < 0
        return self.specimen.model(domain, horizon, zone.gaps(x) < 0, spared)

    def _trace(
        self, model: Model, zone: Balls, horizon: float, until: float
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
        has_reached = np.zeros(len(x), bool)
        given = cell_values(model.fracture.damage, cells)
        points: list[CurvePoint] = []
        energies, factors = [], []
        beyond, damage = x[:0], 0 * given
        for factor in problem.trace(model.factor, until=until):
            self.check(0)
            factors.append(factor)
            assert problem.point
            points.append(problem.point)
            damage = cell_values(model.fracture.damage, cells) - given
            forces = [point.force for point in points]
            energies.append(model.fracture.dissipated)
            # A load that is past its peak needs no wider zone, unless its curve is wanted.
            is_past = _is_past_peak(forces, energies, self.tolerance / 3)
            beyond = x[is_edge & (damage > tuning.CRACKED)]
            if not is_past:
                ratios = model.principal_stresses()[:, -1] * can_start / strengths
                has_reached |= (ratios > 1) & (gaps < 0)
                excesses = ratios * (gaps >= 0) / bearable
                others = highest_apart(comm, x, excesses, 1.0, beside, tuning.RIVALS)
                beyond = np.vstack([beyond, others])
            if anywhere(comm, len(beyond) > 0):
                beyond = beyond[:0] if is_past and until >= 0.9 else beyond
                break
        else:
            beyond = self._beyond_at_end(model, x[is_edge & (damage > 0)])
        most = comm.allreduce(damage.max(initial=0), MPI.MAX)
        loads, displacements, forces = np.transpose(points)
        peak = float(loads[forces.argmax()]), factors[forces.argmax()]
        cracked = x[(damage > tuning.CRACKED * most) | has_reached]
        return Level(model, horizon, loads, displacements, *peak, cracked, []), beyond

    def _beyond_at_end(self, model: Model, at_edge: np.ndarray) -> np.ndarray:
        """The places that need more zone, after a trace that has ended by itself."""
        if model.problem.reason in (Reason.FALLEN, Reason.APART):
            return at_edge[:0]
        if not anywhere(model.domain.mesh.comm, len(at_edge) > 0):
            raise RuntimeError(
                "The load has no peak: what is left of the part bears any load. Cracks that close "
                "under compression do not fail, since crushing is not modelled. Check the "
                "unbreakable groups too."
            )
        return at_edge


def _is_past_peak(forces: list[float], energies: list[float], share: float) -> bool:
    """Whether the force has fallen by a share, or risen by less while the cracks' energy doubled.

    In a very brittle part, a crack runs for many horizons before the force falls notably.
    """
    least = (1 - share) * max(forces)
    halfway = float(np.interp(energies[-1] / 2, np.maximum.accumulate(energies), forces, left=0))
    return forces[-1] < least or (energies[-1] > 0 and halfway > least)
