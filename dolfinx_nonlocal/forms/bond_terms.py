"""A bilinear integral over bonds, as a summand of a form."""

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..runtime.parallel import anywhere
from .bond_integrals import BondIntegral, split_form
from .terms import LocalTerm, Term, require_arguments


class BondTerm(Term):
    """The integrals of a bilinear UFL form with one `BondMeasure`."""

    def __init__(self, V: fem.FunctionSpace, integral: BondIntegral):
        super().__init__(V)
        self.integral = integral
        self.plan = integral.plan

    def forget(self) -> None:
        """Makes the next use start afresh, from the ball's weights."""
        super().forget()
        self.integral.rules.forget()

    def held(self) -> np.ndarray:
        """The owned dofs on a zero boundary, if a jump there has infinite energy. Collective."""
        held = self.integral.held()
        return super().held() if held is None else held

    def _inputs(self) -> list[np.ndarray]:
        return self.integral.inputs()

    def _assemble(self) -> PETSc.Mat:
        return self.integral.matrix()

    def missing_collar(self, fixed: np.ndarray) -> str:
        """The width that is missing if balls leak from free dofs of a part with constraints."""
        if not self.integral.rules.expects_collar:
            return ""
        dofmap = self.V.dofmap
        dofs = dofmap.list[..., None] * dofmap.bs + np.arange(dofmap.bs)
        dofs = dofs.reshape(len(dofs), dofs.shape[1] * dofmap.bs)
        marks = la.vector(dofmap.index_map, dofmap.index_map_bs)
        marks.array[: len(fixed)] = fixed
        marks.scatter_forward()
        leaking, comm = self.integral.leaking_cells(), self.V.mesh.comm
        is_thin = False
        for part in self.integral.integrand.parts(1):
            is_fixed = marks.array[dofs[:, list(part.dofs)]] > 0
            is_thin |= anywhere(comm, is_fixed.any()) & anywhere(comm, not is_fixed[leaking].all())
        return (
            f"the horizon δ = {self.integral.plan.rule.request.kernel.horizon:g}" if is_thin else ""
        )


def terms_of(V: fem.FunctionSpace, form: ufl.Form) -> list[Term]:
    """The summands of a bilinear UFL form on V. Collective."""
    require_arguments(form, V, 2, "A UFL form that is added to a nonlocal one")
    return terms_between(V, form)


def terms_between(V: fem.FunctionSpace, form: ufl.Form) -> list[Term]:
    """The same, with the test function on V and the trial function on any space. Collective."""
    bonds, rest = split_form(form)
    return [*(BondTerm(V, own) for own in bonds), *([] if rest is None else [LocalTerm(V, rest)])]
