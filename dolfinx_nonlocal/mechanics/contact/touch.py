"""The points of a body that are near an obstacle, and their keys in a saved run."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.labels import mixed
from .surface import Points, Surface


class Touch(NamedTuple):
    """The points that are near one obstacle."""

    points: np.ndarray  # The fixed ones are numbered first, and then each facet's tip.
    basis: sparse.csr_array  # Their factors on `nodes`.
    nodes: np.ndarray
    stiffnesses: np.ndarray
    slides: np.ndarray  # Their displacements less the obstacle's.
    gaps: np.ndarray
    normals: np.ndarray
    # For the last points, which are tips: the corner whose depth each gap counts from, as factors
    # on `nodes`, and the normal there.
    covers: tuple[sparse.csr_array, np.ndarray] | None = None

    @property
    def pressures(self) -> np.ndarray:
        """The size of the normal force on each."""
        return self.stiffnesses * np.maximum(-self.gaps, 0)


def point_keys(surface: Surface, points: Points) -> np.ndarray:
    """A key for each number that a `Touch` may give a point, which is the same on any partition."""
    basis, of_nodes = points.basis, surface.keys.astype(np.uint64)
    terms = mixed(of_nodes[basis.indices] + np.rint(720720 * basis.data).astype(np.uint64))
    keys = np.zeros(basis.shape[0], np.uint64)
    np.add.at(keys, np.arange(len(keys)).repeat(np.diff(basis.indptr)), terms * (basis.data > 0))
    return np.concatenate([keys, mixed(of_nodes[surface.facets]).sum(axis=1)])
