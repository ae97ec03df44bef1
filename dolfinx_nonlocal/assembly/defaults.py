"""Chooses the default quadrature for a mesh, and warns of settings that do not suit it."""

import dataclasses
import itertools
import math

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from ..kernels import GaussianKernel, Kernel
from ..quadrature import Quadrature
from ..runtime.checks import warn
from ..runtime.parallel import exchange
from ..search.cells import Geometry
from .sizing import check_memory

# Chosen by measurement; see docs/performance.md.
_OUTER = {"interval": 79, "triangle": 8, "quadrilateral": 7, "tetrahedron": 2, "hexahedron": 5}
# By dimension: the inner grid's points across a typical cell, and its least points per radius.
_INNER = {1: (2, 4), 2: (1.5, 3), 3: (1.5, 3)}
_FINE_SHARE = 0.25  # Of the body around any point, what cells finer than the grid may fill.


def complete(
    V: fem.FunctionSpace, quadrature: Quadrature, kernel: Kernel, geometry: Geometry
) -> Quadrature:
    """The quadrature with its defaults filled in, the same on any number of ranks."""
    comm = V.mesh.comm
    if quadrature.outer == "exact" and not geometry.is_affine:
        raise ValueError(
            "outer='exact' needs affine cells, but this mesh has quadrilaterals or hexahedra that "
            "are not parallelograms or parallelepipeds. Use a Gauss degree, or mesh with simplices."
        )
    if kernel.horizon < 1e4 * geometry.round_off:
        raise ValueError(
            f"The horizon {kernel.horizon:g} is lost in the round-off of the mesh's coordinates. "
            f"Use one above {1e4 * geometry.round_off:.1g}, or a local UFL form."
        )
    # δ/h in sixteenths, which can be tallied exactly.
    ratios = np.rint(16 * np.minimum(kernel.horizon / geometry.sizes, 2**20)) / 16
    inner, (density, least) = quadrature.inner, _INNER[geometry.cell.dim]
    if inner is None:
        typical = _quantile(comm, ratios, 0.5 + 1e-9, geometry.volumes)
        inner = max(math.floor(density * typical + 0.6), least)
        if isinstance(kernel, GaussianKernel):
            inner = max(inner, math.ceil(kernel.horizon / kernel.width))
    needs = np.floor(ratios + 0.75)
    needed = int(_quantile(comm, needs, 0.99, np.ones(len(needs))))
    if needed > inner:
        needed = min(
            needed, _needed_locally(comm, geometry, kernel.horizon, np.maximum(needs, inner))
        )
    outer = _OUTER[geometry.cell.type.name] if quadrature.outer is None else quadrature.outer
    chosen = dataclasses.replace(
        quadrature, outer=outer, inner=quadrature.inner or max(inner, needed)
    )
    check_memory(V, kernel, chosen, geometry)
    if quadrature.inner is not None and inner < needed:
        cure = f"Raise Quadrature.inner to {needed} or more, or leave it at None."
        try:
            check_memory(V, kernel, dataclasses.replace(chosen, inner=needed), geometry)
        except MemoryError:
            cure = (
                "A fine enough grid would not fit in memory: use larger cells or a smaller horizon."
            )
        warn(
            f"The inner grid is coarser than the mesh: its spacing δ/inner is "
            f"{kernel.horizon / inner:.3g}, and the small cells measure about "
            f"{kernel.horizon / needed:.2g}, so the solution may oscillate. {cure}"
        )
    if V.ufl_element().discontinuous and not isinstance(outer, str):
        _warn_of_loose_cells(comm, outer, kernel, geometry)
    return chosen


def _quantile(comm: MPI.Comm, values: np.ndarray, fraction: float, weights: np.ndarray) -> float:
    """A quantile of values that are spread over the ranks, and of which few are distinct."""
    distinct, which = np.unique(values, return_inverse=True)
    tallies = comm.allgather((distinct, np.bincount(which, weights)))
    distinct, totals = (np.concatenate(part) for part in zip(*tallies, strict=True))
    return float(np.quantile(distinct, fraction, weights=totals, method="inverted_cdf"))


def _needed_locally(comm: MPI.Comm, geometry: Geometry, horizon: float, needs: np.ndarray) -> int:
    """The least `inner` that resolves most of the body in every window 1.5 δ wide.

    An oscillation escapes the bonds only if nearly all of them end in cells that can hold it.
    """
    dim, centres = geometry.cell.dim, geometry.nodes[geometry.vertices].mean(axis=1)
    lower = np.min(comm.allgather(centres.min(axis=0, initial=math.inf)), axis=0)
    boxes = np.floor((centres - lower) / (horizon / 2) + 0.382).astype(np.int64)
    # A hash, which wraps round, and in which neighbours are a fixed step apart.
    strides = np.array([1, 0x2545F4914F6CDD1D, 0x1B873593CC9E2D51])[:dim]
    keys, needs, volumes = _tally(boxes @ strides, needs, geometry.volumes)
    steps = np.array(list(itertools.product((0, -1, 1), repeat=dim))) @ strides
    rows = [np.add.outer(steps, keys).ravel(), *(np.tile(a, len(steps)) for a in (needs, volumes))]
    rows.append(np.arange(len(rows[0])) < len(keys))  # Whether they are in the window's middle.
    order = np.argsort(rows[0] % comm.size)
    counts = np.bincount(rows[0] % comm.size, minlength=comm.size)
    _, (keys, needs, volumes, central) = exchange(comm, counts, [row[order] for row in rows])

    counted = np.isin(keys, keys[central])
    keys, needs, volumes = _tally(keys[counted], needs[counted], volumes[counted])
    window = np.unique(keys, return_inverse=True)[1]
    # Each window's shares add up to 1, from its coarsest cells to its finest.
    shares = volumes / np.bincount(window, volumes)[window]
    as_fine = window + 1 - np.cumsum(shares) + shares
    return int(comm.allreduce(needs[as_fine > _FINE_SHARE + 1e-6].max(initial=1), MPI.MAX))


def _tally(keys: np.ndarray, needs: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct pairs of a key and a need, sorted, with their total volumes."""
    order = np.lexsort((needs, keys))
    keys, needs, is_new = keys[order], needs[order], np.ones(len(order), bool)
    is_new[1:] = (keys[1:] != keys[:-1]) | (needs[1:] != needs[:-1])
    return (
        keys[is_new],
        needs[is_new],
        np.bincount(np.cumsum(is_new) - 1, volumes[order]).astype(float),
    )


def _warn_of_loose_cells(comm: MPI.Comm, degree: int, kernel: Kernel, geometry: Geometry) -> None:
    """Warns if too few Gauss points are close enough to a facet to tie DG cells together."""
    cell = geometry.cell
    points, _ = basix.make_quadrature(cell.type, degree)
    gap = (cell.facets[0] + points @ cell.facets[1:]).min()
    least = np.clip(3 * gap, 0.15 if cell.dim == 1 else 0.3, 0.5)
    large = geometry.volumes[kernel.horizon < least * geometry.sizes].sum()
    if comm.allreduce(large) > 0.25 * comm.allreduce(geometry.volumes.sum()):
        exact = "Quadrature(outer='exact') if there is no k(x, y), " * geometry.is_affine
        warn(
            f"The horizon is below {least:.2g} of the cell size, so few Gauss points reach the "
            "next cell, and a DG solution is unreliable. "
            f"Use {exact}a finer mesh, or the continuous space ('Lagrange', 1)."
        )
