"""Gauss points on the overlap of two cells that are affine, or are quadrilaterals.

A point is a pair of vectors here: its facet coordinates in the source cell, and those of the
shifted point in the target. Both are affine, so cutting and averaging apply to them directly.
Quadrilaterals that are not affine are cut as polygons: the first vector is then the point itself,
and the second has its distances from the target's edges.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Vector, add_to, aligned_zeros, load, store, vector, zeros
from ..search.cells import ReferenceCell, Widths, positive_rule
from ..search.coordinates import POINT, Frames, affine, facet_coordinates, shifted, to_basis
from ..search.neighbourhood import Neighbourhood
from .batch import Bonds

_AROUND = 0, 1, 3, 2, 0, 1  # A quadrilateral's vertices.


class Reference(NamedTuple):
    """The reference cell, as the clipper needs it."""

    volume: float
    is_affine: bool
    simplices: np.ndarray  # The vertices of the simplices that it splits into.
    simplex_rule: np.ndarray  # As `_rule` gives it.
    box_rule: np.ndarray


class Overlaps(NamedTuple):
    """The shifted targets that may overlap some source cells in a row."""

    first: int  # The first source cell.
    starts: np.ndarray  # Each one's first overlap, and one past the last one's last.
    found: np.ndarray  # Of shape (2, room): each overlap's target and offset.
    offsets: np.ndarray  # Of shape (offsets, 3).
    weights: np.ndarray  # Each offset's.
    mirrored: float  # 1 if each stands for its opposite too, and else 0.


class Stack(NamedTuple):
    """The simplices of one overlap that are yet to be cut."""

    # Row 2 (piece * (dim + 1) + vertex) is in the source, and the next in the target.
    pieces: np.ndarray
    shares: np.ndarray  # Each piece's share of the source's volume.
    own: np.ndarray  # The source's vertices, in its facet coordinates.
    moved: np.ndarray  # The same when shifted, in those of the target.
    parts: np.ndarray  # The share of each simplex that the source splits into.


def empty_bonds(cell: ReferenceCell, size: int, phi: np.ndarray) -> Bonds:
    """Room for a batch of bonds."""
    target, offset = np.empty((2, size), np.uint32)
    outer = np.arange(size, dtype=np.uint32)
    psi = aligned_zeros(size, cell.lanes)
    return Bonds(0, np.zeros(1, np.int64), False, target, np.empty(size), offset, outer, phi, psi)


def _rule(cell_type: basix.CellType, degree: int) -> np.ndarray:
    """Rows of a point's weights on the origin and the unit points, then its share of the volume."""
    points, weights = positive_rule(cell_type, degree)
    return np.column_stack([1 - points.sum(axis=1), points, weights / weights.sum()])


class Clipper:
    """Turns overlaps into bonds, which integrate the product of two elements of some degree."""

    def __init__(self, cell: ReferenceCell, degree: int, is_affine: bool):
        self._cell = cell
        dim = cell.dim
        simplex = ("interval", "triangle", "tetrahedron")[cell.dim - 1]
        # A cube splits into one simplex for each order of its axes.
        paths = [np.cumsum([0, *order]) for order in itertools.permutations(2 ** np.arange(dim))]
        simplices = np.array([range(dim + 1)] if cell.is_simplex else paths)
        # A basis that is not affine is no polynomial in x, but is near one of a higher degree.
        total = 2 * degree * (1 if cell.is_simplex else dim) + 2 * (not is_affine)
        rules = _rule(basix.CellType[simplex], total), _rule(cell.type, 2 * degree)
        self._reference = Reference(cell.volume, is_affine, simplices, *rules)
        self._bonds = self._allocate(2**15)
        # Each of up to six facets cuts a simplex at most four times before a piece is finished.
        pieces = np.empty((32 * (dim + 1) * 2, cell.lanes))
        own = cell.facets[0] + cell.vertices @ cell.facets[1:]
        parts = np.full(len(simplices), 1 / len(simplices))
        self._stack = Stack(pieces, np.empty(32), own, np.empty_like(own), parts)

    def _allocate(self, size: int) -> Bonds:
        return empty_bonds(self._cell, size, aligned_zeros(size, self._cell.lanes))

    def bonds(self, near: Neighbourhood, overlaps: Overlaps) -> Iterator[Bonds]:
        """The source cells' bonds, in batches."""
        cell = self._cell
        done = 0
        first = overlaps.first
        starts = overlaps.starts
        while len(starts) > 1:
            bonds = self._bonds._replace(first=first, starts=np.zeros_like(starts))
            left = overlaps._replace(starts=starts)
            cells, reached = _clip(
                near.frames, self._reference, left, done, bonds, self._stack, near.uncovered
            )
            unfinished = bool(reached < starts[cells])
            if unfinished and reached == done and cells == 1:
                self._bonds = self._allocate(2 * len(bonds.target))
                continue
            if not cell.is_simplex:
                for values in (bonds.phi, bonds.psi):
                    to_basis(cell.widths, cell.monomials, values, bonds.starts[cells])
            yield bonds._replace(starts=bonds.starts[: cells + 1], unfinished=unfinished)
            first = first + cells - unfinished
            starts = starts[cells - unfinished :]
            done = reached


