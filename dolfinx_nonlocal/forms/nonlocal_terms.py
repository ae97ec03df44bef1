"""The summand of a form that is made of bonds."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.grading import quantile
from ..bonds.model import Model, Settings
from ..fitting.written import WrittenCoefficient
from ..fourier.operators import Convolved
from ..kernels import Kernel
from ..quadrature import Quadrature
from ..rules.rule import Coefficient, Rule
from ..runtime.entities import cell_function, cell_values, node_sums, nodes_of, set_cells
from ..runtime.parallel import anywhere, require_finite
from ..search.boundary import boundary_nodes, near_boundary
from ..search.cells import Geometry
from .classical import classical_form
from .embedding import Embedding
from .plan import Plan
from .terms import LocalTerm, Term

_ENOUGH = 0.97  # Of δ, the collar that passes, since straight facets cut into a curved one.


class NonlocalTerm(Term):
    """An operator's bonds, for a unit material constant.

    Attributes:
        embedding: The space that it is assembled on, within that of its form.
        rule: Its plan's rule, as `check` has left it.
        unseen: The owned dofs that a lattice hardly sees, and leaves to the collar's constraint.
        leaking_cells: Once assembled, whether each owned cell's balls leave the body.
    """

    plan: Plan

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel, settings: Settings):
        super().__init__(V)
        self.bonds = self
        self.comm = V.mesh.comm
        self.dim = V.mesh.topology.dim
        self.tensor = settings.operator == "peridynamics"
        self.is_difference = settings.operator != "convolution"
        self.embedding = Embedding(V, not self.tensor)
        self.components = self.embedding.components
        self.settings = settings._replace(
            components=self.components, is_rough=V.ufl_element().discontinuous
        )
        k = settings.coefficient if settings.has_function else None
        self._written = WrittenCoefficient(self.comm, k, not self.is_difference)
        self.leaking_cells = np.empty(0, bool)
        self.plan = Plan(self.embedding.space, kernel, self.settings, self._written)
        self._adopt(self.plan.rule)
        self.check()

    def _adopt(self, rule: Rule) -> None:
        space, request = self.embedding.space, rule.request
        is_dg = space.ufl_element().discontinuous
        # With a very singular kernel, a function that jumps has infinite energy.
        has_trace = self.is_difference and not request.kernel.is_integrable(self.dim, power=1)
        if has_trace and is_dg:
            raise ValueError(
                "The kernel is too singular for a discontinuous space: from the order s = 1/2 on, "
                "a jump has infinite energy. Use the continuous space ('Lagrange', 1)."
            )
        nodes = np.zeros(0, bool)
        if has_trace and self.settings.is_zero:
            is_singular = request.kernels.exponents(request.kernels.rows) <= -self.dim - 1
            nodes = boundary_nodes(space, self.body) & nodes_of(space, self.body.cells[is_singular])
        self._held = self.embedding.on_dofs(nodes)
        self.unseen = self.embedding.on_dofs(rule.unseen)
        self._has_operator = False
        self.rule = rule

    @property
    def kernel(self) -> Kernel:
        """A radial kernel that reaches as far as any cell's, and is as singular."""
        return self.rule.request.kernel

    @property
    def body(self) -> Geometry:
        """The nonlocal cells, and the classical cells beyond a zone."""
        return self.plan.body

    @property
    def geometry(self) -> Geometry:
        """The nonlocal cells."""
        return self.rule.request.geometry

    @property
    def quadrature(self) -> Quadrature:
        """The settings in use, with the defaults filled in."""
        return self.rule.quadrature

    def forget(self) -> None:
        """Makes the next use start afresh, from the ball's weights and compiling k(x, y)."""
        super().forget()
        self._written.forget()
        self.plan.forget()

    def held(self) -> np.ndarray:
        """The owned dofs on a zero boundary, if a jump there has infinite energy. Collective."""
        if self.settings.is_zero:
            self.check()
        return self._held

    def model(self) -> Model:
        """The term with its current data, if those are valid. Collective."""
        coefficient = self.check()
        return self.rule.model(coefficient)

    def check(self) -> Coefficient:
        """Brings the rule up to date, and returns the coefficient if that is valid. Collective."""
        if self.plan.update() is not self.rule:
            self._adopt(self.plan.rule)
        if self.rule.has_ball:
            self.rule.ball  # noqa: B018  (it raises if its weights do not exist)
        k = self.settings.coefficient
        if isinstance(k, fem.Function):
            require_finite(self.comm, self.coefficients(self.body), "The coefficient")
            if anywhere(self.comm, (self.coefficients(self.body) < 0).any()):
                raise ValueError("The coefficient is negative in some cells; it must be 0 or more.")
            return Coefficient(cell_values=self.coefficients(self.geometry))
        return Coefficient(function=self._written.function())

    def coefficients(self, geometry: Geometry) -> np.ndarray:
        """A ("DG", 0) coefficient in a geometry's cells, or else ones."""
        k = self.settings.coefficient
        is_cellwise = isinstance(k, fem.Function)
        return cell_values(k, geometry.cells) if is_cellwise else np.ones(len(geometry.cells))

    @property
    def is_classical(self) -> np.ndarray:
        """Whether each of the body's cells lies beyond the zone."""
        return ~np.isin(self.body.cells, self.geometry.cells)

    @property
    def is_plain(self) -> bool:
        """Whether it acts on the whole of a continuous space."""
        is_part = self.V.component() or self.settings.cells is not None
        return not (is_part or self.V.ufl_element().discontinuous)

    def operator(self) -> Convolved:
        """The term by FFT, if its rule supports that. Collective."""
        self.check()
        operator = self.rule.operator
        self._has_operator = True
        return operator

    def uses_fft(self) -> bool:
        """Whether products are best taken by FFT now. Collective."""
        self.check()
        is_wanted = self.rule.supports_fft and (self._has_operator or self.rule.prefers_fft())
        return is_wanted and not self.is_assembled()

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The term's matrix times an array of the owned dofs, formed or not. Collective."""
        return self.convolve(values) if self.uses_fft() else super().apply(values)

    def convolve(self, values: np.ndarray) -> np.ndarray:
        """The matrix times an array by FFT, with the operator as last asked for. Collective."""
        return self.embedding.from_nodes(self.rule.operator.apply(self.embedding.on_nodes(values)))

    def lumped_mass(self) -> np.ndarray:
        """About ∫ φ over the body, for each owned dof. Collective."""
        body = self.body
        nodal = node_sums(self.embedding.space, body.cells, body.volumes / body.cell.size)
        return self.embedding.on_whole(nodal)

    def diagonal(self) -> np.ndarray:
        """The matrix's diagonal, by way of the FFT's operator. Collective."""
        return self.embedding.from_nodes(self.operator().diagonal())

    def rough_diagonal(self) -> np.ndarray:
        """A cheap estimate of that diagonal. Collective."""
        return self.embedding.from_nodes(self.operator().rough_diagonal(self.typical_size()))

    def typical_size(self) -> float:
        """The median cell size by volume. Collective."""
        body = self.body
        width = body.extents.max()
        return width / quantile(self.comm, width / body.lengths, 0.5, body.volumes)

    def approximation(self) -> PETSc.Mat:
        """A new matrix α K + β M, whose factor on each wave is near the term's. Collective."""
        numbers = np.geomspace(2 / self.body.extents.max(), 2.5 / self.typical_size(), 40)
        matrix = self.classical_matrix()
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

    def classical_matrix(self, volumetric: float = 0.0) -> PETSc.Mat:
        """A new sparse matrix with its null space: the classical one, tied down if u = 0 outside.

        Args:
            volumetric: λ - μ, over κ.
        """
        matrix = self._classical_term(np.ones(len(self.body.cells)), volumetric).matrix()
        space = self.embedding.space
        ties = np.zeros(len(self._held))
        if self.settings.is_zero or not self.is_difference:  # A constant then has some energy.
            ties = np.abs(self.apply(np.ones(len(ties))) / self.classical_factor())
        if space.ufl_element().discontinuous:  # The classical matrix would not join its cells.
            ties = self.lumped_mass() / self.body.extents.max() ** 2
        matrix = self.embedding.widened(matrix)
        diagonal = matrix.createVecRight()
        diagonal.array[:] = ties
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def classical_factor(self) -> float:
        """The term's factor on the longest wave, over the classical matrix's. Collective."""
        if self.rule.has_ball and not self.uses_fft():
            return self.rule.ball.second_moment
        number = 2 / self.body.extents.max()
        return float(self.operator().symbol(np.array([number]))[0]) / number**2

    def missing_collar(self, fixed: np.ndarray) -> str:
        """The horizon, if balls leave the body from dofs that are not fixed. Collective."""
        if self.expects_collar(fixed) and anywhere(
            self.comm, (self._leaking_dofs() & ~fixed).any()
        ):
            return f"the horizon δ = {self.kernel.horizon:g}"
        return ""

    def expects_collar(self, fixed: np.ndarray) -> bool:
        """Whether its balls are meant to stay in the body, given the fixed dofs. Collective."""
        if not anywhere(self.comm, not self.settings.free_boundary):
            return False
        # The constraints may all be on other parts of a mixed space.
        is_part = bool(self.V.component())
        return not is_part or anywhere(self.comm, (self.dofs_of(self.geometry.cells) & fixed).any())

    def _leaking_dofs(self) -> np.ndarray:
        """Whether each owned dof is in a cell whose balls leave the body. Collective."""
        if not self.rule.has_ball:
            reach = _ENOUGH * self.rule.request.reaches
            is_near = near_boundary(self.V.mesh, self.body, reach, self.kernel.norm)
            return self.dofs_of(self.body.cells[is_near])
        if self.uses_fft():
            return self.embedding.on_dofs(self.operator().leaking_nodes())  # type: ignore[attr-defined]
        self.update()
        return self.dofs_of(np.flatnonzero(self.leaking_cells))

    def inputs(self) -> list[np.ndarray]:
        k = self.settings.coefficient
        if isinstance(k, fem.Function):
            return [*self.plan.inputs(), k.x.array]
        return [*self.plan.inputs(), *self._written.parameters()]

    def _assemble(self) -> PETSc.Mat:
        coefficient = self.check()
        if self.rule.may_need_no_matrix:  # Other rules were checked when they were chosen.
            self.rule.require_affordable()
        A, self.leaking_cells = self.rule.matrix(coefficient)
        widening = self.quadrature.widening
        if widening > 1 or self.settings.zone is not None:
            shares = np.where(self.is_classical, 1, 1 - 1 / widening)
            self._classical_term(shares * self.rule.ball.second_moment).add_to(A, 1.0)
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
