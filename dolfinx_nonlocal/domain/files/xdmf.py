"""XDMF files, through DOLFINx."""

import importlib.util
import math
import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import io
from dolfinx import mesh as dmesh

from ..raw import SHAPES, Block, Group, RawMesh
from . import with_meshio
from .sizes import require_room

_AROUND = [0, 1, 3, 2, 4, 5, 7, 6]  # Basix counts a cube's corners in binary.


def read(path: Path) -> RawMesh:
    """The first mesh in the file, with the tags on its cells and facets."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        fault = "damaged" if b"</Xdmf>" in path.read_bytes() else "cut off"
        raise ValueError(f"The file is {fault} ({error}). Save it again.") from None
    is_series = root.find("Domain/Grid[Topology]") is None
    if is_series:
        root = _first_step(root, path)
    grids = root.findall("Domain/Grid[Topology]")
    if not grids or grids[0].find("Geometry") is None:
        raise ValueError("It holds no mesh. Pass the file that XDMFFile.write_mesh wrote to.")
    items = root.iterfind(".//DataItem[@Format='HDF']")
    data = {path.parent / (item.text or "").strip().rpartition(":")[0] for item in items}
    for name in data:
        if not name.is_file():
            raise ValueError(f"Its data file '{name}' does not exist. Keep the two together.")
    largest = max([path, *data], key=lambda file: file.stat().st_size)
    for item in (item for grid in grids for item in grid.iter("DataItem")):
        count = math.prod(map(float, re.findall(r"\d+", item.get("Dimensions", ""))))
        require_room(largest, count, "One of its arrays", is_packed=True)
    kind = grids[0].findall("Topology")[0].get("TopologyType", "Mixed")
    has_meshio = all(map(importlib.util.find_spec, ("meshio", "h5py")))
    # meshio compresses its data, which the HDF5 of DOLFINx's wheel cannot undo.
    is_meshios = has_meshio and [grid.get("Name") for grid in grids] == ["Grid"]
    if is_meshios or kind.lower() == "mixed" or not grids[0].get("Name") or len(data) > 1:
        if not has_meshio:
            raise ImportError("DOLFINx cannot read this XDMF file. Install the 'meshio' extra.")
        if not is_series:
            return with_meshio.read(path, "xdmf")
        with tempfile.TemporaryDirectory() as folder:
            ElementTree.ElementTree(root).write(step := Path(folder, "step.xdmf"))
            return with_meshio.read(step, "xdmf")
    with tempfile.TemporaryDirectory() as folder:
        # DOLFINx takes the data file's name from the file's own, whatever that says.
        copy = Path(folder, "mesh.xdmf")
        ElementTree.ElementTree(root).write(copy)
        for name in data:
            copy.with_suffix(".h5").symlink_to(name.absolute())
        encoding = io.XDMFFile.Encoding.HDF5 if data else io.XDMFFile.Encoding.ASCII
        try:
            with io.XDMFFile(MPI.COMM_SELF, copy, "r", encoding) as file:
                return _read(file, grids, _names(root))
        except RuntimeError as error:
            raise ValueError(
                f"It or its data file is damaged or compressed ({error}). Save it again without "
                "compression. If meshio wrote it, installing the 'meshio' extra is enough."
            ) from None


def _first_step(root: ElementTree.Element, path: Path) -> ElementTree.Element:
    """A document with just the first mesh of a time series, and with absolute paths to its data."""
    document = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(document, "Domain")
    step = root.find("Domain/Grid[@CollectionType='Temporal']/Grid[Topology]")
    if step is None and root.find("Domain//Grid[Topology]") is not None:
        raise ValueError("Its mesh is a collection of pieces. Merge them in ParaView, and save it.")
    if step is not None:
        grid = ElementTree.SubElement(domain, "Grid", Name=step.get("Name") or "mesh")
        # Its other children are the time and the results. Integers on the cells may be groups.
        tags = [own for own in step.iterfind("Attribute[@Center='Cell']") if _holds_integers(own)]
        grid.extend([*step.findall("Topology"), *step.findall("Geometry"), *tags])
        for item in grid.iterfind(".//DataItem[@Format='HDF']"):
            file, _, name = (item.text or "").strip().rpartition(":")
            item.text = f"{path.parent.absolute() / file}:{name}"
    return document


def _holds_integers(array: ElementTree.Element) -> bool:
    return any("Int" in "".join(item.attrib.values()) for item in array)


def _names(root: ElementTree.Element) -> dict[int, str]:
    """What `XDMFFile.write_information(name, str(number))` has named."""
    pairs = [(item.get("Value", ""), item.get("Name", "")) for item in root.iter("Information")]
    return {int(number): name for number, name in pairs if number.isdecimal()}


def _read(file: io.XDMFFile, grids: list[ElementTree.Element], names: dict[int, str]) -> RawMesh:
    name = grids[0].get("Name")
    points = file.read_geometry_data(name)
    cells = file.read_topology_data(name)
    if cells.size == 0 or cells.min() < 0 or cells.max() >= len(points):
        raise RuntimeError("cells refer to nodes that are not there")
    mesh = file.read_mesh(dmesh.GhostMode.none, name)
    dim = mesh.topology.dim
    raw = RawMesh(points, [_block(mesh.topology.cell_name(), cells)])
    for lower in range(dim):
        mesh.topology.create_connectivity(lower, dim)
    for grid in grids:
        # Functions have grids of their own further down, so a second grid here holds tags.
        arrays = [
            array.get("Name", "")
            for array in grid.iterfind("Attribute[@Center='Cell']")
            if grid is not grids[0] or _holds_integers(array)
        ]
        if (chosen := with_meshio.tag_array(arrays, raw.notes)) is None:
            continue
        tags = file.read_meshtags(mesh, grid.get("Name"), chosen)
        mesh.topology.create_connectivity(tags.dim, dim)
        shape = basix.cell.subentity_types(mesh.basix_cell())[tags.dim][0].name
        for number in np.unique(tags.values[tags.values != -1]).tolist():
            nodes = dmesh.entities_to_geometry(mesh, tags.dim, tags.find(number))
            block = _block(shape, mesh.geometry.input_global_indices[nodes])
            raw.groups.append(
                Group.of_value(number, tags.dim, raw.add(block), names.get(number, ""))
            )
    return raw


def _block(shape: str, nodes: np.ndarray) -> Block:
    nodes = np.array(nodes)
    corners = SHAPES[shape].corners
    if shape in ("quadrilateral", "hexahedron"):
        nodes[:, :corners] = nodes[:, _AROUND[:corners]]
    return Block(shape, nodes)
