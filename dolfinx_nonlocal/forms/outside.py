"""The part of an integral over bonds that has one end outside the body."""

import numpy as np
from dolfinx import la

from ..bonds.batch import Leaving
from ..fitting.probe import Probe
from ..fitting.written import Written
from ..integrands.factors import Integrand
from ..integrands.summation import OutsideSummation
from ..rules.rule import Rule
from ..runtime.parallel import anywhere
from ..runtime.watch import Watch
from ..search.boundary import outer_facets
from ..search.halo import Patch
from .plan import Plan


class Outside:
    """The bonds of `boundary="zero"`. All methods are collective.

    Args:
        written: The integrand on those bonds.
    """

    def __init__(self, plan: Plan, written: Written):
        self._plan = plan
        self._written = written
        self._parameters = Watch(plan.V.mesh.comm)
        # These are as `_update` has left them.
        self._rule: Rule | None = None
        self._sums: OutsideSummation | None = None
        self._probe: Probe
        self._traces: tuple[np.ndarray, np.ndarray]

    def _update(self) -> Rule:
        """Tries the integrand again if the rule or a parameter has changed."""
        rule, parameters = self._plan.update(), self._written.parameters()
        if self._parameters.differs(parameters) or rule is not self._rule:
            self._sums = self._rule = None
            self._probe = Probe(self._written, rule.request.kernels, rule.request.geometry)
            self._traces = self._infinite_jumps(self._probe)
            self._rule = rule
            self._parameters.note(parameters)
        return rule

    def summation(self, patch: Patch) -> OutsideSummation:
        """The sums over those bonds, from the patch of the plan's current rule."""
        rule = self._update()
        if self._sums is None:
            batches = rule.leaving(patch, self._probe)
            self._sums = OutsideSummation(self._plan.V, rule.request.geometry, patch, batches)
        return self._sums

    def _infinite_jumps(self, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
        """The facets on which a jump has infinite energy: their cells, and a point on each."""
        geometry, kernels = probe.geometry, probe.kernels
        orders = probe.cell_orders()
        rates = kernels.exponents(kernels.rows) + (np.inf if orders is None else orders)
        cells, vertices = outer_facets(self._plan.V.mesh, geometry)
        basis = np.zeros((len(cells), geometry.cell.size))
        shares = np.sqrt(np.arange(2, 2 + vertices.shape[1]))
        np.put_along_axis(basis, vertices, shares / shares.sum(), axis=1)
        is_infinite = rates[cells] <= -probe.dim - 1 + 1e-9
        points = basis[is_infinite] @ geometry.cell.vertices
        return cells[is_infinite], points

    def held(self, integrand: Integrand) -> np.ndarray:
        """Whether each owned dof of a bilinear form's trial function lies on such a facet."""
        self._update()
        cells, points = self._traces
        dofmap = integrand.spaces[1].dofmap
        marks = la.vector(dofmap.index_map, dofmap.index_map_bs)
        for part in integrand.parts(1):
            nodes, blocks = np.divmod(part.dofs, dofmap.bs)
            dofs = dofmap.bs * dofmap.list[self._plan.body.cells[cells]][:, nodes] + blocks
            marks.array[dofs[np.abs(part.basis.values(points)) > 1e-9]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        return marks.array[: dofmap.index_map.size_local * dofmap.index_map_bs] > 0

    def require_finite(self, integrand: Integrand, patch: Patch) -> None:
        """Raises unless a functional's integrand vanishes on those facets."""
        self._update()
        cells, points = self._traces
        geometry = self._plan.body
        if not anywhere(self._plan.V.mesh.comm, len(cells) > 0):
            return
        places, cell = np.argsort(patch.order), geometry.cell
        middles = np.tile(cell.vertices.mean(axis=0), (len(places), 1))
        means = []
        for own, where in (places[cells], points), (places, middles):
            offsets = np.full((len(own), 1, 1, cell.dim), geometry.extents.min() / 100)
            weights = np.full((len(own), 1, 1), 1 / self._plan.V.mesh.comm.allreduce(len(own)))
            bonds = [Leaving(own, cell.tabulate(where)[0][:, None], offsets, weights)][: len(own)]
            sums = OutsideSummation(self._plan.V, geometry, patch, bonds)
            means.append(abs(sums.scalar(integrand)))
        if means[0] > 1e-6 * means[1]:
            raise ValueError(
                "The integral is infinite: with boundary='zero' and so singular a kernel, a "
                "function has to be 0 on the boundary. Set it to 0 there, or leave boundary out."
            )
