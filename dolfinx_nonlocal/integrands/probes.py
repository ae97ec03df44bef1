"""Tries an integrand on a few bonds, to see whether its integral exists and the rule resolves it.

Around each of some random points the functions are continued smoothly, so no end is located and
the mesh's own roughness plays no part.
"""

import functools
import itertools
import math

import numpy as np

from ..assembly.resolution import warn_if_unresolved
from ..runtime.parallel import collective
from .batches import counting
from .ends import Cells, Ends
from .factors import Factors, Integrand
from .layout import MeasureLayout
from .lowering import VALUE, Slot, X, Y
from .parts import Part

_PLACES = 1021  # On all ranks together. A prime, so that each meets all kinds of offsets.
_SHORT = 1e-2, 1e-3  # In cells or horizons, the lengths at which the integrand's order is taken.


class Probe:
    """An integrand's current data around some points. All methods are collective."""

    def __init__(self, integrand: Integrand, layout: MeasureLayout):
        self._comm = comm = layout.comm
        self._model = model = layout.model
        self._factors = factors = Factors(integrand, layout)
        self._parts = [integrand.parts(number) for number in range(len(integrand.spaces))]
        geometry, owned = model.geometry, len(layout.patch.codes)
        cell = geometry.cell
        rng = np.random.default_rng(comm.rank)
        count = -(-_PLACES * owned // comm.allreduce(owned))
        cells = Cells(geometry, layout.patch, rng.integers(max(owned, 1), size=count))
        psi = np.zeros((count, cell.lanes))
        psi[:, : cell.size] = cell.tabulate(rng.dirichlet([1] * cell.size, count) @ cell.vertices)[
            0
        ]
        self._ends = ends = Ends(cells, counting(count), psi)
        self._length = min(
            model.ball.kernel.horizon,
            comm.allreduce(geometry.lengths.sum()) / comm.allreduce(owned),
        )
        self._x, self._y = (factors.values(ends, factors.inputs[end]) for end in (X, Y))
        self._slopes = np.zeros((len(self._y), count, cell.dim))
        for row, slopes, key in zip(self._y, self._slopes, factors.inputs[Y], strict=True):
            if key.axis == VALUE and count:
                slopes.T[:] = factors.values(
                    ends, [key._replace(axis=a) for a in geometry.axes.tolist()]
                )
                # A rough function is not continued beyond its own range.
                changes = np.linalg.norm(slopes, axis=1, keepdims=True) * model.ball.kernel.horizon
                slopes *= np.minimum(np.ptp(row) / np.maximum(changes, 1e-300), 1)

    def _sums(self, z: np.ndarray, which: np.ndarray, jump: float = 0.0) -> np.ndarray:
        """The integrand on bonds from the points with these indices, for some test functions.

        Args:
            jump: Is added at y to the test and trial values that need not be continuous.

        Returns:
            The sums of its terms and of their sizes, of shape (2, test functions, bonds).
        """
        # Along a straight line, terms that are odd in z would cancel and show nothing.
        bend = 1 + z.sum(axis=1) / (4 * self._model.ball.kernel.horizon)
        y = self._y[:, which] + bend * np.einsum("ipa,pa->ip", self._slopes[:, which], z)
        factors = self._factors.of_bonds(self._x[:, which], y, z)
        sums = np.zeros((2, z.shape[1], len(z)))
        values = functools.cache(lambda n, slot: self._test_values(self._parts[n], slot, z, jump))
        for slots, index in self._factors.terms:
            term = math.prod(itertools.starmap(values, enumerate(slots)), start=factors[index])
            sums[0] += term
            sums[1] += np.abs(term)
        return sums

    def _test_values(self, parts: list[Part], slot: Slot, z: np.ndarray, jump: float) -> np.ndarray:
        """Those of the functions 1 + t + t², where t is the offset along one axis, in horizons."""
        horizon = self._model.ball.kernel.horizon
        t = z.T / horizon * (slot.end == Y)
        values = 1 + t + t**2
        if slot.axis != VALUE:
            values = (1 + 2 * t) / horizon * (self._model.geometry.axes == slot.axis)[:, None]
        if _may_jump(slot):
            values = values + jump / (1 if slot.axis == VALUE else horizon)
        return values * 0.7 ** parts.index(slot.part)

    def require_integrable(self) -> bool:
        """Raises if it does not vanish fast enough for the kernel. Says whether it could tell."""
        kernel, dim = self._model.ball.kernel, self._model.geometry.cell.dim
        if kernel.is_integrable(dim):
            return True
        which = np.arange(len(self._ends))
        directions = np.random.default_rng(0).normal(size=(len(which), dim))
        directions *= self._length / np.linalg.norm(directions, axis=1, keepdims=True)
        with collective(self._comm), np.errstate(all="ignore"):
            sizes = np.array([self._sizes(share * directions, which) for share in _SHORT])
        (long, short) = self._comm.allreduce(sizes)
        # Bonds that cross a facet are fewer, in proportion to their length.
        for extra, (longer, _), (shorter, noise) in zip((0, 1), long, short, strict=True):
            if shorter > 1e-13 * noise:
                order = np.log(longer / shorter) / np.log(_SHORT[0] / _SHORT[1])
                order = round(order) if abs(order - round(order)) < 0.05 else order
                if not kernel.is_integrable(dim, order + extra):
                    raise ValueError(
                        f"The integral does not exist: as y nears x the integrand is like |y - x|^"
                        f"{order:.2g}{' across facets' * extra}, which is too slow for {kernel}. "
                        "Write it with jumps of continuous functions, or use a milder kernel."
                    )
        return bool(short[0, 1] > 0)

    def _sizes(self, z: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Σ|integrand| and Σ|terms|: for a bond with its opposite, and for one across a facet."""
        slots = (slot for slots, _ in self._factors.terms for slot in slots)
        paired = self._sums(z, which) + self._sums(-z, which)
        across = self._sums(z, which, jump=1.0) * any(map(_may_jump, slots))
        return np.abs(np.nan_to_num([paired, across], posinf=0, neginf=0)).sum(axis=(2, 3))

    def warn_if_unresolved(self) -> bool:
        """Warns if a finer ball changes the integral. Says whether it could tell."""

        def even_part(which: np.ndarray, z: np.ndarray) -> np.ndarray:
            totals, sizes = zip(*(self._sums(sign * z, which) for sign in (1, -1)), strict=True)
            return np.where(np.abs(sum(totals)) < 1e-9 * sum(sizes), 0, sum(totals))

        model = self._model
        return warn_if_unresolved(
            self._comm, "the integrand", model.ball, model.geometry, self._ends.positions, even_part
        )


def _may_jump(slot: Slot) -> bool:
    """Whether a value at y may differ from that at x, however short the bond."""
    return slot.end == Y and not (slot.axis == VALUE and slot.part.basis.is_continuous)
