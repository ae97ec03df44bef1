"""The default preconditioner of large problems: a cycle on the classical matrix, and a diagonal."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import DIRECT, block, clamp, interpolated, largest, operator, solid, space
from uneven import jittered_box

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.solvers import cycles


@pytest.fixture(autouse=True)
def small_problems_count_as_large(monkeypatch):
    monkeypatch.setattr(cycles, "_FEW", 0)
    monkeypatch.setattr(cycles, "_DIRECT", {1: 0, 2: 0, 3: 0})


def solved(a, bcs, **keywords):
    """The solver, after it has agreed with a direct one."""
    V = a.function_space
    f = interpolated(V, lambda x: np.cos(4 * x[: V.dofmap.bs] + 1))
    L = ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
    problem = nl.LinearProblem(a, L, bcs=bcs, **keywords)
    expected = nl.LinearProblem(a, L, bcs=bcs, petsc_options=DIRECT).solve().x.array
    assert largest(problem.solve().x.array - expected) < 1e-8 * largest(expected)
    return problem.solver


@pytest.mark.parametrize("ratio", [0.3, 3])
@pytest.mark.parametrize("vector", [False, True], ids=["diffusion", "peridynamics"])
def test_few_iterations_at_any_horizon(vector, ratio):
    domain = jittered_box("triangle", 24, ratio / 24)
    V = space(domain.mesh, vector=vector)
    a = 1e9 * operator(V, nl.RationalKernel(ratio / 24))
    solver = solved(a, [nl.volume_constraint(fem.Function(V), V, domain)])
    assert solver.pc.getType() == "python" and solver.its < 55


def test_a_mass_whose_factor_changes_and_a_zero_boundary():
    V = space(block((1, 1), (24, 24)))
    dt = fem.Constant(V.mesh, 1.0)
    bonds = nl.diffusion(V, nl.ConstantKernel(0.04, scale=70.0), boundary="zero")
    a = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx + dt * bonds
    problem = nl.LinearProblem(a, ufl.TestFunction(V) * ufl.dx, matrix_free=False)
    for dt.value in 1e-5, 1e3:
        u = problem.solve()
        assert problem.solver.pc.getType() == "python" and problem.solver.its < 45
        assert a(u, interpolated(V, lambda x: 1 + 0 * x[0])) == pytest.approx(1, rel=1e-8)


def test_a_slender_state_based_part():
    V = space(block((8, 1), (64, 8)), vector=True)
    solver = solved(solid(V, 0.3, 0.4, boundary="local"), [clamp(V, lambda x: x[0] < 1e-9)])
    assert solver.pc.getType() == "python" and solver.its < 120


@pytest.mark.parametrize("case", ["contrast", "DG", "options", "gap"])
def test_what_is_left_to_multigrid_on_the_bonds(case):
    msh = block((1, 1), (12, 12))
    if case == "gap":  # Only bonds hold the right half.
        dim = msh.topology.dim
        halves = mesh.locate_entities(msh, dim, lambda x: abs(x[0] - 0.54) > 0.035)
        apart = np.abs(mesh.compute_midpoints(msh, dim, halves)[:, 0] - 0.54) > 0.04
        msh = mesh.create_submesh(msh, dim, halves[apart])[0]
    V, k = space(msh, "DG" if case == "DG" else "Lagrange"), None
    if case == "contrast":
        k = interpolated(fem.functionspace(msh, ("DG", 0)), lambda x: 1e6 ** (x[1] > 0.5))
    a = nl.diffusion(V, nl.ConstantKernel(0.25), coefficient=k, free_boundary=True)
    msh.topology.create_connectivity(2, 2)
    held = fem.locate_dofs_topological(V, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.26))
    options = {"mg_levels_ksp_max_it": 3} if case == "options" else None
    assert solved(a, [fem.dirichletbc(0.0, held, V)], petsc_options=options).pc.getType() == "gamg"


def test_multigrid_on_the_bonds_takes_over_after_a_failure(monkeypatch):
    monkeypatch.setattr(cycles, "_DIAGONAL_SHARE", -1.0)
    domain = jittered_box("triangle", 12, 0.2)
    V = space(domain.mesh)
    a, bcs = nl.diffusion(V, nl.ConstantKernel(0.2)), [nl.volume_constraint(0.0, V, domain)]
    assert solved(a, bcs).pc.getType() == "gamg"
