"""Which force ends a trace, the reasons that it gives, and solvers that give up."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    cells_where,
    largest,
)
from petsc4py import PETSc
from pulled_bodies import (
    concrete,
    curve,
    held,
    on_cells,
    rectangle,
    tension,
)

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.mechanics.statics import tuning
from dolfinx_nonlocal.mechanics.statics.preconditioner import Preconditioner

FALLEN = "the force has fallen"
BRITTLE = {"strength": None, "energy": None, "critical_stretch": 1e-4}


def notched_bar(comm=COMM, **options):
    V, factor = rectangle((0, 0), (24, 12), (12, 6), comm)
    return V, factor, concrete(V, cracks=[[(13, 0), (13, 4)]], **options)


@pytest.mark.validation
@pytest.mark.parametrize("options", [{}, {"strength": None, "energy": 0.001}])
def test_free_heating_changes_neither_the_peak_nor_the_end(options):
    curves = []
    for alpha in (0.0, 1e-5, 1e-3):
        V, factor, fracture = notched_bar(**options)
        L, bcs = tension(V, 24)
        problem = nl.QuasiStaticProblem(fracture, factor * L, bcs=bcs, expansion=alpha * factor)
        assert problem.reason is None
        curves.append(list(problem.trace(factor, until=0.5)))
        assert problem.reason == FALLEN and curves[-1][-1] <= 0.5 * max(curves[-1])
    assert list(map(max, curves)) == pytest.approx([max(curves[0])] * 3, rel=0.01)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:The part is bent")  # Its strength does not matter here.
def test_a_support_that_gives_way_under_a_dead_load():
    V, lift = rectangle((0, 0), (24, 12), (12, 6))
    support = held(V, 1, lift, x=[10, 12, 14])
    bcs = [held(V, 1, x=[0, 24]), held(V, 0, x=0, y=6), support]
    problem = nl.QuasiStaticProblem(concrete(V), 0.2 * ufl.TestFunction(V)[1] * ufl.dx, bcs=bcs)
    problem.solve()
    at_first = problem.reaction(support)[1]
    forces = curve(problem, lift, support)[1]
    # The support holds the beam down all along, and ever more so once that has cracked through.
    assert at_first < forces.max() < 0 and problem.reason == FALLEN
    assert forces[-1] < forces[0] and problem.energies().dissipated > 0.1 * 12


def test_a_factor_that_moves_a_grip_and_adds_a_small_load():
    V, factor, fracture = notched_bar()
    end = held(V, 0, factor, x=24)
    L = factor * 0.01 * ufl.TestFunction(V)[0] * ufl.dx
    problem = nl.QuasiStaticProblem(
        fracture, L, bcs=[held(V, 0, x=0), held(V, 1, x=[0, 24], y=0), end]
    )
    pulls, forces = curve(problem, factor, end, 0, until=0.2)
    assert problem.reason == FALLEN and pulls[-1] == pulls.max()
    assert forces[-1] / forces.max() == pytest.approx(0.17, abs=0.05)


@pytest.mark.validation
@pytest.mark.parametrize("ratio", [None, 0.2])
@pytest.mark.filterwarnings("ignore:The part is bent")  # Its strength does not matter here.
def test_a_reversed_load_has_its_own_peak_also_after_a_file(ratio, tmp_path):
    def beam(fracture=None):
        if fracture is None:
            fracture = concrete(rectangle((0, 0), (48, 12), (24, 6))[0], ratio=ratio)
        V = fracture.function_space
        factor, sign = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, -1.0)
        L = sign * factor * 0.01 * ufl.TestFunction(V)[1] * ufl.dx
        bcs = [held(V, 1, x=[0, 48]), held(V, 0, x=0, y=6)]
        return nl.QuasiStaticProblem(fracture, L, bcs=bcs), factor, sign

    problem, factor, sign = first = beam()
    down = max(problem.trace(factor, until=0.9))
    problem.save(path := COMM.bcast(tmp_path / "run.npz"))
    (second := beam())[0].load(path)
    for problem, factor, sign in (first, second):
        sign.value = 1
        up = list(problem.trace(factor, until=0.9))
        # The top is whole, but the first crack has taken the bottom of its way.
        assert max(up) == pytest.approx(0.8 * down, rel=0.05) and up[-1] <= 0.9 * max(up)


def test_a_crack_that_runs_out_of_zone_ends_the_trace():
    V, stress = rectangle((0, 0), (48, 24), (24, 12))
    zone = cells_where(V.mesh, lambda x: (abs(x[0] - 24) < 12) & (x[1] < 14))
    fracture = concrete(V, zone=zone, energy=0.01, cracks=[[(25, 0), (25, 5)]])
    L, bcs = tension(V, 48)
    problem = nl.QuasiStaticProblem(fracture, stress * L, bcs=bcs)
    with pytest.warns(UserWarning) as warned:
        counts = [len(warned) for _ in problem.trace(stress)]
    assert problem.reason == "the crack has run out of zone" and problem.reason in str(warned[-1])
    assert 0 < np.count_nonzero(counts) < 10 and float(stress) < 3


@pytest.mark.validation
@pytest.mark.parametrize("options", [{}, BRITTLE])
def test_unbreakable_cells_that_bear_any_load_end_the_trace(options):
    V, factor = rectangle((0, 0), (24, 12), (12, 6))
    bar = cells_where(V.mesh, lambda x: abs(x[1] - 6) < 2)
    bcs = [held(V, 0, x=0), held(V, 1, x=0, y=6), held(V, 0, factor, x=24)]
    problem = nl.QuasiStaticProblem(concrete(V, unbreakable=bar, **options), bcs=bcs)
    with pytest.warns(UserWarning, match="does not break"):
        pulls = list(problem.trace(factor))
    assert problem.reason == "the rest of the body does not break" and pulls[-1] < 24


@pytest.mark.parametrize("options", [{"softening": "linear"}, BRITTLE])
def test_a_part_that_comes_loose_ends_the_trace(options):
    """A dead load holds the bar shut, so the factor cannot fall below it."""
    V, factor = rectangle((0, 0), (24, 4), (12, 2))
    strength = on_cells(V.mesh, lambda x: 3 - 1.0 * (abs(x[0] - 13) < 1))
    fracture = concrete(V, **{"strength": strength} | options)
    L, bcs = tension(V, 24)
    problem = nl.QuasiStaticProblem(fracture, (factor - 1) * L, bcs=[bcs[0], held(V, 1, y=0)])
    with pytest.warns(UserWarning, match="come apart"):
        factors = list(problem.trace(factor))
    assert problem.reason == "the body has come apart" and min(factors) > 0.99


@pytest.mark.validation
def test_only_a_load_beyond_the_peak_has_no_equilibrium():
    V, factor, fracture = notched_bar()
    L, bcs = tension(V, 24)
    peak = max(nl.QuasiStaticProblem(fracture, factor * L, bcs=bcs).trace(factor, until=0.99))
    V, factor, fracture = notched_bar()
    L, bcs = tension(V, 24)
    problem = nl.QuasiStaticProblem(fracture, factor * L, bcs=bcs)
    factor.value = 1.02 * peak
    with pytest.raises(RuntimeError, match="no equilibrium") as error:
        problem.solve()
    assert not isinstance(error.value, nl.SolverFailure) and fracture.dissipated == 0
    factor.value = 0.98 * peak
    problem.solve()
    assert problem.reaction(bcs[0])[0] == pytest.approx(-12 * 0.98 * peak, rel=1e-4)


def started(**options):
    """A trace that has some damage, with its problem, bonds and factor."""
    V, factor, fracture = notched_bar()
    L, bcs = tension(V, 24)
    problem = nl.QuasiStaticProblem(fracture, factor * L, bcs=bcs, **options)
    trace = problem.trace(factor, until=0.7)
    while fracture.dissipated == 0:
        next(trace)
    return trace, problem, fracture, factor


def test_a_factorisation_gets_more_workspace_if_it_asks():
    short = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": -90}
    assert max(started(petsc_options=short)[0]) == pytest.approx(max(started()[0]), rel=1e-4)


def test_a_factorisation_that_runs_out_of_memory_is_no_collapse():
    V, force = rectangle((0, 0), (200, 100), (100, 50))
    fracture = concrete(V, zone=cells_where(V.mesh, lambda x: x[0] < 20))
    L, bcs = tension(V, 200)
    options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 1}
    problem = nl.QuasiStaticProblem(fracture, force * L, bcs=bcs, petsc_options=options)
    with pytest.raises(nl.SolverFailure, match="MUMPS's error"):
        next(problem.trace(force))
    assert problem.reason is None and float(force) == 0


@pytest.mark.validation
@pytest.mark.parametrize("fault", ["NaN", "iterations"])
def test_a_solver_that_gives_up_says_so_and_leaves_the_last_equilibrium(fault, monkeypatch):
    peak = max(started()[0])
    _, problem, fracture, factor = started()
    seen = []
    with monkeypatch.context() as patch, pytest.raises(nl.SolverFailure, match="given up"):
        if fault == "NaN":
            patch.setattr(Preconditioner, "__call__", lambda _, forces: np.nan * forces)
        else:
            patch.setattr(tuning, "STEP_ITERATIONS", 1)
            patch.setitem(tuning.STEP, 2, 1e-9)
        trace = problem.trace(factor)
        while True:
            seen = float(factor), fracture.dissipated, problem.u.x.array.copy()
            next(trace)
    assert (float(factor), fracture.dissipated) == seen[:2] and problem.reason is None
    assert largest(problem.u.x.array - seen[2]) == 0
    assert max(problem.trace(factor, until=0.7)) == pytest.approx(peak, rel=0.01)


@pytest.mark.validation
def test_the_peak_is_the_same_with_any_preconditioner_that_does_not_raise():
    peak = max(started()[0])
    database = PETSc.Options()
    database["bar_pc_type"] = "gamg"
    try:
        assert max(started(petsc_options_prefix="bar_")[0]) == pytest.approx(peak, rel=0.01)
        database["bar_pc_type"] = "none-such"
        with pytest.raises(ValueError):
            started(petsc_options_prefix="bar_")
    finally:
        del database["bar_pc_type"]
    V, force = rectangle((0, 0), (200, 50), (100, 25))
    zone = cells_where(V.mesh, lambda x: abs(x[0] - 100) < 20)
    fracture = concrete(V, zone=zone, cracks=[[(101, 0), (101, 20)]])
    L, bcs = tension(V, 200)
    problem = nl.QuasiStaticProblem(
        fracture, force * L, bcs=bcs, petsc_options={"pc_type": "jacobi"}
    )
    with pytest.raises(nl.SolverFailure, match="preconditioner"):
        list(problem.trace(force))
