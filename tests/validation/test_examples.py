"""The demos, the code in the documentation, and what shows only in a process of its own."""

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
RANKS = [1, pytest.param(2, marks=pytest.mark.ranks)]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def code_of(page):
    if page.name == "README.md":  # Each of its scripts stands alone.
        return "\n".join(f"exec({script!r}, {{}})" for script in blocks_of(page)) + "\n"
    return "\n".join(blocks_of(page))


def needs_gmsh():
    if run("-c", "import gmsh", check=False).returncode:
        pytest.skip("Gmsh cannot be loaded")


def run_demo(name, *options, cwd):
    """What a demo prints on two ranks. It may warn only if its own text says so."""
    demo = ROOT / f"demos/demo_{name}.py"
    result = run(demo, *options, ranks=2, cwd=cwd)
    assert "Warning" not in result.stderr or "warns" in demo.read_text(), result.stderr
    return result.stdout


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "lower", "upper", "files"),
    [
        ("poisson", 1.6e-3, 1.8e-3, ["poisson.xdmf"]),
        # A normalised kernel's solution lies within O(δ) above the local one.
        ("kernels", 1, 1.1, []),
        ("gmsh", 0.022, 0.024, ["gmsh.xdmf"]),
        ("heat", -1e-9, 1e-9, ["heat.xdmf"]),
        # The grips part by 2e-3, and the notch takes up most of that.
        ("peridynamics", 1.7e-3, 2e-3, ["peridynamics.pvd"]),
        ("own_solver", 0, 1e-3, []),
    ],
)
def test_demo_on_two_ranks(tmp_path, name, lower, upper, files):
    if name == "gmsh":
        needs_gmsh()
    printed = run_demo(name, cwd=tmp_path)
    values = re.findall(r": (\S+e[-+]\d+)", printed)[: None if name == "kernels" else 1]
    assert values and all(lower < float(value) < upper for value in values)
    assert all((tmp_path / "output" / file).stat().st_size for file in [*files, f"{name}.png"])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("command", "ranges"),
    [
        ("part", [(0.99, 1.01)]),
        # The lower the power, the flatter the solution.
        ("fractional", [(0.7, 0.9), (0.55, 0.7), (0.45, 0.55), (0.3, 0.45)]),
        # From the local solution, for each power.
        ("p_laplacian", [(0, 1e-3)] * 4),
        ("aggregation", [(0.95, 1.05)]),  # A wave's growth, over that of the linear theory.
        ("rubber", [(0, 0.04)]),  # From a circle.
        ("adjoint", [(0, 0.08)]),
        ("coupling", [(0.58, 0.59)]),
        ("phase_field", [(-1, 0)]),
        ("topology", [(0, 0.2)]),
        # Where and when it branches, and the balance of energy.
        ("branching", [(63, 73), (20, 30), (0.95, 1.05)]),
        ("kalthoff_winkler", [(62, 72), (62, 72)]),
        pytest.param("kalthoff_winkler --turn 30", [(62, 74), (62, 74)], marks=pytest.mark.lengthy),
        # Two opposite notches break at 2.6e5 by linear fracture mechanics. A step is 9% of that.
        ("load_curve", [(2.2e5, 2.8e5)]),
        ("beam", [(933, 1114)]),  # As measured.
        ("specimens beam", [(0.92 * 4496, 1.08 * 4496)]),
        ("specimens panel", [(0.95 * 7219, 1.05 * 7219), (15, 35)]),
        # Only its path was measured. The load is 2R √(EG/πa)/Y, with Y from 1.5 to 2.5.
        pytest.param("specimens disc", [(197, 328), (0, 3), (38, 50)], marks=pytest.mark.lengthy),
        ("deck", [(933, 1114)]),
        # The ball is slowed, cracks run out from it, and the energies balance.
        ("ball", [(1, 1.95), (30, 200), (0.99, 1.01)]),
        ("quench", [(7, 14), (2, 7)]),  # Some cracks are long, and the others short.
        # It has grown, but has not yet cut the block's section of 576 mm².
        ("crack_3d", [(20, 576)]),
    ],
)
def test_long_demo_on_two_ranks(tmp_path, command, ranges):
    needs_gmsh()
    name, *options = command.split()
    printed = run_demo(name, *options, cwd=tmp_path)
    for value, (lower, upper) in zip(re.findall(r": (\S+e[-+]\d+)", printed), ranges, strict=True):
        assert lower <= float(value) <= upper
    (picture,) = (tmp_path / "output").glob(f"{name}*.png")
    assert picture.stat().st_size


def runs_of(page):
    """The tutorials are meant for mpirun. The README's scripts run both ways."""
    if page.name == "README.md":
        yield pytest.param(page, 1, id="README.md-1")
    if page.name.startswith(("README", "tutorial")):
        yield pytest.param(page, 2, marks=pytest.mark.ranks, id=page.name)
    else:
        yield pytest.param(page, 1, marks=pytest.mark.validation, id=page.name)


@pytest.mark.parametrize(
    ("page", "ranks"), [case for page in PAGES if code_of(page) for case in runs_of(page)]
)
def test_code_in_the_documentation(tmp_path, page, ranks):
    if "mesh_domain" in code_of(page):
        needs_gmsh()
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    result = run("-W", "error::UserWarning", "-c", code_of(page), ranks=ranks, cwd=tmp_path)
    assert "Assembling" not in result.stderr
    if page.name == "README.md":
        assert 933 < float(re.search(r"breaks at (\d+)", result.stdout)[1]) < 1114  # As measured.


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


@pytest.mark.parametrize("ranks", RANKS)
def test_progress_bar_in_a_terminal_and_ctrl_c(ranks):
    assert run("-c", LONG_ASSEMBLY.format(n=8), ranks=ranks).stderr == ""
    shown = in_terminal(LONG_ASSEMBLY.format(n=100), ranks)
    assert b"Assembling" in shown and b"Got to the end" not in shown
    assert ranks > 1 or b"KeyboardInterrupt" in shown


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
