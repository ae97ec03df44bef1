"""Where the tip of a small or sharp obstacle meets a facet, between the fixed points."""

import itertools
from typing import NamedTuple

import numpy as np

from .obstacle import Obstacle

# Over a facet's size, the most that an obstacle may bulge between its corners and be left to them.
_RESOLVED = 0.02
_PRECISION = 1e-6  # Of a facet. It is far below the step of the differences that give normals.
_PROBES = {2: 33, 3: 9}  # Along each axis of a facet in one round of the search, by its corners.


class Tips(NamedTuple):
    """The deepest points of some facets."""

    facets: np.ndarray
    weights: np.ndarray  # Their barycentric coordinates.
    shares: np.ndarray  # Of the facet's stiffness. It fades out as the corners come to suffice.
    covered: np.ndarray  # The depth of the deepest corner, or 0.
    deepest: np.ndarray  # Which corner that is.


def find_tips(obstacle: Obstacle, corners: np.ndarray, axes: np.ndarray, step: float) -> Tips:
    """The tips on facets with these corners, of shape (n, corners, 3), for the unmoved shape."""
    count = corners.shape[1]
    probes = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
    gaps = obstacle.gaps(probes.reshape(-1, 3), axes, step)[0].reshape(-1, count + 1)
    # A convex distance lies at most this far below its interpolant.
    bulges = np.abs(gaps[:, :-1].sum(axis=1) - count * gaps[:, -1])
    sizes = np.linalg.norm(corners[:, 0] - corners[:, -1], axis=1)
    (facets,) = np.nonzero(bulges > _RESOLVED * sizes)
    weights = _deepest(obstacle, corners[facets]) if len(facets) else np.empty((0, count))
    is_between = weights.max(axis=1, initial=0) < 1
    facets = facets[is_between]
    return Tips(
        facets,
        weights[is_between],
        shares=np.minimum(bulges[facets] / (_RESOLVED * sizes[facets]) - 1, 1),
        covered=-gaps[facets, :-1].min(axis=1, initial=0),
        deepest=gaps[facets, :-1].argmin(axis=1),
    )


def _deepest(obstacle: Obstacle, corners: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of the least distance, on ever finer grids.

    A distance has a kink at a sharp tip, so no search by slopes would do.
    """
    count = corners.shape[1]
    line = np.linspace(-1, 1, _PROBES[count])
    steps = np.array([(*s, -sum(s)) for s in itertools.product(line, repeat=count - 1)])
    best = np.full(corners.shape[:2], 1 / count)
    radius = 1.0
    while radius > _PRECISION:
        weights = np.maximum(best[:, None] + radius * steps, 0)
        weights /= weights.sum(axis=2, keepdims=True)
        distances = obstacle.distances((weights @ corners).reshape(-1, 3)).reshape(len(best), -1)
        best = weights[np.arange(len(best)), distances.argmin(axis=1)]
        radius *= line[1] - line[0]
    return best


def across(vectors: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The vectors without their parts along the edge or the facet on which each tip may slide."""
    tangents = (corners - weights[:, None] @ corners) * (weights > 0)[:, :, None]
    return vectors - (vectors[:, None] @ np.linalg.pinv(tangents, rcond=1e-8) @ tangents)[:, 0]
