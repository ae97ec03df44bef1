"""The bonds of a ball that end outside the body, from Gauss points of a high degree."""

import dataclasses
import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from ..runtime.checks import warn
from ..search.boundary import near_boundary
from ..search.boxes import compact_runs
from ..search.halo import Patch
from ..search.neighbourhood import Neighbourhood
from .batch import Leaving
from .gauss import GaussBonds
from .model import Model

_PER_HORIZON = 6  # The degree of the Gauss rule for each horizon that fits across a cell.
_DEGREES = {1: (79, 2000), 2: (12, 120), 3: (5, 30)}  # The least and the most, by dimension.


class LeavingBonds:
    """Lists them for a patch's owned cells, with no coefficient. It is made collectively."""

    def __init__(self, model: Model, patch: Patch):
        self._model = dataclasses.replace(model, function=None)
        self._patch = patch
        geometry, mesh = model.geometry, model.V.mesh
        diameters = np.linalg.norm(np.ptp(geometry.nodes[geometry.vertices], axis=1), axis=1)
        margin = 2 * geometry.cell.dim * mesh.comm.allreduce(diameters.max(initial=0), MPI.MAX)
        is_near = near_boundary(mesh, geometry, model.reaches + margin, model.ball.kernel.norm)
        (self._sources,) = np.nonzero(is_near[patch.order])
        self._degree = _degree(model, near_boundary(mesh, geometry, 4 * geometry.round_off, 2))

    def __iter__(self) -> Iterator[Leaving]:
        model, patch, cell = self._model, self._patch, self._model.geometry.cell
        rule = GaussBonds(model, self._degree)
        sign = -1 if model.ball.product else 1
        for run in np.split(self._sources, compact_runs(patch.codes[self._sources], 1024))[1:]:
            near = Neighbourhood(patch, model.geometry, run, model.reach, rule.resolution)
            for bonds in rule.bonds(near):
                count, cells = bonds.starts[-1], run[bonds.first :][: len(bonds.starts) - 1]
                shape = len(cells), len(bonds.phi), rule.per_point
                weights = sign * (bonds.target[:count] == near.outside) * bonds.weight[:count]
                basis = np.broadcast_to(bonds.phi[:, : cell.size], (*shape[:2], cell.size))
                offsets = rule.offsets.reshape(-1, 1, rule.per_point, cell.dim)
                offsets = np.broadcast_to(offsets, (*shape, cell.dim))
                yield Leaving(cells, basis, offsets, weights.reshape(shape))


def _degree(model: Model, on_boundary: np.ndarray) -> int:
    """The Gauss degree that has points within δ of the boundary, in the cells that touch it."""
    geometry = model.geometry
    ratios = (geometry.lengths / model.reaches)[on_boundary]
    ratio = model.V.mesh.comm.allreduce(ratios.max(initial=0), MPI.MAX)
    needed = math.ceil(_PER_HORIZON * ratio - 1e-6)
    least, most = _DEGREES[geometry.cell.dim]
    if needed > 2 * most:
        warn(
            "The horizon is so far below the cells' size that few Gauss points feel the zero "
            "outside. Refine the mesh, or use boundary='local' with a constraint on the facets."
        )
    return min(max(needed, least), most)
