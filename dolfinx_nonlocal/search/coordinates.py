"""Compiled maps from a point in space to a cell's facet coordinates and basis values.

Points have three coordinates here, padded with zeros, so one loop serves every dimension.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    aligned_empty,
    all_above,
    load,
    maximum,
    minimum,
    store,
    vector,
    zeros,
)
from .cells import Geometry, Widths

POINT = (0.0, 0.0, 0.0)
# A point on a facet goes to the cell that lies this way, a direction unlikely to be in a facet.
TIE_BREAK = (1.0, 0.7548777, 0.5698403)


def padded(points: np.ndarray) -> np.ndarray:
    """The points with three coordinates."""
    result = np.zeros((*points.shape[:-1], 3))
    for axis in range(points.shape[-1]):
        result[..., axis] = points[..., axis]
    return result


@inlined
def cross(u: Vector, v: Vector) -> Vector:
    """The vector product of two points."""
    return vector((u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]))


@inlined
def dot(u: Vector, v: Vector) -> float:
    """The scalar product of two points."""
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def adjugate(u: Vector, v: Vector, w: Vector) -> tuple[tuple[Vector, ...], float]:
    """The rows of the inverse of the matrix with these columns, times the determinant; and that."""
    first = cross(v, w)
    return (first, cross(w, u), cross(u, v)), dot(first, u)


@inlined
def shifted(widths: Widths, planes: np.ndarray, cell: int, values: Vector, z: Vector) -> Vector:
    """A cell's facet coordinates at x + z, given their values at x."""
    dim = len(widths.axes)
    for a in range(dim):
        values += z[a] * load(planes, cell * (dim + 2) + a + 1, values)
    return values


@inlined
def affine(widths: Widths, planes: np.ndarray, cell: int, x: Vector) -> Vector:
    """A cell's facet coordinates at x, which are exact if the cell is affine."""
    at_origin = load(planes, cell * (len(widths.axes) + 2), widths.lanes)
    return shifted(widths, planes, cell, at_origin, x)


@inlined
def holds(widths: Widths, planes: np.ndarray, cell: int, values: Vector) -> bool:
    """Whether the point with these facet coordinates belongs to the cell, and to no other."""
    dim = len(widths.axes)
    return all_above(values, load(planes, cell * (dim + 2) + dim + 1, values))


class Frames(NamedTuple):
    """How some cells lie in space. One more after them holds every point, and ends any search."""

    widths: Widths
    facets: np.ndarray  # These two are the reference cell's.
    monomials: np.ndarray
    tolerance: float  # The round-off in a facet coordinate.
    corners: np.ndarray  # Of shape (cells, vertices, 3).
    # Their facet coordinates, in dim + 2 rows a cell: the coefficients of 1, x_0, x_1, ..., and
    # then the bounds that `holds` applies. Those of a cell that is not affine enclose all of it.
    planes: np.ndarray
    maps: np.ndarray | None  # The coefficients of each one's trilinear map, unless all are affine.
    jacobians: np.ndarray  # |det J| at each one's centre.


def frames_of(geometry: Geometry, corners: np.ndarray) -> Frames:
    """The frames of cells with corners of shape (cells, vertices, 3)."""
    cell = geometry.cell
    count = len(corners)
    maps = None
    planes = aligned_empty((count + 1) * (cell.dim + 2), cell.lanes)
    jacobians = np.empty(count)
    planes[count * (cell.dim + 2) :] = np.eye(cell.dim + 2, 1)
    if not geometry.is_affine:
        maps = np.zeros((count, 8, 3))
        maps[:, 4, 2] = 1  # A quadrilateral is the base of a prism.
        maps[:, : cell.size] = cell.monomials @ corners
    frames = Frames(
        cell.widths,
        cell.facets,
        cell.monomials,
        geometry.tolerance,
        corners,
        planes,
        maps,
        jacobians,
    )
    _fill_planes(frames, cell.middle_derivatives, geometry.is_affine)
    return frames


