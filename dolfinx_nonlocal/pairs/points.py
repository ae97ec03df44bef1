"""Gauss points on pairs of cells, of a degree that grows as the two come closer."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..search.cells import Geometry
from ..search.coordinates import TIE_BREAK
from .shapes import Shape, cones_of, gauss_rule, halvings, jacobi_rules

_BATCH = 2**16  # Bonds.
_HIGHEST = (0, 25, 12, 7)  # By a face's dimension, the degree beyond which it is halved instead.
_APART = 1.501  # The gap, in radii, from which balls around two cells tell their distance well.
_BEYOND = 1.25  # By how much a gap between faces may be overestimated.
_HALVINGS = 8  # The most, which cells need that touch without sharing a vertex.

type Two[T] = tuple[T, T]


class Accuracy(NamedTuple):
    """How finely pairs are integrated.

    Attributes:
        degree: The least degree of a Gauss rule.
        bound: On the error that the distance to the singularity allows a rule. With none, all
            pairs have the least degree.
        width: The length over which the integrand changes, however far the singularity is.
        reach: The length beyond which it is 0.
    """

    degree: int
    bound: float | None
    width: float = math.inf
    reach: float = math.inf

    @property
    def far(self) -> float:
        """The gap, in a cell's radii, from which the least degree will do."""
        return -math.inf if self.bound is None else math.sinh(-math.log(self.bound) / 3)

    def degrees(self, shape: Shape, gaps: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """For some faces. Each degree divides the error by Bernstein's exp(asinh(gap/radius))."""
        assert self.bound is not None
        if shape.dim == 0:
            return np.zeros(len(gaps), int)
        needed = np.ceil(-math.log(self.bound) / np.arcsinh(np.maximum(gaps / radii, 1e-3)) - 1e-6)
        degrees = self.degree + np.maximum(needed.astype(int) - 3, 0)
        return degrees | (shape.dim == 1 or not shape.is_simplex)  # Gauss's own degrees are odd.


class Side:
    """The cells, or the facets, at one end of the pairs.

    Args:
        corners: Of shape (cells, vertices, axes).
        measure: From `Shape.tangents`, the Jacobians, which may have more axes.
    """

    def __init__(
        self,
        shape: Shape,
        corners: np.ndarray,
        is_affine: bool,
        measure: Callable[[np.ndarray], np.ndarray],
    ):
        self.shape = shape
        self.corners = corners
        self.centres, self.radii = spheres(corners)
        self._measure = measure
        self._jacobians = None
        if is_affine:
            self._jacobians = measure(shape.tangents(shape.vertices[None, :1], corners))

    def placed(self, cells: np.ndarray, references: np.ndarray) -> tuple[np.ndarray, ...]:
        """For points of shape (cells or 1, points, dim): the basis, their places and Jacobians."""
        corners = self.corners.take(cells, axis=0)
        basis = self.shape.basis(references)
        if self._jacobians is None:
            jacobians = self._measure(self.shape.tangents(references, corners))
        else:
            jacobians = self._jacobians.take(cells, axis=0)
        points = len(cells), basis.shape[1]
        jacobians = np.broadcast_to(jacobians, (*points, *jacobians.shape[2:]))
        return np.broadcast_to(basis, (*points, basis.shape[2])), basis @ corners, jacobians


def cells_of(geometry: Geometry, corners: np.ndarray) -> Side:
    """Some cells of a body, as one side of pairs."""
    shape = Shape(geometry.cell.dim, geometry.cell.is_simplex)
    return Side(shape, corners, geometry.is_affine, lambda J: np.abs(np.linalg.det(J)))


class Points(NamedTuple):
    """In each of n pairs, A rays with B points in the first cell and C in the second."""

    cells: Two[np.ndarray]
    references: Two[
        np.ndarray
    ]  # Of the shapes (n, A × B, dim) and (n, A × C, dim), or with 1 for n.
    weights: np.ndarray  # On the reference cells, of shape (n × A, B, C).


class _Cones(NamedTuple):
    """Like cones of many pairs, with their vertices in reference coordinates."""

    pairs: np.ndarray
    sizes: np.ndarray
    first_apexes: np.ndarray
    second_apexes: np.ndarray
    first_faces: np.ndarray
    second_faces: np.ndarray

    def take(self, which: np.ndarray | slice) -> "_Cones":
        return _Cones(*(array[which] for array in self))

    @property
    def faces(self) -> Two[np.ndarray]:
        return self.first_faces, self.second_faces


class _Rays(NamedTuple):
    """For each of some cones, the integrand's power of |z|, and the t beyond which it is 0."""

    powers: np.ndarray
    ends: np.ndarray

    def rule(self, which: slice, m: int, k: int, count: int, is_cut: bool) -> Two[np.ndarray]:
        """Points t, and weights for ∫ t^m (1 - t)^k dt."""
        # A function that jumps between the cells lowers the power by up to two.
        exponents = m + self.powers[which, None]
        exponents = exponents - np.minimum(np.floor(exponents + 0.99), 2)
        t, weights = jacobi_rules(count, exponents[:, 0], 0 if is_cut else k)
        weights = weights * t ** (m - exponents)
        if is_cut:
            t = t * self.ends[which, None]
            weights *= self.ends[which, None] ** (m + 1) * (1 - t) ** k
        return t, weights


def _joined(parts: list[_Cones]) -> _Cones:
    return _Cones(*map(np.concatenate, zip(*parts, strict=True)))


def spheres(corners: np.ndarray) -> Two[np.ndarray]:
    """The centres and the radii of balls around some cells."""
    centres = corners.mean(axis=1)
    arms = corners - centres[:, None]
    return centres, np.sqrt(np.einsum("cva,cva->cv", arms, arms).max(axis=1, initial=0))


def pair_points(
    sides: Two[Side], cells: Two[np.ndarray], powers: np.ndarray, accuracy: Accuracy, noise: float
) -> Iterator[Points]:
    """The points of some pairs, which do not depend on which cell comes first.

    Args:
        powers: For each pair, the power of |z| that the integrand is like where the two touch.
        noise: The round-off in a coordinate.
    """
    radii = [side.radii[own] for side, own in zip(sides, cells, strict=True)]
    steps = sides[0].centres.take(cells[0], axis=0) - sides[1].centres.take(cells[1], axis=0)
    gaps = np.sqrt(np.einsum("pa,pa->p", steps, steps)) - radii[0] - radii[1]
    is_reached, gaps = gaps < accuracy.reach, np.minimum(gaps, accuracy.width)
    is_apart = is_reached & (gaps > _APART * np.maximum(*radii))
    yield from _apart(sides, (cells[0][is_apart], cells[1][is_apart]), gaps[is_apart], accuracy)
    is_close = is_reached & ~is_apart
    cells, powers = (cells[0][is_close], cells[1][is_close]), powers[is_close]
    for shapes, cones in _cones(sides, cells, noise):
        for depth in range(_HALVINGS + 1):
            faces = [
                side.shape.basis(face) @ side.corners[own[cones.pairs]]
                for side, own, face in zip(sides, cells, cones.faces, strict=True)
            ]
            gaps, radii = _gaps(faces)
            is_reached = np.ones(len(gaps), bool)
            if not cones.first_apexes.shape[1]:  # Within a cone, the integrand has no such length.
                is_reached = gaps - (radii[0] + radii[1]) / 2 < accuracy.reach
                gaps = np.minimum(gaps, accuracy.width)
            degrees = np.column_stack(
                [
                    accuracy.degrees(shape, gaps, own)
                    for shape, own in zip(shapes, radii, strict=True)
                ]
            )
            highest = [max(_HIGHEST[shape.dim], accuracy.degree + 2) for shape in shapes]
            is_done = (degrees <= highest).all(axis=1) | (depth == _HALVINGS) | ~is_reached
            keys = np.where(is_done & is_reached, np.minimum(degrees, highest) @ [1000, 1], -1)
            for key in np.unique(keys[keys >= 0]).tolist():
                own, pair = cones.take(keys == key), cones.pairs[keys == key]
                rays = _Rays(
                    powers[pair],
                    np.minimum(_BEYOND * accuracy.reach / np.maximum(gaps[keys == key], noise), 1),
                )
                yield from _points(own, shapes, divmod(key, 1000), cells, rays, accuracy)
            if is_done.all():
                break
            cones = cones.take(~is_done)
            are_large = (degrees > highest)[~is_done]
            cones = _halved(cones, shapes, [face[~is_done] for face in faces], are_large)


def _apart(
    sides: Two[Side], cells: Two[np.ndarray], gaps: np.ndarray, accuracy: Accuracy
) -> Iterator[Points]:
    """The points of pairs that have a product of two Gauss rules."""
    first, second = (
        accuracy.degrees(side.shape, gaps, side.radii[own])
        for side, own in zip(sides, cells, strict=True)
    )
    keys = 1000 * first + second
    for key in np.flatnonzero(np.bincount(keys)).tolist():
        rules = [
            gauss_rule(side.shape, n) for side, n in zip(sides, divmod(key, 1000), strict=True)
        ]
        x, y = (
            basis[None] @ side.shape.vertices for side, (basis, _) in zip(sides, rules, strict=True)
        )
        weights, (pairs,) = np.outer(rules[0][1], rules[1][1]), np.nonzero(keys == key)
        for own in np.array_split(pairs, min(len(pairs), 1 + len(pairs) * weights.size // _BATCH)):
            every = np.broadcast_to(weights, (len(own), *weights.shape))
            yield Points((cells[0][own], cells[1][own]), (x, y), every)


def _cones(
    sides: Two[Side], cells: Two[np.ndarray], noise: float
) -> Iterator[tuple[Two[Shape], _Cones]]:
    """The pairs' cones in groups, each with the shapes of its faces."""
    shapes = sides[0].shape, sides[1].shape
    first, second = (side.corners[own] for side, own in zip(sides, cells, strict=True))
    direction = np.array(TIE_BREAK[: first.shape[2]])
    heights = first @ direction
    is_level = np.abs(heights[:, :, None] - (second @ direction)[:, None]) <= 4 * noise
    pair, a, b = np.nonzero(is_level)
    is_same = np.abs(first[pair, a] - second[pair, b]).max(axis=1, initial=0) <= noise
    partners = np.zeros(heights.shape, np.int64)
    partners[pair[is_same], a[is_same]] = 1 + b[is_same]
    # The shared vertices, in an order that both cells agree on, are the digits of a key.
    (touching,) = np.nonzero(partners.any(axis=1))
    order = np.argsort(np.where(partners > 0, heights, np.inf)[touching], axis=1)
    partners = np.take_along_axis(partners[touching], order, axis=1)
    keys = np.zeros(len(first), np.int64)
    keys[touching] = (partners > 0) * (9 * order + partners) @ 72 ** np.arange(order.shape[1])

    groups = collections.defaultdict(list)
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    for key, pairs in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
        digits = (key // 72**place % 72 for place in range(heights.shape[1]))
        for cone in cones_of(shapes, tuple(divmod(digit - 1, 9) for digit in digits if digit)):
            vertices = [*cone.apexes, *cone.faces]
            groups[tuple(map(len, vertices))].append((pairs, cone.size, *vertices))
    for group in groups.values():
        members, sizes, *lists = zip(*group, strict=True)
        counts = list(map(len, members))
        references = (
            shape.vertices[np.array(own, int)].repeat(counts, axis=0)
            for shape, own in zip(2 * shapes, lists, strict=True)
        )
        faces = shapes[0].of_face(lists[2][0]), shapes[1].of_face(lists[3][0])
        yield faces, _Cones(np.concatenate(members), np.repeat(sizes, counts), *references)


def _gaps(faces: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distances between some faces, judged by their corners and centres; and their radii."""
    balls = [spheres(face) for face in faces]
    x, y = (
        np.concatenate([face, centres[:, None]], axis=1) - balls[0][0][:, None]
        for face, (centres, _) in zip(faces, balls, strict=True)
    )
    squares = np.einsum("cva,cva->cv", x, x)[:, :, None] - 2 * x @ y.mT
    squares += np.einsum("cva,cva->cv", y, y)[:, None]
    gaps = np.sqrt(np.maximum(squares.reshape(len(x), -1).min(axis=1), 0))
    return gaps, [radii for _, radii in balls]


def _halved(
    cones: _Cones, shapes: Two[Shape], corners: list[np.ndarray], are_large: np.ndarray
) -> _Cones:
    """The cones with those faces halved that are large, each across its longest edge."""
    parents = np.arange(len(are_large))
    for end, name in enumerate(("first_faces", "second_faces")):
        if (is_cut := are_large[parents, end]).any():
            edges, halves = halvings(shapes[end])
            own = corners[end][parents[is_cut]]
            steps = own[:, edges[:, 1]] - own[:, edges[:, 0]]
            tilts = 1 + 1e-4 * np.array(TIE_BREAK[: own.shape[2]])  # Round-off must break no tie.
            slants = 1e-4 * (steps @ tilts) ** 2
            longest = (steps**2 @ tilts + slants).argmax(axis=1)
            cut = cones.take(is_cut)
            pieces = [
                cut._replace(sizes=cut.sizes / 2, **{name: halves[longest, k] @ cut.faces[end]})
                for k in range(2)
            ]
            cones = _joined([cones.take(~is_cut), *pieces])
            parents = np.concatenate([parents[~is_cut], parents[is_cut], parents[is_cut]])
    return cones


def _points(
    cones: _Cones,
    shapes: Two[Shape],
    degrees: Two[int],
    cells: Two[np.ndarray],
    rays: _Rays,
    accuracy: Accuracy,
) -> Iterator[Points]:
    rules = [gauss_rule(shape, degree) for shape, degree in zip(shapes, degrees, strict=True)]
    across = np.outer(rules[0][1], rules[1][1])
    k, m = cones.first_apexes.shape[1] - 1, shapes[0].dim + shapes[1].dim
    along, shares = gauss_rule(Shape(max(k, 0), True), accuracy.degree)
    is_cut = accuracy.reach < math.inf  # The integrand then has a kink along each ray.
    count = (
        accuracy.degree // 2
        + 2
        + (math.ceil(5.9 * accuracy.reach / accuracy.width) if is_cut else 0)
    )
    count = count if k >= 0 else 1
    step = max(1, _BATCH // (count * len(shares) * across.size))
    for start in range(0, len(cones.pairs), step):
        own = cones.take(slice(start, start + step))
        n = len(own.pairs)
        ends = [basis @ face for (basis, _), face in zip(rules, own.faces, strict=True)]
        weights = own.sizes
        if k >= 0:
            t, radial = rays.rule(slice(start, start + step), m, k, count, is_cut)
            weights = (own.sizes[:, None] * radial)[..., None] * shares
            t = t[:, :, None, None, None]
            ends = [
                (1 - t) * (along @ apexes)[:, None, :, None] + t * end[:, None, None]
                for apexes, end in zip((own.first_apexes, own.second_apexes), ends, strict=True)
            ]
        x, y = (end.reshape(n, math.prod(end.shape[1:-1]), end.shape[-1]) for end in ends)
        pairs = cells[0][own.pairs], cells[1][own.pairs]
        yield Points(pairs, (x, y), np.multiply.outer(weights.ravel(), across))
