"""What all integrals with one rule share: the halo, and the spaces on it."""

from dolfinx import fem

from ..search.cells import Geometry
from ..search.halo import Patch
from .ends import PatchSpace
from .lowering import Direction

_SPACES = 8  # How many are kept.


class MeasureLayout:
    """A patch and the spaces on it. They hold while the rule does.

    Args:
        direction: How an integrand is taken on the rule's bonds.
    """

    def __init__(
        self, V: fem.FunctionSpace, geometry: Geometry, patch: Patch, direction: Direction
    ):
        self.comm = V.mesh.comm
        self.geometry = geometry
        self.patch = patch
        self.direction = direction
        self._spaces: list[tuple[fem.FunctionSpace, PatchSpace]] = []

    def space(self, V: fem.FunctionSpace) -> PatchSpace:
        """A space on the patch. Collective."""
        for other, space in self._spaces:
            if other == V:
                return space
        self._spaces = [(V, PatchSpace(V, self.patch)), *self._spaces[: _SPACES - 1]]
        return self._spaces[0][1]
