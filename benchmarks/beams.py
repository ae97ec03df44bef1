"""Whole load curves of concrete beams: the peak against a cohesive crack's, and the time."""

import argparse
import resource
import sys
import time
from pathlib import Path

from common import print_header, print_row

sys.path.append(str(Path(__file__).absolute().parents[1] / "demos"))
from specimens import beam

# By softening and notch, then by depth. From a separate solver; tests/cohesive.py agrees to 0.1%.
COHESIVE = {
    ("exponential", 0.5): {50: 1239, 100: 2192, 400: 6378},
    ("exponential", 0.2): {50: 3033, 100: 5325, 400: 15247},
    ("exponential", 0): {50: 4771, 100: 8514, 400: 26916},
    ("linear", 0.5): {50: 1354, 100: 2427},
    ("linear", 0): {50: 5208, 100: 9369},
}


def row(softening: str, notch: float, depth: int, horizon: float, **options: float) -> None:
    """The time is that of the trace, without the mesh and the set-up."""
    problem, _, force = beam(depth, notch, horizon, 0.1432, softening, **options)
    start = time.perf_counter()
    peak = max(problem.trace(force))
    seconds = time.perf_counter() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    ratio = f"{peak / COHESIVE[softening, notch][depth]:.3f}"
    print_row(softening, notch, depth, horizon, len(problem.u.x.array), ratio, seconds, megabytes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--solid", action="store_true", help="beams of tetrahedra, for some minutes"
    )
    is_solid = parser.parse_args().solid
    print_header("Softening", "Notch", "Depth", "δ", "Unknowns", "Peak ÷ cohesive", "s", "MB")
    if is_solid:
        row("linear", 0.5, 50, 3.5, slice_width=10)
        row("exponential", 0.2, 100, 7, slice_width=20)
        for width in (8, 16, 30):
            row("exponential", 0.5, 50, 4.5, slice_width=width)
    else:
        for (softening, notch), peaks in COHESIVE.items():
            for depth in peaks:
                row(softening, notch, depth, 0.06 * depth)
