"""Nonlinear problems with a linear nonlocal part."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..forms.constraints import constrained_dofs, constraint_list, constraint_values
from ..forms.load import Load
from ..forms.sums import Form
from ..forms.system import function_on, require_form
from ..runtime.memory import petsc_comm
from ..runtime.parallel import anywhere, require_finite
from .options import Options
from .posedness import soft_dofs, warn_of_facet_constraint
from .reactions import reaction
from .solver import Solver, reason_name


class NonlinearProblem:
    """Finds u with a(u, v) + F(u; v) = 0 for all v, by PETSc's SNES.

    The nonlocal terms are assembled once. The linear solver is chosen as in `LinearProblem`.

    Args:
        a: A nonlocal form, or a sum with one.
        F: A UFL form that is linear in its test function.
        u: The function that F depends on. It holds the first guess, and then the solution.
        bcs: The constraints.
        J: F's derivative; by default UFL's.
        petsc_options: Override the default, Newton's method with a line search.
        petsc_options_prefix: The solver's prefix in PETSc's options. By default it has none.
        entity_maps: As in `LinearProblem`.

    Attributes:
        solver: The PETSc SNES.
    """

    def __init__(
        self,
        a: Form,
        F: ufl.Form,
        u: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        entity_maps: Sequence[Any] | None = None,
    ):
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be the Function that F depends on, not {type(u).__name__}.")
        self.a = require_form(a).on(u.function_space)
        V = self.a.function_space
        self.u = function_on(V, u, "u")
        self.bcs = constraint_list(V, bcs)
        self._comm = V.mesh.comm
        self._local = Load(V, F, "F", entity_maps)
        if J is None and u in F.coefficients():
            J = ufl.algorithms.expand_derivatives(ufl.derivative(F, u, ufl.TrialFunction(V)))
        jacobian = require_form(self.a if J is None else self.a + J, entity_maps)
        options = Options(petsc_options, petsc_options_prefix)
        self._solver = Solver(jacobian, options, floating=False)
        self._forces: np.ndarray | None = None
        self._is_checked = False

        self.solver = PETSc.SNES().create(petsc_comm(self._comm))
        self.solver.setOptionsPrefix(options.prefix or None)
        self.solver.setTolerances(rtol=1e-10, stol=1e-12, max_it=50)
        with options.lent(symmetric=True):
            self._sets_atol = not PETSc.Options(options.prefix or None).hasName("snes_atol")
            self.solver.setFromOptions()
        self.solver.setKSP(self._solver.ksp)

    def solve(self) -> fem.Function:
        """Solves from the current `u` and returns it. A failed solve leaves it as it was."""
        before = self.u.x.array.copy()
        V = self.a.function_space
        solver = self._solver
        self._error: BaseException | None = None
        try:
            g = constraint_values(V, self.bcs)
            fixed = constrained_dofs(V, self.bcs)
            require_finite(self._comm, before, "u")
            self._take(np.where(fixed, g, before[: len(g)]))
            self._local.assemble(fixed)  # From here on, NaN only shortens a step.
            solver.update(self.bcs)
            if not self._is_checked:
                self._is_checked = True
                warn_of_facet_constraint(self.a, fixed, soft_dofs(solver.form))
            self._run()
        except BaseException:
            self.u.x.array[:] = before
            raise
        return self.u

    def _run(self) -> None:
        solver = self._solver
        snes = self.solver
        x, residual = solver.P.createVecs()
        x.array[:] = self.u.x.array[: len(solver.fixed)]
        if self._sets_atol:  # What round-off leaves of the residual, in any units.
            size = np.sqrt(
                self._comm.allreduce(np.sum((solver.row_sizes * x.array_r * ~solver.fixed) ** 2))
            )
            snes.setTolerances(atol=1e-15 * size)
        # PETSc would keep bound methods, and with them the whole problem, alive for ever.
        problem = weakref.proxy(self)
        snes.setFunction(lambda _, x, r: problem._residual(x, r), residual)
        snes.setJacobian(lambda _, x, *__: problem._linearise(x), solver.A, solver.P)
        with solver.options():
            snes.solve(None, x)
        if self._error is not None:
            raise self._error
        reason = snes.getConvergedReason()
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            raise solver.failure(
                reason_name(PETSc.KSP.ConvergedReason, solver.ksp.getConvergedReason())
            )
        if reason < 0 or anywhere(self._comm, not np.isfinite(x.array_r).all()):
            raise RuntimeError(
                "Newton's method did not converge: "
                f"{reason_name(PETSc.SNES.ConvergedReason, reason)} after "
                f"{snes.getIterationNumber()} iterations. Check that there is a solution, and "
                "start from a better u, as by smaller steps in load or time."
            )
        self._forces = self._all_forces(
            np.where(solver.fixed, self.u.x.array[: len(solver.fixed)], x.array_r)
        )

    def _take(self, values: np.ndarray) -> None:
        self.u.x.array[: len(values)] = values
        self.u.x.scatter_forward()

    def _all_forces(self, values: np.ndarray) -> np.ndarray:
        self._take(values)
        return self.a.apply(values) + self._local.assemble(None)

    def _residual(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        forces = np.where(self._solver.fixed, 0, self._all_forces(x.array_r))
        residual.array[:] = forces if self._error is None else np.nan

    def _linearise(self, x: PETSc.Vec) -> None:
        try:
            self._take(x.array_r)
            self._solver.update(self.bcs)
            self._solver.require_regular(hint="")
        except Exception as error:  # Raised through PETSc, it would leave the SNES locked.
            self._error = error

    def reaction(self, bc: fem.DirichletBC) -> float | np.ndarray:
        """The total force or flux that one of the constraints exerted in the last solve."""
        return reaction(self.a.function_space, self.bcs, bc, self._forces)
