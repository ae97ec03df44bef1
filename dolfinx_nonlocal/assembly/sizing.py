"""Estimates the memory and the time of an assembly, and refuses what would take too much."""

import collections
import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..kernels import Kernel
from ..quadrature import Quadrature
from ..runtime.memory import memory_limits
from ..search.cells import Geometry
from ..search.periods import image_count

_LONGEST = 4 * 3600.0  # The seconds that one rank may spend on one assembly.
_LONGEST_IF_WIDE = 5.0  # The same if the horizon is wider than the body, as in a wrong unit.
_MANY_PERIODS = 4
_PER_COPY = 500  # The bytes of a cell in the halo.
FEW_ENTRIES = 2e6  # A matrix with fewer entries is cheap anyway.
PER_LATTICE_BOND = 1e-9  # Rough seconds.
_PER_LOST_BOND = 3e-7  # On the lattice, to find what a boundary takes of it.

type Reaches = float | np.ndarray | None  # Each cell's horizon, if it is not the kernel's.


def _ball_volume(kernel: Kernel, dim: int) -> float:
    """The volume of the kernel's ball, for a radius of one."""
    return (2 * math.gamma(1 + 1 / kernel.norm)) ** dim / math.gamma(1 + dim / kernel.norm)


def estimate_entries(
    V: fem.FunctionSpace, kernel: Kernel, geometry: Geometry, reaches: Reaches = None
) -> float:
    """About how many pairs of dofs this rank's cells couple, if the mesh is even within a ball."""
    radii = kernel.horizon if reaches is None else reaches
    cell = geometry.cell
    dofs = V.dofmap.index_map.size_global
    per_cell = dofs / V.mesh.topology.index_map(cell.dim).size_global
    h = geometry.lengths
    cells = _ball_volume(kernel, cell.dim) * (radii + h) ** cell.dim / geometry.volumes
    return per_cell * float(np.minimum(per_cell * cells, dofs).sum())


def _sampled_entries(V: fem.FunctionSpace, kernel: Kernel, geometry: Geometry) -> float:
    """A likely upper bound on all ranks' pairs, from a sample. It holds on graded meshes too."""
    mesh = V.mesh
    dim = geometry.cell.dim
    share = min(1, 1500 / mesh.comm.allreduce(len(geometry.cells)))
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
    V: fem.FunctionSpace,
    kernel: Kernel,
    geometry: Geometry,
    workspace: float,
    with_matrix: bool,
    reaches: Reaches = None,
) -> None:
    """Raises on every rank if a rule's workspace, in bytes, and its matrix outgrow some memory."""
    comm = V.mesh.comm
    # An entry is a double and a 32-bit column.
    matrix = 12 * V.dofmap.index_map_bs**2 * estimate_entries(V, kernel, geometry, reaches)
    total = comm.allreduce(matrix)
    workspace += (
        _PER_COPY * len(geometry.cells) * (image_count(geometry.periods, kernel.horizon) - 1)
    )

    def excess(scale: float) -> tuple[float, float]:
        # The rows, their transpose and their sum exist side by side.
        return _tightest(comm, 3 * scale * matrix * with_matrix + workspace)

    needed, limit = excess(1)
    if needed > limit:
        sampled = 12 * V.dofmap.index_map_bs**2 * _sampled_entries(V, kernel, geometry)
        needed, limit = excess(min(1, sampled / total))
        if needed > limit:
            ratio = horizon_ratio(comm, kernel, geometry)
            raise MemoryError(
                f"With δ/h up to {ratio:.3g}, the matrix would take "
                f"about {min(total, sampled) / 1e9:.3g} GB, and assembling it {needed / 1e9:.3g} "
                f"GB of memory where the limit is {limit / 1e9:.3g} GB. Use a smaller horizon "
                "or inner, a coarser mesh, or more machines. With Quadrature(outer='fft') or "
                "'lattice', a uniform coefficient and an iterative solver, LinearProblem "
                "needs no matrix at all: it applies the form by FFT."
            )


def require_time(comm: MPI.Comm, seconds: float, name: str, ratio: float, is_wide: bool) -> None:
    """Raises on every rank if some rank's work would take too long.

    Args:
        ratio: δ/h, for the message.
        is_wide: Whether the horizon is wider than the whole body.
    """
    seconds = comm.allreduce(seconds, MPI.MAX)
    if seconds > (_LONGEST_IF_WIDE if is_wide else _LONGEST):
        duration = f"{seconds:.0f} s" if seconds < 3600 else f"{seconds / 3600:.3g} hours"
        reason = ", and the horizon is wider than the whole body" if is_wide else ""
        raise ValueError(
            f"With δ/h = {ratio:.3g}, {name} would take about {duration}{reason}. Check that the "
            "horizon is in the mesh's units. If it is, use a coarser mesh or more ranks, or for "
            "diffusion Quadrature(outer='fft')."
        )


def ball_points(kernel: Kernel, quadrature: Quadrature, dim: int) -> float:
    """About how many points the ball's grid has."""
    assert quadrature.inner is not None
    return _ball_volume(kernel, dim) * float(quadrature.inner) ** dim


