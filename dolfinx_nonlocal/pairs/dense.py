"""A rank's rows of a dense matrix, which become a PETSc matrix without a copy."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.insertion import CSR, create_matrix, empty_matrix
from ..assembly.sizing import require_room
from ..integrands.matrices import Side
from ..runtime.parallel import anywhere, exchange, petsc_indices

BYTES = 12  # An entry is a double and a 32-bit column.
CURE = "It has an entry for each pair of dofs. Use a coarser mesh, or more machines."


class DenseRows:
    """The owned rows, and after them the other rows of the rank's cells. It is made collectively.

    Args:
        spaces: The test and the trial space.
        owned: How many of the patch's cells are the rank's own.
    """

    def __init__(self, spaces: list[fem.FunctionSpace], test: Side, trial: Side, owned: int):
        self._spaces = spaces
        self._comm = spaces[0].mesh.comm
        dofmap = spaces[0].dofmap
        self._first, self._last = np.multiply(dofmap.index_map.local_range, dofmap.index_map_bs)
        numbers = test.space.global_dofs
        is_own = (self._first <= numbers) & (numbers < self._last)
        used, near = np.unique(test.dofs), np.unique(test.dofs[:owned])
        rows = np.concatenate([used[is_own[used]], near[~is_own[near]]])
        columns = np.unique(trial.dofs)
        self._owned = np.count_nonzero(is_own[used])
        self._rows, self._columns = numbers[rows], trial.space.global_dofs[columns]
        self._row_of, self._column_of = (
            np.zeros(len(side.space.global_dofs), np.int64) for side in (test, trial)
        )
        self._row_of[rows] = len(columns) * np.arange(len(rows))
        self._column_of[columns] = np.arange(len(columns))
        require_room(self._comm, 1.2 * BYTES * len(rows) * len(columns), "The matrix", CURE)
        self._values = np.zeros((len(rows), len(columns)))

    def add(self, rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> None:
        """Adds some blocks, each with its rows and its columns among the patch's dofs."""
        places = self._row_of[rows][:, :, None] + self._column_of[columns][:, None]
        np.add.at(self._values.ravel(), places.ravel(), blocks.ravel())

    def matrix(self, added: PETSc.Mat) -> PETSc.Mat:
        """The sum of all ranks' rows and a sparse matrix, which are used up. Collective."""
        comm, (W, V), owned = self._comm, self._spaces, self._owned
        counts = np.diff(np.searchsorted(self._rows[owned:], [0, *comm.allgather(self._last)]))
        _, (rows, values) = exchange(comm, counts, [self._rows[owned:], self._values[owned:]])
        np.add.at(self._values, np.searchsorted(self._rows[:owned], rows), values)
        starts, columns, entries = added.getValuesCSR()
        added.destroy()
        rows = np.arange(self._first, self._last).repeat(np.diff(starts))
        rows, columns = rows[entries != 0], columns[entries != 0]
        places = np.searchsorted(self._rows[:owned], rows), np.searchsorted(self._columns, columns)
        self._values[places] += entries[entries != 0]

        lengths = np.zeros(self._last - self._first + 1, np.int64)
        lengths[1 + self._rows[:owned] - self._first] = len(self._columns)
        columns = np.tile(petsc_indices(comm, self._columns), owned)
        csr = CSR(petsc_indices(comm, np.cumsum(lengths)), columns, self._values[:owned].ravel())
        A = create_matrix(W, csr, V)
        if W == V and anywhere(
            comm,
            not np.isin(
                np.arange(self._first, self._last), np.intersect1d(self._rows, self._columns)
            ).all(),
        ):
            diagonal = empty_matrix(W)  # A row that is constrained needs its diagonal.
            diagonal.axpy(1.0, A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            A.destroy()
            return diagonal
        return A
