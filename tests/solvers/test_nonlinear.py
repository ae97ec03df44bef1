"""Newton's method."""

import gc
import os
import signal
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    DIRECT,
    box,
    clamp,
    integral,
    interpolated,
    largest,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl


@pytest.mark.parametrize("options", [None, DIRECT])
@pytest.mark.parametrize("scale", [1.0, 1e-20])
def test_converges_quadratically_to_a_manufactured_solution(options, scale):
    domain = box("triangle", 16, 0.125)
    V, x = space(domain.mesh), ufl.SpatialCoordinate(domain.mesh)
    u, v, exact = fem.Function(V), ufl.TestFunction(V), x[0] ** 2 * x[1] + x[1] ** 2
    k = fem.Constant(V.mesh, scale)
    a, F = (
        k * nl.diffusion(V, nl.ConstantKernel(0.125)),
        k * (30 * (u**3 - exact**3) + 2 * (x[1] + 1)) * v * domain.dx,
    )
    problem = nl.NonlinearProblem(
        a, F, u, bcs=[nl.volume_constraint(exact, V, domain)], petsc_options=options
    )
    problem.solver.setConvergenceHistory()
    assert problem.solve() is u and nl.error_norm(u, exact, domain) < 2e-3
    norms = problem.solver.getConvergenceHistory()[0]
    norms = norms[norms > 1e-13 * norms[0]] / norms[0]
    assert 4 <= len(norms) <= 8 and (norms[1:] < 10 * norms[:-1] ** 2).all()
    problem.solve()
    assert problem.solver.its <= 1 and a.terms[0].assemblies == 1


def test_a_failure_raises_keeps_u_and_leaves_the_problem_usable():
    # Bratu's problem has no solution beyond λ = 3.5.
    V = space(unit_mesh("interval", 40))
    u, v, strength = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 10.0)
    a, ends = (
        nl.diffusion(V, nl.ConstantKernel(0.05), boundary="local"),
        clamp(V, lambda x: abs(x[0] - 0.5) > 0.499),
    )
    problem = nl.NonlinearProblem(
        a, -strength * ufl.exp(u) * v * ufl.dx, u, bcs=[ends], petsc_options=DIRECT
    )
    with pytest.raises(RuntimeError, match="did not converge"):
        problem.solve()
    assert largest(u.x.array) == 0
    strength.value = 1
    assert largest(problem.solve().x.array) == pytest.approx(0.140539, rel=0.005)
    assert problem.reaction(ends) == pytest.approx(-integral(ufl.exp(u) * ufl.dx), rel=1e-8)
    freed = weakref.ref(problem)
    del problem
    gc.collect()
    assert freed() is None


def test_a_singular_jacobian_nan_and_a_jacobian_of_ones_own():
    V = space(unit_mesh("triangle", 6))
    u, v, a = (
        fem.Function(V),
        ufl.TestFunction(V),
        nl.diffusion(V, nl.ConstantKernel(0.3), boundary="cut"),
    )
    problem = nl.NonlinearProblem(a, (u**3 - 8) * v * ufl.dx, u)
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()
    u.x.array[:] = 1
    assert largest(problem.solve().x.array - 2) < 1e-9
    with pytest.raises(ValueError, match="NaN"):
        nl.NonlinearProblem(a, ufl.sqrt(-u) * v * ufl.dx, u).solve()
    w = interpolated(V, lambda x: 1.9 + 0.1 * x[0])
    chord = nl.NonlinearProblem(
        a, (w**3 - 8) * v * ufl.dx, w, J=11 * ufl.TrialFunction(V) * v * ufl.dx
    )
    assert largest(chord.solve().x.array - 2) < 1e-9 and chord.solver.its > 5


def reaction_diffusion(term, value=0.0, **options):
    domain = box("triangle", 16, 0.15)
    V = space(domain.mesh)
    u = fem.Function(V)
    F = term(u) * ufl.TestFunction(V) * domain.dx
    bcs = [nl.volume_constraint(value, V, domain)]
    return nl.NonlinearProblem(nl.diffusion(V, nl.ConstantKernel(0.15)), F, u, bcs=bcs, **options)


@pytest.mark.validation
@pytest.mark.parametrize("term", [lambda u: u**3, lambda u: 50 * (ufl.exp(u) - 1)])
def test_a_solution_of_zero(term):
    problem = reaction_diffusion(term)
    problem.u.interpolate(lambda x: x[0] * (1 - x[0]))
    for _ in range(16):
        assert largest(problem.solve().x.array) < 1e-10
    problem.u.interpolate(lambda x: 1e-13 * x[0])
    assert largest(problem.solve().x.array) < 1e-14


