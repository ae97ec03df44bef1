"""Integrals over the overlap of two triangles, without a branch.

In the source's reference coordinates, the target is a signed sum of three fans from the origin,
one to each edge. Cutting a fan to the reference triangle needs only clamps, which are continuous
in the data, so coinciding edges are no special case and the loop vectorises. The overlap's moments
then become weights on the source's six quadratic nodes, which integrate any quadratic exactly.
"""

from collections.abc import Iterator

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Vector, load, store
from ..search.cells import ReferenceCell
from ..search.coordinates import POINT, Frames, affine
from ..search.neighbourhood import Neighbourhood
from .batch import Bonds
from .clip import Overlaps, empty_bonds

# The work array's rows have a fixed length, which shows the compiler that they are disjoint.
_ROW = 264
_NODES = np.array([[2, 0, 0], [0, 2, 0], [0, 0, 2], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2


class TriangleClipper:
    """Turns overlaps into bonds."""

    def __init__(self, cell: ReferenceCell):
        self._cell = cell
        self._phi = np.hstack([_NODES, np.zeros((6, 1))])
        self._bonds = empty_bonds(cell, 0, self._phi)
        self._work = np.empty(12 * _ROW)

    def bonds(self, near: Neighbourhood, overlaps: Overlaps) -> Iterator[Bonds]:
        """The source cells' bonds, in one batch."""
        if len(self._bonds.target) < 6 * overlaps.starts[-1]:
            self._bonds = empty_bonds(self._cell, 6 * overlaps.found.shape[1], self._phi)
        bonds = self._bonds._replace(first=overlaps.first, starts=6 * overlaps.starts)
        _clip(near.frames, overlaps, bonds, self._work, near.uncovered)
        yield bonds


@inlined
def _between(p: Vector, q: Vector, t: float) -> Vector:
    return p[0] + t * (q[0] - p[0]), p[1] + t * (q[1] - p[1])


@inlined
def _larger(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def _crossing(a: float, b: float) -> float:
    """Where in [0, 1] the linear function from a to b comes closest to zero."""
    t = _larger(a / (a - b), 0.0)  # 0/0 gives 0.
    return t if t < 1 else 1.0


@inlined
def _projected(p: Vector) -> Vector:
    """A point of the first quadrant, drawn towards the origin until it is in the triangle."""
    scale = 1 / _larger(p[0] + p[1], 1.0)
    return p[0] * scale, p[1] * scale


@inlined
def _add_fan(p: Vector, q: Vector, m: Vector) -> Vector:
    """Adds 2 ∫1, 6 ∫x, 6 ∫y, 12 ∫x², 12 ∫y² and 24 ∫xy over the signed triangle (0, p, q)."""
    area = p[0] * q[1] - p[1] * q[0]
    x = p[0] + q[0]
    y = p[1] + q[1]
    return (
        m[0] + area,
        m[1] + area * x,
        m[2] + area * y,
        m[3] + area * (x * x - p[0] * q[0]),
        m[4] + area * (y * y - p[1] * q[1]),
        m[5] + area * (x * y + p[0] * p[1] + q[0] * q[1]),
    )


@inlined
def _add_edge(a: Vector, b: Vector, moments: Vector) -> Vector:
    """Adds the part of the fan (0, a, b) that lies in the reference triangle."""
    across_x, across_y = _crossing(a[0], b[0]), _crossing(a[1], b[1])
    enter = _larger(across_x if a[0] < 0 else 0.0, across_y if a[1] < 0 else 0.0)
    leave = -_larger(-across_x if b[0] < 0 else -1.0, -across_y if b[1] < 0 else -1.0)
    missed = (leave <= enter) | ((a[0] < 0) & (b[0] < 0)) | ((a[1] < 0) & (b[1] < 0))
    p, q = _between(a, b, enter), _between(a, b, leave)
    p, q = ((0.0, 0.0), (0.0, 0.0)) if missed else (p, q)
    bend = _projected(_between(p, q, _crossing(p[0] + p[1] - 1, q[0] + q[1] - 1)))
    return _add_fan(bend, _projected(q), _add_fan(_projected(p), bend, moments))


@compiled
def _node_weights(work: np.ndarray, count: int) -> None:
    """From a target's three vertices in rows 0 to 5, the six nodes' weights in rows 6 to 11."""
    for i in range(count):
        a, b = (work[i], work[i + _ROW]), (work[i + 2 * _ROW], work[i + 3 * _ROW])
        c = work[i + 4 * _ROW], work[i + 5 * _ROW]
        m = _add_edge(c, a, _add_edge(b, c, _add_edge(a, b, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0))))
        sixth = 1 / 6 if (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0]) else -1 / 6
        work[i + 6 * _ROW] = sixth * (3 * (m[0] - m[1] - m[2]) + m[3] + m[4] + m[5])
        work[i + 7 * _ROW] = sixth * (m[3] - m[1])
        work[i + 8 * _ROW] = sixth * (m[4] - m[2])
        work[i + 9 * _ROW] = sixth * m[5]
        work[i + 10 * _ROW] = sixth * (4 * m[2] - 2 * m[4] - m[5])
        work[i + 11 * _ROW] = sixth * (4 * m[1] - 2 * m[3] - m[5])


@compiled
def _clip(
    frames: Frames, overlaps: Overlaps, bonds: Bonds, work: np.ndarray, uncovered: np.ndarray
) -> None:
    widths = frames.widths
    planes = frames.planes
    corners = frames.corners
    _, starts, found, offsets, weights, mirrored = overlaps
    for index in range(len(starts) - 1):
        source = bonds.first + index
        covered = 0.0
        x0, x1 = load(corners, 3 * source, POINT), load(corners, 3 * source + 1, POINT)
        x2 = load(corners, 3 * source + 2, POINT)
        for first in range(starts[index], starts[index + 1], _ROW - 8):
            count = min(_ROW - 8, starts[index + 1] - first)
            for i in range(count):
                target = found[0, np.uint64(first + i)]
                p = found[1, np.uint64(first + i)]
                z = load(offsets, p, POINT)
                for v in range(3):
                    y = load(corners, 3 * target + v, POINT) - z
                    values = affine(widths, planes, source, y)
                    work[i + 2 * v * _ROW] = values[1]
                    work[i + (2 * v + 1) * _ROW] = values[2]
            _node_weights(work, (count + 7) // 8 * 8)
            for i in range(count):
                target = found[0, np.uint64(first + i)]
                p = found[1, np.uint64(first + i)]
                z = load(offsets, p, POINT)
                a = affine(widths, planes, target, x0 + z)
                b = affine(widths, planes, target, x1 + z)
                c = affine(widths, planes, target, x2 + z)
                psi = a, b, c, 0.5 * (b + c), 0.5 * (a + c), 0.5 * (a + b)
                volume = 0.0
                for node in range(6):
                    # Node by node, so that successive bonds seldom wait for the same target's sums.
                    k = np.uint64(6 * first + node * count + i)
                    weight = work[i + (6 + node) * _ROW] * frames.jacobians[source]
                    bonds.target[k] = target
                    bonds.offset[k] = p
                    bonds.outer[k] = node
                    bonds.weight[k] = weight * weights[p]
                    store(bonds.psi, k, psi[node])
                    volume += weight
                covered += volume
                uncovered[target] -= mirrored * volume
        uncovered[source] -= covered
