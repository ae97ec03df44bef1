"""Where each bond leaves its elastic range."""

import functools
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..forms.nonlocal_terms import NonlocalTerm
from ..runtime.checks import real_array
from ..runtime.entities import Blur, cell_values
from ..runtime.parallel import collective
from ..search.cells import middle_gradients
from .laws.law import Ball, Law, Material
from .links import Links
from .parts import Parts, least_nearby
from .sites import Sites
from .strain import Deformation
from .tracked import material_of
from .widths import chords, dilatations_and_widths


class Prediction(NamedTuple):
    """What the onsets know of a state."""

    dilatations: np.ndarray | float
    openings: np.ndarray
    bands: np.ndarray


class Onsets:
    """Asks the law, for cells and for bonds. Its arrays run over the halo of cells.

    Args:
        unbreakable: Owned cells.
        band: The typical width of the cells that a crack takes, or 0 if it opens facets.

    Attributes:
        material: That of each cell.
        limits: For each cell, a strain up to which all of its bonds are elastic.
        dilatations: Each cell's averaged θ, or 0 until there is one.
        openings: Each cell's own dilatation, as `predict` has left it.
        bands: Each cell's width across a crack.
        is_uniform: Whether a bond's onset is just the larger limit of its ends.
    """

    def __init__(
        self, term: NonlocalTerm, parts: Parts, law: Law, unbreakable: np.ndarray, band: float
    ):
        self._term = term
        self._parts = parts
        self._law = law
        self._halo = parts.layout.cells
        ball = parts.layout.model.ball
        lengths = np.linalg.norm(ball.offsets, axis=1)
        shares = ball.weights * ball.gamma * lengths**2
        parameters = {name: self._on_cells(value) for name, value in law.parameters.items()}
        k = term.settings.coefficient
        self.material = Material(
            parameters=parameters,
            coefficient=1.0 if k is None else self._on_cells(k),
            span=0.0,
            is_stub=False,
            band=band,
            dilatation=0.0,
            modulus=1.0,
            volumetric=0.0,
            is_linear=False,
            ball=Ball(ball.offsets.shape[1], lengths, shares, band),
        )
        varying = [values for values in parameters.values() if isinstance(values, np.ndarray)]
        if varying:
            parts.elastic.ranks = np.argsort(np.lexsort(varying[::-1]))
        self.is_uniform = not varying and k is None
        self._weakest = self.material._replace(
            parameters={name: self._least(values) for name, values in parameters.items()},
            coefficient=-self._least(-self.material.coefficient),
        )
        self.is_tough = self._shared(np.bincount(unbreakable, minlength=self._halo.owned)) > 0
        self.dilatations: np.ndarray | float = 0.0
        self.openings = np.zeros(len(self.is_tough))
        self.bands = np.full(len(self.is_tough), band)
        self.limits = np.full(len(self.is_tough), np.inf)

    def _shared(self, owned: np.ndarray) -> np.ndarray:
        return self._halo.share(owned)[:, 0].copy()

    def _on_cells(self, value: fem.Function | float) -> np.ndarray | float:
        if not isinstance(value, fem.Function):
            return value
        cells = self._term.body.cells
        owned = np.ones(self._halo.owned)  # What lies outside the body may hold anything.
        owned[cells] = cell_values(value, cells)
        return self._shared(owned)

    def _least(self, values: np.ndarray | float) -> np.ndarray | float:
        return least_nearby(self._parts, values) if isinstance(values, np.ndarray) else values

    @functools.cached_property
    def middles(self) -> Sites:
        """The middle of each of the body's cells."""
        body = self._term.body
        return Sites(
            self._parts.nodes[self._term.V.dofmap.list[body.cells]], middle_gradients(body)
        )

    @functools.cached_property
    def _blur(self) -> Blur:
        return Blur(self._term.V.mesh, self._term.body.cells, self._term.body.volumes)

    def set_moduli(self, modulus: float, volumetric: float, is_linear: bool) -> None:
        """Takes in κ, λ - μ and the kind of strain."""
        changes = {"modulus": modulus, "volumetric": volumetric, "is_linear": is_linear}
        self.material = self.material._replace(**changes)  # type: ignore[arg-type]
        self._weakest = self._weakest._replace(**changes)  # type: ignore[arg-type]
        self._find_limits()

    def predict(self, state: Deformation, felt: np.ndarray | None) -> None:
        """Takes in the mechanical dilatation of a state, averaged over about δ/2. Collective.

        Args:
            felt: In each cell of the halo, the √k θ that gives the bonds' pressure, to take in
                place of that. With λ > μ the stress is sensitive to their difference.
        """
        ball = self.material.ball
        cells = self._term.body.cells
        gradient = self.middles.gradient(state.u)
        dilatations, widths = dilatations_and_widths(
            gradient, self._chords, self.material.is_linear
        )
        if (free := state.free_strains(self.material.is_linear)) is not None:
            dilatations -= ball.dim * free[cells]
        self.openings = self._shared(self._on_owned(dilatations))
        if felt is None:
            # Each round trip adds about a third of a squared cell to the variance along an axis.
            variance = (self._term.kernel.horizon / 2) ** 2 / (ball.dim + 2)
            times = max(1, round(3 * variance / ball.band**2))
            owned = self._on_owned(self._blur(dilatations, times))
        else:
            owned = felt / np.sqrt(np.maximum(self.material.coefficient, 1e-100))
        self.assume(owned, self._on_owned(widths))

    def ambient(self, state: Deformation, is_whole: np.ndarray) -> np.ndarray:
        """The linear stress over 2μ, averaged over the whole cells within about δ. Collective.

        Both it and the mask run over the halo of cells.
        """
        ball, cells, middles = self.material.ball, self._term.body.cells, self.middles
        strain = middles.strain(middles.gradient(state.u), is_linear=True)
        if state.expansion is not None:
            strain[middles.is_diagonal] -= state.expansion[cells]
        lame = 1 + (ball.dim + 2) * self.material.volumetric / self.material.modulus  # Over μ.
        strain[middles.is_diagonal] += lame / 2 * strain[middles.is_diagonal].sum(axis=0)
        times = max(1, round(1.5 * (self._term.kernel.horizon / ball.band) ** 2))
        shares, *sums = (
            self._shared(self._on_owned(self._blur(row * is_whole[cells], times)))
            for row in (np.ones(len(cells)), *strain)
        )
        return middles.whole(np.array(sums) / np.maximum(shares, 1e-9)).T

    def _on_owned(self, of_body: np.ndarray) -> np.ndarray:
        """A value for each owned cell, from one for each of the body's."""
        if len(of_body) == self._halo.owned:
            return of_body
        owned = np.zeros(self._halo.owned)
        owned[self._term.body.cells] = of_body
        return owned

    @functools.cached_property
    def _chords(self) -> np.ndarray:
        return chords(self._term.body)

    def assume(self, dilatations: np.ndarray, bands: np.ndarray) -> None:
        """Takes in the averaged dilatation and the band of each owned cell. Collective."""
        self.dilatations = self._shared(dilatations)
        self.bands = self._shared(bands)
        self._find_limits()

    @property
    def prediction(self) -> Prediction:
        """The last one, for `restore`."""
        return Prediction(self.dilatations, self.openings, self.bands)

    def restore(self, prediction: Prediction) -> None:
        """Goes back to an earlier prediction."""
        is_other = prediction.dilatations is not self.dilatations
        self.dilatations, self.openings, self.bands = prediction
        if is_other:
            self._find_limits()

    def _find_limits(self) -> None:
        self.limits = np.where(self.is_tough, np.inf, self.of(self._weakest, self.dilatations))

    def of(self, material: Material, dilatation: np.ndarray | float = 0.0) -> np.ndarray:
        """The law's onsets for a material. Collective."""
        with collective(self._term.comm):
            onsets = real_array(self._law.onset(material, dilatation), "The law's onset")
        return onsets

    def of_bonds(
        self, links: Links, which: np.ndarray, borne: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The onsets of some bonds, the bands at their ends, and their mean θ.

        A bond has the later of the onsets at its two ends. None lies below the strain that it has
        borne, so no force jumps.
        """
        material = material_of(self.material, links, which)
        start, end = links.start.take(which), links.end.take(which)
        dilatations = np.broadcast_to(self.dilatations, self.bands.shape)
        here, there = dilatations[start], dilatations[end]
        first, second = (self._law.onset(material, own) for own in (here, there))
        onsets = np.maximum(np.maximum(first, second), borne)
        onsets[self.is_tough.take(start) | self.is_tough.take(end)] = np.inf
        return (
            onsets,
            (self.bands.take(start) + self.bands.take(end)) / 2,
            (here + there) / 2,
        )