@pytest.mark.parametrize("options", [{"snes_ksp_ew": None}, {"ksp_rtol": 0.1}])
def test_inexact_newton_saves_iterations_and_keeps_the_constraints(options):
    exact, inexact = (
        reaction_diffusion(lambda u: u**3 - 100, 1.0, petsc_options=own) for own in ({}, options)
    )
    assert largest(exact.solve().x.array - inexact.solve().x.array) < 1e-8
    assert largest(inexact.u.x.array[inexact.bcs[0].dof_indices()[0]] - 1) == 0
    counts = [problem.solver.getLinearSolveIterations() for problem in (exact, inexact)]
    assert counts[1] < 0.6 * counts[0]


@pytest.mark.parametrize("by_signal", [True, False])
def test_usable_after_ctrl_c(by_signal):
    problem = reaction_diffusion(lambda u: u**3 - 100)
    pending = [True]

    def press(*_):
        if pending and pending.pop():
            if not by_signal:
                raise KeyboardInterrupt
            if COMM.rank == 0:
                os.kill(os.getpid(), signal.SIGINT)

    problem.solver.getKSP().setMonitor(press)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    signal.signal(signal.SIGINT, before)
    assert largest(problem.u.x.array) == 0
    expected = reaction_diffusion(lambda u: u**3 - 100).solve()
    assert largest(problem.solve().x.array - expected.x.array) < 1e-9


@pytest.mark.parametrize("options", [None, DIRECT])
def test_a_string_over_an_obstacle(options):
    V = space(unit_mesh("interval", 200))
    u = fem.Function(V)
    ceiling = fem.Function(V)
    a = nl.diffusion(V, nl.ConstantKernel(0.01), boundary="local")
    ends = clamp(V, lambda x: abs(x[0] - 0.5) > 0.499)
    F = -2 * ufl.TestFunction(V) * ufl.dx
    problem = nl.NonlinearProblem(
        a, F, u, bcs=[ends], bounds=(None, ceiling), petsc_options=options
    )
    x = V.tabulate_dof_coordinates()[:, 0]
    for ceiling.x.array[:] in (0.04, 0.16, 1.0):
        touch = min(np.sqrt(ceiling.x.array[0]), 0.5)
        expected = touch**2 - np.maximum(touch - np.minimum(x, 1 - x), 0) ** 2
        assert largest(problem.solve().x.array - expected) < 3e-4
    assert problem.reaction(ends) == pytest.approx(-2)


def test_bounds_with_a_jacobian_that_changes():
    V = space(unit_mesh("interval", 100))
    u = fem.Function(V)
    a = nl.diffusion(V, nl.ConstantKernel(0.02), boundary="local")
    F = (1e3 * u**3 - 1e3) * ufl.TestFunction(V) * ufl.dx
    wall = clamp(V, lambda x: x[0] < 1e-9)
    problem = nl.NonlinearProblem(a, F, u, bcs=[wall], bounds=(None, 0.5))
    problem.solve()
    # u'²/2 = 1000 (u⁴/4 - u) + c up to the bound, where u' = 0.
    slope = np.sqrt(2e3 * (0.5 - 0.5**4 / 4))
    assert largest(u.x.array) == 0.5 and problem.reaction(wall) == pytest.approx(-slope, rel=0.05)


def test_bounds_on_a_solid_and_bad_bounds():
    V = space(unit_mesh("triangle", 8), vector=True)
    a = solid(V, 0.3, 0.3, boundary="local")
    F = ufl.TestFunction(V)[1] * ufl.dx
    wall = clamp(V, lambda x: x[0] < 1e-9)

    def solved(bounds, **options):
        return nl.NonlinearProblem(
            a, F, fem.Function(V), bcs=[wall], bounds=bounds, **options
        ).solve()

    u = solved((-0.5, 9))
    assert largest(u.x.array) == 0.5
    left = a.action(u).x.array[::2]
    assert largest(left[V.tabulate_dof_coordinates()[:, 0] > 0.01]) < 1e-9
    with pytest.raises(ValueError, match="above the upper"):
        solved((1, 0))
    with pytest.raises(TypeError, match="pair"):
        solved(1.0)
    with pytest.raises(ValueError, match="knows no bounds"):
        solved((0, 1), petsc_options={"snes_type": "newtonls"})
