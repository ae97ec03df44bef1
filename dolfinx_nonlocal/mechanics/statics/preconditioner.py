"""An approximate inverse of a cracked body's stiffness."""

import math

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from ...assembly.rigid import near_null_space, node_coordinates
from ...forms.classical import classical_form, rank_one_form
from ...forms.system import constrain
from ...forms.terms import LocalTerm
from ...fracture import fields
from ...fracture.body import Body
from ...runtime.entities import cell_function, node_sums, set_cells
from ...runtime.failure import require_converged, set_up_preconditioner
from ...runtime.memory import petsc_comm
from ...runtime.parallel import anywhere
from ...solvers.motions import LooseMotions
from ...solvers.options import Options
from ..contact.obstacle_force import ObstacleForce
from . import tuning
from .results import NoEquilibrium

_SOFTEST = 1e-7  # The share of its stiffness that an open cell keeps here.
_CLOSING = 0.03  # The share of its bonds that a node keeps here: softened ones resist closing.
_GROUND = 1e-10  # Of the diagonal: what ties a body that only obstacles hold.
# In 3D, the most unknowns that are factorised: from the start, and once a cell is so soft that the
# crack may act as a hinge, at which multigrid is poor.
_SMALL = 10_000
_LARGE = 120_000
_HINGE = 1e-4
_PROBE_TOLERANCE = 1e-3  # It tells the least eigenvalue within a factor of a few.
_PROBE_ITERATIONS = 100  # A step would need several times as many as the probe.
_CURE = (
    "The body is left at its last equilibrium. If memory is short, use more ranks or machines, or "
    "pass petsc_options={'pc_type': 'gamg'}."
)


