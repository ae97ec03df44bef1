"""Tests of whether a body is one that the model is right for. All are collective."""

import numpy as np
import ufl
from dolfinx import fem

from ..runtime.parallel import anywhere
from . import fields
from .body import Body
from .laws.brittle import crack_reach
from .parts import least_nearby
from .widths import chords, dilatations_and_widths

_CONTRAST = 3.0  # From here on, a layer one cell thick loses a third of its stiffness.
_OVERSTRESS = 1.5  # Of the strength. Single cells at a tip scatter by less.
_BENT = 0.5  # Of the largest tension, the compression along it that shows bending.
_ACROSS = 1.5  # In horizons, how far from that tension. In a sheet of 2δ it lies just so far.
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


def is_bent_sheet(body: Body, u: np.ndarray) -> bool:
    """Whether the body is on average thinner than 2δ, and starts a new crack in bending."""
    geometry, stubs = body.term.body, body.stubs
    surface = fem.assemble_scalar(fem.form(1.0 * ufl.ds(domain=body.V.mesh)))
    volume, surface = body.comm.allreduce(np.array([geometry.volumes.sum(), surface]))
    if body.dim == 1 or volume >= surface * body.term.kernel.horizon:
        return False
    stubs.deform(body.deformation(u), body.is_linear)
    strains = stubs.along @ stubs.strain[:, : stubs.count]
    cells = np.searchsorted(geometry.cells, stubs.cells[: stubs.count])
    x = geometry.origin[geometry.axes] + geometry.nodes[geometry.vertices].mean(axis=1)
    own = []
    if stubs.count:
        offset, site = np.unravel_index(strains.argmax(), strains.shape)
        own = [(strains.max(), offset, x[cells[site]].tolist())]
    tension, offset, place = max(body.comm.allreduce(own), default=(0.0, 0, 0.0))
    is_near = np.linalg.norm(x - place, axis=1) < _ACROSS * body.term.kernel.horizon
    is_notched = anywhere(body.comm, body.parts.notches.is_void[geometry.cells[is_near]].any())
    is_pressed = -strains[offset, is_near[cells]] > _BENT * tension
    return anywhere(body.comm, is_pressed.any()) and not is_notched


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
