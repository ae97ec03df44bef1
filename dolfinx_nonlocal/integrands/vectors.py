"""Sums an integrand's bonds into a number, or into a vector."""

from collections.abc import Iterator

import numpy as np

from ..runtime.parallel import collective
from .batches import Batch
from .ends import Ends
from .factors import Factors, Integrand
from .layout import MeasureLayout
from .lowering import Slot, X


def integrate_scalar(integrand: Integrand, layout: MeasureLayout) -> float:
    """The integral, on every rank. Collective."""
    factors = Factors(integrand, layout, with_dense=layout.direction == "folded")
    with collective(layout.comm):
        total = sum(values.sum() for _, _, values in _sums(integrand, factors, layout))
    return layout.comm.allreduce(float(total))


def integrate_vector(integrand: Integrand, layout: MeasureLayout) -> np.ndarray:
    """The owned entries, summed over the ranks. Collective."""
    factors = Factors(integrand, layout, with_dense=layout.direction == "folded")
    space = layout.space(integrand.spaces[0])
    result = space.halo.values.ravel()
    result[:] = 0
    with collective(layout.comm):
        for (slot,), ends, values in _sums(integrand, factors, layout):
            ends.scatter(space, slot.part, slot.axis, values, result)
    return space.halo.collect().copy()


def _sums(
    integrand: Integrand, factors: Factors, layout: MeasureLayout
) -> Iterator[tuple[tuple[Slot, ...], Ends, np.ndarray]]:
    """For each term and some points, its factor summed over the bonds whose test value is there."""

    def of_listed(batches: Iterator[Batch]) -> Iterator[tuple[tuple[Slot, ...], Ends, np.ndarray]]:
        for batch in batches:
            values = factors.of_batch(batch)
            for slots, index in factors.terms:
                if slots and slots[0].end != X:  # Only a lattice's bonds share their y.
                    yield slots, batch.y, values[index]
                else:
                    yield slots, batch.x, batch.at_starts(values[index])

    if layout.direction != "folded":
        yield from of_listed(layout.batches())
        return
    for tile in layout.tiles:
        if tile.is_cut:
            yield from of_listed(tile.batches())
        else:
            values = factors.of_tile(tile)
            yield from ((slots, tile.own, values[index]) for slots, index in factors.terms)
