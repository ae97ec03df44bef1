"""Domains from mesh files. Rank 0 reads, and DOLFINx distributes."""

import functools
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from mpi4py import MPI

from ..runtime.checks import ball_norm, positive
from ..runtime.parallel import collective
from ..runtime.progress import notice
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
from .raw import RawMesh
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
                    tagged = _with_collar(tagged_mesh(raw, interior), horizon, norm)
            except ValueError as error:
                raise ValueError(f"Cannot read '{path}'. {error}") from None
            except (LookupError, TypeError, ArithmeticError, RecursionError) as error:
                raise ValueError(
                    f"Cannot read '{path}'. It is laid out in a way that is not understood. Save "
                    "it again, or in another format."
                ) from error
    return distribute(comm, tagged, f"'{path}'")


def _with_collar(tagged: TaggedMesh, horizon: float | None, norm: float) -> TaggedMesh:
    if horizon is None:
        return tagged
    from .collar import add_collar  # It imports slow parts of SciPy.

    return add_collar(tagged, horizon, None, norm)
