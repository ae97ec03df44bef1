"""What is raised when a solver gives up, and the checks of PETSc's solvers that raise it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .aliases import PetscOptions
from .database import in_database

_SHORT_OF_WORKSPACE = -8, -9, -14, -15, -17, -20  # MUMPS's errors if its estimate was too low.
_OUT_OF_MEMORY = 55
# PETSc's codes for what is unsupported, wrong, out of range, incompatible, unknown or not built.
_REFUSALS = 56, 60, 62, 63, 73, 75, 83, 86, 92
_RETRIES = 4  # Each triples the margin on that estimate.


class SolverFailure(RuntimeError):
    """A solver has given up. That says nothing about the body, which may have a solution."""


def reason_name(reasons: type, reason: int) -> str:
    """PETSc's name for one of a solver's reasons to stop."""
    names = {value: name for name, value in vars(reasons).items() if name.isupper()}
    return names.get(reason, f"PETSc's reason {reason}")


@contextmanager
def explaining_petsc() -> Iterator[None]:
    """Raises in place of a PETSc error the Python error behind it, or one that says what to do."""
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__ is not None:
            raise error.__cause__ from None
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:]]
        said = " ".join(line for line in lines if not re.match(r"\w+\(\) at ", line)).rstrip(".")
        if error.ierr == _OUT_OF_MEMORY:
            raise MemoryError(f"PETSc is out of memory: {said}. Use more machines.") from error
        kind = ValueError if error.ierr in _REFUSALS else SolverFailure
        raise kind(
            f"PETSc has stopped with its error {error.ierr}: {said}. Check petsc_options and "
            "PETSc's options database, or leave the solver to the default."
        ) from error


def require_converged(solver: PETSc.KSP, purpose: str, cure: str) -> None:
    """Raises if the last solve has failed."""
    if (reason := solver.getConvergedReason()) < 0:
        raise SolverFailure(
            f"The solve for {purpose} did not converge: "
            f"{reason_name(PETSc.KSP.ConvergedReason, reason)} after "
            f"{solver.getIterationNumber()} iterations. {cure}"
        )


def set_up_preconditioner(solver: PETSc.KSP, cure: str) -> None:
    """Sets a solver's preconditioner up, or raises. PETSc itself only notes a failure."""
    pc = solver.getPC()
    workspace: PetscOptions = {}
    for retries_left in reversed(range(1 + _RETRIES)):
        with in_database(workspace):
            pc.setUp()
        pc.setUpOnBlocks()
        reason = max(solver.comm.tompi4py().allgather(pc.getFailedReason()), key=abs)
        if reason == PETSc.PC.FailedReason.NOERROR:
            return
        cause = reason_name(PETSc.PC.FailedReason, reason)
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            break
        factors = pc.getFactorMatrix()
        cause += f", MUMPS's error {factors.getMumpsInfog(1)}"
        if factors.getMumpsInfog(1) not in _SHORT_OF_WORKSPACE or not retries_left:
            break
        margin = 3 * max(factors.getMumpsIcntl(14), 20)
        workspace = {f"{pc.getOptionsPrefix() or ''}mat_mumps_icntl_14": margin}
        # PETSc never tries again with factors that have failed, so it needs new ones.
        operators = pc.getOperators()
        pc.reset()
        pc.setOperators(*operators)
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
    raise SolverFailure(f"The preconditioner '{pc.getType()}' has failed ({cause}). {cure}")
