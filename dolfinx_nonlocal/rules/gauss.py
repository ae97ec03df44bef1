"""The paper's rule: a ball around each Gauss point of each cell."""

import numpy as np

from ..assembly.sizing import ball_points
from ..bonds.gauss import GaussBonds
from ..bonds.model import Model
from ..quadrature import Quadrature
from ..runtime.checks import warn
from ..search.cells import CellRule
from .rule import Request, Rule

_SECONDS = 5e-9  # For each bond.


class GaussRule(Rule):
    """Takes the outer integral by the Basix rule whose degree is `quadrature.outer`."""

    def __init__(self, request: Request, quadrature: Quadrature):
        super().__init__(request, quadrature)
        assert not isinstance(quadrature.outer, str | None)
        self.degree = quadrature.outer
        self._points = CellRule(request.geometry.cell, self.degree).points

    def lister(self, model: Model) -> GaussBonds:
        """A bond from each Gauss point to each point of its ball."""
        return GaussBonds(model, self.degree)

    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix."""
        geometry = self.request.geometry
        offsets = ball_points(self.request.kernel, self.quadrature, geometry.cell.dim)
        return _SECONDS * len(geometry.cells) * len(self._points) * offsets

    def _bonds_per_offset(self, with_matrix: bool) -> int:
        return len(self._points)

    def warn_of_loose_cells(self) -> None:
        """Warns if too few Gauss points are close enough to a facet to tie DG cells together."""
        comm, geometry = self.request.comm, self.request.geometry
        cell = geometry.cell
        gap = (cell.facets[0] + self._points @ cell.facets[1:]).min()
        least = np.clip(3 * gap, 0.15 if cell.dim == 1 else 0.3, 0.5)
        large = geometry.volumes[self.request.kernel.horizon < least * geometry.sizes].sum()
        if comm.allreduce(large) > 0.25 * comm.allreduce(geometry.volumes.sum()):
            exact = "Quadrature(outer='exact') if there is no k(x, y), " * geometry.is_affine
            warn(
                f"The horizon is below {least:.2g} of the cell size, so few Gauss points reach the "
                "next cell, and a DG solution is unreliable. "
                f"Use {exact}a finer mesh, or the continuous space ('Lagrange', 1)."
            )
