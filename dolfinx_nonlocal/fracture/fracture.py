"""The bonds of a peridynamic form, which break for good."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike

from ..forms.nonlocal_terms import DilatationTerm, NonlocalTerm
from ..forms.sums import Form
from ..quadrature import Ball
from ..runtime.checks import positive
from ..runtime.entities import owned_cells
from ..runtime.parallel import anywhere, require_same
from .body import Body, Survey
from .cracks import crack_walls
from .forces import Material


class Solid:
    """A peridynamic form on the lattice, without a matrix. Its bonds do not break.

    Attributes:
        form: The form that it was made from.
        term: Its bonds, with the lattice rule.
        body: Their states.
    """

    def __init__(
        self, a: Form, cracks: Iterable[ArrayLike] = (), unbreakable: ArrayLike | None = None
    ):
        self.form, self.term, self.function_space = a, _lattice_term(a), a.function_space
        mesh = self.function_space.mesh
        walls = crack_walls(cracks, self.term.geometry)
        require_same(mesh.comm, [own.corners.tolist() for own in walls], "cracks")
        self._unbreakable = (
            None if unbreakable is None else owned_cells(mesh, unbreakable, "unbreakable")
        )
        self.body = Body(self.term.model(), walls, self._unbreakable)
        cuts = mesh.comm.allreduce(
            sum((np.array(tile.cut_by) for tile in self.body.tiles), np.zeros(len(walls)))
        )
        for index in np.flatnonzero(cuts == 0):
            raise ValueError(
                f"The crack at index {index} cuts no bond. Check that it lies in the body, in "
                "the mesh's units."
            )
        self._made_from = [array.copy() for array in self._inputs()]
        self.read_moduli()

    def _inputs(self) -> list[np.ndarray]:
        k = self.term.settings.coefficient
        return [
            self.function_space.mesh.geometry.x,
            *([k.x.array] if isinstance(k, fem.Function) else []),
        ]

    def read_moduli(self) -> tuple[float, float]:
        """Takes in the current κ and λ - μ, and returns them. Collective."""
        changed = not all(map(np.array_equal, self._inputs(), self._made_from))
        if anywhere(self.function_space.mesh.comm, changed):
            raise ValueError(
                "The mesh or the coefficient has changed since the bonds were laid out. Undo that, "
                "or start again with a new Fracture and problem."
            )
        self._modulus, self._volumetric = [*self.form.weights(), 0.0][:2]
        if abs(self._volumetric) < 1e-14 * self._modulus:
            self._volumetric = 0.0
        if self._modulus <= 0:
            raise ValueError("The form's stiffness must be positive. Check the factors on it.")
        return self._modulus, self._volumetric

    def material(self, is_linear: bool) -> Material:
        """The numbers for an evaluation in which no bond breaks."""
        return Material(self._modulus, is_linear, math.inf, math.inf, False)

    def forces(self, u: np.ndarray, *, is_linear: bool = False, breaks: bool = False) -> np.ndarray:
        """The bonds' forces on the owned dofs, in an array that the next call overwrites."""
        material = self.material(is_linear)
        material = material._replace(limit=material.critical) if breaks else material
        return self.body.forces(u, material, self._volumetric)

    def survey(self, u: np.ndarray, *, is_linear: bool = False, limit: float = math.inf) -> Survey:
        """Breaks the bonds whose strain exceeds a limit, and measures the others."""
        return self.body.survey(u, self.material(is_linear)._replace(limit=limit), self._volumetric)

    def publish(self) -> None:
        """Brings what the user reads up to date. Collective."""
        self.dissipated = self.function_space.mesh.comm.allreduce(self.body.released)

    def signature(self) -> dict[str, float]:
        """Numbers that tell these bonds from those of another problem. Collective."""
        model, comm = self.body.model, self.function_space.mesh.comm
        volumes = model.geometry.volumes
        places = (
            1
            + (model.geometry.nodes[model.geometry.vertices[:, 0]] - model.geometry.lower).sum(
                axis=1
            )
            / model.reach
        )
        is_tough = np.isin(
            model.geometry.cells, [] if self._unbreakable is None else self._unbreakable
        )
        weights = model.ball.weights * model.ball.gamma
        own = {
            "number of bonds": sum(int(tile.bonds.sum()) for tile in self.body.tiles),
            "cracks": sum(sum(tile.cut_by) for tile in self.body.tiles),
            "coefficient": (
                volumes * places * (1 if model.cell_values is None else model.cell_values)
            ).sum(),
            "unbreakable cells": (volumes * places)[is_tough].sum(),
        }
        return {
            "horizon": model.ball.kernel.horizon,
            "lattice spacing": self.body.lattice.spacing,
            "number of offsets": len(weights),
            "kernel": weights.sum(),
            "modulus": self._modulus,
            "Poisson's ratio": self._volumetric / self._modulus,
            "critical stretch": min(self.material(is_linear=True).critical, 1e300),
        } | {name: comm.allreduce(value) for name, value in own.items()}


