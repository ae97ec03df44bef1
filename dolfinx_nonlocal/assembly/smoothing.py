"""The dilatation with boundary="local": θ = S div u, as a matrix B with a row for each cell.

Away from the boundary θ = ρ ∗ div u, with ρ(r) = ∫ γ(t) t dt from r to δ. S averages over the cells
that bonds reach, and near the boundary leans towards the cell itself. It is
symmetric and keeps constants, so a uniform strain leaves no force, whatever the quadrature.
"""

import copy
import dataclasses

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..ball import Ball, gmls_weights
from ..bonds.batch import Bonds
from ..bonds.gauss import GaussBonds, favour_finer_end
from ..bonds.local_limit import COARSE_DEGREES
from ..bonds.model import Model
from ..runtime.compiler import compiled
from ..runtime.parallel import collective
from ..runtime.progress import progress_bar
from ..search.cells import CellRule
from ..search.neighbourhood import Neighbourhood
from .insertion import cell_rows, multiply
from .sweep import neighbourhoods


def assemble_smoothed_divergence(model: Model) -> PETSc.Mat:
    """B, with rows as DOLFINx numbers the cells."""
    V = model.V
    geometry = model.geometry
    patch = model.patch()
    comm = V.mesh.comm
    cell = geometry.cell
    owned = len(patch.codes)
    cell_map = V.mesh.topology.index_map(cell.dim)
    cells = patch.cells[:owned] - cell_map.local_range[0]
    with collective(comm):
        plain = dataclasses.replace(
            model, ball=_averaging(model.ball), function=None, boundary="cut"
        )
        rule = GaussBonds(plain, COARSE_DEGREES[cell.type.name])
        rows = []
        moduli = np.ones(cell_map.size_local)
        reached = np.zeros(cell_map.size_local)
        with progress_bar(comm.rank, owned) as advance:
            for near in neighbourhoods(model, patch, rule):
                own = cells[near.cells[: near.sources]]
                pairs, reached[own], moduli[own] = _pairs(model, near, rule)
                shape = near.sources, cell_map.size_global
                rows.append(
                    sparse.csr_array(
                        (pairs.data, patch.cells[near.cells][pairs.indices], pairs.indptr), shape
                    )
                )
                advance(near.sources)
        pairs = sparse.vstack([sparse.csr_array((0, cell_map.size_global)), *rows], format="csr")
        del rows
    S = cell_rows(V.mesh, cells, pairs, (cell_map.size_local, cell_map.size_global))
    del pairs, patch
    mirrored = S.transpose(PETSc.Mat())
    S.axpy(1.0, mirrored, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    mirrored.destroy()
    S.scale(0.5)
    volumes, divergence = _divergence(model)
    # A cell in a narrow shadow loses few bonds, and these in other directions than it is thin in.
    # Its own divergence must not outweigh them, so it keeps only the square of the lost share.
    lost = np.maximum(1 - reached / np.where(volumes > 0, volumes, 1), 0)
    _balance(S, volumes * (1 - lost**2))
    diagonal = S.getRowSum()
    diagonal.array[:] = volumes - diagonal.array_r
    S.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    S.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    # A kernel that is not normalised scales this term as it does the bonds.
    diagonal.array[:] = np.sqrt(
        moduli * model.ball.second_moment / np.where(volumes > 0, volumes, 1)
    )
    S.diagonalScale(diagonal)
    product = S.matMult(divergence)
    B = product.duplicate(copy=True)  # A product holds on to its factors.
    for matrix in (product, S, divergence):
        matrix.destroy()
    return B


def add_plain_divergence(B: PETSc.Mat, model: Model, moduli: np.ndarray) -> None:
    """Adds the rows of classical cells, given a factor on θ² for each of the model's cells."""
    volumes, divergence = _divergence(model)
    cells = model.geometry.cells
    scales = divergence.createVecLeft()
    scales.array[cells] = np.sqrt(moduli * model.ball.second_moment * volumes[cells])
    divergence.diagonalScale(scales)
    B.axpy(1.0, divergence, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    divergence.destroy()


def _averaging(ball: Ball) -> Ball:
    """The ball's points with weights for ρ, whose second moment is that of the bonds' θ."""
    z = ball.offsets
    horizon = ball.kernel.horizon
    r = np.linalg.norm(z, axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    t = r[:, None] + np.outer(horizon - r, nodes + 1) / 2
    rho = (ball.kernel(t[..., None] * np.eye(z.shape[1])[0]) * t) @ weights * (horizon - r)
    moment = ball.weights * ball.gamma @ r**4 / ((z.shape[1] + 2) * ball.second_moment)
    result = copy.copy(ball)
    prior = np.sqrt(rho / rho.sum())
    result.gamma = np.ones(len(z))
    result.weights = prior * gmls_weights([prior, prior * r**2], [1, moment], prior)
    if result.weights.min() < 0:  # A strongly singular ρ lies mostly between the innermost points.
        result.weights = rho * moment / (rho @ r**2)
    return result


def _balance(S: PETSc.Mat, sums: np.ndarray) -> None:
    """Scales a symmetric matrix's rows and columns alike, towards these row sums.

    Quadrature scatters the sums of a cell's column, and what they miss would count as the cell's
    own divergence. In a thin cell that is enough to make ν < 1/4 unstable.
    """
    scales = S.createVecRight()
    scales.set(1)
    for _ in range(20):
        current = scales.array_r * multiply(S, scales.array_r)
        scales.array *= np.sqrt(np.divide(sums, current, out=np.ones_like(sums), where=current > 0))
    S.diagonalScale(scales, scales)


def _pairs(
    model: Model, near: Neighbourhood, rule: GaussBonds
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """∫∫ ρ between each source and each cell, and the whole body; and each one's factor on θ²."""
    densities = rule.densities(near)
    places = np.full(near.outside, -1, np.int32)
    parts = []
    reached, moduli = np.ones((2, near.sources))
    for bonds in rule.bonds(near):
        count = len(bonds.starts) - 1
        if near.values is not None or model.function is not None:
            moduli[bonds.first :][:count] = _mean_coefficient(model, near, rule, bonds)
        kept = bonds.weight[: bonds.starts[-1]] * (bonds.target[: bonds.starts[-1]] != near.outside)
        reached[bonds.first :][:count] = kept.reshape(count, -1).sum(axis=1)
        favour_finer_end(densities, bonds)
        room = bonds.starts[-1] + count
        starts = np.zeros(count + 1, np.int32)
        columns = np.empty(room, np.int32)
        values = np.zeros(room)
        _sum_by_target(bonds, places, starts, columns, values)
        csr = values[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts
        parts.append(sparse.csr_array(csr, (count, near.outside)))
    return sparse.vstack(parts, format="csr"), reached, moduli


def _mean_coefficient(
    model: Model, near: Neighbourhood, rule: GaussBonds, bonds: Bonds
) -> np.ndarray:
    """k's harmonic mean over each source's bonds. With a stiffer k, ν < 1/4 may be unstable."""
    count = len(bonds.starts) - 1
    cell = near.geometry.cell
    (kept,) = np.nonzero(bonds.target[: bonds.starts[-1]] != near.outside)
    own = np.arange(bonds.first, bonds.first + count)
    targets = bonds.target[kept]
    sources = own[kept // bonds.starts[1]]
    with np.errstate(divide="ignore"):
        if model.function is None:
            assert near.values is not None
            inverses = np.concatenate(
                [(1 / near.values[sources] + 1 / near.values[targets]) / 2, 1 / near.values[own]]
            )
        else:
            x = np.einsum(
                "kv,kva->ka", bonds.phi[bonds.outer[kept], : cell.size], near.corners[sources]
            )
            x = np.vstack([x, near.middles[own]])[:, : cell.dim]
            z = np.vstack(
                [rule.offsets[bonds.offset[kept]], np.tile(1e-3 * rule.offsets[0], (count, 1))]
            )
            inverses = 1 / model.function.values(
                near.geometry, x, x + z, near.middles[np.r_[targets, own], : cell.dim]
            )
    # A very short bond of its own stands in, for a cell that has no others.
    weights = np.maximum(np.r_[bonds.weight[kept], 1e-3 * near.jacobians[own]], 1e-300)
    rows = np.r_[sources, own] - bonds.first
    return np.bincount(rows, weights) / np.bincount(rows, weights * inverses)


@compiled
def _sum_by_target(
    bonds: Bonds, places: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> None:
    """Each source's row, which always has its diagonal. `places` is -1 before and after."""
    count = 0
    for index in range(len(bonds.starts) - 1):
        places[bonds.first + index] = count
        columns[count] = bonds.first + index
        count += 1
        for k in range(bonds.starts[index], bonds.starts[index + 1]):
            target = bonds.target[k]
            if target < len(places):
                is_new = places[target] < 0
                places[target] = place = count if is_new else places[target]
                columns[place] = target
                count = count + is_new
                values[place] += bonds.weight[k]
        starts[index + 1] = count
        for entry in range(starts[index], count):
            places[columns[entry]] = -1


def _divergence(model: Model) -> tuple[np.ndarray, PETSc.Mat]:
    """Each owned cell's volume, or 0 outside the body, and the matrix of the mean of div u."""
    V = model.V
    geometry = model.geometry
    cell = model.geometry.cell
    rule = CellRule(cell)
    corners = geometry.nodes[geometry.vertices]
    shares = rule.volumes(corners)
    volumes = np.zeros(V.mesh.topology.index_map(cell.dim).size_local)
    volumes[geometry.cells] = shares.sum(axis=1)
    means = np.einsum(
        "cq,cqva->cva", shares / shares.sum(axis=1, keepdims=True), rule.gradients(corners)
    )
    index_map = V.dofmap.index_map
    nodes = index_map.local_to_global(V.dofmap.list[geometry.cells].ravel())
    csr = (
        means.ravel(),
        (nodes[:, None] * cell.dim + np.arange(cell.dim)).ravel(),
        np.arange(len(means) + 1) * cell.size * cell.dim,
    )
    size = index_map.size_local * cell.dim, index_map.size_global * cell.dim
    return volumes, cell_rows(
        V.mesh, geometry.cells, sparse.csr_array(csr, (len(means), size[1])), size
    )
