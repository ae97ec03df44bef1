"""LS-DYNA keyword files. The readers that there are drop their sets."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..raw import AXISYMMETRIC, NO_ELEMENTS, RawMesh, members_by_value
from .deck import APART, Deck, Elements, Index, Nodes, doubting
from .text import fields, numbers, table, with_includes

# Each kind of element is numbered apart. A collapsed hexahedron stands for the other solids.
_ELEMENTS = {
    "SOLID": ("hexahedron", 8),
    "TSHELL": ("hexahedron", 8),
    "SHELL": ("quadrilateral", 4),
    "BEAM": ("interval", 2),
}
_OFFSETS = {kind: index * APART for index, kind in enumerate(_ELEMENTS)}
_SET = r"SET_(NODE|PART|SEGMENT|SOLID|TSHELL|SHELL|BEAM)(?:_LIST)?(_GENERATE)?(_TITLE)?"
_NO_END = "It lacks the keyword *END, so it may be cut off. If it is whole, add that line."


class _Card(NamedTuple):
    keyword: str
    data: str
    is_wide: bool  # Whether its integers take 10 characters in the place of 8.

    @property
    def lines(self) -> list[str]:
        return self.data.split("\n")


def read(path: Path) -> RawMesh:
    """The mesh, with its parts and sets under their titles, or else as part_N, node_set_N, ..."""
    text = with_includes(path, r"(?im)^\*include[ \t]*\n(?P<name>.+)", comments=r"(?m)^\$.*\n?")
    is_cut = not re.search(r"(?im)^\*end\b", text[-65536:])
    notes = [_NO_END] * is_cut
    with doubting(is_cut):
        cards = list(_cards(text))
        found = [own for card in cards for own in _elements(card, notes)]
        if not found:
            raise ValueError("It has no solids, shells or beams. Mesh it first.")
        nodes = [_nodes(card) for card in cards if card.keyword == "NODE"]
        deck = Deck(nodes, [elements for elements, _ in found], notes)
        parts = members_by_value(np.concatenate([own for _, own in found]))
        titles = dict(title for card in cards for title in _titles(card))
        for number, own in parts.items():
            deck.group(titles.get(number) or f"part_{number}", own, number)
        for card in cards:
            _take_set(deck, card, parts)
        _take_constraints(deck, cards)
    return deck.raw


def _cards(text: str) -> Iterator[_Card]:
    pieces = re.split(r"(?m)^\*(.*)\n?", text)
    is_wide = False
    for head, data in zip(map(str.upper, pieces[1::2]), pieces[2::2], strict=True):
        keyword = re.split(r"[\s%+-]", head)[0]
        if re.search(r"LONG *= *Y|^(NODE|ELEMENT|SET|PART)\w* *\+", head) or keyword in (
            "INCLUDE_TRANSFORM",
            "NODE_TRANSFORM",
        ):
            raise ValueError(
                f"It has '*{head.strip()}', which is not read. Save it from LS-PrePost as one file "
                "in the standard format."
            )
        is_wide |= bool(re.search(r"I10 *= *Y", head))
        yield _Card(keyword, data, is_wide or "%" in head)


def _nodes(card: _Card) -> Nodes:
    rows = table(card.data, 4, float, [10 if card.is_wide else 8, 16, 16, 16])
    if not ((rows[:, 0] == np.rint(rows[:, 0])) & (abs(rows[:, 0]) < APART)).all():
        raise ValueError("A node's number is no integer. Repair it.")
    return Nodes(rows[:, 0].astype(int), rows[:, 1:])


def _elements(card: _Card, notes: list[str]) -> Iterator[tuple[Elements, np.ndarray]]:
    """The elements of a card, with their parts' numbers."""
    if card.keyword.startswith("SECTION_SHELL"):
        first = (card.lines + [""] * 2)["TITLE" in card.keyword]
        notes += [AXISYMMETRIC] * (fields(first, 2, [10] * 2)[1].strip() in ("14", "15"))
    kind = re.fullmatch(r"ELEMENT_(SOLID|TSHELL|SHELL|BEAM)(.*)", card.keyword)
    if kind is None:
        return
    shape, count = _ELEMENTS[kind[1]]
    widths = [10 if card.is_wide else 8] * 10
    lines = list(filter(str.strip, card.lines))
    # In one format a solid's nodes have a line of their own.
    own = 1 + (count == 8 and bool(lines) and not fields(lines[0], 3, widths)[2].strip())
    more = {"": 0, "_THICKNESS": 1, "_BETA": 1, "_MCID": 1, "_ORTHO": 2}.get(kind[2])
    if more is None:
        raise ValueError(f"*{card.keyword} is not read. Write the elements as *ELEMENT_{kind[1]}.")
    if len(lines) % (own + more):
        raise ValueError(f"An element of *{card.keyword} lacks a line. Repair it.")
    rows = table("\n".join(lines[:: own + more]), 2 + count, int, widths)
    nodes = rows[:, 2:] if own == 1 else table("\n".join(lines[1 :: own + more]), 10, int, widths)
    if own == 2:  # Ten nodes are those of a tetrahedron of second order.
        is_second = nodes[:, 9] > 0
        yield Elements("tetrahedron", rows[is_second, 0], nodes[is_second]), rows[is_second, 1]
        rows = rows[~is_second]
        nodes = nodes[~is_second, :8]
    for column in range(3 if count == 4 else 4, count):
        nodes[:, column] += nodes[:, column - 1] * (nodes[:, column] == 0)
    yield Elements(shape, _OFFSETS[kind[1]] + rows[:, 0], nodes), rows[:, 1]


