"""The integrals of a UFL form that are over bonds."""

import functools
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from ..bonds.model import Settings
from ..fitting.probe import NotIntegrable
from ..fitting.written import Written, WrittenCoefficient
from ..integrands.factors import Integrand
from ..integrands.history import own_degree
from ..integrands.lowering import Direction, Expr, expanded
from ..integrands.parts import parts_of
from ..integrands.probes import WrittenIntegrands
from ..integrands.summation import Summation
from ..kernels import Kernel
from ..rules.request import Request
from ..rules.rule import Coefficient, Rule
from ..runtime.parallel import collective
from ..search.boundary import near_boundary
from ..search.cells import survey
from .local_form import require_real_terminals
from .outside import Outside
from .plan import Plan

BOND = "bond"  # The type of such an integral. DOLFINx refuses it, as it would not that of dS.
ufl.measure.register_integral_type(BOND, "dB")
_PLANS = 16  # How many a measure keeps.

type Energy = tuple[
    Expr, tuple[ufl.Argument, ...]
]  # An integrand, and its test and trial functions.


class Elements(NamedTuple):
    """What a rule has to know of an integrand's elements, as `Settings` has it."""

    degree: int = 1
    is_rough: bool = False
    points: int | None = None


class MeasureRules:
    """What a `BondMeasure` hands on to its integrals, through all of UFL's operations.

    It has a plan for each kind of elements, and for each integrand that has a kernel of its own.
    All methods are collective.

    Args:
        V: The mesh's continuous space of degree 1.
        expects_collar: Whether a ball that leaves the body is a fault, if there are constraints.
    """

    def __init__(
        self, V: fem.FunctionSpace, kernel: Kernel, settings: Settings, expects_collar: bool
    ):
        self.V = V
        self.kernel = kernel
        self.settings = settings
        self.expects_collar = expects_collar
        self._plans: dict[tuple, Plan] = {}
        self._sums: WeakKeyDictionary[Plan, tuple[Rule, Summation]] = WeakKeyDictionary()
        self._in_use: WeakSet[Plan] = WeakSet()
        request = Request(V, kernel, settings, survey(V.mesh, settings.cells))
        is_mild = request.kernel.is_integrable(V.mesh.topology.dim)
        self._follows_all = not (is_mild and kernel.is_radial) or request.covers
        if not (request.covers and (request.is_product or kernel.scale or kernel.is_infinite)):
            self.usual  # noqa: B018  (what is wrong with the settings is reported where they are given)

    @functools.cached_property
    def usual(self) -> Plan:
        """The plan for a built-in operator's integrand on the continuous space of degree 1."""
        written = WrittenCoefficient(
            self.V.mesh.comm, None, self.settings.operator == "convolution"
        )
        self._in_use.add(plan := Plan(self.V, self.kernel, self.settings, written))
        return plan

    def plan(self, elements: Elements, energies: list[Energy]) -> Plan:
        """The plan for some integrands on such elements."""
        has_points = (extract_type(own, ufl.SpatialCoordinate) for own, _ in energies)
        followed = tuple(energies) if self._follows_all or any(has_points) else ()
        if (key := (elements, followed)) == (Elements(), ()):
            return self.usual
        if (plan := self._plans.pop(key, None)) is None:
            settings = self.settings._replace(**elements._asdict())
            plan = Plan(self.V, self.kernel, settings, self.written(followed, "forward"))
            self._in_use.add(plan)
        self._plans = dict(list(self._plans.items())[1 - _PLANS :]) | {key: plan}
        return plan

    def written(self, energies: Iterable[Energy], direction: Direction) -> Written | None:
        """The integrands that are not zero, as a probe takes them."""
        mesh = self.V.mesh
        with collective(mesh.comm):
            expressions = [(expanded(*own), own[1]) for own in energies]
        integrands = [Integrand(*own, mesh, direction) for own in expressions]
        integrands = [own for own in integrands if own.lowered.terms]
        return WrittenIntegrands(mesh.comm, integrands) if integrands else None

    def summation(self, plan: Plan) -> Summation:
        """The sums over a plan's bonds, laid out again if it has chosen another rule."""
        rule = plan.update()
        if plan not in self._sums or self._sums[plan][0] is not rule:
            self._sums[plan] = rule, rule.summation(Coefficient())
        return self._sums[plan][1]

    def forget(self) -> None:
        """Makes the next use of the measure start afresh."""
        for plan in self._in_use:
            plan.forget()


