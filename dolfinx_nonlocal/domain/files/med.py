"""Salome's MED files, through h5py. meshio fails on some cells, families and letters."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..process import run_apart
from ..raw import NO_ELEMENTS, Block, Group, RawMesh, members_by_value
from .sizes import require_room
from .text import decoded_name

_TYPES = {
    "point": {"PO1": 1},
    "interval": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quadrilateral": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetrahedron": {"TE4": 4, "T10": 10},
    "pyramid": {"PY5": 5, "P13": 13},
    "prism": {"PE6": 6, "P15": 15, "P18": 18},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
}
_SHAPES = {name: (shape, count) for shape, own in _TYPES.items() for name, count in own.items()}


def read(path: Path) -> RawMesh:
    """The first mesh, with its groups of elements and of nodes."""
    return run_apart("h5py", _read, path)


def _read(path: Path) -> RawMesh:
    import h5py

    try:
        with h5py.File(path) as file:
            if not len(file.get("ENS_MAA", ())):
                raise ValueError("It is an HDF5 file with no MED mesh. Export the mesh again.")
            return _mesh(file, path)
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"The file is cut off or damaged ({error}). Copy it again.") from None


def _mesh(file: Any, path: Path) -> RawMesh:
    def values(group: Any, name: str) -> np.ndarray:
        require_room(
            path, group[name].size * group[name].dtype.itemsize, f"The array {name}", is_packed=True
        )
        return group[name][()]

    def families(group: Any, count: int) -> np.ndarray:
        return values(group, "FAM") if "FAM" in group else np.zeros(count, int)

    name, *others = file["ENS_MAA"]
    mesh = file["ENS_MAA"][name]
    step = mesh if "NOE" in mesh else mesh[min(mesh)]  # Since version 3, a mesh has time steps.
    if mesh.attrs.get("TYP", 0) != 0 or mesh.attrs.get("REP", 0) != 0:
        raise ValueError("It is a structured grid, or not Cartesian. Export it as a plain mesh.")
    dim = int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))
    raw = RawMesh(values(step["NOE"], "COO").astype(float).reshape(dim, -1).T)
    if others:
        raw.notes.append(f"Only its mesh {name!r} is read, and not {others}. Export each alone.")
    of_elements = [NO_ELEMENTS]
    for kind, group in step.get("MAI", {}).items():
        if kind not in _SHAPES or "NOD" not in group:
            raise ValueError(
                f"Its {kind} cells are not supported. Mesh with tetrahedra or hexahedra."
            )
        shape, count = _SHAPES[kind]
        places = raw.add(
            Block(shape, values(group, "NOD").astype(np.int64).reshape(count, -1).T - 1)
        )
        of_elements.append(families(group, len(places)))

    # Each element and each node is in one family, and a family in any number of groups.
    names: dict[int, list[bytes]] = defaultdict(list)
    listed = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
    for family in (own for kind in ("ELEME", "NOEUD") for own in listed.get(kind, {}).values()):
        if "GRO" in family:
            text = values(family["GRO"], "NOM").tobytes()
            names[int(family.attrs["NUM"])] += [
                text[i : i + 80] for i in range(0, len(text) - 79, 80)
            ]
    of_nodes = families(step["NOE"], len(raw.points))
    raw.groups = [Group(None, *own) for own in _by_name(np.concatenate(of_elements), names).items()]
    raw.groups += [
        Group(None, name, NO_ELEMENTS, own) for name, own in _by_name(of_nodes, names).items()
    ]
    return raw


def _by_name(families: np.ndarray, names: dict[int, list[bytes]]) -> dict[str, np.ndarray]:
    found = defaultdict(list)
    for family, members in members_by_value(families).items():
        for name in names.get(family, ()):
            found[decoded_name(name)].append(members)
    return {name: np.concatenate(members) for name, members in found.items()}
