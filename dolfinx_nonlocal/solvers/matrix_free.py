"""A form as a PETSc shell matrix whose wide terms are applied by FFT."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..assembly.insertion import empty_matrix
from ..forms.nonlocal_terms import NonlocalTerm
from ..forms.sums import Form
from ..forms.terms import Term
from .operators import Assembled
from .resolvents import Resolvents
from .shell_matrix import shell_of


class MatrixFree(Assembled):
    """The context of that matrix, with its preconditioners. All methods are collective.

    Attributes:
        terms: The bonds that are applied by FFT. Their dilatations are too.
    """

    def __init__(self, a: Form, terms: list[NonlocalTerm]):
        super().__init__(a)
        self.terms = terms
        self._main = next((term for term in terms if term.is_difference), terms[0])
        self._operator: object = None
        self._weighted: list[tuple[float, Term]] = []
        self._others = PETSc.Mat()
        self._held = np.empty(0, bool)
        self._diagonal = self._rough = np.empty(0)
        self._resolvents: Resolvents | None = None

    def _updated(self, term: Term) -> object:
        if term.bonds is None or not self._is_applied(term):
            return super()._updated(term)
        return term.bonds.operator()

    def _is_applied(self, term: Term) -> bool:
        """Whether a term of the form has no matrix here."""
        return term.bonds in self.terms

    def sparse(self) -> PETSc.Mat:
        """Sums the other terms. Returns a new sparse matrix with the whole form's null space."""
        self._weighted = list(zip(self._a.weights(), self._a.terms, strict=True))
        self._others = empty_matrix(self._a.function_space)
        for weight, term in self._weighted:
            if not self._is_applied(term):
                term.add_to(self._others, weight)
        self._rough = np.abs(self._others.getDiagonal().array_r)
        for weight, term in self._bonds():
            self._rough += abs(weight) * term.rough_diagonal()
        return self._with(NonlocalTerm.classical_matrix)

    def _bonds(self) -> list[tuple[float, NonlocalTerm]]:
        return [
            (weight, own) for weight, term in self._weighted for own in self.terms if own is term
        ]

    def _with(self, sparse: Callable[[NonlocalTerm], PETSc.Mat]) -> PETSc.Mat:
        """A new sum of the other terms and a sparse matrix for each that is applied."""
        result = self._others.duplicate(copy=True)
        for weight, term in self._bonds():
            result.axpy(weight, sparse(term), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return result

    def approximation(self) -> PETSc.Mat:
        """A new sparse matrix that is near the form on all waves, for any preconditioner."""
        return self._with(NonlocalTerm.approximation)

    def rough_diagonal(self, P: PETSc.Mat) -> np.ndarray:
        """About the size of the operator's diagonal."""
        return self._rough

    def constrain(self, held: np.ndarray, diagonal: np.ndarray) -> None:
        """Takes in the dofs whose rows and columns are zero, except for this diagonal."""
        self._held = held
        self._diagonal = diagonal

    def resolvents(self) -> Resolvents:
        """The context of its own preconditioner, for the current weights and constraints."""
        if self._resolvents is None or self._operator is not self._main.operator():
            self._operator = self._main.operator()
            self._resolvents = Resolvents(self._main)
        diagonal = np.where(self._held, self._diagonal, self._rough)
        self._resolvents.fit(self._a, self._bonds(), self._others, self._held, diagonal)
        return self._resolvents

    def matrix(self, P: PETSc.Mat, shell: PETSc.Mat | None) -> PETSc.Mat:
        """A new shell, or this one, that is laid out as P."""
        return shell_of(self, P, shell)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x, as PETSc calls it."""
        self._multiply(self._others.mult, x, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """The diagonal, as PETSc calls for it."""
        self._others.getDiagonal(diagonal)
        for weight, term in self._weighted:
            if self._is_applied(term):
                diagonal.array += weight * term.diagonal()
        diagonal.array[self._held] = self._diagonal[self._held]

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = Aᵀ x, as PETSc calls it. Only the sparse part may be unsymmetric."""
        self._multiply(self._others.multTranspose, x, y)

    def _multiply(self, others: Callable, x: PETSc.Vec, y: PETSc.Vec) -> None:
        free = x.copy()
        free.array[self._held] = 0
        others(free, y)
        for weight, term in self._weighted:
            if self._is_applied(term):
                y.array += weight * term.convolve(free.array_r)
        y.array[self._held] = self._diagonal[self._held] * x.array_r[self._held]
        free.destroy()
