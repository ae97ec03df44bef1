"""Sums an integrand over a rule's bonds, into a number, a vector or a matrix."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.insertion import matrix_between
from ..assembly.sizing import estimate_entries, require_room
from ..bonds.batch import Leaving
from ..bonds.model import Model
from ..runtime.parallel import collective
from ..runtime.progress import progress_bar
from ..search.cells import Geometry
from ..search.halo import Patch
from .batches import Batch
from .dense import DenseTile, dense_tiles
from .ends import Cells, Ends
from .factors import Factors, Integrand
from .layout import MeasureLayout
from .lowering import Direction, Slot, X
from .matrices import CellBlocks, Side, integrate_matrix

_BYTES = 48  # For each entry, while a sparse matrix is assembled.

# For each term and some points, its factor summed over the bonds whose test value is there.
type AtPoints = Iterator[tuple[tuple[Slot, ...], Ends, np.ndarray]]


class Summation(MeasureLayout, ABC):
    """The sums over some bonds. Its public methods are collective."""

    @abstractmethod
    def _at_points(self, factors: Factors) -> AtPoints:
        """This rank's share of a functional or a linear form."""

    @abstractmethod
    def matrix(self, integrand: Integrand) -> PETSc.Mat:
        """A bilinear form's new matrix."""

    def scalar(self, integrand: Integrand) -> float:
        """A functional's value, on every rank."""
        factors = Factors(integrand, self, with_dense=self.direction == "folded")
        with collective(self.comm):
            total = sum(values.sum() for _, _, values in self._at_points(factors))
        return self.comm.allreduce(float(total))

    def vector(self, integrand: Integrand) -> np.ndarray:
        """A linear form's owned entries."""
        factors = Factors(integrand, self, with_dense=self.direction == "folded")
        space = self.space(integrand.spaces[0])
        result = space.halo.values.ravel()
        result[:] = 0
        with collective(self.comm):
            for (slot,), ends, values in self._at_points(factors):
                ends.scatter(space, slot.part, slot.axis, values, result)
        return space.halo.collect().copy()


class BallSummation(Summation):
    """The bonds within the body that end on a ball's points.

    Args:
        batches: Lists them.
    """

    def __init__(
        self, model: Model, direction: Direction, batches: Callable[[Model, Patch], Iterator[Batch]]
    ):
        super().__init__(model.V, model.geometry, model.patch(), direction)
        self.model = model
        self._listed = batches

    @functools.cached_property
    def _tiles(self) -> list[DenseTile]:
        """The lattice's tiles, which are kept for explicit steps."""
        return dense_tiles(self.model, self.patch)

    def _batches(self) -> Iterator[Batch]:
        with progress_bar(self.comm.rank, len(self.patch.codes)) as advance:
            for batch in self._listed(self.model, self.patch):
                yield batch
                advance(len(batch.starts) - 1 - batch.unfinished)

    def _at_points(self, factors: Factors) -> AtPoints:
        def of_listed(batches: Iterator[Batch]) -> AtPoints:
            for batch in batches:
                values = factors.of_batch(batch)
                for slots, index in factors.terms:
                    if slots and slots[0].end != X:  # Only a lattice's bonds share their y.
                        yield slots, batch.y, values[index]
                    else:
                        yield slots, batch.x, batch.at_starts(values[index])

        if self.direction != "folded":
            yield from of_listed(self._batches())
            return
        for tile in self._tiles:
            if tile.is_cut:
                yield from of_listed(tile.batches())
            else:
                values = factors.of_tile(tile)
                yield from ((slots, tile.own, values[index]) for slots, index in factors.terms)

    def matrix(self, integrand: Integrand) -> PETSc.Mat:
        """A bilinear form's new sparse matrix."""
        model = self.model
        entries = estimate_entries(model.V, model.ball.kernel, model.geometry, model.reaches)
        for number, V in enumerate(integrand.spaces):
            share = sum(len(part.dofs) for part in integrand.parts(number)) / V.ufl_element().dim
            dofs = share * V.dofmap.index_map.size_global * V.dofmap.index_map_bs
            entries *= dofs / model.V.dofmap.index_map.size_global
        cure = "Use a smaller horizon, a coarser mesh or more machines."
        require_room(self.comm, _BYTES * entries, "The matrix of a bond integral", cure)
        return integrate_matrix(integrand, self, self._batches(), entries)


class OutsideSummation(Summation):
    """The bonds with one end outside the body, where every function is 0.

    Args:
        batches: Those that start in the patch's owned cells, as often as they are asked for.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        geometry: Geometry,
        patch: Patch,
        batches: Iterable[Leaving],
    ):
        super().__init__(V, geometry, patch, "outward")
        self._batches = batches
        self._cells = Cells(geometry, patch, np.arange(len(patch.codes)))

    def _sums(self, factors: Factors) -> Iterator[tuple[Ends, np.ndarray]]:
        """Some points, and a row with each factor's sum over their bonds."""
        for cells, basis, offsets, weights in self._batches:
            ends, each = Ends.of_cells(self._cells, cells, basis), weights.shape[2]
            x = factors.values(ends, factors.inputs[X]).repeat(each, axis=1)
            z = offsets.reshape(weights.size, -1)
            values = factors.of_bonds(x, x[:0], z, weights.ravel())
            yield ends, values.reshape(len(values), -1, each) @ np.ones(each)

    def _at_points(self, factors: Factors) -> AtPoints:
        for ends, values in self._sums(factors):
            yield from ((slots, ends, values[index]) for slots, index in factors.terms)

    def matrix(self, integrand: Integrand) -> PETSc.Mat:
        """A bilinear form's new matrix, which has entries only within the cells."""
        factors = Factors(integrand, self)
        test, trial = Side.both(integrand, self)
        with collective(self.comm):
            blocks = CellBlocks(test, trial)
            for ends, values in self._sums(factors):
                blocks.add(ends, [(v, u, index) for (v, u), index in factors.terms], values)
            parts = [blocks.rows()]
        W, V = integrand.spaces
        return matrix_between(W, V, test.space.global_dofs, trial.space.global_dofs, parts)
