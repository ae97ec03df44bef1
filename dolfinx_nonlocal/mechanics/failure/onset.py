"""Finds where a part will start to crack, from classical solves alone."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...domain.core import Domain
from ...runtime.entities import Blur
from ...runtime.parallel import anywhere
from ...search.cells import survey
from . import tuning
from .places import Balls, corners, edges_of, highest_apart, middles, refined_at
from .singular import orders
from .specimen import Model, Specimen
from .supports import point_forces
from .symmetry import at_mirrors, pulled_apart


class Onset(NamedTuple):
    """Where the strength is first reached."""

    specimen: Specimen  # With its mirrors.
    model: Model  # A classical one that is fine enough to have shown that.
    factor: float  # It is infinite if the loading only compresses the part.
    places: np.ndarray  # This rank's.
    horizon: float  # The largest that suits the material there.
    supports: Balls
    dead_factor: float  # The factor that adds as much tension there as the dead load has.


def find_onset(
    specimen: Specimen, domain: Domain, thickness: float, check: Callable[[int], None]
) -> Onset:
    """Refines where a notch may be sharper than the cells show, until it is known. Collective."""
    comm, dim = domain.mesh.comm, domain.mesh.topology.dim
    for doubts in itertools.count(tuning.DOUBTS, tuning.DOUBTS):
        x, strengths = middles(domain), specimen.values(domain, "strength")
        model = specimen.classical(domain)
        ratios, supports = _overstresses(
            model, ~specimen.is_unbreakable(domain), thickness, strengths
        )
        if not anywhere(comm, ratios.any()):
            return Onset(specimen, model, np.inf, x[:0], np.nan, supports, 0.0)
        V = model.fracture.function_space
        mirrors = pulled_apart(V, at_mirrors(V, model.keywords.get("bcs")), model.stresses())
        specimen = dataclasses.replace(specimen, mirrors=tuple(mirrors))
        lengths = specimen.lengths(domain) / (1 + specimen.is_mirrored(V, model.keywords))
        horizons = np.minimum(tuning.OF_LENGTH * lengths, tuning.OF_THICKNESS[dim] * thickness)
        geometry = survey(domain.mesh)
        # What a cell differs by from those around it is its error, or else a singularity.
        excess = np.abs(ratios - Blur(domain.mesh, geometry.cells, geometry.volumes)(ratios, 1))
        coarseness = geometry.lengths / (tuning.RESOLVED * horizons)
        growth = coarseness ** orders(model, specimen.values(domain, "youngs_modulus"))
        bounds = (ratios + excess * growth) * (ratios > 0) * (coarseness > 1)
        best = comm.allreduce(ratios.max(initial=0), MPI.MAX)
        is_doubtful = bounds > tuning.DOUBTFUL * best
        if not anywhere(comm, is_doubtful.any()):
            break
        apart = 2 * comm.allreduce(geometry.lengths[is_doubtful].min(initial=np.inf), MPI.MIN)
        doubtful = highest_apart(comm, x, bounds, tuning.DOUBTFUL * best, apart, doubts)
        domain = refined_at(domain, doubtful, check)
    horizon = comm.allreduce(horizons[ratios > tuning.RIVAL * best].min(initial=np.inf), MPI.MIN)
    apart = tuning.BESIDE * horizon
    places = highest_apart(comm, x, ratios, tuning.RIVAL * best, apart, tuning.RIVALS)
    if dim == 3:  # A notch's front is a line, along all of which it will crack.
        is_near = Balls(places, np.full(len(places), 2 * thickness)).gaps(x) < 0
        is_sharp = (np.maximum(ratios, bounds) > tuning.FRONT * best) & (
            excess > tuning.SHARP * ratios
        )
        places = np.vstack([places, x[is_near & is_sharp]])
    dead = _dead_factor(model, ratios, strengths)
    return Onset(specimen, model, float(model.factor), places, float(horizon), supports, dead)


def _dead_factor(model: Model, ratios: np.ndarray, strengths: np.ndarray) -> float:
    """The factor that equals the dead load in the most stressed cell, at the onset."""
    factor = float(model.factor)
    model.factor.value = 0.0
    model.problem.solve()
    dead = model.principal_stresses()[:, -1] / strengths
    model.factor.value = factor
    own = [(ratios.max(), dead[ratios.argmax()])] if len(ratios) else []
    whole, dead = max(model.domain.mesh.comm.allreduce(own))
    return float(factor * dead / (whole - dead)) if 0 < dead < whole else 0.0


def _overstresses(
    model: Model, can_break: np.ndarray, thickness: float, strengths: np.ndarray
) -> tuple[np.ndarray, Balls]:
    """Each cell's tension over its strength when the first reaches it, and the point forces."""
    domain = model.domain
    comm = domain.mesh.comm
    lengths = edges_of(corners(domain))[1].max(axis=1)
    weakest = comm.allreduce(strengths.min(initial=np.inf), MPI.MIN)
    if not anywhere(comm, can_break.any()):
        raise ValueError("All cells are unbreakable, so nothing can fail. Name fewer groups.")
    _load_until(model, strengths, can_break)
    for _ in range(2):  # The radii depend on the load at which the rest reaches its strength.
        supports = point_forces(
            model, weakest / tuning.BEYOND_ONSET, tuning.WIDEST_SPARED * thickness
        )
        counts = can_break & (supports.gaps(middles(domain)) > lengths / 2)
        ratios = _load_until(model, strengths, counts)
    return ratios, supports


def _load_until(model: Model, strengths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Raises the factor until some cells reach their strength. Returns their tension over that.

    That is 0 if the loading only compresses them.
    """
    comm, factor = model.domain.mesh.comm, model.factor

    def stresses(value: float) -> np.ndarray:
        factor.value = value
        model.problem.solve()
        return model.principal_stresses()[:, [0, -1]] * (counts / strengths)[:, None]

    def highest(values: np.ndarray) -> float:
        return comm.allreduce(values.max(initial=0), MPI.MAX)

    value = float(factor) or tuning.LEAST_FACTOR
    base, now = stresses(0.0), stresses(value)
    # An obstacle may have a gap to close first, so nothing can be read off a small factor.
    while (change := highest(np.abs(now - base))) < 0.01:
        if value > 1 / tuning.LEAST_FACTOR:
            raise ValueError(
                "No factor brings any stress. Use the factor in the loading's L, constraints, "
                "obstacles or expansion."
            )
        has_gap = change < 1e-9 and len(np.atleast_1d(model.keywords.get("obstacles", ())))
        now = stresses(value := value * (4 if has_gap else 0.02 / max(change, 1e-9)))
    if highest(now[:, 1]) < tuning.LEAST_TENSION * highest(base[:, 0] - now[:, 0]):
        return 0 * strengths
    for _ in range(2):
        rates = (now - base)[:, 1] / value
        times = np.maximum(1 - base[:, 1], 0.1)[rates > 0] / rates[rates > 0]
        step = comm.allreduce(times.min(initial=np.inf), MPI.MIN)
        value = step if step < np.inf else 10 * value
        now = stresses(value)
    return np.maximum(now[:, 1], 0)
