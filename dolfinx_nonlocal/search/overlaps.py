"""Finds cells that lie on each other, so that a point of the body would be in two of them."""

import itertools
import weakref
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from ..runtime.compiler import compiled
from ..runtime.parallel import collective
from ..runtime.simd import all_above, load
from .boxes import compact_runs
from .cells import Geometry
from .coordinates import POINT, Frames, facet_coordinates
from .halo import Patch, build_patch
from .locate import pixel_of
from .neighbourhood import Neighbourhood, Raster

_RUN = 4096  # The most cells that are tried at once.
_CHECKED: weakref.WeakSet[Geometry] = weakref.WeakSet()


def checked_patch(
    V: fem.FunctionSpace,
    geometry: Geometry,
    reach: float,
    values: np.ndarray | None = None,
    sides: np.ndarray | None = None,
    balls: np.ndarray | None = None,
) -> Patch:
    """The patch of `build_patch`, if no cells of the body overlap. Collective."""
    patch = build_patch(V, geometry, reach, values, sides, balls)
    if geometry not in _CHECKED:
        with collective(V.mesh.comm):
            require_no_overlap(geometry, patch)
        _CHECKED.add(geometry)
    return patch


def require_no_overlap(geometry: Geometry, patch: Patch, name: Callable[[int], str] = str) -> None:
    """Raises if the middle of an owned cell lies in another cell.

    Parts whose curved faces touch reach into each other by less than that, and pass.

    Args:
        name: Says how a message names the cell with some number.
    """
    starts = [*compact_runs(patch.codes, _RUN).tolist(), len(patch.codes)]
    for first, last in itertools.pairwise(starts):
        near = Neighbourhood(patch, geometry, np.arange(first, last), 0.0, 1.0)
        require_sources_apart(patch, near, name)


def require_sources_apart(
    patch: Patch, near: Neighbourhood, name: Callable[[int], str] = str
) -> None:
    """The same check for the sources of one neighbourhood that has a raster."""
    geometry = near.geometry
    middles = np.einsum("cva->ca", near.corners[: near.sources]) / geometry.cell.size
    cell, other = _first_covered(near.frames, near.raster, middles)
    if cell >= 0:
        one, another = map(name, sorted(patch.cells[near.cells[[cell, other]]]))
        cells = f"The cells {one} and {another}" if one != another else f"Two cells numbered {one}"
        place = geometry.in_space(middles[None, cell, : geometry.cell.dim])[0]
        raise ValueError(
            f"{cells} overlap near ({', '.join(f'{x:.4g}' for x in place)}), but no point of a "
            "body can be in two cells. Move or delete the part that lies on the other, or remesh."
        )


@compiled
def _first_covered(frames: Frames, raster: Raster, middles: np.ndarray) -> tuple[int, int]:
    """The first cell whose middle is in another, and that other; or -1."""
    outside = len(frames.corners)
    for cell in range(len(middles)):
        x = load(middles, cell, POINT)
        entry = np.uint32(pixel_of(frames.widths, raster, x))
        while raster.cell[entry] != outside:
            other = raster.cell[entry]
            entry = raster.next[entry]
            if other != cell and all_above(facet_coordinates(frames, other, x), -frames.tolerance):
                return cell, int(np.int64(other))
    return -1, -1
