"""Meshes a Gmsh model as it asks to be meshed, and notes where that cannot be done."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from .curves import curved_edges
from .gmsh_worker import api, extract, physical_groups, require_feasible
from .raw import RawMesh

Entity = tuple[int, int]
_SETTINGS = (
    "MeshSizeMax MeshSizeMin MeshSizeFactor MeshSizeFromCurvature MeshSizeExtendFromBoundary "
    "Algorithm Algorithm3D RecombineAll RecombinationAlgorithm SubdivisionAlgorithm"
)


def settings() -> dict[str, float]:
    """The session's options that shape a mesh."""
    return {f"Mesh.{name}": api().option.getNumber(f"Mesh.{name}") for name in _SETTINGS.split()}


def mesh_file(
    path: Path, size: float, simplices: bool, options: dict[str, float] | None = None
) -> RawMesh:
    """Meshes a script, or a BREP or XAO file, in a session of its own."""
    gmsh = api()
    notes = []
    # A script that meshes by itself then does so with the size asked for.
    for name, value in ({"Mesh.MeshSizeMax": size} | (options or {})).items():
        gmsh.option.setNumber(name, value)
    if path.suffix.lower() == ".brep":
        gmsh.model.occ.importShapes(str(path))
        gmsh.model.occ.synchronize()
    else:
        gmsh.open(str(path))
    if (factor := gmsh.option.getNumber("Mesh.ScalingFactor")) != 1:
        notes.append(
            f"Mesh.ScalingFactor = {factor:g} is ignored, so the mesh, size and the horizon are in "
            "the units of the drawing. Scale the geometry with Dilate instead."
        )
    was_meshed = _is_meshed()
    if bodies_touch():
        join_bodies()
        asked = re.search(rb"Transfinite|Recombine\b|Periodic|Layers", path.read_bytes())
        if was_meshed or asked:
            notes.append(
                "Its bodies touch or overlap, so they were joined and meshed anew. That undoes "
                f"{'its own mesh' if asked is None else asked[0].decode()} where they meet. "
                "To prevent this, join them with BooleanFragments first."
            )
        was_meshed = False
    if not was_meshed:
        if gmsh.option.getNumber("Mesh.ElementOrder") > 1:
            notes.append("Mesh.ElementOrder is ignored: the cells are of first order.")
        for name, value in _options(size, simplices, notes).items():
            gmsh.option.setNumber(name, value)
        _generate(size)
    raw = extract()
    raw.curves = curved_edges()
    raw.notes = notes
    raw.is_premeshed = was_meshed
    return raw


def mesh_live_model(size: float, simplices: bool) -> RawMesh:
    """Meshes the user's current model, and leaves it and Gmsh's options as they were.

    A mesh that it has already is taken if it is fine enough, as it may have been worked on.
    """
    mesh = api().model.mesh
    dim = api().model.getDimension()
    if _is_meshed():
        elements = np.concatenate(mesh.getElements(dim)[1])
        if mesh.getElementQualities(elements, "maxEdge").max() <= (1.5 if dim == 2 else 2.5) * size:
            raw = extract()
            raw.is_premeshed = True
            return raw
    notes: list[str] = []
    with _restoring(_options(size, simplices, notes)):
        _generate(size)
        raw = extract()
        raw.curves = curved_edges()
    raw.notes = notes
    return raw


def _is_meshed() -> bool:
    return api().model.getDimension() > 1 and not _bare_bodies()


def _bare_bodies() -> list[Entity]:
    model = api().model
    bodies = model.getEntities(model.getDimension())
    return [body for body in bodies if not len(model.mesh.getElementTypes(*body))]


def _options(size: float, simplices: bool, notes: list[str]) -> dict[str, float]:
    gmsh = api()
    asked = settings()
    largest = size / asked["Mesh.MeshSizeFactor"]  # Gmsh applies the factor last.
    options = {
        "General.Terminal": 0,
        "General.AbortOnError": 2,
        "Mesh.ElementOrder": 1,
        # With a factor below 1, size itself is refined, as it would be in Gmsh.
        "Mesh.MeshSizeMax": min(largest, asked["Mesh.MeshSizeMax"], size),
    }
    if asked["Mesh.MeshSizeMin"] > options["Mesh.MeshSizeMax"]:
        options["Mesh.MeshSizeMin"] = options["Mesh.MeshSizeMax"]
        notes.append(f"Mesh.MeshSizeMin is ignored, since it is above the size {size:g}.")
    for name in ("Mesh.RecombineAll", "Mesh.SubdivisionAlgorithm") if simplices else ():
        options[name] = 0
        if asked[name]:
            notes.append(
                f"{name} is ignored, since a collar is grown only around triangles and "
                "tetrahedra. Pass horizon=None to keep it."
            )
    if not np.any(gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))):
        options["Mesh.MeshSizeFromPoints"] = 0  # Else a tenth of the model's size is a limit too.
    return options


