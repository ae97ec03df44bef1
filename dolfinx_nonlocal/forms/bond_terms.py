"""A bilinear integral over bonds, as a summand of a form."""

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..runtime.parallel import anywhere
from .applied import AppliedTerm, split_applied
from .bond_integrals import BondIntegral, split_form
from .scalars import Factor
from .terms import LocalTerm, Term, require_arguments

type Summand = tuple[tuple[Factor, ...], Term]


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

    def inputs(self) -> list[np.ndarray]:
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


def summands_of(V: fem.FunctionSpace, form: ufl.Form) -> list[Summand]:
    """The summands of a bilinear UFL form on V. Collective."""
    require_arguments(form, V, 2, "A UFL form that is added to a nonlocal one")
    applied, rest = split_applied(form)
    plain = [
        summand
        for own in applied
        if own.operand is not None
        for summand in own.form.scaled_summands(own.scalar)
    ]
    others = [AppliedTerm(V, own, V) for own in applied if own.operand is None]
    return plain + [((), term) for term in [*others, *terms_between(V, rest)]]


def terms_between(V: fem.FunctionSpace, form: ufl.Form) -> list[Term]:
    """A form's terms, with the test function on V and the trial function anywhere. Collective."""
    applied, rest = split_applied(form)
    bonds, local = split_form(rest)
    terms: list[Term] = [
        AppliedTerm(V, own, form.arguments()[1].ufl_function_space()) for own in applied
    ]
    return [
        *terms,
        *(BondTerm(V, own) for own in bonds),
        *([] if local is None else [LocalTerm(V, local)]),
    ]
