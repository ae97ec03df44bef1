"""Chooses the default quadrature for a mesh, and warns of settings that do not suit it."""

import dataclasses
import math
from typing import Literal, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..bonds.model import Settings
from ..bonds.pairs import degree_for
from ..kernels import GaussianKernel, Kernel
from ..lattice.coverage import coverage
from ..lattice.points import lattice_of
from ..quadrature import Quadrature
from ..runtime.checks import warn
from ..runtime.parallel import anywhere
from ..search.cells import CellRule, Geometry
from .grading import needed_locally, quantile
from .sizing import check_memory, check_time, is_wider_than_body, require_room_for_box

# Chosen by measurement; see docs/performance.md.
_OUTER = {"interval": 79, "triangle": 8, "quadrilateral": 7, "tetrahedron": 2, "hexahedron": 5}
_OUTER_BESIDE_LOCAL = _OUTER | {
    "triangle": 20,
    "quadrilateral": 15,
    "tetrahedron": 6,
    "hexahedron": 7,
}
# By dimension: the inner grid's points across a typical cell, and its least points per radius.
_INNER = {1: (2, 4), 2: (1.5, 3), 3: (1.5, 3)}
# The lattice's least points across a typical cell, for a continuous and a discontinuous space.
_ACROSS = (1.75, 3.5)
# How much coarser than the cells a lattice's inner grid may be. At 2 the mesh could hold a wave
# that no bond feels.
_LATTICE_SLACK = 1.5
_GRADED = "The mesh is too strongly graded for a lattice: use 'fft' or a Gauss degree for outer."
# A horizon above this share of the body acts much as a mass does. Then u shows how unevenly a
# lattice samples the cells, so a finer one is taken.
_WIDE = 0.15
_AFFORDABLE = 200  # A default lattice's points in a cell.


class Rule(NamedTuple):
    """How a term is integrated. It is the same on any number of ranks."""

    quadrature: Quadrature  # With the defaults filled in.
    is_paired: bool = False  # Whether Gauss points stand in for the ball's grid.
    unseen: np.ndarray = np.zeros(0, bool)  # Owned nodes that a lattice leaves to a constraint.
    widening: float = 1.0  # The horizon that the lattice integrates, over the true one.


def choose_rule(V: fem.FunctionSpace, kernel: Kernel, settings: Settings, body: Geometry) -> Rule:
    """Fills in what the settings leave open. Collective."""
    return _Chooser(V, kernel, settings, body).rule()


