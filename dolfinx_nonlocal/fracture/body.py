"""All of a rank's bonds on the lattice, and their forces on the nodes."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..bonds.model import Model
from ..lattice.tiles import model_tiling
from ..runtime.parallel import collective
from ..runtime.simd import aligned_zeros, width
from ..search.halo import Halo, dof_halo
from ..search.walls import Walls
from .forces import BLOCK, Material, Sums, evaluate
from .states import BondTile

# By dimension, about how many points a tile holds. Its margin is sampled too, so it is large.
POINTS = {1: 2**16, 2: 2**16, 3: 2**18}


class Survey(NamedTuple):
    """What a pass over the bonds has found, on all ranks together."""

    energy: float
    peak: float  # As in `Sums`.


class Body:
    """The forces Pᵀ f(P u), without a matrix.

    Args:
        model: The bonds, with a lattice rule.
        cracks: Walls that no intact bond crosses.
        unbreakable: Owned cells.

    Attributes:
        tiles: The bonds.
        lattice: Where they are.
        released: The energy that this rank's bonds have dissipated.
    """

    def __init__(self, model: Model, cracks: list[Walls], unbreakable: np.ndarray | None):
        self.model, patch, mesh = model, model.patch(), model.V.mesh
        tiling, self.steps = model_tiling(model, patch)
        self.lattice = tiling.lattice
        self._comm, dim, self.released = mesh.comm, model.geometry.cell.dim, 0.0
        self._u, self._forces = dof_halo(model.V, patch), dof_halo(model.V, patch)
        cell_map = mesh.topology.index_map(dim)
        self._cells, self.owned_cells = (
            Halo(mesh.comm, cell_map, patch.cells, 1),
            cell_map.size_local,
        )
        breakable = None
        if unbreakable is not None:
            breakable = self._cells.share(
                1.0 - np.bincount(unbreakable, minlength=self.owned_cells)
            )[:, 0]
        self.tiles: list[BondTile] = []
        with collective(mesh.comm):
            for tile in tiling.tiles(POINTS[dim]):
                self.tiles.append(
                    BondTile(model, tile, self.steps, self._u, self._cells, cracks, breakable)
                )
        size = max((tile.size for tile in self.tiles), default=0)
        lanes = BLOCK * max((len(tile.stencil.blocks) for tile in self.tiles), default=0)
        self._field, self._pressure = aligned_zeros(dim, size), aligned_zeros(size)
        self._at_lanes, self._sums = aligned_zeros(dim, lanes), aligned_zeros(4, lanes)
        self._volumes = (
            self.by_cell([np.ones(len(tile.ijk)) for tile in self.tiles])
            * self.lattice.spacing**dim
        )

    def by_cell(self, values: list[np.ndarray]) -> np.ndarray:
        """For each owned cell, the sum of a value at each tile's own points."""
        cells = [tile.cells[: len(tile.ijk)] for tile in self.tiles]
        return np.bincount(
            np.concatenate([np.empty(0, int), *cells]),
            np.concatenate([np.empty(0), *values]),
            self.owned_cells,
        ).astype(float)

    def by_node(self, values: list[np.ndarray]) -> np.ndarray:
        """For each owned dof, Pᵀ times a value at each tile's own points. Collective."""
        self._forces.values[:] = 0
        for tile, own in zip(self.tiles, values, strict=True):
            self._at_lanes[:, tile.lanes] = own
            tile.own.spread(self._at_lanes, self._forces.values)
        return self._forces.collect().copy()

    def forces(self, u: np.ndarray, material: Material, volumetric: float) -> np.ndarray:
        """The forces on the owned dofs, once the bonds beyond the limit have broken. Collective.

        Args:
            volumetric: λ - μ. The result is overwritten by the next call.
        """
        values, pressures = self._u.share(u), None
        if volumetric != 0:
            dilatations = self._pass(values, material, volumetric)[0]
            pressures = self._cells.share(volumetric / (2 * material.modulus) * dilatations)[:, 0]
            material = material._replace(limit=math.inf)
        self._forces.values[:] = 0
        for tile in self.tiles:
            if pressures is not None:
                self._pressure[tile.slots] = pressures.take(tile.cells)
            self._evaluate(
                tile, values, material, None if pressures is None else self._pressure, None
            )
            tile.own.spread(self._at_lanes, self._forces.values)
        return self._forces.collect()

    def survey(self, u: np.ndarray, material: Material, volumetric: float) -> Survey:
        """Breaks the bonds beyond the limit, and measures the others. Collective."""
        _, energy, peak = self._pass(self._u.share(u), material, volumetric)
        return Survey(self._comm.allreduce(energy), self._comm.allreduce(peak, MPI.MAX))

    def _pass(
        self, values: np.ndarray, material: Material, volumetric: float
    ) -> tuple[np.ndarray, float, float]:
        """Each owned cell's mean θ over the kernel's second moment, and this rank's `Survey`."""
        kept, lost, energy, peak = [], [], 0.0, 0.0
        for tile in self.tiles:
            dilatation, squares, peaks, released = self._sums[:, : BLOCK * len(tile.stencil.blocks)]
            released[:] = 0
            self._evaluate(tile, values, material, None, Sums(dilatation, squares, peaks))
            energy, peak = (
                energy + material.modulus / 2 * squares.sum(),
                max(peak, peaks.max(initial=0)),
            )
            kept.append(dilatation.take(tile.lanes))
            lost.append(released.take(tile.lanes))
        after, change = self.by_cell(kept), self.by_cell(lost)
        scales = np.where(self._volumes > 0, self._volumes * self.model.ball.second_moment, 1)
        self.released += volumetric / 2 * (change * (2 * after + change) / scales).sum()
        return after / scales, energy + volumetric / 2 * (after**2 / scales).sum(), peak

    def _evaluate(
        self,
        tile: BondTile,
        values: np.ndarray,
        material: Material,
        pressure: np.ndarray | None,
        sums: Sums | None,
    ) -> None:
        # Slots without a point keep what another tile left there, which no intact bond reads.
        tile.samples.sample(values, self._field)
        self.released += (
            material.modulus
            / 2
            * evaluate(
                width(len(self._field)),
                tile.stencil,
                material,
                self._field,
                tile.coefficient,
                pressure,
                self._at_lanes if sums is None else None,
                sums,
                self._sums[3].reshape(-1, BLOCK),
            )
        )
