"""Dynamics as users drive it: at uneven times, with changes between calls, and after errors."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    arrays_of,
    cells_where,
    integral,
    interpolated,
    largest,
    mesh_from,
    notched,
    plate,
    solid,
    space,
)

import dolfinx_nonlocal as nl


def rough(V, size=1e-6):
    """A velocity with jumps, which excites every mode."""
    return interpolated(V, lambda x: size * np.array([x[0] > 0.5, x[1] > 0.3]))


def state_of(problem):
    return np.r_[problem.u.x.array, problem.velocity.x.array, problem.energies()]


def collar(V):
    return nl.Domain(
        V.mesh, mesh.meshtags(V.mesh, 2, cells_where(V.mesh, lambda x: x[0] > 0.125), 1)
    )


@pytest.mark.validation
@pytest.mark.parametrize(
    "options", [{}, {"cracks": []}, {"energy": 1}, {"energy": 3e-6, "strength": 1e-3}]
)
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.filterwarnings("ignore:Brittle bonds have started")
def test_output_times_never_change_a_run(options, seed):
    whole, expected = notched(**options)
    whole.advance(1.5)
    problem, fracture = notched(**options)
    rng = np.random.default_rng(seed)
    times = np.r_[rng.uniform(0, 1.5, 25), problem.dt * np.array([1e-7, 3, 3 + 1e-6, 7 - 1e-12])]
    for t in [*np.sort(times), 1.5, 1.5]:
        problem.advance(t)
        assert problem.time == t
        problem.stress()
        problem.energies()
    assert largest(state_of(problem) - state_of(whole)) < 1e-16
    assert largest(fracture.damage.x.array - expected.damage.x.array) == 0
    assert (fracture.dissipated > 0) == (options != {"energy": 1})


@pytest.mark.validation
@pytest.mark.parametrize("change", [None, "load", "velocity"])
@pytest.mark.parametrize("intervals", [(1.0, 1.1), (3.0, 0.4), (2.5, 2.5)])
def test_uneven_calls_keep_the_energy_even_if_each_changes_something(intervals, change):
    V, a = plate(12)
    push = fem.Constant(V.mesh, 0.0)
    fracture = nl.Fracture(a, critical_stretch=1e-3)
    L = push * ufl.TestFunction(V)[0] * ufl.dx
    problem = nl.DynamicProblem(fracture, L, density=1, velocity=rough(V))
    start = problem.energies().kinetic
    for call in range(200):
        push.value = 1e-12 * (-1) ** call * (change == "load")
        problem.velocity.x.array[:] *= 1 + 1e-9 * (change == "velocity")
        problem.advance(problem.time + intervals[call % 2] * problem.dt)
    assert sum(problem.energies()[:2]) == pytest.approx(start, rel=0.06)
    assert fracture.dissipated == 0


@pytest.mark.parametrize("change", ["u", "velocity", "load", "modulus"])
def test_a_change_is_taken_in_at_the_state_that_was_shown(change):
    V, _ = plate(8)
    push = fem.Constant(V.mesh, 0.0)
    modulus = fem.Constant(V.mesh, 1.0)
    a = solid(V, 0.3, modulus=modulus, boundary="cut")
    L = push * ufl.TestFunction(V)[0] * ufl.dx
    problem = nl.DynamicProblem(a, L, density=1, velocity=rough(V))
    problem.advance(3.4 * problem.dt)
    push.value = 1e-6 * (change == "load")
    modulus.value = 1 + (change == "modulus")
    problem.u.x.array[:] *= 1 + (change == "u")
    problem.velocity.x.array[:] *= 1 + (change == "velocity")
    fresh = nl.DynamicProblem(a, L, density=1, u=problem.u.copy(), velocity=problem.velocity.copy())
    assert largest(problem.advance(problem.time + 1).x.array - fresh.advance(1).x.array) < 1e-19


def test_a_load_that_changes_at_each_call_gives_the_right_momentum():
    V, a = plate(8)
    push = fem.Constant(V.mesh, 0.0)
    L = push * ufl.TestFunction(V)[0] * ufl.dx
    problem = nl.DynamicProblem(a, L, density=1, velocity=rough(V))
    momentum = integral(problem.velocity[0] * ufl.dx)
    for push.value, span in np.random.default_rng(0).uniform(0, 1, (40, 2)) * (1e-6, 0.3):
        problem.advance(problem.time + span)
        momentum += float(push) * span
    assert integral(problem.velocity[0] * ufl.dx) == pytest.approx(momentum, rel=1e-12)


@pytest.mark.parametrize("calls", [1, 2000])
def test_a_blow_up_raises_however_short_the_calls_and_load_mends_it(tmp_path, calls, monkeypatch):
    monkeypatch.setitem(nl.fracture.parts.POINTS, 2, 128)  # Tiles share their work arrays.
    V, a = plate(8)
    problem = nl.DynamicProblem(a, density=1, velocity=rough(V))
    problem.save(path := COMM.bcast(tmp_path / "run.npz"))
    expected = problem.advance(1).x.array.copy()
    problem.velocity.interpolate(lambda x: 5 * x[:2])
    with pytest.raises(RuntimeError, match="blown up"), pytest.warns() as warned:
        nl.runtime.checks.warn("A cell may or may not be turned inside out first.")
        for t in 1 + np.linspace(0, 20, calls + 1):
            problem.advance(t)
    assert all("inside out" in str(warning.message) for warning in warned)
    problem.load(path)
    assert largest(problem.advance(1).x.array - expected) == 0


@pytest.mark.parametrize("last", [0.5, 1e-3, 1e-6])
def test_a_reaction_after_a_short_step(last):
    V, a = plate(8)
    time = fem.Constant(V.mesh, 0.0)
    grip = nl.volume_constraint(ufl.as_vector([1e-4 * time**2, 0]), V, collar(V))
    # This load moves the free part along with the grip, which has only its own mass to move.
    lumped = ufl.dx(scheme="vertex", degree=1)
    free = interpolated(V, lambda x: np.array([1.0 * (x[0] > 0.13), 0 * x[0]]))
    L = 2e-4 * ufl.dot(free, ufl.TestFunction(V)) * lumped
    problem = nl.DynamicProblem(a, L, density=1, bcs=[grip], time=time)
    for steps in (last, 5, 5 + last, 7.3):
        problem.advance(steps * problem.dt)
        assert problem.reaction(grip) == pytest.approx([2e-4 * 1.5 / 8, 0], abs=1e-10)


def test_loads_that_read_the_motion():
    V, a = plate(12)
    u = fem.Function(V)
    w = ufl.TestFunction(V)
    spring = fem.Constant(V.mesh, 1.0)
    L = spring * ufl.dot(ufl.as_vector([5e-4, 0]) - u, w) * ufl.dx
    problem = nl.DynamicProblem(a, L, density=1, u=u)
    assert largest(problem.advance(np.pi).x.array[::2] - 1e-3) < 1e-7
    spring.value = 1e4  # The step has to follow.
    assert largest(problem.advance(4).x.array[::2] - 5e-4) < 1e-3 and problem.dt < 0.02
    for damping in (8, 400):
        v = rough(V)
        problem = nl.DynamicProblem(a, -damping * ufl.dot(v, w) * ufl.dx, density=1, velocity=v)
        start = problem.energies().kinetic
        problem.advance(2)
        assert sum(problem.energies()[:2]) < 0.05 * start


def test_a_constraint_that_jumps_warns_and_does_only_the_work_that_it_stores():
    V, a = plate(12)
    opening = fem.Constant(V.mesh, (0.0, 0.0))
    grip = fem.dirichletbc(opening, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.8), V)
    problem = nl.DynamicProblem(nl.Fracture(a, critical_stretch=1e-3), density=1, bcs=[grip])
    opening.value[0] = 1e-6
    problem.advance(1e-7)
    energies = problem.energies()
    assert energies.work == pytest.approx(energies.elastic, rel=1e-4) != 0
    opening.value[0] = 2e-4
    with pytest.warns(UserWarning, match="time="):
        problem.advance(0.2)

    time = fem.Constant(V.mesh, 0.0)
    step = nl.volume_constraint(
        ufl.as_vector([ufl.conditional(time > 0.3, 2e-4, 0), 0]), V, collar(V)
    )
    problem = nl.DynamicProblem(
        nl.Fracture(a, critical_stretch=1e-3), density=1, bcs=[step], time=time
    )
    with pytest.warns(UserWarning, match="jumps"):
        problem.advance(0.5)


@pytest.mark.parametrize(("ratio", "boundary"), [(None, "cut"), (0.45, "cut"), (0.1, "local")])
def test_bonds_resist_ever_more_as_they_shorten(ratio, boundary):
    _, a = plate(8, poissons_ratio=ratio, boundary=boundary)
    problem = nl.DynamicProblem(a, density=1)
    energies = []
    for shortening in np.linspace(0, 0.95, 20):
        problem.u.interpolate(lambda x, s=shortening: -s * x[:2])
        problem.advance(problem.time + 1e-12)
        energies.append(problem.energies().elastic)
    assert (np.diff(energies, 2) > 0.5 * energies[1]).all()


def test_a_cell_that_is_turned_inside_out_warns():
    V, a = plate()
    v = interpolated(V, lambda x: np.array([np.where(x[0] < 0.5, 0.5, -0.5), 0 * x[0]]))
    problem = nl.DynamicProblem(nl.Fracture(a, critical_stretch=0.05), density=1, velocity=v)
    with pytest.warns(UserWarning, match="inside out"):
        problem.advance(0.4)


def test_dofs_that_the_lattice_hardly_sees_or_that_have_no_mass():
    points, cells = arrays_of("triangle", 4)
    spike = [[*np.flatnonzero((points[:, 0] == 1) & (points[:, 1] < 0.3)), len(points)]]
    msh = mesh_from("triangle", np.vstack([points, [1.03, 0.1]]), np.vstack([cells, spike]))
    V = space(msh, vector=True)
    with pytest.raises(ValueError, match="free_boundary=True"):
        nl.DynamicProblem(solid(V, 0.5, quadrature=nl.Quadrature("lattice")), density=1)
    half = solid(V, 0.5, boundary="cut", cells=cells_where(msh, lambda x: x[0] < 0.5))
    with pytest.raises(ValueError, match="no mass"):
        nl.DynamicProblem(half, ufl.TestFunction(V)[0] * ufl.dx, density=1)
