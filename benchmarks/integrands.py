"""Integrands in UFL beside a built-in operator's matrix, with the same rule."""

import itertools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

from mpi4py import MPI

import ufl
from common import make_form, print_header, print_row
from dolfinx import fem, jit, mesh

import dolfinx_nonlocal as nl


def best(function: Callable[[], object], change: Callable[[], None], times: int) -> float:
    """The least time of some calls, before each of which the data change."""
    seconds = []
    for _ in range(times):
        change()
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def residual(
    msh: mesh.Mesh, kernel: nl.Kernel, rule: nl.Quadrature, shape: tuple[int, ...] = ()
) -> tuple[fem.Function, ufl.Form]:
    """That of diffusion plus the 4-Laplacian, or for a vector that of bonds with Green's strain."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1, shape)))
    u.interpolate(lambda x: 0.1 * (x + x[1] ** 2)[: u.function_space.dofmap.bs])
    z, dB = ufl.jump(ufl.SpatialCoordinate(msh)), nl.BondMeasure(msh, kernel, quadrature=rule)
    if shape:
        return u, ufl.derivative(ufl.dot(ufl.jump(u), 2 * z + ufl.jump(u)) ** 2 / z**2 / 8 * dB, u)
    return u, ufl.derivative((ufl.jump(u) ** 2 / 2 + ufl.jump(u) ** 4 / z**2 / 4) * dB, u)


def compare(cell: str, n: int, ratio: float, outer: str, kind: str) -> None:
    create = (
        mesh.create_unit_cube if cell in ("tetrahedron", "hexahedron") else mesh.create_unit_square
    )
    msh = create(MPI.COMM_SELF, *[n] * (2 + (create is mesh.create_unit_cube)), mesh.CellType[cell])
    kernel, rule = nl.ConstantKernel(ratio / n), nl.Quadrature(outer)
    u, F = residual(msh, kernel, rule, (msh.topology.dim,) if kind == "vector" else ())
    J = ufl.derivative(F, u)
    a = make_form(u.function_space, kernel.horizon, rule)

    def change() -> None:
        u.x.array[:] *= 1.01

    def forget() -> None:
        a.terms[0]._made_from.forget()  # The rule stays chosen, as it does for the measure.

    times = 4 if len(u.x.array) < 5e5 else 2
    matrix = best(lambda: nl.assemble_matrix(a), forget, times)
    jacobian = best(lambda: nl.assemble_matrix(J), change, times)
    vector = best(lambda: nl.assemble_vector(F), change, times + 1)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print_row(
        cell,
        kind,
        outer,
        len(u.x.array),
        ratio,
        matrix,
        jacobian / matrix,
        vector / matrix,
        gigabytes,
    )


def compiling() -> None:
    """A new form's first residual and Jacobian, with FFCx's cache empty."""
    with tempfile.TemporaryDirectory() as folder:
        jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"] = (folder, "")
        start = time.perf_counter()
        u, F = residual(
            mesh.create_unit_square(MPI.COMM_SELF, 8, 8), nl.ConstantKernel(0.3), nl.Quadrature()
        )
        nl.assemble_vector(F)
        nl.assemble_matrix(ufl.derivative(F, u))
        print(f"\nA new residual and its Jacobian compile in {time.perf_counter() - start:.1f} s.")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compare(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), *sys.argv[4:])
    else:
        print_header(
            "Cell", "u", "Rule", "Unknowns", "δ/h", "Matrix, s", "Jacobian", "Residual", "GB"
        )
        planar = [("triangle", 150, 2), ("triangle", 75, 4), ("quadrilateral", 150, 2)]
        cases = [(*case, "exact") for case in planar[::2]]
        cases += [(*case, "lattice") for case in [*planar, ("tetrahedron", 14, 2)]]
        for case, kind in itertools.product(cases, ("scalar", "vector")):
            subprocess.check_call([sys.executable, __file__, *map(str, case), kind])
        compiling()
