"""Explicit dynamics, with and without breaking bonds."""

import os
import signal

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from helpers import (
    CELLS,
    DIMENSION,
    cells_where,
    clamp,
    dense,
    drawn,
    integral,
    interpolated,
    irregular_mesh,
    jiggle,
    largest,
    pulled_apart,
    slit_mesh,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

LATTICE = nl.Quadrature("lattice")


def accelerations(a, u, **options):
    """Mass times acceleration, from one very short step."""
    V, start = u.function_space, u.copy()
    problem = nl.DynamicProblem(a, density=1, u=start, **options)
    problem.advance(1e-6)
    mass = fem.assemble_vector(fem.form(sum(ufl.TestFunction(V)) * ufl.dx))
    mass.scatter_reverse(la.InsertMode.add)
    mass.scatter_forward()
    return mass.array * problem.velocity.x.array / 1e-6, problem


@pytest.mark.parametrize("ratio", [None, 0.4])
@pytest.mark.parametrize("cell", CELLS)
def test_small_loads_give_the_lattice_matrix_and_a_rotation_gives_nothing(cell, ratio):
    dim = DIMENSION[cell]
    msh = irregular_mesh(cell) if dim == 1 else slit_mesh(cell, 10 - 2 * dim, amplitude=0.2)
    V = space(msh, "DG" if cell == "quadrilateral" else "Lagrange", vector=True)
    k = interpolated(fem.functionspace(msh, ("DG", 0)), lambda x: 1 + 3 * (x[0] > 0.4))
    options = {"boundary": "cut", "coefficient": k if cell in ("triangle", "interval") else None}
    a, u = (
        solid(V, 0.4, ratio, **options),
        interpolated(V, lambda x: 1e-10 * np.sin(7 * x[:dim] + x[1])),
    )
    matrix = solid(V, 0.4, ratio, quadrature=LATTICE, **options)
    forces, problem = accelerations(a, u)
    assert largest(forces + matrix.action(u).x.array) < 1e-8 * largest(forces)
    assert problem.energies().elastic == pytest.approx(matrix(u, u) / 2, rel=1e-8, abs=0)
    if dim > 1:
        turned = interpolated(V, lambda x: np.array([-x[1] - x[0], x[0] - x[1], 0 * x[0]])[:dim])
        assert largest(accelerations(a, turned)[0]) < 1e-13


@pytest.mark.validation
@pytest.mark.parametrize("ratio", [None, 0.1])
@pytest.mark.two_ranks
def test_momentum_and_energy_are_conserved(ratio):
    V = space(jiggle(unit_mesh("triangle", 24), 0.007), vector=True)
    density = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + x[0])
    v = interpolated(V, lambda x: 0.01 * np.array([1 + np.cos(3 * x[0]) - x[1], x[0] * x[1]]))
    problem = nl.DynamicProblem(
        solid(V, 1 / 12, ratio, boundary="cut"), density=density, velocity=v
    )
    momentum, energy = integral(density * v[0] * ufl.dx), problem.energies().kinetic
    for steps in range(100, 2001, 100):
        problem.advance(steps * problem.dt)
        assert sum(problem.energies()) == pytest.approx(energy, rel=0.005)
    assert integral(density * v[0] * ufl.dx) == pytest.approx(momentum, rel=1e-12)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("component", "ratio", "speed"),
    [
        (0, None, (9 / 8) ** 0.5),
        (1, None, (3 / 8) ** 0.5),
        (0, 0.2, 0.96**-0.5),
        (1, 0.2, 2.4**-0.5),
    ],
)
def test_wave_speeds(component, ratio, speed):
    # A plane pulse crosses the middle of a square before the edges are heard of there.
    V = space(drawn("Rectangle(1) = {-1, -1, 0, 2, 2};", 0.02).mesh, vector=True)
    u = interpolated(
        V, lambda x: np.outer(np.eye(2)[component], 1e-6 * np.exp(-((x[0] / 0.2) ** 2)))
    )
    nl.DynamicProblem(solid(V, 0.04, ratio, boundary="cut"), density=1, u=u).advance(0.5)
    x = ufl.SpatialCoordinate(V.mesh)
    band = ufl.conditional(abs(x[1]) < 0.2, 1, 0) * u[component]
    spread = integral(x[0] ** 2 * band * ufl.dx) / integral(band * ufl.dx) - 0.2**2 / 2
    assert np.sqrt(spread) / 0.5 == pytest.approx(speed, rel=0.01)


def test_loads_and_constraints_follow_the_time():
    msh = unit_mesh("interval", 60)
    domain = nl.Domain(msh, mesh.meshtags(msh, 1, cells_where(msh, lambda x: x[0] > 0.1), 1))
    V, time = space(msh, vector=True), fem.Constant(msh, 1.0)
    grip = nl.volume_constraint(1e-3 * (time - 1) ** 3, V, domain)
    # The load alone would move the whole bar with the grip, except for its share on the grip.
    L = 2 * 6e-3 * (time - 1) * ufl.TestFunction(V)[0] * domain.dx
    problem = nl.DynamicProblem(solid(V, 0.05), L, density=2, bcs=[grip], time=time)
    assert largest(problem.advance(3).x.array - 8e-3) < 2e-5 and float(time) == problem.time == 3
    forces = []
    for t in np.linspace(3.01, 3.8, 80):
        problem.advance(t)
        forces.append(problem.reaction(grip)[0] / (t - 1))
    assert np.mean(forces) == pytest.approx(0.1 * 2 * 6e-3, rel=0.02)
    energies = problem.energies()
    assert energies.work == pytest.approx((3e-3 * 2.8**2) ** 2, rel=0.01) == energies.kinetic


