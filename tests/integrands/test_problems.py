"""Problems that are written with a BondMeasure, against closed forms."""

import math
import re

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    ROOT,
    box,
    dense,
    integral,
    interpolated,
    largest,
    rates,
    space,
    unit_mesh,
    value_at,
)
from two_points import newton, space_of, wavy
from ufl import div, dot, dx, grad, jump

import dolfinx_nonlocal as nl

LATTICE = nl.Quadrature("lattice")


def exponential(length, horizon):
    """exp(-|z|/length)/(2 length) on a line."""
    return nl.RadialKernel(
        horizon, lambda r: np.exp(-r * horizon / length), scale=horizon**3 / (2 * length)
    )


@pytest.mark.other_cells
def test_eringens_bar():
    V = space(unit_mesh("interval", 400))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dB = nl.BondMeasure(V.mesh, exponential(0.1, 1.0), moment=0)
    a = u.dx(0) * v.dx(0) / 2 * dx + u.dx(0)("+") * v.dx(0)("-") / 2 * dB
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    problem = nl.LinearProblem(a, v * ufl.ds, bcs=[bc])
    uh = problem.solve()
    ends = [value_at(uh, [1 - k / 400]) for k in range(3)]
    assert ends[0] == pytest.approx(1.058579, rel=1e-3)
    assert 200 * np.dot([3, -4, 1], ends) == pytest.approx(math.sqrt(2), rel=1e-3)
    assert problem.reaction(bc) == pytest.approx(-2)  # The load acts at the support too.


@pytest.mark.parametrize("name", ["P1", "P2", "DG0"])
def test_karhunen_and_loeves_eigenvalues(name):
    V = space_of(mesh.create_interval(COMM, 61, (-1, 1)), name)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dB = nl.BondMeasure(V.mesh, nl.ConstantKernel(2.0, scale=8.0), moment=0)
    covariance = ufl.exp(-abs(jump(ufl.SpatialCoordinate(V.mesh))[0])) * u("+") * v("-") * dB
    C, M = (dense(nl.assemble_matrix(form)) for form in (covariance, u * v * dx))
    assert scipy.linalg.eigvalsh(C, M)[:-3:-1] == pytest.approx([1.149310, 0.390941], rel=1e-3)


@pytest.mark.validation
def test_avitabiles_neural_field():
    V = space_of(mesh.create_interval(COMM, 64, (-1, 1)), "P2")
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t, dt, x = fem.Constant(V.mesh, 0.0), 0.02, ufl.SpatialCoordinate(V.mesh)[0]

    def firing(u):
        return 1 / (1 + ufl.exp(-5 * (u - 0.3)))

    time = ufl.variable(t)
    rate = 0.8 * ufl.exp(-time / 2 - x**2)
    exact = 0.3 - ufl.ln(1 / rate - 1) / 5
    g = ufl.diff(exact, time) + exact - 2 * rate / 21
    dB = nl.BondMeasure(V.mesh, nl.ConstantKernel(2.0, scale=8.0), moment=0)
    middle = (u + old) / 2
    w = ufl.exp(x("+") ** 2 - x("-") ** 2) * x("+") ** 20
    F = ((u - old) / dt + middle - g) * v * dx - w * firing(middle("+")) * v("-") * dB
    u.interpolate(fem.Expression(exact, V.element.interpolation_points))
    problem = nl.NonlinearProblem(F, u)
    for step in range(25):
        old.interpolate(u)
        t.value = (step + 0.5) * dt
        problem.solve()
    t.value = 0.5
    assert integral((firing(u) / rate - 1) ** 2 * dx) < 1e-4**2


@pytest.mark.validation
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    "kernel", [nl.ConstantKernel(0.3), nl.RationalKernel(0.3)], ids=["constant", "rational"]
)
def test_the_p_energy_of_a_linear_function(kernel, cell):
    dim = DIMENSION[cell]
    domain = box(cell, 2 if cell == "tetrahedron" else 5, 0.3)
    g = np.array([0.7, -1.3, 0.4])[:dim]
    u = interpolated(space(domain.mesh), lambda x: g @ x[:dim])
    inside = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    inside.x.array[domain.cell_tags.find(1)] = 1
    p, z = fem.Constant(domain.mesh, 2.0), jump(ufl.SpatialCoordinate(domain.mesh))
    energy = (
        inside("-")
        * abs(jump(u)) ** p
        * (z**2) ** (1 - p / 2)
        * nl.BondMeasure(domain.mesh, kernel)
    )
    for p.value in 2, 3, 4, 5:
        power = float(p.value)
        ratio = math.gamma(dim / 2) * math.gamma((power + 1) / 2) / math.gamma((dim + power) / 2)
        expected = np.linalg.norm(g) ** power * dim * ratio / math.sqrt(math.pi)
        assert nl.assemble_scalar(energy) == pytest.approx(expected, rel=0.005)


def smooth(x):
    return x[0] + 2 * x[1] + 0.2 * ufl.sin(3 * x[0]) * ufl.cos(2 * x[1])


