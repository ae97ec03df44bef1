"""A part's materials and loading, which make a problem on any refinement of its mesh."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...domain.core import Domain
from ...forms.operators import peridynamics
from ...fracture.fracture import Fracture
from ...kernels import RationalKernel
from ...runtime.checks import positive
from ...runtime.entities import cell_function, set_cells
from ...runtime.parallel import anywhere, collective, communicating_callback
from ..statics.problem import QuasiStaticProblem
from .loads import at_loaded_mouths, nodal_loads, resolved
from .places import corners, edges_of, middles
from .symmetry import at_mirrors

type ByGroup = float | Mapping[str, float]
type Loading = Callable[[Domain, fem.FunctionSpace, fem.Constant], Mapping[str, Any]]


class Model(NamedTuple):
    """A problem on one mesh."""

    domain: Domain
    problem: QuasiStaticProblem
    fracture: Fracture
    factor: fem.Constant
    keywords: Mapping[str, Any]  # What the user's loading has returned.

    def stresses(self) -> np.ndarray:
        """The stress of each owned cell. Collective."""
        stress = self.problem.stress()
        dofs = stress.function_space.dofmap.list[: len(middles(self.domain)), 0]
        return stress.x.array.reshape(-1, *stress.ufl_shape)[dofs]

    def principal_stresses(self) -> np.ndarray:
        """The principal stresses of each owned cell, in rising order. Collective."""
        return np.linalg.eigvalsh(self.stresses())

    def total_force(self, factor: float) -> np.ndarray:
        """The sum of the loads at a factor. Collective."""
        V, keywords = self.fracture.function_space, self.keywords
        rows = nodal_loads(V, keywords.get("L"), self.factor, keywords.get("entity_maps"))
        nodal = ([1, factor] @ rows).reshape(-1, V.dofmap.bs)
        total, gross = V.mesh.comm.allreduce(np.array([nodal, np.abs(nodal)]).sum(axis=1))
        return total * (np.abs(total) > 1e-9 * gross.max())


@dataclass(frozen=True)
class Specimen:
    """The arguments of `failure_load` that describe the part. All methods are collective."""

    loading: Loading
    youngs_modulus: ByGroup
    poissons_ratio: float
    strength: ByGroup
    energy: ByGroup
    plane: Literal["stress", "strain"] | None
    softening: Any
    cracks: list
    unbreakable: Iterable[str]
    compressive_strength: ByGroup | None
    mirrors: tuple[int, ...] = ()  # The axes across which a crack may run along a mirror.

    def values(self, domain: Domain, name: str) -> np.ndarray:
        """One of the material's numbers, for each owned cell."""
        given, comm = getattr(self, name), domain.mesh.comm
        values = np.full(len(middles(domain)), np.nan)
        for group, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
            with collective(comm):
                value = positive(name if group is None else f"{name} of {group!r}", value)
            cells = slice(None) if group is None else _cells(domain, group)
            if anywhere(comm, (np.abs(values[cells] - value) > 0).any()):
                raise ValueError(
                    f"The group {group!r} shares cells with one that has another {name}. Give "
                    "groups that do not overlap."
                )
            values[cells] = value
        if missing := comm.allreduce(int(np.isnan(values).sum())):
            raise ValueError(
                f"{name} is not given for {missing} cells, which are in none of {list(given)}. Add "
                f"their group; there are {list(domain.groups)}."
            )
        return values

    def lengths(self, domain: Domain) -> np.ndarray:
        """E G/σ² for each owned cell."""
        E, G, strength = (self.values(domain, n) for n in ("youngs_modulus", "energy", "strength"))
        return E * G / strength**2

    def is_unbreakable(self, domain: Domain) -> np.ndarray:
        """Whether each owned cell is in one of those groups."""
        marks = np.zeros(len(middles(domain)), bool)
        for group in self.unbreakable:
            marks[_cells(domain, group)] = True
        return marks

    def is_mirrored(self, V: fem.FunctionSpace, keywords: Mapping[str, Any]) -> np.ndarray:
        """Whether each owned cell holds one face of a crack, whose other face is its image."""
        return at_mirrors(V, keywords.get("bcs"))[list(self.mirrors)].any(axis=0)

    def classical(self, domain: Domain) -> Model:
        """The elastic problem. A form needs a zone, but one cell has no bonds to speak of."""
        comm = domain.mesh.comm
        lengths = edges_of(corners(domain))[1].max(axis=1)
        largest, rank = max(comm.allgather((lengths.max(initial=0), comm.rank)))
        zone = np.zeros(len(lengths), bool)
        zone[np.flatnonzero(lengths == largest)[: int(comm.rank == rank)]] = True
        return self.model(domain, 3 * largest, zone, None)

    def model(
        self, domain: Domain, horizon: float, zone: np.ndarray, spared: np.ndarray | None
    ) -> Model:
        """The problem with bonds in a zone.

        Args:
            zone: A mask of the owned cells.
            spared: Those that are kept elastic too. With None, all are.
        """
        mesh = domain.mesh
        V = fem.functionspace(mesh, ("Lagrange", 1, (mesh.topology.dim,)))
        modulus = mesh.comm.allreduce(self.values(domain, "youngs_modulus").max(initial=0), MPI.MAX)
        is_uniform = not isinstance(self.youngs_modulus, Mapping)
        a = peridynamics(
            V,
            RationalKernel(horizon),
            modulus,
            plane=self.plane,
            poissons_ratio=self.poissons_ratio,
            coefficient=None if is_uniform else self._field(domain, "youngs_modulus", modulus),
            boundary="local",
            zone=np.flatnonzero(zone),
        )
        factor = fem.Constant(mesh, 0.0)
        keywords = self._keywords(domain, V, factor)
        if spared is None:
            tough = np.arange(len(zone))
            fracture = Fracture(a, critical_stretch=1.0, cracks=self.cracks, unbreakable=tough)
        else:
            is_halved = self.is_mirrored(V, keywords) & zone if self.mirrors else 0 * zone

            def fracture_with(is_tough: np.ndarray) -> Fracture:
                return Fracture(
                    a,
                    self._field(domain, "energy", 1.0 + is_halved),
                    strength=self._field(domain, "strength"),
                    softening=self.softening,
                    cracks=self.cracks,
                    unbreakable=np.flatnonzero(is_tough | self.is_unbreakable(domain)),
                )

            fracture = fracture_with(spared)
            at_mouths = at_loaded_mouths(fracture, keywords, factor) & zone
            if anywhere(mesh.comm, at_mouths.any()):
                fracture = fracture_with(spared | at_mouths)
        return Model(domain, QuasiStaticProblem(fracture, **keywords), fracture, factor, keywords)

    def _keywords(self, domain: Domain, V: fem.FunctionSpace, factor: fem.Constant) -> dict:
        with communicating_callback(V.mesh.comm, "loading"):
            keywords = self.loading(domain, V, factor)
        if anywhere(V.mesh.comm, not isinstance(keywords, Mapping)):
            raise TypeError(
                "loading must return the keywords of a QuasiStaticProblem, such as "
                f"dict(L=L, bcs=bcs), not a {type(keywords).__name__}."
            )
        return {
            **keywords,
            "L": resolved(V, keywords.get("L"), factor, keywords.get("entity_maps")),
        }

    def _field(
        self, domain: Domain, name: str, unit: float | np.ndarray = 1.0
    ) -> float | fem.Function:
        given = getattr(self, name)
        if not (isinstance(given, Mapping) or anywhere(domain.mesh.comm, np.any(unit != 1))):
            return given
        function, values = cell_function(domain.mesh, name), self.values(domain, name)
        set_cells(function, np.arange(len(values)), values / unit)
        return function


def _cells(domain: Domain, group: str) -> np.ndarray:
    """A group's owned cells."""
    cells = domain.members(group).cells
    if not anywhere(domain.mesh.comm, len(cells) > 0):
        raise ValueError(f"The group {group!r} has no cells. Name a group of the body's cells.")
    return cells[cells < len(middles(domain))]
