"""Cut bonds, their local limit, and bodies made of some cells."""

import numpy as np
import pytest
import ufl
from brute_force import gauss_matrix
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    DIRECT,
    arrays_of,
    canonical_matrix,
    cells_where,
    clamp,
    dense,
    integral,
    interpolated,
    irregular_mesh,
    largest,
    mesh_from,
    misses_slit,
    operator,
    relative,
    slit_mesh,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

KERNEL = nl.RationalKernel(0.37)
RULES = [2, "exact", "lattice"]


def matrix(a):
    return dense(nl.assemble_matrix(a))


@pytest.mark.validation
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("cell", CELLS[1:])
def test_a_closed_slit_cuts_as_brute_force_does(cell, family):
    V, rule = space(slit_mesh(cell, 4, amplitude=0.2), family, vector=True), nl.Quadrature(2, 3)
    A = matrix(operator(V, KERNEL, quadrature=rule, boundary="cut"))
    assert relative(A, gauss_matrix(V, KERNEL, rule, is_kept=misses_slit)) < 1e-11


@pytest.mark.validation
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_rules_agree_around_a_slit(cell):
    V = space(slit_mesh(cell, 4))
    exact, *others = (
        matrix(nl.diffusion(V, KERNEL, quadrature=rule, boundary="cut"))
        for rule in (
            nl.Quadrature("exact", 3),
            nl.Quadrature(29, 3),
            nl.Quadrature("lattice", 3, samples=24),
        )
    )
    assert all(relative(other, exact) < 0.02 for other in others)


@pytest.mark.parametrize("outer", [None, *RULES])
@pytest.mark.parametrize("cell", CELLS)
def test_nothing_is_cut_in_a_convex_body(cell, outer):
    V, kernel, rule = space(unit_mesh(cell, 3)), nl.ConstantKernel(2 / 3), nl.Quadrature(outer)
    forms = [
        nl.diffusion(V, kernel, quadrature=rule, boundary=b, free_boundary=True)
        for b in (None, "cut")
    ]
    assert relative(*map(matrix, forms)) < 1e-13


@pytest.mark.parametrize("gap", [0, 1e-6, 0.1])
@pytest.mark.parametrize("outer", [1, *RULES])
@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_separate_bodies_exert_no_force(cell, outer, gap):
    # With one Gauss point and no gap, bonds end exactly where the bodies touch.
    points, cells = arrays_of(cell, 3)
    points, cells = (
        np.vstack([points, points + (1 + gap) * np.eye(len(points.T))[0]]),
        np.vstack([cells, cells + len(points)]),
    )
    V = space(mesh_from(cell, points, cells), vector=True)
    u = fem.Function(V)
    u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells_where(V.mesh, lambda x: x[0] > 1)]] = 1
    u.x.scatter_forward()
    for boundary in ("cut", "local"):
        a = solid(
            V,
            2 / 3,
            0.3,
            boundary=boundary,
            quadrature=nl.Quadrature(outer, 3 - (cell != "triangle")),
        )
        assert largest(a.action(u).x.array) < 1e-13
    assert solid(V, 2 / 3)(u, u) > 0.1


@pytest.mark.parametrize("ratio", [None, 0.0, 0.45])
@pytest.mark.parametrize("boundary", ["cut", "local"])
@pytest.mark.parametrize("outer", RULES)
@pytest.mark.parametrize("cell", CELLS)
def test_symmetric_and_semi_definite_with_the_rigid_motions_as_null_space(
    cell, outer, boundary, ratio
):
    dim = DIMENSION[cell]
    msh = (
        irregular_mesh(cell)
        if dim == 1
        else slit_mesh(cell, 10 - 2 * dim - 2 * (dim == 3), amplitude=0.2 * (outer != "exact"))
    )
    A = matrix(
        solid(
            space(msh, vector=True),
            0.2 * dim,
            ratio,
            boundary=boundary,
            quadrature=nl.Quadrature(outer),
        )
    )
    values, count = np.linalg.eigvalsh(A), dim * (dim + 1) // 2
    assert relative(A, A.T) < 1e-13 and np.abs(values[:count]).max() < 1e-13 * values[-1]
    assert values[count] > 1e-5 * values[-1]


