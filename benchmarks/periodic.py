"""A periodic box beside the same cells with a collar, and Crank-Nicolson beside backward Euler."""

import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from common import print_header, print_row
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl


def best_times(*jobs: Callable[[], object]) -> np.ndarray:
    def seconds(job: Callable[[], object]) -> float:
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return np.min([[seconds(job) for job in jobs] for _ in range(4)], axis=0)


def assembly(cell: str, n: int, m: int, outer: str | None = None) -> None:
    def job(periodic: bool) -> Callable[[], object]:
        cell_type = mesh.CellType[cell]
        corners = np.outer([0, n], np.ones(mesh.cell_dim(cell_type)))
        box = nl.create_box(MPI.COMM_SELF, corners, n, m, cell_type, periodic=periodic).mesh
        V, quadrature = fem.functionspace(box, ("Lagrange", 1)), nl.Quadrature(outer)
        kernel = nl.ConstantKernel(m)
        return lambda: nl.assemble_matrix(nl.diffusion(V, kernel, quadrature=quadrature)).destroy()

    collar, periodic = best_times(job(False), job(True))
    print_row(cell, m, outer or "default", collar, periodic / collar)


def stepping(n: int, m: int) -> None:
    box = nl.create_box(MPI.COMM_SELF, [(0, 0), (n, n)], n, periodic=True).mesh
    V = fem.functionspace(box, ("Lagrange", 1))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    old.x.array[:] = np.random.default_rng(0).random(len(old.x.array))
    a, mass, load = nl.diffusion(V, nl.ConstantKernel(m)), u * v * ufl.dx, old * v * ufl.dx
    # The steps are 1 and 2 long, so that both solve with the same matrix.
    problems = nl.LinearProblem(mass + a, load), nl.LinearProblem(mass + a, load - a(old, v))
    euler, crank_nicolson = best_times(*(problem.solve for problem in problems))
    print_row(n**2, m, euler, crank_nicolson / euler)


if __name__ == "__main__":
    print_header("Cells", "δ/h", "Rule", "With a collar, s", "Periodic ÷ that")
    assembly("triangle", 192, 2)
    assembly("triangle", 96, 2, "exact")
    assembly("quadrilateral", 96, 6)
    assembly("tetrahedron", 14, 2)
    print_header("Unknowns", "δ/h", "Backward Euler, s", "Crank-Nicolson ÷ that")
    stepping(24, 3)
    stepping(192, 3)
