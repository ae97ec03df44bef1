"""Casts to 32-bit indices, which NumPy would let wrap around silently."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .parallel import collective


def require_index(largest: int, kind: type[np.integer] = np.int32) -> None:
    """Raises unless an index fits in this integer type."""
    if largest > np.iinfo(kind).max:
        raise MemoryError(
            f"An index of {largest} overflows {np.dtype(kind).name}. Run on more ranks. For over "
            "2³¹ unknowns in all, use a DOLFINx whose PETSc has 64-bit indices."
        )


def narrowed(indices: np.ndarray, kind: type[np.integer] = np.int32) -> np.ndarray:
    """The indices in a narrower integer type, if they fit."""
    require_index(int(indices.max(initial=0)), kind)
    return indices.astype(kind, copy=False)


def petsc_indices(comm: MPI.Comm, indices: np.ndarray) -> np.ndarray:
    """The indices in PETSc's integer type. Raises on every rank if some do not fit. Collective."""
    with collective(comm):
        result = narrowed(indices, PETSc.IntType)
    return result
