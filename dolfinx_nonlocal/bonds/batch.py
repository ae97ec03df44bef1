"""What every outer rule yields."""

from typing import NamedTuple

import numpy as np


class Bonds(NamedTuple):
    """A batch of bonds, numbered as in a `Neighbourhood`. The next batch reuses the arrays."""

    first: int  # The first source cell.
    starts: np.ndarray  # Each source cell's first bond, and one past the last cell's last.
    unfinished: bool  # Whether the last source cell goes on in the next batch.
    target: np.ndarray
    weight: np.ndarray
    offset: np.ndarray  # The index of z in the ball.
    outer: np.ndarray  # The bond's row of phi.
    phi: np.ndarray
    psi: np.ndarray
