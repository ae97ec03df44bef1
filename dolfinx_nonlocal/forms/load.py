"""A linear UFL form, as the right-hand side of a problem."""

import numpy as np
import ufl
from dolfinx import fem, la

from ..runtime.aliases import EntityMaps
from ..runtime.parallel import require_finite, require_same
from ..runtime.watch import Watch
from .terms import compile_form, form_data, require_arguments


class Load:
    """Assembles a linear form on V for the current data."""

    def __init__(
        self, V: fem.FunctionSpace, L: ufl.Form | None, name: str, entity_maps: EntityMaps | None
    ):
        self._comm = V.mesh.comm
        self._name = name
        # UFL drops the test function from a form whose integrand is a literal zero.
        is_zero = L is None or (
            isinstance(L, ufl.Form)
            and all(
                isinstance(integral.integrand(), ufl.classes.Zero) for integral in L.integrals()
            )
        )
        require_same(self._comm, is_zero, f"Whether {name} is zero")
        if not is_zero:
            require_arguments(L, V, 1, name)
        self._compiled = None if is_zero else compile_form(L, entity_maps)
        self._form = None if is_zero else L
        self._made_from = Watch(self._comm)
        self._values = np.empty(0)
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)

    def current(self, fixed: np.ndarray) -> np.ndarray:
        """The owned entries, assembled again only if an input has changed. Read only."""
        inputs = [] if self._form is None else form_data(self._form)
        if self._made_from.differs(inputs):
            self._values = self.assemble(fixed)
            self._made_from.note(inputs)
        return self._values

    def assemble(self, fixed: np.ndarray | None) -> np.ndarray:
        """The owned entries, which have to be finite where they are not `fixed`, if given."""
        self._vector.array[:] = 0
        if self._compiled is not None:
            fem.assemble_vector(self._vector.array, self._compiled)
        self._vector.scatter_reverse(la.InsertMode.add)
        values = self._vector.array[
            : self._vector.index_map.size_local * self._vector.block_size
        ].copy()
        if fixed is not None:
            require_finite(self._comm, values[~fixed], f"The form {self._name}")
        return values
