"""What follows the equilibria of a body along a path of loading, whatever its bonds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ..fracture.body import Body
from ..runtime.parallel import anywhere
from .balance import Balance, NoEquilibrium, Path, Point
from .preconditioner import Preconditioner

FINE = 1e-10  # The relative residual of a state in which nothing yields.
# By dimension, the iterations that have to be wasted before a new preconditioner pays.
_PATIENCE = {1: 0, 2: 10, 3: 20}


class Follower(ABC):
    """Yields equilibria whose damage is final. The balance's `internal` holds their forces.

    All methods are collective.
    """

    def __init__(self, body: Body, balance: Balance, preconditioner: Preconditioner):
        self._body = body
        self._balance = balance
        self._preconditioner = preconditioner
        self._wasted = math.inf

    @abstractmethod
    def solve(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """From an equilibrium at the factor 0 to the one at 1, which comes last."""

    @abstractmethod
    def trace(self, start: np.ndarray, path: Path) -> Iterator[Point]:
        """From an equilibrium at the factor 0 on, for as long as anything can yield."""

    def _prepare(self, u: np.ndarray, loads: np.ndarray) -> None:
        """Brings the preconditioner up to date, once that pays."""
        balance = self._balance
        if self._wasted > _PATIENCE[self._body.term.geometry.cell.dim]:
            self._preconditioner.soften(u)
            self._wasted = 0
        elif not self._body.law.is_brittle:
            return
        # A node with no bond left stays where it is.
        balance.free = ~balance.fixed & self._preconditioner.weigh()
        if anywhere(self._body.comm, loads[~balance.fixed & ~balance.free].any()):
            raise NoEquilibrium

    def _onset(self, start: np.ndarray, rate: np.ndarray, end: float = math.inf) -> float:
        """The least multiple of a rate, up to an end, that takes a state to where a bond yields."""
        from scipy.optimize import brentq  # Slow to import.

        def overstrain(share: float) -> float:
            self._body.predict(start + share * rate)
            return self._body.overstrain(start + share * rate)

        level = max(1.0, overstrain(0) + 1e-9)
        share = end if end < math.inf else 1.0
        for _ in range(50):
            if (reached := overstrain(share)) > level:
                return brentq(lambda x: overstrain(x) - level, 0, share, (), 1e-13 * share, 1e-9)
            if share >= end or reached < 1e-100:
                break
            share *= 2 * level / reached
        return end
