"""Checked casts to 32-bit indices. Gmsh's process reads this, so it imports no MPI."""

import numpy as np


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
