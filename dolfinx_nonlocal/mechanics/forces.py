"""The forces that a problem holds a list of."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..forms.load import Load
from ..fracture.body import Body
from ..fracture.overlap import Faces, faces_of, may_overlap
from ..fracture.solid import Solid
from ..fracture.sums import Trial
from ..runtime.aliases import EntityMaps
from ..runtime.watch import Watch

# Gives the largest eigenvalue of a linear map of the owned dofs, over the mass.
Spectrum = Callable[[Callable[[np.ndarray], np.ndarray]], float]
_LOOKS = 16  # The steps between two looks for a brittle crack that closes.
_LISTINGS = 6  # The looks between two lists of its faces.
_OVERLAP = 1.0  # Of the critical stretch, the closing that counts. Ringing faces stay below it.
_PERIOD = 4  # The steps between two updates of the onsets, in which a wave travels about δ.


class Motion(NamedTuple):
    """What a force may depend on, besides the time. Both are laid out as `Unknowns` says."""

    u: np.ndarray
    velocity: np.ndarray


class Force(ABC):
    """Nodal forces. All methods are collective.

    Attributes:
        is_stored: Whether it has an energy. Otherwise a problem counts its work.
    """

    is_stored: bool

    @abstractmethod
    def nodal(self, motion: Motion, may_yield: bool = False) -> np.ndarray:
        """The forces on the first of the unknowns, in an array that nobody changes afterwards."""

    def update(self) -> bool:
        """Takes in what the user has changed, and says whether its stiffness may have."""
        return False

    def commit(self) -> None:  # noqa: B027
        """Makes final what has yielded in the last evaluation."""

    def energy(self, u: np.ndarray) -> float:
        """This rank's share of what it stores."""
        return 0.0

    def bounds(self, motion: Motion, spectrum: Spectrum) -> tuple[float, float]:
        """The largest stiffness and the largest damping on the dofs, each over the mass."""
        return 0.0, 0.0


def total(forces: Sequence[Force], motion: Motion, may_yield: bool = False) -> np.ndarray:
    """The sum of one or more forces, on all unknowns."""
    parts = [force.nodal(motion, may_yield) for force in forces]
    if all(len(part) == len(motion.u) for part in parts):
        return functools.reduce(np.add, parts)
    result = np.zeros(len(motion.u))
    for part in parts:
        result[: len(part)] += part
    return result


class BondForce(Force):
    """The force of a solid's bonds, stubs and classical cells.

    Args:
        is_linear: Whether rotations are small.
        is_heated: Whether the unknowns hold free strains.
        closes_cracks: Makes brittle cracks bear pressure, once one of them closes.
    """

    is_stored = True

    def __init__(self, solid: Solid, is_linear: bool, is_heated: bool, closes_cracks: bool = False):
        self._closes_cracks = closes_cracks
        self._faces: Faces | None = None
        self._looks = 0
        self._solid = solid
        self._is_heated = is_heated
        self._is_linear = is_linear
        self._moduli = solid.read_moduli()
        self._seen = solid.body
        self._trial: Trial | None = None

    @property
    def body(self) -> Body:
        """The solid's, set up for this force."""
        return self._solid.use(self._moduli, self._is_linear, self._is_heated)

    def update(self) -> bool:
        """Takes in the moduli, and a lattice that was loaded."""
        moduli = self._solid.read_moduli()
        self._solid.use(moduli, self._is_linear, self._is_heated)
        is_new = moduli != self._moduli or self._solid.body is not self._seen
        self._moduli = moduli
        self._seen = self._solid.body
        return is_new

    def nodal(self, motion: Motion, may_yield: bool = False) -> np.ndarray:
        """The forces on the owned dofs."""
        body = self.body
        if not may_yield:
            return body.forces(motion.u)
        if body.age >= _PERIOD:
            body.anticipate(motion.u)
        if self._closes_cracks and body.law.is_brittle and body.age >= _LOOKS:
            body.age = 0
            self._look_for_overlap(body, motion.u)
        self._trial = body.evaluate(motion.u)
        return self._trial.forces

    def _look_for_overlap(self, body: Body, u: np.ndarray) -> None:
        if not may_overlap(body):
            return
        if self._faces is None or self._faces.body is not body or self._looks % _LISTINGS == 0:
            self._faces = faces_of(body)
        self._looks += 1
        if self._faces.overlap(u, _OVERLAP):
            body.keep_broken()

    def commit(self) -> None:
        """Makes the damage final."""
        if self._trial is not None:
            self.body.accept(self._trial)

    def energy(self, u: np.ndarray) -> float:
        """The elastic energy."""
        return self.body.energy(u)

    def bounds(self, motion: Motion, spectrum: Spectrum) -> tuple[float, float]:
        """The largest stiffness of small vibrations over the mass, and no damping."""
        return spectrum(self.body.stiffness), 0.0


