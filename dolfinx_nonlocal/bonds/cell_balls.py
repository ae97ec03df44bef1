"""A ball for each cell: one set of points in the unit ball, mapped by the cell's δ A."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..ball import Ball
from ..kernels import Kernel
from ..runtime.parallel import collective
from .cell_kernels import HORIZON, PLACE, CellKernels

_BONDS = 2**18  # About how many weights are held at once.


@dataclass(frozen=True)
class CellBalls:
    """The weights are smooth in the order and the horizon, so a few balls give those of all cells.

    Attributes:
        ball: The first of those, on the kernels' envelope.
        rows: The kernels' rows, with each cell's place among the balls.
        logarithms: Of the weights on the unit ball, of shape (balls, points).
        matches_moments: Whether all of the balls do.
    """

    kernels: CellKernels
    ball: Ball
    rows: np.ndarray
    logarithms: np.ndarray
    matches_moments: bool

    @classmethod
    def create(
        cls, kernels: CellKernels, ball_of: Callable[[Kernel, float], Ball], powers: np.ndarray
    ) -> Self:
        """Collective.

        Args:
            ball_of: Gives the ball of a radial kernel, with a `power`.
            powers: For each cell, the power of ‖z‖ that the integrand has beyond the usual one.
        """
        envelope, dim, rows = kernels.envelope, kernels.dim, kernels.rows.copy()
        if envelope.has_own_length:
            keys, power = np.log(rows[:, HORIZON]), kernels.span(powers)[0]
            nodes = kernels.nodes_for(keys)
            own = [(envelope.with_values(horizon=np.exp(node)), power) for node in nodes]
        else:  # The key is log q, for a second moment that grows as δ^q.
            usual = dim + 2 + envelope.exponent(dim)
            keys = np.log(dim + 2 + kernels.exponents(rows) + powers)
            nodes = kernels.nodes_for(keys)
            own = [(envelope, round(np.exp(node) - usual, 12)) for node in nodes]
        rows[:, PLACE] = np.interp(keys, nodes, np.arange(len(nodes)))
        with collective(kernels.comm):
            balls = [ball_of(*arguments) for arguments in own]
            first = balls[0] if own[0][0] is envelope else ball_of(envelope, own[0][1])
        weights = np.array(
            [
                ball.weights / kernel.horizon**dim
                for ball, (kernel, _) in zip(balls, own, strict=True)
            ]
        )
        matches = all(ball.matches_moments for ball in balls)
        return cls(kernels, first, rows, np.log(np.maximum(weights, 1e-300)), matches)

    @property
    def is_one_ball(self) -> bool:
        """Whether `ball` is that of every cell."""
        return self.kernels.kernel.is_radial and len(self.logarithms) == 1

    @property
    def is_uniform(self) -> bool:
        """Whether all cells have the same points and weights."""
        return self.kernels.is_uniform and len(self.logarithms) == 1

    @property
    def points(self) -> np.ndarray:
        """In the unit ball."""
        return self.ball.offsets / self.kernels.envelope.horizon

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        """The points z_p of the cells with these rows, of shape (cells, points, dim)."""
        return self.kernels.mapped(rows, self.points)

    def volumes(self, rows: np.ndarray) -> np.ndarray:
        """The weights on the unit ball, with a row for each of those cells, or one for all."""
        logarithms = self.logarithms
        if len(logarithms) > 1:
            lower = np.minimum(rows[:, PLACE].astype(int), len(logarithms) - 2)
            share = (rows[:, PLACE] - lower)[:, None]
            logarithms = logarithms[lower] + share * np.diff(logarithms, axis=0)[lower]
        return np.exp(logarithms)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """ω_p γ(z_p) of those cells, of shape (cells, points)."""
        return self.volumes(rows) * self.kernels.densities(rows, self.points)

    def moments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ ω γ and Σ ω γ z⊗z for each of those cells."""
        dim, points = self.kernels.dim, self.points
        products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        monomials = np.column_stack([np.ones(len(points)), products])
        pieces = np.array_split(rows, 1 + len(rows) * len(points) // _BONDS)
        sums = np.concatenate([self.weights(piece) @ monomials for piece in pieces])
        maps = self.kernels.maps(rows)
        return sums[:, 0], maps @ sums[:, 1:].reshape(-1, dim, dim) @ maps.mT

    def scaled(self, factors: np.ndarray) -> Self:
        """The balls with a factor on each point's weight. They drop those for which it is 0."""
        logarithms = self.logarithms[:, factors > 0] + np.log(factors[factors > 0])
        return dataclasses.replace(self, ball=self.ball.scaled(factors), logarithms=logarithms)
