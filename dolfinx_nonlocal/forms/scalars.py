"""Numbers, Constants and expressions of those, as factors of a form."""

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..runtime.checks import is_number, require_real
from .local_form import require_real_terminals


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
