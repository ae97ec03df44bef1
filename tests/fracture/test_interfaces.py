"""Layers and bars of another modulus, which are thinner than the horizon."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from helpers import (
    DIMENSION,
    DIRECT,
    block,
    cells_where,
    clamp,
    classical_stress,
    integral,
    solid,
    space,
)
from pulled_bodies import concrete, curve, held, on_cells, pulled, rectangle, rollers, warped

import dolfinx_nonlocal as nl


@pytest.mark.validation
@pytest.mark.parametrize("axis", [0, 1], ids=["along", "across"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_thin_bar_has_its_classical_stiffness(cell, axis):
    rng = np.random.default_rng([len(cell), axis])
    dim = DIMENSION[cell]
    n = 17 if dim == 2 else 7
    V = space(warped(cell, n), vector=True)
    contrast, ratio = rng.uniform(3, 60), rng.uniform(0, 0.45)
    k = on_cells(V.mesh, lambda x: 1 + contrast * (abs(x[1:dim] - 0.5) < 0.5 / n).all(axis=0))
    a = solid(V, rng.uniform(3, 4) / n, ratio, boundary="local", coefficient=k)
    problem, pull, end = pulled(V, nl.Fracture(a, 1e3, strength=1), axis)
    pull.value = 1e-4
    problem.solve()

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ratio = fem.Constant(V.mesh, ratio)
    classical = k * ufl.inner(classical_stress(u, ratio), ufl.grad(v)) * ufl.dx
    L = fem.Constant(V.mesh, 0.0) * v[0] * ufl.dx
    options = {"petsc_options": DIRECT, "petsc_options_prefix": "classical_"}
    w = LinearProblem(classical, L, bcs=[*rollers(V), end], **options).solve()
    expected = integral(ufl.action(ufl.action(classical, w), w)) / 1e-4
    # Stubs lie at a hexahedron's corners, which makes it a little stiffer where it bends.
    assert problem.reaction(end)[axis] == pytest.approx(expected, rel=0.02)


def tie(layer_strength, layer_energy, **options):
    """Concrete that is 40 by 24, with a layer 2 thick along it that is five times as stiff."""
    V, pull = rectangle((0, 0), (40, 24), (20, 12))

    def by_material(of_concrete, of_layer, flaw=1.0):
        return on_cells(
            V.mesh,
            lambda x: (
                np.where(abs(x[1] - 13) < 1, of_layer, of_concrete)
                * np.where(abs(x[0] - 21) < 1, flaw, 1)
            ),
        )

    material = {"strength": by_material(3, layer_strength, 0.8)}
    material |= {"energy": by_material(0.1, layer_energy), "coefficient": by_material(1, 5)}
    bcs = [held(V, 0, x=0), held(V, 1, x=[0, 40], y=0), held(V, 0, pull, x=40)]
    fracture = concrete(V, 6.5, **material | {name: own(V) for name, own in options.items()})
    return nl.QuasiStaticProblem(fracture, bcs=bcs), fracture, pull, bcs[2]


def test_a_crack_through_a_layer_takes_each_materials_strength_and_energy():
    problem, fracture, pull, end = tie(15, 0.5)
    forces = curve(problem, pull, end, axis=0, until=0.01)[1]
    assert forces.max() == pytest.approx(0.8 * (3 * 22 + 15 * 2), rel=0.06)
    # Cells that have stubs alone take 0.89 of their G.
    assert fracture.dissipated == pytest.approx(0.1 * 22 + 0.5 * 2, rel=0.12)


def test_a_layer_that_cannot_break_bridges_a_crack():
    def layer(V):
        return cells_where(V.mesh, lambda x: abs(x[1] - 13) < 1)

    problem, fracture, pull, end = tie(15, 0.5, unbreakable=layer)
    pull.value = 0.02
    problem.solve()
    # The layer alone, and no more than the concrete's strength besides.
    alone = 150e3 * 2 * 0.02 / 40
    assert alone < problem.reaction(end)[0] < alone + 3 * 22
    assert (
        fracture.dissipated > 0
        and not fracture.damage.x.array[layer(problem.u.function_space)].any()
    )


def test_a_given_crack_may_run_along_an_interface():
    def compliance(contrast):
        V, stress = rectangle((0, 0), (24, 24), (12, 12))
        k = on_cells(V.mesh, lambda x: np.where(x[1] > 12, contrast, 1))
        fracture = concrete(V, coefficient=k, cracks=[[(0, 12), (10, 12)]])
        is_top = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[1] > 23.9, 1, 0)
        L = stress * is_top * ufl.TestFunction(V)[1] * ufl.ds
        stress.value = 0.01
        u = nl.QuasiStaticProblem(fracture, L, bcs=[clamp(V, lambda x: x[1] < 0.1)]).solve()
        return integral(ufl.action(L, u))

    # Only the first has bonds across the interface.
    assert compliance(2.001) == pytest.approx(compliance(1.999), rel=0.1)


def test_a_thin_layer_warns_where_there_are_no_stubs():
    V = space(block((200, 100), (40, 20)), vector=True)
    thin = on_cells(V.mesh, lambda x: np.where(abs(x[1] - 52.5) < 2.5, 200 / 30, 1.0))
    with pytest.warns(UserWarning, match="thinner than the horizon.*boundary='local'"):
        nl.Fracture(solid(V, 15, 0.2, 30e3, boundary="cut", coefficient=thin), 0.1, strength=3)
    thick = on_cells(V.mesh, lambda x: np.where(x[1] > 0.3 * x[0] + 20, 10, 1.0))
    nl.Fracture(solid(V, 15, 0.2, 30e3, boundary="cut", coefficient=thick), 0.1, strength=3)


@pytest.mark.validation
def test_cells_without_stiffness_are_a_notch():
    def peak(is_void):
        V, pull = rectangle((0, 0), (40, 24), (20, 12))
        k = on_cells(V.mesh, lambda x: 1.0 - (abs(x[0] - 21) < 1) * (x[1] < 8))
        notch = {"coefficient": k} if is_void else {"cracks": [[(21, 0), (21, 8)]]}
        bcs = [held(V, 0, x=0), held(V, 1, x=[0, 40], y=24), held(V, 0, pull, x=40)]
        problem = nl.QuasiStaticProblem(concrete(V, **notch), bcs=bcs)
        return curve(problem, pull, bcs[2], axis=0, until=0.9)[1].max()

    assert peak(is_void=True) == pytest.approx(peak(is_void=False), rel=0.03)
