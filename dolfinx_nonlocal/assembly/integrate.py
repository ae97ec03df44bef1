"""Sums the bonds of an outer rule into matrix entries.

A bond joins a point x of a source cell, with basis values φ, to x + z in a target cell, with basis
values ψ. It adds w e eᵀ to the matrix, where e = (-φ, ψ) and w has one component for diffusion and
those of a symmetric tensor for peridynamics. Only -w φ ψᵀ couples two cells. The terms w φ φᵀ and
w ψ ψᵀ land in each cell's own block, and the diagonal follows later from the zero row sums.
"""

from typing import NamedTuple

import numpy as np

from ..bonds.batch import Bonds
from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    Width,
    add_to,
    aligned_zeros,
    flag_bits,
    kron,
    load,
    lowest_bit,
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


class _Reach(NamedTuple):
    """A neighbourhood's dofs, in the patch's order, and the current strip as a dense array."""

    dofs: np.ndarray  # Their numbers in the patch.
    of_cells: np.ndarray  # Of shape (cells, vertices): indices into those.
    is_reached: np.ndarray  # These two have a row for each dof, and are 0 between two strips.
    sums: np.ndarray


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
        self._is_near = np.zeros(dofs, bool)
        self._places = np.empty(dofs, np.uint32)
        self._strips = self._allocate(0)
        # These belong to a neighbourhood, and `begin` sets them.
        self._reach: _Reach
        self.blocks: np.ndarray

    def _allocate(self, entries: int) -> Strips:
        values = aligned_zeros(entries, len(self._widths.lanes), len(self._components))
        return Strips(np.empty(0, np.int64), np.empty(entries, np.uint32), values)

    def begin(self, near: Neighbourhood) -> None:
        """Starts on a neighbourhood. `blocks` then holds its cells' entries (i, j) with i < j."""
        size = len(self._widths.vertices)
        self.blocks = aligned_zeros(near.outside + 1, len(pair_lanes(size)), len(self._components))
        of_cells = near.dofs.astype(np.intp)
        self._is_near[of_cells] = True
        dofs = np.flatnonzero(self._is_near)
        self._is_near[dofs] = False
        self._places[dofs] = np.arange(len(dofs))
        sums = aligned_zeros(len(dofs), len(self._widths.lanes), len(self._components))
        self._reach = _Reach(
            dofs, self._places.take(of_cells), np.zeros(len(dofs) + 64, bool), sums
        )

    def add(self, bonds: Bonds) -> Strips:
        """Sums one batch."""
        size, sources = len(self._widths.vertices), len(bonds.starts) - 1
        most = min(size * bonds.starts[-1], sources * len(self._reach.dofs))
        if len(self._strips.columns) <= most:
            self._strips = self._allocate(2 * most + 1)
        strips = Strips(np.empty_like(bonds.starts), self._strips.columns, self._strips.values)
        _integrate(self._integrand, self._reach, bonds, self.blocks, strips)
        return strips


@compiled
def _integrate(
    integrand: _Integrand, reach: _Reach, bonds: Bonds, blocks: np.ndarray, strips: Strips
) -> None:
    widths, components, tensors, product = integrand
    lanes, vertices = widths.lanes, widths.vertices
    outside = len(reach.of_cells)
    zero = zeros(components)
    strips.starts[0] = 0
    for index in range(len(bonds.starts) - 1):
        source = bonds.first + index
        itself = np.uint32(outside if product else source)
        lowest, highest = np.uint32(len(reach.dofs)), np.uint32(0)
        # Bonds from one point share φ φᵀ, so their weights are summed first.
        outer = np.uint32(0)
        phi, mass = zeros(lanes), zero
        for k in range(np.uint64(bonds.starts[index]), np.uint64(bonds.starts[index + 1])):
            target = bonds.target[k]
            if target == outside:
                continue
            w = repeated(bonds.weight[k], components)
            if len(components) > 1:
                w = kron((bonds.weight[k],), load(tensors, bonds.offset[k], components))
            if bonds.outer[k] != outer:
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
            for j in range(len(vertices)):
                dof = reach.of_cells[target, j]
                add_to(reach.sums, dof, -bonds.psi[k, j] * weighted)
                reach.is_reached[dof] = True
                lowest, highest = min(lowest, dof), max(highest, dof)
        add_to(blocks, source, kron(pairs(phi, vertices), mass))
        strips.starts[index + 1] = _move_to_strip(
            reach, lowest, highest, kron(zeros(lanes), zero), strips, strips.starts[index]
        )


@inlined
def _move_to_strip(
    reach: _Reach, lowest: int, highest: int, zero: Vector, strips: Strips, start: int
) -> int:
    """Appends the sums of the reached dofs, which lie in this range, and returns their end."""
    entry = np.uint64(start)
    for word in range(np.int64(lowest) // 64, np.int64(highest) // 64 + 1):
        bits = flag_bits(reach.is_reached, word)
        while bits:
            dof = np.uint64(64 * word + lowest_bit(bits))
            bits &= bits - np.uint64(1)
            strips.columns[entry] = reach.dofs[dof]
            store(strips.values, entry, load(reach.sums, dof, zero))
            store(reach.sums, dof, zero)
            reach.is_reached[dof] = False
            entry += np.uint64(1)
    return int(np.int64(entry))