@pytest.mark.parametrize("cell", CELLS)
def test_a_horizon_far_beyond_the_body_leaves_the_local_matrix(cell):
    V = space(unit_mesh(cell, 1))
    local = petsc.assemble_matrix(
        fem.form(ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx)
    )
    local.assemble()
    with pytest.warns(UserWarning, match="inner grid is coarser"):
        a = nl.diffusion(V, nl.ConstantKernel(9), boundary="local", quadrature=nl.Quadrature(2, 3))
    assert relative(matrix(a), dense(local)) < 1e-13


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_sheet_of_one_layer_has_the_classical_stiffness(cell):
    sheet = mesh.create_box(COMM, [(0, 0, 0), (0.4, 0.4, 0.05)], (8, 8, 1), mesh.CellType[cell])
    u = interpolated(space(sheet, vector=True), lambda x: (x[0], 0 * x[0], 0 * x[0]))
    a = nl.peridynamics(u.function_space, nl.ConstantKernel(0.15), 1.0, boundary="local")
    assert a(u, u) == pytest.approx(1.2 * 0.008, rel=0.005)


@pytest.mark.parametrize("outer", [None, 8, "lattice"])
def test_coefficients_scale_the_local_limit_too(outer):
    V, rule = space(slit_mesh("triangle", 6, amplitude=0.2), vector=True), nl.Quadrature(outer)
    cellwise = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 3 + 0 * x[0])
    for boundary in ("cut", "local"):
        A = matrix(solid(V, 0.3, 0.4, 3.0, boundary=boundary, quadrature=rule))
        for k in [cellwise] + [lambda x, y: 3.0] * bool(outer):
            assert (
                relative(
                    matrix(solid(V, 0.3, 0.4, coefficient=k, boundary=boundary, quadrature=rule)), A
                )
                < 1e-12
            )


@pytest.mark.parametrize("outer", RULES)
def test_cells_give_the_form_of_their_submesh(outer):
    msh = unit_mesh("triangle", 8)
    cells = cells_where(msh, lambda x: (x[0] < 0.5) | (x[1] < 0.25))
    part, values = mesh.create_submesh(msh, 2, cells)[0], []
    for body, chosen in [(msh, cells), (part, None)]:
        u = interpolated(space(body, vector=True), lambda x: (np.sin(5 * x[0] * x[1]), x[0] ** 2))
        options = {"cells": chosen, "quadrature": nl.Quadrature(outer), "free_boundary": True}
        values.append(
            [
                solid(u.function_space, 0.3, 0.1, boundary=b, **options)(u, u)
                for b in (None, "cut", "local")
            ]
        )
    assert values[0] == pytest.approx(values[1], rel=1e-12)


def test_invariant_under_renumbering_translation_and_scaling():
    random, msh = np.random.default_rng(4), slit_mesh("triangle", 6, COMM.Split(COMM.rank), 0.2)
    points, cells = msh.geometry.x[:, :2], msh.geometry.dofmaps[0]
    order = random.permutation(len(points))

    def assembled(points, cells, horizon=0.3):
        V = space(mesh_from("triangle", points, cells), vector=True)
        return canonical_matrix(
            solid(V, horizon, 0.4, boundary="local", quadrature=nl.Quadrature(8))
        )

    A = assembled(points, cells)
    assert (
        relative(assembled(points[order], random.permuted(np.argsort(order)[cells], axis=1)), A)
        < 1e-12
    )
    assert relative(assembled(points + np.array([1e3, -3e2]), cells), A) < 1e-9
    assert relative(assembled(points * 1e-9, cells, 0.3e-9), A) < 1e-12


