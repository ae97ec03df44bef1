"""A rank's elastic bonds on the lattice: the sums of the loop, over all tiles."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..bonds.coefficients import harmonic_mean
from ..lattice.sampling import Samples
from ..runtime.simd import aligned_zeros
from .links import Links
from .loop import BLOCK, Forces, Limits, Moments, Overstrain, Stresses, Tensions, sum_bonds
from .strain import Deformation
from .tile import BondTile, Layout


class ElasticBonds:
    """Sums over the bonds, and lets go of those that pass their limits.

    Attributes:
        is_linear: Whether rotations are small.
        ranks: The order of the cells from the weakest on, unless all are alike.
        freed: The bonds that have been let go, until somebody takes them.
        dropped: Unless it is None, it gets their Σ w |z|² e² at the limit, in place of the list.
        is_crushed: Whether a bond was much shortened, since somebody last reset this.
    """

    def __init__(self, layout: Layout, tiles: list[BondTile]):
        self._layout = layout
        self.tiles = tiles
        self._first = self.snapshot()  # Without the bonds that given cracks have cut.
        dim = layout.model.geometry.cell.dim
        slots = max((len(tile.rows) for tile in tiles), default=0)
        lanes = [BLOCK * len(tile.stencil.blocks) for tile in tiles]
        self._first_lanes = np.cumsum([0, *lanes])
        self._field = aligned_zeros(dim, slots)
        self._by_slot = aligned_zeros(slots)
        self._free_by_slot = aligned_zeros(slots)
        self._sums = aligned_zeros(3, max(lanes, default=0))
        words = np.empty((max((tile.whole.size for tile in tiles), default=0) + 1, 2), np.int32)
        self._no_limits = Limits(np.empty(0), math.inf, words)
        self._to_cells = [
            Samples(tile.lanes, tile.cells[:, None], np.ones((len(tile.cells), 1)))
            for tile in tiles
        ]
        self._limits = self._last_limits = self._no_limits
        self._u = np.empty((0, dim))
        self._free: np.ndarray | None = None
        self._sampled = -1  # The tile whose displacements are in the field.
        self.is_linear = False
        self.ranks: np.ndarray | None = None
        self.freed: list[Links] = []
        self.dropped: float | None = None
        self.is_crushed = False

    def deform(self, state: Deformation, limits: np.ndarray | None = None) -> None:
        """Sets the state that the next sums are for, and the limits of the first.

        An array of limits must not change afterwards.
        """
        self._u = state.u
        self._free = state.free_strains(self.is_linear)
        self._sampled = -1
        if limits is not None and limits is not self._last_limits.by_cell:
            self._last_limits = Limits(limits, limits.min(initial=math.inf), self._no_limits.words)
        self._limits = self._no_limits if limits is None else self._last_limits

    def _sweep(self, summand: type, by_cell: np.ndarray | None, *more: Any) -> Iterator[int]:
        """Yields each tile's number once its sums are there. Some summands read a cell's value."""
        for index, tile in enumerate(self.tiles):
            if index != self._sampled:
                # Slots without a point keep what another tile left, which no bond reads.
                tile.samples.sample(self._u, self._field)
                self._sampled = index
                if self._free is not None:
                    self._put_on_slots(tile, self._free, self._free_by_slot)
            if by_cell is not None:
                self._put_on_slots(tile, by_cell, self._by_slot)
            stencil = tile.stencil._replace(free=None if self._free is None else self._free_by_slot)
            term = summand(None if by_cell is None else self._by_slot, *more)
            count, is_crushed = sum_bonds(
                term, stencil, self._field, self.is_linear, self._limits, self._sums
            )
            self.is_crushed |= is_crushed
            words = self._limits.words[:count]
            if count and self.dropped is None:
                self.freed.append(self._listed(index, words))
            elif count:
                moments = tile.stencil.weights / (2 * tile.stencil.offsets[:, 3])
                lost = moments[words[:, 0] % len(moments)] @ np.bitwise_count(words[:, 1])
                self.dropped += lost * self._limits.least**2
            yield index
        self._limits = self._no_limits

    @staticmethod
    def _put_on_slots(tile: BondTile, by_cell: np.ndarray, by_slot: np.ndarray) -> None:
        by_cell.take(tile.stencil.cells, out=by_slot[: len(tile.rows)], mode="clip")

    def add_forces(self, pressures: np.ndarray | None, forces: np.ndarray) -> None:
        """Adds the nodal forces over 2κ, given each cell's pressure over 2κ."""
        for index in self._sweep(Forces, pressures):
            self.tiles[index].own.spread(self._sums, forces)

    def add_plain_forces(self, u: np.ndarray, forces: np.ndarray) -> None:
        """Adds the nodal forces of a small displacement over 2κ, as if the coefficient were 1."""
        for tile in self.tiles:
            tile.samples.sample(u, self._field)
            stencil = tile.stencil._replace(coefficient=None)
            sum_bonds(Forces(None), stencil, self._field, True, self._no_limits, self._sums)
            tile.own.spread(self._sums, forces)

    def add_dilatations(self, dilatations: np.ndarray) -> None:
        """Adds Σ w |z|² √k e to each cell's row."""
        for index in self._sweep(Moments, None):
            self._to_cells[index].spread(self._sums, dilatations)

    def add_tensions(self, pressures: np.ndarray | None, tensions: np.ndarray) -> None:
        """Adds to each cell's row the energy's derivative by its bonds' strains, over κ."""
        for index in self._sweep(Tensions, pressures):
            self._to_cells[index].spread(self._sums, tensions)

    def squares(self) -> float:
        """Σ w |z|² k e²."""
        sweep = self._sweep(Moments, None)
        return float(sum(self._sums[1, self.tiles[index].lanes].sum() for index in sweep))

    def overstrain(self, limits: np.ndarray) -> float:
        """The largest strain over its limit."""
        sweep = self._sweep(Overstrain, 1 / limits)
        peaks = [self._sums[0, self.tiles[index].lanes].max(initial=0) for index in sweep]
        return float(max(peaks, default=0))

    def virials(self, pressures: np.ndarray | None) -> np.ndarray:
        """For each owned cell, its bonds' forces times half their arms, over κ."""
        dim = len(self._field)
        rows = np.zeros((dim, self._layout.cells.owned, dim))
        for row in range(dim):
            for index in self._sweep(Stresses, pressures, row):
                self._to_cells[index].spread(self._sums, rows[row])
        return rows.swapaxes(0, 1)

    def by_cell(self, values: list[np.ndarray]) -> np.ndarray:
        """For each owned cell, the sum of a value at each tile's own points."""
        cells = np.concatenate([np.empty(0, int), *(tile.cells for tile in self.tiles)])
        sums = np.bincount(cells, np.concatenate([np.empty(0), *values]), self._layout.cells.owned)
        return sums.astype(float)

    def let_go_of(self, is_chosen: np.ndarray) -> None:
        """Lets go of all bonds with an end in some cells of the halo."""
        for index, tile in enumerate(self.tiles):
            slots = np.flatnonzero(is_chosen.take(tile.stencil.cells))
            if len(slots := slots[tile.rows[slots] >= 0]):
                lanes, offsets = tile.take_out(slots)
                is_listed = offsets < len(tile.stencil.jumps) // 2
                self.freed.append(self.links(index, lanes[is_listed], offsets[is_listed]))

    def lost(self, with_cut: bool) -> Iterator[Links]:
        """For each tile, the bonds that are no longer elastic, with any that given cracks cut."""
        for index, tile in enumerate(self.tiles):
            bits = (
                (tile.whole if with_cut else self._first[index]) & ~tile.stencil.elastic
            ).ravel()
            (words,) = np.nonzero(bits)
            yield self._listed(index, np.column_stack([words, bits[words]]))

    def _listed(self, index: int, words: np.ndarray) -> Links:
        """The bonds of some words. The rank at the other end lists those of the second half."""
        count = len(self._layout.steps)
        blocks, offsets = np.divmod(words[:, 0], count)
        bits = words[:, 1] * (offsets < count // 2)
        word, lane = np.nonzero(bits[:, None] >> np.arange(BLOCK, dtype=np.int32) & 1)
        return self.links(index, blocks[word] * BLOCK + lane, offsets[word])

    def links(self, index: int, lanes: np.ndarray, offsets: np.ndarray) -> Links:
        """The bonds from some of a tile's lanes, each along one offset."""
        tile = self.tiles[index]
        stencil = tile.stencil
        slots = tile.slots(lanes)
        others = slots + stencil.jumps[offsets]
        here, there = tile.rows[slots], tile.rows[others]
        samples = tile.samples
        k = stencil.coefficient
        with np.errstate(divide="ignore"):
            coefficient = (
                np.ones(len(slots)) if k is None else harmonic_mean.py_func(k[slots], k[others])
            )
        return Links(
            dofs=np.concatenate([samples.dofs[here], samples.dofs[there]], axis=1),
            basis=np.concatenate([-samples.basis[here], samples.basis[there]], axis=1),
            offset=offsets.astype(np.uint32),
            start=stencil.cells[slots],
            end=stencil.cells[others],
            weakest=self._weakest(tile, slots, offsets),
            span=(2 * stencil.offsets[offsets, 3]) ** -0.5,
            weight=stencil.weights[offsets] / stencil.offsets[offsets, 3],
            coefficient=coefficient,
            is_stub=np.zeros(len(slots), bool),
            source=self._first_lanes[index] + lanes,
        )

    def _weakest(self, tile: BondTile, slots: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The weakest cell along each bond, so that none jumps a thin weak layer."""
        if self.ranks is None:
            return tile.stencil.cells[slots]
        steps = self._layout.steps
        shares = np.linspace(0, 1, steps.max() + 1)[:, None]
        jumps = np.floor(shares * steps[:, None] + 0.5).astype(int) @ tile.strides
        path = slots[:, None] + jumps[offsets]
        cells = tile.stencil.cells[np.where(tile.rows[path] >= 0, path, slots[:, None])]
        return cells[np.arange(len(cells)), self.ranks[cells].argmin(axis=1)]

    def source_keys(self) -> np.ndarray:
        """The key of each link's `source`."""
        keys = np.zeros(self._first_lanes[-1], np.uint64)
        for first, tile in zip(self._first_lanes[:-1], self.tiles, strict=True):
            keys[first + tile.lanes] = tile.keys()
        return keys

    def snapshot(self) -> list[np.ndarray]:
        """A copy of each tile's bits, for `restore`."""
        return [tile.stencil.elastic.copy() for tile in self.tiles]

    def restore(self, snapshot: list[np.ndarray]) -> None:
        """Goes back to an earlier state."""
        self.freed = []
        self.dropped = self.dropped and 0.0
        self._field[:] = 0  # A run that blew up has left NaN in slots without a point.
        for tile, words in zip(self.tiles, snapshot, strict=True):
            tile.stencil.elastic[:] = words
