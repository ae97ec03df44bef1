"""MPI helpers: errors that reach every rank, and exchanges of arrays."""

import math
import pickle
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raises on every rank what the block raised on any. The block must not be collective."""
    error = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
        raise error if error is not None and comm.rank == first else shared


def _portable(error: BaseException | None) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def interruptions(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Holds Ctrl-C back. Yields a collective function that raises it on every rank."""
    pressed: list[int] = []

    def check() -> None:
        if anywhere(comm, bool(pressed)):
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    holds = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if holds:
        signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield check
    finally:
        if holds:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def anywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    """Whether the condition holds on some rank."""
    return comm.allreduce(bool(condition), MPI.LOR)


def require_finite(comm: MPI.Comm, values: np.ndarray, name: str) -> None:
    """Raises on every rank if any rank holds a NaN or an infinity."""
    if anywhere(comm, not np.isfinite(values).all()):
        raise ValueError(
            f"{name} holds NaN or infinite values. Check it for a division by zero, or a root "
            "or logarithm of a negative number, in the collar too."
        )


def exchange(
    comm: MPI.Comm, counts: np.ndarray, arrays: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Sends the next `counts[r]` rows of each array to rank r.

    Returns:
        The number of rows that each rank sent here, and those rows.
    """
    counts = np.asarray(counts, dtype=np.int64)
    incoming = np.empty_like(counts)
    comm.Alltoall(counts, incoming)
    received = []
    for array in arrays:
        width = math.prod(array.shape[1:])
        rows = np.empty((incoming.sum(), *array.shape[1:]), array.dtype)
        comm.Alltoallv([np.ascontiguousarray(array), counts * width], [rows, incoming * width])
        received.append(rows)
    return incoming, received


def require_same(comm: MPI.Comm, value: Any, name: str) -> Any:
    """Rank 0's value, if the other ranks' agree with it; floats may differ by round-off."""
    first, *others = comm.allgather(value)
    for rank, other in enumerate(others, 1):
        if not _agree(first, other):
            raise ValueError(
                f"{name} differs between ranks: {first!r} on rank 0, but {other!r} on rank {rank}. "
                "Give all the same, with comm.allreduce if it is computed from the local cells."
            )
    return first


def _agree(first: Any, other: Any) -> bool:
    if isinstance(first, list) and isinstance(other, list):
        return len(first) == len(other) and all(map(_agree, first, other))
    if isinstance(first, float) and isinstance(other, float):
        return math.isclose(first, other, rel_tol=1e-10) or (
            math.isnan(first) and math.isnan(other)
        )
    return bool(first == other)
