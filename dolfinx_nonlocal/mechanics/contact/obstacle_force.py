"""The forces between a body and its obstacles: a penalty k g on each gap g < 0, and friction."""

from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ...runtime.checks import warn
from ...runtime.parallel import anywhere, collective
from ..forces import Force, Motion
from ..unknowns import Unknowns
from .obstacle import Obstacle
from .sides import Sides
from .surface import Surface
from .tips import Tips, across, find_tips
from .touch import Touch

_SKIN = 2.0  # In spacings, the gap up to which a point is watched.
_SETTLED = (
    1e-3  # In spacings, the small motion for which tips stay put, so that a solver converges.
)


class _Near(NamedTuple):
    """The fixed points and the facets that are watched for one obstacle."""

    points: np.ndarray
    basis: sparse.csr_array
    nodes: np.ndarray
    stiffnesses: np.ndarray
    facets: np.ndarray


class ObstacleForce(Force):
    """The normal forces. It looks at all points only when they may have come near.

    Args:
        penalties: As `Surface.points` takes them.
        is_small: Whether the motion is. A smooth surface then moves and is pushed along its own
            normal alone, so that its points do not make it rough.
    """

    is_stored = True

    def __init__(self, surface: Surface, unknowns: Unknowns, penalties: np.ndarray, is_small: bool):
        self._is_small = is_small
        self.surface = surface
        self.unknowns = unknowns
        self._comm = surface.comm
        self._step = 1e-4 * surface.spacing
        self._has_warned = False
        self.points = surface.points(penalties)
        self._places = self.points.basis @ surface.in_space
        self._near: list[_Near] = []
        self.sides = Sides(surface, self.points, len(unknowns.obstacles))
        self._tips: dict[int, tuple[np.ndarray, Tips]] = {}  # With the corners that they are for.
        self._seen: tuple[np.ndarray, np.ndarray] | None = None  # The state when they were listed.

    def stiffen(self, penalties: np.ndarray) -> None:
        """Takes in the penalty's stiffness. Collective."""
        self.points = self.surface.points(penalties)
        self._seen = None

    def _gaps(
        self, obstacle: Obstacle, points: np.ndarray | slice, moves: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gaps, and their derivatives by the points' displacements."""
        x = self._places[points].copy()
        x[:, self.surface.body.axes] += self._along_normals(points, moves) - shift
        gaps, normals = obstacle.gaps(x, self.surface.body.axes, self._step)
        return gaps, self._along_normals(points, normals)

    def _along_normals(self, points: np.ndarray | slice, vectors: np.ndarray) -> np.ndarray:
        if not self._is_small:
            return vectors
        normals = self.points.normals[points]
        return np.where(normals.any(axis=1, keepdims=True), _parts(vectors, normals), vectors)

    def _all_gaps(self, u: np.ndarray) -> list[np.ndarray]:
        moves = self.points.basis @ self.surface.shared(u)
        shifts = self.unknowns.of_obstacles(u)
        with collective(self._comm):
            gaps = [
                self._gaps(obstacle, slice(None), moves, shift)[0]
                for obstacle, shift in zip(self.unknowns.obstacles, shifts, strict=True)
            ]
        return gaps

    def _corners(
        self, facets: np.ndarray | slice, nodal: np.ndarray, shift: np.ndarray
    ) -> np.ndarray:
        """The corners of some facets, as the unmoved obstacle sees them."""
        nodes = self.surface.facets[facets]
        moves = nodal[nodes] - shift
        if self._is_small:  # A facet does not tilt, or its tip would jump about on a blunt shape.
            normals = self.points.facet_normals[facets, None]
            means = (nodal[nodes].mean(axis=1, keepdims=True) * normals).sum(axis=2, keepdims=True)
            moves = means * normals - shift
        corners = self.surface.in_space[nodes]
        corners[:, :, self.surface.body.axes] += moves
        return corners

    def _facet_gaps(self, u: np.ndarray) -> list[np.ndarray]:
        """For each obstacle, a lower bound of each facet's gap."""
        nodal = self.surface.shared(u)
        bounds = []
        pairs = zip(self.unknowns.obstacles, self.unknowns.of_obstacles(u), strict=True)
        with collective(self._comm):
            for obstacle, shift in pairs:
                corners = self._corners(slice(None), nodal, shift)
                middles = corners.mean(axis=1)
                radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
                bounds.append(obstacle.gaps(middles, self.surface.body.axes, self._step)[0] - radii)
        return bounds

    def _with_tips(self, touch: Touch, index: int, nodal: np.ndarray, shift: np.ndarray) -> Touch:
        """Adds the points at which an obstacle's tip comes between the fixed ones."""
        obstacle, near = self.unknowns.obstacles[index], self._near[index]
        axes = self.surface.body.axes
        corners = self._corners(near.facets, nodal, shift)
        settled = _SETTLED * self.surface.spacing * self._is_small
        if index not in self._tips or (np.abs(corners - self._tips[index][0]) > settled).any():
            self._tips[index] = corners, find_tips(obstacle, corners, axes, self._step)
        tips = self._tips[index][1]
        if len(tips.facets) == 0:
            return touch
        facets = near.facets[tips.facets]
        nodes = self.surface.facets[facets]
        moves = (tips.weights[:, None] @ nodal[nodes])[:, 0]
        outwards = self.points.facet_normals[facets]
        x = (tips.weights[:, None] @ self.surface.in_space[nodes])[:, 0]
        x[:, axes] += (_parts(moves, outwards) if self._is_small else moves) - shift
        gaps, normals = obstacle.gaps(x, axes, self._step)
        covers = None
        if self._is_small:
            normals = _parts(normals, outwards)
        else:
            normals = across(normals, corners[tips.facets][:, :, axes], tips.weights)
            gaps += tips.covered  # The corners bear that much, and more would shorten the step.
            deepest = np.arange(len(nodes)), tips.deepest
            slopes = obstacle.gaps(corners[tips.facets][deepest], axes, self._step)[1]
            rows = sparse.eye_array(len(near.nodes), format="csr")
            covers = (
                rows[np.searchsorted(near.nodes, nodes[deepest])],
                slopes * (tips.covered > 0)[:, None],
            )
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        entries = tips.weights.ravel(), np.searchsorted(near.nodes, nodes.ravel()), starts
        basis = sparse.csr_array(entries, (len(nodes), len(near.nodes)))
        return Touch(
            np.concatenate([touch.points, len(self._places) + facets]),
            sparse.vstack([touch.basis, basis], "csr"),
            near.nodes,
            np.concatenate(
                [touch.stiffnesses, tips.shares * self.points.facet_stiffnesses[facets]]
            ),
            np.concatenate([touch.slides, moves - shift]),
            np.concatenate([touch.gaps, gaps]),
            np.concatenate([touch.normals, normals]),
            covers,
        )

    def _watch(self, u: np.ndarray, shifts: np.ndarray) -> None:
        """Lists the points anew once one that is not listed may have got halfway to an obstacle."""
        nodal = u[self.unknowns.dofs]
        if self._seen is not None:
            moved = (
                np.abs(nodal - self._seen[0]).max(initial=0) + np.abs(shifts - self._seen[1]).max()
            )
            if not anywhere(
                self._comm, moved * self.surface.dim**0.5 > _SKIN / 2 * self.surface.spacing
            ):
                return
        self._near = []
        self._tips = {}
        for gaps, of_facets in zip(self._all_gaps(u), self._facet_gaps(u), strict=True):
            least = self._comm.allreduce(gaps.min(initial=np.inf), MPI.MIN)
            reach = max(least, 0) + _SKIN * self.surface.spacing
            (points,) = np.nonzero(gaps < reach)
            (facets,) = np.nonzero(of_facets < reach)
            basis = self.points.basis[points]
            nodes = np.union1d(basis.indices, self.surface.facets[facets])
            stiffnesses = self.points.stiffnesses[points]
            self._near.append(_Near(points, basis[:, nodes], nodes, stiffnesses, facets))
        self._seen = nodal.copy(), shifts

    def touches(self, u: np.ndarray) -> list[Touch]:
        """The points near each obstacle, with their gaps. Collective."""
        shifts = self.unknowns.of_obstacles(u)
        self._watch(u, shifts)
        nodal = self.surface.shared(u)
        touches = []
        with collective(self._comm):
            for index, (near, shift) in enumerate(zip(self._near, shifts, strict=True)):
                moves = near.basis @ nodal[near.nodes]
                gaps = self._gaps(self.unknowns.obstacles[index], near.points, moves, shift)
                touch = Touch(*near[:-1], moves - shift, *gaps)
                touch = self._with_tips(touch, index, nodal, shift)
                if not self._is_small:
                    touch = self.sides.kept(index, touch, partial(self._shape, index, touch))
                touches.append(touch)
        return touches

    def _shape(
        self, index: int, touch: Touch, which: np.ndarray, normals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Across some points' normals: whether an obstacle goes on flat, or ends both ways."""
        axes, reach = self.surface.body.axes, self.surface.spacing / 4
        x = touch.basis[which] @ self.surface.in_space[touch.nodes]
        x[:, axes] += touch.slides[which]
        tangents = np.zeros((len(axes) - 1, len(x), 3))
        tangents[..., axes] = np.linalg.svd(normals[:, None])[2][:, 1:].swapaxes(0, 1)
        probes = x + reach * np.multiply.outer([0, -1, 1], tangents)
        gaps = self.unknowns.obstacles[index].gaps(probes.reshape(-1, 3), axes, self._step)[0]
        gaps = gaps.reshape(probes.shape[:-1])
        is_flat = (np.ptp(gaps, axis=0) < 0.1 * reach).all(axis=0)
        return is_flat, (gaps[1:] > gaps[0] + 0.25 * reach).all(axis=0).any(axis=0)

    def relative(self, touches: list[Touch], velocity: np.ndarray) -> list[np.ndarray]:
        """The points' velocities less their obstacles'. Collective."""
        nodal = self.surface.shared(velocity)
        pairs = zip(touches, self.unknowns.of_obstacles(velocity), strict=True)
        return [touch.basis @ nodal[touch.nodes] - own for touch, own in pairs]

    def spread(self, touches: list[Touch], forces: list[np.ndarray]) -> np.ndarray:
        """The whole vector for forces at the points, with the opposite ones on the obstacles."""
        nodes = np.concatenate([touch.nodes for touch in touches])
        rows = np.concatenate([t.basis.T @ own for t, own in zip(touches, forces, strict=True)])
        result = np.zeros(self.unknowns.size)
        result[self.unknowns.dofs] = self.surface.collected(nodes, rows)
        totals = self._comm.allreduce(np.array([own.sum(axis=0) for own in forces]))
        self.unknowns.set_obstacles(result, -totals)
        return result

    def nodal(self, motion: Motion, may_yield: bool = False) -> np.ndarray:
        """The forces on the owned dofs and on the obstacles."""
        touches = self.touches(motion.u)
        forces = [touch.pressures[:, None] * touch.normals for touch in touches]
        for index, touch in enumerate(touches):
            if touch.covers:  # Without this, the forces would not be those of the energy.
                basis, normals = touch.covers
                touches[index] = touch._replace(basis=sparse.vstack([touch.basis, basis], "csr"))
                reliefs = -touch.pressures[-len(normals) :, None] * normals
                forces[index] = np.vstack([forces[index], reliefs])
        return self.spread(touches, forces)

    def commit(self) -> None:
        """Makes final on which side of an obstacle each point is."""
        self.sides.commit()

    def energy(self, u: np.ndarray) -> float:
        """This rank's share of the energy that the penalty stores."""
        return sum(touch.pressures @ -touch.gaps / 2 for touch in self.touches(u))

    def springs(self, u: np.ndarray) -> sparse.coo_array:
        """The stiffness on the local dofs, as if each obstacle touched at its nearest points."""
        dim = self.surface.dim
        size = dim * len(self.surface.x)
        matrix = sparse.coo_array((size, size))
        for touch in self.touches(u):
            least = self._comm.allreduce(touch.gaps.min(initial=np.inf), MPI.MIN)
            is_on = touch.gaps <= max(least, 0) + 1e-9 * self.surface.spacing
            basis = touch.basis[np.flatnonzero(is_on)].tocoo()
            roots = (np.sqrt(touch.stiffnesses)[:, None] * touch.normals)[is_on]
            columns = dim * touch.nodes[basis.col, None] + np.arange(dim)
            entries = (basis.data[:, None] * roots[basis.row]).ravel()
            rows = sparse.csr_array(
                (entries, (basis.row.repeat(dim), columns.ravel())), (len(roots), size)
            )
            matrix = matrix + rows.T @ rows
        return matrix.tocoo()

    def touching_stiffnesses(self, u: np.ndarray) -> np.ndarray:
        """For each obstacle, the stiffness of all points about as near as the nearest."""
        return self._comm.allreduce(
            np.array([touch.stiffnesses.sum() for touch in self.touches(u)])
        )

    def require_outside(self, u: np.ndarray, allowed: float) -> None:
        """Raises if an obstacle is deeper in the body than so many cells, or wholly inside it."""
        is_outer = self.points.is_outer
        for index, gaps in enumerate(self._all_gaps(u)):
            depth = self._comm.allreduce(-gaps.min(initial=0), MPI.MAX)
            is_deep = anywhere(self._comm, (-gaps > allowed * self.points.sizes).any())
            is_crossing = anywhere(self._comm, (gaps[is_outer] < 0).any())
            if is_deep or (depth > 0 and not is_crossing):
                raise ValueError(
                    f"The obstacle at index {index} starts {depth:.3g} deep inside the body. "
                    "Place it on the surface or outside, and check that its distance is negative "
                    "inside the obstacle and in the mesh's units."
                )

    def warn_if_sunk(self, u: np.ndarray) -> None:
        """Warns, once, if the penalty has given way by more than a cell or a thin obstacle."""
        if not self._has_warned and anywhere(self._comm, self.sides.has_lost):
            self._has_warned = True
            warn(
                "An obstacle has slipped into the body, since it is thinner than the penalty gives "
                "way. That is a cell times the speed over that of sound. Refine the mesh there."
            )
        is_sunk = any(
            (-t.gaps > t.basis @ self.surface.sizes[t.nodes]).any() for t in self.touches(u)
        )
        if not self._has_warned and anywhere(self._comm, is_sunk):
            self._has_warned = True
            warn(
                "An obstacle has sunk into the body by more than a cell. If its shift jumps, make "
                "it a smooth function of a Constant, and pass that as time=. Else lower its speed."
            )


def _parts(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Each vector's part along its unit direction."""
    return (vectors * directions).sum(axis=1, keepdims=True) * directions
