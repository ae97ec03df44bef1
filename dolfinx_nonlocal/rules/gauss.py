"""The paper's rule: a ball around each Gauss point of each cell."""

import numpy as np

from ..bonds.gauss import GaussBonds
from ..bonds.model import Model
from ..quadrature import Quadrature
from ..runtime.checks import warn
from ..search.cells import CellRule
from .request import Request
from .rule import Rule

_SECONDS = 5e-9  # For each bond.


class GaussRule(Rule):
    """Takes the outer integral by the Basix rule whose degree is `quadrature.outer`."""

    has_raster = True

    def __init__(self, request: Request, quadrature: Quadrature):
        super().__init__(request, quadrature)
        assert not isinstance(quadrature.outer, str | None)
        self.degree = quadrature.outer
        self._points = CellRule(request.geometry.cell, self.degree).points

    def lister(self, model: Model) -> GaussBonds:
        """A bond from each Gauss point to each point of its ball."""
        return GaussBonds(model, self.degree)

    @property
    def casts_shadows(self) -> bool:
        """The paper's plain rule takes the ball's own bonds to the outside."""
        return super().casts_shadows and (
            self.quadrature.corrected or self.request.settings.is_general
        )

    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix."""
        return _SECONDS * len(self.request.geometry.cells) * len(self._points) * self.ball_points()

    def _bonds_per_offset(self, with_matrix: bool) -> int:
        return len(self._points)

    @property
    def refines_ball(self) -> bool:
        """A degree alone is the paper's plain rule, whose grid follows from δ/h alone."""
        return self.quadrature.corrected or not self.request.has_one_ball

    def fitted(self) -> Rule:
        """The rule itself, with a warning if it leaves the cells of a DG space loose."""
        if self.request.V.ufl_element().discontinuous and not self.request.is_product:
            self._warn_of_loose_cells()
        return self

    def _warn_of_loose_cells(self) -> None:
        """Warns if too few Gauss points are close enough to a facet to tie DG cells together."""
        comm, geometry = self.request.comm, self.request.geometry
        cell = geometry.cell
        gap = (cell.facets[0] + self._points @ cell.facets[1:]).min()
        least = np.clip(3 * gap, 0.15 if cell.dim == 1 else 0.3, 0.5)
        large = geometry.volumes[self.request.reaches < least * geometry.sizes].sum()
        if comm.allreduce(large) > 0.25 * comm.allreduce(geometry.volumes.sum()):
            warn(
                f"The horizon is below {least:.2g} of the cell size, so few Gauss points reach the "
                "next cell, and a DG solution is unreliable. "
                "Leave outer to the default, or use a finer mesh or a continuous space."
            )
