"""Kernels whose horizon, order or shape differs from cell to cell."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from closed_forms import cellwise, energy_of, in_unit_box, quadratic
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    box,
    canonical_matrix,
    canonical_values,
    interpolated,
    irregular_mesh,
    operator,
    rates,
    relative,
    solid,
    solve,
    space,
    unit_mesh,
)
from scipy.integrate import quad
from ufl import jump

import dolfinx_nonlocal as nl


def turning(msh):
    dim = msh.topology.dim

    def matrices(x):
        A = (
            np.eye(3)[..., None] * [[[0.9]], [[0.5]], [[0.7]]]
            + 0.3 * np.eye(3, k=1)[..., None] * x[0]
        )
        return A[:dim, :dim].reshape(dim**2, -1)

    return cellwise(msh, matrices, (dim, dim))


@pytest.mark.parametrize("cell", CELLS)
def test_the_energy_of_a_quadratic_follows_the_functions(cell):
    dim = DIMENSION[cell]
    n = (9, 5, 1)[dim - 1]
    domain = box(cell, n, 0.3, perturbation=0.2)
    msh, A = domain.mesh, np.array([[0.9, 0.2, 0], [-0.1, 0.5, 0.1], [0, 0, 0.7]])[:dim, :dim]
    u, horizons, s = (
        quadratic(msh),
        *(cellwise(msh, lambda x, k=k: 0.2 + k * np.sin(5 * x[0])) for k in (0.08, 0.1)),
    )
    dB = nl.BondMeasure(msh, nl.FractionalKernel(horizons, s, scale=1, shape=A))
    energy = in_unit_box(msh)("-") * jump(u) ** 2 * dB
    for _ in range(2):
        assert nl.assemble_scalar(energy) == pytest.approx(
            energy_of(u, domain, A, horizons, -2 * s), rel=1e-3
        )
        horizons.x.array[:] *= 0.9
        s.x.array[:] *= 2


KERNELS = {
    "horizon": lambda m: nl.ConstantKernel(cellwise(m, lambda x: 0.2 + 0.2 * x[0])),
    "Gaussian": lambda m: nl.GaussianKernel(cellwise(m, lambda x: 0.2 + 0.2 * x[0]), 0.2),
    "shape": lambda m: nl.RationalKernel(0.35, shape=turning(m)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_each_cells_kernel_is_normalised(name):
    domain = box("triangle", 4, 0.55)
    msh, inside = domain.mesh, in_unit_box(domain.mesh)("-")
    z = jump(ufl.SpatialCoordinate(msh))
    assert nl.assemble_scalar(
        inside * z**2 * nl.BondMeasure(msh, KERNELS[name](msh))
    ) == pytest.approx(2, rel=1e-3)
    assert nl.assemble_scalar(
        inside * nl.BondMeasure(msh, KERNELS[name](msh), moment=0)
    ) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("outer", [None, "exact"])
@pytest.mark.parametrize("name", KERNELS)
def test_the_matrix_is_symmetric_semi_definite_and_the_same_on_any_ranks(name, outer):
    def matrix(comm):
        V = space(irregular_mesh("triangle", comm))
        return canonical_matrix(
            nl.diffusion(V, KERNELS[name](V.mesh), quadrature=nl.Quadrature(outer))
        )

    A = matrix(COMM)
    values = np.linalg.eigvalsh(A)
    assert relative(A.T, A) < 1e-12 and abs(values[0]) < 1e-10 * values[1]
    assert relative(A, matrix(MPI.COMM_SELF)) < 1e-10


@pytest.mark.parametrize("kind", ["diffusion", "convolution", "peridynamics", "zero"])
def test_a_function_with_one_value_is_that_number(kind):
    V = space(irregular_mesh("triangle"), vector=kind == "peridynamics")
    keywords = {
        "quadrature": nl.Quadrature("exact", inner=4),
        "boundary": "zero" if kind == "zero" else None,
    }
    form = nl.convolution if kind == "convolution" else operator
    horizons = 0.3, cellwise(V.mesh, lambda x: 0.3 + 1e-13 * x[0])
    assert (
        relative(
            *(canonical_matrix(form(V, nl.ConstantKernel(own), **keywords)) for own in horizons)
        )
        < 1e-9
    )


def test_a_shape_conducts_as_its_second_moment_and_passes_the_patch_test():
    domain, A = box("triangle", 9, 0.2, perturbation=0.3), np.array([[1, 0], [0.3, 0.5]])
    V, kernel = space(domain.mesh), nl.ConstantKernel(0.19, shape=A)
    exact = interpolated(V, lambda x: x[0] - 2 * x[1])
    u = solve(domain, kernel, fem.Constant(domain.mesh, 0.0), exact)
    assert relative(canonical_values(u), canonical_values(exact)) < 1e-4
    flux = nl.diffusion(V, kernel).flux(exact).x.array.reshape(-1, 2)
    assert np.allclose(flux, 2 * A @ A.T @ [1, -2] / (A**2).sum())
    assert kernel([[0.1, 0.1], [0.0, 0.1]]) == pytest.approx(
        [2 / 0.5 / (A**2).sum() * 4 / np.pi / 0.19**4, 0]
    )


@pytest.mark.parametrize("cell", ["interval"])
@pytest.mark.parametrize("as_mask", [False, True])
def test_two_horizons_converge_to_a_brute_force_sum(cell, as_mask):
    def horizon_at(x):
        return np.where(abs(x - 0.5) < 0.1, 0.04, 0.2)

    domain = box(cell, 20, 0.2)
    V, x, t = space(domain.mesh), ufl.SpatialCoordinate(domain.mesh)[0], np.linspace(-0.2, 1.2, 29)
    horizons = cellwise(domain.mesh, lambda x: horizon_at(x[0]))
    a = nl.diffusion(V, nl.ConstantKernel(horizons), quadrature=nl.Quadrature(inner=40))
    if as_mask:
        d = ufl.conditional(abs(x - 0.5) < 0.1, 0.04, 0.2)("-")
        dB = nl.BondMeasure(domain.mesh, nl.ConstantKernel(0.2, scale=0.2**3))
        a = (
            ufl.conditional(abs(jump(x)) < d, 1.5 / d**3, 0)
            * jump(ufl.TrialFunction(V))
            * jump(ufl.TestFunction(V))
            * dB
        )
    L = fem.Constant(domain.mesh, 0.0) * ufl.TestFunction(V) * ufl.dx
    u = nl.LinearProblem(a, L, bcs=[nl.volume_constraint(x, V, domain)]).solve()

    starts = np.arange(-0.2 + 5e-4, 1.2, 1e-3)
    ends = starts + np.outer(np.arange(-0.995, 1, 0.01), horizon_at(starts))
    here, there = (np.maximum(1 - abs(own[..., None] - t) / 0.05, 0) for own in (starts, ends))
    roots = np.sqrt(abs(ends - 0.5) < 0.7) / horizon_at(starts)
    changes = ((there - here) * roots[..., None]).reshape(-1, len(t))
    A, expected = changes.T @ changes, t.copy()
    expected[5:-5] -= np.linalg.solve(A[5:-5, 5:-5], (A @ t)[5:-5])
    assert relative(canonical_values(u) - t, expected - t) < 0.01


@pytest.mark.parametrize("cell", ["interval"])
def test_a_variable_order_converges_to_a_manufactured_solution(cell):
    horizon = 0.25

    def order(x):
        return 0.45 + 0.25 * np.sin(3 * x)

    def gamma(x, r):
        return (1 - order(x)) * horizon ** (2 * order(x) - 2) / r ** (1 + 2 * order(x))

    def load(x):
        def both_ways(t):  # With r = δ t⁴, the integrand is bounded.
            r = horizon * t**4
            changes = [
                2 * np.cos(2 * x + z) * np.sin(z) * (gamma(x, r) + gamma(x + z, r)) for z in (r, -r)
            ]
            return -sum(changes) * 4 * horizon * t**3

        return quad(both_ways, 0, 1, epsabs=1e-7)[0]

    errors = []
    for n in 8, 16, 32:
        domain = box(cell, n, horizon)
        kernel = nl.FractionalKernel(horizon, cellwise(domain.mesh, lambda x: order(x[0])))
        f = interpolated(
            fem.functionspace(domain.mesh, ("P", 2)), lambda x: np.array([*map(load, x[0])])
        )
        exact = ufl.sin(2 * ufl.SpatialCoordinate(domain.mesh)[0])
        errors.append(nl.error_norm(solve(domain, kernel, f, exact), exact, domain))
    assert rates(errors).min() > 1.7


def test_the_collar_is_checked_against_each_cells_own_horizon():
    domain = box("triangle", 10, 0.1)
    horizons = cellwise(
        domain.mesh, lambda x: np.where(abs(x[:2] - 0.5).max(axis=0) < 0.2, 0.3, 0.1)
    )
    solve(domain, nl.ConstantKernel(horizons), 1.0, 0.0)
    horizons.x.array[:] = 0.3
    with pytest.warns(nl.CollarWarning):
        solve(domain, nl.ConstantKernel(horizons), 1.0, 0.0)


def test_a_state_based_solid_has_its_energy_whatever_the_horizon():
    V = space(unit_mesh("triangle", 24), vector=True)
    u = interpolated(
        V,
        lambda x: np.outer([1, 0.5], np.maximum(1 - 8 * ((x[:2] - 0.5) ** 2).sum(axis=0), 0) ** 2),
    )
    horizons = 0.05, cellwise(V.mesh, lambda x: 0.04 + 0.02 * x[0])
    uniform, varying = (solid(V, own, 0.4, free_boundary=True)(u, u) for own in horizons)
    assert varying == pytest.approx(uniform, rel=0.01)


def spoilt(V, value):
    """Wrong in a corner, and so on one rank alone."""
    return cellwise(V.mesh, lambda x: np.where(x[0] + x[1] < 0.3, value, 0.3))


def varying(V):
    return nl.ConstantKernel(spoilt(V, 0.2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: nl.diffusion(V, nl.ConstantKernel(spoilt(V, 0))), "horizon must be positive"),
        (lambda V: nl.diffusion(V, nl.ConstantKernel(spoilt(V, math.nan))), "horizon holds NaN"),
        (lambda V: nl.diffusion(V, nl.FractionalKernel(0.3, spoilt(V, 1))), "between 0 and 1"),
        (lambda V: nl.diffusion(V, nl.ConstantKernel(fem.Function(V))), "on another space"),
        (lambda V: nl.ConstantKernel(0.3, shape=np.ones((2, 2))), "not singular"),
        (lambda V: nl.diffusion(V, nl.ConstantKernel(0.3, shape=np.eye(3))), "2 × 2"),
        (
            lambda V: nl.diffusion(
                V,
                nl.ConstantKernel(
                    0.3, shape=cellwise(V.mesh, lambda x: np.ones((4, x.shape[1])), (2, 2))
                ),
            ),
            "not be singular",
        ),
        (lambda V: nl.diffusion(V, varying(V), quadrature=nl.Quadrature("fft")), "same round ball"),
        (lambda V: nl.diffusion(V, varying(V), boundary="local"), "same round ball"),
        (lambda V: nl.Average(V, varying(V)), "same round ball"),
        (
            lambda V: nl.Fracture(operator(space(V.mesh, vector=True), varying(V)), energy=1),
            "same round ball",
        ),
        (lambda V: operator(space(V.mesh, vector=True), KERNELS["shape"](V.mesh)), "round ball"),
        (lambda V: nl.RadialKernel(0.3, lambda r: 0.5 - r), "with a scale"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(space(unit_mesh("triangle", 5)))
