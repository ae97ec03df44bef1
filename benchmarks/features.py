"""What boundaries, Poisson's ratio and wide averages cost, on one core."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import megabytes, print_header, print_row, reset_peak_memory, seconds
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl

COMM = MPI.COMM_SELF
PART = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1, 0.5}; Cylinder(2) = {1, 0.5, -1, 0, 0, 2, 0.25};
BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}
"""


def part(size: float) -> mesh.Mesh:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "part.geo").write_text(PART)
        return nl.mesh_domain(COMM, Path(folder, "part.geo"), None, size).mesh


def solid(msh: mesh.Mesh, horizon: float, **keywords) -> nl.Form:
    dim = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", 1, (dim,)))
    plane = "strain" if dim == 2 else None
    return nl.peridynamics(V, nl.ConstantKernel(horizon), 1.0, plane=plane, **keywords)


def boundaries(name: str, msh: mesh.Mesh, horizon: float) -> None:
    V = fem.functionspace(msh, ("Lagrange", 1))
    forms = {
        "diffusion": lambda **keywords: nl.diffusion(V, nl.ConstantKernel(horizon), **keywords),
        "peridynamics": lambda **keywords: solid(msh, horizon, **keywords),
    }
    for operator, make in forms.items():
        times = [
            [
                seconds(lambda b=b, make=make: nl.assemble_matrix(make(boundary=b)).destroy())
                for b in (None, "local")
            ]
            for _ in range(3)
        ]
        plain, local = np.min(times, axis=0)
        print_row(name, operator, plain, local, local / plain)


def cantilever(msh: mesh.Mesh, horizon: float, ratio: float | None) -> tuple[float, float]:
    """The seconds and the megabytes from a space to a solution."""

    def solve() -> None:
        a = solid(msh, horizon, poissons_ratio=ratio, boundary="local")
        V = a.function_space
        wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        bc = fem.dirichletbc(np.zeros(msh.topology.dim), wall, V)
        nl.LinearProblem(a, ufl.TestFunction(V)[1] * ufl.dx, bcs=[bc]).solve()

    before = reset_peak_memory()
    return seconds(solve), megabytes("VmHWM") - before


def averages() -> None:
    print_header("Cells", "δ/h", "Set-up, s", "A call, s", "Peak MB")
    V = fem.functionspace(mesh.create_unit_square(COMM, 708, 708), ("DG", 0))
    f = fem.Function(V)
    f.interpolate(lambda x: np.sin(9 * x[0]))
    for m in (3, 30):
        reset_peak_memory()
        made = []
        setup = seconds(
            lambda m=m, made=made: made.append(nl.Average(V, nl.ConstantKernel(m / 708)))
        )
        call = min(seconds(lambda made=made: made[0](f)) for _ in range(3))
        print_row(len(f.x.array), m, setup, call, round(megabytes("VmHWM")))
        made.clear()


if __name__ == "__main__":
    bodies = {
        "256 × 256 squares, δ = 3h": (mesh.create_unit_square(COMM, 256, 256), 3 / 256),
        "A block with a bore, δ = 2h": (part(0.05), 0.1),
    }
    print_header("Body", "Operator", "None, s", '"local", s', "Ratio")
    for name, body in bodies.items():
        boundaries(name, *body)
    print_header("Body", "Bond-based, s", "MB", "State-based: time ratio", "Memory ratio")
    for name, body in bodies.items():
        dim = body[0].topology.dim
        tiny = mesh.create_unit_square(COMM, 8, 8) if dim == 2 else part(0.25)
        for ratio in (None, 0.3):
            cantilever(tiny, 0.4, ratio)  # Loads the compiled loops.
        bonds, state = (cantilever(*body, ratio) for ratio in (None, 0.3))
        print_row(name, bonds[0], round(bonds[1]), *np.divide(state, bonds))
    averages()
