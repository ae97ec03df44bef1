"""What a matrix's entries say about a body: the parts that it falls into, and each row's size."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..runtime.compiler import compiled, inlined
from ..runtime.parallel import exchange
from ..runtime.simd import Width, width
from .insertion import CSR


class Parts(NamedTuple):
    """The sets of nodes that no nonzero entry joins to each other."""

    total: int  # On all ranks together.
    of_node: np.ndarray  # Each owned node's part. A node that is left out has part 0.
    row_sizes: np.ndarray  # The 1-norm of each owned row.


def find_parts(comm: MPI.Comm, A: PETSc.Mat, counted: np.ndarray) -> Parts:
    """The parts that the `counted` ones among the owned nodes belong to."""
    csr = CSR(*A.getValuesCSR())
    bs = A.getBlockSize()
    first, last = A.getOwnershipRange()
    roots = np.arange(len(counted))
    sizes = np.zeros(last - first)
    _join(width(bs), csr, first, roots, sizes)
    roots += first // bs

    links = np.empty((0, 2), np.int64)
    if comm.size > 1:
        foreign = np.flatnonzero((csr.columns < first) | (csr.columns >= last))
        foreign = foreign[csr.values[foreign] != 0]
        own = roots[(np.searchsorted(csr.starts, foreign, "right") - 1) // bs]
        nodes = A.getSize()[0] // bs
        keys = np.unique(csr.columns[foreign].astype(np.int64) // bs * nodes + own)
        counts = np.diff(np.searchsorted(keys // nodes, A.getOwnershipRanges() // bs))
        _, (keys,) = exchange(comm, counts, [keys])
        links = np.column_stack([roots[keys // nodes - first // bs], keys % nodes])
        links = np.concatenate(comm.allgather(np.unique(links, axis=0)))
    is_root = np.zeros(len(roots), bool)
    is_root[roots[counted] - first // bs] = True
    names = np.concatenate(comm.allgather(np.flatnonzero(is_root) + first // bs))
    if len(names) == 0:
        return Parts(1, np.zeros(len(roots), np.int64), sizes)
    ends = tuple(np.searchsorted(names, links).T)
    graph = sparse.coo_array((np.ones(len(links)), ends), (len(names),) * 2)
    total, merged = connected_components(graph, directed=False)
    return Parts(total, merged[np.searchsorted(names, roots) * counted], sizes)


@inlined
def _root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@compiled
def _join(block: Width, csr: CSR, first: int, parents: np.ndarray, sizes: np.ndarray) -> None:
    """Gives each owned node the lowest one that owned nodes join it to."""
    for row in range(len(sizes)):
        root = _root(parents, row // len(block))
        size = 0.0
        for k in range(csr.starts[row], csr.starts[row + 1]):
            column = csr.columns[k] - first
            size = size + abs(csr.values[k])
            if csr.values[k] != 0 and 0 <= column < len(sizes):
                other = _root(parents, column // len(block))
                if other != root:
                    parents[max(root, other)] = min(root, other)
                    root = min(root, other)
        sizes[row] = size
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]
