"""The exact outer rule, which is Galerkin's method for the ball's own quadrature."""

from ..assembly.sizing import ball_points
from ..bonds.exact import ExactBonds
from ..bonds.model import Model
from ..quadrature import Quadrature
from .rule import Request, Rule

# For each cell and each point of the ball.
_SECONDS = {
    "interval": 3e-8,
    "triangle": 2e-7,
    "quadrilateral": 2e-7,
    "tetrahedron": 1e-5,
    "hexahedron": 1e-6,
}


class ExactRule(Rule):
    """For each offset, integrates over the overlaps of the cells with the shifted cells."""

    direction = "mean"

    def __init__(self, request: Request, quadrature: Quadrature):
        super().__init__(request, quadrature)
        if not request.geometry.is_affine:
            raise ValueError(
                "outer='exact' needs affine cells, but this mesh has quadrilaterals or hexahedra "
                "that are not parallelograms or parallelepipeds. Use a Gauss degree, or mesh with "
                "simplices."
            )
        if request.settings.degree > 1:
            raise ValueError(
                "outer='exact' has too few points for elements above degree 1. Use a Gauss degree."
            )

    def lister(self, model: Model) -> ExactBonds:
        """A bond for each Gauss point of each overlap."""
        return ExactBonds(model, is_pointwise=self.request.settings.is_general)

    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix."""
        geometry = self.request.geometry
        offsets = ball_points(self.request.kernel, self.quadrature, geometry.cell.dim)
        return _SECONDS[geometry.cell.type.name] * len(geometry.cells) * offsets
