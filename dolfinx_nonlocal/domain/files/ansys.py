"""Ansys archives and Workbench's input files.

mapdl-archive trusts the counts in their blocks, and knows neither compact blocks nor new types.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..raw import AXISYMMETRIC, NO_ELEMENTS, SHAPES, RawMesh, members_by_value
from .ansys_commands import Command, commands_of, notes_of
from .deck import Deck, Elements, Nodes, doubting, require_elements
from .keywords import TIES
from .source import Source
from .text import table

# The numbers of the types of each shape. A collapsed hexahedron stands for the other solids.
_TYPES = {
    "interval": """
        1 3 4 8 10 16 17 18 20 23 24 31 32 33 34 44 59 60 61 66 68 116 151 153 156 160 161 167 180
        188 189 208 209 251 280 288 289 290
    """,
    "quadrilateral": """
        2 13 22 25 28 29 35 41 42 43 51 53 55 57 63 67 75 77 78 79 81 82 83 88 91 93 99 106 115 118
        121 131 132 136 143 152 154 155 157 162 163 181 182 183 218 219 222 223 230 233 238 252 281
        282 283 292 293
    """,
    "hexahedron": """
        5 30 45 46 62 64 65 69 70 80 89 90 95 96 97 107 108 117 120 122 164 185 186 190 191 220 225
        226 231 236 239 278 279
    """,
    "tetrahedron": """
        72 87 92 98 119 123 168 187 221 227 229 232 237 240 285 291
    """,
}
_SHAPES = {int(kind): shape for shape, kinds in _TYPES.items() for kind in kinds.split()}
_MESH_ONLY = 200  # Its first option gives its shape. It counts where there are no other elements.
_BY_OPTION = ["interval"] * 4 + ["quadrilateral"] * 4 + ["tetrahedron"] * 2 + ["hexahedron"] * 2
# Masses, contact and infinite elements.
_HARMLESS = (12, 21, 47, 52, 71, 110, 111, 129, 130, 166, *range(169, 179), _MESH_ONLY, 201)
_LINKS = (7, 11, 14, 27, 37, 39, 40, 165, 179, 184, 214, 250)  # Joints and springs.
_PLANES = (2, 13, 29, 35, 42, 53, 55, 67, 77, 79, 82, 88, 106, 121, 182, 183, 222, 223, 292, 293)
_HARMONIC = (25, 75, 78, 81, 83, 208, 209)
_NO_END = "It does not end with FINISH or /GO, so it may be cut off. If it is whole, add FINISH."


def read(path: Path) -> RawMesh:
    """The mesh, with its components, and its materials as material_N."""
    source = Source(path, lambda text: [text])
    is_cut = not re.search(r"(?im)^\s*(FINI|/GO|/WB,FILE,END|-1\s*\Z)", source.text[-4096:])
    with doubting(is_cut):
        commands = list(commands_of(source.text))
        if not {"NBLOCK", "EBLOCK"} <= {command.name for command in commands}:
            raise ValueError("It lacks a whole NBLOCK and EBLOCK. Write it with CDWRITE, blocked.")
        deck = _mesh(commands, [_NO_END] * is_cut)
        for command in commands:
            if command.name == "CMBLOCK":
                _take_component(deck, command)
    return deck.raw


def _mesh(commands: list[Command], notes: list[str]) -> Deck:
    types: dict[int, Command] = {}
    options: dict[tuple[int, int], int] = {}
    current = {"TYPE": 1, "MAT": 1}
    nodes = []
    found: list[tuple[int, np.ndarray]] = []
    singles: dict[int, int] = {}  # For each command that makes one element, its type.
    for place, command in enumerate(commands):
        if command.name == "ET":
            types[command.number(0)] = command
            options |= {(command.number(0), i): command.number(i + 1) for i in range(1, 7)}
        elif command.name == "KEYO":
            options[command.number(0), command.number(1)] = command.number(2)
        elif command.name in current:
            current[command.name] = command.number(0)
        elif command.name in ("E", "EN"):
            singles[place] = current["TYPE"]
        elif command.name == "NBLOCK":
            nodes.append(_nodes(command))
        elif command.name == "EBLOCK":
            found += _elements(command, current["TYPE"], current["MAT"])
    kinds = {n: int(re.sub(r"\D", "", own.item(1))[:9] or 0) for n, own in types.items()}
    shapes = {n: _SHAPES[kind] for n, kind in kinds.items() if kind in _SHAPES} or {
        n: _BY_OPTION[options[n, 1] % 12] for n, kind in kinds.items() if kind == _MESH_ONLY
    }
    # Workbench makes the pilot nodes, masses and springs of its loads one by one.
    no_cells = {n for n, kind in kinds.items() if kind in _HARMLESS + _LINKS} - shapes.keys()
    beside = _new_nodes(commands, nodes) | {p for p, n in singles.items() if n in no_cells}
    notes += notes_of([command for place, command in enumerate(commands) if place not in beside])
    for number in dict.fromkeys(singles.values()):
        notes += _of_skipped(kinds[number], types[number].line, options.get((number, 12)))
    elements, materials = [], [NO_ELEMENTS]
    for number, rows in found:
        if number not in types:
            raise ValueError(
                f"The element type {number} has no ET line. Give it a type such as PLANE182 or "
                "SOLID185."
            )
        kind = kinds[number]
        is_axisymmetric = kind in _HARMONIC or (kind in _PLANES and options.get((number, 3)) == 1)
        notes += [AXISYMMETRIC] * is_axisymmetric
        if (shape := shapes.get(number)) is None:
            notes += _of_skipped(kind, types[number].line, options.get((number, 12)))
            continue
        shape = "triangle" if shape == "quadrilateral" and rows.shape[1] in (5, 8) else shape
        corners = SHAPES[shape].corners
        own = rows[:, 2 : 4 if shape == "interval" else None]  # A third node turns a beam.
        own[:, corners:] += own[:, :1] * (own[:, corners:] == 0)  # Any may be left out.
        elements.append(Elements(shape, rows[:, 1], own))
        materials.append(rows[:, 0])
    require_elements(elements, notes, "Give them a type such as PLANE182 or SOLID185.")
    deck = Deck(nodes, elements, notes)
    for number, places in members_by_value(np.concatenate(materials)).items():
        deck.group(f"material_{number}", places, number)
    return deck


def _new_nodes(commands: list[Command], blocks: list[Nodes]) -> set[int]:
    """The places of the commands that make one node, and move none of the blocks'."""
    places = np.flatnonzero([command.name == "N" for command in commands])
    labels = np.array([commands[place].number(0) for place in places], np.int64)
    is_known = np.isin(labels, np.concatenate([block.labels for block in blocks]))
    return set(places[(labels > 0) & ~is_known].tolist())


