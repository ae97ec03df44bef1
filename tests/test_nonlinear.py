"""Newton's method."""

import gc
import weakref

import pytest
import ufl
from dolfinx import fem
from helpers import DIRECT, box, clamp, integral, interpolated, largest, space, unit_mesh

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
