"""Nonlinear problems, whose residual may have a linear nonlocal part."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ..forms.applied import APPLIED
from ..forms.bond_integrals import has_bonds
from ..forms.constraints import constraint_list, constraint_values
from ..forms.load import Load
from ..forms.sums import Form
from ..forms.system import (
    fixed_dofs,
    function_on,
    require_form,
    require_no_blocks,
    warn_of_held_values,
)
from ..runtime.aliases import EntityMaps, Field, PetscOptions
from ..runtime.failure import SolverFailure, reason_name
from ..runtime.memory import petsc_comm
from ..runtime.parallel import anywhere, interruptions, is_interrupted, require_finite
from ..runtime.threads import single_threaded
from .bounds import Bounds
from .options import Options
from .posedness import soft_dofs, warn_of_facet_constraint
from .reactions import reaction
from .solver import Solver

_UNDERFLOW = 1e-100  # Below this residual, a linear solver's squares would vanish.
_SETTLED = 1e-4  # Of u, the most that round-off may leave open in a solution that is accepted.
_NEAR_ZERO = 1e-12  # Below this, u may itself be what round-off has left of a zero solution.


def _derivative(F: ufl.Form, u: fem.Function) -> ufl.Form:
    """F's derivative. Its bond integrals keep all of F's functions, and so get F's rules."""
    J = ufl.derivative(F, u, ufl.TrialFunction(u.function_space))
    expanded = expand_derivatives(J)
    return J if has_bonds(expanded) or expanded.integrals_by_type(APPLIED) else expanded


def _stop_if_interrupted(ksp: PETSc.KSP, *_: float) -> int:
    """A convergence test that ends a linear solve after Ctrl-C."""
    reasons = PETSc.KSP.ConvergedReason
    return reasons.DIVERGED_BREAKDOWN if is_interrupted(ksp.comm.tompi4py()) else reasons.ITERATING


