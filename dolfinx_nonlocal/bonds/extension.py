"""Weights of their own for balls that leave the mesh, when the extension t_e is below δ."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..ball import Ball
from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Vector, load, store
from ..search.cells import ReferenceCell
from ..search.coordinates import POINT, cross, dot, padded
from ..search.neighbourhood import Neighbourhood, Raster, pixel_range


class _Reach(NamedTuple):
    """A ball of radius t_e, and what tests it against a cell."""

    norm: float
    radius: float
    edges: np.ndarray  # The cell's.
    directions: np.ndarray  # Those of the ball's edges.
    lines: np.ndarray  # Room for the directions of both.


class Refit:
    """Fits a truncated ball's weights on its points within t_e of the mesh.

    A ball whose points allow no positive weights that match the moments keeps the full ball's.
    """

    def __init__(self, cell: ReferenceCell, ball: Ball, extension: float):
        self._ball = ball
        self._offsets = padded(ball.offsets)
        # The directions of the ball's edges; the axes also pad a flat mesh to a prism.
        diagonals = [d for d in itertools.product((-1, 0, 1), repeat=3) if np.abs(d).sum() == 2]
        extra = diagonals[6:] if ball.kernel.norm == 1 else []
        directions = np.array([*np.eye(3), *extra], dtype=float)
        radius = extension * ball.kernel.horizon * (1 + 1e-10)
        lines = np.empty((len(cell.edges) + len(directions), 3))
        self._reach = _Reach(ball.kernel.norm, radius, cell.edges, directions, lines)
        # Along a straight boundary, many balls lose the same points.
        self._fit = functools.lru_cache(maxsize=4096)(self._fit_packed)

    def _fit_packed(self, packed: bytes) -> np.ndarray:
        ball = self._ball
        usable = np.unpackbits(np.frombuffer(packed, np.uint8), count=len(ball.offsets))
        weights = ball.fit(usable.astype(bool))
        return (ball.weights if weights is None else weights) * ball.gamma

    def apply(
        self,
        near: Neighbourhood,
        centres: np.ndarray,
        volumes: np.ndarray,
        outside: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """Replaces the rows of `weights`, one for each centre, that have points `outside`."""
        usable = ~outside
        if self._reach.radius > 0:
            rows, columns = np.nonzero(outside)
            points = centres[rows] + self._offsets[columns]
            close = np.zeros(len(rows), bool)
            seen = np.full(near.outside, -1)
            _mark_close(near.raster, near.corners, near.boxes, self._reach, points, close, seen)
            usable[rows, columns] = close
        truncated = np.flatnonzero(~usable.all(axis=1))
        if len(truncated) > 0:
            masks, which = np.unique(np.packbits(usable[truncated], 1), axis=0, return_inverse=True)
            fits = np.array([self._fit(mask.tobytes()) for mask in masks])
            weights[truncated] = volumes[truncated, None] * fits[which.ravel()]


@compiled
def _mark_close(
    raster: Raster,
    corners: np.ndarray,
    boxes: np.ndarray,
    reach: _Reach,
    points: np.ndarray,
    close: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Marks the points within reach of some cell's convex hull."""
    distance = reach.radius
    for index in range(len(points)):
        y = load(points, index, POINT)
        for k in pixel_range(raster, 2, y[2] - distance, y[2] + distance):
            for j in pixel_range(raster, 1, y[1] - distance, y[1] + distance):
                for i in pixel_range(raster, 0, y[0] - distance, y[0] + distance):
                    entry = np.uint32((k * raster.shape[1] + j) * raster.shape[0] + i)
                    while raster.cell[entry] != len(corners) and not close[index]:
                        cell = raster.cell[entry]
                        entry = raster.next[entry]
                        gap = 0.0
                        for a in range(3):
                            gap = max(gap, boxes[cell, 0, a] - y[a], y[a] - boxes[cell, 1, a])
                        if seen[cell] != index and gap <= distance:
                            seen[cell] = index
                            close[index] = _meets(corners[cell], reach, y)


@inlined
def _meets(corners: np.ndarray, reach: _Reach, y: Vector) -> bool:
    """Whether the ball around y meets the cell, which it does unless some plane separates them.

    If one does, so does one across two edges, or for a round ball one facing a vertex or an edge.
    """
    norm, radius, edges, directions, lines = reach
    for e in range(len(lines)):
        if e < len(edges):
            start = load(corners, edges[e, 0], y) - y
            line = load(corners, edges[e, 1], y) - load(corners, edges[e, 0], y)
            facing = start - min(max(dot(start, line) / dot(line, line), -1.0), 0.0) * line
            if _separates(corners, norm, radius, y, facing):
                return False
        else:
            line = load(directions, e - len(edges), y)
        store(lines, e, line)
        for other in range(e):
            if _separates(corners, norm, radius, y, cross(line, load(lines, other, y))):
                return False
    return True


@inlined
def _separates(corners: np.ndarray, norm: float, radius: float, y: Vector, n: Vector) -> bool:
    if norm == 2:
        width = radius * math.sqrt(dot(n, n))
    elif norm == 1:
        width = radius * max(abs(n[0]), abs(n[1]), abs(n[2]))
    else:
        width = radius * (abs(n[0]) + abs(n[1]) + abs(n[2]))
    lowest, highest = np.inf, -np.inf
    for v in range(len(corners)):
        height = dot(n, load(corners, v, y) - y)
        lowest, highest = min(lowest, height), max(highest, height)
    return lowest > width or highest < -width
