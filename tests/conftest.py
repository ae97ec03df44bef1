"""Lets the same tests run in serial and under mpirun, and sorts them into quick and long ones."""

import gc
import itertools
import os
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD
TESTS = Path(__file__).parent
# Each cell type compiles its own loops, which takes longer than most tests do.
OTHER_CELLS = {"interval", "quadrilateral", "tetrahedron", "hexahedron"}
# FFCx builds hundreds of small forms, in this process and in those that it starts.
os.environ["XDG_CONFIG_HOME"] = str(TESTS / "config")
gc.set_threshold(50_000)  # Compiling makes many objects, which would be searched again and again.
if "PYTEST_XDIST_WORKER" in os.environ:
    gc.disable()  # A worker has a second thread, in which freeing a mesh's communicator may hang.


def pytest_runtest_logfinish():
    if not gc.isenabled() and gc.get_count()[0] > 50_000:
        gc.collect(1)


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, help="the most cases of each test")
    parser.addoption("--long-cases", type=int, help="the same for validation and other cells alone")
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
        if _other_cells(item):
            item.add_marker("other_cells")
        if {"fracture", "mechanics"} & set(item.path.relative_to(TESTS).parts):
            item.add_marker("fracture")
        if item.get_closest_marker("ranks"):
            item.add_marker("serial")
        if item.get_closest_marker("ranks") or item.get_closest_marker("lengthy"):
            item.add_marker("validation")
    if COMM.size > 1:
        items[:] = [item for item in items if item.get_closest_marker("serial") is None]
    yield  # Selects by markers.
    tests = (list(cases) for _, cases in itertools.groupby(items, lambda item: item.function))
    items[:] = [case for cases in tests for case in _chosen(config, cases)]


def _other_cells(item):
    """The cell types besides triangles that a case's parameters name."""
    values = list(item.callspec.params.values()) if hasattr(item, "callspec") else []
    for value in values:
        if isinstance(value, tuple | list):
            values.extend(value)
    return OTHER_CELLS.intersection(value for value in values if isinstance(value, str))


def _chosen(config, cases):
    """As many of a test's cases as the options allow, evenly spread."""
    most = config.getoption("cases")
    is_sampled = all(map(_is_long, cases)) and not cases[0].get_closest_marker("every_case")
    if is_sampled and config.getoption("long_cases"):
        most = config.getoption("long_cases")
        least = min(map(_rarity, cases))  # Loops for two cell types compile sooner than for five.
        cases = [case for case in cases if _rarity(case) == least]
    count = min(most or len(cases), len(cases))
    return [cases[(2 * i + 1) * len(cases) // (2 * count)] for i in range(count)]


def _is_long(case):
    return bool(case.get_closest_marker("validation") or case.get_closest_marker("other_cells"))


def _rarity(case):
    """0 for a case on triangles, 1 for one on tetrahedra, and 2 for any other."""
    return max((1 + (cell != "tetrahedron") for cell in _other_cells(case)), default=0)


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    # A rank that went on alone after a failure would leave the others waiting.
    if report.failed and COMM.size > 1:
        message = f"\nRank {COMM.rank} failed {report.nodeid}\n{report.longreprtext}\n"
        os.write(sys.__stderr__.fileno(), message.encode())
        time.sleep(1)
        COMM.Abort(1)
