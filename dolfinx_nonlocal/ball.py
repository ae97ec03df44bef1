"""GMLS weights, and the rule that they give on a ball."""

import copy
import dataclasses
import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from .kernels import SHELL_RADII, Kernel, sum_shells
from .quadrature import Quadrature, Weights
from .runtime.checks import is_integer, real_array

type Constraint = tuple[np.ndarray, np.ndarray]  # Functions at the points, and their integrals.
_CORE = 1 / 4, 1 / 16  # The spacing in the core of a difference and of a product, in spacings.
_TRAPEZOID_TOLERANCE = 5e-3  # On the moments of degree 0 and 2.


def gmls_weights(
    values: ArrayLike, moments: ArrayLike, prior: ArrayLike | None = None
) -> np.ndarray:
    """The weights nearest to a prior that integrate given functions exactly.

    Redundant constraints do no harm. Contradictory ones are met in the least-squares sense.

    Args:
        values: Each function at each point, of shape (functions, points).
        moments: Each function's integral.
        prior: The weights to stay close to; zero by default.
    """
    values = np.atleast_2d(real_array(values, "values"))
    moments = np.atleast_1d(real_array(moments, "moments"))
    start = np.zeros(values.shape[-1]) if prior is None else real_array(prior, "prior")
    if values.shape != moments.shape + start.shape:
        raise ValueError(
            f"values has shape {values.shape}, but needs one row for each of the {moments.size} "
            f"moments and one column for each of the {start.size} weights."
        )
    if not all(np.isfinite(array).all() for array in (values, moments, start)):
        raise ValueError("values, moments and prior must be free of NaN and infinity.")
    # Equal row norms keep a constraint in small units from being cut off as redundant.
    norms = np.linalg.norm(values, axis=1)
    norms[norms == 0] = 1
    inverse = np.linalg.pinv(values / norms[:, None], rcond=1e-12)
    return start + inverse @ ((moments - values @ start) / norms)


class NoPositiveWeights(ValueError):
    """A ball's grid is too coarse for even the lowest moments of its kernel."""


