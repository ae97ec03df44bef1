"""How much memory a process may use, and how it is given back."""

import contextlib
import ctypes
import os
import resource
from pathlib import Path, PurePosixPath

from mpi4py import MPI

from petsc4py import PETSc

_LASTING: dict[tuple[int, ...], MPI.Comm] = {}


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """The communicator for a new PETSc object on these ranks. Frees the objects dropped so far.

    In parallel, petsc4py only queues a dropped object on its communicator. Each mesh has one of its
    own, whose queue nobody would visit again, so all meshes on the same ranks share this one.
    """
    group = comm.Get_group()
    world = MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(range(comm.size), world))
    group.Free()
    world.Free()
    if ranks not in _LASTING:
        _LASTING[ranks] = comm.Dup()
    PETSc.garbage_cleanup(_LASTING[ranks])
    return _LASTING[ranks]


def collect_petsc_garbage(comm: MPI.Comm) -> None:
    """Frees the PETSc objects that were dropped, to make room for a large one. Collective."""
    petsc_comm(comm)


def release_freed_memory() -> None:
    """Returns to the system what glibc has kept of freed arrays. Elsewhere it does nothing."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def memory_limits(root: Path = Path("/")) -> dict[str, int]:
    """Each limit that this process is under, in bytes, by a name that its fellows share.

    They are the machine's, those of the process's control group and the groups above it, and what
    `ulimit -v` leaves of the process's own address space.
    """
    machine = MPI.Get_processor_name()
    limits = {machine: os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    lines = ["0::/", "1:memory:/"]
    with contextlib.suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            file = root / "sys/fs/cgroup" / folder / group / name
            with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit.
                limits[f"{machine}:{file}"] = int(file.read_text())
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):
            pages = int((root / "proc/self/statm").read_text().split()[0])
            addresses -= pages * resource.getpagesize()
        limits[f"{machine}:{os.getpid()}"] = addresses
    return limits
