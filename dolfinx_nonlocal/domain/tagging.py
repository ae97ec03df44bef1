"""From a file's elements and groups to cells with their groups and tags, on one process."""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..runtime.checks import is_integer
from .membership import Membership, find_members, listing, row, topology_of
from .raw import SHAPES, UNNAMED, Block, Group, RawMesh, Role
from .splitting import cells_of

UNTAGGED = -1
Numbers = dict[int, int]  # For the groups that have cells, or facets, by their place in the list.


class Entry(NamedTuple):
    """What all ranks know of a group. Several may have one name."""

    name: str
    is_listed: bool  # Not if it is empty, or its name is made from its dimension and number.
    number: int  # What the name stands for.
    own: tuple[int | None, ...]  # Its number among cells and among facets, if it has any.
    tags: tuple[int | None, ...]  # The tag that just its cells have, and its facets.
    loose: int = 0  # How many of its nodes are in no cell.


@dataclass
class TaggedMesh:
    """A whole mesh, ready to be distributed."""

    points: np.ndarray
    cells: Block
    facets: np.ndarray  # Of shape (cells, sides): their numbers, or -1 in a collar that is grown.
    cell_tags: np.ndarray
    facet_tags: np.ndarray
    interior: list[int]
    last_cell_group: int
    entries: list[Entry]
    members: Membership
    notes: list[str]
    labels: np.ndarray  # The file's number for each of its cells.
    curves: np.ndarray | None = None

    def cell_name(self, cell: int) -> str:
        """A cell's number in the file, with its groups, since each part may count from 1."""
        groups = [self.entries[i].name for i in self.members.cells[:, [cell]].tocoo().row]
        return f"{self.labels[cell]}" + f" (in {', '.join(groups[:3])})" * bool(groups)

    def sizes(self) -> dict[str, tuple[int, ...]]:
        """For each name, the number of its cells, facets, vertices and outer facets."""
        places = defaultdict(list)
        for index, entry in enumerate(self.entries):
            places[entry.name].append(index)
        names = listing([np.array(own) for own in places.values()], len(self.entries))
        counts = [np.diff((names @ kind).indptr) for kind in self.members]
        is_outer = np.bincount(self.facets[self.facets >= 0]) == 1
        counts.append(names @ self.members.facets @ is_outer.astype(int))
        return dict(zip(places, map(tuple, np.transpose(counts).tolist()), strict=True))


def tagged_mesh(raw: RawMesh, interior: Any = None, ungrouped: int | None = 0) -> TaggedMesh:
    """Checks the cells, finds the groups' members, and gives each cell and facet one tag.

    Args:
        raw: The mesh.
        interior: The group or groups of Ω. By default all cells are Ω.
        ungrouped: The tag of cells in no group, or None for one past the groups' numbers.
    """
    shape, pieces = cells_of(raw)
    dim = SHAPES[shape].dim
    topology = topology_of(raw.points, shape, pieces)
    members, loose = find_members(raw, dim, pieces, topology)
    groups = raw.groups
    names = [group.name or _made_name(raw, group) for group in groups]
    of_cells, of_facets, of_rest = _numbered(groups, members)

    chosen = [] if interior is None else _chosen(interior, groups, names, of_cells)
    last = max(of_cells.values(), default=0)
    # The elements that come with a node set only lie next to it.
    claims = {i: Role.HELPER if groups[i].nodes is not None else groups[i].role for i in of_cells}
    preferred = {i: Role.MATERIAL + 1 for i, number in of_cells.items() if number in chosen}
    default = last + 1 if ungrouped is None else ungrouped
    cell_tags = _tags(members.cells, of_cells, claims | preferred, default)
    facet_tags = _tags(members.facets, of_facets, {i: groups[i].role for i in of_facets}, UNTAGGED)

    same_cells = _same_tags(members.cells, of_cells, cell_tags)
    same_facets = _same_tags(members.facets, of_facets, facet_tags)
    # Equal groups share one number.
    shown = of_cells | same_cells | of_facets | same_facets | of_rest
    entries = [
        Entry(
            names[i],
            bool(group.name) and len(row(members.vertices, i)) > 0,
            shown[i],
            own=(of_cells.get(i), of_facets.get(i)),
            tags=(same_cells.get(i), same_facets.get(i)),
            loose=int(loose[i]),
        )
        for i, group in enumerate(groups)
    ]
    axes = _varying_axes(raw.points[np.unique(topology.cells)], dim)
    elements = np.zeros(len(topology.cells), np.int64)
    elements[topology.cell_of] = pieces.elements
    return TaggedMesh(
        labels=elements + 1 if raw.labels is None else raw.labels[elements],
        points=raw.points[:, axes],
        curves=None if raw.curves is None else raw.curves[..., axes],
        cells=Block(shape, topology.cells),
        facets=topology.facet_of,
        cell_tags=cell_tags,
        facet_tags=facet_tags,
        interior=np.intersect1d(cell_tags if interior is None else chosen, cell_tags).tolist(),
        last_cell_group=last,
        entries=entries,
        members=members,
        notes=list(dict.fromkeys(raw.notes)),
    )


