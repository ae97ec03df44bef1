"""Lattice terms by FFT, a zero boundary, and the fractional Laplacian."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    DIMENSION,
    DIRECT,
    block,
    box,
    canonical_values,
    cells_where,
    drawn,
    integral,
    interpolated,
    jiggle,
    largest,
    relative,
    slit_mesh,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

LATTICE = nl.Quadrature("lattice")


def assert_same_product(a, bcs=()):
    """That of the shell and that of the assembled matrix, and of their transposes."""
    v = ufl.TestFunction(a.function_space)
    L = ufl.inner(fem.Function(a.function_space), v) * ufl.dx
    shell = nl.LinearProblem(a, L, bcs=bcs, matrix_free=True).A
    assert shell.getType() == "python" and not any(term.assemblies for term in a.nonlocal_terms)
    A = nl.assemble_matrix(a)
    x, expected = A.createVecs()
    actual = expected.copy()
    x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(x.array))
    for product in ("mult", "multTranspose"):
        getattr(A, product)(x, expected)
        getattr(shell, product)(x, actual)
        assert largest(actual.array - expected.array) < 1e-12 * largest(expected.array)


def with_mass(a):
    V = a.function_space
    return a + ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("operator", ["diffusion", "zero", "convolution", "bonds", "states"])
def test_the_product_is_that_of_the_matrix(cell, operator):
    n = {1: 17, 2: 7, 3: 3}[DIMENSION[cell]]
    msh = jiggle(unit_mesh(cell, n), 0.1 / n)
    kernel = nl.RationalKernel(0.45) if cell != "interval" else nl.GaussianKernel(0.45, 0.2)
    options = {"quadrature": LATTICE, "free_boundary": True}
    if operator in ("bonds", "states"):
        a = solid(space(msh, vector=True), 0.45, 0.4 if operator == "states" else None, **options)
    elif operator == "convolution":
        V = space(msh)
        a = nl.convolution(V, kernel, quadrature=LATTICE) / 2
        a += nl.convolution(V, nl.ConstantKernel(0.3), boundary="zero")
    else:
        a = nl.diffusion(
            space(msh), kernel, **options if operator != "zero" else {"boundary": "zero"}
        )
    assert_same_product(with_mass(a))


@pytest.mark.parametrize("kind", ["vector", "DG", "cells", "part", "wide", "sum"])
def test_the_product_on_other_spaces_and_in_sums(kind):
    msh = jiggle(unit_mesh("triangle", 6), 0.02)
    V = W = space(msh, "DG" if kind == "DG" else "Lagrange", vector=kind == "vector")
    if kind == "part":
        W = fem.functionspace(msh, basix.ufl.mixed_element([V.ufl_element()] * 2))
        V = W.sub(1)
    cells = cells_where(msh, lambda x: x[0] > 0.3) if kind == "cells" else None
    kernel = nl.ConstantKernel(1.7 if kind == "wide" else 0.4)
    a = nl.diffusion(V, kernel, boundary="zero", cells=cells)
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    if kind == "sum":
        a += nl.diffusion(V, nl.RationalKernel(0.3), quadrature=LATTICE, free_boundary=True)
        a += u.dx(0) * v * ufl.dx
    assert_same_product(a + ufl.inner(u, v) * ufl.dx)


@pytest.mark.parametrize("kind", ["diffusion", "states", "floating", "function", "advection"])
def test_solutions_are_those_with_the_matrix(kind):
    domain = box("triangle", 10, 0.6 if kind == "states" else 0.3)
    V = space(domain.mesh, vector=kind == "states")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain.mesh)
    L = (x[0] - 0.5) * (v[1] if kind == "states" else v) * domain.dx
    bcs = (
        []
        if kind == "floating"
        else [nl.volume_constraint(x if kind == "states" else x[1], V, domain)]
    )
    solutions = []
    for matrix_free in (True, False):
        k = fem.Constant(domain.mesh, 1.0)
        kernel = nl.ConstantKernel(0.3)
        a = k * (
            solid(V, 0.3, 0.4, quadrature=LATTICE)
            if kind == "states"
            else nl.diffusion(V, kernel, quadrature=LATTICE)
        )
        if kind == "function":  # It is no convolution, so it is assembled.
            a += nl.diffusion(
                V,
                kernel,
                coefficient=interpolated(
                    fem.functionspace(domain.mesh, ("DG", 0)), lambda x: 1 + x[0]
                ),
            )
        a += 3 * u.dx(0) * v * ufl.dx if kind == "advection" else 0
        problem = nl.LinearProblem(a, L, bcs=bcs, floating=not bcs, matrix_free=matrix_free)
        for k.value in (1e3, 2.0):
            solutions.append(problem.solve().x.array.copy())
        assert problem.solver.getIterationNumber() < 80
    assert largest(np.subtract(solutions[:2], solutions[2:])) < 1e-8 * largest(solutions[3])


def test_newtons_method_and_a_moved_mesh():
    V = space(unit_mesh("triangle", 12))
    solutions = []
    for matrix_free in (True, False):
        u = fem.Function(V)
        a = nl.diffusion(V, nl.ConstantKernel(0.4), boundary="zero")
        problem = nl.NonlinearProblem(
            a, (u**3 - 40) * ufl.TestFunction(V) * ufl.dx, u, matrix_free=matrix_free
        )
        for stretch in (2, 0.5):
            V.mesh.geometry.x[:, 0] *= stretch
            solutions.append(problem.solve().x.array.copy())
    assert (
        largest(np.subtract(solutions[:2], solutions[2:]))
        < 1e-8
        < largest(solutions[0] - solutions[1])
    )


def test_by_default_a_wide_horizon_needs_no_matrix_until_one_is_asked_for():
    domain = box("triangle", 40, 0.3)
    V = space(domain.mesh)
    a = nl.diffusion(V, nl.ConstantKernel(0.3), quadrature=LATTICE)
    L = ufl.TestFunction(V) * domain.dx
    bcs = [nl.volume_constraint(0.0, V, domain)]
    problem = nl.LinearProblem(a, L, bcs=bcs)
    expected = problem.solve().copy()
    assert a(expected, expected) == pytest.approx(integral(expected * domain.dx), rel=1e-9)
    assert a.terms[0].assemblies == 0
    assert problem.A.getInfo()["nz_used"] > 1e6
    assert largest(problem.solve().x.array - expected.x.array) < 1e-10
    with pytest.warns(nl.CollarWarning):
        nl.LinearProblem(nl.diffusion(V, nl.ConstantKernel(0.35), quadrature=LATTICE), L, bcs=bcs)


def zero_solution(msh, kernel, **options):
    V = space(msh)
    problem = nl.LinearProblem(
        nl.diffusion(V, kernel, boundary="zero"), ufl.TestFunction(V) * ufl.dx, **options
    )
    return problem.solve(), problem.solver.getIterationNumber()


def test_a_zero_boundary_is_of_second_order():
    # The limit is extrapolated from nlfem and from a collocation solver.
    runs = [zero_solution(unit_mesh("triangle", n), nl.ConstantKernel(0.1)) for n in (32, 64, 128)]
    errors = [abs(integral(u * ufl.dx) / 0.043193 - 1) for u, _ in runs]
    assert errors[2] < 1e-4 and errors[0] > 16 * errors[2] and runs[2][1] < 40


def test_a_zero_boundary_is_a_discontinuous_collar_of_zeros():
    domain = box("quadrilateral", 8, 0.25)
    V = space(domain.mesh, "DG")
    k = interpolated(fem.functionspace(domain.mesh, ("DG", 0)), lambda x: 3 + 0 * x[0])
    options = {"quadrature": nl.Quadrature("lattice", inner=4, samples=4), "coefficient": k}
    u = interpolated(V, lambda x: np.cos(x[0] + 2 * x[1]))
    u.x.array[V.dofmap.list[domain.cell_tags.find(2)]] = 0
    bare = nl.diffusion(
        V, nl.ConstantKernel(0.25), boundary="zero", cells=domain.cell_tags.find(1), **options
    )
    assert bare(u, u) == pytest.approx(
        nl.diffusion(V, nl.ConstantKernel(0.25), **options)(u, u), rel=1e-10
    )


def exact_integral(dim, s):
    """Of the solution of (-Δ)^s u = 1 in the unit ball."""
    return (
        math.gamma(dim / 2)
        * math.pi ** (dim / 2)
        / (4**s * math.gamma(dim / 2 + s) * math.gamma(1 + s + dim / 2))
    )


@pytest.mark.validation
@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(("dim", "cells", "bound"), [(1, 32, 0.004), (2, 16, 0.008), (3, 5, 0.06)])
def test_the_fractional_laplacian_converges_to_the_closed_form(dim, cells, bound, s):
    """At first order. On a coarse ball the volume that its facets miss offsets a part of that."""
    errors = []
    for n in (cells, 2 * cells):
        shape = "Disk(1) = {0, 0, 0, 1};" if dim == 2 else "Sphere(1) = {0, 0, 0, 1};"
        msh = mesh.create_interval(COMM, 2 * n, (-1, 1)) if dim == 1 else drawn(shape, 1 / n).mesh
        u, iterations = zero_solution(msh, nl.FractionalKernel(math.inf, s))
        errors.append(abs(integral(u * ufl.dx) / exact_integral(dim, s) - 1))
        assert iterations < 50
    assert errors[1] < bound and (errors[1] < 0.75 * errors[0] or errors[1] < bound / 8)


def test_the_fractional_laplacian_has_the_closed_forms_size():
    u = zero_solution(mesh.create_interval(COMM, 128, (-1, 1)), nl.FractionalKernel(math.inf, 0.5))[
        0
    ]
    assert integral(u * ufl.dx) == pytest.approx(exact_integral(1, 0.5), rel=0.004)


def test_the_fractional_laplacian_in_other_units_on_one_rank_and_by_lu():
    kernel = nl.FractionalKernel(math.inf, 0.6)
    expected = canonical_values(zero_solution(jiggle(unit_mesh("triangle", 9), 0.02), kernel)[0])
    for comm, length, options in [(MPI.COMM_SELF, 1e-6, None), (COMM, 1, DIRECT)]:
        msh = jiggle(unit_mesh("triangle", 9, comm), 0.02)
        msh.geometry.x[:] *= length
        u = zero_solution(msh, kernel, petsc_options=options)[0]
        assert relative(canonical_values(u) / length**1.2, expected) < 1e-9


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_an_average_does_not_see_across_a_slit(family):
    msh = slit_mesh("triangle", 16, amplitude=0.1)
    V = fem.functionspace(msh, ("DG", 0))
    W = fem.functionspace(msh, (family, int(family != "DG")))
    upper = interpolated(V, lambda x: x[1] > 0.5)
    cut, plain = (nl.Average(V, nl.ConstantKernel(0.2), W, boundary=own) for own in ("cut", None))
    x = ufl.SpatialCoordinate(msh)

    def error(average):
        return integral(ufl.conditional(x[0] < 0.25, abs(average(upper) - upper), 0) * ufl.dx)

    assert error(cut) < 1e-12 and error(plain) > 0.01
    assert (
        integral(ufl.conditional(x[0] > 0.75, abs(cut(upper) - plain(upper)), 0) * ufl.dx) < 1e-12
    )
    # At the slit it is the mean over a half disc.
    height = cut(interpolated(V, lambda x: abs(x[1] - 0.5)))
    if family == "Lagrange":
        at = np.linalg.norm(W.tabulate_dof_coordinates() - (0.25, 0.5, 0), axis=1) < 1e-9
        assert largest(height.x.array[at]) == pytest.approx(0.8 / (3 * np.pi), rel=0.03)
    g = interpolated(W, lambda x: np.sin(5 * x[0] + x[1]))
    assert integral(cut.adjoint(g) * upper * ufl.dx) == pytest.approx(
        integral(g * cut(upper) * ufl.dx), rel=1e-10
    )


INFINITE = nl.FractionalKernel(math.inf, 0.5)
KERNEL = nl.ConstantKernel(0.3)


def problem(V, a, **options):
    return nl.LinearProblem(with_mass(a), ufl.TestFunction(V) * ufl.dx, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: nl.GaussianKernel(math.inf, 1), "Only FractionalKernel"),
        (lambda V: nl.diffusion(V, INFINITE), "needs boundary='zero'"),
        (lambda V: nl.convolution(V, INFINITE, boundary="zero"), "no finite integral"),
        (lambda V: nl.Average(V, INFINITE), "no finite integral"),
        (lambda V: nl.Average(V, KERNEL, boundary="local"), "None or 'cut'"),
        (lambda V: nl.diffusion(V, INFINITE, boundary="zero").flux(fem.Function(V)), "no flux"),
        (
            lambda V: nl.peridynamics(space(V.mesh, vector=True), INFINITE, 1, plane="stress"),
            "finite horizon",
        ),
        (
            lambda V: solid(space(V.mesh, vector=True), 0.3, boundary="zero"),
            "for diffusion and convolution",
        ),
        (
            lambda V: nl.diffusion(V, KERNEL, boundary="zero", quadrature=nl.Quadrature(4)),
            "on the lattice",
        ),
        (lambda V: problem(V, nl.diffusion(V, KERNEL), matrix_free=True), "is a convolution"),
        (
            lambda V: problem(
                V, nl.diffusion(V, KERNEL, boundary="zero"), matrix_free=True, petsc_options=DIRECT
            ),
            "needs the matrix",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(space(unit_mesh("triangle", 6)))


@pytest.mark.parametrize("kernel", [INFINITE, KERNEL])
def test_a_graded_mesh_and_a_huge_box_are_refused(kernel):
    graded = unit_mesh("triangle", 12)
    graded.geometry.x[:] **= 5
    with pytest.raises(ValueError, match="too strongly graded"):
        nl.diffusion(space(graded), kernel, boundary="zero")
    slender = block((3e4, 0.2), (150_000, 1))
    slender.geometry.x[:, 1] += slender.geometry.x[:, 0]
    with pytest.raises(MemoryError, match="turn a slender part"):
        nl.diffusion(space(slender), kernel, boundary="zero")
