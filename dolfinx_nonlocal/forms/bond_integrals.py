"""The integrals of a UFL form that are over bonds."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from ..assembly.sizing import estimate_entries, require_room
from ..bonds.model import Settings
from ..integrands.factors import Integrand
from ..integrands.layout import MeasureLayout
from ..integrands.lowering import Expr, expanded
from ..integrands.matrices import integrate_matrix
from ..integrands.parts import parts_of
from ..integrands.probes import Probe
from ..integrands.vectors import integrate_scalar, integrate_vector
from ..kernels import Kernel
from ..rules.rule import Coefficient, Rule
from ..runtime.parallel import collective
from ..search.boundary import near_boundary
from .local_form import require_real_terminals
from .plan import Plan

BOND = "bond"  # The type of such an integral. DOLFINx refuses it, as it would not that of dS.
_BYTES = 48  # For each entry, while a matrix is assembled.


class MeasureRules:
    """What a `BondMeasure` hands on to its integrals, through all of UFL's operations.

    It has a plan for each kind of elements in the integrands. All methods are collective.

    Args:
        V: The mesh's continuous space of degree 1.
        expects_collar: Whether a ball that leaves the body is a fault, if there are constraints.
    """

    def __init__(
        self, V: fem.FunctionSpace, kernel: Kernel, settings: Settings, expects_collar: bool
    ):
        self.expects_collar = expects_collar
        self.usual = Plan(V, kernel, settings)
        self._plans = {(1, False): self.usual}
        self._layouts: dict[Plan, tuple[Rule, MeasureLayout]] = {}

    def plan(self, degree: int, is_rough: bool) -> Plan:
        """The plan for elements of up to this degree, which are rough as `Settings` has it."""
        if (degree, is_rough) not in self._plans:
            settings = self.usual.settings._replace(degree=degree, is_rough=is_rough)
            self._plans[degree, is_rough] = Plan(self.usual.V, self.usual.kernel, settings)
        return self._plans[degree, is_rough]

    def layout(self, plan: Plan) -> MeasureLayout:
        """A plan's layout, rebuilt if the mesh has moved or the kernel has changed."""
        rule = plan.update()
        if plan not in self._layouts or self._layouts[plan][0] is not rule:
            layout = MeasureLayout(rule.model(Coefficient()), rule.direction, rule.batches)
            self._layouts[plan] = rule, layout
        return self._layouts[plan][1]

    def forget(self) -> None:
        """Makes the next use of the measure start afresh."""
        for plan in self._plans.values():
            plan.forget()


class BondIntegral:
    """A form's integrals with one measure and one plan. All methods are collective."""

    def __init__(
        self, rules: MeasureRules, plan: Plan, expression: Expr, arguments: tuple[ufl.Argument, ...]
    ):
        self.rules = rules
        self.plan = plan
        self.comm = plan.V.mesh.comm
        self._written = expression, arguments
        self.integrand = Integrand(*self._written, rules.layout(plan))
        self._is_probed = False
        self._calls = 0

    def _layout(self) -> MeasureLayout:
        """The plan's layout, once the integrand has been tried with data that show anything."""
        layout = self.rules.layout(self.plan)
        if layout.direction != self.integrand.direction:  # A mesh that moves may get another rule.
            self.integrand = Integrand(*self._written, layout)
        if not self._is_probed and (self._calls + 1).bit_count() == 1:  # Ever more rarely.
            probe = Probe(self.integrand, layout)
            is_integrable = probe.require_integrable()
            is_resolved = not self.plan.rule.has_ball or probe.warn_if_unresolved()
            self._is_probed = is_integrable and is_resolved
        self._calls += 1
        return layout

    def leaking_cells(self) -> np.ndarray:
        """The owned cells whose balls leave the body."""
        model = self.rules.layout(self.plan).model
        norm = model.ball.kernel.norm
        reach = np.linalg.norm(model.ball.offsets, norm, axis=1).max() * (1 - 1e-6)
        return model.geometry.cells[near_boundary(model.V.mesh, model.geometry, reach, norm)]

    def inputs(self) -> list[np.ndarray]:
        """All that its value depends on."""
        return self.plan.inputs() + self.integrand.data()

    def scalar(self) -> float:
        """A functional's value."""
        return integrate_scalar(self.integrand, self._layout())

    def vector(self) -> np.ndarray:
        """A linear form's owned entries."""
        return integrate_vector(self.integrand, self._layout())

    def matrix(self) -> PETSc.Mat:
        """A bilinear form's new matrix."""
        layout = self._layout()
        model = layout.model
        test, trial = (self._dofs_per_cell(number) for number in range(2))
        nodes = model.V.dofmap.index_map.size_global / self._cell_count()
        entries = estimate_entries(model.V, model.ball.kernel, model.geometry)
        entries *= test * trial / nodes**2
        cure = "Use a smaller horizon, a coarser mesh or more machines."
        require_room(self.comm, _BYTES * entries, "The matrix of a bond integral", cure)
        self.plan.rule.require_fit_for(self._shapes_per_cell())
        A = integrate_matrix(self.integrand, layout, entries)
        if not np.isfinite(A.norm(PETSc.NormType.FROBENIUS)):
            raise not_finite()
        return A

    def _cell_count(self) -> int:
        mesh = self.plan.V.mesh
        return mesh.topology.index_map(mesh.topology.dim).size_global

    def _dofs_per_cell(self, number: int) -> float:
        """The mean number, of the parts of the test or the trial space that it acts on."""
        V = self.integrand.spaces[number]
        share = sum(len(part.dofs) for part in self.integrand.parts(number)) / V.ufl_element().dim
        return share * V.dofmap.index_map.size_global * V.dofmap.index_map_bs / self._cell_count()

    def _shapes_per_cell(self) -> float:
        """How many trial functions a cell adds beyond those of the continuous space of degree 1."""
        cell = self.plan.body.cell
        bases = [part.basis for part in self.integrand.parts(1)]
        # A continuous element has about one dof for each of its small cubes.
        return max(
            (b.degree > 1) * b.degree**cell.dim * cell.volume if b.is_continuous else b.size
            for b in bases
        )


