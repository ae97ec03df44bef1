"""The body of a double integral and its rule, kept current."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bonds.model import Settings
from ..kernels import Kernel
from ..rules.choice import choose_rule
from ..rules.rule import Request, Rule
from ..runtime.parallel import collective, require_same
from ..runtime.watch import Watch
from ..search.cells import Geometry, survey


def kernel_and_nodes(kernel: Kernel, mesh: Mesh) -> list[np.ndarray]:
    """Arrays that change when the kernel's profile does, or the mesh moves. Collective."""
    with collective(mesh.comm):
        samples = kernel.samples(mesh.topology.dim)
    return [samples, mesh.geometry.x]


class Plan:
    """Chooses a rule, and chooses again when the mesh has moved or the kernel has changed.

    Attributes:
        body: The cells that the integral is over, with the classical ones beyond a zone.
        rule: The rule, as `update` has left it.
    """

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel, settings: Settings):
        self.V = V
        self.kernel = kernel
        self.settings = settings
        self._refreshes = 0
        self._made_from = Watch(V.mesh.comm)
        self.body: Geometry
        self.rule: Rule
        require_same(V.mesh.comm, kernel.horizon, "The horizon")
        chosen = [settings.quadrature, settings.boundary, settings.is_zero]
        require_same(V.mesh.comm, chosen, "quadrature or boundary")
        self.update()

    def inputs(self) -> list[np.ndarray]:
        """The data that the rule and the ball's weights depend on. Collective."""
        return [*kernel_and_nodes(self.kernel, self.V.mesh), np.array(self._refreshes)]

    def update(self) -> Rule:
        """The rule for the current data. Collective."""
        if self._made_from.differs(inputs := self.inputs()):
            mesh, zone = self.V.mesh, self.settings.zone
            body = survey(mesh, self.settings.cells)
            geometry = body if zone is None else survey(mesh, zone)
            self.rule = choose_rule(Request(self.V, self.kernel, self.settings, geometry))
            self.body = body
            self._made_from.note(inputs)
        return self.rule

    def forget(self) -> None:
        """Makes the next use choose afresh."""
        self._refreshes += 1
