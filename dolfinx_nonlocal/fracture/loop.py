"""The loop over a tile's elastic bonds. It knows their geometry, and no law.

A block is sixteen slots in a row, one in each lane of a vector. It has a word for each offset, with
a bit for each elastic bond. Each bond is thus kept from both its ends. Both compute the very same
strain, so they let it go together, even on different ranks, and no force is sent to the other.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..bonds.coefficients import harmonic_mean
from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    Width,
    bits_above,
    masked,
    maximum,
    minimum,
    repeated,
    root,
    store,
    width,
    window,
    with_lane,
    zeros,
)
from .strain import SHORTEST, continued

BLOCK = 16
WORD = np.uint16
_LANES = width(BLOCK)


class Stencil(NamedTuple):
    """A tile's bonds."""

    axes: Width
    offsets: np.ndarray  # Of shape (offsets, 4): z padded with zeros, and 1/(2|z|²).
    weights: np.ndarray  # w, times the volume of a point.
    jumps: np.ndarray  # Each offset, in slots.
    blocks: np.ndarray  # Each block's first slot.
    elastic: np.ndarray  # Of shape (blocks, offsets).
    cells: np.ndarray  # Each slot's cell.
    coefficient: np.ndarray | None  # k, for each slot.
    free: np.ndarray | None = None  # The strain that heat gives each slot.


class Limits(NamedTuple):
    """Where the elastic range ends. A bond leaves it beyond the limits at both its ends."""

    by_cell: np.ndarray
    least: float
    words: np.ndarray  # Room for each word that loses bits: its number, and those bits.


class Triple(NamedTuple):
    """Three components, or three sums, at a block's slots."""

    x: Vector
    y: Vector
    z: Vector


class Strained(NamedTuple):
    """A block's bonds along one offset."""

    slot: int
    other: int  # The slot at which the first one ends.
    present: int  # A bit for each that is elastic.
    weight: float  # w.
    moment: float  # w |z|².
    scale: Vector  # √k.
    strain: Vector  # e, or 0 where there is no bond.
    slope: Vector  # |z|² ∂e/∂η, over the vector.
    vector: Triple  # z + η.


@inlined
def _stress(pressure: np.ndarray | None, bonds: Strained) -> Vector:
    """The force over 2κ w and over the vector. `pressure` is (λ - μ) θ/2κ for each slot."""
    stress = bonds.scale * bonds.strain
    if pressure is not None:
        ends = window(pressure, bonds.slot, _LANES) + window(pressure, bonds.other, _LANES)
        stress += masked(bonds.present, ends)
    return bonds.scale * bonds.slope * stress


@inlined
def _along(size: Vector, vector: Triple, sums: Triple) -> Triple:
    return Triple(sums.x + size * vector.x, sums.y + size * vector.y, sums.z + size * vector.z)


class Forces(NamedTuple):
    """Sums the forces on each point, over 2κ."""

    pressure: np.ndarray | None

    def add(self, bonds: Strained, sums: Triple) -> Triple:
        """Adds the bonds along one offset to the sums."""
        return _along(bonds.weight * _stress(self.pressure, bonds), bonds.vector, sums)


class Stresses(NamedTuple):
    """Sums one row of the forces times their arms, over 2κ."""

    pressure: np.ndarray | None
    row: int

    def add(self, bonds: Strained, sums: Triple) -> Triple:
        """Adds the bonds along one offset to the sums."""
        tension = bonds.weight * _stress(self.pressure, bonds)
        return _along(tension * bonds.vector[self.row], bonds.vector, sums)


class Tensions(NamedTuple):
    """Sums the energy's derivative by each bond's strain, over κ."""

    pressure: np.ndarray | None

    def add(self, bonds: Strained, sums: Triple) -> Triple:
        """Adds the bonds along one offset to the sums."""
        tension = bonds.moment * _stress(self.pressure, bonds)
        return Triple(sums.x + tension, sums.y, sums.z)


class Moments(NamedTuple):
    """Sums w |z|² √k e and w |z|² k e², which give the dilatation and the energy."""

    nothing: None  # It reads no value of the cells.

    def add(self, bonds: Strained, sums: Triple) -> Triple:
        """Adds the bonds along one offset to the sums."""
        strain = bonds.scale * bonds.strain
        weighted = bonds.moment * strain
        return Triple(sums.x + weighted, sums.y + weighted * strain, sums.z)


class Overstrain(NamedTuple):
    """Finds the largest strain over its limit."""

    inverse: np.ndarray  # One over the limit, for each slot.

    def add(self, bonds: Strained, sums: Triple) -> Triple:
        """Takes the bonds along one offset into the maximum."""
        here = window(self.inverse, bonds.slot, _LANES)
        there = window(self.inverse, bonds.other, _LANES)
        return Triple(maximum(sums.x, bonds.strain * minimum(here, there)), sums.y, sums.z)


def _add(summand: Any, bonds: Strained, sums: Triple) -> Triple:
    """`summand.add` for compiled code, which knows no methods."""
    return summand.add(bonds, sums)


@overload(_add, strict=False, jit_options={"forceinline": True, "error_model": "numpy"})
def _method(self: Any, bonds: Any, sums: Any) -> Any:
    return self.instance_class.add


