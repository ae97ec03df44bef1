"""Thermal expansion, and damping."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    DIMENSION,
    at_point,
    block,
    canonical_values,
    cells_where,
    clamp,
    integral,
    interpolated,
    largest,
    mean,
    relative,
    solid,
    space,
    unit_mesh,
    value_at,
)

import dolfinx_nonlocal as nl


def pins(V):
    """What holds a unit square or cube, and leaves it free to expand."""
    held = [((0, 0, 0), None), ((1, 0, 0), 1), ((1, 0, 0), 2), ((0, 1, 0), 2)]
    return [clamp(V, at_point(*x), 0.0, axis) for x, axis in held[: 2 * V.dofmap.bs - 2]]


@pytest.mark.validation
@pytest.mark.parametrize(
    ("cell", "plane", "options", "growth"),
    [
        ("triangle", "stress", {"boundary": "local"}, 1),
        ("triangle", "strain", {"boundary": "cut"}, 1.2),
        ("tetrahedron", None, {"boundary": "local"}, 1),
    ],
)
def test_a_free_body_takes_a_uniform_temperature_with_no_stress(cell, plane, options, growth):
    V = space(unit_mesh(cell, 12 if plane else 4), vector=True)
    if options["boundary"] == "local":
        options = options | {"zone": cells_where(V.mesh, lambda x: x[0] < 0.7)}
    kernel = nl.RationalKernel(0.25 if plane else 0.6)
    a = nl.peridynamics(V, kernel, 1.0, plane=plane, poissons_ratio=0.2, **options)
    fracture = nl.Fracture(a, 1e-5, strength=1e-3)
    heat = fem.Constant(V.mesh, 0.0)
    problem = nl.QuasiStaticProblem(fracture, bcs=pins(V), expansion=heat)
    for heat.value in (0.02, 0.02, -0.01):
        expected = interpolated(V, lambda x: growth * heat.value * x[: DIMENSION[cell]])
        assert largest(problem.solve().x.array - expected.x.array) < 1e-8
        assert largest(problem.stress().x.array) < 1e-8 and fracture.dissipated == 0


def test_a_linear_temperature_bends_a_body_with_no_stress():
    """Degree-1 elements leave a stress of the order of h."""
    stresses = []
    for n in (12, 24):
        V = space(unit_mesh("triangle", n), vector=True)
        fracture = nl.Fracture(solid(V, 3 / n, 0.2, boundary="local"), 1e-5, strength=1e-3)
        temperature = interpolated(space(V.mesh), lambda x: 100 * x[1])
        problem = nl.QuasiStaticProblem(fracture, bcs=pins(V), expansion=1e-4 * temperature)
        exact = interpolated(
            V,
            lambda x: 0.01 * np.array([x[0] * x[1] - x[1] / 2, (x[1] ** 2 - x[0] ** 2 + x[0]) / 2]),
        )
        assert (
            largest(problem.solve().x.array - exact.x.array) < 2.5e-3 / n
            and fracture.dissipated == 0
        )
        stresses.append(largest(problem.stress().x.array) / 0.01)
    assert stresses[1] < 0.025 and stresses[1] < 0.6 * stresses[0]


@pytest.mark.validation
@pytest.mark.lengthy
def test_a_bimetal_strip_bends_as_timoshenko_says():
    V = space(block((8, 1), (96, 12), "quadrilateral"), vector=True)
    upper = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: x[1] > 0.5)
    stiffness = interpolated(upper.function_space, lambda x: 1 + (x[1] > 0.5))
    a = solid(V, 0.25, 0.3, boundary="local", coefficient=stiffness)
    bcs = [clamp(V, at_point(2, 0, 0)), clamp(V, at_point(6, 0, 0), 0.0, 1)]
    problem = nl.QuasiStaticProblem(nl.Fracture(a, 1.0), bcs=bcs, expansion=1e-4 * upper)
    rise = value_at(problem.solve().sub(1).collapse(), (4, 0))
    assert rise / 2 == pytest.approx(24e-4 / (14 + 2 + 1 / 2), rel=0.03)
    assert problem.energies().elastic == pytest.approx(problem.energies().work, rel=1e-6)


@pytest.mark.validation
@pytest.mark.parametrize("law", [{"energy": 4e-6, "strength": 1e-3}, {"critical_stretch": 1e-3}])
def test_a_held_bar_breaks_as_it_cools_as_it_does_when_it_is_pulled(law):
    curves = []
    for is_cooled in (True, False):
        V = space(block((1,), (40,)))
        weak = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + abs(x[0] - 0.51))
        for key in set(law) - {"energy"}:
            weak.x.array[:] *= law[key]
        fracture = nl.Fracture(solid(V, 0.075, boundary="local"), **law | {key: weak})
        factor = fem.Constant(V.mesh, 0.0)
        right = fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.999)
        end = clamp(V, lambda x: x[0] > 0.999) if is_cooled else fem.dirichletbc(factor, right, V)
        bcs = [clamp(V, lambda x: x[0] < 1e-9), end]
        problem = nl.QuasiStaticProblem(fracture, bcs=bcs, expansion=-factor if is_cooled else None)
        forces = [problem.reaction(end) for _ in problem.trace(factor, until=0.2)]
        curves.append((max(forces), forces[0]))
    assert curves[0] == pytest.approx(curves[1], rel=0.01)


def quenched(comm=COMM):
    V = space(unit_mesh("triangle", 12, comm), vector=True)
    fracture = nl.Fracture(solid(V, 0.25, 0.2, boundary="local"), 1e-6, strength=1e-3)
    time = fem.Constant(V.mesh, 0.0)
    x = ufl.SpatialCoordinate(V.mesh)
    expansion = -2e-3 * time * ufl.exp(-8 * x[1] - x[0])
    return nl.DynamicProblem(fracture, density=1, time=time, damping=0.5, expansion=expansion)


def test_heat_that_cracks_a_plate_balances_on_any_ranks_and_across_a_file(tmp_path):
    problem = quenched()
    problem.advance(1.234)
    problem.save(path := COMM.bcast(tmp_path / "run"))
    expected = canonical_values(problem.advance(4))
    energies = problem.energies()
    assert energies.dissipated > 0.05 * energies.work
    assert sum(energies[:3]) == pytest.approx(energies.work, rel=0.02)
    resumed = quenched(MPI.COMM_SELF)
    resumed.load(path)
    assert relative(canonical_values(resumed.advance(4)), expected) < 1e-8
    with pytest.raises(ValueError, match="differs in: expansion"):
        nl.DynamicProblem(resumed._solid.form, density=1).load(path)


def test_it_follows_a_temperature_that_the_user_solves_for():
    V = space(unit_mesh("triangle", 8), vector=True)
    S = space(V.mesh)
    T = interpolated(S, lambda x: 2 * x[0])
    w, q = ufl.TrialFunction(S), ufl.TestFunction(S)
    a = w * q * ufl.dx + nl.diffusion(S, nl.ConstantKernel(0.3), boundary="local")
    heat = nl.LinearProblem(a, T * q * ufl.dx, u=T)
    problem = nl.DynamicProblem(
        solid(V, 0.3, boundary="local"), density=1, damping=4, expansion=1e-3 * T
    )
    start = problem.energies().elastic
    for time in np.linspace(0.3, 12, 9):
        heat.solve()
        problem.advance(time)
    assert integral(ufl.div(problem.u) * ufl.dx) == pytest.approx(2e-3, rel=1e-4)
    assert problem.energies().work == pytest.approx(-start, rel=0.1)


@pytest.mark.parametrize("damping", [0.5, 1e3, 1e12])
def test_damping_of_any_size_gives_the_closed_form(damping):
    V = space(unit_mesh("triangle", 6), vector=True)
    velocity = interpolated(V, lambda x: np.outer([1e-3, 0], 1 + 0 * x[0]))
    L = 2e-3 * ufl.TestFunction(V)[1] * ufl.dx
    c = fem.Constant(V.mesh, damping)
    problem = nl.DynamicProblem(solid(V, 0.4), L, density=1, velocity=velocity, damping=c)
    for time in (0.013, 0.7, 2.0):
        problem.advance(time)
        decay = np.exp(-damping * time)
        assert mean(problem.velocity) == pytest.approx(
            [1e-3 * decay, 2e-3 * (1 - decay) / damping], rel=1e-9, abs=1e-18
        )
    energies = problem.energies()
    assert energies.kinetic - energies.work == pytest.approx(
        5e-7, abs=problem.dt**2 * 4e-6 / 8
    )  # Verlet's error.
    c.value = -1
    with pytest.raises(ValueError, match=r"damping must be .* not negative"):
        problem.advance(3)


@pytest.mark.parametrize(
    ("expansion", "error", "message"),
    [
        (lambda x: "hot", TypeError, "expansion must be a number"),
        (lambda x: x, ValueError, "must be a scalar"),
        (lambda x: 300.0, ValueError, "coefficient of expansion"),
        (lambda x: 1e-3 * ufl.sqrt(x[0] - 0.2), ValueError, "NaN"),
    ],
)
def test_bad_expansion(expansion, error, message):
    V = space(unit_mesh("triangle", 6), vector=True)
    with pytest.raises(error, match=message):
        nl.DynamicProblem(
            solid(V, 0.4), density=1, expansion=expansion(ufl.SpatialCoordinate(V.mesh))
        )
