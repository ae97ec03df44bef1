"""Sums an integrand over all pairs of cells, into a number, a vector or a dense matrix.

A rank takes each pair with a cell of its own, and keeps the terms whose test value is in such a
cell. So it adds only to its own cells' rows, and no dense block is ever sent.
"""

import functools
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ..assembly.insertion import matrix_between
from ..bonds.cell_kernels import CellKernels
from ..bonds.coefficients import BondFunction, harmonic_mean
from ..integrands.ends import Cells, Ends
from ..integrands.factors import Factors, Integrand
from ..integrands.lowering import Slot, X, Y
from ..integrands.matrices import CellBlocks, Side
from ..integrands.summation import AtPoints, Summation
from ..runtime.parallel import collective
from ..runtime.progress import progress_bar
from ..search.cells import Geometry
from ..search.halo import Patch
from .batches import End, PairBatch, PairLister
from .dense import DenseRows

type Terms = list[
    tuple[tuple[Slot, ...], np.ndarray]
]  # Each one's values, and its weighted factor.


class PairSummation(Summation):
    """The pairs of a patch that has all of the body's cells, with their kernels' rows."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        geometry: Geometry,
        patch: Patch,
        lister: PairLister,
        kernels: CellKernels,
        function: BondFunction | None,
    ):
        is_mirrored = kernels.is_uniform and function is None
        super().__init__(V, geometry, patch, "mean" if is_mirrored else "forward")
        self._lister = lister
        self._kernels = kernels
        self._function = function
        self._cells = Cells(geometry, patch, np.arange(len(patch.cells)))
        owned = len(patch.codes)
        self._own, self._foreign = map(
            lister.blocks, np.split(np.arange(len(patch.cells)), [owned])
        )

    def _ends(self, end: End) -> Ends:
        return Ends.of_cells(self._cells, end.cells, end.basis)

    def _terms(self, factors: Factors) -> Iterator[tuple[PairBatch, list[Ends], Terms]]:
        """This rank's terms. A slot's end is that of the batch."""
        blocks = {id(end): self._ends(end) for end in self._own + self._foreign}

        def read(ends: Ends, end: int) -> np.ndarray:
            return factors.values(ends, factors.inputs[end])

        kept = functools.cache(read)
        with progress_bar(self.comm.rank, len(self.patch.codes)) as advance:
            for targets in None, self._foreign:
                last = None
                for batch in self._lister.batches(self._own, targets):
                    ends = [blocks.get(id(own)) or self._ends(own) for own in (batch.x, batch.y)]
                    for start in (X,) if self.direction == "mean" else (X, Y):
                        values_at = kept if batch.is_block else read
                        inputs = values_at(ends[start], X), values_at(ends[1 - start], Y)
                        values = self._factors(factors, batch, start, inputs)
                        terms = [
                            (tuple(s._replace(end=s.end ^ start) for s in slots), values[index])
                            for slots, index in factors.terms
                        ]
                        if targets is not None:  # The other rank has the rest.
                            terms = [
                                (slots, own if slots else own / 2)
                                for slots, own in terms
                                if not slots or slots[0].end == X
                            ]
                        yield batch, ends, terms
                    if batch.is_block and targets is None and batch.x is not last:
                        advance(len((last := batch.x).cells))

    def _factors(
        self, factors: Factors, batch: PairBatch, start: int, inputs: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """The weighted factors on the bonds that start at one end of a batch."""
        shape = batch.weights.shape
        x, y = (
            np.broadcast_to(batch.shaped(rows, end), (len(rows), *shape)).reshape(
                len(rows), batch.weights.size
            )
            for rows, end in zip(inputs, (start, 1 - start), strict=True)
        )
        z = batch.offsets() if start == X else -batch.offsets()
        weights = batch.weights * (2 if self.direction == "mean" else 1)
        with np.errstate(all="ignore"):
            weights = self._with_kernel(batch, start, z, weights).ravel()
        z = z.reshape(len(z), -1)
        if not (factors.has_conditions or self._function):
            return factors.of_bonds(x, y, z.T, weights).reshape(-1, *shape)
        # Gauss points of two cells may lie just on a mask's edge, as for y < x. They count half.
        total = 0.0
        for sign in -1, 1:
            nudged = z + sign * self.geometry.nudge[:, None]
            shares = weights / 2
            if self._function is not None:
                places = batch.shaped(np.moveaxis((batch.x, batch.y)[start].places, -1, 0), start)
                (kept,) = np.nonzero(shares)
                starts = np.broadcast_to(places, (len(z), *shape)).reshape(z.shape).T[kept]
                shares[kept] *= self._function.values(
                    self.geometry, starts, starts + nudged.T[kept]
                )
            total = total + factors.of_bonds(x, y, nudged.T, shares)
        return np.reshape(total, (-1, *shape))

    def _with_kernel(
        self, batch: PairBatch, start: int, z: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The weights times γ and any coefficient of the cells."""
        assert self.patch.balls is not None
        end, rows = (batch.x, batch.y)[start], self.patch.balls
        if self._kernels.is_uniform:
            if not self._kernels.is_one:
                gamma = self._kernels.at(rows[:1], z.reshape(len(z), 1, -1)).reshape(weights.shape)
                weights = _weighted(gamma, weights)
        else:
            turned = z.swapaxes(2, 3) if start == Y else z
            gamma = self._kernels.at(rows[end.cells], turned.reshape(len(z), len(end.cells), -1))
            gamma = gamma.reshape(turned.shape[1:]).swapaxes(1, 1 + start)
            weights = _weighted(gamma, weights)
        if (k := self.patch.values) is None:
            return weights
        here, there = (
            batch.shaped(k[own.cells].repeat(own.basis.shape[1])[None], index)[0]
            for index, own in enumerate((batch.x, batch.y))
        )
        return weights * harmonic_mean.py_func(here, there)

    def _at_points(self, factors: Factors) -> AtPoints:
        for _, ends, terms in self._terms(factors):
            for slots, values in terms:
                end = slots[0].end if slots else X
                yield slots, ends[end], _summed_at(end, values)

    def matrix(self, integrand: Integrand) -> PETSc.Mat:
        """A new matrix that has all entries between the dofs in use. Collective."""
        factors = Factors(integrand, self)
        test, trial = Side.both(integrand, self)
        rows = DenseRows(integrand.spaces, test, trial, len(self.patch.codes))
        blocks = CellBlocks(test, trial)
        tables = functools.lru_cache(None)(_compressed)
        with collective(self.comm):
            for batch, ends, terms in self._terms(factors):
                for (v, u), values in terms:
                    if v.end == u.end:
                        blocks.add(ends[v.end], [(v, u, 0)], _summed_at(v.end, values)[None])
                        continue
                    sides = ((test, v), (trial, u))[:: 1 if v.end == X else -1]
                    given = [(own, *side) for own, side in zip(ends, sides, strict=True)]
                    if batch.is_block:
                        (i, left), (j, right) = (tables(*own) for own in given)
                        i, j, local = i[None], j[None], (right @ (left @ values[0]).T).T[None]
                    else:
                        i, j, local = _by_pair(given, len(batch.x.cells), values)
                    rows.add(*((i, j, local) if v.end == X else (j, i, local.mT)))
            within = blocks.rows()
        (W, V), dofs = integrand.spaces, (test.space.global_dofs, trial.space.global_dofs)
        return rows.matrix(matrix_between(W, V, *dofs, [within]))


