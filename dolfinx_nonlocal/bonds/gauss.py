"""The Gauss outer rule: a bond from each Gauss point to each point of its ball."""

from collections.abc import Iterator

import basix
import numpy as np

from ..quadrature import Ball
from ..runtime.compiler import compiled
from ..runtime.simd import aligned_zeros
from ..search.cells import ReferenceCell, determinants
from ..search.coordinates import to_basis
from ..search.locate import locate, pending_points
from ..search.neighbourhood import Neighbourhood, padded
from .batch import Bonds
from .coefficients import BondFunction
from .extension import Refit

# Large enough to hide Python's overhead, and small enough to stay in the cache.
_BATCH = 2**16


class GaussRule:
    """Yields the bonds of a neighbourhood's source cells.

    Args:
        cell: The cell type.
        degree: The degree of the Basix rule.
        ball: The inner rule.
        extension: t_e/δ.
        function: A two-point coefficient, if there is one.
    """

    def __init__(
        self,
        cell: ReferenceCell,
        degree: int,
        ball: Ball,
        extension: float,
        function: BondFunction | None,
    ):
        points, self._weights = basix.make_quadrature(cell.type, degree)
        self._cell, self._table, self._function = cell, cell.tabulate(points), function
        self._refit = Refit(cell, ball, extension) if extension < 1 else None
        self.offsets = ball.offsets
        self._tiny = (ball.spacing / 2) ** cell.dim  # |det J| of a cell half as wide as the grid.
        self._offsets = padded(ball.offsets).T.copy()
        self._inner_weights = ball.weights * ball.gamma

        outer, inner = len(points), len(ball.offsets)
        # Finer pixels take longer to draw and leave fewer points for a second pass.
        finest = 6 if cell.dim < 3 else 4
        self.resolution = float(np.clip((outer * inner / 20) ** (1 / cell.dim), 1, finest))
        self._batch = max(1, _BATCH // (outer * inner))
        size = self._batch * outer * inner
        phi = aligned_zeros(outer, cell.lanes)
        phi[:, : cell.size] = self._table[0]
        self._work = pending_points(size, inner)
        self._bonds = Bonds(
            first=0,
            starts=np.arange(0, size + 1, outer * inner),
            unfinished=False,
            target=np.empty(size, np.uint32),
            weight=np.empty(size),
            offset=np.arange(size, dtype=np.uint32) % inner,
            outer=np.arange(size, dtype=np.uint32) // inner % outer,
            phi=phi,
            psi=aligned_zeros(size, cell.lanes),
        )

    def bonds(self, near: Neighbourhood) -> Iterator[Bonds]:
        """The bonds, in batches."""
        cell, bonds, corners = self._cell, self._bonds, near.corners[: near.sources]
        points = self._table[0] @ corners
        if near.geometry.is_affine:
            volumes = np.outer(near.jacobians[: near.sources], self._weights)
        else:
            jacobians = determinants(self._table[1:], corners.T[: cell.dim].copy())
            volumes = np.ascontiguousarray(np.abs(jacobians.T) * self._weights)

        densities = np.append(np.maximum(self._tiny / near.jacobians, 1), 1)

        for first in range(0, near.sources, self._batch):
            last = min(first + self._batch, near.sources)
            centres, count = points[first:last].reshape(-1, 3), bonds.starts[last - first]
            lost = locate(
                cell.widths,
                near.planes,
                near.maps,
                cell.facets,
                near.corners,
                near.raster,
                near.geometry.tolerance,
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
            if lost:
                outside = targets == near.outside
                leaking = outside.reshape(last - first, -1).any(axis=1)
                near.uncovered[first:last] = leaking * near.jacobians[first:last]
                if self._refit is not None:
                    self._refit.apply(near, centres, volumes[first:last].ravel(), outside, weights)
                weights[outside] = 0
            if self._function is not None:
                self._function.apply(near, centres, self.offsets, targets, weights)
            batch = bonds._replace(first=first, starts=bonds.starts[: last - first + 1])
            if densities.max() > 1:
                _favour_finer_end(densities, batch)
            yield batch


@compiled
def _outer_product(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> None:
    for i in range(len(left)):
        factor = left[i]
        for j in range(len(right)):
            result[i, j] = factor * right[j]


@compiled
def _favour_finer_end(densities: np.ndarray, bonds: Bonds) -> None:
    """Shares each bond between its two directions by the density of their outer points.

    A large cell's point that happens to reach a tiny cell would otherwise outweigh all of that
    cell's own bonds. The two shares add up to the same total, so the integral is the same.
    """
    for index in range(len(bonds.starts) - 1):
        own = densities[bonds.first + index]
        for k in range(bonds.starts[index], bonds.starts[index + 1]):
            bonds.weight[k] *= 2 * own / (own + densities[bonds.target[k]])
