"""The classical eigenproblem G φ = η K φ, where G is the geometric stiffness of a stress, negated.

η is the load over the buckling load. The part counts as uncracked.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import linalg

from ...assembly.insertion import multiply
from ...assembly.rigid import near_null_space, node_coordinates
from ...assembly.sizing import require_room
from ...forms.classical import gradient
from ...forms.constraints import constrained_dofs, constraint_list
from ...forms.system import constrain
from ...forms.terms import LocalTerm
from ...runtime.entities import cell_function, set_cells
from ...runtime.failure import SolverFailure, require_converged, set_up_preconditioner
from ...runtime.memory import petsc_comm
from ...search.cells import survey
from .places import Balls, middles
from .specimen import Model, Specimen
from .supports import touching

_FACTORISED = {2: 1_000_000, 3: 60_000}  # The most unknowns for a direct solver.
_BYTES = {2: 2_000, 3: 5_000}  # For each unknown: four matrices, multigrid, and some vectors.
_VECTORS = 200  # The most in the Krylov space.
_SETTLED = 3e-3  # The most that the last `_LAST` of them may add to η.
_LAST = 4
_CROOKED = 0.1  # The least share of a real part's stress that goes with its buckling mode.
_CURE = "Check that the part is held, or use more machines."


class Mode(NamedTuple):
    """The first buckling mode under a load."""

    nearness: float  # η.
    effect: float  # About the share by which the mode's growth changes the stress.


class Buckling:
    """The modes of a classical model's part. All methods are collective.

    Args:
        supports: The balls around point forces, whose stress would only crease the surface.
    """

    def __init__(self, specimen: Specimen, model: Model, supports: Balls):
        self._model = model
        P1 = model.fracture.function_space
        mesh, dim = P1.mesh, P1.dofmap.bs
        self._comm = mesh.comm
        self._V = V = fem.functionspace(mesh, ("Lagrange", 2, (dim,)))  # 1 is too stiff in bending.
        size = _BYTES[dim] * dim * V.dofmap.index_map.size_local
        require_room(mesh.comm, size, "The check for buckling", "Start from a coarser mesh.")
        self._is_held = self._interpolated(_held(model)) > 1 - 1e-9
        cells = survey(mesh)
        moduli = specimen.values(model.domain, "youngs_modulus")
        self._compliances = cells.volumes / moduli
        self._counts = supports.gaps(middles(model.domain)) > 0
        self._stress, shear = cell_function(mesh, shape=(dim, dim)), cell_function(mesh)
        nu = specimen.poissons_ratio
        set_cells(shear, cells.cells, moduli / (2 + 2 * nu))
        lame = fem.Constant(mesh, 2 * nu / (1 - nu if specimen.plane == "stress" else 1 - 2 * nu))
        du, dv = (gradient(w, cells.axes) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
        stress = 2 * ufl.sym(du) + lame * ufl.tr(du) * ufl.Identity(dim)
        self._elastic = LocalTerm(V, shear * ufl.inner(stress, dv) * ufl.dx)
        self._geometric = LocalTerm(V, -ufl.inner(du * self._stress, dv) * ufl.dx)

    def _interpolated(self, f: fem.Function) -> np.ndarray:
        own = fem.Function(self._V)
        own.interpolate(f)
        return own.x.array[: self._V.dofmap.index_map.size_local * self._V.dofmap.bs].copy()

    def _state(self, factor: float) -> np.ndarray:
        self._model.factor.value = factor
        self._model.problem.solve()
        return self._model.stresses() * self._counts[:, None, None]

    def _matrix(self, stresses: np.ndarray) -> PETSc.Mat:
        set_cells(self._stress, np.arange(len(stresses)), stresses)
        return self._geometric.matrix()

    def mode_at(self, factor: float) -> Mode:
        """The first mode under the whole load at a factor."""
        stresses = self._state(factor)
        G = self._matrix(stresses)
        nearness, mode = self._largest(G, self._elastic.matrix().copy())
        drive = mode @ multiply(G, self._interpolated(self._model.problem.u))
        energy = self._compliances @ (stresses**2).sum(axis=(1, 2))
        drive, energy = self._comm.allreduce(np.array([drive, energy]))
        change = max(abs(drive) / np.sqrt(max(energy, 1e-300)), _CROOKED * nearness)
        return Mode(nearness, change / (1 - nearness) if nearness < 1 else np.inf)

    def multiple(self, factor: float, mode: Mode) -> float:
        """The multiple of a factor that buckles the part, given that factor's mode."""
        nearness, dead = mode.nearness, self._state(0.0)
        if self._comm.allreduce(np.abs(dead).sum()) > 0:
            K = self._elastic.matrix().copy()
            K.axpy(-1.0, self._matrix(dead))
            nearness = self._largest(self._matrix(self._state(factor) - dead), K)[0]
        return 1 / nearness if nearness > 0 else np.inf

    def _largest(self, G: PETSc.Mat, K: PETSc.Mat) -> tuple[float, np.ndarray]:
        """η and φ with φᵀKφ = 1, by Rayleigh and Ritz in a Krylov space. It uses K up."""
        V, comm = self._V, self._comm
        constrain(K, self._is_held, K.getDiagonal().max()[1])
        solver = self._solver(K)
        x, b = K.createVecs()
        nodes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, survey(V.mesh).axes]
        forces = np.sin(1 + 7 * nodes[:, ::-1] / survey(V.mesh).extents.max()).ravel()
        basis, found = np.empty((0, len(forces))), []
        small = np.zeros((2, _VECTORS, _VECTORS))
        for count in range(1, _VECTORS + 1):
            b.array[:] = forces * ~self._is_held
            solver.solve(b, x)
            require_converged(solver, "the buckling load", _CURE)
            new, size = x.array_r.copy(), x.norm()
            for _ in range(2):
                new -= comm.allreduce(basis @ new) @ basis
            if (rest := np.sqrt(comm.allreduce(new @ new))) <= 1e-10 * size:
                break
            basis = np.vstack([basis, new / rest])
            forces, pulls = (multiply(A, basis[-1]) for A in (G, K))
            small[:, count - 1, :count] = comm.allreduce(np.array([basis @ forces, basis @ pulls]))
            values, vectors = linalg.eigh(*small[:, :count, :count])
            found.append(values[-1])
            # Tension gives the largest negative η, beside which a tiny positive one is of no use.
            scale = max(values[-1], -0.1 * values[0])
            if count > 2 * _LAST and found[-1] - found[-1 - _LAST] <= _SETTLED * scale:
                break
        else:
            raise SolverFailure(f"The buckling load has not settled in {_VECTORS} steps. {_CURE}")
        solver.destroy()
        K.destroy()
        return float(values[-1]), vectors[:, -1] @ basis

    def _solver(self, K: PETSc.Mat) -> PETSc.KSP:
        solver, dim = PETSc.KSP().create(petsc_comm(self._comm)), self._V.dofmap.bs
        solver.setOperators(K)
        if K.getSize()[0] <= _FACTORISED[dim] and PETSc.Sys.hasExternalPackage("mumps"):
            solver.setType("preonly")
            solver.getPC().setType("cholesky")
            solver.getPC().setFactorSolverType("mumps")
        else:
            x = node_coordinates(self._V, survey(self._V.mesh))
            K.setNearNullSpace(near_null_space(K, x))
            solver.setType("cg")
            solver.getPC().setType("gamg")
            solver.setTolerances(rtol=1e-3)  # Any vector will do for Rayleigh and Ritz.
        set_up_preconditioner(solver, _CURE)
        return solver


