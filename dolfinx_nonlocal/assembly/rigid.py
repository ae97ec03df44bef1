"""Rigid motions, as multigrid needs them."""

import itertools

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..search.cells import Geometry


def rigid_modes(x: np.ndarray, components: int) -> np.ndarray:
    """The translations and then the rotations of points x, of shape (modes, dofs)."""
    planes = list(itertools.combinations(range(components if x.shape[1] == components else 0), 2))
    modes = np.zeros((components + len(planes), len(x), components))
    for i in range(components):
        modes[i, :, i] = 1
    for mode, (i, j) in zip(modes[components:], planes, strict=True):
        mode[:, i] = -x[:, j]
        mode[:, j] = x[:, i]
    return modes.reshape(len(modes), len(x) * components)


def node_coordinates(V: fem.FunctionSpace, geometry: Geometry) -> np.ndarray:
    """Where the owned nodes are, along the axes that the mesh spans."""
    owned = V.dofmap.index_map.size_local
    if not (V.component() or V.ufl_element().is_mixed):
        return V.tabulate_dof_coordinates()[:owned, geometry.axes]
    x = np.zeros((owned + V.dofmap.index_map.num_ghosts, 3))  # Near enough to point at.
    x[V.dofmap.list * V.dofmap.bs // V.dofmap.index_map_bs] = V.mesh.geometry.x[
        V.mesh.geometry.dofmaps[0][:, :1]
    ]
    return x[:owned, geometry.axes]


def near_null_space(A: PETSc.Mat, x: np.ndarray) -> PETSc.NullSpace:
    """The rigid motions of nodes at x, orthonormal in any units."""
    comm = A.comm.tompi4py()
    centre = comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
    modes = rigid_modes(x - centre, A.getBlockSize())
    modes = np.linalg.inv(np.linalg.cholesky(comm.allreduce(modes @ modes.T))) @ modes
    vectors = [A.createVecRight() for _ in modes]
    for vector, mode in zip(vectors, modes, strict=True):
        vector.array[:] = mode
    return PETSc.NullSpace().create(vectors=vectors, comm=A.comm)
