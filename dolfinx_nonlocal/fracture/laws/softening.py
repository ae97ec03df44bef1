"""Bonds that soften, so that a crack has a tensile strength σ and an energy G at any horizon.

    f = c g((s - s₀)/s_f) + (s₀ - c) exp(-2 (s - s₀)/c)

At the onset s₀ the classical stress along the bond is σ. The force then falls quickly to the cap c,
at which the bonds across a plane carry σ, and from there along the curve g, with ∫g = 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.aliases import Cellwise
from .brittle import MEAN_COSINE, crack_reach
from .curves import softening_curve
from .law import Law, Material, Values

# In 3D so few bonds lie along a pull that a body goes on hardening by 8% after the first onset.
_EARLIER = {1: 1.0, 2: 1.0, 3: 0.96}


class _Moduli(NamedTuple):
    bonds: Values  # κ.
    shear: Values  # μ.
    lame: Values  # λ.
    young: Values  # The stress over the strain in uniaxial tension.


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
        """s₀ = (σ - λθ)/2μ, between bounds."""
        dim = material.ball.dim
        sigma = material.parameters["strength"] * _EARLIER[dim]
        kappa, mu, lame, _ = _moduli(material)
        hydrostatic = sigma / (2 * mu + dim * lame)  # The onset under an even pull all round.
        if material.volumetric < -material.modulus / (dim + 2):
            # With λ < 0, an open crack's θ must not shield the bonds beside it.
            dilatation = np.minimum(dilatation, dim * hydrostatic)
        cap = sigma / kappa
        # Below c/2 the force would rise faster than that of an elastic bond.
        return np.maximum(
            (sigma - lame * dilatation) / (2 * mu), np.clip(hydrostatic, cap / 2, cap)
        )

    def force(self, material: Material, onset: Values, strain: Values) -> Values:
        """The force f at a strain beyond the onset."""
        cap, tail = _cap_and_tail(material)
        beyond = strain - onset
        return cap * self._curve.value(beyond / tail) + (onset - cap) * np.exp(-2 * beyond / cap)

    def energy(self, material: Material, onset: Values, strain: Values) -> Values:
        """∫ f from the onset to that strain."""
        cap, tail = _cap_and_tail(material)
        beyond = strain - onset
        drop = -(onset - cap) * cap / 2 * np.expm1(-2 * beyond / cap)
        return cap * tail * self._curve.area(beyond / tail) + drop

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


def _first_energy(material: Material) -> Values:
    """G₀, which the bonds across a crack take until their force has fallen to the cap."""
    ball = material.ball
    moduli = _moduli(material)
    cap = material.parameters["strength"] / moduli.bonds
    uniaxial = np.maximum(material.parameters["strength"] / moduli.young, cap)
    reach = crack_reach(ball) * ball.dim / ball.shares.sum()
    return moduli.bonds * reach * (uniaxial**2 / 2 + (uniaxial - cap) * cap / 2)


def _cap_and_tail(material: Material) -> tuple[Values, Values]:
    """c, and the strain s_f over which the force dies away."""
    sigma = material.parameters["strength"]
    band = material.ball.band
    cosine = 1 / (material.ball.dim * MEAN_COSINE[material.ball.dim])  # Weighted by force.
    opening = (material.parameters["energy"] - _first_energy(material)) * cosine / sigma
    # A stub takes the whole opening within the band, or within its cell if that is a sliver.
    of_stubs = np.minimum(band, 1.5 * material.span) / cosine
    length = np.where(material.is_stub, of_stubs, material.span + band / (2 * cosine))
    return sigma / _moduli(material).bonds, opening / length
