"""The grid of the FFT rule. A rank spreads to the brick around its cells, and transforms a slab."""

import itertools
import math

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import exchange
from ..search.cells import Geometry
from .transform import Transform, slab_starts

MARGIN = 8  # In spacings, how far the smoothed kernel reaches beyond the true one.

type Piece = tuple[slice, ...]


def grid_shapes(
    extents: np.ndarray, spacing: float, horizon: float, periods: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The slots around a body, those that the kernel spans, and those of the padded box.

    Args:
        periods: Along each axis, or 0. Those axes need no padding.
    """
    shape = np.ceil(extents / spacing - 1e-6) + 3
    reach = np.minimum(np.ceil(horizon / spacing), shape) + MARGIN
    around = np.ceil(periods / spacing - 1e-6)
    return (
        np.where(around, around, shape),
        reach,
        np.where(around, around, np.maximum(shape, reach) + reach),
    )


def axis_periods(body: Geometry) -> np.ndarray | None:
    """The period along each axis, or 0 where there is none. None if one runs askew."""
    lengths = np.abs(body.periods) * (np.abs(body.periods) > 4 * body.round_off)
    return lengths.sum(axis=0) if np.count_nonzero(lengths) == len(lengths) else None


class Grid:
    """Quadratic B-splines on a grid that is centred on a body. All methods are collective.

    Args:
        bounds: The body's lowest and highest corner.
        periods: Along each axis, or 0.
        steps: Along a periodic axis, the count of slots is a multiple of this.

    Attributes:
        spacings: Along each axis. They are `spacing`, or a little less so as to divide a period.
        shape: With a second axis for a line, as `Transform` has it.
        is_periodic: Whether each of those axes is.
        reach: Along each axis, one more than the longest step that the kernel takes in the body.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        bounds: np.ndarray,
        spacing: float,
        horizon: float,
        periods: np.ndarray,
        steps: np.ndarray,
    ):
        from scipy import fft  # Slow to import.

        self.comm = comm
        self.spacing = spacing
        self.dim = dim = bounds.shape[1]
        is_periodic = periods > 0
        shape, reach, least = grid_shapes(bounds[1] - bounds[0], spacing, horizon, periods)
        # An even box has a slot just where the kernel's two ends meet.
        steps = np.where(is_periodic, steps, 2)
        padded = steps * [fft.next_fast_len(math.ceil(n), real=True) for n in least / steps]
        shape = np.where(is_periodic, padded, shape)
        self.spacings = np.where(is_periodic, periods / shape, spacing)
        self._origin = bounds.mean(axis=0) - self.spacings * (shape - 1) / 2
        self._origin = np.minimum(
            self._origin, np.where(is_periodic, bounds[0] - 1.25 * self.spacings, np.inf)
        )
        spare = [1] * (dim == 1)
        self.shape = (*map(int, shape), *spare)
        self.is_periodic = (*is_periodic.tolist(), *[False] * len(spare))
        reach = np.ceil(reach * spacing / self.spacings) + 1
        self.reach = (
            *map(int, np.minimum(reach, np.where(is_periodic, shape // 2 + 1, shape))),
            *spare,
        )
        self.transform = Transform(comm, [*padded, *spare], is_exact=True)

    @property
    def volume(self) -> float:
        """The volume of a slot."""
        return float(self.spacings.prod())

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Points in spacings, from the first slot. Along a periodic axis they may pass the last."""
        return (x - self._origin) / self.spacings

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
        # What each rank's slab has of this brick, and what this slab has of each rank's brick.
        self._sent = [
            self._pieces(self.lower, self.shape, *rows)[0] for rows in itertools.pairwise(starts)
        ]
        bricks = comm.allgather((self.lower, self.shape))
        self._received = [self._pieces(corner, shape, first, last)[1] for corner, shape in bricks]

    def _pieces(
        self, lower: np.ndarray, shape: tuple, first: int, last: int
    ) -> tuple[list[Piece], list[Piece]]:
        """Where a brick meets a slab, in the brick's slots and in the slab's."""
        by_axis = []
        for axis, (start, size, period) in enumerate(
            zip(lower, shape, self._grid.shape, strict=True)
        ):
            least, most = (0, period) if axis else (first, last)
            turns = range(start // period, (start + size) // period + 1)
            shifts = [turn * period for turn in turns] if self._grid.is_periodic[axis] else [0]
            spans = [
                (max(start - s, least), min(start + size - s, most), s - start) for s in shifts
            ]
            by_axis.append(
                [
                    (slice(a + to, b + to), slice(a - least, b - least))
                    for a, b, to in spans
                    if a < b
                ]
            )
        pieces = [tuple(zip(*own, strict=True)) for own in itertools.product(*by_axis)]
        return [own for own, _ in pieces], [own for _, own in pieces]

    def _moved(
        self,
        source: np.ndarray,
        sent: list[list[Piece]],
        target: np.ndarray,
        received: list[list[Piece]],
    ) -> np.ndarray:
        """Adds pieces of each rank's source to the targets."""
        sizes = np.array([sum(source[piece].size for piece in pieces) for pieces in sent])
        parts = [source[piece] for pieces in sent for piece in pieces]
        _, (flat,) = exchange(self._comm, sizes, [np.concatenate([np.empty(0), *parts], axis=None)])
        for piece in itertools.chain(*received):
            own = target[piece]
            own += flat[: own.size].reshape(own.shape)
            flat = flat[own.size :]
        return target

    def to_slab(self, brick: np.ndarray) -> np.ndarray:
        """This rank's slab of the sum of all ranks' flat bricks."""
        return self._moved(
            brick.reshape(self.shape), self._sent, np.zeros(self._slab), self._received
        )

    def from_slab(self, slab: np.ndarray) -> np.ndarray:
        """This rank's flat brick of a field."""
        return self._moved(slab, self._received, np.zeros(self.shape), self._sent).ravel()

    def convolved(self, spectrum: np.ndarray, brick: np.ndarray) -> np.ndarray:
        """The flat brick of a stencil's convolution with the sum of all ranks' bricks."""
        return self.from_slab(self._grid.convolved(spectrum, self.to_slab(brick)))
