"""The exact outer rule, which is Galerkin's method for the ball's own quadrature."""

from ..bonds.exact import ExactBonds
from ..bonds.model import Model
from ..quadrature import Quadrature
from ..search.cells import Geometry
from .request import Request
from .rule import Rule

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

    has_raster = True

    def __init__(self, request: Request, quadrature: Quadrature):
        super().__init__(request, quadrature)
        if not self.takes(request.geometry):
            raise ValueError(
                "outer='exact' needs flat facets, but this mesh has hexahedra that are not affine. "
                "Leave outer to the default, or mesh with tetrahedra."
            )
        self.direction = "mean" if request.has_even_balls else "forward"
        settings = request.settings
        if request.is_product and (settings.has_function or settings.boundary == "local"):
            raise ValueError(
                "outer='exact' takes each bond for both its directions, so a convolution with it "
                "has no k(x, y) and no boundary='local'. Leave outer to the default."
            )

    @staticmethod
    def takes(geometry: Geometry) -> bool:
        """Whether the cells are convex polytopes, which can be clipped."""
        return geometry.is_affine or geometry.cell.dim == 2

    def lister(self, model: Model) -> ExactBonds:
        """A bond for each Gauss point of each overlap."""
        settings = self.request.settings
        return ExactBonds(model, settings.degree, settings.is_general or settings.has_function)

    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix."""
        geometry = self.request.geometry
        offsets = self.ball_points() * (1 if self.direction == "mean" else 2)
        points = self.request.settings.degree**geometry.cell.dim * (1 if geometry.is_affine else 10)
        return _SECONDS[geometry.cell.type.name] * points * len(geometry.cells) * offsets
