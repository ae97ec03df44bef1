"""The real FFT of a box that the ranks hold in slabs."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import exchange


def slab_starts(rows: int, ranks: int) -> np.ndarray:
    """Where each rank's share of some rows starts, and where the last ends."""
    return rows * np.arange(ranks + 1) // ranks


class Transform:
    """Transforms fields of shape (rows, ...), each of which is padded with zeros.

    A rank has a slab of a field along its first axis, and one of a spectrum along its second. A
    line is given a second axis of length 1, so one rank transforms it. All methods are collective.

    Args:
        least: The least size of the padded box along each of two or three axes.
        is_exact: Takes just that size, as a periodic box needs.

    Attributes:
        shape: That of the padded box.
    """

    def __init__(self, comm: MPI.Comm, least: Sequence[int], is_exact: bool = False):
        from scipy import fft  # Slow to import.

        self._fft = fft
        self._comm = comm
        self.shape = tuple(
            int(n) if is_exact else fft.next_fast_len(int(n), real=True) for n in least
        )
        columns = self.shape[1] // 2 + 1 if len(least) == 2 else self.shape[1]
        self._columns = slab_starts(columns, comm.size)

    def forward(self, slab: np.ndarray) -> np.ndarray:
        """This rank's part of the spectrum. Rows of zeros are never transformed."""
        spectrum = self._fft.rfftn(slab, self.shape[1:], range(1, slab.ndim))
        if self._comm.size > 1:
            pieces = np.split(spectrum, self._columns[1:-1], axis=1)
            width = np.diff(self._columns)[self._comm.rank]
            rows = self._comm.allreduce(len(slab))
            spectrum = self._traded(pieces)[1].reshape(rows, width, *spectrum.shape[2:])
        return self._fft.fft(spectrum, self.shape[0], axis=0, overwrite_x=True)

    def backward(self, spectrum: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """This rank's slab of the field's first corner, of this shape. It uses the spectrum up."""
        rows = self._fft.ifft(spectrum, axis=0, overwrite_x=True)[: shape[0]]
        if self._comm.size > 1:
            starts = slab_starts(shape[0], self._comm.size)
            counts, flat = self._traded(np.split(rows, starts[1:-1]))
            own = np.diff(starts)[self._comm.rank]
            pieces = zip(
                np.split(flat, np.cumsum(counts)[:-1]), np.diff(self._columns), strict=True
            )
            rows = np.hstack(
                [piece.reshape(own, width, *rows.shape[2:]) for piece, width in pieces]
            )
        field = self._fft.irfftn(rows, self.shape[1:], range(1, rows.ndim), overwrite_x=True)
        return field[(slice(None), *map(slice, shape[1:]))]

    def _traded(self, pieces: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Sends a piece to each rank. Returns how much each has sent here, and all of that."""
        sizes = np.array([piece.size for piece in pieces])
        counts, (flat,) = exchange(self._comm, sizes, [np.concatenate(pieces, axis=None)])
        return counts, flat

    def frequencies(self) -> list[np.ndarray]:
        """Along each axis of this rank's part of a spectrum, how many waves fit in the box."""
        counts = [np.minimum(np.arange(n), n - np.arange(n)) for n in self.shape]
        counts[-1] = counts[-1][: self.shape[-1] // 2 + 1]
        counts[1] = counts[1][slice(*self._columns[self._comm.rank :][:2])]
        return counts

    def angles(self) -> tuple[np.ndarray, ...]:
        """The same as angles from slot to slot, which broadcast to the spectrum's shape."""
        pairs = zip(self.frequencies(), self.shape, strict=True)
        return np.ix_(*(2 * np.pi * counts / n for counts, n in pairs))

    def corner(self, spectrum: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """On every rank, the first corner of the stencil with this real spectrum."""
        return np.concatenate(self._comm.allgather(self.backward(spectrum.astype(complex), shape)))

    def own_rows(self) -> range:
        """The rows of the padded box that this rank gives when a stencil is transformed."""
        return range(*slab_starts(self.shape[0], self._comm.size)[self._comm.rank :][:2])

    def of_stencil(self, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The spectrum that takes a field f to Σ weight f(x + step)."""
        places = -steps % self.shape
        rows = self.own_rows()
        is_own = (rows.start <= places[:, 0]) & (places[:, 0] < rows.stop)
        places[:, 0] -= rows.start
        shape = len(rows), *self.shape[1:]
        slots = np.ravel_multi_index(places[is_own].T, shape) if len(rows) else np.empty(0, int)
        return self.forward(
            np.bincount(slots, weights[is_own], math.prod(shape)).reshape(shape) * 1.0
        )
