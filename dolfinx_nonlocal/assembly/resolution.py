"""Warns of what varies within a ball faster than its grid can follow."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..bonds.coefficients import BondFunction
from ..quadrature import Ball
from ..runtime.checks import warn
from ..runtime.parallel import collective
from ..search.cells import Geometry

_TOLERANCE = 0.02  # Of an integral over many balls, what a finer grid may change.
_POINTS = 2**15  # The most in a finer grid.
_BONDS = 2**17  # About how many are tried.

# Given the indices of some places and an offset from each, it returns rows of values.
type Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]


def warn_of_unresolved_coefficient(
    comm: MPI.Comm, k: BondFunction, ball: Ball, geometry: Geometry
) -> None:
    """Compares the moments of k γ on two grids. Collective."""
    count = _BONDS * len(geometry.cells) // comm.allreduce(len(geometry.cells))
    rng = np.random.default_rng(comm.rank)
    cells = geometry.vertices[rng.integers(max(len(geometry.cells), 1), size=count)]
    x = np.einsum("cv,cva->ca", rng.dirichlet([1] * cells.shape[1], count), geometry.nodes[cells])
    i, j = np.triu_indices(geometry.cell.dim)

    def moments(which: np.ndarray, z: np.ndarray) -> np.ndarray:
        values = k.unchecked(geometry, x[which], x[which] + z)[None]
        return values if ball.product else values * z.T[i] * z.T[j]

    warn_if_unresolved(comm, "k(x, y)", ball, geometry, x, moments)


def warn_if_unresolved(
    comm: MPI.Comm, name: str, ball: Ball, geometry: Geometry, places: np.ndarray, sample: Sampler
) -> bool:
    """Compares integrals on the ball's grid and a finer one, summed over random places. Collective.

    The error at a jump that stands still in space, such as a crack, cancels in that sum. It does
    not for one that moves with the ball.

    Returns:
        Whether it could tell, which it cannot if all values are zero.
    """
    dim = geometry.cell.dim
    inner = min(7 * ball.inner + 1, int(_POINTS ** (1 / dim) / 2))
    if inner <= 1.5 * ball.inner:
        return True
    fine = ball.refined(inner)
    count = _BONDS * len(places) // comm.allreduce(len(places))
    with collective(comm), np.errstate(all="ignore"):
        sums = np.array([_sums(own, geometry, places, count, sample) for own in (ball, fine)])
    values, squares, sizes, plain = comm.allreduce(sums).swapaxes(0, 1)
    if not (largest := sizes.max(axis=1)).all():
        return bool(largest.any())
    error = np.abs(values[0] * plain[1] / plain[0] - values[1]).max() / largest[1]
    noise = np.linalg.norm(np.sqrt(squares.max(axis=1)) / largest)
    if error > _TOLERANCE + 2 * noise:
        warn(
            f"The ball's grid does not resolve {name}: a finer one changes its integral by "
            f"{error:.0%}. Raise Quadrature(inner=...) above {ball.inner}, or smooth what jumps."
        )
    return True


def _sums(
    ball: Ball, geometry: Geometry, places: np.ndarray, count: int, sample: Sampler
) -> np.ndarray:
    """Over so many bonds: of f = ω γ sample, of f² and |f|, and of the kernel's own moment.

    Bonds that leave the mesh's box do not count, since nothing need be defined there.
    """
    which = np.arange(count) % max(len(places), 1)
    offsets = np.arange(count) * 7919 % len(ball.offsets)  # A prime, to spread few over many.
    z = ball.offsets[offsets]
    values = sample(which, z)
    beyond = np.abs(2 * (places[which] + z - geometry.lower) / geometry.extents - 1)
    counts = (beyond < 1).all(axis=1) & np.isfinite(values).all(axis=0)
    weights = (ball.weights * ball.gamma)[offsets] * counts
    f = weights * np.where(counts, values, 0)
    plain = weights * (1 if ball.product else (z**2).sum(axis=1)) + 0 * f
    return np.sum([f, f**2, np.abs(f), plain], axis=2)