@compiled
def sum_bonds(
    summand: Any, stencil: Stencil, u: np.ndarray, is_linear: bool, limits: Limits, sums: np.ndarray
) -> tuple[int, bool]:
    """Lets the bonds beyond their limits go, and sums over the others.

    Args:
        u: Of shape (dim, slots).
        is_linear: Whether rotations are small.
        sums: Of shape (3, lanes), of which it fills as many rows as u has, and at least two.

    Returns:
        How many of the limits' words it has filled, and whether a bond is much shortened.
    """
    count = 0
    is_crushed = False
    yes, no = np.bool_(True), np.bool_(False)  # For each literal, Numba would compile anew.
    rows = sums.shape[1] // BLOCK
    for block in range(len(stencil.blocks)):
        if is_linear:
            total, largest, least = _sum_block(summand, stencil, u, block, yes, no)
        else:
            total, largest, least = _sum_block(summand, stencil, u, block, no, no)
        # Both of these are rare, so the loops above leave them out, and are run again for them.
        before = count
        if bits_above(largest, limits.least):
            count = _let_go(stencil, u, is_linear, limits, block, largest, count)
        is_short = bits_above(SHORTEST, least) != 0 and not is_linear
        if is_short:
            total = _sum_block(summand, stencil, u, block, no, yes)[0]
        elif count > before:
            total = _sum_block(summand, stencil, u, block, is_linear, no)[0]
        is_crushed |= is_short
        store(sums, block, total.x)
        store(sums, rows + block, total.y)
        if len(stencil.axes) > 2:
            store(sums, 2 * rows + block, total.z)
    return count, is_crushed


@inlined
def _sum_block(
    summand: Any, stencil: Stencil, u: np.ndarray, block: int, is_linear: bool, is_short: bool
) -> tuple[Triple, Vector, Vector]:
    """A block's sums, and the largest and the least strain at each of its slots."""
    largest = least = zero = zeros(_LANES)
    sums = Triple(zero, zero, zero)
    slot = stencil.blocks[block]
    own = _displacements(stencil.axes, u, slot)
    for p in range(len(stencil.jumps)):
        other = slot + stencil.jumps[p]
        present = int(stencil.elastic[np.uint64(block), p])
        vector, green = _stretched(
            stencil, p, own, _displacements(stencil.axes, u, other), is_linear
        )
        green = masked(present, _mechanical(green, stencil.free, slot, other))
        largest = maximum(largest, green)
        least = minimum(least, green)
        strain, slope = continued(green) if is_short else (green, repeated(1.0, zero))
        weight = stencil.weights[p]
        moment = weight / (2 * stencil.offsets[p, 3])
        scale = _scale(stencil.coefficient, slot, other)
        bonds = Strained(slot, other, present, weight, moment, scale, strain, slope, vector)
        sums = _add(summand, bonds, sums)
    return sums, largest, least


@inlined
def _displacements(axes: Width, u: np.ndarray, slot: int) -> Triple:
    """The last component stands in for those that there are not."""
    y = min(1, len(axes) - 1) * u.shape[1]
    z = (len(axes) - 1) * u.shape[1]
    return Triple(window(u, slot, _LANES), window(u, slot + y, _LANES), window(u, slot + z, _LANES))


@inlined
def _stretched(
    stencil: Stencil, p: int, own: Triple, far: Triple, is_linear: bool
) -> tuple[Triple, Vector]:
    """The bonds' vectors z + η, and e = η·(2z + η)/2|z|². Small rotations leave η out of both."""
    x, product = _component(stencil.offsets[p, 0], far.x - own.x, is_linear)
    y, more = _component(stencil.offsets[p, 1], far.y - own.y, is_linear)
    product = product + more if len(stencil.axes) > 1 else product
    z, more = _component(stencil.offsets[p, 2], far.z - own.z, is_linear)
    product = product + more if len(stencil.axes) > 2 else product
    return Triple(x, y, z), stencil.offsets[p, 3] * product


@inlined
def _component(z: float, eta: Vector, is_linear: bool) -> tuple[Vector, Vector]:
    vector = repeated(z, eta) if is_linear else z + eta
    return vector, eta * (vector + z)


@inlined
def _mechanical(strain: Vector, free: np.ndarray | None, slot: int, other: int) -> Vector:
    """The strain less the mean of the free strains at the bonds' ends."""
    if free is None:
        return strain
    return strain - 0.5 * (window(free, slot, _LANES) + window(free, other, _LANES))


@inlined
def _scale(coefficient: np.ndarray | None, slot: int, other: int) -> Vector:
    if coefficient is None:
        return repeated(1.0, _LANES)
    return root(
        harmonic_mean(window(coefficient, slot, _LANES), window(coefficient, other, _LANES))
    )


@inlined
def _let_go(
    stencil: Stencil,
    u: np.ndarray,
    is_linear: bool,
    limits: Limits,
    block: int,
    largest: Vector,
    count: int,
) -> int:
    """Clears the bits of a block's bonds that are beyond their limits, and lists them."""
    slot = stencil.blocks[block]
    here = _limits_at(stencil, limits, slot)
    if not bits_above(largest, here):
        return count
    own = _displacements(stencil.axes, u, slot)
    for p in range(len(stencil.jumps)):
        other = slot + stencil.jumps[p]
        strain = _stretched(stencil, p, own, _displacements(stencil.axes, u, other), is_linear)[1]
        strain = _mechanical(strain, stencil.free, slot, other)
        beyond = stencil.elastic[block, p] & bits_above(strain, here)
        if beyond:
            beyond &= bits_above(strain, _limits_at(stencil, limits, other))
            stencil.elastic[block, p] ^= beyond
            limits.words[count, 0] = block * len(stencil.jumps) + p
            limits.words[count, 1] = beyond
            count += beyond != 0
    return count


@inlined
def _limits_at(stencil: Stencil, limits: Limits, slot: int) -> Vector:
    result = zeros(_LANES)
    for lane in range(BLOCK):
        result = with_lane(result, lane, limits.by_cell[stencil.cells[np.uint64(slot + lane)]])
    return result
