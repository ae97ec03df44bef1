"""Chooses the rule for a double integral. No other place does."""

import dataclasses
import math
from typing import Literal

from ..bonds.pairs import degree_for
from ..quadrature import Quadrature
from ..runtime.checks import warn
from .exact import ExactRule
from .fft import FftRule
from .gauss import GaussRule
from .inner import LATTICE_SLACK, inner_points
from .lattice import LatticeRule
from .pairs import PairRule
from .rule import Request, Rule

# Chosen by measurement; see docs/performance.md.
_OUTER = {"interval": 79, "triangle": 8, "quadrilateral": 7, "tetrahedron": 2, "hexahedron": 5}
_OUTER_BESIDE_LOCAL = _OUTER | {
    "triangle": 20,
    "quadrilateral": 15,
    "tetrahedron": 6,
    "hexahedron": 7,
}
_BY_NAME: dict[object, type[Rule]] = {"exact": ExactRule, "lattice": LatticeRule}


def choose_rule(request: Request) -> Rule:
    """The rule that the settings ask for, with what they leave open filled in. Collective."""
    settings, given = request.settings, request.settings.quadrature
    if request.kernel.horizon == math.inf or given.outer == "fft":
        return FftRule(request, Quadrature("fft", given.inner, samples=given.samples))
    is_open = given.outer is None
    if settings.is_zero and is_open and settings.coefficient is None and FftRule.pays(request):
        if given.weights == "volume":
            return FftRule(request, dataclasses.replace(given, outer="fft"))
        given = dataclasses.replace(given, outer="lattice")
    if settings.is_zero and given.outer == "lattice":
        request = dataclasses.replace(request, settings=settings._replace(is_coarse=True))
    may_pair = given.inner is None and given.outer != "lattice" and given.extension == 1
    if request.is_product and may_pair and settings.boundary is None and PairRule.suits(request):
        degree = max(degree_for(request.geometry.cell), 2 * settings.degree)
        rule: Rule = PairRule(
            request, dataclasses.replace(given, outer=degree) if is_open else given
        )
        rule.require_affordable()
        return rule
    outer = _default_outer(request) if given.outer is None else given.outer
    rule = _with_inner(request, dataclasses.replace(given, outer=outer))
    if isinstance(rule, LatticeRule):
        return rule.with_samples()
    is_dg = request.V.ufl_element().discontinuous
    if isinstance(rule, GaussRule) and is_dg and not request.is_product:
        rule.warn_of_loose_cells()
    if is_open and request.has_local_limit and (outer != "exact" or request.is_below_cells()):
        return LatticeRule.beside_local_limit(request, rule.quadrature) or rule
    return rule


def _default_outer(request: Request) -> int | Literal["exact"]:
    geometry, settings = request.geometry, request.settings
    name = geometry.cell.type.name
    # Below h, Gauss points would miss the few bonds that reach the next cell.
    if not (request.has_local_limit or (settings.is_zero and request.is_below_cells())):
        return max(_OUTER[name], 2 * settings.degree)
    # Gauss points miss the bonds that the boundary cuts by too much; see docs/method.md.
    is_exact = geometry.is_affine and name != "tetrahedron" and not request.is_product
    return "exact" if is_exact and not settings.has_function else _OUTER_BESIDE_LOCAL[name]


def _with_inner(request: Request, quadrature: Quadrature) -> Rule:
    """The rule with a ball's grid that suits the mesh, if that is affordable."""
    inner, needed = inner_points(request)
    rule = _affordable(request, quadrature, quadrature.inner or max(inner, needed))
    slack = LATTICE_SLACK if quadrature.outer == "lattice" else 1
    if quadrature.inner is not None and slack * inner < needed:
        cure = f"Raise Quadrature.inner to {needed} or more, or leave it at None."
        try:
            _affordable(request, quadrature, needed)
        except (MemoryError, ValueError):
            cure = "A fine enough grid would cost too much: use larger cells or a smaller horizon."
        horizon = request.kernel.horizon
        warn(
            f"The inner grid is coarser than the mesh: its spacing δ/inner is "
            f"{horizon / inner:.3g}, and the small cells measure about "
            f"{horizon / needed:.2g}, so the solution may oscillate. {cure}"
        )
    return rule


def _affordable(request: Request, quadrature: Quadrature, inner: int) -> Rule:
    kind = _BY_NAME.get(quadrature.outer, GaussRule)
    rule = kind(request, dataclasses.replace(quadrature, inner=inner))
    rule.require_affordable(with_matrix=not rule.may_need_no_matrix)
    return rule
