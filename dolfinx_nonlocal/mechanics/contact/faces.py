"""Keeps the faces of cracks apart.

A crack has no facets: it is a band of open cells. So the nodes of those cells, or on DG their
middles, are particles that push on each other once they are closer than they were at rest, and than
about a cell. A closing crack then meets resistance at once, as its band of material would give.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.labels import common_keys, hashed
from .neighbours import from_ranks_nearby, near_pairs
from .surface import Cracked, Surface

_REACH = 1.3  # Times the edge of a cube with a particle's volume.
_CELLS_PER_NODE = {"triangle": 2, "tetrahedron": 5.5}


class _Particles(NamedTuple):
    numbers: np.ndarray  # The global ones of the nodes whose mean each is.
    keys: np.ndarray  # One that is the same on any partition.
    rest: np.ndarray
    now: np.ndarray
    reaches: np.ndarray
    penalties: np.ndarray


class _Edges(NamedTuple):
    keys: np.ndarray


def _pair_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return hashed(np.sort(np.column_stack([first, second]), axis=1))


class Lengths(NamedTuple):
    """From which distance on some pairs push, by their keys."""

    keys: np.ndarray
    values: np.ndarray


class FacePairs:
    """The pairs of particles that may meet before a new search. Each is on one rank.

    Its arguments and `numbers` are as in `FacetPairs`.

    Attributes:
        lengths: Each pair's.
    """

    def __init__(self, surface: Surface, state: Cracked, penalties: np.ndarray, skin: float):
        now, is_open, is_bare = state
        cell = surface.body.cell
        is_dg = surface.V.ufl_element().discontinuous
        nodes = (
            surface.cell_nodes[is_open]
            if is_dg
            else np.flatnonzero(is_bare[: surface.owned])[:, None]
        )
        volume = cell.volume * (1 if is_dg else _CELLS_PER_NODE.get(cell.type.name, 1))
        own = _Particles(
            surface.numbers[nodes],
            surface.keys[nodes].sum(axis=1),
            surface.x[nodes].mean(axis=1),
            now[nodes].mean(axis=1),
            _REACH * volume ** (1 / cell.dim) * surface.sizes[nodes].mean(axis=1),
            penalties[nodes].sum(axis=1),
        )
        others = from_ranks_nearby(surface.comm, own.now, own.now, own.reaches + skin, own)
        i, j = near_pairs(own.now, others.now, others.reaches + skin)
        # Both ranks find the pair, and one keeps it.
        is_kept = own.numbers[i, 0] < others.numbers[j, 0]
        if not is_dg:  # Nodes that share a whole cell are held apart by its bonds.
            near = np.unique(np.flatnonzero(is_bare.take(surface.cell_nodes)) // cell.size)
            whole = surface.cell_nodes[near[~is_open[near]]]
            ends = whole[:, np.transpose(np.triu_indices(cell.size, 1))].reshape(-1, 2)
            ends = ends[is_bare[ends].all(axis=1)]
            lengths = np.linalg.norm(now[ends[:, 0]] - now[ends[:, 1]], axis=1)
            edges = _Edges(_pair_keys(*surface.keys[ends].T))
            edges = from_ranks_nearby(surface.comm, own.now, now[ends[:, 0]], 1.01 * lengths, edges)
            is_kept &= ~np.isin(_pair_keys(own.keys[i], others.keys[j]), edges.keys)
        i, j = i[is_kept], j[is_kept]

        self.numbers = np.hstack([own.numbers[i], others.numbers[j]])
        self._factors = np.repeat([1, -1], nodes.shape[1]) / nodes.shape[1]
        self._rest = own.rest[i] - others.rest[j]
        reaches = np.minimum(own.reaches[i], others.reaches[j])
        self._full = np.minimum(np.linalg.norm(self._rest, axis=1) * (1 - 1e-10), reaches)
        self._distances = np.linalg.norm(own.now[i] - others.now[j], axis=1)
        self.lengths = Lengths(_pair_keys(own.keys[i], others.keys[j]), self._full.copy())
        # A node across a band has about so many partners, each of which moves too.
        self._stiffnesses = np.minimum(own.penalties[i], others.penalties[j]) / (
            1.5 * max(cell.dim, 4 / 3)
        )

    def follow(self, old: Lengths) -> None:
        """Takes over from old pairs. A new one that is already too close starts with no force.

        Otherwise a crack would gain energy from nowhere.
        """
        mine, theirs = common_keys(self.lengths.keys, old.keys)
        np.minimum(self._full, self._distances, out=self.lengths.values)
        self.lengths.values[mine] = old.values[theirs]

    def commit(self) -> None:
        """Lets the lengths of such pairs grow back, as far as they last were apart."""
        np.clip(self._distances, self.lengths.values, self._full, out=self.lengths.values)

    def forces(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The pairs that touch, the forces on their nodes, and the energy."""
        offsets = self._rest + np.einsum("n,pna->pa", self._factors, moves)
        self._distances = distances = np.sqrt(np.einsum("pa,pa->p", offsets, offsets))
        (on,) = np.nonzero(distances < self.lengths.values)
        overlaps = self.lengths.values[on] - distances[on]
        pushes = self._stiffnesses[on] * overlaps
        forces = (pushes / np.maximum(distances[on], 1e-300))[:, None] * offsets[on]
        return on, self._factors[:, None] * forces[:, None], pushes @ overlaps / 2
