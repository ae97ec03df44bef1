"""Sets of a mesh's cells and nodes, and values on them."""

import math
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from scipy import sparse

from .parallel import anywhere, collective


def owned_cells(mesh: Mesh, cells: Any, name: str) -> np.ndarray:
    """The owned ones among a user's local cell indices, sorted. Collective."""
    index_map = mesh.topology.index_map(mesh.topology.dim)
    count = index_map.size_local + index_map.num_ghosts
    with collective(mesh.comm):
        indices = np.asarray(cells)
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError(
                f"{name} must be a list of cell indices, as MeshTags.find or locate_entities gives "
                "them. For a mask, pass np.flatnonzero(mask)."
            )
        if indices.size and not 0 <= indices.min() <= indices.max() < count:
            raise ValueError(
                f"{name} must hold local cell indices, from 0 to {count - 1} on rank "
                f"{mesh.comm.rank}, but has {indices.min()} to {indices.max()}."
            )
    return np.unique(indices[indices < index_map.size_local]).astype(np.int32)


def nodes_of(V: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """Whether each node, owned or ghost, is in one of any rank's cells. Collective."""
    marks = la.vector(V.dofmap.index_map)
    marks.array[V.dofmap.list[cells]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def cell_function(mesh: Mesh, name: str = "f", shape: tuple[int, ...] = ()) -> fem.Function:
    """A new function in ("DG", 0)."""
    return fem.Function(fem.functionspace(mesh, ("DG", 0, shape)), name=name)


def is_cellwise(V: fem.FunctionSpace) -> bool:
    """Whether a space is ("DG", 0), of any shape."""
    element = V.ufl_element()
    is_lagrange = not element.is_mixed and element.element_family == basix.ElementFamily.P
    return is_lagrange and element.degree == 0 and not (element.is_real or V.component())


def cell_values(function: fem.Function, cells: np.ndarray) -> np.ndarray:
    """A scalar ("DG", 0) function's values in some cells."""
    return function.x.array[function.function_space.dofmap.list[cells, 0]]


def set_cells(function: fem.Function, cells: np.ndarray, values: np.ndarray | float) -> None:
    """Gives a ("DG", 0) function its values in some owned cells. Collective."""
    rows = function.x.array.reshape(-1, *function.ufl_shape)
    rows[function.function_space.dofmap.list[cells, 0]] = values
    function.x.scatter_forward()


def node_sums(V: fem.FunctionSpace, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each node, owned or ghost, the sum over all ranks' cells at it. Collective.

    Args:
        values: One for each of these owned cells, or for each of their corners.
    """
    nodes = V.dofmap.list[cells]
    corners = np.broadcast_to(values if values.ndim > 1 else values[:, None], nodes.shape)
    sums = la.vector(V.dofmap.index_map)
    sums.array[:] = np.bincount(nodes.ravel(), corners.ravel(), len(sums.array))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums.array.copy()


class Blur:
    """Takes values from some owned cells to their vertices and back, as means by volume."""

    def __init__(self, mesh: Mesh, cells: np.ndarray, volumes: np.ndarray):
        V = fem.functionspace(mesh, ("Lagrange", 1))
        nodes = V.dofmap.list[cells]
        self._nodal = la.vector(V.dofmap.index_map)
        shape = len(cells), len(self._nodal.array)
        starts = np.arange(len(cells) + 1) * nodes.shape[1]
        shares = volumes[:, None] / node_sums(V, cells, volumes)[nodes]
        self._to_nodes = sparse.csr_array((shares.ravel(), nodes.ravel(), starts), shape).T.tocsr()
        evenly = np.full(nodes.size, 1 / nodes.shape[1])
        self._to_cells = sparse.csr_array((evenly, nodes.ravel(), starts), shape)
        self._round_trip = self._to_nodes @ self._to_cells  # It has half as many entries as both.

    def __call__(self, values: np.ndarray, times: int) -> np.ndarray:
        """The values after so many round trips. Collective."""
        for matrix in [self._to_nodes] + [self._round_trip] * (times - 1):
            self._nodal.array[:] = matrix @ values
            self._nodal.scatter_reverse(la.InsertMode.add)
            self._nodal.scatter_forward()
            values = self._nodal.array
        return self._to_cells @ values


def cell_means(mesh: Mesh, cells: np.ndarray, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each cell's sum over its size. One of size zero takes the mean of those around it.

    Args:
        sums: With a row for each of these owned cells. Collective.
    """
    rows = sums.reshape(len(cells), math.prod(sums.shape[1:])).copy()
    sizes = sizes.astype(float)
    is_empty = sizes == 0
    if anywhere(mesh.comm, is_empty.any()):
        V = fem.functionspace(mesh, ("Lagrange", 1))
        nodes = V.dofmap.list[cells[is_empty]]
        for column in (*rows.T, sizes):
            column[is_empty] = node_sums(V, cells, column)[nodes].sum(axis=1)
    return (rows / np.where(sizes == 0, 1, sizes)[:, None]).reshape(sums.shape)
