"""The local term that stands in for the lattice's lost bonds, for boundary="local".

The bonds with one offset join up to lines, which go on beyond the body. Giving each cell the very
pieces that are lost in it completes every line from boundary to boundary, so a uniform strain
leaves no force inside the body, wherever the boundary lies between the lattice's points.
"""

from typing import NamedTuple

import basix
import numpy as np

from ..bonds.local_limit import COARSE_DEGREES, Prober
from ..bonds.model import Model
from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    add_to,
    all_above,
    load,
    maximum,
    minimum,
    pair_lanes,
    pairs,
    repeated,
    total,
    vector,
    window,
    zeros,
)
from ..search.cells import ReferenceCell, Widths, basis_gradients
from ..search.coordinates import Frames, basis_at
from ..search.walls import unit_normals
from .points import Lattice
from .tiles import Tile, crossing

_ALONG = (0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0)  # The slots that one vector takes.


class _Lines(NamedTuple):
    """A tile's bonds along half of the offsets."""

    steps: np.ndarray
    strides: np.ndarray
    is_inside: np.ndarray  # For each slot, 1 or 0.
    may_start: np.ndarray  # A copy, in which the starts of one offset's cut bonds are struck out.
    exposed: np.ndarray  # The slots whose bonds may be cut.
    cut: np.ndarray  # Of shape (offsets, exposed).


class _Cells(NamedTuple):
    """Some of a tile's source cells, measured in slots."""

    numbers: np.ndarray
    sides: np.ndarray  # As `_planes` gives them.
    boxes: np.ndarray  # Of shape (cells, 2, 3): the first and the last slot along each axis.
    bounds: np.ndarray  # Room for where a bond meets each side, as an affine function of its start.


class Cuts(NamedTuple):
    """The bonds of a tile that are lost though both their ends are in the body."""

    points: np.ndarray  # Those that may have such bonds.
    flags: np.ndarray  # Of shape (points, offsets): whether each is cut.
    void: np.ndarray  # The points that have no bonds at all.

    def joined(self, other: "Cuts") -> "Cuts":
        """The bonds that either has lost."""
        points = np.union1d(self.points, other.points)
        flags = np.zeros((len(points), self.flags.shape[1]), bool)
        for own in self, other:
            flags[np.searchsorted(points, own.points)] |= own.flags
        return Cuts(points, flags, np.union1d(self.void, other.void))


def shadow_cuts(tile: Tile, offsets: np.ndarray) -> Cuts:
    """The bonds that leave the body and enter it again."""
    points = tile.points_of(tile.near.shaded)
    return Cuts(points, crossing(tile, tile.near.shadows, points, offsets), points[:0])


