"""Gauss points at both ends, for a convolution whose horizon covers the body.

No ball's edge passes through the body then, so the integrand is smooth on each pair of cells. The
ball's grid would be cut off by the boundary, and lose an order of convergence there.
"""

from collections.abc import Iterator

import numpy as np

from ..runtime.simd import aligned_zeros
from ..search.cells import CellRule, ReferenceCell
from ..search.neighbourhood import Neighbourhood
from .batch import Bonds
from .model import Model

_BATCH = 2**16


def degree_for(cell: ReferenceCell) -> int:
    """The least degree that integrates the product of two basis functions."""
    return 2 if cell.is_simplex else 3


class PairBonds:
    """Yields a bond from each point of a source cell to each point of every cell.

    Args:
        degree: The degree of the elements.
    """

    resolution: float | None = None  # No point has to be located.
    is_mirrored = False
    per_point = 1

    def __init__(self, model: Model, degree: int = 1):
        assert not isinstance(model.quadrature.outer, str | None)
        self._model = model
        self._degree = model.quadrature.outer
        self._inner_degree = max(degree_for(model.geometry.cell), 2 * degree)
        self.tensors = np.ones((1, 1))
        self.offsets = np.zeros((1, model.geometry.cell.dim))

    def densities(self, near: Neighbourhood) -> np.ndarray:
        """All cells count alike."""
        return np.ones(near.outside + 1)

    def local_limits(self, near: Neighbourhood) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """There are no local limits, since no bond is lost."""
        return iter(())

    def bonds(self, near: Neighbourhood, power: float = 1.0) -> Iterator[Bonds]:
        """The bonds, in batches."""
        model = self._model
        cell = self._model.geometry.cell
        x, own, phi = _gauss_points(cell, near.corners[: near.sources], self._degree)
        y, volumes, basis = _gauss_points(cell, near.corners, self._inner_degree)
        # The bonds are ordered by source cell, target cell, source point and target point.
        step = min(max(1, _BATCH // (len(phi) * volumes.size)), near.sources)
        indices = np.indices((step, near.outside, len(phi), len(basis)), np.uint32).reshape(4, -1)
        psi = basis.take(indices[3], axis=0)
        each = indices.shape[1] // step
        for first in range(0, near.sources, step):
            count = min(step, near.sources - first)
            source, target, q, p = indices[:, : count * each]
            starts, ends = (first + source) * len(phi) + q, target * len(basis) + p
            here, there = x.take(starts, axis=0), y.take(ends, axis=0)
            weight = -own.take(starts) * volumes.take(ends) * model.ball.kernel_at(there - here)
            if model.function is not None:
                weight *= model.function.values(model.geometry, here, there) ** power
            yield Bonds(
                first=first,
                starts=np.arange(count + 1) * each,
                unfinished=False,
                target=target,
                weight=weight,
                offset=np.zeros(len(q), np.uint32),
                outer=q,
                phi=phi,
                psi=psi,
            )


def _gauss_points(
    cell: ReferenceCell, corners: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells' points and their volumes, and the basis at one cell's, in rows of lanes."""
    rule = CellRule(cell, degree)
    basis = aligned_zeros(len(rule.points), cell.lanes)
    basis[:, : cell.size] = rule.basis
    points = (rule.basis @ corners[..., : cell.dim]).reshape(-1, cell.dim)
    return points, rule.volumes(corners).ravel(), basis