@compiled
def _clip(
    frames: Frames,
    reference: Reference,
    overlaps: Overlaps,
    done: int,
    bonds: Bonds,
    stack: Stack,
    uncovered: np.ndarray,
) -> tuple[int, int]:
    """Fills `bonds`, and returns the source cells begun and the first overlap that did not fit."""
    widths = frames.widths
    planes = frames.planes
    corners = frames.corners
    tolerance = frames.tolerance
    _, starts, found, offsets, weights, mirrored = overlaps
    simplices = reference.simplices
    pieces, shares, vertices, moved, parts = stack
    dim = len(widths.axes)
    size = len(widths.vertices)
    lanes = widths.lanes
    count = 0
    for index in range(len(starts) - 1):
        source = bonds.first + index
        volume = frames.jacobians[source] * reference.volume
        for overlap in range(max(done, starts[index]), starts[index + 1]):
            target = found[0, overlap]
            p = found[1, overlap]
            before = count
            for v in range(size):
                values = affine(widths, planes, target, load(corners, source * size + v, POINT))
                store(moved, v, shifted(widths, planes, target, values, load(offsets, p, POINT)))
            _as_polygons(frames, frames.maps, source, target, load(offsets, p, POINT), stack)

            may_be_box = size > dim + 1 and reference.is_affine
            is_box = may_be_box and _box(widths, vertices, moved, tolerance, pieces, shares)
            if is_box:
                count = _emit(widths, reference.box_rule, pieces, 0, shares[0], bonds, count)
            for s in range(0 if is_box else len(simplices)):
                for v in range(dim + 1):
                    store(pieces, 2 * v, load(vertices, simplices[s, v], lanes))
                    store(pieces, 2 * v + 1, load(moved, simplices[s, v], lanes))
                shares[0] = parts[s]
                top = 0
                while top >= 0:
                    step = _cut(widths, pieces, shares, top, tolerance)
                    if step == 0:
                        rule = reference.simplex_rule
                        count = _emit(widths, rule, pieces, top, shares[top], bonds, count)
                    top += 1 if step > 0 else -1

            if count > len(bonds.target):
                bonds.starts[index + 1] = before
                return index + 1, overlap
            share = 0.0
            for k in range(before, count):
                share += bonds.weight[k]
                bonds.weight[k] *= volume * weights[p]
                bonds.target[k] = target
                bonds.offset[k] = p
                _into_cells(frames, frames.maps, source, load(offsets, p, POINT), bonds, k)
            uncovered[source] -= share * volume
            uncovered[target] -= mirrored * share * volume
        bonds.starts[index + 1] = count
    return len(starts) - 1, starts[len(starts) - 1]


@inlined
def _area(p: Vector, q: Vector, r: Vector) -> float:
    """Twice the signed area of a triangle in the plane."""
    return (q[0] - p[0]) * (r[1] - p[1]) - (q[1] - p[1]) * (r[0] - p[0])


@inlined
def _as_polygons(
    frames: Frames, maps: np.ndarray | None, source: int, target: int, z: Vector, stack: Stack
) -> None:
    """Sets the stack up for two quadrilaterals, if they are not affine."""
    if maps is not None:
        corners = frames.corners
        for v in range(4):
            x = load(corners, 4 * source + v, POINT)
            stack.own[v, 0], stack.own[v, 1] = x[0], x[1]
            for edge in range(4):
                p = load(corners, 4 * target + _AROUND[edge], POINT)
                q = load(corners, 4 * target + _AROUND[edge + 1], POINT)
                r = load(corners, 4 * target + _AROUND[edge + 2], POINT)
                stack.moved[v, edge] = _area(p, q, x + z) / _area(p, q, r)
        first, last = load(corners, 4 * source, POINT), load(corners, 4 * source + 3, POINT)
        for half in range(2):
            area = _area(first, load(corners, 4 * source + 1 + half, POINT), last)
            stack.parts[half] = abs(area) / (2 * frames.jacobians[source])


