"""Every call into Gmsh.

Gmsh keeps global state, which a script may change at will, and a damaged file can crash it. So
`run` does each job in a new process, which runs this file alone and never starts MPI.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

_CELL_NAMES = {1: "interval", 2: "triangle", 3: "quadrilateral", 4: "tetrahedron", 5: "hexahedron"}

# Node coordinates, the cells' nodes in Gmsh's order, the cell type, and for each physical group's
# number its name and cells.
RawMesh = tuple[np.ndarray, np.ndarray, str, dict[int, tuple[str, np.ndarray]]]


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


def run(job: str, *arguments: Any) -> Any:
    """Calls a function of this file in a new process, with a Gmsh session of its own."""
    with tempfile.TemporaryDirectory() as folder:
        request, reply = Path(folder, "request"), Path(folder, "reply")
        request.write_bytes(pickle.dumps((job, arguments)))
        command = [sys.executable, "-P", __file__, str(request), str(reply)]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if not reply.exists():
            raise ValueError(
                f"Gmsh stopped with code {done.returncode}. The input is damaged, or is a script "
                f"that calls Exit. {done.stderr.decode(errors='replace')[-500:]}"
            )
        result = pickle.loads(reply.read_bytes())
    if isinstance(result, Exception):
        raise result
    return result


def read_mesh(path: str, is_format_2: bool) -> RawMesh:
    """The cells of a .msh file."""
    gmsh = api()
    # Format 2 puts each cell in a group, but Gmsh would group whole entities. Swapped, the two
    # tags make each group an entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", is_format_2)
    gmsh.open(path)
    return _extract(entities_are_groups=is_format_2)


def mesh_file(path: str, size: float) -> RawMesh:
    """Meshes a Gmsh script or a CAD file."""
    gmsh = api()
    if path.lower().endswith((".geo", ".geo_unrolled", ".xao")):
        gmsh.open(path)
    else:
        gmsh.model.occ.importShapes(path)
        gmsh.model.occ.synchronize()
    dim = gmsh.model.getDimension()
    bodies = gmsh.model.getEntities(dim)
    if len(bodies) > 1 and set(bodies) <= set(gmsh.model.occ.getEntities(dim)):
        # Bodies that touch or overlap have to share their nodes.
        groups = [
            (number, gmsh.model.getPhysicalName(dim, number), _members(dim, number))
            for _, number in gmsh.model.getPhysicalGroups(dim)
        ]
        gmsh.model.removePhysicalGroups()
        pieces = dict(zip(bodies, gmsh.model.occ.fragment(bodies, [])[1], strict=True))
        gmsh.model.occ.synchronize()
        for number, name, members in groups:
            tags = {tag for member in members for _, tag in pieces.get((dim, member), [])}
            gmsh.model.addPhysicalGroup(dim, sorted(tags), number, name)
    return mesh_model(size)


def mesh_model(size: float) -> RawMesh:
    """Meshes the current model, and leaves it and Gmsh's options as they were."""
    gmsh = api()
    dim = gmsh.model.getDimension()
    if dim < 2:
        raise ValueError(
            "The geometry has no surface or volume. Add one, and synchronize a live model first."
        )
    for body in gmsh.model.getEntities(dim):
        lower, upper = np.reshape(gmsh.model.getBoundingBox(*body), (2, 3))
        _require_feasible(np.sort(upper - lower)[-dim:] / size, "A body")
    options = {
        "General.Terminal": 0,
        "General.AbortOnError": 2,
        "Mesh.ElementOrder": 1,
        "Mesh.RecombineAll": 0,
        "Mesh.SubdivisionAlgorithm": 0,
        "Mesh.MeshSizeFactor": 1,
        "Mesh.MeshSizeMax": size,
        "Mesh.MeshSizeMin": min(size, gmsh.option.getNumber("Mesh.MeshSizeMin")),
    }
    if not np.any(gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))):
        options["Mesh.MeshSizeFromPoints"] = 0  # Else a tenth of the model's size is a limit too.
    with _restoring(options):
        try:
            gmsh.model.mesh.generate(dim)
        except Exception as error:
            raise ValueError(f"Gmsh could not mesh the geometry: {error}") from error
        return _extract(entities_are_groups=False)


def _require_feasible(cells_across: np.ndarray, name: str) -> None:
    if cells_across.prod() > 2e8:
        raise ValueError(
            f"{name} is {cells_across.max():.3g} cells across, too many for memory. Check that "
            "size and the horizon are in the geometry's units; STEP files often use millimetres."
        )


