"""Whether a lattice is fine enough to tell every function of a space from zero."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from ..runtime.compiler import compiled
from ..runtime.entities import nodes_of
from ..runtime.labels import row_labels
from ..runtime.parallel import anywhere
from ..search.boxes import bounding_boxes
from ..search.cells import Geometry
from ..search.coordinates import frames_of, padded
from .points import Lattice, Points, points_in

_SEEN = 0.005  # The least share of a function's square integral that the points have to find.


class Coverage(NamedTuple):
    """Which functions a lattice's points see."""

    is_enough: bool
    unseen: np.ndarray  # Whether each owned node is one that was let off, and is hardly seen.


def coverage(V: fem.FunctionSpace, geometry: Geometry, lattice: Lattice, whole: bool) -> Coverage:
    """Tests the lattice, on the `whole` body or without the nodes on its boundary. Collective."""
    comm = V.mesh.comm
    index_map = V.dofmap.index_map
    cell = geometry.cell
    dofs = V.dofmap.list.take(geometry.cells, axis=0)
    unseen = np.zeros(index_map.size_local, bool)
    if V.ufl_element().discontinuous:
        pinned = _pinned(geometry, lattice, np.arange(len(dofs)))
        return Coverage(not anywhere(comm, len(pinned) < len(dofs)), unseen)

    # If each basis function exceeds all others together at some point, that settles it.
    marks = la.vector(index_map)
    # Inside the body it does so at the nearest point, unless one of its cells is thin.
    is_thin = geometry.heights < (2 if cell.is_simplex else 3) * lattice.spacing
    tried = nodes_of(V, geometry.cells if whole else geometry.cells[is_thin])
    marks.array[~tried] = 1
    for part in cell_chunks(geometry, lattice, _around(dofs, tried)):
        _mark_dominant(cell_points(geometry, lattice, part), dofs[part], marks.array)
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    # So does a cell whose own points pin all its nodes down.
    marks.array[
        nodes_of(V, geometry.cells[_pinned(geometry, lattice, _around(dofs, marks.array == 0))])
    ] = 1
    touching = _around(dofs, marks.array == 0)
    count = comm.allreduce(len(touching))
    if count == 0 or count > max(0.5 * comm.allreduce(len(dofs)), 20000):
        return Coverage(count == 0, unseen)

    # What might escape the points lies around the other nodes, which are few, so all ranks test it.
    doubtful = nodes_of(V, geometry.cells[touching])
    cells = _around(dofs, doubtful)
    grams = [_grams(geometry, lattice, part) for part in cell_chunks(geometry, lattice, cells)]
    own = (
        index_map.local_to_global(dofs[cells].ravel()).reshape(-1, cell.size),
        doubtful[dofs[cells]],
        np.concatenate([np.empty((0, cell.size, cell.size)), *grams]),
        _squares(geometry, lattice, cells),
    )
    nodes, tested, gram, squares = (
        np.concatenate(a) for a in zip(*comm.allgather(own), strict=True)
    )
    names, nodes = np.unique(nodes, return_inverse=True)
    nodes = nodes.reshape(-1, cell.size)
    pairs = np.repeat(nodes, cell.size, axis=1).ravel(), np.tile(nodes, cell.size).ravel()
    scales = sparse.diags_array(np.bincount(nodes.ravel(), np.repeat(squares, cell.size)) ** -0.5)
    G = scales @ sparse.coo_array((gram.ravel(), pairs)).tocsr() @ scales
    kept = np.unique(nodes[tested])
    if not whole:
        facets = np.concatenate(nodes[:, basix.topology(cell.type)[cell.dim - 1]])
        labels = row_labels(facets)
        outer = np.intersect1d(facets[np.bincount(labels)[labels] == 1], kept)
        faint = names[outer[G.diagonal()[outer] < 10 * _SEEN]] - index_map.local_range[0]
        unseen[faint[(faint >= 0) & (faint < len(unseen))]] = True
        kept = np.setdiff1d(kept, outer)
    return Coverage(comm.bcast(comm.rank == 0 and _is_definite(G[kept][:, kept])), unseen)


def _pinned(geometry: Geometry, lattice: Lattice, cells: np.ndarray) -> np.ndarray:
    """The nodes of the cells in which the points see every function."""
    found = [cells[:0]]
    for part in cell_chunks(geometry, lattice, cells):
        least = np.linalg.eigvalsh(_grams(geometry, lattice, part))[:, 0]
        found.append(part[least >= _SEEN * _squares(geometry, lattice, part)])
    return np.concatenate(found)


def _around(dofs: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The cells with a marked node."""
    return np.flatnonzero(np.logical_or.reduce([marked.take(column) for column in dofs.T]))


def _is_definite(G: sparse.csr_array) -> bool:
    """Whether all eigenvalues exceed `_SEEN`, by the signs of the pivots."""
    shifted = (G - _SEEN * sparse.eye_array(G.shape[0])).tocsc()
    if (2 * shifted.diagonal() > abs(shifted).sum(axis=0)).all():
        return True
    from scipy.sparse.linalg import splu  # Slow to import.

    factors = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return bool((factors.U.diagonal() > 0).all())


def cell_chunks(geometry: Geometry, lattice: Lattice, cells: np.ndarray) -> list[np.ndarray]:
    """The cells in pieces that do not hold too many points."""
    totals = np.cumsum(geometry.volumes[cells] / lattice.spacing**geometry.cell.dim + 4)
    ends = np.searchsorted(totals, np.arange(2**15, totals.max(initial=0), 2**15))
    return [part for part in np.split(cells, ends) if len(part)]


def cell_points(geometry: Geometry, lattice: Lattice, cells: np.ndarray) -> Points:
    """The lattice's points in some of the geometry's cells, given by their places in it."""
    corners = padded(geometry.nodes.take(geometry.vertices.take(cells, axis=0), axis=0))
    return points_in(lattice, geometry, frames_of(geometry, corners), bounding_boxes(corners))


def _squares(geometry: Geometry, lattice: Lattice, cells: np.ndarray) -> np.ndarray:
    """What the points of an even lattice would sum a basis function's square to, in each cell."""
    cell = geometry.cell
    mean = 2 / (cell.size * (cell.size + 1)) if cell.is_simplex else 3.0**-cell.dim
    return mean * geometry.volumes[cells] / lattice.spacing**cell.dim


def _grams(geometry: Geometry, lattice: Lattice, cells: np.ndarray) -> np.ndarray:
    """Σ φ_i φ_j over each cell's points."""
    points = cell_points(geometry, lattice, cells)
    size = geometry.cell.size
    psi = points.psi.T[:size].copy()
    grams = np.empty((len(cells), size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        grams[:, i, j] = grams[:, j, i] = np.bincount(points.cell, psi[i] * psi[j], len(cells))
    return grams


@compiled
def _mark_dominant(points: Points, dofs: np.ndarray, marks: np.ndarray) -> None:
    for point in range(len(points.cell)):
        for v in range(dofs.shape[1]):
            marks[np.uint32(dofs[points.cell[point], v])] += points.psi[point, v] > 0.52
