"""The local term that stands in for the bonds that a boundary cuts.

At a point let a and b be the distances to the boundary along z and -z, in units of |z| and capped
at 1. Of the bonds through the point with that offset, the fraction max(0, a + b - 1) is kept. The
rest act there through the gradient.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.simd import pair_lanes
from ..search.cells import CellRule, ReferenceCell, basis_gradients
from ..search.walls import Walls, cast
from .model import Model

# For outer rules that have no Gauss points of their own to share.
DEGREES = {"interval": 79, "triangle": 20, "quadrilateral": 17, "tetrahedron": 12, "hexahedron": 9}
# For what varies little within a cell.
COARSE_DEGREES = {
    "interval": 19,
    "triangle": 4,
    "quadrilateral": 3,
    "tetrahedron": 2,
    "hexahedron": 3,
}


class Probes(NamedTuple):
    """The Gauss points of some cells near the boundary, and the rays from them."""

    cells: np.ndarray
    corners: np.ndarray  # Of shape (cells, vertices, 3).
    points: np.ndarray  # Row cell * points + q.
    volumes: np.ndarray  # Of shape (cells, points).
    excesses: np.ndarray  # As `cast` gives them.

    def distances(self) -> np.ndarray:
        """a, for each point and offset."""
        return 1 / np.maximum(self.excesses, 1)


class Prober:
    """Casts rays from the points of a Gauss rule, and sums the local term over them."""

    def __init__(self, model: Model, degree: int):
        self._model = model
        self._cell = model.geometry.cell
        self._outer = CellRule(self._cell, degree)
        self._outer.move_to(_off_the_facets(self._cell, self._outer.points))
        ball = model.ball
        self._half = len(ball.offsets) // 2
        z = ball.offsets[: self._half]
        weights = 2 * (ball.weights * ball.gamma)[: self._half]
        moments = np.einsum("p,pa,pb,pm->pabm", weights, z, z, ball.tensors[: self._half])
        self._moments = moments.reshape(self._half, -1)

    def batches(self, walls: Walls, corners: np.ndarray, cells: np.ndarray) -> Iterator[Probes]:
        """Yields what `probe` finds, for a few cells at a time."""
        step = max(1, 2**16 // (len(self._outer.weights) * self._half))
        for first in range(0, len(cells), step):
            yield self.probe(walls, corners, cells[first : first + step])

    def probe(self, walls: Walls, corners: np.ndarray, cells: np.ndarray) -> Probes:
        """The rays from some of the cells with these corners."""
        corners = corners.take(cells, axis=0)
        points = (self._outer.basis @ corners).reshape(-1, 3)
        volumes = self._outer.volumes(corners)
        excesses = cast(self._cell.widths, walls, points, self._model.ball.offsets)
        return Probes(cells, corners, points, volumes, excesses)

    def coefficient(
        self, probes: Probes, cell_values: np.ndarray | None, needed: np.ndarray
    ) -> np.ndarray | float:
        """k for each point and for the first half of the offsets, where it is needed."""
        model = self._model
        if cell_values is not None:
            return np.repeat(cell_values[probes.cells], len(self._outer.weights))[:, None]
        if model.function is None:
            return 1.0
        # The longest piece of a bond that is centred on the point and stays in the body.
        a = probes.distances()
        q, p = np.nonzero(needed)
        z = (
            np.minimum(np.minimum(a[q, p], a[q, -1 - p]) * (1 - 1e-6), 0.5)[:, None]
            * model.ball.offsets[p]
        )
        x = probes.points[q, : self._cell.dim]
        k = np.zeros(needed.shape)
        k[q, p] = model.function.values(model.geometry, x - z, x + z)
        return k

    def blocks(self, probes: Probes, cell_values: np.ndarray | None) -> np.ndarray:
        """The local term in each cell's own block, as `Integrator.blocks` holds it."""
        cell = self._cell
        a = probes.distances()
        derivatives = self._outer.derivatives
        lost = np.minimum(2 - a[:, : self._half] - a[:, : self._half - 1 : -1], 1)
        shares = lost * self.coefficient(probes, cell_values, lost > 0)
        shares = shares.reshape(*probes.volumes.shape, -1)
        if cell.is_simplex:
            shares = probes.volumes[:, None] @ shares
            derivatives = derivatives[:, :1]
        else:
            shares *= probes.volumes[..., None]
        sums = shares.reshape(-1, self._half) @ self._moments
        gradients = basis_gradients(derivatives, probes.corners[..., : cell.dim])
        i, j = np.array(pair_lanes(cell.size)).T
        products = np.einsum("cqia,cqib->ciqab", gradients[:, :, i], gradients[:, :, j])
        products = products.reshape(len(shares), len(i), -1)
        return products @ sums.reshape(len(shares), products.shape[2], -1)


def _off_the_facets(cell: ReferenceCell, points: np.ndarray) -> np.ndarray:
    """From a point on a wall, a ray could not tell on which side it starts."""
    on_facet = (cell.facets[0] + points @ cell.facets[1:]).min(axis=1, keepdims=True) < 1e-9
    return points + 1e-7 * on_facet * (cell.vertices.mean(axis=0) - points)
