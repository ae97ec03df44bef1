"""The bonds and stubs that have left the elastic range, one by one, with their history."""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Width, add_to, load, repeated, store, total, width, zeros
from .laws.law import Law, Material
from .strain import SHORTEST, Deformation, continued

SPENT = 1e-12  # The secant below which a bond carries nothing but round-off.
NEAR = 0.97  # Of its limit, the strain from which a bond is about to yield.
_CLOSURE = 0.01  # Of its onset, the compression over which a closing bond rejoins the dilatation.
_SHORT = 1.05  # Up to this growth of a bond's strain, a trapezoid gives its work within 1e-3.
_ONE = width(1)
_CHUNK = 2**14  # The bonds that the law takes at once, so that its arrays stay in the cache.


class Links(NamedTuple):
    """Where some bonds are. Each stands for both its directions."""

    dofs: np.ndarray  # Of shape (bonds, 2 * vertices).
    basis: np.ndarray  # Their factors in η, the difference between the displacements of its ends.
    offset: np.ndarray  # The index of z in the ball's first half.
    start: np.ndarray  # The cells at its ends.
    end: np.ndarray
    weakest: np.ndarray  # The cell whose parameters it has.
    span: np.ndarray  # |z|, or for a stub its cell's longest chord along z.
    weight: np.ndarray  # w |z|², times the volume that it stands for.
    coefficient: np.ndarray  # k.
    is_stub: np.ndarray
    source: np.ndarray  # The number of its first point, or of a stub's site.


class History(NamedTuple):
    """What some bonds remember."""

    onset: np.ndarray  # It may still move, until the bond has passed it.
    peak: np.ndarray  # The largest strain so far, and at least the onset.
    secant: np.ndarray  # f/s there.
    lost: np.ndarray  # ∫ f up to there, less what unloading would give back.
    closing: np.ndarray  # f/s in compression.
    strain: np.ndarray  # In the last state that was made final.
    band: np.ndarray  # These two are as in `Material`, and move for as long as the onset does.
    dilatation: np.ndarray


def _rows(columns: Any, which: np.ndarray) -> Any:
    return columns._make(column.take(which, axis=0) for column in columns)


