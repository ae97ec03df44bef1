"""The free strain that a change of temperature gives each cell."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from ..forms.constraints import as_expression
from ..forms.operators import in_plane_expansion
from ..forms.scalars import is_scalar, scalar_value
from ..fracture.solid import Solid
from ..runtime.aliases import Field
from ..runtime.parallel import anywhere, collective
from ..runtime.watch import Watch

_LARGEST = 0.2  # No solid expands by more.


class Expansion:
    """αΔT at the middle of each cell, where a jump between two materials does no harm."""

    def __init__(self, solid: Solid, value: Field):
        self._solid = solid
        mesh = solid.V.mesh
        with collective(mesh.comm):
            self._value = as_expression(value, mesh, "expansion")
            if self._value.ufl_shape != () or ufl.algorithms.extract_arguments(self._value):
                raise ValueError("expansion must be a scalar, such as alpha * (T - T0).")
        self._compiled = None
        if not is_scalar(self._value):
            middle = solid.given.body.cell.vertices.mean(axis=0, keepdims=True)
            self._compiled = fem.Expression(self._value, middle)
        self._constants = extract_constants(self._value)
        self._functions = extract_coefficients(self._value)
        self._watch = Watch(mesh.comm)
        self._strains = np.zeros(mesh.topology.index_map(mesh.topology.dim).size_local)

    def strains(self, is_probe: bool) -> np.ndarray:
        """For each owned cell, as the Constants and Functions are now. Collective.

        Args:
            is_probe: Whether they only tell a rate, and so may be of any size.
        """
        solid = self._solid
        inputs = [np.asarray(constant.value) for constant in self._constants]
        inputs += [function.x.array for function in self._functions]
        if self._watch.differs(inputs):
            cells = solid.given.body.cells
            if self._compiled is None:
                self._strains[cells] = scalar_value(self._value)
            elif len(cells):
                self._strains[cells] = self._compiled.eval(
                    solid.V.mesh, cells.astype(np.int32)
                ).ravel()
            self._watch.note(inputs)
        if anywhere(
            solid.comm,
            not np.abs(self._strains).max(initial=0) < (np.inf if is_probe else _LARGEST),
        ):
            raise ValueError(
                f"expansion is NaN, or beyond ±{_LARGEST}. It is the strain α ΔT, so check that "
                "the change of temperature is multiplied by the coefficient of expansion."
            )
        return in_plane_expansion(solid.form) * self._strains
