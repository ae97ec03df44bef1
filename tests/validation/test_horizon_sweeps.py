"""Random problems with a zero boundary, against a pixel solver and a closed form."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import block, integral, interpolated, largest
from scipy.interpolate import RectBivariateSpline
from wide_horizons import ball_centre, ball_error, graded_ball, pixel_solution, zero_solution

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.validation


def test_a_turned_rectangle_with_any_horizon(seed):
    rng = np.random.default_rng([seed, 1])
    size = np.array([1, rng.uniform(0.4, 1)])
    horizon, unit = 10 ** rng.uniform(-0.9, 0.2), 10 ** rng.uniform(-6, 3)
    counts = np.rint(size * rng.uniform(50, 70) * [1, rng.choice([1, 2.5])]).astype(int)
    msh = block(size, counts, rng.choice(["triangle", "quadrilateral"]))
    x = msh.geometry.x[:, :2]
    x[:, 0] += rng.choice([0, 0.05]) * np.sin(2 * np.pi * x[:, 0])
    angle = rng.choice([0, rng.uniform(0, 2 * np.pi)])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    x[:] = unit * x @ turn
    u = zero_solution(msh, nl.ConstantKernel(unit * horizon))[0]

    pixels = np.rint(400 * size).astype(int)
    axes = [(np.arange(n) + 0.5) * width / n for n, width in zip(pixels, size, strict=True)]
    values = unit**2 * pixel_solution(size, horizon, pixels)
    spline = RectBivariateSpline(*axes, values, bbox=[0, size[0], 0, size[1]])

    def expected(x):
        return spline.ev(*(turn @ x[:2] / unit))

    total = values.mean() * size.prod() * unit**2
    assert integral(u * ufl.dx) == pytest.approx(total, rel=5e-4)
    fine = interpolated(fem.functionspace(msh, ("Lagrange", 2)), expected)
    assert integral((u - fine) ** 2 * ufl.dx) < 2e-3**2 * integral(fine**2 * ufl.dx)
    assert (
        largest(u.x.array - interpolated(u.function_space, expected).x.array) < 5e-3 * values.max()
    )


def test_the_fractional_laplacian_on_a_graded_ball(seed):
    rng = np.random.default_rng([seed, 2])
    s, power = rng.uniform(0.1, 0.9), rng.uniform(1.5, 2.0)
    cell = rng.choice(["interval", "triangle", "quadrilateral"])
    msh = graded_ball(cell, rng.integers(25, 35) * (8 if cell == "interval" else 2), power)
    u = zero_solution(msh, nl.FractionalKernel(math.inf, s))[0]
    assert ball_error(u, s) < 0.008
    # Towards the boundary no mesh follows the power s of the distance.
    squares = (u.function_space.tabulate_dof_coordinates() ** 2).sum(axis=1).clip(0, 1)
    values = u.x.array / ball_centre(msh.topology.dim, s)
    assert largest((values - (1 - squares) ** s)[squares < 0.8]) < 0.005
    assert largest(values) < 1.005 and largest(values.clip(None, 0)) == 0
