"""Kernels γ(z) = ζ δ^-(d+2) profile(‖z‖/δ) on a ball of radius δ, and their moments."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from dolfinx import fem

from .runtime.checks import ball_norm, ball_shape, is_number, positive, real_array

# Singular integrals are summed over shells that halve in size. The last one is as small as
# it can be before r^-5, the strongest singularity with a second moment, overflows.
SHELL_RADII = 0.5 ** np.arange(180)
_SAMPLED_RADII = np.concatenate([(np.arange(1024) + 0.5) / 1024, SHELL_RADII[12:40]])


def sum_shells(shells: np.ndarray) -> float:
    """Sums integrals over `SHELL_RADII`, continued to the origin as a geometric series."""
    if not np.isfinite(shells).all():
        return math.inf
    if abs(shells[-1]) <= 1e-18 * np.abs(shells).sum():
        return float(shells.sum())
    if abs(shells[-1]) >= (1 - 1e-9) * abs(shells[-2]):
        return math.inf
    return float(shells.sum() + shells[-1] ** 2 / (shells[-2] - shells[-1]))


@dataclass(frozen=True)
class Kernel(ABC):
    """A kernel on a ball. With a ("DG", 0) `Function`, a bond has the kernel of its first cell.

    Args:
        horizon: The ball's radius δ, as a number or such a `Function`.
        norm: The ball's norm, 1, 2 or `math.inf`. The profile measures distance in it too.
        scale: The factor ζ. By default ∫ γ z·z dz = d, so without a shape the operator tends to Δ.
        shape: A matrix A, or such a `Function` of matrices. The ball is then ‖A⁻¹z‖ ≤ δ, and the
            profile measures distance likewise.
    """

    horizon: Any
    _: KW_ONLY
    norm: float = 2
    scale: float | None = None
    shape: Any = None

    may_be_infinite = False  # Whether the horizon may be.
    has_own_length = False  # Whether the profile, as a function of r/δ, changes with δ.

    def __post_init__(self) -> None:
        if self.is_infinite and not self.may_be_infinite:
            raise ValueError(
                f"The horizon must be a positive, finite number for a {type(self).__name__}. Only "
                "FractionalKernel takes an infinite one. For a Gaussian, six widths leave out no "
                "more than round-off, and BondMeasure(mesh) is over all pairs of points."
            )
        if not (self.is_infinite or isinstance(self.horizon, fem.Function)):
            object.__setattr__(self, "horizon", positive("The horizon", self.horizon))
        object.__setattr__(self, "norm", ball_norm(self.norm))
        if self.scale is not None:
            positive("The kernel's scale", self.scale)
        if not (self.shape is None or isinstance(self.shape, fem.Function)):
            object.__setattr__(self, "shape", ball_shape(self.shape))

    @property
    def is_infinite(self) -> bool:
        """Whether the horizon is."""
        return is_number(self.horizon) and self.horizon == math.inf

    @property
    def functions(self) -> dict[str, fem.Function]:
        """The arguments that vary by cell."""
        return {name: f for name, f in vars(self).items() if isinstance(f, fem.Function)}

    @property
    def is_radial(self) -> bool:
        """Whether it is the same in every cell, and has no shape."""
        return self.shape is None and not self.functions

    def require_radial(self, user: str) -> None:
        """Raises unless the kernel is radial, which something with this name needs."""
        if not self.is_radial:
            raise ValueError(
                f"{user} needs the same round ball everywhere. Give the kernel numbers in the "
                "place of Functions, and no shape."
            )

    def with_values(self, **values: Any) -> Self:
        """A copy with no shape and with these arguments, which may be arrays for `profile_at`."""
        kernel = copy.copy(self)
        vars(kernel).update(values, shape=None)
        return kernel

    def profile_at(self, r: np.ndarray, dim: int) -> np.ndarray:
        """The unscaled kernel at distances r δ."""
        return self._profile(r, dim)

    def exponent(self, dim: int) -> float:
        """The power of r that the profile is like as r → 0."""
        with np.errstate(all="ignore"):
            ratio = np.divide(*self._profile(SHELL_RADII[30:32], dim))
        return round(math.log2(ratio), 6) if 0 < ratio < math.inf else 0.0

    def is_signed(self, dim: int) -> bool:
        """Whether the profile is negative somewhere."""
        return bool((self.samples(dim) < 0).any())

    def truncated(self, radius: float, dim: int, factor: float = 1.0) -> "Kernel":
        """The kernel with a multiple of these values on a smaller ball."""
        factor *= self.amplitude(dim) * radius ** (dim + 2)
        ratio = radius / (1.0 if self.is_infinite else self.horizon)
        return RadialKernel(
            radius, lambda r: self._profile(ratio * r, dim), norm=self.norm, scale=factor
        )

    @abstractmethod
    def _profile(self, r: np.ndarray, dim: int) -> np.ndarray:
        """The unscaled kernel at distances r δ."""

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """γ at offsets z of shape (points, dimension); zero outside the ball."""
        offsets = real_array(offsets, "An offset")
        dim = offsets.shape[-1]
        if self.shape is not None and not self.functions:
            A = np.array(self.shape)
            share = 1 if self.scale or self.is_infinite else shape_factors(A)
            return share * self.with_values()(offsets @ np.linalg.inv(A).T)
        self.require_radial("Its value at an offset")
        if self.is_infinite:
            return self.at_distances(np.linalg.norm(offsets, axis=-1), dim)
        r = np.linalg.norm(offsets, self.norm, axis=-1) / self.horizon
        inside = r <= 1 + 1e-14
        values = np.zeros_like(r)
        values[inside] = self.at_distances(np.minimum(r[inside], 1) * self.horizon, dim)
        return values

    def samples(self, dim: int) -> np.ndarray:
        """The profile's current values at fixed radii, which show whether it has changed."""
        return np.empty(0) if self.has_own_length else self._profile(_SAMPLED_RADII, dim)

    def at_distances(self, distances: np.ndarray, dim: int) -> np.ndarray:
        """γ where ‖z‖ has these values, none of which is beyond the horizon."""
        r = distances if self.is_infinite else distances / self.horizon
        return self._profile(r, dim) * self.amplitude(dim)

    def amplitude(self, dim: int) -> float:
        """γ over the profile. With an infinite horizon, the profile is taken at r = ‖z‖."""
        return self._zeta(dim) / self.horizon ** (dim + 2)

    def near_and_far(self, width: float, dim: int) -> tuple[float, float]:
        """∫ γ g z_0² dz and ∫ γ (1 - g) dz, for the bump g = exp(-‖z‖⁴/width⁴)."""
        rate = (self.horizon / width) ** 4
        near = self._integral(dim + 1, dim, lambda r: np.exp(-rate * r**4))
        far = self._integral(dim - 1, dim, lambda r: -np.expm1(-rate * r**4))
        second, zeroth = (_angular([b] + [0] * (dim - 1), self.norm) for b in (2, 0))
        return self._zeta(dim) * second * near, self._zeta(dim) * zeroth * far / self.horizon**2

    def effective_horizon(self, dim: int) -> float:
        """The horizon of the constant kernel that has the same ratio of fourth to second moment."""
        if self.is_signed(dim):
            size = RadialKernel(self.horizon, lambda r: np.abs(self._profile(r, dim)))
            return size.effective_horizon(dim)
        ratio = self._radial(dim + 3, dim) / self._radial(dim + 1, dim)
        return self.horizon * math.sqrt(ratio * (dim + 4) / (dim + 2))

    def moments(self, exponents: Sequence[Sequence[int]], power: float = 0) -> np.ndarray:
        """∫ γ(z) z^β ‖z‖^power dz over the ball for each β, infinite where it diverges."""
        self.require_radial("A moment")
        if self.is_infinite:
            raise ValueError("With an infinite horizon there is no ball, and no moment is finite.")
        dim = len(exponents[0])
        degrees = [sum(beta) + power for beta in exponents]
        radial = {k: self._radial(dim - 1 + k, dim) * self.horizon ** (k - 2) for k in set(degrees)}
        angular = np.array([_angular(beta, self.norm) for beta in exponents])
        return self._zeta(dim) * angular * [radial[k] for k in degrees]

    def is_integrable(self, dim: int, power: float = 0) -> bool:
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
        if not (0 < second < math.inf or (math.isfinite(second) and self.is_signed(dim))):
            raise ValueError(
                f"The kernel's profile has no positive, finite second moment in {dim}D. It must "
                f"be positive somewhere in (0, 1] and grow more slowly than r^-{dim + 2} as r → 0."
            )
        return self.scale or 1 / (second * _angular([2] + [0] * (dim - 1), self.norm))

    def _radial(self, power: float, dim: int) -> float:
        """∫ profile(r) r^power dr over (0, 1)."""
        return self._integral(power, dim, lambda _: 1.0)

    def _integral(self, power: float, dim: int, weight: Callable) -> float:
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
                    epsabs=1e-16 * np.abs(shells).sum(),
                    epsrel=1e-13,
                    limit=200,
                    full_output=True,
                )[0]
        return sum_shells(shells)


