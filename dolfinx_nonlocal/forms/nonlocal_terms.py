"""The nonlocal summands: bonds, and the dilatation of a state-based material."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly import assembler
from ..assembly.defaults import choose_rule
from ..assembly.dilatation import assemble_dilatation
from ..assembly.insertion import multiply
from ..assembly.sizing import check_memory
from ..assembly.smoothing import assemble_smoothed_divergence
from ..bonds.coefficients import BondFunction, fingerprint
from ..bonds.model import Model, Settings
from ..kernels import Kernel
from ..quadrature import Ball
from ..runtime.entities import nodes_of
from ..runtime.parallel import anywhere, collective, require_finite, require_same
from ..runtime.watch import Watch
from ..search.cells import survey
from .embedding import Embedding
from .terms import Term


class NonlocalTerm(Term):
    """An operator's bonds, for a unit material constant.

    Attributes:
        embedding: The space that it is assembled on, within that of its form.
        quadrature: The settings in use, with the defaults filled in.
        unseen: The owned dofs that a lattice hardly sees, and leaves to the collar's constraint.
        leaking_cells: Once assembled, whether each owned cell's balls leave the body.
    """

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel, settings: Settings):
        super().__init__(V)
        self.kernel = kernel
        self.settings = settings
        self.tensor = settings.operator == "peridynamics"
        self.is_difference = settings.operator != "convolution"
        self.embedding = Embedding(V, not self.tensor)
        self._function: BondFunction | None = None
        self._compiled_with = b""
        self._planned_for = Watch(V.mesh.comm)
        require_same(V.mesh.comm, kernel.horizon, "The horizon")
        require_same(
            V.mesh.comm, [settings.quadrature, settings.boundary], "quadrature or boundary"
        )
        self.model()

    def forget(self) -> None:
        """Makes the next use start afresh, from the ball's weights and compiling k(x, y)."""
        super().forget()
        self._function = None
        self._planned_for.forget()

    def model(self) -> Model:
        """The term with its current data, if those are valid. Collective."""
        mesh = self.V.mesh
        k = self.settings.coefficient
        values = None
        if self._planned_for.differs([mesh.geometry.x]):
            self._plan()
        if isinstance(k, fem.Function):
            values = k.x.array[k.function_space.dofmap.list[self.geometry.cells, 0]]
            require_finite(mesh.comm, values, "The coefficient")
            if anywhere(mesh.comm, (values < 0).any()):
                raise ValueError("The coefficient is negative in some cells; it must be 0 or more.")
        elif k is not None:
            with collective(mesh.comm):
                if self._function is None or fingerprint(k) != self._compiled_with:
                    self._function = BondFunction(k, not self.is_difference)
                    self._compiled_with = fingerprint(k)
        boundary = self.settings.boundary
        return Model(
            self.embedding.space,
            self.geometry,
            self._ball,
            self.quadrature,
            boundary,
            values,
            self._function,
            self._rule.is_paired,
        )

    def _plan(self) -> None:
        mesh = self.V.mesh
        self.geometry = survey(mesh, self.settings.cells)
        self._rule = choose_rule(self.embedding.space, self.kernel, self.settings, self.geometry)
        self.quadrature = self._rule.quadrature
        self.unseen = self.embedding.on_dofs(self._rule.unseen)
        assert self.quadrature.inner is not None
        inner = self.quadrature.inner
        weights = self.quadrature.weights
        self._ball = Ball(
            self.kernel, mesh.topology.dim, inner, weights, self.tensor, not self.is_difference
        )
        if (
            not self.is_difference
            and self.settings.boundary != "local"
            and self.quadrature.extension == 1
        ):
            self._ball.trim(self.geometry.extents)  # Its horizon may be far wider than the mesh.
        self._planned_for.note([mesh.geometry.x])

    def _inputs(self) -> list[np.ndarray]:
        k = self.settings.coefficient
        return [
            k.x.array if isinstance(k, fem.Function) else np.frombuffer(fingerprint(k), np.uint8)
        ]

    def _assemble(self) -> PETSc.Mat:
        model = self.model()
        if model.boundary:  # Other forms are checked when they are made.
            check_memory(model.V, self.kernel, self.quadrature, self.geometry)
        A, self.leaking_cells = assembler.assemble(model)
        return self.embedding.widened(A)

    def dofs_of(self, cells: np.ndarray) -> np.ndarray:
        """Whether each owned dof is one of its own in any rank's cells. Collective."""
        return self.embedding.on_dofs(nodes_of(self.embedding.space, cells))


class DilatationTerm(Term):
    """∫ θ(u) θ(v) for a term's bonds. It keeps B, since BᵀB reaches twice as far."""

    def __init__(self, bonds: NonlocalTerm):
        super().__init__(bonds.V)
        self.bonds = bonds

    def apply(self, values: np.ndarray) -> np.ndarray:
        """BᵀB times an array of the owned dofs. Collective."""
        B = self.matrix()
        return multiply(B, multiply(B, values), transpose=True)

    def add_to(self, A: PETSc.Mat, weight: float) -> None:
        """Adds a multiple of BᵀB to a matrix. Collective."""
        product = self.matrix().transposeMatMult(self.matrix())
        A.axpy(weight, product, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        product.destroy()

    def reached_from(self, cells: np.ndarray) -> np.ndarray:
        """Whether each owned dof enters θ in a cell of this mask. Collective."""
        noise = np.random.default_rng(0).uniform(1, 2, len(cells))
        forces = np.abs(multiply(self.matrix(), cells * noise, transpose=True))
        largest = self.V.mesh.comm.allreduce(forces.max(initial=0), MPI.MAX)
        return forces > 1e-9 * largest

    def _inputs(self) -> list[np.ndarray]:
        return self.bonds._inputs()

    def _assemble(self) -> PETSc.Mat:
        model = self.bonds.model()
        is_local = model.boundary == "local"
        return assemble_smoothed_divergence(model) if is_local else assemble_dilatation(model)
