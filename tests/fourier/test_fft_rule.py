"""The FFT rule, a zero boundary and the fractional Laplacian, against closed forms and limits."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers import (
    COMM,
    DIMENSION,
    DIRECT,
    block,
    box,
    canonical_matrix,
    canonical_values,
    drawn,
    integral,
    interpolated,
    jiggle,
    largest,
    relative,
    space,
    unit_mesh,
    value_at,
)
from wide_horizons import ball_error, exact_integral, graded_ball, lowest_eigenvalues, zero_solution

import dolfinx_nonlocal as nl

FFT = nl.Quadrature("fft")
# ∫u on the unit square for b = 1, extrapolated from nlfem and from a collocation solver.
LIMITS = {0.1: 0.043193, 0.11: 0.044066, 0.137: 0.046487}


def fractional(s):
    return nl.FractionalKernel(math.inf, s)


@pytest.mark.parametrize("horizon", LIMITS)
def test_a_zero_boundary_converges_for_any_horizon(horizon):
    runs = [zero_solution(unit_mesh("triangle", n), nl.ConstantKernel(horizon)) for n in (32, 128)]
    errors = [abs(integral(u * ufl.dx) / LIMITS[horizon] - 1) for u, _ in runs]
    assert errors[0] < 1e-3 and errors[1] < 1e-4
    assert runs[1][1] <= runs[0][1] + 3 < 40


@pytest.mark.validation
@pytest.mark.parametrize("cell", DIMENSION)
@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_a_ball_that_covers_the_body_gives_a_constant(cell, norm):
    dim = DIMENSION[cell]
    kernel = nl.ConstantKernel(3.1 if norm == 1 else 1.9, norm=norm)
    msh = jiggle(unit_mesh(cell, 5 if dim == 3 else 17), 0.01)
    inside = kernel(np.zeros((1, dim)))[0] * integral(1.0 * ufl.dx(domain=msh))
    outside = kernel.moments([[0] * dim])[0] - inside
    u = zero_solution(msh, kernel)[0]
    # What is left is the Gauss rules' error at the splines' kinks, and at the ball's edge.
    assert largest(2 * outside * u.x.array - 1) < (1e-4 if dim == 2 == norm else 4e-4)


@pytest.mark.parametrize("outer", [79, "exact"])
def test_the_other_rules_converge_to_the_same_limit(outer):
    errors = []
    for n in 20, 160:
        u, expected = (
            zero_solution(unit_mesh("interval", n), nl.ConstantKernel(0.137), quadrature=rule)[0]
            for rule in (nl.Quadrature(outer), FFT)
        )
        errors.append(largest(u.x.array - expected.x.array) / largest(u.x.array))
    assert errors[1] < min(errors[0] / 4, 2e-3)


@pytest.mark.parametrize("ratio", [0.3, 1.3])
def test_a_small_horizon_has_a_matrix_and_tends_to_the_local_problem(ratio):
    V = space(unit_mesh("triangle", 48))
    a = nl.diffusion(V, nl.ConstantKernel(ratio / 48), boundary="zero")
    u = nl.LinearProblem(a, ufl.TestFunction(V) * ufl.dx).solve()
    # The limits above grow in proportion to δ from the local problem's value.
    expected = 0.0351443 + ratio / 48 * 0.075
    assert a.terms[0].assemblies == 1
    assert integral(u * ufl.dx) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("kind", ["cells", "function"])
def test_a_zero_boundary_with_a_coefficient(kind):
    msh = unit_mesh("triangle", 24)
    k = interpolated(fem.functionspace(msh, ("DG", 0)), lambda x: 3 + 0 * x[0])
    k = k if kind == "cells" else lambda x, y: 3.0
    u = zero_solution(msh, nl.ConstantKernel(0.137), coefficient=k)[0]
    assert 3 * integral(u * ufl.dx) == pytest.approx(LIMITS[0.137], rel=0.01)


KERNELS = [
    nl.ConstantKernel(0.43),
    nl.RationalKernel(0.43, norm=1),
    nl.FractionalKernel(0.43, 0.3),
    nl.FractionalKernel(0.43, 0.8, norm=math.inf),
    nl.RadialKernel(0.43, lambda r: 1 - r),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=range(len(KERNELS)))
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_with_a_collar_a_quadratic_has_its_laplacian(cell, kernel):
    domain = box(cell, 24, 0.43)
    V = space(domain.mesh)
    x = ufl.SpatialCoordinate(domain.mesh)
    exact = x[0] ** 2 + x[0]
    a = nl.diffusion(V, kernel, quadrature=FFT)
    bcs = [nl.volume_constraint(exact, V, domain)]
    u = nl.LinearProblem(a, -2 * ufl.TestFunction(V) * domain.dx, bcs=bcs).solve()
    assert largest(u.x.array - interpolated(V, lambda x: x[0] ** 2 + x[0]).x.array) < 1e-3
    with pytest.warns(nl.CollarWarning):
        a = nl.diffusion(V, nl.ConstantKernel(0.55), quadrature=FFT)
        nl.LinearProblem(a, ufl.TestFunction(V) * domain.dx, bcs=bcs)


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("operator", [nl.diffusion, nl.convolution])
@pytest.mark.validation
def test_a_free_boundary_agrees_with_a_fine_gauss_rule(operator, family):
    V = space(jiggle(unit_mesh("quadrilateral", 7), 0.02), family)
    u, v = interpolated(V, lambda x: np.sin(3 * x[0] + x[1])), interpolated(V, lambda x: x[0] ** 2)
    rules = FFT, nl.Quadrature(9, inner=24)
    actual, expected = (operator(V, nl.RationalKernel(0.37), quadrature=q)(u, v) for q in rules)
    assert actual == pytest.approx(expected, rel=3e-3)


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(8))
def test_properties_on_stretched_and_graded_cells(seed):
    rng = np.random.default_rng(seed)
    cell = ["triangle", "quadrilateral", "interval", "triangle"][seed % 4]
    counts, power = rng.integers(3, 12, DIMENSION[cell]), rng.uniform(1, 3)
    horizon, s, unit = rng.uniform(0.3, 1.5), rng.uniform(0.1, 0.9), 10 ** rng.uniform(-6, 4)
    matrices = []
    for comm, scale, shift in (COMM, 1, 0), (MPI.COMM_SELF, unit, 7.3):
        msh = block((1, 0.6)[: len(counts)], counts, cell, comm)
        x = msh.geometry.x
        x[:, 0] **= power
        x[:, : len(counts)] = scale * (x[:, : len(counts)] + shift)
        kernel = (
            nl.FractionalKernel(scale * horizon, s)
            if seed % 3
            else nl.ConstantKernel(scale * horizon)
        )
        forms = [
            nl.diffusion(space(msh), kernel, quadrature=FFT, boundary=b) for b in (None, "zero")
        ]
        matrices.append(canonical_matrix(forms[0]) * scale ** (2 - len(counts)))
        assert np.linalg.eigvalsh(canonical_matrix(forms[1]))[0] > 0
    A = matrices[0]
    assert relative(matrices[1], A) < 1e-8 and relative(A.T, A) < 1e-12
    assert abs(A.sum(axis=1)).max() < 1e-12 * A.max()
    assert np.linalg.eigvalsh(A)[1] > 0


@pytest.mark.validation
@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(("dim", "cells", "bound"), [(1, 32, 0.01), (2, 16, 0.02), (3, 4, 0.09)])
def test_the_fractional_laplacian_converges_to_the_closed_form(dim, cells, bound, s):
    """On even cells that is at first order. For s < 1/2 the grid's error offsets most of it."""
    errors = []
    for n in (cells, 2 * cells):
        shape = "Disk(1) = {0, 0, 0, 1};" if dim == 2 else "Sphere(1) = {0, 0, 0, 1};"
        msh = mesh.create_interval(COMM, 2 * n, (-1, 1)) if dim == 1 else drawn(shape, 1 / n).mesh
        u, iterations = zero_solution(msh, nl.FractionalKernel(math.inf, s))
        errors.append(abs(integral(u * ufl.dx) / exact_integral(dim, s) - 1))
        assert iterations < 50
    assert errors[1] < bound and (errors[1] < 0.6 * errors[0] or errors[1] < bound / 6)


