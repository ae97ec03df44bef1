"""Frees the bonds that would hold an open crack shut.

A point inside the band of open cells moves with neither face. So a bond from there that runs along
the crack takes only a small share of the opening, or is even shortened by it. Such bonds would
carry force long after the crack should have none.
"""

import numpy as np

from .laws.brittle import MEAN_COSINE
from .laws.law import Law
from .onsets import Onsets
from .tracked import SPENT, Tracked

OPEN = 4.0  # A cell is open once its dilatation is so many times the onset.
# By dimension: a bond in an open cell counts as having this share of a typical bond's stretch.
_SHARE = {1: 0.85, 2: 0.65, 3: 0.64}
_SPENT = 0.2  # It is weakened once that stretch would leave it this share of its plateau.
_BORNE = 4.0  # A shortened bond keeps so many times the force of the compression around it.


def unlock(
    tracked: Tracked, law: Law, onsets: Onsets, strains: np.ndarray, ambient: np.ndarray | None
) -> float:
    """Weakens those of the tracked bonds, given their strains. Returns the energy lost, over κ.

    The bonds across the crack are stretched meanwhile, so they still resist when it closes.

    Args:
        ambient: The stress around each cell over 2μ, if a compression along cracks is to be borne.
    """
    links = tracked.links
    history = tracked.history
    openings = np.maximum(onsets.openings.take(links.start), onsets.openings.take(links.end))
    (near,) = np.nonzero((openings > OPEN * history.onset) & (history.onset < np.inf))
    dim = onsets.material.ball.dim
    bands = history.band[near]
    lengths = np.where(links.is_stub[near], bands, np.maximum(links.span[near], bands))
    peaks = _SHARE[dim] * MEAN_COSINE[dim] * bands * openings[near] / lengths
    is_behind = (peaks > history.peak[near]) & (history.secant[near] > SPENT)
    late, peaks = near[is_behind], peaks[is_behind]
    material = tracked.material(onsets.material, late)
    forces = law.force(material, history.onset[late], peaks)
    is_spent = forces < _SPENT * law.plateau(material, history.onset[late])
    spent, peaks = late[is_spent], peaks[is_spent]
    secants = np.minimum(forces[is_spent] / peaks, history.secant[spent])
    lost = _energy(tracked, spent, history.secant[spent] - secants, np.maximum(strains[spent], 0))
    tracked.advance(onsets.material, spent, peaks, secants)

    short = near[strains[near] < 0]
    closing = (OPEN * history.onset[short] / openings[short]) ** 2
    if ambient is not None:
        # Without their force, a compression along the crack would make it turn aside and slide.
        z = tracked.directions(short)
        along = np.einsum("ba,bac,bc->b", z, ambient[links.start[short]], z)
        closing = np.maximum(closing, _BORNE * along / strains[short])
    closing = np.minimum(closing, history.closing[short])
    lost += _energy(tracked, short, history.closing[short] - closing, strains[short])
    history.closing[short] = closing
    return lost


def _energy(tracked: Tracked, which: np.ndarray, losses: np.ndarray, strains: np.ndarray) -> float:
    """What some bonds lose with their secants, on the way from their last strains to these."""
    stiffnesses = tracked.links.weight[which] * tracked.links.coefficient[which]
    return float(stiffnesses * losses @ np.maximum(tracked.history.strain[which] * strains, 0) / 2)