def _of_skipped(kind: int, line: int, contact: int | None) -> list[str]:
    """What the user has to hear of elements that are no cells."""
    named = f"the element type {kind} in line {line}"
    if kind in _LINKS or (171 <= kind <= 177 and contact in (3, 5, 6)):  # Those are bonded.
        return [f"{TIES}{named}."]
    return [f"It has {named}, which is not known and is left out."] * (kind not in _HARMLESS)


def _nodes(block: Command) -> Nodes:
    integers = block.integers
    rows = table(block.data, integers + 3, float, block.widths)
    if not (abs(rows[:, 0]) < 2**40).all():
        raise ValueError("A node's number is no integer. Repair it.")
    return Nodes(rows[:, 0].astype(int), rows[:, integers:])


def _elements(block: Command, kind: int, material: int) -> Iterator[tuple[int, np.ndarray]]:
    """For each type and count of nodes, rows of the material, the number and the nodes."""
    layout = block.item(1)
    alike = defaultdict(list)
    lines = block.rows()
    for row in lines:
        if layout == "SOLID":
            while len(row) > 8 and len(row) < 11 + row[8] and (more := next(lines, None)):
                row += more
            if len(row) < 12 or len(row) < 11 + row[8]:
                raise ValueError(f"An element after line {block.line} lacks nodes. Repair it.")
            alike[row[1], row[8]].append([row[0], *row[10 : 11 + row[8]]])
        elif layout == "COMPACT":
            if len(row) == len(block.widths) < block.number(0):
                row += next(lines, [])
            alike[kind, len(row)].append([material, *row])
        elif len(row) > 5:
            alike[row[1], len(row)].append([row[3], row[0], *row[5:]])
        else:
            raise ValueError(f"An element after line {block.line} lacks nodes. Repair it.")
    return ((kind, np.array(rows, np.int64)) for (kind, _), rows in alike.items())


def _take_component(deck: Deck, block: Command) -> None:
    """A negative number ends a range, which starts at the number before it."""
    name = block.items[0].strip()
    values = np.array([value for row in block.rows() for value in row], np.int64)
    (ends,) = np.nonzero(values[1:] < 0)
    ranges = np.column_stack([values[ends], -values[ends + 1], np.ones_like(ends)])
    singles = np.delete(values, [*ends, *(ends + 1)])
    if block.item(1).startswith("NODE"):
        places = deck.found(deck.nodes, singles, name)
        deck.node_set(name, np.concatenate([places, deck.nodes.within(ranges)]))
    elif block.item(1).startswith("ELEM"):
        places = deck.elements.find(singles)  # Masses and contact elements are left out.
        deck.group(name, np.concatenate([places[places >= 0], deck.elements.within(ranges)]))
