"""A progress bar for terminals, and the phases' entries in DOLFINx's timing table."""

import os
import stat
import sys
from pathlib import Path
from typing import Self

from dolfinx.common import Timer
from tqdm import tqdm

PHASES = ("halo", "search", "integration", "insertion")
DELAY = 2.0  # Seconds before a bar appears.
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")


def progress_bar(rank: int, cells: int) -> tqdm:
    """A bar over rank 0's cells, which shows only in a terminal and only for a long assembly."""
    hidden = rank > 0 or not _in_terminal()
    return tqdm(
        desc="Assembling", total=cells, unit=" cells", delay=DELAY, leave=False, disable=hidden
    )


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

    def __enter__(self) -> Self:
        self._timers = {phase: Timer(f"Nonlocal assembly: {phase}") for phase in PHASES}
        for timer in self._timers.values():
            timer.stop()
        self._current = self._timers[PHASES[0]]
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
