"""LS-DYNA keyword files. The readers that there are drop their sets."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..raw import AXISYMMETRIC, NO_ELEMENTS, RawMesh, members_by_value
from .deck import APART, Deck, Elements, Index, Nodes, doubting, require_elements
from .dyna_cards import ELEMENT, PART, SET, Card, cards_of, pieces
from .source import Source
from .text import fields, numbers, table

# Each kind of element is numbered apart. A collapsed hexahedron stands for the other solids.
_ELEMENTS = {
    "SOLID": ("hexahedron", 8),
    "TSHELL": ("hexahedron", 8),
    "SHELL": ("quadrilateral", 4),
    "BEAM": ("interval", 2),
}
_OFFSETS = {kind: index * APART for index, kind in enumerate(_ELEMENTS)}
# The lines that each option adds to an element. A shell's thickness and angle share one.
_LINES = {"ORTHO": 2} | dict.fromkeys(
    (
        "THICKNESS",
        "OFFSET",
        "DOF",
        "PID",
        "SECTION",
        "SCALAR",
        "SCALR",
        "ORIENTATION",
        "WARPAGE",
        "ELBOW",
    ),
    1,
)
_AXES = ("", "x", "y", "z", "xy", "yz", "xz", "xyz")  # Those that a node's own code holds.
_NO_END = "It lacks the keyword *END, so it may be cut off. If it is whole, add that line."


def read(path: Path) -> RawMesh:
    """The mesh, with its parts and sets under their titles, or else as part_N, node_set_N, ..."""
    source = Source(path, pieces)
    is_cut = not re.search(r"\*END\s*$", source.text[-4096:])
    with doubting(is_cut):
        cards, notes = cards_of(source)
        notes += [AXISYMMETRIC] * any(map(_is_axisymmetric, cards)) + [_NO_END] * is_cut
        found = [own for card in cards for own in _elements(card)]
        require_elements(found, notes, "Mesh it first.")
        rows = np.concatenate(
            [np.empty((0, 5)), *(_nodes(c) for c in cards if c.keyword == "NODE")]
        )
        nodes = Nodes(rows[:, 0].astype(int), rows[:, 1:4])
        deck = Deck([nodes], [elements for elements, _ in found], notes)
        parts = members_by_value(np.concatenate([own for _, own in found]))
        titles = dict(title for card in cards for title in _titles(card))
        for number, own in parts.items():
            deck.group(titles.get(number) or f"part_{number}", own, number)
        for card in cards:
            _take_set(deck, card, parts)
        _take_constraints(deck, cards, rows)
    return deck.raw


def _nodes(card: Card) -> np.ndarray:
    """Rows of the number, the place, and the code of the axes that are held."""
    width = 10 if card.is_wide else 8
    rows = table(card.data, 5, float, [width, 16, 16, 16, width])
    if not ((rows[:, 0] == np.rint(rows[:, 0])) & (abs(rows[:, 0]) < APART)).all():
        raise ValueError("A node's number is no integer. Repair it.")
    return rows


def _is_axisymmetric(card: Card) -> bool:
    if not re.fullmatch("SECTION_SHELL(_TITLE)?", card.keyword):
        return False
    has_title = "TITLE" in card.keyword
    firsts = card.lines[has_title :: 2 + has_title]
    return any(fields(line, 2, [10] * 2)[1].strip() in ("14", "15") for line in firsts)


def _elements(card: Card) -> Iterator[tuple[Elements, np.ndarray]]:
    """The elements of a card, with their parts' numbers."""
    kind = re.fullmatch(ELEMENT, card.keyword)
    if kind is None or not card.data.strip():
        return
    shape, count = _ELEMENTS[kind[1]]
    widths = [10 if card.is_wide else 8] * 10
    options = set(re.sub("BETA|MCID", "THICKNESS", kind[2]).split("_"))
    more = sum(_LINES.get(option, 0) for option in options)
    lines = card.data.rstrip().split("\n")
    lines = lines if more else list(filter(str.strip, lines))
    # In one format a solid's nodes have a line of their own.
    own = 1 + (count == 8 and not fields(lines[0], 3, widths)[2].strip())
    if count == 4 and fields(lines[0], 7, widths)[6].strip(" 0"):  # It has eight nodes.
        more += "THICKNESS" in options
    if 0 < len(lines) % (own + more) < own:
        raise ValueError(f"An element of *{card.keyword} lacks a line. Repair it.")
    rows = table("\n".join(lines[:: own + more]), 4 if count == 2 else 10, int, widths)
    nodes = rows[:, 2:] if own == 1 else table("\n".join(lines[1 :: own + more]), 10, int, widths)
    if own == 2:  # Ten nodes are those of a tetrahedron of second order.
        is_second = nodes[:, 9] > 0
        yield Elements("tetrahedron", rows[is_second, 0], nodes[is_second]), rows[is_second, 1]
        rows = rows[~is_second]
        nodes = nodes[~is_second, :8]
    for column in range(3 if count == 4 else 4, count):
        nodes[:, column] += nodes[:, column - 1] * (nodes[:, column] == 0)
    if nodes[:, count:].any():
        nodes[:, count:] += nodes[:, :1] * (nodes[:, count:] == 0)
    else:
        nodes = nodes[:, :count]
    yield Elements(shape, _OFFSETS[kind[1]] + rows[:, 0], nodes), rows[:, 1]


