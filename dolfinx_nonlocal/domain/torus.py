"""A grid of cells whose topology is joined along some axes, while its geometry is cut open."""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, la
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType, GhostMode, Mesh


def create_torus(
    comm: MPI.Comm,
    counts: np.ndarray,
    is_joined: np.ndarray,
    cell_type: CellType,
    ghost_mode: GhostMode,
) -> Mesh:
    """The mesh with so many cells along each axis. Its coordinates are the grid's indices."""
    dim = len(counts)
    sizes = counts + ~is_joined
    corners = _share_of(comm, counts)[:, None, None] + _cells_of_a_cube(cell_type, dim)
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), tuple(sizes), "wrap")
    element = basix.ufl.element("Lagrange", cell_type.name, 1, shape=(dim,))
    partitioner = dmesh.create_cell_partitioner(ghost_mode, 2) if comm.size > 1 else None
    points = _share_of(comm, sizes).astype(float)
    joined = dmesh.create_mesh(
        comm, cells.reshape(-1, cells.shape[2]), element, points, partitioner
    )
    geometry = _cut_open(comm, joined.geometry, counts, is_joined)
    cut = cpp.mesh.Mesh_float64(comm, joined.topology._cpp_object, geometry._cpp_object)
    return Mesh(cut, ufl.Mesh(element))


def _share_of(comm: MPI.Comm, shape: np.ndarray) -> np.ndarray:
    """This rank's share of the indices of an array with this shape."""
    first, last = shape.prod() * np.array([comm.rank, comm.rank + 1]) // comm.size
    return np.column_stack(np.unravel_index(np.arange(first, last), tuple(shape)))


def _cells_of_a_cube(cell_type: CellType, dim: int) -> np.ndarray:
    """The cells' corners, as (cells, vertices, dim). Each order of the axes gives a simplex."""
    if not cpp.mesh.is_simplex(cell_type):
        return np.arange(2**dim)[None, :, None] >> np.arange(dim) & 1
    steps = np.eye(dim + 1, dim, -1, int)
    return np.array(
        [steps[:, order].cumsum(axis=0) for order in itertools.permutations(range(dim))]
    )


def _cut_open(
    comm: MPI.Comm, joined: dmesh.Geometry, counts: np.ndarray, is_joined: np.ndarray
) -> dmesh.Geometry:
    """The geometry in which a node on k seams has 2^k copies, one for each side of each."""
    dim, node_map = len(counts), joined.index_map()
    x = np.rint(joined.x[:, :dim]).astype(np.int64)
    on_seam = is_joined & (x == 0)
    bits = on_seam * 2 ** (on_seam.cumsum(axis=1) - on_seam)  # Which of a copy's, for each axis.
    copies = 2 ** on_seam.sum(axis=1)
    firsts = copies.cumsum() - copies
    originals = np.arange(len(x)).repeat(copies)
    which = np.arange(len(originals)) - firsts[originals]
    places = x[originals] + counts * (which[:, None] & bits[originals] > 0)

    corners = x[joined.dofmaps[0]]
    is_beyond = is_joined & (corners == 0) & (corners.max(axis=1, keepdims=True) > 1)
    dofmap = firsts[joined.dofmaps[0]] + (is_beyond * bits[joined.dofmaps[0]]).sum(axis=2)

    owned = int(copies[: node_map.size_local].sum())
    numbers = la.vector(node_map, dtype=np.int64)
    numbers.array[:] = firsts + sum(comm.allgather(owned)[: comm.rank])
    numbers.scatter_forward()
    ghosts = (numbers.array[originals] + which)[owned:]
    owners = node_map.owners[originals[owned:] - node_map.size_local]
    nodes = common.IndexMap(comm, owned, ghosts, owners, tag=1202)
    given = np.ravel_multi_index(tuple(places.T), tuple(counts + 1))
    return dmesh.create_geometry(
        nodes, dofmap.astype(np.int32), joined.cmaps[0], places.astype(float), given
    )
