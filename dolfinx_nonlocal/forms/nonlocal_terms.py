"""The summand of a form that is made of bonds."""

import dataclasses

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ..assembly import assembler
from ..assembly.defaults import Rule, choose_rule
from ..assembly.exterior import assemble_exterior
from ..assembly.grading import quantile
from ..assembly.resolution import warn_of_unresolved_coefficient
from ..assembly.sizing import check_memory, check_time, estimate_entries, require_room_for_box
from ..bonds.coefficients import BondFunction, fingerprint
from ..bonds.model import Model, Settings
from ..fourier.operators import BallOperator, Convolved
from ..kernels import Kernel
from ..quadrature import Ball, Quadrature
from ..runtime.entities import cell_function, cell_values, node_sums, nodes_of, set_cells
from ..runtime.parallel import anywhere, collective, require_finite, require_same
from ..runtime.watch import Watch
from ..search.boundary import boundary_nodes
from ..search.cells import Geometry, survey
from .classical import classical_form
from .embedding import Embedding
from .terms import LocalTerm, Term

# A solve by FFT costs about as much as so many of a matrix's entries, for each slot and each node.
_PER_SLOT = 20
_PER_NODE = 100


def kernel_and_nodes(kernel: Kernel, mesh: Mesh) -> list[np.ndarray]:
    """Arrays that change when the kernel's profile does, or the mesh moves. Collective."""
    with collective(mesh.comm):
        samples = kernel.samples(mesh.topology.dim)
    return [samples, mesh.geometry.x]


