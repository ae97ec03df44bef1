"""The forces of a tile's bonds, and their breaking.

A block is sixteen slots in a row, one in each lane of a vector. It has a word for each offset, with
a bit for each intact bond. Each bond is thus kept from both its ends. Both compute the very same
strain, so they break together, even on different ranks, and no force has to be sent to the other.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    Width,
    bits_above,
    load,
    lowest_bit,
    masked,
    maximum,
    repeated,
    root,
    store,
    width,
    window,
    zeros,
)

BLOCK, WORD = 16, np.uint16
_LANES = width(BLOCK)


class Stencil(NamedTuple):
    """A tile's bonds."""

    offsets: np.ndarray  # Of shape (offsets, 4): z padded with zeros, and 1/(2|z|²).
    weights: np.ndarray  # w, times the volume of a point.
    jumps: np.ndarray  # Each offset, in slots.
    blocks: np.ndarray  # Each block's first slot.
    intact: np.ndarray  # Of shape (blocks, offsets).
    breakable: np.ndarray  # For each slot 1 or 0, or empty if all bonds can break.


class Material(NamedTuple):
    """The numbers of one evaluation."""

    modulus: float  # κ.
    is_linear: bool  # Otherwise the strain is Green's, which is right under any rotation.
    critical: float  # The strain at which a bond holds the energy that it dissipates.
    limit: float  # A bond whose strain exceeds this breaks.
    is_by_energy: bool  # Whether these two are for √k times the strain.


class Sums(NamedTuple):
    """For each own slot, sums over its bonds, of shape (blocks, lanes)."""

    dilatation: np.ndarray  # Σ w √k |z|² e.
    energy: np.ndarray  # Σ w k |z|² e².
    peak: np.ndarray  # The largest strain that can break a bond, as `limit` measures it.


class _Block(NamedTuple):
    """A vector at some slots. The last component stands in for those that there are not."""

    x: Vector
    y: Vector
    z: Vector


class _Bonds(NamedTuple):
    """A block's bonds along one offset."""

    vectors: _Block  # From end to end.
    scale: Vector  # √k.
    strain: Vector  # √k e.
    measure: Vector  # The strain that the limit is for.


@inlined
def tension(strain: Vector, pressure: Vector) -> Vector:
    """The material: a bond's force over its length, its weight and 2κ.

    `pressure` is the sum of those at its ends.
    """
    return pressure + strain


@compiled
def evaluate(
    axes: Width,
    stencil: Stencil,
    material: Material,
    u: np.ndarray,
    coefficient: np.ndarray | None,
    pressure: np.ndarray | None,
    forces: np.ndarray | None,
    sums: Sums | None,
    released: np.ndarray,
) -> float:
    """Breaks the bonds beyond the limit, and sums over the others.

    Args:
        u: Of shape (dim, slots).
        coefficient: k, for each slot.
        pressure: (λ - μ) θ / 2κ, for each slot.
        forces: Of shape (dim, blocks * lanes).
        released: For each own slot, gets the share of the dilatation that breaks.

    Returns:
        Σ w k |z|² e² over the bonds that broke, each at its critical strain.
    """
    dim, zero, dissipated = len(axes), zeros(_LANES), 0.0
    limit, block, is_tested = repeated(material.limit, zero), 0, False
    while block < len(stencil.blocks):
        slot = stencil.blocks[block]
        own = _block(dim, u, slot)
        fx = fy = fz = dilatation = energy = peak = largest = zero
        for p in range(len(stencil.jumps)):
            other, intact = slot + stencil.jumps[p], int(stencil.intact[np.uint64(block), p])
            bonds = _bonds(dim, stencil, material, u, coefficient, own, slot, p)
            strain = masked(intact, bonds.strain)
            largest = maximum(largest, masked(intact, bonds.measure))
            if sums is not None:
                weighted = stencil.weights[p] / (2 * stencil.offsets[p, 3]) * strain
                dilatation, energy = dilatation + weighted, energy + weighted * strain
                peak = maximum(
                    peak, masked(intact & _breakable(stencil, slot, other), bonds.measure)
                )
            if forces is not None:
                both = repeated(-0.0, zero)  # Adding this costs nothing.
                if pressure is not None:
                    both = window(pressure, other, zero) + window(pressure, slot, zero)
                    both = masked(intact, both)
                pull = stencil.weights[p] * bonds.scale * tension(strain, both)
                fx += pull * bonds.vectors.x
                fy = fy + pull * bonds.vectors.y if dim > 1 else fy
                fz = fz + pull * bonds.vectors.z if dim > 2 else fz
        # Bonds seldom break, so the loop above has no branch, and is run again if any did.
        if not is_tested and bits_above(largest, limit):
            dissipated += _break(dim, stencil, material, u, coefficient, block, released)
            is_tested = True
            continue
        if sums is not None:
            store(sums.dilatation, block, dilatation)
            store(sums.energy, block, energy)
            store(sums.peak, block, peak)
        if forces is not None:
            rows, modulus = forces.shape[1] // BLOCK, 2 * material.modulus
            store(forces, block, modulus * fx)
            if dim > 1:
                store(forces, rows + block, modulus * fy)
            if dim > 2:
                store(forces, 2 * rows + block, modulus * fz)
        block, is_tested = block + 1, False
    return dissipated


