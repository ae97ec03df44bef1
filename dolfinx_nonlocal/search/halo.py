"""A rank's own cells, and the cells of other ranks that its balls can reach."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..runtime.parallel import exchange
from .boxes import Boxes, bounding_boxes, compact_runs, hulls, morton_codes
from .cells import Geometry


@dataclass(frozen=True)
class Patch:
    """The owned cells in Morton order, followed by the halo."""

    codes: np.ndarray  # The owned cells' Morton codes.
    corners: np.ndarray  # Of shape (cells, vertices, dim).
    boxes: Boxes
    dofs: np.ndarray  # Of shape (cells, vertices): indices into global_dofs.
    global_dofs: np.ndarray  # Sorted, so that columns sorted here are sorted for PETSc.
    cells: np.ndarray  # Their global numbers in the mesh.
    values: np.ndarray | None  # A coefficient for each.
    sides: np.ndarray | None  # Their `outer_sides`.


def build_patch(
    V: fem.FunctionSpace,
    geometry: Geometry,
    reach: float,
    values: np.ndarray | None = None,
    sides: np.ndarray | None = None,
) -> Patch:
    """Fetches every cell within `reach` of an owned one, along with its value and its sides."""
    mesh, index_map = V.mesh, V.dofmap.index_map
    codes = morton_codes(geometry.nodes.take(geometry.vertices[:, 0], axis=0))
    order = np.argsort(codes)
    codes, cells = codes[order], geometry.cells[order]
    first, last = index_map.local_range
    numbers = np.concatenate([np.arange(first, last), index_map.ghosts])
    data = {
        "corners": geometry.nodes.take(geometry.vertices.take(order, axis=0), axis=0),
        "dofs": numbers.take(V.dofmap.list.take(cells, axis=0)),
        "cells": cells + np.int64(mesh.topology.index_map(geometry.cell.dim).local_range[0]),
    }
    data |= {name: a[order] for name, a in (("values", values), ("sides", sides)) if a is not None}
    boxes = Boxes(bounding_boxes(data["corners"]))

    if mesh.comm.size > 1:
        wanted = _wanted_by_others(mesh.comm, boxes, codes, reach)
        sent, counts = np.concatenate(wanted), np.array([len(w) for w in wanted])
        _, halo = exchange(mesh.comm, counts, [a[sent] for a in data.values()])
        data = {name: np.concatenate([data[name], a]) for name, a in zip(data, halo, strict=True)}
        boxes = Boxes(bounding_boxes(data["corners"]))

    dofs = data["dofs"]
    foreign = (dofs < first) | (dofs >= last)
    others = np.unique(dofs[foreign])
    below = np.searchsorted(others, first)
    global_dofs = np.concatenate([others[:below], np.arange(first, last), others[below:]])
    numbers = (dofs + (below - first)).astype(np.uint32)
    numbers[foreign] = np.searchsorted(global_dofs, dofs[foreign])
    return Patch(
        codes,
        data["corners"],
        boxes,
        numbers,
        global_dofs,
        data["cells"],
        data.get("values"),
        data.get("sides"),
    )


def _wanted_by_others(
    comm: MPI.Comm, boxes: Boxes, codes: np.ndarray, reach: float
) -> list[np.ndarray]:
    """For each rank, the owned cells within its reach.

    One box for each rank tells who might be a neighbour. Only those get a finer outline, so
    nothing that is gathered grows with the mesh.
    """
    outline = hulls(boxes.boxes, compact_runs(codes, max(32, len(codes) // 2048)))
    hull = hulls(outline, np.arange(len(outline))[:1])
    search = Boxes(outline)
    requests = [
        outline[search.near(other, reach)] if rank != comm.rank else outline[:0]
        for rank, other in enumerate(comm.allgather(hull))
    ]
    counts = np.array([len(request) for request in requests])
    incoming, (queries,) = exchange(comm, counts, [np.concatenate(requests)])
    return [
        boxes.near(query, reach) if len(query) else np.empty(0, np.int64)
        for query in np.split(queries, np.cumsum(incoming)[:-1])
    ]
