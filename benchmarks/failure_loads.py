"""`failure_load` on coarse meshes, beside cohesive cracks. Arguments choose rows."""

import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from common import print_header, print_row
from dolfinx import fem

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.mechanics.failure.result import Failure

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from coarse_parts import beam, brazilian_disc, gregoire, l_panel, strip_with_hole


def tested(shape: tuple, notch: tuple, modulus: float, strength: float, energy: float) -> dict:
    material = {
        "youngs_modulus": modulus,
        "poissons_ratio": 0.2,
        "strength": strength,
        "energy": energy,
    }
    return beam(*shape, notch) | material


# The cohesive cracks' peaks are from a separate finite element solver.
PEAKS = {
    "exponential": {0.5: (1239, 2192, 6378), 0.2: (3033, 5325, 15247), 0: (4771, 8514, 26916)},
    "linear": {0.5: (1354, 2427), 0: (5208, 9369)},
}
CASES = {
    f"{softening}-{notch}-{depth}": (
        partial(gregoire, depth, notch),
        {"softening": softening},
        peak,
    )
    for softening, rows in PEAKS.items()
    for notch, peaks in rows.items()
    for depth, peak in zip((50, 100, 400), peaks, strict=False)
} | {
    "Gregoire-50": (partial(gregoire, 50, 0.5, 0.065), {}, 1074),
    "Gregoire-100": (partial(gregoire, 100, 0.2, 0.065), {}, 4456),
    "Rots": (partial(tested, (100, 450, 450, 100), (50, 5), 20e3, 2.4, 0.113), {}, 1492),
    "Hoover-93": (partial(tested, (93, 202, 224, 40), (27.9, 1.5), 34400, 3.94, 0.104), {}, 3369),
    "Hoover-215": (partial(tested, (215, 469, 516, 40), (64.5, 1.5), 34400, 3.94, 0.104), {}, 6328),
    "Carpinteri-5.2": (
        partial(tested, (200, 1200, 1400, 100), (0, 0), 22199, 5.2, 0.113),
        {},
        13050,
    ),
    "Carpinteri-2.8": (
        partial(tested, (200, 1200, 1400, 100), (0, 0), 22199, 2.8, 0.113),
        {},
        8283,
    ),
    "Winkler": (l_panel, {}, 7219),  # As measured.
    "PMMA": (strip_with_hole, {}, 27.8),
    "Brazilian": (brazilian_disc, {}, 471.2),  # The textbook's formula.
    "solid": (partial(gregoire, 50, 0.5, is_solid=True), {}, 1239),
}


def by_hand(failure: Failure, keywords: dict) -> float:
    """The time of one trace with the last δ, mesh and zone."""
    start = time.perf_counter()
    domain, horizon = failure.domain, failure.horizon
    zone = failure.fracture._solid.body.zone
    V = fem.functionspace(domain.mesh, failure.problem.u.ufl_element())
    elastic = {name: keywords[name] for name in ("youngs_modulus", "poissons_ratio", "plane")}
    a = nl.peridynamics(V, nl.RationalKernel(horizon), boundary="local", zone=zone, **elastic)
    names = keywords.keys() & {"energy", "strength", "softening", "cracks"}
    fracture = nl.Fracture(a, **{name: keywords[name] for name in names})
    factor = fem.Constant(domain.mesh, 0.0)
    problem = nl.QuasiStaticProblem(fracture, **keywords["loading"](domain, V, factor))
    with warnings.catch_warnings(action="ignore"):
        peak = max(problem.trace(factor, until=0.95))
    assert abs(peak - failure.load) < failure.error, "It has ended before its peak."
    return time.perf_counter() - start


if __name__ == "__main__":
    nl.failure_load(**gregoire(50, 0), tolerance=1)  # Loads the compiled code.
    columns = "Load", "Error", "Over the reference", "Levels", "δ", "Unknowns"
    print_header("Specimen", *columns, "s", "Over one trace", "GB")
    for name in sys.argv[1:] or CASES:
        arguments, options, reference = CASES[name]
        keywords = arguments() | options
        start = time.perf_counter()
        failure = nl.failure_load(**keywords)
        seconds = time.perf_counter() - start
        ratios = " ".join(f"{load / reference:.3f}" for load in failure.levels.values())
        size = failure.problem.u.x.index_map.size_global * failure.problem.u.x.block_size
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        loads = f"{failure.load:.5g}", failure.error, f"{failure.load / reference:.3f}", ratios
        ratio = seconds / by_hand(failure, keywords)
        print_row(name, *loads, failure.horizon, size, seconds, ratio, gigabytes)
