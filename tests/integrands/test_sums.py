"""Integrals over bonds, against the built-in operators, brute force and differences."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    arrays_of,
    canonical_order,
    cells_where,
    dense,
    integral,
    interpolated,
    irregular_mesh,
    jiggle,
    largest,
    mesh_from,
    operator,
    relative,
    slit_mesh,
    space,
    unit_mesh,
)
from two_points import (
    InNumPy,
    InUFL,
    ball_of,
    dot,
    element,
    product,
    random_integrand,
    space_of,
    wavy,
)
from ufl import dx, jump

import dolfinx_nonlocal as nl


def with_weights_of(a, msh, **options):
    """A measure with the very weights that a built-in operator has."""
    term = a.terms[0]
    dB = nl.BondMeasure(msh, term.kernel, quadrature=term.settings.quadrature, **options)
    ball_of(dB).weights = term.model().ball.weights
    return dB


@pytest.mark.validation
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("outer", [4, "lattice", "exact"])
@pytest.mark.parametrize("kind", ["diffusion", "convolution", "peridynamics"])
def test_the_built_in_operators_written_out(kind, outer, cell):
    msh = irregular_mesh(cell)
    if outer == "exact" and cell in ("quadrilateral", "hexahedron"):
        msh = unit_mesh(cell, 3)
    V = space(msh, vector=kind == "peridynamics")
    # With the coordinates themselves, the integrand would get a ball of its own.
    places = fem.Function(space(msh, vector=True))
    places.interpolate(lambda x: x[: msh.topology.dim])
    u, v, z = ufl.TrialFunction(V), ufl.TestFunction(V), jump(places)
    kernel = nl.ConstantKernel(0.43)
    if kind == "convolution":
        a = nl.convolution(V, kernel, quadrature=nl.Quadrature(outer if outer != "exact" else 3))
        form = u("+") * v("-") * with_weights_of(a, msh, moment=0)
    else:
        a = operator(V, kernel, quadrature=nl.Quadrature(outer), free_boundary=True)
        integrand = (
            ufl.dot(jump(u), z) * ufl.dot(jump(v), z) / z**2 if V.value_shape else jump(u) * jump(v)
        )
        form = integrand * with_weights_of(a, msh)
    assert relative(dense(nl.assemble_matrix(form)), dense(nl.assemble_matrix(a))) < 1e-12
    f = wavy(V, 0)
    forces = nl.assemble_vector(ufl.action(form, f)).array
    assert largest(forces - a.action(f).x.array[: len(forces)]) < 1e-12 * largest(forces)
    energy = nl.assemble_scalar(ufl.action(ufl.action(form, f), f))
    assert energy == pytest.approx(a(f, f), rel=1e-12)


@pytest.mark.validation
@pytest.mark.parametrize("outer", [5, "lattice", "exact"])
@pytest.mark.parametrize("kind", ["cut", "cells", "DG"])
def test_the_papers_weights_are_diffusions_with_any_keywords(kind, outer):
    msh = slit_mesh("triangle", 8, amplitude=0.1)
    V = space(msh, "DG" if kind == "DG" else "Lagrange")
    rule = nl.Quadrature(outer, 3, "minimum-norm", samples=4 if outer == "lattice" else None)
    options = {"quadrature": rule, "boundary": "cut" if kind == "cut" else None}
    options["cells"] = cells_where(msh, lambda x: x[0] < 0.4) if kind == "cells" else None
    kernel = nl.RationalKernel(0.3)
    a = nl.diffusion(V, kernel, free_boundary=True, **options)
    form = (
        jump(ufl.TrialFunction(V))
        * jump(ufl.TestFunction(V))
        * nl.BondMeasure(msh, kernel, **options)
    )
    assert relative(dense(nl.assemble_matrix(form)), dense(nl.assemble_matrix(a))) < 1e-12
    f = wavy(V, 1)
    assert dot(nl.assemble_vector(ufl.action(form, f)), f) == pytest.approx(a(f, f), rel=1e-12)


def test_a_horizon_that_covers_the_mesh_is_convolutions():
    V = space(irregular_mesh("triangle"))
    kernel = nl.GaussianKernel(3, 2)
    form = (
        ufl.TrialFunction(V)("+")
        * ufl.TestFunction(V)("-")
        * nl.BondMeasure(V.mesh, kernel, moment=0)
    )
    expected = dense(nl.assemble_matrix(nl.convolution(V, kernel)))
    assert relative(dense(nl.assemble_matrix(form)), expected) < 1e-12


SPACES = [
    ("interval", "DG2", "P1", "mixed"),
    ("triangle", "P1", "P2", "P2"),
    ("triangle", "mixed", "symmetric", "DG1"),
    ("triangle", "symmetric", "mixed", "P1"),
    ("quadrilateral", "P2", "vector", "vector"),
    ("quadrilateral", "tensor", "DG0", "DG2"),
    ("tetrahedron", "DG0", "P2", "P2"),
    ("tetrahedron", "P3", "P1", "vector"),
    ("hexahedron", "P1", "P2", "DG1"),
]


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:The ball's grid")
@pytest.mark.parametrize("names", SPACES, ids="-".join)
def test_random_integrands_against_brute_force(names):
    def functions(comm):
        msh = irregular_mesh(names[0], comm)
        return msh, *(wavy(space_of(msh, name), seed) for seed, name in enumerate(names[1:]))

    msh, w, f, g = functions(COMM)
    dB = nl.BondMeasure(msh, nl.GaussianKernel(0.41, 0.3), quadrature=nl.Quadrature(2))
    whole, *copies = functions(MPI.COMM_SELF)
    ends = InNumPy(whole, 2, ball_of(dB))
    values = ends.weights * random_integrand(ends, 0, *copies)
    expected = pytest.approx(values.sum(), abs=1e-8 * abs(values).sum())

    u, v = ufl.TrialFunction(f.function_space), ufl.TestFunction(g.function_space)
    a = random_integrand(InUFL(msh), 0, w, u, v) * dB
    assert product(nl.assemble_matrix(a), f, g) == expected
    assert dot(nl.assemble_vector(ufl.action(a, f)), g) == expected
    assert nl.assemble_scalar(ufl.replace(a, {u: f, v: g})) == expected


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:The ball's grid", "ignore:The lattice has fewer")
@pytest.mark.parametrize(
    ("cell", "name", "outer"),
    [
        ("interval", "mixed", "lattice"),
        ("triangle", "P2", "lattice"),
        ("triangle", "P1", "exact"),
        ("triangle", "DG1", 3),
        ("quadrilateral", "P1", "lattice"),
        ("tetrahedron", "P1", None),
        ("hexahedron", "P1", 2),
    ],
)
@pytest.mark.two_ranks
def test_derivatives_against_differences(cell, name, outer):
    msh = irregular_mesh(cell)
    w, step, other = (wavy(space_of(msh, name), seed) for seed in range(3))
    k = wavy(space_of(msh, "DG0"), 3)
    dB = nl.BondMeasure(msh, nl.ConstantKernel(0.41), quadrature=nl.Quadrature(outer))
    energy = k("+") * random_integrand(InUFL(msh), 1, w, w, k) * dB + ufl.inner(w, w) ** 2 * ufl.ds

    def slope(function, by, direction):
        values = []
        for shift in 1e-5, -2e-5, 1e-5:
            by.x.array[:] += shift * direction.x.array
            values.append(function())
        return pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-7)

    F = ufl.derivative(energy, w)
    assert dot(nl.assemble_vector(F), step) == slope(lambda: nl.assemble_scalar(energy), w, step)
    for by, direction in (w, step), (k, k.copy()):
        J = ufl.derivative(F, by)
        expected = slope(lambda: dot(nl.assemble_vector(F), other), by, direction)
        assert product(nl.assemble_matrix(J), direction, other) == expected
    assert product(nl.assemble_matrix(ufl.adjoint(J)), other, direction) == expected


@pytest.mark.validation
@pytest.mark.parametrize("outer", [8, None, "lattice"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.two_ranks
def test_properties_in_any_units_and_on_any_ranks(seed, outer):
    rng = np.random.default_rng(seed)
    n, horizon, unit = rng.integers(5, 9), rng.uniform(0.2, 0.5), 10 ** rng.uniform(-6, 4)
    matrices = []
    for comm, scale, shift in (COMM, 1, 0), (MPI.COMM_SELF, unit, 31.7):
        msh = jiggle(unit_mesh("triangle", n, comm), 0.1 / n)
        V = space(msh)
        u = interpolated(V, lambda x, scale=scale: scale * np.sin(3 * x[0] + x[1]))
        order = canonical_order(V)
        msh.geometry.x[:, :2] = scale * (msh.geometry.x[:, :2] + shift)
        dB = nl.BondMeasure(
            msh, nl.ConstantKernel(scale * horizon), quadrature=nl.Quadrature(outer)
        )
        energy = (jump(u) ** 2 + jump(u) ** 4 / jump(ufl.SpatialCoordinate(msh)) ** 2) * dB
        A = dense(nl.assemble_matrix(ufl.derivative(ufl.derivative(energy, u), u)))
        matrices.append(A[np.ix_(order, order)])
    A = matrices[0]
    assert relative(matrices[1], A) < 1e-9 and relative(A.T, A) < 1e-13
    assert abs(A.sum(axis=1)).max() < 1e-12 * A.max() < np.linalg.eigvalsh(A)[1]


@pytest.mark.validation
@pytest.mark.parametrize("outer", [None, "lattice"])
def test_data_and_a_mesh_that_change_between_calls(outer):
    V = space(unit_mesh("triangle", 7))
    u, c, v = wavy(V, 0), fem.Constant(V.mesh, (1.0, 2.0)), ufl.TestFunction(V)

    def form():
        dB = nl.BondMeasure(V.mesh, nl.ConstantKernel(0.3), quadrature=nl.Quadrature(outer))
        return (
            ufl.dot(c, ufl.SpatialCoordinate(V.mesh)("+")) * jump(u) ** 3 * jump(v) * dB
            + u * v * dx
        )

    kept = form()
    before = nl.assemble_vector(kept).array.copy()
    for array in u.x.array, c.value, V.mesh.geometry.x:
        array *= 1.3
        now = nl.assemble_vector(kept)
        assert (
            largest(now.array - nl.assemble_vector(form()).array)
            < 1e-12
            < largest(now.array - before)
        )
        before = now.array.copy()
    with now.localForm() as local:
        u.x.array[:] = local.array
    u.x.scatter_forward()
    with now.localForm() as local:
        assert largest(local.array - u.x.array) == 0


def test_a_flat_mesh_in_space_and_a_part_of_a_mixed_function():
    points, cells = arrays_of("triangle", 5)
    results = []
    for x in points, np.insert(points, 1, 7.0, axis=1):
        msh = mesh_from("triangle", x, cells)
        W = fem.functionspace(
            msh, basix.ufl.mixed_element([element(msh, "P1"), element(msh, "P2")])
        )
        w = fem.Function(W)
        w.sub(1).interpolate(lambda x, last=x.shape[1] - 1: x[0] * x[last])
        f, y = w.sub(1), ufl.SpatialCoordinate(msh)("+")
        integrand = jump(ufl.grad(f)) ** 2 + jump(f) ** 2 * y[x.shape[1] - 1]
        results.append(nl.assemble_scalar(integrand * nl.BondMeasure(msh, nl.ConstantKernel(0.3))))
    assert results[1] == pytest.approx(results[0], rel=1e-12)


def test_ordinary_forms_and_zero_integrands():
    V = space(unit_mesh("triangle", 4))
    u, other, v = wavy(V, 0), wavy(V, 1), ufl.TestFunction(V)
    energy = jump(u) ** 2 * nl.BondMeasure(V.mesh, nl.ConstantKernel(0.3)) + other**2 * dx
    assert nl.assemble_scalar(u**2 * dx) == pytest.approx(integral(u**2 * dx))
    by_other = nl.assemble_vector(ufl.derivative(energy, other))
    assert largest(by_other.array - nl.assemble_vector(2 * other * v * dx).array) < 1e-15
    assert nl.assemble_matrix(ufl.derivative(ufl.derivative(energy, u), other)).norm() == 0


@pytest.mark.validation
@pytest.mark.parametrize("outer", [None, "lattice"])
def test_derivatives_by_a_real_parameter(outer):
    V = space(unit_mesh("triangle", 7))
    R = fem.functionspace(V.mesh, basix.ufl.real_element("triangle", ()))
    u, r = wavy(V, 0), fem.Function(R)
    r.x.array[:] = 1.5
    dB = nl.BondMeasure(V.mesh, nl.ConstantKernel(0.3), quadrature=nl.Quadrature(outer))
    plain = jump(u) ** 2 * dB
    energy = r("-") ** 2 * r("+") * jump(u) ** 2 * dB
    assert nl.assemble_scalar(energy) == pytest.approx(1.5**3 * nl.assemble_scalar(plain))
    slope = ufl.derivative(energy, r)
    assert nl.assemble_vector(slope).sum() == pytest.approx(3 * 1.5**2 * nl.assemble_scalar(plain))
    expected = 3 * 1.5**2 * nl.assemble_vector(ufl.derivative(plain, u)).norm()
    for mixed in ufl.derivative(slope, u), ufl.derivative(ufl.derivative(energy, u), r):
        assert nl.assemble_matrix(mixed).norm() == pytest.approx(expected)
