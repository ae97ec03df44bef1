"""Diffusion or a convolution with the FFT rule, whose horizon may be infinite."""

import dataclasses
import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..assembly.defaults import Rule
from ..assembly.sizing import estimate_entries, require_room, require_room_for_grid
from ..assembly.spacing import grid_spacing
from ..bonds.model import Model
from ..fourier.grid import MARGIN, Grid, grid_shapes
from ..fourier.spread_operator import SpreadOperator
from ..quadrature import Ball
from ..search.boundary import boundary_nodes, near_boundary
from ..search.cells import survey
from .nonlocal_terms import NonlocalTerm

_INNER = 4  # Of the ball that gives the local limit, for the flux.
_PER_NODE = 200  # A solve by FFT costs about as much as so many of a matrix's entries.
_ENOUGH = 0.97  # Of δ, the collar that passes, since straight facets cut into a curved one.
_BYTES = 48  # For each entry, while the matrix is assembled.


class SpreadTerm(NonlocalTerm):
    """Exact local matrices, less a convolution of values that are spread from Gauss points."""

    _grid: Grid

    def model(self) -> Model:
        """The term with a ball for its local limit, if it has one. Collective."""
        if self.kernel.horizon == math.inf:
            raise ValueError(
                "With an infinite horizon there is no local limit, and so no flux. Use a.action "
                "for the nodal forces, or a finite horizon."
            )
        self.check()
        ball = Ball(self.kernel, self.dim, self._inner(), "volume", product=not self.is_difference)
        return Model(self.embedding.space, self.geometry, ball, self.quadrature, None, None, None)

    def _inner(self) -> int:
        return math.ceil(_INNER * self.kernel.horizon / self.kernel.effective_horizon(self.dim))

    def check(self) -> None:
        """Lays the grid out anew if the mesh has moved or the kernel has changed. Collective."""
        if self._planned_for.differs(self.rule_inputs()):
            self._plan()

    def _plan(self) -> None:
        mesh = self.V.mesh
        self.body = self.geometry = body = survey(mesh, self.settings.cells)
        self.quadrature = dataclasses.replace(self.settings.quadrature, outer="fft")
        self._rule = Rule(self.quadrature)
        spacing = grid_spacing(self.comm, self.kernel, self.quadrature, body)
        x = body.nodes if self.settings.cells is None else body.nodes[body.vertices.ravel()]
        bounds = np.array([(-x).max(axis=0, initial=-math.inf), x.max(axis=0, initial=-math.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        bounds[0] *= -1
        slots = grid_shapes(bounds[1] - bounds[0], spacing, self.kernel.horizon)[2].prod()
        require_room_for_grid(self.embedding.space, body, spacing, slots)
        self._grid = Grid(self.comm, bounds, spacing, self.kernel.horizon)
        self.unseen = self.dofs_of(np.empty(0, int))
        self._hold_boundary()
        self._operator = None
        self._planned_for.note(self.rule_inputs())

    @property
    def is_convolution(self) -> bool:
        """The rule is a convolution on its grid."""
        return True

    @property
    def prefers_fft(self) -> bool:
        """Its matrix is always dearer, since it is formed from the same parts."""
        return True

    @property
    def is_wide(self) -> bool:
        """Whether the horizon is too wide for the matrix to be cheap. Collective."""
        nodes = self.embedding.space.dofmap.index_map.size_global
        return self._entries(0) > max(self.SMALL, _PER_NODE * nodes)

    @property
    def shows_matrix(self) -> bool:
        """Whether a problem forms its matrix for a user who asks. Collective."""
        return self.kernel.horizon < math.inf and not self.is_wide

    def _entries(self, margin: float) -> float:
        """About how many all ranks' rows have, if the horizon is wider by a margin. Collective."""
        space = self.embedding.space
        if self.kernel.horizon == math.inf:
            return float(space.dofmap.index_map.size_global) ** 2
        kernel = dataclasses.replace(self.kernel, horizon=self.kernel.horizon + margin)
        return self.comm.allreduce(estimate_entries(space, kernel, self.geometry))

    def _create_operator(self) -> SpreadOperator:
        space = self.embedding.space
        on_boundary = None
        if self.settings.is_zero:
            on_boundary = boundary_nodes(space, self.body)[: space.dofmap.index_map.size_local]
        return SpreadOperator(
            space,
            self.body,
            self.kernel,
            self._grid,
            self.components,
            self.is_difference,
            on_boundary,
        )

    def leaking_dofs(self) -> np.ndarray:
        """Whether each owned dof is in a cell whose balls leave the body. Collective."""
        reach = _ENOUGH * self.kernel.horizon
        is_near = near_boundary(self.V.mesh, self.body, reach, self.kernel.norm)
        return self.dofs_of(self.body.cells[is_near])

    def _assemble(self) -> PETSc.Mat:
        self.check()
        entries = self._entries((MARGIN + 3) * self._grid.spacing) * self.components
        require_room(
            self.comm,
            _BYTES * entries / self.comm.size,
            f"The matrix of so wide a horizon, with {entries:.2g} entries,",
            "LinearProblem's default solver needs none, and its A is a shell that applies it.",
        )
        operator = self.operator()
        assert isinstance(operator, SpreadOperator)
        return self.embedding.widened(operator.assemble())
