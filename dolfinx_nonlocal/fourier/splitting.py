"""Splits a kernel's operator into a local part and a smooth convolution.

On a wave of number ξ the operator is a factor σ(ξ). Up to half of the grid's highest wave number
that is kept, and from the highest on it is κ + c ξ². So what is left,

    Ĝ(ξ) = taper(ξ) (κ + c ξ² - σ(ξ)),

is smooth enough for the grid, and cells that are finer than the grid keep a positive energy.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..kernels import Kernel
from ..runtime.parallel import collective
from .grid import MARGIN, Grid

_NEAR = 3.0  # In spacings, the width of the bump within which the kernel's moments are exact.
_GONE = 2.4  # In widths, where a bump has fallen to round-off.
_SAMPLES = 4e6  # Of the kernel, unless three to a spacing are more.
_CHUNK = 2**19  # Of those, how many are held at once.


class Split(NamedTuple):
    """κ M + c K - Sᵀ G S."""

    mass: float  # κ.
    stiffness: float  # c.
    spectrum: np.ndarray  # G's, with the splines at both ends divided out.
    numbers: np.ndarray  # Along the longest axis.
    symbol: np.ndarray  # The whole's factor on waves with those.


def split(kernel: Kernel, grid: Grid, is_difference: bool) -> Split:
    """The parts of diffusion with u = 0 outside, or of a convolution. Collective."""
    comm, dim, transform = grid.comm, grid.dim, grid.transform
    angles = transform.angles()
    squares = functools.reduce(
        np.add, ((a / h) ** 2 for a, h in zip(angles, grid.spacings, strict=False))
    )
    with collective(comm):
        symbol = _symbol(kernel, grid, squares, is_difference)
    fraction = np.sqrt(squares) * grid.spacing / np.pi
    taper = _fall(2 * fraction - 1)

    # κ and c are fitted where the taper blends them in. With c > 0, u could not jump.
    has_trace = is_difference and not kernel.is_integrable(dim, power=1)
    is_blended = (taper > 0) & (taper < 1)
    weights = (taper * (1 - taper))[is_blended]
    powers = fraction[is_blended] ** np.arange(0, 2 + has_trace, 2)[:, None]
    normal = comm.allreduce(powers * weights @ np.vstack([powers, symbol[is_blended]]).T)
    mass, stiffness = np.append(np.linalg.solve(normal[:, :-1], normal[:, -1]), 0)[:2]
    stiffness *= (grid.spacing / np.pi) ** 2
    rest = taper * (mass + stiffness * squares - symbol)

    splines = functools.reduce(np.multiply, (np.sinc(a / (2 * np.pi)) ** 6 for a in angles))
    spectrum = rest / splines
    if kernel.horizon < math.inf:
        spectrum = _compact(spectrum, grid, kernel)
    numbers, line = _along_longest_axis(grid, mass + stiffness * squares - spectrum * splines)
    return Split(float(mass), float(stiffness), spectrum / grid.volume, numbers, line)


def _fall(t: np.ndarray) -> np.ndarray:
    """From 1 at t = 0 to 0 at t = 1."""
    return (1 + np.cos(np.pi * t.clip(0, 1))) / 2


def _symbol(kernel: Kernel, grid: Grid, squares: np.ndarray, is_difference: bool) -> np.ndarray:
    """2 ∫ γ (1 - cos ξ·z) dz, or for a convolution ∫ γ cos ξ·z dz, with γ cut to the padded box.

    A Gauss rule in each of the grid's cells gives the integral. What it misses of the singularity,
    and what lies beyond the box, is added from the kernel's exact moments.
    """
    dim = grid.dim
    # Along a periodic axis the kernel wraps round, as often as it takes.
    halves = np.where(grid.is_periodic[:dim], math.inf, np.array(grid.transform.shape[:dim]) // 2)
    if kernel.is_infinite and all(grid.is_periodic[:dim]):
        usual = dataclasses.replace(kernel, scale=None)
        return (
            kernel.amplitude(dim)
            / usual.amplitude(dim)
            * squares ** (-(kernel.exponent(dim) + dim) / 2)
        )
    panels = np.minimum(np.ceil(kernel.horizon / grid.spacings) + 1, halves).astype(int)
    count = int(np.clip((_SAMPLES / panels.prod(dtype=float)) ** (1 / dim), 3, 16))
    nodes = (np.polynomial.legendre.leggauss(count)[0] + 1) / 2
    width = _NEAR * grid.spacing
    # What the rule misses of a narrow bump's flank would swamp the little that is beyond the box.
    wide = halves.min() * grid.spacing / _GONE
    total = near_mass = near_second = far_mass = 0.0
    rows = []
    for z, radii, samples in _samples(kernel, grid.spacings, panels, count):
        total += samples.sum()
        far_mass -= (samples * np.expm1(-np.minimum(np.square((radii / wide) ** 2), 50))).sum()
        if z[0].min() < _GONE * width:
            near = samples * np.exp(-np.minimum(np.square((radii / width) ** 2), 50))
            near_mass += near.sum()
            near_second += (near * z[0] ** 2).sum()
        for axis in range(dim - 1, 0, -1):
            samples = _cosine_sums(samples, axis, nodes, grid)
        rows.append(samples)
    sums = _cosine_sums(np.concatenate(rows), 0, nodes, grid)
    sums = sums if dim > 1 else sums[:, None][:, : squares.shape[1]]

    second, rest = kernel.near_and_far(width, dim)
    if not is_difference:
        mass = kernel.moments([[0] * dim])[0]
        return (sums + mass - rest - near_mass) / (mass if kernel.scale is None else 1)
    is_cut = (halves * grid.spacing < kernel.horizon + grid.spacing).any()
    beyond = kernel.near_and_far(wide, dim)[1] - far_mass if is_cut else 0.0
    return 2 * (total - sums + beyond) + (second - near_second) * squares


def _samples(
    kernel: Kernel, spacings: np.ndarray, panels: np.ndarray, count: int
) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]]:
    """For some rows at a time: the positive points along each axis, ‖z‖, and γ dz of all signs."""
    dim = len(panels)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    points = [
        h * np.add.outer(np.arange(n), (nodes + 1) / 2).ravel()
        for h, n in zip(spacings, panels, strict=True)
    ]
    volumes = [h * np.tile(weights, n) for h, n in zip(spacings, panels, strict=True)]
    step = max(1, _CHUNK // math.prod(map(len, points[1:])))
    for first in range(0, len(points[0]), step):
        z, dz = (np.ix_(own[0][first : first + step], *own[1:]) for own in (points, volumes))
        if kernel.norm == math.inf:
            radii = functools.reduce(np.maximum, z)
        else:
            radii = functools.reduce(np.add, (a**kernel.norm for a in z)) ** (1 / kernel.norm)
        samples = kernel.at_distances(np.minimum(radii, kernel.horizon), dim)
        samples = functools.reduce(np.multiply, dz, samples)
        if kernel.horizon < math.inf:  # A point near the ball's edge counts in part.
            samples *= _fall((radii - kernel.horizon) * count / (4 * spacings.max()) + 0.5)
        yield z, radii, samples


def _cosine_sums(samples: np.ndarray, axis: int, nodes: np.ndarray, grid: Grid) -> np.ndarray:
    """Σ samples cos ξz along an axis, for this rank's ξ. Each cell has a sample at each node."""
    from scipy import fft  # Slow to import.

    size = grid.transform.shape[axis]
    angles = 2 * np.pi * fft.rfftfreq(size)
    samples = np.moveaxis(samples, axis, -1)
    if samples.shape[-1] > (period := size * len(nodes)):
        samples = np.pad(
            samples, [(0, 0)] * (samples.ndim - 1) + [(0, -samples.shape[-1] % period)]
        )
        samples = samples.reshape(*samples.shape[:-1], -1, period).sum(axis=-2)
    sums = sum(
        (fft.rfft(samples[..., k :: len(nodes)], size) * np.exp(-1j * angles * node)).real
        for k, node in enumerate(nodes)
    )
    return np.moveaxis(np.take(sums, grid.transform.frequencies()[axis], axis=-1), -1, axis)


