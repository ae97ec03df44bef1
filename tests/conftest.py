"""Lets the same tests run in serial and under mpirun, and sorts them into quick and long ones."""

import itertools
import os
import sys
import tempfile
import time

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD
# Each cell type compiles its own loops, which takes longer than most tests do.
SLOW_CELLS = "interval", "quadrilateral", "tetrahedron", "hexahedron", "3D"


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, help="the most cases of each test, evenly spread")
    parser.addoption("--seeds", type=int, nargs=2, default=[0, 0], help="a sweep's first and last")


def pytest_generate_tests(metafunc):
    if metafunc.module.__name__.endswith("_sweeps"):
        first, last = metafunc.config.getoption("seeds")
        metafunc.parametrize("seed", range(first, last + 1))


def pytest_configure():
    # Ranks that shared a folder would race to clear old runs out of it.
    if COMM.size > 1:
        folder = os.path.join(tempfile.gettempdir(), f"pytest-{os.getuid()}-rank-{COMM.rank}")
        os.makedirs(folder, exist_ok=True)
        os.environ["PYTEST_DEBUG_TEMPROOT"] = folder


def pytest_report_teststatus(report):
    if COMM.rank > 0 and report.when == "call":
        return report.outcome, "", ""  # Rank 0's dots are enough.


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("ranks"):
            item.add_marker("serial")
        if item.get_closest_marker("ranks") or any(cell in item.name for cell in SLOW_CELLS):
            item.add_marker("validation")
    if COMM.size > 1:
        items[:] = [item for item in items if item.get_closest_marker("serial") is None]
    yield  # Selects by markers.
    if most := config.getoption("cases"):
        tests = (list(cases) for _, cases in itertools.groupby(items, lambda item: item.function))
        items[:] = [case for cases in tests for case in _spread(cases, most)]


def _spread(cases, most):
    count = min(most, len(cases))
    return [cases[(2 * i + 1) * len(cases) // (2 * count)] for i in range(count)]


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    # A rank that went on alone after a failure would leave the others waiting.
    if report.failed and COMM.size > 1:
        message = f"\nRank {COMM.rank} failed {report.nodeid}\n{report.longreprtext}\n"
        os.write(sys.__stderr__.fileno(), message.encode())
        time.sleep(1)
        COMM.Abort(1)
