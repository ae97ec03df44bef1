"""Gauss points at both ends, for a convolution whose horizon covers the body."""

import math

from mpi4py import MPI

import numpy as np

from ..bonds.model import Model
from ..bonds.pairs import PairBonds
from ..quadrature import Ball, Quadrature
from ..search.cells import CellRule
from .rule import Request, Rule, ball_for

_INNER = 4  # Of a ball that only carries the kernel and its normalisation.
_SECONDS = 5e-8  # For each bond.


class PairRule(Rule):
    """Joins each Gauss point to those of every cell. The ball's grid plays no part."""

    has_ball = False

    def __init__(self, request: Request, quadrature: Quadrature):
        super().__init__(request, quadrature)
        self._cell_count = request.comm.allreduce(len(request.geometry.cells))

    @staticmethod
    def suits(request: Request) -> bool:
        """Whether the horizon covers the body, and the cells resolve the kernel. Collective."""
        kernel, geometry = request.kernel, request.geometry
        along = np.eye(geometry.cell.dim)[:1]
        largest = request.comm.allreduce(geometry.lengths.max(initial=0), MPI.MAX)
        with np.errstate(all="ignore"):
            values = kernel(np.linspace(0, min(largest, kernel.horizon), 9)[:, None] * along)
        # A kernel that dies out early is a narrow one, which needs the grid.
        if not kernel(along * kernel.horizon / 2)[0] > 1e-30 * values.min():
            return False
        covers = np.linalg.norm(geometry.extents, kernel.norm) <= kernel.horizon * (1 + 1e-9)
        return bool(covers and 0 < values.max() <= 2 * values.min() < math.inf)

    def lister(self, model: Model) -> PairBonds:
        """A bond for each pair of Gauss points."""
        return PairBonds(model, self.request.settings.degree)

    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix."""
        geometry = self.request.geometry
        points = len(CellRule(geometry.cell, self.quadrature.outer).points)  # type: ignore[arg-type]
        return _SECONDS * points**2 * len(geometry.cells) * self._cell_count

    def _create_ball(self) -> Ball:
        return ball_for(self.request, _INNER, self.quadrature.weights)

    def _workspace(self, with_matrix: bool) -> float:
        return 0.0
