"""The matrix that a user sees, where the solver does without one only to be faster."""

from collections.abc import Sequence

from dolfinx import fem
from petsc4py import PETSc

from ..forms.system import constrain, fixed_dofs, summed_matrix
from ..runtime.parallel import anywhere
from .solver import Solver


class ShownMatrix:
    """The solver's own matrix, or a copy that is assembled on demand. Methods are collective."""

    def __init__(self, solver: Solver):
        self._solver = solver
        self._copy: PETSc.Mat | None = None
        self._made_for: tuple = ()

    def _is_wanted(self) -> bool:
        solver = self._solver
        has_products = any(term.is_squared for term in solver.form.terms)
        is_cheap = all(term.rule.shows_matrix() for term in solver.by_fft)
        return bool(solver.by_fft) and solver.matrix_free is None and is_cheap and not has_products

    def current(self, bcs: Sequence[fem.DirichletBC]) -> PETSc.Mat:
        """The constrained matrix. A copy stays the same object, and has the current data."""
        solver, a = self._solver, self._solver.form
        if not self._is_wanted():
            return solver.A
        try:
            for term in a.terms:
                term.update()
        except MemoryError:
            return solver.A
        fixed = fixed_dofs(a, bcs)
        state = a.weights(), [term.assemblies for term in a.terms], fixed.tobytes()
        if anywhere(a.function_space.mesh.comm, state != self._made_for):
            constrain(A := summed_matrix(a), fixed, solver.diagonal)
            if self._copy is None:
                self._copy = A
            else:
                self._copy.zeroEntries()
                self._copy.axpy(1.0, A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
                A.destroy()
            self._made_for = state
        return self._copy

    def pass_on_null_spaces(self) -> None:
        """Gives the solver those that the user has attached to the copy."""
        if self._copy is not None and self._copy.getNullSpace().handle:
            self._solver.A.setNullSpace(self._copy.getNullSpace())
            self._solver.A.setTransposeNullSpace(self._copy.getTransposeNullSpace())
