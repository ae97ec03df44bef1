"""VTK and VTU files, and some XDMF files, through meshio."""

import contextlib
import io
import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..process import run_apart
from ..raw import Block, Group, RawMesh, members_by_value
from .sizes import require_counts, require_room
from .text import UNFINISHED, as_utf8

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
_COUNTS = {
    # A field has a name, a width, a count and a type.
    "vtk": rb"(?m)^(POINTS|CELLS(?: +\d+)?|CELL_TYPES|POINT_DATA|CELL_DATA|[XYZ]_COORDINATES"
    rb"|\w+ +\d+(?= +\d+ +[a-z])) +(\d+)",
    "vtu": rb"(NumberOf[A-Za-z]+)=.(\d+)",
}
_BINARY = {"vtk": rb"(?is)\A.{0,1024}[\r\n]BINARY\s", "vtu": rb"<AppendedData[^>]*raw"}
_NUMBERING = r"geometrical|^vtk|global|pedigree|original"


def read(path: Path, kind: str) -> RawMesh:
    """The mesh in a file of meshio's format "vtk", "vtu" or "xdmf"."""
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
        if kind in ("vtk", "vtu"):
            content, is_cut = _plain(path.read_bytes(), kind)
            require_counts(path, content, _COUNTS[kind], is_packed=kind == "vtu")
            if grid := re.search(rb"(?m)^DIMENSIONS +(\d+) +(\d+) +(\d+)", content[:4096]):
                require_room(path, math.prod(map(float, grid.groups())), "Its grid", is_packed=True)
            notes += [UNFINISHED] * is_cut
            path = Path(folder, f"copy.{kind}")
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
    if complaint := " ".join(log.getvalue().split()):  # It skips what it cannot read.
        raise ValueError(f"{fault}: meshio could read only part of it. Save it again. {complaint}")
    raw = RawMesh(np.asarray(mesh.points, float), [_block(c) for c in mesh.cells], notes=notes)
    raw.groups = _groups(mesh, raw)
    return raw


def _plain(content: bytes, kind: str) -> tuple[bytes, bool]:
    """A file as meshio takes it, and whether its end is missing."""
    if not re.search(_BINARY[kind], content):
        content = re.sub(rb"\A<\?xml.*?\?>\s*", b"", as_utf8(content))  # It names the old encoding.
    if kind == "vtu":
        # DOLFINx gives its files a version that meshio does not know.
        content = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", content, count=1)
        return content, b"</VTKFile>" not in content[-4096:]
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
        if sets and number >= 0:
            groups.append(Group(None, sets[number], elements))
        elif number != -1:  # That is meshio's mark for no set.
            groups.append(Group.of_value(number, dim, elements, names.get((number, dim), "")))
    return groups


def _is_tags(name: str, values: np.ndarray) -> bool:
    return bool(re.search(_GROUPS, name, re.IGNORECASE) and (values == np.rint(values)).all())
