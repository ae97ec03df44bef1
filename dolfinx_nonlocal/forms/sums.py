"""Sums and multiples of nonlocal and UFL forms."""

import math
import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..quadrature import Quadrature
from ..runtime.aliases import Scalar
from ..runtime.checks import is_number, require_real
from ..runtime.parallel import collective, require_finite, require_same
from ..runtime.threads import single_threaded
from ..search.cells import Geometry, survey
from .bond_terms import terms_of
from .embedding import same_dofs
from .flux import flux
from .local_form import require_real_terminals
from .terms import Term, argument_space


def is_scalar(value: object) -> bool:
    """Whether this is a number, a scalar `Constant`, or a UFL expression of those."""
    if not isinstance(value, ufl.core.expr.Expr):
        if isinstance(value, numbers.Complex):
            require_real(value, "A factor or coefficient")  # type: ignore[arg-type]
        return is_number(value)
    require_real_terminals(value, "A factor or coefficient")
    uniform = (fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label)
    terminals = traverse_unique_terminals(value)
    return value.ufl_shape == () and all(isinstance(terminal, uniform) for terminal in terminals)


def scalar_value(value: Any) -> float:
    """What a scalar comes to now. It is NaN if it has no real value."""
    if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, fem.Constant):
        return float(value)
    constants = {
        c: c.value for c in traverse_unique_terminals(value) if isinstance(c, fem.Constant)
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            result = complex(value((), constants))
    except (ArithmeticError, ValueError):
        return math.nan
    return result.real if result.imag == 0 else math.nan


def owned_values(V: fem.FunctionSpace, u: fem.Function, name: str) -> np.ndarray:
    """A function's owned dofs, if it is on V and finite. Collective."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"{name} must be a Function, not {type(u).__name__}. Interpolate it first.")
    if u.function_space != V:
        raise ValueError(f"{name} is on another function space. Interpolate it into the right one.")
    values = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    require_finite(V.mesh.comm, values, name)
    return values


@dataclass(frozen=True)
class Factor:
    """A scalar that is read anew each time it is needed."""

    value: Any
    name: str = "A factor of the form"
    least: float = -math.inf

    def __float__(self) -> float:
        value = scalar_value(self.value)
        if not (math.isfinite(value) and value >= self.least):
            wanted = "not NaN" if self.least < 0 else "not NaN or negative"
            raise ValueError(f"{self.name} must be finite and {wanted}, but is {value}.")
        return value


class Form:
    """A bilinear form with a nonlocal part. `k * a`, `a + b` and `a - b` give new ones.

    Attributes:
        function_space: The space of its trial and test functions. A part of a mixed space
            stands in for the whole until that is known.
    """

    __array_ufunc__ = None  # NumPy's scalars then leave the product to us.

    def __init__(
        self,
        summands: Sequence[tuple[tuple[Factor, ...], Term]],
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
    def __call__(self, u: fem.Function, v: fem.Function) -> float:
        """The form's value, the same on every rank. Half of a(u, u) is the energy."""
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

    def __mul__(self, k: Scalar) -> "Form":
        if not is_scalar(k):
            raise TypeError(
                "A nonlocal form can be multiplied only by a number or a scalar fem.Constant, not "
                f"by {type(k).__name__}. Pass what varies in space as its coefficient."
            )
        product = Form(
            [((*factors, Factor(k)), term) for factors, term in self._summands], self.function_space
        )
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
            other = Form([((), term) for term in terms_of(V, other)], V)
        return Form(self._summands + other._summands, self.on(other.function_space).function_space)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Form":
        return self + -other

    def __rsub__(self, other: Any) -> "Form":
        return -self + other
