"""`failure_load` on coarse blocks, against cohesive cracks and closed forms."""

import os
import signal

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from blocks import at, block
from cohesive import beam_peak, end_tractions, strip_peak
from helpers import COMM, integral

import dolfinx_nonlocal as nl

CONCRETE = {
    "youngs_modulus": 37e3,
    "poissons_ratio": 0.21,
    "strength": 3.9,
    "energy": 0.1432,
    "plane": "stress",
}
NOTCH = [[(0, -10), (0, 10)]]


def beam(cell="triangle", comm=COMM):
    """It is 50 deep, with a span of 125."""
    nodes = {"pin": at(-62.5, 0), "roller": at(62.5, 0), "middle": at(0, 50)}
    return block(cell, [(-87.5, 0), (87.5, 50)], (14, 4), nodes, comm=comm)


def supports(domain, V):
    return [domain.dirichletbc(0, "pin", V), domain.dirichletbc(0, "roller", V.sub(1))]


def pushed(domain, V, factor):
    return {"bcs": [*supports(domain, V), domain.dirichletbc(-2 * factor, "middle", V.sub(1))]}


def on_rollers(domain, V, factor):
    def roller(x0, y0, **options):
        return nl.Obstacle(lambda x: np.hypot(x[0] - x0, x[1] - y0) - 20, **options)

    punch = roller(0, 70, shift=ufl.as_vector([0, -factor]))
    rollers = [roller(-62.5, -20), roller(62.5, -20), punch]
    return {"obstacles": rollers, "bcs": [domain.dirichletbc(0, "middle", V.sub(0))]}


def bar(cell="triangle", **cells):
    """It is 60 by 20."""
    nodes = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 60, "corner": at(0, 0)}
    return block(cell, [(0, 0), (60, 20)], (6, 2), nodes, cells)


def held(domain, V):
    return [domain.dirichletbc(0, "left", V.sub(0)), domain.dirichletbc(0, "corner", V.sub(1))]


def pulled(domain, V, stress):
    L = stress * ufl.TestFunction(V)[0] * domain.ds(domain.groups["right"])
    return {"L": L, "bcs": held(domain, V)}


@pytest.mark.validation
@pytest.mark.parametrize(
    ("cell", "loading", "cracks"),
    [
        ("triangle", pushed, []),
        ("quadrilateral", pushed, NOTCH),
        pytest.param("triangle", on_rollers, NOTCH, marks=pytest.mark.lengthy),
    ],
)
def test_a_beam_on_points_or_rollers_peaks_as_a_cohesive_crack(cell, loading, cracks):
    failure = nl.failure_load(beam(cell), loading, cracks=cracks, **CONCRETE)
    expected = beam_peak(50, 0.2 * len(cracks), "exponential", 0.1432, thickness=1)
    assert failure.load == pytest.approx(expected, rel=0.04)
    assert failure.error <= 0.03 * failure.load == 0.03 * failure.levels[failure.horizon]
    assert failure.curve.max() == failure.load > 1.01 * failure.curve[-1]
    assert np.abs(failure.kept_elastic[:, 0]).max() == pytest.approx(62.5, abs=3)
    assert "Kept elastic" in str(failure) and "polygons" in str(failure)
    damage, x = failure.fracture.damage, ufl.SpatialCoordinate(failure.domain.mesh)
    assert integral(damage * abs(x[0]) * ufl.dx) < 15 * integral(damage * ufl.dx)
    zones = COMM.allgather(len(failure.fracture._solid.body.zone))
    assert max(zones) < 1.1 * min(zones)


@pytest.mark.validation
@pytest.mark.two_ranks
def test_the_result_goes_on_and_is_the_same_on_one_rank():
    failure = nl.failure_load(beam(), pushed, cracks=NOTCH, until=0.6, **CONCRETE)
    assert failure.curve[-1] <= 0.6 * failure.load
    assert (np.diff(failure.displacements) > 0).all()
    assert failure.displacements[-1] == pytest.approx(2 * float(failure.factor))
    failure.factor.value /= 2
    failure.problem.solve()
    force = failure.problem.reaction(failure.problem.bcs[-1])[1]
    assert -force == pytest.approx(failure.curve[-1] / 2, rel=0.02)
    if COMM.size > 1:
        alone = nl.failure_load(beam(comm=MPI.COMM_SELF), pushed, cracks=NOTCH, **CONCRETE)
        assert abs(alone.load - failure.load) < failure.error


@pytest.mark.validation
def test_the_weakest_group_that_can_break_decides():
    domain = bar(
        weak=lambda x: x[0] < 20, fair=lambda x: abs(x[0] - 30) < 10, strong=lambda x: x[0] > 40
    )
    groups = {
        "youngs_modulus": {"weak": 20e3, "fair": 30e3, "strong": 40e3},
        "poissons_ratio": 0.0,
        "strength": {"weak": 2, "fair": 3, "strong": 5},
        "energy": {"weak": 0.05, "fair": 0.1, "strong": 0.2},
        "plane": "stress",
    }
    assert nl.failure_load(domain, pulled, **groups).load == pytest.approx(2, rel=0.04)
    failure = nl.failure_load(domain, pulled, unbreakable=["weak"], **groups)
    assert failure.load == pytest.approx(3, rel=0.04) and len(failure.kept_elastic) == 0


