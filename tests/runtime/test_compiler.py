"""The cache of compiled loops, which must never serve old code, and must not be needed."""

import shutil
from pathlib import Path

import pytest
from helpers import run

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.serial

BOUND = """
{before}
from dolfinx_nonlocal.search.boxes import _bound
import numpy as np
boxes = np.zeros((1, 2, 1))
_bound(np.array([[[5.0], [2.0]]]), boxes)
print(*boxes.ravel(), len(_bound.stats.cache_hits))
"""
DIGESTS = """
from dolfinx_nonlocal.runtime.compiler import _called_modules, _source_digest
for module in "search.overlaps", "search.boxes":
    print(hash(tuple(int(_source_digest(name), 16)
                     for name in sorted(_called_modules("dolfinx_nonlocal." + module)))))
"""


@pytest.mark.validation
def test_a_change_to_a_callee_renews_its_callers_and_a_comment_nothing(tmp_path):
    package = tmp_path / "dolfinx_nonlocal"
    shutil.copytree(Path(nl.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb?"))
    callee = package / "search/coordinates.py"
    before = run("-c", DIGESTS, cwd=tmp_path).stdout.split()
    callee.write_text("# A comment.\n" + callee.read_text())
    assert run("-c", DIGESTS, cwd=tmp_path).stdout.split() == before
    callee.write_text(callee.read_text().replace("u[0] * v[0] +", "2 * u[0] * v[0] +"))
    caller, unrelated = run("-c", DIGESTS, cwd=tmp_path).stdout.split()
    assert caller != before[0] and unrelated == before[1]


@pytest.mark.validation
def test_loops_run_without_a_cache_if_numba_changes_its_own(tmp_path):
    gone = "from numba.core import caching; del caching.IndexDataCacheFile.load"
    for _ in range(2):
        result = run("-c", BOUND.format(before=gone), env={"NUMBA_CACHE_DIR": str(tmp_path)})
        assert result.stdout == "2.0 5.0 0\n"


def test_the_variable_that_disables_numba_is_named():
    result = run("-c", "import dolfinx_nonlocal", env={"NUMBA_DISABLE_JIT": "1"}, check=False)
    assert "ImportError: NUMBA_DISABLE_JIT is set" in result.stderr
