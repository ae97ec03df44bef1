"""Evens out a mesh of simplices, since bisection hands a sliver's shape on to its children."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..runtime.entities import node_sums
from ..runtime.parallel import anywhere
from ..search.walls import outer_sides
from .curves import pairs_of
from .labels import Labels
from .tagging import UNTAGGED

_SWEEPS = 8  # More would flatten a grading that is meant.
_FAIR = (
    0.6  # Of a regular simplex's quality. A move leaves no cell below that, or worse than it was.
)


def smooth(mesh: Mesh, labels: Labels) -> None:
    """Moves each node towards the middle of its cells, but keeps the groups' shapes. Collective."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local)
    nodes = V.dofmap.list[cells]
    x = V.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    counts = node_sums(V, cells, np.ones(len(cells)))
    is_free = ~_pinned(V, cells, Labels(*(rows[cells] for rows in labels)), counts)
    orientations = np.sign(np.linalg.det(_sides(x[nodes], dim)))

    def qualities(corners: np.ndarray) -> np.ndarray:
        squares = (np.diff(corners[:, pairs_of(dim + 1)], axis=2) ** 2).sum(axis=(2, 3))
        regular = np.sqrt((dim + 1) * (squares.mean(axis=1) / 2) ** dim)
        return orientations * np.linalg.det(_sides(corners, dim)) / regular

    for _ in range(_SWEEPS):
        middles = x[nodes].mean(axis=1)
        targets = np.column_stack([node_sums(V, cells, own) / counts for own in middles.T])
        least = np.minimum(qualities(x[nodes]), _FAIR) - 1e-9
        moves = is_free
        while True:
            moved = np.where(moves[:, None], targets, x)
            if not anywhere(mesh.comm, (is_worse := qualities(moved[nodes]) < least).any()):
                break
            moves = moves & (node_sums(V, cells, 1.0 * is_worse) == 0)
        x = moved
    mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim] = x[V.dofmap.list]


def _sides(corners: np.ndarray, dim: int) -> np.ndarray:
    """The edges from each cell's first corner, along the axes in which the mesh extends."""
    sides = corners[:, 1:] - corners[:, :1]
    return sides[..., np.sort(np.argsort(-np.abs(sides).sum(axis=(0, 1)))[:dim])]


def _pinned(
    V: fem.FunctionSpace, cells: np.ndarray, labels: Labels, counts: np.ndarray
) -> np.ndarray:
    """Whether each node is on the boundary, in a group of facets or nodes, or between groups."""
    sides = np.array(basix.topology(V.mesh.basix_cell())[-2])
    is_outer = outer_sides(V.mesh, cells)[:, None] >> np.arange(len(sides)) & 1 > 0
    is_marked = is_outer | (labels.facet_tags != UNTAGGED) | labels.in_facets.any(axis=2)
    marks = is_marked @ (sides[..., None] == np.arange(len(sides))).any(axis=1)
    marks |= (labels.in_vertices & ~labels.in_cells[:, None]).any(axis=2)
    for column in (labels.tags, *labels.in_cells.T):
        marks |= (node_sums(V, cells, 1.0 * column) / counts)[V.dofmap.list[cells]] != column[
            :, None
        ]
    return node_sums(V, cells, 1.0 * marks) > 0