def _compact(spectrum: np.ndarray, grid: Grid, kernel: Kernel) -> np.ndarray:
    """The spectrum of the stencil without its ripples beyond the ball, so that rows are sparse."""
    transform = grid.transform
    stencil = transform.backward(spectrum.astype(complex), transform.shape)
    steps = [np.minimum(np.arange(n), n - np.arange(n)) for n in transform.shape]
    steps[0] = steps[0][transform.own_rows()]
    steps[: grid.dim] = map(np.multiply, steps, grid.spacings / grid.spacing)
    radii = np.linalg.norm(np.broadcast_arrays(*np.ix_(*steps)), max(kernel.norm, 2), axis=0)
    kept = _fall((radii - kernel.horizon / grid.spacing - 2) / (MARGIN - 2))
    # Their sum stays near where it was, or the second moment would change at first order.
    shell = kept * (1 - kept)
    lost, size = grid.comm.allreduce(np.array([np.sum(stencil * (1 - kept)), shell.sum()]))
    return transform.forward(stencil * kept + shell * (lost / size if size else 0)).real


def _along_longest_axis(grid: Grid, symbol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The wave numbers along that axis, and a symbol's values at them, on every rank."""
    shape = grid.transform.shape
    axis = int(np.argmax(shape))
    frequencies = grid.transform.frequencies()
    own = [
        np.arange(len(f)) if a == axis else np.flatnonzero(f == 0)
        for a, f in enumerate(frequencies)
    ]
    line = np.zeros(shape[axis] // 2 + 1)
    if (values := symbol[np.ix_(*own)].ravel()).size:
        line[frequencies[axis]] = values
    sums, counts = grid.comm.allreduce(np.array([line, line != 0]))
    return 2 * np.pi * np.arange(len(line)) / (
        shape[axis] * grid.spacings[axis]
    ), sums / counts.clip(1)
