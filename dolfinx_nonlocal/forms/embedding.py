"""Where a term's own space lies in the space of its form."""

import basix.ufl
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.insertion import empty_matrix
from ..runtime.memory import petsc_comm
from ..runtime.parallel import petsc_indices


class Embedding:
    """A scalar operator acts on each component of a vector space, or of a part of a mixed one.

    Attributes:
        space: What the operator is assembled on.
        places: For each of its nodes, owned or ghost, the dofs of the whole space that are there.
    """

    def __init__(self, V: fem.FunctionSpace, is_scalar_operator: bool):
        self._whole = self.space = V
        self._is_same = not is_scalar_operator or not (V.component() or V.value_shape)
        if not self._is_same:
            element = V.ufl_element()
            scalar = basix.ufl.element(
                "P", element.cell_type, 1, discontinuous=element.discontinuous
            )
            self.space = fem.functionspace(V.mesh, scalar)
        index_map = self.space.dofmap.index_map
        bs = V.dofmap.bs
        self._owned = index_map.size_local
        self._count = index_map.size_local + index_map.num_ghosts
        self._bs = bs

    @property
    def places(self) -> np.ndarray:
        """Of shape (nodes, components)."""
        if self._is_same:
            return np.arange(self._count * self._bs).reshape(-1, self._bs)
        cells = self.space.dofmap.list
        dofmap = self._whole.dofmap
        dofs = (dofmap.list[..., None] * dofmap.bs + np.arange(dofmap.bs)).reshape(
            *cells.shape, self._whole.value_size
        )
        places = np.zeros((self._count, dofs.shape[2]), np.int32)
        places[cells] = dofs
        return places

    def on_dofs(self, nodes: np.ndarray) -> np.ndarray:
        """A mask of the whole space's owned dofs, from one of the nodes."""
        dofmap = self._whole.dofmap
        dofs = np.zeros(dofmap.index_map.size_local * dofmap.index_map_bs, bool)
        if nodes.any():
            dofs[self.places[: self._owned][nodes[: self._owned]]] = True
        return dofs

    @property
    def components(self) -> int:
        """How many dofs of the whole space each node has."""
        return self._bs if self._is_same else self._whole.value_size

    def on_nodes(self, owned: np.ndarray) -> np.ndarray:
        """The owned nodes' values, flat, from those of the whole space's owned dofs."""
        return owned[self.places[: self._owned]].ravel() if self._whole.component() else owned

    def on_whole(self, nodal: np.ndarray) -> np.ndarray:
        """A value for each of those dofs, from one for each node."""
        return self.from_nodes(nodal[: self._owned].repeat(self.components))

    def from_nodes(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `on_nodes`, with zeros on the other dofs."""
        if not self._whole.component():
            return values
        dofmap = self._whole.dofmap
        whole = np.zeros(dofmap.index_map.size_local * dofmap.index_map_bs)
        whole[self.places[: self._owned].ravel()] = values
        return whole

    def widened(self, A: PETSc.Mat) -> PETSc.Mat:
        """The matrix on the whole space. Collective; A is used up."""
        if self._is_same:
            return A
        dofmap = self._whole.dofmap
        comm = petsc_comm(self._whole.mesh.comm)
        first = dofmap.index_map.local_range[0] * dofmap.index_map_bs
        whole = empty_matrix(self._whole)
        for places in self.places[: self._owned].T:
            csr = (
                np.arange(self._owned + 1, dtype=PETSc.IntType),
                petsc_indices(self.space.mesh.comm, places + np.int64(first)),
                np.ones(self._owned),
            )
            selection = PETSc.Mat().createAIJ(
                (A.getSizes()[0], whole.getSizes()[1]), csr=csr, comm=comm
            )
            part = A.ptap(selection)
            whole.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            part.destroy()
            selection.destroy()
        A.destroy()
        return whole


def same_dofs(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether two spaces are the same, or one is a part of the other, or both are parts of one."""
    if not (V.component() or W.component()):
        return V == W
    first = V.dofmap
    second = W.dofmap
    is_shared = first.index_map is second.index_map and first.index_map_bs == second.index_map_bs
    return is_shared and all(
        part.component() or part._cpp_object.contains(other._cpp_object)
        for part, other in ((V, W), (W, V))
    )
