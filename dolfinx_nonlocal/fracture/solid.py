"""A peridynamic form as a body of bonds, kept in step with what the user changes."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..assembly.grading import quantile
from ..forms.collar import warn_of_leak
from ..forms.nonlocal_terms import NonlocalTerm
from ..forms.plan import kernel_and_nodes
from ..forms.sums import Form
from ..rules.inner import inner_for_stepping
from ..runtime.checks import warn
from ..runtime.entities import cell_function, cell_values, node_sums, owned_cells, set_cells
from ..runtime.parallel import anywhere, collective, require_same
from ..runtime.watch import Watch
from ..search.cells import Geometry
from . import fields, validity
from .body import Body
from .cracks import crack_walls
from .laws.brittle import Griffith
from .laws.law import Law
from .laws.softening import HorizonTooLarge
from .parts import Extras

# A regular cell's mean width over its edge.
_WIDTHS = {
    "interval": 1.0,
    "triangle": 3 / np.pi,
    "quadrilateral": 4 / np.pi,
    "tetrahedron": 0.912,
    "hexahedron": 1.5,
}
_ALL = Extras(True, True, True)
_NOTICEABLE = 0.02  # Damage.
_COST = 0.2  # Of G, the error that moves a brittle crack's load by a tenth.


class Moduli(NamedTuple):
    """The form's factors."""

    bonds: float  # κ.
    volumetric: float  # λ - μ.


class Resolution(NamedTuple):
    """What is chosen for the user, and what a saved run therefore has to bring along."""

    inner: int
    samples: int
    band: float  # The width of a crack.
    cuts_interfaces: bool = False  # These are the `Extras`, as far as they make a difference.
    cuts_strengths: bool = False
    has_joints: bool = False


