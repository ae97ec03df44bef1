"""The same fracture on any cells, at any δ/h and for any Poisson's ratio."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    block,
    cells_where,
    clamp,
    drawn,
    integral,
    interpolated,
    largest,
    slit_mesh,
    solid,
    space,
)
from pulled_bodies import concrete, curve, held, on_cells, rectangle, tension

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.fracture import validity


@pytest.mark.validation
@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "seed"),
    [
        (cell, seed)
        for cell, count in {
            "triangle": 8,
            "quadrilateral": 8,
            "tetrahedron": 3,
            "hexahedron": 3,
        }.items()
        for seed in range(count)
    ],
)
def test_no_notch_or_crack_makes_the_stiffness_indefinite(cell, seed):
    rng = np.random.default_rng(seed)
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    n = 2 * int(rng.integers(4, 7)) if dim == 2 else 4
    cracks = []
    if seed % 2:
        msh = slit_mesh(cell, n, MPI.COMM_SELF, rng.uniform(0, 0.2))
    else:
        counts = [n, *(int(n * rng.uniform(0.7, 1.4)) for _ in range(dim - 1))]
        msh = block((1,) * dim, counts, cell, MPI.COMM_SELF)
        start, x, y = np.where(rng.random(3) < 0.5, 0.5, rng.uniform(0.3, 0.7, 3))
        line = [(start, 0), (x, y)]
        cracks = [line if dim == 2 else [(*p, z) for z in (-1, 2) for p in line[:: np.sign(z)]]]
    V = space(msh, vector=True)
    ratio = rng.choice([0, rng.uniform(-0.5, 0.2), rng.uniform(0.2, 0.49)])
    stiff = on_cells(msh, lambda x: np.where(abs(x[1] - 0.3 * x[0] - 0.3) < 0.5 / n, 30, 1))
    k = stiff if seed % 3 == 2 else None
    a = solid(V, rng.uniform(2, 5) / n, ratio, boundary="local", coefficient=k)
    body = nl.Fracture(a, 1.0, cracks=cracks)._solid.body
    K = np.array([body.stiffness(row) for row in np.eye(len(fem.Function(V).x.array))])
    values = np.linalg.eigvalsh(K)
    assert values[0] > -1e-12 * values[-1]


@pytest.mark.validation
@pytest.mark.parametrize(
    ("cell", "counts", "horizon", "tip"),
    [
        ("triangle", (16, 8), 9, 12),
        ("triangle", (16, 24), 9, 12),
        ("quadrilateral", (24, 12), 8, 12.2),
        ("quadrilateral", (24, 12), 8, 12),
    ],
)
def test_neither_the_cells_nor_a_small_move_of_a_tip_change_the_load(cell, counts, horizon, tip):
    V = space(block((48, 24), counts, cell), vector=True)
    factor = fem.Constant(V.mesh, 0.0)
    fracture = concrete(V, horizon, cracks=[[(24, 0), (24, tip)]])
    bcs = [held(V, 1, x=[0, 48]), held(V, 0, x=0, y=0)]
    L = -factor * 0.01 * ufl.TestFunction(V)[1] * ufl.dx
    peak = max(nl.QuasiStaticProblem(fracture, L, bcs=bcs).trace(factor, until=0.9))
    # Four cells across the ligament are 5% too strong.
    assert peak == pytest.approx(2.3, rel=0.06 if counts[1] == 8 else 0.03)


@pytest.mark.lengthy
@pytest.mark.parametrize("horizon", [7.26, pytest.param(9.0, marks=pytest.mark.lengthy)])
def test_a_narrow_notch_in_a_refined_mesh(horizon):
    script = """Rectangle(1) = {-125, 0, 0, 250, 80}; Rectangle(2) = {-50.5, 60, 0, 1, 21};
    BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
    Point(20) = {-100, 80, 0}; Point(21) = {100, 80, 0}; Point(22) = {0, 0, 0};
    BooleanFragments{Surface{3}; Delete;}{Point{20:22}; Delete;}"""
    msh = drawn(script, 10).mesh
    for _ in range(2):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
    V, push = space(msh, vector=True), fem.Constant(msh, 0.0)
    bcs = [held(V, 1, x=[-100, 100], y=80), held(V, 0, x=-100, y=80), held(V, 1, push, x=0, y=0)]
    fracture = nl.Fracture(solid(V, horizon, 0.2, 33.8e3, boundary="local"), 0.1252, strength=3.5)
    forces = curve(nl.QuasiStaticProblem(fracture, bcs=bcs), push, bcs[2], until=0.95)[1]
    assert forces.max() == pytest.approx(102, rel=0.04)


@pytest.mark.validation
@pytest.mark.parametrize("counts", [(8, 4), (24, 4), (8, 12), (48, 4)], ids=str)
def test_a_crack_costs_its_energy_on_stretched_cells(counts):
    V, pull = rectangle((0, 0), (24, 12), counts)
    is_layer = on_cells(V.mesh, lambda x: 1.0 * (abs((x[0] - 12) * counts[0] / 12 - 1) < 1))
    is_layer.x.array[:] = 3 - 0.6 * is_layer.x.array
    bcs = [held(V, 0, x=0), held(V, 1, y=0), held(V, 0, pull, x=24)]
    problem = nl.QuasiStaticProblem(concrete(V, 7.5, strength=is_layer), bcs=bcs)
    list(problem.trace(pull, until=0.02))
    assert problem.energies().work / 12 == pytest.approx(0.1, rel=0.1)


@pytest.mark.validation
@pytest.mark.parametrize("length", [2, 3])
def test_a_running_crack_costs_its_energy_however_short_the_materials_length(length):
    """In a strip of height H that is clamped and opened by w, it takes C w²/2H for each length."""
    V, opening = rectangle((0, -5), (36, 5), (108, 30))
    energy = length * 3**2 / 30e3
    options = {"energy": energy, "softening": "linear", "cracks": [[(-1, 0.05), (9, 0.05)]]}
    fracture = concrete(V, 1, cells_where(V.mesh, lambda x: abs(x[1]) < 2.6), **options)
    bcs = [held(V, 0, y=[-5, 5]), held(V, 1, y=-5), held(V, 1, opening, y=5)]
    problem = nl.QuasiStaticProblem(fracture, bcs=bcs)
    with warnings.catch_warnings(action="ignore"):  # The stress passes the strength beside it.
        w = next(w for w in problem.trace(opening) if fracture.dissipated > 8 * energy)
    # The law is meant for a length of four horizons, and its error grows as that shortens.
    assert 30e3 / (1 - 0.2**2) * w**2 / 20 == pytest.approx(energy, rel=0.25 / length)


@pytest.mark.validation
@pytest.mark.parametrize("ratio", [0.2, 0.35, 0.45])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_body_that_is_held_all_round_and_cooled_bears_its_strength(cell, ratio):
    dim = 2 if cell == "triangle" else 3
    V = space(block((16,) * dim, (8 if dim == 2 else 5,) * dim), vector=True)
    options = {"plane": "strain" if dim == 2 else None, "poissons_ratio": ratio}
    a = nl.peridynamics(V, nl.RationalKernel(3 * dim), 30e3, boundary="local", **options)
    bcs = [clamp(V, lambda x, c=c: abs(x[c] - 8) > 7.9, 0.0, c) for c in range(dim)]
    cold = fem.Constant(V.mesh, 0.0)
    problem = nl.QuasiStaticProblem(
        nl.Fracture(a, 0.1, strength=3), bcs=bcs, expansion=-1e-5 * cold
    )
    trace = zip(range(13), problem.trace(cold, until=0.9), strict=False)
    stresses = [integral(problem.stress()[0, 0] * ufl.dx) / 16**dim for _ in trace]
    assert max(stresses) == pytest.approx(3, rel=0.06)


def test_a_given_crack_opens_in_classical_cells_too():
    openings = []
    for lowest in (0, 12, 32):
        V, _ = rectangle((0, 0), (48, 48), (24, 24))
        zone = cells_where(V.mesh, lambda x, lowest=lowest: x[1] > lowest)
        fracture = concrete(V, zone=zone, cracks=[[(25, 0), (25, 26)]])
        L, bcs = tension(V, 48)
        bcs = [held(V, 0, x=0), held(V, 1, x=0, y=48)]
        openings.append(largest(nl.QuasiStaticProblem(fracture, 1e-3 * L, bcs=bcs).solve().x.array))
        assert largest(fracture.damage.x.array[cells_where(V.mesh, lambda x: x[1] < 6)]) == 1
    # Classical cells of this size are a little too stiff at the tip.
    assert openings[1] == pytest.approx(openings[0], rel=0.01)
    assert openings[2] == pytest.approx(openings[0], rel=0.2)


def test_brittle_bonds_warn_only_where_they_start_a_new_crack():
    def peak(V, **options):
        stress = fem.Constant(V.mesh, 0.0)
        fracture = nl.Fracture(solid(V, 0.25, 0.2, boundary="local"), 1e-6, **options)
        L = stress * ufl.max_value(ufl.FacetNormal(V.mesh)[1], 0) * ufl.TestFunction(V)[1]
        is_top = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[1] > 0.99, 1, 0)
        bcs = [held(V, 1, y=0), held(V, 0, x=1, y=0)]
        problem = nl.QuasiStaticProblem(fracture, is_top * L * ufl.ds, bcs=bcs)
        return max(problem.trace(stress, until=0.9))

    V, _ = rectangle((0, 0), (1, 1), (12, 12))
    with pytest.warns(UserWarning, match="depends on the horizon.*strength"):
        plain = peak(V)
    cut = peak(V, cracks=[[(0, 0.54), (0.5, 0.54)]])
    assert cut < 0.5 * plain
    assert peak(space(slit_mesh("triangle", 12), vector=True)) == pytest.approx(cut, rel=0.2)


@pytest.mark.validation
def test_a_brittle_crack_in_the_coarse_cells_of_a_graded_mesh_warns():
    def first_load(is_graded):
        msh = block((1, 1), (10, 10))
        for _ in range(3 * is_graded):  # Most cells then lie in a corner, far from the crack.
            msh.topology.create_entities(1)
            edges = mesh.locate_entities(msh, 1, lambda x: x[:2].min(axis=0) > 0.79)
            msh = mesh.refine(msh, edges)[0]
        V, opening = space(msh, vector=True), fem.Constant(msh, 0.0)
        a = solid(V, 0.27, 0.2, boundary="local")
        fracture = nl.Fracture(a, 1e-6, cracks=[[(0, 0.35), (0.5, 0.35)]])
        problem = nl.QuasiStaticProblem(
            fracture, bcs=[held(V, 0, y=0), held(V, 1, y=0), held(V, 1, opening, y=1)]
        )
        return next(w for w in problem.trace(opening) if fracture.dissipated > 0)

    even = first_load(is_graded=False)
    with pytest.warns(UserWarning, match="costs about 1.[34] times its energy.*strength"):
        assert (first_load(is_graded=True) / even) ** 2 == pytest.approx(1.3, abs=0.1)


def test_cells_that_bear_well_over_their_strength_warn():
    V = space(block((16, 16), (8, 8)), vector=True)
    a = nl.peridynamics(
        V, nl.RationalKernel(6), 30e3, plane="strain", poissons_ratio=0.2, boundary="local"
    )
    glass = nl.Fracture(a, 0.1, strength=3)
    pulled = interpolated(V, lambda x: 2e-5 * x[:2]).x.array[: V.dofmap.index_map.size_local * 2]
    body = glass._solid.body
    assert not validity.is_overstressed(body, 3 * pulled)  # The stress is 2.5.
    with pytest.warns(UserWarning, match="well over their strength"):
        glass._solid.warn_of_overstress(6 * pulled)
