"""Chooses whether the FFT rule pays, and the spacing of its grid."""

import math

from mpi4py import MPI

import numpy as np

from ..kernels import Kernel
from ..quadrature import Quadrature
from ..search.cells import Geometry
from .grading import quantile

_PAYS = 3.0  # From this δ/h on, the FFT rule is about as cheap as a matrix.
# So is a grid of this many slots. With so wide a horizon, a ball's grid errs by 1% at the boundary.
_FEW = 2**15
_PER_CELL = 0.7  # The spacing over a cell's size.
_PER_HORIZON = 8  # The fewest spacings in a horizon.
_BUDGET = 16.0  # The slots for each typical cell of a mesh with as many even cells.


def _size(
    comm: MPI.Comm, body: Geometry, sizes: np.ndarray, share: float, by_volume: bool
) -> float:
    """A quantile of some sizes, which is the same on any number of ranks and in any units."""
    width = body.extents.max()
    weights = body.volumes if by_volume else np.ones(len(sizes))
    return width / 2 ** quantile(comm, np.log2(width / sizes).clip(0), 1 - share + 1e-9, weights)


def fft_pays(comm: MPI.Comm, kernel: Kernel, body: Geometry) -> bool:
    """Whether the horizon is wide enough. Collective."""
    typical = _size(comm, body, body.lengths, 0.5, by_volume=False)
    horizon = kernel.effective_horizon(body.cell.dim)
    return horizon > _PAYS * typical or np.prod(_PER_HORIZON * body.extents / horizon) < _FEW


def grid_spacing(comm: MPI.Comm, kernel: Kernel, quadrature: Quadrature, body: Geometry) -> float:
    """A little below the cells' size. Small or thin cells count as far as is cheap. Collective."""
    dim = body.cell.dim
    typical = _size(comm, body, body.lengths, 0.5, by_volume=True)
    if quadrature.samples is not None:
        spacing = typical / quadrature.samples
    else:
        mean = comm.allreduce((body.lengths**dim).sum()) / comm.allreduce(len(body.cells))
        cheapest = _size(comm, body, np.array([(mean / _BUDGET) ** (1 / dim)]), 0.5, False)
        thickness = body.heights * (math.sqrt(math.factorial(dim)) if body.cell.is_simplex else 1)
        small = _size(comm, body, np.minimum(thickness, body.sizes), 0.02, by_volume=False)
        spacing = min(_PER_CELL * typical, max(_PER_CELL * small, cheapest))
    if kernel.horizon == math.inf:
        return spacing
    finest = kernel.effective_horizon(dim) / _PER_HORIZON
    return min(spacing, finest, kernel.horizon / (quadrature.inner or 1))
