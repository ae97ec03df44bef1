"""Chooses the default quadrature, and refuses what cannot fit in memory."""

import collections
import dataclasses
import math

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from ..kernels import GaussianKernel, Kernel
from ..quadrature import Quadrature
from ..runtime.checks import warn
from ..runtime.memory import memory_limits
from ..search.cells import Geometry

# Chosen by measurement; see docs/performance.md.
_OUTER = {"interval": 79, "triangle": 8, "quadrilateral": 7, "tetrahedron": 2, "hexahedron": 5}
# By dimension: the inner grid's points across a typical cell, and its least points per radius.
_INNER = {1: (2, 4), 2: (1.5, 3), 3: (1.5, 3)}


def complete(
    comm: MPI.Comm, quadrature: Quadrature, kernel: Kernel, geometry: Geometry
) -> Quadrature:
    """The quadrature with its defaults filled in, the same on any number of ranks."""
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
    ratios = np.rint(16 * np.minimum(kernel.horizon / geometry.sizes, 2**30))
    typical, small = (q / 16 for q in _quantiles(comm, ratios, [0.5, 0.99]))
    needed, (density, least) = math.floor(small + 0.75), _INNER[geometry.cell.dim]
    inner = quadrature.inner
    if inner is None:
        inner = max(math.floor(density * typical + 0.6), needed, least)
        if isinstance(kernel, GaussianKernel):
            inner = max(inner, math.ceil(kernel.horizon / kernel.width))
    elif inner < needed:
        warn(
            f"The inner grid is coarser than the mesh: its spacing δ/inner is "
            f"{kernel.horizon / inner:.3g}, and the small cells measure "
            f"{kernel.horizon / small:.3g}, so the solution may oscillate. "
            f"Raise Quadrature.inner to {needed} or more, or leave it at None."
        )
    outer = _OUTER[geometry.cell.type.name] if quadrature.outer is None else quadrature.outer
    return dataclasses.replace(quadrature, outer=outer, inner=inner)


def warn_of_loose_cells(
    comm: MPI.Comm, quadrature: Quadrature, kernel: Kernel, geometry: Geometry
) -> None:
    """Warns if too few Gauss points are close enough to a facet to tie DG cells together."""
    cell = geometry.cell
    if isinstance(quadrature.outer, str):
        return
    points, _ = basix.make_quadrature(cell.type, quadrature.outer)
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


def _quantiles(comm: MPI.Comm, values: np.ndarray, fractions: list[float]) -> list[int]:
    """Quantiles of whole numbers that are spread over the ranks."""
    tallies = comm.allgather(np.unique(values, return_counts=True))
    distinct, counts = (np.concatenate(part) for part in zip(*tallies, strict=True))
    return [int(q) for q in np.quantile(distinct, fractions, weights=counts, method="inverted_cdf")]


def _ball_volume(kernel: Kernel, dim: int) -> float:
    """The volume of the kernel's ball, for a radius of one."""
    return (2 * math.gamma(1 + 1 / kernel.norm)) ** dim / math.gamma(1 + dim / kernel.norm)


def estimate_entries(V: fem.FunctionSpace, kernel: Kernel, geometry: Geometry) -> float:
    """About how many pairs of dofs this rank's cells couple, if the mesh is even within a ball."""
    cell, dofs = geometry.cell, V.dofmap.index_map.size_global
    per_cell = dofs / V.mesh.topology.index_map(cell.dim).size_global
    h = (geometry.volumes / cell.volume) ** (1 / cell.dim)
    cells = _ball_volume(kernel, cell.dim) * (kernel.horizon + h) ** cell.dim / geometry.volumes
    return per_cell * float(np.minimum(per_cell * cells, dofs).sum())


def _sampled_entries(V: fem.FunctionSpace, kernel: Kernel, geometry: Geometry) -> float:
    """A likely upper bound on all ranks' pairs, from a sample. It holds on graded meshes too."""
    mesh, dim = V.mesh, geometry.cell.dim
    share = min(1, 1500 / mesh.topology.index_map(dim).size_global)
    chosen = np.flatnonzero(
        np.random.default_rng(mesh.comm.rank).random(len(geometry.sizes)) < share
    )
    centres = geometry.nodes[geometry.vertices[chosen]].mean(axis=1)
    sample = np.vstack(mesh.comm.allgather(np.column_stack([centres, geometry.sizes[chosen]])))
    distances = np.linalg.norm(sample[:, None, :dim] - sample[:, :dim], kernel.norm, axis=2)
    hits = np.count_nonzero(distances < kernel.horizon + sample[:, dim]) - len(sample)
    fraction = min(1, (hits + 4 * math.sqrt(hits) + 10) / len(sample) ** 2)
    return fraction * V.dofmap.index_map.size_global**2


def check_memory(
    V: fem.FunctionSpace, kernel: Kernel, quadrature: Quadrature, geometry: Geometry
) -> None:
    """Raises on every rank if the assembly would outgrow the memory of any machine."""
    comm, cell = V.mesh.comm, geometry.cell
    assert quadrature.inner is not None
    # Bytes for each of the grid's points: its moments, and one cell's bonds or overlaps.
    outer = 100
    if quadrature.outer != "exact":
        outer = len(basix.make_quadrature(cell.type, quadrature.outer)[1])
    rule = (2.0 * quadrature.inner) ** cell.dim * (2000 + 100 * outer)
    matrix = 12 * V.dofmap.index_map_bs**2 * estimate_entries(V, kernel, geometry)
    ranks, total = comm.allgather((matrix, memory_limits())), comm.allreduce(matrix)

    def excess(scale: float) -> tuple[float, float]:
        needs: dict[tuple[str, int], float] = collections.defaultdict(float)
        for size, limits in ranks:
            for shared in limits.items():
                # The rows, their transpose and their sum exist side by side.
                needs[shared] += 3 * scale * size + rule
        name, limit = max(needs, key=lambda shared: needs[shared] / max(shared[1], 1))
        return needs[name, limit], limit

    needed, limit = excess(1)
    if needed > limit:
        sampled = 12 * V.dofmap.index_map_bs**2 * _sampled_entries(V, kernel, geometry)
        needed, limit = excess(min(1, sampled / total))
        if needed > limit:
            ratio = kernel.horizon / comm.allreduce(geometry.sizes.min(initial=math.inf), MPI.MIN)
            raise MemoryError(
                f"With δ/h up to {ratio:.3g} and inner={quadrature.inner}, the matrix would take "
                f"about {min(total, sampled) / 1e9:.3g} GB, and assembling it {needed / 1e9:.3g} "
                f"GB of memory where the limit is {limit / 1e9:.3g} GB. Use a smaller horizon "
                "or inner, a coarser mesh, or more machines."
            )
