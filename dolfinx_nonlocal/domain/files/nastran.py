"""Nastran bulk data.

meshio and Gmsh keep only the properties. They drop sets and constrained nodes, and take the
coordinates of any system for Cartesian ones.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ..raw import AXISYMMETRIC, NO_ELEMENTS, SHAPES, RawMesh, members_by_value
from .deck import Deck, Elements, Index, Nodes, doubting, require_elements
from .nastran_cards import ELEMENTS, Cards, cards_of, columns, pieces
from .source import Source
from .text import numbers

_NO_END = "It lacks the line ENDDATA, so it may be cut off. If it is whole, add that line."


def read(path: Path) -> RawMesh:
    """The mesh. Its groups are property_N, set_N, and spc_N and load_N for the nodes of those."""
    source = Source(path, pieces)
    with doubting(not re.search(r"(?im)^[ \t]*ENDDATA", source.text)):
        cards, notes, is_cut = cards_of(source)
        deck = _mesh(cards, notes + [_NO_END] * is_cut)
        _take_sets(deck, cards)
    return deck.raw


def _nodes(cards: Cards) -> Nodes:
    default = "".join(card[1] for card in cards["GRDSET"][:1])
    systems = numbers([card[1] or default or "0" for card in cards["GRID"]])
    x = columns(cards["GRID"], 2, 5, float)
    for system, own in members_by_value(systems).items():
        x[own] = _basic(x[own], system, cards, ())
    return Nodes(columns(cards["GRID"], 0, 1).ravel(), x)


def _basic(x: np.ndarray, system: int, cards: Cards, outer: tuple[int, ...]) -> np.ndarray:
    """Points in the basic system, from a Cartesian, a cylindrical or a spherical one."""
    if system == 0:
        return x
    found = [(kind, c) for kind in "RCS" for c in cards[f"CORD2{kind}"] if c[0] == str(system)]
    if not found or system in outer or len(outer) > 100:
        raise ValueError(
            f"Some nodes are given in the coordinate system {system}, which no CORD2R, CORD2C or "
            "CORD2S defines. Export the deck again with all nodes in the basic system."
        )
    kind, card = found[0]
    points = columns([card], 2, 11, float).reshape(3, 3)
    origin, on_z, in_xz = _basic(points, columns([card], 1, 2).item(), cards, (*outer, system))
    second = np.cross(third := on_z - origin, in_xz - origin)
    if not np.linalg.norm(second) > 0:
        raise ValueError(f"The points of the coordinate system {system} are in line. Repair it.")
    axes = np.array([np.cross(second, third), second, third])
    r, (_, a, b) = x[:, 0], np.radians(x.T)
    if kind == "C":
        x = np.column_stack([r * np.cos(a), r * np.sin(a), x[:, 2]])
    elif kind == "S":
        x = (r * [np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)]).T
    return origin + x @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _mesh(cards: Cards, notes: list[str]) -> Deck:
    elements = []
    properties = [NO_ELEMENTS]
    for keyword in filter(cards.get, ELEMENTS):
        shape, count = ELEMENTS[keyword]
        rows = columns(cards[keyword], 0, 2 + count)
        corners = SHAPES[shape].corners
        nodes = rows[:, 2 : 2 + (count if rows[:, 2 + corners :].any() else corners)]
        nodes[:, corners:] += nodes[:, :1] * (nodes[:, corners:] == 0)  # Any may be left out.
        elements.append(Elements(shape, rows[:, 0], nodes))
        properties.append(np.where(rows[:, 1], rows[:, 1], rows[:, 0]))
        notes += [AXISYMMETRIC] * ("X" in keyword and keyword != "CHEXA")
    require_elements(elements, notes, "Mesh it first.")
    deck = Deck([_nodes(cards)], elements, notes)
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
