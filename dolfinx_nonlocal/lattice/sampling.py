"""P, which takes a function to the lattice, and its transpose, without a matrix."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled
from ..runtime.simd import Width, add_to, column, load, width, zeros


class Samples(NamedTuple):
    """The rows of P for some points of a tile."""

    places: np.ndarray  # Each point's place in a field.
    dofs: np.ndarray  # Of shape (points, basis functions): rows of a `Halo`'s values.
    basis: np.ndarray  # Of the same shape.

    def first(self, count: int) -> "Samples":
        """The samples of the first points."""
        return Samples(self.places[:count], self.dofs[:count], self.basis[:count])

    def sample(self, values: np.ndarray, field: np.ndarray) -> None:
        """Writes a function into the points' places in a field of shape (components, places)."""
        _sample(width(self.dofs.shape[1]), width(values.shape[1]), self, values, field)

    def spread(self, field: np.ndarray, values: np.ndarray) -> None:
        """Adds Pᵀ times a field to a function's values."""
        _spread(width(self.dofs.shape[1]), width(values.shape[1]), self, field, values)


@compiled
def _sample(
    basis: Width, components: Width, samples: Samples, values: np.ndarray, field: np.ndarray
) -> None:
    for point in range(len(samples.places)):
        weights = load(samples.basis, point, basis)
        value = zeros(components)
        for i in range(len(basis)):
            value += weights[i] * load(values, samples.dofs[point, i], components)
        for c in range(len(components)):
            field[c, samples.places[point]] = value[c]


@compiled
def _spread(
    basis: Width, components: Width, samples: Samples, field: np.ndarray, values: np.ndarray
) -> None:
    for point in range(len(samples.places)):
        weights = load(samples.basis, point, basis)
        value = column(field, samples.places[point], components)
        for i in range(len(basis)):
            add_to(values, samples.dofs[point, i], weights[i] * value)
