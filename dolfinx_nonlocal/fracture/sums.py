"""The forces and the energy of all of a rank's bonds, in a given state of damage."""

from typing import NamedTuple

import numpy as np

from ..forms.nonlocal_terms import NonlocalTerm
from ..runtime.parallel import anywhere, collective
from ..search.walls import Walls
from . import patch
from .dilatation import CellDilatation, NodalDilatation
from .joints import Joints
from .laws.law import Law
from .links import History
from .onsets import Onsets
from .parts import Extras, lay_out
from .strain import Deformation
from .tracked import Tracked


class Trial(NamedTuple):
    """The bonds' answer to a displacement, with what yields to it. Nothing of it is final yet."""

    u: np.ndarray
    forces: np.ndarray


class BondSums:
    """Bonds with the energy κ/2 Σ w |z|² k r e² + (λ - μ)/2 ∫ θ², where r is the secant f/e.

    θ is a cell's mean of Σ w |z|² √k r e. Elastic bonds are bits on the lattice, and elastic stubs
    are moduli. Those that leave the elastic range are tracked one by one. All methods that take a
    displacement u, as an array of the owned dofs, are collective.

    If it `is_heated`, u goes on with each owned cell's free strain times δ, which is a length too.
    The forces then stay linear in u, and go on with those that do work on these entries.

    Args:
        term: The bonds, with a lattice rule.
        cracks: Walls that no bond crosses.
        unbreakable: Owned cells.
        band: The width of a crack, as the law takes it.

    Attributes:
        cells: The owned cells, classical ones included.
        zone: Those of them that have bonds.
    """

    def __init__(
        self,
        term: NonlocalTerm,
        law: Law,
        cracks: list[Walls],
        unbreakable: np.ndarray,
        band: float,
        extras: Extras,
    ):
        self.term = term
        self.law = law
        self.extras = extras
        self.comm = term.comm
        self.V = term.V
        self.dim = term.geometry.cell.dim
        self.cells = term.body.cells
        self.zone = term.geometry.cells
        self.parts = parts = lay_out(term, cracks, extras, law.parameters.get("strength"))
        self.layout = parts.layout
        self.ball = parts.layout.model.ball
        self.elastic = parts.elastic
        self.stubs = parts.stubs
        self.tracked = Tracked(law, self.ball.offsets, term.geometry.cell.size)
        self.onsets = Onsets(term, parts, law, unbreakable, band)
        self.joints = Joints(term, parts, extras.has_joints)
        self._dofs = parts.layout.dofs
        self._cells = parts.layout.cells
        self._dilatation = CellDilatation(parts.moments)
        if term.settings.boundary == "local":
            patch.correct(term, parts)
            self._dilatation = NodalDilatation(term, parts)
        self._final = Deformation(np.zeros_like(self._dofs.values))  # The last that was committed.
        self._is_crushed = False
        self.modulus, self.volumetric, self.is_linear = 1.0, 0.0, False
        self.state = self._final  # The last that was evaluated.
        self._trial: Trial | None = None  # The one that the parts' arrays are still for.
        self._dilatation_sums = np.empty(0)
        self.pressures: np.ndarray | None = None
        self.is_heated = self.has_joints = False

    def deformation(self, u: np.ndarray) -> Deformation:
        """The state on the halos, until the next call."""
        if not self.is_heated:
            return Deformation(self._dofs.share(u))
        lengths = u[self._dofs.owned * self._dofs.values.shape[1] :]
        expansion = self._cells.share(lengths)[:, 0] / self.term.kernel.horizon
        return Deformation(self._dofs.share(u), expansion)

    def forces(self, u: np.ndarray) -> np.ndarray:
        """The forces on the owned dofs if nothing yields."""
        return self._forces(self.deformation(u), self.is_linear, None)

    def stiffness(self, u: np.ndarray) -> np.ndarray:
        """The forces of a small displacement of the nodes, with all cracks closed, negated."""
        return -self._forces(Deformation(self._dofs.share(u)), True, None, is_closed=True)

    def _forces(
        self,
        state: Deformation,
        is_linear: bool,
        limits: np.ndarray | None,
        is_closed: bool = False,
    ) -> np.ndarray:
        forces = self.parts.forces.values
        forces[:] = 0
        self._deform(state, is_linear, limits)
        # The first sum over the lattice is what finds the bonds beyond their limits.
        if self.volumetric == 0:
            self.elastic.add_forces(None, forces)
            self._respond(limits is not None, is_closed)
            self.pressures = None
        else:
            self._find_pressures(limits is not None, is_closed)
            self.elastic.add_forces(self.pressures, forces)
        of_stubs = self.stubs.traces  # Empty, unless it is replaced.
        of_tracked = np.empty(0)
        if len(self.stubs.sites):
            nodal = None if self.pressures is None else self._dilatation.at_stubs()
            of_stubs = self.stubs.add_forces(self.pressures, nodal, forces)
        if len(self.tracked):
            of_tracked = self.tracked.tensions(self.pressures)
            self.tracked.spread(of_tracked, self.tracked.slopes, forces)
        of_joints = np.zeros(len(self.joints.cells))
        if self.has_joints:
            of_joints = self.joints.add_forces(state, is_linear, is_closed, forces)
        on_dofs = 2 * self.modulus * self.parts.forces.collect()
        if state.expansion is None:
            return on_dofs
        # The energy that each owned cell sets free as it expands.
        sums, links = self._cells.values, self.tracked.links
        sums[:, 0] = np.bincount(self.joints.cells, of_joints, len(sums))
        of_stubs = 2 * self.stubs.sites.is_diagonal @ of_stubs
        for cells, values in zip(
            (self.stubs.cells, links.start, links.end),
            (of_stubs, of_tracked, of_tracked),
            strict=True,
        ):
            sums[:, 0] += np.bincount(cells, values, len(sums))
        self.elastic.add_tensions(self.pressures, sums)
        slope = 1 if is_linear else 1 + state.expansion[: self._cells.owned]
        on_cells = self.modulus / self.term.kernel.horizon * slope * self._cells.collect()
        return np.concatenate([on_dofs, on_cells])

    def _deform(self, state: Deformation, is_linear: bool, limits: np.ndarray | None) -> None:
        self.state = state
        self._trial = None
        self.elastic.is_linear = is_linear
        self.elastic.deform(self.state, limits)
        if len(self.stubs.sites):
            self.stubs.deform(self.state, is_linear)
            if limits is not None and (freed := self.stubs.let_go(limits)):
                self.elastic.freed.append(freed)

    def _respond(self, may_yield: bool, is_closed: bool = False) -> None:
        """Applies the law to the tracked bonds, the newly freed among them."""
        with collective(self.comm):
            self._track_freed()
            if len(tracked := self.tracked):
                self._is_crushed |= tracked.deform(self.state, self.elastic.is_linear)
                is_smooth = self.is_linear and not is_closed
                tracked.respond(self.onsets.material if may_yield else None, is_smooth)
                if is_closed:
                    tracked.secants[:] = 1

    def _track_freed(self) -> None:
        while self.elastic.freed:
            links = self.elastic.freed[0]
            ones = np.ones(len(links.offset))
            strains = 0 * ones
            if self.law.reads_dilatation:
                strains = self.tracked.measure(links, self._final, self.is_linear)[0]
            onsets, *known = self.onsets.of_bonds(links, np.arange(len(ones)), strains)
            self.tracked.append(
                links, History(onsets, onsets, ones, 0 * ones, ones, strains, *known)
            )
            del self.elastic.freed[0]  # Not before, since the law may raise.

    def _find_pressures(self, may_yield: bool, is_closed: bool = False) -> None:
        """(λ - μ) θ/2κ in each cell of the halo."""
        self._cells.values[:] = 0
        self.elastic.add_dilatations(self._cells.values)
        self._respond(may_yield, is_closed)
        if len(self.stubs.sites):
            self.stubs.add_dilatations(self._cells.values[:, 0])
        if len(self.tracked):
            self.tracked.add_dilatations(self._cells.values)
        transferred = self.stubs.transferred() if self.stubs.count else None
        self._dilatation_sums = self._dilatation.sums(self._cells.collect(), transferred)
        pressures = (
            self.volumetric / (2 * self.modulus) * self._dilatation.inverse * self._dilatation_sums
        )
        self.pressures = self._cells.share(self._dilatation.in_cells(pressures))[:, 0].copy()

    def settle(self, u: np.ndarray) -> None:
        """Evaluates a state in which nothing yields further, for the questions that follow."""
        self._deform(self.deformation(u), self.is_linear, None)
        self.pressures = None
        if self.volumetric == 0:
            self._respond(may_yield=False)
        else:
            self._find_pressures(may_yield=False)

    def energy(self, u: np.ndarray) -> float:
        """The elastic energy of this rank's bonds."""
        self.settle(u)
        squares = self.elastic.squares() + (self.stubs.squares() if len(self.stubs.sites) else 0)
        if len(tracked := self.tracked):
            links = tracked.links
            squares += links.weight * links.coefficient * tracked.secants @ tracked.strains**2
        if self.has_joints:
            squares += 2 * self.joints.energy(self.state, self.is_linear)
        if self.volumetric == 0:
            return self.modulus / 2 * squares
        squared_dilatation = float(self._dilatation_sums**2 @ self._dilatation.inverse)
        return self.modulus / 2 * squares + self.volumetric / 2 * squared_dilatation

    def was_crushed(self) -> bool:
        """Whether a bond was much shortened since the last time that this was asked. Collective."""
        flags = self._is_crushed or self.elastic.is_crushed or self.stubs.is_crushed
        self._is_crushed = self.elastic.is_crushed = self.stubs.is_crushed = False
        return anywhere(self.comm, flags)
