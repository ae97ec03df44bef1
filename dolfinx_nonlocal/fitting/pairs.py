"""How finely pairs of cells have to be integrated, and how an integrand falls off outside."""

import itertools
import math

import numpy as np

from ..pairs.batches import PairLister
from ..pairs.outside import Decay
from ..pairs.points import Accuracy, spheres
from ..runtime.parallel import collective
from ..search.cells import Geometry
from .balls import TOLERANCE
from .probe import NotIntegrable, Probe, half_sphere

_TRIED = {1: 8, 2: 4, 3: 2}  # Places, by dimension.
_NEAR = 3.0  # In a cell's radii, the width of the window that shows the errors of near pairs.
_BOUNDS = {1: (1e-4, 1e-12), 2: (1e-2, 2e-4), 3: (3e-2, 5e-3)}  # The loosest and the tightest.
_COARSE = 4  # The cells across a body that get the loosest.
_HOPELESS = 10  # Times the tolerance, an error after which nothing finer is tried.


def accuracies(geometry: Geometry, cells: int, degree: int, power: float) -> list[Accuracy]:
    """Ever finer ways to integrate near pairs, in a body of so many cells.

    Those pairs have a share h^(d + power) of the integral. With these bounds their error is h².
    """
    dim = geometry.cell.dim
    loosest, tightest = _BOUNDS[dim]
    across = (geometry.cell.volume * cells) ** (1 / dim)
    bound = np.clip(
        loosest * (_COARSE / across) ** np.clip(2 - dim - power, 0, 2), tightest, loosest
    )
    steps = [(0, 1), (0, 3), (2, 9), (4, 27)][: 2 if dim == 3 else None]
    return [Accuracy(degree + more, float(bound) / finer) for more, finer in steps]


def first_that_resolves(
    probe: Probe, powers: np.ndarray, candidates: list[Accuracy]
) -> Accuracy | None:
    """The first whose sums from a few cells agree with those of a finer one. Collective.

    Args:
        powers: For each owned cell, that of |z| which the integrand is like, with its kernel.
    """
    geometry, comm = probe.geometry, probe.comm
    corners, powers = (
        np.concatenate(comm.allgather(own)) for own in (geometry.nodes[geometry.vertices], powers)
    )

    def error_of(accuracy: Accuracy, places: np.ndarray) -> float:
        finer = Accuracy(accuracy.degree + 2, (accuracy.bound or _BOUNDS[probe.dim][0] * 3) / 3)
        coarse, fine = (
            _sums(probe, places, PairLister(geometry, corners, powers, own), corners)
            for own in (accuracy, finer)
        )
        errors = np.abs(coarse[0] - fine[0]) / np.where(fine[1] > 0, fine[1], 1)
        return errors.max() if fine[1].any() else math.inf

    chosen = None
    with collective(comm):
        (known,) = np.nonzero(np.isfinite(probe.orders()).any(axis=0))
        known = known if len(known) else np.flatnonzero(probe.is_met())
        places = known[:: 1 + len(known) // _TRIED[probe.dim]]
        for accuracy in candidates:
            error = error_of(accuracy, places) if len(places) else 0.0
            chosen = accuracy if error <= TOLERANCE / 2 else None
            if chosen or (accuracy.bound and not error < _HOPELESS * TOLERANCE):
                break
    return comm.bcast(chosen)


def _sums(probe: Probe, places: np.ndarray, lister: PairLister, corners: np.ndarray) -> np.ndarray:
    """For each place, the integrand's sums and sizes over its cell's bonds, all and near."""
    centres, radii = spheres(corners)
    totals = []
    for place in places:
        cell = np.linalg.norm(centres - probe.x[place], axis=1).argmin()
        sources = lister.blocks(np.array([cell]))
        others = lister.blocks(np.delete(np.arange(len(corners)), cell), 2**14)
        total = 0.0
        for batch in itertools.chain(
            lister.batches(sources, None), lister.batches(sources, others)
        ):
            shape = (probe.dim, *batch.weights.shape)
            x = np.broadcast_to(batch.shaped(np.moveaxis(batch.x.places, -1, 0), 0), shape)
            is_used = batch.weights != 0
            x, z = x[:, is_used], batch.offsets()[:, is_used]
            z += probe.geometry.nudge[:, None]
            with np.errstate(all="ignore"):
                gamma = probe.kernels.at(probe.rows[[place]], z[:, None])[0]
            values = probe.even(np.array([place]), x.T[None], z.T[None])[:, 0]
            values = values * gamma * batch.weights[is_used]
            near = np.exp(-(z**2).sum(axis=0) / (_NEAR * radii[cell]) ** 2)
            windows = np.column_stack([np.ones(len(near)), near])
            total = total + np.array([values @ windows, np.abs(values) @ windows])
        totals.append(total)
    return np.swapaxes(totals, 0, 1)


def decay_of(probe: Probe) -> Decay:
    """The decay of the bonds to a zero outside, whose integral must be finite. Collective."""
    kernels, dim = probe.kernels, probe.dim
    orders = probe.cell_orders()
    near = kernels.exponents(kernels.rows) + (0 if orders is None else orders)
    with collective(probe.comm):
        longest = 1e3 * probe.diameter if kernels.kernel.is_infinite else kernels.inradius
        radii = np.geomspace(probe.shortest.min(), longest, 40)
        directions = half_sphere(4 * dim - 3, dim)
        z = np.multiply.outer(radii, directions).reshape(1, -1, dim).repeat(len(probe.x), axis=0)
        values = probe.even(np.arange(len(z)), probe.x[:, None], z)
        values = values * kernels.at(probe.rows, np.moveaxis(z, -1, 0))
        values = values.reshape(*values.shape[:2], len(radii), -1)
        powers = kernels.exponents(probe.rows) + np.nan_to_num(np.fmin.reduce(probe.orders()))
        values = values / (radii / radii[0])[:, None] ** powers[:, None, None]
        is_power = np.allclose(values, values[:, :, :1], rtol=1e-3, atol=0)
        far = np.nan_to_num(probe.orders(np.full(len(z), longest)), nan=-100.0)
        if kernels.kernel.is_infinite and (dim + kernels.exponents(probe.rows) + far > -1e-6).any():
            raise NotIntegrable(
                "The integral does not exist: with boundary='zero' it is over all of space, and "
                f"far from the body {probe.written.name} does not fall off faster than |y - "
                f"x|^-{dim}. Leave boundary out, or give a finite horizon."
            )
    return Decay(near, float(far.max()), bool(is_power))
