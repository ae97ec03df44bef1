"""Ansys archives, as CDWRITE writes them, through mapdl-archive."""

import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..process import run_apart
from ..raw import AXISYMMETRIC, NO_ELEMENTS, SHAPES, RawMesh, members_by_value
from .deck import Deck, Elements, Nodes, doubting
from .text import decoded

# By mapdl-archive's classes of elements. A collapsed hexahedron stands for the other solids.
_SHAPES = {2: "interval", 6: "interval", 3: "quadrilateral", 4: "hexahedron", 5: "tetrahedron"}
_PLANES = (2, 13, 35, 42, 55, 77, 82, 182, 183, 223)  # Their third option sets axisymmetry.
_CONTACT = range(169, 179)
_NO_END = "It does not end with FINISH or /GO, so it may be cut off. If it is whole, add FINISH."


def read(path: Path) -> RawMesh:
    """The mesh, with its components, and its materials as material_N."""
    return run_apart("mapdl-archive", _read, path)


def _read(path: Path) -> RawMesh:
    import mapdl_archive

    text = decoded(path.read_bytes())
    is_cut = not re.search(r"(?im)^\s*(FINI|/GO|-1\s*\Z)", text[-4096:])
    with tempfile.TemporaryDirectory() as folder, doubting(is_cut):
        if not re.search(r"(?ims)^NBLOCK.*^EBLOCK.*^ *-1 *$", text):
            raise ValueError("It lacks a whole NBLOCK and EBLOCK. Write it with CDWRITE, blocked.")
        copy = Path(folder, "copy.cdb")
        copy.write_text(text + "\n", "utf-8")
        archive = mapdl_archive.Archive(copy, parse_vtk=False)
        deck = _mesh(archive, [_NO_END] * is_cut)
    for name, labels in archive.element_components.items():
        places = deck.elements.find(labels)
        deck.group(name, places[places >= 0])  # Masses and contact elements are left out.
    for name, labels in archive.node_components.items():
        deck.node_set(name, deck.found(deck.nodes, labels, name))
    return deck.raw


def _mesh(archive: Any, notes: list[str]) -> Deck:
    from mapdl_archive.elements import ETYPE_MAP

    types = dict(archive.ekey.tolist())
    alike = defaultdict(list)
    for row in archive.elem:  # The material, the type, six more, the number, one more, the nodes.
        alike[int(row[1]), len(row) - 10].append(row)
    elements = []
    materials = [NO_ELEMENTS]
    for (number, count), listed in alike.items():
        if not 0 < (kind := types.get(number, 0)) < len(ETYPE_MAP) or kind == 200:
            raise ValueError(
                f"The element type {number} has no ET line, or is one for meshing only. Give it a "
                "type such as PLANE182 or SOLID185."
            )
        shape = _SHAPES.get(ETYPE_MAP[kind])
        if shape is None or kind in _CONTACT:
            continue
        options = dict(map(tuple, archive.key_option.get(number, [])))
        notes += [AXISYMMETRIC] * (kind in _PLANES and options.get(3) == 1)
        shape = "triangle" if shape == "quadrilateral" and count in (3, 6) else shape
        rows = np.array(listed, np.int64)
        corners = SHAPES[shape].corners
        nodes = rows[:, 10 : 12 if shape == "interval" else None]  # A third one turns a beam.
        nodes[:, corners:] += nodes[:, :1] * (nodes[:, corners:] == 0)  # Any may be left out.
        elements.append(Elements(shape, rows[:, 8], nodes))
        materials.append(rows[:, 0])
    deck = Deck([Nodes(archive.nnum, archive.nodes)], elements, notes)
    for number, own in members_by_value(np.concatenate(materials)).items():
        deck.group(f"material_{number}", own, number)
    return deck
