"""The FFT rule: A = c K + κ M - Sᵀ G S, with exact local matrices and a smooth convolution."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ..assembly.insertion import matrix_from_rows
from ..kernels import Kernel
from ..runtime.compiler import compiled
from ..runtime.indices import narrowed
from ..runtime.parallel import collective
from ..runtime.progress import progress_bar
from ..search.cells import Geometry
from ..search.halo import Halo, Patch, build_patch
from ..search.overlaps import checked_patch
from .grid import Brick, Grid
from .node_rows import NodeRows
from .operators import Convolved
from .splitting import split
from .spreading import Spreading, Windows, list_slots

_BLUR = 2.5  # In spacings, over which the correction of κ fades out towards a zero boundary.
_ENTRIES = 2**22  # Of G S, how many are held at once while the matrix is assembled.


class SpreadOperator(Convolved):
    """Diffusion or a convolution, on each component. All methods are collective.

    Args:
        V: A scalar space.
        on_boundary: With u = 0 outside the body, whether each owned node is on its boundary.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        geometry: Geometry,
        kernel: Kernel,
        grid: Grid,
        components: int,
        is_difference: bool,
        on_boundary: np.ndarray | None,
    ):
        self._V = V
        self._geometry = geometry
        self._grid = grid
        self._split = parts = split(kernel, grid, is_difference)
        patch = checked_patch(V, geometry, 0.0)
        self._global_dofs = patch.global_dofs
        self._halo = Halo(grid.comm, V.dofmap.index_map, patch.global_dofs, components)
        with collective(grid.comm):
            cells, folding = self._unfolded(patch)
            spreading = self._spreading(patch, cells[: len(patch.codes)], folding)
            del patch, cells
            self._S = spreading.matrix() if folding is None else folding @ spreading.matrix()
        self._brick = Brick(grid, spreading.lower, spreading.upper)

        # With κ(x) = G S 1 at the Gauss points, constants have no energy however S errs.
        mass, ones = parts.mass, self._S.T @ np.ones(self._S.shape[0])
        if not is_difference:
            field = 0 * ones
        elif on_boundary is None:
            mass, field = 0.0, self._brick.convolved(parts.spectrum, ones)
        else:
            field = self._inner_errors(ones, on_boundary)
        self._local = _folded(spreading.local_matrix(mass, field, parts.stiffness), folding)

    def _unfolded(self, patch: Patch) -> tuple[np.ndarray, sparse.csr_array | None]:
        """The cells' nodes, with one for each place of a periodic dof; and the sum over those."""
        if not len(periods := self._geometry.periods):
            return patch.dofs, None
        x = np.zeros((len(patch.global_dofs), periods.shape[1]))
        x[patch.dofs] = patch.corners
        turns = np.rint((patch.corners - x[patch.dofs]) @ np.linalg.pinv(periods)).astype(np.int64)
        span = 2 * np.abs(turns).max(initial=0) + 1
        keys = patch.dofs + len(x) * ((turns % span) @ span ** np.arange(len(periods)))
        keys, nodes = np.unique(keys, return_inverse=True)
        folding = sparse.csr_array(
            (np.ones(len(keys)), (keys % max(len(x), 1), np.arange(len(keys)))), (len(x), len(keys))
        )
        return nodes.reshape(patch.dofs.shape).astype(np.uint32), folding

    def _spreading(
        self, patch: Patch, cells: np.ndarray, folding: sparse.csr_array | None
    ) -> Spreading:
        """The spreading of a patch's first cells, given their nodes."""
        corners = self._grid.coordinates(patch.corners[: len(cells)])
        nodes = len(patch.global_dofs) if folding is None else folding.shape[1]
        return Spreading(self._geometry.cell, corners, cells, nodes, self._grid.spacings)

    def _inner_errors(self, ones: np.ndarray, on_boundary: np.ndarray) -> np.ndarray:
        """G times the error of S 1, in the slots whose splines lie wholly in the body."""
        grid, brick = self._grid, self._brick
        marks = self._shared(on_boundary.repeat(self._halo.values.shape[1]))[:, 0]
        volumes = brick.to_slab(ones)
        is_inner = (volumes > 0) & (brick.to_slab(self._S.T @ marks) == 0)
        # The errors alternate, so a sharp end to them would leave a net source along the boundary.
        squares = sum(angle**2 for angle in grid.transform.angles())
        blurred = grid.convolved(np.exp(-squares * _BLUR**2 / 2), 1.0 * is_inner)
        shares = is_inner * np.clip(2 * blurred - 1, 0, 1) ** 4
        errors = shares * (volumes - grid.volume)
        return brick.from_slab(grid.convolved(self._split.spectrum, errors))

    def _shared(self, owned: np.ndarray) -> np.ndarray:
        """The values at the nodes of the rank's cells."""
        return self._halo.share(owned).take(self._halo.places, axis=0)

    def _collected(self, values: np.ndarray) -> np.ndarray:
        """The owned nodes' sums of such values."""
        self._halo.values[self._halo.places] = values
        return self._halo.collect().copy()

    def apply(self, owned: np.ndarray) -> np.ndarray:
        """The matrix times the owned nodes' values."""
        values = self._shared(owned)
        for u in values.T:
            far = self._brick.convolved(self._split.spectrum, self._S.T @ u)
            u[:] = self._local @ u - self._S @ far
        return self._collected(values)

    def symbol(self, numbers: np.ndarray) -> np.ndarray:
        """The factor on waves with these numbers."""
        parts = self._split
        beyond = parts.stiffness * np.maximum(numbers**2 - parts.numbers[-1] ** 2, 0)
        return np.interp(numbers**2, parts.numbers**2, parts.symbol) + beyond

    def diagonal(self) -> np.ndarray:
        """The matrix's diagonal."""
        entries = self._S.tocoo()
        places = np.array(np.unravel_index(entries.col, self._brick.shape))
        slots = np.ravel_multi_index(
            tuple(places + self._brick.lower[:, None]), self._grid.shape, "wrap"
        )
        rows = NodeRows(
            self._halo, self._halo.places[entries.row], slots, entries.data, self._grid.shape
        )
        far = rows.products(self._grid.transform, self._split.spectrum)
        return self._collected(self._local.diagonal()[:, None]) - far.repeat(
            self._halo.values.shape[1]
        )

    def rough_diagonal(self, size: float) -> np.ndarray:
        """The diagonal of the local matrices, scaled to the factor on the shortest waves."""
        parts = self._split
        numbers = np.linspace(1, 2.5, 8) / size
        local = np.abs(parts.mass + parts.stiffness * numbers**2).mean()
        ratio = np.abs(self.symbol(numbers)).mean() / local if local else 1.0
        return ratio * np.abs(self._collected(self._local.diagonal()[:, None]))

    def assemble(self) -> PETSc.Mat:
        """The same operator as a matrix on the scalar space."""
        grid = self._grid
        reach = np.array((1, 1, *grid.reach[: grid.dim])[-3:])
        stencil = grid.transform.corner(self._split.spectrum, grid.reach).reshape(reach)
        stencil[np.abs(stencil) < 1e-15 * np.abs(stencil).max()] = 0  # Round-off, beyond the ball.
        for axis, (n, size) in enumerate(zip(grid.reach[: grid.dim], grid.shape, strict=False)):
            if grid.is_periodic[axis] and 2 * (n - 1) == size:  # Both its ends are one slot.
                np.moveaxis(stencil, 3 - grid.dim + axis, 0)[-1] /= 2
        stencil = np.pad(stencil, [(n - 1, 0) for n in reach], "reflect")
        patch = build_patch(self._V, self._geometry, (reach.max() + 4) * grid.spacing)
        with collective(grid.comm):
            rows = self._rows(patch, stencil)
        return matrix_from_rows(self._V, patch.global_dofs, rows)

    def _rows(self, patch: Patch, stencil: np.ndarray) -> sparse.csr_array:
        """What the rank's own cells add to the matrix, on the dofs of a patch."""
        cells, folding = self._unfolded(patch)
        own, whole = (self._spreading(patch, cells[:n], folding) for n in (len(patch.codes), None))
        near, far = own.matrix(), whole.matrix().T.tocsr()
        shift = np.pad(own.lower - whole.lower, (3 - self._grid.dim, 0))
        reach = np.array(stencil.shape) // 2
        is_used = (np.diff(near.indptr) > 0)[:, None]
        lower = np.maximum(own.windows.lower + shift - reach, 0) * is_used
        upper = np.minimum(own.windows.upper + shift + reach, whole.shape) * is_used
        ends = np.concatenate([[0], np.cumsum((upper - lower).prod(axis=1))])
        places = np.column_stack(np.unravel_index(near.indices, own.shape)) + shift
        firsts = np.unique(np.searchsorted(ends, np.arange(_ENTRIES, ends[-1], _ENTRIES)))
        blocks = []
        with progress_bar(self._grid.comm.rank, len(lower)) as advance:
            for first, last in zip([0, *firsts], [*firsts, len(lower)], strict=True):
                windows = Windows(*(narrowed(a[first:last]) for a in (lower, upper)))
                starts = ends[first : last + 1] - ends[first]
                values, slots = np.zeros(starts[-1]), np.empty(starts[-1], far.indices.dtype)
                entries = near.indptr[first : last + 1], places, near.data
                _convolve(*entries, stencil, windows, starts, values)
                list_slots(windows, whole.shape, slots)
                starts = starts.astype(slots.dtype)
                block = sparse.csr_array((values, slots, starts), (last - first, far.shape[0]))
                block.eliminate_zeros()
                blocks.append(block @ far)
                advance(last - first)
        local = self._local.tocoo()
        nodes = narrowed(np.searchsorted(patch.global_dofs, self._global_dofs))
        shape = (len(patch.global_dofs),) * 2
        local = sparse.csr_array((local.data, (nodes[local.row], nodes[local.col])), shape)
        return local - _folded(sparse.vstack(blocks, "csr"), folding)


