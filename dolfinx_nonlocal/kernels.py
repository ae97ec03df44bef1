"""Kernels γ(z) = ζ δ^-(d+2) profile(‖z‖/δ) on a ball of radius δ, and their moments."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .runtime.checks import ball_norm, is_number, positive, real_array

# Singular integrals are summed over shells that halve in size. The last one is as small as
# it can be before r^-5, the strongest singularity with a second moment, overflows.
SHELL_RADII = 0.5 ** np.arange(180)
_SAMPLED_RADII = np.concatenate([(np.arange(1024) + 0.5) / 1024, SHELL_RADII[12:40]])


def sum_shells(shells: np.ndarray) -> float:
    """Sums integrals over `SHELL_RADII`, continued to the origin as a geometric series."""
    if not np.isfinite(shells).all():
        return math.inf
    if shells[-1] <= 1e-18 * shells.sum():
        return float(shells.sum())
    if shells[-1] >= (1 - 1e-9) * shells[-2]:
        return math.inf
    return float(shells.sum() + shells[-1] ** 2 / (shells[-2] - shells[-1]))


@dataclass(frozen=True)
class Kernel(ABC):
    """A radial kernel.

    Args:
        horizon: The ball's radius δ.
        norm: The ball's norm, 1, 2 or `math.inf`. The profile measures distance in it too.
        scale: The factor ζ. By default ∫ γ z_i z_j dz = δ_ij, so the operator tends to Δ.
    """

    horizon: float
    _: KW_ONLY
    norm: float = 2
    scale: float | None = None

    def __post_init__(self) -> None:
        if not (is_number(self.horizon) and self.horizon == math.inf):
            object.__setattr__(self, "horizon", positive("The horizon", self.horizon))
        elif not isinstance(self, FractionalKernel):
            raise ValueError(
                f"The horizon must be a positive, finite number for a {type(self).__name__}. Only "
                "FractionalKernel takes an infinite one. For a Gaussian, six widths leave out no "
                "more than round-off."
            )
        object.__setattr__(self, "norm", ball_norm(self.norm))
        if self.scale is not None:
            positive("The kernel's scale", self.scale)

    @abstractmethod
    def _profile(self, r: np.ndarray, dim: int) -> np.ndarray:
        """The unscaled kernel at distances r δ."""

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """γ at offsets z of shape (points, dimension); zero outside the ball."""
        offsets = real_array(offsets, "An offset")
        dim = offsets.shape[-1]
        r = np.linalg.norm(offsets, self.norm, axis=-1) / self.horizon
        inside = r <= 1 + 1e-14
        values = np.zeros_like(r)
        values[inside] = self.at_distances(np.minimum(r[inside], 1) * self.horizon, dim)
        return values

    def samples(self, dim: int) -> np.ndarray:
        """The profile's current values at fixed radii, which show whether it has changed."""
        return self._profile(_SAMPLED_RADII, dim)

    def at_distances(self, distances: np.ndarray, dim: int) -> np.ndarray:
        """γ where ‖z‖ has these values, none of which is beyond the horizon."""
        scale = self._zeta(dim) / self.horizon ** (dim + 2)
        return self._profile(distances / self.horizon, dim) * scale

    def near_and_far(self, width: float, dim: int) -> tuple[float, float]:
        """∫ γ g z_0² dz and ∫ γ (1 - g) dz, for the bump g = exp(-‖z‖⁴/width⁴)."""
        rate = (self.horizon / width) ** 4
        near = self._integral(dim + 1, dim, lambda r: np.exp(-rate * r**4))
        far = self._integral(dim - 1, dim, lambda r: -np.expm1(-rate * r**4))
        second, zeroth = (_angular([b] + [0] * (dim - 1), self.norm) for b in (2, 0))
        return self._zeta(dim) * second * near, self._zeta(dim) * zeroth * far / self.horizon**2

    def effective_horizon(self, dim: int) -> float:
        """The horizon of the constant kernel that has the same ratio of fourth to second moment."""
        ratio = self._radial(dim + 3, dim) / self._radial(dim + 1, dim)
        return self.horizon * math.sqrt(ratio * (dim + 4) / (dim + 2))

    def moments(self, exponents: Sequence[Sequence[int]], power: int = 0) -> np.ndarray:
        """∫ γ(z) z^β ‖z‖^power dz over the ball for each β, infinite where it diverges."""
        dim = len(exponents[0])
        degrees = [sum(beta) + power for beta in exponents]
        radial = {k: self._radial(dim - 1 + k, dim) * self.horizon ** (k - 2) for k in set(degrees)}
        angular = np.array([_angular(beta, self.norm) for beta in exponents])
        return self._zeta(dim) * angular * [radial[k] for k in degrees]

    def is_integrable(self, dim: int, power: int = 0) -> bool:
        """Whether ∫ γ(z) ‖z‖^power dz is finite."""
        return math.isfinite(self._radial(dim - 1 + power, dim))

    def require_integrable(self, dim: int) -> None:
        """Raises unless ∫ γ(z) dz is finite."""
        if not self.is_integrable(dim):
            raise ValueError(
                f"{self} has no finite integral in {dim}D, so it cannot weigh a convolution or an "
                "average. Use a bounded kernel, such as ConstantKernel or GaussianKernel."
            )

    def _zeta(self, dim: int) -> float:
        second = self._radial(dim + 1, dim)
        if not 0 < second < math.inf:
            raise ValueError(
                f"The kernel's profile has no positive, finite second moment in {dim}D. It must "
                f"be positive somewhere in (0, 1] and grow more slowly than r^-{dim + 2} as r → 0."
            )
        return self.scale or 1 / (second * _angular([2] + [0] * (dim - 1), self.norm))

    def _radial(self, power: int, dim: int) -> float:
        """∫ profile(r) r^power dr over (0, 1)."""
        return self._integral(power, dim, lambda _: 1.0)

    def _integral(self, power: int, dim: int, weight: Callable) -> float:
        """The same with a smooth weight."""
        from scipy.integrate import quad  # Slow to import, and power laws do without it.

        def integrand(r: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return self._profile(r.ravel(), dim).reshape(r.shape) * r**power * weight(r)

        nodes, weights = np.polynomial.legendre.leggauss(24)
        shells = integrand(np.outer(SHELL_RADII, (3 + nodes) / 4)) @ weights * SHELL_RADII / 4
        if np.isfinite(shells).all():
            # The large shells hold any kinks and steps, which need an adaptive rule.
            for k, r in enumerate(SHELL_RADII[:8]):
                shells[k] = quad(
                    lambda x: integrand(np.array([x]))[0],
                    r / 2,
                    r,
                    epsabs=1e-16 * shells.sum(),
                    epsrel=1e-13,
                    limit=200,
                    full_output=True,
                )[0]
        return sum_shells(shells)


def _angular(beta: Sequence[int], norm: float) -> float:
    """∫ z^β over the unit ball, divided by its radial part (Dirichlet's integral)."""
    if any(b % 2 for b in beta):
        return 0.0
    degree = len(beta) + sum(beta)
    factors = (2 * math.gamma(1 + (b + 1) / norm) / (b + 1) for b in beta)
    return degree * math.prod(factors) / math.gamma(1 + degree / norm)


class _PowerLaw(Kernel):
    @abstractmethod
    def _exponent(self, dim: int) -> float:
        """The profile is r to this power."""

    def _profile(self, r: np.ndarray, dim: int) -> np.ndarray:
        return r ** self._exponent(dim)

    def samples(self, dim: int) -> np.ndarray:
        """No values, since a power law never changes."""
        return np.empty(0)

    def _radial(self, power: int, dim: int) -> float:
        total = power + 1 + self._exponent(dim)
        return 1 / total if total > 0 else math.inf


@dataclass(frozen=True)
class ConstantKernel(_PowerLaw):
    """γ = ζ / δ^(d+2). See `Kernel` for the arguments."""

    def _exponent(self, dim: int) -> float:
        return 0


@dataclass(frozen=True)
class RationalKernel(_PowerLaw):
    """γ = ζ / (δ^(d+1) ‖z‖). See `Kernel` for the arguments."""

    def _exponent(self, dim: int) -> float:
        return -1


@dataclass(frozen=True)
class FractionalKernel(_PowerLaw):
    """γ = ζ δ^(2s-2) / ‖z‖^(d+2s) with 0 < s < 1. See `Kernel` for the other arguments.

    With an infinite horizon γ = ζ / ‖z‖^(d+2s), and by default `diffusion` is then (-Δ)^s.
    """

    s: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (is_number(self.s) and 0 < self.s < 1):
            raise ValueError(f"The order s must lie strictly between 0 and 1, not {self.s!r}.")
        if self.horizon == math.inf and self.norm != 2:
            raise ValueError("With an infinite horizon the norm must be 2. Leave it out.")

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """γ at offsets z of shape (points, dimension)."""
        if self.horizon < math.inf:
            return super().__call__(offsets)
        return self.at_distances(np.linalg.norm(offsets, axis=-1), np.shape(offsets)[-1])

    def at_distances(self, distances: np.ndarray, dim: int) -> np.ndarray:
        """γ where ‖z‖ has these values, none of which is beyond the horizon."""
        if self.horizon < math.inf:
            return super().at_distances(distances, dim)
        return (self.scale or self._laplacian_scale(dim)) * distances ** self._exponent(dim)

    def near_and_far(self, width: float, dim: int) -> tuple[float, float]:
        """∫ γ g z_0² dz and ∫ γ (1 - g) dz, for the bump g = exp(-‖z‖⁴/width⁴)."""
        if self.horizon < math.inf:
            return super().near_and_far(width, dim)
        zeta = self.scale or self._laplacian_scale(dim)
        common = zeta * _angular([0] * dim, 2) / width ** (2 * self.s)
        near = common * width**2 * math.gamma((1 - self.s) / 2) / (4 * dim)
        return near, common * math.gamma(1 - self.s / 2) / (2 * self.s)

    def moments(self, exponents: Sequence[Sequence[int]], power: int = 0) -> np.ndarray:
        """The kernel's moments, which exist only if the horizon is finite."""
        if self.horizon == math.inf:
            raise ValueError("With an infinite horizon there is no ball, and no moment is finite.")
        return super().moments(exponents, power)

    def _laplacian_scale(self, dim: int) -> float:
        """Half the usual constant, since the form counts each bond from both its ends."""
        s = self.s
        return 4**s * s * math.gamma(dim / 2 + s) / (2 * math.pi ** (dim / 2) * math.gamma(1 - s))

    def _exponent(self, dim: int) -> float:
        return -dim - 2 * self.s


@dataclass(frozen=True)
class GaussianKernel(Kernel):
    """γ = ζ exp(-‖z‖² / width²) / δ^(d+2), where `width` is a length like the horizon."""

    width: float

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("The width", self.width)

    def _profile(self, r: np.ndarray, dim: int) -> np.ndarray:
        return np.exp(-((r * self.horizon / self.width) ** 2))


@dataclass(frozen=True)
class RadialKernel(Kernel):
    """γ = ζ profile(‖z‖/δ) / δ^(d+2), where `profile` takes and returns NumPy arrays."""

    profile: Callable[[np.ndarray], np.ndarray]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.profile):
            raise TypeError(f"The profile must be a function of r/δ, not {self.profile!r}.")
        self.samples(dim=1)

    def _profile(self, r: np.ndarray, dim: int) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                values = np.broadcast_to(self.profile(r.copy()), r.shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "The profile must map a NumPy array of r/δ to an array of the same shape; write "
                f"it with NumPy functions such as np.where and np.exp. It gave: {error}"
            ) from error
        values = real_array(values, "The profile")
        # Round-off may take a profile that vanishes at r = 1 just below zero.
        for fault, wrong in (("NaN", np.isnan(values)), ("negative", values < -1e-14)):
            if wrong.any():
                raise ValueError(
                    f"The profile is {fault} at r/δ = {r[wrong][0]:.6g}. "
                    "It must be a non-negative number on all of (0, 1]."
                )
        return np.maximum(values, 0)
