"""Diffusion with an infinite horizon: the fractional Laplacian, with u = 0 outside the body."""

import numpy as np
from petsc4py import PETSc

from ..assembly.defaults import fractional_lattice
from ..assembly.insertion import CSR, create_matrix
from ..bonds.model import Model
from ..fourier.fractional import FractionalOperator
from ..fourier.operators import Convolved
from ..kernels import FractionalKernel
from ..lattice.points import Lattice
from ..search.cells import survey
from .nonlocal_terms import NonlocalTerm

_DENSE = 6000  # The most nodes whose matrix is formed.


class FractionalTerm(NonlocalTerm):
    """The fractional Laplacian with an infinite horizon. It has no ball, and a dense matrix."""

    kernel: FractionalKernel
    _lattice: Lattice

    def model(self) -> Model:
        """Raises, since whatever asks for a ball needs a finite horizon."""
        raise ValueError(
            "With an infinite horizon there is no local limit, and so no flux. Use a.action for "
            "the nodal forces, or a finite horizon."
        )

    def check(self) -> None:
        """Lays the lattice out anew if the mesh has moved. Collective."""
        if self._planned_for.differs([self.V.mesh.geometry.x]):
            self._plan()

    def _plan(self) -> None:
        mesh = self.V.mesh
        self.body = self.geometry = survey(mesh, self.settings.cells)
        self.quadrature = self.settings.quadrature
        self._lattice = fractional_lattice(
            self.embedding.space, self.geometry, self.kernel.s, self.quadrature.samples
        )
        self.unseen = self.dofs_of(np.empty(0, int))
        self._hold_boundary()
        self._operator = None
        self._planned_for.note([mesh.geometry.x])

    @property
    def is_convolution(self) -> bool:
        """An infinite horizon is always a convolution on the lattice."""
        return True

    @property
    def prefers_fft(self) -> bool:
        """The FFT is always cheaper than a dense matrix."""
        return True

    def _create_operator(self) -> Convolved:
        factor = self.kernel.over_laplacian(self.geometry.cell.dim)
        space = self.embedding.space
        return FractionalOperator(
            space, self.geometry, self._lattice, self.components, self.kernel.s, factor
        )

    def _assemble(self) -> PETSc.Mat:
        """Builds the dense matrix column by column."""
        space = self.embedding.space
        index_map = space.dofmap.index_map
        size = index_map.size_global
        if size > _DENSE:
            raise MemoryError(
                f"With an infinite horizon the matrix is dense, and it is formed for up to "
                f"{_DENSE} nodes, not {size}. Use LinearProblem's default solver, or its shell A."
            )
        operator = self.operator()
        numbers = np.arange(*index_map.local_range).repeat(self.components)
        columns = [operator.apply(1.0 * (numbers == j))[:: self.components] for j in range(size)]
        starts = size * np.arange(index_map.size_local + 1, dtype=PETSc.IntType)
        indices = np.tile(np.arange(size, dtype=PETSc.IntType), index_map.size_local)
        csr = CSR(starts, indices, np.column_stack(columns).ravel())
        return self.embedding.widened(create_matrix(space, csr))