class LoadForce(Force):
    """The force of a linear UFL form.

    Args:
        own: The problem's displacement and velocity, if the form is to see their current values.
        clock: The Constant that holds the time.

    Attributes:
        fixed: The owned dofs at which it need not be finite.
        reads_velocity: Whether it depends on that.
    """

    is_stored = False

    def __init__(
        self,
        solid: Solid,
        L: ufl.Form | None,
        entity_maps: EntityMaps | None,
        own: Sequence[fem.Function] = (),
        clock: fem.Constant | None = None,
    ):
        self._solid, V = solid, solid.V
        self._load = Load(V, L, "L", entity_maps)
        read = () if L is None else (*L.coefficients(), *L.constants())
        self._own = {i: f for i, f in enumerate(own) if any(f is other for other in read)}
        self._others = [x for x in read if not any(x is other for other in (*own, clock))]
        self._watch = Watch(V.mesh.comm)
        self._comm = V.mesh.comm
        self._size = (
            float(np.ptp(V.mesh.geometry.x, axis=0).max()) if len(V.mesh.geometry.x) else 0.0
        )
        self.fixed = np.zeros(V.dofmap.index_map.size_local * V.dofmap.index_map_bs, bool)
        self.reads_velocity = 1 in self._own

    def update(self) -> bool:
        """Whether it reads the motion, and one of its other inputs has changed."""
        if not self._own:
            return False
        inputs = [x.x.array if isinstance(x, fem.Function) else x.value for x in self._others]
        is_new = self._watch.differs(inputs)
        self._watch.note(inputs)
        return is_new

    def nodal(self, motion: Motion, may_yield: bool = False) -> np.ndarray:
        """The forces on the owned dofs. It writes the motion into the functions that it reads."""
        for index, function in self._own.items():
            function.x.array[: len(self.fixed)] = motion[index][: len(self.fixed)]
            function.x.scatter_forward()
        # The solid itself refuses a mesh that has moved.
        loads = self._load.current(self.fixed, known=self._solid.V.mesh.geometry.x)
        return self._solid.body.joints.carried(loads)

    def bounds(self, motion: Motion, spectrum: Spectrum) -> tuple[float, float]:
        """The stiffness and the damping of a load that reads the motion, over the mass."""
        here = self.nodal(motion)
        rates = [0.0, 0.0]
        for index in self._own:
            largest = np.abs(motion[index]).max(initial=0)
            size = 1e-7 * self._comm.allreduce(max(largest, self._size), MPI.MAX)

            def response(change: np.ndarray, index: int = index, size: float = size) -> np.ndarray:
                share = size / self._comm.allreduce(np.abs(change).max(initial=0), MPI.MAX)
                moved = list(motion)
                moved[index] = moved[index] + share * change
                return (here - self.nodal(Motion(*moved))) / share

            rates[index] = spectrum(response)
        self.nodal(motion)
        return rates[0], rates[1]


class Energies(NamedTuple):
    """A body's energies. Their sum, with the work as negative, keeps its first value.

    Attributes:
        kinetic: That of the body and of flying obstacles.
        elastic: That of the bonds, the classical cells and the penalties of contact.
        dissipated: What the bonds have lost.
        work: That of loads, constraints, driven obstacles and heat, less damping and friction.
    """

    kinetic: float
    elastic: float
    dissipated: float
    work: float
