"""The exact outer rule."""

import numpy as np
import pytest
from brute_force import exact_matrix
from dolfinx import fem
from helpers import (
    CELLS,
    DIMENSION,
    DIRECT,
    arrays_of,
    box,
    coordinates,
    dense,
    irregular_mesh,
    jiggle,
    mesh_from,
    operator,
    patch_error,
    rates,
    relative,
    sine_error,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

EXACT = nl.Quadrature(outer="exact")


def assert_matches(V, horizon, inner, coefficient=None):
    kernel, quadrature = nl.RationalKernel(horizon), nl.Quadrature("exact", inner)
    A = dense(
        nl.assemble_matrix(operator(V, kernel, quadrature=quadrature, coefficient=coefficient))
    )
    assert relative(A, exact_matrix(V, kernel, inner, coefficient)) < 1e-11


def small_mesh(cell):
    """Irregular, and affine."""
    points, cells = arrays_of(cell, {"interval": 5, "tetrahedron": 1}.get(cell, 2))
    if cell in ("triangle", "tetrahedron"):
        points += np.random.default_rng(0).uniform(-0.12, 0.12, points.shape)
    shear = np.eye(DIMENSION[cell]) + 0.3 * np.tri(DIMENSION[cell], k=-1)
    return mesh_from(cell, np.sign(points) * np.abs(points) ** 1.3 @ shear, cells)


@pytest.mark.validation
@pytest.mark.parametrize("cell", CELLS)
def test_equals_qhull_intersections(cell):
    assert_matches(space(small_mesh(cell)), 0.3, 1 if DIMENSION[cell] == 3 else 3)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_peridynamics_on_a_discontinuous_space_with_a_coefficient(cell):
    msh = small_mesh(cell)
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: 1 + 5 * x[0] ** 2 + x[1])
    assert_matches(space(msh, "DG", vector=True), 0.4, 2, k)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_parallelograms_whose_edges_are_not_parallel(cell):
    points, cells = arrays_of(cell, 2)
    points[:, 1] += 0.6 * np.abs(points[:, 0] - 0.5)
    assert_matches(space(mesh_from(cell, points, cells)), 0.35, 1)


@pytest.mark.validation
@pytest.mark.parametrize("cell", CELLS)
def test_shifted_edges_that_coincide_with_edges(cell):
    n = 1 if cell == "tetrahedron" else 2
    assert_matches(space(unit_mesh(cell, n), "DG"), 1 / n, 1 if DIMENSION[cell] == 3 else 2)


@pytest.mark.parametrize("noise", [0, 1e-15, 1e-13, 1e-10, 1e-7])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_patch_test_near_degenerate_overlaps(cell, noise):
    n = 8 if cell == "triangle" else 3
    domain = box(cell, n, 1 / n)
    jiggle(domain.mesh, noise)
    assert patch_error(domain, 1 / n, quadrature=nl.Quadrature("exact", 2)) < 1e-11


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("cell", CELLS)
def test_patch_test_on_perturbed_meshes(cell, vector):
    n = {1: 40, 2: 10, 3: 3}[DIMENSION[cell]]
    domain = box(cell, n, 1 / n, perturbation=0.2)
    if cell in ("triangle", "tetrahedron"):
        jiggle(domain.mesh, 0.05 / n)
    V, inner = space(domain.mesh, vector=vector), 2 if DIMENSION[cell] == 3 else 4
    assert patch_error(domain, 0.8 / n, V, quadrature=nl.Quadrature("exact", inner)) < 1e-11
    assert patch_error(domain, 0.8 / n, V, quadrature=nl.Quadrature(2, inner)) > 1e-6


@pytest.mark.validation
def test_a_cell_with_more_bonds_than_a_batch():
    V, kernel = space(irregular_mesh("tetrahedron")), nl.ConstantKernel(0.6)
    exact, gauss = (
        dense(nl.assemble_matrix(nl.diffusion(V, kernel, quadrature=nl.Quadrature(outer, 6))))
        for outer in ("exact", 10)
    )
    assert relative(gauss, exact) < 3e-3


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_tiny_horizon_keeps_its_digits(cell):
    V, kernel = space(irregular_mesh(cell)), nl.ConstantKernel(1e-8)
    exact, local = (nl.diffusion(V, kernel, quadrature=q) for q in (EXACT, nl.Quadrature(2)))
    # The two differ by the share of bonds that cross a facet, which is of order δ/h.
    assert relative(dense(nl.assemble_matrix(exact)), dense(nl.assemble_matrix(local))) < 1e-6


@pytest.mark.other_cells
def test_second_order_on_perturbed_intervals():
    errors = [
        sine_error(
            box("interval", n, 2 / n, perturbation=0.1),
            nl.ConstantKernel(2 / n),
            quadrature=EXACT,
            petsc_options=DIRECT,
        )
        for n in (800, 1600, 3200, 6400)
    ]
    assert (rates(errors) > 1.9).all()


def test_tends_to_the_closed_form_in_1d():
    # For δ = h, D(v, w) = h Σ a_i b_i - (h/8) Σ (a_{i+1} - a_i)(b_{i+1} - b_i) in the slopes a and
    # b (Pasetto et al., Section 5, with the integrals evaluated).
    n = 10
    stencil = n * (np.array([0, -1, 2, -1, 0]) - np.array([1, -4, 6, -4, 1]) / 8)
    V = space(unit_mesh("interval", n))
    order = np.argsort(coordinates(V)[:, 0])
    errors = []
    for inner in (4, 8, 16, 32):
        a = nl.diffusion(V, nl.ConstantKernel(1 / n), quadrature=nl.Quadrature("exact", inner))
        errors.append(relative(dense(nl.assemble_matrix(a))[order[5], order[3:8]], stencil))
    assert (rates(errors) > 1.9).all() and errors[-1] < 1e-4


@pytest.mark.other_cells
def test_refuses_hexahedra_that_are_not_affine():
    with pytest.raises(ValueError, match="affine"):
        nl.diffusion(space(irregular_mesh("hexahedron")), nl.ConstantKernel(0.3), quadrature=EXACT)
