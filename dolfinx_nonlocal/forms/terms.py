"""The summands of a bilinear form. Each keeps its matrix until something that it reads changes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type

from ..assembly.insertion import CSR, create_matrix, multiply
from ..runtime.aliases import EntityMaps
from ..runtime.failure import require_converged
from ..runtime.memory import petsc_comm
from ..runtime.parallel import require_finite
from ..runtime.watch import Watch
from .local_form import LocalForm
from .plan import Plan

if TYPE_CHECKING:
    from .nonlocal_terms import NonlocalTerm

_LARGE = 2**24  # Entries, which take 200 MB.


class Term(ABC):
    """A bilinear form on V with a cached, unconstrained matrix.

    Attributes:
        assemblies: How often the matrix has been assembled.
        refreshes: How often it has been told to start afresh.
        plan: Its body and its rule, if it is a double integral with a rule of its own.
        bonds: The built-in operator's bonds that it is made of, if any.
    """

    is_squared = False  # Whether `matrix` is a factor B, and the term the far denser BᵀB.

    def __init__(self, V: fem.FunctionSpace):
        self.V = V
        self.assemblies = 0
        self.refreshes = 0
        self.plan: Plan | None = None
        self.bonds: NonlocalTerm | None = None
        self._matrix: PETSc.Mat | None = None
        self._made_from = Watch(V.mesh.comm)

    def update(self) -> None:
        """Assembles, unless that has been done for the current data. Collective."""
        if not self.is_assembled():
            if self._matrix is not None:
                self._matrix.destroy()
            self._matrix = None
            self._made_from.forget()
            self._matrix = self._assemble()
            self._made_from.note(self.inputs())
            self.assemblies += 1

    def is_assembled(self) -> bool:
        """Whether its matrix is there for the current data. Collective."""
        return not self._made_from.differs(self.inputs())

    def matrix(self) -> PETSc.Mat:
        """The matrix for the current data. Collective; the caller must not change it."""
        self.update()
        return self._matrix

    @property
    def is_dense(self) -> bool:
        """Whether its matrix joins all dofs."""
        return self.plan is not None and self.plan.rule.is_dense

    def copy_of_matrix(self, may_forget: bool) -> PETSc.Mat:
        """A matrix for the caller to change. Collective.

        Args:
            may_forget: Hands a large dense matrix over, in the place of keeping a second one.
        """
        A = self.matrix()
        if not (may_forget and self.is_dense and math.prod(A.getSize()) > _LARGE):
            return A.duplicate(copy=True)
        self._matrix = None
        self._made_from.forget()
        return A

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The matrix times an array of the owned dofs. Collective."""
        return multiply(self.matrix(), values)

    def convolve(self, values: np.ndarray) -> np.ndarray:
        """The same product as `apply`, by FFT if the term has bonds. Collective."""
        return self.apply(values)

    def diagonal(self) -> np.ndarray:
        """The diagonal on the owned dofs. Collective."""
        return self.matrix().getDiagonal().array_r.copy()

    def held(self) -> np.ndarray:
        """Whether it holds each owned dof at zero by itself. Collective."""
        return np.zeros(self.V.dofmap.index_map.size_local * self.V.dofmap.index_map_bs, bool)

    def stiff_dofs(self) -> np.ndarray | bool:
        """Whether a classical term in the gradient acts on each owned dof. Collective."""
        return False

    def missing_collar(self, fixed: np.ndarray) -> str:
        """The width of the collar that it lacks beside these fixed dofs, if any. Collective."""
        return ""

    def use_entity_maps(self, entity_maps: EntityMaps | None) -> None:
        """Takes in the maps for functions on other meshes, if it has any."""
        return

    def add_to(self, A: PETSc.Mat, weight: float) -> None:
        """Adds a multiple of the matrix to another. Collective."""
        A.axpy(weight, self.matrix(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def forget(self) -> None:
        """Makes the next use start afresh."""
        self.refreshes += 1
        self._made_from.forget()

    @abstractmethod
    def inputs(self) -> list[np.ndarray]:
        """The data that the matrix depends on. Collective."""

    @abstractmethod
    def _assemble(self) -> PETSc.Mat:
        """A new matrix."""


class LocalTerm(Term):
    """A bilinear UFL form."""

    def __init__(self, V: fem.FunctionSpace, form: ufl.Form):
        super().__init__(V)
        self.form = form
        self.compiled = LocalForm(form)

    def forget(self) -> None:
        """Makes the next use start afresh, from compiling."""
        super().forget()
        self.compiled.forget()

    def use_entity_maps(self, entity_maps: EntityMaps | None) -> None:
        """Takes in the maps for functions on other meshes."""
        self.compiled.entity_maps = entity_maps

    def stiff_dofs(self) -> np.ndarray | bool:
        """Whether a term in the gradient of its trial or test function acts on each owned dof."""
        gradients = extract_type(expand_derivatives(self.form), ufl.classes.Grad)
        return any(extract_type(own, ufl.Argument) for own in gradients) and self.diagonal() != 0

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse of a mass matrix times an array of the owned dofs. Collective."""
        A = self.matrix()
        solver = PETSc.KSP().create(petsc_comm(self.V.mesh.comm))
        x, b = A.createVecs()
        solver.setOperators(A)
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-15, atol=0)
        b.array[:] = values
        solver.solve(b, x)
        require_converged(solver, "a mass matrix", "Check the values for NaN and infinity.")
        return x.array_r.copy()

    def inputs(self) -> list[np.ndarray]:
        return self.compiled.inputs()

    def _assemble(self) -> PETSc.Mat:
        A = petsc.assemble_matrix(self.compiled.current())
        A.assemble()
        csr = CSR(*A.getValuesCSR())
        A.destroy()  # It is on the mesh's own communicator; see `petsc_comm`.
        require_finite(self.V.mesh.comm, csr.values, "The UFL part of the bilinear form")
        return create_matrix(self.V, csr, self.form.arguments()[1].ufl_function_space())


def kept_with[T](form: ufl.Form, make: Callable[[], T]) -> T:
    """What was made for a form. It lives as long as the form, in UFL's place for such things."""
    if __package__ not in form._cache:
        form._cache[__package__] = make()
    return form._cache[__package__]


def argument_space(form: Any) -> fem.FunctionSpace | None:
    """The space of a UFL form's test function, if it has one."""
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    return arguments[0].ufl_function_space() if arguments else None


def require_arguments(form: Any, V: fem.FunctionSpace, rank: int, name: str) -> None:
    """Raises unless this is a UFL form with `rank` arguments, all in V."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        wanted = "a test function" if rank == 1 else "a trial and a test function"
        raise TypeError(f"{name} must be a UFL form, not yet compiled, with {wanted}.")
    if any(argument.ufl_function_space() != V for argument in form.arguments()):
        raise ValueError(
            f"{name} is on another function space. Use the very V that the nonlocal form was given."
        )
