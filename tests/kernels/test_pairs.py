"""Double integrals over all pairs of points, and infinite horizons."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from closed_forms import cellwise, of_power
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    canonical_order,
    dense,
    integral,
    interpolated,
    irregular_mesh,
    rates,
    relative,
    space,
    unit_mesh,
)
from scipy.linalg import eigvalsh
from two_points import dot, product, space_of, wavy
from ufl import jump

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.pairs.shapes import Shape, cones_of

pytestmark = pytest.mark.validation


def distance(msh):
    return ufl.sqrt(jump(ufl.SpatialCoordinate(msh)) ** 2)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def bump(V):
    dim = V.mesh.topology.dim
    return interpolated(V, lambda x: np.sin(np.pi * x[:dim]).prod(axis=0) * (1 + x[0]))


@pytest.mark.parametrize(
    "shape", [Shape(d, simplex) for d in (1, 2, 3) for simplex in (True, False)]
)
def test_the_cones_of_a_cell_with_itself_fill_the_pair(shape):
    def volume(own):
        return 1 / math.factorial(own.dim) if own.is_simplex else 1

    total = 0
    for cone in cones_of((shape, shape), tuple((v, v) for v in range(len(shape.vertices)))):
        faces = [shape.of_face(face) for face in cone.faces]
        m = faces[0].dim + faces[1].dim
        total += (
            cone.size
            * math.prod(map(volume, faces))
            * math.factorial(m)
            / math.factorial(2 * shape.dim)
        )
    assert total == pytest.approx(volume(shape) ** 2)


@pytest.mark.parametrize("cell", CELLS)
def test_a_power_of_the_distance_follows_its_constant(cell):
    dim = DIMENSION[cell]
    msh = unit_mesh(cell, (11, 5, 2)[dim - 1])
    power = fem.Constant(msh, 0.0)
    form = distance(msh) ** power * nl.BondMeasure(msh)
    for power.value in 0.3 - dim, -0.5:
        assert nl.assemble_scalar(form) == pytest.approx(of_power(dim, float(power)), rel=2e-3)
    power.value = -dim
    with pytest.raises(ValueError, match="does not exist"):
        nl.assemble_scalar(form)


def test_coulombs_energy_in_every_spelling_and_for_any_wide_horizon():
    V = space(unit_mesh("triangle", 6))
    one = interpolated(V, lambda x: 1 + 0 * x[0])
    flat, z = nl.ConstantKernel(1.5, scale=1.5**4), jump(ufl.SpatialCoordinate(V.mesh))

    def k(x, y):
        return 1 / np.sqrt((x[0] - y[0]) ** 2 + (x[1] - y[1]) ** 2 + 1e-12)

    values = [
        nl.assemble_scalar(1 / ufl.sqrt(z**2 + 1e-12) * nl.BondMeasure(V.mesh, flat, moment=0)),
        nl.convolution(V, flat, coefficient=k)(one, one),
        *(nl.convolution(V, nl.RationalKernel(d, scale=d**3))(one, one) for d in (1.5, 1e4)),
    ]
    assert values == pytest.approx([4 * math.asinh(1) - 4 * (2**0.5 - 1) / 3] * 4, rel=5e-4)


@pytest.mark.parametrize("cell", ["interval"])
def test_a_singular_convolution_has_galerkins_matrix(cell):
    V, power = space(irregular_mesh(cell)), -0.6
    V.mesh.geometry.x[:] = V.mesh.geometry.x.clip(0, 1)
    x = np.sort(
        np.concatenate(
            COMM.allgather(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0])
        )
    )
    # A hat's second derivative is three point masses, and |z|^(power + 4) has the fourth.
    kinks = np.diff(np.pad(np.diff(np.eye(len(x))[1:-1]) / np.diff(x), [(0, 0), (1, 1)]))
    exact = (
        kinks @ np.abs(x[:, None] - x) ** (power + 4) @ kinks.T / np.prod(power + np.arange(1, 5))
    )
    a = nl.convolution(V, nl.RadialKernel(2.0, lambda r: r**power, scale=2 ** (3 + power)))
    order = canonical_order(V)[1:-1]
    assert eigvalsh(dense(nl.assemble_matrix(a))[np.ix_(order, order)], exact) == pytest.approx(
        1, rel=1e-4
    )


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_a_volterra_kernel_converges_at_second_order(cell):
    errors = []
    for n in 5, 10, 20:
        x = ufl.SpatialCoordinate(msh := unit_mesh(cell, n))
        below = ufl.conditional(x[0]("+") < x[0]("-"), 1, 0)
        errors.append(
            abs(8 * nl.assemble_scalar(below * (x[0] ** 2)("-") * nl.BondMeasure(msh)) - 2)
        )
    assert max(errors) < 1e-6 or rates(errors).min() > 1.8


@pytest.mark.two_ranks
def test_matrix_vector_and_number_agree_on_any_ranks():
    def results(comm):
        msh = irregular_mesh("triangle", comm)
        V, W = space_of(msh, "vector"), space_of(msh, "DG1")
        u, v, w = wavy(V, 0), wavy(W, 1), wavy(space(msh), 2)

        def form(u, v):
            return (
                (2 + w("+"))
                * (u("+")[0] + jump(ufl.div(u)))
                * (v("-") - v("+") / 3)
                / distance(msh)
                * dB
            )

        dB = nl.BondMeasure(msh)
        number = nl.assemble_scalar(form(u, v))
        if comm is COMM:
            A = nl.assemble_matrix(form(ufl.TrialFunction(V), ufl.TestFunction(W)))
            assert product(A, u, v) == pytest.approx(number, rel=1e-9)
            assert dot(nl.assemble_vector(form(u, ufl.TestFunction(W))), v) == pytest.approx(
                number, rel=1e-9
            )
        return number

    assert results(COMM) == pytest.approx(results(MPI.COMM_SELF), rel=1e-10)


@pytest.mark.parametrize("boundary", [None, "zero"])
@pytest.mark.parametrize("s", [0.3, 0.75])
def test_an_infinite_horizon_agrees_with_the_fft(s, boundary):
    V, kernel = space(unit_mesh("triangle", 7)), nl.FractionalKernel(math.inf, s)
    u = bump(V)
    energy = nl.assemble_scalar(jump(u) ** 2 * nl.BondMeasure(V.mesh, kernel, boundary=boundary))
    fine = nl.diffusion(V, kernel, boundary=boundary, quadrature=nl.Quadrature("fft", samples=8))
    assert fine(u, u) == pytest.approx(energy, rel=2e-3)
    assert nl.diffusion(V, kernel, boundary=boundary).rules[0].outer == "fft"


def test_the_regional_operator_is_symmetric_with_only_constants_in_its_null_space():
    V = space(irregular_mesh("triangle"))
    orders = cellwise(V.mesh, lambda x: 0.2 + 0.6 * x[0])
    A = dense(nl.assemble_matrix(nl.diffusion(V, nl.FractionalKernel(math.inf, orders))))
    values = np.linalg.eigvalsh(A)
    assert relative(A.T, A) < 1e-10 and abs(values[0]) < 1e-10 * values[1]


@pytest.mark.parametrize("horizon", [0.3, 3.0])
def test_a_zero_boundary_is_that_of_diffusion(horizon):
    V, kernel = space(unit_mesh("triangle", 7)), nl.GaussianKernel(horizon, horizon / 2)
    u = interpolated(V, lambda x: 1 + x[0])
    energy = nl.assemble_scalar(jump(u) ** 2 * nl.BondMeasure(V.mesh, kernel, boundary="zero"))
    fine = nl.diffusion(V, kernel, boundary="zero", quadrature=nl.Quadrature("fft", samples=8))
    assert energy == pytest.approx(fine(u, u), rel=0.005)


def test_a_jump_with_infinite_energy_is_held_or_refused():
    V = space(unit_mesh("triangle", 4))
    u, v = arguments(V)
    dB = nl.BondMeasure(V.mesh, nl.FractionalKernel(math.inf, 0.7), boundary="zero")
    uh = nl.LinearProblem(jump(u) * jump(v) * dB, v * ufl.dx).solve()
    assert integral(uh**2 * ufl.ds) == 0
    assert nl.assemble_scalar(jump(uh) ** 2 * dB) == pytest.approx(integral(uh * ufl.dx), rel=1e-8)
    uh.x.array[:] += 1
    with pytest.raises(ValueError, match="has to be 0 on the boundary"):
        nl.assemble_scalar(jump(uh) ** 2 * dB)
    with pytest.raises(ValueError, match="over all of space"):
        nl.assemble_scalar(jump(uh) ** 2 * nl.BondMeasure(V.mesh, boundary="zero"))


@pytest.mark.parametrize("cell", ["interval"])
@pytest.mark.parametrize("s", [0.25, 0.7])
def test_a_graded_mesh_gives_the_fractional_laplacian_second_order(cell, s):
    errors = []
    for n in 24, 48, 96:
        msh = mesh.create_interval(COMM, n, [-1, 1])
        x = msh.geometry.x[:, 0]
        x[:] = np.sign(x) * (1 - (1 - abs(x)) ** 2)
        a = nl.diffusion(V := space(msh), nl.FractionalKernel(math.inf, s), boundary="zero")
        u = nl.LinearProblem(a, ufl.TestFunction(V) * ufl.dx).solve()
        getoors = math.pi**0.5 * math.gamma(1 + s) / math.gamma(1.5 + s) / math.gamma(1 + 2 * s)
        errors.append(abs(integral(u * ufl.dx) / getoors - 1))
    assert rates(errors).min() > 1.75


@pytest.mark.parametrize("cell", ["interval"])
def test_the_fractional_p_energy_of_a_line(cell):
    u, p, s = interpolated(space(unit_mesh(cell, 13)), lambda x: x[0]), 1.5, 0.9
    dB = nl.BondMeasure(u.function_space.mesh)
    energy = nl.assemble_scalar(
        abs(jump(u)) ** p / distance(u.function_space.mesh) ** (1 + s * p) * dB
    )
    assert energy == pytest.approx(of_power(1, p - 1 - s * p), rel=1e-4)


@pytest.mark.parametrize("cell", ["interval"])
def test_values_that_fade_on_a_collar_give_no_warning(cell):
    from scipy.special import gamma, hyp1f1

    domain = nl.create_box(COMM, [-1, 1], 40, 4.0)
    V, exact = space(domain.mesh), ufl.exp(-(ufl.SpatialCoordinate(domain.mesh) ** 2))
    f = interpolated(
        V, lambda x: 4**0.75 * gamma(1.25) / np.pi**0.5 * hyp1f1(1.25, 0.5, -(x[0] ** 2))
    )
    a = nl.diffusion(V, nl.FractionalKernel(math.inf, 0.75), boundary="zero")
    bcs = [nl.volume_constraint(exact, V, domain)]
    u = nl.LinearProblem(a, f * ufl.TestFunction(V) * domain.dx, bcs=bcs).solve()
    assert nl.error_norm(u, exact, domain) < 1e-3


def test_a_part_of_the_mesh_has_its_own_pairs():
    V = space(unit_mesh("triangle", 4))
    u, v = arguments(V)
    half = mesh.locate_entities(V.mesh, 2, lambda x: x[0] < 0.51)
    A = nl.assemble_matrix(u("+") * v("-") * nl.BondMeasure(V.mesh, cells=half))
    assert dense(A).sum() == pytest.approx(0.25)