def four_laplacian(u, v, x, dB):
    g = grad(smooth(x))
    return jump(u) ** 3 / jump(x) ** 2 * jump(v) * dB + 0.75 * div(g**2 * g) * v * dx


def convection(u, v, x, dB):
    g, b = grad(smooth(x)), ufl.as_vector([5.0, 2.0])
    return jump(u) * (jump(v) + dot(b, jump(x)) * v("-")) * dB + (div(g) - dot(b, g)) * v * dx


@pytest.mark.validation
@pytest.mark.parametrize("rule", [None, LATTICE], ids=["Gauss", "lattice"])
@pytest.mark.parametrize("residual", [four_laplacian, convection])
def test_second_order_and_newtons_quadratic_convergence(residual, rule):
    errors = []
    for n in 8, 16, 32:
        domain = box("triangle", n, 2 / n)
        V, x = space(domain.mesh), ufl.SpatialCoordinate(domain.mesh)
        u = interpolated(V, lambda x: x[0] + 2 * x[1])
        dB = nl.BondMeasure(domain.mesh, nl.ConstantKernel(2 / n), quadrature=rule)
        norms = newton(
            residual(u, ufl.TestFunction(V), x, dB),
            u,
            bcs=[nl.volume_constraint(smooth(x), V, domain)],
        )
        errors.append(nl.error_norm(u, smooth(x), domain))
        shares = norms[norms > 1e-11 * norms[0]] / norms[0]
        assert len(norms) < 12 and (len(shares) < 3 or shares[-1] < shares[-2] ** 1.6)
    assert min(rates(errors)) > 1.85


def test_degree_two_is_of_third_order_in_the_one_sided_form():
    errors = []
    for n in 4, 8, 16:
        domain = box("triangle", n, 0.25, perturbation=0.2)
        V, x = space_of(domain.mesh, "P2"), ufl.SpatialCoordinate(domain.mesh)
        u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), x[0] ** 2 * x[1] + x[1] ** 2
        F = (
            -2 * jump(u) * v("-") * nl.BondMeasure(domain.mesh, nl.ConstantKernel(0.25))
            + 2 * (x[1] + 1) * v * dx
        )
        uh = nl.LinearProblem(
            ufl.lhs(F), ufl.rhs(F), bcs=[nl.volume_constraint(exact, V, domain)]
        ).solve()
        errors.append(nl.error_norm(uh, exact, domain))
    assert min(rates(errors)) > 2.8


def test_a_nonlocal_gradient_as_a_field_of_a_mixed_space():
    domain = box("triangle", 12, 0.25)
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in (None, (2,))]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    (u, q), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(domain.mesh)
    dB = nl.BondMeasure(domain.mesh, nl.ConstantKernel(0.25))
    a = dot(q, r) * dx - jump(u) * dot(jump(x), r("-")) * dB + jump(u) * jump(v) * dB
    bcs = [nl.volume_constraint(3 * x[0] - x[1], W.sub(0), domain)]
    w = nl.LinearProblem(a, fem.Constant(domain.mesh, 0.0) * v * dx, bcs=bcs).solve()
    for part, expected in zip(w.sub(1).split(), (3, -1), strict=True):
        assert value_at(part.collapse(), (0.5, 0.5)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.validation
def test_sums_with_our_own_forms_assemble_only_what_has_changed():
    domain = box("triangle", 8, 0.25)
    V, kernel = space(domain.mesh), nl.ConstantKernel(0.25)
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), wavy(V, 0)
    rule, k = nl.Quadrature(4, weights="minimum-norm"), fem.Constant(domain.mesh, 1.0)
    dB, built_in = (
        nl.BondMeasure(domain.mesh, kernel, quadrature=rule),
        nl.diffusion(V, kernel, quadrature=rule),
    )
    bcs = [nl.volume_constraint(f, V, domain)]
    a = (k * jump(u) * jump(v) * dB + u * v * dx) + 2 * built_in
    problem = nl.LinearProblem(a, jump(f) * jump(v) * dB + v * dx, bcs=bcs)
    for k.value, assemblies in (1, 1), (1, 1), (4, 2):
        same = (k + 2) * built_in + u * v * dx
        other = nl.LinearProblem(same, v * dx + jump(f) * jump(v) * dB, bcs=bcs)
        assert largest(problem.solve().x.array - other.solve().x.array) < 1e-9
        assert problem.reaction(bcs[0]) == pytest.approx(other.reaction(bcs[0]))
        assert [term.assemblies for term in a.terms] == [1, assemblies, 1]
    assert a(f, f) == pytest.approx(same(f, f))
    assert problem.solver.getType() == "cg"

    w = fem.Function(V)
    nonlinear = nl.NonlinearProblem(jump(w) * jump(v) * dB + (w**3 - 1) * v * dx, w, bcs=bcs)
    expected = nl.NonlinearProblem(built_in, (w**3 - 1) * v * dx, w, bcs=bcs).solve().copy()
    w.x.array[:] = 0
    assert largest(nonlinear.solve().x.array - expected.x.array) < 1e-8
    assert nonlinear._solver.form.terms[0].assemblies == 1


