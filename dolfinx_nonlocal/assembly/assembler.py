"""Drives the stages from a function space to a PETSc matrix."""

import numpy as np
from petsc4py import PETSc

from ..bonds.coefficients import apply_harmonic_mean
from ..bonds.gauss import GaussRule, favour_finer_end
from ..bonds.local_limit import DEGREES, Prober, Probes
from ..bonds.model import Model
from ..runtime.memory import petsc_comm
from ..runtime.parallel import collective
from ..runtime.progress import Phases, progress_bar
from ..runtime.simd import pair_lanes
from ..search.halo import Patch
from ..search.neighbourhood import Neighbourhood
from .insertion import block_rows, create_matrix, owned_rows, transposed
from .integrate import Integrator
from .rows import RowBuilder, Rows
from .sizing import estimate_entries
from .sweep import neighbourhoods, outer_rule


def assemble(model: Model) -> tuple[PETSc.Mat, np.ndarray]:
    """Assembles one nonlocal form, without constraints.

    Returns:
        The matrix, and for each owned cell whether a ball around it leaves the body.
    """
    V, geometry, ball, comm = model.V, model.geometry, model.ball, model.V.mesh.comm
    petsc_comm(comm)  # Makes room.
    with Phases() as phases:
        patch = model.patch()
        with collective(comm):
            cross, blocks, uncovered = _sweep(model, patch, phases)
        round_off = min(100 * len(ball.offsets) * geometry.tolerance, 0.01)
        leaks = _leaking_cells(model, patch, uncovered[0] - round_off * uncovered[1])

        # Each of these is about as large as the matrix, so none outlives its use.
        with collective(comm):
            own, global_dofs = block_rows(patch, blocks), patch.global_dofs
            del patch, blocks, uncovered
            # Transposing sorts the columns, so doing it twice gives both halves sorted.
            mirrored = transposed(cross)
            del cross
            cross = transposed(mirrored)
        csr = owned_rows(V, global_dofs, (own, cross, mirrored))
        del own, cross, mirrored
        return create_matrix(V, csr), leaks


def _sweep(model: Model, patch: Patch, phases: Phases) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Integrates over the owned cells.

    Returns:
        The cross terms, each cell's own block, and each cell's uncovered and whole volume.
    """
    phases.switch("search")
    rule, cell, owned = outer_rule(model), model.geometry.cell, len(patch.codes)
    prober = rule.prober if isinstance(rule, GaussRule) else Prober(model, DEGREES[cell.type.name])
    # On a graded mesh the estimate may be far more than could even be reserved.
    expected = int(min(1.5 * estimate_entries(model.V, model.ball.kernel, model.geometry), 2**26))
    integrator, components = (
        Integrator(cell.widths, rule.tensors, len(patch.global_dofs)),
        rule.tensors.shape[1],
    )
    builder = RowBuilder(patch.dofs[:owned], len(patch.global_dofs), components, expected)
    blocks = np.zeros((len(patch.dofs), len(pair_lanes(cell.size)), components))
    uncovered = np.zeros((2, len(patch.dofs)))

    def add_local_limit(near: Neighbourhood, probes: Probes | None) -> None:
        if model.boundary == "local" and probes is not None:
            integrator.blocks[probes.cells] += prober.blocks(
                probes, prober.lost(probes), near.values
            )

    with progress_bar(model.V.mesh.comm.rank, owned) as advance:
        for near in neighbourhoods(model, patch, rule):
            integrator.begin(near)
            densities = rule.densities(near) if isinstance(rule, GaussRule) else np.ones(1)
            is_graded = densities.max() > 1
            for bonds in rule.bonds(near):
                phases.switch("integration")
                if isinstance(rule, GaussRule):
                    add_local_limit(near, rule.probes)
                if is_graded:
                    favour_finer_end(densities, bonds)
                if near.values is not None:
                    apply_harmonic_mean(near.values, bonds, 1.0)
                strips = integrator.add(bonds)
                phases.switch("insertion")
                builder.add(near.cells[0], bonds, strips)
                advance(len(bonds.starts) - 1 - bonds.unfinished)
                phases.switch("search")
            phases.switch("integration")
            if model.boundary == "local" and not isinstance(rule, GaussRule):
                for probes in prober.batches(near.walls, near.corners, near.exposed):
                    add_local_limit(near, probes)
            blocks[near.cells] = blocks.take(near.cells, axis=0) + integrator.blocks[:-1]
            uncovered[0, near.cells] += near.uncovered
            uncovered[1, near.cells[: near.sources]] = near.jacobians[: near.sources]
            phases.switch("search")
    phases.switch("insertion")
    return builder.rows, blocks, uncovered


def _leaking_cells(model: Model, patch: Patch, excess: np.ndarray) -> np.ndarray:
    """Whether each owned cell's excess is positive, summed over the ranks that know the cell."""
    mesh = model.V.mesh
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    total = PETSc.Vec().createMPI(
        (cell_map.size_local, cell_map.size_global), comm=petsc_comm(mesh.comm)
    )
    total.setValues(patch.cells.astype(PETSc.IntType), excess, PETSc.InsertMode.ADD_VALUES)
    total.assemble()
    leaks = total.array > 0
    total.destroy()
    return leaks
