"""The forces of a tile's bonds, and their breaking.

A block is eight slots in a row, one in each lane of a vector. It has a byte for each offset, with
a bit for each intact bond. Each bond is thus kept from both its ends. Both compute the very same
strain, so they break together, even on different ranks, and no force has to be sent to the other.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiler import compiled, inlined
from ..runtime.simd import (
    Vector,
    Width,
    accumulator,
    axpy,
    bits_above,
    load,
    masked,
    maximum,
    quotient,
    repeated,
    root,
    store,
    times,
    width,
    window,
    zeros,
)

BLOCK = 8
_LANES = width(BLOCK)


class Stencil(NamedTuple):
    """A tile's bonds."""

    offsets: np.ndarray  # Of shape (offsets, 4): z padded with zeros, and 1/|z|².
    weights: np.ndarray  # w, times the volume of a point.
    jumps: np.ndarray  # Each offset, in slots.
    blocks: np.ndarray  # Each block's first slot.
    intact: np.ndarray  # Of shape (blocks, offsets).
    breakable: np.ndarray  # For each slot 1 or 0, or empty if all bonds can break.


class Material(NamedTuple):
    """The numbers of one evaluation."""

    modulus: float  # κ.
    turning: float  # 1 for the Green strain, which is right under any rotation; 0 for the linear.
    critical: float  # The strain at which a bond holds the energy that it dissipates.
    limit: float  # A bond whose strain exceeds this breaks.
    is_by_energy: bool  # Whether these two are for √k times the strain.


class Sums(NamedTuple):
    """For each own slot, sums over its bonds, of shape (blocks, lanes)."""

    dilatation: np.ndarray  # Σ w √k |z|² e.
    energy: np.ndarray  # Σ w k |z|² e².
    peak: np.ndarray  # The largest strain that can break a bond, as `limit` measures it.


@inlined
def tension(material: Material, strain: Vector, pressure: Vector) -> Vector:
    """The material: a bond's force over its length and weight. `pressure` is its ends' sum."""
    return axpy(2 * material.modulus, strain, pressure)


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
        pressure: (λ - μ) θ, for each slot.
        forces: Of shape (dim, blocks * lanes).
        released: For each own slot, gets the share of the dilatation that breaks.

    Returns:
        Σ w k |z|² e² over the bonds that broke, each at its critical strain.
    """
    dim, zero, slots, dissipated = len(axes), zeros(_LANES), u.shape[1], 0.0
    limit, half = repeated(material.limit, zero), material.turning / 2
    for block in range(len(stencil.blocks)):
        slot = stencil.blocks[block]
        ux, uy, uz = _fields(dim, u, slot, slots)
        fx = fy = fz = dilatation = energy = accumulator(zero)
        peak = zero
        for p in range(len(stencil.jumps)):
            other, intact, z = (
                slot + stencil.jumps[p],
                int(stencil.intact[block, p]),
                load(stencil.offsets, p, (0.0, 0.0, 0.0, 0.0)),
            )
            vx, vy, vz = _fields(dim, u, other, slots)
            dx, dy, dz = axpy(-1.0, ux, vx), axpy(-1.0, uy, vy), axpy(-1.0, uz, vz)
            stretched = times(dx, axpy(half, dx, repeated(z[0], zero)))  # |z|² e
            if dim > 1:
                stretched = axpy(dy, axpy(half, dy, repeated(z[1], zero)), stretched)
            if dim > 2:
                stretched = axpy(dz, axpy(half, dz, repeated(z[2], zero)), stretched)
            strain = measure = times(z[3], stretched)
            scale = repeated(1.0, zero)
            if coefficient is not None:
                a, b = window(coefficient, slot, zero), window(coefficient, other, zero)
                scale = root(
                    quotient(
                        times(2.0, times(a, b)), maximum(axpy(1.0, a, b), repeated(5e-324, zero))
                    )
                )
                strain = times(scale, strain)
                measure = strain if material.is_by_energy else measure

            if bits_above(measure, limit) & intact:
                breaking = bits_above(measure, limit) & intact & _breakable(stencil, slot, other)
                intact ^= breaking
                stencil.intact[block, p] = intact
                for lane in range(BLOCK):
                    if breaking >> lane & 1:
                        critical = material.critical * (
                            1.0 if material.is_by_energy else scale[lane]
                        )
                        released[block, lane] += stencil.weights[p] / z[3] * critical
                        dissipated += stencil.weights[p] / z[3] * critical**2

            if sums is not None:
                weighted = times(stencil.weights[p] / z[3], masked(intact, strain))
                dilatation, energy = (
                    axpy(1.0, weighted, dilatation),
                    axpy(weighted, masked(intact, strain), energy),
                )
                peak = maximum(peak, masked(intact & _breakable(stencil, slot, other), measure))
            if forces is not None:
                both = repeated(-0.0, zero)  # Adding this costs nothing.
                if pressure is not None:
                    both = axpy(1.0, window(pressure, slot, zero), window(pressure, other, zero))
                pull = masked(
                    intact, times(times(stencil.weights[p], scale), tension(material, strain, both))
                )
                fx = axpy(pull, axpy(material.turning, dx, repeated(z[0], zero)), fx)
                if dim > 1:
                    fy = axpy(pull, axpy(material.turning, dy, repeated(z[1], zero)), fy)
                if dim > 2:
                    fz = axpy(pull, axpy(material.turning, dz, repeated(z[2], zero)), fz)
        if sums is not None:
            store(sums.dilatation, block, dilatation)
            store(sums.energy, block, energy)
            store(sums.peak, block, peak)
        if forces is not None:
            rows = forces.shape[1] // BLOCK
            store(forces, block, fx)
            if dim > 1:
                store(forces, rows + block, fy)
            if dim > 2:
                store(forces, 2 * rows + block, fz)
    return dissipated


@inlined
def _fields(dim: int, u: np.ndarray, slot: int, slots: int) -> tuple[Vector, Vector, Vector]:
    """A block of each component. The last one stands in for those that there are not."""
    y, z = min(1, dim - 1) * slots, (dim - 1) * slots
    return window(u, slot, _LANES), window(u, slot + y, _LANES), window(u, slot + z, _LANES)


@inlined
def _breakable(stencil: Stencil, slot: int, other: int) -> int:
    if len(stencil.breakable) == 0:
        return 255
    both = times(window(stencil.breakable, slot, _LANES), window(stencil.breakable, other, _LANES))
    return bits_above(both, zeros(_LANES))
