"""What every rule does."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..assembly import assembler, sizing
from ..assembly.dilatation import assemble_dilatation, listed_dilatations
from ..assembly.exterior import assemble_exterior
from ..ball import Ball, NoPositiveWeights
from ..bonds.batch import BondLister, Leaving
from ..bonds.cell_balls import CellBalls
from ..bonds.coefficients import BondFunction
from ..bonds.leaving import LeavingBonds
from ..bonds.model import Model
from ..fitting.drift import Drift
from ..fitting.pairs import decay_of
from ..fitting.probe import Probe
from ..fitting.written import WrittenCoefficient
from ..fourier.operators import Convolved
from ..integrands.batches import Batch, listed_batches
from ..integrands.lowering import Direction
from ..integrands.summation import BallSummation, Summation
from ..pairs.outside import Shadows
from ..pairs.points import Accuracy
from ..quadrature import Quadrature
from ..runtime.parallel import collective
from ..runtime.progress import Phases
from ..search.halo import Patch
from .request import Request

_FITTED = " The ball's weights are fitted to the integrand."


class Coefficient(NamedTuple):
    """The current factor k on the bonds, if they have one."""

    cell_values: np.ndarray | None = None  # For each of the geometry's cells.
    function: BondFunction | None = None


class Rule(ABC):
    """A way to evaluate a double integral. It is the same on any number of ranks.

    A rule that lists its bonds needs just `lister` and `seconds`. All methods are collective,
    unless they take a patch.

    Attributes:
        quadrature: The rule's settings, with nothing left open.
        drift: Tells when the integrand has changed too much for the rule, if that can happen.
        unseen: Whether each owned node is one that the rule leaves to a constraint.
    """

    direction: Direction = "forward"  # How an integrand in UFL is taken on the rule's bonds.
    has_ball = True  # Whether its bonds end on the points of the ball's grid.
    has_raster = False  # Whether it finds the cells of those points with a raster.
    supports_fft = False
    is_meant_for_fft = False  # Whether its matrix is always dearer than the FFT.
    is_dense = False  # Whether its matrix joins all dofs.

    def __init__(self, request: Request, quadrature: Quadrature):
        self.request = request
        self.quadrature = quadrature
        self.drift: Drift | None = None
        self.unseen = np.zeros(0, bool)

    @property
    def shown(self) -> Quadrature:
        """The settings with which a user would get this rule."""
        inner = self.quadrature.inner and self.quadrature.inner * self.request.wider
        reason = self.quadrature.reason
        if self.request.fitted is not None and _FITTED not in reason:
            reason += _FITTED
        return dataclasses.replace(self.quadrature, inner=inner, reason=reason)

    @property
    def refines_ball(self) -> bool:
        """Whether its ball is to match all moments, at the price of a finer grid if need be."""
        return True

    @property
    def casts_shadows(self) -> bool:
        """Whether the bonds to a zero outside are the facets' shadows, which are dear in 3D."""
        request = self.request
        dim = request.geometry.cell.dim
        return request.settings.is_general or dim < 3 or not request.kernel.is_integrable(dim)

    @property
    def may_need_no_matrix(self) -> bool:
        """Whether the form may be meant for dynamics, as one with a boundary is, or for the FFT."""
        return self.request.settings.boundary is not None or self.supports_fft

    @functools.cached_property
    def balls(self) -> CellBalls | None:
        """The cells' balls, unless the kernel's own moments give one for all."""
        request, inner = self.request, self.quadrature.inner
        if request.fitted or not self.has_ball:
            return request.fitted
        if request.given.is_radial and request.powers is None and not request.may_have_core:
            return None
        assert inner is not None
        return request.balls_with(inner, self.quadrature.weights, self.refines_ball, inner)

    @functools.cached_property
    def ball(self) -> Ball:
        """The points and weights of the inner integral."""
        if self.balls is not None:
            ball = self.balls.ball
        else:
            with collective(self.request.comm):
                ball = self._create_ball()
        if self.request.is_trimmed:  # A convolution's horizon may be far wider than the mesh.
            ball.trim(self.request.geometry.extents)
        return ball

    def _create_ball(self) -> Ball:
        assert self.quadrature.inner is not None
        given = self.quadrature.inner, self.quadrature.weights, self.refines_ball
        return self.request.ball_with(self.request.kernel, *given)

    def ball_points(self) -> float:
        """About how many points the ball has. It is not collective."""
        if self.request.fitted is not None:
            return len(self.request.fitted.points)
        return sizing.ball_points(
            self.request.given, self.quadrature, self.request.geometry.cell.dim
        )

    def reaches(self) -> np.ndarray | float:
        """How far the bonds of each cell go, or those of all."""
        longest = np.linalg.norm(self.ball.offsets, self.ball.kernel.norm, axis=1).max()
        return self.request.reaches * (longest / self.request.kernel.horizon * (1 - 1e-6))

    def matches_moments(self) -> bool:
        """Whether the ball's weights exist, and match all of the kernel's moments."""
        try:
            return (self.balls or self.ball).matches_moments
        except NoPositiveWeights:
            return False

    def fitted(self) -> "Rule":
        """The rule with what it has besides the ball fitted to the mesh, and checked against it."""
        return self

    def model(self, coefficient: Coefficient) -> Model:
        """All that the loops need to know."""
        request, settings = self.request, self.request.settings
        is_zero = settings.is_zero and not request.is_product
        given = request.V, request.geometry, self.ball, self.quadrature, settings.boundary
        balls = None if self.balls is None or self.balls.is_one_ball else self.balls
        return Model(*given, *coefficient, is_zero, self.has_raster, balls)

    @abstractmethod
    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix. It is not collective."""

    def require_affordable(self, with_matrix: bool = True) -> None:
        """Raises if the rule, or a matrix with it, would take too much memory or time."""
        request = self.request
        kernel, geometry = request.kernel, request.geometry
        reaches = request.reaches if request.fitted is None else self.reaches()
        sizing.check_memory(
            request.V, kernel, geometry, self._workspace(with_matrix), with_matrix, reaches
        )
        is_meant = request.is_product or (request.settings.is_general and kernel.scale)
        is_wide = sizing.is_wider_than_body(kernel, geometry) and not is_meant
        if with_matrix or (is_wide and not self.supports_fft):
            share = np.minimum(geometry.extents / kernel.horizon, 1).prod() ** request.is_trimmed
            ratio = sizing.horizon_ratio(request.comm, kernel, geometry)
            sizing.require_time(
                request.comm, share * self.seconds(), "the assembly", ratio, is_wide
            )

    def _workspace(self, with_matrix: bool) -> float:
        """The bytes that the ball's grid takes, with the bonds of one cell."""
        assert self.quadrature.inner is not None
        points = (2.0 * self.quadrature.inner) ** self.request.geometry.cell.dim
        points = points if self.request.fitted is None else self.ball_points()
        return points * (2000 + 100 * self._bonds_per_offset(with_matrix))

    def _bonds_per_offset(self, with_matrix: bool) -> int:
        """About how many bonds of one cell have the same offset."""
        return 100

    def lister(self, model: Model) -> BondLister:
        """What lists the rule's bonds, cell by cell. It is not collective."""
        raise NotImplementedError

    def matrix(self, coefficient: Coefficient) -> tuple[PETSc.Mat, np.ndarray]:
        """A built-in operator's new matrix, and whether each owned cell's balls leave the body."""
        model = self.model(coefficient)
        A, leaks = assembler.assemble(model, self._sums)
        if model.is_zero:
            exterior = self._exterior(model.patch(), coefficient)
            A.axpy(1.0, exterior, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            exterior.destroy()
        return A, leaks

    def _sums(self, model: Model, patch: Patch, phases: Phases) -> assembler.Sums:
        with collective(self.request.comm):
            sums = assembler.double_sum(model, patch, self.lister(model), phases)
        return sums

    def dilatation(self, model: Model) -> PETSc.Mat:
        """The matrix B of a state-based material's dilatation."""
        return assemble_dilatation(model, functools.partial(listed_dilatations, self.lister))

    def summation(self, coefficient: Coefficient) -> Summation:
        """What sums an integrand in UFL over the bonds within the body."""
        return BallSummation(self.model(coefficient), self.direction, self.batches)

    def leaving(self, patch: Patch, outward: Probe) -> Iterable[Leaving]:
        """The bonds from that summation's patch to the outside.

        A ball's grid misjudges those, by far if the kernel is singular, so the shadows of the
        boundary's facets mostly take its place.

        Args:
            outward: The integrand on those bonds.
        """
        if not self.casts_shadows:
            return LeavingBonds(self.model(Coefficient()), patch)
        request, kernels = self.request, self.request.kernels
        kernel, geometry = request.kernel, request.geometry
        share = kernel.effective_horizon(geometry.cell.dim) / kernel.horizon
        least, reach = kernels.span(np.atleast_1d(request.reaches))
        if request.fitted is not None:
            reach = min(reach, 1.3 * kernels.span(np.atleast_1d(self.reaches()))[1])
            least, share = min(least, reach), share / 2
        lengths = {
            "width": share * max(min(least, kernels.inradius), reach / 4),
            "reach": reach * math.sqrt(geometry.cell.dim) ** (kernel.norm > 2),
        }
        return self._shadows(patch, outward, Accuracy(2 * request.settings.degree, None, **lengths))

    def _shadows(self, patch: Patch, outward: Probe, accuracy: Accuracy) -> Shadows:
        request = self.request
        given = request.kernels, decay_of(outward), accuracy
        return Shadows(request.V.mesh, request.geometry, patch, *given)

    def _exterior(self, patch: Patch, coefficient: Coefficient) -> PETSc.Mat:
        """A built-in difference's matrix for the bonds to a zero outside."""
        request, geometry = self.request, self.request.geometry
        assert isinstance(request.written, WrittenCoefficient)
        bonds = self.leaving(patch, Probe(request.written.outward(), request.kernels, geometry))
        return assemble_exterior(request.V, geometry, patch, bonds, coefficient.function)

    def batches(self, model: Model, patch: Patch) -> Iterator[Batch]:
        """The bonds from all owned cells for an integrand in UFL, in the patch's order."""
        return listed_batches(model, patch, self.lister(model))

    def require_fit_for(self, dofs: float) -> None:
        """Warns or raises if the rule is too coarse for a matrix with so many dofs in a cell."""
        return

    @functools.cached_property
    def operator(self) -> Convolved:
        """The form, applied by FFT, if the rule supports that."""
        raise NotImplementedError

    def prefers_fft(self) -> bool:
        """Whether a solve by FFT is cheaper than one with the matrix."""
        return False

    def is_wide(self) -> bool:
        """Whether the horizon is too wide for the matrix to be cheap."""
        return self.prefers_fft()

    def shows_matrix(self) -> bool:
        """Whether a problem that uses the FFT still forms the matrix for a user who asks."""
        return not self.request.settings.is_zero
