"""Rigid obstacles, against the closed forms of impact, friction and Hertz."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    ROOT,
    block,
    canonical_values,
    cells_where,
    clamp,
    drawn,
    interpolated,
    largest,
    mean,
    relative,
    solid,
    space,
    uniform,
    unit_mesh,
    value_at,
)

import dolfinx_nonlocal as nl


def graded(shape, size, radius):
    """Fine within a radius of the origin."""
    formula = f"{size} + 0.3 * Max(Sqrt(x^2 + y^2 + z^2) - {radius}, 0)"
    script = f'{shape} Field[1] = MathEval; Field[1].F = "{formula}"; Background Field = 1;'
    return drawn(f"{script} Mesh.MeshSizeExtendFromBoundary = 0;", 3).mesh


@pytest.mark.validation
@pytest.mark.parametrize(("size", "counts"), [((1,), (40,)), ((1, 0.1), (40, 4))])
def test_a_bar_leaves_a_wall_after_two_transits(size, counts):
    V = space(block(size, counts), vector=True)
    wall = nl.Obstacle(lambda x: 3 * x[0])  # A multiple of the distance will do.
    velocity = uniform(V, [-1e-3, 0][: len(size)])
    a = solid(V, 0.075, 0.0, boundary="local")
    problem = nl.DynamicProblem(a, density=1, velocity=velocity, obstacles=[wall])
    start = problem.energies().kinetic
    forces = [(problem.advance(t), problem.reaction(wall)[0])[1] for t in np.linspace(0.3, 1.7, 99)]
    assert np.mean(forces) == pytest.approx(1e-3 * np.prod(size), rel=0.05)
    times = np.linspace(1.8, 2.4, 31)
    is_touching = [(problem.advance(t), problem.reaction(wall)[0] > 0)[1] for t in times]
    assert times[is_touching].max() == pytest.approx(2, rel=0.05)
    assert mean(problem.velocity)[0] == pytest.approx(1e-3, rel=0.05)
    energies = problem.energies()
    assert sum(energies[:3]) - energies.work == pytest.approx(start, rel=2e-3)  # Nodes rattle.


def struck(comm=COMM, length=1.0, modulus=1.0):
    """A plate that a ball cracks, with all the new keywords. Its units can be changed."""
    V = space(unit_mesh("triangle", 12, comm), vector=True)
    V.mesh.geometry.x[:] *= length
    a = solid(V, 0.25 * length, modulus=modulus, boundary="cut")
    ball = nl.Obstacle(
        lambda x: np.hypot(x[0] + 0.3 * length, x[1] - 0.43 * length) - 0.3 * length,
        mass=modulus,
        velocity=(0.02 * length, 0.005 * length),
        friction=0.3,
    )
    fracture = nl.Fracture(a, critical_stretch=0.008)
    options = {"obstacles": [ball], "contact": True, "expansion": 1e-4}
    return nl.DynamicProblem(fracture, density=modulus / length**2, **options), ball


def test_a_ball_and_a_plate_keep_their_momentum_and_energy():
    problem, ball = struck()
    start = sum(problem.energies()[:3])
    problem.advance(4)
    assert mean(problem.velocity) + ball.velocity == pytest.approx([0.02, 0.005], abs=1e-15)
    energies = problem.energies()
    assert energies.dissipated > 0.01 * start and energies.work < 0 and ball.shift[0] > 0.03
    assert sum(energies[:3]) - energies.work == pytest.approx(start, rel=0.01)
    ball.velocity = (-1, 0)  # Between two calls it may be thrown anew.
    before = ball.shift[0]
    problem.advance(4.5)
    assert ball.shift[0] == pytest.approx(before - 0.5, abs=1e-3)


def test_neither_ranks_nor_units_nor_output_times_nor_a_file_change_an_impact(tmp_path):
    problem, ball = struck()
    expected = canonical_values(problem.advance(3))
    scaled = struck(length=2.0**-10, modulus=2.0**36)[0]
    assert relative(2.0**10 * canonical_values(scaled.advance(3)), expected) < 1e-6
    stopped = struck()[0]
    for time in (0.01, 0.77, 1.3, 1.3001, 1.9):
        stopped.advance(time)
        stopped.energies()
    stopped.save(path := COMM.bcast(tmp_path / "run"))
    assert relative(canonical_values(stopped.advance(3)), expected) < 1e-12
    resumed, its_ball = struck(MPI.COMM_SELF)
    resumed.load(path)
    assert relative(canonical_values(resumed.advance(3)), expected) < 1e-6
    assert its_ball.velocity == pytest.approx(ball.velocity, rel=1e-6)


@pytest.mark.validation
@pytest.mark.parametrize("slope", [0.27, 0.4])
def test_a_block_on_a_slope(slope):
    V = space(block((1, 0.3), (10, 3)), vector=True)
    time = fem.Constant(V.mesh, 0.0)
    gravity = 1e-4 * np.array([slope, -1]) / np.hypot(slope, 1)
    L = ufl.min_value(time / 8, 1) * ufl.dot(fem.Constant(V.mesh, gravity), ufl.TestFunction(V))
    ground = nl.Obstacle(lambda x: x[1], friction=0.3)
    a = solid(V, 0.3, 0.2, boundary="local")
    problem = nl.DynamicProblem(a, L * ufl.dx, density=1, obstacles=[ground], time=time)
    first, last = ((problem.advance(t), mean(problem.velocity)[0])[1] for t in (15, 30))
    sliding = gravity[0] + 0.3 * gravity[1]
    assert (last - first) / 15 == pytest.approx(max(sliding, 0), abs=0.05 * abs(sliding))
    assert sum(problem.energies()[:3]) == pytest.approx(problem.energies().work, rel=0.01)


@pytest.mark.parametrize("is_steady", [False, True])
def test_a_driven_obstacle_does_work_and_meets_a_crack_face(is_steady):
    """A punch that is narrower than the cut pushes one half of a severed bar away."""
    V = space(block((1,), (20,)), vector=True)
    bar = nl.Fracture(solid(V, 0.15, boundary="local"), critical_stretch=1, cracks=[[0.525]])
    u = interpolated(V, lambda x: 0.3 * (x[:1] > 0.52))
    time = fem.Constant(V.mesh, 0.0)
    motion = {"velocity": [1e-2]} if is_steady else {"shift": time * ufl.as_vector([1e-2])}
    punch = nl.Obstacle(lambda x: abs(x[0] - 0.74) - 0.1, **motion)
    problem = nl.DynamicProblem(bar, density=1, u=u, time=time, obstacles=[punch])
    problem.advance(3)
    assert punch.shift == pytest.approx([0.03]) and punch.velocity == pytest.approx([0.01])
    assert mean(problem.velocity)[0] == pytest.approx(0.475 * 0.02, rel=0.05)
    assert sum(problem.energies()[:3]) == pytest.approx(problem.energies().work, rel=0.01)


@pytest.mark.validation
def test_a_cylinder_on_a_flat_has_hertzs_width():
    msh = graded("Rectangle(1) = {-8, -8, 0, 16, 8};", 0.1, 1.8)
    V = space(msh, vector=True)
    zone = cells_where(msh, lambda x: np.hypot(x[0], x[1]) < 1.8)
    fracture = nl.Fracture(solid(V, 0.3, 0.3, boundary="local", zone=zone), 1.0)
    shift = fem.Constant(msh, (0.0, 0.0))
    cylinder = nl.Obstacle(lambda x: np.hypot(x[0], x[1] - 100) - 100, shift=shift)
    problem = nl.QuasiStaticProblem(
        fracture, bcs=[clamp(V, lambda x: x[1] < -7.99)], obstacles=[cylinder]
    )
    for shift.value[1] in (-0.03, -0.02):
        x = V.tabulate_dof_coordinates()
        x[:, :2] += problem.solve().x.array.reshape(-1, 2) - cylinder.shift
        force = -problem.reaction(cylinder)[1]
        width = largest(x[cylinder.distance(x.T) < 0, 0])
        assert width == pytest.approx(np.sqrt(4 * force * 100 / np.pi), rel=0.1)
    shift.value[1] = 0.5
    assert largest(problem.solve().x.array) < 1e-8


@pytest.mark.lengthy
@pytest.mark.serial
def test_a_spheres_impact_lasts_hertzs_time():
    msh = graded("Box(1) = {-8, -8, -8, 16, 16, 8};", 0.3, 1.3)
    V = space(msh, vector=True)
    zone = cells_where(msh, lambda x: np.linalg.norm(x, axis=0) < 1.4)
    radius, mass, depth = 50, 2000, 0.02
    speed = np.sqrt(16 / 15 * radius**0.5 * depth**2.5 / (1 - 0.25**2) / mass)
    ball = nl.Obstacle(
        lambda x: np.linalg.norm(x.T - (0, 0, radius), axis=1) - radius,
        mass=mass,
        velocity=(0, 0, -speed),
    )
    a = solid(V, 0.75, 0.25, boundary="local", zone=zone)
    problem = nl.DynamicProblem(
        a, density=1, bcs=[clamp(V, lambda x: x[2] < -7.99)], obstacles=[ball]
    )
    for share in (0.9, 1.1):
        problem.advance(share * 2.943 * depth / speed)
        assert (problem.reaction(ball)[2] < 0) == (share < 1)


def beam(cells, comm=COMM, **law):
    V = space(block((4, 1), (4 * cells, cells), comm=comm), vector=True)
    zone = cells_where(V.mesh, lambda x: abs(x[0] - 2) < 1.25)
    a = solid(V, 3 / cells, 0.2, boundary="local", zone=zone)
    return V, nl.Fracture(a, cracks=[[(2.05, 0), (2.05, 0.5)]], **law), fem.Constant(V.mesh, 0.0)


@pytest.mark.lengthy
@pytest.mark.parametrize("law", [{"energy": 2e-6, "strength": 1e-3}, {"energy": 1e-7}])
def test_a_beam_on_rollers_peaks_as_on_point_supports(law):
    peaks = []
    for kind in ("points", "rollers", "indenter"):
        V, fracture, factor = beam(8, **law)
        pad = ufl.conditional(abs(ufl.SpatialCoordinate(V.mesh)[0] - 2) < 0.125, 4, 0)
        L = (
            -factor
            * pad
            * ufl.max_value(ufl.FacetNormal(V.mesh)[1], 0)
            * ufl.TestFunction(V)[1]
            * ufl.ds
        )
        bcs = [clamp(V, lambda x: np.hypot(x[0] - 0.25, x[1]) < 1e-9)]
        bcs += [clamp(V, lambda x: np.hypot(x[0] - 3.75, x[1]) < 1e-9, 0.0, 1)]
        # The beam has to fall a little before it lies on them.
        rollers = [
            nl.Obstacle(lambda x, c=c: np.hypot(x[0] - c, x[1] + 0.2001) - 0.2)
            for c in (0.25, 3.75)
        ]
        punch = nl.Obstacle(
            lambda x: np.maximum(abs(x[0] - 2) - 0.13, 1.001 - x[1]), shift=(0, -factor)
        )
        options = {"points": {"bcs": bcs}, "rollers": {"obstacles": rollers}}.get(kind)
        problem = nl.QuasiStaticProblem(
            fracture, L if options else None, **options or {"obstacles": [*rollers, punch]}
        )
        forces = [
            x if options else -problem.reaction(punch)[1] for x in problem.trace(factor, until=0.9)
        ]
        peaks.append(max(forces))
        if kind != "points":
            assert sum(problem.reaction(own)[1] for own in rollers) == pytest.approx(
                forces[-1], rel=0.01
            )
    assert peaks[1] == pytest.approx(peaks[0], rel=0.03)
    assert peaks[2] == pytest.approx(peaks[0], rel=0.06)  # A rigid punch bears on its edges.


@pytest.mark.lengthy
@pytest.mark.serial
def test_the_concrete_beam_on_rollers():
    pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    sys.path.append(str(ROOT / "demos"))
    import specimens

    on_points = specimens.beam(50, 0.5, 3, 0.1432)
    _, fracture, shift = specimens.beam(50, 0.5, 3, 0.1432)
    rollers = [nl.Obstacle(lambda x, c=c: np.hypot(x[0] - c, x[1] + 5) - 5) for c in (-62.5, 62.5)]
    punch = nl.Obstacle(lambda x: np.hypot(x[0], x[1] - 55.01) - 5, shift=(0, -shift))
    problem = nl.QuasiStaticProblem(fracture, obstacles=[*rollers, punch])
    forces = [-50 * problem.reaction(punch)[1] for _ in problem.trace(shift)]
    assert max(forces) == pytest.approx(max(on_points.problem.trace(on_points.force)), rel=0.03)
    assert forces[-1] < 0.05 * max(forces)


def test_a_load_that_no_obstacle_resists_has_no_equilibrium():
    V, fracture, _ = beam(4, energy=1.0)
    L = 1e-5 * ufl.TestFunction(V)[1] * ufl.dx
    problem = nl.QuasiStaticProblem(fracture, L, obstacles=[nl.Obstacle(lambda x: x[1])])
    with pytest.raises(RuntimeError, match="no equilibrium"):
        problem.solve()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance": lambda x: x[0] - 0.5}, "starts 0.5 deep inside"),
        ({"distance": lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.01}, "deep inside"),
        ({"distance": lambda x: np.where(x[0] + x[1] > 1.9, np.nan, 1.0)}, "NaN"),
        ({"distance": lambda x: np.linalg.norm(x, axis=1)}, "has the shape"),
        ({"distance": lambda x: np.linalg.norm(x.T - (1, 2), axis=1)}, "three rows"),
        ({"velocity": (0, 0, 1)}, "the body's 2 components"),
        ({"shift": (0, 0), "mass": 1}, "neither mass nor velocity"),
        ({"mass": 0}, "mass must be"),
        ({"friction": -1}, "friction must be"),
    ],
)
def test_bad_obstacles(options, message):
    a = solid(space(unit_mesh("triangle", 6), vector=True), 0.4)
    with pytest.raises(ValueError, match=message):
        obstacle = nl.Obstacle(**{"distance": lambda x: x[0] + 1} | options)
        nl.DynamicProblem(a, density=1, obstacles=[obstacle])


def test_refusals_and_a_distance_that_fails_in_the_middle_of_a_run():
    V = space(unit_mesh("triangle", 6), vector=True)
    a = solid(V, 0.4, boundary="local")
    with pytest.raises(ValueError, match="In quasi-statics an obstacle has no mass"):
        nl.QuasiStaticProblem(
            nl.Fracture(a, 1.0), obstacles=[nl.Obstacle(lambda x: x[0], friction=0.1)]
        )
    calls = []

    def distance(x):
        calls.append(1)
        if len(calls) == 40 and COMM.rank == 0:
            raise KeyboardInterrupt
        return x[0] + 1e-3

    problem, expected = (
        nl.DynamicProblem(
            a, density=1, velocity=uniform(V, [-0.01, 0]), obstacles=[nl.Obstacle(own)]
        )
        for own in (distance, lambda x: x[0] + 1e-3)
    )
    with pytest.raises(KeyboardInterrupt):
        problem.advance(3)
    assert largest(problem.advance(3).x.array - expected.advance(3).x.array) < 1e-15
    with pytest.raises(ValueError, match="not one of the problem's obstacles"):
        problem.reaction(nl.Obstacle(distance))


@pytest.mark.validation
@pytest.mark.two_ranks
def test_a_sliding_bar_is_slowed_by_its_coefficient_of_friction():
    V = space(block((1, 0.2), (10, 2)), vector=True)
    time = fem.Constant(V.mesh, 0.0)
    weight = -1e-4 * ufl.min_value(time / 4, 1) * ufl.TestFunction(V)[1] * ufl.dx
    ground = nl.Obstacle(lambda x: x[1], friction=0.3)
    options = {"obstacles": [ground], "time": time, "velocity": uniform(V, [1e-2, 0])}
    problem = nl.DynamicProblem(solid(V, 0.3, boundary="local"), weight, density=1, **options)
    first, last = ((problem.advance(t), mean(problem.velocity)[0])[1] for t in (8, 20))
    assert (first - last) / 12 == pytest.approx(0.3 * 1e-4, rel=0.05)


@pytest.mark.validation
def test_a_light_obstacle_shortens_the_step_and_bounces_back():
    V = space(block((1, 0.2), (10, 2)), vector=True)
    plate = nl.Obstacle(lambda x: x[0] + 1e-4, mass=1e-4, velocity=(1e-3, 0))
    problem = nl.DynamicProblem(solid(V, 0.3, boundary="local"), density=1, obstacles=[plate])
    problem.advance(0.2)
    # Its dashpot takes a part of the speed, and nothing may add to it.
    assert -1e-3 < plate.velocity[0] <= 0
    assert 0.2 * mean(problem.velocity)[0] == pytest.approx(1e-4 * (1e-3 - plate.velocity[0]))


def sharp_body(dim):
    V = space(block((20, 10, 8)[:dim], (10, 5, 4)[:dim]), vector=True)
    return solid(V, 6, 0.2, 30e3, boundary="local"), [clamp(V, lambda x: x[1] < 0.1)]


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.other_cells)])
@pytest.mark.parametrize("place", [10.3, 11.0])
def test_a_wedge_between_nodes_pushes_the_surface_down_to_its_tip(place, dim):
    a, bcs = sharp_body(dim)
    depth = fem.Constant(a.function_space.mesh, 1e-3)
    shift = depth * ufl.as_vector([0, -1, 0][:dim])
    wedge = nl.Obstacle(lambda x: abs(x[0] - place) - (x[1] - 10), shift=shift)
    problem = nl.QuasiStaticProblem(nl.Fracture(a, energy=1e6), bcs=bcs, obstacles=[wedge])
    for depth.value in 1e-3, 0.3:
        u = problem.solve()
        left, right = (value_at(u.sub(1).collapse(), [x, 10, 4][:dim]) for x in (10, 12))
        under = left + (place - 10) / 2 * (right - left)
        assert under == pytest.approx(-depth.value, rel=0.05)
        assert problem.reaction(wedge) == pytest.approx(-problem.reaction(bcs[0]), abs=0.1)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("radius", "dim"), [(0.1, 2), (0.8, 2), pytest.param(0.8, 3, marks=pytest.mark.lengthy)]
)
def test_a_small_ball_bounces_off_between_nodes_as_on_one(radius, dim):
    a, bcs = sharp_body(dim)
    speeds = []
    for place in [10, 10, 4], [10.9, 10, 4.6]:
        centre = np.add(place, [0, radius, 0])[:dim, None]
        ball = nl.Obstacle(
            lambda x, centre=centre: np.linalg.norm(x[:dim] - centre, axis=0) - radius,
            mass=2.4e-7,
            velocity=[0, -1e4, 0][:dim],
        )
        problem = nl.DynamicProblem(a, density=2.4e-9, bcs=bcs, obstacles=[ball])
        start = problem.energies().kinetic
        problem.advance(3e-5)
        energies = problem.energies()
        assert sum(energies[:3]) - energies.work == pytest.approx(start, rel=0.03)
        speeds.append(ball.velocity[1])
    # Several nodes are stiffer than one, so the blow is shorter and leaves more vibration behind.
    assert 0.8 * speeds[0] < speeds[1] < speeds[0]
    assert speeds[0] > 7e3
