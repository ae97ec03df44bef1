"""Drives the stages from a function space to a PETSc matrix."""

import numpy as np
from petsc4py import PETSc

from ..bonds.coefficients import apply_harmonic_mean
from ..bonds.gauss import favour_finer_end
from ..bonds.model import Model
from ..lattice.lost_bonds import lost_blocks
from ..lattice.supports import begun_by, supports_of
from ..lattice.tiles import POINTS, model_tiling
from ..runtime.indices import petsc_indices
from ..runtime.memory import petsc_comm, release_freed_memory
from ..runtime.parallel import collective
from ..runtime.progress import Phases, progress_bar
from ..runtime.simd import pair_lanes
from ..search.halo import Patch
from .insertion import block_rows, create_matrix, owned_rows, transposed
from .integrate import Integrator
from .rows import RowBuilder, Rows
from .sizing import estimate_entries
from .stencil import StencilRows
from .sweep import neighbourhoods, outer_rule


def assemble(model: Model) -> tuple[PETSc.Mat, np.ndarray]:
    """Assembles one nonlocal form, without constraints.

    Returns:
        The matrix, and for each owned cell whether a ball around it leaves the body.
    """
    V = model.V
    comm = model.V.mesh.comm
    product = model.ball.product
    petsc_comm(comm)  # Makes room.
    with Phases() as phases:
        patch = model.patch()
        with collective(comm):
            sweep = _sweep_lattice if model.quadrature.outer == "lattice" else _sweep
            cross, blocks, excess = sweep(model, patch, phases)
        leaks = _leaking_cells(model, patch, excess)

        # Each of these is about as large as the matrix, so none outlives its use.
        with collective(comm):
            parts = [] if blocks is None or product else [block_rows(patch, blocks)]
            global_dofs = patch.global_dofs
            del patch, blocks, excess
            if sweep is _sweep:
                # Transposing sorts the columns, so doing it twice gives both halves sorted.
                mirrored = transposed(cross)
                del cross
                cross = transposed(mirrored)
                parts += [] if product else [mirrored]
                del mirrored
            parts.append(cross)
            del cross
        # Two peaks come next, in arrays too large to reuse what was freed. After a sweep over
        # listed bonds the peak is past.
        is_tight = sweep is _sweep_lattice and len(parts[-1].columns) > 2**21
        if is_tight:
            release_freed_memory()
        csr = owned_rows(
            V, global_dofs, parts, product or (model.is_zero and sweep is _sweep_lattice)
        )
        del parts
        if is_tight:
            release_freed_memory()
        return create_matrix(V, csr), leaks


def _expected_entries(model: Model) -> int:
    # On a graded mesh the estimate may be far more than could even be reserved.
    return int(min(1.5 * estimate_entries(model.V, model.ball.kernel, model.geometry), 2**28))


def _sweep_lattice(
    model: Model, patch: Patch, phases: Phases
) -> tuple[Rows, np.ndarray | None, np.ndarray]:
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
    phases.switch("insertion")
    return builder.rows, blocks, uncovered


def _sweep(
    model: Model, patch: Patch, phases: Phases
) -> tuple[Rows, np.ndarray | None, np.ndarray]:
    """Integrates over the owned cells.

    Returns:
        The cross terms, each cell's own block, and for each cell of the patch a number that is
        positive, summed over the ranks, if its balls leave the body.
    """
    phases.switch("search")
    rule = outer_rule(model)
    cell = model.geometry.cell
    owned = len(patch.codes)
    product = model.ball.product
    integrator = Integrator(cell.widths, rule.tensors, len(patch.global_dofs), product)
    components = rule.tensors.shape[1]
    builder = RowBuilder(
        patch.dofs[:owned], len(patch.global_dofs), components, _expected_entries(model)
    )
    blocks = np.zeros((len(patch.dofs), len(pair_lanes(cell.size)), components))
    uncovered = np.zeros((2, len(patch.dofs)))

    with progress_bar(model.V.mesh.comm.rank, owned) as advance:
        for near in neighbourhoods(model, patch, rule):
            integrator.begin(near)
            densities = rule.densities(near)
            is_graded = densities is not None and densities.max() > 1 and not product
            for bonds in rule.bonds(near):
                phases.switch("integration")
                if is_graded:
                    favour_finer_end(densities, bonds)
                if near.values is not None:
                    apply_harmonic_mean(near.values, bonds, 1.0)
                strips = integrator.add(bonds)
                phases.switch("insertion")
                builder.add(near.cells[0] + bonds.first, bonds.unfinished, strips)
                advance(len(bonds.starts) - 1 - bonds.unfinished)
                phases.switch("search")
            phases.switch("integration")
            for cells, local in rule.local_limits(near) if model.has_local_limit else ():
                integrator.blocks[cells] += local
            blocks[near.cells] = blocks.take(near.cells, axis=0) + integrator.blocks[:-1]
            uncovered[0, near.cells] += near.uncovered
            uncovered[1, near.cells[: near.sources]] = near.jacobians[: near.sources]
            phases.switch("search")
    phases.switch("insertion")
    round_off = min(100 * len(model.ball.offsets) * model.geometry.tolerance, 0.01)
    return builder.rows, blocks, uncovered[0] - round_off * uncovered[1]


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
