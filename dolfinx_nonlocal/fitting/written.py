"""What a user has written beside the kernel, as far as a rule needs to know it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..bonds.coefficients import BondFunction, fingerprint
from ..runtime.parallel import collective
from ..search.cells import Geometry


def slopes(dim: int) -> np.ndarray:
    """Unit vectors e along no axis, so many that the (e·z)² span all quadratic forms."""
    vectors = np.eye(dim)[np.triu_indices(dim)[0]] + np.eye(dim)[np.triu_indices(dim)[1]]
    vectors = vectors @ np.linalg.qr(np.sin(np.arange(1, 1 + dim**2) ** 2).reshape(dim, dim))[0]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class Written(ABC):
    """An integrand over its kernel, with its functions continued smoothly from a cell's middle.

    Attributes:
        name: What messages call it.
        is_needed: Whether it may be other than what a ball's usual moments are made for.
        has_points: Whether it depends on where a bond lies, and not just on its offset.
        may_jump: Whether it has test or trial values that differ between the two sides of a facet.
    """

    name: str
    is_needed = True
    has_points = may_jump = False

    def parameters(self) -> list[np.ndarray]:
        """The numbers that it depends on which are surely no unknowns."""
        return []

    def fields(self) -> list[np.ndarray]:
        """The values of its other functions."""
        return []

    @abstractmethod
    def data(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """A row for each cell, and which columns are constant in a cell. Collective."""

    @abstractmethod
    def values(
        self, data: np.ndarray, x: np.ndarray, z: np.ndarray, lengths: np.ndarray, jump: float = 0.0
    ) -> np.ndarray:
        """The sums of its terms and of their sizes, of shape (2, trial functions, places, bonds).

        Args:
            data: A row for each place, from the last call of `data`.
            x: The bonds' starts, which broadcast to the shape of z.
            z: Of shape (places, bonds, dim).
            lengths: For each place, that over which the functions change.
            jump: Is added at y to the test and trial values that need not be continuous.
        """


class WrittenCoefficient(Written):
    """A built-in operator's integrand, with a coefficient k(x, y) or with none."""

    name = "k(x, y)"

    def __init__(self, comm: MPI.Comm, k: Callable | None, is_product: bool):
        self._comm = comm
        self._k = k
        self._is_product = is_product
        self._compiled: tuple[bytes, BondFunction] | None = None
        self.is_needed = self.has_points = k is not None
        # These are as the last call of `data` found them.
        self._geometry: Geometry
        self._function: BondFunction | None

    def function(self) -> BondFunction | None:
        """k, compiled for the outer values that it now reads. Collective."""
        if self._k is None:
            return None
        with collective(self._comm):
            if self._compiled is None or self._compiled[0] != fingerprint(self._k):
                self._compiled = fingerprint(self._k), BondFunction(self._k, self._is_product)
        return self._compiled[1]

    def outward(self) -> "WrittenCoefficient":
        """The integrand of a difference if u and v are 0 at y, which is that of a product."""
        written = copy.copy(self)
        written._is_product = True
        return written

    def forget(self) -> None:
        """Makes the next use compile k again."""
        self._compiled = None

    def parameters(self) -> list[np.ndarray]:
        """A hash of the outer values that k reads."""
        return [np.frombuffer(fingerprint(self._k), np.uint8)]

    def data(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """No data, since k takes the points alone."""
        self._geometry, self._function = geometry, self.function()
        return np.empty((len(geometry.cells), 0)), np.empty(0, bool)

    def values(
        self, data: np.ndarray, x: np.ndarray, z: np.ndarray, lengths: np.ndarray, jump: float = 0.0
    ) -> np.ndarray:
        """k, for a difference times the squares of some linear functions' changes."""
        dim = z.shape[2]
        values = np.ones((1, *z.shape[:2]))
        if self._function is not None:
            starts = np.broadcast_to(x, z.shape).reshape(-1, dim)
            ends = starts + z.reshape(-1, dim)
            values = self._function.unchecked(self._geometry, starts, ends).reshape(values.shape)
        if not self._is_product:
            values = values * np.moveaxis(z @ slopes(dim).T, -1, 0) ** 2
        return np.array([values, np.abs(values)])
