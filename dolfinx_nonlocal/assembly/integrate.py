"""Sums the bonds of an outer rule into matrix entries.

A bond joins a point x of a source cell, with basis values φ, to x + z in a target cell, with basis
values ψ. It adds w e eᵀ to the matrix, where e = (-φ, ψ) and w has one component for diffusion and
those of a symmetric tensor for peridynamics. Only -w φ ψᵀ couples two cells. The terms w φ φᵀ and
w ψ ψᵀ land in each cell's own block, and the diagonal follows later from the zero row sums.
"""

from typing import NamedTuple

import numpy as np

from ..bonds.batch import Bonds
from ..runtime.compiler import compiled
from ..runtime.simd import (
    Width,
    add_to,
    aligned_zeros,
    kron,
    load,
    pair_lanes,
    pairs,
    repeated,
    store,
    width,
    zeros,
)
from ..search.cells import Widths
from ..search.neighbourhood import Neighbourhood


class Strips(NamedTuple):
    """For each source cell of a batch, the dofs that it reaches and -Σ w φ ψ at each."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # Of shape (entries, lanes, components).


class Visits(NamedTuple):
    """Where cells and dofs are in the current strip. Strips are numbered from 1 as they begin."""

    cell_strip: np.ndarray  # For each cell, the last strip that reached it.
    cell_places: np.ndarray  # Of shape (cells, vertices): its dofs' entries in that strip.
    dof_strip: np.ndarray  # The same two for each dof.
    dof_place: np.ndarray


class _Integrand(NamedTuple):
    widths: Widths
    components: Width
    tensors: np.ndarray
    product: bool


class Integrator:
    """Turns batches of bonds into strips, and keeps the sums of the cells' own blocks.

    Args:
        widths: The cell type.
        tensors: The factor of each of the ball's points, of shape (points, components).
        dofs: The number of dofs in the patch.
        product: Sums only the cross terms, also within a cell, as a convolution does.
    """

    def __init__(self, widths: Widths, tensors: np.ndarray, dofs: int, product: bool):
        self._widths = widths
        self._components = width(tensors.shape[1])
        self._integrand = _Integrand(widths, self._components, tensors, product)
        self._begun = 0  # Strips so far.
        self._dof_strip, self._dof_place = np.zeros((2, dofs), np.uint32)
        self._strips = self._allocate(0)
        # These belong to a neighbourhood, and `begin` sets them.
        self._dofs: np.ndarray
        self._visits: Visits
        self.blocks: np.ndarray

    def _allocate(self, entries: int) -> Strips:
        values = aligned_zeros(entries, len(self._widths.lanes), len(self._components))
        return Strips(np.empty(0, np.int64), np.empty(entries, np.uint32), values)

    def begin(self, near: Neighbourhood) -> None:
        """Starts on a neighbourhood. `blocks` then holds its cells' entries (i, j) with i < j."""
        size = len(self._widths.vertices)
        count = near.outside + 1
        self._dofs = near.dofs
        self.blocks = aligned_zeros(count, len(pair_lanes(size)), len(self._components))
        cell_strip = np.zeros(count, np.uint32)
        cell_places = np.empty((count, size), np.uint32)
        self._visits = Visits(cell_strip, cell_places, self._dof_strip, self._dof_place)

    def add(self, bonds: Bonds) -> Strips:
        """Sums one batch."""
        targets = min(bonds.starts[-1], (len(bonds.starts) - 1) * len(self._dofs))
        if len(self._strips.columns) <= targets * self._dofs.shape[1]:
            self._strips = self._allocate(2 * targets * self._dofs.shape[1] + 1)
        strips = Strips(np.empty_like(bonds.starts), self._strips.columns, self._strips.values)
        _integrate(
            self._integrand, self._dofs, bonds, self.blocks, strips, self._begun, self._visits
        )
        self._begun += len(bonds.starts) - 1
        return strips


@compiled
def _integrate(
    integrand: _Integrand,
    dofs: np.ndarray,
    bonds: Bonds,
    blocks: np.ndarray,
    strips: Strips,
    begun: int,
    visits: Visits,
) -> None:
    widths, components, tensors, product = integrand
    cell_visit, places, dof_visit, place_of_dof = visits
    size = len(widths.vertices)
    lanes = widths.lanes
    outside = len(dofs)
    vertices = widths.vertices
    zero = zeros(components)
    entries = np.uint64(0)
    for index in range(len(bonds.starts) - 1):
        source = bonds.first + index
        visit = np.uint32(begun + index + 1)
        strips.starts[index] = entries
        itself = np.uint32(outside if product else source)
        # Bonds from one point share φ φᵀ, so their weights are summed first.
        outer = np.uint32(0)
        mass = zero
        for k in range(np.uint64(bonds.starts[index]), np.uint64(bonds.starts[index + 1])):
            target = bonds.target[k]
            if cell_visit[target] != visit:
                if target == outside:
                    continue
                # The first bond into a cell gives its dofs their places in the strip.
                cell_visit[target] = visit
                for j in range(size):
                    dof = dofs[target, j]
                    if dof_visit[dof] != visit:
                        dof_visit[dof] = visit
                        place_of_dof[dof] = entries
                        strips.columns[entries] = dof
                        store(strips.values, entries, kron(zeros(lanes), zero))
                        entries += np.uint64(1)
                    places[target, j] = place_of_dof[dof]

            w = repeated(bonds.weight[k], components)
            if len(components) > 1:
                w = kron((bonds.weight[k],), load(tensors, bonds.offset[k], components))
            if bonds.outer[k] != outer:
                phi = load(bonds.phi, outer, lanes)
                add_to(blocks, source, kron(pairs(phi, vertices), mass))
                outer = bonds.outer[k]
                mass = zero
            phi, psi = load(bonds.phi, outer, lanes), load(bonds.psi, k, lanes)
            if target == itself:
                # Subtracting first keeps the digits that δ ≪ h would cancel.
                add_to(blocks, source, kron(pairs(psi - phi, vertices), w))
                continue
            mass += w
            add_to(blocks, target, kron(pairs(psi, vertices), w))
            weighted = kron(phi, w)
            for j in range(size):
                add_to(strips.values, places[target, j], -bonds.psi[k, j] * weighted)
        add_to(blocks, source, kron(pairs(load(bonds.phi, outer, lanes), vertices), mass))
    strips.starts[len(bonds.starts) - 1] = entries