class Ball:
    """The grid points in a kernel's ball, and the moments that their weights must match.

    Args:
        tensor: Is for peridynamics, where each bond acts along its own direction.
        product: Is for a convolution, whose moments start at degree 0.
        general: Is for any integrand. Its "volume" weights match the moments of all three kinds.
        persistent: Looks further for positive weights, where the nearest ones are not positive.
        power: Matches the moments of γ ‖z‖^power from degree 2 on, in the place of those of γ.
        cored: Adds points near the origin, between those of the grid. For a singular product they
            carry the mass that the grid misses, which short waves feel as much as long ones. For a
            difference they let a coarse grid match the moments of a strongly singular kernel.

    Attributes:
        offsets: The points z_p, sorted by their first coordinate. The last is opposite the first.
        gamma: The kernel at each point.
        weights: The weights ω_p of the full ball.
        tensors: For each point the upper triangle of ẑ⊗ẑ, or for diffusion a one.
        matches_moments: Whether the weights match all of the moments, and not just the lowest.
        second_moment: ∫ γ z_0² dz, which is 1 for a normalised kernel.
    """

    def __init__(
        self,
        kernel: Kernel,
        dim: int,
        inner: int,
        weights: Weights,
        tensor: bool = False,
        product: bool = False,
        general: bool = False,
        persistent: bool = False,
        power: float = 0.0,
        cored: bool = False,
    ):
        self.kernel = kernel
        self.inner = inner
        self.kind = weights
        self.tensor = tensor
        self.product = product
        self._power = power
        self.spacing = kernel.horizon / inner
        halves = _grid(dim, inner, kernel.norm, has_centre=weights == "trapezoid")
        core = _core(dim, product)[: None if cored else 0]
        middle = slice(len(halves) // 2, len(halves) // 2 + len(core))
        self.offsets = np.insert(1.0 * halves, middle.start, core, axis=0) * (self.spacing / 2)
        self._unit = unit_of(kernel, dim, product)
        self.gamma = self.kernel_at(self.offsets)

        if weights == "trapezoid":
            self.weights, self.matches_moments = self._trapezoids()
        elif cored and product:
            volumes = np.full(len(self.offsets), self.spacing**dim)
            volumes[middle] *= _core_volume(
                dim, kernel.exponent(dim) + (power and 2 + power), kernel.norm
            )
            self.weights, self.matches_moments = self._smoothly_fitted(volumes, general)
        else:
            self._constraints = self._nested_constraints(general)
            self._prior = self._volumes() if weights == "volume" else np.zeros(len(halves))
            if cored:  # The core and the innermost points of the grid share their cells.
                self._prior[np.abs(self.offsets).max(axis=1) < self.spacing] /= 4
                self._prior[middle] *= 3 * 2**dim / len(core)
            self.weights, self.matches_moments = self._fitted(persistent)
        z = self.offsets
        self.tensors = np.ones((len(z), 1))
        if tensor:
            i, j = np.triu_indices(dim)
            self.tensors = np.ascontiguousarray(z[:, i] * z[:, j] / (z**2).sum(axis=1)[:, None])
        self.second_moment = float(self.weights * self.gamma @ z[:, 0] ** 2)

    def _nested_constraints(self, general: bool) -> list[Constraint]:
        """The sets of moments to match, from all of them down to the fewest that will do."""
        constraints = [self._moments(4, power=-2) if self.tensor else self._moments(2)]
        from_zero = self.product and not self._power
        if from_zero:
            constraints = [_joined(self._moments(0), constraints[0]), self._moments(0)]
        if self.kind == "volume":
            constraints.insert(0, _joined(constraints[0], self._moments(4)))
        if self.kind == "volume" and general:
            directed = _joined(self._moments(4, power=-2), self._moments(4))
            if self.kernel.norm != 2:  # Otherwise those over |z|² include the ones of degree 2.
                directed = _joined(self._moments(2), self._moments(4))
            constraints[:0] = [directed] * (not from_zero)
            if self.kernel.is_integrable(self.offsets.shape[1]) and not self._power:
                constraints.insert(0, _joined(self._moments(0), directed))
        return constraints

    def _fitted(self, persistent: bool) -> tuple[np.ndarray, bool]:
        """The full ball's weights, and whether they match all of the moments."""
        everywhere = np.ones(len(self.offsets), bool)
        weights = self._fit(self._constraints[0], everywhere)
        if weights is None and persistent and self.kind == "volume" and len(everywhere):
            weights = positive_weights(*self._constraints[0], self._prior)
        if weights is not None:
            return weights, True
        if (weights := self.fit(everywhere)) is None:
            raise NoPositiveWeights(
                f"With inner={self.inner}, no positive weights on the ball's {len(everywhere)} "
                "points match the kernel's moments. Raise Quadrature.inner."
            )
        return weights, False

    def _smoothly_fitted(self, volumes: np.ndarray, general: bool) -> tuple[np.ndarray, bool]:
        """The volumes times a smooth factor, which keeps the error at the edge out of the core."""
        radii = np.linalg.norm(self.offsets, self.kernel.norm, axis=1)
        sizes = np.abs(self.gamma) * radii ** (self._power and 2 + self._power) + 1e-300
        for index, (values, moments) in enumerate(self._nested_constraints(general)):
            if (masses := positive_weights(values / sizes, moments, volumes * sizes)) is not None:
                return masses / sizes, index == 0
        raise NoPositiveWeights(f"inner={self.inner} is too coarse for so singular a kernel.")

    def _trapezoids(self) -> tuple[np.ndarray, bool]:
        """Equal weights with the kernel's integral, and whether the grid resolves the kernel."""
        if not (self.product and np.isfinite(self.gamma).all()):
            raise ValueError(
                "weights='trapezoid' is for a convolution with a bounded kernel. Leave it out."
            )
        values, moments = _joined(self._moments(0), self._moments(2))
        volume = self.spacing ** self.offsets.shape[1]
        if (self.gamma < 0).any():  # Its integral may be 0.
            errors = np.abs(volume * values.sum(axis=1) - moments)
            sizes = volume * np.abs(values).sum(axis=1)
            is_resolved = (errors <= _TRAPEZOID_TOLERANCE / 10 * sizes).all()
            return np.full(len(self.offsets), volume), bool(is_resolved)
        is_even = moments > 0
        ratios = volume * values[is_even].sum(axis=1) / moments[is_even]
        is_resolved = np.abs(ratios - 1).max() < _TRAPEZOID_TOLERANCE
        return np.full(len(self.offsets), volume / ratios[0]), bool(is_resolved)

    def kernel_at(self, offsets: np.ndarray) -> np.ndarray:
        """γ, normalised as the operator asks."""
        return self.kernel(offsets) / self._unit

    def trim(self, extents: np.ndarray) -> None:
        """Drops the points that reach further than a mesh with these extents."""
        self._keep((np.abs(self.offsets) < extents + self.spacing).all(axis=1))

    def _keep(self, kept: np.ndarray) -> None:
        self.offsets, self.gamma, self.weights, self.tensors = (
            a[kept] for a in (self.offsets, self.gamma, self.weights, self.tensors)
        )

    def scaled(self, factors: np.ndarray) -> "Ball":
        """The rule with a factor on each weight. It drops the points for which that is 0."""
        ball = copy.copy(self)
        ball.weights = factors * self.weights
        ball._keep(factors > 0)
        return ball

    def widened(self, factor: float) -> "Ball":
        """The same rule on a larger ball, with the second moment divided by the factor."""
        ball = copy.copy(self)
        ball.kernel = dataclasses.replace(self.kernel, horizon=factor * self.kernel.horizon)
        ball.spacing = factor * self.spacing
        ball.offsets = factor * self.offsets
        ball.gamma = self.gamma / factor**3
        ball.second_moment = self.second_moment / factor
        return ball

    def fit(self, usable: np.ndarray) -> np.ndarray | None:
        """Positive weights on the usable points, or None if no set of moments allows them."""
        fits = (self._fit(constraint, usable) for constraint in self._constraints)
        return next((weights for weights in fits if weights is not None), None)

    def _fit(self, constraint: Constraint, usable: np.ndarray) -> np.ndarray | None:
        if not usable.any():
            return None
        values, moments = constraint
        weights = np.zeros(len(usable))
        weights[usable] = gmls_weights(values[:, usable], moments, self._prior[usable])
        # Minimum-norm weights vanish, to round-off, where the kernel does.
        matters = usable & (np.abs(self.gamma) > 1e-12 * np.abs(self.gamma).max())
        is_fit = _matches(values, moments, weights) and (weights[matters] > 0).all()
        return np.maximum(weights, 0) if is_fit else None

    def _moments(self, degree: int, power: float = 0) -> Constraint:
        """γ z^β |z|^power with |β| = degree, at the points and integrated, in units of δ."""
        dim = self.offsets.shape[1]
        candidates = itertools.product(range(degree + 1), repeat=dim)
        exponents = [beta for beta in candidates if sum(beta) == degree]
        power += self._power
        common = self.gamma * np.linalg.norm(self.offsets, self.kernel.norm, axis=1) ** power
        values = np.array(
            [
                common * math.prod(z**b for z, b in zip(self.offsets.T, beta, strict=True))
                for beta in exponents
            ]
        )
        unit = self.kernel.horizon ** (degree + power - 2)
        return values / unit, self.kernel.moments(exponents, power) / (unit * self._unit)

    def _volumes(self) -> np.ndarray:
        """The grid cells' volumes, corrected where the kernel is strongly singular.

        There a midpoint misses much of its cell's ∫ γ|z|², so each gets that share instead.
        """
        count, dim = self.offsets.shape
        volumes = np.full(count, self.spacing**dim)
        if count == 0 or self.kernel.is_integrable(dim, self._power):
            return volumes

        def energy(z: np.ndarray) -> np.ndarray:
            # Cells at the ball's edge count whole, as they do for plain volumes.
            r = np.linalg.norm(z, self.kernel.norm, axis=-1, keepdims=True)
            gamma = self.kernel(z / np.maximum(1, r / self.kernel.horizon))
            return gamma * (z**2).sum(axis=-1) * r[..., 0] ** self._power

        nodes, weights = np.polynomial.legendre.leggauss(4)
        index = np.indices([4] * dim).reshape(dim, -1).T
        nodes = nodes[index] / 2
        weights = np.prod(weights[index] / 2, axis=1)
        share = energy(self.offsets[:, None] + self.spacing * nodes) @ weights * volumes

        # A cell at the origin is a union of shells, each of 2^d - 1 cubes.
        cubes = np.indices([2] * dim).reshape(dim, -1).T[1:, None] + 0.5 + nodes
        radii = SHELL_RADII[:60] * self.spacing / 2
        shells = (energy(np.multiply.outer(radii, cubes)) @ weights).sum(axis=1) * radii**dim
        share[np.abs(self.offsets).max(axis=1) < self.spacing] = sum_shells(shells)
        at_points = energy(self.offsets)
        return np.divide(share, at_points, out=volumes, where=at_points > 0)


def _grid(dim: int, inner: int, norm: float, has_centre: bool = False) -> np.ndarray:
    """A ball's points in half spacings. They are integers, so its edge is free of round-off."""
    across = 2 * inner + has_centre
    halves = 2 * np.indices([across] * dim).reshape(dim, -1).T - (across - 1)
    return halves[np.linalg.norm(halves, norm, axis=1) <= 2 * inner]


def _core(dim: int, product: bool) -> np.ndarray:
    """Points near the origin, in half spacings. A difference needs them in many directions."""
    if product or dim == 1:
        return _CORE[product] * _grid(dim, 1, math.inf)
    if dim == 3:
        return _CORE[product] * _grid(dim, 2, 2)
    angles = (np.arange(8) - 3.5) * np.pi / 8
    half = 2 * _CORE[product] * np.column_stack([np.cos(angles), np.sin(angles)])
    half = half[np.argsort(half[:, 0])]
    return np.vstack([-half[::-1], half])


def _core_volume(dim: int, exponent: float, norm: float) -> float:
    """For each of a core's points, what a grid of unit spacing misses of ∫ ‖z‖^exponent."""
    width, rate = 3.0, dim + exponent  # Of a bump, under which the grid errs only at the origin.
    radii = np.linalg.norm(np.indices([8] * dim).reshape(dim, -1).T + 0.5, norm, axis=1)
    area = dim * (2 * math.gamma(1 + 1 / norm)) ** dim / math.gamma(1 + dim / norm)
    whole = area * width**rate * math.gamma(rate / 4) / 4
    missed = whole / 2**dim - radii**exponent @ np.exp(-((radii / width) ** 4))
    return max(missed, 1e-6) / np.linalg.norm([_CORE[True] / 2] * dim, norm) ** exponent


def unit_of(kernel: Kernel, dim: int, product: bool) -> float:
    """What γ is divided by: for a convolution with no scale, its integral."""
    is_normalised = product and kernel.scale is None and not kernel.is_infinite
    return kernel.moments([[0] * dim])[0] if is_normalised else 1.0


def _matches(values: np.ndarray, moments: np.ndarray, weights: np.ndarray) -> bool:
    return np.allclose(values @ weights, moments, rtol=0, atol=1e-11 * np.abs(moments).max())


def positive_weights(
    values: np.ndarray, moments: np.ndarray, prior: np.ndarray
) -> np.ndarray | None:
    """The weights with these moments that are nearest to a prior in relative entropy, if any.

    Each Newton step is a GMLS fit of the weights' logarithms, so none can turn negative.
    """
    weights = prior
    for _ in range(50):
        if _matches(values, moments, weights):
            return weights if (weights > 1e-3 * prior).all() else None
        roots = np.sqrt(weights)
        step = gmls_weights(values * roots, moments - values @ weights) / roots
        weights = weights * np.exp(step / max(1, np.abs(step).max()))
    return None


def _joined(*constraints: Constraint) -> Constraint:
    values, moments = zip(*constraints, strict=True)
    return np.vstack(values), np.hstack(moments)


def ball_rule(
    kernel: Kernel, dim: int, inner: int, weights: Weights = "volume", *, tensor: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature rule of a full ball: ∫ γ(z) f(z) dz ≈ Σ ω_p γ(z_p) f(z_p).

    Args:
        kernel: The kernel γ.
        dim: The dimension, 1, 2 or 3.
        inner: Grid points per radius.
        weights: "volume" or "minimum-norm"; see `Quadrature`.
        tensor: Match the moments of γ ẑ⊗ẑ, as `peridynamics` does.

    Returns:
        The offsets z_p, of shape (points, dim), and the weights ω_p.
    """
    if dim not in (1, 2, 3) or not is_integer(inner, 1):
        raise ValueError(
            f"dim must be 1, 2 or 3 and inner a positive integer, not {dim!r} and {inner!r}."
        )
    kernel.require_radial("ball_rule")
    ball = Ball(kernel, dim, inner, Quadrature(weights=weights).weights, tensor)
    return ball.offsets, ball.weights