def _number(line: str) -> int:
    return int(numbers(fields(line, 1, [10]))[0])


def _titles(card: _Card) -> Iterator[tuple[int, str]]:
    if re.fullmatch(r"PART(_INERTIA|_CONTACT|_COMPOSITE)?", card.keyword):
        lines = card.lines if card.keyword == "PART" else card.lines[:2]
        for title, line in zip(lines[::2], lines[1::2], strict=False):
            yield _number(line), title.strip()


def _take_set(deck: Deck, card: _Card, parts: dict[int, np.ndarray]) -> None:
    found = re.fullmatch(_SET, card.keyword)
    if found is None:
        if card.keyword.startswith("SET_"):
            deck.raw.notes.append(f"Its *{card.keyword} is not read. List the set's members.")
        return
    kind, is_generated, has_title = found.groups()
    title, head, *lines = [""] * (not has_title) + card.lines + ["", ""]
    name = title.strip() or f"{kind.lower()}_set_{_number(head)}"
    rows = table("\n".join(lines), 4 if kind == "SEGMENT" else 8, int, [10] * 8)
    labels = rows[rows != 0]
    if kind == "SEGMENT":
        is_edge = (rows[:, 2] == 0) | (rows[:, 2] == rows[:, 1])
        faces = np.where(rows, rows, rows[:, 2:3])[~is_edge]
        sides = deck.add("interval", rows[is_edge, :2]), deck.add("quadrilateral", faces)
        return deck.group(name, np.concatenate(sides))
    index = Index([np.array(list(parts))], "part") if kind == "PART" else deck.elements
    index = deck.nodes if kind == "NODE" else index
    labels += _OFFSETS.get(kind, 0)
    if is_generated and len(labels) % 2:
        raise ValueError(f"A range of the set {name!r} has no end. Repair it.")
    if is_generated:
        places = index.within(np.insert(labels.reshape(-1, 2), 2, 1, axis=1))
    else:
        places = deck.found(index, labels, name)
    if kind == "PART":
        wholes = list(parts.values())
        places = np.concatenate([NO_ELEMENTS, *(wholes[i] for i in set(places))])
    return deck.node_set(name, places) if kind == "NODE" else deck.group(name, places)


def _take_constraints(deck: Deck, cards: list[_Card]) -> None:
    """The nodes that are held one by one, as spc_xz and the like, by the axes that are held."""
    held = defaultdict(list)
    for card in cards:
        if card.keyword == "BOUNDARY_SPC_NODE":
            for node, _, *flags in table(card.data, 5, int, [10] * 5):
                held["spc_" + "".join(np.compress(flags, list("xyz")))].append(node)
    for name, labels in held.items():
        deck.node_set(name, deck.found(deck.nodes, np.array(labels), name))