@inlined
def _into_cells(
    frames: Frames, maps: np.ndarray | None, source: int, z: Vector, bonds: Bonds, k: int
) -> None:
    """Turns a point of two polygons into its facet coordinates in both cells."""
    if maps is not None:
        x = vector((bonds.phi[k, 0], bonds.phi[k, 1], 0.0))
        store(bonds.phi, k, facet_coordinates(frames, source, x))
        store(bonds.psi, k, facet_coordinates(frames, bonds.target[k], x + z))


@inlined
def _cut(widths: Widths, pieces: np.ndarray, shares: np.ndarray, top: int, tolerance: float) -> int:
    """Splits the top simplex where an edge crosses one of the target's facets.

    Returns:
        1 if it was split in two, 0 if it lies inside the target, and -1 if outside.
    """
    count = len(widths.axes) + 1
    lanes = widths.lanes
    row = 2 * count * top
    for facet in range(len(lanes)):
        low = high = 0
        below = above = pieces[row + 1, facet]
        for v in range(1, count):  # Round-off must break no tie, or it would move the points.
            value = pieces[row + 2 * v + 1, facet]
            low, below = (v, value) if value < below - tolerance else (low, below)
            high, above = (v, value) if value > above + tolerance else (high, above)
        if below >= -tolerance and above > tolerance:
            continue
        if above <= tolerance:
            return -1
        t = above / (above - below)
        for r in range(row, row + 2 * count):
            store(pieces, r + 2 * count, load(pieces, r, lanes))
        for side in range(2):
            start = load(pieces, row + 2 * high + side, lanes)
            edge = load(pieces, row + 2 * low + side, lanes) - start
            store(pieces, row + 2 * high + side, start + t * edge)
            store(pieces, row + 2 * (count + low) + side, start + t * edge)
        pieces[row + 2 * high + 1, facet] = pieces[row + 2 * (count + low) + 1, facet] = 0.0
        shares[top], shares[top + 1] = shares[top] * (1 - t), shares[top] * t
        return 1
    return 0


@inlined
def _box(
    widths: Widths,
    vertices: np.ndarray,
    moved: np.ndarray,
    tolerance: float,
    pieces: np.ndarray,
    shares: np.ndarray,
) -> bool:
    """Whether the cells' edges are parallel. If so the overlap is a box, stored as piece 0."""
    dim = len(widths.axes)
    lanes = widths.lanes
    phi = load(vertices, 0, lanes)
    psi = load(moved, 0, lanes)
    facets = 0
    shares[0] = 1.0
    for a in range(dim):
        lower, upper = 0.0, 1.0
        for facet in range(2 * dim):
            slope = moved[1 << a, facet] - moved[0, facet]
            if abs(slope) > 4 * tolerance:
                facets += 1
                root = -moved[0, facet] / slope
                lower, upper = (max(lower, root), upper) if slope > 0 else (lower, min(upper, root))
        phi_edge = load(vertices, 1 << a, lanes) - load(vertices, 0, lanes)
        psi_edge = load(moved, 1 << a, lanes) - load(moved, 0, lanes)
        phi, psi = phi + lower * phi_edge, psi + lower * psi_edge
        store(pieces, 2 * a + 2, (upper - lower) * phi_edge)
        store(pieces, 2 * a + 3, (upper - lower) * psi_edge)
        shares[0] *= max(upper - lower, 0.0)
    store(pieces, 0, phi)
    store(pieces, 1, psi)
    for a in range(dim):
        add_to(pieces, 2 * a + 2, phi)
        add_to(pieces, 2 * a + 3, psi)
    return facets == 2 * dim


@inlined
def _emit(
    widths: Widths,
    rule: np.ndarray,
    pieces: np.ndarray,
    piece: int,
    share: float,
    bonds: Bonds,
    count: int,
) -> int:
    """Writes a piece's Gauss points if there is room, and counts them in any case."""
    corners = len(widths.axes) + 1
    lanes = widths.lanes
    if count + len(rule) <= len(bonds.target):
        for q in range(len(rule)):
            phi = psi = zeros(lanes)
            for v in range(corners):
                phi += rule[q, v] * load(pieces, 2 * (corners * piece + v), lanes)
                psi += rule[q, v] * load(pieces, 2 * (corners * piece + v) + 1, lanes)
            store(bonds.phi, count + q, phi)
            store(bonds.psi, count + q, psi)
            bonds.weight[count + q] = share * rule[q, corners]
    return count + len(rule)
