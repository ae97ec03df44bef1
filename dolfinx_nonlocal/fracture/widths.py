"""The width of the band that a crack would take in each cell.

It is the cell's extent along its largest strain, which is the normal n of a crack to come.
"""

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Width, width
from ..search.cells import Geometry

type Symmetric = tuple[float, float, float, float, float, float]  # xx, yy, zz, xy, xz and yz.


def chords(geometry: Geometry) -> np.ndarray:
    """The vectors between all pairs of each cell's vertices, of shape (pairs, dim, cells)."""
    first, second = np.triu_indices(geometry.cell.size, 1)
    corners = geometry.nodes[geometry.vertices]
    return np.ascontiguousarray((corners[:, first] - corners[:, second]).transpose(1, 2, 0))


def dilatations_and_widths(
    gradient: np.ndarray, chords: np.ndarray, is_linear: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The trace of each cell's strain and its width, given ∇u of shape (dim, dim, cells)."""
    dilatations, widths = np.empty((2, chords.shape[2]))
    _measure(
        width(len(gradient)), width(len(chords)), gradient, chords, is_linear, dilatations, widths
    )
    return dilatations, widths


@compiled
def _measure(
    axes: Width,
    pairs: Width,
    gradient: np.ndarray,
    chords: np.ndarray,
    is_linear: bool,
    dilatations: np.ndarray,
    widths: np.ndarray,
) -> None:
    dim = len(axes)
    for cell in range(len(widths)):
        strain = (
            _strain(dim, gradient, cell, 0, 0, is_linear),
            _strain(dim, gradient, cell, 1, 1, is_linear),
            _strain(dim, gradient, cell, 2, 2, is_linear),
            _strain(dim, gradient, cell, 0, 1, is_linear),
            _strain(dim, gradient, cell, 0, 2, is_linear),
            _strain(dim, gradient, cell, 1, 2, is_linear),
        )
        dilatations[cell] = strain[0] + strain[1] + strain[2]
        xx, yy, zz, xy, xz, yz = _projector(dim, strain)
        largest = 0.0
        for pair in range(len(pairs)):
            x = chords[pair, 0, cell]
            y = chords[pair, 1, cell] if dim > 1 else 0.0
            z = chords[pair, 2, cell] if dim > 2 else 0.0
            square = (
                xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z)
            )
            largest = max(largest, square)
        widths[cell] = np.sqrt(largest / (xx + yy + zz))


@inlined
def _strain(dim: int, gradient: np.ndarray, cell: int, a: int, b: int, is_linear: bool) -> float:
    if b >= dim:
        return 0.0
    twice = gradient[a, b, cell] + gradient[b, a, cell]
    for i in range(dim):
        twice += (not is_linear) * gradient[i, a, cell] * gradient[i, b, cell]
    # Ahead of a wave the squares of strains would be subnormal numbers, which are slow.
    return twice / 2 if abs(twice) > 1e-50 else 0.0


@inlined
def _projector(dim: int, strain: Symmetric) -> Symmetric:
    """A multiple of n n. Where no strain is the largest, it is a mean over those that are."""
    xx, yy, zz, xy, xz, yz = strain
    mean = (xx + yy + zz) / dim
    xx, yy, zz = xx - mean, (yy - mean) * (dim > 1), (zz - mean) * (dim > 2)
    # No eigenvalue is below minus this, and below 3D the least is just that.
    shift = np.sqrt((xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)) * (1 - 1 / dim))
    shift += 1e-9 * abs(mean) + 1e-100
    s = 1 / shift
    result = 1 + s * xx, (1 + s * yy) * (dim > 1), (1 + s * zz) * (dim > 2), s * xy, s * xz, s * yz
    return _squared(_squared(result)) if dim > 2 else result


@inlined
def _squared(tensor: Symmetric) -> Symmetric:
    xx, yy, zz, xy, xz, yz = tensor
    return (
        xx * xx + xy * xy + xz * xz,
        xy * xy + yy * yy + yz * yz,
        xz * xz + yz * yz + zz * zz,
        xx * xy + xy * yy + xz * yz,
        xx * xz + xy * yz + xz * zz,
        xy * xz + yy * yz + yz * zz,
    )
