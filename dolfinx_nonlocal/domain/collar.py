"""Grows a conforming collar around a mesh of simplices.

Gmsh meshes a padded box with Ω's boundary embedded in it. The cells on Ω's side of that boundary
are dropped, and so are those that no ball from Ω reaches. Only Ω's mesh is needed, so this works
for any geometry kernel, and corners, holes and gaps between bodies are no special cases.
"""

import dataclasses
import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..runtime.labels import row_labels
from . import gmsh_worker
from .raw import SHAPES, Block, RawMesh
from .tagging import TaggedMesh

_SIMPLICES = {
    "quadrilateral": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 6, *pair] for pair in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])],
}


class BodiesTouch(ValueError):
    """Two bodies touch or overlap without sharing their nodes, near the place in `args[0]`."""

    def __str__(self) -> str:
        return (
            f"Two bodies touch or overlap near {self.args[0]} without sharing a boundary. "
            "Draw the common curves and surfaces once, or use the OpenCASCADE kernel."
        )


def add_collar(tagged: TaggedMesh, horizon: float, size: float | None, norm: float) -> TaggedMesh:
    """The mesh with a collar, whose cells have this size or else that of the boundary's."""
    cells = tagged.cells
    points = tagged.points
    if cells.nodes.shape[1] != cells.dim + 1:
        raise ValueError(
            f"It has {cells.shape} cells, but a collar is grown only around triangles and "
            "tetrahedra. Pass horizon=None and use boundary='local' in the form, or mesh with "
            "simplices (in Gmsh, without Recombine)."
        )
    if points.shape[1] != cells.dim:
        raise ValueError("It is a curve or a surface in space, which has no collar. Draw it flat.")
    if cells.dim > 1:
        require_apart(tagged, may_be_cut=True)
        points, collar = _grow(points, cells, horizon, size, norm)
    else:
        points, collar = _extend_bars(points, cells.nodes, horizon)
    tag = max(tagged.cell_tags.max(), tagged.last_cell_group) + 1
    nodes = np.vstack([cells.nodes, collar])
    # A collar cell's side on the boundary is that facet.
    sides = np.array(SHAPES[cells.shape].sides)
    labels = row_labels(nodes[:, sides].reshape(-1, cells.dim))
    facets = np.full(labels.max() + 1, -1)
    facets[labels[: tagged.facets.size]] = tagged.facets.ravel()
    return dataclasses.replace(
        tagged,
        points=points,
        cells=Block(cells.shape, nodes),
        cell_tags=np.concatenate([tagged.cell_tags, np.full(len(collar), tag)]),
        facets=facets[labels].reshape(len(nodes), -1),
    )


