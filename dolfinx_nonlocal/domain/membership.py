"""Which cells, facets and vertices each group has, on one process.

A relation is a sparse matrix, so the cost grows with the number of members, and not with that of
groups times that of cells.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime.indices import narrowed, require_index
from ..runtime.labels import row_labels
from .cones import HALVES, distinct
from .raw import NO_ELEMENTS, SHAPES, Block, RawMesh, Role
from .splitting import Pieces


class Membership(NamedTuple):
    """Each has a row for each group."""

    cells: sparse.csr_array
    facets: sparse.csr_array
    vertices: sparse.csr_array  # By their points.


class Topology(NamedTuple):
    """The distinct cells and facets."""

    cells: np.ndarray  # Their nodes.
    facets: np.ndarray
    cell_of: np.ndarray  # For each piece.
    facet_of: np.ndarray  # Of shape (cells, sides).


def topology_of(points: np.ndarray, shape: str, pieces: Pieces) -> Topology:
    """Gmsh's format 2.2 lists a cell once for each group, and a deck may lay dummies over it."""
    cell_of = row_labels(pieces.nodes)
    cells = pieces.nodes[np.unique(cell_of, return_index=True)[1]]
    sides = cells[:, SHAPES[shape].sides].reshape(len(cells) * len(SHAPES[shape].sides), -1)
    facet_of = row_labels(sides)
    counts = np.bincount(facet_of)
    facets = np.empty((len(counts), sides.shape[1]), np.int64)
    facets[facet_of] = sides
    if counts.max() > 2:
        raise ValueError(
            f"Three or more cells share a facet near {points[facets[counts.argmax(), 0]]}, so the "
            "mesh branches or overlaps itself. Repair or remesh it."
        )
    return Topology(cells, facets, cell_of, facet_of.reshape(len(cells), -1))


def listing(rows: Sequence[np.ndarray] | np.ndarray, count: int) -> sparse.csr_array:
    """The relation in which each row has the columns that are listed."""
    if isinstance(rows, np.ndarray):
        columns = rows.ravel()
        starts = rows.shape[1] * np.arange(len(rows) + 1)
    else:
        require_index(count)
        columns = np.concatenate([NO_ELEMENTS, *rows], dtype=np.int32, casting="unsafe")
        starts = np.cumsum([0, *map(len, rows)])
    kind = np.int32 if len(columns) < 2**31 else np.int64
    entries = np.ones(len(columns), bool), columns.astype(kind, copy=False), starts.astype(kind)
    return sparse.csr_array(entries, (len(rows), count))


def row(relation: sparse.csr_array, index: int) -> np.ndarray:
    """The columns that one row has."""
    return relation.indices[relation.indptr[index] : relation.indptr[index + 1]]


