"""Abaqus input files.

meshio's reader keeps only the last *Node section and the last piece of a set, ignores where
instances are placed, and knows neither surfaces nor plane-strain elements.
"""

import copy
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..raw import Block, Group, RawMesh
from .formats import as_utf8

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_SOLIDS |= {6: "prism", 15: "prism", 5: "pyramid"}
_FLAT = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
# The sides S1, S2, ... among those of `Shape.sides`.
_SIDES = {"tetrahedron": (3, 0, 1, 2), "hexahedron": (4, 5, 0, 1, 2, 3)}
_UNREAD = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")

Label = tuple[str, int]  # An instance's name, or "", and a number within it.


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    lines: list[list[str]]


@dataclass
class _Model:
    """The whole model, or one part. Sets are under their names in capitals."""

    nodes: dict[Label, list[float]] = field(default_factory=dict)
    elements: dict[Label, tuple[str, list[int]]] = field(default_factory=dict)
    sets: dict[tuple[str, str], list] = field(default_factory=lambda: defaultdict(list))


def read(path: Path) -> RawMesh:
    """The mesh of all instances, with its element sets, node sets and surfaces as groups."""
    cards = list(_cards(path, ()))
    reader = _Reader()
    counts = Counter(card.keyword for card in cards)
    if any(counts[name] != counts[f"END{name}"] for name in ("PART", "ASSEMBLY", "INSTANCE")):
        raise ValueError("The file is cut off: a part or the assembly has no end. Save it again.")
    try:
        for card in cards:
            reader.take(card)
        raw = reader.mesh()
    except (IndexError, KeyError) as error:
        raise ValueError(
            f"The file is cut off or damaged: {error} is used but not defined. Save it again."
        ) from None
    if cards[-1].keyword == "ELEMENT":
        unused = len(raw.points) - len(set().union(*(b.nodes.ravel() for b in raw.blocks)))
        doubt = f"It ends among its elements, and {unused} nodes are in none"
        if unused > 2 + 0.05 * len(raw.points):
            raise ValueError(f"{doubt}, so it seems cut off. If it is whole, add a line '*End'.")
        raw.notes += [f"{doubt}. Check that it is not cut off."] * (unused > 0)
    return raw


def _cards(path: Path, including: tuple[Path, ...]) -> Iterator[_Card]:
    card = _Card("", {}, [])
    for line in _lines(path, including):
        items = [item.strip().strip('"') for item in line.split(",")]
        if line.startswith("*"):
            yield card
            pairs = [item.partition("=") for item in items[1:]]
            options = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
            card = _Card(items[0][1:].upper().replace(" ", ""), options, [])
        else:
            while items and not items[-1]:
                items.pop()
            card.lines.extend([items] * bool(items))
    yield card


def _lines(path: Path, including: tuple[Path, ...]) -> Iterator[str]:
    """The lines but for comments, with other files' in the place of their names."""
    if not path.is_file() or path.resolve() in including:
        raise ValueError(f"It includes '{path}', which is missing or includes itself.")
    text = as_utf8(path.read_bytes()).decode(errors="replace")
    text = re.sub(r"(?m)^(\*[^*].*,)[ \t]*\r?\n(?=[ \t]*[A-Za-z ]+=)", r"\1", text)
    lines = text.splitlines()
    if text[-1:].strip() and re.fullmatch(r"[-+\d\s,.eE]+", lines[-1]) and not including:
        raise ValueError(
            "Its last line is not finished, so it seems to be cut off. Save it again, or if it is "
            "whole, end it with a line break."
        )
    for line in map(str.strip, lines):
        other = re.match(r"(?i)\*(include|node|element)\s*,(?:.*,)?\s*input\s*=([^,]+)", line)
        if line and not line.startswith("**") and not (other and other[1].lower() == "include"):
            yield line
        if other:
            name = other[2].strip().strip('"')
            yield from _lines(path.parent / name, (*including, path.resolve()))


