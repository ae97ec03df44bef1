"""Meshes, timers and the sine problem that the benchmarks share."""

import ctypes
import gc
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import common, fem
from dolfinx.fem import petsc
from dolfinx.mesh import CellType

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.runtime.progress import PHASES

OUTPUT = Path("output")
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
RULES = {
    "default": nl.Quadrature(),
    "exact": nl.Quadrature(outer="exact"),
    "lattice": nl.Quadrature(outer="lattice"),
}


def make_domain(kind: str, n: int, m: float = 2, comm: MPI.Comm = MPI.COMM_SELF) -> nl.Domain:
    """The unit square or cube with h = 1/n, and a collar for δ = m h."""
    if kind == "perturbed interval":
        return nl.create_box(comm, [0, 1], n, m / n, perturbation=0.1)
    if kind in CellType.__members__:
        dim = 2 if kind in ("triangle", "quadrilateral") else 3
        return nl.create_box(comm, [[0] * dim, [1] * dim], n, m / n, CellType[kind])
    square = "Rectangle(1) = {0, 0, 0, 1, 1};"
    script = {
        "unstructured": square,
        "ring": """Disk(1) = {0, 0, 0, 0.5}; Disk(2) = {0, 0, 0, 0.495};
            BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}""",
        "unstructured 3D": "Box(1) = {0, 0, 0, 1, 1, 1};",
        # From h/10 at the centre to 2h at the corners.
        "graded": f"""{square} Field[1] = MathEval; Background Field = 1;
            Field[1].F = "(0.1 + 2.687 * Sqrt((x - 0.5)^2 + (y - 0.5)^2)) / {n}";
            Mesh.MeshSizeExtendFromBoundary = 0;""",
    }[kind]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "domain.geo")
        path.write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        return nl.mesh_domain(comm, path, m / n, (2 if kind == "graded" else 1) / n)


def make_form(V: fem.FunctionSpace, horizon: float, quadrature: nl.Quadrature | None = None) -> Any:
    """Diffusion on a scalar space, and peridynamics on a vector space."""
    kernel = nl.ConstantKernel(horizon)
    if not V.value_shape:
        return nl.diffusion(V, kernel, quadrature=quadrature)
    plane = "strain" if V.mesh.topology.dim == 2 else None
    return nl.peridynamics(V, kernel, 1.0, plane=plane, quadrature=quadrature)


def cell_count(domain: nl.Domain) -> int:
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def reset_peak_memory() -> float:
    """Returns the memory in use, in MB, from which the peak then starts again."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def seconds(action: Callable[[], Any], comm: MPI.Comm = MPI.COMM_SELF) -> float:
    comm.Barrier()
    start = time.perf_counter()
    action()
    comm.Barrier()
    return time.perf_counter() - start


class Timing(NamedTuple):
    seconds: float
    phases: list[float]
    quadrature: nl.Quadrature
    matrix_mb: float
    extra_mb: float  # The peak, beyond the finished matrix.


def _phase_totals() -> np.ndarray:
    return np.array([common.timing(f"Nonlocal assembly: {p}")[1].total_seconds() for p in PHASES])


def time_assembly(
    V: fem.FunctionSpace, horizon: float, quadrature: nl.Quadrature | None = None, repeats: int = 3
) -> Timing:
    """The best time for everything between a space and its assembled matrix."""
    _warm_up(V, quadrature)
    timings = []
    for _ in range(repeats):
        before, memory = _phase_totals(), reset_peak_memory()
        V.mesh.comm.Barrier()
        start = time.perf_counter()
        a = make_form(V, horizon, quadrature)
        A = nl.assemble_matrix(a)
        V.mesh.comm.Barrier()
        elapsed, size = time.perf_counter() - start, 12e-6 * A.getInfo()["nz_used"]
        phases, extra = list(_phase_totals() - before), megabytes("VmHWM") - memory - size
        timings.append(Timing(elapsed, phases, a.rules[0], size, extra))
        A.destroy()
        del a
    return min(timings, key=lambda timing: timing.seconds)


def _warm_up(V: fem.FunctionSpace, quadrature: nl.Quadrature | None) -> None:
    """Loads the compiled loops, on a tiny mesh."""
    mesh = make_domain(V.mesh.topology.cell_name(), 2, 1).mesh
    nl.assemble_matrix(make_form(fem.functionspace(mesh, V.ufl_element()), 0.1, quadrature))


def time_local(V: fem.FunctionSpace) -> float:
    """DOLFINx's best time to create and assemble the local stiffness matrix."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    return min(seconds(lambda: petsc.assemble_matrix(form).assemble()) for _ in range(5))


def sine(domain: nl.Domain) -> tuple[Any, Any]:
    """The local solution Π sin(2π x_i), and its source."""
    x = ufl.SpatialCoordinate(domain.mesh)
    exact = np.prod([ufl.sin(2 * np.pi * xi) for xi in x])
    return exact, 4 * np.pi**2 * len(x) * exact


def sine_problem(domain: nl.Domain, a: Any) -> nl.LinearProblem:
    """The sine problem; for peridynamics, the same data in every component."""
    V = a.function_space
    exact, source = sine(domain)
    v = ufl.TestFunction(V)
    L = source * (sum(v) if V.value_shape else v) * domain.dx
    return nl.LinearProblem(a, L, bcs=[nl.volume_constraint(exact, V, domain)])


def sine_error(domain: nl.Domain, a: Any) -> float:
    return nl.error_norm(sine_problem(domain, a).solve(), sine(domain)[0], domain)


def print_row(*cells: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("|", " | ".join(texts), "|", flush=True)


def print_header(*names: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("\n|", " | ".join(names), "|\n|" + "---|" * len(names), flush=True)
