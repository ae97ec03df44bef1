"""Lets the same tests run in serial and under mpirun."""

import os
import sys
import tempfile
import time

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


def pytest_configure():
    # Ranks that shared a folder would race to clear old runs out of it.
    if COMM.size > 1:
        folder = os.path.join(tempfile.gettempdir(), f"pytest-{os.getuid()}-rank-{COMM.rank}")
        os.makedirs(folder, exist_ok=True)
        os.environ["PYTEST_DEBUG_TEMPROOT"] = folder


def pytest_report_teststatus(report):
    if COMM.rank > 0 and report.when == "call":
        return report.outcome, "", ""  # Rank 0's dots are enough.


def pytest_collection_modifyitems(items):
    if COMM.size > 1:
        items[:] = [item for item in items if item.get_closest_marker("serial") is None]


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    # A rank that went on alone after a failure would leave the others waiting.
    if report.failed and COMM.size > 1:
        message = f"\nRank {COMM.rank} failed {report.nodeid}\n{report.longreprtext}\n"
        os.write(sys.__stderr__.fileno(), message.encode())
        time.sleep(1)
        COMM.Abort(1)