def lost_volumes(tile: Tile, steps: np.ndarray, cuts: Cuts, chosen: np.ndarray) -> np.ndarray:
    """The volume in some source cells that has lost its bonds, for half of the offsets.

    Returns:
        An array of shape (cells, offsets, sites). A simplex is one site, and other cells share the
        volume out to their vertices.
    """
    cell = tile.near.geometry.cell
    sums = np.zeros((len(chosen), len(steps) // 2, 1 if cell.is_simplex else cell.size))
    _sum_lost(tile, steps, cuts, chosen, sums)
    return sums * tile.lattice.spacing**cell.dim


def _sum_lost(
    tile: Tile, steps: np.ndarray, cuts: Cuts, chosen: np.ndarray, sums: np.ndarray
) -> None:
    near = tile.near
    half = len(steps) // 2
    is_inside = np.zeros(len(tile.grid) + len(_ALONG))
    is_inside[tile.slots] = 1
    is_inside[tile.slots[cuts.void]] = 0
    cut = cuts.flags.T[:half] | (is_inside[tile.slots[cuts.points]] == 0)
    exposed = tile.slots[cuts.points]
    lines = _Lines(steps[:half], tile.strides, is_inside, is_inside.copy(), exposed, cut.copy())
    lattice = tile.lattice._replace(
        origin=tuple(tile.lower * tile.lattice.spacing + tile.lattice.origin)
    )
    sides = _planes(near.geometry.cell, (near.corners[chosen] - lattice.origin) / lattice.spacing)
    cells = _Cells(chosen, sides, lattice.box(near.boxes[chosen]), np.empty((sides.shape[1], 4)))
    _measure(near.frames, lattice, lines, cells, sums)


def lost_blocks(model: Model, tile: Tile, steps: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The local term in some source cells' own blocks, as `Integrator.blocks` holds it."""
    near = tile.near
    cell = model.geometry.cell
    ball = model.ball
    half = len(steps) // 2
    i, j = np.array(pair_lanes(cell.size)).T
    sums = np.zeros((len(chosen), half, 1 if cell.is_simplex else len(i)))
    _sum_lost(tile, steps, shadow_cuts(tile, ball.offsets), chosen, sums)

    weights = 2 * tile.lattice.spacing**cell.dim * (ball.weights * ball.gamma)[:half]
    sums *= (weights * _coefficient(model, tile, chosen))[..., None]
    if not cell.is_simplex:
        return sums.mT @ ball.tensors[:half]
    z = ball.offsets[:half]
    moments = sums[..., 0] @ np.einsum("pa,pb,pm->pabm", z, z, ball.tensors[:half]).reshape(
        half, -1
    )
    gradients = basis_gradients(
        cell.middle_derivatives[: cell.dim, None], near.corners[chosen, :, : cell.dim]
    )[:, 0]
    products = (gradients[:, i, :, None] * gradients[:, j, None]).reshape(len(chosen), len(i), -1)
    return products @ moments.reshape(len(chosen), cell.dim**2, -1)


def _coefficient(model: Model, tile: Tile, chosen: np.ndarray) -> np.ndarray:
    """k for each cell and half of the offsets."""
    near = tile.near
    if model.function is None:
        return np.ones(1) if near.values is None else near.values[chosen, None]
    prober = Prober(model, COARSE_DEGREES[model.geometry.cell.type.name])
    means = []
    for probes in prober.batches(near.walls, near.corners, chosen):
        k = prober.coefficient(
            probes, None, np.ones((len(probes.points), len(model.ball.offsets) // 2), bool)
        )
        shares = probes.volumes / probes.volumes.sum(axis=1, keepdims=True)
        means.append(np.einsum("cq,cqp->cp", shares, np.reshape(k, (*shares.shape, -1))))
    return np.concatenate(means)


def _planes(cell: ReferenceCell, corners: np.ndarray) -> np.ndarray:
    """For each side of each cell, the coefficients of x, y, z and 1 in its inward distance."""
    sides = corners[:, basix.topology(cell.type)[cell.dim - 1]]
    middles = sides.mean(axis=2)
    edges = sides[:, :, 1:] - sides[:, :, :1]
    if sides.shape[2] == 4:
        edges = sides[:, :, [3, 2]] - sides[:, :, [0, 1]]
    normals = unit_normals(edges, corners.mean(axis=1, keepdims=True) - middles)
    return np.concatenate([normals, -(normals * middles).sum(axis=2, keepdims=True)], axis=2)


@inlined
def _bound(cells: _Cells, cell: int, z: Vector) -> int:
    """Fills in the bounds, first for the sides that the bond enters by, and counts those.

    Those for the sides that it leaves by are negated.
    """
    sides = cells.sides.shape[1]
    entries = 0
    exits = sides
    for side in range(sides):
        plane = load(cells.sides, cell * sides + side, (0.0, 0.0, 0.0, 0.0))
        slope = plane[0] * z[0] + plane[1] * z[1] + plane[2] * z[2]
        slope = slope if abs(slope) > 1e-9 else 1e-9
        entries = entries + (slope > 0)
        exits = exits - (slope < 0)
        for a in range(4):
            cells.bounds[entries - 1 if slope > 0 else exits, a] = plane[a] * (-1 / abs(slope))
    return entries


@inlined
def _clipped(
    widths: Widths, bounds: np.ndarray, entries: int, i: int, j: int, k: int
) -> tuple[Vector, Vector]:
    """Where the bonds from a vector of slots enter a cell, and their lengths in it, from 0 to 1."""
    dim = len(widths.axes)
    sides = dim + 1 if len(widths.vertices) == dim + 1 else 2 * dim
    enter = zeros(_ALONG)
    minus_leave = repeated(-1.0, _ALONG)
    for side in range(np.uint64(entries)):
        enter = maximum(enter, _meeting(bounds, side, i, j, k))
    for side in range(np.uint64(entries), np.uint64(sides)):
        minus_leave = maximum(minus_leave, _meeting(bounds, side, i, j, k))
    return enter, maximum(-minus_leave - enter, 0.0)


@inlined
def _meeting(bounds: np.ndarray, side: np.uint64, i: int, j: int, k: int) -> Vector:
    first = bounds[side, 0] * i + bounds[side, 1] * j + bounds[side, 2] * k + bounds[side, 3]
    return first + bounds[side, 0] * vector(_ALONG)


@compiled
def _measure(
    frames: Frames, lattice: Lattice, lines: _Lines, cells: _Cells, sums: np.ndarray
) -> None:
    """Clips to each cell the lost bonds that may meet it, and sums over those of each offset.

    On a simplex it sums their lengths. On other cells the gradient varies, so it integrates the
    basis along them, or the products of its derivatives, whichever the sums have room for.
    """
    widths = frames.widths
    is_simplex = len(widths.vertices) == len(widths.axes) + 1
    zero = zeros(_ALONG)
    boxes = cells.boxes
    for p in range(len(lines.steps)):
        zx, zy, zz = lines.steps[p, 0], lines.steps[p, 1], lines.steps[p, 2]
        z = vector((float(zx), float(zy), float(zz)))
        jump = zx + zy * lines.strides[1] + zz * lines.strides[2]
        for k in range(len(lines.exposed)):
            lines.may_start[lines.exposed[k]] = not lines.cut[p, k]
        for cell in range(len(boxes)):
            entries = _bound(cells, cell, z)
            lengths = zero
            for k in range(boxes[cell, 0, 2] - max(zz, 0), boxes[cell, 1, 2] - min(zz, 0) + 1):
                for j in range(boxes[cell, 0, 1] - max(zy, 0), boxes[cell, 1, 1] - min(zy, 0) + 1):
                    for i in range(
                        boxes[cell, 0, 0] - max(zx, 0),
                        boxes[cell, 1, 0] - min(zx, 0) + 1,
                        len(zero),
                    ):
                        slot = i + j * lines.strides[1] + k * lines.strides[2]
                        is_kept = minimum(
                            window(lines.may_start, slot, zero),
                            window(lines.is_inside, slot + jump, zero),
                        )
                        if all_above(is_kept, 0.0):
                            continue
                        enter, length = _clipped(widths, cells.bounds, entries, i, j, k)
                        length = maximum(length - is_kept, zero)
                        lengths += length
                        for lane in range(0 if is_simplex else len(zero)):
                            if length[lane] > 1e-7:
                                start = (float(i + lane), float(j), float(k)) + enter[lane] * z
                                x = lattice.origin + lattice.spacing * start
                                step = lattice.spacing * length[lane] * z
                                row = cell * len(lines.steps) + p
                                _add_chord(
                                    frames, cells.numbers[cell], x, step, length[lane], sums, row
                                )
            if is_simplex:
                sums[cell, p, 0] = total(lengths)


@inlined
def _add_chord(
    frames: Frames, cell: int, x: Vector, step: Vector, length: float, sums: np.ndarray, row: int
) -> None:
    """Adds ∫ φ_i or ∫ φ_i' φ_j' over a chord, from parabolas through three points."""
    vertices = frames.widths.vertices
    start = basis_at(frames, cell, x, 1.0)
    rise = basis_at(frames, cell, x + step, 1.0) - start
    bulge = basis_at(frames, cell, x + 0.5 * step, 1.0) - start - 0.5 * rise
    if sums.shape[2] == len(vertices):
        add_to(sums, row, length * (start + rise / 2 + 2 / 3 * bulge))
    else:
        add_to(sums, row, (pairs(rise, vertices) + 16 / 3 * pairs(bulge, vertices)) / length)
