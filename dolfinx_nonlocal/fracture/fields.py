"""What the user sees of a body: damage and stress, cell by cell."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..runtime.entities import cell_function, cell_means, set_cells
from ..runtime.parallel import anywhere
from .body import Body

# By whether the space is DG, the damage from which a cell is open.
_OPEN = {False: 0.55, True: 0.25}


def kept_volumes(body: Body) -> tuple[np.ndarray, np.ndarray]:
    """For each owned cell, the volume of its bonds and of its stubs, times their secants.

    A bond counts with half at each end. Collective.
    """
    halo = body.layout.cells
    stubs = body.stubs
    links = body.tracked.links
    halves = stubs.volumes(links) * body.tracked.history.secant / 2
    tracked = [_at_ends(body, halves * kind) for kind in (~links.is_stub, links.is_stub)]
    bonds = body.elastic.by_cell([tile.counts() for tile in body.elastic.tiles])
    at_sites = np.bincount(stubs.cells[: stubs.count], stubs.kept(stubs.elastic), halo.owned)
    return _half_point(body) * bonds + tracked[0], at_sites + tracked[1]


def _half_point(body: Body) -> float:
    return body.parts.lattice.spacing**body.dim / 2


def whole_volumes(body: Body) -> np.ndarray:
    """The sum of `kept_volumes` before there was any crack."""
    stubs = body.stubs
    whole = _half_point(body) * body.elastic.by_cell([tile.bonds for tile in body.elastic.tiles])
    return whole + np.bincount(stubs.cells[: stubs.count], stubs.kept(), len(whole))


def damage(body: Body) -> np.ndarray:
    """The share of its stiffness that each nonlocal cell has lost. Collective."""
    whole = whole_volumes(body)
    lost = whole - sum(kept_volumes(body))
    lost[lost < 1e-12 * whole] = 0
    lost[body.parts.volumes == 0] = whole[body.parts.volumes == 0] = 0
    cells = body.zone
    # A cell between the lattice's points takes the damage of those around it.
    return np.minimum(cell_means(body.V.mesh, cells, lost[cells], whole[cells]), 1)


def open_cells(body: Body) -> np.ndarray:
    """Whether each of the body's cells has lost so many bonds that it is in a crack. Collective."""
    threshold = _OPEN[body.V.ufl_element().discontinuous]
    is_open = sum(kept_volumes(body)) < (1 - threshold) * whole_volumes(body)
    return (is_open | body.parts.notches.is_void[: len(is_open)])[body.cells]


def damage_of_all(body: Body) -> np.ndarray:
    """The damage of each of the body's cells: 1 in a classical one that a given crack opens."""
    values = 1.0 * body.parts.notches.is_void[body.cells]
    values[~body.term.is_classical] = damage(body)
    return values


def tractions(body: Body, u: np.ndarray) -> np.ndarray:
    """For each owned cell, the mean f of its tracked bonds, with most weight on the longest."""
    links = body.tracked.links
    strains = body.tracked.measure(links, body.deformation(u), is_linear=True)[0]
    history = body.tracked.history
    forces = history.secant * np.minimum(strains, history.peak)
    weights = links.weight * np.maximum(strains, 0) ** 2
    sums, sizes = (_at_ends(body, share) for share in (weights * forces, weights))
    return sums / np.maximum(sizes, 1e-300)


def _at_ends(body: Body, values: np.ndarray) -> np.ndarray:
    """For each owned cell, the sum of a value over the tracked bonds' ends in it. Collective."""
    halo = body.layout.cells
    links = body.tracked.links
    count = len(halo.values)
    halo.values[:, 0] = np.bincount(links.start, values, count) + np.bincount(
        links.end, values, count
    )
    return halo.collect().copy()


def stress_function(body: Body, u: np.ndarray) -> fem.Function:
    """The Cauchy stress, as a new function. Collective."""
    dim = body.dim
    stress = cell_function(body.V.mesh, "stress", (dim, dim))
    set_cells(stress, body.cells, cell_stresses(body, u))
    return stress


