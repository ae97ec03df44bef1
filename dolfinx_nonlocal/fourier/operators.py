"""Pᵀ L P for a stencil L, and the dilatation of a state-based material. All is collective."""

import functools
import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from ..bonds.model import Model
from ..lattice.points import lattice_of
from ..search.coordinates import padded
from .box import Box


def _dot(factors: Iterable, fields: Iterable[np.ndarray]) -> np.ndarray:
    return functools.reduce(operator.iadd, (a * b for a, b in zip(factors, fields, strict=True)))


class Convolved(ABC):
    """A term that is applied by FFT, to the owned nodes' values."""

    @abstractmethod
    def apply(self, owned: np.ndarray) -> np.ndarray:
        """The matrix times those values."""

    @abstractmethod
    def symbol(self, numbers: np.ndarray) -> np.ndarray:
        """The factor on waves with these numbers along an axis, far from the boundary."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The matrix's diagonal."""

    @abstractmethod
    def rough_diagonal(self, size: float) -> np.ndarray:
        """A cheap estimate of it, where cells have about this size."""


class BallOperator(Convolved):
    """A model with the lattice rule, a uniform coefficient and no cut bonds.

    On the lattice L f = D f + W * f, on each component, or between the components for a tensor.

    Attributes:
        box: Where it acts.
        spectra: W's, by the pairs of components that it couples. Just (0, 0) is for all alike.
        centres: D, likewise: a number or a slab.
        volume: That of a point.
    """

    def __init__(self, model: Model, components: int):
        assert model.quadrature.samples is not None
        self._model = model
        ball = model.ball
        dim = model.geometry.cell.dim
        lattice = lattice_of(model.geometry, ball.spacing / model.quadrature.samples)
        self._steps = np.rint(padded(ball.offsets) / lattice.spacing).astype(np.int64)
        reach = self._steps.max(axis=0)[: max(dim, 2)]
        self.box = box = Box(
            model.V, model.geometry, lattice, components, reach, with_cells=ball.tensor
        )
        self.volume = lattice.spacing**dim
        self._components = components
        self._weights = (
            (1 if ball.product else -2) * (ball.weights * ball.gamma)[:, None] * ball.tensors
        )
        pairs = itertools.combinations_with_replacement(range(dim if ball.tensor else 1), 2)
        self.spectra: dict[tuple[int, int], np.ndarray] = {}
        self.centres: dict[tuple[int, int], np.ndarray | float] = {}
        for pair, weights in zip(pairs, self._weights.T, strict=True):
            self.spectra[pair] = box.spectrum(self._steps, weights).real.copy()  # It is even.
            if ball.product:
                self.centres[pair] = 0.0
            else:  # Only the bonds that end in the body count, unless u is 0 beyond it.
                self.centres[pair] = (
                    -weights.sum() if model.is_zero else -self._over_body(self.spectra[pair])
                )

    def apply(self, owned: np.ndarray) -> np.ndarray:
        """The matrix times the owned nodes' values."""
        box = self.box
        field = box.sample(owned)
        if len(self.spectra) == 1:
            for slab in field:
                spectrum = box.transform.forward(slab)
                spectrum *= self.spectra[0, 0]
                slab *= self.centres[0, 0]
                slab += box.backward(spectrum)
            return self.volume * box.spread(field)
        spectra = [box.transform.forward(slab) for slab in field]
        result = np.empty_like(field)
        for i in range(len(field)):
            pairs = [(min(i, j), max(i, j)) for j in range(len(field))]
            result[i] = box.backward(_dot([self.spectra[pair] for pair in pairs], spectra))
            result[i] += _dot([self.centres[pair] for pair in pairs], field)
        return self.volume * box.spread(result)

    def diagonal(self) -> np.ndarray:
        """The matrix's diagonal."""
        box = self.box
        pairs = [(i, i) if len(self.spectra) > 1 else (0, 0) for i in range(self._components)]
        centres = box.spread(np.stack([self.centres[p] * box.indicator() for p in pairs]), power=2)
        rows = box.rows()
        sums = {pair: rows.products(box.transform, self.spectra[pair]) for pair in set(pairs)}
        return self.volume * (centres + np.column_stack([sums[pair] for pair in pairs]).ravel())

    def rough_diagonal(self, size: float) -> np.ndarray:
        """∫ φ² as the lattice sums it, times the factor on the shortest waves."""
        squares = self.box.spread(np.stack([self.box.indicator()] * self._components), power=2)
        return np.abs(self.symbol(np.linspace(1, 2.5, 8) / size)).mean() * self.volume * squares

    def _over_body(self, spectrum: np.ndarray) -> np.ndarray:
        """At each slot, a stencil's sum over the steps that end in the body."""
        return self.box.backward(spectrum * self.box.transform.forward(self.box.indicator())).copy()

    def symbol(self, numbers: np.ndarray) -> np.ndarray:
        """The operator's factor on waves with these numbers, longitudinal ones for a tensor."""
        along, which = np.unique(self._model.ball.offsets[:, 0], return_inverse=True)
        waves = np.cos(np.outer(numbers, along)) - (not self._model.ball.product)
        return waves @ np.bincount(which, self._weights[:, 0])

    def leaks(self) -> np.ndarray:
        """The slab with 1 at the points that have a bond which leaves the body."""
        counts = self._over_body(self.box.spectrum(self._steps, np.ones(len(self._steps))))
        return (counts < len(self._steps) - 0.5) * self.box.indicator()

    def leaking_nodes(self) -> np.ndarray:
        """Whether each owned node is in a cell with such a point."""
        return self.box.spread(np.stack([self.leaks()] * self._components))[:: self._components] > 0

    def dilatation(self) -> "Dilatation":
        """The operator of the bonds' dilatation."""
        ball = self._model.ball
        arms = (ball.weights * ball.gamma)[:, None] * ball.offsets
        spectra = [self.box.spectrum(self._steps, weights) for weights in arms.T]
        centres = [-self._over_body(spectrum) for spectrum in spectra]
        return Dilatation(self.box, spectra, centres, self.volume / ball.second_moment)


class Dilatation:
    """B, as `assembly/dilatation.py` has it, and its transpose."""

    def __init__(
        self, box: Box, spectra: list[np.ndarray], centres: list[np.ndarray], scale: float
    ):
        self._box = box
        self._spectra = spectra
        self._centres = centres
        self._scales = np.sqrt(scale / np.maximum(box.cell_sums(box.indicator()), 1))

    def apply(self, owned: np.ndarray) -> np.ndarray:
        """B times the owned dofs."""
        box = self._box
        field = box.sample(owned)
        sums = box.backward(_dot(self._spectra, map(box.transform.forward, field)))
        return self._scales * box.cell_sums(sums + _dot(self._centres, field))

    def transposed(self, by_cell: np.ndarray) -> np.ndarray:
        """Bᵀ times a value for each owned cell."""
        box = self._box
        slab = box.of_cells(self._scales * by_cell)
        spectrum = box.transform.forward(slab)
        pairs = zip(self._spectra, self._centres, strict=True)
        return box.spread(
            np.stack([box.backward(s.conj() * spectrum) + c * slab for s, c in pairs])
        )
