"""The body of a double integral and its rule, kept current."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bonds.cell_kernels import require_fit_for
from ..bonds.model import Settings
from ..fitting.written import Written
from ..kernels import Kernel, UnitKernel
from ..rules.choice import choose_rule
from ..rules.request import Request
from ..rules.rule import Rule
from ..runtime.parallel import collective, require_same
from ..runtime.watch import Watch
from ..search.cells import Geometry, survey


def kernel_and_nodes(kernel: Kernel, mesh: Mesh) -> list[np.ndarray]:
    """Arrays that change with the kernel's profile, its Functions and the mesh. Collective."""
    with collective(mesh.comm):
        samples = kernel.samples(mesh.topology.dim)
    return [samples, mesh.geometry.x, *(f.x.array for f in kernel.functions.values())]


def require_kernel(kernel: Kernel, mesh: Mesh, is_product: bool) -> None:
    """Raises on every rank unless a kernel suits a mesh, and a product or a difference."""
    dim = mesh.topology.dim
    with collective(mesh.comm):
        require_fit_for(kernel, mesh)
        radial = kernel.with_values(**dict.fromkeys(kernel.functions, 0.5))
        if radial.is_signed(dim) and not is_product:
            raise ValueError(
                "The kernel's profile is negative somewhere, which only a convolution takes. For a "
                "difference of two operators, subtract their forms."
            )
        if is_product and not isinstance(kernel, UnitKernel):
            radial.require_integrable(dim)


class Plan:
    """Chooses a rule, and chooses again when the mesh, the kernel or the integrand has changed.

    Attributes:
        body: The cells that the integral is over, with the classical ones beyond a zone.
        rule: The rule, as `update` has left it.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        kernel: Kernel,
        settings: Settings,
        written: Written | None = None,
    ):
        self.V = V
        self.written = written
        self.kernel = kernel
        self.settings = settings
        self._refreshes = 0
        self._made_from = Watch(V.mesh.comm)
        self.body: Geometry
        self.rule: Rule
        require_same(
            V.mesh.comm, None if "horizon" in kernel.functions else kernel.horizon, "The horizon"
        )
        chosen = [settings.quadrature, settings.boundary, settings.is_zero]
        require_same(V.mesh.comm, chosen, "quadrature or boundary")
        self.update()

    def inputs(self) -> list[np.ndarray]:
        """The data that the rule and the ball's weights depend on. Collective."""
        return [*kernel_and_nodes(self.kernel, self.V.mesh), np.array(self._refreshes)]

    def update(self) -> Rule:
        """The rule for the current data. Collective."""
        is_new = self._made_from.differs(inputs := self.inputs())
        if is_new or (self.rule.drift is not None and self.rule.drift.is_large()):
            self._made_from.forget()
            mesh, zone = self.V.mesh, self.settings.zone
            body = survey(mesh, self.settings.cells)
            geometry = body if zone is None else survey(mesh, zone)
            self.rule = choose_rule(
                Request(self.V, self.kernel, self.settings, geometry, self.written)
            )
            self.body = body
            self._made_from.note(inputs)
        return self.rule

    def forget(self) -> None:
        """Makes the next use choose afresh."""
        self._refreshes += 1
