"""Averages over the part of a ball that no wall hides, summed point by point."""

import numpy as np
from scipy import sparse

from ..kernels import Kernel
from ..lattice.sampling import Samples
from ..lattice.tiles import Tile
from ..search.walls import cast


def rows_in_sight(
    tile: Tile, kernel: Kernel, source: Samples, x: np.ndarray, cells: np.ndarray, columns: int
) -> tuple[np.ndarray, sparse.csr_array]:
    """Whether a wall hides a part of each place's ball, and the rows that average for those.

    Args:
        source: From the nodes to the tile's points.
        x: The places, each moved off the boundary into the body.
        cells: The source cell that each is in, or on the boundary of.
        columns: How many nodes there are.
    """
    near = tile.near
    lattice = tile.lattice
    dim = near.geometry.cell.dim
    grid = tile.grid.reshape(tile.shape[::-1]).T
    reach = kernel.horizon + 2.5 * lattice.spacing  # That of the FFT with its spline.
    is_shaded = np.zeros(len(x), bool)
    rows = [sparse.csr_array((0, columns))]
    for index in np.flatnonzero(np.isin(cells, near.shaded)):
        eye = x[index]
        first, last = lattice.box(eye + np.outer([-1, 1], np.arange(3) < dim) * reach) - tile.lower
        points = grid[tuple(map(slice, first.clip(0), last + 1))].ravel()
        points = points[points < len(tile.slots)]
        offsets = (tile.positions(points) - eye)[:, :dim]
        radii = np.linalg.norm(offsets, kernel.norm, axis=1)
        # A point on the ball's edge counts in part, and one at its centre as one beside it.
        shares = np.clip((kernel.horizon - radii) / lattice.spacing + 0.5, 0, 1)
        clipped = radii.clip(lattice.spacing / 3, kernel.horizon)
        weights = shares * kernel(np.outer(clipped, np.eye(dim)[0]))
        rays = np.vstack([offsets, -offsets[::-1]])
        is_hidden = (
            cast(near.geometry.cell.widths, near.shadows, eye[None], rays)[0, : len(points)] > 1
        )
        is_shaded[index] = is_hidden[radii < reach].any()
        if is_shaded[index]:
            entries = (weights * ~is_hidden)[:, None] * source.basis[points]
            if not entries.sum() > 0:
                raise ValueError(
                    f"A part of the mesh near {near.geometry.in_space(eye[None, :dim])[0]} is too "
                    "thin for the lattice to average over. Refine the rest, or leave boundary out."
                )
            dofs, which = np.unique(source.dofs[points], return_inverse=True)
            row = np.bincount(which.ravel(), entries.ravel()) / entries.sum()
            rows.append(sparse.csr_array((row, dofs, [0, len(row)]), (1, columns)))
    return is_shaded, sparse.vstack(rows, "csr")
