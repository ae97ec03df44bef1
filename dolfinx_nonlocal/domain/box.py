"""Boxes with a collar."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType, GhostMode
from numpy.typing import ArrayLike

from ..assembly.sizing import require_room, require_time
from ..runtime.checks import is_integer, is_number, positive, real_array
from ..runtime.parallel import require_same
from .core import Domain, tag_cells
from .torus import create_torus

_CELL_TYPES = {
    1: [CellType.interval],
    2: [CellType.triangle, CellType.quadrilateral],
    3: [CellType.tetrahedron, CellType.hexahedron],
}
_CELLS_IN_A_CUBE = {CellType.triangle: 2, CellType.tetrahedron: 6}
_BYTES, _SECONDS = 200, 2e-6  # About what DOLFINx takes to create a cell.


def create_box(
    comm: MPI.Comm,
    points: ArrayLike,
    n: int | Sequence[int],
    horizon: float | None = None,
    cell_type: CellType | None = None,
    *,
    periodic: bool | Sequence[bool] = False,
    perturbation: float = 0.0,
    seed: int = 0,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> Domain:
    """Meshes a box (cell tag 1) and ceil(δ/h) layers of collar around it (tag 2).

    Args:
        comm: The ranks that share the mesh.
        points: Two opposite corners of Ω, in 1D, 2D or 3D.
        n: The cells of Ω along each axis, or one number for all.
        horizon: The least width δ of the collar. None is needed if all axes are periodic.
        cell_type: Simplices by default.
        periodic: Joins the box's opposite sides, along all axes or along those that are flagged.
            Those get no collar, and need three cells or more. Every space on the mesh is periodic.
        perturbation: Moves each grid plane at random by up to this fraction of h. The planes that
            bound Ω and the collar stay.
        seed: Chooses the perturbation, which does not depend on the number of ranks.
        ghost_mode: DOLFINx's `GhostMode`. The nonlocal forms do not depend on it.
    """
    corners = real_array(points, "points")
    corners = np.sort(corners[:, None] if corners.ndim == 1 else np.atleast_2d(corners), axis=0)
    if corners.shape not in [(2, 1), (2, 2), (2, 3)] or not (
        np.isfinite(corners).all() and (corners[0] < corners[1]).all()
    ):
        raise ValueError(
            "points must be two finite corners in 1D, 2D or 3D that differ along every axis, "
            f"such as [(0, 0), (1, 1)], not {points!r}."
        )
    dim = corners.shape[1]
    counts = np.full(dim, n) if np.ndim(n) == 0 else np.asarray(n)
    if counts.shape != (dim,) or not all(is_integer(count, 1) for count in counts):
        raise ValueError(f"n must be a positive integer, or {dim} of them, not {n!r}.")
    cell_type = _CELL_TYPES[dim][0] if cell_type is None else cell_type
    if cell_type not in _CELL_TYPES[dim]:
        names = " or ".join(f"CellType.{option.name}" for option in _CELL_TYPES[dim])
        raise ValueError(f"cell_type must be {names} in {dim}D, not {cell_type!r}.")
    if not (is_number(perturbation) and 0 <= perturbation < 0.5):
        raise ValueError(f"perturbation must lie in [0, 0.5), not {perturbation!r}.")

    is_periodic = _periodic_axes(periodic, counts)
    horizon = 0.0 if horizon is None and is_periodic.all() else positive("The horizon", horizon)
    given = [horizon, corners.tolist(), counts.tolist(), is_periodic.tolist()]
    require_same(comm, given, "The horizon, points, n or periodic")

    h = (corners[1] - corners[0]) / counts
    layers = [
        math.ceil(horizon / size * (1 - 1e-10)) for size in np.where(is_periodic, math.inf, h)
    ]
    totals = [int(count) + 2 * layer for count, layer in zip(counts, layers, strict=True)]
    ratio = horizon / h.min()
    own = math.prod(totals) * _CELLS_IN_A_CUBE.get(cell_type, 1) / comm.size
    name = f"With δ/h = {ratio:.3g}, the {own * comm.size:.3g} cells of the box and its collar"
    require_room(comm, _BYTES * own, name, "Check the horizon's unit, or lower n.")
    is_wide = any(layers) and horizon > np.linalg.norm(corners[1] - corners[0])
    require_time(comm, _SECONDS * own, "meshing the box and its collar", ratio, is_wide)

    # Meshed in grid indices first, so that each node knows its planes without round-off.
    if is_periodic.any():
        mesh = create_torus(comm, np.array(totals), is_periodic, cell_type, ghost_mode)
    elif dim == 1:
        mesh = dmesh.create_interval(comm, totals[0], [0, totals[0]], ghost_mode=ghost_mode)
    else:
        create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
        mesh = create(comm, [np.zeros(dim), totals], totals, cell_type, ghost_mode=ghost_mode)
    x = mesh.geometry.x
    cells = mesh.geometry.dofmaps[0]
    inside = np.ones(len(cells), dtype=bool)
    random = np.random.default_rng(comm.bcast(np.random.SeedSequence(seed).entropy))
    for axis, (count, layer, total) in enumerate(zip(counts, layers, totals, strict=True)):
        index = np.rint(x[:, axis]).astype(np.int32)
        inside &= ((layer <= index) & (index <= layer + count))[cells].all(axis=1)
        shift = perturbation * random.uniform(-1, 1, total + 1)
        shift[[0, layer, layer + count, total]] = 0
        fraction = (np.arange(total + 1) - layer + shift) / count
        x[:, axis] = ((1 - fraction) * corners[0, axis] + fraction * corners[1, axis])[index]
    return Domain(mesh, tag_cells(mesh, np.where(inside, 1, 2)))


def _periodic_axes(periodic: bool | Sequence[bool], counts: np.ndarray) -> np.ndarray:
    flags = np.asarray(periodic)
    if flags.dtype != bool or flags.shape not in ((), counts.shape):
        raise ValueError(
            f"periodic must be True, False or {len(counts)} of those, not {periodic!r}."
        )
    if (flags & (counts < 3)).any():
        raise ValueError(
            "A periodic axis needs three cells or more, or two would share all their vertices. "
            "Raise n."
        )
    return np.broadcast_to(flags, counts.shape)