def not_finite() -> ValueError:
    """The error for an integral that has come to NaN or infinity."""
    return ValueError(
        "A bond's integrand is NaN or infinite. Check its data, and check it for a division by "
        "zero, or a root or logarithm of a negative number, in the collar too. The derivative of "
        "a root is infinite at 0. If the horizon covers the mesh, y may be x unless inner is set."
    )


def has_bonds(form: object) -> bool:
    """Whether this is a UFL form with an integral over bonds."""
    return isinstance(form, ufl.Form) and bool(form.integrals_by_type(BOND))


def _elements(integrand: Expr) -> tuple[int, bool]:
    """The highest degree of an integrand's elements, and whether it may jump between cells.

    A derivative still holds its energy here, so the two get the same rule. Data that are constant
    in each cell do not count.
    """
    functions = extract_type(integrand, ufl.classes.FormArgument)
    bases = [part.basis for f in functions for part in parts_of(f.ufl_element())]
    is_rough = any(basis.degree and not basis.is_continuous for basis in bases)
    has_gradient = bool(extract_type(apply_algebra_lowering(integrand), ufl.classes.Grad))
    return max([1, *(basis.degree for basis in bases)]), is_rough or has_gradient


def split_form(form: ufl.Form) -> tuple[list[BondIntegral], ufl.Form | None]:
    """A form's integrals over bonds, by measure, and the rest. What is zero is left out."""
    if not has_bonds(form):
        return [], form
    integrands: dict[tuple[MeasureRules, Plan], Expr] = {}
    for integral in form.integrals_by_type(BOND):
        rules = integral.subdomain_data()
        if (
            not isinstance(rules, MeasureRules)
            or integral.metadata()
            or integral.subdomain_id() != "everywhere"
        ):
            raise ValueError(
                "An integral over bonds takes no subdomain or metadata. Give its BondMeasure "
                "cells= or quadrature= instead."
            )
        with collective(rules.usual.V.mesh.comm):
            require_real_terminals(integral.integrand(), "A value in a bond's integrand")
            own = expanded(integral.integrand(), form.arguments())
            elements = _elements(integral.integrand())
        key = rules, rules.plan(*elements)
        integrands[key] = integrands.get(key, 0) + own
    bonds = [BondIntegral(*key, own, form.arguments()) for key, own in integrands.items()]
    rest = ufl.Form([integral for integral in form.integrals() if integral.integral_type() != BOND])
    rest = rest if rest.empty() else expand_derivatives(rest)
    return [own for own in bonds if own.integrand.lowered.terms], None if rest.empty() else rest
