"""The default rule for the continuous space of degree 1: Gauss points with a local term."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    canonical_matrix,
    dense,
    interpolated,
    jiggle,
    largest,
    operator,
    patch_error,
    relative,
    solid,
    space,
    unit_mesh,
)
from uneven import distorted_mesh, jittered_box

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.assembly import correction, laplacian
from dolfinx_nonlocal.rules.corrected import DEGREES

SIZES = {1: 30, 2: 12, 3: 4}
EXACT = nl.Quadrature("exact")


@pytest.mark.parametrize("vector", [False, True], ids=["diffusion", "peridynamics"])
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.every_case
def test_patch_test_on_uneven_cells(cell, vector):
    n = SIZES[DIMENSION[cell]]
    for ratio in 0.6, 1.7:
        domain = jittered_box(cell, n, ratio / n)
        V = space(domain.mesh, vector=vector)
        (rule,) = operator(V, nl.ConstantKernel(ratio / n)).rules
        assert rule.corrected and patch_error(domain, ratio / n, V) < 1e-10
    assert patch_error(domain, ratio / n, V, quadrature=nl.Quadrature(rule.outer)) > 1e-7


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_patch_test_with_the_dilatation(cell):
    dim = DIMENSION[cell]
    n = SIZES[dim]
    domain = jittered_box(cell, n, 2 / n)
    V = space(domain.mesh, vector=True)
    exact = interpolated(V, lambda x: (np.eye(dim, 3) + 0.3) @ x)
    bcs = [nl.volume_constraint(exact, V, domain)]
    L = ufl.inner(fem.Function(V), ufl.TestFunction(V)) * domain.dx
    for ratio in 0.0, 0.45:
        u = nl.LinearProblem(solid(V, 1 / n, ratio), L, bcs=bcs).solve()
        assert largest(u.x.array - exact.x.array) < 1e-9


def test_patch_test_with_coefficients_that_change():
    domain = jittered_box("triangle", 12, 0.15)
    V, kernel = space(domain.mesh), nl.ConstantKernel(0.15)
    k = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    u, a = interpolated(V, lambda x: x[0] - 2 * x[1]), nl.diffusion(V, kernel, coefficient=k)
    x = V.tabulate_dof_coordinates()
    is_far = (abs(x[:, :2] - 0.5) < 0.49).all(axis=1) & (abs(x[:, 0] - 0.5) > 0.35)
    for left, right in (1, 1e6), (3e-4, 2):
        k.interpolate(lambda x, left=left, right=right: np.where(x[0] < 0.5, left, right))
        forces = a.action(u).x.array / np.where(x[:, 0] < 0.5, left, right)
        assert largest(forces[is_far]) < 1e-10
    assert patch_error(domain, 0.15, coefficient=lambda x, y: 2.5) < 1e-10


@pytest.mark.parametrize("vector", [False, True], ids=["diffusion", "peridynamics"])
@pytest.mark.parametrize("cell", CELLS)
def test_a_local_limit_leaves_the_classical_forces_on_all_nodes(cell, vector):
    dim = DIMENSION[cell]
    counts = [(30,), (16, 5), (4, 3, 3)][dim - 1]
    msh = distorted_mesh(np.random.default_rng(3), cell, counts, 4, comm=MPI.COMM_WORLD)
    V = space(msh, vector=vector)
    u = interpolated(V, lambda x: (np.eye(V.dofmap.bs, 3) + 0.3) @ x)
    flux = ufl.grad(u)
    if vector:
        flux = (2 * ufl.sym(flux) + ufl.tr(flux) * ufl.Identity(dim)) / (dim + 2)
    expected = nl.assemble_vector(ufl.inner(flux, ufl.grad(ufl.TestFunction(V))) * ufl.dx).array
    errors = []
    for corrected in True, False:
        rule = nl.Quadrature(DEGREES[cell][1], corrected=corrected)
        a = operator(V, nl.ConstantKernel(2.1), boundary="local", quadrature=rule)
        errors.append(largest(a.action(u).x.array[: len(expected)] - expected) / largest(expected))
    assert errors[0] < 2e-5 and errors[0] < errors[1] / 100


@pytest.mark.parametrize("boundary", [None, "cut", "zero"])
def test_beside_a_boundary_it_is_near_the_exact_rule(boundary):
    V, kernel = space(jiggle(unit_mesh("triangle", 20), 0.01)), nl.ConstantKernel(0.1)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    L = ufl.exp(x[0] + x[1] ** 2) * v * ufl.dx
    forms = (
        nl.diffusion(V, kernel, boundary=boundary, quadrature=rule)
        for rule in (nl.Quadrature(corrected=True), EXACT)
    )
    ours, exact = (nl.LinearProblem(a + 10 * u * v * ufl.dx, L).solve().x.array for a in forms)
    assert largest(ours - exact) < 0.01 * largest(exact)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_free_boundary_in_3d_is_near_the_exact_rule(cell):
    V, kernel = space(unit_mesh(cell, 6)), nl.ConstantKernel(0.28)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    L = ufl.sin(3 * x[0] - 1.5) * v * ufl.dx
    forms = (nl.diffusion(V, kernel, free_boundary=True, quadrature=q) for q in (None, EXACT))
    ours, exact = (nl.LinearProblem(a + u * v * ufl.dx, L).solve().x.array for a in forms)
    assert largest(ours - exact) < 0.02 * largest(exact)


@pytest.mark.parametrize("vector", [False, True], ids=["diffusion", "peridynamics"])
def test_the_matrix_depends_on_neither_ranks_nor_units_nor_place(vector):
    def matrix(comm, unit=1.0, shift=0.0):
        msh = jiggle(unit_mesh("triangle", 36 - 22 * vector, comm), 0.004)
        msh.geometry.x[:, :2] = unit * (msh.geometry.x[:, :2] + shift)
        return canonical_matrix(operator(space(msh, vector=vector), nl.ConstantKernel(0.1 * unit)))

    expected = matrix(MPI.COMM_SELF)
    assert relative(matrix(MPI.COMM_WORLD), expected) < 1e-10
    assert relative(matrix(MPI.COMM_WORLD, 1e-6, 30.0), expected) < 1e-9


@pytest.mark.parametrize("vector", [False, True], ids=["diffusion", "peridynamics"])
def test_few_points_give_a_wave_its_energy(vector):
    V, kernel = (
        space(jiggle(unit_mesh("triangle", 20), 0.01), vector=vector),
        nl.ConstantKernel(0.1),
    )
    u = interpolated(V, lambda x: np.sin(9 * x[: V.dofmap.bs] + 4 * x[1]))
    forms = operator(V, kernel), operator(V, kernel, quadrature=EXACT)
    ours, exact = (a(u, u) for a in forms)
    assert ours == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_missing_collar_is_seen_on_either_side(side):
    V = space(jiggle(unit_mesh("triangle", 20), 0.01))
    held = fem.locate_dofs_geometrical(
        V,
        lambda x: (abs(x[1] - 0.5) > 0.2) | (side * (x[0] - 0.5) > 0.2) | (abs(x[0] - 0.5) > 0.42),
    )
    with pytest.warns(nl.CollarWarning):
        nl.assemble_matrix(operator(V, nl.ConstantKernel(0.1)), [fem.dirichletbc(0.0, held, V)])


@pytest.mark.serial
def test_the_bound_keeps_a_finely_graded_spot_definite(monkeypatch):
    def least_eigenvalue():
        A = dense(nl.assemble_matrix(operator(V, nl.ConstantKernel(3.0))))
        scales = np.diag(A) ** -0.5
        return np.linalg.eigvalsh(scales * A * scales[:, None])[0]

    msh = distorted_mesh(np.random.default_rng(0), "triangle", [20, 20])
    x = msh.geometry.x[:, :2]
    x -= 10
    x *= (np.linalg.norm(x, axis=1, keepdims=True) / 7).clip(0.1, 1)
    V = space(msh, vector=True)
    assert least_eigenvalue() > -1e-11
    monkeypatch.setattr(correction, "SPARE", np.inf)
    assert least_eigenvalue() < -1e-3


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("cell", CELLS[1:])
def test_no_negative_eigenvalue(cell, seed):
    rng, dim = np.random.default_rng([seed, len(cell)]), DIMENSION[cell]
    grading, stretch = [(30, 1), (1, 10), (rng.uniform(1, 30), rng.uniform(1, 3))][seed % 3]
    is_solid = seed >= 3
    # In cells of the smallest size. A 3D mesh that is small enough has no whole ball beyond 3.
    horizon = np.exp(rng.uniform(np.log(0.1), np.log(16 if dim == 2 or grading > 10 else 3)))
    counts = [{2: 22, 3: 7 - is_solid}[dim]] * dim
    V = space(distorted_mesh(rng, cell, counts, grading, stretch), vector=is_solid)
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    k.x.array[:] = 10 ** rng.uniform(-3, 3, len(k.x.array))
    A = dense(
        nl.assemble_matrix(
            operator(V, nl.RationalKernel(horizon), coefficient=k if seed % 2 else None)
        )
    )
    assert relative(A.T, A) < 1e-13
    scales = np.diag(A) ** -0.5
    assert np.linalg.eigvalsh(scales * A * scales[:, None])[0] > -1e-11


def test_a_correction_that_is_not_found_says_so(monkeypatch):
    def hasty(A, make=laplacian._conjugate_gradients):
        solver = make(A)
        solver.setTolerances(max_it=1)
        return solver

    monkeypatch.setattr(laplacian, "_conjugate_gradients", hasty)
    domain = nl.create_box(COMM, [(0, 0), (1, 1)], 8, 0.2, perturbation=0.2)
    with pytest.raises(nl.SolverFailure, match="patch correction did not converge"):
        nl.assemble_matrix(nl.diffusion(space(domain.mesh), nl.ConstantKernel(0.2)))
