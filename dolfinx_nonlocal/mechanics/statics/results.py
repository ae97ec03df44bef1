"""What a search for an equilibrium returns, and the errors that its reasons become."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ...fracture.sums import Trial
from ...runtime.failure import SolverFailure
from .loading import Point


class NoEquilibrium(RuntimeError):
    """A load has nothing to balance it."""

    def __str__(self) -> str:
        return (
            "There is no equilibrium: a part that bears a load has come loose, as happens beyond "
            "the largest force that the body can take. Prescribe displacements instead of forces, "
            "follow the load curve with trace(), or follow the failure with DynamicProblem."
        )


class Stop(Enum):
    """Why a solver has stopped. Only `LOOSE` says anything about the body."""

    CONVERGED = "it has converged"
    LOOSE = "a load moves a part that nothing resists"
    ITERATIONS = "it has run out of iterations"
    STRAYED = "it has strayed from the load curve"
    INDEFINITE = "the stiffness or its preconditioner is not positive"
    WEAK = "the preconditioner is too weak to tell a soft crack from an equilibrium"
    NOT_FINITE = "the preconditioner or the law has given NaN or infinity"


class Result(NamedTuple):
    """The last iterate of a solver."""

    u: np.ndarray
    factor: float
    forces: np.ndarray  # Those of the bonds and the obstacles.
    iterations: int
    reason: Stop
    trial: Trial | None = None  # The bonds' answer, if they were allowed to yield.

    @property
    def point(self) -> Point:
        """The state on the path."""
        return Point(self.u, self.factor)

    @property
    def is_converged(self) -> bool:
        """Whether it is an equilibrium."""
        return self.reason is Stop.CONVERGED

    def required(self) -> "Result":
        """The result if it is an equilibrium. Otherwise it raises."""
        if self.reason is Stop.LOOSE:
            raise NoEquilibrium
        if not self.is_converged:
            raise giving_up(f"{self.reason.value}, after {self.iterations} iterations")
        return self


def giving_up(cause: str) -> SolverFailure:
    """The error of a solver that has found no equilibrium, though there may be one."""
    return SolverFailure(
        f"The search for an equilibrium has given up: {cause}. The body may well bear more, and is "
        "left at its last equilibrium. If petsc_options chooses a preconditioner, leave that out. "
        "Otherwise try another mesh or horizon, or go on with DynamicProblem."
    )
