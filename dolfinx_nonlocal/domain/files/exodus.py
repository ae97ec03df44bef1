"""Exodus II files, through netCDF4. meshio would drop the blocks' names and the side sets."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..process import run_apart
from ..raw import NO_ELEMENTS, Block, Group, RawMesh, Role
from .keywords import TIES
from .sizes import require_room
from .text import decoded_name

_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "interval"),
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    **{"TRI": "triangle", "TET": "tetrahedron", "HEX": "hexahedron"},
    **{"WED": "prism", "PYR": "pyramid"},
}
_WANTED = r"coord[xyz]?$|connect|(eb|ss|ns)_(prop1|names)|(elem|side)_ss|node_ns"


def read(path: Path) -> RawMesh:
    """The mesh, with its blocks, side sets and node sets as groups."""
    return run_apart("netCDF4", _read, path)


def _read(path: Path) -> RawMesh:
    import netCDF4

    try:
        # From a file, netCDF would read zeros past the end. From memory it fails.
        with netCDF4.Dataset("mesh", memory=path.read_bytes()) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            wanted = {name: v for name, v in file.variables.items() if re.match(_WANTED, name)}
            for name, variable in wanted.items():
                require_room(path, math.prod(variable.shape), f"The array {name}", is_packed=True)
            data = {name: variable[...] for name, variable in wanted.items()}
            kinds = {name: getattr(v, "elem_type", "") for name, v in file.variables.items()}
    except (OSError, RuntimeError) as error:
        raise ValueError(f"The file is cut off or damaged ({error}). Copy it again.") from None
    axes = [data[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in data] or data.get("coord")
    if axes is None:
        raise ValueError("It is a netCDF or HDF5 file, but no Exodus mesh. Export the mesh again.")
    raw = RawMesh(np.transpose(axes).astype(float))
    shells = []
    for key, number, name in _sets(data, "eb", "connect", "block"):
        kind = kinds[key].upper()
        nodes = data[key].astype(np.int64) - 1
        if kind[:3] in ("RBA", "RBE", "SPR", "JOI"):
            raw.notes.append(f"{TIES}the block {name!r}, of the type {kind}.")
            kind = "SPHERE"  # Its elements keep their places, which the side sets count by.
        if kind[:3] not in _SHAPES:
            raise ValueError(f"{kind} cells are not supported. Mesh with tetrahedra or hexahedra.")
        shape = "triangle" if kind == "SHELL3" else _SHAPES[kind[:3]]
        raw.groups.append(Group(number, name, raw.add(Block(shape, nodes)), role=Role.MATERIAL))
        shells.append("SHELL" in kind or (shape == "triangle" and len(axes) == 3))
    is_shell = np.repeat(shells, np.diff(raw.firsts))
    for key, number, name in _sets(data, "ss", "elem_ss", "surface"):
        elements = data[key].astype(np.int64) - 1
        if not ((elements >= 0) & (elements < len(is_shell))).all():
            raise ValueError(f"The side set {name!r} has elements that are not there. Repair it.")
        # A shell's first two sides are its faces, which are the cell itself.
        sides = data[key.replace("elem", "side")] - 1 - 2 * is_shell[elements]
        members = [
            raw.add_sides(elements[sides == side], lambda _, side=side: side)  # type: ignore[misc]
            for side in np.unique(sides[sides >= 0])
        ]
        raw.groups.append(Group(number, name, np.concatenate([elements[sides < 0], *members])))
    for key, number, name in _sets(data, "ns", "node_ns", "nodelist"):
        raw.groups.append(Group(number, name, NO_ELEMENTS, data[key].astype(np.int64) - 1))
    return raw


def _sets(
    data: dict[str, Any], kind: str, prefix: str, unnamed: str
) -> Iterator[tuple[str, int, str]]:
    """The variable, the number and the name of each block or set that is not empty."""
    for index, number in enumerate(data.get(f"{kind}_prop1", ())):
        text = data[f"{kind}_names"][index].tobytes() if f"{kind}_names" in data else b""
        if (key := f"{prefix}{index + 1}") in data:
            yield key, int(number), decoded_name(text) or f"{unnamed}_{number}"
