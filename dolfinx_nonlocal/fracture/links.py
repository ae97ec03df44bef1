"""A list of single bonds with their history, and the compiled loops over it."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import Width, add_to, load, repeated, store, total, width, zeros
from .strain import SHORTEST, continued

_CLOSURE = 0.01  # Of its onset, the compression over which a closing bond rejoins the dilatation.
_SHORT = 1.05  # Up to this growth of a bond's strain, a trapezoid gives its work within 1e-3.
_ONE = width(1)


class Links(NamedTuple):
    """Where some bonds are. Each stands for both its directions."""

    dofs: np.ndarray  # Of shape (bonds, 2 * vertices).
    basis: np.ndarray  # Their factors in η, the difference between the displacements of its ends.
    offset: np.ndarray  # The index of z in the ball's first half.
    start: np.ndarray  # The cells at its ends.
    end: np.ndarray
    weakest: np.ndarray  # The cell whose parameters it has.
    span: np.ndarray  # |z|, or for a stub its cell's longest chord along z.
    weight: np.ndarray  # w |z|², times the volume that it stands for.
    coefficient: np.ndarray  # k.
    is_stub: np.ndarray
    source: np.ndarray  # The number of its first point, or of a stub's site.


class History(NamedTuple):
    """What some bonds remember."""

    onset: np.ndarray  # It may still move, until the bond has passed it.
    peak: np.ndarray  # The largest strain so far, and at least the onset.
    secant: np.ndarray  # f/s there.
    lost: np.ndarray  # ∫ f up to there, less what unloading would give back.
    closing: np.ndarray  # f/s in compression.
    strain: np.ndarray  # In the last state that was made final.
    band: np.ndarray  # These two are as in `Material`, and move for as long as the onset does.
    dilatation: np.ndarray


@compiled
def sort_out(
    history: History, strains: np.ndarray, least: float, secants: np.ndarray, loading: np.ndarray
) -> int:
    """Sets the secants as they were, and lists and counts the bonds that are beyond their peaks.

    Bonds with no more than the least secant are left out.
    """
    count = 0
    for bond in range(len(strains)):
        secants[bond] = history.secant[bond] if strains[bond] > 0 else history.closing[bond]
        loading[count] = bond
        count += (strains[bond] > history.peak[bond]) & (history.secant[bond] > least)
    return count


@compiled
def advance_near(
    history: History,
    which: np.ndarray,
    peaks: np.ndarray,
    secants: np.ndarray,
    is_continuous: bool,
    is_far: np.ndarray,
) -> None:
    """Advances the bonds whose work a trapezoid gives, and marks the others."""
    for i, bond in enumerate(which):
        old = history.peak[bond]
        is_far[i] = peaks[i] > _SHORT * old or (old == history.onset[bond] and not is_continuous)
        if not is_far[i]:
            history.lost[bond] += (history.secant[bond] - secants[i]) * old * peaks[i] / 2
            history.peak[bond] = peaks[i]
            history.secant[bond] = secants[i]


@compiled
def add_at_ends(links: Links, strains: np.ndarray, sums: np.ndarray) -> None:
    """Adds half of weight √k strain to the cell at each end of each bond."""
    for bond in range(len(strains)):
        half = links.weight[bond] * np.sqrt(links.coefficient[bond]) * strains[bond] / 2
        sums[links.start[bond], 0] += half
        sums[links.end[bond], 0] += half


@inlined
def _coupling(
    bond: int,
    strains: np.ndarray,
    secants: np.ndarray,
    opened: np.ndarray | None,
    onsets: np.ndarray,
) -> tuple[float, float]:
    """The factor r in a bond's share r e of θ, and the derivative of that share by e.

    If r jumped as a bond closes, so would the bond's part of the pressure. An equilibrium could
    then rest on that jump, where no force vanishes and so no solver converges.
    """
    r = secants[bond]
    if opened is None:
        return r, r
    x = -strains[bond] / (_CLOSURE * onsets[bond])
    if not 0 < x < 1:
        return r, r
    gap = r - opened[bond]
    return r - gap * (1 - x) ** 2, r - gap * (1 - x) * (1 - 3 * x)


@compiled
def find_shares(
    strains: np.ndarray,
    secants: np.ndarray,
    opened: np.ndarray | None,
    onsets: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Writes each bond's share of θ, without its weight."""
    for bond in range(len(strains)):
        shares[bond] = _coupling(bond, strains, secants, opened, onsets)[0] * strains[bond]


@compiled
def find_tensions(
    links: Links,
    strains: np.ndarray,
    secants: np.ndarray,
    opened: np.ndarray | None,
    onsets: np.ndarray,
    pressures: np.ndarray | None,
    tensions: np.ndarray,
) -> None:
    """Writes the energy's derivative by each bond's strain, over 2κ."""
    for bond in range(len(strains)):
        k = links.coefficient[bond]
        stress = k * secants[bond] * strains[bond]
        if pressures is not None:
            slope = _coupling(bond, strains, secants, opened, onsets)[1]
            stress += (
                np.sqrt(k) * slope * (pressures[links.start[bond]] + pressures[links.end[bond]])
            )
        tensions[bond] = links.weight[bond] / 2 * stress


@compiled
def measure(
    widths: tuple[Width, Width],
    links: Links,
    offsets: np.ndarray,
    u: np.ndarray,
    free: np.ndarray | None,
    is_linear: bool,
    strains: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Writes each bond's strain, and that strain's derivative by η."""
    axes, nodes = widths
    for bond in range(len(strains)):
        z = load(offsets, links.offset[bond], axes)
        eta = zeros(axes)
        for i in range(len(nodes)):
            eta += links.basis[bond, i] * load(u, links.dofs[bond, i], axes)
        vector = z if is_linear else z + eta
        slope = 1 / total(z * z)
        strains[bond] = slope * total(eta * (vector + z)) / 2
        if free is not None:
            strains[bond] -= (free[links.start[bond]] + free[links.end[bond]]) / 2
        if strains[bond] < SHORTEST and not is_linear:
            strain, factor = continued(repeated(strains[bond], _ONE))
            strains[bond] = strain[0]
            slope *= factor[0]
        store(slopes, bond, slope * vector)


@compiled
def spread(
    widths: tuple[Width, Width],
    links: Links,
    tensions: np.ndarray,
    slopes: np.ndarray,
    forces: np.ndarray,
) -> None:
    """Subtracts the gradient of Σ tension × strain from the nodal forces."""
    axes, nodes = widths
    for bond in range(len(tensions)):
        pull = -tensions[bond] * load(slopes, bond, axes)
        for i in range(len(nodes)):
            add_to(forces, links.dofs[bond, i], links.basis[bond, i] * pull)