def _weighted(gamma: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The product, which is 0 for a bond with no weight even if γ is infinite there."""
    gamma *= weights
    if not weights.all():
        gamma[weights == 0] = 0
    return gamma


def _summed_at(end: int, values: np.ndarray) -> np.ndarray:
    """For each point at one end, the sum over its bonds."""
    n, B, C = values.shape
    return values.reshape(n * B, C) @ np.ones(C) if end == X else (np.ones(B) @ values).ravel()


def _compressed(ends: Ends, side: Side, slot: Slot) -> tuple[np.ndarray, sparse.csr_array]:
    """The dofs at a block's points, and a row with the values of each one's basis function."""
    size = slot.part.basis.size
    dofs, rows = np.unique(side.dofs_of(slot.part)[ends.index], return_inverse=True)
    values = ends.table(slot.part.basis, slot.axis)[:, :size].ravel()
    return dofs, sparse.csr_array((values, (rows.ravel(), np.arange(len(ends)).repeat(size))))


def _by_pair(
    given: list[tuple[Ends, Side, Slot]], pairs: int, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair of cells, the dofs of both and the matrix between them."""
    left, right = (
        ends.table(slot.part.basis, slot.axis)[:, : slot.part.basis.size] for ends, _, slot in given
    )
    i, j = (
        side.dofs_of(slot.part)[ends.index[:: len(ends) // pairs]] for ends, side, slot in given
    )
    far = values @ right.reshape(len(values), -1, right.shape[1])
    return i, j, left.reshape(pairs, -1, left.shape[1]).mT @ far.reshape(pairs, -1, right.shape[1])