def _pairs(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    indices = narrowed(rows), narrowed(columns)
    return sparse.csr_array((np.ones(len(rows), bool), indices), shape)


def find_members(
    raw: RawMesh, dim: int, pieces: Pieces, topology: Topology
) -> tuple[Membership, np.ndarray]:
    """The members, and how many of each group's nodes are in no cell. It adds to the notes."""
    count = raw.firsts[-1]
    points = len(raw.points)
    elements = listing([group.elements for group in raw.groups], count)
    cells = elements @ _pairs(pieces.elements, topology.cell_of, (count, len(topology.cells)))
    to_facets, is_stray = _facets_of_elements(raw, dim - 1, topology.facets)
    facets = elements @ to_facets
    is_vertex = np.zeros(points, bool)
    is_vertex[topology.cells] = True
    is_loose = ~is_vertex
    for block in raw.blocks:
        is_loose[block.nodes] &= block.dim < dim  # Those of a higher order are not missed.
    lower = _corners_of_elements(raw, dim - 2)
    _note_strays(raw, elements, is_stray | lower @ is_loose)

    sets = [NO_ELEMENTS if group.nodes is None else np.unique(group.nodes) for group in raw.groups]
    if any(len(nodes) and (nodes[0] < 0 or nodes[-1] >= points) for nodes in sets):
        raise ValueError("It is damaged: a set has nodes that are not there. Save it again.")
    listed = listing(sets, points)
    of_elements = cells @ listing(topology.cells, points)
    of_elements += facets @ listing(topology.facets, points)
    of_elements += elements @ lower
    has_no_set = np.array([group.nodes is None for group in raw.groups], bool)
    nodes = _diagonal(has_no_set) @ of_elements + listed
    facets += _covered(raw, listed, topology)
    return Membership(cells, facets, nodes @ _diagonal(is_vertex)), nodes @ is_loose.astype(int)


def _note_strays(raw: RawMesh, elements: sparse.csr_array, is_stray: np.ndarray) -> None:
    """Notes the elements of a lower dimension that are no part of any cell, such as rebars."""
    cure = "Embed them in the body before meshing."
    dims = np.repeat([block.dim for block in raw.blocks], np.diff(raw.firsts))
    # A single point is mostly a reference, such as a circle's centre, unless it has a material.
    is_material = np.array([group.role == Role.MATERIAL for group in raw.groups], bool)
    is_stray = is_stray & ((dims > 0) | is_material @ elements)
    for index in np.flatnonzero(elements @ is_stray):
        group = raw.groups[index]
        if group.nodes is None:
            raw.notes.append(
                f"The group {group.name or group.number!r} has elements that are no sides of the "
                f"cells, and these are left out. {cure}"
            )
    is_stray[elements.indices] = False
    for block in raw.blocks_of(np.flatnonzero(is_stray))[: int(not raw.is_meshed_here)]:
        place = ", ".join(f"{x:.4g}" for x in raw.points[block.corners[0]].mean(axis=0))
        raw.notes.append(
            f"It has {is_stray.sum()} elements in no group that are no sides of the cells, such as "
            f"the {block.shape} near ({place}), and these are left out. {cure}"
        )


def _diagonal(is_kept: np.ndarray) -> sparse.csr_array:
    kept = np.flatnonzero(is_kept)
    return _pairs(kept, kept, (len(is_kept), len(is_kept)))


def _facets_of_elements(
    raw: RawMesh, dim: int, facets: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The facets that each element is, and whether it has their dimension and is none."""
    width = facets.shape[1]
    is_stray = np.zeros(raw.firsts[-1], bool)
    rows = [facets[:0]]
    elements = [NO_ELEMENTS]
    for first, block in zip(raw.firsts, raw.blocks, strict=False):
        if block.dim != dim:
            continue
        own = first + np.arange(len(block.nodes))
        is_stray[own] = True
        if block.shape == "quadrilateral" and width == 3:
            rows.append(block.corners[:, HALVES].reshape(-1, 3))
            elements.append(own.repeat(4))
        elif block.corners.shape[1] == width:
            rows.append(block.corners)
            elements.append(own)
    found = _places(np.concatenate(rows), facets)
    sources = np.concatenate(elements)[found >= 0]
    is_stray[sources] = False
    return _pairs(sources, found[found >= 0], (len(is_stray), len(facets))), is_stray


def _places(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row, the one of the table with the same nodes, or -1."""
    (near,) = np.nonzero(np.isin(table, rows).all(axis=1))
    labels = row_labels(np.concatenate([table[near], rows]))
    places = np.full(len(labels), -1)
    places[labels[: len(near)]] = near
    return places[labels[len(near) :]]


def _corners_of_elements(raw: RawMesh, highest: int) -> sparse.csr_array:
    """The corners of the elements up to some dimension."""
    elements = [NO_ELEMENTS]
    nodes = [NO_ELEMENTS]
    for first, block in zip(raw.firsts, raw.blocks, strict=False):
        if block.dim <= highest:
            elements.append(first + np.arange(len(block.nodes)).repeat(block.corners.shape[1]))
            nodes.append(block.corners.ravel())
    shape = raw.firsts[-1], len(raw.points)
    return _pairs(np.concatenate(elements), np.concatenate(nodes), shape)


def _covered(raw: RawMesh, sets: sparse.csr_array, topology: Topology) -> sparse.csr_array:
    """The outer facets whose nodes are all in a set. Half of a face needs all of the face's."""
    outer = np.flatnonzero(np.bincount(topology.facet_of.ravel()) == 1)
    nodes = topology.facets[outer]
    if nodes.shape[1] == 3 and sets.nnz:
        nodes = nodes[:, [0, 1, 2, 2]]
        for block in raw.blocks:
            split = Block(block.shape, block.corners[distinct(block.corners) > 4])
            for faces in (side.nodes for side in split.sides() if side.shape == "quadrilateral"):
                found = _places(faces[:, HALVES].reshape(-1, 3), topology.facets[outer])
                nodes[found[found >= 0]] = faces[np.flatnonzero(found >= 0) // 4]
    counts = sets.astype(np.int8) @ listing(nodes, sets.shape[1]).astype(np.int8).T
    return (counts == nodes.shape[1]) @ listing(outer[:, None], len(topology.facets))
