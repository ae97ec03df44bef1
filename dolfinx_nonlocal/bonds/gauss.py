"""The Gauss outer rule: a bond from each Gauss point to each point of its ball."""

from collections.abc import Iterator

import numpy as np

from ..runtime.compiler import compiled
from ..runtime.simd import aligned_zeros
from ..search.cells import CellRule
from ..search.coordinates import padded, to_basis
from ..search.locate import locate, pending_points
from ..search.neighbourhood import Neighbourhood
from .batch import Bonds
from .cutting import cut_at_points
from .extension import Refit
from .local_limit import Prober
from .model import Model

# Large enough to hide Python's overhead, and small enough to stay in the cache.
_BATCH = 2**14


class GaussBonds:
    """Yields the bonds of a neighbourhood's source cells.

    Args:
        model: What to integrate.
        degree: The degree of the Basix rule.
    """

    is_mirrored = False

    def __init__(self, model: Model, degree: int):
        cell = model.geometry.cell
        ball = model.ball
        extension = model.quadrature.extension
        self._outer = CellRule(cell, degree)
        self._cell = cell
        self._model = model
        self._refit = Refit(cell, ball, extension) if extension < 1 else None
        self._prober = Prober(model, degree)
        self._local_limits: list[tuple[np.ndarray, np.ndarray]] = []
        self.offsets = ball.offsets
        self.per_point = len(ball.offsets)
        self._tiny = (ball.spacing / 2) ** cell.dim  # |det J| of a cell half as wide as the grid.
        self._offsets = padded(ball.offsets).T.copy()
        # The cross term of a difference is negative, and that of a product is not.
        self._sign = -1 if ball.product else 1
        self._inner_weights = self._sign * (ball.weights * ball.gamma)[None]

        outer = len(self._outer.points)
        inner = len(ball.offsets)
        # Finer pixels take longer to draw and leave fewer points for a second pass.
        finest = 6 if cell.dim < 3 else 4
        self.resolution: float | None = float(
            np.clip((outer * inner / 20) ** (1 / cell.dim), 1, finest)
        )
        balls = model.balls
        self._batch = max(1, _BATCH * (4 if balls else 1) // (outer * inner))
        size = self._batch * outer * inner
        phi = aligned_zeros(outer, cell.lanes)
        phi[:, : cell.size] = self._outer.basis
        numbers = np.arange(size, dtype=np.uint32)
        offset = numbers % inner + numbers // (outer * inner) * (inner if balls else 0)
        self.tensors = np.tile(ball.tensors, (self._batch if balls else 1, 1))
        self._work = pending_points(offset, inner)
        self._bonds = Bonds(
            first=0,
            starts=np.arange(0, size + 1, outer * inner),
            unfinished=False,
            target=np.empty(size, np.uint32),
            weight=np.empty(size),
            offset=offset,
            outer=numbers // inner % outer,
            phi=phi,
            psi=aligned_zeros(size, cell.lanes),
        )

    def densities(self, near: Neighbourhood) -> np.ndarray:
        """How much denser each cell's points are than those of a cell that the grid resolves."""
        if self._model.balls and not self._model.balls.kernels.is_uniform:
            return np.ones(near.outside + 1)  # A bond and its opposite have different kernels.
        return np.append(np.maximum(self._tiny / near.jacobians, 1), 1)

    def local_limits(self, near: Neighbourhood) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The local limits that `bonds` has found with the rays that it cast anyway."""
        return iter(self._local_limits)

    def bonds(self, near: Neighbourhood, power: float = 1.0) -> Iterator[Bonds]:
        """The bonds, in batches, with a two-point coefficient raised to this power."""
        model = self._model
        self._local_limits = []
        exposed = near.exposed
        if model.boundary == "cut" and not len(near.shaded):
            exposed = exposed[:0]
        cell = self._cell
        bonds = self._bonds
        corners = near.corners[: near.sources]
        points = np.tensordot(corners, self._outer.basis, (1, 1)).swapaxes(1, 2).copy()
        if near.geometry.is_affine:
            volumes = np.outer(near.jacobians[: near.sources], self._outer.weights)
        else:
            volumes = self._outer.volumes(corners)

        for first in range(0, near.sources, self._batch):
            last = min(first + self._batch, near.sources)
            centres = points[first:last].reshape(-1, 3)
            count = bonds.starts[last - first]
            if model.balls and near.balls is not None:
                rows = near.balls[first:last]
                self.offsets = model.balls.offsets(rows).reshape(-1, cell.dim)
                self._offsets = np.zeros((3, len(self.offsets)))
                self._offsets[: cell.dim] = self.offsets.T
                self._inner_weights = self._sign * model.balls.weights(rows)
            lost = locate(
                near.frames,
                near.raster,
                centres,
                self._offsets,
                bonds.target,
                bonds.psi,
                self._work,
            )
            if not cell.is_simplex:
                to_basis(cell.widths, cell.monomials, bonds.psi, count)
            weights = bonds.weight[:count].reshape(len(centres), -1)
            targets = bonds.target[:count].reshape(weights.shape)
            _outer_product(volumes[first:last].ravel(), self._inner_weights, weights)
            if lost and self._refit is not None:
                outside = targets == near.outside
                self._refit.apply(near, centres, volumes[first:last].ravel(), outside, weights)
            batch = bonds._replace(first=first, starts=bonds.starts[: last - first + 1])
            if len(exposed) and len(cells := exposed[(first <= exposed) & (exposed < last)]):
                probes = self._prober.probe(near.walls, near.corners, cells)
                cut_at_points(
                    near.frames, near.middles, near.walls, probes, padded(self.offsets), batch
                )
                if model.has_local_limit:
                    self._local_limits.append((cells, self._prober.blocks(probes, near.values)))
            if lost or len(exposed):
                leaking = targets.reshape(last - first, -1).max(axis=1) == near.outside
                near.uncovered[first:last] = leaking * near.jacobians[first:last]
            is_closed = None
            if model.ball.product and model.boundary == "local":
                # A convolution's local limit is a bond that ends where it starts.
                q, _ = np.nonzero(is_closed := targets == near.outside)
                targets[is_closed] = first + q // len(self._outer.weights)
                bonds.psi[:count][is_closed.ravel()] = bonds.phi[q % len(self._outer.weights)]
            if model.function is not None:
                q, p = np.nonzero(targets != near.outside)
                x = centres[q, : cell.dim]
                middles = near.middles[targets[q, p], : cell.dim]
                z = self.offsets[bonds.offset[q * self.per_point + p]]
                y = x + z * (1 if is_closed is None else ~is_closed[q, p, None])
                weights[q, p] *= model.function.values(near.geometry, x, y, middles) ** power
            yield batch


@compiled
def _outer_product(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> None:
    """Each row of `right` is for an equal run of `left`."""
    each = len(left) // len(right)
    for row in range(len(right)):
        for i in range(row * each, (row + 1) * each):
            factor = left[i]
            for j in range(right.shape[1]):
                result[i, j] = factor * right[row, j]


@compiled
def favour_finer_end(densities: np.ndarray, bonds: Bonds) -> None:
    """Shares each bond between its two directions by the density of their outer points.

    A large cell's point that happens to reach a tiny cell would otherwise outweigh all of that
    cell's own bonds. The two shares add up to the same total, so the integral is the same.
    """
    for index in range(len(bonds.starts) - 1):
        own = densities[bonds.first + index]
        for k in range(bonds.starts[index], bonds.starts[index + 1]):
            bonds.weight[k] *= 2 * own / (own + densities[bonds.target[k]])
