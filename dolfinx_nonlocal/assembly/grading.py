"""How the sizes of cells are spread over a mesh, whatever its partition."""

import itertools
import math

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import exchange
from ..search.cells import Geometry

_FINE_SHARE = 0.25  # Of the body around any point, what cells finer than the grid may fill.


def quantile(comm: MPI.Comm, values: np.ndarray, fraction: float, weights: np.ndarray) -> float:
    """A quantile of values that are spread over the ranks, in sixteenths, which tally exactly."""
    values = np.rint(16 * np.minimum(values, 2**20)) / 16
    if values.max(initial=0) < 2**12:  # Sorting would be slower.
        totals = np.bincount((16 * values).astype(np.intp), weights)
        own = np.flatnonzero(totals) / 16, totals[totals > 0]
    else:
        distinct, which = np.unique(values, return_inverse=True)
        own = distinct, np.bincount(which, weights)
    tallies = comm.allgather(own)
    distinct, totals = (np.concatenate(part) for part in zip(*tallies, strict=True))
    return float(np.quantile(distinct, fraction, weights=totals, method="inverted_cdf"))


def needed_locally(comm: MPI.Comm, geometry: Geometry, horizon: float, needs: np.ndarray) -> int:
    """The least `inner` that resolves most of the body in every window 1.5 δ wide.

    An oscillation escapes the bonds only if nearly all of them end in cells that can hold it.
    """
    dim = geometry.cell.dim
    centres = geometry.nodes[geometry.vertices].mean(axis=1)
    lower = np.min(comm.allgather(centres.min(axis=0, initial=math.inf)), axis=0)
    boxes = np.floor((centres - lower) / (horizon / 2) + 0.382).astype(np.int64)
    # A hash, which wraps round, and in which neighbours are a fixed step apart.
    strides = np.array([1, 0x2545F4914F6CDD1D, 0x1B873593CC9E2D51])[:dim]
    keys, needs, volumes = _tally(boxes @ strides, needs, geometry.volumes)
    steps = np.array(list(itertools.product((0, -1, 1), repeat=dim))) @ strides
    rows = [np.add.outer(steps, keys).ravel(), *(np.tile(a, len(steps)) for a in (needs, volumes))]
    rows.append(np.arange(len(rows[0])) < len(keys))  # Whether they are in the window's middle.
    order = np.argsort(rows[0] % comm.size)
    counts = np.bincount(rows[0] % comm.size, minlength=comm.size)
    _, (keys, needs, volumes, central) = exchange(comm, counts, [row[order] for row in rows])

    counted = np.isin(keys, keys[central])
    keys, needs, volumes = _tally(keys[counted], needs[counted], volumes[counted])
    window = np.unique(keys, return_inverse=True)[1]
    # Each window's shares add up to 1, from its coarsest cells to its finest.
    shares = volumes / np.bincount(window, volumes)[window]
    as_fine = window + 1 - np.cumsum(shares) + shares
    return int(comm.allreduce(needs[as_fine > _FINE_SHARE + 1e-6].max(initial=1), MPI.MAX))


def _tally(keys: np.ndarray, needs: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct pairs of a key and a need, sorted, with their total volumes."""
    order = np.lexsort((needs, keys))
    keys = keys[order]
    needs = needs[order]
    is_new = np.ones(len(order), bool)
    is_new[1:] = (keys[1:] != keys[:-1]) | (needs[1:] != needs[:-1])
    return (
        keys[is_new],
        needs[is_new],
        np.bincount(np.cumsum(is_new) - 1, volumes[order]).astype(float),
    )
