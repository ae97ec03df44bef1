"""Small bodies that soften, and ways to load them."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    DIMENSION,
    clamp,
    interpolated,
    slit_mesh,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

STRENGTH = 1e-3  # With E = 1 on the unit square.
ENERGY = 4e-6


def warped(cell, n, comm=COMM):
    """A unit mesh whose nodes are moved about, within its faces."""
    msh = unit_mesh(cell, n, comm)
    x = msh.geometry.x[:, : DIMENSION[cell]]
    x += 0.2 / n * (np.abs(x - 0.5) < 0.49) * np.sin(37 * x[:, ::-1] + 50 * x)
    return msh


def on_cells(msh, function):
    return interpolated(fem.functionspace(msh, ("DG", 0)), function)


def rollers(V):
    return [clamp(V, lambda x, c=c: x[c] < 1e-9, 0.0, c) for c in range(V.dofmap.bs)]


def pulled(V, fracture, axis=0, **options):
    """The problem with the far face moved by a Constant; that Constant; and its constraint."""
    pull = fem.Constant(V.mesh, 0.0)
    nodes = fem.locate_dofs_geometrical(
        V, lambda x: x[axis] > V.mesh.comm.allreduce(x[axis].max(), MPI.MAX) - 1e-9
    )
    if not V.value_shape:
        end = fem.dirichletbc(pull, nodes, V)
        return (
            nl.QuasiStaticProblem(fracture, bcs=[clamp(V, lambda x: x[0] < 1e-9), end]),
            pull,
            end,
        )
    end = fem.dirichletbc(pull, V.dofmap.bs * nodes + axis, V.sub(axis))
    return nl.QuasiStaticProblem(fracture, bcs=[*rollers(V), end], **options), pull, end


def slit_plate(comm=COMM, length=1.0, modulus=1.0, **options):
    V = space(slit_mesh("triangle", 12, comm, 0.15), vector=True)
    V.mesh.geometry.x[:] *= length
    a = solid(V, 0.25 * length, 0.2, modulus, boundary="local")
    options = {"energy": ENERGY * modulus * length, "strength": STRENGTH * modulus} | options
    fracture = nl.Fracture(a, **options)
    pull = fem.Constant(V.mesh, 0.0)
    x = V.tabulate_dof_coordinates()[:, 1] / length
    top = fem.dirichletbc(pull, 2 * np.flatnonzero(x > 0.999).astype(np.int32) + 1, V.sub(1))
    sides = clamp(V, lambda x: x[1] > 0.999 * length, 0.0, 0)
    problem = nl.QuasiStaticProblem(
        fracture, bcs=[clamp(V, lambda x: x[1] < 1e-9 * length), sides, top]
    )
    return problem, fracture, pull, top


def curve(problem, pull, bc, axis=1, **options):
    points = [(x, np.ravel(problem.reaction(bc))[axis]) for x in problem.trace(pull, **options)]
    return np.array(points).T


def rectangle(lower, upper, counts, comm=COMM):
    """The space of a rectangle, and a load factor."""
    msh = mesh.create_rectangle(comm, [lower, upper], counts)
    return space(msh, vector=True), fem.Constant(msh, 0.0)


def held(V, axis, value=0.0, **where):
    """A constraint on one component of the nodes with x and y, each one of some values."""

    def marker(x):
        tests = [np.isclose(x["xy".index(k), :, None], v).any(axis=1) for k, v in where.items()]
        return np.all(tests, axis=0)

    return clamp(V, marker, value, axis)


def concrete(V, horizon=6, zone=None, ratio=0.2, coefficient=None, **options):
    """In N and mm."""
    a = solid(V, horizon, ratio, 30e3, boundary="local", zone=zone, coefficient=coefficient)
    return nl.Fracture(a, **{"energy": 0.1, "strength": 3} | options)


def tension(V, length):
    """A unit traction on the end of a bar from x = 0, and what holds the other end."""
    is_end = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.999 * length, 1, 0)
    return is_end * ufl.TestFunction(V)[0] * ufl.ds, [held(V, 0, x=0), held(V, 1, x=0, y=0)]
