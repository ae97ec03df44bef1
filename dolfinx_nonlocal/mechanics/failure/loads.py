"""The nodal forces of a load, which may jump within a facet, as a pad in a `conditional` does."""

import math
from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes
from ufl.algorithms import extract_type
from ufl.algorithms.analysis import extract_coefficients

from ...forms.load import Load
from ...fracture.fracture import Fracture
from ...runtime.aliases import EntityMaps
from ...runtime.entities import node_sums

_POINTS = {"cell": 32, "exterior_facet": 256, "interior_facet": 256}  # In the coarsest even rule.
_FINER = 8  # Each further rule has so many times the points.
_MISS = 0.0025  # Of the load, what a rule may miss. The finer rule that tells may miss as much.
_RINGS = 4  # The most rings of cells around a loaded mouth that are kept elastic.
_REACH = 4  # So many more lie between them and the crack's front, since no bond to them breaks.
_UNEVEN = classes.Conditional, classes.MinValue, classes.MaxValue, classes.Abs, classes.MathFunction


def nodal_loads(
    V: fem.FunctionSpace, L: ufl.Form | None, factor: fem.Constant, maps: EntityMaps | None
) -> np.ndarray:
    """The dead load on the owned dofs, and that of a unit factor. Collective."""
    load, value, rows = Load(V, L, "L", maps), float(factor), []
    for factor.value in 0.0, 1.0:
        rows.append(load.assemble(None))
    factor.value = value
    return np.nan_to_num([rows[0], rows[1] - rows[0]])


def resolved(
    V: fem.FunctionSpace, L: ufl.Form | None, factor: fem.Constant, maps: EntityMaps | None
) -> ufl.Form | None:
    """The form, with the coarsest of some rules that gives its nodal loads. Collective."""
    if not (isinstance(L, ufl.Form) and any(map(_may_jump, L.integrals()))):
        return L

    def miss(form: ufl.Form, right: np.ndarray) -> float:
        error = nodal_loads(V, form, factor, maps) - right
        errors, sizes = V.mesh.comm.allreduce(np.abs([error, right]).sum(axis=2))
        return float((errors / np.maximum(sizes, 1e-300)).max())

    coarse, fine, finest = (_with_even_rule(L, _FINER**level) for level in range(3))
    right = nodal_loads(V, fine, factor, maps)
    if miss(L, right) <= _MISS:
        return L
    if (of_coarse := miss(coarse, right)) <= _FINER * _MISS:
        return coarse if of_coarse <= _MISS else fine
    if miss(finest, right) <= 2 * _FINER * _MISS:
        return finest
    raise ValueError(
        "L varies within a part of a facet or a cell that is too small to integrate. Give the mesh "
        "a group of facets where the load acts, or refine it there."
    )


def at_loaded_mouths(fracture: Fracture, keywords: Mapping, factor: fem.Constant) -> np.ndarray:
    """Whether each owned cell is near a loaded facet that a given crack splits. Collective.

    The facet's nodes share its load evenly wherever the crack is, so one side gets too much. That
    excess spreads out within some rings of cells, which keep away from the crack's front.
    """
    V, body, L = fracture.function_space, fracture._solid.body, keywords.get("L")
    tractions = L.integrals_by_type("exterior_facet") if isinstance(L, ufl.Form) else ()
    if not (tractions and len(body.parts.notches.splits)):
        return np.zeros(len(body.cells), bool)
    rows = nodal_loads(V, ufl.Form(tractions), factor, keywords.get("entity_maps"))
    sizes = np.abs(rows).reshape(2, -1, V.dofmap.bs).max(axis=2)
    largest = np.max(body.comm.allgather(sizes.max(axis=1, initial=0)), axis=0)
    is_loaded = (sizes > 1e-9 * largest[:, None]).any(axis=0)  # A normal has round-off.
    marks = la.vector(V.dofmap.index_map)
    marks.array[: len(is_loaded)] = is_loaded
    marks.scatter_forward()
    marks.array[:] *= node_sums(V, body.cells, 1.0 * body.parts.notches.is_void[body.cells])
    nodes = V.dofmap.list[body.cells]

    def rings_from(is_in: np.ndarray, most: int) -> np.ndarray:
        rings = np.where(is_in, 0, np.inf)
        for ring in range(1, most + 1):
            is_in = node_sums(V, body.cells, 1.0 * is_in)[nodes].any(axis=1)
            rings[is_in] = np.minimum(rings[is_in], ring)
        return rings

    from_mouth = rings_from(marks.array[nodes].any(axis=1), _RINGS)
    from_front = rings_from(body.parts.notches.is_at_front, _RINGS + _REACH)
    return from_mouth + _REACH <= np.minimum(from_front, _RINGS + _REACH)


def _may_jump(integral: ufl.Integral) -> bool:
    """Whether it may be far from a polynomial in x, and its points are ours to choose."""
    integrand = integral.integrand()
    elements = (f.ufl_element() for f in extract_coefficients(integrand))
    return (
        integral.integral_type() in _POINTS
        and integral.metadata().get("quadrature_rule", "default") == "default"
        and not any(element.has_custom_quadrature for element in elements)
        and bool(extract_type(integrand, classes.SpatialCoordinate))
        and bool(extract_type(integrand, _UNEVEN))
    )


def _with_even_rule(L: ufl.Form, times: int) -> ufl.Form:
    def changed(integral: ufl.Integral) -> ufl.Integral:
        kind, cell = integral.integral_type(), integral.ufl_domain().ufl_cell()
        dim = cell.topological_dimension - (kind != "cell")
        points = _even_points(dim, cell.is_simplex, times * _POINTS[kind])
        volume = 1 / math.factorial(dim) if cell.is_simplex else 1
        weights = np.full(len(points), volume / len(points))
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        return integral.reconstruct(metadata=rule | {"quadrature_rule": "custom"})

    return ufl.Form([changed(own) if _may_jump(own) else own for own in L.integrals()])


def _even_points(dim: int, is_simplex: bool, about: int) -> np.ndarray:
    """Points in a reference cell that line up with no edge, and whose mean is its middle."""
    steps = np.arange(about // (dim + 1 if is_simplex else 2))[:, None] + 0.25
    x = (steps * [1 / len(steps), (math.sqrt(5) - 1) / 2, math.sqrt(2)][:dim]) % 1
    if not is_simplex:
        return np.vstack([x, 1 - x])
    barycentric = np.diff(np.sort(x), prepend=0, append=1)
    return np.vstack([np.roll(barycentric, turn, axis=1)[:, 1:] for turn in range(dim + 1)])
