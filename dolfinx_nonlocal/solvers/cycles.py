"""Preconditioners that add multigrid cycles on classical matrices to an inverse diagonal.

On a long wave of number ξ, bonds act as the classical stiffness ξ², and on a short one as a mass κ.
One over their factor is about 1/ξ² + 1/κ. So no coarse level is built from their wide matrix.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..assembly.rigid import near_null_space, node_coordinates
from ..forms.nonlocal_terms import NonlocalTerm
from ..forms.sums import Form
from ..forms.system import constrain
from ..runtime.aliases import PetscOptions
from ..runtime.failure import set_up_preconditioner
from .motions import LooseMotions
from .options import Options

_DIAGONAL_SHARE = 0.35  # A mass matrix is up to 2.5 times its diagonal.
_CURE = "Check the mesh for flat cells, or choose another pc_type in petsc_options."
_DIRECT = {1: np.inf, 2: 5000, 3: 1000}  # The most unknowns that one rank factorises.
_FEW = 10_000  # Up to so many unknowns, multigrid on the bonds' own matrix is as quick.
_CONTRAST = 10  # Beyond it, bonds join stiff parts across soft ones as no classical form does.
_PREFIX = "classical_"
_MULTIGRID: PetscOptions = {"pc_gamg_aggressive_coarsening": 1, "pc_factor_mat_ordering_type": "nd"}
# No smoother rests on an estimate of eigenvalues, since with a low one the sum would be indefinite.
_FOR_DIFFUSION: PetscOptions = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
}
# SOR fails on the singular block of an aggregate that is too small to turn.
_FOR_ELASTICITY: PetscOptions = {
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
    "mg_levels_ksp_chebyshev_eigenvalues": "0.12,1",
}


class Cycles:
    """The context of a PETSc preconditioner.

    Attributes:
        inverse: A factor for each owned dof.
        cycles: The solvers of some classical matrices, each with its factor.
        is_out: Whether each owned dof is left out of those.
    """

    def __init__(
        self, inverse: np.ndarray, cycles: Sequence[tuple[float, PETSc.KSP]], is_out: np.ndarray
    ):
        self.inverse = inverse
        self.cycles = cycles
        self.is_out = is_out

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y ≈ A⁻¹ x, as PETSc calls it."""
        np.multiply(self.inverse, x.array_r, out=y.array)
        right, cycled = x.copy(), x.duplicate()
        right.array[self.is_out] = 0
        for factor, solver in self.cycles:
            solver.solve(right, cycled)
            if solver.getConvergedReason() < 0:
                pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)  # The outer solver stops.
            y.axpy(factor, cycled)
        right.destroy()
        cycled.destroy()

    applyTranspose = apply


def cycle_for(matrix: PETSc.Mat, is_out: np.ndarray, term: NonlocalTerm) -> PETSc.KSP:
    """One cycle on a term's classical matrix, which it takes over and constrains. Collective."""
    comm, size = term.comm, matrix.getSize()[0]
    constrain(matrix, is_out, matrix.getDiagonal().norm(PETSc.NormType.N1) / size)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    pc = solver.getPC()
    if comm.size == 1 and size <= _DIRECT[term.dim]:
        pc.setType("cholesky")
    else:
        pc.setType("gamg" if comm.allreduce(np.count_nonzero(~is_out)) > 50 else "jacobi")
        if matrix.getBlockSize() > 1 and term.tensor:
            matrix.setNearNullSpace(near_null_space(matrix, node_coordinates(term.V, term.body)))
    solver.setOptionsPrefix(_PREFIX)
    options = Options(_FOR_ELASTICITY if term.tensor else _FOR_DIFFUSION, _PREFIX).over(_MULTIGRID)
    with options.lent(symmetric=True, is_serial=comm.size == 1):
        pc.setFromOptions()
        set_up_preconditioner(solver, _CURE)
    return solver


def classical_cycles(a: Form, P: PETSc.Mat, held: np.ndarray) -> Cycles | None:
    """The preconditioner of a symmetric form with the constrained matrix P, if it suits.

    Collective. The form's UFL terms go into the classical matrix, and its dilatations are left out.
    """
    weighted = [(w, term) for w, term in zip(a.weights(), a.terms, strict=True) if w]
    bonds = [(w, own) for w, term in weighted for own in a.nonlocal_terms if own is term]
    has_integrand = any(term.plan is not None and term.bonds is None for _, term in weighted)
    if P.getSize()[0] <= _FEW or not bonds or has_integrand:
        return None
    if not all(weight > 0 and _is_near_classical(term) for weight, term in bonds):
        return None
    (weight, first), *others = bonds
    K = first.classical_matrix()
    K.scale(weight * first.classical_factor())
    for weight, own in others:
        structure = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        K.axpy(weight * own.classical_factor(), own.classical_matrix(), structure)
    for weight, term in weighted:
        if term.bonds is None:
            term.add_to(K, weight)
    diagonal = P.getDiagonal().array_r
    constrain(K, held, diagonal)
    if LooseMotions(a.function_space, first.body, K, held).found:  # Bonds across a gap hold it.
        return None
    inverse = np.where(held, 1, _DIAGONAL_SHARE) / diagonal
    return Cycles(inverse, [(1.0, cycle_for(K, held, first))], held)


def _is_near_classical(term: NonlocalTerm) -> bool:
    is_round = term.plan.kernel.is_radial and not term.rule.is_dense
    if not (term.is_difference and term.is_plain and is_round) or term.settings.has_function:
        return False
    k, comm = term.coefficients(term.body), term.comm
    least = comm.allreduce(k.min(initial=np.inf), MPI.MIN)
    return comm.allreduce(k.max(initial=0), MPI.MAX) <= _CONTRAST * least and least > 0