def _extend_bars(
    points: np.ndarray, cells: np.ndarray, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points, followed by new ones, and intervals beyond each end."""
    x = list(points[:, 0])
    size = np.median(np.ptp(points[cells, 0], axis=1))
    ends = np.flatnonzero(np.bincount(cells.ravel()) == 1)
    sides = [None, *ends[np.argsort(points[ends, 0])], None]
    collar: list[tuple] = []
    for left, right in zip(sides[::2], sides[1::2], strict=True):
        gap = np.inf if left is None or right is None else x[right] - x[left]
        chains = (
            [(left, right, gap)]
            if gap < 2 * horizon + size
            else [(left, None, horizon), (right, None, -horizon)]
        )
        for start, stop, length in chains:
            if start is not None and abs(length) > 1e-9 * size:
                count = int(np.ceil(abs(length) / size * (1 - 1e-10)))
                new = x[start] + length * np.arange(1, count + (stop is None)) / count
                chain = [start, *range(len(x), len(x) + len(new)), *[stop] * (stop is not None)]
                x += list(new)
                collar += itertools.pairwise(chain)
    return np.array(x)[:, None], np.array(collar)


def _grow(
    points: np.ndarray, cells: Block, horizon: float, size: float | None, norm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points, followed by new ones, and the collar's cells."""
    own_facets, normals, facets = _boundary(points, cells)
    alone = np.bincount(labels := row_labels(facets))[labels] == 1  # Not a side of a closed slit.
    own_facets = own_facets[alone]
    normals = normals[alone]
    facets = facets[alone]
    lengths = np.linalg.norm(points[facets] - points[np.roll(facets, 1, axis=1)], axis=2).max(
        axis=1
    )
    size = size or float(np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf"))

    # Around the origin and in units of the size, Gmsh's absolute tolerances do no harm.
    nodes, boundary = np.unique(facets, return_inverse=True)
    boundary = boundary.reshape(facets.shape)
    centre = points[nodes].mean(axis=0)
    scaled = (points[nodes] - centre) / size
    local = np.zeros(len(nodes))
    np.maximum.at(local, boundary, lengths[:, None] / size)
    raw = gmsh_worker.run(_fill_box, scaled, boundary, local, horizon / size)
    x = raw.points[:, : points.shape[1]] * size + centre
    box = np.concatenate([block.nodes for block in raw.blocks if block.dim == points.shape[1]])
    box = box[_outside(x, box, boundary, normals)]
    box = box[_reached(x[box], points[facets], horizon, norm)]
    collar = np.concatenate([nodes, len(points) + np.arange(len(x) - len(nodes))])[box]

    # At a slit's mouth, each side's facet has nodes of its own, which the collar takes.
    doubled = np.flatnonzero((own_facets != facets).any(axis=1))
    sides, _, labels = _facets(collar, facets[doubled])
    for facet, label in zip(doubled, labels[len(sides) :], strict=True):
        cell = collar[np.argmax(labels[: len(sides)] == label) // collar.shape[1]]
        for merged, own in zip(facets[facet], own_facets[facet], strict=True):
            cell[cell == merged] = own
    return np.vstack([points, x[len(nodes) :]]), collar


def _boundary(points: np.ndarray, cells: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outer facets, their outward normals, and the facets with coinciding nodes made one."""
    sides = np.array(SHAPES[cells.shape].sides)
    facets = cells.nodes[:, sides].reshape(-1, sides.shape[1])
    alone = np.flatnonzero(np.bincount(labels := row_labels(facets))[labels] == 1)
    facets = facets[alone]
    middles = points[cells.nodes[alone // len(sides)]].mean(axis=1)
    normals = _normals(points[facets[:, : cells.dim]])
    heights = np.einsum("fa,fa->f", normals, points[facets[:, 0]] - middles)
    nodes = np.unique(facets)
    first = np.arange(len(points))
    pairs = KDTree(points[nodes]).query_pairs(1e-6 * np.abs(heights).min(), output_type="ndarray")
    np.minimum.at(first, nodes[pairs[:, 1]], nodes[pairs[:, 0]])
    return facets, normals * np.sign(heights)[:, None], first[facets]


def _fill_box(points: np.ndarray, facets: np.ndarray, local: np.ndarray, width: float) -> RawMesh:
    """Meshes a box around a boundary, whose facets and node numbers the mesh keeps.

    The cells grow from each point's `local` size to 1, and again beyond `width` from the boundary.
    """
    gmsh = gmsh_worker.api()
    dim = points.shape[1]
    gmsh_worker.require_feasible(np.full(dim, 2 * width), "A ball")
    model = gmsh.model
    field = gmsh.model.mesh.field
    xyz = np.pad(points, [(0, 0), (0, 3 - dim)])
    lower, upper = xyz.min(axis=0), xyz.max(axis=0)
    lower[:dim] -= width + 1
    upper[:dim] += width + 1
    add_box = model.occ.addBox if dim == 3 else model.occ.addRectangle
    box = add_box(*lower, *(upper - lower)[:dim])
    model.occ.synchronize()
    boundary = model.addDiscreteEntity(dim - 1)
    model.mesh.addNodes(dim - 1, boundary, 1 + np.arange(len(xyz)), xyz.ravel())
    model.mesh.addElementsByType(boundary, dim - 1, [], 1 + facets.ravel())
    model.mesh.embed(dim - 1, [boundary], dim, box)

    markers = np.array([model.addDiscreteEntity(0) for _ in xyz])
    for marker, x in zip(markers, xyz, strict=True):
        model.setCoordinates(marker, *x)
    classes = 2 ** np.minimum(np.rint(np.log2(local)), 0)
    rules = [(markers, f"1 + Max(0, F{{}} - {width + 2:.17f}) / 2")]
    rules += [
        (markers[classes == c], f"{c:.17f} + F{{}} / 2") for c in np.unique(classes[classes < 1])
    ]
    limits = []
    for chosen, formula in rules:
        distance = field.add("Distance")
        field.setNumbers(distance, "PointsList", chosen)
        limits.append(field.add("MathEval"))
        field.setString(limits[-1], "F", formula.format(distance))
    field.setNumbers(least := field.add("Min"), "FieldsList", limits)
    field.setAsBackgroundMesh(least)
    # From the boundary, Gmsh would take the width of a thin slit for a cell size.
    for name in ("MeshSizeFromPoints", "MeshSizeExtendFromBoundary", "Renumber"):
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    model.mesh.generate(dim)
    return gmsh_worker.extract()


def _facets(cells: np.ndarray, extra: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """Each cell's facets, the vertices opposite, and labels that equal facets share."""
    size = cells.shape[1]
    facets = cells[:, [np.delete(range(size), i) for i in range(size)]].reshape(-1, size - 1)
    listed = facets if extra is None else np.vstack([facets, extra])
    return facets, cells.ravel(), row_labels(listed)


def _normals(facets: np.ndarray) -> np.ndarray:
    edges = facets[:, 1:] - facets[:, :1]
    normals = (
        np.cross(edges[:, 0], edges[:, 1]) if edges.shape[1] == 2 else edges[:, 0, ::-1] * [1, -1]
    )
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _radii(corners: np.ndarray, norm: float = 2) -> np.ndarray:
    return np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), norm, axis=2).max(axis=1)


def require_apart(tagged: TaggedMesh, may_be_cut: bool) -> None:
    """Raises if a point just outside an outer facet lies in some cell.

    With `may_be_cut`, facets that coincide in pairs pass as the sides of a slit.
    """
    points = tagged.points
    nodes = tagged.cells.nodes
    facets, normals, merged = _boundary(points, tagged.cells)
    if may_be_cut:
        alone = np.bincount(labels := row_labels(merged))[labels] == 1
        facets = facets[alone]
        normals = normals[alone]
    if tagged.cells.shape in _SIMPLICES:
        nodes = np.concatenate(nodes[:, _SIMPLICES[tagged.cells.shape]])
    cells = points[nodes]
    facet_nodes = facets
    facets = points[facets]
    margin = 0.1 if tagged.cells.shape == "hexahedron" else 1e-6  # Its faces may be warped.
    probes = facets.mean(axis=1) + margin * _radii(facets)[:, None] * normals
    near = (
        KDTree(cells.mean(axis=1)).query(probes, k=min(24, len(cells)))[1].reshape(len(probes), -1)
    )
    edges = (cells[near, 1:] - cells[near, :1]).swapaxes(2, 3)
    xi = np.linalg.solve(edges, (probes[:, None] - cells[near, 0])[..., None])[..., 0]
    covered = (xi > -1e-9).all(axis=2) & (xi.sum(axis=2) < 1 + 1e-9)
    if tagged.cells.shape == "hexahedron":
        covered &= ~(nodes[near][..., None] == facet_nodes[:, None, None]).any(axis=(2, 3))
    covered = covered.any(axis=1)
    if covered.any():
        raise BodiesTouch(probes[covered][0])


def _outside(
    x: np.ndarray, cells: np.ndarray, boundary: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Whether each of the box's cells lies outside the boundary."""
    facets, apexes, labels = _facets(cells, boundary)
    cuts = labels[len(facets) :]
    labels = labels[: len(facets)]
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
    steps = 6
    dim = facets.shape[1]
    lattice = [c for c in itertools.product(range(steps + 1), repeat=dim) if sum(c) == steps]
    samples = (np.array(lattice) / steps @ facets).reshape(-1, dim)
    distances = KDTree(samples).query(cells.mean(axis=1), p=norm)[0]
    return distances <= horizon + _radii(cells, norm) + 2 * _radii(facets, norm).max() / steps
