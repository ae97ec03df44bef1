"""The scalar parts of a function space, and their bases at any points."""

import functools
import itertools
from typing import NamedTuple

import basix.ufl
import numpy as np
from basix.ufl import _ElementBase as Element

_HIGHEST = 4  # The degree up to which monomials lose few digits.


class Basis:
    """A scalar element's basis as polynomials, since Basix tabulates too slowly for every bond.

    Attributes:
        is_nodal: Whether it is the basis of the cell's vertices.
    """

    def __init__(self, element: Element):
        cell = element.cell_type
        vertices = basix.geometry(cell)
        self.size = element.dim
        self.degree = element.degree
        self.is_continuous = not element.discontinuous and self.degree > 0
        own = basix.create_element(basix.ElementFamily.P, cell, 0, discontinuous=True)
        if self.degree:
            own = basix.create_element(
                basix.ElementFamily.P, cell, self.degree, basix.LagrangeVariant.equispaced
            )
        # The equispaced points, in their steps, are just the exponents that span the element.
        self._exponents = np.rint(own.points * self.degree).astype(int)
        tables = element.basix_element.tabulate(1, own.points)[..., 0]
        self._coefficients = np.linalg.solve(self._monomials(own.points.T).T, tables)
        self.is_nodal = self.degree == 1 and np.allclose(tables[0], np.eye(len(vertices)))

    def _monomials(self, points: np.ndarray) -> np.ndarray:
        centred = points - 0.5
        powers = [np.ones_like(points), *itertools.accumulate([centred] * self.degree, np.multiply)]
        monomials = np.ones((self.size, points.shape[1]))
        for monomial, exponents in zip(monomials, self._exponents, strict=True):
            for axis in np.flatnonzero(exponents):
                monomial *= powers[exponents[axis]][axis]
        return monomials

    def values(self, points: np.ndarray) -> np.ndarray:
        """At reference points of shape (dim, n), with a row for each."""
        return self._monomials(points).T @ self._coefficients[0]

    def derivatives(self, points: np.ndarray) -> np.ndarray:
        """Likewise along each reference axis."""
        return self._monomials(points).T @ self._coefficients[1:]


class Part(NamedTuple):
    """One component of a space."""

    basis: Basis
    dofs: tuple[int, ...]  # Among those of a cell, with blocks unrolled.


@functools.cache
def basis_of(element: Element) -> Basis:
    """That of a scalar element, if it is supported."""
    if element.is_real:  # All cells share its one dof.
        return Basis(basix.ufl.element("DG", element.cell_type, 0))
    is_lagrange = element.element_family == basix.ElementFamily.P and not element.is_quadrature
    if not is_lagrange or element.degree > _HIGHEST:
        raise ValueError(
            f"The element {element} is not supported in a bond's integrand. Use Lagrange or DG "
            f"elements of degree {_HIGHEST} or less, or interpolate into those."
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
