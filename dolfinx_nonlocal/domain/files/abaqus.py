"""Abaqus input files, with their sets and surfaces.

meshio's reader keeps only the last *Node section and the last piece of a set, ignores where
instances are placed, and knows neither surfaces nor plane-strain elements.
"""

import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from ..raw import NO_ELEMENTS, Group, RawMesh, Role
from .abaqus_cards import Card, cards_of, pieces
from .abaqus_elements import Mesh
from .deck import doubting
from .source import Source
from .text import UNFINISHED, all_numbers, is_unfinished, table

# The sides S1, S2, ... among those of `Shape.sides`.
_SIDES = {
    "tetrahedron": (3, 0, 1, 2),
    "hexahedron": (4, 5, 0, 1, 2, 3),
    "prism": (3, 4, 0, 1, 2),
    "pyramid": (4, 0, 1, 2, 3),
}
Key = tuple[str, str]  # NSET, ELSET or SURFACE, and a name in capitals with its instance's.


def read(path: Path) -> RawMesh:
    """The mesh of all instances."""
    source = Source(path, pieces)
    is_cut = is_unfinished(source.text)
    with doubting(is_cut):
        cards, notes = cards_of(source)
        source.text = ""  # The cards hold it now.
        mesh = Mesh(cards, source)
        sets = _Sets(mesh, cards)
        raw = mesh.deck.raw
        raw.groups = sets.groups()
        if not raw.blocks:
            raise ValueError("It has no *Element cards in a model or an instance. Mesh it first.")
        if cards[-1].keyword == "ELEMENT":
            _doubt_unused_nodes(raw, is_cut)
    mesh.close_seams()
    raw.notes += notes + [UNFINISHED] * is_cut
    return raw


def _doubt_unused_nodes(raw: RawMesh, is_cut: bool) -> None:
    is_unused = np.ones(len(raw.points), bool)
    for block in raw.blocks:
        is_unused[block.nodes] = False
    doubt = f"It ends among its elements, and {is_unused.sum()} nodes are in none."
    if is_cut and is_unused.sum() > 2 + 0.05 * len(raw.points):
        raise ValueError(f"{doubt} If it is whole, add a line '*End'.")
    raw.notes += [f"{doubt} Check that it is not cut off."] * bool(is_unused.any())


