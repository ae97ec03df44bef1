"""A body's outer facets, and the rays and bonds that they stop."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    aligned_zeros,
    load,
    maximum,
    minimum,
    select,
    store,
    width,
    zeros,
)
from .boxes import bounding_boxes, hulls, meet
from .cells import Geometry, Widths
from .coordinates import POINT, adjugate, dot, padded

_GROUP = 16  # Walls that share a bounding box.
_LANES = width(8)
# A ray that passes a wall's edge this closely, relative to its length, meets it.
GRAZE = 1e-9


def outer_sides(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """For each of a body's owned cells, a bit for each side that no other of its cells shares."""
    topology = mesh.topology
    dim = mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    sides = len(basix.topology(mesh.basix_cell())[dim - 1])
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, sides).take(cells, axis=0)
    counts = la.vector(topology.index_map(dim - 1))
    counts.array[:] = np.bincount(facets.ravel(), minlength=len(counts.array))
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return ((counts.array[facets] == 1) @ 2 ** np.arange(sides)).astype(np.uint8)


class Walls(NamedTuple):
    """Flat pieces of a boundary: points in 1D, segments in 2D and triangles in 3D."""

    corners: np.ndarray  # Of shape (walls, dim, 3).
    normals: np.ndarray  # Of shape (walls, 3): outward, and of unit length.
    boxes: np.ndarray  # Of shape (walls, 2, 3).
    groups: np.ndarray  # The boxes around each `_GROUP` of them.
    cells: np.ndarray  # The cell that each bounds.


class WallSearch(NamedTuple):
    """Room to list the walls that are within reach of a box."""

    walls: Walls
    reach: float
    box: np.ndarray
    found: np.ndarray


def wall_search(walls: Walls, reach: float) -> WallSearch:
    """What `walls_near` needs."""
    return WallSearch(walls, reach, np.empty((1, 2, 3)), np.empty(len(walls.cells) + 1, np.uint32))


