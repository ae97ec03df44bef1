"""Convolutions, and scalar operators on the components of larger spaces."""

import basix.ufl
import numpy as np
import pytest
import ufl
from brute_force import gauss_matrix, lattice_matrix
from dolfinx import fem
from helpers import (
    CELLS,
    DIMENSION,
    cell_values,
    clamp,
    dense,
    integral,
    interpolated,
    irregular_mesh,
    largest,
    misses_slit,
    rates,
    relative,
    slit_mesh,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

KERNEL = nl.ConstantKernel(0.37)


def skew(x, y):
    return x[0] - 2 * y[0] * y[-1]


def assert_matches(V, kernel, outer, is_kept=None, boundary=None, **options):
    a = nl.convolution(V, kernel, quadrature=nl.Quadrature(outer, 4), boundary=boundary, **options)
    summed = lattice_matrix if outer == "lattice" else gauss_matrix
    expected = summed(V, kernel, a.rules[0], is_kept=is_kept, product=True, **options)
    assert relative(dense(nl.assemble_matrix(a)), expected) < 1e-11


@pytest.mark.parametrize("outer", [2, "lattice"])
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("cell", CELLS)
def test_equals_brute_force(cell, family, outer):
    kernel = nl.ConstantKernel(1.3) if DIMENSION[cell] == 3 else nl.GaussianKernel(0.37, 0.3)
    assert_matches(space(irregular_mesh(cell), family), kernel, outer)


@pytest.mark.parametrize("outer", [2, "lattice"])
def test_coefficients_and_boundaries(outer):
    V = space(slit_mesh("triangle", 4, amplitude=0.2))
    for k in (skew, cell_values(V.mesh)):
        assert_matches(V, KERNEL, outer, misses_slit, "cut", coefficient=k)
    one = interpolated(V, lambda x: 1 + 0 * x[0])
    for k in (-3.0, lambda x, y: -3.0):
        a = nl.convolution(
            V, KERNEL, coefficient=k, quadrature=nl.Quadrature(outer), boundary="local"
        )
        assert a(one, one) == pytest.approx(-3, rel=0.03 if outer == "lattice" else 1e-12)


@pytest.mark.parametrize("cell", CELLS)
def test_a_horizon_that_covers_the_body(cell):
    # With k(x, y) = f(x) g(y) and a constant kernel, the double integral is a product.
    V, dim = space(irregular_mesh(cell)), DIMENSION[cell]
    kernel, x = nl.ConstantKernel(9.0, scale=9.0 ** (dim + 2)), ufl.SpatialCoordinate(V.mesh)
    u, v = (interpolated(V, lambda x, k=k: np.sin(k * x[0] + x[1])) for k in (2, 3))
    a = nl.convolution(V, kernel, coefficient=lambda x, y: (x[0] - 0.7) * y[-1])
    dx = ufl.dx(degree=2)
    expected = integral((x[0] - 0.7) * v * dx) * integral(x[dim - 1] * u * dx)
    assert a(u, v) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize("horizon", [0.45, 1.5, 10])
def test_a_narrow_kernel_with_a_wide_horizon(horizon, unit):
    # Each end of the bar loses width / 2√π of the kernel's mass.
    V = space(unit_mesh("interval", 200))
    V.mesh.geometry.x[:] *= unit
    one = interpolated(V, lambda x: 1 + 0 * x[0])
    a = nl.convolution(V, nl.GaussianKernel(horizon * unit, 0.1 * unit))
    assert a(one, one) / unit == pytest.approx(1 - 0.1 / np.sqrt(np.pi), rel=1e-4)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("cell", "sizes", "outer", "order"),
    [
        ("interval", (16, 32, 64), None, 1.95),
        ("triangle", (4, 8, 16), None, 1.95),
        ("quadrilateral", (4, 8, 16), 5, 1.95),
        # The boundary cuts the lattice off between its points, which leaves an O(h) error.
        ("interval", (16, 32, 64), "lattice", 1),
        ("triangle", (4, 8, 16), "lattice", 1),
    ],
)
def test_fredholm_equation_converges(cell, sizes, outer, order):
    # u - ∫ x e^y u(y) dy = f has the solution cos(πx), since ∫ e^y cos(πy) dy = -(e + 1)/(1 + π²).
    errors, dim = [], DIMENSION[cell]
    for n in sizes:
        V = space(unit_mesh(cell, n))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
        kernel = nl.ConstantKernel(2.0, scale=2.0 ** (dim + 2))
        K = nl.convolution(
            V,
            kernel,
            coefficient=lambda x, y: 0.5 * x[0] * np.exp(y[0]),
            quadrature=nl.Quadrature(outer),
        )
        f = ufl.cos(np.pi * x) + 0.5 * x * (np.e + 1) / (1 + np.pi**2)
        uh = nl.LinearProblem(u * v * ufl.dx - K, f * v * ufl.dx).solve()
        errors.append(np.sqrt(integral((uh - ufl.cos(np.pi * x)) ** 2 * ufl.dx)))
    assert rates(errors).mean() > order


