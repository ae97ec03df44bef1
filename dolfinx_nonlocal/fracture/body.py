"""The forces of all of a rank's bonds, and their state."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..forms.nonlocal_terms import NonlocalTerm
from ..runtime.parallel import anywhere, collective
from ..search.walls import Walls
from . import locking, patch
from .dilatation import CellDilatation, NodalDilatation
from .joints import Joints
from .laws.law import Law
from .links import History, Links
from .onsets import Onsets, Prediction
from .parts import Extras, lay_out
from .strain import Deformation
from .tracked import NEAR, SPENT, Tracked


class Snapshot(NamedTuple):
    """A state of the bonds."""

    elastic: list[np.ndarray]
    stubs: np.ndarray
    tracked: tuple[Links, History]
    dissipated: float
    final: Deformation
    is_open: np.ndarray
    prediction: Prediction


class Trial(NamedTuple):
    """The bonds' answer to a displacement, with what yields to it. Nothing of it is final yet."""

    u: np.ndarray
    forces: np.ndarray


class Body:
    """Bonds with the energy κ/2 Σ w |z|² k r e² + (λ - μ)/2 ∫ θ², where r is the secant f/e.

    θ is a cell's mean of Σ w |z|² √k r e. Elastic bonds are bits on the lattice, and elastic stubs
    are moduli. Those that leave the elastic range are tracked one by one. All methods that take a
    displacement u, as an array of the owned dofs, are collective.

    If it `is_heated`, u goes on with each owned cell's free strain times δ, which is a length too.
    The forces then stay linear in u, and go on with those that do work on these entries.

    Only `accept` makes damage final: `body.accept(body.evaluate(u))`.

    Args:
        term: The bonds, with a lattice rule.
        cracks: Walls that no bond crosses.
        unbreakable: Owned cells.
        band: The width of a crack, as the law takes it.

    Attributes:
        cells: The owned cells, classical ones included.
        zone: Those of them that have bonds.
        dissipated: The energy that this rank's bonds have lost.
        age: How many states have been made final since the last prediction.
        version: Changes whenever the state does, on any rank.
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
        self.joints = Joints(term, parts, extras.has_joints and term.settings.boundary == "local")
        self._dofs = parts.layout.dofs
        self._cells = parts.layout.cells
        self._dilatation = CellDilatation(parts.moments)
        if term.settings.boundary == "local":
            patch.correct(term, parts)
            self._dilatation = NodalDilatation(term, parts)
        self._final = Deformation(np.zeros_like(self._dofs.values))  # The last that was committed.
        self._is_open = np.zeros(len(self._cells.values), bool)
        self._is_crushed = False
        self.modulus, self.volumetric, self.is_linear = 1.0, 0.0, False
        self.state = self._final  # The last that was evaluated.
        self._trial: Trial | None = None  # The one that the parts' arrays are still for.
        self._dilatation_sums = np.empty(0)
        self.pressures: np.ndarray | None = None
        self.dissipated = 0.0
        self.age = math.inf
        self.version = 0
        self.is_heated = self.has_joints = False

    def set_moduli(self, modulus: float, volumetric: float, is_linear: bool) -> None:
        """Takes in κ and λ - μ, and whether rotations are small."""
        self.modulus = modulus
        self.volumetric = volumetric
        self.is_linear = is_linear
        self.stubs.bound_transfers(volumetric / modulus)
        self.onsets.set_moduli(modulus, volumetric, is_linear)
        self._move_onsets()
        limits = np.where(self.onsets.is_tough, np.inf, self.onsets.of(self.onsets.material))
        self.joints.set_moduli(volumetric / modulus, limits)
        # Equilibria of brittle bonds are superposed, which a crack that closes does not allow.
        is_superposed = is_linear and self.law.is_brittle and (limits[self.zone] < np.inf).any()
        is_jointed = anywhere(self.comm, len(self.joints.cells) > 0)
        self.has_joints = is_jointed and not anywhere(self.comm, is_superposed)
        # Brittle bonds that are all alike need no list, since each takes the same energy.
        is_plain = self.law.is_brittle and self.onsets.is_uniform and volumetric == 0
        self.elastic.dropped = 0.0 if is_plain else None

    def deformation(self, u: np.ndarray) -> Deformation:
        """The state on the halos, until the next call."""
        if not self.is_heated:
            return Deformation(self._dofs.share(u))
        lengths = u[self._dofs.owned * self._dofs.values.shape[1] :]
        expansion = self._cells.share(lengths)[:, 0] / self.term.kernel.horizon
        return Deformation(self._dofs.share(u), expansion)

    def anticipate(self, u: np.ndarray) -> None:
        """Sets the bonds up for states near this one: their onsets, and the cracks that are open.

        Both then stay as they are, so that a solver's trials all belong to one energy.
        """
        if self.law.reads_dilatation:
            self.age = 0
            self._predict(u)
            self._unlock(self.deformation(u))

    def _predict(self, u: np.ndarray) -> None:
        if not self.law.reads_dilatation:
            return
        felt = None
        if self.volumetric > 0:
            self.settle(u)
            assert self.pressures is not None
            felt = 2 * self.modulus / self.volumetric * self.pressures
        self.onsets.predict(self.deformation(u), felt)
        self._move_onsets()

    def _unlock(self, state: Deformation) -> None:
        """Takes out what would hold the cracks of this state shut."""
        if self.stubs.count:
            self.stubs.deform(state, self.is_linear)
            self.stubs.drop_corrections(self.onsets.limits)
        is_open = self.onsets.openings > locking.OPEN * self.onsets.limits
        if (is_new := is_open & ~self._is_open).any():
            self._is_open = self._is_open | is_new
            self.elastic.let_go_of(is_new)
            if freed := self.stubs.let_go_of(is_new):
                self.elastic.freed.append(freed)
        with collective(self.comm):
            if is_new.any():
                self._track_freed()
            strains = self.tracked.measure(self.tracked.links, state, self.is_linear)[0]
            self.dissipated += self.modulus * locking.unlock(
                self.tracked, self.law, self.onsets, strains
            )

    def _move_onsets(self) -> None:
        self._trial = None
        history = self.tracked.history
        fresh = np.flatnonzero(history.peak <= history.onset)
        with collective(self.comm):
            onsets, history.band[fresh], history.dilatation[fresh] = self.onsets.of_bonds(
                self.tracked.links, fresh, history.strain[fresh]
            )
        history.onset[fresh] = history.peak[fresh] = onsets

    def forces(self, u: np.ndarray) -> np.ndarray:
        """The forces on the owned dofs if nothing yields."""
        return self._forces(self.deformation(u), self.is_linear, None)

    def evaluate(self, u: np.ndarray) -> Trial:
        """Lets the bonds yield to a displacement, which must not be changed afterwards."""
        self._trial = Trial(
            u, self._forces(self.deformation(u), self.is_linear, self.onsets.limits)
        )
        return self._trial

    def accept(self, trial: Trial) -> None:
        """Makes final what has yielded in a trial."""
        if trial is not self._trial:
            self.evaluate(trial.u)
        self._commit()

    def accept_elastic(self, u: np.ndarray) -> None:
        """Makes final a state in which nothing yields, and tracks the bonds that are about to."""
        self._predict(u)
        self._forces(self.deformation(u), self.is_linear, NEAR * self.onsets.limits)
        self.forces(u)
        self._commit()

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

    def _commit(self) -> None:
        self._trial = None
        if self.law.reads_dilatation:
            self._final = self.state.copy()
        self.age += 1
        self.version += 1
        if self.stubs.count and not self.law.reads_dilatation:  # Else `anticipate` does it.
            self.stubs.drop_corrections(self.onsets.limits)
        if self.elastic.dropped:
            self.dissipated += self.modulus / 2 * self.elastic.dropped
            self.elastic.dropped = 0.0
        if not anywhere(self.comm, len(self.tracked) > 0):
            return
        with collective(self.comm):
            links, energies, secants = self.tracked.commit(self.onsets.material)
        self.dissipated += self.modulus * (links.weight * links.coefficient) @ energies
        if self.volumetric != 0 and anywhere(self.comm, len(energies) > 0):
            # θ falls by the loss in the secant, times the strain at which that took place.
            self._cells.values[:] = 0
            falls = np.sign(secants) * np.sqrt(np.abs(2 * energies * secants))
            self.tracked.add_at_ends(links, falls, self._cells.values)
            change = self._dilatation.sums(self._cells.collect())
            squares = change * (2 * self._dilatation_sums + change)
            self.dissipated += self.volumetric / 2 * squares @ self._dilatation.inverse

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

    def overstrain(self, u: np.ndarray) -> float:
        """The largest strain of any bond, over that at which it would yield further."""
        if self.onsets.is_uniform and not self.law.reads_dilatation:
            return self._overstrain(u)
        before, version = self.snapshot(), self.version
        self._predict(u)
        overstrain = self._overstrain(u)
        self.restore(before)
        self.version = version
        return overstrain

    def _overstrain(self, u: np.ndarray) -> float:
        limits = self.onsets.limits
        share = 0.999
        while True:
            self._deform(self.deformation(u), self.is_linear, None)
            self._respond(may_yield=False)
            bound = self.elastic.overstrain(limits)
            if self.stubs.count:
                bound = self.stubs.overstrain(limits, bound)
            exact = 0.0
            if len(self.tracked):
                history = self.tracked.history
                exact = (self.tracked.strains / history.peak * (history.secant > SPENT)).max()
            bound, exact = (self.comm.allreduce(value, MPI.MAX) for value in (bound, exact))
            if self.onsets.is_uniform or not exact < bound < math.inf:
                return float(max(bound, exact))
            # The limits are only bounds here, so the bonds that may be the first are tracked.
            reach = max(exact * (1 - 1e-9), share * bound)
            self._forces(self.deformation(u), self.is_linear, limits * reach)
            share = 0.8

    def was_crushed(self) -> bool:
        """Whether a bond was much shortened since the last time that this was asked. Collective."""
        flags = self._is_crushed or self.elastic.is_crushed or self.stubs.is_crushed
        self._is_crushed = self.elastic.is_crushed = self.stubs.is_crushed = False
        return anywhere(self.comm, flags)

    def snapshot(self) -> Snapshot:
        """The state, for `restore`."""
        parts = self.elastic.snapshot(), self.stubs.snapshot(), self.tracked.snapshot()
        return Snapshot(*parts, self.dissipated, self._final, self._is_open, self.onsets.prediction)

    def restore(self, snapshot: Snapshot) -> None:
        """Goes back to an earlier state."""
        self.elastic.restore(snapshot.elastic)
        self.stubs.restore(snapshot.stubs)
        self.tracked.restore(snapshot.tracked)
        self.dissipated = snapshot.dissipated
        self._final = snapshot.final
        self._is_open = snapshot.is_open
        self.onsets.restore(snapshot.prediction)
        self._move_onsets()
        self.version += 1

    def clear(self) -> None:
        """Makes all bonds elastic, as they were before any crack."""
        self.elastic.restore([tile.whole for tile in self.elastic.tiles])
        self.stubs.restore(None)
        self.tracked.clear()

    def resume_from(self, u: np.ndarray, predicted: np.ndarray, dissipated: float) -> None:
        """Completes a state that was loaded, given each cell's θ and band, and the lost energy."""
        self._final = self.deformation(u).copy()
        self._is_open = np.zeros_like(self._is_open)
        if self.law.reads_dilatation:
            self.onsets.assume(*predicted)
        self.dissipated = dissipated * (self.comm.rank == 0)
        self._move_onsets()
        self.version += 1
