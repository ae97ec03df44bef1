"""Chooses the rule for a double integral: by accuracy first, and then by cost."""

import dataclasses
import math
from contextlib import suppress
from typing import Any

import numpy as np

from ..fitting.drift import Drift
from ..fitting.probe import Probe
from ..fourier.grid import axis_periods
from ..quadrature import Quadrature
from ..runtime.checks import warn
from ..search.cells import CellRule
from .corrected import DEGREES, VARYING_DEGREES, CorrectedRule
from .exact import ExactRule
from .fft import FftRule
from .gauss import GaussRule
from .inner import FINER_GRIDS, LATTICE_SLACK, inner_points, is_graded_to_boundary, suits_trapezoids
from .lattice import LatticeRule
from .pairs import PairRule
from .request import Request
from .resolving import fitted, with_orders, within_body
from .rule import Rule

_BY_NAME: dict[object, type[Rule]] = {"exact": ExactRule, "lattice": LatticeRule}
# The seconds up to which the exact rule is taken for an integrand that a lattice would suit too.
_SHORT_WAIT = 5.0
_PER_LISTED_BOND = 10  # The cost of a lattice's bond in an integrand, over that in a stencil.
_MOST_POINTS = 30_000  # The most corners of all cells for a dense matrix in the place of the FFT.


def choose_rule(request: Request) -> Rule:
    """The rule that the settings ask for, with what they leave open filled in. Collective."""
    if request.given.is_infinite and len(request.geometry.periods):
        _require_periodic_fft(request)
    if _needs_fft(request):
        given, reason = request.settings.quadrature, "It takes an infinite horizon with no matrix."
        return FftRule(request, Quadrature("fft", samples=given.samples, reason=reason))
    may_pair, may_shrink = _may_pair(request), _may_shrink(request)
    written = request.written
    if written is None or not (may_pair or may_shrink or written.is_needed):
        return _by_settings(request)
    probe = Probe(written, request.kernels, request.geometry)
    orders = probe.cell_orders()
    if orders is None:  # Its data are all 0, so any order will do that the kernel bears.
        orders = np.ceil(np.maximum(-request.kernels.exponents(request.kernels.rows), 0) / 2) * 2
    probe.require_integrable(orders)
    rule = _by_pairs(request, probe, orders) if may_pair else None
    if rule is None:
        if may_shrink:
            request = within_body(request, probe)
            probe = Probe(written, request.kernels, request.geometry)
        if written.is_needed:
            request = fitted(with_orders(request, orders), probe)
        rule = _by_settings(request)
    if written.is_needed:
        rule.drift = Drift(probe, request.fitted, not np.equal(*request.kernels.span(orders)))
    return rule


def _require_periodic_fft(request: Request) -> None:
    settings, geometry = request.settings, request.geometry
    is_uniform = settings.coefficient is None and request.given.is_radial and settings.cells is None
    is_closed = len(geometry.periods) == geometry.cell.dim and not settings.is_zero
    if (
        settings.is_general
        or settings.quadrature.outer == "pairs"
        or not (is_uniform and is_closed)
    ):
        raise ValueError(
            "On a periodic mesh, an infinite horizon is only for diffusion with a uniform kernel "
            "and coefficient, on elements of degree 1, with all axes periodic and no boundary. "
            "Give a finite horizon, which may be wider than the period."
        )


def _may_shrink(request: Request) -> bool:
    """Whether a ball that covers the body may be cut down to it."""
    settings, outer = request.settings, request.settings.quadrature.outer
    is_fft = outer == "fft" or (outer is None and _fft_pays(request))
    is_whole = settings.boundary == "local" or settings.quadrature.extension < 1
    return (
        (request.is_product or settings.is_general) and not (is_fft or is_whole) and request.covers
    )


