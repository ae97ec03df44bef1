"""Tests of whether a body is one that the model is right for. All are collective."""

import numpy as np

from ..runtime.parallel import anywhere
from . import fields
from .body import Body
from .laws.brittle import crack_reach
from .parts import least_nearby
from .widths import chords, dilatations_and_widths

_CONTRAST = 3.0  # From here on, a layer one cell thick loses a third of its stiffness.
_OVERSTRESS = 1.5  # Of the strength. Single cells at a tip scatter by less.
_CUT = 0.02  # Of a cell's bonds. A round notch cuts as many only if its radius is a few horizons.


def has_thin_layer(body: Body) -> bool:
    """Whether cells with bonds are much stiffer than those on both sides, within δ.

    Most of their bonds then end in the soft cells, and are soft too.
    """
    k = body.onsets.material.coefficient
    if not isinstance(k, np.ndarray) or body.term.settings.boundary == "local":
        return False
    eroded = least_nearby(body.parts, k, reach=0.5)
    opened = -least_nearby(body.parts, -eroded)
    return anywhere(body.comm, (k > _CONTRAST * opened)[body.zone].any())


def at_crack(body: Body) -> np.ndarray:
    """Whether each cell of the zone lies at a given crack or a sharp notch, before any damage."""
    tiles = body.elastic.tiles
    cut = body.elastic.by_cell([tile.shadowed for tile in tiles])
    whole = body.elastic.by_cell(
        [np.full(len(tile.cells), len(body.ball.offsets)) for tile in tiles]
    )
    return (cut > _CUT * whole)[body.zone] | (fields.damage(body) > 0)


def crack_cost(body: Body, u: np.ndarray, cells: np.ndarray) -> float:
    """The energy of a brittle crack that opens some of the body's cells, over that it should have.

    Its critical stretch is made for cells of the typical width.
    """
    ball = body.onsets.material.ball
    gradient = body.onsets.middles.gradient(body.layout.dofs.share(u))
    widths = dilatations_and_widths(gradient, chords(body.term.body), is_linear=True)[1][cells]
    total, count = body.comm.allreduce(np.array([widths.sum(), len(widths)]))
    band = total / count if count and ball.band else ball.band
    return crack_reach(ball._replace(band=band)) / crack_reach(ball)


def is_overstressed(body: Body, u: np.ndarray) -> bool:
    """Whether cells bear well over their strength, though all of their bonds can break."""
    strengths = body.onsets.material.parameters["strength"]
    largest = np.zeros(len(body.onsets.is_tough))
    stresses = fields.cell_stresses(body, u)
    least = np.nanmin(strengths, initial=np.inf)
    is_high = np.linalg.norm(stresses, axis=(1, 2)) > _OVERSTRESS * least
    largest[body.cells[is_high]] = np.linalg.eigvalsh(stresses[is_high])[:, -1]
    # A bond is as weak as its weaker end, and does not break at all with an unbreakable one.
    can_break = least_nearby(body.parts, 1.0 - body.onsets.is_tough) > 0
    return anywhere(body.comm, (can_break & (largest > _OVERSTRESS * strengths))[body.zone].any())
