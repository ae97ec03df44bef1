"""Sums the bonds of an outer rule into matrix entries.

A bond joins a point x of a source cell, with basis values φ, to x + z in a target cell, with basis
values ψ. It adds w e eᵀ to the matrix, where e = (-φ, ψ) and w has one component for diffusion and
those of a symmetric tensor for peridynamics. Only -w φ ψᵀ couples two cells. The terms w φ φᵀ and
w ψ ψᵀ land in each cell's own block, and the diagonal follows later from the zero row sums.
"""

from typing import NamedTuple

import numpy as np

from .cells import Widths
from .search import Neighbourhood
from .simd import (
    Vector,
    accumulator,
    add_to,
    aligned_zeros,
    axpy,
    compiled,
    kron,
    load,
    pair_lanes,
    pairs,
    store,
)


class Bonds(NamedTuple):
    """A batch of bonds, numbered as in a `Neighbourhood`. The next batch reuses the arrays."""

    first: int  # The first source cell.
    starts: np.ndarray  # Each source cell's first bond, and one past the last cell's last.
    unfinished: bool  # Whether the last source cell goes on in the next batch.
    target: np.ndarray
    weight: np.ndarray
    offset: np.ndarray  # The index of z in the ball.
    outer: np.ndarray  # The bond's row of phi.
    phi: np.ndarray
    psi: np.ndarray


class Strips(NamedTuple):
    """For each source cell of a batch, the dofs that it reaches and -Σ w φ ψ at each."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # Of shape (entries, lanes, components).


class Integrator:
    """Turns batches of bonds into strips, and keeps the sums of the cells' own blocks.

    Args:
        widths: The cell type.
        tensors: The factor of each of the ball's points, of shape (points, components).
        dofs: The number of dofs in the patch.
    """

    def __init__(self, widths: Widths, tensors: np.ndarray, dofs: int):
        self._widths, self._tensors = widths, tensors
        self._components = (1.0,) * tensors.shape[1]
        self._per_dof = tuple(np.empty((2, dofs), np.uint32))
        self._strips = self._allocate(0)

    def _allocate(self, entries: int) -> Strips:
        values = aligned_zeros(entries, len(self._widths.lanes), len(self._components))
        return Strips(np.empty(0, np.int64), np.empty(entries, np.uint32), values)

    def begin(self, near: Neighbourhood) -> None:
        """Starts on a neighbourhood. `blocks` then holds its cells' entries (i, j) with i < j."""
        size, count = len(self._widths.vertices), near.outside + 1
        self._dofs = near.dofs
        self._cross = aligned_zeros(count, size, *self._strips.values.shape[1:])
        self.blocks = aligned_zeros(count, len(pair_lanes(size)), len(self._components))
        self._per_cell = tuple(np.empty((2, count + 1), np.uint32))

    def add(self, bonds: Bonds) -> Strips:
        """Sums one batch."""
        targets = min(bonds.starts[-1], (len(bonds.starts) - 1) * len(self._dofs))
        if len(self._strips.columns) <= targets * self._dofs.shape[1]:
            self._strips = self._allocate(2 * targets * self._dofs.shape[1] + 1)
        strips = Strips(np.empty_like(bonds.starts), self._strips.columns, self._strips.values)
        _integrate(
            self._widths,
            self._components,
            self._tensors,
            self._dofs,
            bonds,
            self.blocks,
            strips,
            (self._cross, *self._per_cell, *self._per_dof),
        )
        return strips


@compiled
def _integrate(
    widths: Widths,
    components: Vector,
    tensors: np.ndarray,
    dofs: np.ndarray,
    bonds: Bonds,
    blocks: np.ndarray,
    strips: Strips,
    work: tuple[np.ndarray, ...],
) -> None:
    cross, last_bond, touched, last_visit, places = work
    size, lanes, outside = len(widths.vertices), widths.lanes, len(dofs)
    zero, block = kron(lanes, components), kron(pairs(lanes, widths.vertices), components)
    entries = np.uint64(0)
    for index in range(len(bonds.starts) - 1):
        source = bonds.first + index
        start, stop = np.uint64(bonds.starts[index]), np.uint64(bonds.starts[index + 1])
        own = accumulator(load(blocks, source, block))
        for k in range(start, stop):
            target = bonds.target[k]
            last_bond[target] = k
            tensor = (
                load(tensors, bonds.offset[k], components) if len(components) > 1 else components
            )
            w = kron((bonds.weight[k],), tensor)
            phi, psi = load(bonds.phi, bonds.outer[k], lanes), load(bonds.psi, k, lanes)
            if target == source:
                # Subtracting first keeps the digits that δ ≪ h would cancel.
                own = axpy(1.0, kron(pairs(axpy(-1.0, phi, psi), widths.vertices), w), own)
                continue
            own = axpy(1.0, kron(pairs(phi, widths.vertices), w), own)
            add_to(blocks, target, 1.0, kron(pairs(psi, widths.vertices), w))
            weighted = kron(phi, w)
            for j in range(size):
                add_to(cross, target * size + j, -bonds.psi[k, j], weighted)
        store(blocks, source, own)

        # Each target, and then each dof, is listed where it last occurs, which takes no branch.
        last_bond[outside], count = stop, np.uint64(0)
        for k in range(start, stop):
            touched[count] = target = bonds.target[k]
            count += np.uint64(last_bond[target] == k)
        for t in range(np.int64(count)):
            for j in range(size):
                last_visit[dofs[touched[t], j]] = t
        strips.starts[index] = entries
        for t in range(np.int64(count)):
            for j in range(size):
                strips.columns[entries] = dof = dofs[touched[t], j]
                entries += np.uint64(last_visit[dof] == t)
        for place in range(np.uint64(strips.starts[index]), entries):
            places[strips.columns[place]] = place
            store(strips.values, place, zero)
        for t in range(np.int64(count)):
            target = touched[t]
            for j in range(size):
                add_to(
                    strips.values,
                    places[dofs[target, j]],
                    1.0,
                    load(cross, target * size + j, zero),
                )
                store(cross, target * size + j, zero)
    strips.starts[len(bonds.starts) - 1] = entries
