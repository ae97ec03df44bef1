"""Domains from mesh files. Rank 0 reads, and DOLFINx distributes."""

import functools
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from mpi4py import MPI

from ..runtime.checks import ball_norm, positive
from ..runtime.parallel import collective
from ..runtime.progress import notice
from ..search.cells import geometry_of, reference_cell
from ..search.halo import serial_patch
from ..search.overlaps import require_no_overlap
from .core import Domain
from .distribution import distribute
from .files import (
    abaqus,
    ansys,
    dyna,
    exodus,
    formats,
    med,
    medit,
    msh,
    nastran,
    unv,
    with_meshio,
    xdmf,
)
from .raw import SHAPES, RawMesh
from .tagging import TaggedMesh, tagged_mesh

_READERS: dict[formats.Format, Callable[[Path], RawMesh]] = {
    formats.GMSH: msh.read,
    formats.XDMF: xdmf.read,
    formats.ABAQUS: abaqus.read,
    formats.EXODUS: exodus.read,
    formats.NASTRAN: nastran.read,
    formats.DYNA: dyna.read,
    formats.ANSYS: ansys.read,
    formats.UNV: unv.read,
    formats.VTK: functools.partial(with_meshio.read, kind="vtk"),
    formats.VTU: functools.partial(with_meshio.read, kind="vtu"),
    formats.MED: med.read,
    formats.MEDIT: medit.read,
}


def read_domain(
    comm: MPI.Comm,
    path: str | os.PathLike,
    *,
    interior: int | str | Iterable[int | str] | None = None,
    horizon: float | None = None,
    norm: float = 2,
) -> Domain:
    """Reads a mesh with its groups of cells, facets and vertices.

    Args:
        comm: The ranks that share the mesh.
        path: A Gmsh, XDMF, Abaqus, Exodus, VTK, VTU, MED, UNV, Nastran, Medit, LS-DYNA or Ansys
            file.
        interior: The name or number of Ω's group, or a list of them. All other cells are the
            collar. By default every cell is Ω.
        horizon: Grows a collar at least this wide around a mesh of simplices.
        norm: The norm of the kernel's ball, in which that width is measured.

    Returns:
        A domain whose tags are the groups' numbers. Cells in no group get 0, and a collar that
        is grown the next free number.
    """
    horizon = None if horizon is None else positive("The horizon", horizon)
    tagged = None
    norm = ball_norm(norm)
    with collective(comm):
        if comm.rank == 0:
            if not Path(path).is_file():
                raise FileNotFoundError(f"The mesh file '{path}' does not exist. Check the path.")
            try:
                with notice(f"Reading '{path}'"):
                    raw = _READERS[formats.mesh_format(Path(path))](Path(path))
                    tagged = tagged_mesh(raw, interior)
                    _require_no_overlap(tagged)
                    tagged = _with_collar(tagged, horizon, norm)
            except ValueError as error:
                raise ValueError(f"Cannot read '{path}'. {error}") from None
            except (LookupError, TypeError, ArithmeticError, RecursionError) as error:
                raise ValueError(
                    f"Cannot read '{path}'. It is laid out in a way that is not understood. Save "
                    "it again, or in another format."
                ) from error
    return distribute(comm, tagged, f"'{path}'")


def _require_no_overlap(tagged: TaggedMesh) -> None:
    cell = reference_cell(tagged.cells.shape)
    try:
        vertices = tagged.cells.nodes[:, SHAPES[tagged.cells.shape].basix_order]
        geometry = geometry_of(MPI.COMM_SELF, cell, tagged.points, vertices)
    except ValueError:  # A curved surface or a folded cell is read, and every form refuses it.
        return
    require_no_overlap(geometry, serial_patch(geometry), tagged.cell_name)


def _with_collar(tagged: TaggedMesh, horizon: float | None, norm: float) -> TaggedMesh:
    if horizon is None:
        return tagged
    from .collar import BodiesTouch, add_collar  # It imports slow parts of SciPy.

    try:
        return add_collar(tagged, horizon, None, norm)
    except BodiesTouch as touch:
        raise ValueError(
            f"Two of its parts touch near {touch.args[0]}, with nodes that do not match, so no "
            "collar fits around them. Mesh the parts with shared nodes, or mesh a collar with them "
            "and name the parts as interior. Or leave horizon out, and give the form a boundary."
        ) from None
