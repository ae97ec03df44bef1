"""a(f, v) in loads and residuals, other degrees than 1, and history at quadrature points."""

import basix.ufl
import numpy as np
import pytest
import ufl
from closed_forms import cellwise
from dolfinx import fem
from helpers import (
    COMM,
    box,
    dense,
    gathered,
    integral,
    interpolated,
    irregular_mesh,
    largest,
    operator,
    rates,
    relative,
    solve,
    space,
    unit_mesh,
)
from two_points import dot, space_of, wavy
from ufl import dx, jump

import dolfinx_nonlocal as nl

KERNEL = nl.ConstantKernel(0.3)


def entries(form):
    return np.concatenate(COMM.allgather(nl.assemble_vector(form).array))


def values(f):
    return gathered(f.function_space, f.x.array.reshape(-1, f.function_space.dofmap.bs)).ravel()


@pytest.mark.parametrize("vector", [False, True])
def test_it_is_the_matrix_times_the_current_values(vector):
    V = space(irregular_mesh("triangle"), vector=vector)
    f, v, c = wavy(V, 0), ufl.TestFunction(V), fem.Constant(V.mesh, 2.0)
    a = (
        operator(V, KERNEL)
        if vector
        else nl.convolution(V, KERNEL, coefficient=lambda x, y: 1 + x[0])
    )
    plain, composed = c / 2 * a(f, v), -a(ufl.elem_mult(f, f) if vector else f**2, v)
    for c.value in 2.0, 3.0:
        f.x.array[:] += 0.3
        A = dense(nl.assemble_matrix(a))
        assert relative(entries(plain), float(c) / 2 * A @ values(f)) < 1e-12
        assert relative(entries(composed), -A @ values(f) ** 2) < 1e-12
        assert (
            relative(dense(nl.assemble_matrix(ufl.derivative(composed, f))), -2 * A * values(f))
            < 1e-12
        )
    assert a.terms[0].assemblies == 1


@pytest.mark.parametrize("spelling", ["load", "lhs", "residual"])
def test_crank_nicolson_is_of_second_order_in_time(spelling):
    V = space(unit_mesh("triangle", 5))
    a = nl.diffusion(V, KERNEL, free_boundary=True)
    u, v, old, new, dt = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Function(V),
        fem.Function(V),
        fem.Constant(V.mesh, 1.0),
    )
    if spelling == "load":
        problem = nl.LinearProblem(
            u * v * dx + dt / 2 * a, old * v * dx - dt / 2 * a(old, v), u=new
        )
    elif spelling == "lhs":
        problem = nl.LinearProblem(
            *ufl.system((u - old) * v * dx + dt * a((u + old) / 2, v)), u=new
        )
    else:
        problem = nl.NonlinearProblem((new - old) * v * dx + dt / 2 * (a(new, v) + a(old, v)), new)
    ends = []
    for steps in 4, 8, 16:
        dt.value = 0.04 / steps
        old.interpolate(lambda x: np.cos(np.pi * x[0]))
        for _ in range(steps):
            old.x.array[:] = problem.solve().x.array
        ends.append(values(old))
    assert rates(np.abs(np.diff(ends, axis=0)).max(axis=1))[0] == pytest.approx(2, abs=0.1)
    assert a.terms[0].assemblies == 1


def test_it_takes_a_part_of_a_mixed_space():
    msh = irregular_mesh("triangle")
    W = fem.functionspace(msh, basix.ufl.mixed_element([space(msh).ufl_element()] * 2))
    w, (_, q) = wavy(W, 0), ufl.TestFunctions(W)
    a = nl.diffusion(W.sub(1), KERNEL)
    other = fem.Function(W)
    other.x.array[W.sub(1).dofmap.list] = w.x.array[W.sub(0).dofmap.list]
    assert relative(entries(a(w[0], q)), values(a.action(other))) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, f, v: ufl.action(a, f), r"write a\(f, v\)"),
        (lambda a, f, v: a * f, r"write a\(f, v\)"),
        (lambda a, f, v: a(f, 2 * v), "must be the TestFunction"),
        (lambda a, f, v: a(ufl.grad(f), v), "must have the shape"),
        (
            lambda a, f, v: nl.assemble_matrix(
                ufl.adjoint(a(ufl.TrialFunction(f.function_space), v))
            ),
            "no adjoint",
        ),
        (lambda a, f, v: nl.LinearProblem([[a]], [f * v * dx]), "mixed element"),
        (lambda a, f, v: nl.NonlinearProblem([f * v * dx], [f]), "mixed element"),
    ],
)
def test_refusals(call, message):
    V = space(unit_mesh("triangle", 3))
    with pytest.raises((TypeError, ValueError), match=message):
        call(nl.diffusion(V, KERNEL), fem.Function(V), ufl.TestFunction(V))