class _Chooser:
    """Chooses the outer rule, then the inner grid, then a lattice's samples."""

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel, settings: Settings, body: Geometry):
        self._V = V
        self._comm = V.mesh.comm
        self._kernel = kernel
        self._settings = settings
        self._geometry = body
        self._cell = body.cell
        self._is_product = settings.operator == "convolution"
        self._is_local = settings.boundary == "local" and not self._is_product

    def rule(self) -> Rule:
        given = self._settings.quadrature
        if self._is_paired():
            degree = degree_for(self._cell) if given.outer is None else given.outer
            chosen = dataclasses.replace(given, outer=degree, inner=_INNER[self._cell.dim][1])
            check_memory(self._V, self._kernel, chosen, self._geometry)
            return Rule(chosen, is_paired=True)
        outer = self._outer() if given.outer is None else given.outer
        chosen = self._with_inner(dataclasses.replace(given, outer=outer))
        if outer == "lattice":
            return self._with_samples(chosen)
        if self._V.ufl_element().discontinuous and not (self._is_product or isinstance(outer, str)):
            self._warn_of_loose_cells(outer)
        if given.outer is None and self._is_local and (outer != "exact" or self._is_below_cells()):
            return self._on_lattice(chosen) or Rule(chosen)
        return Rule(chosen)

    def _is_paired(self) -> bool:
        """Whether this is a convolution over the whole body, with a kernel that cells resolve."""
        kernel = self._kernel
        given = self._settings.quadrature
        dim = self._cell.dim
        is_open = given.inner is None and given.outer != "lattice" and given.extension == 1
        if not (self._is_product and is_open and self._settings.boundary is None):
            return False
        largest = self._comm.allreduce(self._geometry.lengths.max(initial=0), MPI.MAX)
        radii = np.linspace(0, min(largest, kernel.horizon), 9)
        with np.errstate(all="ignore"):
            values = kernel(np.outer(radii, np.eye(dim)[0]))
        # A kernel that dies out early is a narrow one, which needs the grid.
        if not kernel(np.eye(dim)[:1] * kernel.horizon / 2)[0] > 1e-30 * values.min():
            return False
        covers = np.linalg.norm(self._geometry.extents, kernel.norm) <= kernel.horizon * (1 + 1e-9)
        return bool(covers and 0 < values.max() <= 2 * values.min() < math.inf)

    def _outer(self) -> int | Literal["exact"]:
        name = self._cell.type.name
        # Below h, Gauss points would miss the few bonds that reach the next cell.
        if not (self._is_local or (self._settings.is_zero and self._is_below_cells())):
            return _OUTER[name]
        # Gauss points miss the bonds that the boundary cuts by too much; see docs/method.md.
        is_exact = self._geometry.is_affine and name != "tetrahedron" and not self._is_product
        return (
            "exact" if is_exact and not self._settings.has_function else _OUTER_BESIDE_LOCAL[name]
        )

    def _is_below_cells(self) -> bool:
        """Whether the horizon is no longer than nearly all cells are."""
        ratios = self._kernel.horizon / self._geometry.lengths
        return quantile(self._comm, ratios, 0.99, np.ones(len(ratios))) <= 1.25

    def _on_lattice(self, quadrature: Quadrature) -> Rule | None:
        """The lattice, if it is fine enough for the small cells and affordable for the others."""
        assert quadrature.inner is not None
        geometry = self._geometry
        spacing = self._kernel.horizon / (2 * quadrature.inner)
        volume = self._comm.allreduce(geometry.volumes.sum())
        points = volume / spacing**self._cell.dim / self._comm.allreduce(len(geometry.cells))
        widening = 1.0
        if points >= _AFFORDABLE:
            if self._settings.has_function or not self._is_below_cells():
                return None
            # Below h the bonds differ from the classical form in proportion to δ, so a wider
            # horizon can stand in for them. Rounded, to be the same on any number of ranks.
            widening = float(f"{(points / _AFFORDABLE) ** (1 / self._cell.dim):.3g}")
            spacing *= widening
        if not (points > 2 and self._fits(spacing)):
            return None
        if not coverage(self._V, geometry, lattice_of(geometry, spacing), False).is_enough:
            return None
        return Rule(dataclasses.replace(quadrature, outer="lattice", samples=2), widening=widening)

    def _fits(self, spacing: float) -> bool:
        """Whether a tile can hold the largest cell, and an index can reach across the mesh."""
        too_large = self._geometry.volumes.max(initial=0) > 2**22 * spacing**self._cell.dim
        return not anywhere(self._comm, too_large or self._geometry.extents.max() > 2**30 * spacing)

    def _median(self, values: np.ndarray) -> float:
        """The median over the body's volume of a value for each cell."""
        return quantile(self._comm, values, 0.5 + 1e-9, self._geometry.volumes)

    def _with_inner(self, quadrature: Quadrature) -> Quadrature:
        geometry = self._geometry
        horizon = self._kernel.horizon
        if quadrature.outer == "exact" and not geometry.is_affine:
            raise ValueError(
                "outer='exact' needs affine cells, but this mesh has quadrilaterals or hexahedra "
                "that are not parallelograms or parallelepipeds. Use a Gauss degree, or mesh with "
                "simplices."
            )
        if horizon < 1e4 * geometry.round_off:
            raise ValueError(
                f"The horizon {horizon:g} is lost in the round-off of the mesh's coordinates. "
                f"Use one above {1e4 * geometry.round_off:.1g}, or a local UFL form."
            )
        ratios = np.rint(16 * np.minimum(horizon / geometry.sizes, 2**20)) / 16
        inner = quadrature.inner or self._usual_inner(ratios)
        needs = np.floor(ratios + 0.75)
        needed = int(quantile(self._comm, needs, 0.99, np.ones(len(needs))))
        if needed > inner:
            locally = needed_locally(self._comm, geometry, horizon, np.maximum(needs, inner))
            needed = min(needed, locally)
        if self._settings.is_coarse:
            needed = math.ceil(needed / _LATTICE_SLACK)
        chosen = dataclasses.replace(quadrature, inner=quadrature.inner or max(inner, needed))
        self._check_memory(chosen)
        slack = _LATTICE_SLACK if quadrature.outer == "lattice" else 1
        if quadrature.inner is not None and slack * inner < needed:
            self._warn_of_coarse_grid(chosen, needed)
        return chosen

    def _usual_inner(self, ratios: np.ndarray) -> int:
        """What the typical cell needs, given δ/h for each."""
        density, least = _INNER[self._cell.dim]
        inner = max(math.floor(density * self._median(ratios) + 0.6), least)
        if self._settings.is_coarse and self._cell.dim > 1:  # The least that needs two samples.
            typical = self._median(self._kernel.horizon / self._geometry.lengths)
            inner = max(math.ceil(_ACROSS[0] / 2 * typical), least)
        if isinstance(self._kernel, GaussianKernel):
            return max(inner, math.ceil(self._kernel.horizon / self._kernel.width))
        return inner

    def _check_memory(self, quadrature: Quadrature) -> None:
        # A form with a boundary may be meant for dynamics, and a lattice for the FFT.
        with_matrix = not (self._settings.boundary or quadrature.outer == "lattice")
        check_memory(self._V, self._kernel, quadrature, self._geometry, with_matrix)
        is_wide = is_wider_than_body(self._kernel, self._geometry)
        if with_matrix or (is_wide and quadrature.outer != "lattice"):
            is_trimmed = self._is_product and self._settings.boundary != "local"
            check_time(self._comm, self._kernel, quadrature, self._geometry, is_trimmed)

    def _warn_of_coarse_grid(self, quadrature: Quadrature, needed: int) -> None:
        assert quadrature.inner is not None
        cure = f"Raise Quadrature.inner to {needed} or more, or leave it at None."
        try:
            self._check_memory(dataclasses.replace(quadrature, inner=needed))
        except (MemoryError, ValueError):
            cure = "A fine enough grid would cost too much: use larger cells or a smaller horizon."
        horizon = self._kernel.horizon
        warn(
            f"The inner grid is coarser than the mesh: its spacing δ/inner is "
            f"{horizon / quadrature.inner:.3g}, and the small cells measure about "
            f"{horizon / needed:.2g}, so the solution may oscillate. {cure}"
        )

    def _with_samples(self, quadrature: Quadrature) -> Rule:
        """The lattice rule, with `samples` that suit the space."""
        assert quadrature.inner is not None
        geometry = self._geometry
        given = quadrature.samples
        spacing = self._kernel.horizon / quadrature.inner
        across = _ACROSS[bool(self._V.ufl_element().discontinuous)]
        usual = 2 * max(1, math.ceil(across * self._median(spacing / geometry.lengths) / 2))
        if self._settings.is_zero and self._kernel.horizon > _WIDE * geometry.extents.min():
            usual *= 2
        # The nodes on the boundary count, unless a collar or a local term takes care of them.
        whole = self._settings.free_boundary and not self._is_local
        cure = _GRADED
        if self._settings.is_zero:  # Before any point is sought.
            require_room_for_box(
                self._comm, geometry, spacing / (given or usual), self._kernel.horizon, 1
            )
        for samples in range(given or usual, max(given or 0, 4 * usual) + 1, 2):
            if not self._fits(spacing / samples):
                if samples > (given or usual):
                    break
                raise MemoryError(
                    f"With a spacing of {spacing / samples:.3g} the lattice would have too many "
                    "points for memory. Lower samples or inner, or use a Gauss degree for outer."
                )
            lattice = lattice_of(geometry, spacing / samples)
            is_enough, unseen = coverage(self._V, geometry, lattice, whole)
            if is_enough and given in (None, samples):
                chosen = dataclasses.replace(quadrature, samples=samples)
                return Rule(chosen, unseen=unseen & (not self._is_local))
            if is_enough:
                cure = f"Raise samples to {samples}, or leave it at None."
                break
        raise ValueError(
            f"The lattice is too coarse for the smallest cells: with samples={given or usual} some "
            f"dofs lie between its points, and the matrix would be singular. {cure}"
        )

    def _warn_of_loose_cells(self, degree: int) -> None:
        """Warns if too few Gauss points are close enough to a facet to tie DG cells together."""
        cell = self._cell
        geometry = self._geometry
        gap = (cell.facets[0] + CellRule(cell, degree).points @ cell.facets[1:]).min()
        least = np.clip(3 * gap, 0.15 if cell.dim == 1 else 0.3, 0.5)
        large = geometry.volumes[self._kernel.horizon < least * geometry.sizes].sum()
        if self._comm.allreduce(large) > 0.25 * self._comm.allreduce(geometry.volumes.sum()):
            exact = "Quadrature(outer='exact') if there is no k(x, y), " * geometry.is_affine
            warn(
                f"The horizon is below {least:.2g} of the cell size, so few Gauss points reach the "
                "next cell, and a DG solution is unreliable. "
                f"Use {exact}a finer mesh, or the continuous space ('Lagrange', 1)."
            )
