"""The default solver on systems that CG and multigrid cannot take."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from helpers import DIRECT, integral, interpolated, largest, space, unit_mesh

import dolfinx_nonlocal as nl


def fractional(V, s=0.5):
    return nl.diffusion(V, nl.FractionalKernel(math.inf, s), boundary="zero")


def mixed(msh, *families):
    parts = [basix.ufl.element(family, msh.basix_cell(), 1) for family in families]
    return fem.functionspace(msh, basix.ufl.mixed_element(parts))


@pytest.mark.parametrize("modulus", [1.0, 2e11, 1e-14])
@pytest.mark.parametrize("options", [None, DIRECT], ids=["default", "LU"])
def test_eringens_bar_with_zeros_on_its_diagonal(options, modulus):
    W = mixed(unit_mesh("interval", 40), "Lagrange", "DG", "DG")
    (u, e, s), (v, de, ds) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    E = fem.Constant(W.mesh, modulus)
    kernel = nl.RadialKernel(1.0, lambda r: 5 * np.exp(-10 * r), scale=1.0)
    a = E * nl.convolution(W.sub(1), kernel) / 2
    a += ((E * e / 2 - s) * de + (u.dx(0) - e) * ds + s * v.dx(0)) * ufl.dx
    left = mesh.locate_entities_boundary(W.mesh, 0, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(0), 0, left), W.sub(0))]
    w = nl.LinearProblem(a, E * v * ufl.ds, bcs=bcs, petsc_options=options).solve()
    assert integral(w[1] * ufl.dx) == pytest.approx(1.058579, rel=1e-3)


@pytest.mark.parametrize(("cell", "n"), [("interval", 20), ("triangle", 38)])
def test_optimal_control_of_the_fractional_laplacian(cell, n):
    W = mixed(unit_mesh(cell, n), "Lagrange", "Lagrange")
    (y, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = fractional(W.sub(0)) + fractional(W.sub(1)) + (1e4 * p * v - y * q) * ufl.dx
    w = nl.LinearProblem(a, -q * ufl.dx).solve()
    assert (a.terms[0].assemblies == 0) == (cell == "triangle")
    forces = fem.assemble_vector(fem.form(-q * ufl.dx))
    forces.scatter_reverse(la.InsertMode.add)
    is_free = ~(a.terms[0].held() | a.terms[1].held())
    residual = (a.action(w).x.array - forces.array)[: len(is_free)][is_free]
    assert largest(residual) < 1e-7 * largest(forces.array)
    if cell == "interval":
        assert integral(w[0] * ufl.dx) == pytest.approx(0.968, rel=1e-3)


@pytest.mark.parametrize("kind", ["fractional", "wide", "assembled"])
def test_helmholtzs_equation_in_a_sweep_of_frequencies(kind):
    V = space(unit_mesh("triangle", 20))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rule = nl.Quadrature(5 if kind == "assembled" else "fft")
    a = nl.diffusion(V, nl.ConstantKernel(0.13), boundary="zero", quadrature=rule)
    k = fem.Constant(V.mesh, 0.0)
    a = (fractional(V, 0.75) if kind == "fractional" else a) - k * u * v * ufl.dx
    problem = nl.LinearProblem(a, v * ufl.dx)
    direct = nl.LinearProblem(a, v * ufl.dx, petsc_options=DIRECT)
    for k.value in 1, 33, 140, 2:
        expected = direct.solve().x.array
        assert largest(problem.solve().x.array - expected) < 1e-7 * largest(expected)


@pytest.mark.parametrize("way", ["linear", "Newton"])
def test_mumps_gets_more_workspace_if_it_asks(way):
    V = space(unit_mesh("triangle", 40))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = nl.diffusion(V, nl.ConstantKernel(0.05), free_boundary=True) + u * v * ufl.dx
    short = DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": -90}
    if way == "linear":
        problem = nl.LinearProblem(a, v * ufl.dx, petsc_options=short)
    else:
        problem = nl.NonlinearProblem(a, -v * ufl.dx, fem.Function(V), petsc_options=short)
    assert largest(problem.solve().x.array - 1) < 1e-9


def test_a_solver_that_the_user_has_chosen_is_not_replaced():
    V = space(unit_mesh("triangle", 12))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = fractional(V, 0.75) - 33 * u * v * ufl.dx
    with pytest.raises(nl.SolverFailure, match="INDEFINITE"):
        nl.LinearProblem(a, v * ufl.dx, petsc_options={"ksp_type": "cg"}).solve()


def test_newtons_method_with_an_indefinite_jacobian():
    V = space(unit_mesh("triangle", 12))
    u, v = fem.Function(V), ufl.TestFunction(V)
    a = fractional(V, 0.75)
    F = (u**3 - 20 * u - 1) * v * ufl.dx
    nl.NonlinearProblem(a, F, u).solve()
    assert a(u, u) == pytest.approx(-integral(ufl.replace(F, {v: u})), rel=1e-8)
    assert integral(u * ufl.dx) < 0


@pytest.mark.parametrize(
    "kernel",
    [nl.FractionalKernel(math.inf, 0.5), nl.ConstantKernel(0.2)],
    ids=["infinite", "finite"],
)
def test_an_obstacle_needs_no_matrix(kernel):
    V = space(unit_mesh("triangle", 24))
    a = nl.diffusion(V, kernel, boundary="zero")
    F = -3.0 * ufl.TestFunction(V) * ufl.dx
    upper = interpolated(V, lambda x: 0.2 + 0 * x[0])
    u = nl.NonlinearProblem(a, F, fem.Function(V), bounds=(None, upper)).solve()
    assert a.terms[0].assemblies == 0 and largest(u.x.array) == pytest.approx(0.2)
    expected = nl.NonlinearProblem(a, F, fem.Function(V), bounds=(None, upper), matrix_free=False)
    assert largest(u.x.array - expected.solve().x.array) < 1e-8
