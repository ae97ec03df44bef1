"""A long crack along a clamped strip grows when the strip's energy can pay for it."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import drawn

import dolfinx_nonlocal as nl

pytestmark = [pytest.mark.validation, pytest.mark.serial]
HORIZON, ENERGY = 1 / 6, 1e-6


def load_of_steady_growth(family, size):
    """The opening at which the crack has run over two horizons, over Griffith's."""
    script = f"""Rectangle(1) = {{0, -0.5, 0, 3, 1}}; Rectangle(2) = {{0, 0.5, 0, 3, {HORIZON}}};
        Rectangle(3) = {{0, {-0.5 - HORIZON}, 0, 3, {HORIZON}}};"""
    strip = drawn(script, size).mesh
    V = fem.functionspace(strip, (family, 1, (2,)))
    a = nl.peridynamics(V, nl.RationalKernel(HORIZON), 1.0, plane="stress", boundary="cut")
    grips = mesh.locate_entities(strip, 2, lambda x: abs(x[1]) > 0.5 - 1e-9)
    ahead = mesh.locate_entities(strip, 2, lambda x: x[0] > 1.8)  # Stopping it there saves time.
    tough = np.union1d(grips, ahead)
    fracture = nl.Fracture(a, ENERGY, cracks=[[(0, 0), (1.2, 0)]], unbreakable=tough)
    g = fem.Function(V)
    strip.topology.create_connectivity(2, 2)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, grips))
    problem, griffith = nl.QuasiStaticProblem(fracture, bcs=[bc]), np.sqrt(2 * ENERGY * 8 / 9)
    x = fracture.damage.function_space.tabulate_dof_coordinates()[:, 0]
    for load in np.arange(0.8, 1.6, 0.02):
        g.x.array[1::2] = load * griffith / 2 * np.sign(V.tabulate_dof_coordinates()[:, 1])
        problem.solve()
        if x[fracture.damage.x.array > 0.3].max() > 1.6:
            return load
    pytest.fail("The crack has not grown at any load that was tried.")


@pytest.mark.parametrize(
    ("family", "tolerance"),
    [("Lagrange", 0.08), pytest.param("DG", 0.15, marks=pytest.mark.lengthy)],
)
def test_clamped_strip(family, tolerance):
    sizes = {"Lagrange": (2, 3), "DG": (1, 2)}[family]
    coarse, fine = (load_of_steady_growth(family, HORIZON / m) for m in sizes)
    assert abs(fine - 1) < tolerance and abs(coarse - 1) < 2 * tolerance
