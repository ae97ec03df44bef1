"""The local term with which Gauss points pass the patch test.

For a linear u, the sum over Gauss points leaves a force r on nodes that should have none. The term

    ∫ ∇v : T : ∇u,    div T = r,

cancels it. T is the symmetric gradient of a potential λ of degree 1, which is 0 wherever a ball is
cut. So T has no mean, and the material keeps its moduli. In diffusion T is a matrix and λ a vector.
In peridynamics they are fully symmetric tensors of the ranks 4 and 3.

With a local limit, a linear u has its classical forces on all nodes, so λ is held nowhere.
"""

import functools
import itertools
import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..bonds.model import Model
from ..runtime.compiler import compiled, inlined
from ..runtime.parallel import anywhere
from ..runtime.simd import Vector, Width, add_to, kron, load, pair_lanes, width, zeros
from ..search.boundary import near_changes
from ..search.cells import CellRule, mapped_basis
from ..search.halo import Halo, Patch
from .assembler import Sums
from .laplacian import Laplacian
from .rows import Rows, empty_rows
from .transposition import symmetric_rows

# Of the stiffness that the bonds give a cell's shortest wave, the most that the term may take.
SPARE = 0.8
# A free λ has modes with hardly any symmetric gradient. This share of the Laplacian holds them.
_DAMPING = 1e-4


class Correction(NamedTuple):
    """The term in a rank's own cells, for bonds with no coefficient."""

    blocks: np.ndarray  # As `Integrator.blocks` holds them.
    diagonal: np.ndarray  # The trace of the bonds' diagonal block at each of the patch's nodes.
    shortfall: float  # The root mean square, over all ranks' cells, of what `SPARE` has cut off.


def correction_for(model: Model, patch: Patch, sums: Sums) -> Correction | None:
    """The term for these sums over Gauss points, or None if they need none. Collective."""
    comm = model.V.mesh.comm
    nodes = _Nodes(model, patch)
    cells = _Cells(model, patch)
    forces, diagonal = _linear_forces(model, patch, sums, nodes)
    shifts = np.zeros(len(forces))
    if model.has_local_limit:
        forces = forces - _classical_forces(model, nodes, cells)
    round_off = 100 * model.geometry.round_off * diagonal + 1e-12 * diagonal * model.ball.spacing
    is_pushed = (np.abs(forces) > round_off[:, None]).any(axis=1)
    if model.has_local_limit:
        volumes = nodes.from_cells(cells, cells.volumes.sum(axis=0) / cells.cell.size)[:, 0]
        is_free, shifts = volumes > 0, volumes / model.geometry.extents.max() ** 2
    else:
        is_leaking = sums.excess[: len(patch.codes)] > 0
        if not anywhere(comm, is_pushed[nodes.count(cells.dofs[:, is_leaking]) == 0].any()):
            return None  # As on a uniform mesh, whose gradients are then never needed.
        is_free = _whole_nodes(model, patch, is_leaking, nodes, cells)
        if len(model.geometry.periods) and not anywhere(comm, (~is_free & (diagonal > 0)).any()):
            # Only λ's gradient counts, so any one node may be held.
            first = comm.allreduce(patch.global_dofs[is_free].min(initial=2**62), MPI.MIN)
            is_free &= patch.global_dofs != first
    if not anywhere(comm, is_pushed[is_free].any()):
        return None
    stiffness = cells.stiffness(len(forces))
    laplacian = Laplacian(nodes.halo(1), patch.global_dofs, is_free, stiffness, shifts)
    if model.ball.tensors.shape[1] == 1 and not model.has_local_limit:
        T = _conductivity(laplacian, cells, forces)
    else:
        T = _symmetric_gradient(laplacian, cells, nodes, forces, _DAMPING * model.has_local_limit)
    loads = _loads(model, patch, cells, nodes, T)
    shortfall = 0.0
    if anywhere(comm, (loads > SPARE).any()):
        excess = T * (1 - SPARE / np.maximum(loads.take(cells.dofs).max(axis=0), SPARE))
        T -= excess
        own = [(excess**2 * cells.volumes).sum() / model.ball.second_moment**2, cells.volumes.sum()]
        shortfall = math.sqrt(np.divide(*comm.allreduce(np.array(own))))
    return Correction(cells.blocks(T), diagonal, shortfall)


def scaled_blocks(model: Model, patch: Patch, sums: Sums, correction: Correction) -> np.ndarray:
    """The term for sums with a coefficient, which each cell takes from its softest node."""
    diagonal = _linear_forces(model, patch, sums, _Nodes(model, patch))[1]
    unit = correction.diagonal
    shares = np.divide(diagonal, unit, out=np.zeros(len(unit)), where=unit > 0)
    k = shares[patch.dofs[: len(patch.codes)]].min(axis=1)
    if patch.values is not None:
        k = np.minimum(k, patch.values[: len(k)])
    return np.maximum(k, 0)[:, None, None] * correction.blocks