def test_value_action_flux_and_reactions():
    V = space(irregular_mesh("quadrilateral"))
    k = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + x[0])
    u, v = interpolated(V, lambda x: 2 * x[0] - x[1]), interpolated(V, lambda x: np.sin(x[1]))
    a = (
        3 * nl.diffusion(V, KERNEL, coefficient=k, boundary="local")
        + ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V) * ufl.dx
    )
    A, owned = nl.assemble_matrix(a), V.dofmap.index_map.size_local
    forces = A @ u.x.petsc_vec
    assert largest(a.action(u).x.array[:owned] - forces.array) < 1e-13
    assert a(u, v) == pytest.approx(forces.dot(v.x.petsc_vec), rel=1e-12)
    assert largest(a.flux(u).x.array - np.outer(3 * k.x.array, [2, -1]).ravel()) < 1e-12

    bcs = [clamp(V, lambda x: x[0] < 0.1, 1.0), clamp(V, lambda x: x[1] < 0.1)]
    problem = nl.LinearProblem(
        nl.diffusion(V, KERNEL, boundary="local"), ufl.TestFunction(V) * ufl.ds, bcs=bcs
    )
    with pytest.raises(RuntimeError, match="Call solve"):
        problem.reaction(bcs[0])
    problem.solve()
    assert sum(map(problem.reaction, bcs)) == pytest.approx(
        -integral(1 * ufl.ds(V.mesh)), rel=1e-10
    )
    with pytest.raises(ValueError, match="not one of the problem's"):
        problem.reaction(clamp(V, lambda x: x[0] > 0.9))
    with pytest.raises(ValueError, match="another function space"):
        a(u, k)


def test_loads_and_constraints_on_facets_warn_unless_they_are_well_posed():
    V = space(unit_mesh("triangle", 8))
    u, v, load = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    layer, edge = clamp(V, lambda x: x[0] < 0.4), clamp(V, lambda x: x[0] > 0.99)
    a = nl.diffusion(V, KERNEL, boundary="cut")
    problem, load.value = nl.LinearProblem(a, load * v * ufl.ds, bcs=[layer]), 1
    with pytest.warns(UserWarning, match="load on facets.*boundary='local'"):
        problem.solve()
    with pytest.warns(UserWarning, match="constraint on facets.*boundary='local'"):
        nl.LinearProblem(a, v * ufl.dx, bcs=[layer, edge])
    for posed in (
        nl.diffusion(V, KERNEL, boundary="local"),
        nl.diffusion(V, nl.FractionalKernel(0.3, 0.75), boundary="cut"),
        a + ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    ):
        nl.LinearProblem(posed, v * ufl.ds, bcs=[edge], petsc_options=DIRECT).solve()


@pytest.mark.parametrize(
    ("family", "options", "error", "message"),
    [
        ("DG", {"boundary": "local"}, ValueError, "continuous space"),
        ("Lagrange", {"boundary": "free"}, ValueError, "boundary must be"),
        (
            "Lagrange",
            {"boundary": "local", "quadrature": nl.Quadrature(extension=0)},
            ValueError,
            "extension",
        ),
        ("Lagrange", {"cells": []}, ValueError, "empty on every rank"),
        ("Lagrange", {"cells": [0, 1000 * (COMM.rank == 0)]}, ValueError, "local cell indices"),
        ("Lagrange", {"cells": [True, False]}, TypeError, "flatnonzero"),
        ("Lagrange", {"poissons_ratio": 0.5}, ValueError, "between -1 and 1/2"),
        ("Lagrange", {"poissons_ratio": "0.3"}, TypeError, "poissons_ratio"),
    ],
)
def test_refusals(family, options, error, message):
    with pytest.raises(error, match=message):
        solid(space(unit_mesh("triangle", 4), family, vector=True), 0.4, **options)
