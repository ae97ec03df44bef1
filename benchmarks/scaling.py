"""How time and memory grow with the mesh and the ranks, the halo's size, and the start-up time."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI

from common import (
    MPIEXEC,
    cell_count,
    make_domain,
    print_header,
    print_row,
    seconds,
    time_assembly,
)
from dolfinx import fem

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.search.cells import survey
from dolfinx_nonlocal.search.halo import build_patch


def size() -> None:
    print_header("Mesh", "Unknowns", "µs a cell", "Matrix, MB", "Extra ÷ matrix")
    sizes = {"unstructured": (200, 640), "unstructured 3D": (14, 34), "triangle": (316, 1000)}
    for kind, n in [(name, n) for name in sizes for n in sizes[name]]:
        domain = make_domain(kind, n)
        V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        timing = time_assembly(V, 2 / n, repeats=2)
        print_row(
            kind,
            V.dofmap.index_map.size_global,
            1e6 * timing.seconds / cell_count(domain),
            round(timing.matrix_mb),
            timing.extra_mb / timing.matrix_mb,
        )


def _time_on_all_ranks() -> None:
    domain = nl.create_box(MPI.COMM_WORLD, [(0, 0), (1, 1)], 400, 2 / 400, perturbation=0.2)
    elapsed = time_assembly(fem.functionspace(domain.mesh, ("Lagrange", 1)), 2 / 400).seconds
    if MPI.COMM_WORLD.rank == 0:
        print(elapsed)


def _start(ranks: int, job: str) -> subprocess.Popen:
    command = [MPIEXEC, "-n", str(ranks), sys.executable, __file__, "--job", job]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def ranks() -> None:
    def times(*counts: int) -> list[float]:
        return [
            float(p.communicate()[0]) for p in [_start(c, "_time_on_all_ranks") for c in counts]
        ]

    # They take turns, so that a slow spell of the machine falls on them all.
    rounds = [[*times(1), *times(2), *times(1, 1)] for _ in range(3)]
    one, two, *pair = map(min, zip(*rounds, strict=True))
    print_header("One rank, s", "Two ranks, s", "Speed-up", "Speed-up of two independent processes")
    print_row(one, two, one / two, sum(one / elapsed for elapsed in pair))


def _halo_on_all_ranks() -> None:
    comm = MPI.COMM_WORLD
    for kind, side in (("triangle", 224), ("tetrahedron", 22)):
        dim = 2 if kind == "triangle" else 3
        n = round(side * comm.size ** (1 / dim))
        V = fem.functionspace(make_domain(kind, n, comm=comm).mesh, ("Lagrange", 1))
        geometry = survey(V.mesh)
        owned = len(geometry.sizes)
        patch = build_patch(V, geometry, 2 / n)
        most = comm.allreduce((len(patch.dofs) - owned) / owned, MPI.MAX)
        print_row(kind, comm.size, owned, 100 * most)


def halo() -> None:
    print_header("Mesh", "Ranks", "Cells a rank", "Largest halo, % of owned")
    for count in (2, 8):
        print(_start(count, "_halo_on_all_ranks").communicate()[0], end="", flush=True)


def startup() -> None:
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    print_header("README's script", "With empty caches, s", "Warm, s")
    for number, script in enumerate(re.findall(r"```python\n(.*?)```", readme, re.DOTALL), 1):
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | {"NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}
            run = partial(subprocess.check_output, [sys.executable, "-c", script], env=env)
            cold, *warm = (seconds(run) for _ in range(3))
        print_row(number, cold, min(warm))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", help="size, ranks, startup, or halo, which starts 8 ranks")
    job = parser.parse_args().job
    for name in [job] if job else ["size", "ranks", "startup"]:
        globals()[name]()