class _Nodes:
    """Sums over the ranks of values at a patch's nodes."""

    def __init__(self, model: Model, patch: Patch):
        given = model.V.mesh.comm, model.V.dofmap.index_map, patch.global_dofs
        self.halo = functools.cache(lambda components: Halo(*given, components))
        self._count = len(patch.global_dofs)

    def from_cells(self, cells: "_Cells", *values: np.ndarray) -> np.ndarray:
        """A column of sums for each array of values for the cells, or for their vertices."""
        flat = (np.broadcast_to(own, cells.dofs.shape).ravel() for own in values)
        own = [np.bincount(cells.dofs.ravel(), row, self._count) for row in flat]
        return self.summed(np.column_stack(own).astype(float))

    def count(self, nodes: np.ndarray) -> np.ndarray:
        """How often each node is in any rank's list. Collective."""
        return self.summed(np.bincount(nodes.ravel(), minlength=self._count)[:, None] * 1.0)[:, 0]

    def summed(self, values: np.ndarray) -> np.ndarray:
        """For a row of values at each node, the sum of all ranks' rows. Collective."""
        halo = self.halo(values.shape[1])
        if halo.comm.size == 1:
            return values
        halo.values[halo.places] = values
        return halo.share(halo.collect())[halo.places]


class _Cells:
    """The basis' gradients at the Gauss points of a rank's own cells, whose axis comes last."""

    def __init__(self, model: Model, patch: Patch):
        self.cell = model.geometry.cell
        self._cell_dofs = patch.dofs[: len(patch.codes)]
        self._corners = patch.corners[: len(patch.codes)]
        self.dofs = self._cell_dofs.T.astype(np.intp, order="C")

    @functools.cached_property
    def _mapped(self) -> tuple[np.ndarray, np.ndarray]:
        rule = CellRule(self.cell)
        gradients, determinants = mapped_basis(rule.derivatives, self._corners)
        return gradients, np.abs(determinants) * rule.weights[:, None]

    @property
    def gradients(self) -> np.ndarray:
        """Of shape (vertices, dim, points, cells)."""
        return self._mapped[0]

    @property
    def volumes(self) -> np.ndarray:
        """Of shape (points, cells)."""
        return self._mapped[1]

    def derivative(self, axis: int, nodes: int) -> sparse.csr_array:
        """The matrix from nodal values to a derivative, with a row for each (point, cell)."""
        values = np.moveaxis(self.gradients[:, axis], 0, -1)
        columns = np.broadcast_to(self.dofs.T, values.shape).ravel()
        starts = np.arange(0, values.size + 1, self.cell.size)
        return sparse.csr_array((values.ravel(), columns, starts), (len(starts) - 1, nodes))

    def gradient_of(self, nodal: np.ndarray) -> np.ndarray:
        """The gradient of a scalar function, of shape (dim, points, cells)."""
        return np.einsum("vapc,vc->apc", self.gradients, nodal.take(self.dofs))

    def gradient_integrals(self) -> np.ndarray:
        """∫ ∇φ over each cell, of shape (dim, vertices, cells)."""
        return np.einsum("vapc,pc->avc", self.gradients, self.volumes)

    def stiffness(self, nodes: int) -> Rows:
        """The entries ∫ ∇φ_i·∇φ_j with i ≠ j."""
        weighted = self.gradients * self.volumes
        blocks = np.zeros((self.volumes.shape[1], len(lanes := pair_lanes(self.cell.size)), 1))
        for lane, (i, j) in enumerate(lanes):
            np.einsum("apc,apc->c", weighted[i], self.gradients[j], out=blocks[:, lane, 0])
        return symmetric_rows(empty_rows(nodes, 0, 1), self._cell_dofs, blocks)

    def blocks(self, T: np.ndarray) -> np.ndarray:
        """∫ ∇φ_i · T_ab ∇φ_j for i < j and a ≤ b, for T of shape (a, dim, b, dim, ...)."""
        lanes = pair_lanes(self.cell.size)
        moduli = T.swapaxes(1, 2)[np.triu_indices(len(T))] * self.volumes
        blocks = np.zeros((len(lanes), len(moduli), self.volumes.shape[1]))
        for j in range(1, self.cell.size):
            fluxes = np.einsum("mdepc,epc->mdpc", moduli, self.gradients[j])
            for i in range(j):
                blocks[lanes.index((i, j))] = np.einsum("dpc,mdpc->mc", self.gradients[i], fluxes)
        return np.moveaxis(blocks, -1, 0)


