"""Solves with the classical stiffness matrix on some of a patch's nodes, by multigrid."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime.aliases import PetscOptions
from ..runtime.database import in_database
from ..runtime.failure import explaining_petsc, require_converged
from ..runtime.memory import petsc_comm
from ..runtime.parallel import petsc_indices
from ..search.halo import Halo
from .insertion import Ownership, owned_rows
from .rows import Rows

_PREFIX = "nonlocal_correction_"
_TOLERANCE = 1e-9  # It leaves the corrected matrix the same to 1e-10 on any partition.
_FEW = 1000  # Below so many nodes, multigrid does not pay.
_MULTIGRID: PetscOptions = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "pc_gamg_graph_symmetrize": False,
    "pc_gamg_eigenvalues": "0.1,1.8",  # Of D⁻¹K. An estimate would cost more than it gains.
}
_CURE = "Check the mesh for slivers, or choose a rule such as Quadrature('exact')."


class Laplacian:
    """The matrix ∫ ∇φ_i·∇φ_j with zeros at the other nodes. All methods are collective.

    Arrays have an entry or a row for each of the patch's nodes, the same on every rank that has it.

    Args:
        halo: A vector over those nodes.
        global_dofs: Their numbers.
        is_free: Whether each is an unknown.
        entries: This rank's share of those off the diagonal, with sorted columns.
        shifts: Are added to the diagonal.
    """

    def __init__(
        self,
        halo: Halo,
        global_dofs: np.ndarray,
        is_free: np.ndarray,
        entries: Rows,
        shifts: np.ndarray,
    ):
        self._halo = halo
        self._own = np.flatnonzero(is_free & (halo.places < halo.owned))
        comm, nodes = petsc_comm(halo.comm), halo.index_map
        first, last = nodes.local_range
        ownership = Ownership(halo.comm, first, last, nodes.size_global)
        csr = owned_rows(ownership, global_dofs, [entries], product=False)
        whole = PETSc.Mat().createAIJ([(halo.owned, None)] * 2, csr=tuple(csr), comm=comm)
        free = PETSc.IS().createGeneral(petsc_indices(halo.comm, global_dofs[self._own]), comm)
        self._matrix = whole.createSubMatrix(free, free)
        whole.destroy()
        added = self._matrix.createVecRight()
        added.array[:] = shifts[self._own]
        self._matrix.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solver = _conjugate_gradients(self._matrix)
        with in_database({_PREFIX + name: value for name, value in _MULTIGRID.items()}):
            self._solver.setOptionsPrefix(_PREFIX)
            self._solver.getPC().setType("gamg" if self._matrix.getSize()[0] > _FEW else "jacobi")
            self._solver.setFromOptions()
            self._solver.setUp()

    def _spread(self, free: np.ndarray) -> np.ndarray:
        """Values at all nodes, from those at the owned unknowns."""
        halo = self._halo
        owned = np.zeros(halo.owned)
        owned[halo.places[self._own]] = free
        return halo.share(owned)[:, 0].take(halo.places)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The solution of Poisson's equation for a nodal load."""
        return self._spread(_solved(self._solver, load[self._own]))

    def solve_coupled(
        self, operator: Callable[[np.ndarray], np.ndarray], loads: np.ndarray, damping: float
    ) -> np.ndarray:
        """The solution for an operator on several columns that is near the Laplacian on each.

        Args:
            damping: The multiple of the Laplacian that is added to it.
        """
        shape = loads.shape[1], len(self._own)
        one, other = self._matrix.createVecs()

        def on_nodes(flat: np.ndarray) -> np.ndarray:
            return np.column_stack([self._spread(row) for row in flat.reshape(shape)])

        def by_column(apply: Callable, x: PETSc.Vec) -> np.ndarray:
            result = np.empty(shape)
            for row, given in zip(result, x.array_r.reshape(shape), strict=True):
                one.array[:] = given
                apply(one, other)
                row[:] = other.array_r
            return result.ravel()

        class Shell:
            def mult(_, __: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
                y.array[:] = operator(on_nodes(x.array_r))[self._own].T.ravel()
                if damping:
                    y.array += damping * by_column(self._matrix.mult, x)

            def apply(_, __: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
                y.array[:] = by_column(self._solver.getPC().apply, x)

        sizes = [(shape[0] * shape[1], None)] * 2
        solver = _conjugate_gradients(PETSc.Mat().createPython(sizes, Shell(), self._matrix.comm))
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(Shell())
        return on_nodes(_solved(solver, loads[self._own].T.ravel()))


def _conjugate_gradients(A: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(A.comm)
    solver.setOperators(A)
    solver.setType("cg")
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(rtol=_TOLERANCE, atol=0, max_it=20_000)
    return solver


def _solved(solver: PETSc.KSP, load: np.ndarray) -> np.ndarray:
    x, b = solver.getOperators()[0].createVecs()
    b.array[:] = load
    with explaining_petsc():
        solver.solve(b, x)
    require_converged(solver, "the patch correction", _CURE)
    return x.array_r.copy()
