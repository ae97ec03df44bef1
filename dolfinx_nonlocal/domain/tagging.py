"""From a file's elements and groups to cells of one type with their tags, on one process."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.checks import is_integer
from ..runtime.labels import row_labels
from .files.formats import POINTS_ALONE
from .raw import SHAPES, Block, Group, RawMesh

UNTAGGED = -1
Members = dict[int, np.ndarray]  # The cells or facets of each group, by its number.


@dataclass
class TaggedMesh:
    """A whole mesh, ready to be distributed."""

    points: np.ndarray
    cells: Block
    cell_tags: np.ndarray
    side_tags: np.ndarray  # Of shape (cells, sides).
    interior: list[int]
    last_cell_group: int
    names: dict[str, int]
    caveats: dict[str, str]  # For a name, why its number does not stand for the whole group.
    notes: list[str]


def tagged_mesh(raw: RawMesh, interior: Any = None, ungrouped: int | None = 0) -> TaggedMesh:
    """Checks the cells and tags them.

    Args:
        raw: The mesh.
        interior: The group or groups of Ω. By default all cells are Ω.
        ungrouped: The tag of cells in no group, or None for one past the groups' numbers.
    """
    cells = _cells(raw)
    dim = cells.dim
    sides = np.array(SHAPES[cells.shape].sides)
    cell_groups = _find(raw, cells.nodes, dim, None)
    facets = cells.nodes[:, sides].reshape(-1, sides.shape[1])
    labels = row_labels(facets)
    counts = np.bincount(labels)
    if counts.max() > 2:
        place = raw.points[facets[counts[labels].argmax(), 0]]
        raise ValueError(
            f"Three or more cells share a facet near {place}, so the mesh branches or overlaps "
            "itself. Repair or remesh it."
        )
    distinct = facets[np.unique(labels, return_index=True)[1]]
    facet_groups = _find(raw, distinct, dim - 1, counts == 1)
    (cell_members, cell_names), (facet_members, facet_names) = _numbered(cell_groups, facet_groups)

    chosen = [] if interior is None else _chosen(interior, cell_members, cell_names)
    if ungrouped is None:
        ungrouped = max(cell_members, default=0) + 1
    cell_tags = _tags(cell_members, len(cells.nodes), ungrouped, chosen)
    facet_tags = _tags(facet_members, len(distinct), UNTAGGED, [])
    names: dict[str, int] = {}
    caveats: dict[str, str] = {}
    for what, members, named, tags in (
        ("cells", cell_members, cell_names, cell_tags),
        ("facets", facet_members, facet_names, facet_tags),
    ):
        for name, own in named:
            present = np.unique(tags[members[own]]).tolist()
            is_whole = len(present) == 1 and np.sum(tags == present[0]) == len(members[own])
            number = present[0] if is_whole else own  # Equal groups share one number.
            if not is_whole:
                caveats[name] = (
                    f"shares {what} with other groups; its {what} have the tags {present}"
                )
            elif names.get(name, number) != number:
                caveats[name] = (
                    f"is two groups: {what} with this tag, and others with {names[name]}"
                )
            names[name] = number
    inside = np.intersect1d(cell_tags if interior is None else chosen, cell_tags).tolist()
    side_tags = facet_tags[labels].reshape(len(cell_tags), -1)
    points = raw.points[:, _varying_axes(raw.points[cells.nodes.ravel()], dim)]
    return TaggedMesh(
        points,
        cells,
        cell_tags,
        side_tags,
        inside,
        max(cell_members, default=0),
        names,
        caveats,
        raw.notes,
    )


def _cells(raw: RawMesh) -> Block:
    """The distinct elements of the highest dimension, as first-order cells of one type."""
    dim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    if dim == 0:
        only_points = f" {POINTS_ALONE}" * bool(raw.blocks)
        raise ValueError(f"There are no cells. Generate the mesh before saving it.{only_points}")
    blocks = [block for block in raw.blocks if block.dim == dim and len(block.nodes)]
    shapes = sorted({block.shape for block in blocks})
    if any(not SHAPES[shape].sides for shape in shapes) or (dim == 3 and len(shapes) > 1):
        fault = "mixed cell types" if len(shapes) > 1 else "cells that are not supported"
        cure = "tetrahedra alone or hexahedra alone" if dim == 3 else "triangles or quadrilaterals"
        raise ValueError(f"The mesh has {fault} ({', '.join(shapes)}). Mesh with {cure}.")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in blocks):
        raise ValueError("It is cut off or damaged: cells lack their nodes. Save it again.")
    if any(block.nodes.shape[1] > SHAPES[block.shape].corners for block in blocks):
        raw.notes.append(
            "Its cells are of second order or higher. They are reduced to their corners, so curved "
            "sides become straight."
        )
    if not all(np.isfinite(raw.points[block.corners]).all() for block in blocks):
        raise ValueError("Some coordinates are NaN or infinite. Repair or remesh it.")
    if dim == 2 and (len(shapes) > 1 or any(_collapsed(block.corners).any() for block in blocks)):
        raw.notes.append(
            "It has both triangles and quadrilaterals. These are split into triangles."
        )
        shapes = ["triangle"]
    nodes = _as_rows(raw.points, blocks, SHAPES[shapes[0]].corners)
    if _collapsed(nodes).any():
        raise ValueError(
            f"Some cells have a node twice, as near {raw.points[nodes[_collapsed(nodes)][0, 0]]}. "
            "Mesh with cells of one type that are not collapsed."
        )
    # Gmsh's format 2.2 lists a cell once for each of its groups.
    return Block(shapes[0], nodes[np.unique(row_labels(nodes), return_index=True)[1]])


def _collapsed(nodes: np.ndarray) -> np.ndarray:
    return (np.diff(np.sort(nodes, axis=1), axis=1) == 0).any(axis=1)


def _as_rows(points: np.ndarray, blocks: list[Block], corners: int) -> np.ndarray:
    """The blocks' elements that have this many corners, or that can be split to have them."""
    rows = [np.empty((0, corners), np.int64)]
    for block in blocks:
        if block.shape == "quadrilateral" and corners == 3:
            rows.append(_split(points, block.corners))
        elif block.corners.shape[1] == corners:
            rows.append(block.corners)
    return np.concatenate(rows)


