"""The periods of a mesh whose topology is joined across seams, while its geometry is cut open."""

import itertools
import math

import basix
import numpy as np
from dolfinx import common, la
from dolfinx.mesh import Mesh

from ..runtime.parallel import anywhere

_ALIKE = 1e-7  # In the mesh's width, how far apart two places may be that are meant to be one.


def periods_of(mesh: Mesh, order: list[int]) -> tuple[np.ndarray, float]:
    """A row for each translation that spans the seams, and how far those miss them. Collective.

    Args:
        order: The places of a cell's vertices among its nodes.
    """
    topology, comm, dim = mesh.topology, mesh.comm, mesh.topology.dim
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    if mesh.geometry.index_map().size_global == topology.index_map(0).size_global:
        return np.empty((0, x.shape[1])), 0.0
    owned, sides = (
        topology.index_map(dim).size_local,
        np.array(basix.topology(mesh.basix_cell())[dim - 1]),
    )
    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, len(sides))[:owned]
    vertices = topology.connectivity(dim, 0).array.reshape(-1, len(order))[:owned]
    nodes = mesh.geometry.dofmaps[0][:owned, order]
    # Only a vertex with several places can be on a seam.
    is_split = _has_several_nodes(mesh, vertices, nodes)
    near = np.flatnonzero(is_split @ np.ones(len(order), bool))
    cells, which = np.nonzero(is_split[near][:, sides].all(axis=2))
    cells, width = near[cells], max(comm.allgather(np.abs(x).max(initial=0)))
    numbers = topology.index_map(0).local_to_global(vertices[cells[:, None], sides[which]].ravel())
    in_order = np.take_along_axis(
        sides[which], numbers.reshape(len(cells), sides.shape[1]).argsort(axis=1), axis=1
    )
    corners = x[nodes[cells[:, None], in_order]].reshape(len(cells), sides.shape[1] * x.shape[1])
    both = _sums(
        topology.index_map(dim - 1),
        facets[cells, which],
        np.column_stack([corners, np.ones(len(cells))]),
    )
    steps = (both[:, :-1] - 2 * corners)[both[:, -1] == 2].reshape(-1, sides.shape[1], x.shape[1])
    steps = steps[np.abs(steps).max(axis=(1, 2), initial=0) > _ALIKE * width]

    distinct = np.unique(np.rint(steps[:, 0] / (_ALIKE * width)), axis=0, return_index=True)[1]
    periods = _basis(np.concatenate(comm.allgather(steps[distinct[: 3**dim * 2**dim], 0])))
    multiples = np.rint(steps @ np.linalg.pinv(periods))
    misses = np.abs(steps - multiples[:, :1] @ periods).max(initial=0)
    if anywhere(comm, misses > _ALIKE * width):
        raise ValueError(
            "The mesh is joined across a seam by a turn or a reflection. Only translations are "
            "supported, so mesh the whole of the part."
        )
    return periods, max(comm.allgather(misses))


def _has_several_nodes(mesh: Mesh, vertices: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For each corner of some cells, whether other cells have another node there. Collective."""
    of_vertices, of_nodes = mesh.topology.index_map(0), mesh.geometry.index_map()
    ones = np.ones((*nodes.shape, 1))
    return (_sums(of_vertices, vertices, ones) != _sums(of_nodes, nodes, ones))[..., 0]


def _sums(index_map: common.IndexMap, entities: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each of some entities, the sum of all ranks' rows at it. Collective."""
    vector = la.vector(index_map, rows.shape[-1])
    sums = vector.array.reshape(-1, rows.shape[-1])
    for axis, column in enumerate(sums.T):
        column[:] = np.bincount(entities.ravel(), rows[..., axis].ravel(), len(sums))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return sums[entities]


def _basis(steps: np.ndarray) -> np.ndarray:
    """The shortest of some steps that are independent."""
    basis = steps[:0]
    for step in steps[np.argsort(np.linalg.norm(steps, axis=1), kind="stable")]:
        rest = step - step @ np.linalg.pinv(basis) @ basis
        if np.linalg.norm(rest) > 1e-4 * np.linalg.norm(step):
            basis = np.vstack([basis, step])
    return basis


def images(periods: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The sums of periods that are no longer along any axis than these distances. 0 comes first."""
    most = np.floor(distances @ np.abs(np.linalg.pinv(periods)) + 1e-9).astype(int)
    multiples = sorted(itertools.product(*(range(-n, n + 1) for n in most)), key=np.count_nonzero)
    shifts = np.reshape(multiples, (len(multiples), len(periods))) @ periods
    return shifts[(np.abs(shifts) <= distances * (1 + 1e-9)).all(axis=1)]


def image_count(periods: np.ndarray, reach: float) -> float:
    """About how many copies of a periodic body lie within reach of it, itself included."""
    return math.prod(1 + 2 * reach / np.linalg.norm(periods, axis=1))
