"""The grid of the FFT rule. A rank spreads to the brick around its cells, and transforms a slab."""

import math

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import exchange
from .transform import Transform, slab_starts

MARGIN = 8  # In spacings, how far the smoothed kernel reaches beyond the true one.


def grid_shapes(extents: np.ndarray, spacing: float, horizon: float) -> tuple[np.ndarray, ...]:
    """The slots around a body, those that the kernel spans, and those of the padded box."""
    shape = np.ceil(extents / spacing - 1e-6) + 3
    reach = np.minimum(np.ceil(horizon / spacing), shape) + MARGIN
    return shape, reach, np.maximum(shape, reach) + reach


class Grid:
    """Quadratic B-splines on a grid that is centred on a body. All methods are collective.

    Args:
        bounds: The body's lowest and highest corner.

    Attributes:
        shape: With a second axis for a line, as `Transform` has it.
        reach: Along each axis, one more than the longest step that the kernel takes in the body.
    """

    def __init__(self, comm: MPI.Comm, bounds: np.ndarray, spacing: float, horizon: float):
        from scipy import fft  # Slow to import.

        self.comm = comm
        self.spacing = spacing
        self.dim = dim = bounds.shape[1]
        shape, reach, least = grid_shapes(bounds[1] - bounds[0], spacing, horizon)
        self._origin = bounds.mean(axis=0) - spacing * (shape - 1) / 2
        spare = [1] * (dim == 1)
        self.shape = (*map(int, shape), *spare)
        self.reach = (*map(int, np.minimum(reach + 1, shape)), *spare)
        # An even box has a slot just where the kernel's two ends meet.
        padded = [2 * fft.next_fast_len(math.ceil(n / 2), real=True) for n in least]
        self.transform = Transform(comm, padded + spare)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Points in spacings, from the first slot."""
        return (x - self._origin) / self.spacing

    def convolved(self, spectrum: np.ndarray, slab: np.ndarray) -> np.ndarray:
        """This rank's slab of a field's convolution with the stencil of this spectrum."""
        product = self.transform.forward(slab)
        product *= spectrum
        return self.transform.backward(product, self.shape)


class Brick:
    """A box of a grid's slots on each rank. The boxes may overlap. All methods are collective.

    Args:
        lower: This rank's first slot along each axis.
        upper: One past its last.
    """

    def __init__(self, grid: Grid, lower: np.ndarray, upper: np.ndarray):
        self._grid = grid
        self._comm = comm = grid.comm
        spare = len(grid.shape) - grid.dim
        self.lower = np.array([*lower, *[0] * spare])
        self.shape = tuple(np.array([*upper, *[1] * spare]) - self.lower)
        starts = slab_starts(grid.shape[0], comm.size)
        first, last = starts[comm.rank : comm.rank + 2]
        self._slab = (last - first, *grid.shape[1:])
        rows = np.diff(np.clip(starts - self.lower[0], 0, self.shape[0]))
        self._sizes = rows * math.prod(self.shape[1:])  # What each rank's slab has of the brick.
        self._parts = []  # What the slab has of each rank's brick.
        for corner, shape in comm.allgather((self.lower, self.shape)):
            ends = np.array([corner, corner + shape])
            ends[:, 0] = np.clip(ends[:, 0], first, last) - first
            self._parts.append(tuple(map(slice, *ends)))

    def to_slab(self, brick: np.ndarray) -> np.ndarray:
        """This rank's slab of the sum of all ranks' flat bricks."""
        slab = np.zeros(self._slab)
        counts, (flat,) = exchange(self._comm, self._sizes, [brick])
        for part, piece in zip(self._parts, np.split(flat, np.cumsum(counts)[:-1]), strict=True):
            slab[part] += piece.reshape(slab[part].shape)
        return slab

    def from_slab(self, slab: np.ndarray) -> np.ndarray:
        """This rank's flat brick of a field."""
        pieces = [slab[part] for part in self._parts]
        sizes = np.array([piece.size for piece in pieces])
        return exchange(self._comm, sizes, [np.concatenate(pieces, axis=None)])[1][0]

    def convolved(self, spectrum: np.ndarray, brick: np.ndarray) -> np.ndarray:
        """The flat brick of a stencil's convolution with the sum of all ranks' bricks."""
        return self.from_slab(self._grid.convolved(spectrum, self.to_slab(brick)))
