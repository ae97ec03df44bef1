"""A rank's own cells, the cells of other ranks that its balls reach, and vectors over both."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import common, fem, la

from ..runtime.indices import require_index
from ..runtime.parallel import collective, exchange
from .boxes import Boxes, bounding_boxes, compact_runs, hulls, morton_codes
from .cells import Geometry

_SLACK = 1 + 1e-6  # On a reach, for round-off.


@dataclass(frozen=True)
class Patch:
    """The owned cells in Morton order, then the halo, which may have shifted copies of cells."""

    codes: np.ndarray  # The owned cells' Morton codes.
    order: np.ndarray  # Their places among the geometry's cells.
    corners: np.ndarray  # Of shape (cells, vertices, dim).
    boxes: Boxes
    dofs: np.ndarray  # Of shape (cells, vertices): indices into global_dofs.
    global_dofs: np.ndarray  # Sorted, so that columns sorted here are sorted for PETSc.
    cells: np.ndarray  # Their global numbers in the mesh.
    values: np.ndarray | None  # A coefficient for each.
    sides: np.ndarray | None  # Their `outer_sides`.
    balls: np.ndarray | None = None  # A row for each, which starts with how far its ball reaches.

    def reach_of(self, cells: np.ndarray, most: float) -> float:
        """How far the balls of some cells reach, given how far any does."""
        return most if self.balls is None else min(most, _SLACK * self.balls[cells, 0].max())


def build_patch(
    V: fem.FunctionSpace,
    geometry: Geometry,
    reach: float,
    values: np.ndarray | None = None,
    sides: np.ndarray | None = None,
    balls: np.ndarray | None = None,
) -> Patch:
    """Fetches every cell that an owned one reaches, with its value, its sides and its ball."""
    mesh = V.mesh
    index_map = V.dofmap.index_map
    codes = morton_codes(geometry.nodes.take(geometry.vertices[:, 0], axis=0))
    order = np.argsort(codes)
    codes = codes[order]
    cells = geometry.cells[order]
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    data = {
        "corners": geometry.nodes.take(geometry.vertices.take(order, axis=0), axis=0),
        "dofs": numbers.take(V.dofmap.list.take(cells, axis=0)),
        "cells": cells + np.int64(mesh.topology.index_map(geometry.cell.dim).local_range[0]),
    }
    given = {"values": values, "sides": sides, "balls": balls}
    data |= {name: a[order] for name, a in given.items() if a is not None}
    boxes = Boxes(bounding_boxes(data["corners"]))

    if mesh.comm.size > 1 or len(geometry.periods):
        reaches = np.full(len(codes), reach)
        if balls is not None:
            reaches = np.minimum(reaches, _SLACK * data["balls"][:, 0])
        wanted, counts, shifts = _wanted(mesh.comm, boxes, codes, reaches, geometry.images(reach))
        sent = {name: a[wanted] for name, a in data.items()}
        sent["corners"] += shifts[:, None]
        _, halo = exchange(mesh.comm, counts, list(sent.values()))
        data = {name: np.concatenate([data[name], a]) for name, a in zip(data, halo, strict=True)}
        boxes = Boxes(bounding_boxes(data["corners"]))

    global_dofs, numbers = numbered(index_map, data["dofs"])
    with collective(mesh.comm):  # The loops number a patch's cells and unrolled dofs in 32 bits.
        require_index(max(len(numbers) + 1, len(global_dofs) * V.dofmap.index_map_bs))
    return Patch(
        codes,
        order,
        data["corners"],
        boxes,
        numbers,
        global_dofs,
        data["cells"],
        *map(data.get, given),
    )


def serial_patch(geometry: Geometry) -> Patch:
    """The patch of cells that are on one process and in no DOLFINx mesh."""
    codes = morton_codes(geometry.nodes.take(geometry.vertices[:, 0], axis=0))
    order = np.argsort(codes)
    vertices = geometry.vertices.take(order, axis=0)
    corners = geometry.nodes.take(vertices, axis=0)
    nodes = np.arange(len(geometry.nodes))
    boxes = Boxes(bounding_boxes(corners))
    return Patch(codes[order], order, corners, boxes, vertices, nodes, order, None, None)


def numbered(index_map: common.IndexMap, dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted union of some global numbers and the owned ones, and each one's place in it."""
    first, last = index_map.local_range
    foreign = (dofs < first) | (dofs >= last)
    others = np.unique(dofs[foreign])
    below = np.searchsorted(others, first)
    global_dofs = np.concatenate([others[:below], np.arange(first, last), others[below:]])
    places = (dofs + (below - first)).astype(np.uint32)  # Foreign ones wrap, and are set next.
    places[foreign] = np.searchsorted(global_dofs, dofs[foreign])
    return global_dofs, places


