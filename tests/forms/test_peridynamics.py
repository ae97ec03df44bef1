"""Bond-based peridynamics against elasticity."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    DIRECT,
    box,
    coordinates,
    dense,
    gathered,
    irregular_mesh,
    operator,
    rates,
    space,
)

import dolfinx_nonlocal as nl


def navier(u, lame, mu):
    strain = ufl.sym(ufl.grad(u))
    return -ufl.div(lame * ufl.tr(strain) * ufl.Identity(len(u)) + 2 * mu * strain)


def error(domain, a, source, exact):
    V = a.function_space
    L = ufl.dot(source, ufl.TestFunction(V)) * domain.dx
    uh = nl.LinearProblem(a, L, bcs=[nl.volume_constraint(exact, V, domain)]).solve()
    return nl.error_norm(uh, exact, domain)


@pytest.mark.parametrize(
    ("cell", "outer"),
    [(cell, None) for cell in CELLS] + [("triangle", "exact"), ("tetrahedron", "exact")],
)
def test_null_space_is_the_rigid_motions(cell, outer):
    V, dim = space(irregular_mesh(cell), vector=True), DIMENSION[cell]
    A = dense(
        nl.assemble_matrix(operator(V, nl.RationalKernel(0.3), quadrature=nl.Quadrature(outer)))
    )
    x, e = coordinates(V), np.eye(dim)
    motions = [np.ones_like(x) * e[i] for i in range(dim)]
    motions += [
        np.outer(x[:, i], e[j]) - np.outer(x[:, j], e[i])
        for i, j in itertools.combinations(range(dim), 2)
    ]
    for motion in motions:
        assert np.abs(A @ motion.ravel()).max() < 1e-13 * A.max()
    eigenvalues = np.linalg.eigvalsh(A)
    assert eigenvalues[0] > -1e-13 * A.max() and eigenvalues[len(motions)] > 1e-5 * A.max()


@pytest.mark.parametrize("weights", ["volume", "minimum-norm"])
@pytest.mark.parametrize(
    ("cell", "plane"),
    [("interval", None), ("triangle", "stress"), ("triangle", "strain"), ("hexahedron", None)],
)
def test_energy_of_a_uniform_strain(cell, plane, weights):
    E, dim = 7.0, DIMENSION[cell]
    nu = 1 / 3 if plane == "stress" else 1 / 4
    mu = E / (2 * (1 + nu))
    lame = E * nu / (1 - nu**2) if plane == "stress" else E * nu / ((1 + nu) * (1 - 2 * nu))
    gradient = np.random.default_rng(2).normal(size=(dim, dim))
    strain = (gradient + gradient.T) / 2
    density = (
        E * strain.item() ** 2
        if dim == 1
        else lame * strain.trace() ** 2 + 2 * mu * (strain**2).sum()
    )

    # Bonds that leave the mesh are dropped, so along z only Π(L - |z_i|) of a box is bonded. That
    # is a polynomial in L, and its leading coefficient is the energy density.
    lengths, energies = 1 + np.arange(dim + 1) / 2, []
    for length in lengths:
        domain = nl.create_box(
            COMM,
            [[0] * dim, [length] * dim],
            int(2 * length),
            0.4,
            box(cell, 1, 1).mesh.topology.cell_type,
        )
        V = space(domain.mesh, vector=True)
        quadrature = nl.Quadrature("exact", 3, weights)
        a = nl.peridynamics(V, nl.RationalKernel(0.4), E, plane=plane, quadrature=quadrature)
        u = (coordinates(V) @ gradient.T).ravel()
        energies.append(u @ dense(nl.assemble_matrix(a)) @ u)
    assert np.polyfit(lengths, energies, dim)[0] == pytest.approx(density, rel=1e-10)


@pytest.mark.validation
@pytest.mark.parametrize("outer", [None, "exact"])
def test_manufactured_solution_beside_nlfem(outer):
    errors = []
    for n in (5, 10, 20):
        domain = nl.create_box(COMM, [(0, 0), (0.5, 0.5)], n, 0.2)
        V, (x, y) = space(domain.mesh, vector=True), ufl.SpatialCoordinate(domain.mesh)
        kernel, quadrature = nl.RationalKernel(0.2), nl.Quadrature(outer)
        a = nl.peridynamics(V, kernel, 5 * np.pi / 8, plane="strain", quadrature=quadrature)
        source = -np.pi / 2 * ufl.as_vector([1 + 2 * x, y])
        errors.append(error(domain, a, source, ufl.as_vector([y**2, x**2 * y])))
    assert (rates(errors) > 1.9).all()
    assert (errors < 2 * np.array([1.27e-3, 1.61e-4, 3.79e-5])).all()  # From nlfem's repository.


def test_converges_to_navier():
    errors = []
    for n in (16, 32, 64):
        domain = box("triangle", n, 2 / n)
        V, (x, y) = space(domain.mesh, vector=True), ufl.SpatialCoordinate(domain.mesh)
        exact = ufl.as_vector([ufl.sin(3 * x) * ufl.cos(2 * y), ufl.exp(x) * ufl.sin(4 * y)])
        a = nl.peridynamics(V, nl.ConstantKernel(2 / n), 8.0, plane="stress")
        errors.append(error(domain, a, navier(exact, 3, 3), exact))
    assert (rates(errors) > 1.9).all()


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_constraints_on_single_components(family):
    domain = box("triangle", 6, 0.3)
    V, x = space(domain.mesh, family, vector=True), ufl.SpatialCoordinate(domain.mesh)
    a = operator(V, nl.ConstantKernel(0.3), free_boundary=True)
    L = ufl.TestFunction(V)[0] * domain.dx
    g = fem.Function(V.sub(1).collapse()[0])
    g.x.array[:] = 0.5

    def solution(*bcs):
        uh = nl.LinearProblem(a, L, bcs=bcs, petsc_options=DIRECT).solve()
        return gathered(V, uh.x.array.reshape(-1, 2))

    whole = solution(nl.volume_constraint(ufl.as_vector([x[1] ** 2, 0.5]), V, domain))
    first = nl.volume_constraint(lambda x: x[1] ** 2, V.sub(0), domain)
    for value in (0.5, fem.Constant(domain.mesh, 0.5), g):
        parts = solution(first, nl.volume_constraint(value, V.sub(1), domain))
        assert np.allclose(parts, whole, rtol=0, atol=1e-12)
    diagonal = dense(nl.assemble_matrix(a, [first], diag=-1)).diagonal().reshape(-1, 2)
    assert (diagonal[:, 0] == -1).any() and (diagonal[:, 1] > 0).all()


@pytest.mark.lengthy
@pytest.mark.parametrize("vector", [False, True])
def test_iterations_hardly_grow(vector):
    iterations = []
    for n in (128, 384):  # Smaller problems have another preconditioner.
        domain = box("triangle", n, 2 / n)
        V = space(domain.mesh, vector=vector)
        L = (
            ufl.inner(fem.Constant(domain.mesh, np.ones(V.value_shape)), ufl.TestFunction(V))
            * domain.dx
        )
        bcs = [nl.volume_constraint(0.0, V, domain)]
        problem = nl.LinearProblem(operator(V, nl.ConstantKernel(2 / n)), L, bcs=bcs)
        problem.solve()
        iterations.append(problem.solver.getIterationNumber())
    assert iterations[1] < 1.5 * iterations[0]
    assert not vector or len(problem.A.getNearNullSpace().getVecs()) == 3
