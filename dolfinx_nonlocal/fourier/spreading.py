"""S, with the entries ∫ φ W for the basis φ and the grid's quadratic B-splines W."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..assembly.insertion import summed_blocks
from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Width, add_to, aligned_zeros, load, store, zeros
from ..search.cells import CellRule, ReferenceCell, Widths
from .cell_rules import resolving_rules


class Windows(NamedTuple):
    """Boxes of slots. They have three axes, of which the spare ones come first."""

    lower: np.ndarray
    upper: np.ndarray  # One past the last slot.


class _Points(NamedTuple):
    """The Gauss points of a batch of cells."""

    rule: CellRule
    cells: np.ndarray
    dofs: np.ndarray
    corners: np.ndarray
    x: np.ndarray  # Of shape (cells, points, dim).
    volumes: np.ndarray


class Spreading:
    """Integrates over some cells against the splines. Fields are flat bricks around the cells.

    Args:
        corners: The cells', in spacings from the grid's first slot.
        dofs: Their nodes.
        nodes: How many there are.

    Attributes:
        lower: The brick's first slot along each of the mesh's axes.
        upper: One past its last.
        shape: The brick's, with three axes.
        windows: The slots that each node's row of Sᵀ may have.
    """

    def __init__(
        self,
        cell: ReferenceCell,
        corners: np.ndarray,
        dofs: np.ndarray,
        nodes: int,
        spacings: np.ndarray,
    ):
        self._cell = cell
        self._dofs = dofs
        self._spacings = spacings
        self.lower = np.zeros(cell.dim, int)
        self.upper = self.lower
        if len(corners):
            self.lower = np.floor(corners.min(axis=(0, 1)) + 0.5).astype(int) - 1
            self.upper = np.floor(corners.max(axis=(0, 1)) + 0.5).astype(int) + 2
        self._corners = corners - self.lower
        self.shape = (1, 1, *(self.upper - self.lower).tolist())[-3:]
        self._of_cells = Windows(*np.empty((2, len(corners), 3), np.int32))
        self.windows = Windows(*np.zeros((2, nodes, 3), np.int32))
        _find_windows(self._corners, dofs, self._of_cells, self.windows)
        self._batches = list(resolving_rules(cell, self._corners))

    def _points(self) -> Iterator[_Points]:
        for rule, cells, order in self._batches:
            corners = self._corners[cells, order]
            volumes = self._spacings.prod() * rule.volumes(corners)
            dofs = self._dofs[cells, order]
            yield _Points(rule, cells[:, 0], dofs, corners, rule.basis @ corners, volumes)

    def matrix(self) -> sparse.csr_array:
        """Sᵀ, with a row for each node and a column for each slot of the brick."""
        sizes = (self.windows.upper - self.windows.lower).prod(axis=1, dtype=np.int64)
        slots = math.prod(self.shape)
        index = np.int32 if max(sizes.sum(), slots) < 2**31 else np.int64
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(index)
        values = np.zeros(starts[-1])
        largest = (self._of_cells.upper - self._of_cells.lower).prod(axis=1).max(initial=0)
        sums = aligned_zeros(largest, self._cell.lanes)
        for rule, cells, dofs, _, x, volumes in self._points():
            basis = aligned_zeros(len(rule.weights), self._cell.lanes)
            basis[:, : self._cell.size] = rule.basis
            own = Windows(*(bound[cells] for bound in self._of_cells))
            _spread(
                self._cell.widths, x, volumes, basis, dofs, own, self.windows, starts, values, sums
            )
        columns = np.empty(len(values), index)
        list_slots(self.windows, self.shape, columns)
        matrix = sparse.csr_array((values, columns, starts), (len(sizes), slots))
        matrix.eliminate_zeros()
        return matrix

    def local_matrix(self, mass: float, field: np.ndarray, stiffness: float) -> sparse.csr_array:
        """∫ (κ + Σ field W) φ φ + c ∇φ·∇φ, at the very points that S has."""
        cell = self._cell
        nodes = len(self.windows.lower)
        entries = np.empty((len(self._dofs), cell.size**2))
        ordered = np.empty(self._dofs.shape, np.int32)
        plain = CellRule(cell, 0 if cell.is_simplex else 3)
        for rule, cells, dofs, corners, x, volumes in self._points():
            factors = np.empty_like(volumes)
            _interpolate(cell.widths.axes, x, field.reshape(self.shape), factors)
            products = np.einsum("pi,pj->pij", rule.basis, rule.basis).reshape(x.shape[1], -1)
            entries[cells] = (volumes * (mass + factors)) @ products
            ordered[cells] = dofs
            if stiffness:
                corners = self._spacings * corners
                slopes = plain.gradients(corners)
                blocks = np.einsum("cp,cpia,cpja->cij", plain.volumes(corners), slopes, slopes)
                entries[cells] += stiffness * blocks.reshape(len(cells), -1)
        return summed_blocks(entries, ordered, nodes)


@compiled
def _find_windows(corners: np.ndarray, dofs: np.ndarray, cells: Windows, nodes: Windows) -> None:
    """The slots whose splines meet each cell, and each node's cells."""
    spare = 3 - corners.shape[2]
    for cell in range(len(corners)):
        for axis in range(3):
            lower, upper = 0, 1
            if axis >= spare:
                least = most = corners[cell, 0, axis - spare]
                for v in range(1, corners.shape[1]):
                    least = min(least, corners[cell, v, axis - spare])
                    most = max(most, corners[cell, v, axis - spare])
                lower, upper = int(least + 0.5) - 1, int(most + 0.5) + 2
            cells.lower[cell, axis], cells.upper[cell, axis] = lower, upper
            for dof in dofs[cell]:
                is_first = nodes.upper[dof, axis] == 0
                nodes.lower[dof, axis] = lower if is_first else min(nodes.lower[dof, axis], lower)
                nodes.upper[dof, axis] = max(nodes.upper[dof, axis], upper)


