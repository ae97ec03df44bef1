"""A body's lattice as one box in slabs, and the sampling P from the nodes to it."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import common, fem

from ..lattice.coverage import cell_chunks, cell_points
from ..lattice.points import Lattice
from ..lattice.sampling import Samples
from ..runtime.parallel import exchange
from ..search.cells import Geometry
from ..search.halo import Halo
from .node_rows import NodeRows
from .transform import Transform, slab_starts


def box_shape(geometry: Geometry, lattice: Lattice) -> tuple[int, ...]:
    """The slots along the mesh's axes, with a second axis for a line."""
    counts = np.floor(geometry.extents / lattice.spacing + 0.6).astype(int) + 1
    return (*counts.tolist(), 1)[: max(len(counts), 2)]


class Box:
    """Each rank has the rows of P for the points in its slab. All methods are collective.

    Args:
        components: Those of the functions that it samples.
        reach: The longest step of a stencil along each axis.
        with_cells: Whether it is to know each point's cell.

    Attributes:
        shape: The whole box's.
        transform: That of the box, padded so that no stencil wraps round.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        geometry: Geometry,
        lattice: Lattice,
        components: int,
        reach: np.ndarray,
        with_cells: bool = False,
    ):
        comm = V.mesh.comm
        self.shape = box_shape(geometry, lattice)
        self.transform = Transform(comm, self.shape + np.minimum(reach, np.subtract(self.shape, 1)))
        starts = slab_starts(self.shape[0], comm.size)
        self._slab = (np.diff(starts)[comm.rank], *self.shape[1:])
        self._first_slot = np.int64(starts[comm.rank] * math.prod(self.shape[1:]))
        slots, cells, basis = _points(geometry, lattice, self.shape)
        index_map = V.dofmap.index_map
        cell_map = V.mesh.topology.index_map(geometry.cell.dim)
        if comm.size == 1:
            self._nodes = Halo(comm, index_map, np.empty(0, int), components)
            dofs = V.dofmap.list.view(np.uint32).take(cells, axis=0)
        else:
            row = math.prod(self.shape[1:])
            order = np.argsort(slots)
            counts = np.diff(np.searchsorted(slots, row * starts, sorter=order))
            numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
            cells = cells[order]
            sent = (
                slots[order],
                numbers[V.dofmap.list[cells]],
                basis[order],
                cells + cell_map.local_range[0],
            )
            slots, dofs, basis, cells = exchange(comm, counts, sent)[1]
            slots -= self._first_slot
            self._nodes, dofs = _halo(comm, index_map, dofs, components)
        self._samples = Samples(slots.astype(np.uint32), dofs, basis)
        if with_cells:
            self._cells, self._cell_of = _halo(comm, cell_map, cells, 1)

    def sample(self, owned: np.ndarray) -> np.ndarray:
        """P times the owned nodes' values, of shape (components, *slab)."""
        values = self._nodes.share(owned)
        field = np.zeros((values.shape[1], math.prod(self._slab)))
        self._samples.sample(values, field)
        return field.reshape(len(field), *self._slab)

    def spread(self, field: np.ndarray, power: int = 1) -> np.ndarray:
        """Pᵀ times such a field, with P's entries to some power."""
        samples = (
            self._samples
            if power == 1
            else self._samples._replace(basis=self._samples.basis**power)
        )
        self._nodes.values[:] = 0
        samples.spread(
            np.ascontiguousarray(field).reshape(len(field), math.prod(self._slab)),
            self._nodes.values,
        )
        return self._nodes.collect().copy()

    def rows(self) -> NodeRows:
        """Pᵀ, with each row on its node's owner."""
        samples = self._samples
        slots = samples.places.repeat(samples.dofs.shape[1]) + self._first_slot
        return NodeRows(self._nodes, samples.dofs.ravel(), slots, samples.basis.ravel(), self.shape)

    def indicator(self) -> np.ndarray:
        """The slab with 1 at the body's points."""
        field = np.zeros(self._slab)
        field.flat[self._samples.places] = 1
        return field

    def cell_sums(self, slab: np.ndarray) -> np.ndarray:
        """For each owned cell, the sum over its points."""
        sums = self._cells.values[:, 0]
        sums[:] = np.bincount(self._cell_of, slab.take(self._samples.places), len(sums))
        return self._cells.collect().copy()

    def of_cells(self, owned: np.ndarray) -> np.ndarray:
        """The slab with each point's cell's value."""
        field = np.zeros(self._slab)
        field.flat[self._samples.places] = self._cells.share(owned)[self._cell_of, 0]
        return field

    def spectrum(self, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The transform of a stencil, without the steps that are longer than the box."""
        steps = steps[:, : len(self.shape)]
        fits = (np.abs(steps) < self.shape).all(axis=1)
        return self.transform.of_stencil(steps[fits], weights[fits])

    def backward(self, spectrum: np.ndarray) -> np.ndarray:
        """The slab for a spectrum, which is used up."""
        return self.transform.backward(spectrum, self.shape)


def _points(geometry: Geometry, lattice: Lattice, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For the points in the owned cells: their slots in the whole box, cells and basis values."""
    size = geometry.cell.size
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, size)))]
    for part in cell_chunks(geometry, lattice, np.arange(len(geometry.cells))):
        points = cell_points(geometry, lattice, part)
        slots = np.ravel_multi_index(points.ijk[:, : len(shape)].T, shape)
        found.append((slots, geometry.cells[part][points.cell], points.psi[:, :size].copy()))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _halo(
    comm: MPI.Comm, owned: common.IndexMap, numbers: np.ndarray, components: int
) -> tuple[Halo, np.ndarray]:
    """A vector over some global numbers, which may repeat, and the place of each."""
    distinct, which = np.unique(numbers, return_inverse=True)
    halo = Halo(comm, owned, distinct, components)
    return halo, halo.places[which].reshape(numbers.shape)