class NonlinearProblem:
    """Finds u with a(u, v) + F(u; v) = 0 for all v, by PETSc's SNES.

    `NonlinearProblem(F, u)` leaves a out. A term is assembled again only if its data have changed,
    so linear ones are assembled once. Each step has the solver of a `LinearProblem`.

    Args:
        a: A nonlocal form, a bilinear UFL form, or a sum of those.
        F: A UFL form over bonds, cells or facets that is linear in its test function.
        u: The function that F depends on. It holds the first guess, and then the solution.
        bcs: The constraints.
        J: F's derivative; by default UFL's.
        bounds: The least and the largest u where it is not constrained, each a number, a
            `Function` or None. The equation then holds only where u is between them.
        petsc_options: Override the default, Newton's method with a line search.
        petsc_options_prefix: The solver's prefix in PETSc's options. By default it has none.
        matrix_free: Whether the FFT applies the terms of a; see `LinearProblem`.
        entity_maps: DOLFINx's entity maps, for UFL forms with functions on other meshes.

    Attributes:
        solver: The PETSc SNES.
    """

    def __init__(
        self,
        a: Form | ufl.Form | None = None,
        F: ufl.Form | fem.Function | None = None,
        u: fem.Function | None = None,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        bounds: tuple[Field | None, Field | None] | None = None,
        petsc_options: PetscOptions | None = None,
        petsc_options_prefix: str | None = None,
        matrix_free: bool | None = None,
        entity_maps: EntityMaps | None = None,
    ):
        require_no_blocks(a, F, u)
        if isinstance(F, fem.Function) and u is None:
            a, F, u = None, a, F
        elif F is None and isinstance(a, ufl.Form) and len(a.arguments()) == 1:
            a, F = None, a
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be the Function that F depends on, not {type(u).__name__}.")
        self.a = require_form(Form([], u.function_space) if a is None else a).on(u.function_space)
        V = self.a.function_space
        self.u = function_on(V, u, "u")
        self.bcs = constraint_list(V, bcs)
        self._comm = V.mesh.comm
        self._local = Load(V, F, "F", entity_maps)
        if J is None and F is not None and u in F.coefficients():
            J = _derivative(F, u)
        jacobian = require_form(self.a if J is None else self.a + J, entity_maps)
        if not jacobian.terms:
            raise ValueError("F does not depend on u. Pass the Function that it is written in.")
        self._is_nonlinear = isinstance(J, ufl.Form) and u in expand_derivatives(J).coefficients()
        options = Options(petsc_options, petsc_options_prefix)
        self._bounds = None if bounds is None else Bounds(V, bounds)
        self._forces: np.ndarray | None = None
        self._is_checked = False
        self._fixed = np.empty(0, bool)  # A solve reads these two from the constraints.
        self._held = np.empty(0)
        self._error: BaseException | None = None
        self._check_interruption: Callable[[], None] = lambda: None
        with options.lent(symmetric=True):
            database = PETSc.Options(options.prefix or None)
            self._sets_atol = not database.hasName("snes_atol")
            self._lag = database.getInt("snes_lag_preconditioner", 1)
            is_semismooth = database.getString("snes_type", "") == "vinewtonssls"

        self.solver = PETSc.SNES().create(petsc_comm(self._comm))
        if bounds is not None:
            if is_semismooth and matrix_free:
                raise ValueError("'vinewtonssls' needs the matrix. Leave it out, or matrix_free.")
            matrix_free = False if is_semismooth else matrix_free
            # The rows that are left may be diagonal, on which GAMG's GMRES breaks down.
            options = options.over({"pc_gamg_esteig_ksp_type": "cg"})
        # Only a SNES's own KSP adapts its tolerance for inexact Newton.
        ksp = self.solver.getKSP()
        ksp.addConvergenceTest(_stop_if_interrupted, prepend=True)
        self._solver = Solver(jacobian, options, False, matrix_free, ksp, bounds is not None)
        self._configure(options)
        self._refreshes = self.a.refreshes
        self._set_function()

    def _configure(self, options: Options) -> None:
        snes = self.solver
        snes.setKSP(PETSc.KSP().create(snes.comm))  # Ours is set up once the matrix is known.
        snes.setOptionsPrefix(options.prefix or None)
        snes.setTolerances(rtol=1e-10, stol=1e-12, max_it=50)
        if self._bounds is not None:
            snes.setType("vinewtonrsls")
            snes.setTolerances(max_it=1000)  # The edge of a contact moves by about δ a step.
        with options.lent(symmetric=True):
            snes.setFromOptions()
        snes.setErrorIfNotConverged(False)  # A failure is raised anyway.
        snes.setKSP(self._solver.ksp)
        if self._bounds is not None and not snes.getType().startswith("vi"):
            raise ValueError(
                f"snes_type {snes.getType()!r} knows no bounds. Leave it out, or choose "
                "'vinewtonrsls' or 'vinewtonssls'."
            )

    def _set_function(self) -> None:
        index_map = self.a.function_space.dofmap.index_map
        bs = self.a.function_space.dofmap.index_map_bs
        sizes = index_map.size_local * bs, index_map.size_global * bs
        residual = PETSc.Vec().createMPI(sizes, bs, self.solver.comm)
        # PETSc would keep bound methods, and with them the whole problem, alive for ever.
        problem = weakref.proxy(self)
        self.solver.setFunction(lambda _, x, r: problem._residual(x, r), residual)

    @single_threaded
    def solve(self) -> fem.Function:
        """Solves from the current `u` and returns it. A failed solve leaves it as it was."""
        before = self.u.x.array.copy()
        V = self.a.function_space
        self._error = None
        if self._refreshes != self.a.refreshes:
            self._local.forget()
            self._solver.form.refresh()
            self._refreshes = self.a.refreshes
        try:
            with interruptions(self._comm, is_prompt=True) as self._check_interruption:
                self._held = constraint_values(V, self.bcs)
                warn_of_held_values(self._solver.form, self._held)
                self._fixed = fixed_dofs(self._solver.form, self.bcs)
                require_finite(self._comm, before, "u")
                start = before[: len(self._held)]
                self._write_iterate(
                    start if self._bounds is None else self._bounds.clip(start, self._fixed)
                )
                self._local.assemble(self._fixed)  # From here on, NaN only shortens a step.
                self._solver.update(self.bcs)
                if not self._is_checked:
                    self._is_checked = True
                    warn_of_facet_constraint(self.a, self._fixed, soft_dofs(self._solver.form))
                self._solver.trying_harder(self.bcs, self._run)
        except BaseException:
            self.u.x.array[:] = before
            raise
        return self.u

    def _run(self) -> None:
        solver = self._solver
        snes = self.solver
        x = solver.P.createVecRight()
        x.array[:] = self.u.x.array[: len(self._fixed)]
        if self._sets_atol:  # What round-off leaves of the residual, in any units.
            size = self._norm(solver.row_sizes * x.array_r)
            snes.setTolerances(atol=max(1e-15 * size, _UNDERFLOW))
        problem = weakref.proxy(self)
        snes.setJacobian(lambda _, x, *__: problem._linearise(x), solver.A, solver.P)
        if self._bounds is not None:
            self._bounds.impose(snes, self._fixed)
        try:
            with solver.options():
                snes.solve(None, x)
        except BaseException as error:  # A user's callback has left PETSc's vectors locked.
            snes.reset()
            solver.forget()
            self._set_function()
            raise self._error or error from error.__cause__
        if self._error is not None:
            raise self._error
        self._check_interruption()
        reason = snes.getConvergedReason()
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            raise solver.failure(
                reason_name(PETSc.KSP.ConvergedReason, solver.ksp.getConvergedReason())
            )
        is_lost = anywhere(self._comm, not np.isfinite(x.array_r).all())
        if is_lost or (reason < 0 and not self._is_round_off(x.array_r)):
            raise SolverFailure(
                "Newton's method did not converge: "
                f"{reason_name(PETSc.SNES.ConvergedReason, reason)} after "
                f"{snes.getIterationNumber()} iterations. Check that there is a solution, and "
                "start from a better u, as by smaller steps in load or time."
            )
        if reason < 0:
            snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS)
        self._forces = self._all_forces(x.array_r)

    def _is_round_off(self, values: np.ndarray) -> bool:
        """Whether the residual is no more than the noise of its own evaluation.

        Terms such as exp(u) - 1 or |z + jump(u)| - |z| cancel, so their noise does not shrink with
        u. A fourth difference along Newton's last step removes what is smooth, and leaves that.
        """
        step = self.solver.getSolutionUpdate().array_r
        largest, last = (
            self._comm.allreduce(np.abs(own).max(initial=0), MPI.MAX) for own in (values, step)
        )
        if largest <= _NEAR_ZERO:  # Then it is the residual at zero that has to vanish.
            values, step = 0 * values, 3.4 * values
        elif not last <= _SETTLED * largest:
            return False
        residuals = [self._all_forces(values + k / 4 * step) for k in range(-2, 3)]
        noise = self._norm(np.diff(residuals, 4, axis=0)[0])
        return self._norm(residuals[2]) <= 3 * noise

    def _norm(self, forces: np.ndarray) -> float:
        return math.sqrt(self._comm.allreduce(np.sum(forces[~self._fixed] ** 2)))

    def _write_iterate(self, values: np.ndarray) -> None:
        """Puts an iterate into u. An inexact linear solve moves its constrained dofs too."""
        self.u.x.array[: len(values)] = np.where(self._fixed, self._held, values)
        self.u.x.scatter_forward()

    def _all_forces(self, values: np.ndarray) -> np.ndarray:
        self._write_iterate(values)
        return self.a.apply(self.u.x.array[: len(values)]) + self._local.assemble(None)

    @contextlib.contextmanager
    def _callback(self) -> Iterator[None]:
        """Keeps an error until the solve is over. Raised through PETSc, it would be garbled."""
        try:
            yield
            self._check_interruption()
        except BaseException as error:
            self._error = self._error or error

    def _residual(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        if self._error is None:
            with self._callback():
                residual.array[:] = np.where(self._fixed, 0, self._all_forces(x.array_r))
        if self._error is not None:
            residual.array[:] = np.nan

    def _linearise(self, x: PETSc.Vec) -> None:
        with self._callback():
            self._write_iterate(x.array_r)
            self._solver.update(self.bcs)
            self._require_regular()
            # SNES says only after this callback whether the last step's factors are kept.
            if self._lag > 0 and self.solver.getIterationNumber() % self._lag == 0:
                self._solver.ksp.getPC().setReusePreconditioner(False)
                self._solver.factorise()

    def _require_regular(self) -> None:
        try:
            self._solver.require_regular(hint="")
        except RuntimeError as error:
            if not self._is_nonlinear:
                raise
            raise RuntimeError(
                f"{error} Or else the Jacobian vanishes at this u, as a p-Laplacian's does where u "
                "is constant. Then start from another u, such as a linear problem's solution."
            ) from None

    def reaction(self, bc: fem.DirichletBC) -> float | np.ndarray:
        """The total force or flux that one of the constraints exerted in the last solve."""
        return reaction(self.a.function_space, self.bcs, bc, self._forces)
