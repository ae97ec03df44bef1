"""Jobs with default settings, beside another version: `compare.py /its/bin/python [job ...]`.

The two take turns on one core, since a machine's speed drifts. Each figure is a median.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401  (it has to be imported before DOLFINx)

from common import (
    make_domain,
    make_form,
    megabytes,
    print_header,
    print_row,
    reset_peak_memory,
    sine_problem,
)
from dolfinx import fem
from fracture import glass

import dolfinx_nonlocal as nl

type Job = Callable[[], Callable[[], object]]  # Prepares a run, and returns what is timed.


def on_mesh(kind: str, n: int, m: float, is_solid: bool = False, solves: bool = False) -> Job:
    """From the function space on, an assembly or a whole solve with h = 1/n and δ = m h."""

    def run(domain: nl.Domain, horizon: float) -> object:
        shape = (domain.mesh.topology.dim,) if is_solid else ()
        a = make_form(fem.functionspace(domain.mesh, ("Lagrange", 1, shape)), horizon)
        return sine_problem(domain, a).solve() if solves else nl.assemble_matrix(a)

    small = min(n, 100 if kind in ("triangle", "unstructured") else 11)
    run(make_domain(kind, small, m), m / small)  # Loads the compiled code.
    domain = make_domain(kind, n, m)
    return lambda: lambda: run(domain, m / n)


def stepping(strength: float | None = None) -> Callable[[], object]:
    problem, end = glass(strength)
    return lambda: problem.advance(end)


# Each job's rounds.
JOBS: dict[str, tuple[int, Callable[[], Job]]] = {
    "triangles": (7, lambda: on_mesh("unstructured", 200, 2)),
    "wide": (3, lambda: on_mesh("unstructured", 64, 8)),
    "tetrahedra": (5, lambda: on_mesh("unstructured 3D", 14, 2)),
    "more tetrahedra": (3, lambda: on_mesh("unstructured 3D", 28, 2)),
    "solid": (3, lambda: on_mesh("unstructured 3D", 12, 2, is_solid=True)),
    "million": (1, lambda: on_mesh("triangle", 996, 2, solves=True)),
    "solid solve": (1, lambda: on_mesh("tetrahedron", 28, 2, is_solid=True, solves=True)),
    "softening": (5, lambda: lambda: stepping(strength=12e6)),
    "brittle": (5, lambda: stepping),
}


def serve(name: str) -> None:
    """Runs a job for each line of the input, and answers with its seconds and its peak in GB."""
    prepare = JOBS[name][1]()
    print(flush=True)
    for _ in sys.stdin:
        run = prepare()
        reset_peak_memory()
        start = time.perf_counter()
        run()
        print(json.dumps([time.perf_counter() - start, megabytes("VmHWM") / 1e3]), flush=True)


def compare(python: str, name: str) -> None:
    workers = [
        subprocess.Popen([own, __file__, "--serve", name], stdin=-1, stdout=-1, text=True)
        for own in (python, sys.executable)
    ]

    def measured(worker: subprocess.Popen) -> list[float]:
        print(file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    for worker in workers:
        worker.stdout.readline()  # It is ready.
    rounds = [list(map(measured, workers)) for _ in range(JOBS[name][0])]
    for worker in workers:
        worker.communicate()
    theirs, ours = (statistics.median(own[side][0] for own in rounds) for side in (0, 1))
    ratio = statistics.median(other[0] / own[0] for other, own in rounds)
    print_row(name, theirs, ours, ratio, *(gigabytes for _, gigabytes in rounds[-1]))


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(sys.argv[2])
    else:
        print_header("Job", "Other, s", "This, s", "Times faster", "Other, GB", "This, GB")
        for job in sys.argv[2:] or JOBS:
            compare(sys.argv[1], job)
