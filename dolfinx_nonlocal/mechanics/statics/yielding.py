"""What a step needs to know of the bonds that are yielding. All functions are collective."""

from mpi4py import MPI

import numpy as np

from ...assembly.rigid import node_coordinates
from ...fracture.body import Body
from ...fracture.locking import OPEN
from ...fracture.tracked import NEAR, SPENT
from ...runtime.parallel import anywhere
from . import tuning
from .preconditioner import Preconditioner


def control(body: Body, u: np.ndarray, rate: np.ndarray) -> np.ndarray | None:
    """The gradient of Σ force × rate × strain, over the bonds that a rate takes further.

    It is None if there are no such bonds, or if they carry nothing.
    """
    links, history = body.tracked.links, body.tracked.history
    rates = _strains(body, rate)
    is_next = (_strains(body, u) >= NEAR * history.peak) & (rates > 0) & (history.secant > SPENT)
    if not anywhere(body.comm, is_next.any()):
        return None
    forces = links.weight * links.coefficient * history.secant * history.peak
    return _gradient(body, u, np.where(is_next, forces * rates, 0))


def crack_energy(body: Body) -> float:
    """What the cracks have dissipated, and what a ball of one horizon stores at its onset."""
    onset = body.comm.allreduce(body.tracked.history.onset.max(initial=0), MPI.MAX)
    stored = body.modulus * onset**2 * body.term.kernel.horizon**body.dim
    return stored + body.comm.allreduce(body.dissipated)


def crack_size(body: Body) -> float:
    """About the length of the open cracks, or in 3D the root of their area, in horizons."""
    links, history = body.tracked.links, body.tracked.history
    volume = body.comm.allreduce(links.weight @ (history.peak > OPEN * history.onset))
    return (volume / body.term.kernel.horizon**body.dim) ** (1 / max(body.dim - 1, 1))


def nudge(
    body: Body, preconditioner: Preconditioner, u: np.ndarray, control: np.ndarray, most: float
) -> np.ndarray:
    """What to add to a step's guess, so that the step leaves an unstable equilibrium.

    Where the stress is nearly uniform, a whole region can soften at once. In reality one crack
    opens and the rest unloads, but a solver stays on that saddle of the energy. So the bonds around
    the most overstrained one are pulled further, as by a flaw. A stable state comes back.

    Args:
        most: The share by which it may raise control·u.
    """
    links, history = body.tracked.links, body.tracked.history
    strains = _strains(body, u)
    (loading,) = np.nonzero((strains > history.peak) & (history.secant > SPENT))
    overstrains = strains[loading] / history.onset[loading]
    nodes = body.layout.dofs.share(node_coordinates(body.V, body.term.body).ravel())
    places = nodes[links.dofs[loading]].mean(axis=1)
    own: tuple[float, float, list[float]] = 0.0, 0.0, []
    if len(loading):
        first = overstrains.argmax()
        own = overstrains[first], history.onset[loading[first]], places[first].tolist()
    overstrain, onset, centre = body.comm.allreduce(own, MPI.MAX)
    if overstrain == 0:
        return 0 * u
    radius = tuning.NUDGE_RADIUS * body.term.kernel.horizon
    near = loading[np.linalg.norm(places - centre, axis=1) < radius]
    tensions = np.zeros(len(strains))
    tensions[near] = links.weight[near]
    mode = preconditioner(_gradient(body, u, tensions) * preconditioner.free)
    strain = body.comm.allreduce(_strains(body, mode)[near].max(initial=0), MPI.MAX)
    stretch, gain = body.comm.allreduce(np.array([control @ u, control @ mode]))
    if not strain > 0:
        return 0 * u
    # Where one crack has most of the stretch already, it needs little.
    size = tuning.NUDGE * onset * min(overstrain, OPEN) / strain
    return min(size, most * stretch / max(abs(gain), 1e-300)) * mode


def _strains(body: Body, u: np.ndarray) -> np.ndarray:
    return body.tracked.measure(body.tracked.links, body.deformation(u), is_linear=True)[0]


def _gradient(body: Body, u: np.ndarray, tensions: np.ndarray) -> np.ndarray:
    """The derivative of Σ tension × strain over the tracked bonds, laid out as u."""
    tracked, forces = body.tracked, body.parts.forces
    forces.values[:] = 0
    slopes = tracked.measure(tracked.links, body.deformation(u), is_linear=True)[1]
    tracked.spread(-tensions, slopes, forces.values)
    on_dofs = forces.collect()
    return np.pad(on_dofs, (0, len(u) - len(on_dofs)))
