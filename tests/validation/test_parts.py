"""Real parts with boundary="local", against closed forms and DOLFINx's classical solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from helpers import (
    DIRECT,
    block,
    cells_where,
    clamp,
    classical_stress,
    drawn,
    integral,
    interpolated,
    largest,
    solid,
    space,
)

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.validation

CUT = "BooleanDifference{{{0}{{1}}; Delete;}}{{{0}{{{1}}}; Delete;}}".format
PLATE = """Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {.6, .5, 0, .2};
Rectangle(3) = {1.3, 0, 0, .001, .5};"""
BORE = "Box(1) = {0, 0, 0, 1.5, 1, .5}; Cylinder(2) = {.7, .5, 0, 0, 0, 1, .25};" + CUT("Volume", 2)
PARTS = {
    f"strip {k}": (f"Rectangle(1) = {{0, 0, 0, 2, {k / 10}}};", 0.033, 0.1) for k in (10, 4, 2, 1)
}
PARTS["plate"] = PLATE + CUT("Surface", "2, 3"), 0.04, 0.1
PARTS["quadrilaterals"] = (
    PLATE + CUT("Surface", "2, 3") + "Mesh.SubdivisionAlgorithm = 1;",
    0.1,
    0.1,
)
PARTS["bore"] = BORE, 0.13, 0.26


def tension_error(a, ratio):
    """The largest error of a free body under the tractions of a unit stress, relative to u."""
    V, dim = a.function_space, a.function_space.dofmap.bs
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    uh = nl.LinearProblem(a, n[0] * ufl.TestFunction(V)[0] * ufl.ds, floating=True).solve()
    centre = np.array([integral(xi * ufl.dx) for xi in x]) / integral(1 * ufl.dx(V.mesh))
    strain = np.diag([1, -ratio, -ratio][:dim])
    if dim == 2:  # A body that is not symmetric turns a little, so that its mean rotation is zero.
        r = x - ufl.as_vector(centre)
        turn = (1 + ratio) * integral(r[0] * r[1] * ufl.dx) / integral(ufl.dot(r, r) * ufl.dx)
        strain += [[0, -turn], [turn, 0]]
    exact = interpolated(V, lambda x: strain @ (x[:dim].T - centre).T)
    return largest(uh.x.array - exact.x.array) / largest(exact.x.array)


@pytest.mark.parametrize("name", PARTS)
def test_uniform_tension(name):
    script, size, horizon = PARTS[name]
    V = space(drawn(script, size).mesh, vector=True)
    rules = {None: 0.005, "lattice": 0.005} | ({} if name == "quadrilaterals" else {"exact": 0.001})
    ratio = fem.Constant(V.mesh, 0.0)
    for outer, tolerance in rules.items():
        a = solid(V, horizon, ratio, boundary="local", quadrature=nl.Quadrature(outer))
        for ratio.value in (0.0, 0.3, 0.45):
            assert tension_error(a, float(ratio)) < tolerance


def test_cantilever_four_horizons_deep():
    V = space(drawn("Rectangle(1) = {0, 0, 0, 2, .2};", 0.016).mesh, vector=True)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    L, wall = (
        ufl.conditional(x[0] > 2 - 1e-9, 1e-3, 0) * v[1] * ufl.ds,
        clamp(V, lambda x: x[0] < 1e-9),
    )
    problem = nl.LinearProblem(solid(V, 0.05, 0.3, boundary="local"), L, bcs=[wall])
    local = ufl.inner(classical_stress(u, 0.3), ufl.grad(v)) * ufl.dx
    classical = petsc.LinearProblem(
        local, L, bcs=[wall], petsc_options=DIRECT, petsc_options_prefix="c"
    )
    assert largest(problem.solve().x.array) == pytest.approx(
        largest(classical.solve().x.array), rel=0.03
    )
    assert problem.reaction(wall) == pytest.approx([0, -2e-4], abs=1e-11)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("layers", "horizon", "expected"), [(2, 1.5, (1.19, 0.94, 0.66)), (4, 0.5, (1.12, 0.97, 0.85))]
)
def test_a_thin_sheet_bends_as_the_manual_says(layers, horizon, expected):
    V = space(block([6, 3, 1], [6 * layers, 3 * layers, layers], "hexahedron"), vector=True)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L, bcs = v[2] * ufl.dx, [clamp(V, lambda x: x[0] < 1e-9)]
    for ratio, stiffness in zip((0, 0.25, 0.45), expected, strict=True):
        a = solid(V, horizon, ratio, boundary="local", quadrature=nl.Quadrature("lattice"))
        classical = ufl.inner(classical_stress(u, ratio), ufl.grad(v)) * ufl.dx
        ours, theirs = (
            largest(nl.LinearProblem(form, L, bcs=bcs).solve().x.array)
            for form in (a, 1e-9 * a + classical)
        )
        assert theirs / ours == pytest.approx(stiffness, abs=0.01)


def test_lames_cylinder():
    msh = drawn("Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, .5};" + CUT("Surface", 2), 0.025).mesh
    V, x = space(msh, vector=True), ufl.SpatialCoordinate(msh)
    L = (
        -ufl.conditional(ufl.dot(x, x) < 0.5, 1, 0)
        * ufl.dot(ufl.FacetNormal(msh), ufl.TestFunction(V))
        * ufl.ds
    )
    uh = nl.LinearProblem(solid(V, 0.06, 0.3, boundary="local"), L, floating=True).solve()
    exact = interpolated(V, lambda x: x[:2] * (0.7 + 1.3 / (x**2).sum(axis=0)) / 3)
    assert largest(uh.x.array - exact.x.array) < 0.005 * largest(exact.x.array)


@pytest.mark.parametrize("is_neumann", [False, True])
def test_diffusion_on_a_disc_converges_at_second_order(is_neumann):
    errors = []
    for size in (0.1, 0.05, 0.025):
        domain = drawn("Disk(1) = {0, 0, 0, 1};", size)
        V, x = space(domain.mesh), ufl.SpatialCoordinate(domain.mesh)
        exact, v = ufl.sin(2 * x[0]) * ufl.exp(x[1]), ufl.TestFunction(V)
        L = 3 * exact * v * ufl.dx + ufl.dot(ufl.grad(exact), ufl.FacetNormal(V.mesh)) * v * ufl.ds
        rim = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) > 1 - 1e-9)
        bcs = [fem.dirichletbc(interpolated(V, lambda x: np.sin(2 * x[0]) * np.exp(x[1])), rim)]
        a = nl.diffusion(V, nl.ConstantKernel(2 * size), boundary="local")
        uh = nl.LinearProblem(a, L, bcs=None if is_neumann else bcs, floating=is_neumann).solve()
        errors.append(nl.error_norm(uh, exact, domain))
    assert np.log2(errors[0] / errors[2]) / 2 > 1.85


@pytest.mark.lengthy
def test_stress_concentration_at_a_hole_tends_to_three():
    msh = drawn(
        """Rectangle(1) = {-40, -40, 0, 80, 80}; Disk(2) = {0, 0, 0, 1};
        Field[1] = MathEval; Field[1].F = "0.02 + 0.15 * Abs(Sqrt(x^2 + y^2) - 1)";
        Background Field = 1;"""
        + CUT("Surface", 2),
        8,
    ).mesh
    V, x, n = space(msh, vector=True), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    L = ufl.conditional(abs(x[0]) > 39, n[0], 0) * ufl.TestFunction(V)[0] * ufl.ds
    peaks = []
    for horizon in (0.15, 0.04):
        a = solid(V, horizon, 0.3, boundary="local")
        peaks.append(largest(a.flux(nl.LinearProblem(a, L, floating=True).solve()).x.array))
    assert abs(peaks[0] - 3) > abs(peaks[1] - 3) and peaks[1] == pytest.approx(3, rel=0.02)


def test_a_nonlocal_region_inside_a_local_body():
    domain = drawn(
        "Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {1, .5, 0, .35}; Physical Surface(1) = {2};",
        0.04,
    )
    V = space(domain.mesh, vector=True)
    local = ufl.inner(classical_stress(ufl.TrialFunction(V), 0.3), ufl.grad(ufl.TestFunction(V)))
    a = solid(V, 0.12, 0.3, boundary="local", cells=domain.cell_tags.find(1)) + local * domain.dx(2)
    assert tension_error(a, 0.3) < 0.005


def test_a_soft_layer_gives_springs_in_series():
    msh = drawn("Rectangle(1) = {0, 0, 0, 1, .4}; Rectangle(2) = {.5, 0, 0, .05, .4};", 0.025).mesh
    V, is_soft = space(msh, vector=True), lambda x: np.abs(x[0] - 0.525) < 0.025
    layer, rest = cells_where(msh, is_soft), cells_where(msh, lambda x: ~is_soft(x))
    a = solid(V, 0.1, 0.0, 0.01, boundary="local", cells=layer) + solid(
        V, 0.1, 0.0, boundary="local", cells=rest
    )
    bcs = [clamp(V, lambda x: x[0] < 1e-9), clamp(V, lambda x: x[0] > 1 - 1e-9, 1.0, 0)]
    problem = nl.LinearProblem(a, fem.Constant(msh, 0.0) * ufl.TestFunction(V)[0] * ufl.dx, bcs=bcs)
    problem.solve()
    assert problem.reaction(bcs[1])[0] == pytest.approx(0.4 / (0.95 + 0.05 / 0.01), rel=0.01)
