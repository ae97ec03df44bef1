"""What all integrals with one measure share on a mesh: the rule, the halo and the spaces on it."""

import dataclasses
import functools
from collections.abc import Iterator

from dolfinx import fem

from ..bonds.model import Model
from ..runtime.progress import progress_bar
from .batches import Batch, batches
from .dense import DenseTile, dense_tiles
from .ends import PatchSpace
from .lowering import Direction

_SPACES = 8  # How many are kept.


class Layout:
    """It holds while the mesh stays where it is. All methods are collective.

    Args:
        is_open: Whether the Gauss degree was left to the default.
    """

    def __init__(self, model: Model, is_open: bool):
        self.model = model
        self.comm = model.V.mesh.comm
        self.patch = model.patch()
        self._is_open = is_open
        self._spaces: list[tuple[fem.FunctionSpace, PatchSpace]] = []

    @property
    def direction(self) -> Direction:
        """How an integrand suits the rule's bonds."""
        outer = self.model.quadrature.outer
        return "folded" if outer == "lattice" else "mean" if outer == "exact" else "forward"

    def space(self, V: fem.FunctionSpace) -> PatchSpace:
        """A space on the patch."""
        for other, space in self._spaces:
            if other == V:
                return space
        self._spaces = [(V, PatchSpace(V, self.patch)), *self._spaces[: _SPACES - 1]]
        return self._spaces[0][1]

    @functools.cached_property
    def tiles(self) -> list[DenseTile]:
        """The lattice's, which are kept for explicit steps. This alone is not collective."""
        return dense_tiles(self.model, self.patch)

    def batches(self, degree: int) -> Iterator[Batch]:
        """This rank's bonds, for elements up to this degree. It is not collective either."""
        model, quadrature = self.model, self.model.quadrature
        if self._is_open and isinstance(
            quadrature.outer, int
        ):  # It is to integrate a mass exactly.
            quadrature = dataclasses.replace(quadrature, outer=max(quadrature.outer, 2 * degree))
        with progress_bar(self.comm.rank, len(self.patch.codes)) as advance:
            for batch in batches(
                dataclasses.replace(model, quadrature=quadrature), self.patch, degree
            ):
                yield batch
                advance(len(batch.starts) - 1 - batch.unfinished)
