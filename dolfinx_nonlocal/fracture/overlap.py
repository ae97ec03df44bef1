"""Notices when the faces of a brittle crack start to pass through each other.

Broken bonds are dropped, since that is fast. They are needed again only once a crack closes.
"""

import numpy as np

from ..runtime.entities import node_sums
from ..runtime.parallel import anywhere
from ..search.cells import basis_gradients
from . import fields
from .body import Body


def may_overlap(body: Body) -> bool:
    """Whether it has cracks that are bands of cells, and that bear no pressure. Collective."""
    if not body.law.is_brittle or body.keeps_broken or body.V.ufl_element().discontinuous:
        return False
    return anywhere(body.comm, body.dissipated > 0 or body.has_idle_joints)


class OpenCells:
    """The cells of such cracks, as they are now. All methods are collective."""

    def __init__(self, body: Body):
        self.body = body
        is_open = fields.open_cells(body)
        is_open &= body.has_idle_joints | ~body.parts.notches.is_void[body.cells]
        self._cells = body.cells[is_open]
        self._nodes = body.V.dofmap.list[self._cells]
        geometry = body.term.body
        derivatives = geometry.cell.middle_derivatives[: body.dim, None]
        corners = geometry.nodes[geometry.vertices[is_open]]
        self._gradients = basis_gradients(derivatives, corners)[:, 0]
        self._volumes = geometry.volumes[is_open]
        self._around = node_sums(body.V, self._cells, self._volumes)[self._nodes]

    def overlap(self, u: np.ndarray, share: float) -> bool:
        """Whether some of them together have shrunk by this share of their critical stretch."""
        body, state = self.body, self.body.deformation(u)
        H = state.u[body.parts.nodes[self._nodes]].mT @ self._gradients
        if body.is_linear:
            growth = np.trace(H, axis1=1, axis2=2)
        else:
            growth = np.linalg.det(np.eye(body.dim) + H) - 1
        if state.expansion is not None:
            growth -= body.dim * state.expansion[self._cells]
        # A node with few bonds left shrinks some of its cells, and widens others by as much.
        for _ in range(2):
            sums = node_sums(body.V, self._cells, growth * self._volumes)
            growth = (sums[self._nodes] / self._around).mean(axis=1)
        return anywhere(body.comm, (growth < -share * body.onsets.limits[self._cells]).any())
