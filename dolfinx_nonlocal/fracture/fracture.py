"""The bonds of a peridynamic form, which break for good."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..forms.nonlocal_terms import NonlocalTerm
from ..forms.operators import require_cellwise
from ..forms.sums import Form
from ..runtime.checks import positive
from ..runtime.entities import cell_function, cell_values, set_cells
from ..runtime.parallel import anywhere, collective, require_same
from ..runtime.threads import single_threaded
from .laws.brittle import Brittle, Griffith
from .laws.law import Law
from .laws.softening import Softening
from .solid import Solid, given_term


class Fracture:
    """The bonds of a peridynamic form, which soften or break for good once stretched too far.

    `energy`, `strength` and `critical_stretch` may each be a ("DG", 0) `Function`. A bond
    has those of the weakest cell that it passes through.

    Args:
        a: A form from `peridynamics`, with the lattice rule or with `outer` left open.
        energy: The fracture energy G, for each unit of crack area.
        strength: The tensile strength. With it bonds soften, and without it they are brittle.
        softening: How a crack's traction falls as it opens: "exponential", "linear", or a NumPy
            function on [0, ∞) that falls from 1 to 0. It is scaled to enclose the energy.
        critical_stretch: The relative stretch that breaks a brittle bond, instead of `energy`.
        law: A bond law of your own, instead of all four above.
        cracks: Segments in 2D and flat polygons in 3D, each a list of points. They are open from
            the start.
        unbreakable: Cells, as local indices. A bond with an end in one never breaks.

    Attributes:
        function_space: That of the form.
    """

    @single_threaded
    def __init__(
        self,
        a: Form,
        energy: float | fem.Function | None = None,
        *,
        strength: float | fem.Function | None = None,
        softening: str | Callable[[np.ndarray], np.ndarray] = "exponential",
        critical_stretch: float | fem.Function | None = None,
        law: Law | None = None,
        cracks: Iterable[ArrayLike] = (),
        unbreakable: ArrayLike | None = None,
    ):
        term = given_term(a)
        with collective(term.comm):
            law = _chosen_law(energy, strength, softening, critical_stretch, law)
        law.parameters = {
            name: _checked(term, name, value) for name, value in law.parameters.items()
        }
        if law.reads_dilatation and term.V.ufl_element().discontinuous:
            raise ValueError(
                "strength needs the continuous space ('Lagrange', 1), in which a crack is a band "
                "of cells. On DG, leave it out."
            )
        self.function_space = term.V
        self._solid = Solid(a, law, cracks, unbreakable)

    @property
    def damage(self) -> fem.Function:
        """The share of its bonds' stiffness that each cell has lost, as a ("DG", 0) `Function`.

        Beside an open crack it is nearly a half. Problems keep it up to date.
        """
        return self._solid.damage

    @property
    def dissipated(self) -> float:
        """The energy that the bonds have lost, on all ranks together."""
        return self._solid.dissipated

    @property
    def critical_stretch(self) -> float | fem.Function:
        """The stretch that breaks a bond, or at which it starts to soften in pure shear.

        It is a `Function` if it varies. With a coefficient k it is this over √k for a brittle bond
        with `energy`, and over k for one with `strength`.
        """
        body = self._solid.body
        material = body.onsets.material._replace(coefficient=1.0, is_linear=True)
        is_uniform = not any(map(np.ndim, material.parameters.values()))  # One rank may then ask.
        stretches = body.law.onset(material, 0.0) if is_uniform else body.onsets.of(material)
        if np.ndim(stretches) == 0:
            return float(stretches)
        function = cell_function(self.function_space.mesh, "critical_stretch")
        set_cells(function, body.cells, stretches[body.cells])
        return function


def _chosen_law(energy: Any, strength: Any, softening: Any, stretch: Any, law: Any) -> Law:
    if strength is None and not (isinstance(softening, str) and softening == "exponential"):
        raise ValueError("softening needs a strength, without which bonds are brittle. Give one.")
    if law is not None:
        if not isinstance(law, Law) or not (energy is strength is stretch is None):
            raise ValueError("law must be a Law, and takes the place of the other numbers.")
        return law
    if strength is not None:
        if energy is None or stretch is not None:
            raise ValueError("strength goes with the fracture energy, and not critical_stretch.")
        return Softening(strength, energy, softening)
    if (energy is None) == (stretch is None):
        raise ValueError("Give either the fracture energy or critical_stretch, and not both.")
    return Brittle(stretch) if energy is None else Griffith(energy)


def _checked(term: NonlocalTerm, name: str, value: Any) -> float | fem.Function:
    comm = term.comm
    if not isinstance(value, fem.Function):
        with collective(comm):
            value = positive(name, value)
        return require_same(comm, value, name)
    require_cellwise(value, term.V, name)
    values = cell_values(value, term.body.cells)
    if anywhere(comm, not ((values > 0) & (values < np.inf)).all()):
        raise ValueError(
            f"{name} must be positive and finite in every cell of the body. For cells that are "
            "not to break, use unbreakable=."
        )
    return value