class Preconditioner:
    """The inverse of the classical matrix, with the cracks' cells softened, plus a diagonal.

    Bonds answer a long wave as the classical body does, and a short one as springs to the ground,
    so the sum of those two compliances is close to theirs. On DG, and where bonds alone hold a part
    across a gap, it is the inverse of the unbroken bonds' own matrix.

    Args:
        fixed: Whether each unknown is prescribed. Only the dofs among them may be free.
        contact: The obstacles' force, whose stiffness it then holds too.

    Attributes:
        free: Whether each unknown is to be solved for. A node with no bond left stays where it is.
        stiffnesses: About the diagonal of the unbroken body's stiffness, and 0 where it is fixed.
        extent: The body's size.
        quality: The least share of an error's energy that it shows, if the user has chosen it.
    """

    def __init__(
        self, body: Body, fixed: np.ndarray, options: Options, contact: ObstacleForce | None
    ):
        self._body = body
        self._contact = contact
        self._fixed = fixed
        self.free = ~fixed
        self.quality = 1.0
        self._is_chosen = False
        self._wasted = math.inf
        self._compliance = np.empty(0)
        self._springs: sparse.coo_array | None = None
        term = body.term
        V = term.V
        self._comm = V.mesh.comm
        self.extent = float(term.body.extents.max())
        self._held = ~term.dofs_of(term.body.cells)
        self._held |= fixed[: len(self._held)]
        dim = term.dim
        self._secants = np.ones(len(term.body.cells))
        self._openings = np.zeros((len(term.body.cells), dim, dim))
        self._relief = cell_function(V.mesh, shape=(dim, dim))
        self._weight = cell_function(V.mesh)
        set_cells(self._weight, term.body.cells, term.coefficients(term.body))
        self._is_classical = not V.ufl_element().discontinuous
        if self._is_classical:
            # Cells lock near ν = 1/2, where bonds do not.
            self._volumetric = min(body.volumetric / body.modulus, 1.0)
            volumetric = fem.Constant(V.mesh, self._volumetric)
            form = classical_form(V, term.body.axes, self._weight, True, volumetric)
            form -= rank_one_form(V, term.body.axes, self._relief)
            self._form = fem.form(form)
            matrix = LocalTerm(V, form).matrix()
            loose, diagonal = self._constrained(matrix)
            self._is_classical = not (
                loose.found and term.settings.boundary is None and not contact
            )
        if not self._is_classical:
            matrix = term.matrix().duplicate(copy=True)
            loose, diagonal = self._constrained(matrix)
        self._matrix = matrix
        self._size = matrix.getSize()[0]
        self._diagonal = diagonal
        nodal = self._unit * matrix.getDiagonal().array_r * ~self._held
        self.stiffnesses = np.pad(nodal, (0, len(fixed) - len(nodal)))
        # The classical matrix is sparse enough for GAMG's fast coarsening.
        self._options = options.over({"pc_gamg_aggressive_coarsening": int(self._is_classical)})
        if loose.found and not contact:
            raise RuntimeError(
                f"The system is singular: {loose.describe()}. Check that constraints or bonds hold "
                "every part in place."
            )
        self._is_loose = loose.found
        self._most_unknowns = _SMALL if dim == 3 else math.inf
        self._solver = self._create_solver()
        self._x, self._result = self._matrix.createVecs()
        self._is_ready = False

    def _constrained(self, matrix: PETSc.Mat) -> tuple[LooseMotions, float]:
        """Constrains a matrix. Returns the motions that it leaves free, and its mean diagonal."""
        term = self._body.term
        diagonal = matrix.getDiagonal().norm(PETSc.NormType.N1) / matrix.getSize()[0]
        constrain(matrix, self._held, diagonal)
        return LooseMotions(term.V, term.body, matrix, self._held), diagonal

    def _create_solver(self) -> PETSc.KSP:
        term = self._body.term
        solver = PETSc.KSP().create(petsc_comm(self._comm))
        solver.setOperators(self._matrix)
        solver.setOptionsPrefix(self._options.prefix or None)
        solver.setType("preonly")
        pc = solver.getPC()
        pc.setType("gamg")
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        if term.dim < 3 and self._comm.size == 1 and (self._is_classical or not has_mumps):
            pc.setType("cholesky")
        elif has_mumps and self._size <= self._most_unknowns:
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")  # On long rows it is ten times as fast as PETSc's own.
        if term.dim > 1:
            x = node_coordinates(term.V, term.body)
            self._matrix.setNearNullSpace(near_null_space(self._matrix, x))
        default = pc.getType()
        with self._options.lent(symmetric=True):
            pc.setFromOptions()
        self._is_chosen = pc.getType() not in (default, "cholesky", "lu")
        return solver

    def waste(self, iterations: float) -> None:
        """Counts the iterations that a solve has taken beyond those of a fresh preconditioner."""
        self._wasted += max(iterations, 0)

    def expire(self) -> None:
        """Makes the next update take in the state."""
        self._wasted = math.inf

    def update(self, u: np.ndarray, loads: np.ndarray, follows_contact: bool = False) -> None:
        """Takes in a state once that pays, or if it is to follow, for any new contact. Collective.

        It raises if a load acts on a node that has no bond left.
        """
        is_touched = follows_contact and self._has_other_contact(u)
        if is_touched or self._wasted > tuning.PATIENCE[self._body.dim]:
            self._assemble(u)
            self._wasted = 0
        elif not self._body.law.is_brittle:
            return
        self.free = ~self._fixed & self._weigh()
        if anywhere(self._comm, loads[~self._fixed & ~self.free].any()):
            raise NoEquilibrium

    def _weigh(self) -> np.ndarray:
        """Takes in which bonds are left, and says whether each owned dof has one. Collective."""
        body = self._body
        term = body.term
        V = term.V
        cells = term.body.cells
        ball = body.ball
        bonds, stubs = (volumes[cells] for volumes in fields.kept_volumes(body))
        whole = term.body.volumes * len(ball.offsets) / 2
        stubs += term.is_classical * ~body.parts.notches.is_void[cells] * whole
        if body.has_joints:
            stubs += body.parts.notches.is_void[cells] * whole
        if body.keeps_broken or not body.law.is_brittle:
            bonds += _CLOSING * whole * ~term.is_classical
        k = term.coefficients(term.body) / term.body.cell.size
        owned = V.dofmap.index_map.size_local
        bonds, stubs = (node_sums(V, cells, k * volumes)[:owned] for volumes in (bonds, stubs))
        # The stiffness against a wave as short as the mesh allows.
        springs = 2 * np.mean(ball.weights * ball.gamma) / term.dim * (bonds + stubs)
        share = bonds / np.maximum(bonds + 10 * stubs, 1e-300)
        compliance = 0.7 * share / np.maximum(springs, 1e-300) * self._is_classical
        self._compliance = compliance.repeat(V.dofmap.index_map_bs)
        if self._springs is not None:  # There a short wave meets the penalty.
            surface = self._contact.surface  # type: ignore[union-attr]
            is_touching = (
                surface.nodal_sums(self._springs.diagonal().reshape(-1, surface.dim).sum(axis=1))
                > 0
            )
            self._compliance *= ~is_touching[:owned].repeat(surface.dim)
        is_held = (springs > 1e-12 * springs.max(initial=0)).repeat(V.dofmap.index_map_bs)
        return np.pad(is_held, (0, len(self._fixed) - len(is_held)))

    def _has_other_contact(self, u: np.ndarray) -> bool:
        """Whether other points touch an obstacle in this state than it holds. Collective."""
        if self._contact is None:
            return False
        now = self._contact.springs(u)
        return anywhere(
            self._comm, self._springs is None or not np.array_equal(now.row, self._springs.row)
        )

    def _assemble(self, u: np.ndarray) -> None:
        """Takes in the cells that cracks have opened in this state, and the contact. Collective."""
        if self._is_classical:
            self._soften(u)
        elif self._contact:
            self._body.term.matrix().copy(self._matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        else:
            return
        if self._contact:
            self._add_springs(self._contact.springs(u))
        constrain(self._matrix, self._held, self._diagonal)
        self._is_ready = False

    def _add_springs(self, springs: sparse.coo_array) -> None:
        self._springs = springs
        index_map = self._body.term.V.dofmap.index_map
        dim = self._body.term.dim
        rows, columns = (
            dim * index_map.local_to_global(i // dim) + i % dim for i in springs.coords
        )
        for row, column, value in zip(rows, columns, springs.data / self._unit, strict=True):
            self._matrix.setValue(row, column, value, addv=True)
        self._matrix.assemble()
        if self._is_loose:  # Without friction, a body may slide along all its obstacles.
            self._matrix.shift(_GROUND * self._diagonal)

    @property
    def _unit(self) -> float:
        """The stiffness that 1 stands for in the matrix."""
        moment = self._body.ball.second_moment if self._is_classical else 1
        return self._body.modulus * moment

    def _soften(self, u: np.ndarray) -> None:
        body = self._body
        term = body.term
        cells = term.body.cells
        damage = fields.damage_of_all(body)
        middles = body.onsets.middles
        state = body.deformation(u)
        strain = middles.strain(middles.gradient(state.u), is_linear=True)
        if state.expansion is not None:
            strain[middles.is_diagonal] -= state.expansion[cells]
        opening = np.maximum(middles.principal_bounds(strain)[1], 1e-300)
        elastic = np.minimum(body.onsets.limits[cells] / opening, 1)
        is_open = (elastic < 1) & (damage > 0)
        # Along its opening a cell has the secant of the traction that its bonds still carry.
        secants = np.maximum(elastic**2, fields.tractions(body, u)[cells] / opening)
        self._secants = np.where(is_open, secants, np.where(damage > 0, self._secants, 1))
        strains = middles.whole(strain[:, is_open] / opening[is_open]).T
        self._openings[is_open] = strains
        # Against any other strain, the bonds along the crack and those that it closes still act.
        along = np.clip(self._secants, _SOFTEST, 1 - damage / 2)
        across = np.clip(0.5 * (1 - damage) + 0.005 * (damage < 1), along, 1 - damage / 2)
        k = term.coefficients(term.body)
        dim = term.dim
        traces = np.trace(self._openings, axis1=1, axis2=2)[:, None, None] * np.eye(dim)
        stresses = (2 * self._openings + traces) / (dim + 2) + self._volumetric * traces
        energies = np.maximum((stresses * self._openings).sum(axis=(1, 2)), 1e-300)
        set_cells(self._weight, cells, k * across)
        set_cells(
            self._relief, cells, stresses * np.sqrt(k * (across - along) / energies)[:, None, None]
        )
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._form)
        if body.has_joints:
            self._add_joints()
        self._matrix.assemble()
        if self._most_unknowns < self._size <= _LARGE and anywhere(
            self._comm, (along < _HINGE).any()
        ):
            self._most_unknowns = _LARGE
            self._solver = self._create_solver()

    def _add_joints(self) -> None:
        """Adds the stiffness along the given cracks, which alone may hold a node on their faces."""
        body = self._body
        nodes, dim = body.joints.nodes, body.dim
        size = nodes.shape[1] * 2 * dim
        dofs = (dim * nodes[..., None] + np.arange(dim)).reshape(-1, size).astype(PETSc.IntType)
        values = body.joints.open_matrices().reshape(-1, size**2) / body.ball.second_moment
        self._matrix.setValuesLocalRCV(dofs, dofs, values, PETSc.InsertMode.ADD_VALUES)

    def _least_eigenvalue(self) -> float:
        """The preconditioned matrix's least eigenvalue, up to 1, or 0 if that is too small."""
        probe = PETSc.KSP().create(self._solver.comm)
        probe.setType("cg")
        probe.setPC(self._solver.getPC())
        probe.setComputeSingularValues(True)
        probe.setTolerances(rtol=_PROBE_TOLERANCE, max_it=_PROBE_ITERATIONS)
        self._x.array[:] = self.stiffnesses[: len(self._held)]  # A weight, which bends a body.
        probe.solve(self._x, self._result)
        if probe.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            return 0.0
        require_converged(probe, "a test of the preconditioner", "Leave pc_type out.")
        return min(probe.computeExtremeSingularValues()[1], 1.0) if probe.its else 1.0

    def __call__(self, forces: np.ndarray) -> np.ndarray:
        """The displacement for forces that are zero on the constrained dofs. Collective."""
        pc = self._solver.getPC()
        if not self._is_ready:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)  # So MUMPS seeks no pivots.
            with self._options.lent(symmetric=True, is_serial=self._comm.size == 1):
                set_up_preconditioner(self._solver, _CURE)
                self.quality = self._least_eigenvalue() if self._is_chosen else 1.0
            self._is_ready = True
        nodal = forces[: len(self._held)]
        self._x.array[:] = nodal
        pc.apply(self._x, self._result)
        result = np.zeros(len(forces))
        result[: len(nodal)] = (
            self._result.array_r / self._unit + self._compliance / self._body.modulus * nodal
        )
        return result * self.free