@contextmanager
def _restoring(options: dict[str, float]) -> Iterator[None]:
    """Sets options and clears the current model's mesh, then puts both back."""
    gmsh, mesh = api(), api().model.mesh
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


def fill_box(points: np.ndarray, facets: np.ndarray, width: float, size: float) -> RawMesh:
    """Meshes a box around a boundary, whose facets and node numbers the mesh keeps.

    The cells have the given size within `width` of the boundary, and grow beyond.
    """
    gmsh, dim = api(), points.shape[1]
    _require_feasible(np.full(dim, 2 * width / size), "A ball")
    model, field = gmsh.model, gmsh.model.mesh.field
    xyz = np.pad(points, [(0, 0), (0, 3 - dim)])
    lower, upper = xyz.min(axis=0), xyz.max(axis=0)
    lower[:dim] -= width + size
    upper[:dim] += width + size
    add_box = model.occ.addBox if dim == 3 else model.occ.addRectangle
    box = add_box(*lower, *(upper - lower)[:dim])
    model.occ.synchronize()
    boundary = model.addDiscreteEntity(dim - 1)
    model.mesh.addNodes(dim - 1, boundary, 1 + np.arange(len(xyz)), xyz.ravel())
    model.mesh.addElementsByType(boundary, dim - 1, [], 1 + facets.ravel())
    model.mesh.embed(dim - 1, [boundary], dim, box)

    markers = [model.addDiscreteEntity(0) for _ in xyz]
    for marker, x in zip(markers, xyz, strict=True):
        model.setCoordinates(marker, *x)
    distance, sizes = field.add("Distance"), field.add("MathEval")
    field.setNumbers(distance, "PointsList", markers)
    field.setString(sizes, "F", f"{size:.17f} + Max(0, F{distance} - {width + 2 * size:.17f}) / 2")
    field.setAsBackgroundMesh(sizes)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.Renumber", 0)
    model.mesh.generate(dim)
    return _extract(entities_are_groups=False)


def _members(dim: int, number: int) -> list[int]:
    return api().model.getEntitiesForPhysicalGroup(dim, number).tolist()


def _extract(entities_are_groups: bool) -> RawMesh:
    """The current model's cells of the highest dimension, with nodes in the order of their tags."""
    model = api().model
    kinds = {kind: model.mesh.getElementProperties(kind) for kind in model.mesh.getElementTypes()}
    dim = max((properties[1] for properties in kinds.values()), default=0)
    if dim == 0:
        raise ValueError("There are no cells. Generate the mesh before saving it.")
    kinds = {kind: properties for kind, properties in kinds.items() if properties[1] == dim}
    names = ", ".join(properties[0] for properties in kinds.values())
    if any(properties[2] > 1 for properties in kinds.values()):
        raise ValueError(
            f"The mesh is of second order or higher ({names}), so its cells may be curved. "
            "Save it with Mesh.ElementOrder = 1."
        )
    if len(kinds) > 1:
        raise ValueError(f"The mesh has mixed cell types ({names}). Mesh with one type only.")
    ((kind, properties),) = kinds.items()
    if kind not in _CELL_NAMES:
        raise ValueError(f"{names} cells are not supported. Mesh with tetrahedra or hexahedra.")

    entities = [tag for _, tag in model.getEntities(dim)]
    blocks = [model.mesh.getElementsByType(kind, tag)[1] for tag in entities]
    entity = np.repeat(entities, [len(block) // properties[3] for block in blocks])
    tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], np.concatenate(blocks)).reshape(len(entity), -1)
    if entities_are_groups:
        members = {tag: [tag] for tag in entities if tag > 0}
    else:
        members = {number: _members(dim, number) for _, number in model.getPhysicalGroups(dim)}
    groups = {
        number: (model.getPhysicalName(dim, number), np.flatnonzero(np.isin(entity, tags)))
        for number, tags in members.items()
    }
    groups = {number: group for number, group in groups.items() if len(group[1])}
    return x.reshape(-1, 3)[order], cells, _CELL_NAMES[kind], groups


def _main(request: Path, reply: Path) -> None:
    job, arguments = pickle.loads(request.read_bytes())
    try:
        api().initialize(readConfigFiles=False)
        api().option.setNumber("General.Terminal", 0)
        result = globals()[job](*arguments)
    except (ImportError, ValueError) as error:
        result = error
    except Exception as error:
        result = ValueError(f"Gmsh reports: {error}")
    reply.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _main(Path(sys.argv[1]), Path(sys.argv[2]))
