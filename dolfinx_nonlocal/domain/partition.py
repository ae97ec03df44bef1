"""Shares cells among the ranks so that each gets as many of the costly ones."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import common, graph
from dolfinx import mesh as dmesh

from ..search.halo import Halo

_SAMPLE = 200  # The costly cells for each rank, from which the cuts are placed.


def ranks_by_bisection(comm: MPI.Comm, middles: np.ndarray, is_costly: np.ndarray) -> np.ndarray:
    """Each cell's rank, by cutting the costly cells in two along their longest axis. Collective."""
    stride = max(comm.allreduce(int(is_costly.sum())) // (_SAMPLE * comm.size**2), 1)
    costly = np.random.default_rng(0).permutation(middles[is_costly])
    ranks = np.zeros(len(middles), np.int32)
    pending = [
        (np.concatenate(comm.allgather(costly[::stride])), np.arange(len(middles)), 0, comm.size)
    ]
    for sample, cells, first, count in pending:
        ranks[cells] = first
        if count > 1 and len(sample):
            # A little askew, so that no layer of a regular mesh lies on the cut.
            direction = np.eye(middles.shape[1])[np.ptp(sample, axis=0).argmax()]
            direction += 1e-3 / np.arange(1, len(direction) + 1)
            cut = np.quantile(sample @ direction, (half := count // 2) / count)
            below, own = sample @ direction < cut, middles[cells] @ direction < cut
            pending.append((sample[below], cells[own], first, half))
            pending.append((sample[~below], cells[~own], first + half, count - half))
    return ranks


def partitioner_for(comm: MPI.Comm, ranks: np.ndarray) -> Callable:
    """A partitioner that sends each cell to its rank, with ghosts across facets."""

    def destinations(_: object, __: int, neighbours: graph.AdjacencyList, ___: bool) -> object:
        numbers, which = np.unique(neighbours.array, return_inverse=True)
        halo = Halo(comm, common.IndexMap(comm, len(ranks)), numbers, 1)
        theirs = halo.share(ranks)[halo.places[which], 0].astype(np.int64)
        cells = np.arange(len(ranks)).repeat(np.diff(neighbours.offsets))
        ghosts = np.unique((cells * comm.size + theirs)[theirs != ranks[cells]])
        cells = np.concatenate([np.arange(len(ranks)), ghosts // comm.size])
        order = np.argsort(cells, kind="stable")  # The owner comes first.
        targets = np.concatenate([ranks, ghosts % comm.size])[order].astype(np.int32)
        starts = np.searchsorted(cells[order], np.arange(len(ranks) + 1)).astype(np.int32)
        return graph.adjacencylist(targets, starts)._cpp_object

    return dmesh.create_cell_partitioner(destinations, dmesh.GhostMode.shared_facet, 2)