def _folded(matrix: sparse.csr_array, folding: sparse.csr_array | None) -> sparse.csr_array:
    return matrix if folding is None else (folding @ matrix @ folding.T).tocsr()


@compiled
def _convolve(
    entries: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    stencil: np.ndarray,
    windows: Windows,
    starts: np.ndarray,
    values: np.ndarray,
) -> None:
    """Convolves each sparse row with a centred stencil, into that row's window."""
    ri, rj, rk = stencil.shape[0] // 2, stencil.shape[1] // 2, stencil.shape[2] // 2
    for row in range(len(entries) - 1):
        i0, j0, k0 = windows.lower[row, 0], windows.lower[row, 1], windows.lower[row, 2]
        i1, j1, k1 = windows.upper[row, 0], windows.upper[row, 1], windows.upper[row, 2]
        for entry in range(entries[row], entries[row + 1]):
            a, b, c = places[entry, 0], places[entry, 1], places[entry, 2]
            factor = factors[entry]
            first, last = max(k0, c - rk), min(k1, c + rk + 1)
            for i in range(max(i0, a - ri), min(i1, a + ri + 1)):
                for j in range(max(j0, b - rj), min(j1, b + rj + 1)):
                    start = starts[row] + ((i - i0) * (j1 - j0) + j - j0) * (k1 - k0) - k0
                    line = values[start + first : start + last]
                    source = stencil[i - a + ri, j - b + rj, first - c + rk :]
                    for k in range(last - first):
                        line[k] += factor * source[k]
