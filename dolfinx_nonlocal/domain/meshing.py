"""Domains from Gmsh scripts, CAD files and live models. Rank 0 meshes, and DOLFINx distributes."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..runtime.checks import ball_norm, positive
from ..runtime.parallel import collective
from ..runtime.progress import notice
from . import gmsh_cad, gmsh_mesher, gmsh_worker
from .core import Domain
from .distribution import distribute
from .files import formats
from .files.text import decoded
from .raw import SHAPES, RawMesh
from .tagging import TaggedMesh, tagged_mesh


def mesh_domain(
    comm: MPI.Comm,
    geometry: Any,
    horizon: float | None,
    size: float,
    *,
    norm: float = 2,
    unit: str | None = None,
) -> Domain:
    """Meshes Ω, and grows a conforming collar at least δ wide.

    Args:
        comm: The ranks that share the mesh.
        geometry: The path of a .geo, STEP, IGES or BREP file, or `gmsh.model`, which is read on
            rank 0 and left as it was. All its surfaces, or in 3D its volumes, make up Ω. A .geo
            file is a program: pass only files that you trust.
        horizon: The least width δ of the collar, or None for no collar.
        size: The largest cell size. Smaller sizes that the geometry asks for are kept.
        norm: The norm of the kernel's ball, in which the width is measured.
        unit: What a STEP or IGES file is converted to, such as "m" or "inch"; millimetres by
            default. `horizon` and `size` are in it too.

    Returns:
        A domain whose tags are the physical groups' numbers. Bodies in no group get the next
        number, and the collar the one after.
    """
    horizon = None if horizon is None else positive("The horizon", horizon)
    tagged = None
    size = positive("size", size)
    norm = ball_norm(norm)
    is_file = isinstance(geometry, str | os.PathLike)
    source = f"'{geometry}'" if is_file else "The Gmsh model"
    with collective(comm):
        if comm.rank == 0:
            if unit is not None:
                gmsh_cad.require_unit(unit, Path(geometry).suffix.lower() if is_file else "")
            with notice(f"Meshing {source if is_file else 'the model'} with size {size:g}"):
                if is_file:
                    tagged = _mesh_file(Path(geometry), horizon, size, norm, unit)
                else:
                    tagged = _mesh_model(geometry, horizon, size, norm)
    return distribute(comm, tagged, source)


def _mesh_file(
    path: Path, horizon: float | None, size: float, norm: float, unit: str | None
) -> TaggedMesh:
    if not path.is_file():
        raise FileNotFoundError(f"The geometry file '{path}' does not exist. Check the path.")
    try:
        formats.require_geometry(path)
        if path.suffix.lower() in formats.ASSEMBLIES:
            raw = gmsh_worker.run(gmsh_cad.mesh_assembly, path.absolute(), size, unit)
        else:
            with _as_gmsh_reads(path.absolute()) as plain:
                raw = gmsh_worker.run(gmsh_mesher.mesh_file, plain, size, bool(horizon))
        return _finished(raw, horizon, size, norm)
    except ValueError as error:
        raise ValueError(f"Cannot mesh '{path}'. {error}") from None


@contextmanager
def _as_gmsh_reads(path: Path) -> Iterator[Path]:
    """The file, or if Gmsh would misread that script, a copy in plain UTF-8 with whole lines."""
    content = path.read_bytes()
    script = decoded(content)
    # In a last line with no line break, Gmsh silently skips all but the first statement.
    if re.search(r"[;}]\s*[^\s;]", script.rpartition("\n")[2]):
        script += "\n"
    is_plain = script.encode() == content.replace(b"\r\n", b"\n")
    if is_plain or path.suffix.lower() not in formats.SCRIPTS:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        others = r'((?:Include|Merge|ShapeFromFile\s*\()\s*")([^"]+)'
        copy.write_text(re.sub(others, lambda m: f"{m[1]}{path.parent / m[2]}", script), "utf-8")
        yield copy


def _mesh_model(model: Any, horizon: float | None, size: float, norm: float) -> TaggedMesh:
    from .collar import BodiesTouch  # It imports slow parts of SciPy.

    gmsh = gmsh_worker.api()
    if model is not gmsh.model and not isinstance(model, gmsh.model):
        raise TypeError(f"geometry must be a path or gmsh.model, not {type(model).__name__}.")
    if not gmsh.isInitialized():
        raise ValueError("Gmsh is not initialized on rank 0. Build the model there first.")
    try:
        return _finished(gmsh_mesher.mesh_live_model(size, bool(horizon)), horizon, size, norm)
    except BodiesTouch:
        if not gmsh.model.occ.getEntities():
            raise
    # Joining the bodies changes the model, so a copy is joined.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.xao")
        settings = gmsh_mesher.settings()
        gmsh.write(str(copy))
        raw = gmsh_worker.run(gmsh_mesher.mesh_file, copy, size, bool(horizon), settings)
    if len(gmsh.model.mesh.field.list()):
        raw.notes.append(
            "Its bodies touch, so a copy was joined and meshed, without the size fields. "
            "To keep those, join the bodies with occ.fragment first."
        )
    return _finished(raw, horizon, size, norm)


def _finished(raw: RawMesh, horizon: float | None, size: float, norm: float) -> TaggedMesh:
    from .collar import add_collar, require_apart

    raw.is_meshed_here = True
    tagged = tagged_mesh(raw, ungrouped=None)
    dim = tagged.cells.dim
    sides = SHAPES[tagged.cells.shape].sides
    if tagged.points.shape[1] != dim:
        raise ValueError("The geometry is a surface in 3D. Close it to a volume, or draw it flat.")
    require_apart(tagged, raw.is_premeshed)
    x = tagged.points[tagged.cells.nodes]
    longest = max(np.linalg.norm(x[:, side[0]] - x[:, side[1]], axis=1).max() for side in sides)
    if longest > dim * size:
        tagged.notes.append(
            f"It has cells with edges of {longest:.3g}, although size is {size:g}, because it "
            "fixes its own mesh, as with Transfinite. Refine it there, or raise size to match."
        )
    return tagged if horizon is None else add_collar(tagged, horizon, size, norm)
