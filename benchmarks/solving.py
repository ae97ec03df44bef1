"""From a mesh to a solution, by the matrix and by FFT. Each row is a process of its own."""

import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import print_header, print_row
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl

# ∫u on the unit square by δ, extrapolated from nlfem and from a collocation solver.
LIMITS = {0.11: 0.044066, 0.137: 0.046487}


def solved(
    msh: mesh.Mesh, kernel: nl.Kernel, outer: str | None = None
) -> tuple[fem.Function, list]:
    """u for b = 1 and u = 0 outside, and the figures of the solve."""
    start = time.perf_counter()
    V = fem.functionspace(msh, ("Lagrange", 1))
    a = nl.diffusion(V, kernel, boundary="zero", quadrature=nl.Quadrature(outer))
    problem = nl.LinearProblem(a, ufl.TestFunction(V) * ufl.dx)
    u = problem.solve()
    seconds = time.perf_counter() - start
    way = "matrix" if a.terms[0].assemblies else "FFT"
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    figures = [len(u.x.array), way, problem.solver.getIterationNumber(), seconds, gigabytes]
    return u, figures


def integral(f: ufl.core.expr.Expr) -> float:
    return fem.assemble_scalar(fem.form(f * ufl.dx(degree=6)))


def square(n: int, horizon: float, outer: str | None = None) -> None:
    for cells in (8, n):  # The first loads the compiled code.
        msh = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        u, figures = solved(msh, nl.ConstantKernel(horizon if cells == n else 0.4), outer)
    error = f"{integral(u) / LIMITS[horizon] - 1:.4%}" if horizon in LIMITS else ""
    print_row(f"Square, δ = {horizon:g}, {outer or 'default'}", *figures, error, "")


def lattice(n: int, horizon: float) -> None:
    square(n, horizon, "lattice")


def disc(n: int, s: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "disc.geo")
        path.write_text('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n')
        meshes = [nl.mesh_domain(MPI.COMM_SELF, path, None, 1 / cells).mesh for cells in (8, n)]
    on_discs("Disc", meshes, s)


def graded(n: int, s: float) -> None:
    """A square that is mapped to the disc, with the radii 1 - (1 - r)²."""
    meshes = [mesh.create_rectangle(MPI.COMM_SELF, [(-1, -1), (1, 1)], (m, m)) for m in (8, n)]
    for x in (msh.geometry.x for msh in meshes):
        x *= ((1 - (1 - abs(x).max(axis=1)) ** 2) / np.linalg.norm(x, axis=1).clip(1e-99))[:, None]
    on_discs("Graded disc", meshes, s)


def on_discs(name: str, meshes: list[mesh.Mesh], s: float) -> None:
    for msh in meshes:
        u, figures = solved(msh, nl.FractionalKernel(math.inf, s))
    centre = 1 / (4**s * math.gamma(1 + s) ** 2)
    exact = centre * ufl.max_value(1 - ufl.SpatialCoordinate(msh) ** 2, 0) ** s
    errors = (
        integral(u) / (centre * math.pi / (1 + s)) - 1,
        math.sqrt(integral((u - exact) ** 2) / integral(exact**2)),
    )
    print_row(f"{name}, s = {s:g}", *figures, *(f"{error:.3%}" for error in errors))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](int(sys.argv[2]), float(sys.argv[3]))
    else:
        print_header("Problem", "Unknowns", "By", "Iterations", "s", "GB", "In ∫u", "L2 error")
        cases = [
            (rule, n, horizon)
            for rule in ("square", "lattice")
            for n in (32, 128)
            for horizon in LIMITS
        ]
        cases += [("square", 1000, horizon) for horizon in (0.0021, 0.0083, 0.11)] + [
            ("lattice", 1000, 0.11)
        ]
        cases += [("disc", 64, s) for s in (0.5, 0.75)]
        cases += [("graded", 120, s) for s in (0.25, 0.5, 0.75)]
        for case in cases:
            subprocess.check_call([sys.executable, __file__, *map(str, case)])
