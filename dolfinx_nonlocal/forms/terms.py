"""The summands of a bilinear form. Each keeps its matrix until something that it reads changes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..assembly import assembler, sizing
from ..bonds.coefficients import BondFunction, captured
from ..kernels import Kernel
from ..quadrature import Ball, Quadrature
from ..runtime.parallel import anywhere, collective, require_finite
from ..search.cells import survey


class Term(ABC):
    """A bilinear form on V with a cached, unconstrained matrix.

    Attributes:
        assemblies: How often the matrix has been assembled.
    """

    def __init__(self, V: fem.FunctionSpace):
        self.V, self.assemblies = V, 0
        self._matrix: PETSc.Mat | None = None
        self._seen: list[np.ndarray] = []

    def matrix(self) -> PETSc.Mat:
        """The matrix for the current data. Collective; the caller must not change it."""
        inputs = [self.V.mesh.geometry.x, *self._inputs()]
        stale = self._matrix is None or not all(
            np.array_equal(now, then, equal_nan=now.dtype.kind == "f")
            for now, then in zip(inputs, self._seen, strict=True)
        )
        if anywhere(self.V.mesh.comm, stale):
            if self._matrix is not None:
                self._matrix.destroy()
                self._matrix = None
            self._matrix = self._assemble()
            self._seen = [array.copy() for array in inputs]
            self.assemblies += 1
        return self._matrix

    @abstractmethod
    def _inputs(self) -> list[np.ndarray]:
        """The data that the matrix depends on, besides the mesh."""

    @abstractmethod
    def _assemble(self) -> PETSc.Mat:
        """A new matrix."""


class LocalTerm(Term):
    """A bilinear UFL form."""

    def __init__(self, V: fem.FunctionSpace, form: ufl.Form):
        super().__init__(V)
        require_arguments(form, V, 2, "A UFL form that is added to a nonlocal one")
        self._form, self._compiled = form, fem.form(form)

    def _inputs(self) -> list[np.ndarray]:
        constants = [np.asarray(constant.value) for constant in self._form.constants()]
        return constants + [function.x.array for function in self._form.coefficients()]

    def _assemble(self) -> PETSc.Mat:
        A = petsc.assemble_matrix(self._compiled)
        A.assemble()
        require_finite(self.V.mesh.comm, A.getValuesCSR()[2], "The UFL part of the bilinear form")
        return A


def require_arguments(form: Any, V: fem.FunctionSpace, rank: int, name: str) -> None:
    """Raises unless this is a UFL form with `rank` arguments, all in V."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        wanted = "a test function" if rank == 1 else "a trial and a test function"
        raise TypeError(f"{name} must be a UFL form, not yet compiled, with {wanted}.")
    if any(argument.ufl_function_space() != V for argument in form.arguments()):
        raise ValueError(
            f"{name} is on another function space. Use the very V that the nonlocal form was given."
        )


class NonlocalTerm(Term):
    """Diffusion, or with `tensor` peridynamics, for a unit material constant.

    Attributes:
        quadrature: The settings in use, with the defaults filled in.
        leaks: Once assembled, the owned nodes with a cell whose balls leave the mesh.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        kernel: Kernel,
        coefficient: fem.Function | Callable | None,
        quadrature: Quadrature,
        free_boundary: bool,
        tensor: bool,
    ):
        super().__init__(V)
        self.kernel, self.free_boundary, self.tensor = kernel, free_boundary, tensor
        self._coefficient, self._requested = coefficient, quadrature
        self._function: BondFunction | None = None
        self._compiled_with: list[Any] = []
        self._plan()
        self._current_coefficient()

    def _plan(self) -> None:
        mesh = self.V.mesh
        self.geometry = survey(mesh)
        self.quadrature = sizing.complete(mesh.comm, self._requested, self.kernel, self.geometry)
        sizing.check_memory(self.V, self.kernel, self.quadrature, self.geometry)
        assert self.quadrature.inner is not None
        inner, weights = self.quadrature.inner, self.quadrature.weights
        self._ball = Ball(self.kernel, mesh.topology.dim, inner, weights, self.tensor)
        self._planned_for = mesh.geometry.x.copy()

    def _inputs(self) -> list[np.ndarray]:
        if isinstance(self._coefficient, fem.Function):
            return [self._coefficient.x.array]
        return [] if self._coefficient is None else [np.array(captured(self._coefficient), object)]

    def _current_coefficient(self) -> np.ndarray | BondFunction | None:
        k, comm = self._coefficient, self.V.mesh.comm
        if isinstance(k, fem.Function):
            values = k.x.array[k.function_space.dofmap.list[: len(self.geometry.sizes), 0]]
            require_finite(comm, values, "The coefficient")
            if anywhere(comm, (values < 0).any()):
                raise ValueError("The coefficient is negative in some cells; it must be 0 or more.")
            return values
        with collective(comm):
            if k is not None and (self._function is None or captured(k) != self._compiled_with):
                self._function, self._compiled_with = BondFunction(k), captured(k)
        return self._function

    def _assemble(self) -> PETSc.Mat:
        mesh = self.V.mesh
        if anywhere(mesh.comm, not np.array_equal(mesh.geometry.x, self._planned_for)):
            self._plan()
        A, self.leaks = assembler.assemble(
            self.V, self.geometry, self._ball, self.quadrature, self._current_coefficient()
        )
        return A
