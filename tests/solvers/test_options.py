"""PETSc's ordinary options, Ctrl-C, and residuals that are down to round-off."""

import signal

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, box, largest, space
from petsc4py import PETSc

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.integrands.factors import Factors

OF_KSP = [
    {"ksp_initial_guess_nonzero": True},
    {"ksp_error_if_not_converged": True},
    {"ksp_norm_type": "unpreconditioned"},
    {"ksp_norm_type": "natural"},
    {"ksp_pc_side": "right"},
    {"ksp_rtol": 1e-9, "ksp_atol": 1e-30, "ksp_divtol": 1e9},
    {"ksp_max_it": 5000},
    {"ksp_reuse_preconditioner": True},
    {"ksp_diagonal_scale": True, "ksp_diagonal_scale_fix": True},
    {"ksp_monitor": "ascii:/dev/null", "ksp_converged_reason": "ascii:/dev/null"},
    {"ksp_monitor_true_residual": "ascii:/dev/null", "ksp_view": "ascii:/dev/null"},
    {"ksp_monitor_singular_value": "ascii:/dev/null"},
    {"ksp_gmres_restart": 50, "pc_gamg_threshold": 0.01, "mg_levels_ksp_max_it": 1},
    {"pc_type": "lu"},
    {"pc_type": "lu", "ksp_initial_guess_nonzero": True, "ksp_type": "preonly"},
    {"pc_factor_mat_solver_type": "mumps"},
]
OF_SNES = [
    {"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True},
    {"ksp_initial_guess_nonzero": True},
    {"snes_ksp_ew": True},
    {"snes_lag_jacobian": 2},
    {"snes_lag_preconditioner": 2},
    {"snes_linesearch_type": "basic"},
    {"snes_linesearch_type": "cp"},
    {"snes_type": "newtontr"},
    {"snes_monitor": "ascii:/dev/null", "snes_view": "ascii:/dev/null"},
]


@pytest.fixture(scope="module")
def poisson():
    domain = box("triangle", 10, 0.2)
    V = space(domain.mesh)
    return V, nl.diffusion(V, nl.ConstantKernel(0.2)), [nl.volume_constraint(0.0, V, domain)]


def linear_solution(poisson, shift, options):
    V, a, bcs = poisson
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = a - fem.Constant(V.mesh, shift) * u * v * ufl.dx
    problem = nl.LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options=options)
    problem.solve()
    return problem.solve().x.array


def newton(poisson, options=None):
    V, a, bcs = poisson
    u = fem.Function(V)
    F = (20 * u**3 - 30) * ufl.TestFunction(V) * ufl.dx
    return nl.NonlinearProblem(a, F, u, bcs=bcs, petsc_options=options)


@pytest.mark.parametrize("shift", [0.0, 33.0], ids=["definite", "indefinite"])
def test_options_of_a_linear_solver(poisson, shift):
    expected = linear_solution(poisson, shift, None)
    for options in OF_KSP:
        assert largest(linear_solution(poisson, shift, options) - expected) < 1e-7, options


def test_options_of_newtons_method(poisson):
    expected = newton(poisson).solve().x.array
    for options in OF_SNES:
        assert largest(newton(poisson, options).solve().x.array - expected) < 1e-7, options


@pytest.mark.parametrize("lag", [2, 3])
def test_a_lagged_factorisation_is_kept(poisson, lag):
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatLUFactorNum")
    problem = newton(
        poisson, {"ksp_type": "gmres", "pc_type": "lu", "snes_lag_preconditioner": lag}
    )
    before = event.getPerfInfo()["count"]
    problem.solve()
    steps = problem.solver.getIterationNumber()
    assert steps > 4 and event.getPerfInfo()["count"] - before == -(-steps // lag)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "no_such_type"},
        {"ksp_type": "no_such_type"},
        {"ksp_rtol": "small"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "no_such_package"},
        {"pc_type": "fieldsplit"},
    ],
    ids=str,
)
def test_what_petsc_refuses_is_explained(poisson, options):
    for solve in (
        lambda: linear_solution(poisson, 0.0, options),
        lambda: newton(poisson, options).solve(),
    ):
        with pytest.raises(
            (ValueError, nl.SolverFailure), match=r"PETSc has stopped.*petsc_options"
        ):
            solve()


