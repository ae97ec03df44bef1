"""Saving and loading runs, and the files of each format version."""

import json
import zipfile

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    ROOT,
    canonical_values,
    cells_where,
    integral,
    interpolated,
    largest,
    notched,
    pulled_apart,
    relative,
)

import dolfinx_nonlocal as nl


@pytest.fixture
def saved(tmp_path):
    problem, _ = pulled_apart("triangle")
    problem.advance(0.3)
    problem.save(path := COMM.bcast(tmp_path / "runs" / "state.npz"))
    return path


@pytest.mark.parametrize(
    ("cell", "ratio", "family"), [("triangle", 0.4, "DG"), ("tetrahedron", None, "Lagrange")]
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, cell, ratio, family):
    path, (problem, fracture) = (
        COMM.bcast(tmp_path / "run"),
        pulled_apart(cell, COMM, ratio, family),
    )
    problem.advance(0.3)
    problem.save(path)
    expected = (
        problem.advance(0.8).x.array.copy(),
        fracture.damage.x.array.copy(),
        problem.energies(),
    )
    # Loading into the same problem mends the bonds that have broken since.
    for resumed, bonds in [pulled_apart(cell, COMM, ratio, family), (problem, fracture)]:
        resumed.load(path)
        assert resumed.time == 0.3 and largest(resumed.advance(0.8).x.array - expected[0]) < 1e-14
        assert largest(bonds.damage.x.array - expected[1]) == 0
        assert resumed.energies() == pytest.approx(expected[2], rel=1e-12)


def summary(problem, fracture):
    fields = fracture.damage, problem.u[1] ** 2
    return [*problem.energies()[:3], *(integral(field * ufl.dx) for field in fields)]


def test_the_first_file_of_format_version_1_opens_whole():
    problem, fracture = pulled_apart("triangle")
    problem.load(ROOT / "tests/data/run_version_1.npz")
    # As its release reported them.
    expected = [1.32658161649e-3, 4.7179043522e-5, 2.49190559758e-4, 0.493284001717, 2.578673141e-4]
    assert summary(problem, fracture) == pytest.approx(expected, rel=1e-9)


def test_a_file_of_format_version_1_goes_on_with_its_own_lattice_stretch_and_cuts(tmp_path):
    problem, fracture = notched()
    assert fracture.critical_stretch < 0.9 * 2.3437339210e-3
    problem.load(ROOT / "tests/data/notched_version_1.npz")
    assert fracture.critical_stretch == pytest.approx(2.3437339210e-3, rel=1e-9)
    problem.save(path := COMM.bcast(tmp_path / "again.npz"))
    again = notched()
    again[0].load(path)
    # What the release that saved it found ten steps later.
    expected = [2.0678167092e-6, 5.2849826223e-7, 1.6991997718e-6, 0.31174268320, 1.4770573469e-5]
    for resumed, bonds in ((problem, fracture), again):
        resumed.advance(0.6 + 10 * 0.138)
        assert summary(resumed, bonds) == pytest.approx(expected, rel=1e-8)


def on_cells(function):
    return lambda msh: interpolated(fem.functionspace(msh, ("DG", 0)), function)


# The time, and the summary as the release reported it.
VERSION_2 = {
    "notched": (
        0.6,
        [2.831007383e-06, 5.116750165e-07, 1.09294338e-06, 0.321448183, 2.063677422e-06],
    ),
    "softening": (
        0.6,
        [2.327594758e-06, 7.931816483e-07, 1.092702232e-06, 0.3678163249, 1.943116908e-06],
    ),
    "layered": (
        0.25,
        [3.004142115e-06, 7.257625293e-07, 4.956538526e-07, 0.3138782855, 4.395893752e-07],
    ),
}
SOFTENING = {"form": {"boundary": "local"}, "energy": 3e-6, "strength": 1e-3}
LAYER = on_cells(lambda x: 1.0 + 4 * (abs(x[0] - 0.62) < 0.04))
LAYERED = SOFTENING | {"form": {"boundary": "local", "coefficient": LAYER}}


@pytest.mark.parametrize(
    ("name", "options"), [("notched", {}), ("softening", SOFTENING), ("layered", LAYERED)]
)
def test_a_file_of_format_version_2_opens_whole(name, options):
    problem, fracture = notched(**options)
    problem.load(ROOT / f"tests/data/{name}_version_2.npz")
    time, (kinetic, elastic, *others) = VERSION_2[name]
    assert problem.time == time
    found = summary(problem, fracture)
    assert [found[0], *found[2:]] == pytest.approx([kinetic, *others], rel=1e-8)
    # The corrections at a surface are not stored, and today's are bounded.
    assert found[1] == pytest.approx(elastic, rel=1e-4 if options else 1e-8)
    before = problem.energies()
    problem.advance(time + 3 * problem.dt)
    assert 1 <= fracture.dissipated / before.dissipated < 1.5
    assert sum(problem.energies()) == pytest.approx(sum(before), rel=0.03)


