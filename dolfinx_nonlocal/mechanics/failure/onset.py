"""Finds where a part will start to crack, from classical solves alone."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...domain.core import Domain
from ...domain.refinement import Refinement
from ...runtime.entities import Blur
from ...runtime.parallel import anywhere
from ...search.cells import survey
from . import tuning
from .places import Balls, edges_of, highest_apart, refine_around
from .specimen import Model, Specimen, corners, middles
from .supports import point_forces


class Onset(NamedTuple):
    """Where the strength is first reached."""

    domain: Domain  # Fine enough to have shown that.
    places: np.ndarray  # This rank's.
    horizon: float  # The largest that suits the material there.
    supports: Balls


def find_onset(
    specimen: Specimen, domain: Domain, thickness: float, check: Callable[[int], None]
) -> Onset:
    """Refines where a notch may be sharper than the cells show, until it is known. Collective."""
    comm, dim = domain.mesh.comm, domain.mesh.topology.dim
    while True:
        x, strengths = middles(domain), specimen.values(domain, "strength")
        ratios, supports = _overstresses(specimen, domain, thickness, strengths)
        horizons = np.minimum(
            tuning.OF_LENGTH * specimen.lengths(domain), tuning.OF_THICKNESS[dim] * thickness
        )
        geometry = survey(domain.mesh)
        # What a cell differs by from those around it may be a singularity, which grows as 1/√h.
        excess = np.abs(ratios - Blur(domain.mesh, geometry.cells, geometry.volumes)(ratios, 1))
        coarseness = geometry.lengths / (tuning.RESOLVED * horizons)
        bounds = (ratios + excess * np.sqrt(coarseness)) * (ratios > 0)
        best = comm.allreduce(ratios.max(initial=0), MPI.MAX)
        apart = 2 * comm.allreduce(geometry.lengths[coarseness > 1].min(initial=np.inf), MPI.MIN)
        doubtful = highest_apart(
            comm, x, bounds * (coarseness > 1), tuning.RIVAL * best, apart, tuning.DOUBTS
        )
        if len(doubtful) == 0:
            break
        domain = _refined(domain, doubtful, check)
    horizon = comm.allreduce(horizons[ratios > tuning.RIVAL * best].min(initial=np.inf), MPI.MIN)
    apart = tuning.BESIDE * horizon
    places = highest_apart(comm, x, ratios, tuning.RIVAL * best, apart, tuning.RIVALS)
    if dim == 3:  # A notch's front is a line, along all of which it will crack.
        is_near = Balls(places, np.full(len(places), 2 * thickness)).gaps(x) < 0
        is_sharp = (ratios > tuning.FRONT * best) & (excess > tuning.SHARP * ratios)
        places = np.vstack([places, x[is_near & is_sharp]])
    return Onset(domain, places, horizon, supports)


def _refined(domain: Domain, places: np.ndarray, check: Callable[[int], None]) -> Domain:
    """With the cells at some places, and those around them, a quarter as large."""
    refinement = Refinement(domain)
    lengths = edges_of(corners(domain))[1].max(axis=1)
    gaps = Balls(places, np.zeros(len(places))).gaps(middles(domain))
    size = domain.mesh.comm.allreduce(lengths[gaps == 0].max(initial=0), MPI.MAX)
    refine_around(refinement, Balls(places, np.full(len(places), size)), size / 3, 0.5, check)
    return domain.of_parts(refinement.finished())


def _overstresses(
    specimen: Specimen, domain: Domain, thickness: float, strengths: np.ndarray
) -> tuple[np.ndarray, Balls]:
    """Each cell's tension over its strength when the first reaches it, and the point forces."""
    comm = domain.mesh.comm
    lengths = edges_of(corners(domain))[1].max(axis=1)
    # A form needs a zone. One cell has no bonds to speak of, and so is classical too.
    largest = max(comm.allgather((lengths.max(initial=0), comm.rank)))
    zone = (np.arange(len(lengths)) == lengths.argmax() if len(lengths) else lengths > 0) & (
        comm.rank == largest[1]
    )
    model = specimen.model(domain, 3 * largest[0], zone, None)
    weakest = comm.allreduce(strengths.min(initial=np.inf), MPI.MIN)
    can_break = ~specimen.is_unbreakable(domain)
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
    """Raises the factor until some cells reach their strength. Returns their tension over that."""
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
        raise ValueError(
            "Nothing can fail in tension: the loading compresses the part, and crushing is not "
            "modelled. Check the load's sign."
        )
    for _ in range(2):
        rates = (now - base)[:, 1] / value
        times = np.maximum(1 - base[:, 1], 0.1)[rates > 0] / rates[rates > 0]
        step = comm.allreduce(times.min(initial=np.inf), MPI.MIN)
        value = step if step < np.inf else 10 * value
        now = stresses(value)
    return np.maximum(now[:, 1], 0)
