"""Meshes whose cells are jittered, graded or stretched, and known solutions on them."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers import COMM, DIMENSION, block, box, integral, mesh_from, operator

import dolfinx_nonlocal as nl


def jittered_box(cell, n, horizon, comm=COMM, amplitude=0.18):
    """The unit box, whose inner nodes are moved by a function of their place."""
    domain, dim = box(cell, n, horizon, comm), DIMENSION[cell]
    x = domain.mesh.geometry.x[:, :dim]
    waves = np.random.default_rng(n).uniform(200, 900, (dim, dim))
    x += (abs(x - 0.5) < 0.4999).all(axis=1)[:, None] * amplitude / n * np.sin(x @ waves)
    return domain


def distorted_mesh(rng, cell, counts, grading=1.0, stretch=1.0, comm=MPI.COMM_SELF):
    """Cells of size 1 at one corner. They grow by the grading, and are stretched along x."""
    msh = block(counts, counts, cell, MPI.COMM_SELF)
    dim = len(counts)
    x = msh.geometry.x[:, :dim]
    x += (abs(2 * x / counts - 1) < 0.999) * rng.uniform(-0.15, 0.15, x.shape)
    if grading > 1:
        rates = np.log(grading) / np.array(counts)
        x[:] = np.expm1(rates * x) / rates
    x[:, 0] *= stretch
    return mesh_from(cell, x, msh.geometry.dofmaps[0], comm)


def form_on(V, kernel, kind, **keywords):
    """Diffusion, built in or written out, or peridynamics with μ = λ = 1/(d + 2)."""
    if kind != "measure":
        return operator(V, kernel, **keywords)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.jump(u) * ufl.jump(v) * nl.BondMeasure(V.mesh, kernel, **keywords)


def errors(domain, V, a, slopes):
    """The gradient's error for a linear solution, and a cubic's errors over its interpolant's."""
    x, dim = ufl.SpatialCoordinate(domain.mesh), domain.mesh.topology.dim
    slope = fem.Constant(domain.mesh, np.asarray(slopes, float))

    def power(p):
        terms = [ufl.dot(slope, x) ** p + x[i] ** p for i in range(dim)]
        return ufl.as_vector(terms) if V.value_shape else terms[0]

    def solution(exact, source):
        L = ufl.inner(source, ufl.TestFunction(V)) * domain.dx
        return nl.LinearProblem(a, L, bcs=[nl.volume_constraint(exact, V, domain)]).solve()

    def norm(e):
        return integral(ufl.inner(e, e) * domain.dx) ** 0.5

    linear, cubic, interpolant = power(1), power(3), fem.Function(V)
    patch = norm(ufl.grad(solution(linear, interpolant) - linear)) / norm(ufl.grad(linear))
    flux = ufl.grad(cubic)
    if V.value_shape:
        flux = (2 * ufl.sym(flux) + ufl.tr(flux) * ufl.Identity(dim)) / (dim + 2)
    u = solution(cubic, -ufl.div(flux))
    interpolant.interpolate(fem.Expression(cubic, V.element.interpolation_points))
    ours, best = u - cubic, interpolant - cubic
    return patch, norm(ufl.grad(ours)) / norm(ufl.grad(best)), norm(ours) / norm(best)
