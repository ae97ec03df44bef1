"""Small sets of points that all ranks know, and a mesh that is fine around them."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...domain.core import Domain
from ...domain.curves import pairs_of
from ...domain.refinement import Refinement
from ...runtime.parallel import anywhere


class Balls(NamedTuple):
    """Centres, each with its radius."""

    centres: np.ndarray
    radii: np.ndarray

    def gaps(self, x: np.ndarray) -> np.ndarray:
        """How far each point is outside the nearest ball. It is negative inside."""
        from scipy.spatial import KDTree  # Slow to import.

        gaps = np.full(len(x), np.inf)
        for radius in np.unique(self.radii):
            tree = KDTree(self.centres[self.radii == radius], leafsize=32)
            gaps = np.minimum(gaps, tree.query(x, eps=0.02)[0] - radius)
        return gaps

    def joined(self, other: "Balls") -> "Balls":
        """The balls of both sets."""
        return Balls(*map(np.concatenate, zip(self, other, strict=True)))


def balls_around(comm: MPI.Comm, x: np.ndarray, radius: float) -> Balls:
    """Balls around all ranks' points, with about three to a radius. Collective."""

    def thinned(points: np.ndarray) -> np.ndarray:
        points = points[np.lexsort(points.T)]
        return points[np.unique(np.floor(3 * points / radius), axis=0, return_index=True)[1]]

    centres = thinned(np.concatenate(comm.allgather(thinned(x))))
    return Balls(centres, np.full(len(centres), radius))


def highest_apart(
    comm: MPI.Comm, x: np.ndarray, values: np.ndarray, least: float, apart: float, most: int
) -> np.ndarray:
    """The places of the highest values above a bound, each so far from those before. Collective."""
    found: list[list[float]] = []
    values = np.where(values > least, values, -np.inf)
    while len(found) < most:
        own = [(values.max(), x[values.argmax()].tolist())] if len(x) else []
        value, place = max(comm.allreduce(own))
        if value == -np.inf:
            break
        found.append(place)
        values[np.linalg.norm(x - place, axis=1) < apart] = -np.inf
    return np.reshape(found, (-1, x.shape[1]))


def edges_of(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the length between each pair of each cell's vertices."""
    first, second = (corners[:, own] for own in pairs_of(corners.shape[1]).T)
    return (first + second) / 2, np.linalg.norm(first - second, axis=2)


def refine_around(
    refinement: Refinement,
    balls: Balls,
    longest: float,
    growth: float,
    check: Callable[[int], None],
) -> None:
    """Bisects until no edge in the balls is longer than that. Collective.

    Args:
        growth: How fast edges may lengthen with their distance from the balls.
        check: Is called with the number of all cells before each round, and may raise.
    """
    comm = refinement.mesh.comm
    while True:
        corners = refinement.corners
        check(comm.allreduce(len(corners)))
        lengths = edges_of(corners)[1]
        largest = lengths.max(axis=1)
        gaps = np.zeros(len(corners))
        gaps[largest > longest] = balls.gaps(corners[largest > longest].mean(axis=1))
        allowed = longest + growth * np.maximum(gaps - largest / 2, 0)
        # The longest edge alone, so that cells shrink in small steps.
        is_long = (lengths == largest[:, None]) & (largest > allowed)[:, None]
        if not anywhere(comm, is_long.any()):
            return
        refinement.bisect(is_long)


def refined_at(domain: Domain, places: np.ndarray, check: Callable[[int], None]) -> Domain:
    """With the cells at some places, and those around them, a third as large. Collective."""
    comm, x, refinement = domain.mesh.comm, middles(domain), Refinement(domain)
    lengths = edges_of(corners(domain))[1].max(axis=1)
    gaps = Balls(places, np.zeros(len(places))).gaps(x)
    octaves = np.floor(np.log2(lengths / comm.allreduce(lengths.max(initial=0), MPI.MAX)) - 1e-9)
    for octave in np.unique(np.concatenate(comm.allgather(octaves[gaps == 0])))[::-1]:
        is_chosen = (gaps == 0) & (octaves == octave)
        size = comm.allreduce(lengths[is_chosen].max(initial=0), MPI.MAX)
        refine_around(refinement, balls_around(comm, x[is_chosen], size), size / 3, 0.5, check)
    return domain.of_parts(refinement.finished())


def corners(domain: Domain) -> np.ndarray:
    """The corners of the owned cells."""
    mesh = domain.mesh
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], : mesh.geometry.dim]


def middles(domain: Domain) -> np.ndarray:
    """The middles of the owned cells."""
    return corners(domain).mean(axis=1)
