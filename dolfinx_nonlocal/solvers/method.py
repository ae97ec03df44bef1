"""Which Krylov method and preconditioner a solver has: the user's, or the default that suits."""

from contextlib import AbstractContextManager
from enum import IntEnum
from typing import NamedTuple

from petsc4py import PETSc

from ..runtime.aliases import PetscOptions
from .options import Options, can_factor

_ITERATIONS = 2000
# Indefinite systems stall if GMRES forgets its directions.
_ROBUST: PetscOptions = {
    "ksp_gmres_restart": 300,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
# PETSc's own LU does not pivot. MUMPS's estimate of its workspace does not allow for pivots.
_PIVOTING: PetscOptions = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}


class Effort(IntEnum):
    """How much the default spends. Each is tried when the one before has failed."""

    USUAL = 0  # CG or GMRES, with multigrid.
    ROBUST = 1  # For terms that are applied by FFT: GMRES, with the LU of a sparse approximation.
    DIRECT = 2  # LU with pivoting.


class Traits(NamedTuple):
    """What the default depends on."""

    suits_cg: bool = True
    needs_pivots: bool = False
    # It breaks down on the diagonal matrix that one free node leaves, and is slow on a dense one.
    suits_multigrid: bool = True


class Method:
    """Sets a KSP to the default, except for what the user has chosen, in options or on the KSP."""

    def __init__(self, ksp: PETSc.KSP, options: Options):
        self._ksp = ksp
        self._options = options
        self._comm = ksp.comm.tompi4py()
        self._default: tuple[str | None, str | None] = None, None
        self.effort = Effort.USUAL
        self.traits = Traits()
        ksp.setOptionsPrefix(options.prefix or None)
        ksp.setTolerances(rtol=1e-12, atol=0, max_it=_ITERATIONS)
        self._is_tuned = options.has_any(("pc_", "mg_"))
        with options.lent(symmetric=True):
            database = PETSc.Options(options.prefix or None)
            self._given = database.getString("ksp_type", ""), database.getString("pc_type", "")
            self._allows_cg = database.getString("ksp_pc_side", "left") == "left"

    @property
    def chosen(self) -> tuple[str, str]:
        """The user's method and preconditioner. What is left to the default is empty."""
        current = self._ksp.getType(), self._ksp.getPC().getType()
        method, pc = (
            (now or given) if given or now != default else ""
            for now, given, default in zip(current, self._given, self._default, strict=True)
        )
        return method, pc

    @property
    def is_free(self) -> bool:
        """Whether the user has left it to us to try another way."""
        return not any(self.chosen) and can_factor(self._comm)

    @property
    def is_untouched(self) -> bool:
        """Whether the preconditioner is the usual default, with no option of the user's for it."""
        return not (self.effort or self.chosen[1] or self.is_direct or self._is_tuned)

    @property
    def is_at_users_limit(self) -> bool:
        """Whether the last solve has used up a number of iterations that the user has set."""
        ksp = self._ksp
        return ksp.max_it != _ITERATIONS and ksp.getIterationNumber() >= ksp.max_it

    @property
    def is_direct(self) -> bool:
        """Whether it solves with the preconditioner alone."""
        method, pc = self.chosen
        return method == "preonly" or (not (method or pc) and self.effort == Effort.DIRECT)

    def options(self) -> AbstractContextManager[None]:
        """A context in which PETSc sees the solver's options."""
        options = self._options
        chosen = self.chosen[1]
        if self.effort == Effort.ROBUST:
            options = options.over(_ROBUST)
        pivots = self.traits.needs_pivots if chosen == "lu" else self.effort and not chosen
        if pivots and PETSc.Sys.hasExternalPackage("mumps"):
            options = options.over(_PIVOTING)
        return options.lent(self.traits.suits_cg, self._comm.size == 1)

    def choose(self, own: object | None) -> None:
        """Sets the default for the traits and the effort, with any preconditioner of our own."""
        chosen_method, chosen_pc = self.chosen
        method = "cg" if self.traits.suits_cg and self._allows_cg and not self.effort else "gmres"
        default = method, "python" if own else "gamg" if self.traits.suits_multigrid else "jacobi"
        if self.effort:
            is_exact = self.effort == Effort.DIRECT and chosen_pc in ("", "lu", "cholesky")
            default = "preonly" if is_exact else method, "lu"
        pc = self._ksp.getPC()
        if default != self._default:
            if not chosen_method:
                self._ksp.setType(default[0])
            if not chosen_pc:
                pc.setType("none")  # Drops the smoothers.
                pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
                pc.setType(default[1])
            self._default = default
            with self.options():
                self._ksp.setFromOptions()
            # A failure is raised anyway, once the dearer defaults have been tried.
            self._ksp.setErrorIfNotConverged(False)
        if self._ksp.getType() == "preonly":  # PETSc refuses a guess that would not be used.
            self._ksp.setInitialGuessNonzero(False)
        if own and not chosen_pc and pc.getPythonContext() is not own:
            pc.setPythonContext(own)
