"""What an outer rule is asked to integrate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from dolfinx import fem

from ..ball import Ball
from ..quadrature import Quadrature
from ..search.cells import Geometry
from ..search.halo import Patch, build_patch
from ..search.overlaps import checked_patch
from ..search.walls import outer_sides
from .cell_balls import CellBalls
from .cell_kernels import REACH
from .coefficients import BondFunction

Boundary = Literal["cut", "local"] | None


class Settings(NamedTuple):
    """An operator, and the keywords that all share, once they have been checked."""

    coefficient: fem.Function | Callable | None
    quadrature: Quadrature
    free_boundary: bool
    boundary: Boundary
    cells: np.ndarray | None  # The owned ones, sorted.
    operator: Literal["diffusion", "peridynamics", "convolution"]
    zone: np.ndarray | None = None  # Those of the cells that are nonlocal, if not all are.
    is_coarse: bool = False  # Whether a lattice is to be as coarse as the mesh allows, for speed.
    is_zero: bool = False  # Whether u is 0 outside the body. There is then no other `boundary`.
    is_general: bool = False  # Whether the ball's weights are to suit any integrand.
    degree: int = 1  # The highest of the integrand's elements.
    is_rough: bool = False  # Whether it has a DG function of degree 1 or more, or a gradient.
    points: int | None = None  # The Gauss degree of a history that exists only at those points.
    components: int = 1  # Of the functions that a built-in operator acts on.

    @property
    def has_function(self) -> bool:
        """Whether the coefficient is a function k(x, y)."""
        return not (self.coefficient is None or isinstance(self.coefficient, fem.Function))


@dataclass(frozen=True)
class Model:
    """One nonlocal term, with its current data."""

    V: fem.FunctionSpace
    geometry: Geometry
    ball: Ball
    quadrature: Quadrature  # With the defaults filled in.
    boundary: Boundary
    cell_values: np.ndarray | None  # A coefficient for each of the geometry's cells.
    function: BondFunction | None
    is_zero: bool = False
    has_raster: bool = False  # Whether its bonds are found by a raster, which shows overlaps too.
    balls: CellBalls | None = None  # Unless `ball` is that of every cell.

    @property
    def reach(self) -> float:
        """How far from a cell the mesh has to be known."""
        extension = self.quadrature.extension
        return self.ball.kernel.horizon * (1 + 1e-6 + (extension if extension < 1 else 0))

    @property
    def reaches(self) -> float | np.ndarray:
        """The radius of the ball, or of each cell's."""
        return self.ball.kernel.horizon if self.balls is None else self.balls.rows[:, REACH]

    @property
    def has_local_limit(self) -> bool:
        """Whether a term in the gradient makes up for the bonds that the boundary takes."""
        return self.boundary == "local" and not self.ball.product

    def patch(self) -> Patch:
        """The rank's cells and their halo. Collective."""
        sides = outer_sides(self.V.mesh, self.geometry.cells) if self.boundary else None
        build = build_patch if self.has_raster else checked_patch
        rows = None if self.balls is None else self.balls.rows
        return build(self.V, self.geometry, self.reach, self.cell_values, sides, rows)
