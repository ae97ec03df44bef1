"""STEP and IGES files: their units, and their solids and faces as groups."""

import re
from pathlib import Path
from typing import Any

from .files.formats import ASSEMBLIES
from .gmsh_mesher import bodies_touch, join_bodies, mesh_live_model
from .gmsh_worker import api
from .raw import RawMesh

_MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "km": 1e6}
_MILLIMETRES |= {"µm": 1e-3, "mil": 0.0254, "in": 25.4, "inch": 25.4, "ft": 304.8, "foot": 304.8}
_PREFIXES = {"$": "m", ".MILLI.": "mm", ".CENTI.": "cm", ".MICRO.": "um", ".NANO.": "nm"}
_IGES_UNITS = {"1": "inch", "2": "mm", "4": "ft", "6": "m", "8": "mil", "9": "um", "10": "cm"}


def require_unit(unit: Any, suffix: str) -> None:
    """Raises unless a geometry with this suffix can be converted to this unit."""
    if not isinstance(unit, str) or unit.lower() not in _MILLIMETRES:
        raise ValueError(f"unit must be one of {', '.join(_MILLIMETRES)}, not {unit!r}.")
    if suffix not in ASSEMBLIES:
        raise ValueError("Only STEP and IGES files have a unit to convert from. Leave out unit.")


def mesh_assembly(path: Path, size: float, unit: str | None) -> RawMesh:
    """Meshes a file in a session of its own. Each body is a group, and so is each of its sides."""
    gmsh = api()
    model = api().model
    is_step = path.suffix.lower() in (".step", ".stp")
    if not is_step:  # IGES mostly holds a solid as loose faces.
        gmsh.option.setNumber("Geometry.OCCSewFaces", 1)
        gmsh.option.setNumber("Geometry.OCCMakeSolids", 1)
    model.occ.importShapes(str(path))
    model.occ.synchronize()
    dim = model.getDimension()
    if dim == 3 and model.occ.getMass(*model.getEntities(3)[0]) == 0:  # A flat part, made a solid.
        model.occ.remove(model.getEntities(3))
        model.occ.synchronize()
        dim = 2
    bodies = model.getEntities(dim)
    labels = [model.getEntityName(*body).rpartition("/")[2] or "body" for body in bodies]
    for number, ((_, tag), label) in enumerate(zip(bodies, labels, strict=True), 1):
        name = label if labels.count(label) == 1 else f"{label} {labels[:number].count(label)}"
        model.addPhysicalGroup(dim, [tag], number, name)
    for _, tag in model.getEntities(dim - 1):
        model.addPhysicalGroup(dim - 1, [tag], tag)
    if bodies_touch():
        join_bodies()

    # OpenCASCADE converts to millimetres, which its tolerances are made for.
    millimetres = _MILLIMETRES[(unit or "mm").lower()]
    raw = mesh_live_model(size * millimetres, simplices=True)
    raw.points /= millimetres
    raw.curves = None if raw.curves is None else raw.curves / millimetres
    text = path.read_bytes().decode("latin-1")
    others = (_step_units(text) if is_step else _iges_units(text)) - {"mm"}
    if unit is None and others:
        own = min(others)
        raw.notes.append(
            f"The file's unit is '{own}', and it was converted to millimetres, as are size and the "
            f"horizon. Pass unit='{own if own in _MILLIMETRES else 'm'}', or unit='mm' if this is "
            "meant."
        )
    return raw


def _step_units(text: str) -> set[str]:
    """The length units of a STEP file's shapes. Others may only serve to define those."""
    text = re.sub(r"\s", "", text).upper()
    contexts = re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\(([^)]*)", text)
    used = {number for context in contexts for number in context.split(",")}
    units = set()
    for number, definition in re.findall(r"(#\d+)=\(([^;]*LENGTH_UNIT\(\)[^;]*)", text):
        if number in used and (named := re.search(r"BASED_UNIT\('([^']*)'", definition)):
            units.add(re.sub("MILLIMET.*", "mm", named[1]).lower())
        elif number in used and (metric := re.search(r"SI_UNIT\(([^,]*)", definition)):
            units.add(_PREFIXES.get(metric[1], metric[1].strip(".").lower() + "metre"))
    return units


def _iges_units(text: str) -> set[str]:
    """The unit that the fourteenth field of an IGES file's global section names."""
    section = "".join(line[:72].rstrip() for line in text.splitlines() if line[72:73] == "G")
    while string := re.search(r"(\d+)H", section):  # Strings may hold commas.
        section = section[: string.start()] + "_" + section[string.end() + int(string[1]) :]
    flag = [*section.split(","), *[""] * 14][13].strip() or "1"
    return {_IGES_UNITS.get(flag, "not millimetres")}
