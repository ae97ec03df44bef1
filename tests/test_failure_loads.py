"""The loads at which standard specimens break, against a cohesive crack and measurements."""

import sys

import numpy as np
import pytest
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
@pytest.mark.parametrize(
    ("softening", "notch", "depth", "expected"),
    [
        ("exponential", 0.5, 50, 1239),
        ("exponential", 0.5, 400, 6378),
        ("exponential", 0.2, 100, 5325),
        ("exponential", 0, 100, 8514),
        ("linear", 0.5, 100, 2427),
    ],
)
def test_beam_to_the_end_of_its_curve(softening, notch, depth, expected):
    beam = specimens.beam(depth, notch, 0.06 * depth, ENERGY, softening)
    assert peak(beam, until=0.05) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("change", [{"horizon": 1.5}, {"cells": 3.2}, {"turn": 20}], ids=str)
def test_the_peak_depends_on_neither_horizon_nor_mesh(change):
    beam = {"depth": 50, "notch": 0.5, "horizon": 3, "energy": ENERGY}
    changed = peak(specimens.beam(**beam | change))
    assert changed == pytest.approx(peak(specimens.beam(**beam)), rel=0.03)


def test_a_measured_beam():
    # The energy was chosen to fit the beam of demo_beam.py, which is half as deep.
    assert peak(specimens.beam(100, 0.2, 6, 0.065)) == pytest.approx(4496, rel=0.08)


def test_a_beam_of_tetrahedra():
    beam = specimens.beam(50, 0.5, 4, ENERGY, slice_width=6)
    assert peak(beam, until=0.97) == pytest.approx(1239, rel=0.07)


@pytest.mark.filterwarnings("ignore:.*outside the zone")  # At a corner of the clamped foot.
def test_winklers_panel():
    panel = specimens.l_panel(15)
    assert peak(panel, until=0.1) == pytest.approx(7219, rel=0.05)
    x, y, _ = panel.crack().T
    assert np.mean(y[(x > 100) & (x < 150)]) == pytest.approx(250 + 25, abs=10)


def test_the_crack_of_a_half_disc_turns_towards_the_load():
    disc = specimens.half_disc(3)
    peak(disc, until=0.05)
    x, y, _ = disc.crack()[disc.crack()[:, 1] > 15].T
    assert y.max() > 38
    # The measured path is a slight arc over this chord.
    assert abs(x - np.interp(y, (13.1, 50), (7.3, -0.4))).mean() < 3
