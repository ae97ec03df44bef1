"""Gauss points in all pairs of cells, for a horizon that covers the body."""

from collections.abc import Iterable
from typing import Self

import numpy as np
import ufl
from petsc4py import PETSc

from ..assembly import sizing
from ..ball import Ball
from ..bonds.batch import Leaving
from ..fitting.pairs import accuracies, first_that_resolves
from ..fitting.probe import Probe
from ..integrands.factors import Integrand
from ..pairs.batches import PairLister
from ..pairs.points import Accuracy
from ..pairs.shapes import Shape, gauss_rule
from ..pairs.sums import PairSummation
from ..quadrature import Quadrature
from ..search.halo import Halo, Patch
from ..search.overlaps import checked_patch
from .request import Request
from .rule import Coefficient, Rule

_SECONDS = 1e-8  # For each bond between cells that are far apart.


class PairRule(Rule):
    """No ball plays a part, so neither does the horizon's size. The matrix is dense.

    Args:
        powers: For each owned cell, that of |z| which the integrand is like, with its kernel.
    """

    has_ball = False
    is_dense = True

    def __init__(
        self, request: Request, quadrature: Quadrature, accuracy: Accuracy, powers: np.ndarray
    ):
        super().__init__(request, quadrature)
        self._accuracy = accuracy
        self._powers = powers
        self._cell_count = request.comm.allreduce(len(request.geometry.cells))

    @classmethod
    def resolving(
        cls, request: Request, probe: Probe, orders: np.ndarray, quadrature: Quadrature
    ) -> Self | None:
        """The cheapest such rule that resolves the integrand, if there is one. Collective.

        Args:
            orders: The integrand's, in each owned cell.
        """
        geometry, kernels = request.geometry, probe.kernels
        powers = kernels.exponents(kernels.rows) + orders
        degree = max(2 * request.settings.degree, 2 if geometry.cell.is_simplex else 3)
        is_named = not isinstance(quadrature.outer, str)
        degree = quadrature.outer if is_named else degree  # type: ignore[assignment]
        plain, cells = Accuracy(degree, None), request.comm.allreduce(len(geometry.cells))
        cls(request, quadrature, plain, powers).require_affordable()
        # Plain Gauss points have bonds with y = x, but keep a definite kernel's matrix definite.
        is_bounded = min(kernels.span(orders)[0], kernels.envelope.exponent(probe.dim)) >= 0
        candidates = [plain] * (is_bounded and probe.has_value_at_zero())
        if not is_named:
            candidates += accuracies(geometry, cells, degree, kernels.span(powers)[0])
        accuracy = first_that_resolves(probe, powers, candidates)
        return None if accuracy is None else cls(request, quadrature, accuracy, powers)

    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix."""
        cell, own = self.request.geometry.cell, len(self.request.geometry.cells)
        points = len(gauss_rule(Shape(cell.dim, cell.is_simplex), self._accuracy.degree)[1])
        return _SECONDS * points**2 * own * (self._cell_count - own / 2)

    def require_affordable(self, with_matrix: bool = True) -> None:
        """Raises if the pairs would take too much time, or their matrix too much memory."""
        request = self.request
        comm, kernel, geometry = request.comm, request.kernel, request.geometry
        ratio = sizing.horizon_ratio(comm, kernel, geometry)
        is_suspect = not (request.is_product or kernel.scale or kernel.is_infinite)
        sizing.require_time(comm, self.seconds(), "the sum over all pairs", ratio, is_suspect)

    @property
    def may_need_no_matrix(self) -> bool:
        """False, since the rule checks the room for a matrix itself."""
        return False

    def _create_ball(self) -> Ball:
        raise ValueError(
            "With a horizon that covers the body there is no local limit, and so no flux. Use "
            "a.action for the nodal forces, or a smaller horizon."
        )

    def reaches(self) -> np.ndarray | float:
        """The horizon, since it is wider than the body."""
        return self.request.kernel.horizon

    def summation(self, coefficient: Coefficient) -> PairSummation:
        """The sums over all pairs."""
        request, kernels = self.request, self.request.kernels
        V, geometry = request.V, request.geometry
        reach = float(2 * geometry.extents.max())
        patch = checked_patch(V, geometry, reach, coefficient.cell_values, balls=kernels.rows)
        cell_map = V.mesh.topology.index_map(geometry.cell.dim)
        halo, powers = Halo(request.comm, cell_map, patch.cells, 1), np.zeros(cell_map.size_local)
        powers[geometry.cells] = self._powers
        lister = PairLister(
            geometry, patch.corners, halo.share(powers)[halo.places, 0], self._accuracy
        )
        return PairSummation(V, geometry, patch, lister, kernels, coefficient.function)

    def leaving(self, patch: Patch, outward: Probe) -> Iterable[Leaving]:
        """The shadows of the boundary's facets."""
        return self._shadows(patch, outward, self._accuracy)

    def matrix(self, coefficient: Coefficient) -> tuple[PETSc.Mat, np.ndarray]:
        """A built-in operator's matrix, from its integrand in UFL. All cells' balls leak."""
        request = self.request
        V, sums = request.V, self.summation(coefficient)
        v, u = ufl.TestFunction(V), ufl.TrialFunction(V)
        integrand = u("+") * v("-") if request.is_product else ufl.jump(u) * ufl.jump(v)
        A = sums.matrix(Integrand(integrand, (v, u), V.mesh, sums.direction))
        if request.settings.is_zero and not request.is_product:
            exterior = self._exterior(sums.patch, coefficient)
            A.axpy(1.0, exterior, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            exterior.destroy()
        return A, np.empty(0, bool)