def material_of(of_cells: Material, links: Links, which: np.ndarray | slice) -> Material:
    """The material of some bonds that have no history, given that of all cells."""
    parameters = {
        name: values[links.weakest[which]] if np.ndim(values) else values
        for name, values in of_cells.parameters.items()
    }
    return of_cells._replace(
        parameters=parameters,
        coefficient=links.coefficient[which] if np.ndim(of_cells.coefficient) else 1.0,
        span=links.span[which],
        is_stub=links.is_stub[which],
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

    def material(self, of_cells: Material, which: np.ndarray) -> Material:
        """The material of some of the bonds, given that of all cells."""
        return material_of(of_cells, self.links, which)._replace(
            band=self.history.band[which], dilatation=self.history.dilatation[which]
        )

    def measure(self, links: Links, state: Deformation, is_linear: bool) -> tuple[np.ndarray, ...]:
        """Some bonds' strains, and those strains' derivatives by η."""
        strains = np.empty(len(links.offset))
        slopes = np.empty((len(strains), state.u.shape[1]))
        free = state.free_strains(is_linear)
        _measure(self._widths, links, self._offsets, state.u, free, is_linear, strains, slopes)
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
        self.secants = np.where(self.strains > 0, history.secant, history.closing)
        if of_cells is None:
            self._loading = self._loading[:0]
            return
        self._loading = np.flatnonzero(self.strains > history.peak)
        for first in range(0, len(self._loading), _CHUNK):
            loading = self._loading[first : first + _CHUNK]
            strains = self.strains[loading]
            material = self.material(of_cells, loading)
            forces = self._law.force(material, history.onset[loading], strains)
            self.secants[loading] = forces / strains
            if self._law.reads_dilatation:  # A bond from an older file may lie below today's curve.
                self.secants[loading] = np.minimum(forces / strains, history.secant[loading])

    def advance(
        self, of_cells: Material, which: np.ndarray, peaks: np.ndarray, secants: np.ndarray
    ) -> None:
        """Moves some bonds along the law's curve, to these strains and these values of f/s."""
        history = self.history
        onsets, old = history.onset[which], history.peak[which]
        before, after = history.secant[which] * old, secants * peaks
        work = (before + after) * (peaks - old) / 2
        if len(far := np.flatnonzero((peaks > _SHORT * old) | (old == onsets))):
            material = self.material(of_cells, which[far])
            work[far] = self._law.energy(material, onsets[far], peaks[far])
            work[far] -= self._law.energy(material, onsets[far], old[far])
        history.peak[which] = peaks
        history.secant[which] = secants
        history.lost[which] += work - (after * peaks - before * old) / 2

    def commit(self, of_cells: Material) -> tuple[Links, np.ndarray, np.ndarray]:
        """Makes the last response final.

        Returns:
            The bonds that have yielded, without their nodes; the energy that each has lost;
            and its loss in f/s.
        """
        history = self.history
        loading = self._loading
        before = history.lost[loading], history.secant[loading]
        self.advance(of_cells, loading, self.strains[loading], self.secants[loading])
        changes = history.lost[loading] - before[0], before[1] - history.secant[loading]
        links = self.links
        yielded = _rows(links._replace(dofs=links.dofs[:, :0], basis=links.basis[:, :0]), loading)
        history.strain[:] = self.strains
        self._loading = loading[:0]
        if self._law.is_brittle and len(loading):
            kept = np.flatnonzero(history.secant)
            self.restore((_rows(self.links, kept), _rows(history, kept)))
        return yielded, *changes

    def add_dilatations(self, sums: np.ndarray) -> None:
        """Adds half of each bond's share in θ to the cell at each of its ends."""
        shares = np.empty(len(self))
        _shares(self.strains, self.secants, self._opened, self.history.onset, shares)
        self.add_at_ends(self.links, shares, sums)

    def add_at_ends(self, links: Links, strains: np.ndarray, sums: np.ndarray) -> None:
        """Adds half of weight √k strain to the cell at each end of some bonds."""
        _add_at_ends(links, strains, sums)

    def tensions(self, pressures: np.ndarray | None) -> np.ndarray:
        """The energy's derivative by each bond's strain, over 2κ, given the cells' pressures."""
        tensions = np.empty(len(self))
        _tensions(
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
        _spread(self._widths, self.links, tensions, slopes, forces)


@compiled
def _add_at_ends(links: Links, strains: np.ndarray, sums: np.ndarray) -> None:
    for bond in range(len(strains)):
        half = links.weight[bond] * np.sqrt(links.coefficient[bond]) * strains[bond] / 2
        sums[links.start[bond], 0] += half
        sums[links.end[bond], 0] += half


@inlined
def _coupling(
    bond: int,
    strains: np.ndarray,
    secants: np.ndarray,
    opened: np.ndarray | None,
    onsets: np.ndarray,
) -> tuple[float, float]:
    """The factor r in a bond's share r e of θ, and the derivative of that share by e.

    If r jumped as a bond closes, so would the bond's part of the pressure. An equilibrium could
    then rest on that jump, where no force vanishes and so no solver converges.
    """
    r = secants[bond]
    if opened is None:
        return r, r
    x = -strains[bond] / (_CLOSURE * onsets[bond])
    if not 0 < x < 1:
        return r, r
    gap = r - opened[bond]
    return r - gap * (1 - x) ** 2, r - gap * (1 - x) * (1 - 3 * x)


@compiled
def _shares(
    strains: np.ndarray,
    secants: np.ndarray,
    opened: np.ndarray | None,
    onsets: np.ndarray,
    shares: np.ndarray,
) -> None:
    for bond in range(len(strains)):
        shares[bond] = _coupling(bond, strains, secants, opened, onsets)[0] * strains[bond]


@compiled
def _tensions(
    links: Links,
    strains: np.ndarray,
    secants: np.ndarray,
    opened: np.ndarray | None,
    onsets: np.ndarray,
    pressures: np.ndarray | None,
    tensions: np.ndarray,
) -> None:
    for bond in range(len(strains)):
        k = links.coefficient[bond]
        stress = k * secants[bond] * strains[bond]
        if pressures is not None:
            slope = _coupling(bond, strains, secants, opened, onsets)[1]
            stress += (
                np.sqrt(k) * slope * (pressures[links.start[bond]] + pressures[links.end[bond]])
            )
        tensions[bond] = links.weight[bond] / 2 * stress


@compiled
def _measure(
    widths: tuple[Width, Width],
    links: Links,
    offsets: np.ndarray,
    u: np.ndarray,
    free: np.ndarray | None,
    is_linear: bool,
    strains: np.ndarray,
    slopes: np.ndarray,
) -> None:
    axes, nodes = widths
    for bond in range(len(strains)):
        z = load(offsets, links.offset[bond], axes)
        eta = zeros(axes)
        for i in range(len(nodes)):
            eta += links.basis[bond, i] * load(u, links.dofs[bond, i], axes)
        vector = z if is_linear else z + eta
        slope = 1 / total(z * z)
        strains[bond] = slope * total(eta * (vector + z)) / 2
        if free is not None:
            strains[bond] -= (free[links.start[bond]] + free[links.end[bond]]) / 2
        if strains[bond] < SHORTEST and not is_linear:
            strain, factor = continued(repeated(strains[bond], _ONE))
            strains[bond] = strain[0]
            slope *= factor[0]
        store(slopes, bond, slope * vector)


@compiled
def _spread(
    widths: tuple[Width, Width],
    links: Links,
    tensions: np.ndarray,
    slopes: np.ndarray,
    forces: np.ndarray,
) -> None:
    axes, nodes = widths
    for bond in range(len(tensions)):
        pull = -tensions[bond] * load(slopes, bond, axes)
        for i in range(len(nodes)):
            add_to(forces, links.dofs[bond, i], links.basis[bond, i] * pull)