def test_a_file_of_format_version_3_opens_whole_and_goes_on():
    problem, fracture = notched(**SOFTENING)
    problem.load(ROOT / "tests/data/softening_version_3.npz")
    # As its release reported them.
    expected = [2.305367074e-06, 8.228979824e-07, 1.082958685e-06, 0.365891718, 1.944967525e-06]
    assert summary(problem, fracture) == pytest.approx(expected, rel=1e-8)
    before = problem.energies()
    problem.advance(0.6 + 3 * problem.dt)
    assert 1 <= fracture.dissipated / before.dissipated < 1.5
    assert sum(problem.energies()) == pytest.approx(sum(before), rel=0.03)


@pytest.mark.parametrize(
    ("cell", "options"),
    [("triangle", SOFTENING), ("triangle", LAYERED), ("quadrilateral", SOFTENING)],
)
def test_softening_bonds_and_stubs_resume_with_their_history(tmp_path, cell, options):
    problem, fracture = notched(cell=cell, **options)
    problem.advance(0.6)
    problem.save(path := COMM.bcast(tmp_path / "run.npz"))
    problem.advance(2)
    for comm in (COMM, MPI.COMM_SELF):
        resumed, bonds = notched(cell=cell, comm=comm, **options)
        resumed.load(path)
        assert relative(canonical_values(resumed.advance(2)), canonical_values(problem.u)) < 1e-10
        assert relative(canonical_values(bonds.damage), canonical_values(fracture.damage)) < 1e-9
        assert resumed.energies() == pytest.approx(problem.energies(), rel=1e-10)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("crack", lambda i: ((0, 0.26 + 0.5 * i), (0.4, 0.26 + 0.5 * i))),
        ("unbreakable", lambda i: lambda msh: cells_where(msh, lambda x: x[i] < 0.25)),
        ("energy", lambda i: on_cells(lambda x: 1e-6 * (1 + (x[i] < 0.25)))),
        ("density", lambda i: on_cells(lambda x: 1.0 + (x[i] < 0.25))),
        ("strength", lambda i: [None, 3e-4][i]),
        ("form", lambda i: {"boundary": ["cut", "local"][i]}),
        ("form", lambda i: {"quadrature": nl.Quadrature(inner=4 + i)}),
    ],
)
def test_a_file_of_a_problem_with_as_much_in_another_place_is_refused(tmp_path, name, make):
    notched(**{name: make(0)})[0].save(path := COMM.bcast(tmp_path / "run.npz"))
    notched(**{name: make(0)})[0].load(path)
    with pytest.raises(ValueError, match="another problem"):
        notched(**{name: make(1)})[0].load(path)


@pytest.mark.parametrize(
    "options", [{"crack": ((0.6, 0.51), (1, 0.51))}, {"energy": 2e-6}, {"strength": 3e-4}]
)
def test_a_file_of_format_version_1_of_another_problem_is_refused(options):
    problem, fracture = notched(**options)
    stretch = fracture.critical_stretch
    with pytest.raises(ValueError, match="another problem"):
        problem.load(ROOT / "tests/data/notched_version_1.npz")
    assert fracture.critical_stretch == stretch and problem.time == 0


def with_a_changed_byte(path):
    with zipfile.ZipFile(path) as archive:
        member = archive.getinfo("0/u.npy")
    content = bytearray(path.read_bytes())
    content[member.header_offset + member.compress_size] ^= 0xFF
    path.write_bytes(content)


def with_version(path, version):
    arrays = dict(np.load(path))
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"version": version})
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "damaged"),
        (with_a_changed_byte, "damaged"),
        (lambda path: np.savez(path, u=[1]), "no saved run"),
        (lambda path: with_version(path, 5), "newer"),
    ],
)
def test_a_damaged_file_is_refused_and_changes_nothing(saved, spoil, message):
    if COMM.rank == 0:
        spoil(saved)
    problem, _ = pulled_apart("triangle")
    with pytest.raises(ValueError, match=message):
        problem.load(saved)
    assert problem.time == 0 and largest(problem.u.x.array) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell": "quadrilateral"}, "mesh"),
        ({"family": "DG"}, "number of nodes"),
        ({"poissons_ratio": 0.2}, "Poisson"),
        ({"density": 2}, "density"),
    ],
)
def test_a_file_of_another_problem_is_refused(saved, options, message):
    with pytest.raises(ValueError, match=f"another problem.*{message}"):
        pulled_apart(**{"cell": "triangle"} | options)[0].load(saved)


def test_saving_never_destroys_a_file(saved, monkeypatch):
    problem, before = pulled_apart("triangle")[0], saved.read_bytes()
    notes = saved.with_name("notes.txt")
    if COMM.rank == 0:
        notes.write_text("mine")
    with pytest.raises(FileExistsError):
        problem.save(notes)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk"):
        patch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("The disk is full.")))
        problem.save(saved)
    COMM.Barrier()
    assert saved.read_bytes() == before and len(list(saved.parent.iterdir())) == 2
    COMM.Barrier()
    problem.save(saved)
    assert saved.read_bytes() != before and zipfile.is_zipfile(saved)
