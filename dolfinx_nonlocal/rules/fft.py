"""The FFT rule: exact local matrices, less a convolution of values spread from Gauss points."""

import dataclasses
import functools
import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..assembly.grading import quantile
from ..assembly.sizing import (
    FEW_ENTRIES,
    estimate_entries,
    require_room,
    require_room_for_grid,
    require_time,
)
from ..ball import Ball
from ..fourier.grid import MARGIN, Grid, axis_periods, grid_shapes
from ..fourier.spread_operator import SpreadOperator
from ..kernels import Kernel
from ..quadrature import Quadrature
from ..search.boundary import boundary_nodes
from ..search.cells import Geometry
from .request import Request
from .rule import Coefficient, Rule

_INNER = 4  # Of the ball that gives the local limit, for the flux.
_PER_NODE = 200  # The cost of a solve by FFT in matrix entries, for each node.
_BYTES = 48  # For each entry, while the matrix is assembled.
_PAYS = 3.0  # From this δ/h on, the FFT rule is about as cheap as a matrix.
# So is a grid of this many slots. With so wide a horizon, a ball's grid errs by 1% at the boundary.
_FEW = 2**15
_PER_SAMPLE = 1e-6  # Seconds, for each slot that a kernel spans.
_PER_CELL = 0.7  # The spacing over a cell's size.
_PER_HORIZON = 8  # The fewest spacings in a horizon.
_BUDGET = 16.0  # The slots for each typical cell of a mesh with as many even cells.


class FftRule(Rule):
    """Diffusion or a convolution on a grid around the body. The horizon may be infinite."""

    has_ball = False
    supports_fft = is_meant_for_fft = True

    def __init__(self, request: Request, quadrature: Quadrature):
        super().__init__(request, quadrature)
        comm, body, horizon = request.comm, request.geometry, request.kernel.horizon
        spacing = _grid_spacing(comm, request.kernel, quadrature, body)
        x = body.nodes if request.settings.cells is None else body.nodes[body.vertices.ravel()]
        bounds = np.array([(-x).max(axis=0, initial=-math.inf), x.max(axis=0, initial=-math.inf)])
        comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        bounds[0] *= -1
        if (periods := axis_periods(body)) is None:
            raise ValueError(
                "outer='fft' needs periods along the axes. Leave outer to the default, with a "
                "finite horizon."
            )
        slots = grid_shapes(bounds[1] - bounds[0], spacing, horizon, periods)[2].prod()
        if periods.any() and horizon < math.inf:  # The kernel is sampled over its whole ball.
            ratio = horizon / spacing
            require_time(
                comm, _PER_SAMPLE * ratio**body.cell.dim, "sampling the kernel", ratio, False
            )
        require_room_for_grid(request.V, body, spacing, slots)
        self._grid = Grid(comm, bounds, spacing, horizon, periods, _even_cells(comm, body, periods))

    @staticmethod
    def pays(request: Request) -> bool:
        """Whether the horizon is wide enough for this rule to be the cheapest. Collective."""
        body = request.geometry
        typical = _size(request.comm, body, body.lengths, 0.5, by_volume=False)
        horizon = request.kernel.effective_horizon(body.cell.dim)
        return horizon > _PAYS * typical or np.prod(_PER_HORIZON * body.extents / horizon) < _FEW

    def _create_ball(self) -> Ball:
        kernel = self.request.kernel
        if kernel.horizon == math.inf:
            raise ValueError(
                "With an infinite horizon there is no local limit, and so no flux. Use a.action "
                "for the nodal forces, or a finite horizon."
            )
        narrowness = kernel.horizon / kernel.effective_horizon(self.request.geometry.cell.dim)
        return self.request.ball_with(kernel, math.ceil(_INNER * narrowness), "volume")

    def seconds(self) -> float:
        """No time, since its matrix is bound by memory alone."""
        return 0.0

    def require_affordable(self, with_matrix: bool = True) -> None:
        """Raises if the matrix would not fit in memory."""
        if with_matrix:
            comm = self.request.comm
            entries = self._entries((MARGIN + 3) * self._grid.spacing)
            require_room(
                comm,
                _BYTES * entries * self.request.settings.components / comm.size,
                f"The matrix of so wide a horizon, with {entries:.2g} entries,",
                "LinearProblem's default solver needs none, and its A is a shell that applies it.",
            )

    def _entries(self, margin: float) -> float:
        """About how many entries all ranks' rows have, if the horizon is wider by a margin."""
        V, kernel = self.request.V, self.request.kernel
        if kernel.horizon == math.inf:
            return float(V.dofmap.index_map.size_global) ** 2
        wider = dataclasses.replace(kernel, horizon=kernel.horizon + margin)
        return self.request.comm.allreduce(estimate_entries(V, wider, self.request.geometry))

    def matrix(self, coefficient: Coefficient) -> tuple[PETSc.Mat, np.ndarray]:
        """The operator's matrix. Which cells leak is not known from it."""
        return self.operator.assemble(), np.empty(0, bool)

    @functools.cached_property
    def operator(self) -> SpreadOperator:
        """The form, applied by FFT."""
        request = self.request
        V, settings = request.V, request.settings
        on_boundary = None
        if settings.is_zero:
            on_boundary = boundary_nodes(V, request.geometry)[: V.dofmap.index_map.size_local]
        layout = V, request.geometry, request.kernel, self._grid, settings.components
        return SpreadOperator(*layout, not request.is_product, on_boundary)

    def prefers_fft(self) -> bool:
        """Always, since its matrix is formed from the same parts."""
        return True

    def is_wide(self) -> bool:
        """Whether the horizon is too wide for the matrix to be cheap."""
        nodes = self.request.V.dofmap.index_map.size_global
        return self._entries(0) > max(FEW_ENTRIES, _PER_NODE * nodes)

    def shows_matrix(self) -> bool:
        """Whether a problem forms the matrix for a user who asks."""
        return self.request.kernel.horizon < math.inf and not self.is_wide()


def _even_cells(comm: MPI.Comm, body: Geometry, periods: np.ndarray) -> np.ndarray:
    """How many cells fill each period if they are all alike, and else 1.

    With a whole number of slots in each, a shift by cells is a shift by slots.
    """
    if not periods.any():
        return np.ones(len(periods), int)
    widths = np.ptp(body.nodes[body.vertices], axis=1)
    span = np.array([(-widths).max(axis=0, initial=-math.inf), widths.max(axis=0, initial=0)])
    comm.Allreduce(MPI.IN_PLACE, span, MPI.MAX)
    return np.where(span.sum(axis=0) < 1e-9 * span[1], np.rint(periods / span[1]), 1).astype(int)


def _size(
    comm: MPI.Comm, body: Geometry, sizes: np.ndarray, share: float, by_volume: bool
) -> float:
    """A quantile of some sizes, which is the same on any number of ranks and in any units."""
    width = body.extents.max()
    weights = body.volumes if by_volume else np.ones(len(sizes))
    return width / 2 ** quantile(comm, np.log2(width / sizes).clip(0), 1 - share + 1e-9, weights)


def _grid_spacing(comm: MPI.Comm, kernel: Kernel, quadrature: Quadrature, body: Geometry) -> float:
    """A spacing a little below the cells' size. Small or thin cells count as far as is cheap."""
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