def shape_factors(A: np.ndarray) -> np.ndarray:
    """The factor with which a kernel keeps its ∫ γ |z|² when its ball is mapped by each matrix."""
    return A.shape[-1] / (np.abs(np.linalg.det(A)) * (A**2).sum(axis=(-2, -1)))


def _angular(beta: Sequence[int], norm: float) -> float:
    """∫ z^β over the unit ball, divided by its radial part (Dirichlet's integral)."""
    if any(b % 2 for b in beta):
        return 0.0
    degree = len(beta) + sum(beta)
    factors = (2 * math.gamma(1 + (b + 1) / norm) / (b + 1) for b in beta)
    return degree * math.prod(factors) / math.gamma(1 + degree / norm)


class _PowerLaw(Kernel):
    @abstractmethod
    def exponent(self, dim: int) -> float:
        """The profile is r to this power."""

    def _profile(self, r: np.ndarray, dim: int) -> np.ndarray:
        return r ** self.exponent(dim)

    def samples(self, dim: int) -> np.ndarray:
        """No values, since a power law never changes."""
        return np.empty(0)

    def _radial(self, power: float, dim: int) -> float:
        total = power + 1 + self.exponent(dim)
        return 1 / total if total > 0 else math.inf


@dataclass(frozen=True)
class ConstantKernel(_PowerLaw):
    """γ = ζ / δ^(d+2). See `Kernel` for the arguments."""

    def exponent(self, dim: int) -> float:
        """The profile's power of r."""
        return 0