@pytest.mark.parametrize("vector", [False, True])
def test_degree_2_solves_for_a_quadratic(vector):
    domain = box("triangle", 4, 0.3, perturbation=0.2)
    V, x = (
        fem.functionspace(domain.mesh, ("P", 2, (2,) * vector)),
        ufl.SpatialCoordinate(domain.mesh),
    )
    exact, source = (
        (ufl.as_vector([x[0] ** 2, 0]), ufl.as_vector([-1.5, 0])) if vector else (x[0] ** 2, -2.0)
    )
    k = cellwise(domain.mesh, lambda x: 2 + 0 * x[0])
    u = solve(domain, KERNEL, 2 * source, exact, V, coefficient=k)
    assert nl.error_norm(u, exact, domain) < 1e-9
    with pytest.raises(ValueError, match="Only elements of degree 1"):
        operator(V, KERNEL, boundary="local")


@pytest.mark.parametrize("form", [nl.diffusion, nl.convolution])
@pytest.mark.validation
def test_degree_2_has_the_energy_of_degree_1_for_its_functions(form):
    msh = irregular_mesh("triangle")
    u, k = wavy(space(msh), 0), cellwise(msh, lambda x: 1.0 * (x[0] > 0.3) + x[1] * (x[1] > 0.5))
    same = interpolated(space_of(msh, "P2"), u)
    keywords = {"coefficient": k, "boundary": "zero", "quadrature": nl.Quadrature("exact", inner=6)}
    first, second = (form(f.function_space, KERNEL, **keywords)(f, f) for f in (u, same))
    assert second == pytest.approx(first, rel=5e-3)


def at_points(msh, degree, expression):
    element = basix.ufl.quadrature_element(msh.basix_cell(), expression.ufl_shape, degree=degree)
    Q = fem.functionspace(msh, element)
    return interpolated(Q, fem.Expression(expression, Q.element.interpolation_points))


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_a_law_sees_its_history_at_the_points_alone(degree):
    domain = box("triangle", 4, 0.3, perturbation=0.2)
    x, dC = ufl.SpatialCoordinate(domain.mesh), nl.BondMeasure(domain.mesh, KERNEL, moment=0)
    history = at_points(
        domain.mesh,
        degree,
        ufl.sin(30 * x[0] + 17 * x[1]) ** 2
        * ufl.conditional(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.5, 1, 0),
    )
    expected = integral(ufl.sqrt(history) * dx(degree=degree))
    assert nl.assemble_scalar(ufl.sqrt(history("-")) * dC) == pytest.approx(expected, rel=1e-8)
    assert nl.assemble_scalar(history("-") * dC) == pytest.approx(
        integral(history * dx(degree=degree)), rel=1e-8
    )
    with pytest.raises(ValueError, match="start at that element's points"):
        nl.assemble_scalar(
            ufl.sqrt(history("-"))
            * nl.BondMeasure(domain.mesh, KERNEL, quadrature=nl.Quadrature("exact"))
        )


def test_a_uniform_stress_at_the_points_leaves_no_force():
    msh = nl.create_box(COMM, [(0, 0), (1, 1)], 5, periodic=True, perturbation=0.3).mesh
    z, dB = jump(ufl.SpatialCoordinate(msh)), nl.BondMeasure(msh, KERNEL)
    flux = at_points(msh, 2, fem.Constant(msh, [1.0, -2.0]))
    assert (
        abs(entries(ufl.dot(flux("-"), z) * jump(ufl.TestFunction(space(msh))) * dB)).max() < 1e-12
    )
    u, q = wavy(space(msh), 0), ufl.TestFunction(flux.function_space)
    flux.x.array[:] = np.sin(np.arange(len(flux.x.array)))
    flux.x.scatter_forward()
    work = nl.assemble_scalar(ufl.dot(flux("-"), z) * jump(u) * dB)
    assert dot(nl.assemble_vector(ufl.dot(q("-"), z) * jump(u) * dB), flux) == pytest.approx(work)


def test_an_average_from_and_to_quadrature_points():
    msh = irregular_mesh("triangle")
    x = ufl.SpatialCoordinate(msh)
    f, nodal = (
        at_points(msh, 2, 1 + x[0] - x[1]),
        interpolated(space(msh), lambda x: 1 + x[0] - x[1]),
    )
    Q = f.function_space
    average = nl.Average(Q, KERNEL)
    assert (
        largest(average(f).x.array - nl.Average(nodal.function_space, KERNEL, Q)(nodal).x.array)
        < 1e-12
    )
    g = interpolated(Q, fem.Expression(x[0] * x[1], Q.element.interpolation_points))
    assert integral(average.adjoint(g) * f * dx(degree=2)) == pytest.approx(
        integral(g * average(f) * dx(degree=2))
    )
