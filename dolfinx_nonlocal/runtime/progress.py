"""A progress bar for terminals, and the phases' entries in DOLFINx's timing table."""

import os
import stat
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from dolfinx.common import Timer
from tqdm import tqdm

PHASES = ("halo", "search", "integration", "correction", "insertion")
DELAY = 2.0  # Seconds before a bar appears.
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")


@contextmanager
def progress_bar(
    rank: int, total: int | None, activity: str = "Assembling", unit: str = "cells"
) -> Iterator[Callable[[int], object]]:
    """Yields a function that advances a bar over rank 0's work, shown in a terminal if slow."""
    if rank > 0 or not _in_terminal():
        yield lambda done: None  # Even a disabled tqdm starts a thread.
        return
    # A fixed size, since a terminal behind mpirun or Docker may report none, which hides the bar.
    with tqdm(
        desc=activity, total=total, unit=f" {unit}", delay=DELAY, leave=False, ncols=79, nrows=24
    ) as bar:
        yield bar.update


@contextmanager
def notice(activity: str) -> Iterator[None]:
    """Says in a terminal what is going on, if it turns out to take long."""
    timer = threading.Timer(DELAY, print, [f"{activity} ..."], {"file": sys.stderr, "flush": True})
    if _in_terminal():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def report(rank: int, line: str, is_result: bool = False) -> None:
    """Shows a step of a long task on stderr: a result always, and anything else in a terminal."""
    if rank == 0 and (is_result or _in_terminal()):
        print(line, file=sys.stderr, flush=True)


def _in_terminal() -> bool:
    """Whether stderr ends in a terminal. Under mpirun it is a pipe, so the launcher's counts."""
    try:
        if sys.stderr.isatty():
            return True
        if not stat.S_ISFIFO(os.fstat(sys.stderr.fileno()).st_mode):
            return False
        pid = os.getppid()
        for _ in range(2):  # MPICH puts a proxy between its launcher and the ranks.
            process = Path("/proc", str(pid))
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(process / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
            pid = int((process / "stat").read_text().rpartition(")")[2].split()[1])
    except (AttributeError, OSError, ValueError):
        pass
    return False


class Phases:
    """Times phases that take turns, and records each once as "Nonlocal assembly: <phase>"."""

    def __init__(self) -> None:
        self._timers = {phase: Timer(f"Nonlocal assembly: {phase}") for phase in PHASES}
        for timer in self._timers.values():
            timer.stop()
        self._current = self._timers[PHASES[0]]

    def __enter__(self) -> Self:
        self._current.resume()
        return self

    def switch(self, phase: str) -> None:
        """Charges the time from now on to this phase."""
        self._current.stop()
        self._current = self._timers[phase]
        self._current.resume()

    def __exit__(self, *error: object) -> None:
        self._current.stop()
        for timer in self._timers.values():
            timer.flush()
