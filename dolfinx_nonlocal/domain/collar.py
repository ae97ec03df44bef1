"""Grows a conforming collar around a mesh of triangles or tetrahedra.

Gmsh meshes a padded box with Ω's boundary embedded in it. The cells on Ω's side of that boundary
are dropped, and so are those that no ball from Ω reaches. Only Ω's mesh is needed, so this works
for any geometry kernel, and corners, holes and gaps between bodies are no special cases.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from . import gmsh_worker


class BodiesTouch(ValueError):
    """Two bodies touch or overlap without sharing their nodes."""


def grow_collar(
    points: np.ndarray, cells: np.ndarray, horizon: float, size: float, norm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points, followed by new ones, and the collar's cells."""
    facets, apexes, labels = _facets(cells)
    alone = np.bincount(labels)[labels] == 1
    facets, apexes = facets[alone], apexes[alone]
    normals = _normals(points[facets])
    normals *= np.sign(np.einsum("fa,fa->f", normals, points[facets[:, 0]] - points[apexes]))[
        :, None
    ]
    _require_apart(points[cells], points[facets], normals)

    # Around the origin and in units of the size, Gmsh's absolute tolerances do no harm.
    nodes, boundary = np.unique(facets, return_inverse=True)
    boundary, centre = boundary.reshape(facets.shape), points[nodes].mean(axis=0)
    scaled = (points[nodes] - centre) / size
    x, box, _, _ = gmsh_worker.run("fill_box", scaled, boundary, horizon / size, 1.0)
    x = x[:, : points.shape[1]] * size + centre
    box = box[_outside(x, box, boundary, normals)]
    box = box[_reached(x[box], points[facets], horizon, norm)]
    numbers = np.concatenate([nodes, len(points) + np.arange(len(x) - len(nodes))])
    return np.vstack([points, x[len(nodes) :]]), numbers[box]


def _facets(cells: np.ndarray, extra: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """Each cell's facets, the vertices opposite, and labels that equal facets share."""
    size = cells.shape[1]
    facets = cells[:, [np.delete(range(size), i) for i in range(size)]].reshape(-1, size - 1)
    listed = np.sort(facets if extra is None else np.vstack([facets, extra]), axis=1)
    return facets, cells.ravel(), np.unique(listed, axis=0, return_inverse=True)[1].ravel()


def _normals(facets: np.ndarray) -> np.ndarray:
    edges = facets[:, 1:] - facets[:, :1]
    normals = (
        np.cross(edges[:, 0], edges[:, 1]) if edges.shape[1] == 2 else edges[:, 0, ::-1] * [1, -1]
    )
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _radii(corners: np.ndarray, norm: float = 2) -> np.ndarray:
    return np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), norm, axis=2).max(axis=1)


def _require_apart(cells: np.ndarray, facets: np.ndarray, normals: np.ndarray) -> None:
    """Raises if a point just outside a boundary facet lies in some cell."""
    probes = facets.mean(axis=1) + 1e-6 * _radii(facets)[:, None] * normals
    near = (
        KDTree(cells.mean(axis=1)).query(probes, k=min(24, len(cells)))[1].reshape(len(probes), -1)
    )
    edges = (cells[near, 1:] - cells[near, :1]).swapaxes(2, 3)
    xi = np.linalg.solve(edges, (probes[:, None] - cells[near, 0])[..., None])[..., 0]
    covered = ((xi > -1e-9).all(axis=2) & (xi.sum(axis=2) < 1 + 1e-9)).any(axis=1)
    if covered.any():
        raise BodiesTouch(
            f"Two bodies touch or overlap near {probes[covered][0]} without sharing a boundary. "
            "Draw the common curves and surfaces once, or use the OpenCASCADE kernel."
        )


def _outside(
    x: np.ndarray, cells: np.ndarray, boundary: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Whether each of the box's cells lies outside the boundary."""
    facets, apexes, labels = _facets(cells, boundary)
    labels, cuts = labels[: len(facets)], labels[len(facets) :]
    owner = np.arange(len(facets)) // cells.shape[1]
    which = np.full(max(labels.max(), cuts.max()) + 1, -1)
    which[cuts] = np.arange(len(cuts))
    on = which[labels] >= 0
    if on.sum() != 2 * len(boundary):
        raise ValueError(
            "Gmsh could not fit the collar to the boundary of Ω. Try a smaller size, and check "
            "the geometry for slivers and self-intersections."
        )
    incidence = sparse.csr_array(
        (np.ones((~on).sum()), (owner[~on], labels[~on])), (len(cells), len(which))
    )
    regions = connected_components(incidence @ incidence.T, directed=False)[1]
    heights = np.einsum("fa,fa->f", normals[which[labels[on]]], x[apexes[on]] - x[facets[on, 0]])
    return np.bincount(regions[owner[on]], np.sign(heights))[regions] > 0


def _reached(cells: np.ndarray, facets: np.ndarray, horizon: float, norm: float) -> np.ndarray:
    """True for every cell within the horizon of a facet, and for few others."""
    steps, dim = 6, facets.shape[1]
    lattice = [c for c in itertools.product(range(steps + 1), repeat=dim) if sum(c) == steps]
    samples = (np.array(lattice) / steps @ facets).reshape(-1, dim)
    distances = KDTree(samples).query(cells.mean(axis=1), p=norm)[0]
    return distances <= horizon + _radii(cells, norm) + 2 * _radii(facets, norm).max() / steps