def _wanted(
    comm: MPI.Comm, boxes: Boxes, codes: np.ndarray, reaches: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owned cells that some rank's own reach, how many each rank gets, and the shift of each.

    One box for each rank tells who might be a neighbour. Only those get a finer outline, so
    nothing that is gathered grows with the mesh.

    Args:
        shifts: Those of the body's periodic copies, from 0 on.
    """
    reached = boxes.boxes + np.multiply.outer(reaches, [[-1], [1]])
    outline = hulls(reached, compact_runs(codes, max(32, len(codes) // 2048)))
    hull = hulls(boxes.boxes, np.arange(len(codes))[:1])
    search = Boxes(outline)
    requests = [
        outline[
            search.near(
                np.concatenate([other[:0], *(other + s for s in shifts[rank == comm.rank :])]), 0.0
            )
        ]
        for rank, other in enumerate(comm.allgather(hull))
    ]
    counts = np.array([len(request) for request in requests])
    incoming, (queries,) = exchange(comm, counts, [np.concatenate(requests)])
    found = []
    for rank, query in enumerate(np.split(queries, np.cumsum(incoming)[:-1])):
        for image, shift in enumerate(shifts):
            is_new = len(query) and (image or rank != comm.rank)
            found.append(boxes.near(query - shift, 0.0) if is_new else np.empty(0, np.int64))
    lengths = np.reshape(list(map(len, found)), (comm.size, len(shifts)))
    return (
        np.concatenate(found),
        lengths.sum(axis=1),
        np.tile(shifts, (comm.size, 1)).repeat(lengths.ravel(), axis=0),
    )


class Halo:
    """A vector over a rank's own entries, followed by those of other ranks that it reads.

    Args:
        owned: The map of the rank's own entries.
        numbers: The global numbers of the entries that it needs.

    Attributes:
        values: Of shape (entries, components).
        places: Where each of `numbers` is in them.
        owned: How many of the entries are the rank's own.
    """

    def __init__(
        self, comm: MPI.Comm, owned: common.IndexMap, numbers: np.ndarray, components: int
    ):
        first, last = owned.local_range
        foreign = (numbers < first) | (numbers >= last)
        self.places = (numbers - first).astype(np.uint32)
        ghosts, which = np.unique(numbers[foreign], return_inverse=True)
        self.places[foreign] = last - first + which
        owners = np.searchsorted(comm.allgather(last), ghosts, "right").astype(np.int32)
        index_map = common.IndexMap(comm, last - first, ghosts.astype(np.int64), owners, tag=1201)
        self.comm = comm
        self.index_map = index_map
        self._vector = la.vector(index_map, components)
        self.values = self._vector.array.reshape(-1, components)
        self.owned = last - first
        self._owned = (last - first) * components

    def share(self, owned: np.ndarray) -> np.ndarray:
        """All values, from each rank's own. Collective."""
        self._vector.array[: self._owned] = owned[: self._owned]
        self._vector.scatter_forward()
        return self.values

    def share_some(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Shares a vector of which only these owned entries are written. Collective."""
        self.values[rows] = values
        self._vector.scatter_forward()
        return self.values

    def collect(self) -> np.ndarray:
        """The owned entries, flat and summed over the ranks. Collective, and not a copy."""
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._owned]


def dof_halo(V: fem.FunctionSpace, patch: Patch) -> Halo:
    """A vector over a patch's dofs."""
    return Halo(V.mesh.comm, V.dofmap.index_map, patch.global_dofs, V.dofmap.index_map_bs)