def _whole_nodes(
    model: Model, patch: Patch, is_leaking: np.ndarray, nodes: _Nodes, cells: _Cells
) -> np.ndarray:
    """Whether each node has cells, of which none touches the boundary or loses a bond."""
    # ∫ ∇φ is the integral of φ n over the boundary, and so 0 for a node within the body.
    integrals = cells.gradient_integrals()
    totals = nodes.from_cells(cells, *integrals, np.abs(integrals).sum(axis=0))
    noise = max(1e-9, 100 * model.geometry.tolerance)
    is_on_boundary = np.abs(totals[:, :-1]).sum(axis=1) > noise * totals[:, -1]
    is_cut = is_on_boundary.take(cells.dofs).any(axis=0) | is_leaking
    if model.balls and not model.balls.kernels.is_uniform:
        # Where the kernel changes, the model itself puts forces on a linear u.
        is_cut |= near_changes(model.V, model.geometry, model.balls.rows, model.reach)[patch.order]
    return (nodes.count(cells.dofs[:, is_cut]) == 0) & (totals[:, -1] > 0)


def _conductivity(laplacian: Laplacian, cells: _Cells, forces: np.ndarray) -> np.ndarray:
    """T = ∇λ + ∇λᵀ - (div λ) I, whose weak divergence is that of ∇λ alone."""
    dim = cells.cell.dim
    slopes = np.array([cells.gradient_of(laplacian.solve(-r)) for r in forces.T])
    T = slopes + slopes.swapaxes(0, 1)
    T[range(dim), range(dim)] -= np.trace(slopes)
    return T[None, :, None]


def _symmetric_gradient(
    laplacian: Laplacian, cells: _Cells, nodes: _Nodes, forces: np.ndarray, damping: float
) -> np.ndarray:
    """T = Sym ∇λ, for which the components of λ are coupled."""
    dim, count = cells.cell.dim, len(forces)
    parts, rank = (dim, 3) if forces.shape[1] > dim else (1, 1)
    of_potential, of_moduli = _symmetric_tensors(dim, rank), _symmetric_tensors(dim, rank + 1)
    of_potential = of_potential.reshape(len(of_potential), parts, parts, dim)
    of_moduli = of_moduli.reshape(len(of_moduli), parts, dim, parts, dim)
    symmetrise = np.einsum("nadbe,mabd->emn", of_moduli, of_potential)
    slopes = [cells.derivative(axis, count) for axis in range(dim)]
    weighted = [(sparse.diags_array(cells.volumes.ravel()) @ own).T.tocsr() for own in slopes]
    terms = [
        (weighted[e] @ slopes[f], symmetrise[f] @ symmetrise[e].T)
        for e, f in itertools.product(range(dim), repeat=2)
    ]

    def divergence(potential: np.ndarray) -> np.ndarray:
        return nodes.summed(np.sum([K @ (potential @ C) for K, C in terms], axis=0))

    i, j = np.triu_indices(parts)  # The forces have the upper triangle of their first two indices.
    coordinates = of_potential[:, i, j] * np.where(i == j, 1, 2)[:, None]
    loads = -forces @ coordinates.reshape(len(coordinates), -1).T
    potential = laplacian.solve_coupled(divergence, loads, damping)
    moduli = sum(own @ (potential @ S) for own, S in zip(slopes, symmetrise, strict=True))
    return np.inner(np.moveaxis(of_moduli, 0, -1), moduli).reshape(
        parts, dim, parts, dim, *cells.volumes.shape
    )


def _classical_forces(model: Model, nodes: _Nodes, cells: _Cells) -> np.ndarray:
    """What `_linear_forces` would find for the limit δ → 0."""
    ball, z = model.ball, model.ball.offsets
    moduli = np.einsum("p,pm,pd,pe->emd", ball.weights * ball.gamma, ball.tensors, z, z)
    return nodes.from_cells(cells, *cells.gradient_integrals()) @ moduli.reshape(len(moduli), -1)


@functools.cache
def _symmetric_tensors(dim: int, rank: int) -> np.ndarray:
    """An orthonormal basis of the fully symmetric tensors."""
    kinds = list(itertools.combinations_with_replacement(range(dim), rank))
    basis = np.zeros((len(kinds), *[dim] * rank))
    for tensor, kind in zip(basis, kinds, strict=True):
        orders = set(itertools.permutations(kind))
        tensor[tuple(zip(*orders, strict=True))] = len(orders) ** -0.5
    return basis


