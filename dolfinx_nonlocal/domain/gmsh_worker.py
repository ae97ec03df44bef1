"""Loads Gmsh, gives a job a session of its own, and takes the mesh out of a model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .process import run_apart
from .raw import NO_ELEMENTS, Block, Group, RawMesh

_SHAPES = {
    "Point": "point",
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
    "Prism": "prism",
    "Pyramid": "pyramid",
}


def api() -> Any:
    """The gmsh module. It needs graphics libraries, so it is imported only when used."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"Gmsh could not be loaded: {error}. Install it with 'pip install gmsh'. On Debian it "
            "also needs libglu1-mesa, libgl1, libxcursor1, libxft2 and libxinerama1."
        ) from error
    return gmsh


def run(job: Callable, *arguments: Any) -> Any:
    """Calls a function in a new process, with a Gmsh session of its own."""
    return run_apart("Gmsh", _in_session, job, arguments)


def _in_session(job: Callable, arguments: tuple) -> Any:
    api().initialize(readConfigFiles=False)
    api().option.setNumber("General.Terminal", 0)
    return job(*arguments)


def require_feasible(cells_across: np.ndarray, name: str) -> None:
    """Raises if a box with this many cells along each axis could not be meshed."""
    if cells_across.prod() > 2e8:
        raise ValueError(
            f"{name} is {cells_across.max():.3g} cells across, too many for memory. Check that "
            "size and the horizon are in the geometry's units; STEP files often use millimetres."
        )


def physical_groups() -> list[tuple[int, int, str, list[int]]]:
    """Each physical group's dimension, number, name and entities."""
    model = api().model
    return [
        (*group, model.getPhysicalName(*group), model.getEntitiesForPhysicalGroup(*group).tolist())
        for group in model.getPhysicalGroups()
    ]


def extract(entities_are_groups: bool = False) -> RawMesh:
    """The current model's mesh, with nodes in the order of their tags."""
    model = api().model
    tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    tags = tags[order]
    raw = RawMesh(x.reshape(-1, 3)[order])
    elements = {}
    for entity in model.getEntities():
        kinds, _, nodes = model.mesh.getElements(*entity)
        properties = [model.mesh.getElementProperties(kind) for kind in kinds]
        blocks = [
            Block(
                _SHAPES.get(name.split()[0], "polyhedron"),
                np.searchsorted(tags, own).reshape(-1, count),
            )
            for (name, _, _, count, *_), own in zip(properties, nodes, strict=True)
        ]
        elements[entity] = raw.add(*blocks)
    groups = physical_groups()
    if entities_are_groups:
        groups = [
            (dim, tag, model.getPhysicalName(dim, tag), [tag]) for dim, tag in elements if tag > 0
        ]
    for dim, number, name, members in groups:
        own = np.concatenate([NO_ELEMENTS, *(elements[dim, tag] for tag in members)])
        raw.groups.append(Group(number, name.strip(), own))  # MED pads its names with blanks.
    return raw
