"""MPI helpers: errors that reach every rank, and exchanges of arrays."""

import math
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .checks import require_real
from .indices import narrowed

PATIENCE = 20.0  # The seconds for which a rank with an error waits for ranks that may be stuck.


class _CtrlC(threading.local):
    """The state of `interruptions`."""

    is_pressed = False
    is_prompt = False  # Whether it may be raised within any block of `collective`.
    open_blocks = 0

    def press(self, *_: object) -> None:
        self.is_pressed = True
        self.raise_if_safe()

    def raise_if_safe(self) -> None:
        if self.is_pressed and self.is_prompt and self.open_blocks:
            raise KeyboardInterrupt


_ctrl_c = _CtrlC()


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raises on every rank what the block raised on any. The block must not be collective."""
    error = None
    outer = _ctrl_c.open_blocks
    try:
        try:
            _ctrl_c.open_blocks = outer + 1
            yield
        finally:
            _ctrl_c.open_blocks = outer
    except (Exception, KeyboardInterrupt) as caught:
        error = caught
    if error is None and _ctrl_c.is_pressed and _ctrl_c.is_prompt:
        error = KeyboardInterrupt()
    _raise_first(comm, error)


@contextmanager
def communicating_callback(comm: MPI.Comm, name: str) -> Iterator[None]:
    """As `collective`, for a user's function that may itself make collective calls.

    If one rank leaves the others inside such a call, no error can reach them, so it ends the run.
    """
    private = comm.Dup()
    error = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as caught:
        error = caught
    arrival, deadline = private.Ibarrier(), time.monotonic() + PATIENCE
    while error is not None and not arrival.Test():
        time.sleep(0.01)
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            stuck = f"{name} failed on rank {comm.rank}, and the others wait for it inside {name}."
            print(stuck, file=sys.stderr, flush=True)
            comm.Abort(1)
    arrival.Wait()
    private.Free()
    _raise_first(comm, error)


def _raise_first(comm: MPI.Comm, error: BaseException | None) -> None:
    """Raises on every rank the error of the first rank that has one."""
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
def interruptions(comm: MPI.Comm, is_prompt: bool = False) -> Iterator[Callable[[], None]]:
    """Holds Ctrl-C back. Yields a collective function that raises it on every rank.

    Args:
        is_prompt: Also raises it within any block of `collective`, such as an assembly.
    """

    def check() -> None:
        if is_interrupted(comm):
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    holds = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if holds:
        _ctrl_c.is_prompt = is_prompt
        signal.signal(signal.SIGINT, _ctrl_c.press)
    try:
        yield check
    finally:
        if holds:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _ctrl_c.is_pressed = _ctrl_c.is_prompt = False


def is_interrupted(comm: MPI.Comm) -> bool:
    """Whether `interruptions` holds a Ctrl-C back on some rank."""
    return anywhere(comm, _ctrl_c.is_pressed)


def anywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    """Whether the condition holds on some rank."""
    return comm.allreduce(bool(condition), MPI.LOR)


def require_finite(comm: MPI.Comm, values: np.ndarray, name: str) -> None:
    """Raises on every rank if any rank holds a NaN, an infinity or complex numbers."""
    if anywhere(comm, np.iscomplexobj(values) or not np.isfinite(values).all()):
        with collective(comm):
            require_real(values, name)
        raise ValueError(
            f"{name} holds NaN or infinite values. Check it for a division by zero, or a root "
            "or logarithm of a negative number, in the collar too."
        )


def petsc_indices(comm: MPI.Comm, indices: np.ndarray) -> np.ndarray:
    """The indices in PETSc's integer type. Raises on every rank if some do not fit."""
    with collective(comm):
        result = narrowed(indices, PETSc.IntType)
    return result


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
