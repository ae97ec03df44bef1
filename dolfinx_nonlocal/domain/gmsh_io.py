"""Domains from Gmsh's meshes and from CAD geometry. Rank 0 reads, and DOLFINx distributes."""

import codecs
import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh

from ..runtime.checks import ball_norm, is_integer, positive
from ..runtime.parallel import collective
from . import gmsh_worker
from .core import Domain, tag_cells
from .gmsh_worker import RawMesh

_GEOMETRY_SUFFIXES = (".geo", ".geo_unrolled", ".step", ".stp", ".brep")
Group = int | str


class _TaggedMesh(NamedTuple):
    points: np.ndarray
    cells: np.ndarray  # With their nodes in Gmsh's order.
    cell_name: str
    tags: np.ndarray
    interior: list[int]


def read_domain(
    comm: MPI.Comm, path: str | os.PathLike, *, interior: Group | Iterable[Group]
) -> Domain:
    """Reads a Gmsh mesh that has its collar already.

    Args:
        comm: The ranks that share the mesh.
        path: A .msh file of format 2.2 or 4.1, text or binary.
        interior: The name or number of Ω's physical group, or a list of them.

    Returns:
        A domain whose cell tags are the groups' numbers, and 0 for cells in no group.
    """
    tagged = None
    with collective(comm):
        if comm.rank == 0:
            try:
                tagged = _read(Path(path), interior)
            except ValueError as error:
                raise ValueError(f"Cannot read '{path}'. {error}") from None
    return _distribute(comm, tagged)


def _read(path: Path, interior: Any) -> _TaggedMesh:
    content, is_format_2 = _checked_content(path)
    with tempfile.TemporaryDirectory() as folder:
        # Gmsh would also run a script named <path>.opt, so it gets a copy with no neighbours.
        Path(folder, "mesh.msh").write_bytes(content)
        raw = gmsh_worker.run("read_mesh", os.path.join(folder, "mesh.msh"), is_format_2)
    points, cells, cell_name, groups = raw
    if not groups:
        raise ValueError(
            "Its cells are in no physical groups. Put Ω and the collar each in a Physical Surface "
            "or Volume, and in format 2.2 save without Mesh.SaveAll."
        )
    is_list = isinstance(interior, Iterable) and not isinstance(interior, str)
    wanted = list(interior) if is_list else [interior]
    names = {number: name for number, (name, _) in groups.items()}
    numbers = [_group_number(group, names) for group in wanted or [interior]]

    # Format 2.2 lists a cell once for each of its groups.
    _, first, cell_of = np.unique(np.sort(cells, 1), axis=0, return_index=True, return_inverse=True)
    tags = np.zeros(len(first), np.int32)
    for number in sorted(groups, key=lambda n: (n in numbers, -len(groups[n][1]))):
        tags[cell_of.ravel()[groups[number][1]]] = number
    return _TaggedMesh(
        points, cells[first], cell_name, tags, np.intersect1d(numbers, tags).tolist()
    )


def _checked_content(path: Path) -> tuple[bytes, bool]:
    """A mesh file's bytes as Gmsh expects them, and whether they are in format 2."""
    if not path.is_file():
        raise FileNotFoundError(f"The mesh file '{path}' does not exist. Check the path.")
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not content:
        raise ValueError("The file is empty. Save the mesh again.")
    header = re.match(rb"\$MeshFormat\s+(\S+)\s+([01])\s", content)
    if header is None and not b"$MeshFormat".startswith(content[:11]):
        raise ValueError(
            "It is not a Gmsh mesh, which starts with $MeshFormat. "
            "For a .geo, .step or .brep file use mesh_domain."
        )
    if (
        header is None
        or b"$EndElements" not in content
        or not re.search(rb"\$End\w+\s*$", content[-4096:])
    ):
        raise ValueError(
            "The file is cut off (truncated), or holds no cells. Save or copy it again."
        )
    if not re.fullmatch(rb"2(\.\d)?|4\.1", header[1]):
        raise ValueError(
            f"Its format is {header[1].decode(errors='replace')}. Save it as 2.2 or 4.1."
        )
    if header[2] == b"0":
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content, header[1].startswith(b"2")


def _group_number(group: Any, names: dict[int, str]) -> int:
    present = ", ".join(f"{n} '{name}'" if name else str(n) for n, name in names.items())
    matches = [int(group)] if is_integer(group, 0) and group in names else []
    if isinstance(group, str) and group:
        matches = (
            [n for n, name in names.items() if name == group]
            or [n for n, name in names.items() if name.casefold() == group.casefold()]
            or [n for n in names if str(n) == group]
        )
    if len(matches) != 1:
        fault = "is ambiguous" if matches else "is not among its physical groups of cells"
        raise ValueError(f"The group {group!r} {fault}. Choose from those present: {present}.")
    return matches[0]


