"""The load that breaks a part, with no horizon, zone or mesh size to choose."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags
from numpy.typing import ArrayLike

from ...domain.core import Domain
from ...runtime.checks import is_integer, is_number, warn
from ...runtime.failure import SolverFailure
from ...runtime.parallel import anywhere, interruptions, require_same
from ...runtime.progress import report
from ...runtime.threads import single_threaded
from ...search.cells import survey
from ...solvers.motions import format_point
from . import tuning
from .buckling import buckling_load
from .crushing import Crush, Gauge, crushed_while_elastic, too_compressed
from .level import Level, OutOfWork, Search
from .onset import find_onset
from .result import Failure, Sketch
from .specimen import ByGroup, Loading, Model, Specimen


@single_threaded
def failure_load(
    domain: Domain | Mesh,
    loading: Loading,
    *,
    youngs_modulus: ByGroup,
    poissons_ratio: float,
    strength: ByGroup,
    energy: ByGroup,
    compressive_strength: ByGroup | None = None,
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
        compressive_strength: The stress that crushes the material, likewise. Without it, a
            compression of ten times the tensile strength is an error.
        plane: "stress" or "strain", in 2D.
        softening: "exponential", "linear" or a curve of your own; see `Fracture`.
        cracks: Segments in 2D and flat polygons in 3D that are open from the start.
        unbreakable: Names of groups of cells.
        tolerance: The change in the load, over the load, at which δ is small enough.
        until: The share of the peak to which the curve is followed. From 0.9 up, it may end
            sooner after the peak, where the crack leaves the zone.
        max_cells: The limit on the work. By default it takes a few GB, and a crack that grows
            stably in 2D is followed for about 4 E G/σ².
    """
    if isinstance(domain, Mesh):
        domain = _whole(domain)
    _check(domain, loading, poissons_ratio, tolerance, until, max_cells)
    comm, dim = domain.mesh.comm, domain.mesh.topology.dim
    groups = [unbreakable] if isinstance(unbreakable, str) else list(unbreakable)
    material = youngs_modulus, poissons_ratio, strength, energy, plane, softening
    specimen = Specimen(loading, *material, list(cracks), groups, compressive_strength)
    limit = max_cells or tuning.CELLS[dim]
    with interruptions(comm) as check_interruption:

        def check(cells: int) -> None:
            check_interruption()
            if cells > limit:
                raise OutOfWork(f"a finer mesh would have over max_cells = {limit} cells")

        def gauge_for(model: Model) -> Gauge:
            return Gauge(specimen, model, onset.supports, thickness)

        try:
            thickness = _thickness(domain)
            with warnings.catch_warnings(action="ignore"):  # The runs that count warn again.
                onset = find_onset(specimen, domain, thickness, check)
                classical, crush = crushed_while_elastic(
                    specimen, onset.model, gauge_for, onset.factor, check
                )
            search = Search(
                onset.specimen,
                onset,
                classical.domain,
                gauge_for,
                tolerance,
                check,
                bool(max_cells),
            )
            first = _crushed(classical, crush) if crush else _first(search, until)
        except OutOfWork as limited:
            raise MemoryError(
                f"Not even the first horizon can be run, since {limited}. Raise max_cells, or name "
                "the regions that will not crack as unbreakable."
            ) from None
        _require_known_strength(specimen, first)
        last, levels = (first, {}) if crush else _settled(search, first, until)
        _require_known_strength(specimen, last)
        with warnings.catch_warnings(action="ignore"):
            elastic = specimen.classical(classical.domain) if crush else onset.model
            elastic.factor.value = last.factor if crush else onset.factor
            buckling = buckling_load(specimen, elastic, onset.supports, last.load, tolerance)
    for note in dict.fromkeys(last.notes):
        warn(note)
    loads = list(levels.values())
    change = 0.0 if crush else abs(loads[-1] - loads[-2]) if len(loads) > 1 else np.inf
    with_dead_load = abs(last.load) * (1 + onset.dead_factor / (abs(last.factor) or np.inf))
    least = max(min(tuning.SCATTER, tolerance), last.bias)
    return Failure(
        load=last.load,
        error=max(change, least * with_dead_load),
        mode="crushing" if last.crush else "cracking",
        origin=last.origin,
        force=last.model.total_force(last.factor),
        buckling=buckling,
        horizon=last.horizon,
        levels=levels,
        curve=last.curve,
        displacements=last.displacements,
        kept_elastic=np.column_stack(onset.supports),
        domain=last.model.domain,
        problem=last.model.problem,
        factor=last.model.factor,
        fracture=last.model.fracture,
        _sketch=Sketch.of(last.model.domain, last.model.fracture),
    )