def _made_name(raw: RawMesh, group: Group) -> str:
    blocks = raw.blocks_of(group.elements[:1])
    return f"{UNNAMED[blocks[0].dim if blocks else 0]}_{group.number}"


def _numbered(groups: list[Group], members: Membership) -> tuple[Numbers, Numbers, Numbers]:
    """The numbers of the groups with cells, of those with facets, and of those with neither."""
    with_cells, with_facets = (np.flatnonzero(np.diff(m.indptr)).tolist() for m in members[:2])
    having = {*with_cells, *with_facets}
    if any(not 0 <= (group.number or 0) < 2**30 for group in groups):
        raise ValueError("The number of a group is negative or above 2³⁰. Renumber the groups.")
    spare = itertools.count(max((groups[i].number or 0 for i in having), default=0) + 1)
    given: dict[Any, int] = defaultdict(lambda: next(spare))

    def number(group: Group, taken: set[int]) -> int:
        if group.number is None or group.number in taken:
            return given[group.name or (group.number,)]
        return group.number

    of_cells = {i: number(groups[i], set()) for i in with_cells if groups[i].nodes is None}
    of_facets: Numbers = {}
    taken: set[int] = set()
    for i in with_facets:  # Exodus numbers its node sets apart from its side sets.
        of_facets[i] = number(groups[i], set() if groups[i].nodes is None else taken)
        taken.add(of_facets[i])
    of_cells |= {i: number(groups[i], set()) for i in with_cells if i not in of_cells}
    taken |= set(of_cells.values())
    rest = [i for i in range(len(groups)) if i not in having]
    spare = itertools.count(max([0, *taken, *(groups[i].number or 0 for i in rest)]) + 1)
    return of_cells, of_facets, {i: number(groups[i], taken) for i in rest}


def _tags(members: sparse.csr_array, numbers: Numbers, claims: dict, default: int) -> np.ndarray:
    """One number for each entity: that of its smallest group, among those with the best claim."""
    tags = np.full(members.shape[1], default, np.int32)
    for i in sorted(numbers, key=lambda i: (claims[i], -len(row(members, i)))):
        if claims[i] > Role.HELPER:
            tags[row(members, i)] = numbers[i]
    return tags


def _same_tags(members: sparse.csr_array, numbers: Numbers, tags: np.ndarray) -> Numbers:
    """For each group whose members are just those with one tag, that tag."""
    counts = dict(zip(*np.unique(tags, return_counts=True), strict=True))
    same = {}
    for i in numbers:
        own = tags[row(members, i)]
        if counts[own[0]] == len(own) and (own == own[0]).all():
            same[i] = int(own[0])
    # Not if the tag's own group is larger, since a measure would then take all of that.
    owned = {tag for i, tag in same.items() if numbers[i] == tag}
    return {i: tag for i, tag in same.items() if tag in owned}


def _chosen(interior: Any, groups: list[Group], names: list[str], numbers: Numbers) -> list[int]:
    if not numbers:
        raise ValueError(
            "Its cells are in no physical groups, blocks or sets. Leave out interior to take them "
            "all, or put Ω in a group; in Gmsh's format 2.2, save without Mesh.SaveAll."
        )
    is_list = isinstance(interior, Iterable) and not isinstance(interior, str)
    chosen: list[int] = []
    for group in (list(interior) if is_list else []) or [interior]:
        matches = {int(group)} & set(numbers.values()) if is_integer(group, 0) else set()
        if isinstance(group, str):
            matches = (
                {n for i, n in numbers.items() if names[i] == group}
                or {n for i, n in numbers.items() if names[i].casefold() == group.casefold()}
                or {n for n in numbers.values() if str(n) == group}
            )
        if len(matches) != 1:
            fault = "is ambiguous" if matches else "is not among its groups of cells"
            name_of = {n: f" '{names[i]}'" * bool(groups[i].name) for i, n in numbers.items()}
            present = ", ".join(f"{n}{name}" for n, name in sorted(name_of.items()))
            raise ValueError(f"The group {group!r} {fault}. Choose from those present: {present}.")
        chosen += matches
    return chosen


def _varying_axes(points: np.ndarray, dim: int) -> np.ndarray:
    """The coordinates that are not constant, and at least `dim` of them."""
    extents = np.ptp(points, axis=0)
    count = max(dim, np.count_nonzero(extents > 1e-10 * extents.max()))
    return np.sort(np.argsort(-extents)[:count])
