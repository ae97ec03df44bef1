"""The linear peridynamic solid."""

import numpy as np
import pytest
import ufl
from brute_force import dilatation_matrix, gauss_matrix
from dolfinx import fem
from helpers import (
    CELLS,
    DIRECT,
    box,
    clamp,
    classical_stress,
    dense,
    interpolated,
    irregular_mesh,
    jiggle,
    largest,
    rates,
    relative,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("cell", CELLS[1:])
def test_equals_brute_force(cell, family):
    V, rule = space(irregular_mesh(cell), family, vector=True), nl.Quadrature(2, 3)
    kernel, dim, shear = nl.RationalKernel(0.37), V.dofmap.bs, 1 / 2.8
    a = nl.peridynamics(
        V, kernel, 1.0, plane="strain" if dim == 2 else None, poissons_ratio=0.4, quadrature=rule
    )
    expected = (dim + 2) * gauss_matrix(V, kernel, rule) + 3 * dilatation_matrix(V, kernel, rule)
    assert relative(dense(nl.assemble_matrix(a)), shear * expected) < 1e-11


@pytest.mark.validation
def test_all_rules_and_boundaries_agree_away_from_the_boundary():
    V = space(unit_mesh("triangle", 32), vector=True)
    u = interpolated(
        V, lambda x: np.maximum(0.09 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2, 0) ** 2 * (x[:2] + 1)
    )
    kernel, energies = nl.ConstantKernel(0.09, scale=7), []
    for outer in (8, "exact", "lattice"):
        for boundary in (None, "local"):
            options = {
                "poissons_ratio": 0.49,
                "boundary": boundary,
                "quadrature": nl.Quadrature(outer),
            }
            energies.append(nl.peridynamics(V, kernel, 1.0, plane="strain", **options)(u, u))
    assert energies[::2] == pytest.approx([energies[0]] * 3, rel=0.002)
    # The smoothed divergence samples the jumps of div u between cells, where bonds integrate them.
    assert energies[1::2] == pytest.approx([energies[0]] * 3, rel=0.025)


@pytest.mark.parametrize("outer", ["exact", "lattice"])
def test_patch_test_needs_a_collar_of_two_horizons(outer):
    domain = box("triangle", 8, 0.5)
    V = space(jiggle(domain.mesh, 0.015), vector=True)
    exact = interpolated(V, lambda x: (x[0] + 2 * x[1], 0.3 * x[1]))
    L, bcs = (
        fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V)[0] * ufl.dx,
        [nl.volume_constraint(exact, V, domain)],
    )
    uh = nl.LinearProblem(solid(V, 0.17, 0.1, quadrature=nl.Quadrature(outer)), L, bcs=bcs).solve()
    assert largest(uh.x.array - exact.x.array) < 1e-10
    with pytest.warns(nl.CollarWarning, match="twice the horizon"):
        nl.LinearProblem(solid(V, 0.4, 0.1, quadrature=nl.Quadrature(outer)), L, bcs=bcs)


@pytest.mark.validation
@pytest.mark.parametrize("ratio", [0.0, 0.45])
@pytest.mark.parametrize("boundary", [None, "local"])
def test_tends_to_naviers_equation_at_second_order(boundary, ratio):
    errors = []
    for n in (16, 32, 64):
        domain = box("triangle", n, 5 / n)
        V, x = space(domain.mesh, vector=True), ufl.SpatialCoordinate(domain.mesh)
        exact = ufl.as_vector([ufl.sin(3 * x[0]) * ufl.cos(2 * x[1]), ufl.sin(2 * x[0] + 3 * x[1])])
        L = -ufl.dot(ufl.div(classical_stress(exact, ratio)), ufl.TestFunction(V)) * ufl.dx
        bcs = [nl.volume_constraint(exact, V, domain)]
        uh = nl.LinearProblem(solid(V, 2 / n, ratio, boundary=boundary), L, bcs=bcs).solve()
        errors.append(nl.error_norm(uh, exact, domain))
    assert (rates(errors) > 1.9).all()


@pytest.mark.validation
def test_products_equal_the_formed_matrix_and_follow_a_constant():
    V = space(irregular_mesh("tetrahedron"), vector=True)
    ratio, L = fem.Constant(V.mesh, 0.0), ufl.TestFunction(V)[2] * ufl.ds
    a, bcs = solid(V, 0.7, ratio, boundary="local"), [clamp(V, lambda x: x[0] < 0.2, 0.5)]
    problem = nl.LinearProblem(a, L, bcs=bcs)
    for ratio.value in (0.0, 0.45):
        direct = nl.LinearProblem(
            solid(V, 0.7, float(ratio), boundary="local"), L, bcs=bcs, petsc_options=DIRECT
        )
        assert largest(problem.solve().x.array - direct.solve().x.array) < 1e-9
        assert problem.reaction(bcs[0]) == pytest.approx(direct.reaction(bcs[0]), abs=1e-9)
    assert problem.A.getType() == "python" and [term.assemblies for term in a.terms] == [1, 1]
    problem.solver.setType("preonly")
    problem.solver.getPC().setType("lu")
    assert largest(problem.solve().x.array - direct.u.x.array) < 1e-9
    u = interpolated(V, lambda x: np.array([[1, 2, 0], [0, -1, 3], [1, 0, 0.5]]) @ x)
    stress = fem.Function(a.flux(u).function_space)
    stress.interpolate(
        fem.Expression(
            classical_stress(u, 0.45), stress.function_space.element.interpolation_points
        )
    )
    stress.x.scatter_forward()
    assert largest(a.flux(u).x.array - stress.x.array) < 1e-12


@pytest.mark.parametrize("boundary", [None, "local"])
def test_stable_beside_a_void_and_on_a_graded_mesh(boundary):
    V = space(unit_mesh("triangle", 14), vector=True)
    V.mesh.geometry.x[:] **= 2
    k = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1e-6 + (x[0] + x[1] < 0.8))
    values = np.linalg.eigvalsh(
        dense(nl.assemble_matrix(solid(V, 0.3, 0.0, coefficient=k, boundary=boundary)))
    )
    assert values[0] > -1e-13 * values[-1]
