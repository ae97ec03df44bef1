"""Fits a ball's weights to a mask or a narrow factor, on a finer grid where that is needed.

First the usual grid is compared with a finer one. If they differ, the integrand is summed over a
great many points, and the weights are made to match those sums as they otherwise match moments.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..ball import positive_weights
from ..bonds.cell_balls import CellBalls
from ..bonds.cell_kernels import HORIZON
from .probe import Probe, half_sphere

TOLERANCE = 5e-3  # Of the integral of the integrand's size over one ball.
_FINE = {1: 500, 2: 17, 3: 7}  # By dimension, the finer grid's least points per radius.
_COARSE = {1: 32, 2: 4, 3: 2}  # The same for a fitted grid, in the radius that the integrand has.
_TWINS = 7  # Starts within one spacing, for an integrand that depends on where a bond lies.
_SAMPLES = 2**17  # In a ball.
_TRIED, _FITTED = 24, 6  # The most places with unlike integrands that are summed, and matched.
_ALIKE = 0.02  # The difference up to which two places count as one.
_NEGLIGIBLE = 1e-4  # The share of the integrand that is left out, far away or in between.

# Gives the balls with so many points in the horizon, of which the nearest so many are kept.
type BallsOf = Callable[[int, int], CellBalls]


def lattice_in_ball(count: int, dim: int, norm: float, least: float) -> tuple[np.ndarray, ...]:
    """Points and weights in half of the unit ball, and the share of the tail that each stands for.

    Half are even by volume, and half by the radius' logarithm. The tail lies within `least`.
    """
    steps, tail = (np.arange(count // 2) + 0.5) / (count // 2), max(count // 256, 1)
    radii = np.concatenate([(least**dim + steps * (1 - least**dim)) ** (1 / dim), least**steps])
    densities = count / 2 * (dim / (1 - least**dim) - radii**-dim / math.log(least))
    directions = np.concatenate([half_sphere(n, dim) for n in (len(steps), len(steps), tail)])
    lengths = np.linalg.norm(directions, norm, axis=1)
    areas = (1, np.pi, 2 * np.pi)[dim - 1] / lengths**dim
    points = np.append(radii, [least] * tail)[:, None] * directions / lengths[:, None]
    is_tail = np.arange(len(points)) >= len(radii)
    return points, areas * np.append(1 / densities, [least**dim / tail] * tail), is_tail


class BallFit:
    """Every rank does the same work here. It is made collectively, and so are all methods.

    Args:
        inner: The points per radius that the mesh needs.
        is_boxed: Whether the ball covers the body. An offset then counts by how many bonds of the
            body's box have it.

    Attributes:
        groups: Places that stand for all, if the grid does not resolve the integrand.
    """

    def __init__(self, probe: Probe, balls_of: BallsOf, inner: int, is_boxed: bool):
        self._probe = probe
        self._balls_of = balls_of
        self._is_boxed = is_boxed
        usual = balls_of(inner, inner)
        self._usual_points = len(usual.points)
        finer = max(math.ceil(1.6 * inner) + 1, _FINE[probe.dim])
        self.groups = self._unresolved(usual, balls_of(finer, finer))

    def _contributions(
        self, places: np.ndarray, points: np.ndarray, shift: float | np.ndarray = 0.0
    ) -> np.ndarray:
        probe = self._probe
        values = probe.contributions(places, points, shift)
        if self._is_boxed:
            z = np.abs(probe.kernels.mapped(probe.rows[places], points))
            values *= np.maximum(1 - z / probe.geometry.extents, 0).prod(axis=2)
        return values

    def _half(self, balls: CellBalls) -> tuple[np.ndarray, np.ndarray]:
        """Of each two opposite points one, and its weight for each place."""
        half = slice(len(balls.points) // 2, None)
        volumes = balls.volumes(self._probe.at_places(balls.rows))[:, half]
        return balls.points[half], np.broadcast_to(volumes, (len(self._probe.x), volumes.shape[1]))

    def _unresolved(self, usual: CellBalls, finer: CellBalls) -> list[np.ndarray]:
        """A jump that stands still in space, such as a crack, makes an error that changes sign as
        the ball moves by a spacing, and cancels. One that moves with the ball makes a steady one.
        """
        probe, grids = self._probe, [self._half(balls) for balls in (usual, finer)]
        places, shifts = np.arange(len(probe.x)), np.zeros((1, probe.dim))
        if probe.written.has_points:
            turns = np.outer(np.arange(_TWINS), [1, 3, 2][: probe.dim]) % _TWINS
            shifts = ((turns + 0.5) / _TWINS - 0.5) / usual.ball.inner
        else:
            places = np.sort(
                np.unique(np.hstack([probe.data, probe.rows]), axis=0, return_index=True)[1]
            )
        sums = []
        for shift in shifts:
            coarse, fine = (self._contributions(places, x, shift) * w[places] for x, w in grids)
            sizes = np.maximum(np.abs(coarse).sum(axis=2), np.abs(fine).sum(axis=2))
            sums.append([coarse.sum(axis=2) - fine.sum(axis=2), sizes])
        differences, sizes = np.swapaxes(sums, 0, 1)
        # A singularity of the rate q leaves the finer grid a share Δ^q of the error.
        rates = probe.dim + probe.kernels.exponents(probe.rows) + probe.orders()
        left = (usual.ball.inner / finer.ball.inner) ** np.fmin(rates[:, places], 2).clip(0.1)
        errors = _ratios(differences, sizes) / (1 - left)
        means = np.abs(errors.mean(axis=0))
        is_steady = (np.ptp(errors, axis=0) <= TOLERANCE / 5 + means / 4).all(axis=0)
        worst = np.where(is_steady & sizes.any(axis=(0, 1)), means.max(axis=0), -1)
        if worst.max() > TOLERANCE / 2:
            shapes = np.moveaxis(_ratios(fine, np.abs(fine).sum(axis=2, keepdims=True)), 1, 0)
            return [places[[k]] for k in _unlike(shapes, worst)]
        if sizes.any() or probe.written.has_points:
            rest = differences[..., ~is_steady]
            noise = 3 * np.sqrt((rest**2).sum(axis=(0, 2)))
            allowed = TOLERANCE * sizes[..., ~is_steady].sum(axis=(0, 2)) + noise
            return [places] if (np.abs(rest.sum(axis=(0, 2))) > allowed).any() else []
        # Neither grid has met it, which may be because it is very narrow.
        return [np.array([place]) for place in np.flatnonzero(probe.is_met())[:1]]

    def _moments(self, group: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each point's share of each row's integral, and of the rows' second moments."""
        rows = (self._contributions(group, points) * weights).mean(axis=1)
        i, j = np.triu_indices(self._probe.dim)
        return np.vstack([rows, rows.sum(axis=0) * points.T[i] * points.T[j]])

    @functools.cached_property
    def _reference(self) -> tuple[np.ndarray, np.ndarray, list[float]]:
        """For each group its moments, their sizes, and the share of the radius that they lie in."""
        probe, kernels = self._probe, self._probe.kernels
        dim, norm = probe.dim, kernels.kernel.norm
        rates = dim + kernels.exponents(probe.rows) + probe.orders()
        sums, sizes, support = [], [], []
        for group in self.groups:
            least = (probe.shortest / probe.rows[:, HORIZON])[group].min() / 10
            count = _SAMPLES * 4 // max(4, min(len(self.groups), 4) * len(group))
            count *= 4 if len(self.groups) == len(group) == 1 else 1
            points, weights, is_tail = lattice_in_ball(count, dim, norm, least)
            tails = 1 / np.nan_to_num(rates[:, group, None], nan=math.inf)
            values = self._moments(group, points, weights * np.where(is_tail, tails, 1))
            sums.append(values.sum(axis=1))
            size = np.abs(values).sum(axis=1)
            size[len(rates) :] = size[len(rates) :].max() * 4  # Second moments matter less.
            sizes.append(size)
            radii = np.linalg.norm(points, norm, axis=1)
            order = np.argsort(-radii)
            beyond = _ratios(
                np.abs(values[: len(rates), order]).cumsum(axis=1), size[: len(rates), None]
            )
            support.append(radii[order][(beyond.max(axis=0) > _NEGLIGIBLE).argmax()])
        return np.array(sums), np.array(sizes), support

    @property
    def least_inner(self) -> int:
        """The points per radius that leave some within the narrowest group's reach."""
        return math.ceil(_COARSE[self._probe.dim] / min(self._reference[2]))

    def radius(self, inner: int) -> int:
        """How many of a radius' points the integrand reaches."""
        reached = max(math.ceil(max(self._reference[2]) * inner) + 1, 3)
        return reached if reached < 0.7 * inner else inner

    def _system(self, balls: CellBalls) -> tuple[np.ndarray, np.ndarray]:
        """For each group and moment, each point's share and the right sum, over the size."""
        sums, sizes, _ = self._reference
        points, volumes = self._half(balls)
        values = np.array([self._moments(group, points, volumes[group]) for group in self.groups])
        return _ratios(values, sizes[..., None]), _ratios(sums, sizes)

    def error(self, balls: CellBalls) -> float:
        """The largest relative error of some balls."""
        values, sums = self._system(balls)
        return float(np.abs(values.sum(axis=2) - sums).max())

    def fitted(self, inner: int) -> CellBalls | None:
        """The balls on this grid with weights that fit the integrand, if there are such."""
        balls = self._balls_of(inner, self.radius(inner))
        values, sums = self._system(balls)
        shares = np.abs(values).max(axis=(0, 1))
        factors, is_used = np.ones(len(shares)), shares > 1e-14
        if self._is_boxed or len(balls.points) > 2 * self._usual_points:
            order = np.argsort(shares)
            least = shares[order][np.searchsorted(shares[order].cumsum(), _NEGLIGIBLE) - 1]
            is_used &= shares > 1.001 * least * (shares[order[0]] < _NEGLIGIBLE)
            factors[~is_used] = 0
        if not is_used.any():
            return None
        prior = shares[is_used]
        matrix = values[:_FITTED, :, is_used].reshape(-1, len(prior)) / prior
        # Moments that are nearly alike would only magnify the reference's own error.
        mixtures, strengths, _ = np.linalg.svd(matrix * np.sqrt(prior), full_matrices=False)
        for rank in range(np.count_nonzero(strengths > 1e-2 * strengths[0]), 0, -1):
            leading = mixtures[:, :rank].T
            weights = positive_weights(leading @ matrix, leading @ sums[:_FITTED].ravel(), prior)
            if weights is not None:
                factors[is_used] = weights / prior
                is_fit = np.abs(values @ factors - sums).max() < TOLERANCE / 2
                return balls.scaled(np.concatenate([factors[::-1], factors])) if is_fit else None
        return None


def _ratios(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return values / np.where(sizes > 0, sizes, 1)


def _unlike(shapes: np.ndarray, errors: np.ndarray) -> list[int]:
    """The worst place, then each that differs most from those before. An error of -1 bars one."""
    # Round-off must not choose among places that are alike.
    chosen = [int(np.argmax(errors > 0.999 * errors.max()))]
    distances = np.where(errors >= 0, np.inf, 0)
    while len(chosen) < _TRIED:
        own = np.abs(shapes - shapes[chosen[-1]]).sum(axis=2).max(axis=1)
        distances = np.minimum(distances, own)
        if distances.max() < _ALIKE:
            break
        chosen.append(int(np.argmax(distances > 0.999 * distances.max())))
    return chosen
