"""Groups that overlap, on top of DOLFINx's tags, of which a cell or a facet has only one."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, compute_incident_entities

from ..runtime.checks import warn
from .tagging import Entry

CELLS, FACETS = range(2)
_KINDS = "cells", "facets"


class Members(NamedTuple):
    """A group on this rank: sorted local indices, with those of ghosts."""

    cells: np.ndarray
    facets: np.ndarray
    vertices: np.ndarray


class GroupNumber(int):
    """A number that knows which group it stands for."""

    name: str


def _union(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([np.empty(0, np.int32), *arrays]))


class Groups(dict[str, int]):
    """The number of each named group. It also finds those that it does not list.

    Args:
        members: Each entry's.
        sizes: As `TaggedMesh.sizes` gives them.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        members: Sequence[Members],
        sizes: Mapping[str, tuple[int, ...]],
    ):
        self._entries = entries
        self.lists = list(members)
        self.entry_names = [entry.name for entry in entries]
        self.sizes = sizes
        self._places: dict[str, list[int]] = defaultdict(list)
        self._numbers: dict[str, int] = {}
        # A name with several numbers stands for that of its facets, or else of its cells.
        for index, entry in sorted(
            enumerate(entries), key=lambda item: [n is not None for n in item[1].own[::-1]]
        ):
            self._places[entry.name].append(index)
            self._numbers[entry.name] = number = GroupNumber(entry.number)
            number.name = entry.name
        super().__init__({e.name: self._numbers[e.name] for e in entries if e.is_listed})

    def __missing__(self, name: str) -> int:
        if name not in self._numbers:
            raise KeyError(f"There is no group named {name!r}. Choose from {list(self.sizes)}.")
        return self._numbers[name]

    def members(self, name: str) -> Members:
        """The members of all groups with this name."""
        places = self._places[getattr(self[name], "name", name)]
        if loose := sum(self._entries[index].loose for index in places):
            warn(
                f"The group {name!r} has {loose} nodes that are in no cell, and these are left "
                "out. Make them nodes of the mesh; in Gmsh, embed the points or curves in the body."
            )
        return Members(*(_union(self.lists[i][kind] for i in places) for kind in range(3)))

    def with_members(self, mesh: Mesh, members: Sequence[Members]) -> "Groups":
        """The same groups on another mesh. Collective."""
        topology = mesh.topology
        owned = [topology.index_map(dim).size_local for dim in (topology.dim, topology.dim - 1, 0)]
        sizes = {}
        for name, old in self.sizes.items():
            lists = (_union(members[i][kind] for i in self._places[name]) for kind in range(3))
            counts = mesh.comm.allreduce(np.array(list(map(np.searchsorted, lists, owned))))
            sizes[name] = (*counts.tolist(), old[3])  # Of the outer facets, only 0 matters.
        return Groups(self._entries, members, sizes)

    def beyond_tag(self, number: Any, kind: int) -> list[np.ndarray]:
        """The cells or facets of the groups that a number stands for, unless it is their tag."""
        named = self._places.get(getattr(number, "name", ""), [])
        places = [i for i in named if self._entries[i].own[kind] is not None] or [
            i for i, entry in enumerate(self._entries) if entry.own[kind] == number
        ]
        is_tag = all(self._entries[i].tags[kind] == number for i in places)
        return [] if is_tag else [self.lists[i][kind] for i in places]

    def warn_if_empty(self, number: Any, kind: int) -> None:
        """Warns if a measure over a named group is sure to give 0."""
        if not isinstance(number, GroupNumber) or number.name not in self.sizes:
            return
        cells, facets, _, outer = self.sizes[number.name]
        if cells == facets == 0:
            warn(
                f"The group {number.name!r} has no cells or facets, so an integral over it is 0. "
                f"Constrain or load domain.members({number.name!r}).vertices instead."
            )
        elif kind == FACETS and facets > 0 == outer:
            warn(
                f"The facets of the group {number.name!r} lie between cells, so ds gives 0 there. "
                "Use dS, or a mesh without a collar."
            )

    def table(self) -> list[str]:
        """A line for each group, under a heading."""
        width = max(map(len, ["Group", *self.sizes]))
        rows = [("Group", "Number", "Cells", "Facets", "Vertices")]
        rows += [(name, self._numbers[name], *sizes[:3]) for name, sizes in self.sizes.items()]  # type: ignore[misc]
        return [f"{name:<{width}}" + "".join(f"{n:>10}" for n in rest) for name, *rest in rows]


