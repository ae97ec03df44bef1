"""Reference simplices and cubes of any dimension from 0 to 3, and the cones of a pair of them.

Two cells that touch are a polytope K × K' on whose diagonal the integrand is singular. It is cut
into cones from a simplex of shared vertices to a pair of faces that do not touch. Along a cone's
rays, z grows in proportion, so a power of |z| is a weight that a Gauss-Jacobi rule takes exactly.
The construction is that of Chernov, von Petersdorff and Schwab (2011), and of Tausch (2025) for
any convex polytope.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np

from ..search.cells import positive_rule

type Face = tuple[int, ...]  # Its vertices, in ascending order.
type Shared = tuple[tuple[int, int], ...]  # Vertices of the first cell, each with the second's.


class Shape(NamedTuple):
    """A reference cell, with its vertices in Basix's order."""

    dim: int
    is_simplex: bool

    @property
    def vertices(self) -> np.ndarray:
        """Of shape (vertices, dim)."""
        if self.is_simplex:
            return np.eye(self.dim + 1, self.dim, -1)
        return (np.arange(2**self.dim)[:, None] >> np.arange(self.dim) & 1).astype(float)

    @property
    def ends(self) -> list[int]:
        """The vertices at the ends of the axes."""
        return [a + 1 if self.is_simplex else 2**a for a in range(self.dim)]

    def of_face(self, face: Face) -> "Shape":
        """The shape of one of its faces."""
        size = len(face)
        return Shape(size - 1 if self.is_simplex else size.bit_length() - 1, self.is_simplex)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """The vertices' basis at points whose last axis has their coordinates."""
        if self.is_simplex:
            flat = points.reshape(math.prod(points.shape[:-1]), self.dim)
            values = flat @ (self.vertices.T - np.eye(1, self.dim + 1))
            values[:, 0] += 1
            return values.reshape(*points.shape[:-1], self.dim + 1)
        values = np.ones((*points.shape[:-1], 1))
        for a in range(self.dim):
            far = values * points[..., a, None]
            values = np.concatenate([values - far, far], axis=-1)
        return values

    def tangents(self, points: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """∂x/∂ξ of shape (cells, points, dim, axes), for points of shape (cells, points, dim)."""
        steps = (
            self.basis(points[..., None, :] + np.eye(self.dim)) - self.basis(points)[..., None, :]
        )
        return steps @ (corners - corners[:, :1])[:, None]  # It is linear along each axis.


@functools.cache
def gauss_rule(shape: Shape, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The basis at a rule's points, and their weights."""
    if shape.dim == 0:
        return np.ones((1, 1)), np.ones(1)
    names = ("triangle", "tetrahedron") if shape.is_simplex else ("quadrilateral", "hexahedron")
    points, weights = positive_rule(basix.CellType[("interval", *names)[shape.dim - 1]], degree)
    return shape.basis(points), weights


@functools.cache
def halvings(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Each way to halve a shape: the ends of the edge that is cut, and the halves' vertices.

    Those are weights on its own vertices, of shape (ways, 2, vertices, vertices).
    """
    size = len(shape.vertices)
    edges = list(itertools.combinations(range(size), 2))
    edges = edges if shape.is_simplex else [(0, end) for end in shape.ends]
    halves = np.tile(np.eye(size), (len(edges), 2, 1, 1))
    for (near, far), (a, b) in zip(halves, edges, strict=True):
        parallel = [(a, b)] if shape.is_simplex else [(v, v | b) for v in range(size) if not v & b]
        for start, end in parallel:
            near[end] = far[start] = np.eye(size)[[start, end]].mean(axis=0)
    return np.array(edges), halves


class Cone(NamedTuple):
    """The points (1 - t) a + t b, for a in a simplex of shared vertices and b in two faces."""

    apexes: tuple[Face, Face]  # The simplex, in either cell. With no vertices, t is 1.
    faces: tuple[Face, Face]
    size: float  # The Jacobian is this times t^m (1 - t)^k, in the faces' m and the simplex's k.


@functools.cache
def cones_of(shapes: tuple[Shape, Shape], shared: Shared) -> list[Cone]:
    """Cones that fill a pair of cells, which have these vertices in common."""
    first, second = (tuple(range(len(shape.vertices))) for shape in shapes)
    cones = []
    for apexes, faces in _pyramids(shapes, (first, second), shared, ()):
        own = tuple(a for a, _ in apexes), tuple(b for _, b in apexes)
        cones.append(Cone(own, faces, _size(shapes, apexes, faces)))
    return cones


def _pyramids(
    shapes: tuple[Shape, Shape], faces: tuple[Face, Face], shared: Shared, apexes: Shared
) -> Iterator[tuple[Shared, tuple[Face, Face]]]:
    """A convex polytope is the pyramids from one vertex over the facets that lack it."""
    first, second = faces
    shared = tuple((a, b) for a, b in shared if a in first and b in second)
    if not shared:
        yield apexes, faces
        return
    a, b = shared[0]
    facets = [(facet, second) for facet in _facets_without(shapes[0], first, a)]
    facets += [(first, facet) for facet in _facets_without(shapes[1], second, b)]
    for facet in facets:
        yield from _pyramids(shapes, facet, shared, (*apexes, (a, b)))


def _facets_without(shape: Shape, face: Face, vertex: int) -> list[Face]:
    facets = [tuple(v for v in face if v != vertex)]
    if not shape.is_simplex:
        facets = [tuple(v for v in face if (v ^ vertex) & end) for end in shape.ends]
    return [facet for facet in facets if facet]


def _size(shapes: tuple[Shape, Shape], apexes: Shared, faces: tuple[Face, Face]) -> float:
    first, second = (shape.vertices for shape in shapes)
    (a, *_), (b, *_) = faces
    ends = [(faces[0][end], b) for end in shapes[0].of_face(faces[0]).ends]
    ends += [(a, faces[1][end]) for end in shapes[1].of_face(faces[1]).ends]
    edges = [[*first[i] - first[a], *second[j] - second[b]] for i, j in (*ends, *apexes)]
    return abs(np.linalg.det(edges))


def jacobi_rules(count: int, powers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """For each power, the Gauss rule for t^power (1 - t)^k on (0, 1). SciPy's takes only one."""
    powers, which = np.unique(powers, return_inverse=True)
    b, i = powers[:, None], np.arange(1, count)
    s = 2 * i + k + b
    recurrence = np.zeros((len(b), count, count))
    recurrence[:, 0, 0] = (powers - k) / (powers + k + 2)
    recurrence[:, i, i] = (b**2 - k**2) / (s * (s + 2))
    recurrence[:, i, i - 1] = 2 / s * np.sqrt(i * (i + k) * (i + b) * (i + k + b) / (s**2 - 1))
    nodes, vectors = np.linalg.eigh(recurrence)  # By Golub and Welsch.
    mass = math.factorial(k) / (b + np.arange(1, k + 2)).prod(axis=1, keepdims=True)
    return ((1 + nodes) / 2)[which], (mass * vectors[:, 0] ** 2)[which]
