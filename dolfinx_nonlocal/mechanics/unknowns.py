"""A problem's state as one vector.

The owned dofs come first. Each owned cell's free strain follows if there is an expansion, and on
rank 0 each obstacle's shift. All are lengths, and those that the user prescribes count as
constrained. So the solvers need to know neither heat nor obstacles, and the work, the reactions and
a flying obstacle's motion come about as those of any dof.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx import fem

from ..forms.constraints import constrained_dofs, constraint_values
from ..fracture.solid import Solid
from ..runtime.aliases import Field
from ..runtime.parallel import collective, require_same
from .contact.obstacle import Obstacle
from .expansion import Expansion


class Unknowns:
    """The layout of that vector. All methods but `padded` are collective.

    Args:
        start: The time at which an obstacle with a steady velocity is where it now stands.

    Attributes:
        dofs: The place of the displacement.
        strains: That of the free strains.
        size: The length on this rank.
    """

    def __init__(
        self,
        solid: Solid,
        expansion: Field | None,
        obstacles: Obstacle | Iterable[Obstacle],
        start: float = 0.0,
    ):
        self._V = V = solid.V
        self._comm = solid.comm
        self._dim = V.dofmap.index_map_bs
        self._horizon = solid.given.kernel.horizon
        with collective(self._comm):
            self.obstacles = _listed(obstacles)
            for obstacle in self.obstacles:
                obstacle.fit(self._dim)
        require_same(self._comm, [[o.mass, o.friction] for o in self.obstacles], "obstacles")
        self._origins = [o.shift - start * o.velocity for o in self.obstacles]
        self._velocities = [o.velocity.copy() for o in self.obstacles]
        self.is_heated = require_same(
            self._comm, expansion is not None, "Whether there is expansion"
        )
        self._expansion = Expansion(solid, expansion) if self.is_heated else None

        cells = V.mesh.topology.index_map(self._dim).size_local * self.is_heated
        self.dofs = slice(0, V.dofmap.index_map.size_local * self._dim)
        self.strains = slice(self.dofs.stop, self.dofs.stop + cells)
        self.size = self.strains.stop + len(self.obstacles) * self._dim * (self._comm.rank == 0)

    def padded(self, first: np.ndarray) -> np.ndarray:
        """A whole vector from its first entries, with zeros for the others."""
        if len(first) == self.size:
            return first
        whole = np.zeros(self.size, first.dtype)
        whole[: len(first)] = first
        return whole

    def of_obstacles(self, vector: np.ndarray) -> np.ndarray:
        """A row for each, on every rank."""
        if not self.obstacles:
            return np.empty((0, self._dim))
        rows = np.empty((len(self.obstacles), self._dim))
        if self._comm.rank == 0:
            rows.flat = vector[self.strains.stop :]
        self._comm.Bcast(rows)
        return rows

    def set_obstacles(self, vector: np.ndarray, rows: Sequence | np.ndarray) -> None:
        """Writes a row, or one number, for each."""
        if self._comm.rank == 0 and self.obstacles:
            vector[self.strains.stop :].reshape(-1, self._dim)[:] = np.reshape(
                rows, (len(rows), -1)
            )

    def masses(self, nodal: np.ndarray) -> np.ndarray:
        """The mass of each entry, given those of the dofs."""
        mass = self.padded(nodal)
        self.set_obstacles(mass, [obstacle.mass or 0.0 for obstacle in self.obstacles])
        return mass

    def fixed(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """Whether each entry is prescribed."""
        is_fixed = self.padded(constrained_dofs(self._V, bcs))
        is_fixed[self.strains] = True
        self.set_obstacles(is_fixed, [obstacle.mass is None for obstacle in self.obstacles])
        return is_fixed

    def prescribed(
        self, bcs: Sequence[fem.DirichletBC], time: float = 0.0, is_probe: bool = False
    ) -> np.ndarray:
        """The current values of those entries. `is_probe` is as in `Expansion.strains`."""
        values = self.padded(constraint_values(self._V, bcs))
        if self._expansion is not None:
            values[self.strains] = self._horizon * self._expansion.strains(is_probe)
        if self.obstacles:
            with collective(self._comm):
                shifts = [
                    obstacle.shift if obstacle.is_driven else origin + time * velocity
                    for obstacle, origin, velocity in zip(
                        self.obstacles, self._origins, self._velocities, strict=True
                    )
                ]
            self.set_obstacles(values, shifts)
        return values

    def reaction(self, obstacle: Obstacle, forces: np.ndarray | None) -> float | np.ndarray:
        """An obstacle's force on the body, given what holds each entry in place."""
        if forces is None:
            raise RuntimeError("There is no reaction before a solution. Call solve() first.")
        if obstacle not in self.obstacles:
            raise ValueError("This is not one of the problem's obstacles. Pass one of those.")
        force = self.of_obstacles(forces)[self.obstacles.index(obstacle)]
        return force if self._V.value_shape else float(force[0])


def _listed(obstacles: Obstacle | Iterable[Obstacle]) -> list[Obstacle]:
    listed = list(obstacles) if isinstance(obstacles, Iterable) else [obstacles]
    if not all(isinstance(obstacle, Obstacle) for obstacle in listed):
        raise TypeError("obstacles must be a list of Obstacle. Wrap a distance function in one.")
    if len(set(listed)) < len(listed):
        raise ValueError("An obstacle is listed twice. Make an Obstacle for each.")
    return listed
