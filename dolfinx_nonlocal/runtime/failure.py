"""What is raised when a solver gives up, and the checks of PETSc's solvers that raise it."""

from petsc4py import PETSc

from .aliases import PetscOptions
from .database import in_database

_SHORT_OF_WORKSPACE = -8, -9  # MUMPS's errors if its own estimate was too low.
_RETRIES = 4  # Each triples the margin on that estimate.


class SolverFailure(RuntimeError):
    """A solver has given up. That says nothing about the body, which may have a solution."""


def reason_name(reasons: type, reason: int) -> str:
    """PETSc's name for one of a solver's reasons to stop."""
    return next(name for name, value in vars(reasons).items() if name.isupper() and value == reason)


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