@compiled
def _fill_planes(frames: Frames, derivatives: np.ndarray, is_affine: bool) -> None:
    widths = frames.widths
    corners = frames.corners
    planes = frames.planes
    dim = len(widths.axes)
    size = len(widths.vertices)
    zero = zeros(widths.lanes)
    for cell in range(len(corners)):
        base = load(corners, cell * size, POINT)
        u = vector(POINT)
        v = vector((0.0, 1.0 * (dim < 2), 0.0))
        w = vector((0.0, 0.0, 1.0 * (dim < 3)))
        for j in range(1, size):
            edge = load(corners, cell * size + j, POINT) - base
            u += derivatives[0, j] * edge
            v += derivatives[1, j] * edge
            w += derivatives[2, j] * edge
        rows, det = adjugate(u, v, w)
        frames.jacobians[cell] = abs(det)
        constant = load(frames.facets, 0, zero)
        for a in range(dim):
            slope = zero
            for b in range(dim):
                slope += rows[b][a] / det * load(frames.facets, b + 1, zero)
            store(planes, cell * (dim + 2) + a + 1, slope)
            constant -= base[a] * slope
        store(planes, cell * (dim + 2), constant)
        rise = shifted(widths, planes, cell, zero, TIE_BREAK)
        for lane in range(len(zero)):
            bound = -frames.tolerance if is_affine and rise[lane] > 0 else frames.tolerance
            planes[cell * (dim + 2) + dim + 1, lane] = bound
        if size > dim + 1:
            outside = zero
            for j in range(size):
                values = affine(widths, planes, cell, load(corners, cell * size + j, POINT))
                outside = maximum(outside, -values)
            store(planes, cell * (dim + 2), constant + outside)


@inlined
def facet_coordinates(frames: Frames, cell: int, x: Vector, margin: float = 1e-3) -> Vector:
    """A cell's facet coordinates at x. Further outside than the margin, only their signs hold."""
    values = affine(frames.widths, frames.planes, cell, x)
    return _refined(frames, frames.maps, cell, x, values, margin)


@inlined
def _refined(
    frames: Frames, maps: np.ndarray | None, cell: int, x: Vector, values: Vector, margin: float
) -> Vector:
    """The exact coordinates, from those of the planes that enclose a cell."""
    if maps is not None:  # noqa: SIM102  (Numba removes this branch only if it stands alone)
        if cell < len(maps) and all_above(values, -margin):
            dim = len(frames.widths.axes)
            # Halfway between the guesses of two opposite planes.
            guess = (
                (1 + values[0] - values[dim]) / 2,
                (1 + values[1] - values[dim + 1]) / 2,
                (1 + values[2] - values[2 * dim - 1]) / 2 * (dim == 3),
            )
            xi = _newton(maps, cell, x, vector(guess), margin / 5)
            values = load(frames.facets, 0, values)
            for a in range(dim):
                values += xi[a] * load(frames.facets, a + 1, values)
    return values


@inlined
def _clamped(xi: Vector, slack: float) -> Vector:
    return minimum(maximum(xi, -slack), 1 + slack)


@inlined
def _newton(maps: np.ndarray, cell: int, x: Vector, xi: Vector, slack: float) -> Vector:
    """Inverts a trilinear map. The iterates stay by the cell, where the Jacobian is regular."""
    m = 8 * cell
    target = x - load(maps, m, x)
    r, s, t = load(maps, m + 1, x), load(maps, m + 2, x), load(maps, m + 4, x)
    rs, rt, st = load(maps, m + 3, x), load(maps, m + 5, x), load(maps, m + 6, x)
    rst = load(maps, m + 7, x)
    start = _clamped(xi, slack)
    for _ in range(40):
        a, b, c = start[0], start[1], start[2]
        mixed = rs + c * rst
        along_s = s + c * st
        u = r + c * rt + b * mixed
        w = t + b * st + a * (rt + b * rst)
        residual = target - c * t - b * along_s - a * u
        rows, det = adjugate(u, along_s + a * mixed, w)
        step = vector((dot(rows[0], residual), dot(rows[1], residual), dot(rows[2], residual)))
        xi = start + 1 / det * step
        moved = _clamped(xi, slack) - start
        if dot(moved, moved) < 1e-17:  # The error is about the square of the last move.
            break
        start = _clamped(xi, slack)
    return xi


@inlined
def basis_values(widths: Widths, monomials: np.ndarray, xi: Vector) -> Vector:
    """The basis at the point with these facet coordinates."""
    if len(widths.vertices) == len(widths.axes) + 1:
        return xi
    basis = zeros(widths.lanes)
    for m in range(len(widths.vertices)):
        monomial = 1.0
        for a in range(len(widths.axes)):
            monomial *= xi[a] if m >> a & 1 else 1.0
        basis += monomial * load(monomials, m, basis)
    return basis


@inlined
def basis_at(frames: Frames, cell: int, x: Vector, margin: float = 1e-3) -> Vector:
    """A cell's basis at x."""
    return basis_values(frames.widths, frames.monomials, facet_coordinates(frames, cell, x, margin))


@compiled
def to_basis(widths: Widths, monomials: np.ndarray, values: np.ndarray, count: int) -> None:
    """Turns a quadrilateral's or hexahedron's facet coordinates into basis values, in place."""
    for k in range(count):
        store(values, k, basis_values(widths, monomials, load(values, k, widths.lanes)))
