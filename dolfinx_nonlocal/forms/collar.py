"""The check that a collar is as wide as the balls of the free dofs need."""

from collections.abc import Iterable

import numpy as np

from ..runtime.checks import warn
from ..runtime.parallel import anywhere
from .terms import Term


class CollarWarning(UserWarning):
    """There are constraints, yet a ball around a cell with a free dof leaves the mesh."""


def warn_of_thin_collar(terms: Iterable[Term], fixed: np.ndarray) -> None:
    """Warns if there are constraints, and yet the balls of free dofs leave the mesh. Collective."""
    for term in terms:
        if anywhere(term.V.mesh.comm, fixed.any()) and (width := term.missing_collar(fixed)):
            warn_of_leak(width)


def warn_of_leak(width: str) -> None:
    """Warns that the collar is thinner than a width."""
    warn(
        f"The collar is thinner than {width}: balls that "
        "unconstrained dofs depend on leave the body, so the solution is wrong near the "
        "boundary. Widen the collar, or use boundary='local', which needs none, or pass "
        "free_boundary=True if this is meant.",
        CollarWarning,
    )
