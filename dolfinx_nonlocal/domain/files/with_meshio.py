"""VTK, VTU, MED and Medit files, and some XDMF files, through meshio."""

import contextlib
import io
import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..process import run_apart
from ..raw import NO_ELEMENTS, Block, Group, RawMesh, Role, members_by_value
from .text import UNFINISHED, as_utf8, decoded

# The start of each name that meshio has for a shape, of any order.
_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "pixel": "quadrilateral",
    "polygon": "polygon",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "voxel": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_GROUPS = r"physical|cellentityids|tag|material|region|block|group|marker|ref$|objectid"
_NO_END = "It lacks the keyword End, so it may be cut off. If it is whole, add a line 'End'."
_NUMBERING = r"geometrical|^vtk|global|pedigree|original"


def read(path: Path, kind: str) -> RawMesh:
    """The mesh in a file of meshio's format "vtk", "vtu", "med", "medit" or "xdmf"."""
    return run_apart("meshio", _read, path, kind)


def tag_array(names: list[str], notes: list[str]) -> str | None:
    """Which of a file's integer cell arrays holds the groups."""
    names = [name for name in names if not re.search(_NUMBERING, name, re.IGNORECASE)]
    likely = [name for name in names if re.search(_GROUPS, name, re.IGNORECASE)] or names
    if len(likely) > 1:
        notes.append(
            f"It has several integer cell arrays, {likely}. The groups are those of '{likely[0]}'; "
            "to use another, save the file with that one alone."
        )
    return likely[0] if likely else None


def _read(path: Path, kind: str) -> RawMesh:
    import meshio

    notes = []
    is_cut = False
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as log:
        if kind in ("vtk", "vtu", "medit"):
            content, is_cut = _plain(as_utf8(path.read_bytes()), kind)
            notes += [_NO_END if kind == "medit" else UNFINISHED] * is_cut
            path = Path(folder, "copy.mesh" if kind == "medit" else f"copy.{kind}")
            path.write_bytes(content)
        fault = (
            "It seems to be cut off" if is_cut else "It is damaged, or of a kind that is not read"
        )
        try:
            mesh = getattr(meshio, kind).read(str(path))
        except ImportError:
            raise
        except Exception as error:
            raise ValueError(f"{fault} (meshio: {error!r}). Save it again.") from None
    # It skips what it cannot read. Medit's further keywords are hints for a mesher.
    if (complaint := " ".join(log.getvalue().split())) and kind != "medit":
        raise ValueError(f"{fault}: meshio could read only part of it. Save it again. {complaint}")
    raw = RawMesh(np.asarray(mesh.points, float), [_block(c) for c in mesh.cells], notes=notes)
    raw.groups = _families(mesh) if kind == "med" else _groups(mesh, raw)
    if kind == "medit":
        raw.groups += [
            Group(None, f"vertices_{number}", NO_ELEMENTS, nodes, Role.HELPER)
            for number, nodes in members_by_value(mesh.point_data["medit:ref"]).items()
            if number > 0
        ]
    return raw


def _plain(content: bytes, kind: str) -> tuple[bytes, bool]:
    """A file as meshio takes it, and whether its end is missing."""
    if kind == "vtu":
        # DOLFINx gives its files a version that meshio does not know.
        content = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", content, count=1)
        return content, b"</VTKFile>" not in content[-4096:]
    if kind == "medit":
        # With version 1 meshio would round the coordinates to single precision.
        text = re.sub(r"(MeshVersionFormatted)\s+\d", r"\1 2", decoded(content), count=1)
        text = re.sub(r"(?m)^ *((?!Mesh|Dim)[A-Z][A-Za-z]+) +(\d+)", r"\1\n\2", text)
        return text.encode(), not re.search(r"\bEnd\s*$", text[-4096:])
    if re.search(rb"[\r\n]ASCII\s", content[:1024]):
        content = decoded(content).encode()
    return content, not content[-1:].isspace()


def _block(cells: Any) -> Block:
    name = cells.type.lower().removeprefix("vtk_lagrange_")
    shape = next((shape for start, shape in _SHAPES.items() if name.startswith(start)), None)
    if shape is None:
        raise ValueError(
            f"{cells.type} cells are not supported. Mesh with tetrahedra or hexahedra."
        )
    nodes = np.asarray(cells.data, np.int64)
    if name in ("pixel", "voxel"):
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
    if shape == "polygon":
        shape = {3: "triangle", 4: "quadrilateral"}.get(nodes.shape[1], shape)
    return Block(shape, nodes)


def _groups(mesh: Any, raw: RawMesh) -> list[Group]:
    arrays = {
        name: [values.ravel() for values in blocks]
        for name, blocks in mesh.cell_data.items()
        if all(values.size == len(values) for values in blocks)
        and all(values.dtype.kind in "iu" or _is_tags(name, values) for values in blocks)
    }
    chosen = tag_array(list(arrays), raw.notes)
    if chosen is None:
        return []
    values = np.concatenate(arrays[chosen]).astype(np.int64)
    names = {
        (int(value[0]), int(value[1])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    # meshio stores named sets as their places in an array that is named after them all.
    sets = chosen.split("-") if chosen.count("-") == values.max() > 0 else None
    dims = np.repeat([block.dim for block in raw.blocks], np.diff(raw.firsts))
    groups = []
    for key, elements in members_by_value(4 * values + dims).items():
        number, dim = divmod(key, 4)
        if number >= 0:
            name = sets[number] if sets else names.get((number, dim), "")
            groups.append(Group(None if sets else number, name, elements))
    return groups


def _families(mesh: Any) -> list[Group]:
    """MED puts each element and each node in one family, and a family in any number of groups."""

    def by_name(families: list[np.ndarray], names: dict[int, list[str]]) -> dict[str, np.ndarray]:
        found = defaultdict(list)
        for family, members in members_by_value(np.concatenate([NO_ELEMENTS, *families])).items():
            for name in names.get(family, ()):
                found[name].append(members)
        return {name: np.concatenate(members) for name, members in found.items()}

    elements = by_name(mesh.cell_data.get("cell_tags", []), mesh.cell_tags)
    nodes = by_name([mesh.point_data.get("point_tags", NO_ELEMENTS)], mesh.point_tags)
    return [Group(None, name, members) for name, members in elements.items()] + [
        Group(None, name, NO_ELEMENTS, members) for name, members in nodes.items()
    ]


def _is_tags(name: str, values: np.ndarray) -> bool:
    return bool(re.search(_GROUPS, name, re.IGNORECASE) and (values == np.rint(values)).all())