def test_lifting_as_in_dolfinx_also_between_two_spaces():
    domain = box("triangle", 6, 0.3)
    V, W = space(domain.mesh), space_of(domain.mesh, "vector")
    x, dB = ufl.SpatialCoordinate(domain.mesh), nl.BondMeasure(domain.mesh, nl.ConstantKernel(0.3))
    bc, g = nl.volume_constraint(x[0] ** 2, V, domain), fem.Function(V)
    bc.set(g.x.array)
    u = ufl.TrialFunction(V)
    for v in ufl.TestFunction(V), dot(ufl.TestFunction(W), x):
        a = jump(u) * v("-") * dB + u * v * dx
        b = nl.assemble_vector(ufl.action(a, g))
        scale = b.norm()
        nl.apply_lifting(b, [a], [[bc]])
        assert b.norm() < 1e-13 * scale
    A = nl.assemble_matrix(a, bcs=[bc])
    x, y = A.createVecs()
    x.array[:] = g.x.array[: len(x.array)]
    A.mult(x, y)
    assert y.norm() == 0 < A.norm()


@pytest.mark.validation
def test_bounds_and_a_thin_collar():
    domain = box("triangle", 12, 0.2)
    V = space(domain.mesh)
    u, bcs = fem.Function(V), [nl.volume_constraint(0.0, V, domain)]

    def residual(horizon, **options):
        dB = nl.BondMeasure(domain.mesh, nl.ConstantKernel(horizon), **options)
        return ufl.derivative((jump(u) ** 2 / 2 + jump(u) ** 4) * dB - 10 * u * domain.dx, u)

    F = residual(0.2)
    nl.NonlinearProblem(F, u, bcs=bcs, bounds=(None, 0.3)).solve()
    forces = nl.assemble_vector(F).array
    values = u.x.array[: len(forces)]
    assert largest(values) == pytest.approx(0.3)
    assert largest(forces[(values > 0) & (values < 0.3 - 1e-9)]) < 1e-9
    assert (forces[values > 0.3 - 1e-9] < 0).all()
    with pytest.warns(nl.CollarWarning):
        nl.NonlinearProblem(residual(0.35), u=u, bcs=bcs).solve()
    nl.NonlinearProblem(residual(0.35, free_boundary=True), u, bcs=bcs).solve()


def test_a_floating_body_and_one_that_nothing_holds():
    V = space(unit_mesh("triangle", 8))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = jump(u) * jump(v) * nl.BondMeasure(V.mesh, nl.ConstantKernel(0.3))
    L = (x[0] - 0.5) * v * dx
    uh = nl.LinearProblem(a, L, floating=True).solve()
    assert abs(integral(uh * dx)) < 1e-12
    assert nl.assemble_vector(ufl.action(a, uh) - L).norm() < 1e-11
    with pytest.raises(ValueError, match="no constraint"):
        nl.LinearProblem(a, L).solve()


MODELS = re.findall(r"\| `(.* \* d[BC])` \|", (ROOT / "docs/integrands.md").read_text())


@pytest.mark.validation
@pytest.mark.parametrize("line", MODELS)
def test_the_published_models_of_the_manual(line):
    msh = unit_mesh("triangle", 6)
    V = space(msh)
    u, k, step = (wavy(V, seed) for seed in range(3))
    w, kernel = wavy(space(msh, vector=True), 3), nl.ConstantKernel(0.3)
    w.x.array[:] /= 10
    names = {"u": u, "k": k, "w": w, "v": step, "b": ufl.as_vector([1, 2])}
    names |= {"dB": nl.BondMeasure(msh, kernel), "dC": nl.BondMeasure(msh, kernel, moment=0)}
    form = eval(line, vars(ufl) | names | {"z": jump(ufl.SpatialCoordinate(msh))})
    unknown = w if w in form.coefficients() else u
    direction, values = wavy(unknown.function_space, 4), []
    for shift in 1e-6, -2e-6, 1e-6:
        unknown.x.array[:] += shift * direction.x.array
        values.append(nl.assemble_scalar(form))
    slope = nl.assemble_scalar(ufl.derivative(form, unknown, direction))
    assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-6) != 0


def test_a_jacobian_that_vanishes_at_the_start_asks_for_another():
    domain = box("triangle", 8, 0.25)
    V = space(domain.mesh)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = jump(u) ** 3 * jump(v) * nl.BondMeasure(V.mesh, nl.ConstantKernel(0.25)) - v * domain.dx
    problem = nl.NonlinearProblem(F, u, bcs=[bc := nl.volume_constraint(0, V, domain)])
    with pytest.raises(RuntimeError, match="start from another u"):
        problem.solve()
    u.interpolate(lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]) + 0.1)
    problem.solve()
    assert problem.reaction(bc) == pytest.approx(-1)