class Fracture(Solid):
    """The bonds of a peridynamic form, which break for good once they are stretched too far.

    Args:
        a: A form from `peridynamics`, with the lattice rule or with `outer` left open.
        energy: The fracture energy G, for each unit of crack area.
        critical_stretch: The relative stretch that breaks a bond, instead of `energy`.
        cracks: Segments in 2D and flat polygons in 3D, each a list of points. Bonds that cross
            one are broken from the start.
        unbreakable: Cells, as local indices. A bond with an end in one never breaks.

    Attributes:
        damage: The share of each cell's bonds that is broken, as a ("DG", 0) `Function`. Beside
            a crack it is nearly a half.
        dissipated: The energy that the broken bonds have taken, on all ranks together.
    """

    def __init__(
        self,
        a: Form,
        energy: float | None = None,
        *,
        critical_stretch: float | None = None,
        cracks: Iterable[ArrayLike] = (),
        unbreakable: ArrayLike | None = None,
    ):
        if (energy is None) == (critical_stretch is None):
            raise ValueError("Give either the fracture energy or critical_stretch, and not both.")
        name, value = (
            ("critical_stretch", critical_stretch) if energy is None else ("energy", energy)
        )
        self._given, self._is_by_energy = positive(name, value), energy is not None
        super().__init__(a, cracks, unbreakable)
        mesh = self.function_space.mesh
        self._given = require_same(mesh.comm, self._given, name)
        self.damage = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="damage")
        self._bonds = self.body.by_cell([tile.bonds for tile in self.body.tiles])
        self._nodal = [la.vector(mesh.topology.index_map(0)) for _ in range(2)]
        self.publish()

    @property
    def critical_stretch(self) -> float:
        """The stretch that breaks a bond. With `energy` and a coefficient k it is this over √k."""
        if not self._is_by_energy:
            return self._given
        bonds, dilatation = self._release
        return math.sqrt(self._given / (self._modulus * bonds + self._volumetric * dilatation))

    @functools.cached_property
    def _release(self) -> tuple[float, float]:
        return _energy_sums(self.body.model.ball)

    def material(self, is_linear: bool) -> Material:
        """The numbers for an evaluation in which no bond breaks."""
        stretch = self.critical_stretch
        critical = stretch if is_linear else stretch + stretch**2 / 2
        return (
            super().material(is_linear)._replace(critical=critical, is_by_energy=self._is_by_energy)
        )

    def publish(self) -> None:
        """Brings `damage` and `dissipated` up to date. Collective."""
        super().publish()
        topology, cells = self.function_space.mesh.topology, self.term.geometry.cells
        broken = self._bonds - self.body.by_cell([tile.counts() for tile in self.body.tiles])
        damage, empty = broken / np.maximum(self._bonds, 1), cells[self._bonds[cells] == 0]
        if anywhere(self.function_space.mesh.comm, len(empty) > 0):
            # A cell between the lattice's points takes the damage of those around it.
            vertices = topology.connectivity(topology.dim, 0).array.reshape(
                -1, self.term.geometry.cell.size
            )[: len(broken)]
            for vector, values in zip(self._nodal, (broken, self._bonds), strict=True):
                vector.array[:] = np.bincount(
                    vertices.ravel(), values.repeat(vertices.shape[1]), len(vector.array)
                )
                vector.scatter_reverse(la.InsertMode.add)
                vector.scatter_forward()
            lost, whole = (vector.array[vertices[empty]].sum(axis=1) for vector in self._nodal)
            damage[empty] = lost / np.maximum(whole, 1)
        self.damage.x.array[self.damage.function_space.dofmap.list[: len(damage), 0]] = damage
        self.damage.x.scatter_forward()


def _energy_sums(ball: Ball) -> tuple[float, float]:
    """G over s₀², for a unit κ and a unit λ - μ, as a mean over the crack's directions.

    It is the energy of the bonds across a plane, when these alone are stretched by s₀.
    """
    z, dim = ball.offsets, ball.offsets.shape[1]
    r = np.linalg.norm(z, axis=1)
    weights = ball.weights * ball.gamma * r**2
    lengths, which = np.unique(r.round(12 - int(np.log10(r.max()))), return_inverse=True)
    # The share of the directions in which a bond reaches further than a depth.
    depths = (np.arange(400) + 0.5) / 400 * r.max()
    ratios = np.minimum(depths[:, None] / lengths, 1)
    shares = ((ratios < 1) / 2, np.arccos(ratios) / np.pi, (1 - ratios) / 2)[dim - 1]
    dilatation = np.mean((shares @ np.bincount(which, weights)) ** 2) * r.max() / ball.second_moment
    return weights @ r * (1, 2 / np.pi, 1 / 2)[dim - 1] / 2, float(dilatation)


def _lattice_term(a: Form) -> NonlocalTerm:
    """The form's bonds with the lattice rule, if that can honour it."""
    term = a.terms[0] if isinstance(a, Form) else None
    if not (isinstance(term, NonlocalTerm) and term.tensor):
        raise TypeError("a must be a form from peridynamics(), or a multiple of one.")
    if not all(isinstance(other, DilatationTerm) for other in a.terms[1:]):
        raise ValueError(
            "Fracture and dynamics take one peridynamic form, and no sum. Give several materials "
            "as a ('DG', 0) coefficient, and the mass as density=."
        )
    settings, quadrature = term.settings, term.settings.quadrature
    if settings.boundary == "local":
        raise ValueError(
            "boundary='local' is for linear statics: its local term can neither break nor turn. "
            "Use boundary='cut'."
        )
    if quadrature.outer not in (None, "lattice") or quadrature.extension < 1:
        raise ValueError(
            f"Fracture and dynamics work on the lattice, but the form has {quadrature}. Leave out "
            "outer and extension, or use outer='lattice'."
        )
    if not (settings.coefficient is None or isinstance(settings.coefficient, fem.Function)):
        raise ValueError(
            "Fracture and dynamics keep no number for each bond, so they cannot take a coefficient "
            "k(x, y). Use a ('DG', 0) Function for materials, and cracks= for notches."
        )
    if quadrature.outer == "lattice":
        return term
    quadrature = dataclasses.replace(quadrature, outer="lattice", inner=term.quadrature.inner)
    with warnings.catch_warnings(action="ignore"):  # The form has given them all.
        return NonlocalTerm(term.V, term.kernel, settings._replace(quadrature=quadrature))