def _needs_fft(request: Request) -> bool:
    """Whether it is diffusion with an infinite horizon, and all pairs are not the better way."""
    settings = request.settings
    if settings.is_general or not request.given.is_infinite:
        return False
    if len(request.geometry.periods):
        return True
    if settings.quadrature.outer is not None:
        return settings.quadrature.outer in ("fft", "lattice")
    if settings.coefficient is not None or not request.given.is_radial:
        return False
    cells = request.comm.allreduce(len(request.geometry.cells))
    return not (
        cells * request.geometry.cell.size <= _MOST_POINTS and is_graded_to_boundary(request)
    )


def _may_pair(request: Request) -> bool:
    settings, given = request.settings, request.settings.quadrature
    if settings.points is not None:
        return False
    if given.outer == "pairs":
        if not request.covers or settings.boundary or settings.operator == "peridynamics":
            raise ValueError(
                "outer='pairs' is for diffusion, a convolution or a BondMeasure whose horizon "
                "covers the body, with no boundary 'cut' or 'local'. Leave outer to the default."
            )
        return True
    is_open = given.inner is None and given.extension == 1 and given.weights != "trapezoid"
    if request.is_product:  # A degree is then that of the points at both ends.
        is_open &= not (
            isinstance(given.outer, str)
            or given.corrected
            or (given.outer is None and _fft_pays(request))
        )
    else:
        is_open &= given.outer is None and (settings.is_general or request.given.is_infinite)
    return is_open and not settings.boundary and request.covers


def _by_pairs(request: Request, probe: Probe, orders: np.ndarray) -> Rule | None:
    given = request.settings.quadrature
    reason = given.reason or "The horizon covers the body, so both ends of a bond are Gauss points."
    outer = "pairs" if given.outer is None else given.outer
    rule = PairRule.resolving(request, probe, orders, Quadrature(outer, reason=reason))
    if rule is None and (
        given.outer == "pairs" or (request.given.is_infinite and not request.settings.is_general)
    ):
        raise ValueError(
            f"Gauss points in all pairs of cells do not resolve {probe.written.name}. Smooth what "
            "is narrow or jumps in it, or take a finite horizon and leave outer to the default."
        )
    return rule


def _fft_pays(request: Request) -> bool:
    settings = request.settings
    is_uniform = settings.coefficient is None and request.given.is_radial
    is_uniform &= axis_periods(request.geometry) is not None
    return settings.is_zero and is_uniform and not settings.is_general and FftRule.pays(request)


def _by_settings(request: Request) -> Rule:
    """The rule for an integrand that the request's balls resolve."""
    settings, given = request.settings, request.settings.quadrature
    if settings.points is not None:
        return _at_history(request)
    if given.outer is not None:
        return _named(request, _with(request, given.reason or "It was asked for."))
    if given.corrected or given.extension < 1:
        return _corrected(request)
    if _fft_pays(request):
        return _by_fft(request, "The horizon is wide, and u is 0 outside the body.")
    if settings.is_general:
        return _for_integrand(request)
    if request.is_product:
        return _for_convolution(request)
    if settings.is_rough:
        return _exact(request, "Only this rule ties the cells of a DG space together as they are.")
    if request.has_local_limit:
        return _beside_local_limit(request)
    if settings.is_zero and request.is_below_cells() and _is_exact_cheap(request):
        return _exact(request, "Gauss points would miss the few bonds that reach the outside.")
    if _is_free_solid(request) and _is_exact_cheap(request):
        return _exact(request, "In 3D, Gauss points misjudge the bonds that a free surface cuts.")
    return _corrected(request)


def _is_free_solid(request: Request) -> bool:
    settings = request.settings
    return settings.free_boundary and not settings.is_zero and request.geometry.cell.dim == 3


def _at_history(request: Request) -> Rule:
    """The Gauss points of the integrand's quadrature elements."""
    degree, outer = request.settings.points, request.settings.quadrature.outer
    cell = request.geometry.cell
    if outer is not None and not (
        isinstance(outer, int)
        and np.array_equal(CellRule(cell, outer).points, CellRule(cell, degree).points)
    ):
        raise ValueError(
            f"The integrand is not linear in a quadrature element of degree {degree}, so its bonds "
            "have to start at that element's points. Leave outer to the default."
        )
    return _named(request, _with(request, "A function in it has values only there.", outer=degree))