def groups_of_tags(mesh: Mesh, tags: Sequence[MeshTags], numbers: Mapping[str, int]) -> Groups:
    """The groups that names for the tags of cells and of facets make. Collective."""
    topology = mesh.topology
    entries = []
    members = []
    sizes = {}
    for name, number in numbers.items():
        found = [own.find(int(number)) for own in tags]
        marks = la.vector(topology.index_map(0))
        for own, entities in zip(tags, found, strict=True):
            topology.create_connectivity(own.dim, 0)
            marks.array[compute_incident_entities(topology, entities, own.dim, 0)] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        vertices = np.flatnonzero(marks.array).astype(np.int32)
        members.append(Members(found[CELLS], found[FACETS], vertices))
        owned = [topology.index_map(dim).size_local for dim in (tags[0].dim, tags[1].dim, 0)]
        counts = mesh.comm.allreduce(np.array(list(map(np.searchsorted, members[-1], owned))))
        sizes[name] = (*counts.tolist(), 1)  # Whether the facets are outer ones is not checked.
        entries.append(Entry(name, True, number, (number, number), (number, number)))
    return Groups(entries, members, sizes)


class GroupTags(MeshTags):
    """Tags that can also find whole groups, under numbers that no entity has."""

    def __init__(self, tags: MeshTags, groups: Groups, kind: int):
        super().__init__(tags._cpp_object)
        self.groups = groups
        self._kind = kind
        self._unions: dict[int, np.ndarray] = {}

    def find(self, value: int) -> np.ndarray:
        """The entities with this tag."""
        if value in self._unions:
            return self._unions[value]
        if isinstance(value, GroupNumber) and self.groups.beyond_tag(value, self._kind):
            kind = _KINDS[self._kind]
            warn(
                f"The group {value.name!r} shares {kind} with others, and each has one tag only. "
                f"For all of them, use domain.members({value.name!r}).{kind}."
            )
        return super().find(value)

    def subdomain_id(self, numbers: Any) -> Any:
        """What a measure needs to cover the groups with a number, or a tuple of them, once."""
        each = numbers if isinstance(numbers, tuple) else (numbers,)
        for number in each:
            self.groups.warn_if_empty(number, self._kind)
        found = [self.groups.beyond_tag(number, self._kind) for number in each]
        if not any(found):
            return numbers
        # It is the same on every rank and in every run, so that the compiled form is too.
        key = 2**30 + zlib.crc32(repr([getattr(n, "name", int(n)) for n in each]).encode()) % 2**30
        wholes = [own or [super().find(n)] for n, own in zip(each, found, strict=True)]
        self._unions[key] = _union(entities for own in wholes for entities in own)
        return key


class GroupMeasure(ufl.Measure):
    """A measure that takes the whole group when it is called with a group's number."""

    def __call__(self, subdomain_id: Any = None, *arguments: Any, **options: Any) -> ufl.Measure:
        tags = options.get("subdomain_data") or self.subdomain_data()
        if isinstance(tags, GroupTags) and isinstance(subdomain_id, int | np.integer | tuple):
            subdomain_id = tags.subdomain_id(subdomain_id)
        return super().__call__(subdomain_id, *arguments, **options)

    def reconstruct(self, *arguments: Any, **options: Any) -> ufl.Measure:
        """Keeps the groups, where UFL's method would give a plain measure."""
        plain = super().reconstruct(*arguments, **options)
        return GroupMeasure(
            plain.integral_type(),
            domain=plain.ufl_domain(),
            subdomain_id=plain.subdomain_id(),
            metadata=plain.metadata(),
            subdomain_data=plain.subdomain_data(),
            intersect_measures=plain.intersect_measures(),
        )
