"""The code in the documentation, and what shows only in a process of its own."""

import os
import pty
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import ROOT, launcher, run

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.serial
RANKS = [1, pytest.param(2, marks=[pytest.mark.ranks, pytest.mark.lengthy])]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def code_of(page):
    if page.name == "README.md":  # Each of its scripts stands alone.
        return "\n".join(f"exec({script!r}, {{}})" for script in blocks_of(page)) + "\n"
    return "\n".join(blocks_of(page))


def runs_of(page):
    """The tutorials are meant for mpirun. The README's scripts run both ways."""
    is_long = page.name == "tutorial_fracture.md"
    yield pytest.param(page, 1, marks=[pytest.mark.lengthy] * is_long, id=page.name)
    if page.name.startswith(("README", "tutorial")):
        marks = pytest.mark.ranks, pytest.mark.lengthy
        yield pytest.param(page, 2, marks=marks, id=f"{page.name} on two ranks")


@pytest.mark.validation
@pytest.mark.parametrize(
    ("page", "ranks"), [case for page in PAGES if code_of(page) for case in runs_of(page)]
)
@pytest.mark.every_case
def test_code_in_the_documentation(tmp_path, monkeypatch, capfd, page, ranks):
    if "mesh_domain" in code_of(page):
        pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    if ranks == 1:
        monkeypatch.chdir(tmp_path)
        exec(code_of(page), {})
        printed, errors = capfd.readouterr()
    else:
        result = run("-W", "error::UserWarning", "-c", code_of(page), ranks=ranks, cwd=tmp_path)
        printed, errors = result.stdout, result.stderr
    assert "Assembling" not in errors
    if page.name == "README.md":
        assert 933 < float(re.search(r"breaks at (\d+)", printed)[1]) < 1114  # As measured.


def test_documentation_links_and_names():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page, link)
    gallery = (ROOT / "docs/gallery.md").read_text()
    assert all(f"/{demo.name})" in gallery for demo in ROOT.glob("demos/demo_*.py"))
    assert all(f"`{name}" in (ROOT / "docs/api.md").read_text() for name in nl.__all__)
    reference = "".join(page.read_text() for page in PAGES if "reference" in page.name)
    assert set(re.findall(r"\.\. auto\w+:: (\w+)[(\n]", reference)) == set(nl.__all__)


def test_import_without_dolfinx_says_how_to_get_it():
    result = run(
        "-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_nonlocal", check=False
    )
    assert "ImportError" in result.stderr and "'binary' extra" in result.stderr


@pytest.mark.lengthy
@pytest.mark.ranks
def test_cold_cache_on_two_ranks_with_nowhere_to_write(tmp_path):
    # Files in place of the cache folders stop even root from writing there.
    package = tmp_path / "dolfinx_nonlocal"
    shutil.copytree(Path(nl.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (
        *(path.with_name("__pycache__") for path in package.glob("*/__init__.py")),
        tmp_path / "numba",
    ):
        blocked.touch()
    env = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path)}
    script = blocks_of(PAGES[0])[0] + f"assert nl.__path__ == [{str(package)!r}]"
    printed = run("-c", script, ranks=2, cwd=tmp_path, env=env).stdout
    assert not list(tmp_path.rglob("*.nbi"))
    assert 1.6e-3 < float(re.search(r"error is (\S+),", printed)[1]) < 1.8e-3


LONG_ASSEMBLY = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_nonlocal as nl
from dolfinx_nonlocal.runtime import progress
progress.DELAY = 0
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, {n}, {n}), ("Lagrange", 1))
nl.assemble_matrix(nl.diffusion(V, nl.ConstantKernel(0.02), quadrature=nl.Quadrature(8, {n})))
print("Got to", "the end")
"""


def in_terminal(script, ranks):
    """What a terminal shows of a script. Ctrl-C is pressed once an assembly is under way."""
    terminal, device = pty.openpty()
    command = [*launcher(ranks), sys.executable, "-c", script]
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=device, stderr=device)
    os.close(device)
    shown, interrupted = b"", False
    with suppress(OSError):  # Reading fails once the process has gone.
        while chunk := os.read(terminal, 4096):
            shown += chunk
            if not interrupted and re.search(rb"Assembling.* [1-9]\d*/", shown):
                interrupted = True
                process.send_signal(signal.SIGINT)
    os.close(terminal)
    process.wait()
    return shown


@pytest.mark.validation
@pytest.mark.parametrize("ranks", RANKS)
def test_progress_bar_in_a_terminal_and_ctrl_c(ranks):
    assert run("-c", LONG_ASSEMBLY.format(n=8), ranks=ranks).stderr == ""
    shown = in_terminal(LONG_ASSEMBLY.format(n=100), ranks)
    assert b"Assembling" in shown and b"Got to the end" not in shown
    assert ranks > 1 or b"KeyboardInterrupt" in shown


@pytest.mark.validation
@pytest.mark.parametrize("ranks", RANKS)
def test_only_a_first_run_says_that_it_compiles(tmp_path, monkeypatch, ranks):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    # With one folder, a rank that starts earlier could compile this one loop for the first.
    script = """
import gc, os, numpy as np
from mpi4py import MPI
os.environ["NUMBA_CACHE_DIR"] += f"/{MPI.COMM_WORLD.rank}"
from dolfinx_nonlocal.search.boxes import hulls
for kind in np.int32, np.int64:
    hulls(np.zeros((2, 2, 3)), np.zeros(1, kind))
print("Collects:", gc.isenabled())
"""
    for count in 1, 0:
        shown = in_terminal(script, ranks)
        assert shown.count(b"is compiling") == count and b"True" in shown
