"""The path of equilibria: it is the stable one, however it is driven."""

import os
import signal
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    ROOT,
    at_point,
    block,
    canonical_values,
    cells_where,
    clamp,
    largest,
    relative,
    slit_mesh,
    solid,
    space,
    unit_mesh,
)
from pulled_bodies import (
    ENERGY,
    STRENGTH,
    concrete,
    curve,
    held,
    on_cells,
    pulled,
    rectangle,
    slit_plate,
)

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.fracture.body import Body


@pytest.mark.validation
@pytest.mark.parametrize("steps", [1, 7])
def test_solve_reaches_the_curve_that_trace_draws(steps):
    problem, _, pull, top = slit_plate()
    pulls, forces = curve(problem, pull, top, until=0.3)
    problem, _, pull, top = slit_plate()
    for pull.value in np.linspace(0, pulls[-2], steps + 1):
        problem.solve()
    assert problem.reaction(top)[1] == pytest.approx(forces[-2], rel=0.02)


def test_the_curve_is_the_same_in_any_units_and_on_one_rank():
    problem, _, pull, top = slit_plate()
    expected = curve(problem, pull, top, until=0.3)
    problem, _, pull, top = slit_plate(MPI.COMM_SELF, 1e-3, 3e10)
    pulls, forces = curve(problem, pull, top, until=0.3) / [[1e-3], [3e7]]
    assert (
        largest(np.interp(expected[0, :-1], pulls, forces) - expected[1, :-1]) < 2e-3 * forces.max()
    )


@pytest.mark.validation
@pytest.mark.parametrize("options", [{}, {"strength": None, "energy": 2e-7}])
def test_ctrl_c_and_a_file_leave_the_last_equilibrium_to_go_on_from(tmp_path, options):
    whole, expected, pull, top = slit_plate(**options)
    peak = curve(whole, pull, top, until=0.2)[1].max()
    problem, fracture, pull, top = slit_plate(**options)
    trace = problem.trace(pull)
    seen = 0
    while (force := next(trace) and problem.reaction(top)[1]) > 0.9 * seen:
        seen = max(seen, force)
    last = float(pull), problem.u.x.array.copy(), fracture.dissipated
    evaluate = Body.evaluate

    def interrupted(body, u):
        if COMM.rank == 0:
            os.kill(os.getpid(), signal.SIGINT)
        return evaluate(body, u)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with mock.patch.object(Body, "evaluate", interrupted), pytest.raises(KeyboardInterrupt):
        next(trace)
    signal.signal(signal.SIGINT, before)
    assert (float(pull), fracture.dissipated) == last[::2] and largest(
        problem.u.x.array - last[1]
    ) == 0

    problem.save(path := COMM.bcast(tmp_path / "run.npz"))
    loaded = slit_plate(MPI.COMM_SELF, **options)
    loaded[0].load(path)
    assert loaded[0].energies() == pytest.approx(problem.energies(), rel=1e-9)
    assert relative(canonical_values(loaded[1].damage), canonical_values(fracture.damage)) < 1e-9
    for resumed, bonds, factor, bc in ((problem, fracture, pull, top), loaded):
        forces = curve(resumed, factor, bc, until=0.2)[1]
        assert forces[-1] <= 0.201 * peak < forces[-2]
        # Brittle bonds draw a saw, whose teeth end a trace sooner or later.
        assert options or bonds.dissipated == pytest.approx(expected.dissipated, rel=0.1)
    with pytest.raises(ValueError, match="kind of problem"):
        nl.DynamicProblem(fracture, density=1).load(path)


def test_a_dead_load_and_a_change_in_the_middle_of_a_trace():
    V = space(unit_mesh("interval", 40))
    strength = on_cells(V.mesh, lambda x: STRENGTH * (1 + 0.1 * abs(x[0] - 0.5)))
    fracture = nl.Fracture(solid(V, 0.075, boundary="local"), ENERGY, strength=strength)
    factor = fem.Constant(V.mesh, 5.0)
    dead = fem.Constant(V.mesh, 0.4 * STRENGTH)
    wall = clamp(V, lambda x: x[0] < 1e-9)
    L = (dead + factor) * ufl.SpatialCoordinate(V.mesh)[0] * ufl.TestFunction(V) * ufl.ds
    problem = nl.QuasiStaticProblem(fracture, L, bcs=[wall])
    totals = []
    for value in problem.trace(factor, until=0.5):
        totals.append(value + float(dead))
        assert problem.reaction(wall) == pytest.approx(-totals[-1], rel=2e-3)
        dead.value = 0.1 * STRENGTH
    assert max(totals) == pytest.approx(STRENGTH, rel=0.02) and totals[-1] < 0.6 * STRENGTH


