"""The nodes on a body's boundary, and the cells near it."""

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


def near_boundary(mesh: Mesh, body: Geometry, reach: float, norm: float) -> np.ndarray:
    """Whether each of the cells has a vertex that near to one on the boundary. Collective."""
    from scipy.spatial import KDTree  # Slow to import.

    cells, vertices = outer_facets(mesh, body)
    own = body.nodes[np.unique(body.vertices[cells[:, None], vertices])]
    # A rank gets the vertices within reach of the box around its own nodes.
    box = body.nodes.min(axis=0, initial=np.inf), body.nodes.max(axis=0, initial=-np.inf)
    wanted = [
        own[((lower - reach <= own) & (own <= upper + reach)).all(axis=1)]
        for lower, upper in mesh.comm.allgather(box)
    ]
    counts = np.array([len(vertices) for vertices in wanted])
    tree = KDTree(exchange(mesh.comm, counts, [np.concatenate(wanted)])[1][0])
    distances = tree.query(body.nodes, p=norm, distance_upper_bound=reach)[0]
    return (distances < reach)[body.vertices].any(axis=1)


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
