"""The bounds on the solution of a nonlinear problem."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..forms.scalars import is_scalar, scalar_value
from ..runtime.aliases import Field
from ..runtime.parallel import anywhere


class Bounds:
    """A lower and an upper bound, which are read again for each solve."""

    def __init__(self, V: fem.FunctionSpace, bounds: tuple[Field | None, Field | None]):
        is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
        if not (is_pair and all(map(_is_bound, bounds))):
            raise TypeError(
                "bounds must be a pair (lower, upper), each a number, a Function or None."
            )
        if any(getattr(bound, "function_space", V) != V for bound in bounds):
            raise ValueError("A bound is on another function space. Interpolate it into u's.")
        self._comm = V.mesh.comm
        self._bounds = tuple(bounds)

    def _values(self, fixed: np.ndarray) -> list[np.ndarray]:
        """The lower and the upper bound of each owned dof. A constrained one has none."""
        result = []
        for bound, none in zip(self._bounds, (PETSc.NINFINITY, PETSc.INFINITY), strict=True):
            if isinstance(bound, fem.Function):
                values = bound.x.array[: len(fixed)]
            else:
                values = none if bound is None else scalar_value(bound)
            result.append(np.where(fixed, none, values).clip(PETSc.NINFINITY, PETSc.INFINITY))
        if anywhere(self._comm, not (result[0] <= result[1]).all()):
            raise ValueError(
                "The lower bound is above the upper one somewhere, or one is NaN. Give bounds as "
                "(lower, upper)."
            )
        return result

    def clip(self, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The nearest values within the bounds. Collective."""
        return np.clip(values, *self._values(fixed))

    def impose(self, snes: PETSc.SNES, fixed: np.ndarray) -> None:
        """Hands them to a solver that has its function. Collective."""
        vectors = [snes.getFunction()[0].duplicate() for _ in range(2)]
        for vector, values in zip(vectors, self._values(fixed), strict=True):
            vector.array[:] = values
        snes.setVariableBounds(*vectors)


def _is_bound(bound: object) -> bool:
    return bound is None or isinstance(bound, fem.Function) or is_scalar(bound)
