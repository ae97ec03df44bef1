"""A given crack bears pressure, and no tension or shear. Warnings of what a run does not cover."""

import numpy as np
import pytest
import ufl
from closed_forms import cellwise
from dolfinx import fem, mesh
from helpers import COMM, DIMENSION, largest, solid, space

import dolfinx_nonlocal as nl


def hold(V, value, where, axis):
    dofs = V.dofmap.bs * fem.locate_dofs_geometrical(V, where) + axis
    return fem.dirichletbc(value, dofs, V.sub(axis))


def bar(cell, counts=(12, 6, 4)):
    dim = DIMENSION[cell]
    create = mesh.create_box if dim == 3 else mesh.create_rectangle
    msh = create(
        COMM, [np.zeros(dim), np.array(counts[:dim], float)], counts[:dim], mesh.CellType[cell]
    )
    return space(msh, vector=True)


def cut_bar(cell):
    V = bar(cell)
    flat = [(6.3, -1), (6.3, 7)]
    crack = flat if V.dofmap.bs == 2 else [(6.3, -1, -1), (6.3, 7, -1), (6.3, 7, 5), (6.3, -1, 5)]
    return V, nl.Fracture(solid(V, 2.5, 0.2, boundary="local"), 1.0, strength=0.01, cracks=[crack])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_cut_bar_is_whole_in_compression_and_free_otherwise(cell):
    V, fracture = cut_bar(cell)
    dim, push, slide = V.dofmap.bs, fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    left, right = (lambda x: x[0] < 0.1), (lambda x: x[0] > 11.9)
    bcs = [hold(V, push, right, 0), hold(V, 0.0, left, 0)]
    bcs += [hold(V, slide, lambda x: right(x) & (x[1] < 0.1), 1)]
    bcs += [hold(V, 0.0, lambda x: left(x) & (x[1] < 0.1), 1)]
    bcs += [hold(V, 0.0, lambda x: x[2] < 0.1, 2)] if dim == 3 else []
    problem, whole = nl.QuasiStaticProblem(fracture, bcs=bcs), 0.001 * 6 * (4 if dim == 3 else 1)
    for push.value, slide.value, share in (-0.012, 0, 1), (0.012, 0, 0), (-0.012, 0.05, 1):
        problem.solve()
        assert problem.reaction(bcs[0])[0] == pytest.approx(-share * whole, abs=0.02 * whole)
        assert abs(problem.reaction(bcs[2])[1]) < 0.01 * whole
    assert problem.energies().elastic == pytest.approx(0.012 * whole / 2, rel=0.02)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_piece_that_has_flown_off_and_turned_feels_nothing(cell):
    V, fracture = cut_bar(cell)
    u, turn = fem.Function(V), np.array([[0.6, -0.8, 0], [0.48, 0.36, -0.8], [0.64, 0.48, 0.6]])
    turn = turn if V.dofmap.bs == 3 else np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])
    u.interpolate(lambda x: ((turn @ x - x + [[30], [0], [0]]) * (x[0] > 6.3))[: V.dofmap.bs])
    problem = nl.DynamicProblem(fracture, density=1, u=u)
    problem.advance(3 * problem.dt)
    assert largest(problem.velocity.x.array) < 1e-10