def test_the_fractional_laplacian_has_the_closed_forms_size():
    u = zero_solution(graded_ball("interval", 128, 2), fractional(0.5))[0]
    assert integral(u * ufl.dx) == pytest.approx(exact_integral(1, 0.5), rel=0.001)


def test_the_fractional_laplacian_in_other_units_on_one_rank_and_by_lu():
    kernel = nl.FractionalKernel(math.inf, 0.6)
    expected = canonical_values(zero_solution(jiggle(unit_mesh("triangle", 9), 0.02), kernel)[0])
    for comm, length, options in [(MPI.COMM_SELF, 1e-6, None), (COMM, 1, DIRECT)]:
        msh = jiggle(unit_mesh("triangle", 9, comm), 0.02)
        msh.geometry.x[:] *= length
        u = zero_solution(msh, kernel, petsc_options=options)[0]
        assert relative(canonical_values(u) / length**1.2, expected) < 1e-9


@pytest.mark.validation
@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(("cell", "n"), [("interval", 200), ("quadrilateral", 72)])
def test_a_graded_mesh_gains_accuracy(cell, n, s):
    even, graded = (
        zero_solution(graded_ball(cell, n, power), fractional(s), quadrature=nl.Quadrature("fft"))[
            0
        ]
        for power in (1, 2)
    )
    assert ball_error(graded, s) < min(0.8 * ball_error(even, s), 0.005)
    assert graded.x.array.min() >= 0


