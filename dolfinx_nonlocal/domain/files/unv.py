"""I-DEAS universal files, as Salome writes them. Gmsh would drop their groups."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..raw import AXISYMMETRIC, RawMesh, members_by_value
from .deck import Deck, Elements, Nodes
from .text import all_numbers, decoded

_BEAMS = (11, 21, 22, 23, 24)
# By the number of nodes, the shape and its corners. Nodes of second order stand between them.
_LINES = {2: ("interval", [0, 1]), 3: ("interval", [0, 2])}
_FLAT = {
    3: ("triangle", [0, 1, 2]),
    4: ("quadrilateral", [0, 1, 2, 3]),
    6: ("triangle", [0, 2, 4]),
    8: ("quadrilateral", [0, 2, 4, 6]),
}
_SOLIDS = {
    4: ("tetrahedron", [0, 1, 2, 3]),
    5: ("pyramid", [0, 1, 2, 3, 4]),
    6: ("prism", [0, 1, 2, 3, 4, 5]),
    8: ("hexahedron", [0, 1, 2, 3, 4, 5, 6, 7]),
    10: ("tetrahedron", [0, 2, 4, 9]),
    13: ("pyramid", [0, 2, 4, 6, 12]),
    15: ("prism", [0, 2, 4, 9, 11, 13]),
    20: ("hexahedron", [0, 2, 4, 6, 12, 14, 16, 18]),
}
_GROUP_WIDTHS = {"2429": 2, "2430": 2, "2432": 2, "2435": 4, "2452": 4, "2467": 4, "2477": 4}
_NODE, _ELEMENT = 7, 8  # The codes of a group's members.


def read(path: Path) -> RawMesh:
    """The mesh in the datasets 2411 and 2412, with its groups and its elements' properties."""
    pieces = re.split(r"(?m)^ {0,4}-1[ \t]*$", decoded(path.read_bytes()))
    if len(pieces) % 2 == 0 or pieces[-1].strip():
        raise ValueError("It seems to be cut off: a dataset has no end. Save it again.")
    if any(piece.strip() for piece in pieces[::2]):
        raise ValueError("It is damaged: it has text between its datasets. Save it again.")
    datasets = defaultdict(list)
    for piece in pieces[1::2]:
        number, _, data = piece.lstrip().partition("\n")
        if not re.match(r"\d+b?(\s|$)", number):
            raise ValueError(
                f"It is damaged: {number[:20]!r} is no dataset's number. Save it again."
            )
        datasets[number.split()[0]].append(data)

    notes: list[str] = []
    found = [own for data in datasets["2412"] for own in _elements(data, notes)]
    deck = Deck(list(map(_nodes, datasets["2411"])), [elements for elements, _ in found], notes)
    for number, width in _GROUP_WIDTHS.items():
        for data in datasets[number]:
            _take_groups(deck, data, width)
    if found and not deck.raw.groups:  # Salome gives all elements one property, and uses groups.
        for number, own in members_by_value(np.concatenate([p for _, p in found])).items():
            deck.group(f"property_{number}", own, number)
    return deck.raw


def _nodes(data: str) -> Nodes:
    values = all_numbers(data, float)
    if len(values) % 7 or not (abs(values[::7]) < 2**40).all():
        raise ValueError("It is damaged: a node lacks its number or a coordinate. Save it again.")
    return Nodes(values[::7].astype(int), values.reshape(-1, 7)[:, 4:])


def _elements(data: str, notes: list[str]) -> Iterator[tuple[Elements, np.ndarray]]:
    """The elements of each type, with their properties' numbers."""
    values = all_numbers(data)
    starts = defaultdict(list)
    start = 0
    while start + 6 <= len(values) and values[start + 5] > 0:
        kind, count = int(values[start + 1]), int(values[start + 5])
        starts[kind, count].append(start)
        start += 6 + 3 * (kind in _BEAMS) + count
    if start != len(values):
        raise ValueError("It is damaged: an element lacks some of its numbers. Save it again.")
    for (kind, count), own in starts.items():
        if 120 < kind < 300:  # Rigid links, springs, dampers and masses.
            continue
        shapes = _LINES if kind in _BEAMS else _FLAT if kind < 100 else _SOLIDS
        if count not in shapes:
            raise ValueError(
                f"The element type {kind} with {count} nodes is not known. Mesh with cells of "
                "first or second order."
            )
        notes += [AXISYMMETRIC] * (81 <= kind <= 85)
        shape, corners = shapes[count]
        order = np.array([*corners, *(i for i in range(count) if i not in corners)])
        nodes = values[np.add.outer(own, 6 + 3 * (kind in _BEAMS) + order)]
        yield Elements(shape, values[own], nodes), values[np.add(own, 2)]


def _take_groups(deck: Deck, data: str, width: int) -> None:
    lines = iter(data.rstrip().split("\n") if data.strip() else [])
    for line in lines:
        head = all_numbers(line)
        if len(head) != 8 or head[7] < 0:
            raise ValueError("It is damaged: a group's first line is not whole. Save it again.")
        name = next(lines, "").strip() or f"group_{head[0]}"
        rows = [row for _, row in zip(range(-(-int(head[7]) * width // 8)), lines, strict=False)]
        values = all_numbers("\n".join(rows))
        if len(values) != int(head[7]) * width:
            raise ValueError(f"It is damaged: the group {name!r} lacks members. Save it again.")
        kinds, labels = values[::width], values[1::width]
        if (kinds == _ELEMENT).any():
            deck.group(name, deck.found(deck.elements, labels[kinds == _ELEMENT], name))
        if (kinds == _NODE).any():
            deck.node_set(name, deck.found(deck.nodes, labels[kinds == _NODE], name))
