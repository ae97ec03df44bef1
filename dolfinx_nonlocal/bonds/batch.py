"""A batch of bonds, and what lists them for a rule."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..search.neighbourhood import Neighbourhood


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


class Leaving(NamedTuple):
    """Bonds to the outside, from Q points in each of n cells, with P offsets from each point."""

    cells: np.ndarray  # In the patch. They may repeat.
    basis: np.ndarray  # Of shape (n, Q, vertices).
    offsets: np.ndarray  # Of shape (n, Q, P, dim).
    weights: np.ndarray  # With the kernel, of shape (n, Q, P).


class BondLister(Protocol):
    """Lists the bonds of a neighbourhood's source cells."""

    resolution: float | None  # Of the neighbourhood's raster, if it needs one.
    offsets: np.ndarray  # What the `offset` of the last batch's bonds indexes.
    tensors: np.ndarray  # The factor of each.
    is_mirrored: bool  # Whether each bond stands for its opposite too.
    per_point: int  # How many bonds in a row start at one point.

    def bonds(self, near: Neighbourhood, power: float = 1.0) -> Iterator[Bonds]:
        """The bonds, in batches, with a two-point coefficient raised to this power."""

    def densities(self, near: Neighbourhood) -> np.ndarray | None:
        """How dense each cell's outer points are. None if a bond stands for its opposite too."""

    def local_limits(self, near: Neighbourhood) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """After `bonds`: source cells, and the blocks that make up for their lost bonds."""