def _element_type(name: str) -> tuple[str, int] | None:
    """The shape and the number of nodes, or None for springs, masses and other connectors."""
    if solid := re.match(r"(?:[A-Z]*C3D|COH3D|SC|CSS)(\d+)", name):
        count = int(solid[1])
        return _SOLIDS.get(count, "polyhedron"), count
    if flat := re.match(r"(?:[A-Z]*(?:CP[SE]G?|CG?AX|C2D)|COH2D|[MR]3D|SFM3D|STRI|D?S)(\d)", name):
        count = int(flat[1])
        return _FLAT.get(count, "polygon"), count
    if line := re.match(r"(?:T[23]D|R2D|RB[23]D|DC1D)([23])", name):
        return "interval", int(line[1])
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    if re.match(r"SPRING|DASHPOT|MASS|ROTARYI|CONN|DCOUP|GAP|JOINT", name):
        return None
    raise ValueError(f"The element type {name} is not known. Use one such as CPS3, CPE4 or C3D8.")


def _numbers(items: list[str], kind: type) -> list:
    try:
        return [kind(item.lower().replace("d", "e") or 0) for item in items]
    except ValueError:
        raise ValueError(
            f"Numbers were expected in {', '.join(items[:12])!r}. Repair it."
        ) from None


class _Reader:
    """Takes the cards in turn."""

    def __init__(self) -> None:
        self._model = self._current = _Model()
        self._parts: dict[str, _Model] = {}
        self._instance = _Card("", {}, [])
        self._spelling: dict[str, str] = {}

    def take(self, card: _Card) -> None:
        keyword = card.keyword
        options = card.options
        if (
            keyword in _UNREAD
            or (keyword == "SYSTEM" and card.lines)
            or (keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R")
        ):
            raise ValueError(
                f"It computes nodes or elements with *{keyword}, which is not read. Import it "
                "into Abaqus/CAE and write it again, which lists them all."
            )
        if keyword == "PART":
            self._current = self._parts[options["NAME"].upper()] = _Model()
        elif keyword == "INSTANCE":
            self._current = copy.deepcopy(self._parts[options["PART"].upper()])
            self._instance = card
        elif keyword == "ENDPART":
            self._current = self._model
        elif keyword == "ENDINSTANCE":
            self._place(self._current, self._instance)
            self._current = self._model
        elif keyword == "NODE":
            nodes = {
                ("", _numbers(line[:1], int)[0]): [*_numbers(line[1:4], float), 0, 0, 0][:3]
                for line in card.lines
            }
            self._current.nodes |= nodes
            self._extend("NSET", options.get("NSET"), list(nodes))
        elif keyword == "ELEMENT":
            self._take_elements(card)
        elif keyword in ("NSET", "ELSET"):
            self._take_set(card)
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for name, *side in card.lines:
                if side and re.fullmatch(r"(?i)[SE]\d", side[0]):
                    faces = [(label, int(side[0][1]) - 1) for label in self._members("ELSET", name)]
                    self._extend("SURFACE", options["NAME"], faces)

    def _take_elements(self, card: _Card) -> None:
        kind = _element_type(card.options["TYPE"].upper())
        if kind is None:
            return
        numbers = _numbers([item for line in card.lines for item in line], int)
        width = kind[1] + 1
        if len(numbers) % width:
            raise ValueError(
                "The file is cut off or damaged: an element lacks nodes. Save it again."
            )
        rows = [numbers[start : start + width] for start in range(0, len(numbers), width)]
        if kind == ("interval", 3):  # The middle node is listed in the middle.
            rows = [[number, first, last, middle] for number, first, middle, last in rows]
        elements = {("", row[0]): (kind[0], row[1:]) for row in rows}
        self._current.elements |= elements
        self._extend("ELSET", card.options.get("ELSET"), list(elements))

    def _take_set(self, card: _Card) -> None:
        kind = card.keyword
        instance = card.options.get("INSTANCE", "").upper()
        members: list[Label] = []
        for line in card.lines:
            if "GENERATE" in card.options:
                first, last, step = [*_numbers(line, int), 1, 1][:3]
                members += [(instance, number) for number in range(first, last + 1, step)]
            else:
                names = [f"{instance}.{item}" if instance else item for item in line if item]
                members += [label for name in names for label in self._members(kind, name)]
        if kind == "NSET" and "ELSET" in card.options:
            for label in self._members("ELSET", card.options["ELSET"]):
                members += [(label[0], node) for node in self._current.elements[label][1]]
        self._extend(kind, card.options[kind], members)

    def _members(self, kind: str, name: str) -> list[Label]:
        """Those that a number or a set's name stands for, with or without its instance's."""
        instance, _, number = name.upper().rpartition(".")
        if number.isdecimal():
            return [(instance, int(number))]
        return self._current.sets.get((kind, name.upper()), [])

    def _extend(self, kind: str, name: str | None, members: list) -> None:
        if name:
            self._spelling.setdefault(name.upper(), name)
            self._current.sets[kind, name.upper()] += members

    def _place(self, part: _Model, instance: _Card) -> None:
        """Adds a part to the model, shifted and then turned as its instance says."""
        from scipy.spatial.transform import Rotation  # Slow to import.

        name = instance.options["NAME"]
        x = np.reshape(list(part.nodes.values()), (-1, 3))
        for line in instance.lines:
            values = np.array(_numbers(line, float))
            if len(values) < 7:
                x = x + np.pad(values, (0, 3))[:3]
            else:
                start = values[:3]
                axis = values[3:6] - values[:3]
                turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
                x = turn.apply(x - start) + start
        key = name.upper()
        model = self._model
        model.nodes |= {
            (key, n): point for (_, n), point in zip(part.nodes, x.tolist(), strict=True)
        }
        model.elements |= {(key, n): element for (_, n), element in part.elements.items()}
        for (kind, own), members in part.sets.items():
            self._spelling[f"{key}.{own}"] = f"{name}.{self._spelling[own]}"
            model.sets[kind, f"{key}.{own}"] = [
                ((key, item[0][1]), item[1]) if kind == "SURFACE" else (key, item[1])
                for item in members
            ]

    def mesh(self) -> RawMesh:
        model = self._model
        if not model.elements and len(self._parts) == 1:
            (model,) = self._parts.values()
        index = {label: place for place, label in enumerate(model.nodes)}

        def blocks(labels: list[Label]) -> list[Block]:
            rows = defaultdict(list)
            for label in labels:
                if element := model.elements.get(label):  # Connectors have been left out.
                    nodes = [index[label[0], node] for node in element[1]]
                    rows[element[0], len(nodes)].append(nodes)
            return [Block(shape, np.array(nodes)) for (shape, _), nodes in rows.items()]

        raw = RawMesh(
            np.reshape(list(model.nodes.values()), (-1, 3)).astype(float),
            blocks(list(model.elements)),
        )
        short = Counter(name.rpartition(".")[2] for name in {name for _, name in model.sets})
        for (kind, key), members in model.sets.items():
            own = key.rpartition(".")[2]
            name = self._spelling[own if short[own] == 1 and own in self._spelling else key]
            if kind == "SURFACE":
                sides = [
                    block.side(_SIDES.get(block.shape, range(6))[side])
                    for side in {side for _, side in members}
                    for block in blocks([label for label, on in members if on == side])
                ]
                raw.groups.append(Group(None, name, sides))
                continue
            # Abaqus/CAE writes each set of the geometry as both nodes and elements. If the nodes
            # are all the elements', it is a set of cells, and otherwise one on their surface.
            nodes = {index[label] for label in model.sets.get(("NSET", key), ()) if label in index}
            elements = blocks(model.sets.get(("ELSET", key), []))
            covered = set().union(*(block.nodes.ravel().tolist() for block in elements))
            is_solid = (bool(elements) and not nodes < covered) or not nodes
            if kind == "ELSET" and is_solid and not re.fullmatch(r"_.*_[SE]\d", own):
                raw.groups.append(Group(None, name, elements))
            elif kind == "NSET" and nodes != covered:
                raw.groups.append(Group(None, name, [], np.array(sorted(nodes), np.int64)))
        return raw