def _number(line: str) -> int:
    return int(numbers(fields(line, 1, [10]))[0])


def _titles(card: Card) -> Iterator[tuple[int, str]]:
    if re.fullmatch(PART, card.keyword):
        lines = card.lines if card.keyword == "PART" else card.lines[:2]
        for title, line in zip(lines[::2], lines[1::2], strict=False):
            yield _number(line), title.strip()


def _take_set(deck: Deck, card: Card, parts: dict[int, np.ndarray]) -> None:
    if (found := re.fullmatch(SET, card.keyword)) is None:
        return
    kind, layout, has_title = found.groups("")
    title, head, *lines = [""] * (not has_title) + card.lines + ["", ""]
    name = title.strip() or f"{kind.lower()}_set_{_number(head)}"
    count = {"_COLUMN": 1, "_GENERATE_INCREMENT": 3}.get(layout, 4 if kind == "SEGMENT" else 8)
    rows = table("\n".join(lines), count, int, [10] * 8)
    labels = rows[rows != 0]
    if kind == "SEGMENT":
        is_edge = (rows[:, 2] == 0) | (rows[:, 2] == rows[:, 1])
        faces = np.where(rows, rows, rows[:, 2:3])[~is_edge]
        sides = deck.add("interval", rows[is_edge, :2]), deck.add("quadrilateral", faces)
        return deck.group(name, np.concatenate(sides))
    index = Index([np.array(list(parts))], "part") if kind == "PART" else deck.elements
    index = deck.nodes if kind == "NODE" else index
    labels += _OFFSETS.get(kind, 0)
    if layout == "_GENERATE" and len(labels) % 2:
        raise ValueError(f"A range of the set {name!r} has no end. Repair it.")
    if layout == "_GENERATE_INCREMENT":
        places = index.within(rows + _OFFSETS.get(kind, 0) * np.array([1, 1, 0]))
    elif layout == "_GENERATE":
        places = index.within(np.insert(labels.reshape(-1, 2), 2, 1, axis=1))
    else:
        places = deck.found(index, labels, name)
    if kind == "PART":
        wholes = list(parts.values())
        places = np.concatenate([NO_ELEMENTS, *(wholes[i] for i in set(places))])
    return deck.node_set(name, places) if kind == "NODE" else deck.group(name, places)


def _take_constraints(deck: Deck, cards: list[Card], nodes: np.ndarray) -> None:
    """The nodes that are held one by one, as spc_xz and the like, by the axes that are held."""
    held: dict[str, list[int]] = defaultdict(list)
    for code, axes in enumerate(_AXES[1:], 1):
        if len(labels := nodes[nodes[:, 4] == code, 0].astype(int)):
            held[f"spc_{axes}"] += labels.tolist()
    for card in cards:
        if card.keyword == "BOUNDARY_SPC_NODE":
            for node, _, *flags in table(card.data, 5, int, [10] * 5):
                held["spc_" + "".join(np.compress(flags, list("xyz")))].append(node)
    for name, listed in held.items():
        deck.node_set(name, deck.found(deck.nodes, np.array(listed), name))
