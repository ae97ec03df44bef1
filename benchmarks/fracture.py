"""The stepping of explicit fracture: beside LAMMPS with h = Δx and δ = 3h, by size, on 2 ranks."""

import argparse
import functools
import itertools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from common import MPIEXEC, print_header, print_row, seconds
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl

HERE = Path(__file__).absolute().parent


def glass(strength: float | None = None, contact: bool = False) -> tuple[nl.DynamicProblem, float]:
    """The plate of demo_branching.py, and the time that it runs for."""
    domain = nl.mesh_domain(MPI.COMM_WORLD, HERE.parent / "demos/glass.geo", None, 1e-3 / 3)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    a = nl.peridynamics(V, nl.RationalKernel(1e-3), 72e9, plane="stress", boundary="cut")
    edges = mesh.locate_entities(domain.mesh, 2, lambda x: abs(x[1]) > 0.019)
    pull = 2e6 * ufl.dot(ufl.FacetNormal(domain.mesh), ufl.TestFunction(V))
    L = pull * domain.ds(domain.groups["pulled"])
    bonds = nl.Fracture(a, 3.8, strength=strength, unbreakable=edges)
    return nl.DynamicProblem(bonds, L, density=2440, contact=contact), 43e-6


def stretched(msh: mesh.Mesh) -> nl.DynamicProblem:
    """A body with h = 1 mm that is slowly stretched. Every bond is tested, and none breaks."""
    dim = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", 1, (dim,)))
    plane = "stress" if dim == 2 else None
    a = nl.peridynamics(V, nl.RationalKernel(3e-3), 72e9, plane=plane)
    velocity = fem.Function(V)
    velocity.interpolate(lambda x: 10 * x[:dim] * np.eye(dim)[:, :1])
    return nl.DynamicProblem(nl.Fracture(a, critical_stretch=0.01), density=2440, velocity=velocity)


def block() -> tuple[nl.DynamicProblem, float]:
    gmsh.initialize(["gmsh", "-v", "1"])
    gmsh.model.occ.addBox(0, 0, 0, 0.03, 0.03, 0.03)
    gmsh.model.occ.synchronize()
    msh = nl.mesh_domain(MPI.COMM_WORLD, gmsh.model, None, 1e-3).mesh
    gmsh.finalize()
    return stretched(msh), 3e-6


def lammps(executable: str, case: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [executable, "-in", f"in.{case}", "-var", "n", "30", "-log", f"{folder}/log"]
        printed = subprocess.check_output(command, cwd=HERE / "lammps", text=True)
    return float(re.findall(r"Loop time of (\S+)", printed)[-1])


def beside(executable: str | None) -> None:
    """The best of three runs each, taken in turns, since a machine's speed drifts."""
    print_header("Case", "Steps", "s", "ms a step", "LAMMPS, s", "Times faster")
    cases = {
        "glass": glass,
        "glass, softening": functools.partial(glass, strength=12e6),
        "glass, contact": functools.partial(glass, contact=True),
        "block": block,
    }
    times = {name: [] for name in cases}
    steps = {}
    for _, (name, case) in itertools.product(range(3), cases.items()):
        theirs = lammps(executable, name) if executable and name.isalpha() else np.nan
        problem, end = case()
        problem.advance(1e-12)  # Loads the compiled loops.
        times[name].append((seconds(functools.partial(problem.advance, end)), theirs))
        steps[name] = int(np.ceil(end / problem.dt))
    for name in cases:
        ours, theirs = np.min(times[name], axis=0).tolist()
        print_row(name, steps[name], ours, 1e3 * ours / steps[name], theirs, theirs / ours)


def square(n: int) -> None:
    comm = MPI.COMM_WORLD
    problem = stretched(mesh.create_rectangle(comm, [(0, 0), (n / 1e3, n / 1e3)], (n, n)))
    step = min(
        seconds(lambda: problem.advance(problem.time + 19.9 * problem.dt), comm) for _ in range(3)
    )
    tiles = problem._solid.body.elastic.tiles
    stored = sum(tile.stencil.elastic.nbytes for tile in tiles)
    bonds = sum(tile.counts().sum() for tile in tiles)
    print_row((n + 1) ** 2, comm.size, 1e9 * step / 20 / (n + 1) ** 2, float(stored / bonds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lammps", help="the absolute path of its executable, lmp")
    parser.add_argument("--square", type=int, help="times one square of so many cells a side")
    arguments = parser.parse_args()
    if arguments.square:
        square(arguments.square)
    else:
        beside(arguments.lammps)
        print_header("Nodes", "Ranks", "ns a node and step", "Bytes a directed bond")
        for n, ranks in [(316, 1), (1000, 1), (1000, 2)]:
            command = [MPIEXEC, "-n", str(ranks), sys.executable, __file__, "--square", str(n)]
            subprocess.check_call(command)
