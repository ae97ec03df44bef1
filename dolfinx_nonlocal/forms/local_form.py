"""An ordinary UFL form, compiled by DOLFINx, and the data that its value depends on."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..runtime.aliases import EntityMaps
from ..runtime.checks import require_real
from ..runtime.watch import Watch


class LocalForm:
    """Compiles a form over cells or facets, and does so again when its measures' tags change."""

    def __init__(self, form: ufl.Form, entity_maps: EntityMaps | None = None):
        for integral in form.integrals():
            require_real_terminals(integral.integrand(), "A value in the form")
        self.entity_maps = entity_maps
        self._form = form
        functions = (*form.arguments(), *form.coefficients())
        domains = [*form.ufl_domains(), *(f.ufl_function_space().ufl_domain() for f in functions)]
        self._meshes = [domain.ufl_cargo() for domain in dict.fromkeys(domains)]
        self._compiled_for = Watch(self._meshes[0].comm)
        self._compiled: fem.Form

    def current(self) -> fem.Form:
        """The form as DOLFINx assembles it. Collective."""
        if self._compiled_for.differs(self._tags()):
            if len(self._meshes) > 1 and not self.entity_maps:
                raise ValueError(
                    "A UFL form has functions on another mesh than its measure. If one is a "
                    "submesh of the other, pass the map from create_submesh in entity_maps=[...]."
                )
            self._compiled = fem.form(self._form, entity_maps=self.entity_maps)
            self._compiled_for.note(self._tags())
        return self._compiled

    def forget(self) -> None:
        """Makes the next use compile the form again."""
        self._compiled_for.forget()

    def inputs(self) -> list[np.ndarray]:
        """The values of its Constants and Functions, its meshes' nodes, and its measures' tags."""
        constants = [np.asarray(constant.value) for constant in self._form.constants()]
        functions = [function.x.array for function in self._form.coefficients()]
        return constants + functions + [mesh.geometry.x for mesh in self._meshes] + self._tags()

    def _tags(self) -> list[np.ndarray]:
        tags = []
        for integral in self._form.integrals():
            data = integral.subdomain_data()
            if data is not None and integral.subdomain_id() != "everywhere":
                is_listed = isinstance(data, list | tuple)
                tags += [np.asarray(own) for _, own in data] if is_listed else [data.values]
        return tags


def require_real_terminals(expression: ufl.core.expr.Expr, name: str) -> None:
    """Raises if a number, a Constant or a Function in a UFL expression is complex."""
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, ufl.classes.ComplexValue):
            require_real(terminal.value(), name)
        elif isinstance(terminal, fem.Constant):
            require_real(terminal.value, name)
        elif isinstance(terminal, fem.Function):
            require_real(terminal.x.array, name)
