"""Loadings, and states along a path of them. All arrays are laid out as `Unknowns` says."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np


class Loading(NamedTuple):
    """What the user prescribes."""

    loads: np.ndarray
    held: np.ndarray  # The constraints' values, and zero on the other dofs.


class Path(NamedTuple):
    """A loading that is linear in a factor."""

    base: Loading
    rate: Loading

    @classmethod
    def between(cls, first: Loading, last: Loading) -> "Path":
        """The path that has these loadings at the factors 0 and 1."""
        return cls(first, Loading(last.loads - first.loads, last.held - first.held))

    def at(self, factor: float) -> Loading:
        """The loading for this factor."""
        return Loading(*(a + factor * b for a, b in zip(self.base, self.rate, strict=True)))

    def passes(self, comm: MPI.Comm, factor: float, loading: Loading) -> bool:
        """Whether it has this loading at this factor. Collective."""
        for now, base, rate in zip(loading, *self, strict=True):
            miss = now - base - factor * rate
            own = np.array([miss @ miss, base @ base + factor**2 * rate @ rate])
            missed, size = comm.allreduce(own)
            if missed > 1e-12 * size:
                return False
        return True


class Point(NamedTuple):
    """A state on a path, or the difference between two."""

    u: np.ndarray
    factor: float

    def plus(self, share: float, change: "Point") -> "Point":
        """This state, moved by a share of a difference."""
        return Point(self.u + share * change.u, self.factor + share * change.factor)

    def minus(self, other: "Point") -> "Point":
        """The difference from another state."""
        return self.plus(-1, other)
