"""The lattice outer rule."""

import math

import numpy as np
import pytest
import ufl
from brute_force import lattice_matrix
from helpers import (
    CELLS,
    DIMENSION,
    arrays_of,
    box,
    canonical_matrix,
    cell_values,
    dense,
    drawn,
    integral,
    interpolated,
    irregular_mesh,
    jiggle,
    mesh_from,
    misses_slit,
    operator,
    patch_error,
    relative,
    sine_error,
    slit_mesh,
    solve,
    space,
    stripes,
    unit_mesh,
)

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.lattice import tiles

LATTICE = nl.Quadrature("lattice")


def assert_matches(V, kernel, is_kept=None, boundary=None, **options):
    a = operator(V, kernel, quadrature=LATTICE, boundary=boundary, **options)
    expected = lattice_matrix(V, kernel, a.rules[0], is_kept=is_kept, **options)
    assert relative(dense(nl.assemble_matrix(a)), expected) < 1e-11


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("cell", CELLS)
def test_equals_brute_force(cell, family, vector):
    horizon = 0.83 if DIMENSION[cell] == 3 else 0.37
    assert_matches(space(irregular_mesh(cell), family, vector), nl.RationalKernel(horizon))


@pytest.mark.validation
@pytest.mark.parametrize(
    "kernel",
    [
        nl.ConstantKernel(0.4, norm=1),
        nl.GaussianKernel(0.4, 0.2, norm=math.inf),
        nl.FractionalKernel(0.4, 0.7),
    ],
)
def test_other_kernels(kernel):
    assert_matches(space(irregular_mesh("quadrilateral")), kernel)


@pytest.mark.validation
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_coefficients_and_cuts_in_many_tiles(cell, monkeypatch):
    monkeypatch.setitem(tiles.POINTS, DIMENSION[cell], 64)
    monkeypatch.setattr("dolfinx_nonlocal.assembly.assembler.estimate_entries", lambda *_: 1)
    V = space(slit_mesh(cell, 12 if cell == "triangle" else 4, amplitude=0.2), vector=True)
    kernel = nl.ConstantKernel(0.21 if cell == "triangle" else 0.45)
    for k in (None, cell_values(V.mesh), stripes)[: 5 - DIMENSION[cell]]:
        assert_matches(V, kernel, misses_slit, "cut", coefficient=k)


@pytest.mark.validation
@pytest.mark.parametrize("cell", CELLS)
def test_patch_test_on_irregular_meshes(cell):
    dim = DIMENSION[cell]
    n = {1: 20, 2: 10, 3: 4}[dim]
    if cell in ("triangle", "tetrahedron"):
        domain = drawn(
            ("Disk(1) = {0, 0, 0, .6};", "Box(1) = {0, 0, 0, 1, 1, 1};")[dim - 2], 1 / n, 1.6 / n
        )
    else:
        domain = box(cell, n, 2 / n)
        jiggle(domain.mesh, 0.15 / n)
    for V in [space(domain.mesh), space(domain.mesh, "DG" if dim < 3 else "Lagrange", True)]:
        assert patch_error(domain, 1.6 / n, V, quadrature=LATTICE) < 1e-11


@pytest.mark.validation
def test_sine_problem_is_close_to_the_exact_rule():
    domain, kernel = (
        drawn("Rectangle(1) = {0, 0, 0, 1, 1};", 1 / 64, 1 / 32),
        nl.ConstantKernel(1 / 32),
    )
    exact = sine_error(domain, kernel, quadrature=nl.Quadrature("exact"))
    assert sine_error(domain, kernel, quadrature=LATTICE) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(
    ("cell", "n", "kernel", "expected"),
    [
        # From nlfem 9c2f1b7 and PyNucleus 547fa40.
        ("triangle", 20, nl.ConstantKernel(0.1), 0.03962074),
        ("triangle", 40, nl.ConstantKernel(0.1), 0.04112849),
        ("interval", 160, nl.ConstantKernel(0.1), 0.09814979),
        ("interval", 320, nl.FractionalKernel(0.1, 0.75), 0.08710449),
    ],
)
def test_other_codes_values(cell, n, kernel, expected):
    domain = box(cell, n, 0.1)
    usual = nl.diffusion(space(domain.mesh), kernel, quadrature=LATTICE).rules[0].samples
    for samples, tolerance in [(None, 0.01), (2 * usual, 0.0025)]:
        uh = solve(domain, kernel, 1.0, 0.0, quadrature=nl.Quadrature("lattice", samples=samples))
        assert integral(uh * domain.dx) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("cell", CELLS)
