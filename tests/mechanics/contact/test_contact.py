"""Crack faces, fragments and separate bodies that push on each other."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    DIMENSION,
    arrays_of,
    block,
    clamp,
    integral,
    interpolated,
    jiggle,
    largest,
    mean,
    mesh_from,
    slit_mesh,
    solid,
    space,
)

import dolfinx_nonlocal as nl


def two_bodies(cell, counts, offset):
    """Two unit squares or cubes, with meshes of their own."""
    (x, cells), (y, others) = (arrays_of(cell, n) for n in counts)
    return mesh_from(cell, np.vstack([x, y + offset]), np.vstack([cells, others + len(x)]))


@pytest.mark.validation
@pytest.mark.parametrize(
    ("cell", "family", "counts", "gap"),
    [
        ("interval", "Lagrange", (20, 20), 3.0),
        ("triangle", "Lagrange", (10, 13), 0.01),
        ("triangle", "DG", (10, 10), 1.0),
        ("tetrahedron", "Lagrange", (4, 5), 0.01),
    ],
)
def test_two_bodies_swap_their_velocities_and_keep_their_momentum(cell, family, counts, gap):
    along = np.eye(DIMENSION[cell])[0]
    V = space(two_bodies(cell, counts, (1 + gap) * along), family, vector=True)
    # The first has flown most of the way, since the mesh was parted among the ranks.
    u, velocity = (
        interpolated(V, lambda x, size=size: np.outer(size * along, x[0] < 1.001))
        for size in (gap - 0.005, 0.01)
    )
    a = solid(V, 2 / counts[0], boundary="cut" if family == "DG" else "local")
    problem = nl.DynamicProblem(a, density=1, u=u, velocity=velocity, contact=True)
    problem.advance(5)
    assert mean(problem.velocity) == pytest.approx(0.005 * along, abs=1e-15)
    second = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 1.001, problem.velocity[0], 0)
    assert integral(second * ufl.dx) == pytest.approx(0.01, rel=0.1)
    assert sum(problem.energies()[:3]) == pytest.approx(5e-5, rel=0.01)


def test_bodies_that_fly_far_still_meet():
    V = space(two_bodies("triangle", (4, 4), (4, 0.3)), vector=True)
    velocity = interpolated(V, lambda x: np.outer([0.05, 0], x[0] < 1.001))
    problem = nl.DynamicProblem(
        solid(V, 0.5, boundary="local"), density=1, velocity=velocity, contact=True
    )
    second = (
        ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 1.001, problem.velocity[0], 0) * ufl.dx
    )
    problem.advance(59.9)
    assert integral(second) == 0
    problem.advance(66)
    assert integral(second) > 0.04


@pytest.mark.parametrize(("cell", "n"), [("triangle", 12), ("tetrahedron", 4)])
def test_a_body_at_rest_feels_nothing_from_a_slit_or_a_crack(cell, n):
    V = space(slit_mesh(cell, n, amplitude=0.2), vector=True)
    V.mesh.geometry.x[:, 1] += 0.1 * np.sin(3 * V.mesh.geometry.x[:, 0])  # So the slit is curved.
    crack = [(0.7, -1), (0.7, 2)] if n == 12 else [(0.7, -1, -1), (0.7, 4, -1), (0.7, -1, 4)]
    fracture = nl.Fracture(solid(V, 2.5 / n, boundary="cut"), critical_stretch=1, cracks=[crack])
    assert largest(nl.DynamicProblem(fracture, density=1, contact=True).advance(1).x.array) == 0


def test_a_whole_body_that_is_squeezed_feels_nothing():
    V = space(jiggle(block((1, 0.1), (20, 2)), 0.005), vector=True)
    runs = [
        nl.DynamicProblem(
            solid(V, 0.12),
            density=1,
            u=interpolated(V, lambda x: -0.01 * x[:2]),
            dt=0.01,
            contact=contact,
        )
        for contact in (True, False)
    ]
    assert largest(runs[0].advance(1).x.array - runs[1].advance(1).x.array) < 1e-15


def pushed_shut(msh, cracks, horizon):
    V = space(msh, vector=True)
    fracture = nl.Fracture(solid(V, horizon, boundary="local"), critical_stretch=1, cracks=cracks)
    ends = [clamp(V, lambda x: x[0] < 1e-9, 0.0, 0), clamp(V, lambda x: x[0] > 2 - 1e-9, -2e-4, 0)]
    u = interpolated(V, lambda x: -1e-4 * np.eye(V.dofmap.bs)[:, :1] * x[0])
    problem = nl.DynamicProblem(fracture, density=1, bcs=ends, u=u, contact=True, damping=3)
    problem.advance(6)
    return problem.reaction(ends[0])[0] / 1e-4


@pytest.mark.parametrize(
    "kind", ["slit", "crack", pytest.param("crack in 3D", marks=pytest.mark.other_cells)]
)
def test_a_plate_that_was_cut_in_two_and_is_pushed_shut_carries_the_force(kind):
    if kind == "slit":
        force = pushed_shut(two_bodies("triangle", (8, 11), (1, 0)), [], 0.3)
    elif kind == "crack":
        force = pushed_shut(block((2, 1), (20, 10)), [[(1.03, 0), (1.03, 1)]], 0.3)
    else:
        plane = [(1.03, -1, -1), (1.03, 4, -1), (1.03, -1, 4)]
        force = pushed_shut(block((2, 1, 1), (8, 4, 4)), [plane], 0.6)
    assert force == pytest.approx(1, rel=0.1)


@pytest.mark.filterwarnings("ignore:A cell has been turned")  # On DG, one that has come loose.
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_fragments_bounce_off_each_other(family):
    """A strip is torn in two, and a load then throws the halves together."""
    V = space(jiggle(block((2, 0.5), (24, 6)), 0.005), family, vector=True)
    weak = interpolated(
        fem.functionspace(V.mesh, ("DG", 0)), lambda x: np.where(abs(x[0] - 1.04) < 0.04, 1e-3, 1)
    )
    fracture = nl.Fracture(solid(V, 0.2, boundary="cut"), critical_stretch=weak)
    push = fem.Constant(V.mesh, -4e-3)
    sides = ufl.sign(1.04 - ufl.SpatialCoordinate(V.mesh)[0])
    problem = nl.DynamicProblem(
        fracture, push * sides * ufl.TestFunction(V)[0] * ufl.dx, density=1, contact=True
    )
    problem.advance(2.5)
    assert integral(sides * problem.u[0] * ufl.dx) < -5e-3
    push.value = 4e-3
    closings = [integral(sides * problem.advance(t)[0] * ufl.dx) for t in np.linspace(6, 14, 9)]
    assert max(closings) < 0.05  # Without contact it would be 0.14 by the end.
    assert closings[-1] < max(closings)
    assert sum(problem.energies()[:3]) == pytest.approx(problem.energies().work, abs=2e-6)


def test_contact_takes_no_number():
    with pytest.raises(TypeError, match="True or False"):
        nl.DynamicProblem(solid(space(block((1,), (9,)), vector=True), 0.3), density=1, contact=1e9)
