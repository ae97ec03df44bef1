"""The lattice rule: both ends of every bond lie on one lattice over the whole mesh."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from petsc4py import PETSc

from ..assembly import assembler, sizing
from ..assembly.dilatation import assemble_dilatation, lattice_dilatations
from ..bonds.model import Model
from ..fourier.operators import BallOperator
from ..integrands.batches import Batch, lattice_batches
from ..lattice.coverage import coverage
from ..lattice.points import lattice_of
from ..quadrature import Quadrature
from ..runtime.checks import warn
from ..runtime.parallel import anywhere, collective
from ..runtime.progress import Phases
from ..search.halo import Patch
from .inner import ACROSS
from .request import Request
from .rule import Coefficient, Rule

_GRADED = "The mesh is too strongly graded for a lattice: use 'fft' or a Gauss degree for outer."
# A horizon above this share of the body acts much as a mass does. Then u shows how unevenly a
# lattice samples the cells, so a finer one is taken.
_WIDE = 0.15
_AFFORDABLE = 200  # A default lattice's points in a cell.
# The cost of a solve by FFT in matrix entries, for each slot of the box and each node.
_PER_SLOT = 20
_PER_NODE = 100


class LatticeRule(Rule):
    """The matrix is Pᵀ L P, where P samples the space on the lattice and L is a stencil."""

    direction = "folded"
    may_need_no_matrix = True

    def __init__(self, request: Request, quadrature: Quadrature):
        super().__init__(request, quadrature)
        if len(request.geometry.periods):
            raise ValueError(
                "outer='lattice' does not fit a periodic mesh. Leave outer to the default."
            )
        if not request.has_one_ball:
            raise ValueError(
                "outer='lattice' needs the same round ball everywhere, with the same weights. "
                "Leave outer to the default."
            )
        self.supports_fft = request.settings.coefficient is request.settings.boundary is None

    @property
    def refines_ball(self) -> bool:
        """A solid's lattice does not, since a saved run needs the very bonds that it had."""
        return self.request.settings.operator != "peridynamics"

    def fitted(self) -> Self:
        """The rule with `samples` that suit the space."""
        request, quadrature = self.request, self.quadrature
        assert quadrature.inner is not None
        geometry, settings, horizon = request.geometry, request.settings, request.kernel.horizon
        given = quadrature.samples
        spacing = quadrature.widening * horizon / quadrature.inner
        across = ACROSS[bool(request.V.ufl_element().discontinuous)]
        usual = 2 * max(1, math.ceil(across * request.median(spacing / geometry.lengths) / 2))
        if settings.is_zero and horizon > _WIDE * geometry.extents.min():
            usual *= 2
        # The nodes on the boundary count, unless a collar or a local term takes care of them.
        whole = settings.free_boundary and not request.has_local_limit
        cure = _GRADED
        if settings.is_zero:  # Before any point is sought.
            sizing.require_room_for_box(
                request.comm, geometry, spacing / (given or usual), horizon, 1
            )
        for samples in range(given or usual, max(given or 0, 4 * usual) + 1, 2):
            if not _fits(request, spacing / samples):
                if samples > (given or usual):
                    break
                raise MemoryError(
                    f"With a spacing of {spacing / samples:.3g} the lattice would have too many "
                    "points for memory. Lower samples or inner, or use a Gauss degree for outer."
                )
            lattice = lattice_of(geometry, spacing / samples)
            is_enough, unseen = coverage(request.V, geometry, lattice, whole)
            if is_enough and given in (None, samples):
                rule = type(self)(request, dataclasses.replace(quadrature, samples=samples))
                rule.unseen = unseen & (not request.has_local_limit)
                return rule
            if is_enough:
                cure = f"Raise samples to {samples}, or leave it at None."
                break
        raise ValueError(
            f"The lattice is too coarse for the smallest cells: with samples={given or usual} some "
            f"dofs lie between its points, and the matrix would be singular. {cure}"
        )

    @classmethod
    def beside_local_limit(cls, request: Request, quadrature: Quadrature) -> Self | None:
        """The lattice, if it is fine enough for the small cells and affordable for the others."""
        assert quadrature.inner is not None
        comm, geometry = request.comm, request.geometry
        dim = geometry.cell.dim
        spacing = request.kernel.horizon / (2 * quadrature.inner)
        points = comm.allreduce(geometry.volumes.sum()) / spacing**dim
        points /= comm.allreduce(len(geometry.cells))
        widening = 1.0
        if points >= _AFFORDABLE:
            if request.settings.has_function or not request.is_below_cells():
                return None
            # Below h the bonds differ from the classical form in proportion to δ, so a wider
            # horizon can stand in for them. Rounded, to be the same on any number of ranks.
            widening = float(f"{(points / _AFFORDABLE) ** (1 / dim):.3g}")
            spacing *= widening
        if not (points > 2 and _fits(request, spacing)):
            return None
        if not coverage(request.V, geometry, lattice_of(geometry, spacing), False).is_enough:
            return None
        chosen = dataclasses.replace(quadrature, outer="lattice", samples=2, widening=widening)
        return cls(request, chosen)

    @property
    def _spacing(self) -> float:
        assert self.quadrature.inner is not None and self.quadrature.samples is not None
        return self.request.kernel.horizon / self.quadrature.inner / self.quadrature.samples

    def seconds(self) -> float:
        """A rough estimate of this rank's time for one matrix."""
        bonds = sizing.lattice_bonds(self.request.kernel, self.quadrature, self.request.geometry)
        return (
            sizing.PER_LATTICE_BOND
            * bonds
            / self.quadrature.widening**self.request.geometry.cell.dim
        )

    def require_affordable(self, with_matrix: bool = True) -> None:
        """Raises if the matrix would take too much. Without one, only the ball has to fit."""
        if with_matrix:
            super().require_affordable()
        else:
            request = self.request
            workspace = self._workspace(with_matrix)
            sizing.check_memory(request.V, request.kernel, request.geometry, workspace, False)

    def _bonds_per_offset(self, with_matrix: bool) -> int:
        return 100 * with_matrix

    def matrix(self, coefficient: Coefficient) -> tuple[PETSc.Mat, np.ndarray]:
        """The matrix and the leaking cells. The stencil itself has the bonds to a zero outside."""
        model = self.model(coefficient)
        if self.quadrature.widening > 1:
            model = dataclasses.replace(model, ball=model.ball.widened(self.quadrature.widening))
        return assembler.assemble(model, self._sums)

    def _sums(self, model: Model, patch: Patch, phases: Phases) -> assembler.Sums:
        with collective(self.request.comm):
            sums = assembler.stencil_sum(model, patch, phases)
        return sums

    def dilatation(self, model: Model) -> PETSc.Mat:
        """The matrix B of a state-based material's dilatation."""
        return assemble_dilatation(model, lattice_dilatations)

    def batches(self, model: Model, patch: Patch) -> Iterator[Batch]:
        """The bonds from all of the lattice's points in the owned cells."""
        return lattice_batches(model, patch)

    def require_fit_for(self, dofs: float) -> None:
        """Warns if the lattice, which suits continuous elements of degree 1, is too coarse."""
        geometry = self.request.geometry
        points = geometry.volumes / self._spacing**geometry.cell.dim
        if anywhere(self.request.comm, (points < 2 * dofs).any()):
            warn(
                "The lattice has fewer than two points for each dof of some cells, so the matrix "
                f"may be singular. Raise Quadrature.samples above {self.quadrature.samples}."
            )

    @functools.cached_property
    def operator(self) -> BallOperator:
        """The stencil, applied by FFT."""
        request, components = self.request, self.request.settings.components
        fields = components**2 if request.settings.operator == "peridynamics" else components
        box = request.geometry, self._spacing, request.kernel.horizon
        sizing.require_room_for_box(request.comm, *box, fields)
        return BallOperator(self.model(Coefficient()), components)

    def prefers_fft(self) -> bool:
        """Whether a solve by FFT is cheaper than one with the matrix."""
        if not self.supports_fft:
            return False
        V, kernel, geometry = self.request.V, self.request.kernel, self.request.geometry
        box = geometry.extents + np.minimum(geometry.extents, kernel.horizon)
        slots = np.prod(box / self._spacing) / V.dofmap.index_map_bs
        entries = self.request.comm.allreduce(sizing.estimate_entries(V, kernel, geometry))
        cost = _PER_SLOT * slots + _PER_NODE * V.dofmap.index_map.size_global
        return entries > max(sizing.FEW_ENTRIES, cost)


def _fits(request: Request, spacing: float) -> bool:
    """Whether a tile can hold the largest cell, and an index can reach across the mesh."""
    geometry = request.geometry
    too_large = geometry.volumes.max(initial=0) > 2**22 * spacing**geometry.cell.dim
    return not anywhere(request.comm, too_large or geometry.extents.max() > 2**30 * spacing)
