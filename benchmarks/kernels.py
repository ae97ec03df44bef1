"""All pairs on 10,000 unknowns, and a horizon that varies beside a uniform one."""

import math
import time

from mpi4py import MPI

import numpy as np
import ufl
from common import make_domain, megabytes, print_header, print_row, reset_peak_memory
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl


def all_pairs(n: int, is_shown: bool) -> None:
    msh = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    f, v, z = fem.Function(V), ufl.TestFunction(V), ufl.jump(ufl.SpatialCoordinate(msh))
    f.interpolate(lambda x: x[0])
    dA, fractional = nl.BondMeasure(msh), nl.BondMeasure(msh, nl.FractionalKernel(math.inf, 0.75))
    forms = {
        "exp(-r²)": lambda u: u("+") * v("-") * ufl.exp(-(z**2)) * dA,
        "1/r": lambda u: u("+") * v("-") / ufl.sqrt(z**2) * dA,
        "Fractional, s = 0.75": lambda u: ufl.jump(u) * ufl.jump(v) * fractional,
    }
    for name, form in forms.items():
        figures = []
        for assemble, u in (nl.assemble_matrix, ufl.TrialFunction(V)), (nl.assemble_vector, f):
            reset_peak_memory()
            start, before = time.perf_counter(), megabytes("VmRSS")
            assemble(form(u)).destroy()
            figures += [time.perf_counter() - start, (megabytes("VmHWM") - before) / 1e3]
        if is_shown:
            print_row(name, *figures)


def varying(kind: str, n: int, m: float, is_vector: bool = False) -> None:
    msh = make_domain(kind, n, m).mesh
    V = fem.functionspace(msh, ("Lagrange", 1))
    horizons, u = fem.Function(fem.functionspace(msh, ("DG", 0))), fem.Function(V)
    horizons.interpolate(lambda x: m / n * (0.75 + 0.25 * np.cos(5 * x[0])))

    def seconds(horizon: float | fem.Function) -> float:
        start, kernel = time.perf_counter(), nl.ConstantKernel(horizon)
        if is_vector:
            dB = nl.BondMeasure(msh, kernel)
            nl.assemble_vector(ufl.jump(u) * ufl.jump(ufl.TestFunction(V)) * dB)
        else:
            nl.assemble_matrix(nl.diffusion(V, kernel))
        return time.perf_counter() - start

    uniform, own = np.min([[seconds(m / n), seconds(horizons)] for _ in range(3)], axis=0)
    print_row(kind, m, "BondMeasure's vector" if is_vector else "diffusion", uniform, own / uniform)


if __name__ == "__main__":
    print_header("Cells", "δ/h", "Form", "Uniform, s", "Varying ÷ uniform")
    varying("unstructured", 128, 2)
    varying("unstructured", 48, 8)
    varying("unstructured 3D", 12, 2)
    varying("unstructured", 64, 2, is_vector=True)
    print_header("Kernel", "Matrix, s", "GB", "Vector, s", "GB")
    all_pairs(8, is_shown=False)  # Compiles the loops.
    all_pairs(99, is_shown=True)
