"""From a tagged mesh on rank 0 to a domain on all ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh

from ..runtime.checks import warn
from .core import Domain, Groups, tag_cells
from .raw import SHAPES
from .tagging import UNTAGGED, TaggedMesh


def distribute(comm: MPI.Comm, tagged: TaggedMesh | None, source: str) -> Domain:
    """Builds the domain, and passes on what its reader has noted about the source."""
    shared = None
    if tagged is not None:
        used = np.unique(tagged.cells.nodes)
        points = tagged.points[used]
        cells = np.searchsorted(used, tagged.cells.nodes)
        groups = tagged.names, tagged.caveats
        shared = tagged.cells.shape, points.shape[1], tagged.interior, groups, tagged.notes
    name, gdim, interior, groups, notes = comm.bcast(shared)
    shape = SHAPES[name]
    if tagged is None:
        points = np.empty((0, gdim))
        cells = np.empty((0, shape.corners), np.int64)
    order = np.arange(shape.corners)
    if shape.corners > shape.dim + 1:  # Files go round a face; Basix counts in binary.
        order ^= order >> 1 & 1
    element = basix.ufl.element("Lagrange", name, 1, shape=(gdim,))
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    mesh = dmesh.create_mesh(
        comm, cells.take(order, axis=1), element, points, partitioner if comm.size > 1 else None
    )

    originals = comm.gather(np.array(mesh.topology.original_cell_index)) or []
    cell_tags, side_tags = comm.scatter(
        [(tagged.cell_tags[own], tagged.side_tags[own]) for own in originals] if tagged else None
    )
    dim = shape.dim
    sides = [set(side) for side in shape.sides]
    side_of = [sides.index(set(order[facet])) for facet in basix.topology(mesh.basix_cell())[-2]]
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    facets, first = np.unique(mesh.topology.connectivity(dim, dim - 1).array, return_index=True)
    values = side_tags[:, side_of].ravel()[first]
    facet_tags = dmesh.meshtags(
        mesh, dim - 1, facets[values != UNTAGGED], values[values != UNTAGGED]
    )
    facet_tags.name = "facet_tags"
    for note in notes:
        warn(f"{source}: {note}")
    return Domain(
        mesh, tag_cells(mesh, cell_tags), interior, facet_tags=facet_tags, groups=Groups(*groups)
    )
