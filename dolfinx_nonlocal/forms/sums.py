"""Sums and multiples of nonlocal and UFL forms."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..quadrature import Quadrature
from ..runtime.aliases import Scalar
from ..runtime.checks import is_number
from ..runtime.parallel import collective, require_finite, require_same
from ..runtime.threads import single_threaded
from ..search.cells import Geometry, survey
from .applied import applied
from .bond_terms import Summand, summands_of
from .embedding import same_dofs
from .flux import flux
from .scalars import Factor, is_scalar
from .terms import argument_space


def owned_values(V: fem.FunctionSpace, u: fem.Function, name: str) -> np.ndarray:
    """A function's owned dofs, if it is on V and finite. Collective."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"{name} must be a Function, not {type(u).__name__}. Interpolate it first.")
    if u.function_space != V:
        raise ValueError(f"{name} is on another function space. Interpolate it into the right one.")
    values = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    require_finite(V.mesh.comm, values, name)
    return values


class Form:
    """A bilinear form with a nonlocal part. `k * a`, `a + b` and `a - b` give new ones.

    Attributes:
        function_space: The space of its trial and test functions. A part of a mixed space
            stands in for the whole until that is known.
    """

    __array_ufunc__ = None  # NumPy's scalars then leave the product to us.

    def __init__(
        self,
        summands: Sequence[Summand],
        V: fem.FunctionSpace | None = None,
    ):
        self._summands = tuple(summands)
        self._refreshes = 0
        spaces = [*([] if V is None else [V]), *(term.V for _, term in summands)]
        if not all(same_dofs(space, spaces[0]) for space in spaces):
            raise ValueError(
                "The two forms are on different function spaces. Give both the same V."
            )
        self.function_space = next((space for space in spaces if not space.component()), spaces[0])
        self.terms = [term for _, term in summands]
        self.nonlocal_terms = [term.bonds for term in self.terms if term.bonds is term]

    @property
    def rules(self) -> list[Quadrature]:
        """The rule that was chosen for each nonlocal term, with its reason. Not collective."""
        return [term.plan.rule.shown for term in self.terms if term.plan is not None]

    @property
    def is_bonds_alone(self) -> bool:
        """Whether it has differences alone, so that it is symmetric and takes constants to zero."""
        bonds = [term.bonds for term in self.terms]
        return bool(bonds) and all(t and t.is_difference and not t.settings.is_zero for t in bonds)

    def geometry(self) -> Geometry:
        """The nonlocal cells of its first double integral, or else the whole mesh. Collective."""
        plans = [term.plan for term in self.terms if term.plan is not None]
        return plans[0].rule.request.geometry if plans else survey(self.function_space.mesh)

    def on(self, V: Any) -> "Form":
        """The form on V, if V contains its subspace."""
        is_whole = (
            self.function_space.component()
            and isinstance(V, fem.FunctionSpace)
            and same_dofs(V, self.function_space)
        )
        return Form(self._summands, V) if is_whole else self

    def scaled_summands(self, k: Scalar) -> list[Summand]:
        """The form's terms, each with its factors and one more."""
        return [((*factors, Factor(k)), term) for factors, term in self._summands]

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The scalar factors of the first term."""
        return self._summands[0][0]

    def weights(self) -> list[float]:
        """The current factor of each term. Collective."""
        with collective(self.function_space.mesh.comm):
            weights = [math.prod(map(float, factors), start=1.0) for factors, _ in self._summands]
        # PETSc skips a collective call for a factor of 0 or 1, so the ranks must agree.
        return require_same(self.function_space.mesh.comm, weights, "A factor of the form")

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The unconstrained matrix times an array of the owned dofs. Collective."""
        result = np.zeros(len(values))
        for weight, term in zip(self.weights(), self.terms, strict=True):
            result += weight * term.apply(values)
        return result

    @single_threaded
    def __call__(self, u: Any, v: Any) -> Any:
        """For two Functions the form's value, on every rank. Half of a(u, u) is the energy.

        With the test function for v, it is a linear form that adds to UFL forms in a load or a
        residual. u may then be any expression. That is interpolated into the form's space at each
        use, and multiplied by the form's own matrix.
        """
        if isinstance(v, ufl.core.expr.Expr) and not isinstance(v, fem.Function):
            return applied(self, u, v)
        V = self._space_of(u)
        product = self.apply(owned_values(V, u, "u")) @ owned_values(V, v, "v")
        return V.mesh.comm.allreduce(float(product))

    @single_threaded
    def action(self, u: fem.Function) -> fem.Function:
        """The nodal forces a(u, φ_i), without constraints."""
        values = owned_values(self._space_of(u), u, "u")
        forces = fem.Function(u.function_space, name="force")
        forces.x.array[: len(values)] = self.apply(values)
        forces.x.scatter_forward()
        return forces

    @single_threaded
    def flux(self, u: fem.Function) -> fem.Function:
        """k∇u or the stress, in ("DG", 0), for small strains of an unbroken body.

        It is the local limit of the nonlocal terms, with their own dilatation. Where materials
        meet, it is brought into balance with the bonds' forces. For a body that has turned or
        cracked, use `stress` of its problem.
        """
        owned_values(self._space_of(u), u, "u")
        return flux(u, list(zip(self.weights(), self.terms, strict=True)))

    def _space_of(self, u: Any) -> fem.FunctionSpace:
        return self.on(getattr(u, "function_space", None)).function_space

    def refresh(self) -> None:
        """Has the form, and the load of each problem with it, assembled again at the next use.

        This is for a change that a form cannot notice, such as a helper of k(x, y) that has been
        compiled again.
        """
        self._refreshes += 1
        for term in self.terms:
            term.forget()

    @property
    def refreshes(self) -> int:
        """A count that grows when this form, or one that shares a term with it, is refreshed."""
        return self._refreshes + sum(term.refreshes for term in self.terms)

    def __repr__(self) -> str:
        # UFL shows this when it is given a nonlocal form, as in `ufl.action(a, f)`.
        return (
            "<a nonlocal Form; to apply it to a function f, write a(f, v) with the test function>"
        )

    def __mul__(self, k: Scalar) -> "Form":
        if not is_scalar(k):
            raise TypeError(
                "A nonlocal form can be multiplied only by a number or a scalar fem.Constant, not "
                f"by {type(k).__name__}. Pass what varies in space as its coefficient. To apply "
                "the form to a function f, write a(f, v)."
            )
        product = Form(self.scaled_summands(k), self.function_space)
        product.weights()  # A bad value is reported where it was given, on every rank.
        return product

    __rmul__ = __mul__

    def __truediv__(self, k: Scalar) -> "Form":
        return self * (1 / k)

    def __neg__(self) -> "Form":
        return self * -1

    def __add__(self, other: Any) -> "Form":
        if (is_number(other) and other == 0) or (isinstance(other, ufl.Form) and other.empty()):
            return self
        if not isinstance(other, Form):
            V = self.on(argument_space(other)).function_space
            other = Form(summands_of(V, other), V)
        return Form(self._summands + other._summands, self.on(other.function_space).function_space)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Form":
        return self + -other

    def __rsub__(self, other: Any) -> "Form":
        return -self + other
