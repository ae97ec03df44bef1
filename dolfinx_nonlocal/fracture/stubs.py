"""The stubs that stand in for lost bonds, and the classical cells, which have stubs alone.

A stub is a bond that has its cell's strain along z. Those of a site that are still elastic add up
to one tensor of moduli, so they cost no more than a classical cell.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..search.cells import CellRule, Geometry, basis_gradients
from .links import Links
from .sites import Sites
from .strain import SHORTEST, Deformation
from .tile import Layout

_MARGIN = 0.9  # Of the bound on the transfers, so that no strain is without energy either.


class Losses(NamedTuple):
    """What some owned cells have lost, along each offset of the ball's first half."""

    cells: np.ndarray
    volumes: np.ndarray  # As `lost_volumes` gives them.
    ends: np.ndarray  # The volume of the points that lack the bond, forth and back.


class Stubs:
    """The elastic stubs at some sites, followed by the sites of classical cells.

    Args:
        body: Its geometry.
        classical: Its cells beyond the zone.
        nodes: The place of each of V's nodes in a vector of dofs.
        coefficient: k, for each owned cell.

    Attributes:
        cells: Each site's cell.
        weights: w |z|² times the volume, for each stub.
        elastic: Whether each still counts here.
        moduli: Σ weight k t t for each site, where t·strain is a stub's strain.
        traces: Σ weight √k t.
        transfers: What a site's strain adds to θ at each of its nodes.
        transfer_sizes: Those of the transfers, against the energy of the stubs.
        is_corrected: Whether a site's corrections count, as they do until it yields.
        strain: As `deform` has left it, without the free strain.
    """

    def __init__(
        self,
        layout: Layout,
        losses: Losses,
        body: Geometry,
        classical: np.ndarray,
        nodes: np.ndarray,
        coefficient: np.ndarray,
    ):
        cell = body.cell
        ball = layout.model.ball
        half = len(ball.offsets) // 2
        self._offsets = z = ball.offsets[:half]
        self._moments = 2 * (ball.weights * ball.gamma)[:half] * (z**2).sum(axis=1)
        self._losses = losses._replace(volumes=losses.volumes.sum(axis=2))

        rule = CellRule(cell)
        at_stubs = rule.derivatives if cell.is_simplex else cell.tabulate(cell.vertices)[1:]
        near, far = (
            body.nodes[body.vertices[np.searchsorted(body.cells, cells)]]
            for cells in (losses.cells, classical)
        )
        gradients = np.concatenate([basis_gradients(at_stubs, near), rule.gradients(far)])
        self.each = len(rule.points)
        self.cells = np.concatenate([losses.cells, classical]).repeat(self.each).astype(np.uint32)
        dofs = nodes[layout.model.V.dofmap.list[self.cells]]
        self.sites = Sites(dofs, gradients.reshape(-1, cell.size, cell.dim))
        self.coefficient = coefficient[self.cells]

        i, j = self.sites.pairs
        self.along = self.sites.counts * z[:, i] * z[:, j] / (z**2).sum(axis=1, keepdims=True)
        self._products = np.einsum("pm,pn->mnp", self.along, self.along)
        self.weights = losses.volumes.swapaxes(1, 2).reshape(-1, half) * self._moments
        self.count = len(self.weights)
        self._whole = self.weights > 1e-9 * self._moments * layout.model.ball.spacing**cell.dim
        self.elastic = self._whole.copy()
        volumes = rule.volumes(far).ravel()
        self.totals = np.concatenate([self.weights.sum(axis=1), volumes * self._moments.sum()])

        self.moduli = np.empty((len(i), len(i), len(self.cells)))
        self.traces = np.empty((len(i), len(self.cells)))
        k = self.coefficient[self.count :]
        self.moduli[..., self.count :] = np.multiply.outer(
            self._products @ self._moments, volumes * k
        )
        self.traces[:, self.count :] = np.outer(self._moments @ self.along, volumes * np.sqrt(k))
        self.is_corrected = np.ones(self.count, bool)
        self._extra_moduli = np.zeros((len(i), len(i), self.count))
        self.transfers = np.zeros((len(i), self.count, cell.size))
        self._transfer_factors = np.zeros(self.count)
        self.transfer_sizes = np.zeros(self.count)
        self._transfer_shares = np.ones(self.count)
        self._add_up(np.arange(self.count))
        self.strain = np.zeros(self.traces.shape)
        self._gradient: np.ndarray | None = None
        self.is_crushed = False

    def correct(self, moduli: np.ndarray) -> None:
        """Sets what is added to the moduli, for k = 1."""
        self._extra_moduli = moduli
        self._add_up(np.arange(self.count))

    def unit_moduli(self, is_corrected: bool = False) -> np.ndarray:
        """The moduli of each site's stubs before any yields, for k = 1, with the sites first."""
        moduli = np.tensordot(self._products, (self.weights * self._whole).T, 1)
        return (moduli + is_corrected * self._extra_moduli).T.copy()

    def bound_transfers(self, ratio: float) -> None:
        """Shrinks the transfers until no strain has a negative energy, given (λ - μ)/κ.

        With λ < μ, θ takes the share ρ = d (μ - λ)/κ of the bonds' energy away at most. By Cauchy
        and Schwarz, the rest covers transfers whose size is up to d (1 - ρ)/ρ.
        """
        dim = self._offsets.shape[1]
        allowed = _MARGIN * max(-1 / ratio - dim, 0) if ratio < 0 else np.inf
        self._transfer_shares = np.sqrt(
            np.minimum(allowed / np.maximum(self.transfer_sizes, 1e-300), 1)
        )
        self._add_up(np.arange(self.count))

    def extra_traces(self, sites: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What the corrections add to the traces: a pressure acts as a uniform dilatation does."""
        return self._extra_moduli[..., sites][self.sites.is_diagonal].sum(axis=0)

    def uneven_traces(self) -> np.ndarray:
        """For each site, the part of its cell's θ that a shear gives it."""
        _, volumes, ends = self._losses
        excess = ((volumes - ends / 2) * self._moments @ self.along).T
        excess = excess.repeat(self.each, axis=1) / self.each + self.extra_traces()
        return excess - np.outer(
            self.sites.is_diagonal, excess[self.sites.is_diagonal].mean(axis=0)
        )

    def drop_corrections(self, limits: np.ndarray) -> None:
        """Drops the corrections of sites that are about to yield, lest they hold a crack shut."""
        least, largest = self.sites.principal_bounds(self.strain[:, : self.count])
        is_beyond = largest > limits[self.cells[: self.count]]
        is_beyond |= (self.elastic != self._whole).any(axis=1)
        is_beyond |= (least < SHORTEST) & (self._gradient is not None)
        if len(sites := np.flatnonzero(is_beyond & self.is_corrected)):
            self.is_corrected[sites] = False
            self._add_up(sites)

    def _add_up(self, sites: np.ndarray) -> None:
        weights = (self.weights[sites] * self.elastic[sites]).T
        k = self.coefficient[sites]
        is_corrected = self.is_corrected[sites]
        moduli = np.tensordot(self._products, weights, 1)
        self.moduli[..., sites] = k * (moduli + is_corrected * self._extra_moduli[..., sites])
        traces = self.along.T @ weights + is_corrected * self.extra_traces(sites)
        self.traces[:, sites] = np.sqrt(k) * traces
        self._transfer_factors[sites] = np.sqrt(k) * is_corrected * self._transfer_shares[sites]

    def deform(self, state: Deformation, is_linear: bool) -> None:
        """Takes in a state."""
        gradient = self.sites.gradient(state.u)
        self.strain = self.sites.strain(gradient, is_linear)
        if (free := state.free_strains(is_linear)) is not None:
            self.strain[self.sites.is_diagonal] -= free[self.cells]
        self._gradient = None if is_linear else gradient

    def let_go(self, limits: np.ndarray) -> Links | None:
        """Takes out the stubs that are beyond their cells' limits, or much shortened."""
        shortest = -np.inf if self._gradient is None else SHORTEST
        least, largest = self.sites.principal_bounds(self.strain)
        self.is_crushed |= least.min(initial=0) < shortest
        limits = limits[self.cells]
        near = np.flatnonzero(((largest > limits) | (least < shortest))[: self.count])
        near = near[self.elastic[near].any(axis=1)]
        strains = self.strain[:, near].T @ self.along.T
        is_beyond = (strains > limits[near, None]) | (strains < shortest)
        return self._take_out(near, is_beyond)

    def let_go_of(self, is_chosen: np.ndarray) -> Links | None:
        """Takes out all stubs in some cells."""
        return self._take_out(np.flatnonzero(is_chosen[self.cells[: self.count]]), np.True_)

    def lost(self) -> Links:
        """The stubs that were elastic at first and are no longer."""
        return self.links(*np.nonzero(self._whole & ~self.elastic))

    def _take_out(self, near: np.ndarray, is_chosen: np.ndarray | np.bool_) -> Links | None:
        which, offsets = np.nonzero(is_chosen & self.elastic[near])
        if len(which) == 0:
            return None
        self.elastic[near[which], offsets] = False
        self._add_up(near[np.unique(which)])
        return self.links(near[which], offsets)

    def links(self, sites: np.ndarray, offsets: np.ndarray) -> Links:
        """The stubs at some sites, each along one offset."""
        basis = np.einsum("sva,sa->sv", self.sites.gradients[sites], self._offsets[offsets])
        cells = self.cells[sites]
        return Links(
            dofs=np.tile(self.sites.dofs[sites], 2),
            basis=np.concatenate([basis, 0 * basis], axis=1),
            offset=offsets.astype(np.uint32),
            start=cells,
            end=cells,
            weakest=cells,
            span=2 * np.linalg.norm(self._offsets, axis=1)[offsets] / np.abs(basis).sum(axis=1),
            weight=self.weights[sites, offsets],
            coefficient=self.coefficient[sites],
            is_stub=np.ones(len(sites), bool),
            source=sites.astype(np.int64),
        )

    def overstrain(self, limits: np.ndarray, least: float) -> float:
        """The largest strain of a stub over its limit, if that is above a least value."""
        limits = limits[self.cells[: self.count]]
        bounds = self.sites.principal_bounds(self.strain[:, : self.count])[1] / limits
        near = np.flatnonzero(bounds > least)
        strains = self.strain[:, near].T @ self.along.T * self.elastic[near]
        return float((strains.max(axis=1) / limits[near]).max(initial=least))

    def add_dilatations(self, dilatations: np.ndarray) -> None:
        """Adds Σ weight √k e to each cell's entry."""
        sums = np.einsum("ms,ms->s", self.traces, self.strain)
        dilatations += np.bincount(self.cells, sums, len(dilatations))

    def transferred(self) -> np.ndarray:
        """What each site with stubs adds to θ's sum at each of its nodes."""
        strain = self.strain[:, : self.count] * self._transfer_factors
        return np.einsum("msv,ms->sv", self.transfers, strain)

    def squares(self) -> float:
        """Σ weight k e²."""
        return float((np.einsum("mns,ns->ms", self.moduli, self.strain) * self.strain).sum())

    def _conjugate(self, pressures: np.ndarray | None) -> np.ndarray:
        conjugate = np.einsum("mns,ns->ms", self.moduli, self.strain) / 2
        return conjugate if pressures is None else conjugate + pressures[self.cells] * self.traces

    def add_forces(
        self, pressures: np.ndarray | None, nodal: np.ndarray | None, forces: np.ndarray
    ) -> np.ndarray:
        """Adds the nodal forces over 2κ, given the pressures over 2κ in cells and at nodes.

        Returns:
            The energy's derivative by each site's strain, over 2κ.
        """
        conjugate = self._conjugate(pressures)
        if nodal is not None:
            shifts = np.einsum("msv,sv->ms", self.transfers, nodal)
            conjugate[:, : self.count] += self._transfer_factors * shifts
        self.sites.spread(conjugate, self._gradient, forces)
        return conjugate

    @functools.cached_property
    def shown_shares(self) -> np.ndarray:
        """What each stub counts for in the stress: the ends of bonds that its cell has lost."""
        _, volumes, ends = self._losses
        shares = np.divide(ends / 2, volumes, out=np.zeros(volumes.shape), where=volumes > 0)
        return shares.repeat(self.each, axis=0)

    def virials(self, pressures: np.ndarray | None) -> np.ndarray:
        """For each site, its stubs' forces times their arms, over κ."""
        conjugate = self._conjugate(pressures)
        k = self.coefficient[: self.count, None]
        stresses = k * (self.strain[:, : self.count].T @ self.along.T) / 2
        if pressures is not None:
            stresses += np.sqrt(k) * pressures[self.cells[: self.count], None]
        weights = self.weights * self.elastic * self.shown_shares
        conjugate[:, : self.count] = (weights * stresses @ self.along).T
        virials = 2 * self.sites.whole(conjugate / self.sites.counts[:, None]).transpose(2, 0, 1)
        if self._gradient is None:
            return virials
        F = self._gradient.transpose(2, 0, 1) + np.eye(len(self._gradient))
        return F @ virials @ F.mT

    def kept(self, elastic: np.ndarray | None = None) -> np.ndarray:
        """For each site with stubs, the volume of those that are elastic, or were at first."""
        return (self.weights * (self._whole if elastic is None else elastic)) @ (1 / self._moments)

    def volumes(self, links: Links) -> np.ndarray:
        """The volume that each of some bonds or stubs stands for."""
        return links.weight / self._moments[links.offset]

    def snapshot(self) -> np.ndarray:
        """What `restore` takes: a row of flags for each site."""
        return np.column_stack([self.elastic, self.is_corrected])

    def restore(self, flags: np.ndarray | None) -> None:
        """Goes back to an earlier state, or to the first."""
        flags = (
            np.column_stack([self._whole, np.ones(self.count, bool)]) if flags is None else flags
        )
        changed = np.flatnonzero((flags != self.snapshot()).any(axis=1))
        self.elastic[changed] = flags[changed, :-1]
        self.is_corrected[changed] = flags[changed, -1]
        self._add_up(changed)
