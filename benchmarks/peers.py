"""Time and error beside nlfem (Klar, Vollmann and Schulz) on the same meshes, with δ = 2h."""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (it has to be imported before DOLFINx)

import basix
import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import (
    OUTPUT,
    RULES,
    cell_count,
    make_domain,
    make_form,
    print_header,
    print_row,
    sine,
    sine_error,
    time_assembly,
)
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import cg

import dolfinx_nonlocal as nl

CASES = {
    "unstructured": [32, 64, 256],
    "unstructured 3D": [6, 12],
}


def run_nlfem(python: str, domain: nl.Domain, V: fem.FunctionSpace, horizon: float) -> tuple:
    """Its time and the sine problem's error at its fastest convergent setting, on one core."""
    dim, cell = domain.mesh.topology.dim, domain.mesh.basix_cell()
    labels = np.ones(cell_count(domain), np.int64)
    labels[domain.collar_cells] = -1
    # 3 × 1 points on triangles, and 4 × 4 on tetrahedra.
    outer, inner = basix.make_quadrature(cell, 2), basix.make_quadrature(cell, dim - 1)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder, "request.npz"),
            points=V.tabulate_dof_coordinates()[:, :dim],
            cells=V.dofmap.list.astype(np.int64),
            labels=labels,
            horizon=horizon,
            outer_points=outer[0],
            outer_weights=outer[1],
            inner_points=inner[0],
            inner_weights=inner[1],
        )
        command = [
            python,
            "-Wignore",
            Path(__file__).with_name("call_nlfem.py").absolute(),
            "request.npz",
            "A.npz",
        ]
        one_core = os.environ | {"OMP_NUM_THREADS": "1"}
        printed = subprocess.check_output(command, cwd=folder, env=one_core, text=True)
        A = sparse.load_npz(Path(folder, "A.npz"))

    exact, source = sine(domain)
    uh, bc = fem.Function(V), nl.volume_constraint(exact, V, domain)
    bc.set(uh.x.array)
    free = np.setdiff1d(np.arange(A.shape[0]), bc.dof_indices()[0])
    b = (
        fem.assemble_vector(fem.form(source * ufl.TestFunction(V) * domain.dx)).array
        - A @ uh.x.array
    )
    uh.x.array[free], failed = cg(A[free][:, free], b[free], rtol=1e-10)
    return float(printed.split()[-1]), np.nan if failed else nl.error_norm(uh, exact, domain)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that can import nlfem")
    python = parser.parse_args().python
    python = os.path.abspath(python) if os.sep in python else python
    figure, axes = plt.subplots(1, len(CASES), figsize=(11, 3.6), layout="constrained")
    print_header("Mesh", "1/h", "Cells", "Rule", "s", "Error", "Times faster than nlfem")
    for axis, (kind, sizes) in zip(axes, CASES.items(), strict=True):
        curves = {name: [] for name in [*RULES, "nlfem"]}
        for n in sizes:
            domain = make_domain(kind, n)
            V = fem.functionspace(domain.mesh, ("Lagrange", 1))
            for name, quadrature in RULES.items():
                if name != "exact" or domain.mesh.topology.dim == 2:
                    # The median, since nlfem's one long run averages over the machine's noise too.
                    runs = [time_assembly(V, 2 / n, quadrature, 1).seconds for _ in range(3)]
                    error = sine_error(domain, make_form(V, 2 / n, quadrature))
                    curves[name].append((float(np.median(runs)), error))
            curves["nlfem"].append(run_nlfem(python, domain, V, 2 / n))
        for name, curve in curves.items():
            if curve:
                elapsed, error = curve[-1]
                ratio = curves["nlfem"][-1][0] / elapsed
                print_row(kind, n, cell_count(domain), name, elapsed, f"{error:.3e}", ratio)
        for index, (name, curve) in enumerate(curves.items()):
            if curve:
                axis.loglog(*zip(*curve, strict=True), "o-", color=f"C{index}", label=name)
        axis.set(title=kind, xlabel="assembly time, s")
    axes[0].set_ylabel("L2 error of the sine problem")
    axes[0].legend(loc="lower left", fontsize=8)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "error_against_time.png", dpi=90)


if __name__ == "__main__":
    main()
