"""Bonds that soften, so that a crack has a tensile strength σ and an energy G at any horizon.

    T = c g((s - s₀)/s_f) + (T₀ - c) exp(-(s - s₀)/s₁)

At the onset s₀ the classical stress along the bond is σ. Its tension then falls quickly from T₀ to
the cap c, at which the bonds across a plane carry σ, and from there along the curve g, with ∫g = 1.

The tension is the bond's own force f plus its share f/s of the pressure (λ - μ) θ/κ. That pressure
is b s₀ at the onset, and then follows the forces of the bonds around. So T = f + b f²/s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.aliases import Cellwise
from .brittle import MEAN_COSINE
from .curves import softening_curve
from .law import Law, Material, Values

# In 3D the nearest bond may lie 16° from a pull, and then misses 11% of its excess over the mean
# stress. So bonds start to soften earlier by this share of that excess.
_EARLIER = {1: 0.0, 2: 0.0, 3: 0.09}
_FALL = 3.0  # Over c, the rate of the first fall. A slower one lets the other bonds add to σ.
# Bonds at different angles soften at different rates, which slows the fall of their sum. With this
# factor on all rates, they do the work of an exponential curve up to the opening G/σ.
_SPREAD = {1: 1.0, 2: 1.04, 3: 1.07}
_STUBS = 1.07  # A further one for stubs, since the bonds beside them take only part of the opening.
_LEAST_PRESSURE = -0.4  # From b = -1/2 down, a lower tension would need a larger force.
_LEAST_LEFT = 0.005  # Of G, for the curve g.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class _Moduli(NamedTuple):
    bonds: Values  # κ.
    shear: Values  # μ.
    lame: Values  # λ.
    young: Values  # The stress over the strain in uniaxial tension.

    def bulk(self, dim: int) -> Values:
        """The stress over the strain under an even pull all round."""
        return 2 * self.shear + dim * self.lame


def _moduli(material: Material) -> _Moduli:
    dim = material.ball.dim
    scale = np.maximum(material.coefficient, 1e-100) * material.ball.shares.sum() / dim
    kappa = scale * material.modulus
    if dim == 1:
        return _Moduli(kappa, kappa / 2, 0.0, kappa)
    mu = kappa / (dim + 2)
    lame = mu + scale * material.volumetric
    return _Moduli(kappa, mu, lame, 2 * mu * (2 * mu + dim * lame) / (2 * mu + (dim - 1) * lame))


class Softening(Law):
    """The law of a cohesive crack."""

    reads_dilatation = True

    def __init__(
        self,
        strength: Cellwise,
        energy: Cellwise,
        softening: str | Callable[[np.ndarray], np.ndarray],
    ):
        self.parameters = {"strength": strength, "energy": energy}
        self._curve = softening_curve(softening)

    def onset(self, material: Material, dilatation: Values) -> Values:
        """s₀ = (σ - λθ)/2μ."""
        sigma, dim = material.parameters["strength"], material.ball.dim
        kappa, mu, lame, _ = moduli = _moduli(material)
        hydrostatic = sigma / moduli.bulk(dim)
        # Any θ beyond that of an even pull all round is a crack's opening, and brings no stress.
        dilatation = np.minimum(dilatation, dim * hydrostatic)
        if _EARLIER[dim]:
            mean_stress = moduli.bulk(dim) / dim * np.maximum(dilatation, 0)
            sigma = sigma - _EARLIER[dim] * (sigma - mean_stress)
        # With λ < 0, compression would bring the onset down without end.
        least = np.minimum(hydrostatic, sigma / kappa)
        return np.maximum(sigma / (2 * mu) - lame / (2 * mu) * dilatation, least)

    def force(self, material: Material, onset: Values, strain: Values) -> Values:
        """The force f at a strain beyond the onset."""
        return self._force(_Shape.of(material, onset), strain)

    def _force(self, shape: "_Shape", strain: Values) -> Values:
        onset, cap, tail, pressure, fall = shape
        beyond = strain - onset
        tension = cap * self._curve.value(beyond / tail) + shape.excess * np.exp(-beyond / fall)
        if not np.any(pressure):
            return tension
        return tension / (0.5 + np.sqrt(np.maximum(0.25 + pressure * tension / strain, 0)))

    def energy(self, material: Material, onset: Values, strain: Values) -> Values:
        """∫ f from the onset to that strain, which is ∫ T - b ∫ f² d(ln s)."""
        _, cap, tail, pressure, fall = shape = _Shape.of(material, onset)
        beyond = strain - onset
        drop = -shape.excess * fall * np.expm1(-beyond / fall)
        of_tension = cap * tail * self._curve.area(beyond / tail) + drop
        if not np.any(pressure):
            return of_tension
        span = np.log(strain / onset)
        forces = self._force(shape, onset * np.exp(np.multiply.outer((_POINTS + 1) / 2, span)))
        return of_tension - pressure * span / 2 * (_WEIGHTS @ forces**2)

    def plateau(self, material: Material, onset: Values) -> Values:
        """The cap c."""
        return material.parameters["strength"] / _moduli(material).bonds

    def check(self, material: Material) -> None:
        """Raises if the bonds take more than G before they even start on the curve."""
        share = np.max(_first_energy(material) / material.parameters["energy"], initial=0)
        if share >= 1:
            raise HorizonTooLarge(float(share))

    def signature(self) -> dict[str, float]:
        """The curve, by some of its values."""
        return {"softening": float(self._curve.value(np.linspace(0.1, 3, 12)).sum())}


class HorizonTooLarge(ValueError):
    """The horizon is too large for a strength, by the factor that is the first argument."""


def _first_work(onset: Values, tension: Values, cap: Values) -> Values:
    """∫ T ds up to the onset, and over the first fall from the tension there."""
    return tension * (onset / 2 + cap / _FALL) - cap**2 / _FALL


def _first_energy(material: Material) -> Values:
    """G₀, which that comes to for the bonds across a crack in uniaxial tension."""
    ball = material.ball
    moduli = _moduli(material)
    sigma = material.parameters["strength"]
    cap = sigma / moduli.bonds
    uniaxial = np.maximum(sigma / moduli.young, cap)
    tension = np.minimum((ball.dim + 1) / 2 * cap, uniaxial)
    reach = ball.dim * (
        ball.shares @ ball.lengths / ball.shares.sum() * MEAN_COSINE[ball.dim] + material.band / 2
    )
    return moduli.bonds * reach * _first_work(uniaxial, tension, cap)


class _Shape(NamedTuple):
    """The numbers of some bonds' curves."""

    onset: Values  # s₀.
    cap: Values  # c.
    tail: Values  # s_f, the strain over which the force dies away.
    pressure: Values  # b.
    fall: Values  # s₁, the strain over which the tension falls to the cap.

    @property
    def excess(self) -> Values:
        """T₀ - c."""
        return self.onset * (1 + self.pressure) - self.cap

    @classmethod
    def of(cls, material: Material, onset: Values) -> "_Shape":
        sigma = material.parameters["strength"]
        dim = material.ball.dim
        moduli = _moduli(material)
        cosine = 1 / (dim * MEAN_COSINE[dim])  # Weighted by force.
        # The bonds across a crack together must start to lose their force as fast as g does. An
        # opening w stretches a bond by w cos/|z|, or by less if it ends in the band of width h. It
        # stretches a stub by w cos²/h. These are the means of those lengths.
        of_bond = material.span + material.band / (3 * cosine)
        of_stub = _STUBS * material.band * cosine * (dim + 2) / 3
        length = _SPREAD[dim] * np.where(material.is_stub, of_stub, of_bond)
        pressure = 0.0
        if material.volumetric != 0:
            most = dim * sigma / moduli.bulk(dim)
            ratio = material.volumetric / material.modulus
            pressure = np.maximum(
                ratio * np.minimum(material.dilatation, most) / onset, _LEAST_PRESSURE
            )
        cap, tension = sigma / moduli.bonds, onset * (1 + pressure)
        # Its share of G, over the cap. What it takes up to the end of its first fall is part of it.
        whole = material.parameters["energy"] * cosine / sigma / length
        # A compression along the crack adds to T₀ - c, and the other bonds take as much longer to
        # reach the cap. So the first fall is that of uniaxial tension, stretched by this factor.
        longer = np.maximum((tension / cap - 1) * 2 / max(dim - 1, 1), 1)
        uniaxial = np.minimum(tension, (dim + 1) / 2 * cap)
        tail = whole - longer * _first_work(onset * uniaxial / tension, uniaxial, cap) / cap
        # The check of the horizon is for a typical bond, and a longer one may have nothing left.
        return cls(
            onset, cap, np.maximum(tail, _LEAST_LEFT * whole), pressure, longer * cap / _FALL
        )
