"""From a tagged mesh on rank 0 to a domain on all ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from ..runtime.checks import warn
from .core import Domain, tag_cells
from .curves import bulges_of, in_cell_axes
from .groups import CELLS, FACETS, Groups, GroupTags, Members
from .membership import Membership, listing, row
from .raw import SHAPES
from .tagging import UNTAGGED, TaggedMesh


def distribute(comm: MPI.Comm, tagged: TaggedMesh | None, source: str) -> Domain:
    """Builds the domain, and passes on what its reader has noted about the source."""
    shared = None
    if tagged is not None:
        used = np.unique(tagged.cells.nodes)
        points = tagged.points[used]
        cells = np.searchsorted(used, tagged.cells.nodes)
        listed = tagged.entries, tagged.sizes()
        shared = tagged.cells.shape, points.shape[1], tagged.interior, listed, tagged.notes
    name, gdim, interior, (entries, sizes), notes = comm.bcast(shared)
    shape = SHAPES[name]
    if tagged is None:
        points = np.empty((0, gdim))
        cells = np.empty((0, shape.corners), np.int64)
    order = shape.basix_order
    element = basix.ufl.element("Lagrange", name, 1, shape=(gdim,))
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    mesh = dmesh.create_mesh(
        comm, cells.take(order, axis=1), element, points, partitioner if comm.size > 1 else None
    )

    dim = shape.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    mesh.topology.create_connectivity(0, dim)  # To locate the dofs of a group's vertices.
    mesh.topology.create_connectivity(dim, dim)
    sides = [set(side) for side in shape.sides]
    side_of = [sides.index(set(order[facet])) for facet in basix.topology(mesh.basix_cell())[-2]]
    originals = np.array(mesh.topology.original_cell_index)
    own = originals, _places(mesh, dim - 1, originals, side_of), _places(mesh, 0, originals, order)
    everyone = comm.gather(own) or []
    cell_values, facet_values, members = comm.scatter(
        [_share(tagged, *own) for own in everyone] if tagged else None
    )

    lists = [Members(*(row(kind, i) for kind in members)) for i in range(len(entries))]
    groups = Groups(entries, lists, sizes)
    (facets,) = np.nonzero(facet_values != UNTAGGED)
    facet_tags = dmesh.meshtags(mesh, dim - 1, facets, facet_values[facets])
    facet_tags.name = "facet_tags"
    for note in notes:
        warn(f"{source}: {note}")
    domain = Domain(
        mesh,
        GroupTags(tag_cells(mesh, cell_values), groups, CELLS),
        interior,
        facet_tags=GroupTags(facet_tags, groups, FACETS),
        groups=groups,
    )
    if comm.bcast(tagged is not None and tagged.curves is not None):
        rows = None
        if tagged is not None and tagged.curves is not None:
            bulges = bulges_of(tagged.points, tagged.cells, tagged.curves, order)
            corners = tagged.points[tagged.cells.nodes[:, order]]
            bulges = in_cell_axes(bulges, corners)
            rows = [bulges[own[0]] for own in everyone]
        domain.bulges = comm.scatter(rows)[: mesh.topology.index_map(dim).size_local]
    return domain


def _places(mesh: dmesh.Mesh, dim: int, originals: np.ndarray, order: ArrayLike) -> np.ndarray:
    """For each local facet or vertex, a place in a table with a row for each original cell."""
    places = (np.size(order) * originals[:, None] + order).ravel()
    entities = mesh.topology.connectivity(mesh.topology.dim, dim).array
    result = np.zeros(entities.max(initial=-1) + 1, np.int64)
    result[entities] = places
    return result


def _share(
    tagged: TaggedMesh, cells: np.ndarray, sides: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Membership]:
    """One rank's tags and members, in its own numbering."""
    facets = tagged.facets.ravel()[sides]
    local = []
    for members, entities in zip(
        tagged.members, (cells, facets, tagged.cells.nodes.ravel()[corners]), strict=True
    ):
        count = members.shape[1]
        # What a collar has added is in no group.
        to_local = listing(
            np.where(entities < 0, count, np.minimum(entities, count))[:, None], count + 1
        )
        local.append(members @ to_local.T.tocsr()[:count])
    facet_tags = np.where(facets >= 0, tagged.facet_tags[facets], UNTAGGED)
    return tagged.cell_tags[cells], facet_tags, Membership(*local)
