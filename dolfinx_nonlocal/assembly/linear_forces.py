"""The forces that a linear function leaves on the nodes of a periodic mesh.

No such function lies in the space there, so the matrix cannot tell them. Each bond's offset does.
"""

import numpy as np

from ..bonds.batch import BondLister, Bonds
from ..runtime.compiler import compiled
from ..runtime.simd import Width, add_to, aligned_zeros, kron, load, width, zeros
from ..search.cells import ReferenceCell, Widths
from ..search.neighbourhood import Neighbourhood


class LinearForces:
    """Sums w (ψ - φ) z over the bonds, for each component of w.

    Attributes:
        sums: For each of the patch's cells, of shape (cells, lanes, components × dim).
    """

    def __init__(self, cell: ReferenceCell, cells: int, lister: BondLister):
        self._widths = cell.widths
        self._lister = lister
        self.sums = aligned_zeros(cells, cell.lanes, lister.tensors.shape[1] * cell.dim)

    def add(self, near: Neighbourhood, bonds: Bonds) -> None:
        """Adds a batch."""
        tensors, offsets = self._lister.tensors, np.ascontiguousarray(self._lister.offsets)
        _add(self._widths, width(tensors.shape[1]), tensors, offsets, near.cells, bonds, self.sums)


@compiled
def _add(
    widths: Widths,
    components: Width,
    tensors: np.ndarray,
    offsets: np.ndarray,
    cells: np.ndarray,
    bonds: Bonds,
    sums: np.ndarray,
) -> None:
    for index in range(len(bonds.starts) - 1):
        own = kron(zeros(widths.lanes), kron(zeros(components), zeros(widths.axes)))
        for k in range(np.uint64(bonds.starts[index]), np.uint64(bonds.starts[index + 1])):
            if bonds.target[k] < len(cells):
                p = bonds.offset[k]
                force = kron(
                    load(tensors, p, components), bonds.weight[k] * load(offsets, p, widths.axes)
                )
                add_to(sums, cells[bonds.target[k]], kron(load(bonds.psi, k, widths.lanes), force))
                own -= kron(load(bonds.phi, bonds.outer[k], widths.lanes), force)
        add_to(sums, cells[bonds.first + index], own)