def test_a_zone_that_is_too_small_warns():
    V = space(slit_mesh("triangle", 12), vector=True)
    a = solid(V, 0.25, 0.2, boundary="local", zone=cells_where(V.mesh, lambda x: x[0] < 0.75))
    problem, pull, _ = pulled(V, nl.Fracture(a, ENERGY, strength=STRENGTH), axis=1)
    pull.value = 1e-4
    problem.solve()
    pull.value = 4e-3
    with pytest.warns(UserWarning) as warned:
        problem.solve()
    messages = " ".join(str(warning.message) for warning in warned)
    assert "edge of the zone" in messages and "passed outside the zone" in messages


def test_a_trace_that_cannot_work_says_why():
    V = space(unit_mesh("interval", 20))
    fracture = nl.Fracture(solid(V, 0.15, boundary="local"), ENERGY, strength=STRENGTH)
    factor = fem.Constant(V.mesh, 0.0)
    for load, error, message in [
        (fem.Constant(V.mesh, 1.0), ValueError, "depends on the factor"),
        (factor**2, ValueError, "linearly"),
        (-factor, RuntimeError, "no peak"),
    ]:
        L = load * ufl.TestFunction(V) * ufl.ds
        problem = nl.QuasiStaticProblem(fracture, L, bcs=[clamp(V, lambda x: x[0] < 1e-9)])
        with pytest.raises(error, match=message):
            list(problem.trace(factor))
        assert float(factor) == fracture.dissipated == 0
    with pytest.raises(TypeError, match="Constant"):
        problem.trace(1.0)


def pad(V, half_width, depth):
    """A unit force on the middle of a beam's top."""
    x, y = ufl.SpatialCoordinate(V.mesh)
    is_on = ufl.And(abs(x) < half_width, y > 0.999 * depth)
    return -ufl.conditional(is_on, 0.5 / half_width, 0) * ufl.TestFunction(V)[1] * ufl.ds


def supports(V, half_span):
    return [held(V, 1, x=[-half_span, half_span], y=0), held(V, 0, x=-half_span, y=0)]


@pytest.mark.validation
def test_an_unnotched_beam_leaves_the_branch_on_which_its_whole_underside_softens():
    V, force = rectangle((-1, 0), (1, 200), (120, 50))
    x = V.mesh.geometry.x[:, 0]
    x[:] = np.sign(x) * np.interp(abs(x), [0, 2 / 3, 11 / 12, 1], [0, 160, 600, 700])
    zone = cells_where(V.mesh, lambda x: abs(x[0]) < 160)
    a = solid(V, 12, 0.2, 22199, boundary="local", zone=zone)
    fracture = nl.Fracture(a, 0.113, strength=5.2)
    problem = nl.QuasiStaticProblem(fracture, force * pad(V, 8, 200), bcs=supports(V, 600))
    assert max(problem.trace(force, until=0.95)) == pytest.approx(130.5, rel=0.03)  # Cohesive.


@pytest.mark.validation
def test_a_bent_block_in_3d_opens_one_crack():
    V = space(block((60, 12, 4), (30, 6, 2)), vector=True)
    a = solid(V, 5, 0.2, 30e3, boundary="local")
    ends = cells_where(V.mesh, lambda x: abs(x[0] - 30) > 24)
    fracture = nl.Fracture(a, 0.008, strength=3, unbreakable=ends)
    stress = fem.Constant(V.mesh, 0.0)
    bending = (1 - ufl.SpatialCoordinate(V.mesh)[1] / 6) * ufl.FacetNormal(V.mesh)[0]
    bcs = [clamp(V, at_point(0, 12, 0)), clamp(V, at_point(0, 12, 4), 0.0, 1)]
    bcs += [clamp(V, at_point(60, 12, 0), 0.0, axis) for axis in (1, 2)]
    L = stress * bending * ufl.TestFunction(V)[0] * ufl.ds
    list(nl.QuasiStaticProblem(fracture, L, bcs=bcs).trace(stress, until=0.5))
    assert len(open_cracks(fracture, lambda x: x[1] < 2, gap=5)) == 1


def open_cracks(fracture, where, gap):
    """The places along x at which separate cracks cross a strip."""
    msh = fracture.function_space.mesh
    cells = cells_where(msh, where)
    cells = cells[fracture.damage.x.array[cells] > 0.6]
    x = np.sort(
        COMM.allreduce(list(msh.geometry.x[msh.geometry.dofmaps[0][cells], 0].mean(axis=1)))
    )
    return x[np.diff(x, prepend=-np.inf) > gap]


@pytest.mark.lengthy
def test_a_reinforced_beam_opens_several_cracks_and_goes_on_until_it_fails():
    V, force = rectangle((-600, 0), (600, 200), (96, 16))
    k = on_cells(V.mesh, lambda x: np.where(x[1] < 12.5, 0.746, 1.0))
    a = solid(V, 37.5, 0.2, 22199, boundary="local", coefficient=k)
    steel = cells_where(V.mesh, lambda x: x[1] < 12.5)
    fracture = nl.Fracture(a, 0.113, strength=2.8, unbreakable=steel)
    problem = nl.QuasiStaticProblem(fracture, force * pad(V, 25, 200), bcs=supports(V, 600))
    forces, counts = [], []
    for value in problem.trace(force, until=0.5):
        forces.append(value)
        counts.append(len(open_cracks(fracture, lambda x: abs(x[1] - 69) < 6, gap=30)))
    assert problem.reason == "the force has fallen" and forces[-1] <= 0.5 * max(forces)
    # Plain concrete would break at about 1.5 times the load of the first damage.
    assert max(forces) > 3 * forces[0] and counts[np.argmax(forces)] >= 3


