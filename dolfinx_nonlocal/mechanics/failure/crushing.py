"""Mohr and Coulomb's criterion, for a stress that is averaged over a small ball."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...runtime.entities import Blur
from ...search.cells import survey
from ...solvers.motions import format_point
from ..statics.results import giving_up
from . import tuning
from .places import Balls, highest_apart, middles, refined_at
from .specimen import Model, Specimen

_FRICTION = 4.0  # What a unit of confining stress adds to the strength, for an angle of 37°.
_PLACES = 4  # The most places at which the stress is averaged.


class Crush(NamedTuple):
    """The compression over the compressive strength, at the place where that is highest."""

    ratio: float
    place: np.ndarray


class Gauge:
    """Tells how near a model is to being crushed. All methods are collective.

    Args:
        supports: The balls around point forces, which do not count.
    """

    def __init__(self, specimen: Specimen, model: Model, supports: Balls, thickness: float):
        domain = model.domain
        self._specimen = specimen
        self._model = model
        self._comm = domain.mesh.comm
        self._x = middles(domain)
        self._cells = survey(domain.mesh)
        self._counts = ~specimen.is_unbreakable(domain)
        self._counts &= supports.gaps(self._x) > self._cells.lengths / 2
        self._tensile = specimen.values(domain, "strength")
        self._compressive = tuning.FAR_ABOVE * self._tensile
        if specimen.compressive_strength is not None:
            self._compressive = specimen.values(domain, "compressive_strength")
        lengths = specimen.lengths(domain) * self._tensile / self._compressive
        self._radii = np.minimum(tuning.AVERAGED * lengths, tuning.MOST_AVERAGED * thickness)

    def _ratios(self, stresses: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        principal = np.linalg.eigvalsh(stresses)
        if stresses.shape[-1] == 2:
            ratio = self._specimen.poissons_ratio * (self._specimen.plane == "strain")
            principal = np.column_stack([principal, ratio * principal.sum(axis=1)])
        least, largest = principal.min(axis=1), principal.max(axis=1)
        tensile, compressive = self._tensile[cells], self._compressive[cells]
        equivalent = _FRICTION * largest.clip(max=0) - least
        if self._specimen.compressive_strength is not None:
            # Tension alone is left to the cracks.
            equivalent += largest.clip(0, tensile) * np.minimum(
                _FRICTION, compressive / tensile / 2
            )
        return equivalent / compressive * self._counts[cells]

    def read(self, stresses: np.ndarray) -> Crush:
        """The highest ratio, given each owned cell's stress."""
        ratios = self._ratios(stresses)
        highest = self._comm.allreduce(ratios.max(initial=0), MPI.MAX)
        apart = 2 * self._comm.allreduce(self._radii.min(initial=np.inf), MPI.MIN)
        found = [Crush(0.0, np.full(self._x.shape[1], np.nan))]
        for place in highest_apart(self._comm, self._x, ratios, highest / 2, apart, _PLACES):
            distances = np.linalg.norm(self._x - place, axis=1)
            (cell,) = np.nonzero(distances == 0)
            radius, strength = self._comm.allreduce(
                np.array([self._radii[cell].sum(), self._compressive[cell].sum()])
            )
            weights = self._cells.volumes * (distances <= radius) * (self._compressive == strength)
            mean = self._comm.allreduce(np.tensordot(weights, stresses, 1))
            mean /= self._comm.allreduce(weights.sum())
            own = self._ratios(mean[None].repeat(len(cell), axis=0), cell)
            found.append(Crush(self._comm.allreduce(own.sum()), place))
        return max(found, key=lambda crush: crush.ratio)

    def read_at(self, factor: float) -> Crush:
        """The same for the equilibrium at a factor."""
        self._model.factor.value = factor
        self._model.problem.solve()
        return self.read(self._model.stresses())

    def doubtful(self, count: int) -> np.ndarray:
        """Some places where coarse cells may hide a ratio above 1, in the model's state."""
        ratios, cells = self._ratios(self._model.stresses()), self._cells
        excess = np.abs(
            ratios - Blur(self._model.domain.mesh, cells.cells, cells.volumes)(ratios, 1)
        )
        coarseness = 2 * cells.lengths / self._radii
        bounds = (ratios + excess * np.sqrt(coarseness)) * self._counts * (coarseness > 1)
        least = 1 + tuning.SCATTER
        size = self._comm.allreduce(cells.lengths[bounds > least].min(initial=np.inf), MPI.MIN)
        return highest_apart(self._comm, self._x, bounds, least, 2 * size, count)


def crushed_while_elastic(
    specimen: Specimen,
    model: Model,
    gauge_for: Callable[[Model], Gauge],
    onset: float,
    check: Callable[[int], None],
) -> tuple[Model, Crush | None]:
    """Refines a classical model where it may be crushed before it breaks. Collective.

    Args:
        onset: The factor at which cracks start, or infinity.

    Returns:
        The refined model. If it is crushed before the onset, it is at that factor, with the place.
    """
    factor = min(onset, float(model.factor) or onset)
    for rounds in itertools.count(1):  # `check` raises once there are too many cells.
        gauge = gauge_for(model)
        factor, crush = _crushing_factor(gauge, factor, tuning.NEVER_BEYOND * onset)
        if crush.ratio == 0 or len(places := gauge.doubtful(rounds * tuning.DOUBTS)) == 0:
            break
        model = specimen.classical(refined_at(model.domain, places, check))
    return model, crush if factor <= onset else None


def _crushing_factor(gauge: Gauge, factor: float, most: float) -> tuple[float, Crush]:
    """The factor at which the ratio is 1, by the secant method, unless it is beyond the most."""
    before, last = 0.0, gauge.read_at(0.0)
    if last.ratio >= 1:
        return 0.0, last
    for _ in range(tuning.SECANTS):
        crush = gauge.read_at(factor)
        if abs(crush.ratio - 1) < 1e-3:
            return factor, crush
        slope = (crush.ratio - last.ratio) / (factor - before)
        guess = factor + (1 - crush.ratio) / slope if slope > 0 else np.inf
        if guess > most and (slope > 0 or factor > most):
            return guess, crush._replace(ratio=0.0)
        before, last, factor = factor, crush, float(np.clip(guess, factor / 10, 10 * factor))
    raise giving_up("the load that crushes the part was not found")


def too_compressed(load: float, crush: Crush) -> ValueError:
    """The error for a part that may be crushed, if no strength was given for that."""
    return ValueError(
        f"At a load of {load:.4g}, before it breaks in tension, the part bears "
        f"{tuning.FAR_ABOVE:g} times its tensile strength in compression at "
        f"{format_point(crush.place)}, so it may be crushed. Give compressive_strength, or check "
        "the load's sign. Name a region that is known to bear that as unbreakable."
    )
