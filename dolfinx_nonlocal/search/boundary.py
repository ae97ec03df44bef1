"""The nodes on a body's boundary, and the cells near it."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..runtime.entities import node_sums
from ..runtime.parallel import exchange
from .cells import Geometry
from .walls import outer_sides, unit_normals


def outer_facets(mesh: Mesh, body: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Each outer facet's place among the body's cells, and its vertices there. Collective."""
    sides = np.array(basix.topology(body.cell.type)[body.cell.dim - 1])
    cells, which = np.nonzero(outer_sides(mesh, body.cells)[:, None] >> np.arange(len(sides)) & 1)
    return cells, sides[which]


def boundary_nodes(V: fem.FunctionSpace, body: Geometry) -> np.ndarray:
    """Whether each node of a degree-1 space, owned or ghost, is on an outer facet. Collective."""
    cells, vertices = outer_facets(V.mesh, body)
    counts = np.zeros(body.vertices.shape)
    counts[cells[:, None], vertices] = 1
    return node_sums(V, body.cells, counts) > 0


def near_boundary(mesh: Mesh, body: Geometry, reach: float | np.ndarray, norm: float) -> np.ndarray:
    """Whether each of the cells has a vertex that near to one on the boundary. Collective."""
    cells, vertices = outer_facets(mesh, body)
    own = body.nodes[np.unique(body.vertices[cells[:, None], vertices])]
    return near_points(mesh.comm, body, own, reach, norm)


def near_points(
    comm: MPI.Comm, body: Geometry, points: np.ndarray, reach: float | np.ndarray, norm: float
) -> np.ndarray:
    """Whether each cell has a vertex within its reach of any rank's points. Collective."""
    from scipy.spatial import KDTree  # Slow to import.

    most = np.max(reach, initial=0)
    tree = KDTree(within_reach(comm, body, points[:, None], most)[:, 0])
    distances = tree.query(body.nodes, p=norm, distance_upper_bound=most)[0]
    return distances[body.vertices].min(axis=1) < reach


def within_reach(comm: MPI.Comm, body: Geometry, pieces: np.ndarray, reach: float) -> np.ndarray:
    """Of all ranks' sets of points, those that come that near to the box of this rank's nodes."""
    box = body.nodes.min(axis=0, initial=np.inf), body.nodes.max(axis=0, initial=-np.inf), reach
    if len(body.periods):
        shifts = body.images(comm.allreduce(reach, MPI.MAX))
        pieces = np.concatenate([pieces + shift for shift in shifts])
    least, most = pieces.min(axis=1), pieces.max(axis=1)
    wanted = [
        pieces[((lower <= most + margin) & (least - margin <= upper)).all(axis=1)]
        for lower, upper, margin in comm.allgather(box)
    ]
    return exchange(comm, np.array([len(own) for own in wanted]), [np.concatenate(wanted)])[1][0]


def near_changes(
    V: fem.FunctionSpace, body: Geometry, rows: np.ndarray, reach: float
) -> np.ndarray:
    """Whether each cell is that near to a node at which cells with unlike rows meet. Collective."""
    sizes = V.mesh.comm.allreduce(np.abs(rows).sum(axis=0) + 1e-300)
    keys = rows / sizes @ np.sqrt(np.arange(2, 2 + rows.shape[1]))  # One number tells rows apart.
    means = node_sums(V, body.cells, keys) / node_sums(V, body.cells, np.ones(len(keys))).clip(1)
    is_change = ~np.isclose(means[V.dofmap.list[body.cells]], keys[:, None], rtol=1e-10, atol=0)
    return near_points(V.mesh.comm, body, body.nodes[np.unique(body.vertices[is_change])], reach, 2)


def inward_directions(mesh: Mesh, body: Geometry) -> np.ndarray:
    """At each vertex of each cell, a direction into the body that all cells there agree on.

    It is minus the sum of the outer facets' normals, each weighted by its angle at the vertex. So
    it is 0 within the body, and at the tip of a closed slit. Collective.
    """
    dim = body.cell.dim
    cells, vertices = outer_facets(mesh, body)
    corners = np.pad(body.nodes[body.vertices[cells]], [(0, 0), (0, 0), (0, 3 - dim)])
    faces = np.take_along_axis(corners, vertices[..., None], axis=1)
    normals = unit_normals(faces[:, 1:dim] - faces[:, :1], corners.mean(axis=1) - faces[:, 0])
    angles = np.ones(vertices.shape)
    if dim == 3:  # Basix counts a quadrilateral's corners in binary.
        around = [[1, 2, 0], [2, 0, 1]] if body.cell.is_simplex else [[1, 0, 3, 2], [2, 3, 0, 1]]
        a, b = (faces[:, others] - faces for others in around)
        angles = np.arctan2(np.linalg.norm(np.cross(a, b), axis=2), (a * b).sum(axis=2))
    sums = np.zeros((*body.vertices.shape, 3))
    np.add.at(sums, (cells[:, None], vertices), angles[..., None] * normals[:, None])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    nodal = np.column_stack([node_sums(V, body.cells, sums[..., a]) for a in range(3)])
    nodal[np.linalg.norm(nodal, axis=1) < 1e-9] = 0
    return nodal[V.dofmap.list[body.cells]]
