"""Notices when the arrays that something was made from have changed."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from .parallel import anywhere


class Watch:
    """Keeps a copy of some arrays. Until it has one, all is new to it."""

    def __init__(self, comm: MPI.Comm):
        self._comm = comm
        self._seen: list[np.ndarray] | None = None

    def differs(self, arrays: Sequence[np.ndarray]) -> bool:
        """Whether any rank's arrays are not those that were noted. Collective."""
        is_same = self._seen is not None and all(map(_is_same, arrays, self._seen))
        return anywhere(self._comm, not is_same)

    def note(self, arrays: Sequence[np.ndarray]) -> None:
        """Remembers the arrays as they are now."""
        self._seen = [array.copy() for array in arrays]

    def forget(self) -> None:
        """Makes any arrays count as changed."""
        self._seen = None


def _is_same(now: np.ndarray, then: np.ndarray) -> bool:
    # The test that allows for NaN is several times slower.
    return np.array_equal(now, then) or np.array_equal(now, then, equal_nan=True)