@pytest.mark.parametrize("operator", [nl.diffusion, nl.convolution])
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_each_component_of_a_vector_space(operator, family):
    msh = irregular_mesh("triangle")
    V, S = fem.functionspace(msh, (family, 1, (3,))), space(msh, family)
    u, v = (interpolated(V, lambda x, k=k: np.sin(k * x + x[1] + k)) for k in (3, 5))
    scalars = [
        [interpolated(S, lambda x, k=k, i=i: np.sin(k * x[i] + x[1] + k)) for k in (3, 5)]
        for i in range(3)
    ]
    expected = [operator(S, KERNEL)(*pair) for pair in scalars]
    assert operator(V, KERNEL)(u, v) == pytest.approx(sum(expected), rel=1e-12)
    assert (operator(V.sub(0), KERNEL) + 2 * operator(V.sub(2), KERNEL))(u, v) == pytest.approx(
        expected[0] + 2 * expected[2]
    )
    assert nl.assemble_matrix(operator(V, KERNEL)).getBlockSize() == 3


def test_vector_diffusion_solves_each_component():
    V = fem.functionspace(irregular_mesh("triangle"), ("Lagrange", 1, (3,)))
    S, bcs = space(V.mesh), [clamp(V, lambda x: x[0] < 0.1)]
    a, L = (
        nl.diffusion(V, KERNEL, boundary="local"),
        ufl.dot(ufl.as_vector([1, 2, 3]), ufl.TestFunction(V)) * ufl.dx,
    )
    scalar = nl.diffusion(S, KERNEL, boundary="local")
    expected = nl.LinearProblem(
        scalar, ufl.TestFunction(S) * ufl.dx, bcs=[clamp(S, lambda x: x[0] < 0.1)]
    ).solve()
    uh = nl.LinearProblem(a, L, bcs=bcs).solve()
    assert integral((uh[2] - 3 * expected) ** 2 * ufl.dx) < 1e-20
    assert integral((a.flux(uh)[1, 0] - 2 * scalar.flux(expected)[0]) ** 2 * ufl.dx) < 1e-18
    with pytest.raises(RuntimeError, match="singular"):
        nl.LinearProblem(a, L, bcs=[clamp(V, lambda x: x[0] < 0.1, component=0)]).solve()


def test_a_part_of_a_mixed_space():
    # The second part is the first one's L2 projection, so the first solves a scalar problem.
    msh = irregular_mesh("triangle")
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    W, V = fem.functionspace(msh, basix.ufl.mixed_element(parts)), space(msh)
    (p, u), (q, v), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)

    def nonlocal_part(space):
        return nl.diffusion(space, KERNEL, free_boundary=True) - 0.5 * nl.convolution(
            space, KERNEL, coefficient=skew
        )

    a = nonlocal_part(W.sub(1)) + (p * v + (p - u) * q) * ufl.dx
    wh = nl.LinearProblem(a, x[0] * v * ufl.dx).solve()
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    uh = nl.LinearProblem(nonlocal_part(V) + mass, x[0] * ufl.TestFunction(V) * ufl.dx).solve()
    assert largest(uh.x.array) > 0.1 and integral((wh[0] - uh) ** 2 * ufl.dx) < 1e-20
    assert integral((a.flux(wh)[0] - uh.dx(0)) ** 2 * ufl.dx) < 1e-18
    with pytest.raises(ValueError, match=r"W\.sub"):
        nl.diffusion(W, KERNEL)
    with pytest.raises(ValueError, match="another function space"):
        nl.diffusion(W.sub(1), KERNEL) + mass
    with pytest.raises(RuntimeError, match="no bond and no UFL term"):
        nl.LinearProblem(nl.convolution(W.sub(1), KERNEL), v * ufl.dx).solve()


def test_refusals():
    V = space(unit_mesh("interval", 8))
    with pytest.raises(ValueError, match="no finite integral"):
        nl.convolution(V, nl.RationalKernel(0.3))
    with pytest.raises(ValueError, match="takes each bond for both its directions"):
        nl.convolution(V, KERNEL, boundary="local", quadrature=nl.Quadrature("exact"))
    with pytest.raises(ValueError, match="NaN"):
        nl.assemble_matrix(nl.convolution(V, KERNEL, coefficient=lambda x, y: np.sqrt(x[0] - y[0])))
