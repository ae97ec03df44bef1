"""A form as an operator for PETSc, from assembled terms. `MatrixFree` is the third kind."""

import numpy as np
from petsc4py import PETSc

from ..forms.sums import Form
from ..forms.system import summed_matrix
from ..forms.terms import Term
from .shell_matrix import ShellMatrix, shell_of


class Assembled:
    """A form as one sparse matrix. All methods are collective."""

    def __init__(self, a: Form):
        self._a = a

    def update(self) -> list[object]:
        """Brings the terms up to date, and returns what tells them from their earlier states."""
        return [self._updated(term) for term in self._a.terms]

    def _updated(self, term: Term) -> object:
        term.update()
        return term.assemblies

    def sparse(self) -> PETSc.Mat:
        """A new matrix for the preconditioner, with the whole form's null space."""
        return summed_matrix(self._a)

    def rough_diagonal(self, P: PETSc.Mat) -> np.ndarray:
        """About the size of the operator's diagonal, given the matrix that `sparse` has made."""
        return np.abs(P.getDiagonal().array_r)

    def constrain(self, held: np.ndarray, diagonal: np.ndarray) -> None:
        """Takes in the dofs whose rows and columns are zero, except for this diagonal."""

    def matrix(self, P: PETSc.Mat, shell: PETSc.Mat | None) -> PETSc.Mat:
        """The whole operator, given the constrained sparse matrix and a shell to use again."""
        return P


class WithProducts(Assembled):
    """A sparse matrix plus the dilatations' BᵀB, which is far denser and so is never formed."""

    def __init__(self, a: Form):
        super().__init__(a)
        self._held = np.empty(0, bool)

    def sparse(self) -> PETSc.Mat:
        """A new matrix of all terms but the dilatations."""
        return summed_matrix(self._a, dilatation=False)

    def constrain(self, held: np.ndarray, diagonal: np.ndarray) -> None:
        """Takes in the dofs that the products leave alone."""
        self._held = held

    def matrix(self, P: PETSc.Mat, shell: PETSc.Mat | None) -> PETSc.Mat:
        """A shell for the sum of P and the products."""
        terms = zip(self._a.weights(), self._a.terms, strict=True)
        factors = [(w, term) for w, term in terms if term.is_squared]
        return shell_of(ShellMatrix(P, self._held, factors), P, shell)
