"""The load that breaks a part, with no horizon, zone or mesh size to choose."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags
from numpy.typing import ArrayLike

from ...domain.core import Domain
from ...fracture.fracture import Fracture
from ...runtime.checks import is_integer, is_number, warn
from ...runtime.parallel import anywhere, interruptions, require_same
from ...runtime.progress import report
from ...runtime.threads import single_threaded
from ...search.cells import survey
from ...solvers.motions import format_point
from ..statics.problem import QuasiStaticProblem
from . import tuning
from .level import Level, OutOfWork, Search
from .onset import find_onset
from .specimen import ByGroup, Loading, Specimen


@dataclass(frozen=True, repr=False)
class Failure:
    """What `failure_load` has found, with the objects of its finest run.

    Attributes:
        load: The peak factor. If the factor only moves constraints or obstacles, it is their peak
            force along that motion.
        error: The load's last change as δ was halved. Two loads may agree by chance, so it is at
            least 2% of the load with any dead load, or the tolerance if that is less. It is
            infinite if there was room for one δ only.
        horizon: The last δ.
        levels: The load for each δ.
        curve: The load at each equilibrium.
        displacements: Those that go with the curve, as `QuasiStaticProblem.point` has them.
        kept_elastic: A row for each node with a point load or support: its place, and the radius
            in which no crack may start.
        domain: The refined domain.
        problem: It is at the end of its trace, and can go on.
        factor: The `Constant` that scales its loading.
        fracture: Its bonds, with their damage.
    """

    load: float
    error: float
    horizon: float
    levels: dict[float, float]
    curve: np.ndarray
    displacements: np.ndarray
    kept_elastic: np.ndarray
    domain: Domain
    problem: QuasiStaticProblem
    factor: fem.Constant
    fracture: Fracture

    def __repr__(self) -> str:
        load = f"{self.load:.5g} +- {self.error:.2g}"
        lines = [f"Failure load {load}, with a horizon of {self.horizon:.3g}"]
        if count := len(self.kept_elastic):
            places = ", ".join(format_point(row[:-1]) for row in self.kept_elastic[:4])
            lines.append(
                f"Kept elastic: up to {self.kept_elastic[:, -1].max():.3g} around the point forces "
                f"at {places}{f' and {count - 4} more nodes' * (count > 4)}"
            )
        if self.domain.bulges is None:
            lines.append("The facets are those of the given mesh, so curves have stayed polygons.")
        return "\n".join(lines)


@single_threaded
def failure_load(
    domain: Domain | Mesh,
    loading: Loading,
    *,
    youngs_modulus: ByGroup,
    poissons_ratio: float,
    strength: ByGroup,
    energy: ByGroup,
    plane: Literal["stress", "strain"] | None = None,
    softening: str | Callable[[np.ndarray], np.ndarray] = "exponential",
    cracks: Iterable[ArrayLike] = (),
    unbreakable: Iterable[str] = (),
    tolerance: float = 0.03,
    until: float = 0.95,
    max_cells: int | None = None,
) -> Failure:
    """Finds where a part cracks, refines there, and halves δ until the peak load has settled.

    Args:
        domain: A mesh that would do for elasticity, in 2D or 3D and with no collar. It is not
            changed. A plain DOLFINx mesh is a domain with no groups.
        loading: `loading(domain, V, factor)` returns the keywords of a `QuasiStaticProblem` for a
            refined domain, its space and a `Constant` on which they depend linearly.
        youngs_modulus: A number, or a dict with one for each group of cells.
        poissons_ratio: One number for the whole part.
        strength: The tensile strength, likewise by group or not.
        energy: The fracture energy, likewise.
        plane: "stress" or "strain", in 2D.
        softening: "exponential", "linear" or a curve of your own; see `Fracture`.
        cracks: Segments in 2D and flat polygons in 3D that are open from the start.
        unbreakable: Names of groups of cells.
        tolerance: The change in the load, over the load, at which δ is small enough.
        until: The share of the peak to which the curve is followed. From 0.9 up, it may end
            sooner after the peak, where the crack leaves the zone.
        max_cells: The limit on the work. By default it takes a few GB.
    """
    if isinstance(domain, Mesh):
        domain = _whole(domain)
    _check(domain, loading, poissons_ratio, tolerance, until, max_cells)
    comm, dim = domain.mesh.comm, domain.mesh.topology.dim
    groups = [unbreakable] if isinstance(unbreakable, str) else list(unbreakable)
    material = youngs_modulus, poissons_ratio, strength, energy, plane, softening
    specimen = Specimen(loading, *material, list(cracks), groups)
    limit = max_cells or tuning.CELLS[dim]
    with interruptions(comm) as check_interruption:

        def check(cells: int) -> None:
            check_interruption()
            if cells > limit:
                raise OutOfWork(f"a finer mesh would have over max_cells = {limit} cells")

        try:
            thickness = _thickness(domain)
            with warnings.catch_warnings(action="ignore"):  # The runs that count warn again.
                onset = find_onset(specimen, domain, thickness, check)
            search = Search(specimen, onset, tolerance, check)
            first = search.level(onset.horizon, onset.places, max(until, 0.95))
        except OutOfWork as limited:
            raise MemoryError(
                f"Not even the first horizon can be run, since {limited}. Raise max_cells, or name "
                "the regions that will not crack as unbreakable."
            ) from None
        last, levels = _settled(search, first, until)
    for note in dict.fromkeys(last.notes):
        warn(note)
    *earlier, load = levels.values()
    change = abs(load - earlier[-1]) if earlier else np.inf
    with_dead_load = abs(load) * (1 + onset.dead_factor / (abs(last.factor) or np.inf))
    return Failure(
        load=load,
        error=max(change, min(tuning.SCATTER, tolerance) * with_dead_load),
        horizon=last.horizon,
        levels=levels,
        curve=last.curve,
        displacements=last.displacements,
        kept_elastic=np.column_stack(onset.supports),
        domain=last.model.domain,
        problem=last.model.problem,
        factor=last.model.factor,
        fracture=last.model.fracture,
    )


def _whole(mesh: Mesh) -> Domain:
    """The domain of all of a mesh's cells."""
    cell_map = mesh.topology.index_map(dim := mesh.topology.dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    return Domain(mesh, meshtags(mesh, dim, cells, np.ones_like(cells)))


def _settled(search: Search, level: Level, until: float) -> tuple[Level, dict[float, float]]:
    """Halves δ from a first level on. Returns the last level, and each one's load."""
    comm = level.model.domain.mesh.comm
    loads: dict[float, float] = {}
    change = np.inf
    try:
        while True:
            loads[level.horizon] = level.load
            report(comm.rank, f"Horizon {level.horizon:.3g}: the peak load is {level.load:.5g}")
            if change <= search.tolerance * abs(level.load):
                break
            if len(loads) == tuning.LEVELS:
                raise OutOfWork(f"it has been halved {tuning.LEVELS - 1} times")
            last = level.load
            level = search.level(level.horizon / 2, level.cracked, max(until, 0.95))
            change = abs(level.load - last)
    except (OutOfWork, MemoryError) as limit:
        warn(
            f"The load has not settled to the tolerance, and the horizon stays at "
            f"{level.horizon:.3g}, since {limit}. Mind the error, or raise max_cells."
        )
    if until < 0.95:
        try:
            level = search.level(level.horizon, level.cracked, until)
            loads[level.horizon] = level.load
        except (OutOfWork, MemoryError) as limit:
            warn(f"The curve ends soon after its peak, since {limit}. Raise max_cells or until.")
    return level, loads


def _thickness(domain: Domain) -> float:
    """d times the volume over the surface: the depth of a long beam, or the radius of a ball."""
    mesh = domain.mesh
    surface = fem.assemble_scalar(fem.form(1.0 * ufl.ds(domain=mesh)))
    volume, surface = mesh.comm.allreduce(np.array([survey(mesh).volumes.sum(), surface]))
    return float(f"{mesh.topology.dim * volume / surface:.6g}")  # The same on any number of ranks.


def _check(
    domain: Domain,
    loading: Loading,
    ratio: float,
    tolerance: float,
    until: float,
    cells: int | None,
) -> None:
    if not (isinstance(domain, Domain) and callable(loading)):
        raise TypeError(
            "The first two arguments must be a Domain or a DOLFINx mesh, "
            "and a function loading(domain, V, factor)."
        )
    comm = domain.mesh.comm
    if domain.mesh.topology.dim == 1:
        raise ValueError("failure_load needs a 2D or 3D mesh. A bar breaks at its strength.")
    if anywhere(comm, len(domain.collar_cells) > 0):
        raise ValueError("The domain has a collar, which a part needs none of. Pass horizon=None.")
    if isinstance(ratio, Mapping):
        raise TypeError("poissons_ratio must be one number for the whole part. Give a typical one.")
    for name, value in ("tolerance", tolerance), ("until", until):
        if not require_same(comm, is_number(value) and 0 < value <= 1 and float(value), name):
            raise ValueError(
                f"{name} is a share of the peak load. Give one above 0, and at most 1."
            )
    if not (cells is None or is_integer(cells, 1)):
        raise ValueError(f"max_cells must be a positive integer or None, not {cells!r}.")
