"""The integrals of a UFL form that are over bonds."""

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ..assembly.sizing import estimate_entries, require_room
from ..integrands.factors import Integrand
from ..integrands.layout import Layout
from ..integrands.lowering import Expr, expanded
from ..integrands.matrices import integrate_matrix
from ..integrands.probes import Probe
from ..integrands.vectors import integrate_scalar, integrate_vector
from ..runtime.checks import warn
from ..runtime.parallel import anywhere, collective
from ..search.boundary import near_boundary
from .local_form import require_real_terminals
from .nonlocal_terms import NonlocalTerm

BOND = "bond"  # The type of such an integral. DOLFINx refuses it, as it would not that of dS.
_BYTES = 48  # For each entry, while a matrix is assembled.


class BondRule:
    """What a `BondMeasure` hands on to its integrals, through all of UFL's operations.

    Args:
        plan: A term of degree 1, which chooses the rule.
        expects_collar: Whether a ball that leaves the body is a fault, if there are constraints.
    """

    def __init__(self, plan: NonlocalTerm, expects_collar: bool):
        self.plan = plan
        self.expects_collar = expects_collar
        self._layout: Layout | None = None

    def layout(self) -> Layout:
        """The layout, rebuilt if the mesh has moved or the kernel has changed. Collective."""
        model = self.plan.model()
        if self._layout is None or self._layout.model.geometry is not model.geometry:
            self._layout = Layout(model, is_open=self.plan.settings.quadrature.outer is None)
        return self._layout

    def leaking_cells(self) -> np.ndarray:
        """The owned cells whose balls leave the body. Collective."""
        model = self.layout().model
        norm = model.ball.kernel.norm
        reach = np.linalg.norm(model.ball.offsets, norm, axis=1).max() * (1 - 1e-6)
        return model.geometry.cells[near_boundary(model.V.mesh, model.geometry, reach, norm)]


class BondIntegral:
    """All of a form's integrals with one measure. All methods are collective."""

    def __init__(self, rule: BondRule, expression: Expr, arguments: tuple[ufl.Argument, ...]):
        self.rule = rule
        self.comm = rule.plan.comm
        self.integrand = Integrand(expression, arguments, rule.layout())
        self._is_probed = False
        self._calls = 0
        if self.integrand.direction == "mean" and self.integrand.degree > 1:
            raise ValueError(
                "outer='exact' has too few points for elements above degree 1. Use a Gauss degree."
            )

    def _layout(self) -> Layout:
        """The measure's, once the integrand has been tried with data that show anything."""
        layout = self.rule.layout()
        if not self._is_probed and (self._calls + 1).bit_count() == 1:  # Ever more rarely.
            probe = Probe(self.integrand, layout)
            self._is_probed = probe.require_integrable() & probe.warn_if_unresolved()
        self._calls += 1
        return layout

    def inputs(self) -> list[np.ndarray]:
        """All that its value depends on."""
        return self.rule.plan.rule_inputs() + self.integrand.data()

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
        if model.quadrature.outer == "lattice":
            self._check_lattice(layout)
        A = integrate_matrix(self.integrand, layout, entries)
        if not np.isfinite(A.norm(PETSc.NormType.FROBENIUS)):
            raise not_finite()
        return A

    def _cell_count(self) -> int:
        mesh = self.rule.plan.V.mesh
        return mesh.topology.index_map(mesh.topology.dim).size_global

    def _dofs_per_cell(self, number: int) -> float:
        """The mean number, of the parts of the test or the trial space that it acts on."""
        V = self.integrand.spaces[number]
        share = sum(len(part.dofs) for part in self.integrand.parts(number)) / V.ufl_element().dim
        return share * V.dofmap.index_map.size_global * V.dofmap.index_map_bs / self._cell_count()

    def _check_lattice(self, layout: Layout) -> None:
        """Warns if the lattice, which suits continuous elements of degree 1, is too coarse."""
        model = layout.model
        cell = model.geometry.cell
        assert model.quadrature.samples is not None
        bases = [part.basis for part in self.integrand.parts(1)]
        # A continuous element has about one dof for each of its small cubes.
        dofs = max(
            (b.degree > 1) * b.degree**cell.dim * cell.volume if b.is_continuous else b.size
            for b in bases
        )
        points = (
            model.geometry.volumes * (model.quadrature.samples / model.ball.spacing) ** cell.dim
        )
        if anywhere(self.comm, (points < 2 * dofs).any()):
            warn(
                "The lattice has fewer than two points for each dof of some cells, so the matrix "
                f"may be singular. Raise Quadrature.samples above {model.quadrature.samples}."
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


def split_form(form: ufl.Form) -> tuple[list[BondIntegral], ufl.Form | None]:
    """A form's integrals over bonds, by measure, and the rest. What is zero is left out."""
    if not has_bonds(form):
        return [], form
    integrands: dict[BondRule, Expr] = {}
    for integral in form.integrals_by_type(BOND):
        rule = integral.subdomain_data()
        if (
            not isinstance(rule, BondRule)
            or integral.metadata()
            or integral.subdomain_id() != "everywhere"
        ):
            raise ValueError(
                "An integral over bonds takes no subdomain or metadata. Give its BondMeasure "
                "cells= or quadrature= instead."
            )
        with collective(rule.plan.comm):
            require_real_terminals(integral.integrand(), "A value in a bond's integrand")
            integrands[rule] = integrands.get(rule, 0) + expanded(
                integral.integrand(), form.arguments()
            )
    bonds = [BondIntegral(rule, own, form.arguments()) for rule, own in integrands.items()]
    rest = ufl.Form([integral for integral in form.integrals() if integral.integral_type() != BOND])
    rest = rest if rest.empty() else expand_derivatives(rest)
    return [own for own in bonds if own.integrand.lowered.terms], None if rest.empty() else rest