class _Sets:
    """The sets and surfaces of some cards, by the places of their nodes and elements."""

    def __init__(self, mesh: Mesh, cards: list[Card]):
        self._mesh = mesh
        self._deck = mesh.deck
        self._offsets = {card.instance.name.upper(): card.instance.offset for card in cards}
        self._pieces: dict[Key, list[np.ndarray]] = defaultdict(list)
        self._spelling: dict[str, str] = {}
        self._roles: dict[Key, Role] = {}
        self._of_nodes: set[Key] = set()  # The surfaces that are given by nodes.
        materials = []
        for place, card in enumerate(cards):
            if card.keyword in ("NODE", "ELEMENT"):
                kind = "NSET" if card.keyword == "NODE" else "ELSET"
                if card.options.get(kind):
                    self._extend(kind, card, card.option(kind), mesh.defined[place])
            elif card.keyword in ("NSET", "ELSET"):
                self._take_set(card)
            elif card.keyword == "SURFACE":
                self._take_surface(card)
            elif re.search("SECTION$|UELPROPERTY", card.keyword) and card.options.get("ELSET"):
                materials.append(("ELSET", _full_name(card, card.option("ELSET")).upper()))
        self._roles |= dict.fromkeys(materials, Role.MATERIAL)

    def _extend(self, kind: str, card: Card, name: str, members: np.ndarray) -> Key:
        name = _full_name(card, name)
        self._spelling.setdefault(name.upper(), name)
        self._pieces[kind, name.upper()].append(members)
        return kind, name.upper()

    def _whole(self, key: Key) -> np.ndarray:
        if key not in self._pieces:
            return NO_ELEMENTS
        self._pieces[key] = [np.unique(np.concatenate(self._pieces[key]))]
        return self._pieces[key][0]

    def _take_set(self, card: Card) -> None:
        kind = card.keyword
        name = card.option(kind)
        instance = card.options.get("INSTANCE", card.instance.name)
        if "GENERATE" in card.options:
            index = self._deck.nodes if kind == "NSET" else self._deck.elements
            members = index.within(
                table(card.data, 3, int) + self._offset(instance) * np.array([1, 1, 0])
            )
        elif re.search(r"[^\d\s,]", card.data):
            members = self._named(kind, instance, [i for line in card.lines() for i in line], name)
        else:
            members = self._found(kind, self._offset(instance) + all_numbers(card.data), name)
        if kind == "NSET" and "ELSET" in card.options:
            elements = self._named("ELSET", instance, [card.option("ELSET")], name)
            members = np.concatenate([members, self._nodes_of(np.unique(elements))])
        key = self._extend(kind, card, name, members)
        if kind == "ELSET" and "INTERNAL" in card.options:
            self._roles[key] = Role.HELPER

    def _offset(self, instance: str) -> int:
        if instance and instance.upper() not in self._offsets:
            raise ValueError(f"A set names the instance '{instance}', which is defined nowhere.")
        return self._offsets.get(instance.upper(), 0)

    def _found(self, kind: str, labels: np.ndarray, name: str) -> np.ndarray:
        if kind == "NSET":
            return self._deck.found(self._deck.nodes, labels, name)
        return self._deck.found(
            self._deck.elements, labels[~np.isin(labels, self._mesh.skipped)], name
        )

    def _named(self, kind: str, instance: str, items: list[str], name: str) -> np.ndarray:
        """What some numbers and names of sets stand for, with or without their instances'."""
        labels = []
        members: dict[Key, np.ndarray] = {}
        for item in filter(None, items):
            full = f"{instance}.{item}" if instance else item
            owner, _, number = full.rpartition(".")
            if number.isdecimal() and len(number) < 12:
                labels.append(self._offset(owner) + int(number))
            elif (key := (kind, full.upper())) in self._pieces:
                members[key] = members[key] if key in members else self._whole(key)
            else:
                self._deck.raw.notes.append(
                    f"The set {name!r} names {item[:40]!r}, which is no earlier set. "
                    "That is left out."
                )
        return np.concatenate([self._found(kind, np.array(labels, int), name), *members.values()])

    def _nodes_of(self, elements: np.ndarray) -> np.ndarray:
        is_used = np.zeros(len(self._deck.raw.points), bool)
        for block in self._deck.raw.blocks_of(elements):
            is_used[block.nodes] = True
        return np.flatnonzero(is_used)

    def _take_surface(self, card: Card) -> None:
        name = card.option("NAME")
        kind = card.options.get("TYPE", "ELEMENT").upper()
        if "COMBINE" in card.options:
            items = [item for line in card.lines() for item in line]
            if card.options["COMBINE"].upper() == "UNION":
                self._extend(
                    "SURFACE", card, name, self._named("SURFACE", card.instance.name, items, name)
                )
            else:
                self._deck.raw.notes.append(
                    f"The surface {name!r} is left out: only unions are read."
                )
        elif kind == "NODE":
            nodes = self._named(
                "NSET", card.instance.name, [line[0] for line in card.lines()], name
            )
            self._of_nodes.add(self._extend("SURFACE", card, name, nodes))
        elif kind == "ELEMENT":
            by_side = defaultdict(list)
            for item, side, *_ in ([*line, ""] for line in card.lines()):
                by_side[side.upper()].append(item)
            for side, items in by_side.items():
                elements = self._named("ELSET", card.instance.name, items, name)
                key = self._extend("SURFACE", card, name, self._sides(elements, side))
                if side in ("SPOS", "SNEG"):
                    self._roles[key] = Role.HELPER

    def _sides(self, elements: np.ndarray, side: str) -> np.ndarray:
        raw = self._deck.raw
        if side in ("SPOS", "SNEG"):  # A shell's face is the cell itself.
            return elements
        if side == "":
            return raw.add_free_sides(elements)
        if not re.fullmatch(r"(S|E|END)[1-6]", side):
            raise ValueError(
                f"A surface names the side {side[:20]!r}, which is not known. Repair it."
            )
        index = int(side[-1]) - 1
        return raw.add_sides(
            elements, lambda shape: dict(enumerate(_SIDES.get(shape, range(6)))).get(index, -1)
        )

    def groups(self) -> list[Group]:
        """A name has its instance's in front only if it would otherwise be ambiguous."""
        short = Counter(name.rpartition(".")[2] for name in self._spelling)
        groups = []
        for key in list(self._pieces):
            kind, full = key
            own = full.rpartition(".")[2]
            name = self._spelling[full]
            if short[own] == 1 and full.rpartition(".")[0] in self._offsets:
                name = name.rpartition(".")[2]
            members = self._whole(key)
            role = self._roles.get(key, Role.SET)
            if key in self._of_nodes:
                groups.append(Group(None, name, NO_ELEMENTS, members))
            elif kind == "SURFACE":
                groups.append(Group(None, name, members, role=role))
            elif not re.fullmatch(r"_.*_[SE]\d", own):  # Those only make up a surface.
                groups += self._set_groups(kind, full, name)
        return groups

    def _set_groups(self, kind: str, full: str, name: str) -> list[Group]:
        """Abaqus/CAE writes each set of the geometry as both nodes and elements.

        If the nodes are all the elements', it is a set of cells, and else one on their surface.
        """
        nodes = self._whole(("NSET", full))
        elements = self._whole(("ELSET", full))
        role = self._roles.get(("ELSET", full), Role.SET)
        covered = self._nodes_of(elements) if len(nodes) else nodes
        is_part = 0 < len(nodes) < len(covered) and np.isin(nodes, covered).all()
        is_on_surface = is_part and role != Role.MATERIAL
        if kind == "ELSET":
            return [] if is_on_surface else [Group(None, name, elements, role=role)]
        if len(nodes) and np.array_equal(nodes, covered):
            return []
        return [Group(None, name, elements if is_on_surface else NO_ELEMENTS, nodes)]


def _full_name(card: Card, name: str) -> str:
    return f"{card.instance.name}.{name}" if card.instance.name else name
