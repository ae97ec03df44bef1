"""How fine the ball's grid has to be for a mesh."""

import math

from mpi4py import MPI

import numpy as np
from scipy import fft

from ..assembly.grading import needed_locally, quantile
from ..kernels import GaussianKernel
from ..runtime.parallel import anywhere
from ..search.boundary import near_boundary, outer_facets
from .request import Request

# By dimension: the inner grid's points across a typical cell, and its least points per radius.
_INNER = {1: (2, 4), 2: (1.5, 3), 3: (1.5, 3)}
_SINGULAR = {1: 3, 2: 1.5, 3: 1}  # The factor on the first for a singular product's short waves.
# The lattice's least points across a typical cell, for a continuous and a discontinuous space.
ACROSS = (1.75, 3.5)
# How much coarser than the cells a lattice's inner grid may be. At 2 the mesh could hold a wave
# that no bond feels.
LATTICE_SLACK = 1.5
FINER_GRIDS = 10  # How many are tried for weights that match all of the kernel's moments.
_GRADED = 3  # How much thinner than a typical cell those on the boundary of a graded mesh are.
_FLAT = 1.5  # A flat cell's length by volume, over its shortest edge.
_SYMBOL_POINTS = {1: 256, 2: 48, 3: 16}  # In a radius, for the kernel's Fourier transform.


def inner_points(request: Request) -> tuple[int, int]:
    """The points per radius that are given or usual, and those that the small cells need."""
    comm, geometry, reaches = request.comm, request.geometry, request.reaches
    horizon = comm.allreduce(np.min(reaches, initial=math.inf), MPI.MIN)
    if horizon < 1e4 * geometry.round_off:
        raise ValueError(
            f"The horizon {horizon:g} is lost in the round-off of the mesh's coordinates. "
            f"Use one above {1e4 * geometry.round_off:.1g}, or a local UFL form."
        )
    ratios = np.rint(16 * np.minimum(reaches / _sizes(request), 2**20)) / 16
    inner = request.settings.quadrature.inner or _usual(request, ratios)
    needs = np.floor(ratios + 0.75)
    needed = int(quantile(comm, needs, 0.99, np.ones(len(needs))))
    if needed > inner:
        horizon = request.kernel.horizon
        needed = min(needed, needed_locally(comm, geometry, horizon, np.maximum(needs, inner)))
    return inner, math.ceil(needed / LATTICE_SLACK) if request.settings.is_coarse else needed


def _sizes(request: Request) -> np.ndarray:
    """What the grid has to resolve of each cell, which is mostly its shortest edge.

    Beside a boundary, the local limit stiffens the waves that the grid misses. So a flat cell
    there, as in a boundary layer, counts as δ/2 wide. A named rule keeps its plain grid.
    """
    geometry, given = request.geometry, request.settings.quadrature
    is_plain = not request.has_local_limit or (given.outer is not None and given.inner is None)
    if is_plain or not anywhere(request.comm, (geometry.lengths > _FLAT * geometry.sizes).any()):
        return geometry.sizes
    reach = request.kernel.horizon / 2
    is_near = near_boundary(request.V.mesh, geometry, reach, 2)
    is_flat = geometry.lengths > _FLAT * geometry.sizes
    return np.maximum(geometry.sizes, reach * (is_near & is_flat))


def inner_for_stepping(request: Request) -> int:
    """The points per radius of a solid's lattice, whose cost grows with their power 2d.

    So its typical cell counts by its volume, where that gives fewer than its shortest edge.
    """
    geometry = request.geometry
    ratios = request.kernel.horizon / np.maximum(geometry.sizes, geometry.lengths)
    return max(_usual(request, ratios), inner_points(request)[1])


def is_graded_to_boundary(request: Request) -> bool:
    """Whether most cells on the boundary are far thinner than a typical one."""
    geometry = request.geometry
    cells = outer_facets(request.V.mesh, geometry)[0]
    ratios = geometry.extents.max() / geometry.heights
    return quantile(
        request.comm, ratios[cells], 0.5, np.ones(len(cells))
    ) > _GRADED * request.median(ratios)


def suits_trapezoids(request: Request) -> bool:
    """Whether the kernel is about positive definite, or is bounded and has no edge in the body."""
    kernel, geometry = request.kernel, request.geometry
    dim = geometry.cell.dim
    count = _SYMBOL_POINTS[dim]
    steps = np.indices([2 * count] * dim).reshape(dim, -1).T
    with np.errstate(all="ignore"):
        values = kernel(steps * (kernel.horizon / count))
    if not np.isfinite(values).all():
        return False
    symbol = fft.dctn(values.reshape([2 * count] * dim), type=1)  # The kernel is even.
    return bool(symbol.min() > -1e-3 * symbol.max() or request.covers)


def _usual(request: Request, ratios: np.ndarray) -> int:
    """What the typical cell needs, given δ/h for each."""
    kernel, geometry = request.kernel, request.geometry
    density, least = _INNER[geometry.cell.dim]
    if (
        request.is_product
        and request.may_have_core
        and not isinstance(request.settings.quadrature.outer, int)
    ):
        density *= _SINGULAR[geometry.cell.dim]
    inner = max(math.floor(density * request.median(ratios) + 0.6), least)
    if request.settings.is_coarse and geometry.cell.dim > 1:  # The least that needs two samples.
        typical = request.median(kernel.horizon / geometry.lengths)
        inner = max(math.ceil(ACROSS[0] / 2 * typical), least)
    if isinstance(kernel, GaussianKernel):
        return max(inner, math.ceil(kernel.horizon / kernel.width))
    return inner
