"""The nonlocal summands: bonds, and the dilatation of a state-based material."""

import dataclasses

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly import assembler
from ..assembly.defaults import choose_rule
from ..assembly.dilatation import assemble_dilatation
from ..assembly.insertion import multiply
from ..assembly.sizing import check_memory
from ..assembly.smoothing import add_plain_divergence, assemble_smoothed_divergence
from ..bonds.coefficients import BondFunction, fingerprint
from ..bonds.model import Model, Settings
from ..kernels import Kernel
from ..quadrature import Ball
from ..runtime.entities import cell_function, cell_values, nodes_of, set_cells
from ..runtime.parallel import anywhere, collective, require_finite, require_same
from ..runtime.watch import Watch
from ..search.cells import Geometry, survey
from .classical import classical_form
from .embedding import Embedding
from .terms import LocalTerm, Term


class NonlocalTerm(Term):
    """An operator's bonds, for a unit material constant.

    Attributes:
        embedding: The space that it is assembled on, within that of its form.
        geometry: The nonlocal cells.
        body: Those, and the classical cells beyond a zone.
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
            require_finite(mesh.comm, self.coefficients(self.body), "The coefficient")
            if anywhere(mesh.comm, (self.coefficients(self.body) < 0).any()):
                raise ValueError("The coefficient is negative in some cells; it must be 0 or more.")
            values = self.coefficients(self.geometry)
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

    def coefficients(self, geometry: Geometry) -> np.ndarray:
        """A ("DG", 0) coefficient in a geometry's cells, or else ones."""
        k = self.settings.coefficient
        is_cellwise = isinstance(k, fem.Function)
        return cell_values(k, geometry.cells) if is_cellwise else np.ones(len(geometry.cells))

    @property
    def is_classical(self) -> np.ndarray:
        """Whether each of the body's cells lies beyond the zone."""
        return ~np.isin(self.body.cells, self.geometry.cells)

    def _plan(self) -> None:
        mesh = self.V.mesh
        zone = self.settings.zone
        self.body = survey(mesh, self.settings.cells)
        self.geometry = self.body if zone is None else survey(mesh, zone)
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
        widening = self._rule.widening
        wide = dataclasses.replace(model, ball=model.ball.widened(widening))
        A, self.leaking_cells = assembler.assemble(wide if widening > 1 else model)
        if widening > 1 or self.settings.zone is not None:
            shares = np.where(self.is_classical, 1, 1 - 1 / widening)
            self._classical_term(shares * model.ball.second_moment).add_to(A, 1.0)
        return self.embedding.widened(A)

    def _classical_term(self, factors: np.ndarray) -> LocalTerm:
        """The local limit, with a factor for each of the body's cells."""
        weight = cell_function(self.V.mesh)
        set_cells(weight, self.body.cells, factors * self.coefficients(self.body))
        space = self.embedding.space
        return LocalTerm(space, classical_form(space, self.body.axes, weight, self.tensor))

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
        if model.boundary != "local":
            return assemble_dilatation(model)
        B = assemble_smoothed_divergence(model)
        if self.bonds.settings.zone is not None:
            body = self.bonds.body
            moduli = self.bonds.is_classical * self.bonds.coefficients(body)
            add_plain_divergence(B, dataclasses.replace(model, geometry=body), moduli)
        return B