class BondIntegral:
    """A form's integrals with one measure and one plan. All methods are collective.

    Args:
        energies: The integrands that the plan was chosen for.
    """

    def __init__(
        self,
        rules: MeasureRules,
        plan: Plan,
        expression: Expr,
        arguments: tuple[ufl.Argument, ...],
        energies: list[Energy],
    ):
        self.rules = rules
        self.plan = plan
        self.comm = plan.V.mesh.comm
        self._integrand = functools.cache(
            functools.partial(Integrand, expression, arguments, plan.V.mesh)
        )
        self.integrand = self._integrand(rules.summation(plan).direction)
        self._outside = None
        if plan.settings.is_zero and self._integrand("outward").lowered.terms:
            written = rules.written(energies, "outward")
            own = WrittenIntegrands(self.comm, [self._integrand("outward")])
            self._outside = Outside(plan, written or own)

    def _parts(self) -> list[tuple[Summation, Integrand]]:
        """The sums within the body and any to the outside, each with its integrand."""
        inside = self.rules.summation(self.plan)
        parts = [(inside, self._integrand(inside.direction))]
        if self._outside is not None:
            parts.append((self._outside.summation(inside.patch), self._integrand("outward")))
        return parts

    def leaking_cells(self) -> np.ndarray:
        """The owned cells whose balls leave the body."""
        rule = self.plan.update()
        geometry, norm = rule.request.geometry, self.plan.kernel.norm
        return geometry.cells[near_boundary(self.plan.V.mesh, geometry, rule.reaches(), norm)]

    def held(self) -> np.ndarray | None:
        """The owned dofs that have to be 0, since u is 0 outside and a jump has infinite energy."""
        if self._outside is None:
            return None
        return self._outside.held(self._integrand("outward"))

    def inputs(self) -> list[np.ndarray]:
        """All that its value depends on."""
        return self.plan.inputs() + self.integrand.data()

    def scalar(self) -> float:
        """A functional's value."""
        parts = self._parts()
        if self._outside is not None:
            self._outside.require_finite(self._integrand("outward"), parts[0][0].patch)
        return sum(sums.scalar(integrand) for sums, integrand in parts)

    def vector(self) -> np.ndarray:
        """A linear form's owned entries."""
        return np.sum([sums.vector(integrand) for sums, integrand in self._parts()], axis=0)

    def matrix(self) -> PETSc.Mat:
        """A bilinear form's new matrix."""
        parts = self._parts()
        self.plan.rule.require_fit_for(self._shapes_per_cell())
        A, *others = (sums.matrix(integrand) for sums, integrand in parts)
        for other in others:
            kinds = PETSc.Mat.Structure
            is_dense = self.plan.rule.is_dense  # Its pattern is too large to build again.
            A.axpy(
                1.0,
                other,
                kinds.SUBSET_NONZERO_PATTERN if is_dense else kinds.DIFFERENT_NONZERO_PATTERN,
            )
            other.destroy()
        if not np.isfinite(A.norm(PETSc.NormType.FROBENIUS)):
            raise not_finite()
        return A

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
        "a root is infinite at 0."
    )


def has_bonds(form: object) -> bool:
    """Whether this is a UFL form with an integral over bonds."""
    return isinstance(form, ufl.Form) and bool(form.integrals_by_type(BOND))


def _elements(integrand: Expr, mesh: Mesh) -> Elements:
    """What a rule has to know of an integrand's elements.

    A derivative still holds its energy here, so the two get the same rule. Data that are constant
    in each cell do not count.
    """
    functions = extract_type(integrand, ufl.classes.FormArgument)
    bases = [part.basis for f in functions for part in parts_of(f.ufl_element())]
    is_rough = any(basis.degree and not basis.is_continuous for basis in bases)
    has_gradient = bool(extract_type(apply_algebra_lowering(integrand), ufl.classes.Grad))
    points = own_degree(_energy_of(integrand)[0], mesh.basix_cell())
    return Elements(max([1, *(basis.degree for basis in bases)]), is_rough or has_gradient, points)


def _energy_of(integrand: Expr) -> Energy:
    """What an integrand is the derivative of, or else the integrand."""
    while isinstance(integrand, ufl.classes.CoefficientDerivative):
        integrand = integrand.ufl_operands[0]
    return integrand, tuple(sorted(extract_type(integrand, ufl.Argument), key=ufl.Argument.number))


def _integral(
    rules: MeasureRules, elements: Elements, integrands: list[Expr], arguments: tuple
) -> BondIntegral | None:
    """The sum of some integrands, unless it is zero. Its rule is that of their energies."""
    with collective(rules.V.mesh.comm):
        whole = sum(expanded(own, arguments) for own in integrands)
    if isinstance(whole, ufl.classes.Zero):
        return None
    energies = list(map(_energy_of, integrands))
    # An energy may be infinite by a constant, and terms may be so one by one.
    with suppress(NotIntegrable):
        return BondIntegral(rules, rules.plan(elements, energies), whole, arguments, energies)
    energies = [(whole, arguments)]
    return BondIntegral(rules, rules.plan(elements, energies), whole, arguments, energies)


def split_form(form: ufl.Form) -> tuple[list[BondIntegral], ufl.Form | None]:
    """A form's integrals over bonds, by measure, and the rest. What is zero is left out."""
    if not has_bonds(form):
        return [], None if form.empty() else form
    integrands: dict[tuple[MeasureRules, Elements], list[Expr]] = {}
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
        with collective(rules.V.mesh.comm):
            require_real_terminals(integral.integrand(), "A value in a bond's integrand")
            elements = _elements(integral.integrand(), rules.V.mesh)
        integrands.setdefault((rules, elements), []).append(integral.integrand())
    bonds = [_integral(*key, own, form.arguments()) for key, own in integrands.items()]
    rest = ufl.Form([integral for integral in form.integrals() if integral.integral_type() != BOND])
    rest = rest if rest.empty() else expand_derivatives(rest)
    return [
        own for own in bonds if own and own.integrand.lowered.terms
    ], None if rest.empty() else rest
