"""The fractional Laplacian on the lattice, as the power s of the lattice's own Laplacian.

    (-Δ)^s = s/Γ(1 - s) ∫ (1 - exp(tΔ)) t^(-1-s) dt

The lattice's heat kernel is a product of Bessel functions along the axes. So each weight is a short
sum in any dimension, all have one sign, and smooth functions get the second order.
"""

import math

import numpy as np
from dolfinx import fem

from ..lattice.points import Lattice
from ..search.cells import Geometry
from .box import Box, box_shape
from .operators import Convolved

_STEP = 0.3  # Of the trapezoidal rule in log t, whose error is then below round-off.
_SHORTEST = -30.0  # The least log t. Below it exp(tΔ) is 1 + tΔ, and the sum is a geometric one.


def _heat(steps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """exp(tΔ) on a line, of shape (steps, times)."""
    from scipy.special import ive  # Slow to import.

    t = times[None]
    n = steps[:, None].astype(float)
    # SciPy gives up at large arguments, where the kernel is a Gaussian.
    return np.where(
        t < 1e8, ive(n, 2 * np.minimum(t, 1e8)), np.exp(-(n**2) / (4 * t)) / np.sqrt(4 * np.pi * t)
    )


class FractionalOperator(Convolved):
    """`factor` times (-Δ)^s, with u = 0 outside the body."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        geometry: Geometry,
        lattice: Lattice,
        components: int,
        s: float,
        factor: float,
    ):
        dim = geometry.cell.dim
        self._s = s
        self._factor = factor
        self.volume = lattice.spacing**dim
        self.box = Box(
            V, geometry, lattice, components, reach=np.array(box_shape(geometry, lattice))
        )
        transform = self.box.transform

        longest = 2 * math.log(max(transform.shape)) + 30 / (s + dim / 2)
        times = np.exp(np.arange(_SHORTEST, longest, _STEP))
        scale = factor * s / math.gamma(1 - s) * lattice.spacing ** (-2 * s)
        weights = scale * _STEP * times**-s
        # The terms beyond the ends: early ones reach the nearest points alone, and late ones none.
        early = weights[0] * times[0] / math.expm1((1 - s) * _STEP)
        late = weights[-1] / math.expm1(s * _STEP)

        distances = [np.minimum(np.arange(n), n - np.arange(n)) for n in transform.shape[:dim]]
        table = _heat(np.arange(max(transform.shape) // 2 + 2), times)
        distances[0] = distances[0][transform.own_rows()]
        lines = [table[own] for own in distances]
        axes = "ijk"[:dim]
        stencil = np.einsum(
            f"t,{','.join(a + 't' for a in axes)}->{axes}", -weights, *lines, optimize=True
        )
        steps = sum(np.ix_(*distances))
        stencil[steps == 1] -= early
        stencil[steps == 0] = 0
        # 1 - exp(tΔ) at the centre, without the cancellation at small t.
        left = np.where(times < 1e-4, 2 * table[1] + times**2, 1 - table[0])
        centre = (
            weights @ -np.expm1(dim * np.log1p(-np.minimum(left, 1 - 1e-16)))
            + 2 * dim * early
            + late
        )
        self.centres = {(0, 0): float(centre)}
        self.spectra = {
            (0, 0): transform.forward(stencil.reshape(-1, *transform.shape[1:])).real.copy()
        }

    def symbol(self, numbers: np.ndarray) -> np.ndarray:
        """The operator's factor on waves with these numbers."""
        return self._factor * numbers ** (2 * self._s)
