"""A bond's strain, which is right under any rotation.

It is Green's, e = (ℓ² - 1)/2 for a bond whose length has grown by the factor ℓ. That needs no root,
but its force would give way in strong compression. So below `SHORTEST` the strain goes on along its
tangent in ℓ, and the force grows steadily to the end.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import inlined
from ..runtime.simd import Vector, maximum, root, select

_LENGTH = 0.98
SHORTEST = (_LENGTH**2 - 1) / 2


class Deformation(NamedTuple):
    """A body's state, on the halos of dofs and of cells."""

    u: np.ndarray
    expansion: np.ndarray | None = None  # Each cell's free strain, which no bond resists.

    def free_strains(self, is_linear: bool) -> np.ndarray | None:
        """The expansion, as the linear strain or as Green's."""
        if self.expansion is None or is_linear:
            return self.expansion
        return self.expansion + self.expansion**2 / 2

    def copy(self) -> "Deformation":
        """A copy that later states do not overwrite."""
        return self._replace(u=self.u.copy())


@inlined
def continued(green: Vector) -> tuple[Vector, Vector]:
    """The strain for Green's, and its derivative by that."""
    length = root(maximum(1 + 2 * green, 1e-30))
    tangent = SHORTEST + _LENGTH * (length - _LENGTH)
    return select(green, SHORTEST, green, tangent), select(green, SHORTEST, 1.0, _LENGTH / length)
