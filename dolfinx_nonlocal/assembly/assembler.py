"""From the paper's double sum to a PETSc matrix.

    D(u, v) = Σ_q w_q Σ_p ω_p γ(z_p) [u(x_q + z_p) - u(x_q)] [v(x_q + z_p) - v(x_q)]

`double_sum` runs over it. A rule's lister gives the points x_q, finds the cell of each x_q + z_p
and weighs the bond. `integrate.py` multiplies the two differences, `rows.py` adds the products up
to rows, and `assemble` hands those to PETSc through `insertion.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..bonds.batch import BondLister, Bonds
from ..bonds.coefficients import apply_harmonic_mean
from ..bonds.gauss import favour_finer_end
from ..bonds.model import Model
from ..lattice.lost_bonds import lost_blocks
from ..lattice.supports import begun_by, supports_of
from ..lattice.tiles import POINTS, model_tiling
from ..runtime.memory import collect_petsc_garbage, petsc_comm, release_freed_memory
from ..runtime.parallel import collective, petsc_indices
from ..runtime.progress import Phases, progress_bar
from ..runtime.simd import pair_lanes
from ..search.halo import Patch
from ..search.neighbourhood import Neighbourhood
from .insertion import Ownership, create_matrix, owned_rows
from .integrate import Integrator
from .linear_forces import LinearForces
from .rows import RowBuilder, Rows, empty_rows
from .sizing import estimate_entries
from .stencil import StencilRows
from .sweep import neighbourhoods
from .transposition import sorted_sum, symmetric_rows


class Sums(NamedTuple):
    """A rank's share of a matrix, on its patch."""

    cross: Rows  # The terms that join a dof at x to one at y.
    blocks: np.ndarray | None  # Those within each cell, as `Integrator.blocks` holds them.
    excess: np.ndarray  # For each cell: positive, summed over the ranks, if its balls leak.
    mirror: bool | None  # Whether the transpose of `cross` is added. None if that has whole rows.
    forces: np.ndarray | None = None  # On a periodic mesh, as `LinearForces` sums them.


def double_sum(model: Model, patch: Patch, lister: BondLister, phases: Phases) -> Sums:
    """Sums the bonds that start in the rank's own cells."""
    total = _Total(model, patch, lister, phases)
    with progress_bar(model.V.mesh.comm.rank, len(patch.codes)) as advance:
        for near in neighbourhoods(model, patch, lister):  # Some thousand cells at a time.
            total.begin(near)
            for bonds in lister.bonds(near):  # Their x_q + z_p, with the weights w_q ω_p γ(z_p).
                total.add(near, bonds)
                advance(len(bonds.starts) - 1 - bonds.unfinished)
            total.finish(near)
    return total.sums()


class _Total:
    """The running sums of `double_sum`."""

    def __init__(self, model: Model, patch: Patch, lister: BondLister, phases: Phases):
        self._model = model
        self._lister = lister
        self._phases = phases
        cell, dofs = model.geometry.cell, len(patch.global_dofs)
        components = lister.tensors.shape[1]
        self._integrator = Integrator(cell.widths, lister.tensors, dofs, model.ball.product)
        owned = patch.dofs[: len(patch.codes)]
        self._builder = RowBuilder(owned, dofs, components, _expected_entries(model))
        self._blocks = np.zeros((len(patch.dofs), len(pair_lanes(cell.size)), components))
        self._uncovered = np.zeros((2, len(patch.dofs)))
        self._densities: np.ndarray | None = None  # Unless the neighbourhood's are all alike.
        self._forces = None
        if model.quadrature.corrected and len(model.geometry.periods):
            self._forces = LinearForces(cell, len(patch.dofs), lister)
        phases.switch("search")

    def begin(self, near: Neighbourhood) -> None:
        self._integrator.begin(near)
        densities = None if self._model.ball.product else self._lister.densities(near)
        self._densities = densities if densities is not None and densities.max() > 1 else None

    def add(self, near: Neighbourhood, bonds: Bonds) -> None:
        self._phases.switch("integration")
        if self._densities is not None:
            favour_finer_end(self._densities, bonds)
        if near.values is not None:
            apply_harmonic_mean(near.values, bonds, 1.0)
        if self._forces is not None:
            self._forces.add(near, bonds)
        strips = self._integrator.add(bonds)
        self._phases.switch("insertion")
        self._builder.add(near.cells[0] + bonds.first, bonds.unfinished, strips)
        self._phases.switch("search")

    def finish(self, near: Neighbourhood) -> None:
        self._phases.switch("integration")
        blocks = self._integrator.blocks
        for cells, local in self._lister.local_limits(near) if self._model.has_local_limit else ():
            blocks[cells] += local
        self._blocks[near.cells] = self._blocks.take(near.cells, axis=0) + blocks[:-1]
        self._uncovered[0, near.cells] += near.uncovered
        self._uncovered[1, near.cells[: near.sources]] = near.jacobians[: near.sources]
        self._phases.switch("search")

    def sums(self) -> Sums:
        model = self._model
        round_off = min(100 * len(model.ball.offsets) * model.geometry.tolerance, 0.01)
        excess = self._uncovered[0] - round_off * self._uncovered[1]
        rows = self._builder.rows
        if not model.ball.product:
            return Sums(
                rows,
                self._blocks,
                excess,
                True,
                None if self._forces is None else self._forces.sums,
            )
        if self._lister.is_mirrored:  # Each bond has the weight of both its directions.
            rows.values[: rows.stops.max(initial=0)] /= 2
        return Sums(rows, None, excess, self._lister.is_mirrored)


