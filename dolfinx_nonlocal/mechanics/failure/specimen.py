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

type ByGroup = float | Mapping[str, float]
type Loading = Callable[[Domain, fem.FunctionSpace, fem.Constant], Mapping[str, Any]]


class Model(NamedTuple):
    """A problem on one mesh."""

    domain: Domain
    problem: QuasiStaticProblem
    fracture: Fracture
    factor: fem.Constant
    keywords: Mapping[str, Any]  # What the user's loading has returned.

    def principal_stresses(self) -> np.ndarray:
        """Those of each owned cell, in rising order. Collective."""
        stress = self.problem.stress()
        dofs = stress.function_space.dofmap.list[: len(middles(self.domain)), 0]
        return np.linalg.eigvalsh(stress.x.array.reshape(-1, *stress.ufl_shape)[dofs])


def corners(domain: Domain) -> np.ndarray:
    """Those of the owned cells."""
    mesh = domain.mesh
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], : mesh.geometry.dim]


def middles(domain: Domain) -> np.ndarray:
    """Those of the owned cells."""
    return corners(domain).mean(axis=1)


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
        if spared is None:
            tough = np.arange(len(zone))
            fracture = Fracture(a, critical_stretch=1.0, cracks=self.cracks, unbreakable=tough)
        else:
            fracture = Fracture(
                a,
                self._field(domain, "energy"),
                strength=self._field(domain, "strength"),
                softening=self.softening,
                cracks=self.cracks,
                unbreakable=np.flatnonzero(spared | self.is_unbreakable(domain)),
            )
        factor = fem.Constant(mesh, 0.0)
        with communicating_callback(mesh.comm, "loading"):
            keywords = self.loading(domain, V, factor)
        if anywhere(mesh.comm, not isinstance(keywords, Mapping)):
            raise TypeError(
                "loading must return the keywords of a QuasiStaticProblem, such as "
                f"dict(L=L, bcs=bcs), not a {type(keywords).__name__}."
            )
        return Model(domain, QuasiStaticProblem(fracture, **keywords), fracture, factor, keywords)

    def _field(self, domain: Domain, name: str, unit: float = 1.0) -> float | fem.Function:
        if not isinstance(given := getattr(self, name), Mapping):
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
