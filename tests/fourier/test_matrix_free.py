"""Terms that are applied by FFT, against their matrices."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    DIMENSION,
    DIRECT,
    block,
    box,
    cells_where,
    integral,
    interpolated,
    jiggle,
    largest,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

LATTICE = nl.Quadrature("lattice")
FFT = nl.Quadrature("fft")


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
    difference = shell.getDiagonal().array - A.getDiagonal().array
    assert largest(difference) < 1e-12 * largest(A.getDiagonal().array)


def with_mass(a):
    V = a.function_space
    return a + ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


@pytest.mark.validation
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
        a += nl.convolution(V, nl.ConstantKernel(0.3), boundary="zero", quadrature=LATTICE)
    else:
        a = nl.diffusion(
            space(msh), kernel, quadrature=LATTICE, boundary="zero" if operator == "zero" else None
        )
    assert_same_product(with_mass(a))


@pytest.mark.validation
@pytest.mark.parametrize("cell", DIMENSION)
@pytest.mark.parametrize("operator", ["free", "zero", "convolution"])
def test_the_fft_rules_product_is_that_of_its_matrix(cell, operator):
    n = {1: 47, 2: 13, 3: 2}[DIMENSION[cell]]
    V = space(jiggle(unit_mesh(cell, n), 0.1 / n))
    kernel = nl.GaussianKernel(2 / n + 0.1, 2 / n)
    form = nl.convolution if operator == "convolution" else nl.diffusion
    boundary = "zero" if operator == "zero" else None
    assert_same_product(with_mass(form(V, kernel, quadrature=FFT, boundary=boundary)))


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
    iterations = problem.solver.getIterationNumber()
    assert problem.A.getInfo()["nz_used"] > 1e6 and problem.A is problem.A
    assert largest(problem.solve().x.array - expected.x.array) == 0
    assert problem.solver.getIterationNumber() == iterations
    assert problem.solver.getOperators()[0].getType() == "python"
    with pytest.warns(nl.CollarWarning):
        nl.LinearProblem(nl.diffusion(V, nl.ConstantKernel(0.35), quadrature=LATTICE), L, bcs=bcs)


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


INFINITE = nl.FractionalKernel(math.inf, 0.5)
KERNEL = nl.ConstantKernel(0.3)


def problem(V, a, **options):
    return nl.LinearProblem(with_mass(a), ufl.TestFunction(V) * ufl.dx, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: nl.GaussianKernel(math.inf, 1), "Only FractionalKernel"),
        (lambda V: nl.diffusion(V, INFINITE, boundary="cut"), "boundary=None or 'zero'"),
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
            lambda V: nl.diffusion(V, INFINITE, boundary="zero", quadrature=nl.Quadrature(4)),
            "needs outer='fft' or 'pairs'",
        ),
        (lambda V: nl.diffusion(V, KERNEL, boundary="cut", quadrature=FFT), "all bonds alike"),
        (lambda V: nl.diffusion(V, KERNEL, coefficient=min, quadrature=FFT), "all bonds alike"),
        (lambda V: solid(space(V.mesh, vector=True), 0.3, quadrature=FFT), "rigid turns"),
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


def test_a_lattice_refuses_a_graded_mesh():
    graded = unit_mesh("triangle", 12)
    graded.geometry.x[:] **= 5
    with pytest.raises(ValueError, match="too strongly graded"):
        nl.diffusion(space(graded), KERNEL, boundary="zero", quadrature=LATTICE)


@pytest.mark.validation
@pytest.mark.parametrize(("kernel", "rule"), [(INFINITE, None), (KERNEL, FFT), (KERNEL, LATTICE)])
def test_a_huge_box_is_refused(kernel, rule):
    slender = block((3e4, 0.2), (150_000, 1))
    slender.geometry.x[:, 1] += slender.geometry.x[:, 0]
    with pytest.raises(MemoryError, match="turn a slender part"):
        nl.diffusion(space(slender), kernel, boundary="zero", quadrature=rule)
