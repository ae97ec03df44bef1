"""Finds the point loads and supports, whose own stresses are not to draw the crack."""

import numpy as np
from dolfinx import fem, la

from ...forms.constraints import constrained_dofs, constraint_list
from ...forms.load import Load
from ...runtime.entities import node_sums
from ...runtime.parallel import collective
from ...search.boundary import outer_facets
from ...search.cells import survey
from ..contact.obstacle import Obstacle
from .places import Balls
from .specimen import Model

_SPREAD = 2.0  # In 2D, a force P has spread to under a sixth of the strength σ at this times P/σ.
_TOUCHING = 0.02  # In cells, the gap up to which a node counts as on an obstacle.


def point_forces(model: Model, strength: float, largest: float) -> Balls:
    """Around each, the ball in which its own stress nears the strength, in the model's state.

    A force is a point force if it acts on no whole facet or cell. Collective.

    Args:
        largest: The largest radius.
    """
    V, problem = model.fracture.function_space, model.problem
    dim, owned = V.mesh.topology.dim, V.dofmap.index_map.size_local
    body = survey(V.mesh)
    nodes = V.dofmap.list[body.cells]
    cells, vertices = outer_facets(V.mesh, body)
    x = V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]

    def is_alone(is_marked: np.ndarray) -> np.ndarray:
        marks = la.vector(V.dofmap.index_map)
        marks.array[:owned] = is_marked
        marks.scatter_forward()
        covered = 1.0 * marks.array[nodes].all(axis=1, keepdims=True) * np.ones(nodes.shape)
        is_whole = marks.array[nodes[cells[:, None], vertices]].all(axis=1)
        covered[cells[is_whole, None], vertices[is_whole]] = 1
        return is_marked & (node_sums(V, body.cells, covered)[:owned] == 0)

    loads = Load(V, model.keywords.get("L"), "L", model.keywords.get("entity_maps")).assemble(None)
    forces = np.linalg.norm(loads.reshape(-1, dim), axis=1)
    forces *= is_alone(forces > 0)
    for bc in constraint_list(V, model.keywords.get("bcs")):
        is_held = is_alone(constrained_dofs(V, [bc]).reshape(-1, dim).any(axis=1))
        forces += is_held * _share(V, problem.reaction(bc), is_held)
    for obstacle in np.atleast_1d(model.keywords.get("obstacles", ())):
        is_on = touching(model, obstacle)
        places = np.concatenate(V.mesh.comm.allgather(x[:owned][is_on]))
        if np.sort(np.ptp(places, axis=0))[1] < largest:  # A point, or in 3D a line.
            forces += is_on * _share(V, problem.reaction(obstacle), is_on)
    radii = np.minimum((_SPREAD * forces / strength) ** (1 / (dim - 1)), largest)
    is_felt = radii > 0.01 * largest
    # Few radii, which makes the search among them quick.
    rounded = largest / 2 ** (np.floor(2 * np.log2(largest / radii[is_felt])) / 2)
    return Balls(
        *(np.concatenate(V.mesh.comm.allgather(own)) for own in (x[:owned][is_felt], rounded))
    )


def touching(model: Model, obstacle: Obstacle) -> np.ndarray:
    """Whether each owned node is about as near to an obstacle as the nearest. Collective."""
    V = model.fracture.function_space
    body, owned = survey(V.mesh), V.dofmap.index_map.size_local
    sizes = node_sums(V, body.cells, body.lengths) / node_sums(V, body.cells, body.lengths**0)
    x = V.tabulate_dof_coordinates()[:owned]
    x[:, body.axes] += model.problem.u.x.array.reshape(-1, V.dofmap.bs)[:owned] - obstacle.shift
    with collective(V.mesh.comm):
        gaps = obstacle.gaps(x, body.axes, 1e-6 * body.extents.max())[0]
    return gaps < min(V.mesh.comm.allgather(gaps.min(initial=np.inf))) + _TOUCHING * sizes[:owned]


def _share(V: fem.FunctionSpace, force: float | np.ndarray, nodes: np.ndarray) -> float:
    return float(np.linalg.norm(force)) / max(V.mesh.comm.allreduce(int(nodes.sum())), 1)