def test_failures_that_petsc_would_raise_or_cannot_name(poisson):
    with pytest.raises(nl.SolverFailure, match="DIVERGED_MAX_IT"):
        linear_solution(poisson, 0.0, {"ksp_error_if_not_converged": True, "ksp_max_it": 1})
    with pytest.raises(nl.SolverFailure, match="DIVERGED_MAX_IT"):
        newton(poisson, {"snes_error_if_not_converged": True, "snes_max_it": 1}).solve()
    problem = newton(poisson)
    problem.solver.setConvergenceTest(lambda snes, steps, norms: -12 * (steps > 0))
    with pytest.raises(nl.SolverFailure, match="reason -12"):
        problem.solve()


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: COMM.rank == 0 and signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_newton_within_an_assembly(ctrl_c, monkeypatch):
    V = space(box("triangle", 12, 0.3).mesh)
    u, v = fem.Function(V), ufl.TestFunction(V)
    dB = nl.BondMeasure(V.mesh, nl.ConstantKernel(0.3))
    problem = nl.NonlinearProblem(
        ufl.sinh(ufl.jump(u)) * ufl.jump(v) * dB + (u - 1) * v * ufl.dx, u
    )
    batches, of_batch = [], Factors.of_batch

    def pressing(self, batch):
        batches.append(ctrl_c())
        return of_batch(self, batch)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Factors, "of_batch", pressing)
        problem.solve()
    assert (batches == [] or COMM.rank > 0) and not u.x.array.any()
    assert largest(problem.solve().x.array - 1) < 1e-9


def test_ctrl_c_stops_newton_within_a_linear_solve(poisson, ctrl_c):
    problem = newton(poisson, {"pc_type": "none"})
    problem.solver.getKSP().setMonitor(lambda _, step, __: step == 2 and ctrl_c())
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    assert problem.solver.getKSP().getIterationNumber() <= 3


@pytest.mark.validation
def test_a_small_load_solves_as_a_large_one():
    domain = box("triangle", 8, 0.25)
    V = space(domain.mesh, vector=True)
    w, load = fem.Function(V), fem.Constant(domain.mesh, 0.0)
    z = ufl.jump(ufl.SpatialCoordinate(domain.mesh))
    dB = nl.BondMeasure(domain.mesh, nl.ConstantKernel(0.25), quadrature=nl.Quadrature(2))
    energy = (ufl.sqrt((z + ufl.jump(w)) ** 2) - ufl.sqrt(z**2)) ** 2 * dB - load * w[1] * domain.dx
    bcs = [nl.volume_constraint((0.0, 0.0), V, domain)]
    problem = nl.NonlinearProblem(ufl.derivative(energy, w), w, bcs=bcs)
    compliances = []
    for load.value in 1e-4, 1e-7, 1e-10:
        w.x.array[:] = 0
        for _ in range(2):  # The second solve starts from the solution.
            compliances.append(largest(problem.solve().x.array) / load.value)
            assert problem.solver.getConvergedReason() > 0
    assert np.ptp(compliances) < 1e-4 * compliances[0]


@pytest.mark.parametrize("offset", [0.0, 300.0, 1e6])
def test_a_problem_without_a_solution_is_not_taken_for_round_off(poisson, offset):
    V, a, _ = poisson
    u = fem.Function(V)
    u.x.array[:] = offset + 0.7
    F = ((u - fem.Constant(V.mesh, offset)) ** 2 + 1e-3) * ufl.TestFunction(V) * ufl.dx
    with pytest.raises(RuntimeError):
        nl.NonlinearProblem(a, F, u).solve()
