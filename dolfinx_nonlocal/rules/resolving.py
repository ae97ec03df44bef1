"""Adapts a request to a kernel that is written into its integrand."""

import dataclasses
import math

import numpy as np

from ..ball import NoPositiveWeights
from ..bonds.cell_balls import CellBalls
from ..fitting.balls import TOLERANCE, BallFit
from ..fitting.probe import Probe, half_sphere
from ..runtime.checks import warn
from .inner import FINER_GRIDS, inner_points
from .request import Request

_MOST = 2**21  # Points of a ball's grid.
_OUTSIDE = 4  # In diameters, how far a ball follows an integrand beyond the body.


def with_orders(request: Request, orders: np.ndarray) -> Request:
    """The request with the powers of |z| that its ball's usual moments do not have. Collective."""
    has_mass = request.is_product or request.settings.is_general
    least, largest = request.kernels.span(orders)
    is_usual = least == largest and least in ((0, 2, 4) if has_mass else (2, 4))
    if is_usual or least > 4 or request.settings.quadrature.weights != "volume":
        return request
    return dataclasses.replace(request, powers=orders - 2)


def within_body(request: Request, probe: Probe) -> Request:
    """The request with a ball that covers the body, and is little wider. Collective."""
    kernel, settings = request.kernel, request.settings
    has_outside = settings.is_zero and not (request.is_product and not settings.is_general)
    radius = probe.diameter * (_OUTSIDE if has_outside else 1 + 1e-6)
    if kernel.horizon < 2 * radius:
        return request
    if not request.given.is_radial or (has_outside and _has_tail(probe, radius)):
        if kernel.is_infinite:
            raise ValueError(
                f"All pairs of cells do not resolve {probe.written.name}, and no ball can follow "
                "it so far. Smooth what is narrow or jumps in it, or give the kernel a finite "
                "horizon."
            )
        return request
    times = 1 if kernel.is_infinite else int(kernel.horizon / radius)
    radius = radius if kernel.is_infinite else kernel.horizon / times
    inner = settings.quadrature.inner and math.ceil(settings.quadrature.inner / times)
    smaller = request.truncated(kernel, radius)
    return dataclasses.replace(request.with_inner(inner), given=smaller, wider=times)


def _has_tail(probe: Probe, radius: float) -> bool:
    """Whether the integrand, with its kernel, matters beyond a radius."""
    radii = np.geomspace(probe.shortest.min(), min(1e3 * radius, probe.kernels.inradius), 200)
    z = (radii[:, None] * half_sphere(len(radii), probe.dim))[None].repeat(len(probe.x), axis=0)
    values = probe.even(np.arange(len(z)), probe.x[:, None], z)
    sizes = np.abs(values * probe.kernels.at(probe.rows, np.moveaxis(z, -1, 0))) * radii**probe.dim
    return bool(sizes[..., radii > radius].sum() > TOLERANCE / 5 * sizes.sum())


def fitted(request: Request, probe: Probe) -> Request:
    """The request with balls fitted to its integrand, if the usual ones fail. Collective."""
    given, name = request.settings.quadrature, probe.written.name

    def balls_of(inner: int, kept: int) -> CellBalls:
        return request.balls_with(inner, "volume", True, kept)

    usual = max(inner_points(request.with_inner(None)))
    for _ in range(FINER_GRIDS):
        if _matches_moments(request, usual):
            break
        usual = math.ceil(1.2 * usual)
    fit = BallFit(
        probe,
        balls_of,
        usual,
        request.covers and not request.settings.boundary and not request.settings.is_zero,
    )
    if not fit.groups:
        return request
    may_fit = given.weights == "volume" and given.extension == 1
    inner = given.inner or max(usual, fit.least_inner)
    while may_fit and (2 * fit.radius(inner)) ** probe.dim <= _MOST:
        try:
            if (balls := fit.fitted(inner)) is not None:
                return dataclasses.replace(request.with_inner(inner), fitted=balls)
        except NoPositiveWeights:
            pass
        if given.inner is not None:
            break
        inner = math.ceil(1.25 * inner)
    if given.inner is None and may_fit:
        raise ValueError(
            f"No grid of up to {_MOST:.0e} points in the ball resolves {name} to {TOLERANCE:.1%}. "
            "If a mask or a narrow factor in it varies in space, give that to the kernel instead, "
            "as a Function for its horizon, order or shape. Or else smooth it."
        )
    if (error := fit.error(balls_of(inner, inner))) > 4 * TOLERANCE:
        warn(
            f"The ball's grid does not resolve {name}: its integral is {error:.0%} off. Leave "
            "inner, weights and extension to the default, which fits the weights to it."
        )
    return request


def _matches_moments(request: Request, inner: int) -> bool:
    try:
        return request.balls_with(inner, "volume", True, inner).matches_moments
    except NoPositiveWeights:
        return False
