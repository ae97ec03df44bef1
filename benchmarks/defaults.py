"""The measurements behind the default `outer` and `inner`: error against the exact outer rule."""

from mpi4py import MPI

import ufl
from common import (
    cell_count,
    make_domain,
    make_form,
    print_header,
    print_row,
    sine_error,
    time_assembly,
)
from dolfinx import fem

import dolfinx_nonlocal as nl

# ∫u for b = 1, g = 0 and δ = 0.1 on 20 × 20 triangles (δ = 2h), computed with nlfem 9c2f1b7.
NLFEM_INTEGRAL = 0.03962074


def percent_from_nlfem(quadrature: nl.Quadrature) -> float:
    domain = nl.create_box(MPI.COMM_SELF, [(0, 0), (1, 1)], 20, 0.1)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    L, bc = ufl.TestFunction(V) * domain.dx, nl.volume_constraint(0.0, V, domain)
    uh = nl.LinearProblem(make_form(V, 0.1, quadrature), L, bcs=[bc]).solve()
    return 100 * (fem.assemble_scalar(fem.form(uh * domain.dx)) / NLFEM_INTEGRAL - 1)


def compare(kind: str, n: int, inners: list[int], outers: list[tuple[int, bool]]) -> None:
    domain = make_domain(kind, n)
    V, is_flat = fem.functionspace(domain.mesh, ("Lagrange", 1)), domain.mesh.topology.dim == 2
    print(f"\n{kind}, h = 1/{n}")
    print_header(
        "inner",
        "outer",
        "Corrected",
        "µs a cell",
        "L2 error",
        "% from exact",
        *["% from nlfem"] * is_flat,
    )
    for inner in inners:
        exact = sine_error(domain, make_form(V, 2 / n, nl.Quadrature("exact", inner)))
        for outer, corrected in outers:
            quadrature = nl.Quadrature(outer, inner, corrected=corrected)
            cost = 1e6 * time_assembly(V, 2 / n, quadrature).seconds / cell_count(domain)
            error = sine_error(domain, make_form(V, 2 / n, quadrature))
            peer = [percent_from_nlfem(quadrature)] if is_flat else []
            print_row(inner, outer, corrected, cost, error, 100 * (error / exact - 1), *peer)


if __name__ == "__main__":
    compare("unstructured", 256, [3, 4], [(2, False), (8, False), (2, True), (8, True)])
    compare("unstructured 3D", 8, [3], [(2, False), (2, True)])
