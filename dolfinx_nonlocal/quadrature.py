"""GMLS weights, and the rule that they give on a ball."""

import copy
import dataclasses
import itertools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .kernels import SHELL_RADII, Kernel, sum_shells
from .runtime.checks import is_integer, is_number, real_array

Weights = Literal["volume", "minimum-norm", "trapezoid"]
type Constraint = tuple[np.ndarray, np.ndarray]  # Functions at the points, and their integrals.
_TRAPEZOID_TOLERANCE = 5e-3  # On the moments of degree 0 and 2.


@dataclass(frozen=True)
class Quadrature:
    """How a nonlocal form's double integral is evaluated.

    Attributes:
        outer: Degree of the Basix Gauss rule on each cell, "exact", "lattice" for one lattice
            of points over the whole mesh, or "fft" for Gauss points that are spread to a grid. By
            default it is chosen to converge on the mesh and the space, as `Form.rules` shows.
        inner: Grid points per radius of the ball. By default it is chosen from δ/h.
        weights: "volume" stays close to the grid cells' volumes and matches second and fourth
            moments. "minimum-norm" is the rule of Pasetto et al. "trapezoid" is for a convolution:
            its grid has a point at the centre, and all weights are equal.
        extension: t_e/δ. Below 1, a ball that leaves the mesh gets weights of its own, fitted on
            its points within t_e of the mesh.
        samples: The lattice's points to an inner spacing, an even number. By default it is chosen
            from the mesh and the space. For "fft" it is the grid's points across a typical cell.
        corrected: Adds the local term with which a Gauss degree passes the patch test. It takes
            more points than `outer` has if that term would be too large.
        reason: Why the rule was chosen. It has no effect.
        widening: For the lattice with boundary="local": the horizon that it integrates, over the
            true one. The classical form makes up for the difference.
    """

    outer: int | Literal["exact", "lattice", "fft"] | None = None
    inner: int | None = None
    weights: Weights = "volume"
    extension: float = 1.0
    samples: int | None = None
    corrected: bool = False
    _: KW_ONLY
    reason: str = dataclasses.field(default="", compare=False)
    widening: float = 1.0

    def __post_init__(self) -> None:
        if not (self.outer in (None, "exact", "lattice", "fft") or is_integer(self.outer, 0)):
            raise ValueError(
                "outer must be a Gauss degree, 'exact', 'lattice', 'fft' or None, not "
                f"{self.outer!r}."
            )
        if not (self.inner is None or is_integer(self.inner, 1)):
            raise ValueError(f"inner must be a positive integer or None, not {self.inner!r}.")
        if self.weights not in ("volume", "minimum-norm", "trapezoid"):
            raise ValueError(
                f"weights must be 'volume' or 'minimum-norm', or 'trapezoid', not {self.weights!r}."
            )
        if self.weights == "trapezoid" and (self.outer == "lattice" or self.extension < 1):
            raise ValueError("weights='trapezoid' takes no lattice and no extension. Leave it out.")
        if not isinstance(self.corrected, bool | np.bool_):
            raise ValueError(f"corrected must be True or False, not {self.corrected!r}.")
        if self.corrected and isinstance(self.outer, str):
            raise ValueError(
                f"corrected=True belongs to a Gauss degree, and outer={self.outer!r} needs no "
                "correction. Leave one of them out."
            )
        if not (is_number(self.extension) and 0 <= self.extension <= 1):
            raise ValueError(f"extension must lie between 0 and 1, not {self.extension!r}.")
        if isinstance(self.outer, str) and self.extension < 1:
            raise ValueError(
                f"outer={self.outer!r} needs extension=1: below 1 a ball's weights are its own. "
                "Use a Gauss degree for outer, or leave extension at 1."
            )
        if self.samples is not None and not (is_integer(self.samples, 2) and self.samples % 2 == 0):
            raise ValueError(
                "samples must be None or a positive even integer, so that bonds end on the "
                f"lattice, not {self.samples!r}."
            )
        if self.samples is not None and self.outer not in ("lattice", "fft"):
            raise ValueError(
                "samples belongs to outer='lattice' or 'fft'. Set that, or leave samples out."
            )
        if not (is_number(self.widening) and 1 <= self.widening < math.inf):
            raise ValueError(f"widening must be a finite number from 1 up, not {self.widening!r}.")
        if self.widening > 1 and self.outer != "lattice":
            raise ValueError("widening belongs to outer='lattice'. Leave it out.")
        if self.outer == "fft" and self.weights != "volume":
            raise ValueError("outer='fft' fits no weights to a ball. Leave weights out.")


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
    ):
        self.kernel = kernel
        self.inner = inner
        self.kind = weights
        self.tensor = tensor
        self.product = product
        self._general = general
        self.spacing = kernel.horizon / inner
        # In half spacings the points are integers, so the ball's edge is free of round-off.
        across = 2 * inner + (weights == "trapezoid")
        halves = 2 * np.indices([across] * dim).reshape(dim, -1).T - (across - 1)
        halves = halves[np.linalg.norm(halves, kernel.norm, axis=1) <= 2 * inner]
        self.offsets = halves * (self.spacing / 2)
        self._unit = kernel.moments([[0] * dim])[0] if product and kernel.scale is None else 1.0
        self.gamma = self.kernel_at(self.offsets)

        if weights == "trapezoid":
            self.weights, self.matches_moments = self._trapezoids()
        else:
            self._constraints = self._nested_constraints(general)
            self._prior = self._volumes() if weights == "volume" else np.zeros(len(halves))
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
        if self.product:
            constraints = [_joined(self._moments(0), constraints[0]), self._moments(0)]
        if self.kind == "volume":
            constraints.insert(0, _joined(constraints[0], self._moments(4)))
        if self.kind == "volume" and general:
            # Those of degree 4 over |z|² include the ones of degree 2.
            directed = _joined(self._moments(4, power=-2), self._moments(4))
            constraints[:0] = [directed] * (not self.product)
            if self.kernel.is_integrable(self.offsets.shape[1]):
                constraints.insert(0, _joined(self._moments(0), directed))
        return constraints

    def _fitted(self, persistent: bool) -> tuple[np.ndarray, bool]:
        """The full ball's weights, and whether they match all of the moments."""
        everywhere = np.ones(len(self.offsets), bool)
        weights = self._fit(self._constraints[0], everywhere)
        if weights is None and persistent and self.kind == "volume" and len(everywhere):
            weights = _positive_weights(*self._constraints[0], self._prior)
        if weights is not None:
            return weights, True
        if (weights := self.fit(everywhere)) is None:
            raise NoPositiveWeights(
                f"With inner={self.inner}, no positive weights on the ball's {len(everywhere)} "
                "points match the kernel's moments. Raise Quadrature.inner."
            )
        return weights, False

    def _trapezoids(self) -> tuple[np.ndarray, bool]:
        """Equal weights with the kernel's integral, and whether the grid resolves the kernel."""
        if not (self.product and np.isfinite(self.gamma).all()):
            raise ValueError(
                "weights='trapezoid' is for a convolution with a bounded kernel. Leave it out."
            )
        values, moments = _joined(self._moments(0), self._moments(2))
        is_even = moments > 0
        volume = self.spacing ** self.offsets.shape[1]
        ratios = volume * values[is_even].sum(axis=1) / moments[is_even]
        is_resolved = np.abs(ratios - 1).max() < _TRAPEZOID_TOLERANCE
        return np.full(len(self.offsets), volume / ratios[0]), bool(is_resolved)

    def kernel_at(self, offsets: np.ndarray) -> np.ndarray:
        """γ, normalised as the operator asks."""
        return self.kernel(offsets) / self._unit

    def trim(self, extents: np.ndarray) -> None:
        """Drops the points that reach further than a mesh with these extents."""
        kept = (np.abs(self.offsets) < extents + self.spacing).all(axis=1)
        self.offsets, self.gamma, self.weights, self.tensors = (
            a[kept] for a in (self.offsets, self.gamma, self.weights, self.tensors)
        )

    def refined(self, inner: int) -> "Ball":
        """The rule with the same moments on a finer grid."""
        kinds = self.tensor, self.product, self._general
        return Ball(self.kernel, self.offsets.shape[1], inner, self.kind, *kinds, persistent=True)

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
        matters = usable & (self.gamma > 1e-12 * self.gamma.max())
        is_fit = _matches(values, moments, weights) and (weights[matters] > 0).all()
        return np.maximum(weights, 0) if is_fit else None

    def _moments(self, degree: int, power: int = 0) -> Constraint:
        """γ z^β |z|^power with |β| = degree, at the points and integrated, in units of δ."""
        dim = self.offsets.shape[1]
        candidates = itertools.product(range(degree + 1), repeat=dim)
        exponents = [beta for beta in candidates if sum(beta) == degree]
        common = self.gamma * np.linalg.norm(self.offsets, axis=1) ** power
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
        if count == 0 or self.kernel.is_integrable(dim):
            return volumes

        def energy(z: np.ndarray) -> np.ndarray:
            # Cells at the ball's edge count whole, as they do for plain volumes.
            r = np.linalg.norm(z, self.kernel.norm, axis=-1, keepdims=True)
            return self.kernel(z / np.maximum(1, r / self.kernel.horizon)) * (z**2).sum(axis=-1)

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


def _matches(values: np.ndarray, moments: np.ndarray, weights: np.ndarray) -> bool:
    return np.allclose(values @ weights, moments, rtol=0, atol=1e-11 * moments.max())


def _positive_weights(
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
    ball = Ball(kernel, dim, inner, Quadrature(weights=weights).weights, tensor)
    return ball.offsets, ball.weights