def _split(points: np.ndarray, quadrilaterals: np.ndarray) -> np.ndarray:
    """Triangles, along the diagonal that leaves the smaller one largest."""
    options = quadrilaterals[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    x = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])[options]
    normals = np.cross(x[..., 1, :] - x[..., 0, :], x[..., 2, :] - x[..., 0, :])
    least = np.einsum("qota,qa->qot", normals, normals[:, 0].sum(axis=1)).min(axis=2)
    second = least[:, 1] > least[:, 0] + 1e-9 * np.abs(least[:, 0])
    triangles = options[np.arange(len(options)), second.astype(int)].reshape(-1, 3)
    return triangles[~_collapsed(triangles)]


def _find(
    raw: RawMesh, entities: np.ndarray, dim: int, is_outer: np.ndarray | None
) -> list[tuple[Group, np.ndarray]]:
    """Each group that has some of these cells, or of these facets, and their indices."""
    listed = [
        _as_rows(raw.points, [b for b in group.blocks if b.dim == dim], entities.shape[1])
        for group in raw.groups
    ]
    labels = row_labels(np.concatenate([entities, *listed]))
    entity_of = np.full(len(labels), -1)
    entity_of[labels[: len(entities)]] = np.arange(len(entities))
    found = []
    ends = itertools.pairwise(np.cumsum([len(entities), *map(len, listed)]))
    for group, (first, last) in zip(raw.groups, ends, strict=True):
        members = np.unique(entity_of[labels[first:last]])
        if group.nodes is not None and is_outer is not None:
            members = np.flatnonzero(is_outer & np.isin(entities, group.nodes).all(axis=1))
        if len(members) and members[0] < 0:
            raw.notes.append(
                f"The group {group.name or group.number!r} has elements that are no sides of the "
                "cells, and these are left out. Embed them in the body before meshing."
            )
        if (members >= 0).any():
            found.append((group, members[members >= 0]))
    return found


def _numbered(
    *kinds: list[tuple[Group, np.ndarray]],
) -> list[tuple[Members, list[tuple[str, int]]]]:
    """For the cells and for the facets, the groups' members by number, and names with numbers."""
    taken = [group.number or 0 for found in kinds for group, _ in found]
    spare = itertools.count(max(taken, default=0) + 1)
    numbers: dict[Any, int] = {}
    result = []
    for found in kinds:
        members: Members = {}
        names = []
        for group, indices in found:
            number = group.number
            # Exodus numbers its node sets apart from its side sets.
            if number is None or (group.nodes is not None and number in members):
                key = group.name or (number,)
                number = numbers[key] = numbers.get(key) or next(spare)
            members[number] = np.union1d(members.get(number, indices), indices)
            names += [(group.name, number)] * bool(group.name)
        result.append((members, list(dict.fromkeys(names))))
    return result


def _tags(members: Members, count: int, default: int, preferred: list[int]) -> np.ndarray:
    """One number for each entity: that of its smallest group, among the preferred ones if any."""
    tags = np.full(count, default, np.int32)
    for number in sorted(members, key=lambda n: (n in preferred, -len(members[n]))):
        tags[members[number]] = number
    return tags


def _chosen(interior: Any, members: Members, names: list[tuple[str, int]]) -> list[int]:
    if not members:
        raise ValueError(
            "Its cells are in no physical groups, blocks or sets. Leave out interior to take them "
            "all, or put Ω in a group; in Gmsh's format 2.2, save without Mesh.SaveAll."
        )
    is_list = isinstance(interior, Iterable) and not isinstance(interior, str)
    numbers = []
    for group in (list(interior) if is_list else []) or [interior]:
        matches = [int(group)] if is_integer(group, 0) and group in members else []
        if isinstance(group, str):
            matches = (
                [n for name, n in names if name == group]
                or [n for name, n in names if name.casefold() == group.casefold()]
                or [n for n in members if str(n) == group]
            )
        if len(matches) != 1:
            fault = "is ambiguous" if matches else "is not among its groups of cells"
            name_of = {n: f" '{name}'" for name, n in names}
            present = ", ".join(f"{n}{name_of.get(n, '')}" for n in sorted(members))
            raise ValueError(f"The group {group!r} {fault}. Choose from those present: {present}.")
        numbers += matches
    return numbers


def _varying_axes(points: np.ndarray, dim: int) -> np.ndarray:
    """The coordinates that are not constant, and at least `dim` of them."""
    extents = np.ptp(points, axis=0)
    count = max(dim, np.count_nonzero(extents > 1e-10 * extents.max()))
    return np.sort(np.argsort(-extents)[:count])
