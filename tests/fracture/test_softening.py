"""Bonds with a strength: onset, energy and zones."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    DIMENSION,
    cells_where,
    clamp,
    classical_stress,
    integral,
    interpolated,
    jiggle,
    largest,
    notched,
    relative,
    solid,
    space,
    unit_mesh,
)
from pulled_bodies import ENERGY, STRENGTH, curve, on_cells, pulled, rollers, slit_plate, warped

import dolfinx_nonlocal as nl


@pytest.mark.validation
@pytest.mark.parametrize(
    ("cell", "ratio"),
    [
        ("triangle", 0.0),
        ("triangle", 0.45),
        ("quadrilateral", 0.2),
        ("tetrahedron", 0.2),
        ("hexahedron", None),
    ],
)
def test_uniform_tension_holds_in_every_cell_and_across_a_zones_edge(cell, ratio):
    dim = DIMENSION[cell]
    n = 16 if dim == 2 else 7
    V = space(warped(cell, n), vector=True)
    a = solid(V, 3 / n, ratio, boundary="local", zone=cells_where(V.mesh, lambda x: x[0] < 0.7))
    L = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.999, 1e-4, 0) * ufl.TestFunction(V)[0]
    problem = nl.QuasiStaticProblem(
        nl.Fracture(a, 1, strength=STRENGTH), L * ufl.ds, bcs=rollers(V)
    )
    u = problem.solve()
    stress = problem.stress()
    expected = 1e-4 * np.eye(dim * dim)[0]
    error = 0.012 if ratio == 0 else 0.005  # The lower ν, the less of the correction is stable.
    assert largest(stress.x.array.reshape(-1, dim * dim) - expected) < 1e-4 * error
    points = stress.function_space.element.interpolation_points
    stress.interpolate(
        fem.Expression(classical_stress(u, 0.25 if ratio is None else ratio), points)
    )
    stress.x.scatter_forward()
    assert largest(stress.x.array.reshape(-1, dim * dim) - expected) < 1e-4 * error


@pytest.mark.parametrize("ratio", [-0.5, 0.0, 0.49])
def test_the_stiffness_is_symmetric_and_positive_except_for_rigid_motions(ratio):
    V = space(warped("triangle", 8, MPI.COMM_SELF), vector=True)
    a = solid(V, 0.35, ratio, boundary="local", zone=cells_where(V.mesh, lambda x: x[0] < 0.7))
    body = nl.Fracture(a, 1.0)._solid.body
    K = np.array([body.stiffness(row) for row in np.eye(len(fem.Function(V).x.array))])
    values = np.linalg.eigvalsh(K)
    assert relative(K, K.T) < 1e-12 and np.abs(values[:3]).max() < 1e-12 and values[3] > 1e-3


@pytest.mark.validation
@pytest.mark.parametrize("stress", [[[1, 0], [0, 0]], [[1, 0], [0, 1]], [[0, 1], [1, 0]]])
@pytest.mark.parametrize("ratio", [0.0, 0.21, 0.4])
def test_the_strength_in_tension_biaxial_tension_and_shear(stress, ratio):
    V = space(warped("triangle", 12), vector=True)
    fracture = nl.Fracture(solid(V, 0.25, ratio, boundary="local"), ENERGY, strength=STRENGTH)
    factor = fem.Constant(V.mesh, 0.0)
    L = factor * ufl.dot(ufl.as_matrix(stress) * ufl.FacetNormal(V.mesh), ufl.TestFunction(V))
    pins = [
        clamp(V, lambda x: np.hypot(x[0], x[1]) < 1e-9),
        clamp(V, lambda x: np.hypot(x[0] - 1, x[1]) < 1e-9, 0.0, 1),
    ]
    problem = nl.QuasiStaticProblem(fracture, L * ufl.ds, bcs=pins)
    assert max(problem.trace(factor, until=0.97)) == pytest.approx(STRENGTH, rel=0.05)


@pytest.mark.validation
@pytest.mark.parametrize("stress", [(1, 0, 0), (1, 1, 0), (1, -1, 0)])
def test_the_strength_in_3d(stress):
    V = space(warped("tetrahedron", 5), vector=True)
    a = solid(V, 0.6, 0.21, boundary="local")
    fracture = nl.Fracture(a, 3 * ENERGY, strength=STRENGTH)
    factor = fem.Constant(V.mesh, 0.0)
    traction = ufl.diag(ufl.as_vector(stress)) * ufl.FacetNormal(V.mesh)
    L = factor * ufl.dot(traction, ufl.TestFunction(V)) * ufl.ds
    problem = nl.QuasiStaticProblem(fracture, L, bcs=rollers(V))
    assert max(problem.trace(factor, until=0.99)) == pytest.approx(STRENGTH, rel=0.05)


@pytest.mark.validation
@pytest.mark.parametrize("softening", ["exponential", "linear", lambda x: np.exp(-((x / 7) ** 2))])
def test_a_long_bar_snaps_back_along_its_cohesive_law(softening):
    V = space(mesh.create_interval(COMM, 400, (0, 20)))
    strength = on_cells(V.mesh, lambda x: STRENGTH * (1 + 0.05 * (abs(x[0] - 10.02) > 0.02)))
    a = solid(V, 0.15, boundary="local")
    fracture = nl.Fracture(a, ENERGY, strength=strength, softening=softening)
    problem, pull, end = pulled(V, fracture)
    pulls, forces = curve(problem, pull, end, 0, until=0.005)
    top = forces.argmax()
    assert forces[top] == pytest.approx(STRENGTH, rel=0.05)
    assert pulls[top:].min() < 0.8 * pulls[top] and forces[-1] <= 0.005 * forces[top]
    # Bonds that end inside the band take only part of the opening. They outlast a short curve.
    excess = 0.1 if softening == "exponential" else 0.13
    assert fracture.dissipated == pytest.approx(ENERGY, rel=excess)
    # The traction at an opening of G/σ, from the curve with a unit area.
    expected = {"exponential": np.exp(-1), "linear": 0.5}.get(softening, np.exp(-np.pi / 4))
    openings = (pulls - 20 * forces)[top:] * STRENGTH / ENERGY
    assert np.interp(1, openings, forces[top:] / STRENGTH) == pytest.approx(expected, abs=0.06)
    energies = problem.energies()
    assert energies.elastic + energies.dissipated == pytest.approx(energies.work, rel=0.02)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_weak_layer_one_cell_thick_is_an_interface(cell):
    V = space(unit_mesh(cell, 12), vector=True)
    is_layer = on_cells(V.mesh, lambda x: 1.0 * (abs(x[0] - 6.5 / 12) < 0.04)).x.array
    strength, energy = (on_cells(V.mesh, lambda x: 0 * x[0]) for _ in range(2))
    strength.x.array[:] = STRENGTH * (3 - 2 * is_layer)
    energy.x.array[:] = ENERGY * (10 - 9 * is_layer)
    fracture = nl.Fracture(solid(V, 0.25, 0.2, boundary="local"), energy, strength=strength)
    problem, pull, end = pulled(V, fracture)
    assert curve(problem, pull, end, 0, until=0.01)[1].max() == pytest.approx(STRENGTH, rel=0.06)
    assert fracture.dissipated == pytest.approx(ENERGY, rel=0.1)
    assert COMM.allreduce(fracture.damage.x.array[is_layer > 0].min(initial=1), MPI.MIN) > 0.9


def test_unloading_follows_the_secant_and_a_closed_crack_carries_compression():
    problem, fracture, pull, top = slit_plate()
    forces = {}
    for pull.value in (-1e-5, 4e-3, 2e-3, 0, -2e-5, 4e-3):
        problem.solve()
        forces.setdefault(float(pull), []).append((problem.reaction(top)[1], fracture.dissipated))
    (far, lost), again = forces[4e-3]
    assert lost > 0.1 * ENERGY and again == pytest.approx((far, lost), rel=1e-4)
    assert forces[2e-3][0] == pytest.approx((far / 2, lost), rel=1e-6)
    assert forces[-2e-5][0][0] == pytest.approx(2 * forces[-1e-5][0][0], rel=0.1)


def test_energies_balance_as_bonds_soften_in_dynamics_and_a_turn_costs_nothing():
    options = {"form": {"boundary": "local"}, "energy": 3e-6, "strength": 1e-3}
    problem, fracture = notched(**options)
    start = problem.energies().kinetic
    problem.advance(4)
    assert fracture.dissipated > 0.3 * start and 0.9 < largest(fracture.damage.x.array) <= 1
    assert sum(problem.energies()) == pytest.approx(start, rel=0.02)

    problem, fracture = notched(**options)
    problem.velocity.x.array[:] = 0
    problem.u.interpolate(lambda x: np.array([-x[1] - x[0], x[0] - x[1]]))
    problem.advance(1)
    assert fracture.dissipated == 0 and largest(problem.velocity.x.array) < 1e-12


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_zone_in_a_linear_form_is_bonds_plus_classical_cells(cell):
    V = space(jiggle(unit_mesh(cell, 4), 0.02), vector=True)
    zone = cells_where(V.mesh, lambda x: x[0] < 0.5)
    k = on_cells(V.mesh, lambda x: 1 + x[1])
    beyond = on_cells(V.mesh, lambda x: 0 * x[0] + 1)
    beyond.x.array[zone] = 0
    u = interpolated(V, lambda x: np.sin(3 * x[: V.dofmap.bs] + x[1]))
    ratio = 0.4 if cell == "triangle" else None
    zoned, inside = (
        solid(V, 0.4, ratio, coefficient=k, boundary="local", **{key: zone})
        for key in ("zone", "cells")
    )
    classical = k * beyond * ufl.inner(classical_stress(u, ratio or 0.25), ufl.grad(u))
    assert zoned(u, u) == pytest.approx(
        inside(u, u) + integral(classical * ufl.dx(degree=3)), rel=1e-10
    )
    W = space(V.mesh)
    w = interpolated(W, lambda x: x[0] + 2 * x[1])
    heat = nl.diffusion(W, nl.ConstantKernel(0.4), boundary="local", zone=zone)
    assert heat(w, w) == pytest.approx(5 * integral(1 * ufl.dx(V.mesh)), rel=0.005)
    assert largest(heat.flux(w).x.array.reshape(-1, V.dofmap.bs)[:, :2] - [1, 2]) < 1e-12


def test_a_horizon_too_large_for_the_strength_is_refused_with_one_that_works():
    def make(horizon):
        V = space(unit_mesh("triangle", 12), vector=True)
        V.mesh.geometry.x[:] *= 4 * horizon
        return nl.Fracture(solid(V, horizon, 0.2, boundary="local"), 1e-6, strength=STRENGTH)

    with pytest.raises(ValueError, match="too large for this strength") as error:
        make(2.0)
    largest_horizon = float(str(error.value).split("works is ")[1].split(",")[0])
    make(largest_horizon)
    with pytest.raises(ValueError, match="too large"):
        make(1.03 * largest_horizon)


@pytest.mark.parametrize(
    ("family", "form", "options", "message"),
    [
        ("DG", {}, {}, "continuous space"),
        ("Lagrange", {"zone": [0]}, {}, "zone needs"),
        ("Lagrange", {"boundary": "local", "zone": []}, {}, "no cell"),
        ("Lagrange", {"boundary": "local", "zone": [0], "coefficient": lambda x, y: 1.0}, {}, "k"),
        ("Lagrange", {}, {"strength": -1}, "positive"),
        ("Lagrange", {}, {"energy": None, "critical_stretch": 0.1}, "goes with"),
        ("Lagrange", {}, {"strength": None, "softening": "linear"}, "needs a strength"),
        ("Lagrange", {}, {"softening": "cubic"}, "'exponential', 'linear'"),
        ("Lagrange", {}, {"softening": lambda x: 1 - x}, "falls to 0"),
        ("Lagrange", {}, {"softening": lambda x: 1 / (1 + x)}, "finite area"),
    ],
)
def test_refusals(family, form, options, message):
    V = space(unit_mesh("triangle", 4), family, vector=True)
    with pytest.raises(ValueError, match=message):
        nl.Fracture(solid(V, 0.4, **form), **{"energy": 1, "strength": STRENGTH} | options)
