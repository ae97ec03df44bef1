"""How fine the ball's grid has to be for a mesh."""

import math

import numpy as np

from ..assembly.grading import needed_locally, quantile
from ..kernels import GaussianKernel
from .rule import Request

# By dimension: the inner grid's points across a typical cell, and its least points per radius.
_INNER = {1: (2, 4), 2: (1.5, 3), 3: (1.5, 3)}
# The lattice's least points across a typical cell, for a continuous and a discontinuous space.
ACROSS = (1.75, 3.5)
# How much coarser than the cells a lattice's inner grid may be. At 2 the mesh could hold a wave
# that no bond feels.
LATTICE_SLACK = 1.5


def inner_points(request: Request) -> tuple[int, int]:
    """The points per radius that are given or usual, and those that the small cells need."""
    comm, geometry, horizon = request.comm, request.geometry, request.kernel.horizon
    if horizon < 1e4 * geometry.round_off:
        raise ValueError(
            f"The horizon {horizon:g} is lost in the round-off of the mesh's coordinates. "
            f"Use one above {1e4 * geometry.round_off:.1g}, or a local UFL form."
        )
    ratios = np.rint(16 * np.minimum(horizon / geometry.sizes, 2**20)) / 16
    inner = request.settings.quadrature.inner or _usual(request, ratios)
    needs = np.floor(ratios + 0.75)
    needed = int(quantile(comm, needs, 0.99, np.ones(len(needs))))
    if needed > inner:
        needed = min(needed, needed_locally(comm, geometry, horizon, np.maximum(needs, inner)))
    return inner, math.ceil(needed / LATTICE_SLACK) if request.settings.is_coarse else needed


def _usual(request: Request, ratios: np.ndarray) -> int:
    """What the typical cell needs, given δ/h for each."""
    kernel, geometry = request.kernel, request.geometry
    density, least = _INNER[geometry.cell.dim]
    inner = max(math.floor(density * request.median(ratios) + 0.6), least)
    if request.settings.is_coarse and geometry.cell.dim > 1:  # The least that needs two samples.
        typical = request.median(kernel.horizon / geometry.lengths)
        inner = max(math.ceil(ACROSS[0] / 2 * typical), least)
    if isinstance(kernel, GaussianKernel):
        return max(inner, math.ceil(kernel.horizon / kernel.width))
    return inner
