"""VTK and VTU files, through meshio."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..process import run_apart
from ..raw import Block, Group, RawMesh
from .formats import as_utf8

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

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as log:
        if kind != "xdmf":
            # DOLFINx gives its files a version that meshio does not know.
            content = re.sub(
                rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", as_utf8(path.read_bytes()), count=1
            )
            if kind == "vtk" and re.search(rb"\nASCII\s", content[:1024]) and content[-1:].strip():
                raise ValueError(
                    "Its last line is not finished, so it seems to be cut off. Save it again, or "
                    "if it is whole, end it with a line break."
                )
            path = Path(folder, f"mesh.{kind}")
            path.write_bytes(content)
        try:
            mesh = getattr(meshio, kind).read(str(path))
        except ImportError:
            raise
        except Exception as error:
            raise ValueError(
                f"The file is cut off or damaged ({error!r}). Save it again."
            ) from None
    if complaint := " ".join(log.getvalue().split()):  # It skips what it cannot read.
        raise ValueError(f"meshio could read only part of it. Save it again. {complaint}")
    raw = RawMesh(np.asarray(mesh.points, float), [_block(cells) for cells in mesh.cells])
    raw.groups = _groups(mesh, raw)
    return raw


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
    numbers = np.unique(np.concatenate(arrays[chosen])).astype(int)
    names = {
        (int(value[0]), int(value[1])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    # meshio stores named sets as their places in an array that is named after them all.
    sets = chosen.split("-") if chosen.count("-") == numbers.max() > 0 else None
    return [
        Group(None, sets[n], [members])
        if sets
        else Group(n, names.get((n, block.dim), ""), [members])
        for n in numbers[numbers >= 0].tolist()
        for block, values in zip(raw.blocks, arrays[chosen], strict=True)
        if len((members := Block(block.shape, block.nodes[values == n])).nodes)
    ]


def _is_tags(name: str, values: np.ndarray) -> bool:
    return bool(re.search(_GROUPS, name, re.IGNORECASE) and (values == np.rint(values)).all())
