"""The bonds of all pairs of cells: in dense blocks where those are far apart, and else by pair."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..search.cells import Geometry
from .points import Accuracy, Two, cells_of, pair_points
from .shapes import gauss_rule

_BLOCK = 288  # Points along each side of a block, whose bonds then stay in the cache.
_NEAR = 2**15  # Pairs that are gathered, so that like ones make long batches.


class End(NamedTuple):
    """The points at one end of a batch's bonds."""

    cells: np.ndarray
    basis: np.ndarray  # Of shape (cells, points, vertices).
    places: np.ndarray  # Of shape (cells, points, dim).
    volumes: np.ndarray  # Of shape (cells, points).


class PairBatch(NamedTuple):
    """n groups of bonds, each from all of B points to all of C others."""

    x: End
    y: End
    weights: np.ndarray  # Of shape (n, B, C). A cell with itself has half the weight.
    is_block: bool  # Whether it has all pairs of its cells. Otherwise the cells come in pairs.

    def shaped(self, values: np.ndarray, end: int) -> np.ndarray:
        """Rows of values at one end's points, with the axes of the weights."""
        n, B, C = self.weights.shape
        return values.reshape(len(values), n, *((1, C) if end else (B, 1)))

    def offsets(self) -> np.ndarray:
        """y - x, of shape (dim, n, B, C)."""
        x, y = (
            self.shaped(np.moveaxis(own.places, -1, 0).copy(), end)
            for end, own in enumerate((self.x, self.y))
        )
        return y - x


class PairLister:
    """Lists each pair of cells once.

    Args:
        corners: Those of all cells.
        powers: For each cell, the power of |z| that the integrand is like as z → 0.
    """

    def __init__(
        self, geometry: Geometry, corners: np.ndarray, powers: np.ndarray, accuracy: Accuracy
    ):
        self._geometry = geometry
        self._side = cells_of(geometry, corners)
        self._powers = powers
        self._accuracy = accuracy
        basis, self._weights = gauss_rule(self._side.shape, accuracy.degree)
        self._points = basis @ self._side.shape.vertices

    def _end(self, cells: np.ndarray, references: np.ndarray) -> End:
        return End(cells, *self._side.placed(cells, references))

    def blocks(self, cells: np.ndarray, points: int = _BLOCK) -> list[End]:
        """The Gauss points of some cells, a run at a time."""
        step = max(1, points // len(self._weights))
        runs = (cells[first : first + step] for first in range(0, len(cells), step))
        ends = (self._end(run, self._points[None]) for run in runs)
        return [end._replace(volumes=end.volumes * self._weights) for end in ends]

    def batches(self, sources: list[End], targets: list[End] | None) -> Iterator[PairBatch]:
        """The pairs of the cells of two lists of blocks, or with None those within one."""
        near: list[np.ndarray] = []
        for index, x in enumerate(sources):
            for y in sources[index:] if targets is None else targets:
                is_near = self._are_near(x.cells, y.cells)
                shares = 1.0 * ~is_near
                if x is y:
                    is_near = np.triu(is_near)
                    shares /= 2
                weights = np.outer(x.volumes, y.volumes)
                if x is y or is_near.any():
                    i, j = np.nonzero(is_near)
                    near.append(np.array([x.cells[i], y.cells[j]]))
                    for axis in range(2):
                        shares = shares.repeat(len(self._weights), axis)
                    weights *= shares
                if shares.any():
                    yield PairBatch(x, y, weights[None], True)
            if near and (sum(own.shape[1] for own in near) > _NEAR or x is sources[-1]):
                pairs = np.hstack(near)
                near = []
                for first, last in itertools.pairwise([*range(0, pairs.shape[1], _NEAR), None]):
                    yield from self._near((pairs[0, first:last], pairs[1, first:last]))

    def _are_near(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        far = self._accuracy.far
        if far < 0:
            return np.zeros((len(first), len(second)), bool)
        squares = sum(np.subtract.outer(x[first], x[second]) ** 2 for x in self._side.centres.T)
        radii = self._side.radii[first, None], self._side.radii[second]
        return squares < (radii[0] + radii[1] + far * np.maximum(*radii)) ** 2

    def _near(self, cells: Two[np.ndarray]) -> Iterator[PairBatch]:
        powers = (self._powers[cells[0]] + self._powers[cells[1]]) / 2
        sides, noise = (self._side, self._side), self._geometry.round_off
        for points in pair_points(sides, cells, powers, self._accuracy, noise):
            x, y = map(self._end, points.cells, points.references)
            n, B, C = points.weights.shape
            here = x.volumes / (1 + (x.cells == y.cells))[:, None]
            weights = points.weights * here.reshape(n, B, 1) * y.volumes.reshape(n, 1, C)
            yield PairBatch(x, y, weights, False)
