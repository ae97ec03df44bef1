"""The summand that makes a peridynamic material state-based."""

import dataclasses
import functools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..assembly.insertion import multiply
from ..assembly.smoothing import add_plain_divergence, assemble_smoothed_divergence
from ..fourier.operators import BallOperator, Convolved, Dilatation
from ..runtime.parallel import anywhere
from .nonlocal_terms import NonlocalTerm
from .terms import Term


class DilatationTerm(Term):
    """∫ θ(u) θ(v) for a term's bonds. It keeps B, since BᵀB reaches twice as far."""

    bonds: NonlocalTerm
    is_squared = True

    def __init__(self, bonds: NonlocalTerm):
        super().__init__(bonds.V)
        self.bonds = bonds
        self._of: tuple[Convolved, Dilatation] | None = None

    def _by_fft(self, operator: Convolved) -> Dilatation:
        assert isinstance(operator, BallOperator)
        if self._of is None or self._of[0] is not operator:
            self._of = operator, operator.dilatation()
        return self._of[1]

    def convolve(self, values: np.ndarray) -> np.ndarray:
        """BᵀB times an array of the owned dofs, by FFT. Collective."""
        B = self._by_fft(self.bonds.rule.operator)
        return B.transposed(B.apply(values))

    def apply(self, values: np.ndarray) -> np.ndarray:
        """BᵀB times an array of the owned dofs. Collective."""
        if self.bonds.uses_fft():
            return self.convolve(values)
        B = self.matrix()
        return multiply(B, multiply(B, values), transpose=True)

    def diagonal(self) -> np.ndarray:
        """The diagonal of BᵀB. Collective."""
        transposed = self.matrix().transpose(PETSc.Mat())
        starts, _, values = transposed.getValuesCSR()
        transposed.destroy()
        return np.diff(np.concatenate([[0], np.cumsum(values**2)])[starts])

    def add_to(self, A: PETSc.Mat, weight: float) -> None:
        """Adds a multiple of BᵀB to a matrix. Collective."""
        product = self.matrix().transposeMatMult(self.matrix())
        A.axpy(weight, product, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        product.destroy()

    def missing_collar(self, fixed: np.ndarray) -> str:
        """Twice the horizon, if the collar is wide enough for the bonds alone. Collective."""
        bonds = self.bonds
        if not bonds.expects_collar(fixed) or bonds.missing_collar(fixed):
            return ""
        is_thin = anywhere(bonds.comm, (self._leaking_dofs() & ~fixed).any())
        return f"twice the horizon δ = {bonds.kernel.horizon:g}" if is_thin else ""

    def _leaking_dofs(self) -> np.ndarray:
        """Whether each owned dof enters θ in a cell whose balls leave the body. Collective."""
        if self.bonds.uses_fft():
            operator = self.bonds.operator()
            cells = operator.box.cell_sums(operator.leaks()) > 0  # type: ignore[attr-defined]
            transposed = self._by_fft(operator).transposed
        else:
            cells = self.bonds.leaking_cells
            transposed = functools.partial(multiply, self.matrix(), transpose=True)
        forces = np.abs(transposed(cells * np.random.default_rng(0).uniform(1, 2, len(cells))))
        largest = self.V.mesh.comm.allreduce(forces.max(initial=0), MPI.MAX)
        return forces > 1e-9 * largest

    def inputs(self) -> list[np.ndarray]:
        return self.bonds.inputs()

    def _assemble(self) -> PETSc.Mat:
        model = self.bonds.model()
        if model.boundary != "local":
            return self.bonds.rule.dilatation(model)
        B = assemble_smoothed_divergence(model)
        if self.bonds.settings.zone is not None:
            body = self.bonds.body
            moduli = self.bonds.is_classical * self.bonds.coefficients(body)
            add_plain_divergence(B, dataclasses.replace(model, geometry=body), moduli)
        return B