class Solid:
    """The machinery behind a `Fracture`, or behind a form that does not break.

    Attributes:
        form: The form that it was made from.
        body: Its bonds. Loading a run may put another in its place.
        damage: As `publish` has left it.
        dissipated: Likewise, on all ranks together.
    """

    def __init__(
        self,
        a: Form,
        law: Law | None = None,
        cracks: Iterable[ArrayLike] = (),
        unbreakable: ArrayLike | None = None,
    ):
        self.form = a
        self.given = given_term(a)
        self.V = self.given.V
        self.comm = self.V.mesh.comm
        self.law = law or Law()
        self.can_break = law is not None
        self.given.model()  # The mesh may have moved since.
        self._walls = crack_walls(cracks, self.given.geometry)
        require_same(self.comm, [own.corners.tolist() for own in self._walls], "cracks")
        cells = np.empty(0, int) if unbreakable is None else unbreakable
        self.unbreakable = owned_cells(self.V.mesh, cells, "unbreakable")
        self._made_from = Watch(self.comm)
        self._made_from.note(self._inputs())
        self._warned: set[str] = set()

        term = self._lattice_term()
        is_dg = self.V.ufl_element().discontinuous
        self.body = self._body(term, 0.0 if is_dg else _band(term.geometry, self.V), _ALL)
        self._in_use: tuple[Moduli, bool] | None = None
        self._published = -1
        self._last_look = 0
        self._is_sound = True
        self.dissipated = 0.0
        notches = self.body.parts.notches
        for index in np.flatnonzero(
            self.comm.allreduce(notches.crossed + notches.splits.sum(axis=1)) == 0
        ):
            raise ValueError(
                f"The crack at index {index} cuts no bond. Check that it lies in the body, and in "
                "the mesh's units."
            )
        self.use(self.read_moduli(), is_linear=False)
        self.damage = cell_function(self.V.mesh, "damage")
        self.publish()
        # Until something breaks: where a brittle crack would be no new one.
        self._at_crack = validity.at_crack(self.body) if isinstance(self.law, Griffith) else None
        self._first_damage = cell_values(self.damage, self.body.zone)  # That of given cracks.
        if self.can_break and validity.has_thin_layer(self.body):
            warn(
                "A stiff layer is thinner than the horizon δ, so it is far too soft along itself. "
                "Give the form boundary='local', or choose a δ below its thickness."
            )

    def _lattice_term(self) -> NonlocalTerm:
        if self.given.settings.quadrature.outer == "lattice":
            return self.given
        inner = self.given.settings.quadrature.inner
        if not self.can_break or self.V.ufl_element().discontinuous or inner is not None:
            return self._term(inner or inner_for_stepping(self.given.rule.request))
        term = self._term(None, is_coarse=True)
        if anywhere(self.comm, term.unseen.any()):
            return self._term(None, is_coarse=True, free_boundary=True)
        return term

    def _term(self, inner: int | None, samples: int | None = None, **changes: bool) -> NonlocalTerm:
        settings = self.given.settings
        quadrature = dataclasses.replace(
            settings.quadrature, outer="lattice", inner=inner, samples=samples
        )
        settings = settings._replace(quadrature=quadrature, **changes)  # type: ignore[arg-type]
        with warnings.catch_warnings(action="ignore"):  # The form has given them all.
            return NonlocalTerm(self.V, self.given.kernel, settings)

    def _body(self, term: NonlocalTerm, band: float, extras: Extras) -> Body:
        return Body(term, self.law, self._walls, self.unbreakable, band, extras)

    def body_with(self, resolution: Resolution) -> Body:
        """The body, or a new one if it has another resolution. Collective."""
        own = self.resolution
        inner, samples, band, *_ = resolution
        if resolution == own._replace(band=band) and np.isclose(band, own.band, atol=0):
            return self.body
        return self._body(self._term(inner, samples), band, Extras(*resolution[3:]))

    def adopt(self, body: Body) -> None:
        """Makes this the body."""
        self.body = body
        self._in_use = None
        self._published = -1

    @property
    def resolution(self) -> Resolution:
        """The body's lattice resolution and crack width. Collective."""
        quadrature = self.body.term.quadrature
        assert quadrature.inner is not None and quadrature.samples is not None
        band = self.body.onsets.material.ball.band
        is_cut = bool(anywhere(self.comm, self.body.parts.is_local.any()))
        extras = self.body.extras
        is_varying = isinstance(self.law.parameters.get("strength"), fem.Function)
        return Resolution(
            int(quadrature.inner),
            int(quadrature.samples),
            band,
            is_cut and extras.cuts_interfaces,
            is_cut and extras.cuts_strengths and is_varying,
            bool(anywhere(self.comm, len(self.body.joints.cells) > 0)),
        )

    def _inputs(self) -> list[np.ndarray]:
        values = [self.given.settings.coefficient, *self.law.parameters.values()]
        functions = [value.x.array for value in values if isinstance(value, fem.Function)]
        return [*kernel_and_nodes(self.given.kernel, self.V.mesh), *functions]

    def read_moduli(self) -> Moduli:
        """The form's current moduli. Collective."""
        if self._made_from.differs(self._inputs()):
            raise ValueError(
                "The mesh, the kernel's profile, the coefficient or a Function of the Fracture has "
                "changed since the bonds were laid out. Undo that, or start again with a new "
                "Fracture and problem."
            )
        bonds, volumetric = [*self.form.weights(), 0.0][:2]
        if bonds <= 0:
            raise ValueError("The form's stiffness must be positive. Check the factors on it.")
        return Moduli(bonds, volumetric if abs(volumetric) >= 1e-14 * bonds else 0.0)

    def use(self, moduli: Moduli, is_linear: bool, is_heated: bool = False) -> Body:
        """The body, set to a problem's moduli and kind of strain. Several may share it."""
        self.body.is_heated = is_heated
        if self._in_use != (moduli, is_linear):
            self._in_use = None
            self.body.set_moduli(*moduli, is_linear)
            self._check_law()
            self._in_use = moduli, is_linear
        return self.body

    def _check_law(self) -> None:
        onsets = self.body.onsets
        cells = self.body.zone
        can_break = ~onsets.is_tough & (onsets.material.coefficient > 0)
        material = onsets.material.of(cells[can_break[cells]])
        excess = 0.0
        with collective(self.comm):
            try:
                self.law.check(material)
            except HorizonTooLarge as error:
                excess = error.args[0]
        if excess := self.comm.allreduce(excess, MPI.MAX):
            horizon = self.given.kernel.horizon
            raise ValueError(
                f"The horizon {horizon:.3g} is too large for this strength: the bonds across a "
                "crack would take more than its energy before they soften. The largest that works "
                f"is {0.99 * horizon / excess:.3g}, with cells that are smaller in proportion. "
                "Refine where it breaks, with zone=, or leave strength out for a brittle crack."
            )

    def publish(self) -> None:
        """Brings what the user reads up to date, and warns of a zone that is too small."""
        body = self.body
        if self._published == body.version:
            return
        self._published = body.version
        self.dissipated = self.comm.allreduce(float(body.dissipated))
        if self.can_break:
            set_cells(self.damage, body.cells, fields.damage_of_all(body))

    def warn_once(self, topic: str, is_so: bool | np.bool_, message: str) -> None:
        """Warns if something holds on any rank, unless it has before. Collective."""
        if topic not in self._warned and anywhere(self.comm, is_so):
            self._warned.add(topic)
            warn(message)

    def warn_of_thin_collar(self, fixed: np.ndarray) -> None:
        """Warns if there are constraints, and yet the balls of free dofs leave the mesh."""
        if self.given.settings.free_boundary or not anywhere(self.comm, fixed.any()):
            return
        tiles = self.body.elastic.tiles
        leaks = [tile.cells[tile.bonds < len(tile.stencil.jumps)] for tile in tiles]
        cells = np.concatenate([np.empty(0, int), *leaks])
        if anywhere(self.comm, (self.given.dofs_of(cells) & ~fixed).any()):
            warn_of_leak(f"the horizon δ = {self.given.kernel.horizon:g}")

    def warn_of_thin_sheet(self, u: np.ndarray) -> None:
        """Warns if softening starts in a sheet that is too thin for its bending. Collective."""
        if self._is_sound and self.dissipated > 0 and "strength" in self.law.parameters:
            self._is_sound = False
            if validity.is_bent_sheet(self.body, u):
                warn(
                    "The part is bent, and is thinner than twice the horizon δ, so it is too "
                    "strong. Make δ a quarter of its thickness, with cells of a third of δ."
                )

    def warn_of_brittle_crack(self, u: np.ndarray) -> None:
        """Warns if brittle bonds first break away from any crack, or in odd cells. Collective."""
        if self._at_crack is None or self.dissipated == 0:
            return
        gains = cell_values(self.damage, self.body.zone) - self._first_damage
        is_new = gains > 0
        is_continued = anywhere(self.comm, (is_new & self._at_crack).any())
        self._at_crack = None
        if not is_continued:
            warn(
                "Brittle bonds have started a crack where there was none, at a load that depends "
                "on the horizon δ. Give Fracture a strength as well as the energy."
            )
        if not self.body.is_linear:  # In dynamics, u may be long after the first break.
            return
        is_open = gains > self.comm.allreduce(gains.max(initial=0), MPI.MAX) / 2
        cells = np.searchsorted(self.body.cells, self.body.zone[is_open])
        if abs((cost := validity.crack_cost(self.body, u, cells)) - 1) > _COST:
            warn(
                f"This brittle crack costs about {cost:.1f} times its energy, since its cells are "
                "not of the typical width. Mesh evenly where it runs, or give Fracture a strength."
            )

    def warn_of_overstress(self, u: np.ndarray, period: int = 0) -> None:
        """Warns if the strength does not hold. It looks once in so many states. Collective."""
        body = self.body
        if "strength" not in self.law.parameters or body.version < self._last_look + period:
            return
        self._last_look = body.version
        self.warn_once(
            "overstress",
            validity.is_overstressed(body, u),
            "Cells that can break bear well over their strength, so the part may be weaker than it "
            "seems. Refine the mesh there to a third of the horizon δ, and keep ν below 0.45.",
        )

    def edge_damage(self) -> float:
        """The most damage that a cell at the zone's edge has gained, as published. Collective."""
        body = self.body
        if body.term.settings.zone is None:
            return 0.0
        classical = body.cells[body.term.is_classical]
        is_beyond = node_sums(self.V, classical, np.ones(len(classical))) > 0
        at_edge = is_beyond[self.V.dofmap.list[body.zone]].any(axis=1)
        damage = (cell_values(self.damage, body.zone) - self._first_damage)[at_edge]
        return self.comm.allreduce(float(damage.max(initial=0)), MPI.MAX)

    def warn_of_zone(self, u: np.ndarray) -> None:
        """Warns if a crack needs more room than the zone gives it. Collective."""
        body = self.body
        if body.term.settings.zone is None or not self.can_break:
            return
        self.warn_once(
            "edge",
            self.edge_damage() > _NOTICEABLE,
            "Damage has reached the edge of the zone, beyond which nothing can break. Widen the "
            "zone, since the part may be weaker than it seems.",
        )
        self.warn_once(
            "beyond",
            (fields.classical_overstrain(body, u) > 1).any(),
            "The strength is passed outside the zone, where nothing can break, so the part may be "
            "weaker than it seems. Widen the zone. If the cause is a point load or support, give "
            "the cells there as unbreakable.",
        )