def unit_normals(edges: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """The normals of facets with edges of shape (..., dim - 1, 3), on the side of these vectors."""
    dim = edges.shape[-2] + 1
    spare = np.broadcast_to(np.eye(3)[dim:], (*edges.shape[:-2], 3 - dim, 3))
    normals = np.cross(*np.moveaxis(np.concatenate([edges, spare], axis=-2), -2, 0))
    signs = np.sign((normals * towards).sum(axis=-1))
    return normals * (signs / np.linalg.norm(normals, axis=-1))[..., None]


def make_walls(corners: np.ndarray, inside: np.ndarray, cells: np.ndarray) -> Walls:
    """Walls with these corners, of shape (walls, dim, 3), that face away from a point each."""
    normals = unit_normals(corners[:, 1:] - corners[:, :1], corners[:, 0] - inside)
    corners = np.ascontiguousarray(corners)
    boxes = bounding_boxes(corners)
    groups = hulls(boxes, np.arange(0, len(boxes), _GROUP))
    return Walls(corners, np.ascontiguousarray(normals), boxes, groups, cells.astype(np.uint32))


def walls_of(geometry: Geometry, corners: np.ndarray, sides: np.ndarray) -> Walls:
    """The walls of cells with these corners and these `outer_sides`."""
    cell = geometry.cell
    (bounding,) = np.nonzero(sides)
    vertices = np.array(basix.topology(cell.type)[cell.dim - 1])
    which, side = np.nonzero(sides[bounding, None] >> np.arange(len(vertices)) & 1)
    cells = bounding[which]
    faces = corners[cells[:, None], vertices[side]]
    if faces.shape[1] == 4:
        # Four triangles around its middle follow a warped face alike from both sides.
        pieces = (
            [[0, 1, 3], [0, 3, 2]]
            if geometry.is_affine
            else [[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]]
        )
        faces = np.concatenate([faces, faces.mean(axis=1, keepdims=True)], axis=1)[:, pieces]
        cells = np.repeat(cells, len(pieces))
    faces = faces.reshape(len(cells), cell.dim, corners.shape[2])
    return make_walls(padded(faces), padded(corners[cells].mean(axis=1)), cells)


def shadowing(widths: Widths, walls: Walls, reach: float) -> Walls:
    """The walls through which a bond may leave the body and enter it again."""
    kept = np.zeros(len(walls.cells), bool)
    _mark_shadowing(widths, wall_search(walls, reach), kept)
    boxes = walls.boxes[kept]
    groups = hulls(boxes, np.arange(0, len(boxes), _GROUP))
    return Walls(walls.corners[kept], walls.normals[kept], boxes, groups, walls.cells[kept])


@compiled
def _mark_shadowing(widths: Widths, search: WallSearch, kept: np.ndarray) -> None:
    walls, reach, _, found = search
    dim = len(widths.axes)
    for wall in range(len(walls.cells)):
        lower, upper = load(walls.boxes, 2 * wall, POINT), load(walls.boxes, 2 * wall + 1, POINT)
        for i in range(walls_near(search, lower, upper)):
            # The two sides of a closed slit lie in one plane, and face each other.
            facing = dot(load(walls.normals, wall, POINT), load(walls.normals, found[i], POINT))
            beyond = (1e-3 if facing < -0.99 else -GRAZE) * reach
            for v in range(dim):
                x = load(walls.corners, found[i] * dim + v, POINT)
                kept[wall] |= depth(widths, walls, wall, x) < beyond


@inlined
def walls_near(search: WallSearch, lower: Vector, upper: Vector) -> int:
    """Lists the walls within reach of a box, and counts them."""
    walls, reach, box, found = search
    store(box, 0, lower - reach)
    store(box, 1, upper + reach)
    count = 0
    for group in range(len(walls.groups)):
        if meet(walls.groups, group, box, 0):
            for wall in range(group * _GROUP, min((group + 1) * _GROUP, len(walls.cells))):
                found[count] = wall
                count += meet(walls.boxes, wall, box, 0)
    return count


@inlined
def depth(widths: Widths, walls: Walls, wall: int, x: Vector) -> float:
    """How far a point is on the body's side of a wall's plane."""
    corner = load(walls.corners, wall * len(widths.axes), POINT)
    return dot(load(walls.normals, wall, POINT), corner - x)


@inlined
def cone(widths: Widths, walls: Walls, wall: int, x: Vector) -> tuple[Vector, Vector, Vector]:
    """Rows that give an offset's coordinates in the vectors from x to a wall's corners.

    The ray meets the wall if none is negative, and their sum is then 1 over how far it gets.
    """
    dim = len(widths.axes)
    u = load(walls.corners, wall * dim, POINT) - x
    v = load(walls.corners, wall * dim + 1, POINT) - x if dim > 1 else (0.0, 1.0, 0.0)
    w = load(walls.corners, wall * dim + 2, POINT) - x if dim > 2 else (0.0, 0.0, 1.0)
    rows, det = adjugate(u, v, w)
    return (1 / det * rows[0], 1 / det * rows[1], 1 / det * rows[2])


def cast(
    widths: Widths, walls: Walls, points: np.ndarray, offsets: np.ndarray, both_sides: bool = False
) -> np.ndarray:
    """Casts a ray from each point along each offset, of which the last is opposite the first.

    A wall stops only the rays that leave the body through it, unless `both_sides` is set.

    Returns:
        For each point and offset the excess: the offset's length over the distance to the first
        wall, or 0 if none is in reach.
    """
    half = len(offsets) // 2
    blocks = -(-half // len(_LANES))
    directions = np.zeros((blocks * len(_LANES), 3))
    directions[:half] = padded(offsets[:half])
    vectors = aligned_zeros(blocks, 3, len(_LANES))
    vectors[:] = directions.reshape(blocks, len(_LANES), 3).swapaxes(1, 2)
    excesses = np.empty((len(points), len(offsets)))
    reach = np.linalg.norm(offsets, axis=1).max()
    search = wall_search(walls, reach * (1 + 1e-6))
    nearest = aligned_zeros(2, blocks * len(_LANES))
    _cast(widths, search, points, vectors, both_sides, excesses, nearest)
    return excesses


@compiled
def _cast(
    widths: Widths,
    search: WallSearch,
    points: np.ndarray,
    vectors: np.ndarray,
    both_sides: bool,
    excesses: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """`nearest` has a row of excesses along the vectors, and one against them."""
    walls, reach, _, found = search
    blocks = len(vectors)
    offsets = excesses.shape[1]
    for first in range(0, len(points), 16):
        last = min(first + 16, len(points))
        lower = upper = load(points, first, POINT)
        for point in range(first, last):
            x = load(points, point, POINT)
            lower, upper = minimum(lower, x), maximum(upper, x)
        count = walls_near(search, lower, upper)
        for point in range(first, last):
            x = load(points, point, POINT)
            for row in range(2 * blocks):
                store(nearest, row, zeros(_LANES))
            for i in range(count):
                wall = found[i]
                below = load(walls.boxes, 2 * wall, POINT) - x
                gap = maximum(maximum(below, x - load(walls.boxes, 2 * wall + 1, POINT)), POINT)
                height = depth(widths, walls, wall, x)
                height = abs(height) if both_sides else height
                if dot(gap, gap) < reach**2 and 1e-12 * reach < height < reach:
                    _meet_wall(widths, cone(widths, walls, wall, x), vectors, nearest)
            for p in range(offsets // 2):
                excesses[point, p] = nearest[0, p]
                excesses[point, offsets - 1 - p] = nearest[1, p]


@inlined
def _meet_wall(widths: Widths, rows: tuple, vectors: np.ndarray, nearest: np.ndarray) -> None:
    dim = len(widths.axes)
    blocks = len(vectors)
    zero = zeros(_LANES)
    for block in range(blocks):
        total = most = least = zero
        for corner in range(dim):
            along = zero
            for a in range(dim):
                along += rows[corner][a] * load(vectors, 3 * block + a, zero)
            total = total + along
            most = maximum(most, along)
            least = minimum(least, along)
        forward = select(least, -GRAZE * total, total, zero)
        backward = select(-GRAZE * total, most, -total, zero)
        store(nearest, block, maximum(forward, load(nearest, block, zero)))
        store(nearest, blocks + block, maximum(backward, load(nearest, blocks + block, zero)))