@pytest.mark.parametrize(
    ("cell", "ratio", "family"),
    [("triangle", None, "Lagrange"), ("triangle", 0.4, "DG"), ("hexahedron", 0.1, "Lagrange")],
)
def test_energies_balance_as_bonds_break(cell, ratio, family):
    errors, dt = [], 0.04  # A bond takes two or three such steps to break.
    for share in (1, 0.1):
        problem, fracture = pulled_apart(cell, poissons_ratio=ratio, family=family, dt=share * dt)
        start = problem.energies().kinetic
        problem.advance(1.5)
        assert problem.energies().dissipated == fracture.dissipated > 0.05 * start
        assert 0.3 < largest(fracture.damage.x.array) <= 1
        errors.append(abs(sum(problem.energies()) / start - 1))
    assert errors[0] < 0.05 and errors[1] < errors[0] / 2


def test_the_step_is_near_the_stable_limit():
    V = space(irregular_mesh("triangle"), vector=True)
    a, u, v = (
        solid(V, 0.4, 0.45, quadrature=LATTICE, boundary="cut"),
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
    )
    mass = dense(nl.assemble_matrix(0 * a + 3 * ufl.dot(u, v) * ufl.dx)).sum(axis=1)
    limit = 2 / np.sqrt(np.linalg.eigvals(dense(nl.assemble_matrix(a)) / mass[:, None]).real.max())
    assert nl.DynamicProblem(a, density=3).dt == pytest.approx(0.8 * limit, rel=0.01)
    with pytest.raises(ValueError, match="too large"):
        nl.DynamicProblem(a, density=3, dt=1.02 * limit)
    problem = nl.DynamicProblem(a, density=3, velocity=interpolated(V, lambda x: 5 * x[:2]))
    with pytest.raises(RuntimeError, match=r"blown up.*smaller dt"):
        problem.advance(100)
    with pytest.raises(RuntimeError, match="not saved"):
        problem.save("unused.npz")


def test_ctrl_c_and_errors_leave_a_whole_step():
    whole, _ = pulled_apart("triangle")
    V, time, pressed = whole.u.function_space, fem.Constant(whole.u.function_space.mesh, 0.0), []
    domain = nl.Domain(
        V.mesh, mesh.meshtags(V.mesh, 2, cells_where(V.mesh, lambda x: x[0] > 0.2), 1)
    )

    def grip(x):
        if float(time) > 0.1 and not pressed:
            pressed.append(os.kill(os.getpid(), signal.SIGINT))
        return np.full((2, x.shape[1]), np.nan if float(time) > 0.5 else 0.0)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    problem = nl.DynamicProblem(
        solid(V, 0.2),
        density=1,
        bcs=[nl.volume_constraint(grip, V, domain)],
        velocity=whole.velocity,
        time=time,
        dt=0.03,
    )
    with pytest.raises(KeyboardInterrupt):
        problem.advance(0.9)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert problem.time == pytest.approx(0.12) == float(time)
    with pytest.raises(ValueError, match="NaN"):
        problem.advance(0.9)
    assert problem.time == pytest.approx(0.48) == float(time)
    with pytest.raises(ValueError, match="no step is undone"):
        problem.advance(0.1)


def test_units_change_nothing_but_the_scale():
    results = []
    for length, modulus, density in [(1, 1, 1), (1e-7, 2e11, 7850)]:
        V = space(slit_mesh("triangle", 12, amplitude=0.15), vector=True)
        V.mesh.geometry.x[:] *= length
        speed = (modulus / density) ** 0.5
        fracture = nl.Fracture(
            solid(V, length / 6, 0.3, modulus, boundary="cut"), 5e-5 * modulus * length
        )
        v = interpolated(
            V, lambda x, s=speed / length, h=length: np.outer([0, 0.2 * s], x[1] - h / 2)
        )
        nl.DynamicProblem(fracture, density=density, velocity=v, dt=0.02 * length / speed).advance(
            0.6 * length / speed
        )
        results.append(fracture.damage.x.array)
    assert largest(results[0]) > 0.3 and largest(results[0] - results[1]) < 1e-12


@pytest.mark.lengthy
def test_a_grip_that_drags_a_body_through_damping_bears_all_of_it():
    V = space(unit_mesh("triangle", 6), vector=True)
    time = fem.Constant(V.mesh, 0.0)
    grip = clamp(V, lambda x: x[0] < 0.4, time, 0)
    velocity = interpolated(V, lambda x: np.outer([1, 0], 1 + 0 * x[0]))
    options = {"bcs": [grip], "time": time, "velocity": velocity, "damping": 2}
    problem = nl.DynamicProblem(solid(V, 0.5, boundary="local"), density=1e-4, **options)
    problem.advance(8)
    assert problem.reaction(grip)[0] == pytest.approx(2e-4, rel=0.01)  # c ρ v times the area.
