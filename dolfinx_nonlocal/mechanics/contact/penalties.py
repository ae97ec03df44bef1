"""How stiff contact is. The user gives no number for it."""

import math

import numpy as np

from ...fracture.solid import Solid
from ...runtime.entities import node_sums
from ..forces import BondForce, Force
from ..storage.checkpoint import Arrays
from ..storage.runs import Records, Runs
from ..unknowns import Unknowns
from .friction import Friction
from .obstacle_force import ObstacleForce
from .self_contact import SelfContact
from .surface import Surface

# In dynamics, what a node's penalty adds to its squared frequency, over the body's highest.
_OF_OBSTACLES = 1.5
_OF_ITSELF = 1.0
_DAMPING = 0.2  # Of the critical one, for a node that rings on an obstacle.
_STATIC = 30.0  # In quasi-statics, a node's penalty over the stiffness of its share of a cell.


def static_contact(solid: Solid, unknowns: Unknowns, runs: Runs) -> ObstacleForce:
    """The force of obstacles in quasi-statics, where no time step limits the stiffness."""
    for obstacle in unknowns.obstacles:
        if obstacle.mass is not None or obstacle.friction or obstacle.velocity.any():
            raise ValueError(
                "In quasi-statics an obstacle has no mass, velocity or friction. Move it with "
                "shift=, or use DynamicProblem."
            )
    surface = Surface(solid, runs.local_keys)
    return ObstacleForce(surface, unknowns, static_penalties(solid), is_small=True)


def static_penalties(solid: Solid) -> np.ndarray:
    """Each local node's stiffness against an obstacle, for the current moduli."""
    body = solid.given.body
    moduli = solid.read_moduli()
    shares = solid.given.coefficients(body) * body.volumes / body.cell.size / body.lengths**2
    return _STATIC * moduli.bonds * 3 / (body.cell.dim + 2) * node_sums(solid.V, body.cells, shares)


class DynamicContact:
    """The forces of contact in dynamics, as stiff as a somewhat shorter step allows.

    Args:
        mass: That of each owned dof.

    Attributes:
        forces: Those of them that the problem has.
        obstacles: The obstacles' normal force, if there are any.
        highest: The squared frequency that the penalties were fitted to.
    """

    def __init__(
        self,
        solid: Solid,
        unknowns: Unknowns,
        bonds: BondForce,
        runs: Runs,
        mass: np.ndarray,
        with_itself: bool,
    ):
        self._unknowns = unknowns
        self.highest = 0.0
        self.obstacles: ObstacleForce | None = None
        self._friction: Friction | None = None
        self._itself: SelfContact | None = None
        if unknowns.obstacles or with_itself:
            surface = Surface(solid, runs.local_keys)
            self._mass = surface.from_owned(mass[:: surface.dim])
        if unknowns.obstacles:
            self.obstacles = ObstacleForce(surface, unknowns, self._mass, is_small=False)
            self._friction = Friction(self.obstacles)
        if with_itself:
            self._itself = SelfContact(surface, bonds, self._mass, runs.cell_keys)
        self.forces: list[Force] = [f for f in (self.obstacles, self._friction, self._itself) if f]
        sides = self.obstacles.sides if self.obstacles else None
        self._histories = [own for own in (sides, self._friction, self._itself) if own]

    def stiffen(self, highest: float, u: np.ndarray) -> tuple[float, float]:
        """Fits the penalties to the body's highest squared frequency.

        Returns:
            What they add to that, and their damping over the mass.
        """
        # Rounded, so that it is the same on any number of ranks.
        self.highest = highest = float(f"{highest:.3g}")
        added = damping = 0.0
        if self.obstacles and self._friction:
            self.obstacles.stiffen(_OF_OBSTACLES * highest * self._mass)
            self._friction.delay = 2 * _DAMPING / math.sqrt(_OF_OBSTACLES * highest)
            masses = [obstacle.mass or np.inf for obstacle in self._unknowns.obstacles]
            added = _OF_OBSTACLES * highest + max(self.obstacles.touching_stiffnesses(u) / masses)
            damping = self._friction.delay * added
        if self._itself:
            self._itself.stiffen(_OF_ITSELF * highest * self._mass)
            added += _OF_ITSELF * highest
        return added, damping

    def records(self) -> Records:
        """The history of contact, for a file."""
        return {name: rows for own in self._histories for name, rows in own.records().items()}

    def own_keys(self) -> Arrays:
        """The keys that this rank needs of those records, where it knows them beforehand."""
        return {name: keys for own in self._histories for name, keys in own.own_keys().items()}

    def load(self, records: Records) -> None:
        """Sets the history of contact to that of a file."""
        for own in self._histories:
            own.load(records)
