"""What follows the equilibria of a body along a path of loading, whatever its bonds."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from ...fracture.body import Body
from .balance import Balance
from .elastic import ElasticSolver
from .loading import Path
from .preconditioner import Preconditioner
from .results import Result


class PathSolver(ABC):
    """Yields equilibria whose damage is final, or raises. All methods are collective."""

    def __init__(
        self, body: Body, balance: Balance, preconditioner: Preconditioner, elastic: ElasticSolver
    ):
        self.body = body
        self.balance = balance
        self.preconditioner = preconditioner
        self.elastic = elastic

    @abstractmethod
    def solve(self, start: Result, path: Path) -> Iterator[Result]:
        """From an equilibrium at the factor 0 to the one at 1, which comes last."""

    @abstractmethod
    def trace(self, start: Result, path: Path, until: float) -> Iterator[Result]:
        """From an equilibrium at the factor 0 on, for as long as anything can yield.

        Args:
            until: The share of the peak at which the caller will stop, which the steps resolve.
        """
