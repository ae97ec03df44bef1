"""Fluxes and stresses where a cell's own strain is not the whole story, and horizons below h."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import interpolated, largest, solid, space, unit_mesh

import dolfinx_nonlocal as nl


def loaded(a, traction):
    """The flux of each cell under a traction along x."""
    V = a.function_space
    v = ufl.TestFunction(V)
    L = traction * ufl.FacetNormal(V.mesh)[0] * (v[0] if v.ufl_shape else v) * ufl.ds
    return a.flux(nl.LinearProblem(a, L, floating=True).solve())


def test_bending_of_a_nearly_incompressible_plate():
    V = space(unit_mesh("triangle", 40), vector=True)
    kernel = nl.RationalKernel(3 / 40)
    a = nl.peridynamics(V, kernel, 1.0, plane="strain", poissons_ratio=0.499, boundary="local")
    stress = loaded(a, 2 * ufl.SpatialCoordinate(V.mesh)[1] - 1)
    assert largest(stress.x.array) == pytest.approx(1, abs=0.03)


def test_the_flux_is_constant_through_a_joint():
    V = space(unit_mesh("interval", 60))
    k = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: np.where(x[0] < 0.5, 1, 10.0))
    a = nl.diffusion(V, nl.RationalKernel(0.05), coefficient=k, boundary="local")
    assert largest(loaded(a, 1.0).x.array - 1) < 5e-3


@pytest.mark.parametrize("ratio", [0.3, 0.6])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_uniform_tension_with_a_horizon_below_the_cells(cell, ratio):
    msh = unit_mesh(cell, 4)
    dim = msh.topology.dim
    x = msh.geometry.x[:, :dim]
    x += 0.075 * np.prod(4 * x * (1 - x), axis=1)[:, None] * np.sin(37 * np.roll(x, -1, axis=1))
    a = solid(space(msh, vector=True), ratio / 4, boundary="local")
    assert largest(loaded(a, 1.0).x.array[:: dim * dim] - 1) < 5e-3
