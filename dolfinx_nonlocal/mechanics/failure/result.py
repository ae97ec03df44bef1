"""What `failure_load` returns."""

import os
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx import fem, io

from ...domain.core import Domain
from ...fracture.fracture import Fracture
from ...runtime.entities import cell_values
from ...search.boundary import outer_facets
from ...search.cells import survey
from ...solvers.motions import format_point
from ..statics.problem import QuasiStaticProblem
from .places import corners

_SHOWN = 0.05  # The least damage that is drawn.


class Sketch(NamedTuple):
    """All ranks' polygons of a part's outline and its crack. In 3D they lack the thinnest axis."""

    outline: np.ndarray
    cracked: np.ndarray
    damage: np.ndarray

    @classmethod
    def of(cls, domain: Domain, fracture: Fracture) -> "Sketch":
        """The part as it is now. Collective."""
        mesh, x = domain.mesh, corners(domain)
        body = survey(mesh)
        x = x[..., body.axes[np.sort(np.argsort(-body.extents)[:2])]]
        damage = cell_values(fracture.damage, body.cells)
        cells, vertices = outer_facets(mesh, body)
        own = x[cells[:, None], vertices], x[damage > _SHOWN], damage[damage > _SHOWN]
        return cls(*(np.concatenate(mesh.comm.allgather(part)) for part in own))

    def draw(self, axes: Any) -> None:
        """Draws it on Matplotlib's axes."""
        from matplotlib.collections import PolyCollection

        order = self.damage.argsort()
        colours: dict[str, Any] = {"array": self.damage[order], "cmap": "Reds", "clim": (0, 1)}
        axes.add_collection(PolyCollection(list(self.outline), color="0.7", linewidths=0.7))
        axes.add_collection(PolyCollection(list(self.cracked[order]), **colours))
        axes.autoscale()
        axes.set_aspect("equal")
        axes.set_axis_off()


@dataclass(frozen=True, repr=False)
class Failure:
    """What `failure_load` has found, with the objects of its finest run.

    Attributes:
        load: The peak factor. If the factor only moves constraints or obstacles, it is their peak
            force along that motion.
        error: The load's last change as δ was halved, or what no δ removes if that is more. The
            latter is 2.5% of the load with any dead load, or the tolerance if that is less. It is
            larger with reinforcement, compression along the crack or ν near 1/2. The error is
            infinite if there was room for one δ only.
        mode: How the part fails.
        origin: The place where that starts.
        force: The total of the loads in L at the peak, with any dead load.
        buckling: The elastic buckling load, in the units of `load`.
        horizon: The last δ. It is NaN if the part is crushed before any crack starts.
        levels: The load for each δ.
        curve: The load at each equilibrium.
        displacements: Those that go with the curve, as `QuasiStaticProblem.point` has them.
        kept_elastic: A row for each node with a point load or support: its place, and the radius
            in which no crack may start.
        domain: The refined domain.
        problem: The problem on it, which is at the end of its trace and can go on.
        factor: The `Constant` that scales its loading.
        fracture: Its bonds, with their damage.
    """

    load: float
    error: float
    mode: Literal["cracking", "crushing"]
    origin: np.ndarray
    force: np.ndarray
    buckling: float
    horizon: float
    levels: dict[float, float]
    curve: np.ndarray
    displacements: np.ndarray
    kept_elastic: np.ndarray
    domain: Domain
    problem: QuasiStaticProblem
    factor: fem.Constant
    fracture: Fracture
    _sketch: Sketch  # It is gathered at once, so that one rank can plot alone.

    def __repr__(self) -> str:
        horizon = f", with a horizon of {self.horizon:.3g}" if self.levels else ""
        lines = [
            f"Failure load {self.load:.5g} +- {self.error:.2g}{horizon}",
            f"It fails by {self.mode}, from {format_point(self.origin)}.",
        ]
        if self.force.any():
            lines.append(f"The loads then add up to the force {format_point(self.force)}.")
        if count := len(self.kept_elastic):
            places = ", ".join(format_point(row[:-1]) for row in self.kept_elastic[:4])
            lines.append(
                f"Kept elastic: up to {self.kept_elastic[:, -1].max():.3g} around the point forces "
                f"at {places}{f' and {count - 4} more nodes' * (count > 4)}"
            )
        if self.domain.bulges is None:
            lines.append("The facets are those of the given mesh, so curves have stayed polygons.")
        return "\n".join(lines)

    def write(self, path: str | os.PathLike) -> None:
        """Writes the displacement, the damage and the stress to an XDMF file. Collective."""
        fields = self.problem.u, self.fracture.damage, self.problem.stress()
        with io.XDMFFile(self.domain.mesh.comm, path, "w") as file:
            file.write_mesh(self.domain.mesh)
            for field in fields:
                file.write_function(field)

    def plot(self, axes: Any = None) -> Any:
        """Draws the load curve on Matplotlib's axes, or on new ones, and returns those.

        An inset shows the part's outline and its crack. In 3D it looks along the thinnest extent.
        """
        from matplotlib import pyplot  # It is optional.

        axes = axes or pyplot.subplots()[1]
        axes.plot([0, *self.displacements], [0, *self.curve], ".-")
        axes.axhline(self.load, color="grey", linestyle=":")
        axes.set(xlabel="Displacement", ylabel="Load", title=str(self).splitlines()[0])
        self._sketch.draw(axes.inset_axes([0.45, 0.04, 0.52, 0.45]))
        return axes
