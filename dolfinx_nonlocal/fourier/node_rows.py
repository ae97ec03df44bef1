"""The diagonal of Pᵀ W P, for a stencil W and a P whose entries are scattered over the ranks."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..runtime.compiler import compiled
from ..runtime.parallel import exchange
from ..search.halo import Halo
from .transform import Transform


class NodeRows:
    """The rows of Pᵀ for the owned nodes. All methods are collective.

    Args:
        nodes: Each entry's place in the halo.
        slots: Its place in the flat box of this shape.
    """

    def __init__(
        self,
        halo: Halo,
        nodes: np.ndarray,
        slots: np.ndarray,
        values: np.ndarray,
        shape: tuple[int, ...],
    ):
        self._comm = halo.comm
        index_map = halo.index_map
        (foreign,) = np.nonzero(nodes >= halo.owned)
        owners = index_map.owners[nodes[foreign] - halo.owned]
        foreign = foreign[np.argsort(owners)]
        leaving = index_map.ghosts[nodes[foreign] - halo.owned], slots[foreign], values[foreign]
        _, come = exchange(halo.comm, np.bincount(owners, minlength=halo.comm.size), leaving)
        come[0] -= index_map.local_range[0]
        nodes, slots, values = (
            np.concatenate([np.delete(own, foreign), theirs])
            for own, theirs in zip((nodes, slots, values), come, strict=True)
        )
        self._rows = sparse.csr_array((values, (nodes, slots)), (halo.owned, np.prod(shape)))
        self._places = np.zeros((self._rows.nnz, 3), np.int32)
        self._places.T[: len(shape)] = np.unravel_index(self._rows.indices, shape)

    def products(self, transform: Transform, spectrum: np.ndarray) -> np.ndarray:
        """For each row p, pᵀ W p for the spectrum of a stencil that is even along each axis."""
        rows = self._rows
        starts = rows.indptr[:-1][np.diff(rows.indptr) > 0]
        spans = np.maximum.reduceat(self._places, starts) - np.minimum.reduceat(
            self._places, starts
        )
        reach = spans.max(axis=0, initial=0) + 1
        self._comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
        stencil = transform.corner(spectrum, reach[: spectrum.ndim]).reshape(reach)
        products = np.empty(rows.shape[0])
        _products(rows.indptr, self._places, rows.data, stencil, products)
        return products


@compiled
def _products(
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    stencil: np.ndarray,
    sums: np.ndarray,
) -> None:
    for row in range(len(sums)):
        total = 0.0
        for p in range(starts[row], starts[row + 1]):
            total += values[p] ** 2 * stencil[0, 0, 0]
            for q in range(starts[row], p):
                i = abs(places[p, 0] - places[q, 0])
                j = abs(places[p, 1] - places[q, 1])
                k = abs(places[p, 2] - places[q, 2])
                total += 2 * values[p] * values[q] * stencil[i, j, k]
        sums[row] = total
