"""Gauss points that list each bond once, where a local term corrects what that costs.

The bond from x to y is the bond from y to x. So one of each two opposite offsets is enough, with
the weight of both. Near the boundary no term applies, and both directions are kept.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..runtime.compiler import compiled
from ..search.boxes import Boxes
from ..search.halo import Halo, Patch
from ..search.neighbourhood import Neighbourhood
from ..search.walls import walls_of
from .batch import Bonds
from .gauss import GaussBonds
from .model import Model


def exposed_cells(model: Model, patch: Patch) -> np.ndarray:
    """Whether the boundary is within reach of each of the patch's cells. Collective."""
    assert patch.sides is not None
    mesh, geometry, owned = model.V.mesh, model.geometry, len(patch.codes)
    walls = walls_of(geometry, patch.corners, patch.sides).boxes[..., : geometry.cell.dim]
    cells = Halo(mesh.comm, mesh.topology.index_map(geometry.cell.dim), patch.cells, 1)
    is_exposed = np.zeros(cells.owned)
    is_exposed[cells.places[Boxes(patch.boxes.boxes[:owned]).near(walls, model.reach)]] = 1
    return cells.share(is_exposed)[cells.places, 0] > 0


class OneWayBonds(GaussBonds):
    """Has both directions of a bond only if the boundary is within reach of both its ends.

    Args:
        is_exposed: Whether that is so for each of the patch's cells.
    """

    def __init__(self, model: Model, degree: int, is_exposed: np.ndarray):
        super().__init__(model, degree)
        self._half = GaussBonds(model, degree, is_half=True)
        self._is_exposed = is_exposed
        self.resolution = self._half.resolution

    def densities(self, near: Neighbourhood) -> None:
        """None, since most bonds have no opposite to share their weight with."""

    def bonds(self, near: Neighbourhood, power: float = 1.0) -> Iterator[Bonds]:
        """The bonds, in batches whose cells are all exposed or all not."""
        self._local_limits = []
        points, volumes = self._outer_points(near)
        is_exposed = np.append(self._is_exposed[near.cells], True)
        changes = np.flatnonzero(np.diff(is_exposed[: near.sources])) + 1
        for first, last in itertools.pairwise([0, *changes.tolist(), near.sources]):
            lister = self if is_exposed[first] else self._half
            for bonds in lister.of_cells(near, range(first, last), points, volumes, power):
                if lister is self:
                    _turn_one_way(is_exposed, self._half.per_point, bonds)
                yield bonds


@compiled
def _turn_one_way(is_exposed: np.ndarray, half: int, bonds: Bonds) -> None:
    """Of the bonds that end in a cell that is not exposed, gives the first offsets all weight."""
    for k in range(np.uint64(bonds.starts[-1])):
        if not is_exposed[bonds.target[k]]:
            bonds.weight[k] *= 2.0 * (bonds.offset[k] < half)