def assemble(
    model: Model, sums_of: Callable[[Model, Patch, Phases], Sums]
) -> tuple[PETSc.Mat, np.ndarray]:
    """The matrix of a rule's sums, and for each owned cell whether its balls leave the body."""
    V, comm = model.V, model.V.mesh.comm
    collect_petsc_garbage(comm)
    with Phases() as phases:
        patch = model.patch()
        sums = sums_of(model, patch, phases)
        phases.switch("insertion")
        leaks = _leaking_cells(model, patch, sums.excess)
        with collective(comm):
            parts = _sorted_parts(patch, sums)
        # Each of these is about as large as the matrix, so none outlives its use.
        global_dofs, mirror = patch.global_dofs, sums.mirror
        del patch, sums
        # Two peaks come next, in arrays too large to reuse what was freed.
        is_tight = len(parts[-1].columns) > 2**23
        if is_tight:
            release_freed_memory()
        has_diagonal = model.ball.product or (model.is_zero and mirror is None)
        csr = owned_rows(Ownership.of(V), global_dofs, parts, has_diagonal)
        del parts
        if is_tight:
            release_freed_memory()
        return create_matrix(V, csr), leaks


def _sorted_parts(patch: Patch, sums: Sums) -> list[Rows]:
    """Matrices with sorted columns that add up to the sums."""
    cross, components = sums.cross, sums.cross.values.shape[1]
    blocks = np.empty((0, 0, components)) if sums.blocks is None else sums.blocks
    if sums.mirror:
        return [symmetric_rows(cross, patch.dofs, blocks)]
    if sums.mirror is not None:
        return [sorted_sum(cross)]
    if sums.blocks is None:
        return [cross]
    return [symmetric_rows(empty_rows(len(cross.starts), 0, components), patch.dofs, blocks), cross]


def _expected_entries(model: Model) -> int:
    # On a graded mesh the estimate may be far more than could even be reserved.
    entries = estimate_entries(model.V, model.ball.kernel, model.geometry, model.reaches)
    return int(min(1.5 * entries, 2**28))


def stencil_sum(model: Model, patch: Patch, phases: Phases) -> Sums:
    """Sums the lattice's bonds: whole rows for the cross terms, and blocks for a local limit."""
    phases.switch("search")
    tiling, steps = model_tiling(model, patch)
    cell = model.geometry.cell
    owned = len(patch.codes)
    supports = supports_of(patch.dofs[:owned], len(patch.global_dofs))
    builder = StencilRows(model, steps, supports, _expected_entries(model))
    uncovered = np.zeros(len(patch.dofs))
    blocks = None
    if model.has_local_limit:
        blocks = np.zeros((owned, len(pair_lanes(cell.size)), model.ball.tensors.shape[1]))
    # A coefficient takes a factor for each bond of a tile.
    points = (
        POINTS[cell.dim]
        if model.function is None and model.cell_values is None
        else min(POINTS[cell.dim], 2**21 // len(steps))
    )
    with progress_bar(model.V.mesh.comm.rank, owned) as advance:
        for run in tiling.runs(points):
            dofs, sources = begun_by(supports, patch.dofs, run)
            tile = tiling.tile(sources)
            near = tile.near
            phases.switch("integration")
            builder.add(tile, dofs)
            uncovered[run.start : run.stop] = near.uncovered[: len(run)]
            if blocks is not None and len(exposed := near.exposed[near.exposed < len(run)]):
                blocks[run.start + exposed] = lost_blocks(model, tile, steps, exposed)
            advance(len(run))
            phases.switch("search")
    return Sums(builder.rows, blocks, uncovered, mirror=None)


def _leaking_cells(model: Model, patch: Patch, excess: np.ndarray) -> np.ndarray:
    """Whether each owned cell's excess is positive, summed over the ranks that know the cell."""
    mesh = model.V.mesh
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    total = PETSc.Vec().createMPI(
        (cell_map.size_local, cell_map.size_global), comm=petsc_comm(mesh.comm)
    )
    total.setValues(petsc_indices(mesh.comm, patch.cells), excess, PETSc.InsertMode.ADD_VALUES)
    total.assemble()
    leaks = total.array > 0
    total.destroy()
    return leaks
