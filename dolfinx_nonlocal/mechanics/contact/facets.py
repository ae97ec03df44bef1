"""Keeps nodes from passing through the mesh's outer facets."""

from typing import NamedTuple

import numpy as np

from .neighbours import from_ranks_nearby, near_pairs
from .surface import Cracked, Surface, area_normals

_RIM = 0.05  # How far a facet reaches beyond its edges, in barycentric coordinates.
_ALIKE = 0.8  # The least cosine between the normals of two facets of one face.
_DEPTH = 0.5  # Of a node's size: it is pushed back from no deeper than this.
_OVERLAP = 0.1  # Likewise: two faces of a curved slit may overlap by this much at rest.


class _Facets(NamedTuple):
    numbers: np.ndarray  # Their nodes' global ones.
    rest: np.ndarray  # Their corners in the mesh.
    now: np.ndarray
    signs: np.ndarray
    penalties: np.ndarray  # The least of their nodes'.


def _heights(
    points: np.ndarray, corners: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's height over its facet, and the outward normal."""
    normals = area_normals(corners)
    normals *= (signs / np.sqrt(np.einsum("pa,pa->p", normals, normals)))[:, None]
    return np.einsum("pa,pa->p", points - corners[:, 0], normals), normals


def _shares(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of each point's foot on its facet."""
    offsets = points - corners[:, 0]
    edges = corners[:, 1:] - corners[:, :1]
    along = np.einsum("pea,pa->pe", edges, offsets)
    metric = np.einsum("pea,pfa->efp", edges, edges)
    if len(metric) == 1:
        along /= metric[0].T
    elif len(metric) == 2:
        (a, b), (_, c) = metric
        along = (
            np.array([c * along[:, 0] - b * along[:, 1], a * along[:, 1] - b * along[:, 0]])
            / (a * c - b * b)
        ).T
    return np.column_stack([1 - along.sum(axis=1), along])


class FacetPairs:
    """The owned nodes and all ranks' facets that face each other, and may meet before a new search.

    Args:
        penalties: For each local node, the stiffness that it may get.
        skin: How much closer two may come meanwhile.

    Attributes:
        numbers: For each pair, the global numbers of the node and of the facet's.
    """

    def __init__(self, surface: Surface, state: Cracked, penalties: np.ndarray, skin: float):
        now = state.now
        is_whole = ~state.is_open[surface.facet_cells]  # The others span a crack's mouth.
        own = surface.facets[is_whole]
        signs = surface.signs[is_whole]
        facets = _Facets(
            surface.numbers[own], surface.x[own], now[own], signs, penalties[own].min(axis=1)
        )
        nodes = np.flatnonzero((state.is_bare | surface.is_outer)[: surface.owned])
        # A node inside a crack has no normal, and faces all ways.
        areas = signs[:, None] * area_normals(facets.now)
        normals = surface.collected(own, areas[:, None]).reshape(-1, surface.dim)[nodes]
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        margin = skin + _DEPTH * surface.spacing
        middles, radii = _balls(facets.now)
        facets = from_ranks_nearby(surface.comm, now[nodes], middles, radii + margin, facets)
        middles, radii = _balls(facets.now)
        i, f = near_pairs(now[nodes], middles, radii + margin)
        outwards = facets.signs[:, None] * area_normals(facets.now)
        facing = (normals[i] * outwards[f]).sum(axis=1) / np.linalg.norm(outwards, axis=1)[f]
        is_kept = (facing < -0.1) | ~normals.any(axis=1)[i]
        node, f = nodes[i[is_kept]], f[is_kept]
        is_kept = _heights(now[node], facets.now[f], facets.signs[f])[0] < skin
        node, f = node[is_kept], f[is_kept]

        # A node that starts near a facet and behind it is in that facet's own material.
        heights = _heights(surface.x[node], facets.rest[f], facets.signs[f])[0]
        middles, radii = _balls(facets.rest[f])
        sizes = np.minimum(surface.sizes[node], surface.spacing)
        was_near = np.linalg.norm(surface.x[node] - middles, axis=1) < radii + 2 * sizes
        is_kept = ~(was_near & (heights < -_OVERLAP * sizes))
        is_kept &= (facets.numbers[f] != surface.numbers[node, None]).all(axis=1)
        node, f = node[is_kept], f[is_kept]

        self.numbers = np.column_stack([surface.numbers[node], facets.numbers[f]])
        self._nodes = np.unique(node, return_inverse=True)[1]
        self._rest = np.concatenate([surface.x[node, None], facets.rest[f]], axis=1)
        self._signs = facets.signs[f]
        self._allowed = (np.minimum(heights, 0) * was_near - 1e-10 * sizes)[is_kept]
        self._depths = _DEPTH * sizes[is_kept]
        # Each side's nodes push on the other's facets, and each push moves two masses.
        self._stiffnesses = np.minimum(penalties[node], facets.penalties[f]) / 4

    def forces(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The pairs that touch, the forces on their nodes, and the energy."""
        x = self._rest + moves
        heights, normals = _heights(x[:, 0], x[:, 1:], self._signs)
        gaps = heights - self._allowed
        is_near = np.abs(gaps) < self._depths
        is_behind = np.bincount(self._nodes, is_near & (gaps < 0)) > 0
        (on,) = np.nonzero(is_near & is_behind[self._nodes])
        if not len(on):
            return on, moves[:0], 0.0
        shares = np.empty(x.shape[:1] + x.shape[2:])
        shares[on] = _shares(x[on, 0], x[on, 1:])
        # Across an edge one facet takes over from the other gradually, so that no energy jumps.
        weights = np.minimum(0.5 + shares[on].min(axis=1) / (2 * _RIM), 1)
        on, weights = on[weights > 0], weights[weights > 0]
        # A node leaves by its nearest facet, and by those that go on from that one.
        order = np.lexsort((np.abs(gaps[on]), self._nodes[on]))
        on, weights = on[order], weights[order]
        _, first, node = np.unique(self._nodes[on], return_index=True, return_inverse=True)
        weights *= (normals[on] * normals[on[first][node]]).sum(axis=1) > _ALIKE
        weights /= np.maximum(np.bincount(node, weights), 1)[node]
        pushes = weights * self._stiffnesses[on] * np.maximum(-gaps[on], 0)
        factors = np.column_stack([np.ones(len(on)), -shares[on]]) * pushes[:, None]
        return on, factors[..., None] * normals[on, None], -pushes @ gaps[on] / 2


def _balls(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    middles = corners.mean(axis=1)
    return middles, (1 + 3 * _RIM) * np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
