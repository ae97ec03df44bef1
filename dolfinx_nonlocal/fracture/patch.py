"""Small corrections at the stubs' sites, with which a uniform strain is in balance at any surface.

The stubs complete the lattice's lines of bonds, but those meet a surface at scattered points. And
near it a cell's bonds end in some directions more than in others, so θ is not quite the divergence.
Each leaves errors of a few percent, which the least change takes away. No correction exceeds what
the stubs store for the same strain, so the stiffness is positive on any mesh.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import la

from ..assembly.rigid import node_coordinates
from ..forms.nonlocal_terms import NonlocalTerm
from ..runtime.entities import node_sums
from ..search.cells import CellRule
from .parts import Parts
from .sites import Sites

_ITERATIONS = 30
_SPARE = 0.9  # The share of its stubs' stiffness that a site may give up, in any direction.
_LARGEST = 0.15  # Of a correction, against the stubs of its cell.


def correct(term: NonlocalTerm, parts: Parts) -> None:
    """Sets the corrections of a body's stubs, before anything has yielded. Collective."""
    stubs = parts.stubs
    sites = Sites(stubs.sites.dofs[: stubs.count], stubs.sites.gradients[: stubs.count])
    stubs.correct(_balancing_moduli(term, parts, sites))
    cells = stubs.cells[: stubs.count]
    trace = sites.is_diagonal @ stubs.extra_traces()
    parts.moments[:] += np.bincount(cells, trace, len(parts.moments)) / term.dim
    stubs.transfers = _transfers(term, parts, sites)
    stubs.transfer_sizes = _transfer_sizes(term, parts)


def _balancing_moduli(term: NonlocalTerm, parts: Parts, sites: Sites) -> np.ndarray:
    """The least moduli whose nodal forces make up for what the bonds miss."""
    weights = parts.stubs.totals[: len(sites)] * _shape_quality(parts, sites)

    def moduli_of(multipliers: np.ndarray) -> np.ndarray:
        gradients = (sites.gradient(parts.layout.dofs.share(row)) for row in multipliers)
        strains = np.array([sites.strain(gradient, is_linear=True) for gradient in gradients])
        return weights * (strains + strains.swapaxes(0, 1)) / 2

    def forces_of(multipliers: np.ndarray) -> np.ndarray:
        return np.array([_nodal(parts, sites, column) for column in moduli_of(multipliers)])

    diagonal = _diagonal(term, parts, sites, weights).repeat(term.dim)
    moduli = moduli_of(_solved(term.comm, forces_of, diagonal, _imbalances(term, parts)))
    # What a sliver lacks is no small error: making up for it would unsettle the cells around it.
    sizes = np.abs(moduli).max(axis=(0, 1))
    cells = parts.stubs.cells[: len(sites)]
    limits = _LARGEST * np.bincount(cells, parts.stubs.totals[: len(sites)])[cells]
    moduli = moduli * np.divide(limits, sizes, out=np.ones(len(sites)), where=sizes > limits)
    # The nearest moduli that leave the site's stiffness positive.
    roots = np.sqrt(np.outer(sites.counts, sites.counts))
    spare = _SPARE * parts.stubs.unit_moduli()
    values, vectors = np.linalg.eigh((spare + moduli.T) / roots)
    return moduli - (roots * (vectors * np.minimum(values, 0)[:, None] @ vectors.mT)).T


def _shape_quality(parts: Parts, sites: Sites) -> np.ndarray:
    """1, except in slivers and at sites without stubs, which a correction would make unstable."""
    steepness = (sites.gradients**2).sum(axis=(1, 2)) * parts.lattice.spacing**2
    return np.minimum(3 / steepness, 1) ** 2 * (parts.stubs.totals[: len(sites)] > 0)


def _nodal(parts: Parts, sites: Sites, conjugate: np.ndarray) -> np.ndarray:
    """The gradient of conjugate·strain, on the owned dofs."""
    parts.forces.values[:] = 0
    sites.spread(-conjugate, None, parts.forces.values)
    return parts.forces.collect().copy()


def _imbalances(term: NonlocalTerm, parts: Parts) -> np.ndarray:
    """For each unit strain, the classical nodal forces less the bonds', for κ = k = 1."""
    geometry = term.geometry
    dim = geometry.cell.dim
    stubs = parts.stubs
    rule = CellRule(geometry.cell)
    is_solid = ~parts.notches.is_void[geometry.cells]
    corners = geometry.nodes[geometry.vertices[is_solid]]
    dofs = parts.nodes[term.V.dofmap.list[geometry.cells[is_solid]]]
    gradients = rule.gradients(corners).reshape(-1, geometry.cell.size, dim)
    cells = Sites(dofs.repeat(len(rule.points), axis=0), gradients)
    volumes = rule.volumes(corners).ravel() * parts.layout.model.ball.second_moment
    x = node_coordinates(term.V, geometry) - geometry.origin[geometry.axes]
    rows = []
    for unit in np.eye(len(cells.counts)):
        strain = cells.whole(unit)
        stress = (2 * strain + np.trace(strain) * np.eye(dim)) / (dim + 2)
        classical = _nodal(parts, cells, np.outer(cells.counts * stress[cells.pairs], volumes))
        conjugate = np.zeros(stubs.traces.shape)
        conjugate[:, : stubs.count] = (stubs.weights * (stubs.along @ unit) @ stubs.along).T
        of_stubs = _nodal(parts, stubs.sites, conjugate)
        parts.forces.values[:] = 0
        parts.elastic.add_plain_forces(
            parts.layout.dofs.share((x @ strain).ravel()), parts.forces.values
        )
        rows.append(classical - of_stubs + 2 * parts.forces.collect())
    return np.array(rows)