@dataclass(frozen=True)
class UnitKernel(ConstantKernel):
    """γ = 1 for all pairs of points."""

    may_be_infinite = True

    def amplitude(self, dim: int) -> float:
        """The amplitude, which is 1."""
        return 1.0


@dataclass(frozen=True)
class RationalKernel(_PowerLaw):
    """γ = ζ / (δ^(d+1) ‖z‖). See `Kernel` for the arguments."""

    def exponent(self, dim: int) -> float:
        """The profile's power of r."""
        return -1


@dataclass(frozen=True)
class FractionalKernel(_PowerLaw):
    """γ = ζ δ^(2s-2) / ‖z‖^(d+2s) with 0 < s < 1. See `Kernel` for the other arguments.

    The order s may be a ("DG", 0) `Function`. With an infinite horizon γ = ζ / ‖z‖^(d+2s), and by
    default `diffusion` is then (-Δ)^s.
    """

    s: Any

    may_be_infinite = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.s, fem.Function) or (is_number(self.s) and 0 < self.s < 1)):
            raise ValueError(f"The order s must lie strictly between 0 and 1, not {self.s!r}.")
        if self.is_infinite and self.norm != 2:
            raise ValueError("With an infinite horizon the norm must be 2. Leave it out.")

    def amplitude(self, dim: int) -> float:
        """With an infinite horizon half the usual constant, since each bond counts twice."""
        from scipy.special import gamma  # Slow to import.

        if not self.is_infinite:
            return super().amplitude(dim)
        s = self.s
        return self.scale or 4**s * s * gamma(dim / 2 + s) / (2 * np.pi ** (dim / 2) * gamma(1 - s))

    def near_and_far(self, width: float, dim: int) -> tuple[float, float]:
        """∫ γ g z_0² dz and ∫ γ (1 - g) dz, for the bump g = exp(-‖z‖⁴/width⁴)."""
        if self.horizon < math.inf:
            return super().near_and_far(width, dim)
        common = self.amplitude(dim) * _angular([0] * dim, 2) / width ** (2 * self.s)
        near = common * width**2 * math.gamma((1 - self.s) / 2) / (4 * dim)
        return near, common * math.gamma(1 - self.s / 2) / (2 * self.s)

    def exponent(self, dim: int) -> float:
        """The profile's power of r."""
        return -dim - 2 * self.s


@dataclass(frozen=True)
class GaussianKernel(Kernel):
    """γ = ζ exp(-‖z‖² / width²) / δ^(d+2), where `width` is a length like the horizon."""

    width: float

    has_own_length = True

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("The width", self.width)

    def _profile(self, r: np.ndarray, dim: int) -> np.ndarray:
        return np.exp(-((r * self.horizon / self.width) ** 2))

    def _radial(self, power: float, dim: int) -> float:
        from scipy.special import hyp1f1  # Slow to import.

        order, rate = (power + 1) / 2, (self.horizon / self.width) ** 2
        return hyp1f1(order, order + 1, -rate) / (2 * order) if order > 0 else math.inf


@dataclass(frozen=True)
class RadialKernel(Kernel):
    """γ = ζ profile(‖z‖/δ) / δ^(d+2), where `profile` takes and returns NumPy arrays.

    For a convolution the profile may change sign, if `scale` is given.
    """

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
        is_negative = values < -1e-14
        for fault, wrong in ("NaN", np.isnan(values)), ("negative", is_negative & (not self.scale)):
            if wrong.any():
                raise ValueError(
                    f"The profile is {fault} at r/δ = {r[wrong][0]:.6g}. It must be a non-negative "
                    "number on all of (0, 1]. In a convolution it may be negative, with a scale."
                )
        return np.where(is_negative, values, np.maximum(values, 0))
