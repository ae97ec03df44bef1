"""From a mesh to a solution, by the matrix and by FFT. Each row is a process of its own."""

import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import ufl
from common import print_header, print_row
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl

SQUARE = 0.043193  # ∫u for δ = 0.1, extrapolated from nlfem and from a collocation solver.


def solved(msh: mesh.Mesh, kernel: nl.Kernel) -> tuple[float, list]:
    """∫u for b = 1 and u = 0 outside, and the figures of the solve."""
    start = time.perf_counter()
    V = fem.functionspace(msh, ("Lagrange", 1))
    a = nl.diffusion(V, kernel, boundary="zero")
    problem = nl.LinearProblem(a, ufl.TestFunction(V) * ufl.dx)
    u = problem.solve()
    seconds = time.perf_counter() - start
    way = "matrix" if a.terms[0].assemblies else "FFT"
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    figures = [len(u.x.array), way, problem.solver.getIterationNumber(), seconds, gigabytes]
    return fem.assemble_scalar(fem.form(u * ufl.dx)), figures


def square(n: int, ratio: float) -> None:
    for cells in (8, n):  # The first loads the compiled code.
        msh = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        total, figures = solved(msh, nl.ConstantKernel(ratio / n if cells == n else 0.4))
    error = f"{total / SQUARE - 1:.4%}" if math.isclose(ratio / n, 0.1) else ""
    print_row(f"Square, δ/h = {ratio:g}", *figures, error)


def disc(n: int, s: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "disc.geo")
        path.write_text('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n')
        for cells in (8, n):
            msh = nl.mesh_domain(MPI.COMM_SELF, path, None, 1 / cells).mesh
            total, figures = solved(msh, nl.FractionalKernel(math.inf, s))
    exact = math.pi / ((1 + s) * 4**s * math.gamma(1 + s) ** 2)
    print_row(f"Disc, s = {s:g}", *figures, f"{total / exact - 1:.3%}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        {"square": square, "disc": disc}[sys.argv[1]](int(sys.argv[2]), float(sys.argv[3]))
    else:
        print_header("Problem", "Unknowns", "By", "Iterations", "s", "GB", "Error in ∫u")
        cases = [("square", 256, 25.6), *(("square", 1000, ratio) for ratio in (2, 8, 64, 100))]
        cases += [
            ("disc", 64, 0.5),
            ("disc", 64, 0.75),
            *(("disc", 128, s) for s in (0.25, 0.5, 0.75)),
        ]
        for case in cases:
            subprocess.check_call([sys.executable, __file__, *map(str, case)])
