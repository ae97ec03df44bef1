"""How the edges of a meshed geometry bulge, so that refining follows its curves.

Each edge is a quartic. Parabolas would leave kinks at the nodes of a coarse hole, which raise the
stress there by several percent however far it is refined.
"""

import itertools

import numpy as np

from .gmsh_worker import api
from .raw import SHAPES, Block

PLACES = np.array([0.25, 0.5, 0.75])  # Along an edge, where its bulges are.
_ROUND = 0.01  # Of an edge's length, the bulge below which a parabola will do.
_LEAST_JACOBIAN = 0.2  # At a corner of a curved cell, over that of the straight one.
# By Gmsh's type of element: the two ends of each edge, and its middle node.
_EDGES = {8: [(0, 1, 2)], 9: [(0, 1, 3), (1, 2, 4), (2, 0, 5)]}
_EDGES[10] = _EDGES[16] = [(0, 1, 4), (1, 2, 5), (2, 3, 6), (3, 0, 7)]


def curved_edges() -> np.ndarray:
    """For the edges on the current model's curved sides: their ends, and their true `PLACES`.

    It leaves the mesh with other node numbers.
    """
    model = api().model
    sides = [side for dim in range(1, model.getDimension()) for side in model.getEntities(dim)]
    curved = [side for side in sides if model.getType(*side) not in ("Line", "Plane")]
    found = [np.empty((0, 2 + len(PLACES), 3))]
    # A discrete entity is nothing but its mesh, whose numbers have to stay.
    if curved and not any("Discrete" in model.getType(*own) for own in model.getEntities()):
        model.mesh.setOrder(2)
        tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
        points = np.zeros((int(tags.max()) + 1, 3))
        points[tags] = x.reshape(-1, 3)
        for side in curved:
            for kind, elements, nodes in zip(*model.mesh.getElements(*side), strict=True):
                edges = points[nodes.reshape(len(elements), -1)[:, _EDGES[kind]]].reshape(-1, 3, 3)
                found.append(np.hstack([edges[:, :2], _on_side(side, edges)]))
        model.mesh.setOrder(1)
    return np.concatenate(found)


def _on_side(side: tuple[int, int], edges: np.ndarray) -> np.ndarray:
    """The `PLACES` of some edges, given the two ends and the middle of each."""
    bulges = edges[:, 2] - edges[:, :2].mean(axis=1)
    points = _chords(edges) + 4 * (PLACES * (1 - PLACES))[:, None] * bulges[:, None]
    sizes = np.linalg.norm(bulges, axis=1)
    is_round = sizes > _ROUND * np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    if is_round.any():
        guesses = points[is_round]
        closest = api().model.getClosestPoint(*side, guesses.ravel())[0].reshape(guesses.shape)
        # Gmsh's search may end on another part of a side.
        is_near = np.linalg.norm(closest - guesses, axis=2).max(axis=1) < sizes[is_round] / 4
        points[is_round] = np.where(is_near[:, None, None], closest, guesses)
    return points


def _chords(edges: np.ndarray) -> np.ndarray:
    """The `PLACES` between the first two points of each row."""
    return np.column_stack([1 - PLACES, PLACES]) @ edges[..., :2, :]


def pairs_of(corners: int) -> np.ndarray:
    """All pairs of a cell's vertices. Bulges are stored in this order, each at its `PLACES`."""
    return np.array(list(itertools.combinations(range(corners), 2)))


def bulges_of(points: np.ndarray, cells: Block, edges: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each cell, pair of vertices and place between, how far the curve is from the chord.

    An edge stays straight if its curve would turn a cell inside out.

    Args:
        edges: As `curved_edges` gives them.
        order: In which a cell's nodes are its vertices.
    """
    from scipy.spatial import KDTree  # Slow to import.

    x = points[cells.nodes[:, order]]
    first, second = pairs_of(len(order)).T
    reach = 1e-9 * np.ptp(points, axis=0).max()
    middles = (x[:, first] + x[:, second]) / 2
    which = KDTree(edges[:, :2].mean(axis=1)).query(middles, distance_upper_bound=reach)[1]
    table = np.pad(edges[:, 2:] - _chords(edges), [(0, 1), (0, 0), (0, 0)])
    (curved,) = np.nonzero((which < len(edges)).any(axis=1))
    x, which = x[curved], which[curved]
    while SHAPES[cells.shape].corners == cells.dim + 1:
        is_bad = _least_jacobians(x, table[which, len(PLACES) // 2]) < _LEAST_JACOBIAN
        if not is_bad.any():
            break
        table[which[is_bad]] = 0
    starts = edges[:, 0].take(which, axis=0, mode="clip")
    is_reversed = np.linalg.norm(starts - x[:, first], axis=2) > reach
    bulges = np.zeros((len(cells.nodes), len(first) * len(PLACES), points.shape[1]), np.float32)
    bulges[curved] = in_order(table[which], is_reversed)
    return bulges


def in_order(bulges: np.ndarray, is_reversed: np.ndarray) -> np.ndarray:
    """Rows for cells, from bulges by cell, pair and place, some of which run the other way."""
    cells, pairs, places, axes = bulges.shape
    turned = np.where(is_reversed[..., None, None], bulges[:, :, ::-1], bulges)
    return turned.reshape(cells, pairs * places, axes)


def with_diagonals(bulges: np.ndarray, dim: int) -> np.ndarray:
    """The bulges of quadrilaterals or hexahedra, with their edges' blended into the diagonals."""
    corners = np.arange(2**dim)[:, None] >> np.arange(dim) & 1  # Basix counts them in binary.
    ends = corners[pairs_of(2**dim)]
    points, is_along = _chords(ends), ends[:, 0] != ends[:, 1]
    blend = np.zeros(points.shape[:2] * 2, bulges.dtype)
    for edge in np.flatnonzero(is_along.sum(axis=1) == 1):
        nearness = 1 - np.abs(points - ends[edge, 0])
        shares = nearness[..., ~is_along[edge]].prod(axis=2, keepdims=True)
        blend[:, :, edge] = shares * (points[..., is_along[edge]] == PLACES)
    return blend.reshape(bulges.shape[1], -1) @ bulges


def of_children(bulges: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the vertices of some simplices move to follow their parents, and their own bulges.

    Args:
        bulges: Those of each one's parent.
        weights: The barycentric coordinates of each one's vertices in its parent.
    """
    pairs = pairs_of(weights.shape[1])
    to_powers = np.linalg.inv(np.vander(2 * PLACES - 1) * (PLACES * (1 - PLACES))[:, None])

    def moves(places: np.ndarray) -> np.ndarray:
        """Each edge's quartic fades out towards the other vertices, so that neighbours agree."""
        a, b = (places[..., own, None] for own in pairs.T)
        shapes = a * b * (b - a) ** np.arange(len(PLACES))[::-1] @ to_powers
        return shapes.reshape(*places.shape[:2], bulges.shape[1]) @ bulges

    def on_edges(values: np.ndarray) -> np.ndarray:
        return _chords(values[:, pairs]).reshape(*bulges.shape[:2], values.shape[2])

    at_vertices = moves(weights)
    return at_vertices, moves(on_edges(weights)) - on_edges(at_vertices)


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
    result = np.zeros((*bulges.shape[:2], corners.shape[1]), np.float32)
    own = corners[is_curved := bulges.any(axis=(1, 2))]
    result[is_curved] = bulges[is_curved] @ np.linalg.pinv(own - own.mean(axis=1, keepdims=True))
    return result
