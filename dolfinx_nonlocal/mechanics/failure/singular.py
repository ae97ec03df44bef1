"""Where the elastic stress may grow without bound as the cells get smaller."""

import numpy as np
from dolfinx import fem

from ...forms.constraints import constrained_dofs, constraint_list
from ...runtime.entities import cell_values, node_sums
from ...search.boundary import outer_facets
from ...search.cells import Geometry, survey
from ...search.walls import unit_normals
from .specimen import Model


def orders(model: Model, moduli: np.ndarray) -> np.ndarray:
    """For each owned cell, the largest p for which its stress may grow as 1/h^p. Collective.

    That is 1/2 at a crack, at a constraint and between two moduli, and less at a blunt notch.
    """
    V = model.fracture.function_space
    body = survey(V.mesh)
    nodes = V.dofmap.list[body.cells]
    is_held = constrained_dofs(V, constraint_list(V, model.keywords.get("bcs")))
    is_held = is_held.reshape(-1, body.cell.dim).any(axis=1)
    is_held = np.pad(is_held, (0, V.dofmap.index_map.num_ghosts))
    means = node_sums(V, body.cells, moduli) / node_sums(V, body.cells, moduli**0)
    marks = is_held[nodes] | ~np.isclose(means[nodes], moduli[:, None], atol=0)
    marks |= cell_values(model.fracture.damage, body.cells)[:, None] > 0
    # Williams's order for a corner that is re-entrant by a small angle.
    nodal = np.minimum(2 / np.pi * _re_entrant_angles(V, body), 0.5)
    nodal[node_sums(V, body.cells, 1.0 * marks) > 0] = 0.5
    return nodal[nodes].max(axis=1, initial=0)


def _re_entrant_angles(V: fem.FunctionSpace, body: Geometry) -> np.ndarray:
    """About how far the boundary turns away from the body at each node."""
    cells, vertices = outer_facets(V.mesh, body)
    dim = body.cell.dim
    corners = np.pad(body.nodes[body.vertices[cells]], [(0, 0), (0, 0), (0, 3 - dim)])
    faces = np.take_along_axis(corners, vertices[..., None], axis=1)
    inward = unit_normals(faces[:, 1:dim] - faces[:, :1], corners.mean(axis=1) - faces[:, 0])

    def at_nodes(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((*body.vertices.shape, 3))
        np.add.at(sums, (cells[:, None], vertices), values)
        return np.column_stack([node_sums(V, body.cells, sums[..., axis]) for axis in range(3)])

    counts = at_nodes(np.ones(3))[:, 0]
    normals, spokes = at_nodes(inward[:, None]), at_nodes(faces.mean(axis=1, keepdims=True) - faces)
    cosines = np.linalg.norm(normals, axis=1) / counts.clip(1)
    is_convex = (normals * spokes).sum(axis=1) > 1e-6 * np.linalg.norm(spokes, axis=1)
    return 2 * np.arccos(cosines.clip(max=1)) * (counts > 0) * ~is_convex
