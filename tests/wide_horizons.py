"""Problems with u = 0 outside the body, and their solutions by other means."""

import math

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from helpers import COMM, DIMENSION, integral, space, unit_mesh
from scipy import signal

import dolfinx_nonlocal as nl


def zero_solution(msh, kernel, petsc_options=None, **options):
    """The solution for b = 1, and the iterations that it took."""
    V = space(msh)
    a = nl.diffusion(V, kernel, boundary="zero", **options)
    problem = nl.LinearProblem(a, ufl.TestFunction(V) * ufl.dx, petsc_options=petsc_options)
    return problem.solve(), problem.solver.getIterationNumber()


def exact_integral(dim, s):
    """Of the solution of (-Δ)^s u = 1 in the unit ball."""
    return (
        math.gamma(dim / 2)
        * math.pi ** (dim / 2)
        / (4**s * math.gamma(dim / 2 + s) * math.gamma(1 + s + dim / 2))
    )


def graded_ball(cell, n, power):
    """A cube that is mapped to the unit ball, with layers that thin out towards the boundary."""
    msh = unit_mesh(cell, n)
    x = msh.geometry.x[:, : DIMENSION[cell]]
    x[:] = 2 * x - 1
    radii = 1 - (1 - abs(x).max(axis=1)).clip(0) ** power
    x *= (radii / np.linalg.norm(x, axis=1).clip(1e-99))[:, None]
    return msh


def ball_centre(dim, s):
    """The largest value of the solution of (-Δ)^s u = 1 in the unit ball."""
    return math.gamma(dim / 2) / (4**s * math.gamma(1 + s) * math.gamma(dim / 2 + s))


def ball_error(u, s):
    """The relative L2 error of such a solution."""
    msh = u.function_space.mesh
    x, dx = ufl.SpatialCoordinate(msh), ufl.dx(degree=6)
    centre = fem.Constant(msh, ball_centre(msh.topology.dim, s))
    exact = centre * ufl.max_value(1 - x**2, 0) ** fem.Constant(msh, s)
    return (integral((u - exact) ** 2 * dx) / integral(exact**2 * dx)) ** 0.5


def pixel_solution(size, horizon, counts):
    """The solution for the constant kernel and b = 1, by collocation at a rectangle's pixels."""
    width, height = np.divide(size, counts)
    columns, rows = (
        np.arange(-n, n + 1) for n in (int(horizon / width) + 1, int(horizon / height) + 1)
    )
    # Each pixel's area within the ball, from many thin strips.
    x = width * (columns[:, None, None] + (np.arange(200) + 0.5) / 200 - 0.5)
    arcs = np.sqrt(np.maximum(horizon**2 - x**2, 0))
    top, bottom = (np.clip(height * (rows[:, None] + side), -arcs, arcs) for side in (0.5, -0.5))
    weights = 8 / (np.pi * horizon**4) * width * (top - bottom).mean(axis=2)

    def product(u):
        return weights.sum() * u - signal.fftconvolve(u.reshape(counts), weights, "same").ravel()

    A = scipy.sparse.linalg.LinearOperator([np.prod(counts)] * 2, product)
    u, has_failed = scipy.sparse.linalg.cg(A, np.ones(np.prod(counts)), rtol=1e-10)
    assert not has_failed
    return u.reshape(counts)


def lowest_eigenvalues(A, M, count):
    """Those of A u = λ M u, from products with A and its diagonal alone."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        return _by_scipy(A, M, count)
    solver = SLEPc.EPS().create(A.comm)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setDimensions(count, 60)
    solver.getST().getKSP().setType("cg")
    solver.getST().getKSP().getPC().setType("jacobi")
    solver.getST().getKSP().setTolerances(rtol=1e-13, atol=0)
    solver.solve()
    return np.array([solver.getEigenvalue(i).real for i in range(count)])


def _by_scipy(A, M, count):
    """Each rank runs the same iteration, on whole vectors."""

    def operator(matrix):
        x, y = matrix.createVecs()

        def product(values):
            x.array[:] = values.ravel()[slice(*matrix.getOwnershipRange())]
            matrix.mult(x, y)
            return np.concatenate(COMM.allgather(y.array)) / scale

        scale = matrix.getDiagonal().max()[1]
        return scipy.sparse.linalg.LinearOperator(matrix.getSize(), product), scale

    (A, top), (M, bottom) = operator(A), operator(M)
    start = np.random.default_rng(0).normal(size=A.shape[0])
    values = scipy.sparse.linalg.eigsh(A, count, M, which="SA", v0=start, ncv=60, tol=1e-8)[0]
    return values * top / bottom
