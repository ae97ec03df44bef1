"""Drives the stages from a function space to a PETSc matrix."""

import itertools

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..bonds.coefficients import BondFunction, apply_harmonic_mean
from ..bonds.exact import ExactRule
from ..bonds.gauss import GaussRule
from ..quadrature import Ball, Quadrature
from ..runtime.memory import petsc_comm
from ..runtime.parallel import collective
from ..runtime.progress import Phases, progress_bar
from ..runtime.simd import pair_lanes
from ..search.boxes import compact_runs
from ..search.cells import Geometry
from ..search.halo import Patch, build_patch
from ..search.neighbourhood import Neighbourhood
from .insertion import block_rows, create_matrix, owned_rows, transposed
from .integrate import Integrator
from .rows import RowBuilder, Rows
from .sizing import estimate_entries

_RUN = 4096  # The most source cells that share a neighbourhood.


def assemble(
    V: fem.FunctionSpace,
    geometry: Geometry,
    ball: Ball,
    quadrature: Quadrature,
    coefficient: np.ndarray | BondFunction | None,
) -> tuple[PETSc.Mat, np.ndarray]:
    """Assembles one nonlocal form, without constraints.

    Args:
        V: The space.
        geometry: Its mesh's survey.
        ball: The inner rule. If it is a tensor rule, each bond acts along its own direction.
        quadrature: The settings, with the defaults filled in.
        coefficient: A value for each owned cell, a function of a bond's ends, or neither.

    Returns:
        The matrix, and for each owned node whether a ball around one of its cells leaves the mesh.
    """
    comm, owned = V.mesh.comm, len(geometry.sizes)
    petsc_comm(comm)  # Makes room.
    extension = quadrature.extension
    reach = ball.kernel.horizon * (1 + 1e-6 + (extension if extension < 1 else 0))
    with Phases() as phases:
        values = np.empty((owned, 0))
        if isinstance(coefficient, np.ndarray):
            values = coefficient[:, None]
        patch = build_patch(V, geometry, reach, values)
        with collective(comm):
            phases.switch("search")
            rule: ExactRule | GaussRule
            if isinstance(quadrature.outer, str | None):
                rule = ExactRule(geometry, ball)
            else:
                function = coefficient if isinstance(coefficient, BondFunction) else None
                rule = GaussRule(geometry.cell, quadrature.outer, ball, extension, function)
            tensors = _tensors(rule.offsets) if ball.tensor else np.ones((len(rule.offsets), 1))
            # On a graded mesh the estimate may be far more than could even be reserved.
            expected = int(min(1.5 * estimate_entries(V, ball.kernel, geometry), 2**26))
            cross, blocks, uncovered = _sweep(
                patch, geometry, rule, tensors, reach, expected, phases, comm.rank
            )
        round_off = min(100 * len(ball.offsets) * geometry.tolerance, 0.01)
        leaks = _leaking_nodes(V, patch, uncovered, round_off)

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


def _tensors(offsets: np.ndarray) -> np.ndarray:
    """The upper triangle of ẑ⊗ẑ for each offset."""
    i, j = np.triu_indices(offsets.shape[1])
    return np.ascontiguousarray(offsets[:, i] * offsets[:, j] / (offsets**2).sum(axis=1)[:, None])


def _sweep(
    patch: Patch,
    geometry: Geometry,
    rule: ExactRule | GaussRule,
    tensors: np.ndarray,
    reach: float,
    expected: int,
    phases: Phases,
    rank: int,
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Integrates over the owned cells.

    Returns:
        The cross terms, each cell's own block, and each cell's uncovered and whole volume.
    """
    cell, owned, components = geometry.cell, len(patch.codes), tensors.shape[1]
    integrator = Integrator(cell.widths, tensors, len(patch.global_dofs))
    builder = RowBuilder(patch.dofs[:owned], len(patch.global_dofs), components, expected)
    blocks = np.zeros((len(patch.dofs), len(pair_lanes(cell.size)), components))
    uncovered = np.zeros((2, len(patch.dofs)))
    with progress_bar(rank, owned) as advance:
        for first, last in itertools.pairwise([*compact_runs(patch.codes, _RUN).tolist(), owned]):
            phases.switch("search")
            near = Neighbourhood(patch, geometry, range(first, last), reach, rule.resolution)
            integrator.begin(near)
            for bonds in rule.bonds(near):
                phases.switch("integration")
                if near.values.size:
                    apply_harmonic_mean(near.values, bonds)
                strips = integrator.add(bonds)
                phases.switch("insertion")
                builder.add(first, bonds, strips)
                advance(len(bonds.starts) - 1 - bonds.unfinished)
                phases.switch("search")
            phases.switch("integration")
            blocks[near.cells] = blocks.take(near.cells, axis=0) + integrator.blocks[:-1]
            uncovered[0, near.cells] += near.uncovered
            uncovered[1, first:last] = near.jacobians[: near.sources]
    phases.switch("insertion")
    return builder.rows, blocks, uncovered


def _leaking_nodes(
    V: fem.FunctionSpace, patch: Patch, uncovered: np.ndarray, round_off: float
) -> np.ndarray:
    """Whether the cells at each owned node lack more than round-off, summed over the ranks."""
    index_map = V.dofmap.index_map
    excess = np.repeat(uncovered[0] - round_off * uncovered[1], patch.dofs.shape[1])
    sums = np.bincount(patch.dofs.ravel(), excess, minlength=len(patch.global_dofs))
    total = PETSc.Vec().createMPI((index_map.size_local, index_map.size_global), comm=V.mesh.comm)
    total.setValues(patch.global_dofs.astype(PETSc.IntType), sums, PETSc.InsertMode.ADD_VALUES)
    total.assemble()
    leaks = total.array > 0
    total.destroy()
    return leaks