def lattice_bonds(kernel: Kernel, quadrature: Quadrature, geometry: Geometry) -> float:
    """About how many of the lattice's bonds start in this rank's cells."""
    assert quadrature.inner is not None
    dim = geometry.cell.dim
    spacing = kernel.horizon / quadrature.inner / (quadrature.samples or 2)
    return geometry.volumes.sum() / spacing**dim * ball_points(kernel, quadrature, dim)


def _exposed_share(kernel: Kernel, geometry: Geometry) -> float:
    """The share of the body's box that lies within the horizon of its boundary."""
    return 1 - np.maximum(1 - 2 * kernel.horizon / geometry.extents, 0).prod()


def horizon_ratio(comm: MPI.Comm, kernel: Kernel, geometry: Geometry) -> float:
    """δ/h for the smallest cell."""
    return kernel.horizon / comm.allreduce(geometry.sizes.min(initial=math.inf), MPI.MIN)


def is_wider_than_body(kernel: Kernel, geometry: Geometry) -> bool:
    """Whether the ball around any point holds all of the body's box, or many periods."""
    periods = _MANY_PERIODS if len(geometry.periods) else 1
    return bool(kernel.horizon > periods * np.linalg.norm(geometry.extents, kernel.norm))


def check_body(
    comm: MPI.Comm, kernel: Kernel, quadrature: Quadrature, geometry: Geometry, has_stubs: bool
) -> None:
    """Raises on every rank if laying out the bonds of a solid would take too much."""
    cell = geometry.cell
    ratio = horizon_ratio(comm, kernel, geometry)
    bonds = lattice_bonds(kernel, quadrature, geometry)
    exposed = _exposed_share(kernel, geometry) * has_stubs
    sites = len(geometry.cells) * (1 if cell.is_simplex else cell.size)
    # Two bits for each bond, and a few numbers for each stub while they are found.
    size = bonds / 4 + 28 * exposed * sites * ball_points(kernel, quadrature, cell.dim)
    require_room(comm, size, f"With δ/h = {ratio:.3g}, the body's bonds")
    # Finding the stable step takes some forty sums over all bonds.
    seconds = bonds * (40 * PER_LATTICE_BOND + exposed * _PER_LOST_BOND)
    is_wide = is_wider_than_body(kernel, geometry)
    require_time(comm, seconds, "laying out the body's bonds", ratio, is_wide)


def require_room(
    comm: MPI.Comm,
    size: float,
    name: str,
    cure: str = "Check that the horizon is in the mesh's units.",
) -> None:
    """Raises on every rank unless each has room for its size, in bytes."""
    needed, limit = _tightest(comm, size)
    if needed > limit:
        raise MemoryError(
            f"{name} would take {needed / 1e9:.3g} GB of memory where the limit is "
            f"{limit / 1e9:.3g} GB. {cure}"
        )


def require_room_for_box(
    comm: MPI.Comm, geometry: Geometry, spacing: float, reach: float, fields: int
) -> None:
    """Raises unless so many padded fields fit in memory, with their spectra and P."""
    slots = np.prod((geometry.extents + np.minimum(geometry.extents, reach)) / spacing + 2)
    points = comm.allreduce(geometry.volumes.sum()) / spacing**geometry.cell.dim
    needed = (16 + 32 * fields) * slots + (8 + 24 * geometry.cell.size) * points
    require_room(
        comm,
        needed / comm.size,
        f"The box of {slots:.3g} lattice points around the mesh",
        "It is as fine as the small cells, and spans the whole mesh: grade the mesh less, "
        "coarsen it, turn a slender part along an axis, or use more machines.",
    )


def require_room_for_grid(
    V: fem.FunctionSpace, geometry: Geometry, spacing: float, slots: float
) -> None:
    """Raises unless the FFT rule's padded box fits in memory, with S and the local matrices."""
    comm = V.mesh.comm
    dim = geometry.cell.dim
    per_cell = V.dofmap.index_map.size_global / V.mesh.topology.index_map(dim).size_global
    entries = per_cell * ((2 * geometry.lengths / spacing + 3) ** dim).sum()
    require_room(
        comm,
        64 * slots / comm.size + 12 * entries + 40 * geometry.vertices.size * geometry.cell.size,
        f"The grid of {slots:.3g} points around the body",
        "It is finer than the cells and the horizon, and spans the whole body: coarsen the mesh, "
        "turn a slender part along an axis, use a Gauss degree for outer, or use more machines.",
    )


def require_room_for_factors(A: PETSc.Mat, dim: int) -> None:
    """Raises unless the LU of a matrix on a mesh is likely to fit, by nested dissection."""
    size = A.getSize()[0]
    row = A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] / size
    separator = size ** (1 - 1 / dim) * row ** (1 / dim) / 2
    entries = min(size * row + 8 * separator**2 * math.log2(size / row + 1) ** (dim == 2), size**2)
    cure = "Choose an iterative solver in petsc_options, or use more machines."
    require_room(A.comm.tompi4py(), 16 * entries / A.comm.size, "A direct solver", cure)


def _tightest(comm: MPI.Comm, size: float) -> tuple[float, float]:
    """The need of the ranks that share the most strained limit, and that limit."""
    needs: dict[tuple[str, int], float] = collections.defaultdict(float)
    for own, limits in comm.allgather((size, memory_limits())):
        for shared in limits.items():
            needs[shared] += own
    name, limit = max(needs, key=lambda shared: needs[shared] / max(shared[1], 1))
    return needs[name, limit], limit
