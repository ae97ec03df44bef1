"""Any number of ranks, and any partition, gives the serial result."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    arrays_of,
    box,
    canonical_matrix,
    canonical_order,
    canonical_values,
    cells_where,
    gathered,
    interpolated,
    irregular_mesh,
    mesh_from,
    operator,
    pulled_apart,
    relative,
    run,
    slit_mesh,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

parallel = pytest.mark.skipif(COMM.size == 1, reason="compares several ranks with one")


def assert_same(compute, tolerance=1e-13):
    """Compares one rank with 2, 3, ... of those at hand."""
    expected = compute(MPI.COMM_SELF)
    for size in range(2, COMM.size + 1):
        comm = COMM.Split(COMM.rank < size)
        if COMM.rank < size:
            assert relative(compute(comm), expected) < tolerance
        COMM.Barrier()


def matrix(msh, horizon, family="Lagrange", vector=False, quadrature=None):
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: 2 + np.sin(30 * x[0] + 17 * x[1]))
    V, kernel = space(msh, family, vector), nl.RationalKernel(horizon)
    return canonical_matrix(operator(V, kernel, coefficient=k, quadrature=quadrature))


@parallel
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", CELLS)
def test_subdomains_thinner_than_the_horizon(cell, ghost_mode):
    assert_same(lambda comm: matrix(irregular_mesh(cell, comm, ghost_mode=ghost_mode), 0.7))


@parallel
@pytest.mark.parametrize(
    "quadrature",
    [
        nl.Quadrature(),
        nl.Quadrature("exact"),
        nl.Quadrature(extension=0.5),
        nl.Quadrature("lattice"),
    ],
)
@pytest.mark.parametrize("partition", ["scattered", "empty rank"])
def test_odd_partitions(partition, quadrature):
    points, cells = arrays_of("triangle", 6)

    def partitioner(comm, ranks, cell_types, topology):
        index = np.arange(len(topology[0]) // 3, dtype=np.int32)
        owners = (
            index % ranks if partition == "scattered" else 1 + index * (ranks - 1) // len(cells)
        )
        return graph.adjacencylist(owners[:, None])._cpp_object

    def compute(comm):
        msh = mesh_from(
            "triangle", points**1.2, cells, comm, partitioner if comm.size > 1 else None
        )
        return matrix(msh, 0.2, vector=True, quadrature=quadrature)

    assert_same(compute)


@parallel
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_points_on_facets_go_to_the_same_cell(cell):
    horizon = 0.25 if DIMENSION[cell] == 3 else 0.5
    quadrature = nl.Quadrature(1, 1 if DIMENSION[cell] == 3 else 2)
    assert_same(lambda comm: matrix(unit_mesh(cell, 4, comm), horizon, "DG", quadrature=quadrature))


@parallel
@pytest.mark.parametrize(("cell", "n"), [("interval", 1), ("triangle", 7)])
@pytest.mark.parametrize("vector", [False, True])
def test_solutions(cell, n, vector):
    def compute(comm):
        domain = box(cell, n, 0.2, comm, perturbation=0.2, seed=3)
        V = space(domain.mesh, "DG" if n == 1 else "Lagrange", vector)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(u, v) * ufl.dx + 0.1 * operator(V, nl.ConstantKernel(0.2))
        L = ufl.inner(fem.Constant(domain.mesh, np.ones(V.value_shape)), v) * domain.dx
        bc = nl.volume_constraint(ufl.SpatialCoordinate(domain.mesh)[0] ** 2, V, domain)
        uh = nl.LinearProblem(a, L, bcs=[bc]).solve()
        return gathered(V, uh.x.array.reshape(-1, V.dofmap.bs)).ravel()[canonical_order(V)]

    assert_same(compute, 1e-10)


@parallel
@pytest.mark.parametrize("outer", [2, "exact", "lattice"])
@pytest.mark.parametrize("boundary", [None, "cut", "local"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_boundaries_bodies_and_poissons_ratio(cell, boundary, outer):
    def compute(comm):
        msh = slit_mesh(cell, 2 if cell == "tetrahedron" else 6, comm, 0.2 * (outer != "exact"))
        k = interpolated(fem.functionspace(msh, ("DG", 0)), lambda x: 2 + np.sin(30 * x[0] + x[1]))
        V, cells = space(msh, vector=True), cells_where(msh, lambda x: x[0] + x[1] < 1.35)
        options = {"boundary": boundary, "cells": cells, "quadrature": nl.Quadrature(outer)}
        return canonical_matrix(solid(V, 0.37, 0.4, coefficient=k, **options))

    assert_same(compute, 1e-12)


@parallel
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("cell", CELLS)
def test_the_lattice(cell, family):
    lattice = nl.Quadrature("lattice")
    assert_same(lambda comm: matrix(irregular_mesh(cell, comm), 0.4, family, quadrature=lattice))


@parallel
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_a_convolution_over_the_whole_body(family):
    def compute(comm):
        V = space(irregular_mesh("triangle", comm), family)
        k = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + x[0])
        return canonical_matrix(nl.convolution(V, nl.GaussianKernel(3.0, 1.0), coefficient=k))

    assert_same(compute, 1e-12)


@parallel
@pytest.mark.parametrize("outer", [None, "lattice"])
@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_convolutions_and_averages(cell, outer):
    def compute(comm):
        V, kernel = space(irregular_mesh(cell, comm), vector=True), nl.ConstantKernel(0.6)
        a = nl.convolution(
            V, kernel, coefficient=lambda x, y: x[0] - 2 * y[0], quadrature=nl.Quadrature(outer)
        )
        f, average = interpolated(V, lambda x: np.sin(5 * x[: V.dofmap.bs])), nl.Average(V, kernel)
        return np.vstack(
            [
                canonical_matrix(a),
                canonical_values(average(f)),
                canonical_values(average.adjoint(f)),
            ]
        )

    assert_same(compute, 1e-12)


@parallel
@pytest.mark.parametrize(
    ("cell", "ratio"), [("triangle", None), ("quadrilateral", 0.2), ("tetrahedron", None)]
)
def test_the_same_bonds_break(cell, ratio):
    def compute(comm):
        problem, fracture = pulled_apart(cell, comm, ratio)
        problem.advance(0.4)
        assert fracture.dissipated > 0
        return np.r_[
            canonical_values(fracture.damage), canonical_values(problem.u), problem.energies()
        ]

    assert_same(compute, 1e-11)


@parallel
def test_a_run_resumes_on_any_number_of_ranks(tmp_path):
    path = COMM.bcast(tmp_path / "run.npz")
    whole, fracture = pulled_apart("triangle")
    whole.advance(0.3)
    whole.save(path)
    expected = np.r_[canonical_values(whole.advance(0.6)), canonical_values(fracture.damage)]

    def compute(comm):
        problem, fracture = pulled_apart("triangle", comm)
        problem.load(path)
        return np.r_[canonical_values(problem.advance(0.6)), canonical_values(fracture.damage)]

    assert relative(compute(MPI.COMM_SELF), expected) < 1e-11
    assert_same(compute, 1e-11)


@pytest.mark.lengthy
@pytest.mark.ranks
def test_on_up_to_four_ranks(tmp_path):
    options = "-qx", "-p", "no:cacheprovider", "--cases=2"
    run("-m", "pytest", __file__, *options, ranks=4, cwd=tmp_path)
