"""The matrix with a Gauss outer rule, against independent sums and its own properties."""

import math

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
    arrays_of,
    box,
    canonical_matrix,
    cell_values,
    coordinates,
    dense,
    irregular_mesh,
    mesh_from,
    operator,
    patch_error,
    relative,
    space,
    stripes,
    unit_mesh,
)

import dolfinx_nonlocal as nl

RULE = nl.Quadrature(outer=2, inner=3)


def assert_matches(V, kernel, quadrature=RULE, **options):
    A = dense(nl.assemble_matrix(operator(V, kernel, quadrature=quadrature, **options)))
    assert relative(A, gauss_matrix(V, kernel, quadrature, **options)) < 1e-11


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.every_case
def test_equals_brute_force(cell, family, vector):
    assert_matches(space(irregular_mesh(cell), family, vector), nl.RationalKernel(0.27))


@pytest.mark.parametrize("weights", ["volume", "minimum-norm"])
@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("cell", CELLS)
def test_every_ball_and_weighting(cell, norm, weights):
    quadrature = nl.Quadrature(outer=2, inner=3, weights=weights)
    assert_matches(space(irregular_mesh(cell)), nl.ConstantKernel(0.23, norm=norm), quadrature)


@pytest.mark.parametrize("cell", CELLS)
def test_points_on_facets_count_once(cell):
    # From a cell's centre, these offsets end on vertices, edges, faces and the mesh's boundary.
    inner = 3 if cell == "triangle" else 2
    spacing = {"triangle": 1 / 6, "tetrahedron": 1 / 8}.get(cell, 1 / 4)
    quadrature = nl.Quadrature(outer=1, inner=inner)
    assert_matches(space(unit_mesh(cell, 4)), nl.ConstantKernel(inner * spacing), quadrature)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_graded_mesh_with_a_hole_and_a_distant_body(cell):
    points, cells = arrays_of(cell, 6)
    cells = cells[np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) > 0.2]
    used, cells = np.unique(cells, return_inverse=True)
    points = points[used] ** 1.8
    msh = mesh_from(cell, np.vstack([points, points + 50]), np.vstack([cells, cells + len(used)]))
    assert_matches(space(msh), nl.ConstantKernel(0.21), nl.Quadrature(outer=2, inner=6))


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_strongly_distorted_cells(cell):
    points, cells = arrays_of(cell, 2)
    points[np.abs(points - 0.5).max(axis=1) < 0.1] += 0.48 / DIMENSION[cell]
    assert_matches(space(mesh_from(cell, points, cells)), nl.ConstantKernel(0.4))


def test_horizon_larger_than_the_mesh():
    assert_matches(space(irregular_mesh("triangle")), nl.ConstantKernel(2.0), nl.Quadrature(2, 14))


def test_many_neighbourhoods_and_growing_tables(monkeypatch):
    from dolfinx_nonlocal.assembly import assembler, sweep

    monkeypatch.setattr(sweep, "_RUN", 7)
    monkeypatch.setattr(assembler, "estimate_entries", lambda *arguments: 1)
    assert_matches(space(unit_mesh("triangle", 11)), nl.ConstantKernel(0.41), nl.Quadrature(2, 5))


@pytest.mark.parametrize("cell", CELLS)
def test_small_horizon_gives_the_local_stiffness_matrix(cell):
    V = space(irregular_mesh(cell))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    local = petsc.assemble_matrix(fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)))
    local.assemble()
    errors = []
    for horizon in (1e-1, 1e-6):
        a = nl.diffusion(V, nl.ConstantKernel(horizon), quadrature=nl.Quadrature(outer=2))
        errors.append(relative(dense(nl.assemble_matrix(a)), dense(local)))
    assert errors[0] > 1e-2 and errors[1] < 1e-8


@pytest.mark.parametrize("cell", CELLS)
def test_patch_test_on_uniform_meshes(cell):
    n = {1: 50, 2: 12, 3: 5}[DIMENSION[cell]]
    assert patch_error(box(cell, n, 1.7 / n), 1.7 / n) < 1e-11


@pytest.mark.parametrize("outer", [None, "exact"])
@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_symmetric_and_semi_definite_with_only_constants_in_the_null_space(cell, outer):
    V = space(irregular_mesh(cell))
    a = nl.diffusion(V, nl.RationalKernel(0.3), quadrature=nl.Quadrature(outer))
    A = dense(nl.assemble_matrix(a))
    eigenvalues = np.linalg.eigvalsh(A)
    assert relative(A, A.T) < 1e-14
    assert np.abs(A.sum(axis=1)).max() < 1e-14 * A.max()
    assert abs(eigenvalues[0]) < 1e-13 * A.max() and eigenvalues[1] > 1e-4 * A.max()


