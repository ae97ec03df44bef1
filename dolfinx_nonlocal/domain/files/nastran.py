"""Nastran bulk data.

meshio and Gmsh keep only the properties. They drop sets and constrained nodes, and take the
coordinates of any system for Cartesian ones.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..raw import AXISYMMETRIC, NO_ELEMENTS, SHAPES, RawMesh, members_by_value
from .deck import Deck, Elements, Index, Nodes, doubting
from .text import fields, numbers, with_includes

# Each element's shape, and the most nodes that it has.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTS3", "CPLSTN3", "CTRAX3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CTRIAX", "CPLSTS6", "CPLSTN6", "CTRAX6"), ("triangle", 6)),
    **dict.fromkeys(
        ("CQUAD4", "CQUADR", "CSHEAR", "CPLSTS4", "CPLSTN4", "CQUADX4"), ("quadrilateral", 4)
    ),
    **dict.fromkeys(
        ("CQUAD8", "CQUAD", "CQUADX", "CPLSTS8", "CPLSTN8", "CQUADX8"), ("quadrilateral", 8)
    ),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 13)),
    "CTETRA": ("tetrahedron", 10),
    "CPENTA": ("prism", 15),
    "CHEXA": ("hexahedron", 20),
}
_NO_END = "It lacks the line ENDDATA, so it may be cut off. If it is whole, add that line."
Cards = dict[str, list[list[str]]]  # The fields after each keyword.


def read(path: Path) -> RawMesh:
    """The mesh. Its groups are property_N, set_N, and spc_N and load_N for the nodes of those."""
    text = with_includes(path, r"(?im)^include\s+(?P<name>.+)", comments=r"\$.*")
    text, *ends = re.split(r"(?im)^\s{0,8}ENDDATA", re.split(r"(?im)^ *BEGIN +BULK.*", text)[-1])
    with doubting(not ends):
        cards: Cards = defaultdict(list)
        for keyword, *items in _cards(text):
            cards[keyword].append(items)
        deck = _mesh(cards)
        _take_sets(deck, cards)
    deck.raw.notes += [_NO_END] * (not ends)
    return deck.raw


def _cards(text: str) -> Iterator[list[str]]:
    """The keyword and the fields of each, in the small, the large or the free format."""
    card: list[str] = []
    for line in filter(str.strip, text.upper().expandtabs(8).split("\n")):
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in head else 8
        items = fields(line, 1 + count, [8] + [64 // count] * count)[1:]
        if line.count(",") > 9:  # Some programs write a free card on one line.
            items = line.split(",")[1:]
        if head[:1] not in "+*":
            if not re.fullmatch(r"[A-Z][A-Z0-9]*", keyword := head.rstrip("* ")):
                raise ValueError(f"The line {line[:40]!r} is no card that is read. Repair it.")
            yield from [card] * bool(card)
            card = [keyword]
        card += map(str.strip, items if card else [])
    yield from [card] * bool(card)


def _columns(cards: list[list[str]], first: int, stop: int, kind: type = int) -> np.ndarray:
    items = [item for card in cards for item in (card + [""] * stop)[first:stop]]
    return numbers([item or "0" for item in items], kind).reshape(-1, stop - first)


def _mesh(cards: Cards) -> Deck:
    labels, systems = _columns(cards["GRID"], 0, 2).T
    if systems.any() or _columns(cards["GRDSET"], 1, 2).any():
        raise ValueError(
            "Some nodes are given in a coordinate system of their own, which is not read. Export "
            "the deck again with all nodes in the basic system."
        )
    if "CTRIAX6" in cards:
        raise ValueError("CTRIAX6 elements are axisymmetric, and are not read. Revolve the mesh.")
    notes = []
    elements = []
    properties = [NO_ELEMENTS]
    for keyword in filter(cards.get, _ELEMENTS):
        shape, count = _ELEMENTS[keyword]
        rows = _columns(cards[keyword], 0, 2 + count)
        corners = SHAPES[shape].corners
        nodes = rows[:, 2 : 2 + (count if rows[:, 2 + corners :].any() else corners)]
        nodes[:, corners:] += nodes[:, :1] * (nodes[:, corners:] == 0)  # Any may be left out.
        elements.append(Elements(shape, rows[:, 0], nodes))
        properties.append(np.where(rows[:, 1], rows[:, 1], rows[:, 0]))
        notes += [AXISYMMETRIC] * ("X" in keyword and keyword != "CHEXA")
    if not elements:
        raise ValueError("It has no rods, beams, shells or solids. Mesh it first.")
    if any(keyword.startswith(("RBE", "RBAR", "MPC")) for keyword in cards):
        notes.append("Its rigid links and MPCs are not read, so what only they join is apart.")
    deck = Deck([Nodes(labels, _columns(cards["GRID"], 2, 5, float))], elements, notes)
    for number, own in members_by_value(np.concatenate(properties)).items():
        deck.group(f"property_{number}", own, number)
    return deck


def _listed(deck: Deck, index: Index, items: list[str], name: str) -> np.ndarray:
    """The places of a list such as 1, 4 THRU 9, 12."""
    text = " ".join(items)
    ranges = numbers([n for pair in re.findall(r"(\S+) +THRU +(\S+)", text) for n in (*pair, "1")])
    singles = numbers(re.sub(r"\S+ +THRU +\S+", " ", text).split())
    return np.concatenate([index.within(ranges.reshape(-1, 3)), deck.found(index, singles, name)])


def _take_sets(deck: Deck, cards: Cards) -> None:
    of_nodes: dict[str, list[str]] = defaultdict(list)
    for number, *items in cards["SET1"]:
        of_nodes[f"set_{number}"] += items
    for number, kind, *items in cards["SET3"]:
        if kind == "GRID":
            of_nodes[f"set_{number}"] += items
        elif kind == "ELEM":
            deck.group(f"set_{number}", _listed(deck, deck.elements, items, f"set_{number}"))
    for number, _, *items in cards["SPC1"]:
        of_nodes[f"spc_{number}"] += items
    for number, *items in cards["SPC"]:
        of_nodes[f"spc_{number}"] += items[0:4:3]
    for number, node, *_ in cards["FORCE"]:
        of_nodes[f"load_{number}"].append(node)
    for name, items in of_nodes.items():
        deck.node_set(name, _listed(deck, deck.nodes, items, name))
