"""What all integrals with one measure share on a mesh: the rule, the halo and the spaces on it."""

import functools
from collections.abc import Callable, Iterator

from dolfinx import fem

from ..bonds.model import Model
from ..runtime.progress import progress_bar
from ..search.halo import Patch
from .batches import Batch
from .dense import DenseTile, dense_tiles
from .ends import PatchSpace
from .lowering import Direction

_SPACES = 8  # How many are kept.


class MeasureLayout:
    """A rule's model, halo and spaces. They hold while the rule does. All methods are collective.

    Args:
        direction: How an integrand is taken on the rule's bonds.
        batches: Lists those bonds.
    """

    def __init__(
        self, model: Model, direction: Direction, batches: Callable[[Model, Patch], Iterator[Batch]]
    ):
        self.model = model
        self.direction = direction
        self.comm = model.V.mesh.comm
        self.patch = model.patch()
        self._batches = batches
        self._spaces: list[tuple[fem.FunctionSpace, PatchSpace]] = []

    def space(self, V: fem.FunctionSpace) -> PatchSpace:
        """A space on the patch."""
        for other, space in self._spaces:
            if other == V:
                return space
        self._spaces = [(V, PatchSpace(V, self.patch)), *self._spaces[: _SPACES - 1]]
        return self._spaces[0][1]

    @functools.cached_property
    def tiles(self) -> list[DenseTile]:
        """The lattice's tiles, which are kept for explicit steps. This alone is not collective."""
        return dense_tiles(self.model, self.patch)

    def batches(self) -> Iterator[Batch]:
        """This rank's bonds. It is not collective either."""
        with progress_bar(self.comm.rank, len(self.patch.codes)) as advance:
            for batch in self._batches(self.model, self.patch):
                yield batch
                advance(len(batch.starts) - 1 - batch.unfinished)
