"""Warns of what varies within a ball faster than its grid can follow."""

from mpi4py import MPI

import numpy as np

from ..bonds.coefficients import BondFunction
from ..quadrature import Ball
from ..runtime.checks import warn
from ..runtime.parallel import collective
from ..search.cells import Geometry

TOLERANCE = 0.02  # Of an integral over many balls, what a finer grid may change.
_POINTS = 2**15  # The most in a finer grid.
_BONDS = 2**17  # About how many are tried.


def finer_inner(ball: Ball) -> int | None:
    """Points per radius for a grid to compare with, unless the ball's own is that fine already."""
    inner = min(7 * ball.inner + 1, int(_POINTS ** (1 / ball.offsets.shape[1]) / 2))
    return inner if inner > 1.5 * ball.inner else None


def warn_of_coarse_ball(name: str, change: float, inner: int) -> None:
    """Warns that a finer grid changes an integral by this share."""
    warn(
        f"The ball's grid does not resolve {name}: a finer one changes its integral by "
        f"{change:.0%}. Raise Quadrature(inner=...) above {inner}, or smooth out what jumps."
    )


def warn_of_unresolved_coefficient(
    comm: MPI.Comm, k: BondFunction | None, ball: Ball, geometry: Geometry
) -> None:
    """Compares the moments of k γ on two grids, summed over random places. Collective.

    The error at a jump that stands still in space, such as a crack, cancels in that sum. It does
    not for one that moves with the ball.
    """
    assert k is not None
    if (inner := finer_inner(ball)) is None:
        return
    fine = Ball(ball.kernel, geometry.cell.dim, inner, "volume", ball.tensor, ball.product)
    count = _BONDS * len(geometry.cells) // comm.allreduce(len(geometry.cells))
    rng = np.random.default_rng(comm.rank)
    corners = geometry.nodes[
        geometry.vertices[rng.integers(max(len(geometry.cells), 1), size=count)]
    ]
    x = np.einsum("cv,cva->ca", rng.dirichlet(np.ones(geometry.cell.size), count), corners)
    with collective(comm):
        sums = np.array([_sums(k, own, geometry, x) for own in (ball, fine)])
    totals = comm.allreduce(sums)
    if not (sizes := totals[:, 2].max(axis=1)).all():
        return
    means = totals[:, 0] / totals[:, 3].max(axis=1, keepdims=True)
    error = np.abs(means[0] - means[1]).max() * totals[1, 3].max() / sizes[1]
    noise = np.linalg.norm(np.sqrt(totals[:, 1].max(axis=1)) / sizes)
    if error > TOLERANCE + 2 * noise:
        warn_of_coarse_ball("k(x, y)", error, ball.inner)


def _sums(k: BondFunction, ball: Ball, geometry: Geometry, x: np.ndarray) -> np.ndarray:
    """Over a bond from each place: of f = ω γ k z⊗z, of f² and |f|, and of f with k = 1.

    A convolution has no z⊗z. Bonds that leave the mesh's box do not count.
    """
    which = np.arange(len(x)) * 7919 % len(ball.offsets)  # A prime, to spread few over many.
    z = ball.offsets[which]
    values = k.unchecked(geometry, x, y := x + z)
    counts = ((y > geometry.lower) & (y < geometry.lower + geometry.extents)).all(axis=1)
    counts &= np.isfinite(values)  # It need not be defined outside the body.
    i, j = np.triu_indices(z.shape[1])
    plain = (ball.weights * ball.gamma)[which] * counts * (1 if ball.product else z.T[i] * z.T[j])
    f = np.atleast_2d(plain * np.where(counts, values, 0))
    return np.sum([f, f**2, np.abs(f), np.atleast_2d(plain)], axis=2)
