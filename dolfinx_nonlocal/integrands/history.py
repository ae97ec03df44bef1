"""Functions in quadrature elements, as the history of a material is."""

import functools

import basix
import numpy as np
import ufl
from ufl import classes

from .lowering import Expr
from .parts import parts_of

_LINEAR = (
    classes.Sum
    | classes.Restricted
    | classes.Indexed
    | classes.IndexSum
    | classes.ComponentTensor
    | classes.ListTensor
    | classes.Conj
    | classes.Transposed
    | classes.Trace
    | classes.Sym
    | classes.Deviatoric
    | classes.Variable
)
_PRODUCTS = classes.Product | classes.Inner | classes.Dot | classes.Outer
_HIGHEST = 30  # Of the Gauss rules whose points are recognised.


def _point_sets(f: Expr) -> list[np.ndarray]:
    """The points of a function's parts that are quadrature elements."""
    parts = parts_of(f.ufl_element()) if isinstance(f, classes.FormArgument) else ()
    return [part.basis.points for part in parts if part.basis.points is not None]


def own_degree(integrand: Expr, cell: basix.CellType) -> int | None:
    """The Gauss degree of the quadrature elements in an integrand that is not linear in them.

    Their values between the points then mean nothing.
    """

    @functools.cache
    def power(e: Expr) -> int:
        if not e.ufl_operands:
            return bool(_point_sets(e))
        powers = [power(own) for own in e.ufl_operands]
        if isinstance(e, _PRODUCTS):
            return sum(powers)
        if isinstance(e, classes.Division):
            return powers[0] + 2 * powers[1]
        return max(powers) * (1 if isinstance(e, _LINEAR) else 2)

    if power(integrand) < 2:
        return None
    functions = ufl.algorithms.extract_type(integrand, classes.FormArgument)
    sets = [points for f in functions for points in _point_sets(f)]
    for degree in range(_HIGHEST):
        points = basix.make_quadrature(cell, degree)[0]
        if all(own.shape == points.shape and np.allclose(own, points) for own in sets):
            return degree
    raise ValueError(
        "The quadrature elements in a bond's integrand must have the same points, those of one of "
        "Basix's default rules. Give them all the same degree."
    )