@pytest.mark.parametrize("outer", [4, "exact"])
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_invariant_under_renumbering_translation_and_scaling(family, outer):
    random = np.random.default_rng(1)
    points, cells = arrays_of("triangle", 5)
    points += random.uniform(-0.04, 0.04, points.shape)
    order = random.permutation(len(points))
    shuffled = random.permuted(np.argsort(order)[random.permutation(cells)], axis=1)

    def matrix(points, cells, horizon=0.3):
        V = space(mesh_from("triangle", points, cells), family)
        a = nl.diffusion(V, nl.ConstantKernel(horizon), quadrature=nl.Quadrature(outer, 4))
        return canonical_matrix(a)

    A = matrix(points, cells)
    assert relative(matrix(points[order], shuffled), A) < 1e-13
    assert relative(matrix(points + np.array([1e4, -3e3]), cells), A) < 1e-10
    assert relative(matrix(points * 1e-9, cells, 0.3e-9), A) < 1e-13


def test_flat_mesh_with_three_coordinates():
    points, cells = arrays_of("triangle", 4)
    matrices = [
        canonical_matrix(
            nl.diffusion(space(mesh_from("triangle", x, cells)), nl.ConstantKernel(0.3))
        )
        for x in (points, np.insert(points, 2, 0.5, axis=1), np.insert(points, 0, -2, axis=1))
    ]
    assert relative(matrices[1], matrices[0]) < 1e-13
    assert np.allclose(np.linalg.eigvalsh(matrices[2]), np.linalg.eigvalsh(matrices[0]))


@pytest.mark.parametrize("vector", [False, True])
def test_layout_is_dolfinxs_and_preallocation_is_exact(vector):
    V = space(mesh.create_unit_square(COMM, 9, 7), vector=vector)
    A = nl.assemble_matrix(operator(V, nl.ConstantKernel(0.2)))
    local = petsc.create_matrix(
        fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    )
    assert A.assembled and A.getSizes() == local.getSizes()
    assert A.getBlockSize() == local.getBlockSize()
    # DOLFINx's own column map goes on past V's dofs, with those that its pattern adds.
    for ours in A.getLGMap():
        assert np.array_equal(ours.indices, local.getLGMap()[0].indices)
    info = A.getInfo()
    assert info["mallocs"] == 0 and info["nz_allocated"] == info["nz_used"]


def test_constrained_rows_and_columns():
    domain = box("triangle", 4, 0.3)
    V = space(domain.mesh)
    a = nl.diffusion(V, nl.ConstantKernel(0.3))
    A = dense(nl.assemble_matrix(a, [nl.volume_constraint(1.0, V, domain)], diag=3.0))
    free = (np.abs(coordinates(V) - 0.5) < 0.49).all(axis=1)
    expected = dense(nl.assemble_matrix(a)) * np.outer(free, free) + np.diag(3.0 * ~free)
    assert np.array_equal(A, expected)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_each_kind_of_coefficient(cell, vector):
    V, kernel = space(irregular_mesh(cell), vector=vector), nl.ConstantKernel(0.27)
    assert_matches(V, kernel, coefficient=cell_values(V.mesh))
    assert_matches(V, kernel, coefficient=stripes)
    expected = 2.5 * gauss_matrix(V, kernel, RULE)
    for k in (2.5, fem.Constant(V.mesh, 2.5)):
        A = nl.assemble_matrix(operator(V, kernel, coefficient=k, quadrature=RULE))
        assert relative(dense(A), expected) < 1e-11


@pytest.mark.validation
@pytest.mark.parametrize("extension", [0, 0.3, 0.7])
@pytest.mark.parametrize(
    ("cell", "norm"),
    [
        ("interval", 2),
        ("triangle", 2),
        ("triangle", 1),
        ("quadrilateral", math.inf),
        ("tetrahedron", 1),
        ("tetrahedron", math.inf),
        ("hexahedron", 2),
    ],
)
def test_extension(cell, norm, extension):
    V, kernel = space(unit_mesh(cell, 3)), nl.RationalKernel(0.41, norm=norm)
    quadrature = nl.Quadrature(2, 3, "minimum-norm", extension)

    def is_near(y):
        return np.linalg.norm(y - np.clip(y, 0, 1), norm, axis=1) <= extension * 0.41 + 1e-12

    A = dense(nl.assemble_matrix(nl.diffusion(V, kernel, quadrature=quadrature)))
    assert relative(A, gauss_matrix(V, kernel, quadrature, is_near=is_near)) < 1e-11


@pytest.mark.parametrize("weights", ["volume", "minimum-norm"])
def test_ball_with_too_few_points_keeps_the_full_weights(weights):
    # The strip holds one row of a ball's points at most, which cannot match three moments.
    strip = mesh.create_rectangle(COMM, [(0, 0), (1, 0.1)], (10, 1))
    matrices = [
        dense(nl.assemble_matrix(nl.diffusion(space(strip), nl.ConstantKernel(0.25), quadrature=q)))
        for q in (nl.Quadrature(2, 3, weights, 0), nl.Quadrature(2, 3, weights, 1))
    ]
    assert np.abs(matrices[1]).max() > 0 and relative(*matrices) < 1e-14
