"""Lays out a body's bonds, stubs and classical cells."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy import ndimage

from ..assembly.sizing import check_body
from ..forms.nonlocal_terms import NonlocalTerm
from ..lattice.lost_bonds import Cuts, lost_volumes
from ..lattice.points import Lattice
from ..lattice.tiles import Tile, model_tiling
from ..runtime.aliases import Cellwise
from ..runtime.entities import cell_values
from ..runtime.parallel import collective
from ..search.halo import Halo, Patch
from ..search.walls import Walls
from .elastic import ElasticBonds
from .interfaces import Interfaces
from .notches import Notches
from .stubs import Losses, Stubs
from .tile import BondTile, Layout

# By dimension, about how many points a tile holds. Its margin is sampled too, so it is large.
POINTS = {1: 2**16, 2: 2**16, 3: 2**18}


class Extras(NamedTuple):
    """What newer bodies have, the first two with boundary="local". An older run goes on without."""

    cuts_interfaces: bool  # Stubs take the place of the bonds across a jump in the modulus.
    cuts_strengths: bool  # The same for a jump in the strength.
    has_joints: bool  # The cells that a given crack splits keep their stiffness.


class Parts(NamedTuple):
    """What a rank holds of a body, before anything has yielded."""

    layout: Layout
    lattice: Lattice
    nodes: np.ndarray  # The place of each of V's nodes in a vector of dofs.
    forces: Halo  # Another such vector.
    notches: Notches
    is_local: np.ndarray  # Whether each owned cell lies at an interface, and has stubs alone.
    elastic: ElasticBonds
    stubs: Stubs
    volumes: np.ndarray  # Of each owned cell's points, or of a classical cell.
    moments: np.ndarray  # Σ w |z|² / dim over its bonds and stubs, as its dilatation counts them.

    def bonded(self, zone: np.ndarray) -> np.ndarray:
        """The zone's cells that lie at no interface."""
        return zone[~self.is_local[zone]]


def lay_out(
    term: NonlocalTerm, cracks: list[Walls], extras: Extras, strength: Cellwise | None
) -> Parts:
    """The parts for a term with the lattice rule. Collective."""
    model = term.model()
    comm = model.V.mesh.comm
    dim = model.geometry.cell.dim
    check_body(comm, term.kernel, term.quadrature, model.geometry, model.has_local_limit)
    patch = model.patch()
    tiling, steps = model_tiling(model, patch)
    cells = Halo(comm, model.V.mesh.topology.index_map(dim), patch.cells, 1)
    dofs, nodes = _dof_halo(term, patch)
    layout = Layout(model, steps, dofs, cells)
    notches = Notches(cracks, layout, term.body)
    moduli = patch.values if extras.cuts_interfaces and model.has_local_limit else None
    strengths = None
    if extras.cuts_strengths and model.has_local_limit and isinstance(strength, fem.Function):
        strengths = cell_values(strength, np.arange(cells.owned))
    interfaces = Interfaces(layout, patch, moduli, strengths)

    tiles = []
    sites = 1 if model.geometry.cell.is_simplex else model.geometry.cell.size
    nothing = np.empty((0, len(steps) // 2, sites))
    losses = [Losses(np.empty(0, np.uint32), nothing, nothing[..., 0])]
    with collective(comm):
        for tile in tiling.tiles(POINTS[dim]):
            tiles.append(bonds := BondTile(layout, tile))
            at_interfaces = interfaces.cut(tile, bonds)
            cuts = notches.cut(tile, bonds)
            if model.has_local_limit:
                near = np.union1d(tile.near.exposed, notches.cells_near(tile))
                if at_interfaces:
                    cuts = cuts.joined(at_interfaces)
                    near = np.union1d(near, interfaces.cells_near(tile))
                chosen = near[~notches.void_cells(tile)[near]]
                losses.append(_losses(layout, tile, bonds, cuts, chosen))
    lost = Losses(*map(np.concatenate, zip(*losses, strict=True)))
    elastic = ElasticBonds(layout, tiles)
    classical = term.body.cells[term.is_classical]
    coefficient = np.ones(cells.owned)
    coefficient[term.body.cells] = term.coefficients(term.body)
    coefficient[classical] *= ~notches.is_void[classical]
    stubs = Stubs(layout, lost, term.body, classical, nodes, coefficient)

    volumes = (
        elastic.by_cell([np.ones(len(tile.ijk)) for tile in tiles]) * tiling.lattice.spacing**dim
    )
    moments = volumes * model.ball.second_moment
    shares = model.ball.weights * model.ball.gamma * (model.ball.offsets**2).sum(axis=1)
    moments[lost.cells] -= lost.ends @ shares[: len(steps) // 2] / dim
    moments += np.bincount(stubs.cells, stubs.totals, cells.owned) / dim
    volumes[classical] = term.body.volumes[term.is_classical]
    forces = _dof_halo(term, patch)[0]
    is_local = interfaces.is_local[: cells.owned]
    return Parts(
        layout, tiling.lattice, nodes, forces, notches, is_local, elastic, stubs, volumes, moments
    )


def _dof_halo(term: NonlocalTerm, patch: Patch) -> tuple[Halo, np.ndarray]:
    """A vector over the patch's dofs and V's own ghosts, and where V's nodes are in it."""
    dofmap = term.V.dofmap
    ghosts = dofmap.index_map.ghosts
    numbers = np.concatenate([patch.global_dofs, np.setdiff1d(ghosts, patch.global_dofs)])
    halo = Halo(term.comm, dofmap.index_map, numbers, dofmap.index_map_bs)
    order = np.argsort(numbers)
    places = halo.places[order[np.searchsorted(numbers, ghosts, sorter=order)]]
    return halo, np.concatenate([np.arange(halo.owned, dtype=np.uint32), places])


def _losses(layout: Layout, tile: Tile, bonds: BondTile, cuts: Cuts, chosen: np.ndarray) -> Losses:
    half = len(layout.steps) // 2
    points = tile.points_of(chosen)
    missing = ~bonds.flags(points)
    running = np.zeros((len(points) + 1, half), np.int32)
    np.cumsum(missing[:, :half].view(np.int8) + missing[:, : half - 1 : -1], 0, out=running[1:])
    stops = np.cumsum([0, *np.diff(tile.points.starts)[chosen]])
    ends = np.diff(running[stops], axis=0) * tile.lattice.spacing**tile.near.geometry.cell.dim
    cells = layout.cells.places[tile.near.cells[chosen]]
    return Losses(cells, lost_volumes(tile, layout.steps, cuts, chosen), ends)


def least_nearby(parts: Parts, values: np.ndarray, reach: float = 1.0) -> np.ndarray:
    """For each cell of the halo, a value's least over a share of its bonds' reach. Collective."""
    layout = parts.layout
    least = values[: layout.cells.owned].copy()
    for tile in parts.elastic.tiles:
        field = np.where(tile.rows >= 0, values[tile.stencil.cells], np.inf)
        box = field[: tile.shape.prod()].reshape(tile.shape[::-1])
        sizes = 2 * (reach * layout.steps.max(axis=0)[::-1]).astype(int) + 1
        eroded = ndimage.minimum_filter(box, sizes, mode="nearest")
        np.minimum.at(least, tile.cells, eroded.ravel()[tile.slots(tile.lanes)])
    return layout.cells.share(least)[:, 0].copy()
