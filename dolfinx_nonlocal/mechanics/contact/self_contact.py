"""The forces with which crack faces, fragments and separate bodies push on each other."""

from mpi4py import MPI

import numpy as np

from ...fracture import fields
from ...runtime.entities import node_sums
from ...runtime.labels import common_keys
from ...runtime.parallel import anywhere
from ...search.halo import Halo
from ..forces import BondForce, Force, Motion
from ..storage.checkpoint import Arrays
from ..storage.runs import Records
from .faces import FacePairs, Lengths
from .facets import FacetPairs
from .surface import Cracked, Surface

_SKIN = 0.6  # In spacings, how much closer two nodes may come between two searches.
_PERIOD = 16  # The steps between two looks at the damage. A new crack takes longer to close.


class SelfContact(Force):
    """A penalty on pairs that are searched for anew as the body moves and cracks.

    Args:
        penalties: For each local node, the stiffness that it may get.
        cell_keys: One for each of the body's owned cells, which is the same on any partition.
    """

    is_stored = True

    def __init__(
        self, surface: Surface, bonds: BondForce, penalties: np.ndarray, cell_keys: np.ndarray
    ):
        self._surface = surface
        self._bonds = bonds
        self._comm = surface.comm
        self._cell_keys = cell_keys
        self._skin = _SKIN * surface.spacing
        self._is_open = np.zeros(len(cell_keys), bool)
        self._age = 0
        self._lost = -1.0
        self._lengths: Lengths | None = None
        self._penalties = penalties
        self._seen: np.ndarray | None = None  # The watched nodes' displacements at the last search.
        self._watched = self._dofs = np.empty(0, int)
        self._pairs: list[FacetPairs | FacePairs] = []
        self._places: list[np.ndarray] = []
        self._faces: FacePairs  # The first search makes these two.
        self._halo: Halo
        self._look()

    def stiffen(self, penalties: np.ndarray) -> None:
        """Takes in the penalty's stiffness."""
        self._penalties = penalties
        self._seen = None

    def _look(self) -> bool:
        """Takes in the cells that have opened, and says whether there are any."""
        body = self._bonds.body
        if (lost := self._comm.allreduce(body.dissipated)) == self._lost:
            return False
        self._lost = lost
        is_open = fields.open_cells(body)
        is_new = anywhere(self._comm, (is_open & ~self._is_open).any())
        self._is_open |= is_open
        return is_new

    def _moved(self, u: np.ndarray) -> float:
        """How much closer two nodes may have come since the last search."""
        if self._seen is None:
            return np.inf
        moves = u.take(self._dofs) - self._seen
        box = np.array([moves.max(axis=1, initial=-np.inf), -moves.min(axis=1, initial=np.inf)])
        self._comm.Allreduce(MPI.IN_PLACE, box, MPI.MAX)
        return float(np.linalg.norm(box.sum(axis=0)))

    def _search(self, u: np.ndarray) -> None:
        surface = self._surface
        now = surface.x + surface.shared(u)
        is_bare = (
            node_sums(surface.V, surface.body.cells[self._is_open], np.ones(self._is_open.sum()))
            > 0
        )
        self._watched = np.flatnonzero((is_bare | surface.is_outer)[: surface.owned])
        self._dofs = surface.dim * self._watched + np.arange(surface.dim)[:, None]
        self._seen = u.take(self._dofs)
        state = Cracked(now, self._is_open, is_bare)
        facets = FacetPairs(surface, state, self._penalties, self._skin)
        self._faces = faces = FacePairs(surface, state, self._penalties, self._skin)
        if self._lengths is not None:
            faces.follow(self._lengths)
        self._lengths = faces.lengths
        self._pairs = [facets, faces]
        numbers = np.unique(np.concatenate([pairs.numbers.ravel() for pairs in self._pairs]))
        self._halo = Halo(self._comm, surface.V.dofmap.index_map, numbers, surface.dim)
        self._places = [self._halo.places[np.searchsorted(numbers, p.numbers)] for p in self._pairs]

    def _evaluated(self, u: np.ndarray, is_final: bool = False) -> tuple[np.ndarray, float]:
        # Searches come early and in whole steps, so that output times do not change a run.
        has_moved = self._moved(u) > (0.7 if is_final else 1) * self._skin
        self._age += is_final
        is_cracked = is_final and self._age % _PERIOD == 0 and self._look()
        if (is_cracked or has_moved) and not anywhere(self._comm, not np.isfinite(u).all()):
            self._search(u)
        values = self._halo.share_some(self._watched, u.take(self._dofs).T)
        found = [
            pairs.forces(values.take(own, axis=0))
            for pairs, own in zip(self._pairs, self._places, strict=True)
        ]
        values[self._watched] = values[self._halo.owned :] = 0
        for (on, forces, _), own in zip(found, self._places, strict=True):
            np.add.at(values, own[on], forces)
        return self._halo.collect().copy(), sum(energy for *_, energy in found)

    def nodal(self, motion: Motion, may_yield: bool = False) -> np.ndarray:
        """The forces on the owned dofs."""
        return self._evaluated(motion.u, may_yield)[0]

    def commit(self) -> None:
        """Makes the last evaluation final."""
        self._faces.commit()

    def energy(self, u: np.ndarray) -> float:
        """This rank's share of the energy that the penalty stores."""
        return self._evaluated(u)[1]

    def records(self) -> Records:
        """The open cells, with the steps since they were looked for, and the pairs' lengths."""
        keys = self._cell_keys[self._is_open]
        records = {"open": (keys, np.empty((len(keys), 0)))}
        records["age"] = np.zeros(1, np.uint64), np.array([[self._age]])
        if self._lengths is not None:
            records["lengths"] = self._lengths.keys, self._lengths.values[:, None]
        return records

    def own_keys(self) -> Arrays:
        """The keys of this rank's cells. Which pairs it has is known only after a search."""
        return {"open": self._cell_keys}

    def load(self, records: Records) -> None:
        """Sets the open cells and the pairs' lengths from a file, or else from the bonds."""
        self._is_open[:] = False
        self._seen = None
        self._lost = -1.0
        self._lengths = None
        if "lengths" in records:
            keys, values = records["lengths"]
            self._lengths = Lengths(keys, values[:, 0])
        if "open" in records:
            self._is_open[common_keys(self._cell_keys, records["open"][0])[0]] = True
            self._age = int(records["age"][1][0, 0])
        else:
            self._look()
