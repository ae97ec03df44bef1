"""Dirichlet constraints on named groups."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_incident_entities

from ..forms.constraints import VALUE, VolumeConstraint, takes_constant
from ..runtime.checks import is_number
from ..runtime.parallel import anywhere, require_finite
from .groups import Members


def group_constraint(
    value: Any, V: fem.FunctionSpace, mesh: Mesh, members: Members, name: str
) -> fem.DirichletBC:
    """A constraint on a group's nodes, and on its facets and cells that lie among them."""
    if not (isinstance(V, fem.FunctionSpace) and V.mesh is mesh):
        raise ValueError("V is no space on the domain's mesh. Build it on domain.mesh.")
    topology, dim = mesh.topology, mesh.topology.dim
    entities = {0: members.vertices}
    is_member = np.zeros(topology.index_map(0).size_local + topology.index_map(0).num_ghosts, bool)
    is_member[members.vertices] = True
    for own_dim, own in (dim - 1, members.facets), (dim, members.cells):
        topology.create_connectivity(own_dim, 0)
        links = topology.connectivity(own_dim, 0)
        vertices = links.array.reshape(links.num_nodes, -1 if links.num_nodes else 0)
        entities[own_dim] = np.union1d(
            entities.get(own_dim, own[:0]), own[is_member[vertices[own]].all(axis=1)]
        )
    for own_dim in entities:
        topology.create_connectivity(own_dim, dim)

    def dofs_on(space: Any) -> np.ndarray:
        found = [fem.locate_dofs_topological(space, *pair) for pair in entities.items()]
        return np.unique(np.concatenate(found, axis=-1), axis=-1)

    if not anywhere(mesh.comm, len(dofs := dofs_on(V)) > 0):
        raise ValueError(f"The group {name!r} holds no dof of V. On DG, name a group of cells.")
    shape = tuple(V.value_shape)
    is_numbers = is_number(value) or (
        isinstance(value, tuple | list | np.ndarray)
        and all(map(is_number, value))
        and np.shape(value) == shape
    )
    if is_numbers and takes_constant(V, shape):
        require_finite(mesh.comm, np.asarray(value, float), VALUE)
        return fem.dirichletbc(
            fem.Constant(mesh, np.broadcast_to(value, shape).astype(float)), dofs, V
        )
    cells = compute_incident_entities(topology, members.vertices, 0, dim)
    cells = np.sort(cells[cells < topology.index_map(dim).size_local])
    return VolumeConstraint(
        value, V, cells, lambda space: dofs_on(space if space == V else (V, space))
    )
