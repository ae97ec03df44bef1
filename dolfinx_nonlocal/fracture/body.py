"""The state of a rank's bonds: what has yielded, and how that is made final or undone."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..forms.nonlocal_terms import NonlocalTerm
from ..runtime.parallel import anywhere, collective
from ..search.walls import Walls
from . import locking
from .laws.law import Law
from .links import History, Links
from .onsets import Prediction
from .parts import Extras
from .strain import Deformation
from .sums import BondSums, Trial
from .tracked import NEAR, SPENT


class Snapshot(NamedTuple):
    """A state of the bonds."""

    elastic: list[np.ndarray]
    stubs: np.ndarray
    tracked: tuple[Links, History]
    dissipated: float
    final: Deformation
    is_open: np.ndarray
    prediction: Prediction
    keeps_broken: bool


class Body(BondSums):
    """Bonds whose damage grows. Only `accept` makes it final: `body.accept(body.evaluate(u))`.

    Attributes:
        dissipated: The energy that this rank's bonds have lost.
        age: How many states have been made final since the last prediction.
        version: Changes whenever the state does, on any rank.
        keeps_broken: Whether broken brittle bonds resist being shortened, so that cracks close.
        has_idle_joints: Whether the given cracks bear no pressure until then.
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
        super().__init__(term, law, cracks, unbreakable, band, extras)
        self._is_open = np.zeros(len(self._cells.values), bool)
        self.dissipated = 0.0
        self.age = math.inf
        self.version = 0
        self.keeps_broken = self.has_idle_joints = False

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
        self._choose_lists()

    def _choose_lists(self) -> None:
        """Decides whether the joints act, and whether bonds are listed as they break."""
        # Equilibria of brittle bonds are superposed, which a crack that closes does not allow.
        can_break = (self.onsets.limits[self.zone] < np.inf).any()
        is_dropping = self.law.is_brittle and not self.keeps_broken
        is_superposed = anywhere(self.comm, self.is_linear and is_dropping and can_break)
        is_jointed = anywhere(self.comm, len(self.joints.cells) > 0)
        self.has_joints = is_jointed and not is_superposed
        self.has_idle_joints = is_jointed and is_superposed
        # Brittle bonds that are all alike need no list, since each takes the same energy.
        is_plain = is_dropping and self.onsets.is_uniform and self.volumetric == 0
        self.elastic.dropped = 0.0 if is_plain else None

    @property
    def closes_by_bonds(self) -> bool:
        """Whether it has given cracks whose cut bonds bear their pressure, as DG has no joints."""
        is_cut = len(self.parts.notches.crossed) > 0 and self.extras.has_joints
        return is_cut and self.V.ufl_element().discontinuous

    def keep_broken(self) -> None:
        """From now on, brittle bonds that have broken resist being shortened. Collective."""
        listed = self.tracked.links
        for links in (*self.elastic.lost(self.closes_by_bonds), self.stubs.lost()):
            self.tracked.append_spent(links, listed)
        self.keeps_broken = True
        self._choose_lists()
        self._move_onsets()
        self.version += 1

    def anticipate(self, u: np.ndarray) -> None:
        """Sets the bonds up for states near this one: their onsets, and the cracks that are open.

        Both then stay as they are, so that a solver's trials all belong to one energy.
        """
        if self.law.reads_dilatation:
            self.age = 0
            self._predict(u)
            self.drop_corrections(u)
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

    def drop_corrections(self, u: np.ndarray) -> None:
        """Ends the corrections of the stubs that yield in a state, lest they drive a crack."""
        state = self.deformation(u)  # Collective.
        if self.stubs.count:
            self.stubs.deform(state, self.is_linear)
            self.stubs.drop_corrections(self.onsets.limits)

    def _unlock(self, state: Deformation) -> None:
        """Takes out what would hold the cracks of this state shut."""
        is_open = self.onsets.openings > locking.OPEN * self.onsets.limits
        if (is_new := is_open & ~self._is_open).any():
            self._is_open = self._is_open | is_new
            self.elastic.let_go_of(is_new)
            if freed := self.stubs.let_go_of(is_new):
                self.elastic.freed.append(freed)
        ambient = None
        if self.is_linear and anywhere(self.comm, is_open.any()):
            is_void = self.parts.notches.is_void
            ambient = self.onsets.ambient(
                state, (self.onsets.openings < 2 * self.onsets.limits) & ~is_void
            )
        with collective(self.comm):
            if is_new.any():
                self._track_freed()
            strains = self.tracked.measure(self.tracked.links, state, self.is_linear)[0]
            self.dissipated += self.modulus * locking.unlock(
                self.tracked, self.law, self.onsets, strains, ambient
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
            links, energies, secants = self.tracked.commit(self.onsets.material, self.keeps_broken)
        self.dissipated += self.modulus * (links.weight * links.coefficient) @ energies
        if self.volumetric != 0 and anywhere(self.comm, len(energies) > 0):
            # θ falls by the loss in the secant, times the strain at which that took place.
            self._cells.values[:] = 0
            falls = np.sign(secants) * np.sqrt(np.abs(2 * energies * secants))
            self.tracked.add_at_ends(links, falls, self._cells.values)
            change = self._dilatation.sums(self._cells.collect())
            squares = change * (2 * self._dilatation_sums + change)
            self.dissipated += self.volumetric / 2 * squares @ self._dilatation.inverse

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

    def snapshot(self) -> Snapshot:
        """The state, for `restore`."""
        parts = self.elastic.snapshot(), self.stubs.snapshot(), self.tracked.snapshot()
        prediction = self.onsets.prediction
        return Snapshot(
            *parts, self.dissipated, self._final, self._is_open, prediction, self.keeps_broken
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Goes back to an earlier state."""
        self.elastic.restore(snapshot.elastic)
        self.stubs.restore(snapshot.stubs)
        self.tracked.restore(snapshot.tracked)
        self.dissipated = snapshot.dissipated
        self._final = snapshot.final
        self._is_open = snapshot.is_open
        self.onsets.restore(snapshot.prediction)
        if self.keeps_broken != snapshot.keeps_broken:
            self.keeps_broken = snapshot.keeps_broken
            self._choose_lists()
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
        has_broken = self.law.is_brittle and not self.tracked.history.secant.all()
        self.keeps_broken = anywhere(self.comm, has_broken)
        self._choose_lists()
        self._move_onsets()
        self.version += 1
