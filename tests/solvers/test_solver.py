"""Singular and floating systems, units, and unsymmetric terms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    COMM,
    DIRECT,
    arrays_of,
    box,
    clamp,
    dense,
    gathered,
    integral,
    interpolated,
    irregular_mesh,
    largest,
    mesh_from,
    operator,
    relative,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

KERNEL = nl.ConstantKernel(0.25)
SOLVERS = [
    None,
    DIRECT,
    {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-4},
]


def free(V, kernel=KERNEL, **options):
    return operator(V, kernel, free_boundary=True, **options)


def two_squares(vector):
    points, cells = arrays_of("triangle", 5)
    points, cells = np.vstack([points, points + 3]), np.vstack([cells, cells + len(points)])
    return space(mesh_from("triangle", points, cells), vector=vector)


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize(("pull", "weight"), [(1e9, 1), (0, 1), (1, 0)])
def test_a_direction_that_nothing_holds_is_named(options, pull, weight):
    V = space(unit_mesh("triangle", 8), vector=True)
    bcs = [clamp(V, lambda x: x[0] < 0.2, 0.0, 0), clamp(V, lambda x: x[0] > 0.8, float(pull), 0)]
    L = fem.Constant(V.mesh, float(weight)) * ufl.TestFunction(V)[1] * ufl.dx
    with pytest.raises(RuntimeError, match=r"nothing keeps the body from moving in y\."):
        nl.LinearProblem(free(V), L, bcs=bcs, petsc_options=options).solve()


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("vector", [False, True])
def test_a_loose_part_is_named(options, vector):
    V = two_squares(vector)
    L, bcs = 0.0 * ufl.TestFunction(V) ** 2 * ufl.dx(V.mesh), [clamp(V, lambda x: x[0] < 0.3, 1.0)]
    with pytest.raises(RuntimeError, match=r"the part around \(3.5, 3.5\).*floating=True"):
        nl.LinearProblem(free(V), L, bcs=bcs, petsc_options=options).solve()
    uh = nl.LinearProblem(free(V), L, bcs=bcs, floating=True).solve()
    expected = np.repeat(V.tabulate_dof_coordinates()[:, 0] < 2, V.dofmap.bs)
    assert largest(uh.x.array - expected) < 1e-9


@pytest.mark.filterwarnings("ignore:.*ill-posed")
def test_a_pivot_and_dofs_without_bonds():
    V = space(unit_mesh("triangle", 6), vector=True)
    L = ufl.TestFunction(V)[0] * ufl.dx
    with pytest.raises(RuntimeError, match="nothing keeps the body from turning"):
        nl.LinearProblem(free(V), L, bcs=[clamp(V, lambda x: x[0] + x[1] < 0.01)]).solve()
    k = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1.0 * (x[0] < 0.5))
    with pytest.raises(RuntimeError, match="no bond and no UFL term acts on 42 of its dofs"):
        nl.LinearProblem(free(V, coefficient=k), L, bcs=[clamp(V, lambda x: x[0] < 0.2)]).solve()


@pytest.mark.parametrize("options", [None, DIRECT])
def test_a_hinge(options):
    points = [[0, 0], [1, 0], [1, 1], [2, 0.1], [2, 0.8], [0, 1]]
    V = space(mesh_from("triangle", points, [[0, 1, 2], [0, 2, 5], [2, 3, 4]]), vector=True)
    L, bcs = ufl.TestFunction(V)[1] * ufl.dx, [clamp(V, lambda x: x[0] + x[1] < 1.1, 1e3)]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = free(V, nl.ConstantKernel(1e-3)) + ufl.div(u) * ufl.div(v) * ufl.dx
    with pytest.raises(RuntimeError, match="hold every part in place"):
        nl.LinearProblem(a, L, bcs=bcs, petsc_options=options).solve()


@pytest.mark.parametrize("options", [None, DIRECT])
def test_weakly_held_bodies_are_not_singular(options):
    V = space(unit_mesh("triangle", 12))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = free(V) + 1e-8 * u * v * ufl.dx
    uh = nl.LinearProblem(a, 1e-8 * v * ufl.dx, petsc_options=options).solve()
    assert largest(uh.x.array - 1) < 1e-4
    k = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + 1e8 * (x[0] > 0.5))
    bcs = [clamp(V, lambda x: x[0] < 0.2, 2.0)]
    L = 0 * x[0] * v * ufl.dx(V.mesh)
    uh = nl.LinearProblem(free(V, coefficient=k), L, bcs=bcs, petsc_options=options).solve()
    assert largest(uh.x.array - 2) < 1e-4


@pytest.mark.parametrize("options", [None, DIRECT])
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("cell", CELLS)
def test_floating_body_equals_dense_algebra(cell, vector, options):
    V = space(irregular_mesh(cell), vector=vector)
    u, v, a = ufl.TrialFunction(V), ufl.TestFunction(V), free(V, nl.ConstantKernel(0.4))
    A = dense(nl.assemble_matrix(a))
    M = dense(nl.assemble_matrix(0 * a + ufl.inner(u, v) * ufl.dx))
    values, vectors = np.linalg.eigh(A)
    null = vectors[:, values < 1e-12 * values[-1]]
    f = np.random.default_rng(2).normal(size=len(A))
    project = np.eye(len(A)) - null @ np.linalg.solve(null.T @ M @ null, null.T @ M)
    source, (first, last) = (
        fem.Function(V),
        np.multiply(V.dofmap.index_map.local_range, V.dofmap.bs),
    )
    source.x.array[: last - first] = (project @ f)[first:last]
    source.x.scatter_forward()
    L = ufl.inner(source, v) * ufl.dx
    problem = nl.LinearProblem(a, L, floating=True, petsc_options=options)
    expected = project @ np.linalg.pinv(A, 1e-12) @ M @ project @ f
    assert (
        relative(gathered(V, problem.solve().x.array.reshape(-1, V.dofmap.bs)).ravel(), expected)
        < 1e-8
    )
    source.x.array[:] += 0.1
    with pytest.raises(ValueError, match="not balanced"):
        problem.solve()


def test_a_couple_or_advection_does_not_float():
    V = space(unit_mesh("triangle", 6), vector=True)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    with pytest.raises(ValueError, match="not balanced"):
        nl.LinearProblem(free(V), (x[0] - 0.5) * v[1] * ufl.dx, floating=True).solve()
    with pytest.raises(ValueError, match="conserves"):
        nl.LinearProblem(free(V) + u[0].dx(0) * v[0] * ufl.dx, v[0] * ufl.dx, floating=True)


@pytest.mark.validation
@pytest.mark.parametrize("options", [None, DIRECT])
@pytest.mark.parametrize(
    ("cell", "n", "vector"),
    [
        ("interval", 40, False),
        ("triangle", 14, False),
        ("triangle", 14, True),
        ("tetrahedron", 4, True),
    ],
)
def test_units_change_nothing_but_the_scale(cell, n, vector, options):
    def solved(length, factor):
        domain = box(cell, n, 1.5 / n, perturbation=0.2)
        domain.mesh.geometry.x[:] *= length
        V, x = space(domain.mesh, vector=vector), ufl.SpatialCoordinate(domain.mesh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        k, per_length = fem.Constant(V.mesh, factor), fem.Constant(V.mesh, 1 / length)
        a = operator(V, nl.RationalKernel(1.5 / n * length))
        a = k * (a + per_length**2 * ufl.inner(u, v) * ufl.dx)
        L = k * per_length**2 * (v[0] if vector else v) * domain.dx
        bcs = [nl.volume_constraint(per_length * x[0], V, domain)]
        problem = nl.LinearProblem(a, L, bcs=bcs, petsc_options=options)
        return problem.solve().x.array, problem.solver.getType(), problem.solver.its

    expected, method, iterations = solved(1.0, 1.0)
    drawn = np.random.default_rng(5).uniform([-10, -30], [5, 30], (3, 2))
    for exponents in [(-10, -30), (5, 30), (-10, 30), *drawn]:
        actual, same_method, count = solved(*10.0 ** np.array(exponents))
        assert largest(actual - expected) < 1e-9
        assert same_method == method and abs(count - iterations) <= 2


@pytest.mark.validation
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("scale", [1.0, 1e-15])
def test_the_default_follows_the_symmetry_of_the_form(vector, scale):
    domain = box("triangle", 24, 1 / 12)
    V = space(domain.mesh, vector=vector)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    speed, k = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, scale)
    a = k * (operator(V, nl.ConstantKernel(1 / 12)) + speed * ufl.inner(u.dx(0), v) * ufl.dx)
    L, bcs = k * (v[0] if vector else v) * domain.dx, [nl.volume_constraint(1.0, V, domain)]
    problem = nl.LinearProblem(a, L, bcs=bcs)
    for speed.value, method in [(0, "cg"), (20, "gmres"), (0, "cg")]:
        expected = nl.LinearProblem(a, L, bcs=bcs, petsc_options=DIRECT).solve()
        assert largest(problem.solve().x.array - expected.x.array) < 1e-10
        assert problem.solver.getType() == method and problem.solver.its < 20


def test_entity_maps_bring_in_functions_on_a_submesh():
    domain = box("triangle", 6, 0.25)
    cells = domain.cell_tags.find(1)
    inside, cell_map = mesh.create_submesh(domain.mesh, 2, cells)[:2]
    V = space(domain.mesh)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [nl.volume_constraint(1.0, V, domain)]
    totals = []
    for msh, maps in [(domain.mesh, None), (inside, [cell_map])]:
        f = interpolated(space(msh), lambda x: 1 + 9 * x[0])
        a, L = nl.diffusion(V, KERNEL) + f * u * v * domain.dx, 3 * f * v * domain.dx
        if maps:
            with pytest.raises(ValueError, match="entity_maps"):
                nl.LinearProblem(a, L, bcs=bcs)
        problem = nl.LinearProblem(a, L, bcs=bcs, entity_maps=maps)
        f.x.array[:] *= 2
        totals.append(integral(problem.solve() * domain.dx))
    assert totals[0] > 1.1 and totals[1] == pytest.approx(totals[0], rel=1e-11)


@pytest.mark.parametrize("interpolates", [False, True])
def test_a_rank_may_leave_out_a_constraint_without_dofs(interpolates):
    msh = unit_mesh("interval", 40)
    domain = nl.Domain(
        msh, mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] > 0.09), 1)
    )
    V, level = space(msh), fem.Constant(msh, 1.0)
    bc = nl.volume_constraint(1.0 * level + 1 if interpolates else level, V, domain)
    a, L = free(V, nl.ConstantKernel(0.05)), ufl.TestFunction(V) * ufl.dx
    problem = nl.LinearProblem(a, L, bcs=[bc] if len(bc.dof_indices()[0]) else [])
    level.value = 4
    expected = problem.solve().x.array.copy()
    assert largest(nl.LinearProblem(a, L, bcs=[bc]).solve().x.array - expected) < 1e-12


@pytest.mark.skipif(COMM.size == 1, reason="needs ranks that differ")
def test_values_that_differ_between_ranks_are_refused():
    V = space(unit_mesh("triangle", 4))
    with pytest.raises(ValueError, match="horizon differs between ranks"):
        nl.diffusion(V, nl.ConstantKernel(0.2 + 0.01 * COMM.rank))
    with pytest.raises(ValueError, match="factor of the form differs"):
        COMM.rank * nl.diffusion(V, KERNEL)
    with pytest.raises(TypeError, match="list of DirichletBC"):
        nl.assemble_matrix(nl.diffusion(V, KERNEL), ["wall"] * COMM.rank)
