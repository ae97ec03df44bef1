"""Everything between a function space and its PETSc matrix, by phase, on one core."""

import math

from mpi4py import MPI  # noqa: F401  (it has to be imported before DOLFINx)

from common import (
    PHASES,
    RULES,
    cell_count,
    make_domain,
    make_form,
    megabytes,
    print_header,
    print_row,
    reset_peak_memory,
    seconds,
    sine_problem,
    time_assembly,
    time_local,
)
from dolfinx import fem

D, P = "diffusion", "peridynamics"
ALL = [(D, "lattice"), (P, "lattice"), (D, "default"), (P, "default")]
# The mesh, 1/h, δ/h, and what to assemble on it.
CASES = [
    ("unstructured", 160, 2, ALL),
    ("unstructured", 48, 8, ALL[::2]),
    ("unstructured 3D", 12, 2, ALL),
    ("unstructured 3D", 4, 2, [(D, "exact")]),
]


def measure(kind: str, n: int, m: float, runs: list[tuple[str, str]]) -> None:
    domain = make_domain(kind, n, m)
    cells, dim = cell_count(domain), domain.mesh.topology.dim
    spaces = {
        name: fem.functionspace(domain.mesh, ("Lagrange", 1, shape))
        for name, shape in ((D, ()), (P, (dim,)))
    }
    # The runs take turns, so that a slow spell of the machine falls on them all.
    timings, local = {run: [] for run in runs}, math.inf
    for _ in range(3):
        local = min(local, time_local(spaces[D]))
        for operator, rule in runs:
            timings[operator, rule].append(time_assembly(spaces[operator], m / n, RULES[rule], 1))
    for operator, rule in runs:
        V, timing = spaces[operator], min(timings[operator, rule], key=lambda t: t.seconds)
        cost = 1e6 * timing.seconds / cells
        reset_peak_memory()
        problem = sine_problem(domain, make_form(V, m / n, RULES[rule]))
        solve = 1e6 * seconds(problem.solve) / cells
        shares = [round(100 * phase / timing.seconds) for phase in timing.phases]
        print_row(
            *(kind, cells, m, operator, rule, cost, round(timing.seconds / local)),
            *(" / ".join(map(str, shares)), solve, problem.solver.getIterationNumber()),
            round(megabytes("VmHWM")),
        )
        del problem


if __name__ == "__main__":
    print("'× local' is against DOLFINx's scalar P1 stiffness matrix on the same mesh.")
    print(f"The phases are {' / '.join(PHASES)}; the rest is checking the mesh and copying.")
    print_header(
        *("Mesh", "Cells", "δ/h", "Operator", "Rule", "µs a cell", "× local"),
        *("Phases, %", "Solve, µs a cell", "Iterations", "Peak MB"),
    )
    for case in CASES:
        measure(*case)
