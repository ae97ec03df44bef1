"""The paper's rule with few Gauss points, and a local term that makes it pass the patch test."""

import dataclasses

import numpy as np
from petsc4py import PETSc

from ..assembly.assembler import Sums, double_sum
from ..assembly.correction import Correction, correction_for, scaled_blocks
from ..assembly.smoothing import assemble_smoothed_divergence
from ..bonds.gauss import GaussBonds
from ..bonds.model import Model
from ..quadrature import Quadrature
from ..runtime.parallel import collective
from ..runtime.progress import Phases
from ..search.boundary import near_boundary
from ..search.halo import Patch
from .gauss import GaussRule
from .request import Request

# Gauss degrees with positive weights and no point on a facet, from few points to many.
DEGREES = {
    "interval": (19, 79, 319),
    "triangle": (2, 8, 20),
    "quadrilateral": (3, 7, 15),
    "tetrahedron": (2, 6, 9),
    "hexahedron": (3, 5, 7),
}
# Those for a kernel that varies, where no term can tell the points' error from the model's forces.
VARYING_DEGREES = {
    "interval": 79,
    "triangle": 5,
    "quadrilateral": 5,
    "tetrahedron": 2,
    "hexahedron": 3,
}
_SHORTFALL = 1e-4  # What the term's bound may leave of the patch test's error in the gradient.


class CorrectedRule(GaussRule):
    """Takes more points than its degree has where the term would weaken the shortest waves."""

    def __init__(self, request: Request, quadrature: Quadrature):
        super().__init__(request, quadrature)
        if request.is_product or request.settings.is_general or request.settings.is_rough:
            raise ValueError(
                "corrected=True is for diffusion and peridynamics on the continuous space of "
                "degree 1. Leave it out, and the default is a rule that needs no correction."
            )
        self._kept: tuple[int, Correction | None] | None = None  # For another coefficient.

    def _sums(self, model: Model, patch: Patch, phases: Phases) -> Sums:
        if model.cell_values is model.function is None:
            sums, _, correction = self._corrected(model, patch, phases)
            blocks = None if correction is None else correction.blocks
        else:
            if self._kept is None:
                unit = dataclasses.replace(model, cell_values=None, function=None)
                self._kept = self._corrected(unit, dataclasses.replace(patch, values=None), phases)[
                    1:
                ]
            degree, correction = self._kept
            sums = self._summed(model, patch, phases, degree)
            blocks = None if correction is None else scaled_blocks(model, patch, sums, correction)
        if blocks is not None and sums.blocks is not None:
            sums.blocks[: len(blocks)] += blocks
        return sums

    def _corrected(
        self, model: Model, patch: Patch, phases: Phases
    ) -> tuple[Sums, int, Correction | None]:
        """The sums, the degree and the term for the fewest points whose term is small enough."""
        more = [own for own in DEGREES[model.geometry.cell.type.name] if own > self.degree]
        for degree in self.degree, *more:
            sums = self._summed(model, patch, phases, degree)
            phases.switch("correction")
            correction = correction_for(model, patch, sums)
            if correction is None or correction.shortfall < _SHORTFALL:
                break
        return sums, degree, correction

    def _summed(self, model: Model, patch: Patch, phases: Phases, degree: int) -> Sums:
        with collective(self.request.comm):
            sums = double_sum(model, patch, GaussBonds(model, degree), phases)
        return sums

    def dilatation(self, model: Model) -> PETSc.Mat:
        """The matrix B of the dilatation θ, which passes the patch test too.

        Where the ball is whole, θ is a symmetric average of div u, and is assembled as that.
        """
        if model.balls is not None:  # That average has one width.
            return super().dilatation(model)
        geometry, ball = model.geometry, model.ball
        reach = np.linalg.norm(ball.offsets, axis=1).max() * (1 - 1e-6)
        is_cut = near_boundary(model.V.mesh, geometry, reach, 2)
        B, averaged = super().dilatation(model), assemble_smoothed_divergence(model)
        rows = B.createVecLeft()
        for matrix, is_chosen in (B, is_cut), (averaged, ~is_cut):
            rows.array[geometry.cells] = is_chosen
            matrix.diagonalScale(rows)
        B.axpy(1.0, averaged, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        averaged.destroy()
        return B
