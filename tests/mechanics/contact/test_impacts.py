"""Short impacts keep their energy, and give Coulomb's impulse."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, block, mean, solid, space, uniform

import dolfinx_nonlocal as nl


def test_friction_ends_with_the_contact_and_has_given_coulombs_impulse():
    V = space(block((2, 1), (16, 8)), vector=True)
    floor, start = nl.Obstacle(lambda x: x[1], friction=0.3), np.array([5e-4, -1e-4])
    options = {"obstacles": [floor], "velocity": uniform(V, start)}
    problem = nl.DynamicProblem(solid(V, 3 / 8, boundary="local"), density=1, **options)
    problem.advance(3.5)
    along, across = mean(problem.velocity) - start
    assert not problem.reaction(floor).any() and -along == pytest.approx(0.3 * across, rel=0.1)


def thrown_at(distance, speed):
    V = space(block((2, 1), (16, 8)), vector=True)
    options = {"obstacles": [nl.Obstacle(distance)], "velocity": uniform(V, [-speed, 0])}
    problem = nl.DynamicProblem(solid(V, 3 / 8, 0.3, boundary="local"), density=1, **options)
    return problem, problem.energies().kinetic


def test_a_sheet_that_is_thinner_than_the_penalty_gives_way_is_a_wall(tmp_path):
    (first, start), (second, _) = (thrown_at(lambda x: abs(x[0] + 1e-3) - 1e-3, 0.05) for _ in "12")
    first.advance(2)
    first.save(path := COMM.bcast(tmp_path) / "run.npz")
    second.load(path)
    for problem in first, second:
        problem.advance(6)
        assert 0.97 < sum(problem.energies()[:2]) / start < 1.002
        assert mean(problem.velocity)[0] > 0.85 * 0.05  # The rest of its energy is vibration.


@pytest.mark.parametrize(("radius", "y", "speed"), [(0.006, 0.5, 0.05), (0.0125, 0.54, 0.05)])
def test_such_a_wire_slips_through_with_a_warning_and_adds_no_energy(radius, y, speed):
    problem, start = thrown_at(lambda x: np.hypot(x[0] + radius, x[1] - y) - radius, speed)
    with pytest.warns(UserWarning, match="slipped into the body"):
        problem.advance(6)
    assert sum(problem.energies()[:2]) < 1.02 * start


@pytest.mark.parametrize(
    ("distance", "friction"),
    [
        (lambda x: x[0], 0),
        (lambda x: x[0], 1e-3),  # It is rough, but its friction does next to no work.
        (lambda x: np.hypot(x[0] + 0.0125, x[1] - 0.5) - 0.0125, 0),
    ],
)
def test_a_hammer_or_a_wire_keeps_the_energy(distance, friction):
    V = space(block((2, 1), (24, 12)), vector=True)
    hammer = nl.Obstacle(distance, mass=1.0, velocity=(0.01, 0), friction=friction)
    problem = nl.DynamicProblem(solid(V, 3 / 12, boundary="local"), density=1, obstacles=[hammer])
    start = problem.energies().kinetic
    problem.advance(5)
    assert 0.97 < sum(problem.energies()[:2]) / start < 1.01 and hammer.velocity[0] < 0.009


def test_a_lasting_contact_does_not_rattle():
    V = space(block((1, 0.5), (10, 5)), vector=True)
    time = fem.Constant(V.mesh, 0.0)
    weight = -1e-4 * ufl.min_value(time / 10, 1) * ufl.TestFunction(V)[1] * ufl.dx
    floor = nl.Obstacle(lambda x: x[1] + 1e-5)
    options = {"obstacles": [floor], "time": time, "damping": 0.25}
    problem = nl.DynamicProblem(solid(V, 0.3, boundary="local"), weight, density=1, **options)
    forces = [(problem.advance(t), problem.reaction(floor)[1])[1] for t in np.linspace(30, 33, 20)]
    assert forces == pytest.approx([0.5e-4] * 20, rel=0.03)