def _transfers(term: NonlocalTerm, parts: Parts, sites: Sites) -> np.ndarray:
    """What each site's strain adds to θ at each of its nodes. It adds nothing in sum."""
    stubs = parts.stubs
    cells = stubs.cells[: len(sites)]
    nodes = term.V.dofmap.list[cells]
    owned = term.V.dofmap.index_map.size_local
    weights = np.bincount(term.body.cells, term.body.volumes, len(parts.volumes))[cells]
    is_nodal = ~parts.is_local[cells]
    weights = weights * _shape_quality(parts, sites) * is_nodal
    products = weights[:, None, None] * sites.gradients @ sites.gradients.mT
    # A strain adds to θ as far as the stubs resist it, which keeps the transfers' sizes least.
    shapes = stubs.unit_moduli(is_corrected=True)
    shapes /= np.bincount(term.body.cells, term.body.volumes, len(parts.volumes))[cells, None, None]
    potential = la.vector(term.V.dofmap.index_map)

    def flow(values: np.ndarray) -> np.ndarray:
        potential.array[:owned] = values
        potential.scatter_forward()
        return np.einsum("svw,sw->sv", products, potential.array[nodes])

    def flows(potentials: np.ndarray) -> np.ndarray:
        return np.einsum("smn,nsv->msv", shapes, np.array([flow(row) for row in potentials]))

    def gains(potentials: np.ndarray) -> np.ndarray:
        return np.array([node_sums(term.V, cells, row)[:owned] for row in flows(potentials)])

    excess = stubs.uneven_traces() * is_nodal / nodes.shape[1]
    wanted = -np.array([node_sums(term.V, cells, row)[:owned] for row in excess])
    diagonals = [
        _diagonal(term, parts, sites, weights * own) for own in np.diagonal(shapes.T, 0, 0, 1).T
    ]
    return flows(_solved(term.comm, gains, np.array(diagonals), wanted))


def _transfer_sizes(term: NonlocalTerm, parts: Parts) -> np.ndarray:
    """For each site, the most that squared transfers are at its nodes, over the stubs' energy.

    They are relative to the sum that θ = 1 gives there.
    """
    stubs = parts.stubs
    cells, zone = stubs.cells[: stubs.count], parts.bonded(term.geometry.cells)
    moduli = stubs.unit_moduli(is_corrected=True)
    moduli += np.eye(len(stubs.transfers)) * (
        1e-12 * stubs.totals[: stubs.count, None, None] + 1e-200
    )
    rows = stubs.transfers.swapaxes(0, 1)
    squares = np.linalg.eigvalsh(rows.mT @ np.linalg.solve(moduli, rows))[:, -1]
    moments = node_sums(term.V, zone, parts.moments[zone]) / term.body.cell.size
    sizes = node_sums(term.V, cells, squares) / np.maximum(moments, 1e-200)
    return sizes[term.V.dofmap.list[cells]].max(axis=1)


def _diagonal(term: NonlocalTerm, parts: Parts, sites: Sites, weights: np.ndarray) -> np.ndarray:
    """Σ weight |∇φ|² for each owned node."""
    squares = weights[:, None] * (sites.gradients**2).sum(axis=2)
    sums = node_sums(term.V, parts.stubs.cells[: len(sites)], squares)
    return sums[: term.V.dofmap.index_map.size_local]


def _solved(
    comm: MPI.Comm, operator: Callable, diagonal: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Conjugate gradients, for a fixed number of steps, since the errors are short waves.

    A small shift keeps long waves, which no correction could take away, from growing.
    """
    inverse = np.divide(1, diagonal, out=0 * diagonal, where=diagonal > 0)
    residual = right.copy()
    solution = direction = 0 * residual
    last = first = comm.allreduce(np.vdot(residual, inverse * residual))
    for _ in range(_ITERATIONS):
        product = comm.allreduce(np.vdot(residual, inverse * residual))
        if product <= 1e-16 * first:
            break
        direction = inverse * residual + product / last * direction
        last = product
        change = operator(direction) + 1e-3 * diagonal * direction
        length = product / comm.allreduce(np.vdot(direction, change))
        solution = solution + length * direction
        residual -= length * change
    return solution
