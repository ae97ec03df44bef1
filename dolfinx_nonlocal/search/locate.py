"""Finds the cell that holds each point of a ball, with a neighbourhood's raster."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Vector, all_above, column, load, store
from .cells import Widths
from .coordinates import POINT, TIE_BREAK, Frames, dot, facet_coordinates, holds
from .neighbourhood import Raster


class Pending(NamedTuple):
    """Work arrays with an entry for each point, and one to spare."""

    entries: np.ndarray  # The point's candidate in the raster.
    missed: np.ndarray  # Whether the last candidate failed.
    points: np.ndarray  # The points that are yet to be found.
    centres: np.ndarray  # The point's centre.
    places: np.ndarray  # The point's offset.
    ball: int  # How many offsets a centre has.


def pending_points(places: np.ndarray, ball: int) -> Pending:
    """Room to locate points that have these offsets, so many in a row for each centre."""
    entries, missed, points = np.empty((3, len(places) + 1), np.uint32)
    centres = np.arange(len(places) + 1, dtype=np.uint32) // ball
    return Pending(entries, missed, points, centres, places, ball)


@inlined
def pixel_of(widths: Widths, raster: Raster, x: Vector) -> np.int32:
    """The pixel that holds a point within the neighbourhood's reach."""
    pixel = np.int32(0)
    stride = 1
    for a in range(len(widths.axes)):
        pixel = np.int32(pixel + np.int32((x[a] - raster.lower[a]) * raster.scale[a]) * stride)
        stride *= raster.shape[a]
    return pixel


@compiled
def locate(
    frames: Frames,
    raster: Raster,
    centres: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
    coordinates: np.ndarray,
    work: Pending,
) -> int:
    """Finds the cell and the facet coordinates of each centre plus each offset.

    A mispredicted branch costs more than a test. So each pass tries one candidate for every point
    still pending, and keeps the misses for the next pass without branching. Testing and keeping are
    separate loops, because loads wait for an earlier store whose address depends on a test.

    Args:
        centres: Of shape (points, 3).
        offsets: Of shape (3, offsets).

    Returns:
        The number of points outside the mesh.
    """
    widths = frames.widths
    cells = raster.cell
    links = raster.next
    count = work.ball
    outside = len(frames.corners)
    entries = work.entries
    missed = work.missed
    pending = work.points
    centre_of = work.centres
    for q in range(len(centres)):
        centre = load(centres, q, POINT)
        first = np.uint64(q * count)
        own = np.uint64(work.places[first])
        for p in range(count):
            z = own + np.uint64(p)
            y = centre[0] + offsets[0, z], centre[1] + offsets[1, z], centre[2] + offsets[2, z]
            entries[first + np.uint64(p)] = pixel_of(widths, raster, y)
        for p in range(count):
            z = own + np.uint64(p)
            y = centre[0] + offsets[0, z], centre[1] + offsets[1, z], centre[2] + offsets[2, z]
            k = first + np.uint64(p)
            targets[k] = cell = cells[entries[k]]
            values = facet_coordinates(frames, cell, y)
            store(coordinates, k, values)
            missed[k] = not holds(widths, frames.planes, cell, values)
    left = np.uint64(0)
    for point in range(len(centres) * count):
        pending[left] = point
        left += missed[point]

    while left > 0:
        tried = np.int64(left)
        left = np.uint64(0)
        for i in range(tried):
            entries[pending[i]] = entry = links[entries[pending[i]]]
            targets[pending[i]] = cells[entry]
        for i in range(tried):
            k = pending[i]
            row = centre_of[pending[i]]
            x = load(centres, row, POINT)
            place = work.places[k]
            y = x[0] + offsets[0, place], x[1] + offsets[1, place], x[2] + offsets[2, place]
            cell = targets[k]
            values = facet_coordinates(frames, cell, y)
            store(coordinates, k, values)
            missed[i] = not holds(widths, frames.planes, cell, values)
        for i in range(tried):
            pending[left] = pending[i]
            left += missed[i]

    # What no cell holds lies outside the mesh, on its boundary, or on a facet of cells that are not
    # affine. Of the cells that it touches, the same one gets it on any partition.
    lost = 0
    for q in range(len(centres) if _contains(targets, len(centres) * count, outside) else 0):
        for p in range(count):
            k = np.uint64(q * count + p)
            if targets[k] != outside:
                continue
            y = load(centres, q, POINT) + column(offsets, work.places[k], POINT)
            entry = np.uint32(pixel_of(widths, raster, y))
            furthest = -np.inf
            while cells[entry] != outside:
                cell = cells[entry]
                entry = links[entry]
                values = facet_coordinates(frames, cell, y)
                if all_above(values, -2 * frames.tolerance):
                    along = _along(frames.corners, cell)
                    if along > furthest:
                        targets[k] = cell
                        furthest = along
                        store(coordinates, k, values)
            lost += targets[k] == outside
    return lost


@inlined
def _contains(targets: np.ndarray, count: int, cell: int) -> bool:
    found = False
    for k in range(count):
        found |= targets[k] == np.uint32(cell)
    return found


@inlined
def _along(corners: np.ndarray, cell: int) -> float:
    """A cell's position in the direction that breaks ties."""
    along = 0.0
    for v in range(corners.shape[1]):
        along += dot(load(corners, cell * corners.shape[1] + v, POINT), TIE_BREAK)
    return along
