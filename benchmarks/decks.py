"""The time and memory of reading Abaqus decks of hexahedra with a hundred sets, by size."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import print_header, print_row, seconds

import dolfinx_nonlocal as nl


def write(path: Path, n: int) -> None:
    """A cube with 50 sets of cells and 50 of nodes, each a random twentieth of all."""
    random = np.random.default_rng(0)
    nodes = 1 + np.arange((n + 1) ** 3).reshape(n + 1, n + 1, n + 1)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    cells = [nodes[i : n + i, j : n + j, k : n + k].ravel() for k in (0, 1) for i, j in square]
    with path.open("w") as file:
        file.write("*Node\n")
        rows = np.column_stack([nodes.ravel(), np.indices(nodes.shape).reshape(3, -1).T])
        np.savetxt(file, rows, "%d, %.8e, %.8e, %.8e")
        file.write("*Element, type=C3D8, elset=all\n")
        np.savetxt(file, np.column_stack([1 + np.arange(n**3), *cells]), "%d", ", ")
        for number in range(100):
            kind, count = ("elset", n**3) if number % 2 else ("nset", nodes.size)
            file.write(f"*{kind}, {kind}=set{number}\n")
            members = random.choice(count, (count // 320, 16), replace=False)
            np.savetxt(file, 1 + members, "%d", ", ")


def read(path: Path, cells: int) -> None:
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    time = seconds(lambda: nl.read_domain(MPI.COMM_WORLD, path))
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    print_row(cells, path.stat().st_size // 2**20, time, 1e6 * time / cells, kilobytes / cells)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        read(Path(sys.argv[1]), int(sys.argv[2]))
    else:
        print_header("Cells", "File, MB", "s", "µs a cell", "kB a cell")
        with tempfile.TemporaryDirectory() as folder:
            for n in (50, 70, 100):
                write(Path(folder, "cube.inp"), n)
                subprocess.check_call([sys.executable, __file__, f"{folder}/cube.inp", str(n**3)])
