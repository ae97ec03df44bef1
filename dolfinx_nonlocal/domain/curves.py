"""How the edges of a meshed geometry bulge, so that refining follows its curves."""

import itertools

import numpy as np

from .gmsh_worker import api
from .raw import SHAPES, Block

_LEAST_JACOBIAN = 0.2  # At a corner of a curved cell, over that of the straight one.
# By Gmsh's type of element: the two ends of each edge, and its middle node.
_EDGES = {8: [(0, 1, 2)], 9: [(0, 1, 3), (1, 2, 4), (2, 0, 5)]}
_EDGES[10] = _EDGES[16] = [(0, 1, 4), (1, 2, 5), (2, 3, 6), (3, 0, 7)]


def curved_edges() -> np.ndarray:
    """For the edges on the current model's curved sides: their middles, and where those belong.

    It leaves the mesh with other node numbers.
    """
    model = api().model
    sides = [side for dim in range(1, model.getDimension()) for side in model.getEntities(dim)]
    curved = [side for side in sides if model.getType(*side) not in ("Line", "Plane")]
    found = [np.empty((0, 2, 3))]
    # A discrete entity is nothing but its mesh, whose numbers have to stay.
    if curved and not any("Discrete" in model.getType(*own) for own in model.getEntities()):
        model.mesh.setOrder(2)
        tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
        points = np.zeros((int(tags.max()) + 1, 3))
        points[tags] = x.reshape(-1, 3)
        for side in curved:
            for kind, elements, nodes in zip(*model.mesh.getElements(*side), strict=True):
                edges = points[nodes.reshape(len(elements), -1)[:, _EDGES[kind]]].reshape(-1, 3, 3)
                found.append(np.stack([edges[:, :2].mean(axis=1), edges[:, 2]], axis=1))
        model.mesh.setOrder(1)
    return np.concatenate(found)


def pairs_of(corners: int) -> np.ndarray:
    """All pairs of a cell's vertices. Bulges are stored in this order."""
    return np.array(list(itertools.combinations(range(corners), 2)))


def bulges_of(points: np.ndarray, cells: Block, edges: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each cell and pair of vertices, how far the true middle is from the straight one.

    An edge stays straight if its curve would turn a cell inside out.

    Args:
        edges: As `curved_edges` gives them.
        order: In which a cell's nodes are its vertices.
    """
    from scipy.spatial import KDTree  # Slow to import.

    x = points[cells.nodes[:, order]]
    first, second = pairs_of(len(order)).T
    reach = 1e-9 * np.ptp(points, axis=0).max()
    which = KDTree(edges[:, 0]).query((x[:, first] + x[:, second]) / 2, distance_upper_bound=reach)[
        1
    ]
    table = np.vstack([edges[:, 1] - edges[:, 0], np.zeros(points.shape[1])])
    (curved,) = np.nonzero((which < len(edges)).any(axis=1))
    while SHAPES[cells.shape].corners == cells.dim + 1:
        is_bad = _least_jacobians(x[curved], table[which[curved]]) < _LEAST_JACOBIAN
        if not is_bad.any():
            break
        table[which[curved[is_bad]]] = 0
    return table[which]


def _least_jacobians(x: np.ndarray, bulges: np.ndarray) -> np.ndarray:
    size = x.shape[1]
    first, second = pairs_of(size).T
    between = np.zeros((len(x), size, size, x.shape[2]))
    between[:, first, second] = between[:, second, first] = bulges
    ratios = []
    for corner in range(size):
        others = np.delete(np.arange(size), corner)
        straight = x[:, others] - x[:, corner, None]
        tangents = straight + 4 * between[:, corner, others]
        ratios.append(np.linalg.det(tangents) / np.linalg.det(straight))
    return np.min(ratios, axis=0)


def in_cell_axes(bulges: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The bulges as sums of their cells' vertices, which outlast a scaling or a turn."""
    result = np.zeros((*bulges.shape[:2], corners.shape[1]))
    own = corners[is_curved := bulges.any(axis=(1, 2))]
    result[is_curved] = bulges[is_curved] @ np.linalg.pinv(own - own.mean(axis=1, keepdims=True))
    return result
