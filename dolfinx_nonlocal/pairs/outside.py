"""The bonds that end outside a body.

Seen from x, the outside is a signed sum of the shadows of the boundary's facets:

    ∫ f(z) dz = ∫ z·n ∫ f(t z) t^(d-1) dt dS,   with z on the boundary and t from 1 to δ/‖z‖.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from ..bonds.batch import Leaving
from ..bonds.cell_kernels import REACH, CellKernels
from ..search.boundary import outer_facets, within_reach
from ..search.cells import Geometry
from ..search.halo import Patch
from .points import Accuracy, Side, cells_of, pair_points
from .shapes import Shape

_PAIRS = 2**15
_BOUNDS = {
    1: 1e-6,
    2: 1e-3,
    3: 2e-3,
}  # The loosest, since a shadow is singular whatever the kernel.
_RADIAL = {
    1: 64,
    2: 32,
    3: 12,
}  # Gauss points along a shadow, unless the integrand is a power of |z|.
_FAR = 100.0  # In the body's diameters, from where on the integrand is taken as a power.


class Decay(NamedTuple):
    """How an integrand, with its kernel, falls off outside the body."""

    near: np.ndarray  # For each owned cell, the power of |z| that it is like as z → 0.
    far: float  # The same as z → ∞, beyond the kernel's own power.
    is_power: bool  # Whether it has the first at all distances.


class Shadows:
    """Lists the bonds from a patch's owned cells to the outside. It is made collectively."""

    def __init__(
        self,
        mesh: Mesh,
        geometry: Geometry,
        patch: Patch,
        kernels: CellKernels,
        decay: Decay,
        accuracy: Accuracy,
    ):
        self._given = geometry, kernels, decay
        self._order = patch.order
        self._cells = cells_of(geometry, patch.corners[: len(patch.order)])
        self._accuracy = accuracy._replace(
            bound=min(accuracy.bound or 1, _BOUNDS[geometry.cell.dim])
        )
        self._reaches = kernels.rows[patch.order, REACH]
        # Each facet's corners are followed by the middle of its cell.
        cells, vertices = outer_facets(mesh, geometry)
        corners = geometry.nodes[geometry.vertices[cells]]
        own = (
            np.take_along_axis(corners, vertices[..., None], axis=1),
            corners.mean(axis=1)[:, None],
        )
        points = within_reach(mesh.comm, geometry, np.hstack(own), self._reaches.max(initial=0))
        facets, shape = points[:, :-1], Shape(geometry.cell.dim - 1, geometry.cell.is_simplex)
        self._facets = Side(shape, facets, geometry.is_affine, _normals)
        normals = _normals(shape.tangents(shape.vertices.mean(axis=0)[None, None], facets))[:, 0]
        self._signs = np.sign(((self._facets.centres - points[:, -1]) * normals).sum(axis=1))

    def _pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each cell with each facet that its bonds may cross."""
        from scipy.spatial import KDTree  # Slow to import.

        cells, facets, norm = self._cells, self._facets, self._given[1].kernel.norm
        tree = KDTree(facets.centres)
        radii = self._reaches + 2 * (cells.radii + facets.radii.max(initial=0))
        counts = tree.query_ball_point(cells.centres, radii, norm, return_length=True)
        (near,) = np.nonzero(counts)
        for own in np.array_split(near, 1 + counts.sum() // _PAIRS):
            if len(own):
                found = tree.query_ball_point(cells.centres[own], radii[own], norm)
                yield own.repeat(counts[own]), np.concatenate(found)

    def __iter__(self) -> Iterator[Leaving]:
        for pairs in self._pairs():
            yield from self._of_pairs(pairs)

    def _of_pairs(self, pairs: tuple[np.ndarray, np.ndarray]) -> Iterator[Leaving]:
        (geometry, kernels, decay), cells, facets = self._given, self._cells, self._facets
        dim, near, signs, accuracy = (
            geometry.cell.dim,
            decay.near[self._order],
            self._signs,
            self._accuracy,
        )
        powers = 1 + np.minimum(near[pairs[0]], -dim)
        for points in pair_points((cells, facets), pairs, powers, accuracy, geometry.round_off):
            (i, j), (n, B, C) = points.cells, points.weights.shape
            basis, x, volumes = cells.placed(i, points.references[0])
            _, y, normals = facets.placed(j, points.references[1])
            z = y.reshape(n, 1, C, dim) - x.reshape(n, B, 1, dim)
            weights = np.einsum("nbca,nca->nbc", z, normals.reshape(n, C, dim)) * points.weights
            weights = weights.reshape(len(i), -1, C) * (signs[j, None] * volumes)[..., None]
            z = z.reshape(*weights.shape, dim)
            rows = kernels.rows[self._order[i]]
            t, radial = _along_shadows(geometry, kernels, rows, z, near[i], decay)
            z = (z[..., None, :] * t[..., None]).reshape(*weights.shape[:2], -1, dim)
            weights = (weights[..., None] * radial).reshape(z.shape[:3])
            weights *= kernels.at(rows, np.moveaxis(z, -1, 0).reshape(dim, len(i), -1)).reshape(
                weights.shape
            )
            yield Leaving(i, basis, z, weights)


def _normals(tangents: np.ndarray) -> np.ndarray:
    """Vectors at right angles to a facet, as long as its Jacobian, of either sign."""
    if tangents.shape[-1] == 3:
        return np.cross(tangents[..., 0, :], tangents[..., 1, :])
    if tangents.shape[-1] == 2:
        return tangents[..., 0, ::-1] * [1, -1]
    return np.ones((*tangents.shape[:2], 1))


def _along_shadows(
    geometry: Geometry,
    kernels: CellKernels,
    rows: np.ndarray,
    z: np.ndarray,
    near: np.ndarray,
    decay: Decay,
) -> tuple[np.ndarray, np.ndarray]:
    """Points t and weights for ∫ t^(d-1) dt along each offset's shadow, on a new last axis."""
    from scipy.special import exprel  # Slow to import.

    dim, is_infinite = geometry.cell.dim, kernels.kernel.is_infinite
    rates = (dim + near)[:, None, None, None]
    if is_infinite and decay.is_power:
        return np.ones((1, 1, 1, 1)), -1 / rates
    if is_infinite:
        radii = np.linalg.norm(z, axis=-1) / (_FAR * np.linalg.norm(geometry.extents))
    else:
        unit = z @ np.linalg.inv(kernels.maps(rows)).mT[:, None]
        radii = np.linalg.norm(unit, kernels.kernel.norm, axis=-1)
    spans = np.maximum(-np.log(radii), 0)[..., None]
    if decay.is_power:
        return np.ones((1, 1, 1, 1)), spans * exprel(rates * spans)
    nodes, weights = np.polynomial.legendre.leggauss(_RADIAL[dim])
    t, weights = np.exp(spans * (1 + nodes) / 2), spans * weights / 2
    if is_infinite:
        tails = -1 / (dim + kernels.exponents(rows) + decay.far)[:, None, None, None]
        t = np.concatenate([t, np.exp(spans)], axis=-1)
        weights = np.concatenate([weights, np.broadcast_to(tails, spans.shape)], axis=-1)
    return t, weights * t**dim
