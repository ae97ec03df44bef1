"""Notices when the faces of a brittle crack start to pass through each other.

Broken bonds are dropped, since that is fast. They are needed again only once a crack closes.
"""

from typing import Protocol

import numpy as np

from ..runtime.entities import Blur, node_sums
from ..runtime.parallel import anywhere
from ..search.cells import basis_gradients
from . import fields
from .body import Body


class Faces(Protocol):
    """The faces of a body's cracks, as they were when this was made."""

    body: Body

    def overlap(self, u: np.ndarray, share: float) -> bool:
        """Whether they have closed somewhere by this share of the critical stretch. Collective."""


def may_overlap(body: Body) -> bool:
    """Whether it has cracks that bear no pressure. Collective."""
    if not body.law.is_brittle or body.keeps_broken:
        return False
    return anywhere(body.comm, body.dissipated > 0 or body.has_idle_joints or body.closes_by_bonds)


def faces_of(body: Body) -> Faces:
    """The faces of the cracks that it has now. Collective."""
    return _LostBonds(body) if body.V.ufl_element().discontinuous else _OpenCells(body)


class _LostBonds:
    """On DG a crack opens facets, and so stretches the bonds that it has taken out."""

    def __init__(self, body: Body):
        self.body = body
        self._links = list(body.elastic.lost(body.closes_by_bonds))
        self._blur = Blur(body.V.mesh, body.cells, body.term.body.volumes)
        self._weights = self._around([np.ones(len(own.offset)) for own in self._links])

    def _around(self, values: list[np.ndarray]) -> np.ndarray:
        """The weighted sum over the bonds near each cell, in which a slide's strains cancel."""
        halo = self.body.layout.cells
        halo.values[:] = 0
        for links, own in zip(self._links, values, strict=True):
            self.body.tracked.add_at_ends(links, own, halo.values)
        return self._blur(halo.collect()[self.body.cells], 2)

    def overlap(self, u: np.ndarray, share: float) -> bool:
        body, state = self.body, self.body.deformation(u)
        strains = [body.tracked.measure(own, state, body.is_linear)[0] for own in self._links]
        means = self._around(strains) / np.maximum(self._weights, 1e-300)
        return anywhere(body.comm, (means < -share * body.onsets.limits[body.cells]).any())


class _OpenCells:
    """On the continuous space a crack is a band of cells, which shrink as it closes."""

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
