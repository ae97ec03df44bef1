"""Finds what is near in a deformed body, on whichever rank it is."""

from typing import Any

from mpi4py import MPI

import numpy as np

from ...runtime.parallel import exchange


def from_ranks_nearby(
    comm: MPI.Comm, wanted: np.ndarray, x: np.ndarray, reach: np.ndarray, rows: Any
) -> Any:
    """All ranks' rows that come within their reach of the box around this rank's points.

    Args:
        wanted: Those points.
        x: The place of each of this rank's rows.
        rows: A named tuple of arrays.
    """
    if comm.size == 1:
        return rows
    boxes = comm.allgather(
        (wanted.min(axis=0, initial=np.inf), wanted.max(axis=0, initial=-np.inf))
    )
    margin = reach[:, None]
    chosen = [
        np.flatnonzero(((x + margin >= low) & (x - margin <= high)).all(axis=1))
        for low, high in boxes
    ]
    order = np.concatenate(chosen)
    return rows._make(
        exchange(comm, np.array(list(map(len, chosen))), [own[order] for own in rows])[1]
    )


def near_pairs(
    points: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point and each ball that it is in."""
    from scipy.spatial import KDTree  # Slow to import.

    found = [np.empty((2, 0), int)]
    if len(points) and len(centres):
        tree = KDTree(points)
        classes = np.floor(2 * np.log2(radii))  # So that a few large balls do not slow all.
        for own in (np.flatnonzero(classes == value) for value in np.unique(classes)):
            pairs = tree.sparse_distance_matrix(
                KDTree(centres[own]), radii[own].max(), output_type="ndarray"
            )
            pairs = pairs[pairs["v"] <= radii[own][pairs["j"]]]
            found.append(np.stack([pairs["i"], own[pairs["j"]]]))
    first, second = np.concatenate(found, axis=1)
    return first, second