def _with(request: Request, reason: str, **chosen: Any) -> Quadrature:
    return dataclasses.replace(request.settings.quadrature, reason=reason, **chosen)


def _is_exact_cheap(request: Request) -> bool:
    """Whether the exact rule costs about as much as Gauss points do."""
    geometry = request.geometry
    is_plain = geometry.is_affine and not request.settings.has_function
    return is_plain and geometry.cell.type.name != "tetrahedron"


def _corrected(request: Request) -> Rule:
    """The paper's rule, which is the default for the continuous space of degree 1."""
    settings = request.settings
    if not settings.quadrature.corrected and (settings.is_general or settings.is_rough):
        raise ValueError(
            "An extension below 1 needs Gauss points, which are not the default here, since they "
            "do not converge on this space. To take them anyway, give outer a degree."
        )
    few, more, _ = DEGREES[request.geometry.cell.type.name]
    reason = "Few Gauss points are enough, with a local term for the patch test."
    is_cut = request.has_local_limit or settings.is_zero or _is_free_solid(request)
    if is_cut or settings.has_function or request.is_product:
        reason = "Bonds that are cut or weighed need more points."
        few = more
    elif not (request.given.is_radial or request.kernels.is_uniform):
        reason = "Where the kernel varies no local term applies, so it takes more points."
        few = VARYING_DEGREES[request.geometry.cell.type.name]
    corrected = settings.quadrature.corrected or not request.is_product
    return _named(request, _with(request, reason, outer=few, corrected=corrected))


def _exact(request: Request, reason: str, **chosen: Any) -> Rule:
    if not ExactRule.takes(request.geometry):
        raise ValueError(
            "No rule converges for this form on hexahedra that are not parallelepipeds. Mesh with "
            "tetrahedra, or use the continuous space of degree 1 on cells of similar size. For an "
            "error of some percent that does not fall with h, give Quadrature a Gauss degree."
        )
    return _named(request, _with(request, reason, outer="exact", **chosen))


def _by_fft(request: Request, reason: str) -> Rule:
    if request.settings.quadrature.weights != "volume":
        raise ValueError(
            f"The default here is outer='fft', which fits no weights to a ball. {reason} Leave "
            "weights out, or name another outer rule."
        )
    return _named(request, _with(request, reason, outer="fft"))


def _for_integrand(request: Request) -> Rule:
    """A rule whose bonds are the same from both ends, so that any energy converges."""
    reason = "It is Galerkin's method, and so converges at the order of the elements."
    has_exact = ExactRule.takes(request.geometry)
    if not request.may_take_lattice:
        return _exact(request, reason)
    seconds = math.inf
    if has_exact:
        open_inner = _with(request, reason, outer="exact", inner=max(inner_points(request)))
        seconds = request.comm.allreduce(ExactRule(request, open_inner).seconds())
    if seconds > _SHORT_WAIT:
        with suppress(ValueError, MemoryError):  # The mesh is too strongly graded.
            cheaper = "It converges for the continuous space of degree 1, and suits this mesh."
            lattice = _named(request, _with(request, cheaper, outer="lattice"))
            if _PER_LISTED_BOND * request.comm.allreduce(lattice.seconds()) < seconds:
                return lattice
    return _exact(request, reason)


def _for_convolution(request: Request) -> Rule:
    settings = request.settings
    if settings.boundary == "local" or settings.has_function:
        return _corrected(request)
    has_exact = ExactRule.takes(request.geometry)
    weights = settings.quadrature.weights
    if has_exact and (
        weights == "trapezoid" or (weights == "volume" and suits_trapezoids(request))
    ):
        reason = (
            "With the kernel's own values on the grid, the matrix is definite if the kernel is."
        )
        return _exact(request, reason, weights="trapezoid")
    if has_exact and request.geometry.cell.type.name != "tetrahedron":
        return _exact(request, "It is Galerkin's method, and so gives a symmetric matrix.")
    is_uniform = settings.coefficient is settings.boundary is None and request.given.is_radial
    if weights == "volume" and is_uniform and suits_trapezoids(request):
        return _by_fft(request, "The kernel is positive definite, and the cells are not affine.")
    reason = "A convolution is smooth at the end with the test function, where the points lie."
    degree = DEGREES[request.geometry.cell.type.name][not request.geometry.cell.is_simplex]
    return _named(request, _with(request, reason, outer=degree))