class NonlocalTerm(Term):
    """An operator's bonds, for a unit material constant.

    Attributes:
        embedding: The space that it is assembled on, within that of its form.
        geometry: The nonlocal cells.
        body: Those, and the classical cells beyond a zone.
        quadrature: The settings in use, with the defaults filled in.
        unseen: The owned dofs that a lattice hardly sees, and leaves to the collar's constraint.
        held: Those that it holds at zero by itself.
        leaking_cells: Once assembled, whether each owned cell's balls leave the body.
    """

    SMALL = 2e6  # A matrix with fewer entries is cheap anyway.

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel, settings: Settings):
        super().__init__(V)
        self.comm = V.mesh.comm
        self.dim = V.mesh.topology.dim
        self.kernel = kernel
        self.settings = settings
        self.tensor = settings.operator == "peridynamics"
        self.is_difference = settings.operator != "convolution"
        self.embedding = Embedding(V, not self.tensor)
        self._function: BondFunction | None = None
        self._compiled_with = b""
        self._is_compared = False  # Whether k(x, y) has been tried on a finer grid.
        self._planned_for = Watch(V.mesh.comm)
        self._operator: Convolved | None = None
        self.leaking_cells = np.empty(0, bool)
        # These follow from the mesh as it is, and `_plan` sets them.
        self.body: Geometry
        self.geometry: Geometry
        self.quadrature: Quadrature
        self.unseen: np.ndarray
        self.held: np.ndarray
        self._rule: Rule
        self._ball: Ball
        require_same(V.mesh.comm, kernel.horizon, "The horizon")
        require_same(
            V.mesh.comm,
            [settings.quadrature, settings.boundary, settings.is_zero],
            "quadrature or boundary",
        )
        self.components = self.embedding.components
        self.check()

    def check(self) -> None:
        """Raises unless its current data are valid. Collective."""
        self.model()

    def forget(self) -> None:
        """Makes the next use start afresh, from the ball's weights and compiling k(x, y)."""
        super().forget()
        self._function = None

    def rule_inputs(self) -> list[np.ndarray]:
        """The data that the rule and the ball's weights depend on. Collective."""
        return [*kernel_and_nodes(self.kernel, self.V.mesh), np.array(self.refreshes)]

    def model(self) -> Model:
        """The term with its current data, if those are valid. Collective."""
        mesh = self.V.mesh
        k = self.settings.coefficient
        values = None
        if self._planned_for.differs(self.rule_inputs()):
            self._plan()
        if isinstance(k, fem.Function):
            require_finite(mesh.comm, self.coefficients(self.body), "The coefficient")
            if anywhere(mesh.comm, (self.coefficients(self.body) < 0).any()):
                raise ValueError("The coefficient is negative in some cells; it must be 0 or more.")
            values = self.coefficients(self.geometry)
        elif k is not None:
            with collective(mesh.comm):
                if self._function is None or fingerprint(k) != self._compiled_with:
                    self._function = BondFunction(k, not self.is_difference)
                    self._compiled_with = fingerprint(k)
                    self._is_compared = False
            if self._function and not (self._is_compared or self._rule.is_paired):
                self._is_compared = True
                warn_of_unresolved_coefficient(self.comm, self._function, self._ball, self.geometry)
        boundary = self.settings.boundary
        return Model(
            self.embedding.space,
            self.geometry,
            self._ball,
            self.quadrature,
            boundary,
            values,
            self._function,
            self._rule.is_paired,
            self.settings.is_zero and self.is_difference,
        )

    def coefficients(self, geometry: Geometry) -> np.ndarray:
        """A ("DG", 0) coefficient in a geometry's cells, or else ones."""
        k = self.settings.coefficient
        is_cellwise = isinstance(k, fem.Function)
        return cell_values(k, geometry.cells) if is_cellwise else np.ones(len(geometry.cells))

    @property
    def is_classical(self) -> np.ndarray:
        """Whether each of the body's cells lies beyond the zone."""
        return ~np.isin(self.body.cells, self.geometry.cells)

    def _plan(self) -> None:
        mesh = self.V.mesh
        zone = self.settings.zone
        self.body = survey(mesh, self.settings.cells)
        self.geometry = self.body if zone is None else survey(mesh, zone)
        self._rule = choose_rule(self.embedding.space, self.kernel, self.settings, self.geometry)
        self.quadrature = self._rule.quadrature
        self.unseen = self.embedding.on_dofs(self._rule.unseen)
        assert self.quadrature.inner is not None
        inner = self.quadrature.inner
        weights = self.quadrature.weights
        with collective(mesh.comm):
            self._ball = Ball(
                self.kernel,
                mesh.topology.dim,
                inner,
                weights,
                self.tensor,
                not self.is_difference,
                self.settings.is_general,
            )
        if (
            not self.is_difference
            and self.settings.boundary != "local"
            and self.quadrature.extension == 1
        ):
            self._ball.trim(self.geometry.extents)  # Its horizon may be far wider than the mesh.
        self._hold_boundary()
        self._operator = None
        self._planned_for.note(self.rule_inputs())

    def _hold_boundary(self) -> None:
        """With so singular a kernel, a function that jumps to zero has infinite energy."""
        has_trace = not self.kernel.is_integrable(self.body.cell.dim, power=1)
        is_held = self.settings.is_zero and self.is_difference and has_trace
        nodes = boundary_nodes(self.embedding.space, self.body) if is_held else np.zeros(0, bool)
        self.held = self.embedding.on_dofs(nodes)

    @property
    def is_convolution(self) -> bool:
        """Whether all its bonds are alike, and on a lattice."""
        settings = self.settings
        return (
            self.quadrature.outer == "lattice" and settings.coefficient is settings.boundary is None
        )

    @property
    def is_plain(self) -> bool:
        """Whether it acts on the whole of a continuous space."""
        is_part = self.V.component() or self.settings.cells is not None
        return not (is_part or self.V.ufl_element().discontinuous)

    @property
    def prefers_fft(self) -> bool:
        """Whether that is cheaper than its matrix. Collective."""
        if not self.is_convolution:
            return False
        assert self.quadrature.samples is not None
        space = self.embedding.space
        spacing = self._ball.spacing / self.quadrature.samples
        extents = self.geometry.extents
        slots = np.prod((extents + np.minimum(extents, self.kernel.horizon)) / spacing)
        entries = self.V.mesh.comm.allreduce(estimate_entries(space, self.kernel, self.geometry))
        nodes = space.dofmap.index_map.size_global
        return entries > max(
            self.SMALL, _PER_SLOT * slots / space.dofmap.index_map_bs + _PER_NODE * nodes
        )

    @property
    def is_wide(self) -> bool:
        """Whether the horizon is too wide for the matrix to be cheap. Collective."""
        return self.prefers_fft

    @property
    def shows_matrix(self) -> bool:
        """Whether a problem that applies it by FFT still forms its matrix for a user who asks."""
        return not self.settings.is_zero

    def operator(self) -> Convolved:
        """The term by FFT, if it is a convolution. Collective."""
        self.check()
        if self._operator is None:
            self._operator = self._create_operator()
        return self._operator

    def _create_operator(self) -> Convolved:
        assert self.quadrature.samples is not None
        spacing = self._ball.spacing / self.quadrature.samples
        fields = self.components**2 if self.tensor else self.components
        require_room_for_box(self.V.mesh.comm, self.geometry, spacing, self.kernel.horizon, fields)
        return BallOperator(self.model(), self.components)

    def uses_fft(self) -> bool:
        """Whether products are best taken by FFT now. Collective."""
        self.check()
        return (
            self.is_convolution
            and (self._operator is not None or self.prefers_fft)
            and not self.is_assembled()
        )

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The term's matrix times an array of the owned dofs, formed or not. Collective."""
        return self.convolve(values) if self.uses_fft() else super().apply(values)

    def convolve(self, values: np.ndarray) -> np.ndarray:
        """The matrix times an array by FFT, with the operator as last asked for. Collective."""
        operator = self._operator or self.operator()
        return self.embedding.from_nodes(operator.apply(self.embedding.on_nodes(values)))

    def lumped_mass(self) -> np.ndarray:
        """About ∫ φ over the body, for each owned dof. Collective."""
        body = self.body
        nodal = node_sums(self.embedding.space, body.cells, body.volumes / body.cell.size)
        return self.embedding.on_whole(nodal)

    def diagonal(self) -> np.ndarray:
        """The matrix's, by way of the operator. Collective."""
        return self.embedding.from_nodes(self.operator().diagonal())

    def rough_diagonal(self) -> np.ndarray:
        """A cheap estimate of its size. Collective."""
        return self.embedding.from_nodes(self.operator().rough_diagonal(self.typical_size()))

    def typical_size(self) -> float:
        """That of the cells which fill most of the body. Collective."""
        body = self.body
        width = body.extents.max()
        return width / quantile(self.comm, width / body.lengths, 0.5, body.volumes)

    def approximation(self) -> PETSc.Mat:
        """A new matrix α K + β M, whose factor on each wave is near the term's. Collective."""
        numbers = np.geomspace(2 / self.body.extents.max(), 2.5 / self.typical_size(), 40)
        matrix = self.stand_in()
        mass = matrix.createVecRight()
        symbol = self.operator().symbol(numbers)
        squares = numbers**2 * (3 / (self.dim + 2) if self.tensor else 1)
        if self.is_difference:
            shifts = np.geomspace(squares[0] / 100, squares[-1] * 100, 40)
            ratios = np.log(np.abs(symbol) / np.add.outer(shifts, squares))
            best = np.ptp(ratios, axis=1).argmin()
            alpha = np.exp(ratios[best].mean())
            beta = alpha * shifts[best]
        else:
            alpha, beta = 0.0, symbol.mean()
        matrix.scale(alpha)
        mass.array[:] = beta * self.lumped_mass()
        matrix.setDiagonal(mass, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def stand_in(self, volumetric: float = 0.0) -> PETSc.Mat:
        """A new sparse matrix with its null space: the classical one, tied down if u = 0 outside.

        Args:
            volumetric: λ - μ, over κ.
        """
        matrix = self._classical_term(np.ones(len(self.body.cells)), volumetric).matrix()
        space = self.embedding.space
        ties = np.zeros(len(self.held))
        if self.settings.is_zero or not self.is_difference:  # A constant then has some energy.
            ties = np.abs(self.convolve(np.ones(len(ties))) / self._tie_scale())
        if space.ufl_element().discontinuous:  # The classical matrix would not join its cells.
            ties = self.lumped_mass() / self.body.extents.max() ** 2
        matrix = self.embedding.widened(matrix)
        diagonal = matrix.createVecRight()
        diagonal.array[:] = ties
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def _tie_scale(self) -> float:
        """The term's factor on the longest wave, over the classical matrix's."""
        number = 2 / self.body.extents.max()
        return float(self.operator().symbol(np.array([number]))[0]) / number**2

    def leaking_dofs(self) -> np.ndarray:
        """Whether each owned dof is in a cell whose balls leave the body. Collective."""
        if self.uses_fft():
            return self.embedding.on_dofs(self.operator().leaking_nodes())  # type: ignore[attr-defined]
        self.update()
        return self.dofs_of(np.flatnonzero(self.leaking_cells))

    def _inputs(self) -> list[np.ndarray]:
        k = self.settings.coefficient
        if isinstance(k, fem.Function):
            return [*self.rule_inputs(), k.x.array]
        return [*self.rule_inputs(), np.frombuffer(fingerprint(k), np.uint8)]

    def _assemble(self) -> PETSc.Mat:
        model = self.model()
        if (
            model.boundary or self.quadrature.outer == "lattice"
        ):  # Other forms are checked when they are made.
            check_memory(model.V, self.kernel, self.quadrature, self.geometry)
            is_trimmed = not self.is_difference and model.boundary != "local"
            check_time(self.comm, self.kernel, self.quadrature, self.geometry, is_trimmed)
        widening = self._rule.widening
        wide = dataclasses.replace(model, ball=model.ball.widened(widening))
        A, self.leaking_cells = assembler.assemble(wide if widening > 1 else model)
        if (
            model.is_zero and self.quadrature.outer != "lattice"
        ):  # The lattice has them in its sums.
            exterior = assemble_exterior(model)
            A.axpy(1.0, exterior, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            exterior.destroy()
        if widening > 1 or self.settings.zone is not None:
            shares = np.where(self.is_classical, 1, 1 - 1 / widening)
            self._classical_term(shares * model.ball.second_moment).add_to(A, 1.0)
        return self.embedding.widened(A)

    def _classical_term(self, factors: np.ndarray, volumetric: float = 0.0) -> LocalTerm:
        """The local limit, with a factor for each of the body's cells."""
        weight = cell_function(self.V.mesh)
        set_cells(weight, self.body.cells, factors * self.coefficients(self.body))
        space = self.embedding.space
        lame = fem.Constant(space.mesh, volumetric) if volumetric else 0.0
        return LocalTerm(space, classical_form(space, self.body.axes, weight, self.tensor, lame))

    def dofs_of(self, cells: np.ndarray) -> np.ndarray:
        """Whether each owned dof is one of its own in any rank's cells. Collective."""
        return self.embedding.on_dofs(nodes_of(self.embedding.space, cells))
