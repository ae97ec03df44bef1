"""Where each bond leaves its elastic range."""

import functools
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..forms.nonlocal_terms import NonlocalTerm
from ..runtime.entities import Blur, cell_values
from ..search.cells import middle_gradients
from .laws.law import Ball, Law, Material
from .parts import Parts, least_nearby
from .sites import Sites
from .strain import Deformation


class Prediction(NamedTuple):
    """What the onsets know of a state."""

    dilatations: np.ndarray | float
    openings: np.ndarray


class Onsets:
    """Asks the law, for cells and for bonds. Its arrays run over the halo of cells.

    Args:
        unbreakable: Owned cells.
        band: As in `Ball`.

    Attributes:
        material: That of each cell.
        limits: For each cell, a strain up to which all of its bonds are elastic.
        dilatations: Each cell's averaged θ, or 0 until there is one.
        openings: Each cell's own dilatation, as `predict` has left it.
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

    def predict(self, state: Deformation) -> None:
        """Takes in the mechanical dilatation of a state, averaged over about δ/2. Collective."""
        ball = self.material.ball
        gradient = self.middles.gradient(state.u)
        dilatations = np.trace(gradient)
        if not self.material.is_linear:
            dilatations += np.einsum("ias,ias->s", gradient, gradient) / 2
        if (free := state.free_strains(self.material.is_linear)) is not None:
            dilatations -= ball.dim * free[self._term.body.cells]
        # Each round trip adds about a third of a squared cell to the variance along an axis.
        variance = (self._term.kernel.horizon / 2) ** 2 / (ball.dim + 2)
        times = max(1, round(3 * variance / ball.band**2))
        owned = np.zeros(self._halo.owned)
        owned[self._term.body.cells] = self._blur(dilatations, times)
        self.set_dilatations(owned)
        owned[self._term.body.cells] = dilatations
        self.openings = self._shared(owned)

    def set_dilatations(self, dilatations: np.ndarray) -> None:
        """Takes in the averaged dilatation of each owned cell. Collective."""
        self.dilatations = self._shared(dilatations)
        self._find_limits()

    @property
    def prediction(self) -> Prediction:
        """The last one, for `restore`."""
        return Prediction(self.dilatations, self.openings)

    def restore(self, prediction: Prediction) -> None:
        """Goes back to an earlier prediction."""
        is_other = prediction.dilatations is not self.dilatations
        self.dilatations, self.openings = prediction
        if is_other:
            self._find_limits()

    def _find_limits(self) -> None:
        onsets = self._law.onset(self._weakest, self.dilatations)
        self.limits = np.where(self.is_tough, np.inf, onsets)

    def of_bonds(self, material: Material, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The onsets of some bonds between these cells: the later of those at their two ends."""
        if isinstance(self.dilatations, float):
            onsets = self._law.onset(material, 0.0)
        else:
            onsets = np.maximum(
                *(self._law.onset(material, self.dilatations[c]) for c in (start, end))
            )
        return np.where(self.is_tough[start] | self.is_tough[end], np.inf, onsets)