def _band(geometry: Geometry, V: fem.FunctionSpace) -> float:
    """The width of the band of cells that a plane cuts: that of the median cell by number.

    On a graded mesh, most cells are where the crack is meant to run.
    """
    comm = V.mesh.comm
    edges = np.zeros(len(geometry.cells))
    for i, j in geometry.cell.edges:
        ends = geometry.nodes[geometry.vertices[:, i]] - geometry.nodes[geometry.vertices[:, j]]
        edges += np.linalg.norm(ends, axis=1) / len(geometry.cell.edges)
    unit = comm.allreduce(edges.sum()) / comm.allreduce(len(edges)) / 64
    median = unit * quantile(comm, edges / unit, 0.5 + 1e-9, np.ones(len(edges)))
    return float(median * _WIDTHS[geometry.cell.type.name])


def given_term(a: Form) -> NonlocalTerm:
    """The form's bonds, if a lattice can honour it."""
    term = a.terms[0].bonds if isinstance(a, Form) else None
    if term is None or not term.tensor:
        raise TypeError(
            "a must be a form from peridynamics() on elements of degree 1, or a multiple."
        )
    if not all(other.is_squared for other in a.terms[1:]):
        raise ValueError(
            "Fracture and dynamics take one peridynamic form, and no sum. Give several materials "
            "as a ('DG', 0) coefficient, and the mass as density=."
        )
    term.body.require_no_periods("Fracture and dynamics take")
    term.plan.kernel.require_radial("A solid in fracture or dynamics")
    quadrature = term.settings.quadrature
    is_other = quadrature.extension < 1 or quadrature.widening > 1 or quadrature.corrected
    if quadrature.outer not in (None, "lattice") or is_other:
        raise ValueError(
            f"Fracture and dynamics work on the lattice, but the form has {quadrature}. Leave out "
            "outer and extension, or use outer='lattice'."
        )
    if term.settings.has_function:
        raise ValueError(
            "Fracture and dynamics keep no number for each bond, so they cannot take a coefficient "
            "k(x, y). Use a ('DG', 0) Function for materials, and cracks= for notches."
        )
    return term