def _held(model: Model) -> fem.Function:
    """A function that is 1 at constrained dofs, and at the nodes that obstacles press on."""
    V = model.fracture.function_space
    is_held = constrained_dofs(V, constraint_list(V, model.keywords.get("bcs")))
    for obstacle in np.atleast_1d(model.keywords.get("obstacles", ())):
        if np.any(model.problem.reaction(obstacle)):
            is_held = is_held | touching(model, obstacle).repeat(V.dofmap.bs)
    marks = fem.Function(V)
    marks.x.array[: len(is_held)] = is_held
    marks.x.scatter_forward()
    return marks


def buckling_load(
    specimen: Specimen, model: Model, supports: Balls, load: float, tolerance: float
) -> float:
    """The elastic buckling load. It raises if that is near enough to change a failure load.

    Args:
        model: A classical one, at a factor that is not 0. Collective.
    """
    factor = float(model.factor)
    factor *= load / model.problem._point_at(model.factor).load
    buckling = Buckling(specimen, model, supports)
    mode = buckling.mode_at(factor)
    if mode.effect <= tolerance:
        return load * buckling.multiple(factor, mode)
    raise ValueError(
        f"The part buckles at {1 / mode.nearness:.3g} times the loads that would break it, which "
        f"are those of a load of {load:.4g}. That changes the load by more than the tolerance, and "
        "only small motions are modelled. Brace the part, check it by a theory of second order, or "
        "raise the tolerance."
    )