def _beside_local_limit(request: Request) -> Rule:
    """Gauss points misjudge the share of the bonds that a boundary cuts; see docs/method.md."""
    reason = "It counts the bonds that the boundary cuts as the local limit does."
    is_exact = _is_exact_cheap(request)
    rule = _exact(request, reason) if is_exact else _corrected(request)
    if len(request.geometry.periods) or (is_exact and not request.is_below_cells()):
        return rule
    on_lattice = dataclasses.replace(rule.quadrature, corrected=False, reason=reason)
    return LatticeRule.beside_local_limit(request, on_lattice) or rule


def _named(request: Request, quadrature: Quadrature) -> Rule:
    """The rule for a given `outer`, with a ball's grid and a lattice that suit the mesh."""
    settings = request.settings
    if quadrature.outer == "fft":
        return FftRule(request, quadrature)
    if settings.is_zero and quadrature.outer == "lattice":
        request = dataclasses.replace(request, settings=settings._replace(is_coarse=True))
    inner, needed = inner_points(request)
    if quadrature.inner is None:
        rule = _with_all_moments(request, quadrature, max(inner, needed))
    elif (LATTICE_SLACK if quadrature.outer == "lattice" else 1) * inner < needed:
        rule = _with_coarse_grid(request, quadrature, needed)
    else:
        rule = _affordable(request, quadrature)
    return rule.fitted()


def _affordable(request: Request, quadrature: Quadrature, **chosen: Any) -> Rule:
    quadrature = dataclasses.replace(quadrature, **chosen)
    kind = _BY_NAME.get(quadrature.outer, CorrectedRule if quadrature.corrected else GaussRule)
    rule = kind(request, quadrature)
    rule.require_affordable(with_matrix=not rule.may_need_no_matrix)
    return rule


def _with_all_moments(request: Request, quadrature: Quadrature, inner: int) -> Rule:
    """The rule with the coarsest grid from `inner` on whose weights match the kernel's moments."""
    first = rule = _affordable(request, quadrature, inner=inner)
    for _ in range(FINER_GRIDS if first.refines_ball else 0):
        if rule.matches_moments():
            return rule
        inner = math.ceil(1.2 * inner)
        try:
            rule = _affordable(request, quadrature, inner=inner)
        except (MemoryError, ValueError):
            break
    if first.refines_ball and not rule.matches_moments():
        raise ValueError(
            f"Up to inner={inner}, no positive weights on the ball's grid match the moments of "
            f"{request.kernel}. Use a smoother kernel, or set Quadrature.inner to do with fewer."
        )
    return rule


def _with_coarse_grid(request: Request, quadrature: Quadrature, needed: int) -> Rule:
    """The rule with the user's grid, and a warning that the mesh is finer."""
    assert quadrature.inner is not None
    # The bonds then leave some waves with hardly any stiffness, of which no term may take a part.
    rule = _affordable(request, quadrature, corrected=False)
    cure = f"Raise Quadrature.inner to {needed} or more, or leave it at None."
    try:
        _affordable(request, quadrature, inner=needed)
    except (MemoryError, ValueError):
        cure = "A fine enough grid would cost too much: use larger cells or a smaller horizon."
    horizon = request.kernel.horizon
    uncorrected = ", and the rule is left uncorrected" if quadrature.corrected else ""
    warn(
        f"The inner grid is coarser than the mesh: its spacing δ/inner is "
        f"{horizon / quadrature.inner:.3g}, and the small cells measure about "
        f"{horizon / needed:.2g}, so the solution may oscillate{uncorrected}. {cure}"
    )
    return rule