def weak_bar(strength):
    V, pull = rectangle((0, 0), (24, 8), (12, 4))
    strengths = on_cells(V.mesh, lambda x: np.where(abs(x[0] - 13) < 1, strength, 3))
    bcs = [held(V, 0, x=0), held(V, 1, x=[0, 24], y=0), held(V, 0, pull, x=24)]
    return nl.QuasiStaticProblem(concrete(V, strength=strengths), bcs=bcs), pull, bcs[-1]


@pytest.mark.validation
def test_a_very_weak_layer_is_followed_to_the_end():
    problem, pull, end = weak_bar(0.3)
    forces = curve(problem, pull, end, 0)[1]
    assert forces.max() == pytest.approx(0.3 * 8, rel=0.06) and forces[-1] <= 0.05 * forces.max()


def test_the_work_balances_when_a_crack_closes_within_one_solve():
    problem, pull, _ = weak_bar(2.7)
    for pull.value in (0.2, -0.002):
        problem.solve()
        _, elastic, dissipated, work = problem.energies()
        assert work == pytest.approx(elastic + dissipated, rel=0.01)
    assert dissipated == pytest.approx(0.1 * 8, rel=0.05)


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(3))
def test_prescribed_displacements_always_have_an_equilibrium(seed):
    """A beam is bent to and fro and squeezed, so that its cracks open and close."""
    rng = np.random.default_rng(seed)
    V, bend = rectangle((0, 0), (48, 12), (24, 6))
    squeeze = fem.Constant(V.mesh, 0.0)
    bcs = [held(V, 1, x=[0, 48]), held(V, 0, x=0, y=6), held(V, 1, bend, x=22)]
    bcs.append(held(V, 0, squeeze, x=48, y=[4, 6, 8]))
    softening = str(rng.choice(["linear", "exponential"]))
    fracture = concrete(V, ratio=rng.uniform(0, 0.45), energy=0.03, softening=softening)
    problem = nl.QuasiStaticProblem(fracture, bcs=bcs)
    lost = [0]
    for bend.value, squeeze.value in rng.uniform(0.3, 1, (4, 2)) * (
        [[0.05, 0], [-0.05, -0.002]] * 2
    ):
        problem.solve()
        lost.append(fracture.dissipated)
        total = sum(problem.reaction(bc) for bc in bcs)
        assert np.abs(total).max() < 1e-2 * np.abs(problem.reaction(bcs[2])).max()
    assert (np.diff(lost) >= 0).all() and lost[-1] > 0


@pytest.mark.parametrize("overlap", [-1e-9, 0, 4e-15])
def test_platens_that_touch_to_round_off(overlap):
    V, push = rectangle((0, 0), (24, 24), (8, 8))
    top = nl.Obstacle(lambda x: np.hypot(x[0] - 12, x[1] - 124) - 100 - overlap, shift=(0, -push))
    bottom = nl.Obstacle(lambda x: x[1] - overlap)
    problem = nl.QuasiStaticProblem(concrete(V, 9, energy=0.02), obstacles=[top, bottom])
    first = next(problem.trace(push))
    # The same load at the one node that touches.
    V, force = rectangle((0, 0), (24, 24), (8, 8))
    bcs = [held(V, 1, y=0), held(V, 0, x=12, y=0), held(V, 1, force, x=12, y=24)]
    nodal = nl.QuasiStaticProblem(concrete(V, 9, energy=0.02), bcs=bcs)
    force.value = -1e-6
    nodal.solve()
    stiffness = nodal.reaction(bcs[2])[1] / -1e-6
    assert -problem.reaction(top)[1] == pytest.approx(stiffness * first, rel=0.05)


def test_a_run_of_format_version_2_goes_on_with_its_peak():
    problem, fracture, pull, top = slit_plate()
    problem.load(ROOT / "tests/data/static_version_2.npz")
    # As its release reported them.
    assert (fracture.dissipated, problem.energies().work) == pytest.approx(
        (2.0915842409e-07, 5.5018071380e-07), rel=1e-9
    )
    assert problem.reaction(top)[1] == pytest.approx(4.4114330335e-04, rel=1e-9)
    forces = curve(problem, pull, top, until=0.3)[1]
    # On the way back, some bonds yield that the long steps of that run had left behind.
    assert forces.max() == pytest.approx(4.4114330335e-04, rel=0.05)
    assert forces[-1] <= 0.3 * 5.1011056433e-04 < forces[-2]
