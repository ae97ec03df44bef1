"""The scalar parts of a function space, and their bases at any points."""

import functools
from typing import NamedTuple

import basix.ufl
import numpy as np
from basix.ufl import _ElementBase as Element

from ..runtime.compiler import compiled
from ..runtime.simd import Width, load, store, width

_RUN = 128  # The most points of one cell that are evaluated side by side.
_HIGHEST = 4  # The degree up to which monomials lose few digits.


class Basis:
    """A scalar element's basis as polynomials, since Basix tabulates too slowly for every bond.

    Attributes:
        is_nodal: Whether it is the basis of the cell's vertices.
        points: A quadrature element's own. Each basis function is 1 at one and 0 at the others.
    """

    def __init__(self, element: Element):
        cell = element.cell_type
        self._vertices = basix.geometry(cell)
        self.size = element.dim
        self.points = element.custom_quadrature()[0] if element.is_quadrature else None
        if element.is_quadrature:
            element, mixtures = _through_points(element)
        self.degree = element.degree
        self.is_continuous = not element.discontinuous and self.degree > 0
        own = basix.create_element(basix.ElementFamily.P, cell, 0, discontinuous=True)
        if self.degree:
            own = basix.create_element(
                basix.ElementFamily.P, cell, self.degree, basix.LagrangeVariant.equispaced
            )
        # The equispaced points, in their steps, are just the exponents that span the element.
        exponents = sorted(map(tuple, np.rint(own.points * self.degree).astype(int).tolist()))
        axes = [int(np.argmax(powers)) for powers in exponents]
        lower = np.maximum(exponents - np.eye(own.points.shape[1], dtype=int)[axes], 0)
        # Each monomial is an earlier one times a coordinate.
        self._steps = np.array([[exponents.index(tuple(own)) for own in lower], axes], np.uint32)
        monomials = np.prod((own.points[:, None] - 0.5) ** np.array(exponents), axis=2)
        tables = element.basix_element.tabulate(1, own.points)[..., 0]
        tables = tables if self.points is None else tables @ mixtures
        self._coefficients = np.ascontiguousarray(np.linalg.solve(monomials, tables))
        is_linear = self.degree == 1 and self.size == len(self._vertices)
        self.is_nodal = is_linear and np.allclose(tables[0], np.eye(self.size))

    def _at(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        table = np.empty((len(points), self.size))
        work = np.ones(self._steps.shape[1])
        _tabulate(
            width(self.size), self._steps, coefficients, np.ascontiguousarray(points), work, table
        )
        return table

    def values(self, points: np.ndarray) -> np.ndarray:
        """At reference points of shape (n, dim), with a row for each."""
        return self._at(points, self._coefficients[0])

    def polynomials(self, dofs: np.ndarray) -> np.ndarray:
        """From a row of dofs for each cell, a row of its monomials' coefficients."""
        return dofs @ self._coefficients[0].T

    def evaluate(
        self, polynomials: np.ndarray, cells: np.ndarray, psi: np.ndarray, result: np.ndarray
    ) -> None:
        """Writes those at points in some cells, given the basis of the vertices there."""
        work = np.ones((self._steps.shape[1] + 3, _RUN))
        _evaluate(self._steps, self._vertices, polynomials, (cells, psi), work, result)

    def derivatives(self, points: np.ndarray) -> np.ndarray:
        """Likewise along each reference axis."""
        return np.array([self._at(points, own) for own in self._coefficients[1:]])


def _through_points(element: Element) -> tuple[Element, np.ndarray]:
    """A DG element, and its dofs for the polynomials through a quadrature element's points.

    Each degree takes what the lower ones have left, so a polynomial of low degree is kept.
    """
    points, cell = element.custom_quadrature()[0], element.cell_type
    for degree in range(_HIGHEST + 3):
        own = basix.ufl.element("DG", cell, degree)
        table = own.basix_element.tabulate(0, points)[0, ..., 0]
        if np.linalg.matrix_rank(table, 1e-6) == len(points):
            break
    else:
        raise ValueError(f"The element {element} has too many points. Use a lower degree.")
    dofs = np.zeros((own.dim, len(points)))
    for lower in (basix.ufl.element("DG", cell, k).basix_element for k in range(degree + 1)):
        inclusion = basix.compute_interpolation_operator(lower, own.basix_element)
        dofs += (
            inclusion
            @ np.linalg.pinv(table @ inclusion, 1e-6)
            @ (np.eye(len(points)) - table @ dofs)
        )
    return own, dofs


@compiled
def _tabulate(
    size: Width,
    steps: np.ndarray,
    coefficients: np.ndarray,
    points: np.ndarray,
    monomials: np.ndarray,
    table: np.ndarray,
) -> None:
    for point in range(len(points)):
        total = load(coefficients, 0, size)
        for j in range(1, len(monomials)):
            monomials[j] = monomial = monomials[steps[0, j]] * (points[point, steps[1, j]] - 0.5)
            total += monomial * load(coefficients, j, size)
        store(table, point, total)


@compiled
def _evaluate(
    steps: np.ndarray,
    vertices: np.ndarray,
    polynomials: np.ndarray,
    points: tuple[np.ndarray, np.ndarray],
    work: np.ndarray,
    result: np.ndarray,
) -> None:
    """The work array has a row for each monomial, and then one for each coordinate."""
    cells, psi = points
    size = polynomials.shape[1]
    first = 0
    while first < len(cells):
        cell, count = cells[first], 1
        while count < min(_RUN, len(cells) - first) and cells[first + count] == cell:
            count += 1
        sums = result[first : first + count]
        for a in range(vertices.shape[1]):
            coordinate = work[size + a]
            for k in range(count):
                coordinate[k] = -0.5
            for v in range(len(vertices)):
                for k in range(count if vertices[v, a] else 0):
                    coordinate[k] += psi[np.uint64(first + k), v]
        for k in range(count):
            sums[k] = polynomials[cell, 0]
        for j in range(1, size):
            monomial, lower, coordinate = work[j], work[steps[0, j]], work[size + steps[1, j]]
            factor = polynomials[cell, j]
            for k in range(count):
                monomial[k] = value = lower[k] * coordinate[k]
                sums[k] += factor * value
        first += count


class Part(NamedTuple):
    """One component of a space."""

    basis: Basis
    dofs: tuple[int, ...]  # Among those of a cell, with blocks unrolled.


@functools.cache
def basis_of(element: Element) -> Basis:
    """The basis of a scalar element, if it is supported."""
    if element.is_real:  # All cells share its one dof.
        return Basis(basix.ufl.element("DG", element.cell_type, 0))
    is_lagrange = element.element_family == basix.ElementFamily.P and element.degree <= _HIGHEST
    if not (is_lagrange or element.is_quadrature):
        raise ValueError(
            f"The element {element} is not supported in a bond's integrand. Use Lagrange or DG "
            f"elements of degree {_HIGHEST} or less, or quadrature elements."
        )
    return Basis(element)


@functools.cache
def parts_of(element: Element) -> tuple[Part, ...]:
    """The part behind each component of an element's value, in flat order."""
    subs = element.sub_elements
    if not subs:
        return (Part(basis_of(element), tuple(range(element.dim))),)
    if element.is_mixed:
        firsts = np.cumsum([0] + [sub.dim for sub in subs[:-1]]).tolist()
        return tuple(
            Part(part.basis, tuple(first + dof for dof in part.dofs))
            for first, sub in zip(firsts, subs, strict=True)
            for part in parts_of(sub)
        )
    blocks = list(range(len(subs)))
    if element.is_symmetric:
        symmetry = element.pullback._symmetry
        blocks = [symmetry[index] for index in sorted(symmetry)]
    return tuple(Part(basis_of(subs[0]), tuple(range(k, element.dim, len(subs)))) for k in blocks)
