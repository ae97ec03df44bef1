"""Where the dilatation θ of the state-based material is held."""

import numpy as np
from dolfinx import la
from scipy import sparse

from ..forms.nonlocal_terms import NonlocalTerm
from .parts import Parts


class CellDilatation:
    """θ in each owned cell, as the form's matrix has it.

    Attributes:
        inverse: One over the sum that θ = 1 gives, for each place.
    """

    def __init__(self, moments: np.ndarray):
        self.inverse = 1 / np.where(moments > 1e-9 * moments.max(initial=0), moments, np.inf)

    def sums(self, by_cell: np.ndarray, at_stubs: np.ndarray | None = None) -> np.ndarray:
        """Σ w |z|² e at each place, from that of each owned cell. Collective."""
        return by_cell.copy()

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """A value for each owned cell, from one at each place. Collective."""
        return values

    def at_stubs(self) -> np.ndarray | None:
        """The last values of `in_cells` at the nodes of each site with stubs, if θ is nodal."""
        return None


class NodalDilatation(CellDilatation):
    """θ at the zone's nodes, where it can be exact at a surface, and in each cell without bonds."""

    def __init__(self, term: NonlocalTerm, parts: Parts):
        dofmap = term.V.dofmap
        cells = parts.bonded(term.geometry.cells)
        self._vector = la.vector(dofmap.index_map)
        self._owned = dofmap.index_map.size_local
        self._classical = np.setdiff1d(term.body.cells, cells)
        self._stub_nodes = dofmap.list[parts.stubs.cells[: parts.stubs.count]]
        nodes = dofmap.list[cells]
        entries = (
            np.full(nodes.size, 1 / nodes.shape[1]),
            (cells.repeat(nodes.shape[1]), nodes.ravel()),
        )
        self._to_cells = sparse.csr_array(entries, (len(parts.moments), len(self._vector.array)))
        self._to_nodes = self._to_cells.T.tocsr()
        super().__init__(self.sums(parts.moments))

    def sums(self, by_cell: np.ndarray, at_stubs: np.ndarray | None = None) -> np.ndarray:
        """Σ w |z|² e at each place, from each owned cell's and from each site's with stubs."""
        nodal = self._vector.array
        nodal[:] = self._to_nodes @ by_cell
        if at_stubs is not None:
            nodal += np.bincount(self._stub_nodes.ravel(), at_stubs.ravel(), len(nodal))
        self._vector.scatter_reverse(la.InsertMode.add)
        return np.concatenate([nodal[: self._owned], by_cell[self._classical]])

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """The mean over a cell's nodes."""
        self._vector.array[: self._owned] = values[: self._owned]
        self._vector.scatter_forward()
        result = self._to_cells @ self._vector.array
        result[self._classical] = values[self._owned :]
        return result

    def at_stubs(self) -> np.ndarray:
        """The last values that `in_cells` was given."""
        return self._vector.array.take(self._stub_nodes)