def mesh_domain(
    comm: MPI.Comm, geometry: Any, horizon: float, size: float, *, norm: float = 2
) -> Domain:
    """Meshes Ω with triangles or tetrahedra, and grows a conforming collar at least δ wide.

    Args:
        comm: The ranks that share the mesh.
        geometry: The path of a .geo, .step or .brep file, or `gmsh.model`, which is read on rank 0
            and left as it was. All its surfaces, or in 3D its volumes, make up Ω. A .geo file is
            a program: pass only files that you trust.
        horizon: The least width δ of the collar.
        size: The largest cell size. Smaller sizes that the geometry asks for are kept.
        norm: The norm of the kernel's ball, in which the width is measured.

    Returns:
        A domain whose cell tags are the physical groups' numbers. Bodies in no group get the next
        number, and the collar the one after.
    """
    horizon, size = positive("The horizon", horizon), positive("size", size)
    tagged, norm = None, ball_norm(norm)
    with collective(comm):
        if comm.rank == 0:
            tagged = _mesh(geometry, horizon, size, norm)
    return _distribute(comm, tagged)


def _mesh(geometry: Any, horizon: float, size: float, norm: float) -> _TaggedMesh:
    from .collar import BodiesTouch  # It imports slow parts of SciPy.

    if isinstance(geometry, str | os.PathLike):
        path = Path(geometry)
        if not path.is_file():
            raise FileNotFoundError(f"The geometry file '{path}' does not exist. Check the path.")
        if path.suffix.lower() not in _GEOMETRY_SUFFIXES:
            raise ValueError(
                f"'{path}' is not a .geo, .step or .brep file. For a .msh file use read_domain."
            )
        try:
            raw = gmsh_worker.run("mesh_file", str(path.absolute()), size)
            return _with_collar(raw, horizon, size, norm)
        except ValueError as error:
            raise ValueError(f"Cannot mesh '{path}'. {error}") from None

    gmsh = gmsh_worker.api()
    if geometry is not gmsh.model and not isinstance(geometry, gmsh.model):
        raise TypeError(f"geometry must be a path or gmsh.model, not {type(geometry).__name__}.")
    if not gmsh.isInitialized():
        raise ValueError("Gmsh is not initialized on rank 0. Build the model there first.")
    try:
        return _with_collar(gmsh_worker.mesh_model(size), horizon, size, norm)
    except BodiesTouch:
        if not gmsh.model.occ.getEntities():
            raise
    # Joining the bodies changes the model, so a copy is joined.
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(os.path.join(folder, "copy.xao"))
        raw = gmsh_worker.run("mesh_file", os.path.join(folder, "copy.xao"), size)
    return _with_collar(raw, horizon, size, norm)


def _with_collar(raw: RawMesh, horizon: float, size: float, norm: float) -> _TaggedMesh:
    from .collar import grow_collar

    points, cells, cell_name, groups = raw
    if cell_name not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"The geometry asks for {cell_name} cells, but a collar is grown only around triangles "
            "and tetrahedra. Remove Recombine, or mesh a collar yourself and use read_domain."
        )
    axes = _varying_axes(points[cells.ravel()], cells.shape[1] - 1)
    if len(axes) != cells.shape[1] - 1:
        raise ValueError("The geometry is a surface in 3D. Close it to a volume, or draw it flat.")
    tags = np.full(len(cells), max(groups, default=0) + 1, np.int32)
    for number in sorted(groups, key=lambda n: -len(groups[n][1])):
        tags[groups[number][1]] = number
    points, collar = grow_collar(points[:, axes], cells, horizon, size, norm)
    all_tags = np.concatenate([tags, np.full(len(collar), max([*groups, int(tags.max())]) + 1)])
    return _TaggedMesh(
        points, np.vstack([cells, collar]), cell_name, all_tags, np.unique(tags).tolist()
    )


def _varying_axes(points: np.ndarray, dim: int) -> np.ndarray:
    """The coordinates that are not constant, and at least `dim` of them."""
    extents = np.ptp(points, axis=0)
    count = max(dim, np.count_nonzero(extents > 1e-10 * extents.max()))
    return np.sort(np.argsort(-extents)[:count])


def _distribute(comm: MPI.Comm, tagged: _TaggedMesh | None) -> Domain:
    """Builds the domain from rank 0's arrays."""
    if tagged is not None:
        used = np.unique(tagged.cells)
        points, cells = tagged.points[used], np.searchsorted(used, tagged.cells)
        dim = len(basix.topology(basix.CellType[tagged.cell_name])) - 1
        points = points[:, _varying_axes(points, dim)]
        if cells.shape[1] > dim + 1:  # Gmsh goes round a face; Basix counts in binary.
            cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]]
        layout = (tagged.cell_name, points.shape[1], cells.shape[1], tagged.interior)
    cell_name, gdim, size, interior = comm.bcast(None if tagged is None else layout)
    if tagged is None:
        points, cells = np.empty((0, gdim)), np.empty((0, size), np.int64)
    element = basix.ufl.element("Lagrange", cell_name, 1, shape=(gdim,))
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    mesh = dmesh.create_mesh(comm, cells, element, points, partitioner if comm.size > 1 else None)
    originals = comm.gather(np.array(mesh.topology.original_cell_index))
    tags = comm.scatter(None if tagged is None else [tagged.tags[o] for o in originals or []])
    return Domain(mesh, tag_cells(mesh, tags), interior)
