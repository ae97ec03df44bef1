"""Cracks that grow through a sequence of equilibria."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..forms.constraints import constraint_list, constraint_values
from ..forms.load import Load
from ..forms.sums import Factor, Form
from ..forms.system import function_on
from ..fracture.fracture import Fracture
from ..runtime.parallel import anywhere, require_finite
from ..runtime.progress import progress_bar
from .options import Options, can_factor
from .reactions import reaction
from .solver import Solver

# Each round breaks the bonds beyond this share of the largest strain. Breaking all that are
# overstretched would take a whole region where one crack should run.
_SHARE = 0.8
_ROUGH, _FINE = 1e-5, 1e-10  # Relative residuals, after a change of load and at the end.
_CUT = 0.1  # What a round leaves of the forces that its broken bonds have set free.
_LOOSE = (
    "There is no equilibrium: a part that bears a load has come loose, as happens beyond the "
    "largest force that the body can take. Prescribe displacements instead of forces, or follow "
    "the failure with DynamicProblem."
)


class QuasiStaticProblem:
    """Finds equilibria in which no bond is overstretched, for small rotations.

    Args:
        fracture: The bonds.
        L: A linear UFL form.
        bcs: The constraints.
        u: The function to solve into; a new one by default.
        petsc_options: Those for `pc_` choose the preconditioner, which is made from the matrix of
            the unbroken body. By default it is its factorisation, or in 3D GAMG.
        entity_maps: As in `LinearProblem`.

    Attributes:
        u: The solution.
    """

    def __init__(
        self,
        fracture: Fracture,
        L: ufl.Form | None = None,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ):
        if not isinstance(fracture, Fracture):
            raise TypeError(
                f"fracture must be a Fracture, not {type(fracture).__name__}. For a body that "
                "does not break, use LinearProblem."
            )
        self._fracture, self._V = fracture, fracture.function_space
        self._comm, self.bcs = self._V.mesh.comm, constraint_list(self._V, bcs)
        self._load, self.u = Load(self._V, L, "L", entity_maps), function_on(self._V, u, "u")
        options = (
            {"pc_type": "lu"} if self._V.mesh.topology.dim < 3 and can_factor(self._comm) else {}
        )
        # Conjugate gradients do not mind the preconditioner's scale.
        unbroken = Form([((Factor(1.0),), fracture.term)])
        self._solver = Solver(unbroken, Options(options | dict(petsc_options or {}), None), False)
        self._forces: np.ndarray | None = None

    def solve(self) -> fem.Function:
        """Breaks bonds until the current load overstretches none, and returns `u`.

        A solve that fails or is interrupted leaves the bonds and `u` as they were.
        """
        fracture, body = self._fracture, self._fracture.body
        fracture.read_moduli()
        self._solver.update(self.bcs)
        self._solver.require_regular(hint="")
        fixed = self._solver.fixed
        loads, critical = self._load.current(fixed), fracture.critical_stretch
        u = np.where(fixed, constraint_values(self._V, self.bcs), self.u.x.array[: len(fixed)])
        require_finite(self._comm, u, "u")
        intact, released = [tile.stencil.intact.copy() for tile in body.tiles], body.released
        try:
            with progress_bar(self._comm.rank, None, "Breaking", "rounds") as advance:
                self._scale, tolerance, cut = 0.0, _ROUGH, 0.0
                while True:
                    self._equilibrate(u, loads, tolerance, cut)
                    peak = fracture.survey(u, is_linear=True).peak
                    if peak <= critical and tolerance == _FINE:
                        break
                    tolerance, cut = (_FINE, 0.0) if peak <= critical else (_ROUGH, _CUT)
                    fracture.survey(u, is_linear=True, limit=max(critical, _SHARE * peak))
                    advance(1)
        except BaseException:
            for tile, before in zip(body.tiles, intact, strict=True):
                tile.stencil.intact[:] = before
            body.released = released
            raise
        self._forces = -fracture.forces(u, is_linear=True) - loads
        self.u.x.array[: len(u)] = u
        self.u.x.scatter_forward()
        fracture.publish()
        return self.u

    def _equilibrate(self, u: np.ndarray, loads: np.ndarray, tolerance: float, cut: float) -> None:
        """Conjugate gradients, in place. A fragment that bears no load is no obstacle to them."""
        fracture, total = self._fracture, self._comm.allreduce
        bonds = fracture.body.by_node([tile.counts() for tile in fracture.body.tiles])
        free = ~self._solver.fixed & (bonds > 0)  # A node with no bond left stays where it is.
        if anywhere(self._comm, loads[~self._solver.fixed & ~free].any()):
            raise RuntimeError(_LOOSE)
        forces = fracture.forces(u, is_linear=True)
        residual, direction, last = (forces + loads) * free, 0 * u, 1.0
        self._scale = max(self._scale, total(forces @ forces + loads @ loads))
        goal = max(tolerance**2 * self._scale, cut**2 * total(residual @ residual))
        for iteration in itertools.count():
            if total(residual @ residual) <= goal:
                return
            z = self._solver.precondition(residual) * free
            size = total(residual @ z)
            direction, last = z + size / last * direction, size
            pull = fracture.forces(direction, is_linear=True) * free
            stiffness = -total(direction @ pull)
            # The unbroken body's stiffness along the direction is at least `size`.
            if not stiffness > 1e-12 * size * fracture.material(True).modulus or iteration > 5000:
                raise RuntimeError(_LOOSE)
            u += size / stiffness * direction
            residual += size / stiffness * pull

    def reaction(self, bc: fem.DirichletBC) -> float | np.ndarray:
        """The total force that one of the constraints exerted in the last solve."""
        return reaction(self._V, self.bcs, bc, self._forces)
