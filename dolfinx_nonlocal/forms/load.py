"""A linear UFL form, as the right-hand side of a problem."""

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..runtime.aliases import EntityMaps
from ..runtime.indices import narrowed, require_index
from ..runtime.memory import petsc_comm
from ..runtime.parallel import anywhere, require_finite, require_same
from ..runtime.watch import Watch
from .applied import split_applied
from .bond_integrals import not_finite, split_form
from .local_form import LocalForm
from .terms import require_arguments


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
        self._applied, others = split_applied(ufl.Form([]) if is_zero else L)
        self._bonds, rest = split_form(others)
        self._local = None if rest is None else LocalForm(rest, entity_maps)
        if self._local is not None:
            self._local.current()  # A form that does not compile is reported where it was given.
        self._of_bonds = [(Watch(self._comm), np.empty(0)) for _ in self._bonds]
        self._made_from = Watch(self._comm)
        self._values = np.empty(0)
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)

    def current(self, fixed: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """The owned entries, assembled again only if an input has changed. Read only.

        Args:
            known: An input that is known not to have changed, and so is not compared.
        """
        inputs = [values for integral in self._bonds for values in integral.inputs()]
        inputs += [own.vector() for own in self._applied]
        inputs += [] if self._local is None else self._local.inputs()
        inputs = [own for own in inputs if known is None or not np.may_share_memory(own, known)]
        if self._made_from.differs(inputs):
            self._values = self.assemble(fixed)
            self._made_from.note(inputs)
        return self._values

    def forget(self) -> None:
        """Makes the next use start afresh, from compiling and from the balls' weights."""
        self._made_from.forget()
        for integral in self._bonds:
            integral.rules.forget()
        if self._local is not None:
            self._local.forget()

    def assemble(self, fixed: np.ndarray | None) -> np.ndarray:
        """The owned entries, which have to be finite where they are not `fixed`, if given."""
        self._vector.array[:] = 0
        if self._local is not None:
            fem.assemble_vector(self._vector.array, self._local.current())
        self._vector.scatter_reverse(la.InsertMode.add)
        values = self._vector.array[
            : self._vector.index_map.size_local * self._vector.block_size
        ].copy()
        values += sum(own.vector() for own in self._applied)
        for index in range(len(self._bonds)):
            values += (own := self._bond_sums(index))
            if fixed is not None and anywhere(self._comm, not np.isfinite(own[~fixed]).all()):
                raise not_finite()
        if fixed is not None:
            require_finite(self._comm, values[~fixed], f"The form {self._name}")
        return values

    def _bond_sums(self, index: int) -> np.ndarray:
        """The sums over one measure's bonds, assembled again only if their data have changed."""
        made_from, values = self._of_bonds[index]
        inputs = self._bonds[index].inputs()
        if made_from.differs(inputs):
            self._of_bonds[index] = made_from, (values := self._bonds[index].vector())
            made_from.note(inputs)
        return values


def ghosted_vector(V: fem.FunctionSpace) -> PETSc.Vec:
    """A new vector that is laid out as V, with its ghosts. Collective."""
    index_map, bs = V.dofmap.index_map, V.dofmap.index_map_bs
    sizes = index_map.size_local * bs, index_map.size_global * bs
    require_index(sizes[1], PETSc.IntType)
    ghosts = narrowed(index_map.ghosts, PETSc.IntType)
    return PETSc.Vec().createGhost(ghosts, sizes, bs, petsc_comm(V.mesh.comm))
