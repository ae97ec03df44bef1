"""Sets of a mesh's cells and nodes."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from .parallel import collective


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
