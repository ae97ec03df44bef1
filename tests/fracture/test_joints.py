"""A given crack bears pressure, and no tension or shear. Warnings of what a run does not cover."""

import numpy as np
import pytest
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
