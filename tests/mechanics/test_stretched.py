"""A solid's lattice on cells that are shorter along one axis."""

import numpy as np
import pytest
from helpers import block, interpolated, space

import dolfinx_nonlocal as nl


def test_more_cells_along_a_bar_keep_its_energy_on_a_lattice_that_is_hardly_finer():
    grids, energies = [], []
    for count in 24, 48:
        V = space(block((8, 1), (count, 3)), vector=True)
        a = nl.peridynamics(V, nl.RationalKernel(0.8), 1.0, plane="stress", boundary="local")
        problem = nl.DynamicProblem(a, density=1.0, velocity=interpolated(V, wave))
        problem.advance(2.0)
        grids.append(problem._solid.resolution.inner)
        energies.append(problem.energies().elastic)
    assert grids[1] <= 1.25 * grids[0] and energies[1] == pytest.approx(energies[0], rel=0.01)


def wave(x):
    return 1e-4 * np.array([np.cos(np.pi * x[0] / 8), 0 * x[0]])
