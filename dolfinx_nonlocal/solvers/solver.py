"""The constrained matrix of a form and its PETSc solver, kept current and checked for failure."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.insertion import multiply
from ..assembly.rigid import near_null_space, node_coordinates
from ..assembly.sizing import require_room_for_factors
from ..forms.collar import warn_of_thin_collar
from ..forms.constraints import constrained_dofs
from ..forms.nonlocal_terms import NonlocalTerm
from ..forms.sums import Form
from ..forms.system import constrain, fixed_dofs, require_seen
from ..runtime.failure import SolverFailure, reason_name, set_up_preconditioner
from ..runtime.memory import petsc_comm
from ..runtime.parallel import anywhere
from .choice import choose_operator
from .cycles import Cycles, classical_cycles
from .matrix_free import MatrixFree
from .method import Effort, Method, Traits
from .motions import LooseMotions, format_point
from .operators import Assembled
from .options import Options, can_factor

_HOLD = "Check that constraints or bonds hold every part in place"
NO_CONSTRAINT = (
    "The problem has no constraint and no mass term, so its solution is fixed only up to a "
    "constant or a rigid motion. Pass bcs=[volume_constraint(...)], add a term such as "
    "u * v * dx, or for a balanced load pass floating=True."
)


class LinearFailure(SolverFailure):
    """A linear solver has given up, and another may not."""


class Solver:
    """Solves with the matrix of a form on the dofs that are not constrained.

    Args:
        drops_rows: Whether PETSc solves with parts of the matrix, as it does for bounds.

    Attributes:
        P: The constrained sparse matrix. It stays the same object. Where terms are applied by FFT,
            it has sparse matrices in their place.
        A: The same, unless there are such terms, or dilatations are left out of P and applied as
            products.
        matrix_free: Whether terms are applied by FFT, or None to choose by cost.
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
        drops_rows: bool = False,
    ):
        self.matrix_free = matrix_free
        self._operator = Assembled(a)
        self.form = a
        self._floating = floating
        self._drops_rows = drops_rows
        self._comm = a.function_space.mesh.comm
        self.A = self.P = PETSc.Mat()
        self.ksp = PETSc.KSP().create(petsc_comm(self._comm)) if ksp is None else ksp
        self._method = Method(self.ksp, options)
        self.options = self._method.options
        self._state: tuple | None = None
        self._rigid_modes = PETSc.NullSpace()
        self._may_cycle = True  # Until the classical preconditioner has failed.
        self._proven = False  # Whether the factors have been shown to be regular.
        self.fixed = self._held = self._idle = self._constrained_dofs = np.empty(0, bool)
        self.row_sizes = self.diagonal = np.empty(0)
        self._loose: LooseMotions  # The first update finds them.
        # Multigrid knows nothing of how the parts of a mixed space couple.
        self._is_mixed = a.function_space.ufl_element().is_mixed
        if self._is_mixed and can_factor(self._comm):
            is_wide = matrix_free or any(term.rule.is_wide() for term in a.nonlocal_terms)
            self._method.effort = Effort.ROBUST if is_wide else Effort.DIRECT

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
        method = self._method
        self._operator = choose_operator(
            self.form, self.matrix_free, method.is_direct, method.chosen[1], self._operator
        )
        made = self._operator.update()
        self._constrained_dofs = constrained_dofs(self.form.function_space, bcs)
        self.fixed = fixed_dofs(self.form, bcs)
        kind = type(self._operator), method.effort, bool(method.chosen[1] and self.by_fft)
        return self.form.weights(), made, self.fixed.tobytes(), kind

    @property
    def by_fft(self) -> list[NonlocalTerm]:
        """The terms that are applied so."""
        return self._operator.terms if isinstance(self._operator, MatrixFree) else []

    def _constrained(self) -> PETSc.Mat:
        """A new sparse matrix with the constraints, whose loose motions it finds."""
        a = self.form
        P = self._operator.sparse()
        require_seen(a.nonlocal_terms, self.fixed)
        warn_of_thin_collar(a.terms, self.fixed)
        sizes = self._operator.rough_diagonal(P)
        # Multigrid estimates eigenvalues badly if the constrained rows are out of scale.
        typical = self._comm.allreduce(sizes.sum()) / P.getSize()[0]
        usual = 1.0 if 1e-2 < typical < 1e2 or typical == 0 else typical
        largest = self._comm.allreduce(sizes.max(initial=0), MPI.MAX) or 1.0
        self.diagonal = np.where(self.fixed & ~self._constrained_dofs, largest, usual)
        constrain(P, self.fixed, self.diagonal)
        self._loose = LooseMotions(a.function_space, a.geometry(), P, self.fixed)
        return P

    def _set_up(self, P: PETSc.Mat) -> None:
        a, method = self.form, self._method
        self._idle = ~self.fixed & (self._loose.row_sizes == 0)
        self.row_sizes = np.where(self._idle, 1, self._loose.row_sizes)
        self._held = self.fixed
        traits = self._traits(P)
        if self._floating and self._loose.found and not anywhere(self._comm, self._idle.any()):
            self._loose.require_conserved(P)
            pins = self._loose.pins()
            constrain(P, pins, self.diagonal)
            self._held = self.fixed | pins
        self._operator.constrain(self._held, self.diagonal)
        own: Cycles | None = None
        if isinstance(operator := self._operator, MatrixFree):
            sizes = operator.rough_diagonal(P)
            self.row_sizes = np.where(self._held | (sizes == 0), self.row_sizes, sizes)
            if method.effort or self._drops_rows or method.chosen[1]:
                P.destroy()
                constrain(P := operator.approximation(), self._held, self.diagonal)
            else:
                own = operator.resolvents()
        elif method.effort == Effort.ROBUST or (traits.needs_pivots and method.is_free):
            method.effort = Effort.DIRECT if type(operator) is Assembled else method.effort
        elif self._may_cycle and traits.suits_cg and method.is_untouched and not self._drops_rows:
            is_regular = self._floating or not self._loose.found
            if is_regular and not anywhere(self._comm, self._idle.any()):
                own = classical_cycles(a, P, self._held)
        self._adopt(P)
        unknowns = self._comm.allreduce(np.count_nonzero(~self._held))
        is_tiny = unknowns <= a.function_space.dofmap.index_map_bs
        is_dense = any(term.is_dense for term in a.terms)
        method.traits = traits._replace(suits_multigrid=not (is_tiny or is_dense))
        method.choose(own)

    def _traits(self, P: PETSc.Mat) -> Traits:
        a = self.form
        # A convolution may be indefinite. For an integrand of the user's, CG's failure shows that.
        is_definite = all(term.is_difference for term in a.nonlocal_terms)
        diagonal = P.getDiagonal().array_r[~(self.fixed | self._idle)]
        has_one_sign = not all(anywhere(self._comm, (s * diagonal <= 0).any()) for s in (1, -1))
        return Traits(
            suits_cg=a.is_bonds_alone or (is_definite and self._is_symmetric(P)),
            needs_pivots=self._is_mixed or not has_one_sign,
        )

    def trying_harder[T](self, bcs: Sequence[fem.DirichletBC], attempt: Callable[[], T]) -> T:
        """Repeats a solve that has failed with a dearer default, if the user has chosen none."""
        method = self._method
        before = method.effort
        try:
            while True:
                try:
                    return attempt()
                except LinearFailure as failure:
                    is_final = method.is_at_users_limit or self.A.getNullSpace().handle
                    if is_final or not method.is_free:
                        raise
                    self._raise_effort(bcs, failure)
        except BaseException:
            method.effort = before
            raise

    def _raise_effort(self, bcs: Sequence[fem.DirichletBC], failure: LinearFailure) -> None:
        method = self._method
        if self.ksp.getPC().getType() == "python" and not self.by_fft:
            self._may_cycle = False
            self.forget()
            return self.update(bcs)
        if method.effort == Effort.DIRECT or (method.effort and self.matrix_free):
            raise failure
        method.effort = Effort.ROBUST if self.by_fft and not method.effort else Effort.DIRECT
        try:
            self.update(bcs)
            require_room_for_factors(self.P, self.form.function_space.mesh.topology.dim)
        except MemoryError as error:
            raise failure from error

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
            x = node_coordinates(V, self.form.geometry())
            near = self._rigid_modes = near_null_space(self.P, x)
        self.P.setNearNullSpace(near)
        self.ksp.setOperators(self.A, self.P)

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
        x = node_coordinates(V, self.form.geometry())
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
                rows = np.where(
                    self._held, 0, [b - multiply(self.A, x), load, b, x * self.row_sizes]
                )
                squares = np.square(rows / self.row_sizes).sum(axis=1)
                residual, loaded, lifted, size = np.sqrt(self._comm.allreduce(squares))
                if residual <= 1e-3 * loaded + 1e-7 * lifted + 1e-14 * size * self._proven:
                    break
                if not may_repeat:
                    raise self.failure(f"a relative residual of {residual / lifted:.2g}")
                x += self._run(rows[0], 0 * x)
        return x - self._loose.drift(x) if floats else x

    def factorise(self) -> None:
        """Sets a factorisation up, with as much workspace as it asks for."""
        if self.ksp.getPC().getType() in ("lu", "cholesky") and not self._drops_rows:
            with self.options(), suppress(SolverFailure):  # The solve reports what is left.
                set_up_preconditioner(self.ksp, "")

    def _run(self, b: np.ndarray, guess: np.ndarray) -> np.ndarray:
        x, right = self.A.createVecs()
        x.array[:] = guess
        right.array[:] = b
        self.factorise()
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
            load = noise * self.row_sizes * ~self._held
            x = self._run(load, 0 * noise)
            largest = self._comm.allreduce(np.abs(x).max(initial=0), MPI.MAX)
            # Units alone may make x large, but then a step of refinement hardly changes it.
            if largest > 1e13 and anywhere(
                self._comm,
                (abs(self._run(load - multiply(self.A, x), 0 * x)) > 1e-4 * largest).any(),
            ):
                raise RuntimeError(
                    f"The system is singular: nothing resists a motion near {self._where(abs(x))}. "
                    f"{_HOLD}, and that no part hangs on a single node or edge."
                )
        self._proven = True

    def failure(self, reason: str) -> LinearFailure:
        """The error for a linear solve that has failed."""
        cure = "the system is singular, or nearly so"
        if self.ksp.getPC().getType() not in ("lu", "cholesky"):
            cure = "choose a direct solver: petsc_options={'ksp_type': 'preonly', 'pc_type': 'lu'}"
        return LinearFailure(
            f"The solver did not converge: {reason} after {self.ksp.getIterationNumber()} "
            f"iterations. {_HOLD}. If they do, {cure}."
        )
