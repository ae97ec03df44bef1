"""Numbers for rows of integers. Gmsh's process reads this, so it imports no DOLFINx."""

import numpy as np


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Numbers from 0 that are equal for rows with the same nodes, in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T[::-1])
    labels = np.zeros(len(rows), np.int64)
    labels[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return labels


def mixed(x: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


def hashed(rows: np.ndarray) -> np.ndarray:
    """A key for each row, which is the same on any machine."""
    keys = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        keys = mixed(keys + column.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15))
    return keys


def common_keys(own: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the keys that both have are in each. Only the first may have repeats."""
    if len(theirs) == 0:
        return np.empty(0, int), np.empty(0, int)
    order = np.argsort(theirs)
    places = order[np.searchsorted(theirs, own, sorter=order) % len(theirs)]
    (hits,) = np.nonzero(theirs[places] == own)
    return hits, places[hits]