def test_a_joint_passes_on_the_thermal_stress_and_is_saved(tmp_path):
    def problem_of(V, fracture):
        bcs = [hold(V, 0.0, lambda x: abs(x[0] - 6) > 5.9, 0)]
        bcs += [hold(V, 0.0, lambda x: (abs(x[0] - 6) > 5.9) & (x[1] < 0.1), 1)]
        return nl.QuasiStaticProblem(fracture, bcs=bcs, expansion=1e-3)

    first, second = (problem_of(*cut_bar("triangle")) for _ in range(2))
    first.solve()
    first.save(path := COMM.bcast(tmp_path) / "run.npz")
    second.load(path)
    assert second.energies().elastic == pytest.approx(1e-6 * 72 / 2, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*(facets|collar)")
@pytest.mark.parametrize("boundary", [None, "cut"])
def test_a_joint_bears_pressure_with_any_boundary(boundary):
    def force(cracks, push):
        V = bar("triangle", (24, 6))
        a = solid(V, 2.5, 0.2, boundary=boundary)
        bcs = [hold(V, push, lambda x: x[0] > 21.1, 0), hold(V, 0.0, lambda x: x[0] < 2.9, 0)]
        bcs += [hold(V, 0.0, lambda x: x[1] < 0.1, 1)]
        problem = nl.QuasiStaticProblem(nl.Fracture(a, 1.0, strength=0.01, cracks=cracks), bcs=bcs)
        problem.solve()
        return problem.reaction(bcs[0])[0]

    crack = [[(12.3, -1), (12.3, 7)]]
    # The cut faces are soft, as any surface is without a local limit.
    assert 0.7 < force(crack, -0.01) / force([], -0.01) < 1
    assert abs(force(crack, 0.01)) < 1e-9


def test_a_joint_passes_a_push_on_in_dynamics():
    V, fracture = cut_bar("triangle")
    wall = hold(V, 0.0, lambda x: x[0] > 11.9, 0)
    push = ufl.conditional(ufl.FacetNormal(V.mesh)[0] < -0.5, 1e-4, 0) * ufl.TestFunction(V)[0]
    problem = nl.DynamicProblem(fracture, push * ufl.ds, density=1, bcs=[wall], damping=0.25)
    problem.advance(120)
    assert problem.reaction(wall)[0] == pytest.approx(-6e-4, rel=0.01)
    assert largest(problem.u.x.array) == pytest.approx(12e-4, rel=0.03)


def test_a_piece_rests_on_a_joint_in_a_brittle_bar():
    V = bar("triangle")
    a = solid(V, 2.5, 0.2, boundary="local")
    fracture = nl.Fracture(a, 1e-3, cracks=[[(6.3, -1), (6.3, 7)]])
    bcs = [hold(V, 0.0, lambda x: x[0] > 11.9, 0), hold(V, 0.0, lambda x: x[1] < 0.1, 1)]
    push = ufl.conditional(ufl.FacetNormal(V.mesh)[0] < -0.5, 1e-4, 0) * ufl.TestFunction(V)[0]
    u = nl.QuasiStaticProblem(fracture, push * ufl.ds, bcs=bcs).solve()
    assert largest(u.x.array) == pytest.approx(12e-4, rel=0.03)


def crossed_strip():
    """A crack passes close by nodes whose cells it all splits, one of them at its mouth."""
    diagonals = mesh.DiagonalType.left_right
    msh = mesh.create_rectangle(COMM, [(0, 0), (12, 8)], (12, 8), diagonal=diagonals)
    x = msh.geometry.x
    x[:, 0] += (abs(x[:, 0] - 6) < 0.1) * 0.1 * np.cos(np.pi * x[:, 1])
    return space(msh, vector=True)


@pytest.mark.parametrize("side", [-1, 1])
def test_nodes_that_hang_on_a_crack_hold_nothing_and_pass_their_load_on(side):
    V = crossed_strip()
    V.mesh.geometry.x[:, 0] = 6 + side * (V.mesh.geometry.x[:, 0] - 6)
    a = solid(V, 2.5, 0.2, boundary="local")
    fracture = nl.Fracture(a, 1.0, strength=0.1, cracks=[[(6, -1), (6, 9)]])
    bcs = [hold(V, 0.0, lambda x: x[0] < 0.1, 0), hold(V, 0.05, lambda x: x[0] > 11.9, 0)]
    bcs += [hold(V, 0.0, lambda x: (x[1] > 7.9) & (abs(x[0] - 6) > 0.5), 1)]
    is_foot = ufl.conditional(ufl.FacetNormal(V.mesh)[1] < -0.5, 1e-4, 0)
    problem = nl.QuasiStaticProblem(fracture, is_foot * ufl.TestFunction(V)[1] * ufl.ds, bcs=bcs)
    problem.solve()
    assert [problem.reaction(bc)[0] for bc in bcs[:2]] == pytest.approx([0, 0], abs=1e-8)
    assert problem.reaction(bcs[2])[1] == pytest.approx(-12e-4, rel=1e-4)


def notched_bar(**options):
    V = bar("triangle", (24, 9))
    a = solid(V, 3, 0.2, boundary="local")
    pull = fem.Constant(V.mesh, 0.0)
    bcs = [hold(V, pull, lambda x: x[0] > 23.9, 0), hold(V, 0.0, lambda x: x[0] < 0.1, 0)]
    bcs += [hold(V, 0.0, lambda x: (abs(x[0] - 12) > 11.9) & (x[1] < 0.1), 1)]
    return V, nl.Fracture(a, 1e-5, cracks=[[(12.4, -1), (12.4, 3)]], **options), pull, bcs


def test_a_brittle_crack_bears_pressure_before_and_after_it_has_grown(tmp_path):
    _, fracture, pull, bcs = notched_bar()
    problem, whole = nl.QuasiStaticProblem(fracture, bcs=bcs), 9 * 1e-4
    for pull.value, share in (0.2, 0), (-24e-4, 1), (0.05, 0), (-24e-4, 1):
        problem.solve()
        unbroken = 9 * float(pull) / 24
        assert problem.reaction(bcs[0])[0] / unbroken == pytest.approx(share, rel=0.05, abs=0.01)
    problem.save(path := COMM.bcast(tmp_path) / "run.npz")
    _, fracture, pull, bcs = notched_bar()
    for is_loaded in False, True:
        problem, pull.value = nl.QuasiStaticProblem(fracture, bcs=bcs), -24e-4
        if is_loaded:
            problem.load(path)
        problem.solve()
        assert problem.reaction(bcs[0])[0] == pytest.approx(-whole, rel=0.05)
        assert (fracture.dissipated > 0) == is_loaded


def test_a_brittle_crack_that_has_grown_bears_pressure_in_dynamics():
    _, fracture, pull, bcs = notched_bar()
    problem = nl.DynamicProblem(fracture, density=1, bcs=bcs, damping=0.1)
    for time, pull.value in enumerate(np.interp(range(240), [0, 80, 160], [0, 0.12, -0.012])):
        problem.advance(3.0 * time)
        if time == 110:
            assert abs(problem.reaction(bcs[0])[0]) < 3e-4 and fracture.dissipated > 0
    assert problem.reaction(bcs[0])[0] == pytest.approx(-9 * 5e-4, rel=0.05)


@pytest.mark.validation
def test_a_strong_layer_has_its_strength():
    V = bar("triangle", (12, 9))
    strength, energy = (
        cellwise(V.mesh, lambda x, k=k: np.where(abs(x[1] - 4.5) < 0.5, k[1], k[0]))
        for k in ((1e-4, 3e-3), (2e-7, 1e-3))
    )
    pull = fem.Constant(V.mesh, 0.0)
    bcs = [hold(V, pull, lambda x: x[0] > 11.9, 0), hold(V, 0.0, lambda x: x[0] < 0.1, 0)]
    bcs += [hold(V, 0.0, lambda x: x[0] + x[1] < 0.1, 1)]
    fracture = nl.Fracture(solid(V, 3, 0.2, boundary="local"), energy, strength=strength)
    problem = nl.QuasiStaticProblem(fracture, bcs=bcs)
    peak = max(problem.reaction(bcs[0])[0] for _ in problem.trace(pull, until=0.3))
    assert 0.9 * 3e-3 < peak < 3e-3 + 8e-4


def test_a_bent_sheet_and_a_new_brittle_crack_warn_in_dynamics():
    V = bar("triangle", (16, 2))
    a, velocity = solid(V, 3, 0.2, boundary="local"), fem.Function(V)
    for strength, message in (1e-3, "thinner than twice"), (None, "where there was none"):
        velocity.interpolate(lambda x: 5e-3 * np.array([0 * x[0], np.cos(np.pi * x[0] / 8)]))
        problem = nl.DynamicProblem(
            nl.Fracture(a, 1e-5, strength=strength), density=1, velocity=velocity
        )
        with pytest.warns(UserWarning, match=message):
            for time in range(1, 10):
                problem.advance(time)


def discontinuous_bar(cell, cracks):
    V = space(bar(cell, (18, 6, 3)).mesh, "DG", vector=True)
    pull = fem.Constant(V.mesh, 0.0)
    bcs = [hold(V, pull, lambda x: x[0] > 15.5, 0), hold(V, 0.0, lambda x: x[0] < 2.5, 0)]
    bcs += [hold(V, 0.0, lambda x: abs(x[0] - 9) > 6.5, axis) for axis in range(1, V.dofmap.bs)]
    a = solid(V, 2, 0.2, boundary="cut")
    return nl.Fracture(a, critical_stretch=2e-3, cracks=cracks), pull, bcs


@pytest.mark.filterwarnings("ignore:.*(facets|collar|where there was none)")
@pytest.mark.parametrize(
    ("cell", "place", "length"),
    [
        ("triangle", 9, 2),
        ("quadrilateral", 8.7, 7),
        pytest.param("hexahedron", 9, 7, marks=pytest.mark.lengthy),
    ],
)
def test_a_crack_on_dg_bears_pressure_before_and_after_it_has_grown(cell, place, length, tmp_path):
    def problem_of(cracks):
        fracture, pull, bcs = discontinuous_bar(cell, cracks)
        problem = nl.QuasiStaticProblem(fracture, bcs=bcs)

        def force(value):
            pull.value = value
            problem.solve()
            return problem.reaction(bcs[0])[0] / value

        return problem, force

    crack = [(place, y, z) for y, z in ((-1, -1), (length, -1), (length, 4), (-1, 4))]
    cracks = [crack if cell == "hexahedron" else [point[:2] for point in crack[:2]]]
    whole, (problem, force) = problem_of([])[1](-2e-3), problem_of(cracks)
    shares = [force(value) / whole for value in (-2e-3, 0.2, -2e-3)]
    assert shares == pytest.approx([1, 0, 1], abs=0.05)
    problem.save(path := COMM.bcast(tmp_path) / "run.npz")
    problem, force = problem_of(cracks)
    problem.load(path)
    assert force(-2e-3) / whole == pytest.approx(shares[-1], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*(facets|collar)")
def test_a_crack_on_dg_bears_pressure_in_dynamics():
    forces = []
    for cracks in [], [[(9, -1), (9, 7)]]:
        fracture, pull, bcs = discontinuous_bar("triangle", cracks)
        problem = nl.DynamicProblem(fracture, density=1, bcs=bcs, damping=0.3)
        for time, pull.value in enumerate(np.interp(range(50), [0, 20], [0, -0.01])):
            problem.advance(3.0 * time)
        forces.append(problem.reaction(bcs[0])[0])
    assert forces[1] == pytest.approx(forces[0], rel=0.05)