@pytest.mark.parametrize("rule", [None, nl.Quadrature("lattice", samples=16)], ids=["fft", "old"])
@pytest.mark.parametrize(
    ("s", "width", "counts"), [(0.75, 0.011, (40, 4)), (0.25, 0.043, (10, 16))]
)
def test_a_thin_strip_has_the_solution_of_a_line(s, width, counts, rule):
    u = zero_solution(block((1, width), counts), fractional(s), quadrature=rule)[0]
    expected = (width / 2) ** (2 * s) / math.gamma(1 + 2 * s)
    assert value_at(u, (0.5, width / 2)) == pytest.approx(expected, rel=0.02)


def test_a_value_for_a_dof_that_the_form_holds_warns():
    V = space(unit_mesh("interval", 32))
    a = nl.diffusion(V, fractional(0.75), boundary="zero")
    value = fem.Constant(V.mesh, 0.0)
    bcs = [fem.dirichletbc(value, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    problem = nl.LinearProblem(a, ufl.TestFunction(V) * ufl.dx, bcs=bcs)
    problem.solve()
    value.value = 1
    with pytest.warns(UserWarning, match="ill-posed with boundary='zero'"):
        problem.solve()


# Of (-Δ)^(3/4) on (-1, 1), by Kwaśnicki's asymptotic formula (2012). The first is 1% too high.
EIGENVALUES = (np.pi * (np.arange(1, 4) / 2 - 1 / 16)) ** 1.5


@pytest.mark.parametrize("half", [1e-3, 1.0, 1e4])
@pytest.mark.other_cells
def test_the_lowest_eigenvalues_through_the_shell_matrix(half):
    V = space(mesh.create_interval(COMM, 128, (-half, half)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = nl.diffusion(V, fractional(0.75), boundary="zero")
    shell = nl.LinearProblem(a, v * ufl.dx).A
    assert shell.getType() == "python"
    M = petsc.assemble_matrix(fem.form(u * v * ufl.dx))
    M.assemble()
    for A in shell, nl.assemble_matrix(a):
        assert lowest_eigenvalues(A, M, 3) * half**1.5 == pytest.approx(EIGENVALUES, rel=0.01)
