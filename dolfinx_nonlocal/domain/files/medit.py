"""Medit's text files. meshio trusts their counts, and fails on a mesher's hints."""

import re
from pathlib import Path

import numpy as np

from ..raw import NO_ELEMENTS, Block, Group, RawMesh, Role, members_by_value
from .deck import doubting
from .keywords import Vocabulary, any_of
from .source import Source
from .text import all_numbers

_SHAPES = {
    "Edges": ("interval", 2),
    "Triangles": ("triangle", 3),
    "Quadrilaterals": ("quadrilateral", 4),
    "Tetrahedra": ("tetrahedron", 4),
    "Pyramids": ("pyramid", 5),
    "Prisms": ("prism", 6),
    "Pentahedra": ("prism", 6),
    "Hexahedra": ("hexahedron", 8),
    "Hexaedra": ("hexahedron", 8),
    "EdgesP2": ("interval", 3),
    "TrianglesP2": ("triangle", 6),
    "QuadrilateralsQ2": ("quadrilateral", 9),
    "TetrahedraP2": ("tetrahedron", 10),
    "HexahedraQ2": ("hexahedron", 27),
}
_VOCABULARY = Vocabulary(
    refused=any_of(r"\w+[PQ]\dOrdering Poly\w+"),
    ties=any_of(r"Periodic\w+ Equivalenc\w+"),
    known=any_of(rf"""
        {" ".join(_SHAPES)} MeshVersionFormatted Dimension Vertices End Identifier Geometry Time
        Required\w+ Parallel\w+ Corners Ridges Normal\w+ Tangen\w+ \w+OnGeometric\w+ \w+OnSupport\w+
        SubDomainFrom\w+ AngleOfCornerBound BoundingBox \w*SolAt\w+ MeshSupport\w+
        IdentityOf\w+ Iterations
    """),
)
_NO_END = "It lacks the keyword End, so it may be cut off. If it is whole, add a line 'End'."


def read(path: Path) -> RawMesh:
    """The mesh, with its references as groups."""
    source = Source(path, lambda text: [re.sub(r'#.*|"[^"]*"', "", text)])
    text, *ends = re.split(r"(?i)\bEnd\b", source.text, maxsplit=1)
    parts = re.split(r"(?<!\S)([A-Z][A-Za-z]{3}\w*)", text)
    with doubting(not ends):
        notes = _VOCABULARY.notes(
            parts[1::2], lambda name: f"{name} in {source.where(name)}", "Save it at first order."
        )
        raw = _mesh(list(zip(parts[1::2], parts[2::2], strict=True)))
    raw.notes += notes + [_NO_END] * (not ends)
    return raw


def _mesh(sections: list[tuple[str, str]]) -> RawMesh:
    given = dict(sections)
    if given.get("Dimension", "").strip() not in ("1", "2", "3") or "Vertices" not in given:
        raise ValueError("It lacks its Vertices, or its Dimension. Save it again.")
    rows = _rows("Vertices", given["Vertices"], int(given["Dimension"]), float)
    raw = RawMesh(rows[:, :-1])
    keys = [NO_ELEMENTS]
    for name, data in sections:
        if name in _SHAPES:
            shape, count = _SHAPES[name]
            elements = _rows(name, data, count, int)
            raw.add(block := Block(shape, elements[:, :-1] - 1))
            keys.append(4 * elements[:, -1] + block.dim)
    for key, members in members_by_value(np.concatenate(keys)).items():
        raw.groups.append(Group.of_value(*divmod(key, 4), members))
    raw.groups += [
        Group(None, f"vertices_{number}", NO_ELEMENTS, nodes, Role.HELPER)
        for number, nodes in members_by_value(np.nan_to_num(rows[:, -1]).astype(int)).items()
        if number != 0
    ]
    return raw


def _rows(name: str, data: str, count: int, kind: type) -> np.ndarray:
    """So many numbers in each, and a reference."""
    values = all_numbers(data, kind)
    if len(values) == 0 or values[0] * (count + 1.0) != len(values) - 1:
        raise ValueError(f"It is damaged: its {name} are not as many as it says. Save it again.")
    return values[1:].reshape(-1, count + 1)
