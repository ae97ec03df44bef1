"""Every demo, coarsely in this process and at full size on two ranks."""

import re
import runpy
import sys
import warnings

import pytest
from helpers import ROOT, run

pytestmark = pytest.mark.validation
# For each command, the ranges of the numbers that it prints first.
FULL = {
    "poisson": [(1.6e-3, 1.8e-3)],
    "kernels": [(1, 1.1)]
    * 5,  # A normalised kernel's solution lies within O(δ) above the local one.
    "gmsh": [(0.022, 0.024)],
    "heat": [(-1e-9, 1e-9)],
    "peridynamics": [
        (1.7e-3, 2e-3)
    ],  # The grips part by 2e-3, and the notch takes up most of that.
    "own_solver": [(0, 1e-3)],
    "part": [(0.99, 1.01)],
    # The lower the power, the flatter the solution.
    "fractional": [(0.7, 0.9), (0.55, 0.7), (0.45, 0.55), (0.3, 0.45)],
    "p_laplacian": [(0, 1e-3)] * 4,  # From the local solution, for each power.
    "fractional_p": [(0.995, 1.005)],  # Over the closed form, for p = 2.
    "interface": [(3.9, 4.1)] * 3,  # The ratio of the two halves' conductivities.
    "aggregation": [(0.95, 1.05)],  # A wave's growth, over that of the linear theory.
    # The first pattern's wavelength over the linear theory's, and the energy's largest rise.
    "cahn_hilliard": [(0.93, 1.07), (-1, 0)],
    "plasticity": [(0.99, 1.01), (0.98, 1.02)],  # Over the classical amplitudes.
    "rubber": [(0, 0.04)],  # From a circle.
    "adjoint": [(0, 0.08)],
    "coupling": [(0.58, 0.59)],
    "phase_field": [(-1, 0)],
    "topology": [(0, 0.2)],
    # Where and when it branches, and the balance of energy.
    "branching": [(63, 73), (20, 30), (0.95, 1.05)],
    "kalthoff_winkler": [(62, 72), (62, 72)],
    "kalthoff_winkler --turn 30": [(62, 74), (62, 74)],
    # Two opposite notches break at 2.6e5 by linear fracture mechanics. A step is 9% of that.
    "load_curve": [(2.2e5, 2.8e5)],
    "beam": [(933, 1114)],  # As measured.
    "specimens beam": [(0.92 * 4496, 1.08 * 4496)],
    "specimens panel": [(0.95 * 7219, 1.05 * 7219), (15, 35)],
    # Only its path was measured. The load is 2R √(EG/πa)/Y, with Y from 1.5 to 2.5.
    "specimens disc": [(197, 328), (0, 3), (38, 50)],
    "deck": [(933, 1114)],
    # The ball is slowed, cracks run out from it, and the energies balance.
    "ball": [(1, 1.95), (30, 200), (0.99, 1.01)],
    "quench": [(7, 14), (2, 7)],  # Some cracks are long, and the others short.
    # It has grown, but has not yet cut the block's section of 576 mm².
    "crack_3d": [(20, 576)],
}
# The demos that take --coarse.
COARSE = {name: FULL[name] for name in ("aggregation", "rubber", "branching", "ball", "crack_3d")}
COARSE |= {
    "p_laplacian": [(0, 4e-3)] * 4,  # Its cells are twice as large, and it is of second order.
    "adjoint": [(0, 0.25)],
    "cahn_hilliard": [(0.85, 1.15), (-1, 0)],
    "phase_field": FULL["phase_field"],
    "topology": [(0, 0.4)],
    "kalthoff_winkler": [(55, 72), (55, 72)],
    "load_curve": [(2e5, 2.8e5)],
    "quench": [(0, 14), (0, 0)],  # It ends before any crack is long.
}
WARNINGS = {"specimens panel": "zone", "ball": "where there was none"}  # Their texts explain these.
FILES = {"poisson": "xdmf", "gmsh": "xdmf", "heat": "xdmf", "peridynamics": "pvd"}
ONCE_EACH = [own for own in FULL if " " not in own or own == "specimens panel"]


def check(command, printed, folder, ranges):
    name = command.split()[0]
    values = [float(value) for value in re.findall(r": (\S+e[-+]\d+)", printed)]
    for value, (lower, upper) in zip(values[: len(ranges)], ranges, strict=True):
        assert lower <= value <= upper, values
    (picture,) = (folder / "output").glob(f"{name}*.png")
    assert picture.stat().st_size
    assert name not in FILES or (folder / f"output/{name}.{FILES[name]}").stat().st_size


def command_line(command):
    pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    name, *options = command.split()
    return [str(ROOT / f"demos/demo_{name}.py"), *options]


@pytest.mark.serial
@pytest.mark.every_case
@pytest.mark.parametrize("command", ONCE_EACH)
def test_coarse_demo(tmp_path, monkeypatch, capfd, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.setattr("plotting.PIECES", 1)
    monkeypatch.setattr(sys, "argv", command_line(command) + ["--coarse"] * (command in COARSE))
    if command in WARNINGS:
        warnings.filterwarnings("ignore", f".*{WARNINGS[command]}")
    runpy.run_path(sys.argv[0], run_name="__main__")
    check(command, capfd.readouterr().out, tmp_path, COARSE.get(command, FULL[command]))


@pytest.mark.ranks
@pytest.mark.parametrize(
    "command",
    [pytest.param(own, marks=[pytest.mark.lengthy] * (own != "poisson")) for own in FULL],
)
def test_demo_on_two_ranks(tmp_path, command):
    result = run(*command_line(command), ranks=2, cwd=tmp_path)
    for line in result.stderr.splitlines():
        assert "Warning" not in line or WARNINGS.get(command, "no warning") in line
    check(command, result.stdout, tmp_path, FULL[command])


@pytest.mark.serial
def test_every_demo_is_listed():
    demos = {path.stem.removeprefix("demo_") for path in ROOT.glob("demos/demo_*.py")}
    assert demos - {command.split()[0] for command in ONCE_EACH} == {"paper"}  # It has its own.