@inlined
def _splines(
    axes: Width, x: np.ndarray, cell: int, point: int, axis: int
) -> tuple[int, tuple[float, float, float]]:
    """Along one of three axes, the first slot whose spline is not 0 at a point, and the values."""
    if axis < 3 - len(axes):
        return 0, (1.0, 0.0, 0.0)
    t = x[cell, point, axis - 3 + len(axes)]
    nearest = int(t + 0.5)
    t -= nearest
    return nearest - 1, ((0.5 - t) ** 2 / 2, 0.75 - t * t, (0.5 + t) ** 2 / 2)


@compiled
def _spread(
    widths: Widths,
    x: np.ndarray,
    volumes: np.ndarray,
    basis: np.ndarray,
    dofs: np.ndarray,
    cells: Windows,
    nodes: Windows,
    starts: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sums each cell in its window, with a lane for each vertex, and adds that to its nodes'."""
    axes = widths.axes
    for cell in range(len(x)):
        i0, j0, k0 = cells.lower[cell, 0], cells.lower[cell, 1], cells.lower[cell, 2]
        ni, nj, nk = cells.upper[cell, 0] - i0, cells.upper[cell, 1] - j0, cells.upper[cell, 2] - k0
        for slot in range(ni * nj * nk):
            store(sums, slot, zeros(widths.lanes))
        for point in range(x.shape[1]):
            phi = volumes[cell, point] * load(basis, point, widths.lanes)
            i, u = _splines(axes, x, cell, point, 0)
            j, v = _splines(axes, x, cell, point, 1)
            k, w = _splines(axes, x, cell, point, 2)
            for a in range(3 if len(axes) > 2 else 1):
                for b in range(3 if len(axes) > 1 else 1):
                    row = ((i - i0 + a) * nj + j - j0 + b) * nk + k - k0
                    for c in range(3):
                        add_to(sums, row + c, u[a] * v[b] * w[c] * phi)
        for vertex in range(len(widths.vertices)):
            dof = dofs[cell, vertex]
            di, dj, dk = (
                i0 - nodes.lower[dof, 0],
                j0 - nodes.lower[dof, 1],
                k0 - nodes.lower[dof, 2],
            )
            mj = nodes.upper[dof, 1] - nodes.lower[dof, 1]
            mk = nodes.upper[dof, 2] - nodes.lower[dof, 2]
            for a in range(ni):
                for b in range(nj):
                    first = np.uint64(starts[dof] + ((di + a) * mj + dj + b) * mk + dk)
                    row = np.uint64((a * nj + b) * nk)
                    for c in range(np.uint64(nk)):
                        values[first + c] += sums[row + c, vertex]


@compiled
def _interpolate(axes: Width, x: np.ndarray, field: np.ndarray, values: np.ndarray) -> None:
    for cell in range(len(x)):
        for point in range(x.shape[1]):
            i, u = _splines(axes, x, cell, point, 0)
            j, v = _splines(axes, x, cell, point, 1)
            k, w = _splines(axes, x, cell, point, 2)
            value = 0.0
            for a in range(3 if len(axes) > 2 else 1):
                for b in range(3 if len(axes) > 1 else 1):
                    for c in range(3):
                        at = np.uint64(i + a), np.uint64(j + b), np.uint64(k + c)
                        value += u[a] * v[b] * w[c] * field[at]
            values[cell, point] = value


@compiled
def list_slots(windows: Windows, shape: tuple[int, ...], slots: np.ndarray) -> None:
    """Writes the places in a flat brick of the slots of one window after the other."""
    count = 0
    for row in range(len(windows.lower)):
        for i in range(windows.lower[row, 0], windows.upper[row, 0]):
            for j in range(windows.lower[row, 1], windows.upper[row, 1]):
                for k in range(windows.lower[row, 2], windows.upper[row, 2]):
                    slots[count] = (i * shape[1] + j) * shape[2] + k
                    count += 1
