"""The loads at which standard specimens break, against those of a cohesive crack."""

import sys

import pytest
from cohesive import beam_peak
from helpers import ROOT

pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
sys.path.append(str(ROOT / "demos"))
import specimens

pytestmark = [pytest.mark.validation, pytest.mark.serial]
ENERGY = 0.1432


def peak(specimen, until=0.9):
    forces = list(specimen.problem.trace(specimen.force, until=until))
    assert forces[-1] <= until * max(forces)
    return max(forces)


# A cohesive crack along the mid-plane, from a separate finite element solver.
BEAMS = [
    ("exponential", 0.5, 50, 1239),
    ("exponential", 0.5, 400, 6378),
    ("exponential", 0.2, 100, 5325),
    ("exponential", 0, 100, 8514),
    ("linear", 0.5, 100, 2427),
]


@pytest.mark.parametrize(("softening", "notch", "depth", "expected"), BEAMS)
def test_beam_to_the_end_of_its_curve(softening, notch, depth, expected):
    beam = specimens.beam(depth, notch, 0.06 * depth, ENERGY, softening)
    assert peak(beam, until=0.05) == pytest.approx(expected, rel=0.05)


@pytest.mark.lengthy
@pytest.mark.parametrize("change", [{"horizon": 1.5}, {"cells": 3.2}, {"turn": 20}], ids=str)
def test_the_peak_depends_on_neither_horizon_nor_mesh(change):
    beam = {"depth": 50, "notch": 0.5, "horizon": 3, "energy": ENERGY}
    changed = peak(specimens.beam(**beam | change))
    assert changed == pytest.approx(peak(specimens.beam(**beam)), rel=0.03)


@pytest.mark.parametrize(("softening", "notch", "depth", "expected"), BEAMS)
def test_our_cohesive_crack_gives_those_loads(softening, notch, depth, expected):
    assert beam_peak(depth, notch, softening, ENERGY) == pytest.approx(expected, rel=0.002)


def test_a_large_beam_with_linear_softening():
    beam = specimens.beam(400, 0.2, 24, ENERGY, "linear")
    assert peak(beam) == pytest.approx(beam_peak(400, 0.2, "linear", ENERGY), rel=0.05)


@pytest.mark.lengthy
def test_a_beam_of_tetrahedra():
    beam = specimens.beam(50, 0.5, 4, ENERGY, slice_width=6)
    assert peak(beam, until=0.97) == pytest.approx(1239, rel=0.07)
