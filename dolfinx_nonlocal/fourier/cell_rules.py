"""Gauss rules that resolve a grid in cells of any size and shape."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..search.cells import CellRule, ReferenceCell

_SYMMETRIC = 11  # Up to this degree a simplex takes Basix's rule, which has fewer points.
_PANEL = 12  # The most points of one Gauss rule along an edge.
_SPAN = 6.5  # In spacings, the length that those follow.
_POINTS = 2**17  # In a batch.


def resolving_rules(
    cell: ReferenceCell, corners: np.ndarray
) -> Iterator[tuple[CellRule, np.ndarray, np.ndarray]]:
    """Batches of cells with one rule, given all cells' corners in spacings.

    Yields:
        The rule, the cells as a column, and for each the order of its vertices that suits the rule.
    """
    order = np.broadcast_to(np.arange(cell.size), corners.shape[:2])
    lengths = np.array([_distances(corners, i, j) for i, j in cell.edges])
    if cell.is_simplex:
        degrees = _degrees(lengths.max(axis=0))
        is_long = degrees > _SYMMETRIC
        counts = np.zeros((cell.dim, len(corners)), int)
        counts[0] = -degrees
        if is_long.any():
            order = order.copy()
            order[is_long], spans = _collapsed(corners[is_long])
            counts[:, is_long] = _counts(spans) + (np.arange(cell.dim) < cell.dim - 1)[:, None]
    else:
        axes = np.ptp(cell.vertices[cell.edges], axis=1).argmax(axis=1)
        counts = _counts(np.array([lengths[axes == a].max(axis=0) for a in range(cell.dim)]))
    keys = 2 ** (20 * np.arange(cell.dim)) @ counts
    for key in np.unique(keys):
        (cells,) = np.nonzero(keys == key)
        rule = _rule(cell, tuple(counts[:, cells[0]].tolist()))
        for batch in np.array_split(
            cells, min(1 + len(cells) * len(rule.weights) // _POINTS, len(cells))
        ):
            yield rule, batch[:, None], order[batch]


def _distances(corners: np.ndarray, i: int, j: int) -> np.ndarray:
    edges = corners[:, i] - corners[:, j]
    return np.sqrt(np.einsum("ca,ca->c", edges, edges))


def _degrees(lengths: np.ndarray) -> np.ndarray:
    """The grid's shortest wave turns by π in a spacing, and a polynomial follows it with these."""
    return np.ceil(1.5 * lengths + 2.49).astype(int)


def _counts(lengths: np.ndarray) -> np.ndarray:
    """The Gauss points along edges. Long ones have whole panels, so that there are few rules.

    They follow the splines' own period too, since a product rule's errors add up along its lines.
    """
    counts = np.ceil(1.6 * lengths + 1.49).astype(int)
    return np.where(counts > _PANEL, _PANEL * np.ceil(lengths / _SPAN).astype(int), counts)


def _collapsed(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of simplices' vertices that makes the later axes short, and each axis's length.

    Axis k of the collapsed cube runs from vertex k to the face of the later vertices.
    """
    size = corners.shape[1]
    orders = np.array([o for o in itertools.permutations(range(size)) if o[-2] < o[-1]])
    apart = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
    spans = np.array(
        [[apart[:, o[k], o[k + 1 :]].max(axis=1) for k in range(size - 1)] for o in orders]
    )
    best = _counts(spans).prod(axis=1).argmin(axis=0)
    return orders[best], spans[best, :, np.arange(len(best))].T


@functools.lru_cache(64)
def _rule(cell: ReferenceCell, counts: tuple[int, ...]) -> CellRule:
    """The product rule with so many points along each axis, or Basix's of the degree -counts[0]."""
    rule = CellRule(cell, max(-counts[0], 0))
    if counts[0] < 0:
        return rule
    lines = [_line(count) for count in counts]
    points, weights = (
        np.stack(np.meshgrid(*own, indexing="ij"), axis=-1).reshape(-1, cell.dim)
        for own in zip(*lines, strict=True)
    )
    if cell.is_simplex:
        reached = np.cumprod(points, axis=1)
        weights[:, 1:] *= reached[:, :-1]
        points = -np.diff(reached, append=0, axis=1)
    rule.move_to(points)
    rule.weights = weights.prod(axis=1)
    return rule


def _line(count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least so many Gauss points on (0, 1), and their weights."""
    panels = max(count // _PANEL, 1)
    nodes, weights = np.polynomial.legendre.leggauss(math.ceil(count / panels))
    points = np.add.outer(np.arange(panels), (nodes + 1) / 2).ravel() / panels
    return points, np.tile(weights, panels) / (2 * panels)
