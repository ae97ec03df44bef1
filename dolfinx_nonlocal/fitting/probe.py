"""Tries an integrand around the middles of some cells, which are the same on any partition."""

import math

import numpy as np

from ..bonds.cell_kernels import REACH, CellKernels
from ..runtime.parallel import collective
from ..search.cells import Geometry
from ..search.coordinates import TIE_BREAK
from .written import Written

_PLACES = 96
_BONDS = 2**15  # That are tried at once.
_SHORT = 1e-3  # In cells, the bonds on which the integrand's order is taken.
_WHOLE = 2e-3  # An order that is so near to a whole number is taken for it.
_ROUND_OFF = 1e-13  # Of a sum's terms.


def sequence(count: int, dim: int) -> np.ndarray:
    """Evenly spread points in the unit box, by the powers of a generalised golden ratio."""
    ratio = max(np.roots([1, *[0] * (dim - 1), -1, -1]).real)
    return np.outer(np.arange(count) + 0.5, ratio ** -np.arange(1.0, dim + 1)) % 1


def half_sphere(count: int, dim: int) -> np.ndarray:
    """Evenly spread unit vectors, of which none is opposite another."""
    if dim == 1:
        return np.ones((count, 1))
    *heights, turns = sequence(count, dim - 1).T
    angles = (dim - 1) * np.pi * turns
    rings = np.sqrt(1 - heights[0] ** 2) if heights else 1.0
    return np.column_stack([rings * np.cos(angles), rings * np.sin(angles), *heights])


