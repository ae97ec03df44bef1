"""What a rule is asked to integrate, and what every rule does."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly import assembler, sizing
from ..assembly.dilatation import assemble_dilatation, listed_dilatations
from ..assembly.exterior import assemble_exterior
from ..assembly.grading import quantile
from ..bonds.batch import BondLister
from ..bonds.coefficients import BondFunction
from ..bonds.model import Model, Settings
from ..fourier.operators import Convolved
from ..integrands.batches import Batch, listed_batches
from ..integrands.lowering import Direction
from ..kernels import Kernel
from ..quadrature import Ball, NoPositiveWeights, Quadrature, Weights
from ..runtime.parallel import collective
from ..runtime.progress import Phases
from ..search.cells import Geometry
from ..search.halo import Patch


@dataclass(frozen=True)
class Request:
    """A double integral that needs a rule. V is a space of degree 1 on the body's mesh."""

    V: fem.FunctionSpace
    kernel: Kernel
    settings: Settings
    geometry: Geometry

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.V.mesh.comm

    @property
    def is_product(self) -> bool:
        """Whether the integrand is a product u(y) v(x), and no product of differences."""
        return self.settings.operator == "convolution"

    @property
    def has_local_limit(self) -> bool:
        """Whether a term in the gradient makes up for the bonds that the boundary takes."""
        return self.settings.boundary == "local" and not self.is_product

    @property
    def is_trimmed(self) -> bool:
        """Whether the ball keeps only the points that can end in the body."""
        is_whole = self.settings.boundary == "local" or self.settings.quadrature.extension < 1
        return self.is_product and not is_whole

    def median(self, values: np.ndarray) -> float:
        """The median over the body's volume of a value for each cell. Collective."""
        return quantile(self.comm, values, 0.5 + 1e-9, self.geometry.volumes)

    def is_below_cells(self) -> bool:
        """Whether the horizon is no longer than nearly all cells are. Collective."""
        ratios = self.kernel.horizon / self.geometry.lengths
        return quantile(self.comm, ratios, 0.99, np.ones(len(ratios))) <= 1.25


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
        unseen: Whether each owned node is one that the rule leaves to a constraint.
    """

    direction: Direction = "forward"  # How an integrand in UFL is taken on the rule's bonds.
    has_ball = True  # Whether its bonds end on the points of the ball's grid.
    has_raster = False  # Whether it finds the cells of those points with a raster.
    supports_fft = False
    is_meant_for_fft = False  # Whether its matrix is always dearer than the FFT.

    def __init__(self, request: Request, quadrature: Quadrature):
        self.request = request
        self.quadrature = quadrature
        self.unseen = np.zeros(0, bool)

    @property
    def refines_ball(self) -> bool:
        """Whether its ball is to match all moments, at the price of a finer grid if need be."""
        return True

    @property
    def may_need_no_matrix(self) -> bool:
        """Whether the form may be meant for dynamics, as one with a boundary is, or for the FFT."""
        return self.request.settings.boundary is not None or self.supports_fft

    @functools.cached_property
    def ball(self) -> Ball:
        """The points and weights of the inner integral."""
        with collective(self.request.comm):
            ball = self._create_ball()
        if self.request.is_trimmed:  # A convolution's horizon may be far wider than the mesh.
            ball.trim(self.request.geometry.extents)
        return ball

    def _create_ball(self) -> Ball:
        assert self.quadrature.inner is not None
        return ball_for(
            self.request, self.quadrature.inner, self.quadrature.weights, self.refines_ball
        )

    def matches_moments(self) -> bool:
        """Whether the ball's weights exist, and match all of the kernel's moments."""
        try:
            return self.ball.matches_moments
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
        return Model(*given, *coefficient, is_zero, self.has_raster)

    @abstractmethod
    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix. It is not collective."""

    def require_affordable(self, with_matrix: bool = True) -> None:
        """Raises if the rule, or a matrix with it, would take too much memory or time."""
        request = self.request
        kernel, geometry = request.kernel, request.geometry
        sizing.check_memory(request.V, kernel, geometry, self._workspace(with_matrix), with_matrix)
        is_wide = sizing.is_wider_than_body(kernel, geometry) and not request.is_trimmed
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
            exterior = assemble_exterior(model)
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


def ball_for(request: Request, inner: int, weights: Weights, persistent: bool = False) -> Ball:
    """The ball with the moments that a request's integrand needs."""
    settings = request.settings
    kinds = settings.operator == "peridynamics", request.is_product, settings.is_general
    return Ball(request.kernel, request.geometry.cell.dim, inner, weights, *kinds, persistent)
