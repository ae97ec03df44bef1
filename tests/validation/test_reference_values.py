"""Solutions against other codes, closed forms and manufactured solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from helpers import (
    box,
    coordinates,
    dense,
    integral,
    rates,
    solve,
    space,
    value_at,
)
from scipy.linalg import eigh

import dolfinx_nonlocal as nl


@pytest.mark.parametrize(
    ("cell", "n", "kernel", "centre", "total"),
    [
        # b = 1 and g = 0, computed with nlfem 9c2f1b7 in 2D and PyNucleus 547fa40 in 1D.
        ("triangle", 20, nl.ConstantKernel(0.1), 0.07875852, 0.03962074),
        ("triangle", 40, nl.ConstantKernel(0.1), 0.07999186, 0.04112849),
        ("interval", 160, nl.ConstantKernel(0.1), 0.13966633, 0.09814979),
        ("interval", 320, nl.FractionalKernel(0.1, 0.75), 0.12882960, 0.08710449),
    ],
)
@pytest.mark.parametrize("outer", [None, "exact"])
def test_agrees_with_other_codes(cell, n, kernel, centre, total, outer):
    domain = box(cell, n, 0.1)
    uh = solve(domain, kernel, 1.0, 0.0, quadrature=nl.Quadrature(outer))
    assert value_at(uh, 0.5) == pytest.approx(centre, rel=1.5e-3)
    assert integral(uh * domain.dx) == pytest.approx(total, rel=1.5e-3)


@pytest.mark.validation
@pytest.mark.parametrize("outer", [None, "exact"])
def test_discontinuous_elements_capture_the_jump_at_the_boundary(outer):
    domain = box("triangle", 40, 0.1)
    V = space(domain.mesh, "DG")
    uh = solve(domain, nl.ConstantKernel(0.1), 1.0, 0.0, V, quadrature=nl.Quadrature(outer))
    # The limit h → 0, extrapolated from nlfem and confirmed by a collocation solver.
    assert integral(uh * domain.dx) == pytest.approx(0.043193, rel=1.5e-3)


@pytest.mark.validation
@pytest.mark.parametrize(
    "kernel",
    [
        nl.ConstantKernel(0.2),
        nl.RationalKernel(0.2),
        nl.FractionalKernel(0.2, 0.25),
        nl.FractionalKernel(0.2, 0.75),
        nl.GaussianKernel(0.2, 0.08),
        nl.RadialKernel(0.2, lambda r: (1 - r) ** 2),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
@pytest.mark.parametrize("outer", [None, "exact"])
def test_manufactured_solution_at_a_fixed_horizon(kernel, outer):
    errors = []
    for n in (10, 20, 40):
        domain = box("triangle", n, 0.2)
        x, y = ufl.SpatialCoordinate(domain.mesh)
        exact = x**2 * y + y**2
        uh = solve(domain, kernel, -2 * (y + 1), exact, quadrature=nl.Quadrature(outer))
        errors.append(nl.error_norm(uh, exact, domain))
    assert (rates(errors) > 1.9).all()


def test_two_material_bar_tends_to_the_local_solution():
    errors = []
    for n in (40, 80, 160):
        domain = box("interval", n, 2 / n)
        k = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        k.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 10.0))
        (x,) = ufl.SpatialCoordinate(domain.mesh)
        exact = ufl.conditional(x < 0.5, x, 0.5 + (x - 0.5) / 10)
        zero = fem.Constant(domain.mesh, 0.0)
        uh = solve(domain, nl.ConstantKernel(2 / n), zero, exact, coefficient=k)
        errors.append(nl.error_norm(uh, exact, domain))
    assert (rates(errors) > 0.95).all() and errors[-1] < 1e-3


@pytest.mark.parametrize(
    ("cell", "sizes"), [("interval", [10, 40, 160]), ("quadrilateral", [5, 10, 20])]
)
@pytest.mark.parametrize("m", [1, 2, 3])
def test_uniform_coercivity(cell, sizes, m):
    least = []
    for n in sizes:
        domain = box(cell, n, m / n, perturbation=0.1)
        V = space(domain.mesh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        seminorm = petsc.assemble_matrix(fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx))
        seminorm.assemble()
        quadrature = nl.Quadrature(79 if cell == "interval" else 7, 5, "minimum-norm")
        A = nl.assemble_matrix(nl.diffusion(V, nl.ConstantKernel(m / n), quadrature=quadrature))
        free = np.ix_(*[(np.abs(coordinates(V) - 0.5) < 0.499).all(axis=1)] * 2)
        least.append(eigh(dense(A)[free], dense(seminorm)[free], eigvals_only=True)[0])
    # The lemma's constant scales as (h/δ)².
    assert min(least) * m**2 > 0.1 and least[-1] > 0.85 * least[-2]