def _first(search: Search, until: float) -> Level:
    """The coarsest level. It tells whether a part of several strengths bears more once cracked."""
    onset, may_recover = search.onset, _may_recover(search.specimen)
    return search.level(onset.horizon, onset.places, max(until, 0.95), may_recover)


def _may_recover(specimen: Specimen) -> bool:
    """Whether one of its materials is so much stronger that it may take over from another."""
    given = specimen.strength
    strengths = list(given.values()) if isinstance(given, Mapping) else [given]
    return max(strengths) >= tuning.REINFORCED * min(strengths)


def _crushed(model: Model, crush: Crush) -> Level:
    """The state of a classical model that is crushed at its factor."""
    if float(model.factor) == 0:
        raise ValueError(
            f"The dead load alone may crush the part, at {format_point(crush.place)}. Lower it, or "
            "give a compressive_strength that bears it."
        )
    load, displacement, _ = model.problem._point_at(model.factor)
    curve, factor = np.array([[load], [displacement]]), float(model.factor)
    return Level(model, np.nan, curve[0], curve[1], load, factor, curve[:0], [], crush.place, crush)


def _require_known_strength(specimen: Specimen, level: Level) -> None:
    if level.crush and specimen.compressive_strength is None:
        raise too_compressed(level.load, level.crush)


def _whole(mesh: Mesh) -> Domain:
    """The domain of all of a mesh's cells."""
    cell_map = mesh.topology.index_map(dim := mesh.topology.dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    return Domain(mesh, meshtags(mesh, dim, cells, np.ones_like(cells)))


def _settled(search: Search, level: Level, until: float) -> tuple[Level, dict[float, float]]:
    """Halves δ from a first level on. Returns the last level, and each one's load."""
    comm = level.model.domain.mesh.comm
    loads: dict[float, float] = {}
    lines: list[str] = []
    change, may_recover = np.inf, _may_recover(search.specimen) and level.has_earlier_peak
    try:
        while True:
            loads[level.horizon] = level.load
            lines.append(f"Horizon {level.horizon:.3g}: the peak load is {level.load:.5g}")
            report(comm.rank, lines[-1], is_result=True)
            if change <= max(search.tolerance, level.bias) * abs(level.load):
                break
            if len(loads) == tuning.LEVELS:
                raise OutOfWork(f"it has been halved {tuning.LEVELS - 1} times")
            last = level.load
            # If one crack opens after another, a finer mesh has them in other places.
            places = level.zone if may_recover else level.cracked
            level = search.level(level.horizon / 2, places, max(until, 0.95), may_recover)
            change = abs(level.load - last)
    except KeyboardInterrupt as interruption:
        interruption.add_note("\n".join(["The load had not settled. The levels so far:", *lines]))
        raise
    except (OutOfWork, MemoryError, SolverFailure) as limit:
        cause = f"{limit}. Mind the error, or raise max_cells."
        if isinstance(limit, SolverFailure):
            cause = "the solver has given up on the next. Mind the error, or try another mesh."
        warn(
            f"The load has not settled to the tolerance, and the horizon stays at "
            f"{level.horizon:.3g}, since {cause}"
        )
    if until < 0.95:
        try:
            level = search.level(level.horizon, level.cracked, until, may_recover)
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
