"""I-DEAS universal files, as Salome writes them. Gmsh would drop their groups."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..raw import AXISYMMETRIC, RawMesh, members_by_value
from .deck import Deck, Elements, Nodes, require_elements
from .keywords import TIES, Vocabulary, any_of
from .source import Source
from .text import all_numbers

_BEAMS = (11, 21, 22, 23, 24, 31, 32)
# By the number of nodes, the shape and its corners. Nodes of second order stand between them.
_LINES = {2: ("interval", [0, 1]), 3: ("interval", [0, 2])}
_FLAT = {
    3: ("triangle", [0, 1, 2]),
    4: ("quadrilateral", [0, 1, 2, 3]),
    6: ("triangle", [0, 2, 4]),
    7: ("triangle", [0, 2, 4]),
    8: ("quadrilateral", [0, 2, 4, 6]),
    9: ("quadrilateral", [0, 2, 4, 6]),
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
    27: ("hexahedron", [0, 2, 4, 6, 12, 14, 16, 18]),
}
_NODES = ("15", "781", "2411")
# The numbers before an element's nodes, the places of its type and property, and a beam's extras.
_LAYOUTS = {"71": (7, 2, 3, 0), "780": (8, 1, 3, 5), "2412": (6, 1, 2, 3)}
# The numbers in a group's first line, and those of each member.
_GROUPS = dict.fromkeys(("752", "2417"), (6, 2)) | dict.fromkeys(("2429", "2430", "2432"), (8, 2))
_GROUPS |= dict.fromkeys(("2435", "2452", "2467", "2477"), (8, 4))
_VOCABULARY = Vocabulary(
    refused=any_of("72"),
    ties=any_of("754"),
    # Headers, units, systems, results, tables, materials, properties, loads and restraints.
    known=any_of(rf"""
        {" ".join([*_NODES, *_LAYOUTS, *_GROUPS])} 18 5[5-9]b? 8[23] 15[1-9] 16\d 17[01]\d 18\d\d
        73\d 74[78] 75[5-7] 77\d 78[2-9] 79[0-3] 240\d 241[3-689] 242[0-8] 243[137] 2448 2470
    """),
)
_NODE, _ELEMENT = 7, 8  # The codes of a group's members.


def read(path: Path) -> RawMesh:
    """The mesh, with its groups and its elements' properties."""
    pieces = re.split(r"(?m)^ {0,4}-1[ \t]*$", (source := Source(path, lambda text: [text])).text)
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

    def named(number: str) -> str:
        return f"the dataset {number} in {source.where(rf'(?<=-1\n) *{number}\s')}"

    notes = _VOCABULARY.notes(datasets, named, "Export it with the datasets 2411 and 2412.")
    found = [own for n in _LAYOUTS for data in datasets[n] for own in _elements(data, n, notes)]
    require_elements(found, notes, "Mesh it first.")
    nodes = [_nodes(data) for number in _NODES for data in datasets[number]]
    deck = Deck(nodes, [elements for elements, _ in found], notes)
    for number, widths in _GROUPS.items():
        for data in datasets[number]:
            _take_groups(deck, data, *widths)
    if not deck.raw.groups:  # Salome gives all elements one property, and uses groups.
        for number, own in members_by_value(np.concatenate([p for _, p in found])).items():
            deck.group(f"property_{number}", own, number)
    return deck.raw


def _nodes(data: str) -> Nodes:
    values = all_numbers(data, float)
    if len(values) % 7 or not (abs(values[::7]) < 2**40).all():
        raise ValueError("It is damaged: a node lacks its number or a coordinate. Save it again.")
    return Nodes(values[::7].astype(int), values.reshape(-1, 7)[:, 4:])


def _elements(data: str, dataset: str, notes: list[str]) -> Iterator[tuple[Elements, np.ndarray]]:
    """The elements of each type, with their properties' numbers."""
    values = all_numbers(data)
    starts = defaultdict(list)
    start = 0
    head, of_type, of_property, of_beam = _LAYOUTS[dataset]
    while start + head <= len(values) and values[start + head - 1] > 0:
        kind, count = int(values[start + of_type]), int(values[start + head - 1])
        starts[kind, count].append(start)
        start += head + of_beam * (kind in _BEAMS) + count
    if start != len(values):
        raise ValueError("It is damaged: an element lacks some of its numbers. Save it again.")
    for (kind, count), own in starts.items():
        if 120 < kind < 300 and kind not in (171, 172):  # Links, springs, dampers and masses.
            if kind in (121, 122, 136, 137):
                notes.append(f"{TIES}the element {values[own[0]]}, of the type {kind}.")
            continue
        shapes = _LINES if kind in (*_BEAMS, 171, 172) else _FLAT if kind < 100 else _SOLIDS
        if count not in shapes:
            raise ValueError(
                f"The element type {kind} with {count} nodes is not known. Mesh with cells of "
                "first or second order."
            )
        notes += [AXISYMMETRIC] * (81 <= kind <= 85 or kind in (171, 172))
        shape, corners = shapes[count]
        order = np.array([*corners, *(i for i in range(count) if i not in corners)])
        nodes = values[np.add.outer(own, head + of_beam * (kind in _BEAMS) + order)]
        yield Elements(shape, values[own], nodes), values[np.add(own, of_property)]


def _take_groups(deck: Deck, data: str, count: int, width: int) -> None:
    lines = iter(data.rstrip().split("\n") if data.strip() else [])
    for line in lines:
        head = all_numbers(line)
        if len(head) != count or head[-1] < 0:
            raise ValueError("It is damaged: a group's first line is not whole. Save it again.")
        name = next(lines, "").strip() or f"group_{head[0]}"
        rows = [row for _, row in zip(range(-(-int(head[-1]) * width // 8)), lines, strict=False)]
        values = all_numbers("\n".join(rows))
        if len(values) != int(head[-1]) * width:
            raise ValueError(f"It is damaged: the group {name!r} lacks members. Save it again.")
        kinds, labels = values[::width], values[1::width]
        if (kinds == _ELEMENT).any():
            deck.group(name, deck.found(deck.elements, labels[kinds == _ELEMENT], name))
        if (kinds == _NODE).any():
            deck.node_set(name, deck.found(deck.nodes, labels[kinds == _NODE], name))
