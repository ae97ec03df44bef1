"""The tags and groups of a domain as rows of its cells, which can be handed on."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as dmesh

from .groups import Groups, Members
from .tagging import UNTAGGED


class Labels(NamedTuple):
    """A row for each cell. A last axis of bytes has a bit for each group."""

    tags: np.ndarray
    facet_tags: np.ndarray  # Of shape (cells, facets).
    in_cells: np.ndarray
    in_facets: np.ndarray
    in_vertices: np.ndarray

    def inherited(
        self,
        cell: basix.CellType,
        child: basix.CellType,
        parents: np.ndarray,
        weights: np.ndarray,
        lines: np.ndarray,
    ) -> "Labels":
        """The labels of some children.

        Args:
            weights: Of shape (children, their vertices, the parent's): where each vertex lies.
            lines: The groups that hold any edge between two of their nodes.
        """
        bits = 2 ** np.arange(weights.shape[2])
        spans = (weights > 0) @ bits
        sides = bits[basix.topology(cell)[-2]].sum(axis=1)
        facet_spans = np.bitwise_or.reduce(spans[:, basix.topology(child)[-2]], axis=2)
        is_on = facet_spans[..., None] & ~sides == 0
        own = Labels(*(column[parents] for column in self))
        facet_tags = np.take_along_axis(own.facet_tags, is_on.argmax(axis=2), axis=1)
        # A new node is in a group if the nodes around it are, and what it lies on is too.
        around = np.where(weights[..., None] > 0, own.in_vertices[:, None], np.uint8(255))
        filled = own.in_cells & np.bitwise_and.reduce(own.in_vertices, axis=1) | lines
        carriers = filled[:, None] | _any(spans[..., None] & ~sides == 0, own.in_facets)
        carriers[weights.max(axis=2) == 1] = 255
        return Labels(
            own.tags,
            np.where(is_on.any(axis=2), facet_tags, UNTAGGED).astype(np.int32),
            own.in_cells,
            _any(is_on, own.in_facets),
            np.bitwise_and.reduce(around, axis=2) & carriers,
        )


def _any(is_on: np.ndarray, in_facets: np.ndarray) -> np.ndarray:
    """The groups of the parent's facets that each of a child's entities lies on."""
    return np.bitwise_or.reduce(is_on[..., None] * in_facets[:, None], axis=2)


def _entities(mesh: dmesh.Mesh, dim: int) -> np.ndarray:
    """Each local cell's entities of a dimension."""
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    count = len(basix.topology(mesh.basix_cell())[dim])
    return mesh.topology.connectivity(mesh.topology.dim, dim).array.reshape(-1, count)


def _dimensions(mesh: dmesh.Mesh) -> tuple[int, int, int]:
    return mesh.topology.dim, mesh.topology.dim - 1, 0


def _shared(
    mesh: dmesh.Mesh, dim: int, entities: np.ndarray, values: np.ndarray | float
) -> np.ndarray:
    """For each local entity, the value that any rank has for it, or 0. Collective."""
    sums, counts = (la.vector(mesh.topology.index_map(dim)) for _ in range(2))
    sums.array[entities], counts.array[entities] = values, 1
    for vector in sums, counts:
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    return sums.array / counts.array.clip(1)


def labels_of(
    cell_tags: dmesh.MeshTags, facet_tags: dmesh.MeshTags, mesh: dmesh.Mesh, members: list[Members]
) -> Labels:
    """The labels of the owned cells. Collective."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    tables = [_entities(mesh, dim)[:owned] for dim in _dimensions(mesh)]
    tags = []
    for own, table in zip((cell_tags, facet_tags), tables, strict=False):
        is_tagged, values = (_shared(mesh, own.dim, own.indices, v) for v in (1.0, own.values))
        tags.append(np.where(is_tagged > 0, values, UNTAGGED).astype(np.int32)[table])
    bits = []
    for kind, table in enumerate(tables):
        is_in = np.zeros((table.max(initial=0) + 1, -(-len(members) // 8)), np.uint8)
        for index, own in enumerate(members):
            is_in[own[kind][own[kind] < len(is_in)], index // 8] |= np.uint8(128 >> index % 8)
        bits.append(is_in[table])
    return Labels(tags[0][:, 0], tags[1], bits[0][:, 0], bits[1], bits[2])


def tags_of(labels: Labels, mesh: dmesh.Mesh) -> list[dmesh.MeshTags]:
    """The tags of the cells and of the facets, from a row for each local cell."""
    result = []
    for dim, values, name in zip(
        _dimensions(mesh), labels, ("cell_tags", "facet_tags"), strict=False
    ):
        is_tagged = values.ravel() != UNTAGGED
        entities, first = np.unique(_entities(mesh, dim).ravel()[is_tagged], return_index=True)
        result.append(dmesh.meshtags(mesh, dim, entities, values.ravel()[is_tagged][first]))
        result[-1].name = name
    return result


def groups_of(labels: Labels, mesh: dmesh.Mesh, old: Groups) -> Groups:
    """The same groups on a new mesh, from a row for each local cell. Collective."""
    members = []
    for index in range(len(old.lists)):
        found = []
        for dim, bits in zip(_dimensions(mesh), labels[2:], strict=True):
            is_in = bits[..., index // 8].ravel() & np.uint8(128 >> index % 8) > 0
            marks = _shared(mesh, dim, _entities(mesh, dim).ravel()[is_in], 1.0)
            found.append(np.flatnonzero(marks).astype(np.int32))
        members.append(Members(*found))
    return old.with_members(mesh, members)
