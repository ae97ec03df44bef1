"""A body's nodes and outer facets, as contact sees them."""

import functools
import itertools
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la
from scipy import sparse

from ...fracture.solid import Solid
from ...runtime.entities import node_sums
from ...search.walls import outer_sides

_SMOOTH = 0.98  # The mean cosine between a node's normal and its facets', off any edge.
_MOST_PIECES = {1: 1, 2: 16, 3: 4}  # Into which the edge of a facet is divided, by dimension.


class Points(NamedTuple):
    """Where a body may touch an obstacle."""

    basis: sparse.csr_array  # Their factors on the local nodes.
    stiffnesses: np.ndarray
    sizes: np.ndarray  # Of the cells there.
    is_outer: np.ndarray
    normals: np.ndarray  # The body's at rest, or 0 inside it and at its edges and corners.
    facet_stiffnesses: np.ndarray  # Those of the points that roam, one on each facet.
    facet_normals: np.ndarray


class Cracked(NamedTuple):
    """A body as it is now."""

    now: np.ndarray  # The local nodes' places.
    is_open: np.ndarray  # For each of the body's owned cells.
    is_bare: np.ndarray  # For each local node, whether it is in an open cell.


class Surface:
    """A body's nodes, ghosts included, and its outer facets. All methods are collective.

    Args:
        keys: One for each node, which is the same on any partition.

    Attributes:
        x: The nodes' places, along the axes that the mesh spans.
        numbers: Their global ones.
        sizes: The mean length of the cells at each, or 0 if it is not in the body.
        facets: The nodes of the owned cells' outer facets: points, segments or triangles.
        facet_cells: Each one's place among the body's cells.
        signs: What turns each one's `area_normals` outwards.
        spacing: The size of the cells in which the body may break.
    """

    def __init__(self, solid: Solid, keys: np.ndarray):
        self.keys = keys
        self.V = V = solid.V
        self.comm = solid.comm
        self.body = body = solid.given.body
        self.dim = body.cell.dim
        self.owned = V.dofmap.index_map.size_local
        self.in_space = V.tabulate_dof_coordinates()
        self.x = self.in_space[:, body.axes]
        self.cell_nodes = V.dofmap.list[body.cells]
        counts = node_sums(V, body.cells, np.ones(len(body.cells)))
        self.sizes = node_sums(V, body.cells, body.lengths) / np.maximum(counts, 1)
        zone = solid.given.geometry
        self.spacing = self.comm.allreduce(zone.lengths.sum()) / self.comm.allreduce(
            len(zone.cells)
        )
        self._vector = la.vector(V.dofmap.index_map, self.dim)
        self.numbers = V.dofmap.index_map.local_to_global(np.arange(len(self.x), dtype=np.int32))
        self.facets, self.facet_cells, self.signs = self._outer_facets()
        self.is_outer = self.nodal_sums(np.bincount(self.facets.ravel(), minlength=len(self.x))) > 0

    def _outer_facets(self) -> tuple[np.ndarray, ...]:
        body = self.body
        sides = np.array(basix.topology(body.cell.type)[self.dim - 1])
        is_outer = outer_sides(self.V.mesh, body.cells)[:, None] >> np.arange(len(sides)) & 1
        cells, which = np.nonzero(is_outer)
        facets = np.take_along_axis(self.cell_nodes[cells], sides[which], axis=1)
        if facets.shape[1] == 4:  # Basix counts a quadrilateral's corners in binary.
            facets = facets[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3)
            cells = cells.repeat(2)
        outwards = self.x[facets].mean(axis=1) - self.x[self.cell_nodes[cells]].mean(axis=1)
        return facets, cells, np.sign((area_normals(self.x[facets]) * outwards).sum(axis=1))

    def shared(self, owned: np.ndarray) -> np.ndarray:
        """A row for each local node, from a vector that starts with the owned dofs."""
        self._vector.array[: self.owned * self.dim] = owned[: self.owned * self.dim]
        self._vector.scatter_forward()
        return self._vector.array.reshape(-1, self.dim)

    def collected(self, nodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The owned dofs' sums of all ranks' rows, each at one local node. It is not a copy."""
        self._vector.array[:] = 0
        np.add.at(self._vector.array.reshape(-1, self.dim), nodes, rows)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self.owned * self.dim]

    def nodal_sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over all ranks of a number at each local node."""
        sums = la.vector(self.V.dofmap.index_map)
        sums.array[:] = values
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array.copy()

    def from_owned(self, values: np.ndarray) -> np.ndarray:
        """A number for each local node, from one for each owned node."""
        return self.nodal_sums(np.pad(values, (0, len(self.x) - self.owned)))

    def points(self, penalties: np.ndarray) -> Points:
        """The owned nodes, and more points on large facets.

        Args:
            penalties: For each local node, the most stiffness that its points may add to it.
        """
        outwards = self.signs[:, None] * area_normals(self.x[self.facets])
        areas = np.linalg.norm(outwards, axis=1)
        edges = np.linalg.norm(self.x[self.facets] - self.x[np.roll(self.facets, 1, 1)], axis=2)
        pieces = np.floor(edges.max(axis=1) / self.spacing + 0.3).clip(1, _MOST_PIECES[self.dim])
        corner_areas = np.zeros(len(self.x))
        nodal_areas = self.nodal_sums(
            np.bincount(self.facets.ravel(), areas.repeat(self.dim) / self.dim, len(self.x))
        )
        moduli = penalties / np.where(nodal_areas > 0, nodal_areas, np.inf)
        blocks = []
        stiffnesses = []
        normals = []
        for count in np.unique(pieces):
            facets = self.facets[pieces == count]
            places, shares = _trapezoids(self.dim, int(count))
            weights = np.outer(areas[pieces == count], shares)
            is_corner = places.max(axis=1) == 1
            np.add.at(corner_areas, facets, weights[:, is_corner][:, :1])
            for place, weight in zip(places[~is_corner], weights.T[~is_corner], strict=True):
                entries = (
                    np.tile(place, len(facets)),
                    facets.ravel(),
                    self.dim * np.arange(len(facets) + 1),
                )
                blocks.append(sparse.csr_array(entries, (len(facets), len(self.x))))
                stiffnesses.append(weight * moduli[facets].min(axis=1))
                normals.append((outwards / areas[:, None])[pieces == count])
        # Inner nodes count too, since a crack may lay them bare.
        at_nodes = np.where(nodal_areas > 0, moduli * self.nodal_sums(corner_areas), penalties / 2)
        (nodes,) = np.nonzero(self.sizes[: self.owned])
        basis = sparse.vstack([sparse.eye_array(len(self.x), format="csr")[nodes], *blocks], "csr")
        sums = self.collected(self.facets, outwards[:, None] / self.dim).reshape(-1, self.dim)[
            nodes
        ]
        lengths = np.linalg.norm(sums, axis=1, keepdims=True)
        is_smooth = lengths > _SMOOTH * nodal_areas[nodes, None]
        return Points(
            basis,
            stiffnesses=np.concatenate([at_nodes[nodes], *stiffnesses]),
            sizes=basis @ self.sizes,
            is_outer=basis @ self.is_outer > 0,
            normals=np.vstack([np.divide(sums, lengths, out=0 * sums, where=is_smooth), *normals]),
            facet_stiffnesses=areas * moduli[self.facets].min(axis=1),
            facet_normals=outwards / areas[:, None],
        )


def area_normals(corners: np.ndarray) -> np.ndarray:
    """Each facet's normal times its area, up to the sign that the order of its corners gives."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 1:
        return np.ones((len(corners), 1))
    if corners.shape[1] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


@functools.cache
def _trapezoids(corners: int, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoidal rule on a divided simplex: barycentric coordinates, and shares of area."""
    steps = np.array(
        [s for s in itertools.product(range(pieces + 1), repeat=corners) if sum(s) == pieces]
    )
    # The number of pieces that meet at a corner, on an edge and inside.
    counts = np.array([1, corners, 6])[np.count_nonzero(steps, axis=1) - 1]
    return steps / pieces, counts / counts.sum()