def _loads(model: Model, patch: Patch, cells: _Cells, nodes: _Nodes, T: np.ndarray) -> np.ndarray:
    """At each node, a bound on the share of the bonds' stiffness that T takes away.

    A long wave has the classical stiffness. On a short one the bonds act as a mass m on u's
    variance in a cell, which is ∇u·C∇u for the cell's covariance C. So their compliance is about
    I + C⁻¹/m, and a cell's share is the lowest eigenvalue of T times that, negated. No wave is
    shorter than a node's basis function, so its cells share their stiffness.
    """
    cell, ball = cells.cell, model.ball
    dim, parts = cell.dim, len(T)
    mass, modulus = ball.weights @ ball.gamma, np.array(ball.second_moment)
    if model.balls and patch.balls is not None:
        mass, moduli = model.balls.moments(patch.balls[: len(patch.codes)])
        modulus = np.linalg.eigvalsh(moduli)[:, 0]
    shape = (dim + 1) * (dim + 2) if cell.is_simplex else 6 * 1.5 ** (dim - 1)
    compliance = np.einsum("vapc,vbpc->abpc", cells.gradients, cells.gradients)
    slopes = np.trace(compliance)
    compliance *= shape * parts / (2 * mass)
    compliance[range(dim), range(dim)] += (dim / 2 + 1 if parts > 1 else 1) / modulus
    product = np.einsum("adbepc,efpc->adbfpc", T, compliance)
    size = parts * dim
    mean = np.einsum("adadpc->pc", product) / size
    variance = np.einsum("adbfpc,bfadpc->pc", product, product) / size - mean**2
    # Wolkowicz and Styan's bound on that eigenvalue.
    shares = np.maximum(np.sqrt(np.maximum(variance, 0) * (size - 1)) - mean, 0)
    stiffness = cells.volumes * slopes / np.trace(compliance)
    taken, total = nodes.from_cells(
        cells, (shares * stiffness).sum(axis=0), stiffness.sum(axis=0)
    ).T
    return np.divide(taken, total, out=taken, where=total > 0)


def _linear_forces(
    model: Model, patch: Patch, sums: Sums, nodes: _Nodes
) -> tuple[np.ndarray, np.ndarray]:
    """At each node, A x for each component of A and each coordinate x, and A's diagonal's trace."""
    assert sums.blocks is not None
    cell = model.geometry.cell
    components = sums.blocks.shape[2]
    x = np.zeros((len(patch.global_dofs), cell.dim))
    x[patch.dofs] = patch.corners
    forces, diagonal = np.zeros((len(x), components * cell.dim)), np.zeros((len(x), components))
    pairs = np.array(pair_lanes(cell.size))
    totals = _Totals(width(components), cell.widths.axes, x, forces, diagonal)
    _add_entries(sums.cross, patch.dofs, pairs, sums.blocks, totals)
    if sums.forces is not None:
        dofs = patch.dofs.ravel().astype(np.intp)
        for k, column in enumerate(forces.T):
            column[:] = np.bincount(dofs, sums.forces[:, : cell.size, k].ravel(), len(x))
    i, j = np.triu_indices(cell.dim if components > 1 else 1)
    traces = diagonal[:, i == j].sum(axis=1, keepdims=True)
    return nodes.summed(forces), nodes.summed(traces)[:, 0]


class _Totals(NamedTuple):
    components: Width
    axes: Width
    x: np.ndarray
    forces: np.ndarray
    diagonal: np.ndarray


@inlined
def _add_entry(totals: _Totals, x: Vector, j: int, value: Vector) -> Vector:
    """Takes an entry into the row of node j, and returns its force on the other node, at x."""
    force = kron(value, load(totals.x, j, totals.axes) - x)
    add_to(totals.forces, j, -force)
    add_to(totals.diagonal, j, -value)
    return force


@compiled
def _add_entries(
    cross: Rows, dofs: np.ndarray, pairs: np.ndarray, blocks: np.ndarray, totals: _Totals
) -> None:
    """Takes in each entry and its mirror image, of a matrix whose rows add up to zero."""
    for row in range(len(cross.starts)):
        x, total = load(totals.x, row, totals.axes), zeros(totals.components)
        force = kron(total, x)
        for k in range(np.uint64(cross.starts[row]), np.uint64(cross.stops[row])):
            if cross.columns[k] != row:
                value = load(cross.values, k, totals.components)
                force += _add_entry(totals, x, cross.columns[k], value)
                total += value
        add_to(totals.forces, row, force)
        add_to(totals.diagonal, row, -total)
    for cell in range(len(blocks)):
        for pair in range(len(pairs)):
            value = load(blocks, cell * len(pairs) + pair, totals.components)
            i, j = dofs[cell, pairs[pair, 0]], dofs[cell, pairs[pair, 1]]
            if i != j:
                force = _add_entry(totals, load(totals.x, i, totals.axes), j, value)
                add_to(totals.forces, i, force)
                add_to(totals.diagonal, i, -value)
