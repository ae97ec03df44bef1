"""Pictures for the demos. Values are gathered to rank 0, which suits small meshes only."""

import itertools
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem
from matplotlib.collections import PolyCollection
from matplotlib.tri import Triangulation

PIECES = 1e5  # About how many flat triangles a coloured picture has.

plt.switch_backend("agg")
plt.rcParams["axes.formatter.limits"] = -3, 4  # Longer tick labels would run into each other.


def gather_cells(
    u: fem.Function, chosen: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """On rank 0, the corners of all ranks' cells, or of those chosen, and u at the corners."""
    V = u.function_space
    owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    cells = np.arange(owned) if chosen is None else chosen
    nodes = V.mesh.geometry.dofmaps[0][cells]
    dofs = np.broadcast_to(V.dofmap.list[cells], nodes.shape)  # ("DG", 0) has one for all corners.
    local = V.mesh.geometry.x[nodes], u.x.array.reshape(-1, *V.value_shape)[dofs]
    corners, values = zip(*(V.mesh.comm.gather(local) or [local]), strict=True)
    return np.concatenate(corners), np.concatenate(values)


def line(u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """The graph of a function on an interval, jumps included."""
    corners, values = gather_cells(u)
    order = np.argsort(corners[:, :, 0].mean(axis=1))
    return corners[order, :, 0].ravel(), values[order].ravel()


def section(corners: np.ndarray, values: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """The triangles in which 3D cells meet a plane of constant z, and the values on them."""
    size = corners.shape[1]
    pairs = itertools.combinations(range(size), 2)
    i, j = np.array([(i, j) for i, j in pairs if size == 4 or (i ^ j).bit_count() == 1]).T
    cut = (corners[..., 2].min(axis=1) <= z) & (z < corners[..., 2].max(axis=1))
    pieces = []
    for cell in np.dstack([corners, values])[cut]:
        crossing = (cell[i, 2] <= z) != (cell[j, 2] <= z)
        a, b = cell[i[crossing]], cell[j[crossing]]
        points = a + (z - a[:, 2:3]) / (b - a)[:, 2:3] * (b - a)
        ring = points[np.argsort(np.arctan2(*(points - points.mean(axis=0)).T[:2]))]
        pieces += [ring[[0, k, k + 1]] for k in range(1, len(ring) - 1)]
    joined = np.reshape(pieces, (-1, 3, 4))
    return joined[..., :3], joined[..., 3]


def triangles(corners: np.ndarray, *values: np.ndarray) -> tuple:
    """A triangulation of cells that share no nodes, and the values on it."""
    pattern = [[0, 1, 2]] if corners.shape[1] == 3 else [[0, 1, 2], [1, 2, 3]]
    x = corners[:, pattern].reshape(-1, 3)
    grid = Triangulation(x[:, 0], x[:, 1], np.arange(len(x)).reshape(-1, 3))
    return grid, *(array[:, pattern].ravel() for array in values)


def colour(axis: plt.Axes, corners: np.ndarray, values: np.ndarray, **options) -> plt.Artist:
    """Colours 2D cells by values at their corners."""
    grid, values = triangles(corners, values)
    # Flat pieces, since Matplotlib's smooth shading mixes colours that are not on the colour bar.
    n = int(np.clip(np.sqrt(PIECES / max(len(grid.triangles), 1)), 1, 24))
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(n) for j in range(n - i)]
    down = [[(i + 1, j + 1), (i + 1, j), (i, j + 1)] for i in range(n) for j in range(n - i - 1)]
    steps = np.array(up + down) / n
    weights = np.concatenate([1 - steps.sum(axis=2, keepdims=True), steps], axis=2)
    data = np.column_stack([grid.x, grid.y, values]).reshape(-1, 1, 3, 3)
    pieces = (weights @ data).reshape(-1, 3, 3)
    limits = options.pop("vmin", values.min()), options.pop("vmax", values.max())
    shown = PolyCollection(
        pieces[..., :2],
        array=pieces[..., 2].mean(axis=1),
        clim=limits,
        antialiased=False,
        linewidth=0,
        **options,
    )
    axis.add_collection(shown)
    axis.autoscale(tight=True)
    axis.set_aspect("equal")
    axis.locator_params(nbins=5)
    return shown


def save(figure: plt.Figure, path: Path) -> None:
    """Writes a picture from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100, bbox_inches="tight")
        print(f"Wrote {path}", flush=True)
    plt.close(figure)