def test_symmetric_with_only_constants_in_the_null_space(cell, family):
    V, kernel = space(irregular_mesh(cell), family), nl.ConstantKernel(0.6)
    A = dense(nl.assemble_matrix(nl.diffusion(V, kernel, quadrature=LATTICE, free_boundary=True)))
    values = np.linalg.eigvalsh(A)
    assert relative(A, A.T) < 1e-14 and abs(values[0]) < 1e-13 * values[-1] < 1e-8 * values[1]


def test_invariant_under_renumbering_translation_and_scaling():
    random = np.random.default_rng(1)
    points, cells = arrays_of("triangle", 5)
    points += random.uniform(-0.04, 0.04, points.shape)
    order = random.permutation(len(points))

    def matrix(points, cells, horizon=0.3):
        V = space(mesh_from("triangle", points, cells))
        return canonical_matrix(
            nl.diffusion(V, nl.ConstantKernel(horizon), quadrature=LATTICE, boundary="local")
        )

    A = matrix(points, cells)
    assert (
        relative(matrix(points[order], random.permuted(np.argsort(order)[cells], axis=1)), A)
        < 1e-12
    )
    assert relative(matrix(points + np.array([1e4, -3e3]), cells), A) < 1e-9
    assert relative(matrix(points * 1e-9, cells, 0.3e-9), A) < 1e-12


def test_distant_bodies_do_not_pay_for_the_space_between():
    points, cells = arrays_of("triangle", 4)
    msh = mesh_from(
        "triangle", np.vstack([points, points + 1e5]), np.vstack([cells, cells + len(points)])
    )
    u = interpolated(space(msh), lambda x: x[0] - 1e5 * (x[0] > 2))
    a = nl.diffusion(u.function_space, nl.ConstantKernel(0.4), quadrature=LATTICE, boundary="local")
    assert a(u, u) == pytest.approx(2, rel=1e-3)


def test_a_lattice_that_is_too_coarse_names_a_cure_that_works():
    V, kernel = space(unit_mesh("triangle", 8), "DG"), nl.ConstantKernel(0.3)
    with pytest.raises(ValueError, match=r"too coarse.*Raise samples to 4"):
        nl.diffusion(V, kernel, quadrature=nl.Quadrature("lattice", 3, samples=2))
    nl.diffusion(V, kernel, quadrature=nl.Quadrature("lattice", 3, samples=4))
    V = space(unit_mesh("quadrilateral", 12))
    V.mesh.geometry.x[:, 0] **= 4.8
    with pytest.raises(ValueError, match=r"too strongly graded.*Gauss"):
        nl.diffusion(V, nl.ConstantKernel(0.1), quadrature=LATTICE)
    with pytest.raises(MemoryError, match="Gauss"):
        nl.diffusion(V, nl.ConstantKernel(1e-6), quadrature=LATTICE)


def test_a_boundary_node_between_the_points():
    points, cells = arrays_of("triangle", 4)
    spike = [[*np.flatnonzero((points[:, 0] == 1) & (points[:, 1] < 0.3)), len(points)]]
    V = space(mesh_from("triangle", np.vstack([points, [1.03, 0.1]]), np.vstack([cells, spike])))
    mass, L = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx, ufl.TestFunction(V) * ufl.dx
    with pytest.raises(ValueError, match="free_boundary=True"):
        nl.LinearProblem(mass + nl.diffusion(V, nl.ConstantKernel(0.5), quadrature=LATTICE), L)
    a = nl.diffusion(V, nl.ConstantKernel(0.5), quadrature=LATTICE, free_boundary=True)
    assert np.linalg.eigvalsh(dense(nl.assemble_matrix(a)))[1] > 1e-4


@pytest.mark.parametrize(
    "options",
    [{"outer": "lattice", "samples": 3}, {"samples": 2}, {"outer": "lattice", "extension": 0}],
)
def test_settings_that_are_refused(options):
    with pytest.raises(ValueError, match=r"samples|extension"):
        nl.Quadrature(**options)
