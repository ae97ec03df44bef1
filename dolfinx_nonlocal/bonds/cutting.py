"""Takes out the bonds that cross a body's outer facets."""

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Vector, load, store
from ..search.cells import Widths
from ..search.coordinates import (
    POINT,
    Frames,
    basis_at,
    dot,
)
from ..search.neighbourhood import Neighbourhood
from ..search.walls import GRAZE, Walls, WallSearch, cone, depth, wall_search, walls_near
from .batch import Bonds
from .local_limit import Probes


@compiled
def cut_at_points(
    frames: Frames,
    middles: np.ndarray,
    walls: Walls,
    probes: Probes,
    offsets: np.ndarray,
    bonds: Bonds,
) -> None:
    """Cuts a Gauss rule's bonds from the probes' points."""
    points = probes.points
    per_cell = len(points) // len(probes.cells)
    outside = len(middles)
    for point in range(len(points)):
        source = probes.cells[point // per_cell]
        first = bonds.starts[source - bonds.first] + point % per_cell * len(offsets)
        for p in range(len(offsets)):
            k = first + p
            excess = probes.excesses[point, p]
            bonds.target[k] = target = outside if excess > 1 + GRAZE else bonds.target[k]
            if (excess < 1 - GRAZE) | (target == outside):
                continue
            # A bond that ends just on a closed slit may have been located on its other side.
            x, z = load(points, point, POINT), load(offsets, p, POINT)
            y = x + z
            inward = z + 1e-5 * (load(middles, target, POINT) - y)
            for wall in range(len(walls.cells)):
                if not _crosses(frames.widths, walls, wall, x, inward):
                    continue
                bonds.target[k] = target = walls.cells[wall]
                store(bonds.psi, k, basis_at(frames, target, y))


def cut_each(near: Neighbourhood, offsets: np.ndarray, bonds: Bonds) -> None:
    """Cuts bonds that each start from a point of their own, and are sorted by their targets."""
    search = wall_search(near.walls, np.linalg.norm(offsets, axis=1).max())
    _cut_each(near.frames, near.boxes, search, offsets, bonds, np.empty_like(search.found))


@inlined
def _deepest(
    widths: Widths, walls: Walls, wall: int, corners: np.ndarray, cell: int, sign: float
) -> float:
    size = len(widths.vertices)
    most = -np.inf
    for v in range(size):
        most = max(most, sign * depth(widths, walls, wall, load(corners, cell * size + v, POINT)))
    return most


@inlined
def _crosses(widths: Widths, walls: Walls, wall: int, x: Vector, z: Vector) -> bool:
    if not 0 < depth(widths, walls, wall, x) < dot(load(walls.normals, wall, POINT), z):
        return False
    rows = cone(widths, walls, wall, x)
    a, b, c = dot(rows[0], z), dot(rows[1], z), dot(rows[2], z)
    return min(a, b, c) >= -GRAZE * (a + b + c)


@compiled
def _cut_each(
    frames: Frames,
    boxes: np.ndarray,
    search: WallSearch,
    offsets: np.ndarray,
    bonds: Bonds,
    between: np.ndarray,
) -> None:
    widths = frames.widths
    corners = frames.corners
    walls = search.walls
    size = len(widths.vertices)
    outside = len(corners)
    for index in range(len(bonds.starts) - 1):
        source = bonds.first + index
        lower, upper = load(boxes, 2 * source, POINT), load(boxes, 2 * source + 1, POINT)
        nearby = walls_near(search, lower, upper)
        target = outside
        count = 0
        for k in range(bonds.starts[index], bonds.starts[index + 1] if nearby else 0):
            if bonds.target[k] != target:
                target = bonds.target[k]
                count = 0
                for i in range(nearby):
                    between[count] = wall = search.found[i]
                    count += (
                        _deepest(widths, walls, wall, corners, target, -1.0) > GRAZE * search.reach
                        and _deepest(widths, walls, wall, corners, source, 1.0)
                        > GRAZE * search.reach
                    )
            x, z = POINT, load(offsets, bonds.offset[k], POINT)
            for v in range(size if count else 0):
                x += bonds.phi[bonds.outer[k], v] * load(corners, source * size + v, POINT)
            for i in range(count):
                if _crosses(widths, walls, between[i], x, z):
                    bonds.target[k] = outside
                    break
