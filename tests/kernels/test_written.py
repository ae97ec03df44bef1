"""Kernels that are written into an integrand or into k(x, y): powers, masks and narrow factors."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from closed_forms import cellwise, energy_of, in_unit_box, quadratic
from dolfinx import fem
from helpers import COMM, box, dense, interpolated, relative, space, unit_mesh
from scipy.linalg import eigvalsh
from two_points import dot, wavy
from ufl import jump

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.validation

HORIZON = 0.2
FLAT = nl.ConstantKernel(HORIZON, scale=1)
ELLIPSE = np.array([[0.8, -0.2], [0.3, 0.45]])


def offset(msh):
    return jump(ufl.SpatialCoordinate(msh))


def within(msh, inverse):
    return ufl.conditional((inverse * offset(msh)) ** 2 < HORIZON**2, 1, 0)


@pytest.mark.parametrize("outer", [None, "lattice"])
def test_a_mask_is_fitted_again_when_its_constant_changes(outer):
    domain = box("triangle", 7, HORIZON)
    u, inverse = quadratic(domain.mesh, 1), fem.Constant(domain.mesh, np.eye(2) / 2)
    dB = nl.BondMeasure(domain.mesh, FLAT, quadrature=nl.Quadrature(outer))
    energy = in_unit_box(domain.mesh)("-") * within(domain.mesh, inverse) * jump(u) ** 2 * dB
    tolerance = 0.003 if outer is None else 0.03  # A lattice misjudges the volume of Ω.
    for A in np.eye(2), ELLIPSE, 1.02 * ELLIPSE:
        inverse.value = np.linalg.inv(A) / 1.000001
        assert nl.assemble_scalar(energy) == pytest.approx(
            energy_of(u, domain, A, HORIZON, 2), rel=tolerance
        )


@pytest.mark.parametrize("varies", [False, True])
def test_an_order_that_is_written_over_another_kernel(varies):
    domain = box("triangle", 6, HORIZON, perturbation=0.2)
    u, s = quadratic(domain.mesh), cellwise(domain.mesh, lambda x: 0.85 - 0.5 * varies * x[0] ** 2)
    dB = nl.BondMeasure(domain.mesh, nl.FractionalKernel(HORIZON, 0.4, scale=1))
    factor = (offset(domain.mesh) ** 2 / HORIZON**2) ** (0.4 - s("-"))
    energy = in_unit_box(domain.mesh)("-") * factor * jump(u) ** 2 * dB
    for _ in range(2):
        assert nl.assemble_scalar(energy) == pytest.approx(
            energy_of(u, domain, np.eye(2), HORIZON, -2 * s), rel=1e-3
        )
        s.x.array[:] -= 0.01


def test_a_p_energy_with_a_small_number_and_its_derivative():
    domain, p = box("triangle", 6, HORIZON), 1.5
    u = interpolated(space(domain.mesh), lambda x: x[0])
    dB = nl.BondMeasure(domain.mesh, nl.FractionalKernel(HORIZON, 0.6, scale=HORIZON**0.8))
    energy = in_unit_box(domain.mesh)("-") * (jump(u) ** 2 + 1e-16) ** (p / 2) * dB
    angular = 2 * math.pi**0.5 * math.gamma((p + 1) / 2) / math.gamma(p / 2 + 1)
    assert nl.assemble_scalar(energy) == pytest.approx(angular * HORIZON**0.3 / 0.3, rel=0.005)
    slope = dot(nl.assemble_vector(ufl.derivative(energy, u)), u)
    assert slope == pytest.approx(p * nl.assemble_scalar(energy), rel=1e-6)


@pytest.mark.two_ranks
def test_a_fitted_rule_is_shown_and_is_the_same_on_any_ranks():
    def energy(comm, **keywords):
        V = space(unit_mesh("triangle", 6, comm))
        mask = within(V.mesh, ufl.as_matrix(np.linalg.inv(ELLIPSE).tolist()))
        dB = nl.BondMeasure(V.mesh, FLAT, **keywords)
        a = nl.Form([], V) + mask * jump(ufl.TrialFunction(V)) * jump(ufl.TestFunction(V)) * dB
        return a(wavy(V, 0), wavy(V, 1)), a.rules[0]

    value, rule = energy(COMM)
    assert "fitted" in rule.reason
    assert energy(MPI.COMM_SELF, quadrature=rule)[0] == pytest.approx(value, rel=1e-10)
    with pytest.warns(UserWarning, match=r"does not resolve the integrand.*inner"):
        energy(COMM, quadrature=nl.Quadrature(inner=3, weights="minimum-norm"))


def test_a_mask_in_a_coefficient_is_fitted_and_a_crack_is_not():
    def ellipse(x, y):
        return 1.0 * (4 * (y[0] - x[0]) ** 2 + (y[1] - x[1]) ** 2 < 0.04)

    def crack(x, y):
        return 1.0 * ((x[1] - 0.43) * (y[1] - 0.43) > 0)

    domain = box("triangle", 7, HORIZON)
    V, x = space(domain.mesh), ufl.SpatialCoordinate(domain.mesh)
    exact = x[0] * (1 - x[0])
    L = np.pi / 16 * ufl.TestFunction(V) * domain.dx
    a = nl.diffusion(V, FLAT, coefficient=ellipse)
    u = nl.LinearProblem(a, L, bcs=[nl.volume_constraint(exact, V, domain)]).solve()
    assert nl.error_norm(u, exact, domain) < 1.2 * (1 / 7) ** 2 / 30**0.5  # The interpolant's.
    assert "fitted" not in nl.diffusion(V, FLAT, coefficient=crack).rules[0].reason


def test_a_narrow_ridge_over_all_pairs():
    def along(length):
        return 2 * length - 2 * length**2 * (1 - np.exp(-1 / length))

    msh = unit_mesh("triangle", 5)
    z, length = offset(msh), fem.Constant(msh, 1.0)
    form = ufl.exp(-abs(z[0]) / length - abs(z[1])) * nl.BondMeasure(msh)
    for length.value in 1.0, 0.01:
        assert nl.assemble_scalar(form) == pytest.approx(along(float(length)) * along(1), rel=5e-3)


def test_what_no_grid_resolves_is_refused():
    msh = unit_mesh("triangle", 3)
    u, r = wavy(space(msh), 0), ufl.sqrt(offset(msh) ** 2)
    kernel = nl.FractionalKernel(math.inf, 0.2)
    ripples = 1 + ufl.sign(ufl.sin(40 * r))
    with pytest.raises(ValueError, match=r"do not resolve the integrand.*finite horizon"):
        nl.assemble_scalar(ripples * jump(u) ** 2 * nl.BondMeasure(msh, kernel, boundary="zero"))


@pytest.mark.parametrize("cell", ["interval"])
def test_a_singular_convolution_keeps_its_higher_eigenvalues(cell):
    V, kernel = space(unit_mesh(cell, 30)), nl.RadialKernel(0.3, lambda r: r**-0.5)
    rules = None, nl.Quadrature("exact", inner=2000)
    usual, fine = (
        dense(nl.assemble_matrix(nl.convolution(V, kernel, quadrature=q))) for q in rules
    )
    assert eigvalsh(usual, fine) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("outer", [None, "fft"])
def test_a_mexican_hat(outer):
    # Its integral is 0, and it multiplies a wave by a multiple of ξ² exp(-ξ² w²/4).
    width, domain = 0.12, box("triangle", 12, 0.5)
    kernel = nl.RadialKernel(
        0.5, lambda r: (1 - (r / 2 / width) ** 2) * np.exp(-((r / 2 / width) ** 2)), scale=0.5**4
    )
    V = space(domain.mesh)
    u, v = interpolated(V, lambda x: np.cos(5 * x[0])), fem.Function(V)
    v.interpolate(lambda x: np.cos(5 * x[0]) * (np.abs(x[:2] - 0.5) < 0.49).all(axis=0))
    factor = np.pi * width**4 * 25 / 4 * np.exp(-25 * width**2 / 4)
    a = nl.convolution(V, kernel, quadrature=nl.Quadrature(outer))
    assert a(u, v) == pytest.approx(factor * nl.assemble_scalar(u * v * ufl.dx), rel=0.02)
    with pytest.raises(ValueError, match="only a convolution takes"):
        nl.diffusion(V, kernel)


@pytest.mark.parametrize("norm", [1, math.inf])
def test_a_measure_on_a_ball_of_another_norm(norm):
    V, kernel = space(unit_mesh("triangle", 5)), nl.ConstantKernel(0.3, norm=norm)
    a = jump(ufl.TrialFunction(V)) * jump(ufl.TestFunction(V)) * nl.BondMeasure(V.mesh, kernel)
    built_in = nl.diffusion(V, kernel, quadrature=nl.Quadrature("exact"))
    assert relative(dense(nl.assemble_matrix(a)), dense(nl.assemble_matrix(built_in))) < 0.1
