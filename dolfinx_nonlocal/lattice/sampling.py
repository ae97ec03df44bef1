"""P, which takes a function to the lattice, and its transpose, without a matrix."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import common, fem, la

from ..runtime.compiler import compiled
from ..runtime.simd import Width, add_to, column, load, width, zeros
from ..search.halo import Patch


class Halo:
    """A vector over a rank's own entries, followed by those of other ranks that it reads.

    Args:
        owned: The map of the rank's own entries.
        numbers: The global numbers of the entries that it needs.

    Attributes:
        values: Of shape (entries, components).
        places: Where each of `numbers` is in them.
    """

    def __init__(
        self, comm: MPI.Comm, owned: common.IndexMap, numbers: np.ndarray, components: int
    ):
        first, last = owned.local_range
        foreign = (numbers < first) | (numbers >= last)
        self.places = (numbers - first).astype(np.uint32)
        self.places[foreign] = last - first + np.arange(foreign.sum())
        owners = np.searchsorted(comm.allgather(last), numbers[foreign], "right").astype(np.int32)
        index_map = common.IndexMap(
            comm, last - first, numbers[foreign].astype(np.int64), owners, tag=1201
        )
        self._vector = la.vector(index_map, components)
        self.values, self._owned = (
            self._vector.array.reshape(-1, components),
            (last - first) * components,
        )

    def share(self, owned: np.ndarray) -> np.ndarray:
        """All values, from each rank's own. Collective."""
        self._vector.array[: self._owned] = owned[: self._owned]
        self._vector.scatter_forward()
        return self.values

    def collect(self) -> np.ndarray:
        """The owned entries, flat and summed over the ranks. Collective, and not a copy."""
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._owned]


def dof_halo(V: fem.FunctionSpace, patch: Patch) -> Halo:
    """A vector over a patch's dofs."""
    return Halo(V.mesh.comm, V.dofmap.index_map, patch.global_dofs, V.dofmap.index_map_bs)


class Samples(NamedTuple):
    """The rows of P for some points of a tile."""

    places: np.ndarray  # Each point's place in a field.
    dofs: np.ndarray  # Of shape (points, basis functions): rows of a `Halo`'s values.
    basis: np.ndarray  # Of the same shape.

    def first(self, count: int) -> "Samples":
        """Those of the first points."""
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
        weights, value = load(samples.basis, point, basis), zeros(components)
        for i in range(len(basis)):
            value += weights[i] * load(values, samples.dofs[point, i], components)
        for c in range(len(components)):
            field[c, samples.places[point]] = value[c]


@compiled
def _spread(
    basis: Width, components: Width, samples: Samples, field: np.ndarray, values: np.ndarray
) -> None:
    for point in range(len(samples.places)):
        weights, value = (
            load(samples.basis, point, basis),
            column(field, samples.places[point], components),
        )
        for i in range(len(basis)):
            add_to(values, samples.dofs[point, i], weights[i] * value)
