"""The parts of L-BFGS: its memory and its line search. Both need forces alone, and no energy."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from . import tuning


class Memory:
    """The inverse stiffness, from the last steps s and their changes y in the gradient."""

    def __init__(self, comm: MPI.Comm, size: int):
        self._comm = comm
        self._steps, self._changes, self._solved = np.empty((3, tuning.MEMORY, size))
        self._products = np.zeros((tuning.MEMORY,) * 2)  # The upper triangle of s·y.
        self._inverse = np.empty((0, 0))
        self._count = 0

    def forget(self) -> bool:
        """Drops all steps, and says whether there were any."""
        count, self._count = self._count, 0
        return count > 0

    def add(self, step: np.ndarray, change: np.ndarray, solved: np.ndarray) -> None:
        """Takes in a step, its y, and the preconditioner times that."""
        if self._count == tuning.MEMORY:
            kept = tuning.MEMORY // 2
            for rows in (self._steps, self._changes, self._solved):
                rows[:kept] = rows[-kept:]
            self._products[:kept, :kept] = self._products[-kept:, -kept:]
            self._count = kept
        k = self._count
        self._steps[k] = step
        products = self._comm.allreduce(self._steps[: k + 1] @ change)
        if products[k] > 0:  # Elsewhere the energy curves downwards.
            self._changes[k] = change
            self._solved[k] = solved
            self._products[: k + 1, k] = products
            self._count += 1
        self._inverse = np.linalg.inv(self._products[: self._count, : self._count])

    def solve(self, forces: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """The displacement for some forces, given the preconditioner times them."""
        k = self._count
        if k == 0:
            return solved.copy()
        first = self._inverse @ self._comm.allreduce(self._steps[:k] @ forces)
        result = solved - first @ self._solved[:k]
        excess = self._products.diagonal()[:k] * first
        excess -= self._comm.allreduce(self._changes[:k] @ result)
        return result + excess @ self._inverse @ self._steps[:k]


def line_search[State](
    probe: Callable[[float], tuple[State, float]], slope: float, longest: float
) -> State:
    """A state along a direction at which the forces have done much of their work.

    Args:
        probe: Gives the state at a length, and the residual along the direction there.
        slope: That residual at the start.
    """
    below = 0.0, slope
    above = None
    length = min(1.0, longest)
    for _ in range(tuning.PROBES):
        state, left = probe(length)
        if not abs(left) > tuning.WOLFE * slope or (left > 0 and length >= longest):
            break
        # Past a kink no slope is small. It is enough then that the forces have done work in all.
        if left < 0 < below[0] * below[1] + (length - below[0]) * left:
            break
        below, above = ((length, left), above) if left > 0 else (below, (length, left))
        if above is None:
            length = min(4 * length, longest)
        else:  # The secant's root, kept off both ends.
            share = np.clip(below[1] / (below[1] - above[1]), 0.1, 0.9)
            length = below[0] + share * (above[0] - below[0])
    return state
