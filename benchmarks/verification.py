"""The figures of docs/verification.md that are not the paper's. It also runs under mpirun."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from common import make_domain, make_form, print_header, print_row, sine_error
from dolfinx import fem

import dolfinx_nonlocal as nl

COMM = MPI.COMM_WORLD
RULES = [nl.Quadrature(), nl.Quadrature(outer="exact")]
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
# ∫u for b = 1, g = 0 and δ = 0.1.
PEERS = [
    ("nlfem 9c2f1b7", 2, 20, nl.ConstantKernel(0.1), "Lagrange", 0.03962074),
    ("nlfem 9c2f1b7", 2, 40, nl.ConstantKernel(0.1), "Lagrange", 0.04112849),
    ("nlfem, extrapolated to h = 0", 2, 40, nl.ConstantKernel(0.1), "DG", 0.043193),
    ("PyNucleus 547fa40", 1, 160, nl.ConstantKernel(0.1), "Lagrange", 0.09814979),
    ("PyNucleus 547fa40", 1, 320, nl.FractionalKernel(0.1, 0.75), "Lagrange", 0.08710449),
]


def other_codes() -> None:
    print_header(
        "Code", "Dimension", "1/h", "Kernel", "Our space", "Its ∫u", "Default, %", "Exact, %"
    )
    for code, dim, n, kernel, family, expected in PEERS:
        domain = nl.create_box(COMM, [[0] * dim, [1] * dim], n, kernel.horizon)
        V, differences = fem.functionspace(domain.mesh, (family, 1)), []
        for rule in RULES:
            a, L = nl.diffusion(V, kernel, quadrature=rule), ufl.TestFunction(V) * domain.dx
            uh = nl.LinearProblem(a, L, bcs=[nl.volume_constraint(0.0, V, domain)]).solve()
            total = COMM.allreduce(fem.assemble_scalar(fem.form(uh * domain.dx)))
            differences.append(f"{100 * (total / expected - 1):+.3f}")
        print_row(code, dim, n, type(kernel).__name__, family, str(expected), *differences)


def patch_error(domain: nl.Domain, horizon: float, shape: tuple, rule: nl.Quadrature) -> float:
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, shape))
    exact = fem.Function(V)
    exact.interpolate(lambda x: np.cos(np.arange(9).reshape(3, 3))[: V.dofmap.bs] @ x)
    L = ufl.inner(fem.Constant(domain.mesh, np.zeros(shape)), ufl.TestFunction(V)) * domain.dx
    bcs = [nl.volume_constraint(exact, V, domain)]
    uh = nl.LinearProblem(make_form(V, horizon, rule), L, bcs=bcs, petsc_options=DIRECT).solve()
    return COMM.allreduce(np.abs(uh.x.array - exact.x.array).max(initial=0), MPI.MAX)


def patch_tests() -> None:
    print_header("Mesh", "1/h", "The plain rule", "Default", "Default, peridynamics", "Exact")
    cases = [("perturbed interval", 100), ("triangle", 32), ("unstructured", 32)]
    for kind, n in [*cases, ("tetrahedron", 5), ("unstructured 3D", 5)]:
        domain = make_domain(kind, n, comm=COMM)
        dim = domain.mesh.topology.dim
        plain, vector = nl.Quadrature(8 if dim < 3 else 2), (dim,)
        runs = [((), plain), ((), RULES[0]), (vector, RULES[0]), ((), RULES[1])]
        print_row(kind, n, *(f"{patch_error(domain, 2 / n, *run):.0e}" for run in runs))


def convergence() -> None:
    print_header("Mesh", "1/h", "Default", "Rate", "Exact", "Rate")
    for kind, sizes in (
        ("unstructured", [32, 64, 128, 256]),
        ("perturbed interval", [800, 1600, 3200, 6400]),
    ):
        before = []
        for n in sizes:
            domain = make_domain(kind, n, comm=COMM)
            V = fem.functionspace(domain.mesh, ("Lagrange", 1))
            errors = [sine_error(domain, make_form(V, 2 / n, rule)) for rule in RULES]
            rates = [f"{math.log2(a / b):.2f}" for a, b in zip(before, errors, strict=False)] or [
                "",
                "",
            ]
            print_row(kind, n, f"{errors[0]:.3e}", rates[0], f"{errors[1]:.3e}", rates[1])
            before = errors


if __name__ == "__main__":
    other_codes()
    patch_tests()
    convergence()
