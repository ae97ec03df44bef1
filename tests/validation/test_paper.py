"""The paper's studies, through the demo that reproduces them."""

import csv
import sys

import pytest
from helpers import ROOT, run

import dolfinx_nonlocal as nl

sys.path.insert(0, str(ROOT / "demos"))
import demo_paper

# L2 errors from a separate NumPy implementation of the paper's formulas, by cell type, kernel, m
# and extension, for n = 25, 50, 100, 200, 400 in 1D and n = 8, 16, 32, 64 in 2D.
ERRORS = {
    ("interval", "constant", 1, 1): [3.04107e-3, 7.42619e-4, 1.83516e-4, 4.56174e-5, 1.13720e-5],
    ("interval", "constant", 2, 1): [1.13783e-2, 2.70837e-3, 6.60990e-4, 1.63294e-4, 4.05829e-5],
    ("interval", "constant", 3, 1): [2.68604e-2, 6.21909e-3, 1.49744e-3, 3.67483e-4, 9.10286e-5],
    ("interval", "constant", 2, 0): [3.31605e-2, 1.89211e-2, 1.00160e-2, 5.14253e-3, 2.60432e-3],
    ("quadrilateral", "constant", 2, 1): [1.55494e-1, 3.30969e-2, 7.67978e-3, 1.85365e-3],
    ("interval", "rational", 1, 1): [2.55675e-3, 6.26251e-4, 1.55005e-4, 3.85615e-5, 9.61701e-6],
    ("interval", "rational", 2, 1): [9.55241e-3, 2.28948e-3, 5.60620e-4, 1.38725e-4, 3.45050e-5],
    ("interval", "rational", 3, 1): [2.23015e-2, 5.22959e-3, 1.26706e-3, 3.11910e-4, 7.73824e-5],
    ("interval", "rational", 2, 0): [1.98396e-2, 1.19188e-2, 6.45108e-3, 3.34604e-3, 1.70278e-3],
    ("quadrilateral", "rational", 2, 1): [1.35779e-1, 2.94162e-2, 6.87035e-3, 1.66287e-3],
}


@pytest.mark.parametrize(("cell", "kernel", "m", "extension"), ERRORS)
def test_errors_match_a_separate_implementation(cell, kernel, m, extension):
    case = demo_paper.Case(kernel, cell, m=m, extension=extension)
    for level, expected in enumerate(ERRORS[cell, kernel, m, extension]):
        n = (25 if cell == "interval" else 8) * 2**level
        assert nl.error_norm(*case.solve(n)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.serial
@pytest.mark.validation
def test_coarse_version_of_every_study(tmp_path):
    run(demo_paper.__file__, "--coarse", "--output", tmp_path)
    with open(tmp_path / "claims.csv") as file:
        claims = list(csv.DictReader(file))
    studies = {"1d-pointwise", *demo_paper.STUDIES, "2d-corrected"}
    assert {claim["study"] for claim in claims} == studies
    assert all(claim["holds"] == "True" for claim in claims)


@pytest.mark.serial
def test_a_false_claim_fails(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(demo_paper.STUDIES["1d-no-extension"].rates, "L2", 2)
    monkeypatch.setattr(sys, "argv", ["demo", "1d-no-extension", "--output", str(tmp_path)])
    assert demo_paper.main() == 1 and "FAILED" in capsys.readouterr().out
