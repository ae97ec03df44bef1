"""Finds the planes of symmetry along which a crack may run.

The model holds one face of such a crack. So the cells at the plane get half of its energy.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la

from ...forms.constraints import constrained_dofs, constraint_list
from ...runtime.entities import node_sums
from ...search.boundary import outer_facets
from ...search.cells import survey


def at_mirrors(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC] | None) -> np.ndarray:
    """For each axis, whether each owned cell touches a facet that is a mirror across it.

    Such a facet is held along its normal, and may slide. Collective.
    """
    body, dim = survey(V.mesh), V.dofmap.bs
    marks = la.vector(V.dofmap.index_map, dim)
    is_fixed = constrained_dofs(V, constraint_list(V, bcs))
    marks.array[: len(is_fixed)] = is_fixed
    marks.scatter_forward()
    nodes = V.dofmap.list[body.cells]
    cells, vertices = outer_facets(V.mesh, body)
    facets = nodes[cells[:, None], vertices]
    is_held = marks.array.reshape(-1, dim)[facets].all(axis=1)
    widths = np.ptp(V.tabulate_dof_coordinates()[facets][..., body.axes], axis=1)
    is_normal = widths < 1e-6 * body.lengths[cells, None]
    touches = []
    for is_mirror in (is_held & is_normal & ~is_held.all(axis=1, keepdims=True)).T:
        corners = np.zeros(nodes.shape)
        corners[cells[is_mirror, None], vertices[is_mirror]] = 1
        touches.append(node_sums(V, body.cells, corners)[nodes].any(axis=1))
    return np.array(touches)


def pulled_apart(V: fem.FunctionSpace, mirrors: np.ndarray, stresses: np.ndarray) -> np.ndarray:
    """The axes whose mirrors bear more tension across them than along them. Collective.

    A crack runs across any other mirror, and has all of its energy there.
    """
    tensions = np.einsum("cii->ci", stresses).clip(0) ** 2 * survey(V.mesh).volumes[:, None]
    sums = V.mesh.comm.allreduce(mirrors @ tensions)
    return np.flatnonzero((sums.diagonal() >= sums.max(axis=1)) & (sums.diagonal() > 0))