@inlined
def _block(dim: int, u: np.ndarray, slot: int) -> _Block:
    y, z = min(1, dim - 1) * u.shape[1], (dim - 1) * u.shape[1]
    return _Block(window(u, slot, _LANES), window(u, slot + y, _LANES), window(u, slot + z, _LANES))


@inlined
def _along(material: Material, offset: float, own: Vector, far: Vector) -> tuple[Vector, ...]:
    """One component of the bonds' vectors, and two factors whose product is its part of 2|z|² e."""
    z, change = repeated(offset, own), far - own
    vector = z if material.is_linear else z + change
    return vector, change, z + vector


@inlined
def _bonds(
    dim: int,
    stencil: Stencil,
    material: Material,
    u: np.ndarray,
    coefficient: np.ndarray | None,
    own: _Block,
    slot: int,
    p: int,
) -> _Bonds:
    other, offset = slot + stencil.jumps[p], load(stencil.offsets, p, (0.0, 0.0, 0.0, 0.0))
    far = _block(dim, u, other)
    x, change, mean = _along(material, offset[0], own.x, far.x)
    stretched = change * mean
    y, change, mean = _along(material, offset[1], own.y, far.y)
    stretched = stretched + change * mean if dim > 1 else stretched
    z, change, mean = _along(material, offset[2], own.z, far.z)
    stretched = stretched + change * mean if dim > 2 else stretched
    strain = offset[3] * stretched
    if coefficient is None:
        return _Bonds(_Block(x, y, z), repeated(1.0, x), strain, strain)
    a, b = window(coefficient, slot, x), window(coefficient, other, x)
    total = maximum(b + a, repeated(5e-324, x))
    scale = root(2.0 * (a * b) / total)
    scaled = scale * strain
    return _Bonds(_Block(x, y, z), scale, scaled, scaled if material.is_by_energy else strain)


@inlined
def _break(
    dim: int,
    stencil: Stencil,
    material: Material,
    u: np.ndarray,
    coefficient: np.ndarray | None,
    block: int,
    released: np.ndarray,
) -> float:
    """Breaks a block's bonds that are beyond the limit, and returns their part of the sum."""
    slot, dissipated = stencil.blocks[block], 0.0
    own = _block(dim, u, slot)
    for p in range(len(stencil.jumps)):
        bonds = _bonds(dim, stencil, material, u, coefficient, own, slot, p)
        breaking = bits_above(bonds.measure, repeated(material.limit, own.x))
        breaking &= stencil.intact[block, p] & _breakable(stencil, slot, slot + stencil.jumps[p])
        stencil.intact[block, p] ^= breaking
        weight = stencil.weights[p] / (2 * stencil.offsets[p, 3])
        while breaking:
            lane = lowest_bit(np.uint64(breaking))
            critical = material.critical * (1.0 if material.is_by_energy else bonds.scale[lane])
            released[block, lane] += weight * critical
            dissipated += weight * critical**2
            breaking &= breaking - 1
    return dissipated


@inlined
def _breakable(stencil: Stencil, slot: int, other: int) -> int:
    if len(stencil.breakable) == 0:
        return 2**BLOCK - 1
    both = window(stencil.breakable, slot, _LANES) * window(stencil.breakable, other, _LANES)
    return bits_above(both, zeros(_LANES))
