"""Splits solids into tetrahedra that conform, each of them a cone on a triangle of a face."""

import itertools

import numpy as np

from ..runtime.labels import row_labels
from .raw import SHAPES

# The two ways to cut a quadrilateral.
HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])
_SHALLOW = 1e-4  # In a cell's sizes, the least height of an apex over a face.


def distinct(nodes: np.ndarray) -> np.ndarray:
    """How many different nodes each row has."""
    return 1 + (np.diff(np.sort(nodes, axis=-1), axis=-1) != 0).sum(axis=-1)


class Cones:
    """Joins each cell's least node to the triangles of the faces that it is not on.

    A face is cut from its own least node, so that neighbours agree (Dompierre et al., 1999). If the
    given triangles cut one the other way, or the cell is too distorted, the apex is a new point.

    Args:
        given: Triangles that faces have to agree with.

    Attributes:
        tetrahedra: Their nodes.
        cells: The one that each is in.
        points: The old ones, and the new apexes.
        twisted: The cells in which no apex sees all faces.
    """

    def __init__(self, points: np.ndarray, shape: str, nodes: np.ndarray, given: np.ndarray):
        faces = nodes[:, [[*side, side[-1]][:4] for side in SHAPES[shape].sides]]
        faces = np.take_along_axis(faces, (faces.argmin(axis=2)[..., None] + range(4)) % 4, axis=2)
        self._faces, self._given = faces, given
        self._is_turned = self._has(faces[..., 1:]) & (distinct(faces) == 4)
        self._bases = bases = _halves(faces, self._is_turned)
        self.points = points

        apexes = nodes.min(axis=1)
        is_new = self._is_turned.any(axis=1) | self._is_tangled(apexes)
        apexes[is_new] = len(points) + np.arange(is_new.sum())
        self.points = np.vstack([points, points[nodes[is_new]].mean(axis=1)])
        self.twisted = []
        for cell in np.flatnonzero(self._is_tangled(apexes)):
            self.points[apexes[cell]], depth = self._deepest(bases[cell])
            if depth < _SHALLOW:
                self.twisted.append(cell)
        which = self._kept(apexes)
        self.tetrahedra, self.cells = np.column_stack([bases[which], apexes[which[0]]]), which[0]

    def _has(self, triangles: np.ndarray) -> np.ndarray:
        if not (count := len(self._given)):
            return np.zeros(triangles.shape[:-1], bool)
        labels = row_labels(np.concatenate([self._given, triangles.reshape(-1, 3)]))
        return np.isin(labels[count:], labels[:count]).reshape(triangles.shape[:-1])

    def _kept(self, apexes: np.ndarray) -> tuple[np.ndarray, ...]:
        is_apart = (self._faces != apexes[:, None, None]).all(axis=2)
        return np.nonzero((distinct(self._bases) == 3) & is_apart[..., None])

    def _is_tangled(self, apexes: np.ndarray) -> np.ndarray:
        which = self._kept(apexes)
        cells = which[0]
        volumes = np.linalg.det(self.points[self._bases[which]] - self.points[apexes[cells], None])
        totals = np.bincount(cells, volumes, len(apexes))[cells]
        return np.bincount(cells, volumes * totals <= 1e-6 * totals**2, len(apexes)) > 0

    def _deepest(self, bases: np.ndarray) -> tuple[np.ndarray, float]:
        """The point farthest inside all of a cell's triangles, and how far, in its sizes."""
        from scipy.optimize import linprog  # Slow to import.

        x = self.points[bases[distinct(bases) == 3]]
        middle, size = x.mean(axis=(0, 1)), np.ptp(x, axis=(0, 1)).max()
        x = (x - middle) / (size or 1)
        normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]) * np.sign(np.linalg.det(x).sum())
        if not (areas := np.linalg.norm(normals, axis=1)).all():
            return middle, 0.0
        rows, offsets = np.column_stack([normals, areas]), (normals * x[:, 0]).sum(axis=1)
        best = linprog([0, 0, 0, -1], rows, offsets, bounds=(-1, 1))
        return (middle + size * best.x[:3], best.x[3]) if best.success else (middle, 0.0)

    def better_cuts(self) -> np.ndarray:
        """Triangles that cut free faces of the twisted cells the other way, where that helps."""
        cuts = [np.empty((0, 3), int)]
        settled: set[frozenset] = set()
        is_free = ~self._is_turned & ~self._has(self._faces[..., :3]) & (distinct(self._faces) == 4)
        for cell in self.twisted:
            faces = self._faces[cell]
            if settled & (own := set(map(frozenset, faces.tolist()))):
                continue  # It waits for the next round, in which it knows its neighbour's cuts.
            ways = {
                tuple(w & is_free[cell])
                for w in itertools.product([False, True], repeat=len(faces))
            }
            options = [_halves(faces, self._is_turned[cell] | way) for way in sorted(ways)]
            best = max(options, key=lambda bases: self._deepest(bases)[1])
            if self._deepest(best)[1] < _SHALLOW:
                break
            cuts.append(best[(best != self._bases[cell]).any(axis=2)])
            settled |= own
        return np.concatenate(cuts)


def _halves(faces: np.ndarray, is_turned: np.ndarray) -> np.ndarray:
    return np.where(is_turned[..., None, None], faces[..., HALVES[1]], faces[..., HALVES[0]])