@pytest.mark.validation
def test_the_error_counts_a_dead_load_too():
    failure = nl.failure_load(bar(), lambda d, V, f: pulled(d, V, 3 + f), **CONCRETE)
    assert failure.error >= 0.019 * 3.9
    assert abs(3 + failure.load - 3.9) < 2 * failure.error


@pytest.mark.lengthy
def test_a_held_bar_cracks_as_it_cools():
    def cooled(domain, V, strain):
        bcs = [*held(domain, V), domain.dirichletbc(0, "right", V.sub(0))]
        return {"expansion": -strain, "bcs": bcs}

    failure = nl.failure_load(bar("quadrilateral"), cooled, **CONCRETE)
    assert failure.load == pytest.approx(3.9 / 37e3, rel=0.04)


@pytest.mark.lengthy
@pytest.mark.parametrize("length", [pytest.param(1e-3, marks=pytest.mark.lengthy), 1e-2, 50])
def test_a_strip_whose_material_is_very_brittle_or_very_tough(length):
    domain = block("triangle", [(-1, 0), (1, 1)], (10, 5), {"pin": at(-1, 1), "roller": at(1, 1)})

    def loading(domain, V, stress):
        return {"L": stress * end_tractions(V, 1, 1), "bcs": supports(domain, V)}

    material = CONCRETE | {"youngs_modulus": 1e4, "strength": 1, "energy": length / 1e4}
    failure = nl.failure_load(domain, loading, cracks=[[(0, -1), (0, 0.3)]], **material)
    # Tada's handbook has 1.124 for the factor of this crack in pure bending.
    linear = np.sqrt(length / (0.3 * np.pi)) / 1.124
    if length < 1:  # The handbook's crack has no process zone, and so is a little stronger.
        assert 0.95 * linear < failure.load < 1.03 * linear
    else:
        assert failure.load == pytest.approx(strip_peak(0.3, 1, length), rel=0.05)


@pytest.mark.validation
def test_a_limit_on_the_work_warns_and_reports_what_there_is():
    with pytest.warns(UserWarning, match="not settled.*max_cells = 2000"):
        failure = nl.failure_load(beam(), pushed, cracks=NOTCH, max_cells=2000, **CONCRETE)
    assert failure.error == np.inf and list(failure.levels.values()) == [failure.load]
    with pytest.raises(MemoryError, match="Raise max_cells"):
        nl.failure_load(beam(), pushed, max_cells=150, **CONCRETE)


def test_ctrl_c_on_one_rank_stops_all_and_leaves_the_domain():
    domain, calls = beam(), []
    before = domain.mesh.geometry.x.copy()

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3 and COMM.rank == COMM.size - 1:
            os.kill(os.getpid(), signal.SIGINT)
        return pushed(*arguments)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            nl.failure_load(domain, interrupted, cracks=NOTCH, **CONCRETE)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) == 3 and (domain.mesh.geometry.x == before).all()


def test_bad_input_is_refused():
    domain = bar(half=lambda x: x[0] < 30, most=lambda x: x[0] < 50, whole=lambda x: x[0] > 0)
    for error, message, change in [
        (ValueError, "Give compressive_strength", {"loading": lambda d, V, f: pulled(d, V, -f)}),
        (ValueError, "No factor", {"loading": lambda d, V, f: {"bcs": held(d, V)}}),
        (TypeError, "keywords", {"loading": lambda d, V, f: held(d, V)}),
        (RuntimeError, "singular", {"loading": lambda *a: pulled(*a) | {"bcs": []}}),
        (TypeError, "Domain", {"domain": "bar.inp"}),
        (ValueError, "collar", {"domain": nl.create_box(COMM, [(0, 0), (1, 1)], 2, 0.1)}),
        (ValueError, "not given", {"strength": {"half": 3}}),
        (ValueError, "overlap", {"strength": {"half": 3, "whole": 4}}),
        (ValueError, "no cells", {"unbreakable": ["left"]}),
        (ValueError, "All cells", {"unbreakable": "whole"}),
        (ValueError, "energy", {"energy": -1}),
        (ValueError, "plane", {"plane": None}),
        (ValueError, "softening", {"softening": "soft"}),
        (TypeError, "one number", {"poissons_ratio": {"whole": 0.2}}),
        (ValueError, "tolerance", {"tolerance": 0}),
        (ValueError, "until", {"until": 2}),
    ]:
        with pytest.raises(error, match=message):
            nl.failure_load(**{"domain": domain, "loading": pulled} | CONCRETE | change)