def cell_stresses(body: Body, u: np.ndarray) -> np.ndarray:
    """In each of the body's cells, its bonds' forces times their arms."""
    cells = body.cells
    is_whole = damage_of_all(body) == 0
    body.settle(u)
    virials = body.elastic.virials(body.pressures) + _of_tracked(body)
    if len(body.stubs.sites):
        np.add.at(virials, body.stubs.cells, body.stubs.virials(body.pressures))
    means = cell_means(body.V.mesh, cells, virials[cells], body.parts.volumes[cells])
    if body.is_linear:
        return body.modulus * means
    # What a broken cell gains in volume is the crack's, not the material's.
    volume_ratios = np.where(is_whole, np.maximum(jacobians(body, u), 1e-3), 1)
    return body.modulus * means / volume_ratios[:, None, None]


def _of_tracked(body: Body) -> np.ndarray:
    halo = body.layout.cells
    tracked = body.tracked
    links = tracked.links
    dim = body.dim
    virials = np.zeros((halo.owned, dim, dim))
    halves = np.zeros((len(tracked), dim, dim))
    if len(tracked):
        tensions = tracked.tensions(body.pressures)
        is_stub = links.is_stub
        tensions[is_stub] *= body.stubs.shown_shares[links.source[is_stub], links.offset[is_stub]]
        arms = body.ball.offsets[links.offset]
        if not body.is_linear:
            arms = arms + np.einsum("bv,bva->ba", links.basis, body.state.u[links.dofs])
        halves = np.einsum("b,bi,bj->bij", tensions, tracked.slopes, arms)
    for i, j in np.ndindex(dim, dim):
        virials[:, i, j] = _at_ends(body, halves[:, i, j])
    return virials


def jacobians(body: Body, u: np.ndarray) -> np.ndarray:
    """The volume of each of the body's cells, over what it was. Collective."""
    gradient = body.onsets.middles.gradient(body.layout.dofs.share(u))
    F = gradient + np.eye(len(gradient))[:, :, None]
    if len(F) == 2:  # LAPACK is twenty times slower on such small matrices.
        return F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0]
    return F[0, 0] if len(F) == 1 else (F[0] * np.cross(F[1], F[2], axis=0)).sum(axis=0)


def least_onset(body: Body) -> float:
    """The strain at which the weakest cell starts to yield in shear. Collective."""
    onsets = body.onsets.of(body.onsets.material.of(body.cells))
    return body.comm.allreduce(float(np.min(onsets, initial=np.inf)), MPI.MIN)


def is_cracked(body: Body) -> bool:
    """Whether any bond has yielded or was cut. Collective."""
    return anywhere(body.comm, body.dissipated > 0 or len(body.parts.notches.crossed) > 0)


def energy_at_onset(body: Body) -> float:
    """About twice the energy of the body with each cell strained to its onset. Collective."""
    geometry = body.term.body
    onsets = body.onsets.of(body.onsets.material.of(body.cells))
    stiffnesses = body.modulus * body.term.coefficients(geometry) * geometry.volumes
    return body.comm.allreduce(float(np.nansum(stiffnesses * onsets**2)))


def classical_overstrain(body: Body, u: np.ndarray) -> np.ndarray:
    """At each site beyond the zone, the largest strain over the onset. Collective."""
    stubs = body.stubs
    stubs.deform(body.deformation(u), body.is_linear)
    strain = stubs.strain[:, stubs.count :]
    largest = np.linalg.eigvalsh(stubs.sites.whole(strain).T)[:, -1]
    cells = stubs.cells[stubs.count :]
    onsets = body.onsets.of(body.onsets.material.of(cells), stubs.sites.is_diagonal @ strain)
    return largest / onsets * ~(body.onsets.is_tough | body.parts.notches.is_void)[cells]
