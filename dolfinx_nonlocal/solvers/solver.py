"""The constrained matrix of a form and its PETSc solver, kept current and checked for failure."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.insertion import multiply
from ..assembly.rigid import near_null_space, node_coordinates
from ..forms.sums import Form
from ..forms.system import constrain, fixed_dofs, require_seen, warn_of_thin_collar
from ..runtime.failure import SolverFailure, reason_name
from ..runtime.memory import petsc_comm
from ..runtime.parallel import anywhere
from .choice import choose_operator
from .matrix_free import MatrixFree
from .motions import LooseMotions, format_point
from .operators import Assembled
from .options import Options, can_factor

_HOLD = "Check that constraints or bonds hold every part in place"
NO_CONSTRAINT = (
    "The problem has no constraint and no mass term, so its solution is fixed only up to a "
    "constant or a rigid motion. Pass bcs=[volume_constraint(...)], add a term such as "
    "u * v * dx, or for a balanced load pass floating=True."
)


class Solver:
    """Solves with the matrix of a form on the dofs that are not constrained.

    Attributes:
        P: The constrained sparse matrix. It stays the same object. Where terms are applied by FFT,
            it has their classical matrices in their place.
        A: The same, unless there are such terms, or dilatations are left out of P and applied as
            products.
        matrix_free: As in `LinearProblem`.
        ksp: The PETSc solver.
        row_sizes: The 1-norm of each owned row.
        fixed: Whether each owned dof is constrained.
        diagonal: What the constrained rows have on the diagonal.
    """

    def __init__(
        self,
        a: Form,
        options: Options,
        floating: bool,
        matrix_free: bool | None,
        ksp: PETSc.KSP | None = None,
    ):
        self.matrix_free = matrix_free
        self._operator = Assembled(a)
        self.form = a
        self._options = options
        self._floating = floating
        self._comm = a.function_space.mesh.comm
        self.A = self.P = PETSc.Mat()
        self.ksp = PETSc.KSP().create(petsc_comm(self._comm)) if ksp is None else ksp
        self.ksp.setOptionsPrefix(options.prefix or None)
        self.ksp.setTolerances(rtol=1e-12, atol=0, max_it=2000)
        self._state: tuple | None = None
        self._default: tuple[str, str] | None = None
        self._rigid_modes = PETSc.NullSpace()
        self._suits_cg = True
        self._proven = False  # Whether the factors have been shown to be regular.
        self.fixed = self._held = self._idle = np.empty(0, bool)
        self.row_sizes = np.empty(0)
        self.diagonal = 1.0
        self._loose: LooseMotions  # The first update finds them.
        with self.options():  # Whether the solver is direct decides which matrix it needs.
            database = PETSc.Options(options.prefix or None)
            self._is_direct = database.getString("ksp_type", "") == "preonly"
            self._chosen_pc = database.getString("pc_type", "")

    def options(self) -> AbstractContextManager[None]:
        """A context in which PETSc sees the solver's options."""
        return self._options.lent(self._suits_cg, self._comm.size == 1)

    def update(self, bcs: Sequence[fem.DirichletBC]) -> None:
        """Assembles and sets up again, if anything that the matrix depends on has changed."""
        state = self._read(bcs)
        if not anywhere(self._comm, state != self._state):
            return
        self._state = None
        self._proven = False
        P = self._constrained()
        if self._is_fft_optional and self._loose.has_loose_part():
            # Bonds across a gap may hold that part, which only their matrix shows.
            self.matrix_free = False
            state = self._read(bcs)
            P = self._constrained()
        self._set_up(P)
        self._state = state

    @property
    def _is_fft_optional(self) -> bool:
        return isinstance(self._operator, MatrixFree) and self.matrix_free is None

    def _read(self, bcs: Sequence[fem.DirichletBC]) -> tuple:
        """Chooses the operator and finds the constrained dofs. Returns all that they depend on."""
        method = self.ksp.getType()
        is_direct = method == "preonly" if method else self._is_direct
        pc = self.ksp.getPC().getType() or self._chosen_pc
        is_default = self._default and not self._chosen_pc and pc == self._default[1]
        self._operator = choose_operator(
            self.form, self.matrix_free, is_direct, "" if is_default else pc, self._operator
        )
        made = self._operator.update()
        self.fixed = fixed_dofs(self.form, bcs)
        return self.form.weights(), made, self.fixed.tobytes(), type(self._operator)

    def _constrained(self) -> PETSc.Mat:
        """A new sparse matrix with the constraints, whose loose motions it finds."""
        a = self.form
        P = self._operator.sparse()
        require_seen(a.nonlocal_terms, self.fixed)
        warn_of_thin_collar(a, self.fixed)
        # Multigrid estimates eigenvalues badly if the constrained rows are out of scale.
        typical = P.getDiagonal().norm(PETSc.NormType.N1) / P.getSize()[0]
        self.diagonal = 1.0 if 1e-2 < typical < 1e2 or typical == 0 else typical
        constrain(P, self.fixed, self.diagonal)
        self._loose = LooseMotions(a.function_space, a.nonlocal_terms[0].geometry, P, self.fixed)
        return P

    def _set_up(self, P: PETSc.Mat) -> None:
        a = self.form
        self._idle = ~self.fixed & (self._loose.row_sizes == 0)
        self.row_sizes = np.where(self._idle, 1, self._loose.row_sizes)
        # A convolution may be indefinite.
        is_definite = all(term.is_difference for term in a.nonlocal_terms)
        self._suits_cg = a.is_bonds_alone or (is_definite and self._is_symmetric(P))
        self._held = self.fixed
        if self._floating and self._loose.found and not anywhere(self._comm, self._idle.any()):
            self._loose.require_conserved(P)
            pins = self._loose.pins()
            constrain(P, pins, self.diagonal)
            self._held = self.fixed | pins
        self._operator.constrain(self._held, self.diagonal)
        if own := self._operator.preconditioner:
            self.row_sizes = np.where(self._held | self._idle, self.row_sizes, own.diagonal)
        self._adopt(P)
        # GAMG breaks down on a diagonal matrix, which is all that a single free node leaves.
        unknowns = self._comm.allreduce(np.count_nonzero(~self._held))
        self._choose_solver(is_tiny=unknowns <= a.function_space.dofmap.index_map_bs)

    def assemble_if_possible(self, bcs: Sequence[fem.DirichletBC]) -> None:
        """Goes over to the matrix, if the FFT was only chosen for speed and the matrix fits."""
        by_fft = self._operator.terms if isinstance(self._operator, MatrixFree) else []
        if self._is_fft_optional and not any(term.settings.is_zero for term in by_fft):
            with suppress(MemoryError):
                for term in self.form.terms:
                    term.update()
                self.matrix_free = False
                self.update(bcs)

    def forget(self) -> None:
        """Makes the next update set everything up afresh."""
        self._state = None

    def _is_symmetric(self, A: PETSc.Mat) -> bool:
        x = np.random.default_rng(self._comm.rank).uniform(-1, 1, len(self.fixed))
        difference = multiply(A, x) - multiply(A, x, transpose=True)
        return not anywhere(self._comm, (np.abs(difference) > 1e-12 * self.row_sizes).any())

    def _adopt(self, P: PETSc.Mat) -> None:
        """Takes over a matrix's entries in place, since the user and the solver hold on to ours."""
        null = left = near = PETSc.NullSpace()
        is_shell = self.A is not self.P
        if not self.P.handle:
            self.P = P
        else:
            # A new pattern replaces the matrix's header, and leaks all that was attached to it.
            null = self.A.getNullSpace()
            left = self.A.getTransposeNullSpace()
            near = self.P.getNearNullSpace()
            entries = self.P.getInfo()["nz_used"]
            for attach in (
                self.P.setNullSpace,
                self.P.setTransposeNullSpace,
                self.P.setNearNullSpace,
            ):
                attach(PETSc.NullSpace())
            self.P.zeroEntries()
            self.P.axpy(1.0, P, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            P.destroy()
            # A factorisation would keep the old pattern, and bounds leave only some of the rows.
            is_part = self.ksp.getOperators()[0].getSize() != self.P.getSize()
            if is_part or self.P.getInfo()["nz_used"] != entries:
                self.ksp.reset()
        self.A = self._operator.matrix(self.P, self.A if is_shell else None)
        self.A.setNullSpace(null)
        self.A.setTransposeNullSpace(left)
        V = self.form.function_space
        if V.dofmap.index_map_bs > 1 and near.handle == self._rigid_modes.handle:
            x = node_coordinates(V, self.form.nonlocal_terms[0].geometry)
            near = self._rigid_modes = near_null_space(self.P, x)
        self.P.setNearNullSpace(near)
        self.ksp.setOperators(self.A, self.P)

    def _choose_solver(self, is_tiny: bool) -> None:
        """Sets the default that suits the matrix, except what the user has chosen otherwise."""
        default = "cg" if self._suits_cg else "gmres", "jacobi" if is_tiny else "gamg"
        if self.form.function_space.ufl_element().is_mixed and can_factor(self._comm):
            default = "preonly", "lu"  # Multigrid knows nothing of how its parts couple.
        if own := self._operator.preconditioner:
            default = "cg" if self._suits_cg else "gmres", "python"
        pc = self.ksp.getPC()
        if default != self._default:
            self._set_default(default)
        is_ours = pc.getType() == "python" and self._chosen_pc != "python"
        if own and is_ours and pc.getPythonContext() is not own:
            pc.setPythonContext(own)

    def _set_default(self, default: tuple[str, str]) -> None:
        old_method, old_preconditioner = self._default or (None, None)
        pc = self.ksp.getPC()
        if self.ksp.getType() == old_method:
            self.ksp.setType(default[0])
        if pc.getType() == old_preconditioner:
            pc.setType("none")  # Drops the smoothers.
            pc.setType(default[1])
        self._default = default
        with self.options():
            self.ksp.setFromOptions()

    def require_regular(self, hint: str = ", or for a balanced load pass floating=True") -> None:
        """Raises if the matrix lets some part move freely, unless that is provided for."""
        if self.A.getNullSpace().handle and not self._floating:
            return
        idle = self._comm.allreduce(np.count_nonzero(self._idle))
        if idle:
            raise RuntimeError(
                f"The system is singular: no bond and no UFL term acts on {idle} of its dofs, such "
                f"as the one at {self._where(self._idle)}. {_HOLD}: constrain those dofs, or add a "
                "form that covers them."
            )
        if self._loose.found and not self._floating:
            if hint and not anywhere(self._comm, self.fixed.any()):
                raise ValueError(NO_CONSTRAINT)
            raise RuntimeError(f"The system is singular: {self._loose.describe()}. {_HOLD}{hint}.")

    def _where(self, values: np.ndarray) -> str:
        """The place of the dof with the largest value."""
        V = self.form.function_space
        x = node_coordinates(V, self.form.nonlocal_terms[0].geometry)
        best = [(values.max(), list(x[values.argmax() // V.dofmap.index_map_bs]))] if len(x) else []
        return format_point(np.array(max(self._comm.allreduce(best))[1]))

    def solve(self, b: np.ndarray, load: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The solution's owned dofs, with zeros where they are constrained. Raises on failure.

        Args:
            b: The lifted right-hand side.
            load: The part of it that does not come from the constraints.
            guess: The start, for a solver that is set to use one.
        """
        self.require_regular()
        floats = self._floating and self._loose.found
        if floats:
            b = b - self._loose.imbalance(load)
        if self.ksp.getType() == "preonly" and not self._proven:
            self._require_regular_factors()
        b = np.where(self._held, 0, b)
        x = self._run(b, np.where(self._held, 0, guess))
        if self.ksp.rtol <= 1e-10 and (self._floating or not self.A.getNullSpace().handle):
            # On a singular matrix, solvers report success with a huge and meaningless x. On one
            # that is only weakly held they may stop early, and a second pass then helps.
            for may_repeat in (True, False):
                rows = np.where(self._held, 0, [b - multiply(self.A, x), load, b])
                squares = np.square(rows / self.row_sizes).sum(axis=1)
                residual, loaded, lifted = np.sqrt(self._comm.allreduce(squares))
                if residual <= 1e-3 * loaded + 1e-7 * lifted:
                    break
                if not may_repeat:
                    raise self.failure(f"a relative residual of {residual / lifted:.2g}")
                x += self._run(rows[0], 0 * x)
        return x - self._loose.drift(x) if floats else x

    def _run(self, b: np.ndarray, guess: np.ndarray) -> np.ndarray:
        x, right = self.A.createVecs()
        x.array[:] = guess
        right.array[:] = b
        with self.options():
            self.ksp.solve(right, x)
        solution = np.where(self._held, 0, x.array_r)
        reason = self.ksp.getConvergedReason()
        x.destroy()
        right.destroy()
        if reason < 0:
            raise self.failure(reason_name(PETSc.KSP.ConvergedReason, reason))
        if anywhere(self._comm, not np.isfinite(solution).all()):
            raise self.failure("NaN or infinity")
        return solution

    def _require_regular_factors(self) -> None:
        """Raises for a mechanism that is no rigid motion, such as a hinge.

        A factorisation divides by round-off then, which any load but a lucky one brings out.
        """
        if not self.A.getNullSpace().handle:
            noise = np.random.default_rng(self._comm.rank).uniform(-1, 1, len(self.fixed))
            x = np.abs(self._run(noise * self.row_sizes * ~self._held, 0 * noise))
            if anywhere(self._comm, (x > 1e13).any()):
                raise RuntimeError(
                    f"The system is singular: nothing resists a motion near {self._where(x)}. "
                    f"{_HOLD}, and that no part hangs on a single node or edge."
                )
        self._proven = True

    def failure(self, reason: str) -> SolverFailure:
        """The error for a linear solve that has failed."""
        cure = "the system is singular, or nearly so"
        if self.ksp.getPC().getType() not in ("lu", "cholesky"):
            cure = "choose a direct solver: petsc_options={'ksp_type': 'preonly', 'pc_type': 'lu'}"
        return SolverFailure(
            f"The solver did not converge: {reason} after {self.ksp.getIterationNumber()} "
            f"iterations. {_HOLD}. If they do, {cure}."
        )