class Probe:
    """An integrand with its current data. It is made collectively.

    Every rank has all places, so only the methods that say so are collective.

    Attributes:
        x: The places.
        rows: Their kernels' rows.
        shortest: For each place, the length below which the integrand is taken as a power.
    """

    def __init__(self, written: Written, kernels: CellKernels, geometry: Geometry):
        self.written = written
        self.kernels = kernels
        self.geometry = geometry
        self.comm = comm = kernels.comm
        self.dim = geometry.cell.dim
        self.diameter = float(np.linalg.norm(geometry.extents, kernels.kernel.norm))
        self._middles = geometry.nodes[geometry.vertices].mean(axis=1)
        self._data, is_cellwise = written.data(geometry)
        self._size = comm.allreduce(geometry.lengths.sum()) / comm.allreduce(len(geometry.cells))
        cellwise = [self._data[:, is_cellwise]] + [kernels.rows] * (not kernels.is_uniform)
        self._chosen, self._is_own = self._places(np.hstack(cellwise))
        self.x, self.data, self.rows = map(
            self.at_places, (self._middles, self._data, kernels.rows)
        )
        self.shortest = self._shortest(self.rows)

    def _places(self, cellwise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells nearest to some points, and those with extreme data. And which are ours."""
        from scipy.spatial import KDTree  # Slow to import.

        geometry, comm, middles = self.geometry, self.comm, self._middles
        points = geometry.lower + geometry.extents * sequence(_PLACES, self.dim)
        distances, cells = KDTree(middles, balanced_tree=False).query(points)
        offers = [(distance, 0.0, cell) for distance, cell in zip(distances, cells, strict=True)]
        heights = middles @ TIE_BREAK[: self.dim]
        for column in *cellwise.T, *-cellwise.T:
            (least,) = np.nonzero(column <= np.nanmin(column, initial=math.inf))
            cell = least[heights[least].argmin()] if len(least) else -1
            offers.append((column[cell], heights[cell], cell) if len(least) else (math.inf, 0, -1))
        best = [
            min((*offer[:2], rank, offer[2]) for rank, offer in enumerate(own))[2:]
            for own in zip(*comm.allgather(offers), strict=True)
        ]
        ranks, cells = np.array(list(dict.fromkeys(best))).T
        return cells[ranks == comm.rank], ranks == comm.rank

    def at_places(self, values: np.ndarray) -> np.ndarray:
        """From a row for each of the geometry's cells, those of the places. Collective."""
        result = np.zeros((len(self._is_own), *values.shape[1:]))
        result[self._is_own] = values[self._chosen]
        return self.comm.allreduce(result)

    def reread(self) -> None:
        """Takes in the current data, at the same places. Collective."""
        self._data = self.written.data(self.geometry)[0]
        self.data = self.at_places(self._data)

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        """How long the bonds of some cells can be."""
        return np.minimum(rows[:, REACH], self.diameter)

    def _shortest(self, rows: np.ndarray) -> np.ndarray:
        return _SHORT * np.minimum(self._size, self.lengths(rows))

    def even(self, places: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """f(z) + f(-z) on bonds from x, with some places' data, of shape (rows, places, bonds)."""
        return _even(self.written, self.data[places], x, z, self.lengths(self.rows[places]))

    def contributions(
        self, places: np.ndarray, points: np.ndarray, shift: float | np.ndarray = 0.0
    ) -> np.ndarray:
        """The same times γ dz at points of the unit ball, for starts that are shifted within it."""
        rows = self.rows[places]
        x = self.x[places, None] + self.kernels.mapped(rows, np.zeros((1, self.dim)) + shift)
        z = self.kernels.mapped(rows, points)
        return self.even(places, x, z) * self.kernels.densities(rows, points)

    def is_met(self) -> np.ndarray:
        """Whether the integrand is other than 0 on some bonds from each place, however short."""
        steps = np.geomspace(_SHORT**1.5, 1, 2**10)[:, None] * half_sphere(2**10, self.dim)
        z = self.lengths(self.rows)[:, None, None] * steps
        return self.even(np.arange(len(z)), self.x[:, None], z).any(axis=(0, 2))

    def has_value_at_zero(self) -> bool:
        """Whether the integrand is finite for y = x. Collective."""
        with collective(self.comm), np.errstate(all="ignore"):
            x, lengths = self.x[:, None], self.lengths(self.rows)
            values = self.written.values(self.data, x, 0 * x, lengths)
        return bool(np.isfinite(values).all())

    def orders(self, radii: np.ndarray | None = None, jump: float = 0.0) -> np.ndarray:
        """For each row and place, the power of |z| that the integrand is like, or NaN for zero."""
        radii = self.shortest if radii is None else radii
        return _orders(self.written, self.data, self.x, radii, jump)

    def cell_orders(self) -> np.ndarray | None:
        """The lowest order for each of the geometry's cells, unless all is zero. Collective."""
        with collective(self.comm):
            orders = np.fmin.reduce(self.orders())
            known = orders[np.isfinite(orders)]
            rows, usual = self.kernels.rows, np.median(known) if len(known) else math.nan
            own = np.full(len(rows), usual, float)
            if len(known) and np.ptp(known) > _WHOLE:
                given = self._data, self._middles, self._shortest(rows)
                own = np.nan_to_num(np.fmin.reduce(_orders(self.written, *given, 0.0)), nan=usual)
        return own if len(known) else None

    def require_integrable(self, orders: np.ndarray) -> None:
        """Raises if the integrand does not vanish fast enough for the kernel. Collective."""
        kernels = self.kernels
        with collective(self.comm):
            trials = [(orders, kernels.rows, 0)]
            if self.written.may_jump:  # Bonds that cross a facet are fewer, by their length.
                trials.append((np.fmin.reduce(self.orders(jump=1.0)), self.rows, 1))
            for own, rows, extra in trials:
                for cell in np.flatnonzero(self.dim + kernels.exponents(rows) + own + extra < 1e-6):
                    raise NotIntegrable(
                        f"The integral does not exist: as y nears x {self.written.name} is like "
                        f"|y - x|^{own[cell]:.2g}{' across facets' * extra}, which is too slow for "
                        f"{kernels.envelope}. Write it with jumps of continuous functions, or use "
                        "a milder kernel."
                    )


class NotIntegrable(ValueError):
    """An integrand is too singular."""


def _even(
    written: Written,
    data: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    lengths: np.ndarray,
    jump: float = 0.0,
) -> np.ndarray:
    """f(z) + f(-z), with zeros for what is round-off or has no value."""
    x, step = np.broadcast_to(x, (len(z), *x.shape[1:])), max(1, _BONDS // z.shape[1])
    pieces = []
    for first in range(0, max(len(z), 1), step):
        own = slice(first, first + step)
        with np.errstate(all="ignore"):
            both = (
                written.values(data[own], x[own], sign * z[own], lengths[own], jump)
                for sign in (1, -1)
            )
            sums, sizes = np.add(*both)
            pieces.append(np.where(np.abs(sums) > _ROUND_OFF * sizes, sums, 0))
    return np.concatenate(pieces, axis=1)


def _orders(
    written: Written, data: np.ndarray, x: np.ndarray, radii: np.ndarray, jump: float
) -> np.ndarray:
    """The functions change within a cell here, so that a small number beside them does not show."""
    dim = x.shape[1]
    directions = half_sphere(4 * dim - 3, dim)
    z = radii[:, None, None] * np.multiply.outer([1, 2, 4], directions).reshape(-1, dim)
    values = np.abs(_even(written, data, x[:, None], z, radii / _SHORT, jump))
    with np.errstate(all="ignore"):
        sizes = np.log2(values.reshape(*values.shape[:2], 3, len(directions)).sum(axis=3))
        orders = sizes @ [-2, 3, -1]  # A smooth factor's slope cancels in this sum.
        orders = np.where(np.abs(orders - np.rint(orders)) < _WHOLE, np.rint(orders), orders)
    return np.where(np.isfinite(orders), orders.round(5), np.nan)
