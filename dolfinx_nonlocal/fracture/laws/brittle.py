"""Bonds that break at once."""

import numpy as np

from ...runtime.aliases import Cellwise
from .law import Ball, Law, Material, Values

MEAN_COSINE = {1: 1.0, 2: 2 / np.pi, 3: 1 / 2}  # Of a bond with a crack's normal, by dimension.


class Brittle(Law):
    """A bond breaks at a given stretch."""

    is_brittle = True

    def __init__(self, critical_stretch: Cellwise):
        self.parameters = {"critical_stretch": critical_stretch}

    def critical_stretch(self, material: Material) -> Values:
        """The stretch that breaks a bond with the coefficient 1."""
        return material.parameters["critical_stretch"]

    def onset(self, material: Material, dilatation: Values) -> Values:
        """The strain of the critical stretch."""
        s = self.critical_stretch(material)
        return s if material.is_linear else s + s**2 / 2

    def force(self, material: Material, onset: Values, strain: Values) -> Values:
        """A broken bond carries no force."""
        return 0 * strain

    def energy(self, material: Material, onset: Values, strain: Values) -> Values:
        """A broken bond takes no more energy."""
        return 0 * strain


class Griffith(Brittle):
    """A bond breaks at the stretch at which a flat crack costs the energy G."""

    def __init__(self, energy: Cellwise):
        self.parameters = {"energy": energy}

    def critical_stretch(self, material: Material) -> Values:
        """From the energy of the bonds across a crack, when these alone are stretched."""
        release = material.modulus * crack_reach(material.ball) / 2
        if material.volumetric != 0:
            release += material.volumetric * _dilatation_release(material.ball)
        return np.sqrt(material.parameters["energy"] / release)

    def onset(self, material: Material, dilatation: Values) -> Values:
        """A stiffer bond holds the same energy at a smaller strain."""
        with np.errstate(divide="ignore"):
            return super().onset(material, dilatation) / np.sqrt(material.coefficient)


def crack_reach(ball: Ball) -> float:
    """⟨Σ w |z|² (|z| |cos| + h/2)⟩: the bonds that a unit of a crack's area takes.

    A continuous function opens a band of cells, and a bond that ends in it is taken too.
    """
    return float(ball.shares @ (ball.lengths * MEAN_COSINE[ball.dim] + ball.band / 2))


def _dilatation_release(ball: Ball) -> float:
    """∫ θ²/2 along a crack's normal, for a unit stretch of the bonds that it takes."""
    r = ball.lengths
    lengths, which = np.unique(r.round(12 - int(np.log10(r.max()))), return_inverse=True)
    # The share of the directions in which a bond reaches further than a depth.
    depths = (np.arange(400) + 0.5) / 400 * r.max()
    ratios = np.minimum(depths[:, None] / lengths, 1)
    shares = ((ratios < 1) / 2, np.arccos(ratios) / np.pi, (1 - ratios) / 2)[ball.dim - 1]
    integral = np.mean((shares @ np.bincount(which, ball.shares)) ** 2) * r.max()
    widening = crack_reach(ball) / crack_reach(ball._replace(band=0.0))
    return float(widening * integral * ball.dim / ball.shares.sum())
