"""The bonds and stubs that have left the elastic range, one by one, with their history."""

from typing import Any

import numpy as np

from ..runtime.checks import real_array, require_real
from ..runtime.simd import width
from . import links as loops
from .laws.law import Law, Material
from .links import History, Links
from .strain import SHORTEST, Deformation

SPENT = 1e-12  # The secant below which a bond carries nothing but round-off.
NEAR = 0.97  # Of its limit, the strain from which a bond is about to yield.
_CHUNK = 2**14  # The bonds that the law takes at once, so that its arrays stay in the cache.


def _rows(columns: Any, which: np.ndarray) -> Any:
    return columns._make(column.take(which, axis=0) for column in columns)


def material_of(of_cells: Material, links: Links, which: np.ndarray) -> Material:
    """The material of some bonds that have no history, given that of all cells."""
    parameters = {
        name: values.take(links.weakest.take(which)) if np.ndim(values) else values
        for name, values in of_cells.parameters.items()
    }
    return of_cells._replace(
        parameters=parameters,
        coefficient=links.coefficient.take(which) if np.ndim(of_cells.coefficient) else 1.0,
        span=links.span.take(which),
        is_stub=links.is_stub.take(which),
    )


class _Table:
    """Columns that grow at their end, with room to spare. Rows that exist are never moved."""

    def __init__(self, rows: Any):
        self.rows = self._room = rows

    def append(self, new: Any) -> None:
        count = len(self.rows[0])
        stop = count + len(new[0])
        if stop > len(self._room[0]):
            self._room = [np.empty((stop * 3 // 2, *old.shape[1:]), old.dtype) for old in self.rows]
            for room, old in zip(self._room, self.rows, strict=True):
                room[:count] = old
        for room, added in zip(self._room, new, strict=True):
            room[count:stop] = added
        self.rows = self.rows._make(room[:stop] for room in self._room)


class Tracked:
    """Applies a law to a list of bonds.

    Args:
        offsets: The ball's.
        vertices: How many a cell has.

    Attributes:
        strains: As `deform` has left them.
        slopes: Their derivatives by η.
        secants: As `respond` has left them.
    """

    def __init__(self, law: Law, offsets: np.ndarray, vertices: int):
        self._law = law
        self._offsets = np.ascontiguousarray(offsets)
        self._widths = width(offsets.shape[1]), width(2 * vertices)
        cells = np.empty(0, np.uint32)
        numbers = np.empty(0)
        dofs = np.empty((0, 2 * vertices), np.uint32)
        kinds = np.empty(0, bool), np.empty(0, np.int64)
        links = Links(
            dofs, dofs * 1.0, cells, cells, cells, cells, numbers, numbers, numbers, *kinds
        )
        self._nothing = links, History(*np.empty((len(History._fields), 0)))
        self._links, self._history = map(_Table, self._nothing)
        self.strains = self.secants = numbers
        self._opened: np.ndarray | None = None
        self.slopes = np.empty((0, offsets.shape[1]))
        self._loading = np.empty(0, int)

    @property
    def links(self) -> Links:
        """Where the bonds are."""
        return self._links.rows

    @property
    def history(self) -> History:
        """What the bonds remember."""
        return self._history.rows

    def __len__(self) -> int:
        return len(self.links.offset)

    def clear(self) -> None:
        """Forgets all bonds."""
        self.restore(self._nothing)

    def snapshot(self) -> tuple[Links, History]:
        """The bonds and a copy of their history, for `restore`."""
        return self.links, History(*map(np.copy, self.history))

    def restore(self, snapshot: tuple[Links, History]) -> None:
        """Goes back to an earlier state."""
        self._links = _Table(snapshot[0])
        self._history = _Table(History(*map(np.copy, snapshot[1])))
        self.strains = self.history.strain
        self.secants = self.history.secant
        self._loading = np.empty(0, int)

    def append(self, links: Links, history: History) -> None:
        """Adds some bonds."""
        self._links.append(links)
        self._history.append(history)

    def append_spent(self, links: Links, without: Links) -> None:
        """Adds some bonds that bear no tension any more, except those that are in another list."""

        def keys(own: Links) -> np.ndarray:
            return (2 * own.source + own.is_stub) * len(self._offsets) + own.offset

        links = _rows(links, np.flatnonzero(~np.isin(keys(links), keys(without))))
        ones = np.ones(len(links.offset))
        small, far, none = SPENT * ones, ones / SPENT, 0 * ones
        self.append(links, History(small, far, none, none, ones, none, none, none))

    def material(self, of_cells: Material, which: np.ndarray) -> Material:
        """The material of some of the bonds, given that of all cells."""
        return material_of(of_cells, self.links, which)._replace(
            band=self.history.band.take(which), dilatation=self.history.dilatation.take(which)
        )

    def directions(self, which: np.ndarray) -> np.ndarray:
        """The unit vectors along some of the bonds."""
        z = self._offsets[self.links.offset[which]]
        return z / np.linalg.norm(z, axis=1, keepdims=True)

    def measure(self, links: Links, state: Deformation, is_linear: bool) -> tuple[np.ndarray, ...]:
        """Some bonds' strains, and those strains' derivatives by η."""
        strains = np.empty(len(links.offset))
        slopes = np.empty((len(strains), state.u.shape[1]))
        free = state.free_strains(is_linear)
        loops.measure(self._widths, links, self._offsets, state.u, free, is_linear, strains, slopes)
        return strains, slopes

    def deform(self, state: Deformation, is_linear: bool) -> bool:
        """Takes in a state, and says whether it shortens a bond much."""
        self.strains, self.slopes = self.measure(self.links, state, is_linear)
        return not is_linear and bool(self.strains.min(initial=0) < SHORTEST)

    def respond(self, of_cells: Material | None, is_smooth: bool = False) -> None:
        """Finds f/s. With a material the bonds may yield further, though not yet for good.

        Args:
            is_smooth: Whether a bond that closes rejoins the dilatation gradually.
        """
        history = self.history
        self._opened = history.secant if is_smooth else None
        self.secants = np.empty(len(self))
        loading = np.empty(len(self), int)
        least = SPENT if self._law.reads_dilatation else -np.inf  # Such secants only fall.
        count = loops.sort_out(history, self.strains, least, self.secants, loading)
        self._loading = loading[: 0 if of_cells is None else count]
        if of_cells is None:
            return
        for first in range(0, len(self._loading), _CHUNK):
            loading = self._loading[first : first + _CHUNK]
            strains = self.strains.take(loading)
            material = self.material(of_cells, loading)
            forces = self._law.force(material, history.onset.take(loading), strains)
            secants = real_array(forces, "The law's force") / strains
            if self._law.reads_dilatation:  # A bond from an older file may lie below today's curve.
                np.minimum(secants, history.secant.take(loading), out=secants)
            self.secants[loading] = secants

    def advance(
        self, of_cells: Material, which: np.ndarray, peaks: np.ndarray, secants: np.ndarray
    ) -> None:
        """Moves some bonds along the law's curve, to these strains and these values of f/s."""
        history = self.history
        # Any other law may jump at its onset, which no trapezoid follows.
        is_far = np.empty(len(which), bool)
        loops.advance_near(history, which, peaks, secants, self._law.reads_dilatation, is_far)
        if not len(far := np.flatnonzero(is_far)):
            return
        which, peaks, secants = which.take(far), peaks.take(far), secants.take(far)
        onsets, old = history.onset.take(which), history.peak.take(which)
        work = self._law.energy(self.material(of_cells, which), onsets, peaks)
        require_real(work, "The law's energy")
        work = work - (secants * peaks**2 - history.secant.take(which) * old**2) / 2
        if len(again := np.flatnonzero(old > onsets)):
            material = self.material(of_cells, which.take(again))
            work[again] -= self._law.energy(material, onsets.take(again), old.take(again))
        history.peak[which] = peaks
        history.secant[which] = secants
        history.lost[which] += work

    def commit(
        self, of_cells: Material, keeps_broken: bool
    ) -> tuple[Links, np.ndarray, np.ndarray]:
        """Makes the last response final.

        Returns:
            The bonds that have yielded, with just their cells and stiffnesses; the energy that
            each has lost; and its loss in f/s.
        """
        history = self.history
        loading = self._loading
        before = history.lost.take(loading), history.secant.take(loading)
        secants = self.secants.take(loading)
        self.advance(of_cells, loading, self.strains.take(loading), secants)
        changes = history.lost.take(loading) - before[0], before[1] - secants
        columns = ("start", "end", "weight", "coefficient")
        ends = {name: getattr(self.links, name).take(loading) for name in columns}
        yielded = self._nothing[0]._replace(**ends)
        history.strain[:] = self.strains
        self._loading = loading[:0]
        if self._law.is_brittle and len(loading) and not keeps_broken:
            kept = np.flatnonzero(history.secant)
            self.restore((_rows(self.links, kept), _rows(history, kept)))
        return yielded, *changes

    def add_dilatations(self, sums: np.ndarray) -> None:
        """Adds half of each bond's share in θ to the cell at each of its ends."""
        shares = np.empty(len(self))
        loops.find_shares(self.strains, self.secants, self._opened, self.history.onset, shares)
        self.add_at_ends(self.links, shares, sums)

    def add_at_ends(self, links: Links, strains: np.ndarray, sums: np.ndarray) -> None:
        """Adds half of weight √k strain to the cell at each end of some bonds."""
        loops.add_at_ends(links, strains, sums)

    def tensions(self, pressures: np.ndarray | None) -> np.ndarray:
        """The energy's derivative by each bond's strain, over 2κ, given the cells' pressures."""
        tensions = np.empty(len(self))
        loops.find_tensions(
            self.links,
            self.strains,
            self.secants,
            self._opened,
            self.history.onset,
            pressures,
            tensions,
        )
        return tensions

    def spread(self, tensions: np.ndarray, slopes: np.ndarray, forces: np.ndarray) -> None:
        """Subtracts the gradient of Σ tension × strain from the nodal forces."""
        loops.spread(self._widths, self.links, tensions, slopes, forces)
