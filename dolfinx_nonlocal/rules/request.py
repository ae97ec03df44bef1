"""What a rule is asked to integrate."""

import dataclasses
import functools
from contextlib import suppress
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..assembly.grading import quantile
from ..ball import Ball, NoPositiveWeights, unit_of
from ..bonds.cell_balls import CellBalls
from ..bonds.cell_kernels import REACH, CellKernels
from ..bonds.model import Settings
from ..fitting.written import Written
from ..kernels import Kernel
from ..quadrature import Weights
from ..search.cells import Geometry


@dataclass(frozen=True)
class Request:
    """A double integral that needs a rule. V is a space of degree 1 on the body's mesh.

    Attributes:
        given: The kernel, which may have Functions and a shape.
        written: The rest of the integrand, if the rule may have to follow it.
        powers: In each cell, the power of |z| that the integrand has beyond a difference's.
        fitted: Balls whose weights are fitted to the integrand.
        wider: The user's horizon over that of `given`, if that is cut down to the body.
    """

    V: fem.FunctionSpace
    given: Kernel
    settings: Settings
    geometry: Geometry
    written: Written | None = None
    powers: np.ndarray | None = None
    fitted: CellBalls | None = None
    wider: int = 1

    @functools.cached_property
    def kernels(self) -> CellKernels:
        """The kernel of each cell. Collective."""
        return CellKernels(self.given, self.V.mesh, self.geometry, self.is_product)

    @property
    def kernel(self) -> Kernel:
        """A radial kernel that reaches as far as any cell's, and is as singular. Collective."""
        return self.given if self.given.is_radial else self.kernels.envelope

    @property
    def reaches(self) -> float | np.ndarray:
        """The radius of the ball, or of each cell's. Collective."""
        return self.given.horizon if self.given.is_radial else self.kernels.rows[:, REACH]

    @property
    def has_even_balls(self) -> bool:
        """Whether all cells have the same ball, with the same weights. Collective."""
        is_even = self.powers is None or bool(np.equal(*self.kernels.span(self.powers)))
        return is_even and (self.given.is_radial or self.kernels.is_uniform)

    @property
    def has_one_ball(self) -> bool:
        """Whether they have, and the ball is round and stays so. Collective."""
        return self.given.is_radial and self.has_even_balls

    @property
    def covers(self) -> bool:
        """Whether the ball around any point holds all of the body's box. Collective."""
        if len(self.geometry.periods):
            return False
        radius = self.given.horizon if self.given.is_radial else self.kernels.inradius
        return bool(np.linalg.norm(self.geometry.extents, self.given.norm) <= radius * (1 + 1e-9))

    def with_inner(self, inner: int | None) -> "Request":
        """The request with another grid."""
        quadrature = dataclasses.replace(self.settings.quadrature, inner=inner)
        return dataclasses.replace(self, settings=self.settings._replace(quadrature=quadrature))

    def truncated(self, kernel: Kernel, radius: float) -> Kernel:
        """A radial kernel on a smaller ball, normalised as the whole one is."""
        dim = self.geometry.cell.dim
        return kernel.truncated(radius, dim, 1 / unit_of(kernel, dim, self.is_product))

    def ball_with(
        self,
        kernel: Kernel,
        inner: int,
        weights: Weights,
        persistent: bool = False,
        power: float = 0.0,
        cored: bool = False,
    ) -> Ball:
        """A radial kernel's ball, with the moments that the integrand needs."""
        kinds = self.settings.operator == "peridynamics", self.is_product, self.settings.is_general
        return Ball(
            kernel, self.geometry.cell.dim, inner, weights, *kinds, persistent, power, cored
        )

    def balls_with(self, inner: int, weights: Weights, persistent: bool, kept: int) -> CellBalls:
        """The cells' balls, with the nearest so many of the points in a radius. Collective."""

        def ball_of(cored: bool, kernel: Kernel, power: float) -> Ball:
            if kept < inner:
                kernel = self.truncated(kernel, kernel.horizon * kept / inner)
            return self.ball_with(kernel, kept, weights, persistent, power, cored)

        def balls(cored: bool) -> CellBalls:
            powers = np.zeros(len(self.geometry.cells)) if self.powers is None else self.powers
            return CellBalls.create(self.kernels, functools.partial(ball_of, cored), powers)

        if not (persistent and weights == "volume" and self.may_have_core):
            return balls(False)
        is_wanted = self.is_product or self.powers is not None
        with suppress(NoPositiveWeights):
            if (first := balls(is_wanted)).matches_moments or self.is_product:
                return first
        return balls(not is_wanted)

    @property
    def may_take_lattice(self) -> bool:
        """Whether the lattice is asked for, or may be the default for an integrand. Collective."""
        settings, geometry = self.settings, self.geometry
        if settings.quadrature.outer is not None or not settings.is_general:
            return settings.quadrature.outer == "lattice"
        is_simple = settings.degree == 1 and not settings.is_rough and self.has_one_ball
        # A lattice samples a cell's mass unevenly, which only differences do not feel.
        is_wanted = not geometry.is_affine or (geometry.cell.is_simplex and not self.is_product)
        return geometry.cell.dim == 3 and not len(geometry.periods) and is_wanted and is_simple

    @property
    def may_have_core(self) -> bool:
        """Whether it is singular, and the ball may have points between its grid's. Collective."""
        dim, settings = self.geometry.cell.dim, self.settings
        powers = (0.0, 0.0) if self.powers is None else self.kernels.span(self.powers)
        exponent = self.kernel.exponent(dim)
        if self.is_product:
            is_singular = exponent + (0 if self.powers is None else 2 + powers[1]) < 0
        else:
            is_singular = settings.is_general and exponent + powers[0] < -dim
        return is_singular and settings.quadrature.extension == 1 and not self.may_take_lattice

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
        has_outside = self.settings.is_zero and self.settings.is_general
        is_plain = (
            self.given.is_radial
            and not len(self.geometry.periods)
            and self.powers is self.fitted is None
        )
        return self.is_product and is_plain and not (is_whole or has_outside)

    def median(self, values: np.ndarray) -> float:
        """The median over the body's volume of a value for each cell. Collective."""
        return quantile(self.comm, values, 0.5 + 1e-9, self.geometry.volumes)

    def is_below_cells(self) -> bool:
        """Whether the horizon is no longer than nearly all cells are. Collective."""
        ratios = self.reaches / self.geometry.lengths
        return quantile(self.comm, ratios, 0.99, np.ones(len(ratios))) <= 1.25
