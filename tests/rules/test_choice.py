"""Which rule is the default, that it can be passed back, and that it is right."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    DIMENSION,
    block,
    box,
    dense,
    interpolated,
    irregular_mesh,
    largest,
    relative,
    space,
    unit_mesh,
)
from scipy import linalg
from uneven import errors, form_on, jittered_box

import dolfinx_nonlocal as nl

KERNEL = nl.ConstantKernel(0.3)


def written_out(V, **keywords):
    form = form_on(V, KERNEL, "measure", **keywords)
    return nl.Form([], V) + form


FORMS = {
    "diffusion": (2, lambda m, **k: nl.diffusion(space(m), KERNEL, **k)),
    "DG": ("exact", lambda m, **k: nl.diffusion(space(m, "DG"), KERNEL, **k)),
    "local": ("exact", lambda m, **k: nl.diffusion(space(m), KERNEL, boundary="local", **k)),
    "short": (
        "lattice",
        lambda m, **k: nl.diffusion(space(m), nl.ConstantKernel(0.01), boundary="local", **k),
    ),
    "zero": ("fft", lambda m, **k: nl.diffusion(space(m), KERNEL, boundary="zero", **k)),
    "convolution": ("exact", lambda m, **k: nl.convolution(space(m), KERNEL, **k)),
    "definite": (
        "exact",
        lambda m, **k: nl.convolution(space(m), nl.GaussianKernel(0.3, 0.06), **k),
    ),
    "covering": ("pairs", lambda m, **k: nl.convolution(space(m), nl.ConstantKernel(2), **k)),
    "degree 2": ("exact", lambda m, **k: written_out(fem.functionspace(m, ("P", 2)), **k)),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_chosen_rule_gives_the_same_symmetric_matrix(name):
    (outer, form), msh = FORMS[name], irregular_mesh("triangle")
    (rule,) = (a := form(msh)).rules
    assert rule.outer == outer and rule.reason.endswith(".")
    A = dense(nl.assemble_matrix(a))
    assert relative(dense(nl.assemble_matrix(form(msh, quadrature=rule))), A) < 1e-14
    assert relative(A.T, A) < 1e-12


@pytest.mark.other_cells
def test_a_boundary_layer_needs_no_finer_ball_with_a_local_limit():
    msh = block((1, 1), (12, 6), "quadrilateral")
    msh.geometry.x[:, 0] **= 3
    V, kernel = space(msh), nl.ConstantKernel(0.2)
    fine = nl.Quadrature("exact", inner=40)
    forms = [nl.diffusion(V, kernel, boundary="local", quadrature=rule) for rule in (None, fine)]
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    L = ufl.cos(9 * x[0] + 2 * x[1]) * v * ufl.dx
    ours, exact = (nl.LinearProblem(a + 9 * u * v * ufl.dx, L).solve().x.array for a in forms)
    assert forms[0].rules[0].inner < 8 and largest(ours - exact) < 0.01 * largest(exact)


def test_one_field_switches_to_no_other_rule():
    V, weights = space(unit_mesh("triangle", 8)), nl.Quadrature(weights="minimum-norm")
    assert nl.diffusion(V, KERNEL, quadrature=weights).rules[0].corrected
    assert nl.BondMeasure(V.mesh, KERNEL, quadrature=nl.Quadrature(inner=5)).rule.outer == "exact"
    assert not nl.diffusion(V, KERNEL, quadrature=nl.Quadrature(2)).rules[0].corrected
    with pytest.raises(ValueError, match="default here is outer='fft'"):
        nl.diffusion(V, KERNEL, boundary="zero", quadrature=weights)
    with pytest.raises(ValueError, match="give outer a degree"):
        nl.BondMeasure(V.mesh, KERNEL, quadrature=nl.Quadrature(extension=0.5))
    for make in nl.convolution, lambda V, *a, **k: nl.diffusion(space(V.mesh, "DG"), *a, **k):
        with pytest.raises(ValueError, match="corrected=True is for"):
            make(V, KERNEL, quadrature=nl.Quadrature(2, corrected=True))
    with pytest.raises(ValueError, match="corrected=True belongs"):
        nl.Quadrature("exact", corrected=True)


@pytest.mark.other_cells
def test_what_no_rule_converges_on_is_refused():
    with pytest.raises(ValueError, match=r"No rule converges.*Mesh with tetrahedra"):
        nl.diffusion(space(irregular_mesh("hexahedron"), "DG"), KERNEL)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_a_solution_within_the_space_is_found(cell, degree):
    domain = box(cell, 3, 0.25, perturbation=0.2)
    V, x = fem.functionspace(domain.mesh, ("P", degree)), ufl.SpatialCoordinate(domain.mesh)
    exact, v = x[0] ** degree + x[0] * x[len(x) - 1], ufl.TestFunction(V)
    L, bcs = -ufl.div(ufl.grad(exact)) * v * domain.dx, [nl.volume_constraint(exact, V, domain)]
    u = nl.LinearProblem(form_on(V, nl.ConstantKernel(0.25), "measure"), L, bcs=bcs).solve()
    assert nl.error_norm(u, exact, domain) < 1e-10


@pytest.mark.parametrize("family", ["DG", "P2"])
@pytest.mark.other_cells
def test_quadrilaterals_that_are_not_affine(family):
    domain = jittered_box("quadrilateral", 6, 0.2)
    V = fem.functionspace(domain.mesh, ("DG", 1) if family == "DG" else ("P", 2))
    a = form_on(V, nl.ConstantKernel(0.2), "built in" if family == "DG" else "measure")
    patch, gradient, value = errors(domain, V, a, [0.4, 0.9])
    assert patch < 1e-4 and gradient < 1.5 and value < 2


def test_the_one_sided_form_is_the_symmetric_one_for_a_short_horizon():
    domain = jittered_box("triangle", 5, 0.03)
    V, dB = space(domain.mesh), nl.BondMeasure(domain.mesh, nl.ConstantKernel(0.03))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = ufl.jump(u) * ufl.jump(v) * dB, -2 * ufl.jump(u) * v("-") * dB
    assert relative(*(dense(nl.assemble_matrix(a)) for a in forms)) < 1e-11


def test_an_energy_and_its_derivative_get_one_rule():
    msh = irregular_mesh("triangle")
    u = interpolated(space(msh), lambda x: np.sin(3 * x[0]) * x[1])
    f = interpolated(fem.functionspace(msh, ("P", 3)), lambda x: x[0] ** 3)
    # The derivative has no f, whose degree is the highest.
    energy = (ufl.cosh(3 * ufl.jump(u)) + ufl.jump(f) ** 2) * nl.BondMeasure(msh, KERNEL)
    start, forces = u.x.array.copy(), nl.assemble_vector(ufl.derivative(energy, u))
    slope = msh.comm.allreduce(forces.array @ start[: len(forces.array)])
    values = []
    for step in 1e-5, -1e-5:
        u.x.array[:] = (1 + step) * start
        values.append(nl.assemble_scalar(energy))
    assert (values[0] - values[1]) / 2e-5 == pytest.approx(slope, rel=1e-8)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_perimeter_of_a_plane(cell):
    dim = DIMENSION[cell]
    msh = unit_mesh(cell, 8 if dim == 2 else 2)
    chi = interpolated(fem.functionspace(msh, ("DG", 0)), lambda x: 1.0 * (x[0] > 0.5))
    for d in 0.02, 0.2:
        exact = 4 * d / (3 * np.pi) - d**2 / (2 * np.pi)
        if dim == 3:
            exact = 3 * d / 8 - 4 * d**2 / (5 * np.pi) + d**3 / (8 * np.pi)
        dC = nl.BondMeasure(msh, nl.ConstantKernel(d), moment=0)
        assert nl.assemble_scalar(ufl.jump(chi) ** 2 * dC) == pytest.approx(exact, rel=0.04)


@pytest.mark.other_cells
def test_high_degrees_on_tetrahedra_have_positive_weights_inside_the_cells():
    msh = unit_mesh("tetrahedron", 1)
    u, one = (fem.Function(fem.functionspace(msh, ("P", degree))) for degree in (4, 2))
    u.x.array[u.function_space.dofmap.list[:, -1]], one.x.array[:] = 1, 1
    wide, short = (nl.BondMeasure(msh, nl.ConstantKernel(d), moment=0) for d in (0.4, 1e-4))
    assert nl.assemble_scalar(ufl.jump(u) ** 6 * wide) > 0
    assert nl.assemble_scalar(one("+") * short) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("s", [0.25, 0.75, 0.9])
def test_the_quartic_moment_of_a_singular_kernel(s):
    domain = box("triangle", 2, 0.5)
    inside = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    inside.interpolate(lambda x: 1.0 * (abs(x[:2] - 0.5) < 0.5).all(axis=0))
    u, z = fem.Function(space(domain.mesh)), ufl.jump(ufl.SpatialCoordinate(domain.mesh))
    dB = nl.BondMeasure(domain.mesh, nl.FractionalKernel(0.5, s))
    form = inside("-") * ufl.jump(u) ** 4 / z**2 * dB
    for angle in 0, 0.3, np.pi / 4:
        u.interpolate(lambda x, angle=angle: np.cos(angle) * x[0] + np.sin(angle) * x[1])
        assert nl.assemble_scalar(form) == pytest.approx(3 / 4, rel=1e-9)


@pytest.mark.parametrize(
    "kernel",
    [nl.GaussianKernel(0.6, 0.1), nl.RadialKernel(0.4, lambda r: (1 - r) ** 4 * (1 + 4 * r))],
    ids=["Gaussian", "Wendland"],
)
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_a_positive_definite_kernel_has_no_negative_eigenvalue(cell, kernel):
    V = space(block((1,), (60,)) if cell == "interval" else irregular_mesh(cell))
    u, v, one = ufl.TrialFunction(V), ufl.TestFunction(V), interpolated(V, lambda x: 1 + 0 * x[0])
    a = nl.convolution(V, kernel)
    values = linalg.eigvalsh(*(dense(nl.assemble_matrix(own)) for own in (a, u * v * ufl.dx)))
    assert values[0] > -1e-12 and values[-1] <= 1
    by_fft = nl.convolution(V, kernel, quadrature=nl.Quadrature("fft")).action(one).x.array
    assert largest(a.action(one).x.array - by_fft) < 0.02 * largest(by_fft)


def test_a_two_point_coefficient_on_dg():
    domain = jittered_box("triangle", 6, 0.1)
    V = space(domain.mesh, "DG")
    a = nl.diffusion(V, nl.ConstantKernel(0.1), coefficient=lambda x, y: 1 + (x[0] + y[0]) / 2)
    u, x = interpolated(V, lambda x: x[0]), ufl.SpatialCoordinate(domain.mesh)
    L = fem.Constant(domain.mesh, -1.0) * ufl.TestFunction(V) * domain.dx  # -div((1 + x) ∇x)
    solution = nl.LinearProblem(a, L, bcs=[nl.volume_constraint(x[0], V, domain)]).solve()
    assert largest(solution.x.array - u.x.array) < 1e-9
