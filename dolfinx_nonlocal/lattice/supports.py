"""The cells around each dof."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled


class Supports(NamedTuple):
    """The owned cells at each dof of a patch, in order."""

    starts: np.ndarray
    corners: np.ndarray  # cell * vertices + vertex.


def supports_of(dofs: np.ndarray, size: int) -> Supports:
    """The supports of `size` dofs among cells with these dofs."""
    starts = np.zeros(size + 2, np.int64)
    corners = np.empty(dofs.size, np.uint32)
    _sort_corners(dofs.ravel(), starts, corners)
    return Supports(starts[:-1], corners)


@compiled
def _sort_corners(dofs: np.ndarray, starts: np.ndarray, corners: np.ndarray) -> None:
    for dof in dofs:
        starts[dof + 2] += 1
    for dof in range(1, len(starts)):
        starts[dof] += starts[dof - 1]
    for corner in range(len(dofs)):
        corners[starts[dofs[corner] + 1]] = corner
        starts[dofs[corner] + 1] += 1


def begun_by(supports: Supports, dofs: np.ndarray, run: range) -> tuple[np.ndarray, np.ndarray]:
    """The dofs whose first cell is in a run, and the run followed by their other cells."""
    begun = np.empty(len(run) * dofs.shape[1], np.uint32)
    others = np.empty(dofs.size, np.int64)
    count, extra = _begun_by(dofs, supports, run.start, run.stop, begun, others)
    return begun[:count], np.concatenate(
        [np.arange(run.start, run.stop), np.unique(others[:extra])]
    )


@compiled
def _begun_by(
    dofs: np.ndarray,
    supports: Supports,
    first: int,
    last: int,
    begun: np.ndarray,
    others: np.ndarray,
) -> tuple[int, int]:
    size = dofs.shape[1]
    count = 0
    extra = 0
    for cell in range(first, last):
        for v in range(size):
            start, stop = supports.starts[dofs[cell, v]], supports.starts[dofs[cell, v] + 1]
            if supports.corners[start] == cell * size + v:
                begun[count] = dofs[cell, v]
                count += 1
                while supports.corners[stop - 1] >= last * size:
                    stop -= 1
                    others[extra] = supports.corners[stop] // size
                    extra += 1
    return count, extra