def _generate(size: float) -> None:
    model = api().model
    dim = model.getDimension()
    if dim < 2:
        raise ValueError(
            "The geometry has no surface or volume. Add one, and synchronize a live model first."
        )
    size = min(size, api().option.getNumber("Mesh.MeshSizeMax"))
    for body in model.getEntities(dim):
        lower, upper = np.reshape(model.getBoundingBox(*body), (2, 3))
        require_feasible(np.sort(upper - lower)[-dim:] / size, "A body")
    try:
        model.mesh.generate(dim)
    except Exception as error:
        # Gmsh 4.13 gives up at a surface that 4.15 just leaves bare.
        if not (dim == 2 and "Unable to recover the edge" in str(error) and _bare_bodies()):
            raise ValueError(f"Gmsh could not mesh the geometry: {error}") from error
    for _, tag in _bare_bodies():
        names = [
            f" '{name}'"
            for d, _, name, own in physical_groups()
            if d == dim and tag in own and name
        ]
        raise ValueError(
            f"{('Surface', 'Volume')[dim - 2]} {tag}{''.join(names[:1])} did not mesh. Its "
            "boundary probably touches or crosses itself. Give a slit some width, or cut it with "
            "Plugin(Crack)."
        )


def bodies_touch() -> bool:
    """Whether OpenCASCADE bodies touch or overlap without sharing their boundaries."""
    gmsh = api()
    model = api().model
    dim = model.getDimension()
    bodies = model.getEntities(dim)
    if len(bodies) < 2 or not set(bodies) <= set(model.occ.getEntities(dim)):
        return False
    # Joining discards much of what a script asks of its mesh, so it is tried on a copy.
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(str(Path(folder, "copy.brep")))
        name = model.getCurrent()
        model.add("copy of the model")
        model.occ.importShapes(str(Path(folder, "copy.brep")))
        before = _census(dim)
        pieces = model.occ.fragment(model.occ.getEntities(dim), [])[1]
        after = _census(dim)
        model.remove()
        model.setCurrent(name)
    return before != after or any(len(own) != 1 for own in pieces)


def _census(dim: int) -> list[int]:
    """The number of entities of each dimension, and of the bodies' sides."""
    model = api().model
    model.occ.synchronize()
    sides = model.getBoundary(model.getEntities(dim), combined=False)
    return [len(sides), *(len(model.getEntities(d)) for d in range(dim + 1))]


def _outline(entity: Entity) -> tuple:
    """What tells an entity from others, whatever its number."""
    occ = api().model.occ
    size = (occ.getMass(*entity), *occ.getCenterOfMass(*entity)) if entity[0] else ()
    return entity[0], *np.round([*occ.getBoundingBox(*entity), *size], 6)


def join_bodies() -> None:
    """Makes the bodies share their boundaries. Groups, sizes and fields follow the pieces."""
    model = api().model
    field = api().model.mesh.field
    dim = model.getDimension()
    groups = physical_groups()
    entities = layer = model.getEntities(dim)
    for _ in range(dim):
        inside = [entity for outer in layer for entity in model.mesh.getEmbedded(*outer)]
        layer = sorted({*model.getBoundary(layer, combined=False, oriented=False), *inside})
        entities = list(dict.fromkeys(entities + layer))
    points = [entity for entity in entities if entity[0] == 0]
    sizes = model.mesh.getSizes(points)
    model.removePhysicalGroups()
    model.mesh.clear()
    outlines = list(map(_outline, entities))
    pieces = dict(zip(entities, model.occ.fragment(entities, [])[1], strict=True))
    model.occ.synchronize()
    # Gmsh renumbers some of the sides that stay whole, and then loses track of them.
    whole = {_outline(entity): entity for entity in model.occ.getEntities() if entity[0] < dim}
    pieces |= {
        old: [whole[key]] for old, key in zip(entities, outlines, strict=True) if key in whole
    }

    def successors(dim: int, tags: list) -> list[int]:
        olds = [(dim, int(tag)) for tag in tags]
        return sorted({tag for old in olds for _, tag in pieces.get(old, [old])})

    for group_dim, number, name, members in groups:
        model.addPhysicalGroup(group_dim, successors(group_dim, members), number, name)
    for point, size in zip(points, sizes, strict=True):
        if size > 0:
            model.mesh.setSize(pieces[point], size)
    for tag in field.list():
        for list_dim, kind in enumerate(("Points", "Curves", "Surfaces", "Volumes")):
            with suppress(Exception):  # Gmsh raises nothing narrower for a field with no such list.
                listed = field.getNumbers(tag, f"{kind}List")
                field.setNumbers(tag, f"{kind}List", successors(list_dim, listed))


@contextmanager
def _restoring(options: dict[str, float]) -> Iterator[None]:
    """Sets options and clears the current model's mesh, then puts both back."""
    gmsh = api()
    mesh = api().model.mesh
    before = {name: gmsh.option.getNumber(name) for name in options}
    saved = [(e, mesh.getNodes(*e), mesh.getElements(*e)) for e in gmsh.model.getEntities()]
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        # A discrete entity is nothing but its mesh, so it stays.
        drawn = [item for item in saved if "Discrete" not in gmsh.model.getType(*item[0])]
        entities = [entity for entity, _, _ in reversed(drawn)]
        try:
            if entities:
                mesh.clear(entities)
            yield
        finally:
            if entities:
                mesh.clear(entities)
            for entity, nodes, _ in drawn:
                mesh.addNodes(*entity, *nodes)
            for entity, _, elements in drawn:
                mesh.addElements(*entity, *elements)
    finally:
        for name, value in before.items():
            gmsh.option.setNumber(name, value)
