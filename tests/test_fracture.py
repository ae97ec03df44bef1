"""Cracks, the critical stretch, quasi-static growth, and saved runs."""

import json
import zipfile

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    DIMENSION,
    ROOT,
    canonical_values,
    cells_where,
    integral,
    interpolated,
    largest,
    pulled_apart,
    relative,
    slit_mesh,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl

L_SHAPE = [(-1, 0.5, -1), (0.5, 0.5, -1), (0.5, 0.5, 2), (0.2, 0.5, 2), (0.2, 0.5, 3), (-1, 0.5, 3)]


@pytest.mark.parametrize(
    ("cell", "crack"), [("triangle", [(0, 0.5), (0.2, 0.5), (0.5, 0.5)]), ("hexahedron", L_SHAPE)]
)
def test_a_crack_on_dg_equals_a_slit(cell, crack):
    energies = []
    for msh, cracks in [
        (slit_mesh(cell, 4), []),
        (unit_mesh(cell, 4), [crack]),
        (unit_mesh(cell, 4), []),
    ]:
        V = space(msh, "DG", vector=True)
        u = interpolated(V, lambda x, V=V: 1e-3 * np.sin(5 * x[: V.dofmap.bs]))
        fracture = nl.Fracture(solid(V, 0.4, 0.3, boundary="cut"), 1.0, cracks=cracks)
        energies.append(nl.DynamicProblem(fracture, density=1, u=u).energies().elastic)
        assert (largest(fracture.damage.x.array) > 0.1) == bool(cracks)
    assert energies[1] == pytest.approx(energies[0], rel=1e-12) != energies[2]


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_a_crack_through_the_body_dissipates_the_fracture_energy(cell):
    dim = DIMENSION[cell]
    n, V = 8, space(unit_mesh(cell, 8), "DG", vector=True)
    fracture = nl.Fracture(solid(V, 1.2 / n, boundary="cut"), 1e-4)
    u = fem.Function(V)
    u.x.array.reshape(-1, dim)[V.dofmap.list[cells_where(V.mesh, lambda x: x[0] > 0.5)], 0] = 1
    nl.DynamicProblem(fracture, density=1, u=u).advance(1e-9)
    # A bond leaves the body with a chance of |z_t|. These are its means over the cut bonds' energy.
    lost = 1.2 / n * {1: 0, 2: 4 / 5 / 2, 3: 5 / 6 * 4 / (3 * np.pi)}[dim]
    assert fracture.dissipated == pytest.approx(1e-4 * (1 - lost) ** (dim - 1), rel=0.05)
    if dim == 2:  # The textbook's value for the continuous kernel, in plane stress.
        assert fracture.critical_stretch == pytest.approx(
            np.sqrt(4 * np.pi * 1e-4 * n / (9 * 1.2)), rel=0.03
        )


def test_bonds_break_for_good_and_unbreakable_ones_never():
    V = space(unit_mesh("triangle", 10), vector=True)
    u, tough = fem.Function(V), cells_where(V.mesh, lambda x: x[0] < 0.5)
    fracture = nl.Fracture(solid(V, 0.2), critical_stretch=0.1, unbreakable=tough)
    problem, x = (
        nl.DynamicProblem(fracture, density=1, u=u),
        fracture.damage.function_space.tabulate_dof_coordinates(),
    )
    for stretch, damage in [(0.0999, 0), (0.1001, 1), (0, 1)]:
        u.interpolate(lambda x, stretch=stretch: stretch * x[:2])
        problem.advance(problem.time + 1e-6)
        assert largest(fracture.damage.x.array[x[:, 0] > 0.75] - damage) == 0
        assert largest(fracture.damage.x.array[x[:, 0] < 0.5]) == 0


def test_a_large_body_needs_no_room_for_a_matrix(monkeypatch):
    monkeypatch.setattr("dolfinx_nonlocal.assembly.sizing.memory_limits", lambda: {"job": 1e7})
    a = solid(space(unit_mesh("triangle", 40), vector=True), 0.1, boundary="cut")
    assert nl.DynamicProblem(nl.Fracture(a, 1), density=1).dt > 0
    with pytest.raises(MemoryError):
        nl.assemble_matrix(a)


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ({"boundary": "local"}, {}, "boundary='cut'"),
        ({"quadrature": nl.Quadrature("exact")}, {}, "outer='lattice'"),
        ({"coefficient": lambda x, y: 1.0}, {}, "cracks="),
        ({}, {"critical_stretch": 0.1}, "not both"),
        ({}, {"energy": -1}, "positive"),
        ({}, {"cracks": [(0, 0.5), (0.5, 0.5)]}, "list of cracks"),
        ({}, {"cracks": [[(5, 5), (6, 6)]]}, "cuts no bond"),
        ({}, {"cracks": [[(0.5, 0.5), (0.5, 0.5)]]}, "no extent"),
        ({}, {"unbreakable": [10**6]}, "local cell indices"),
    ],
)
def test_refusals(form, options, message):
    a = solid(space(unit_mesh("triangle", 4), vector=True), 0.4, **form)
    with pytest.raises(ValueError, match=message):
        nl.Fracture(a, **{"energy": 1} | options)


def test_sums_densities_and_a_moved_mesh_are_refused():
    V = space(unit_mesh("triangle", 4), vector=True)
    with pytest.raises(ValueError, match="no sum"):
        nl.Fracture(solid(V, 0.4) + solid(V, 0.3), 1)
    with pytest.raises(TypeError, match="peridynamics"):
        nl.DynamicProblem(nl.diffusion(V, nl.ConstantKernel(0.4)), density=1)
    with pytest.raises(ValueError, match="density must be positive"):
        nl.DynamicProblem(solid(V, 0.4), density=float(COMM.rank))
    problem = nl.DynamicProblem(solid(V, 0.4), density=1)
    V.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="has changed"):
        problem.advance(1)


@pytest.mark.parametrize(("family", "ratio"), [("Lagrange", None), ("DG", 0.2)])
def test_quasi_static_pull_from_elastic_to_pieces(family, ratio):
    V = space(slit_mesh("triangle", 12, amplitude=0.15), family, vector=True)
    a = solid(V, 0.17, ratio, boundary="cut", quadrature=nl.Quadrature("lattice"))
    lift, grips = (
        fem.Constant(V.mesh, (0.0, 1e-3)),
        [cells_where(V.mesh, lambda x, s=s: s * (x[1] - 0.5) > 0.33) for s in (-1, 1)],
    )
    V.mesh.topology.create_connectivity(2, 2)
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, cells), V)
        for g, cells in zip((np.zeros(2), lift), grips, strict=True)
    ]
    fracture = nl.Fracture(a, critical_stretch=0.02, unbreakable=np.concatenate(grips))
    problem = nl.QuasiStaticProblem(fracture, bcs=bcs)
    linear = nl.LinearProblem(
        a, fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V)[0] * ufl.dx, bcs=bcs
    )
    assert (
        largest(problem.solve().x.array - linear.solve().x.array) < 1e-10
        and fracture.dissipated == 0
    )
    assert problem.reaction(bcs[1]) == pytest.approx(linear.reaction(bcs[1]), abs=1e-10)
    forces = []
    for lift.value[1] in np.geomspace(0.003, 0.3, 12):
        problem.solve()
        assert fracture.survey(problem.u.x.array, is_linear=True).peak <= 0.02
        forces.append(problem.reaction(bcs[1])[1])
    assert abs(forces[-1]) < 0.02 * max(forces) and fracture.dissipated > 0


def test_a_fragment_is_no_obstacle_unless_it_bears_a_load():
    V = space(unit_mesh("triangle", 4), "DG", vector=True)
    load, x = fem.Constant(V.mesh, 1e-4), ufl.SpatialCoordinate(V.mesh)
    fracture = nl.Fracture(
        solid(V, 0.3, boundary="cut"),
        critical_stretch=0.01,
        cracks=[[(0.75, 0), (0.75, 0.25), (1, 0.25)]],
    )
    L = ufl.conditional(x[1] > 0.75, load, 0) * ufl.TestFunction(V)[1] * ufl.dx
    V.mesh.topology.create_connectivity(2, 2)
    wall = fem.dirichletbc(
        np.zeros(2),
        fem.locate_dofs_topological(V, 2, cells_where(V.mesh, lambda x: x[0] < 0.26)),
        V,
    )
    problem = nl.QuasiStaticProblem(fracture, L, bcs=[wall])
    before, damage = problem.solve().x.array.copy(), fracture.damage.x.array.copy()
    assert problem.reaction(wall) == pytest.approx([0, -0.25e-4], abs=1e-11)
    load.value = 0.1
    with pytest.raises(RuntimeError, match="no equilibrium"):
        problem.solve()
    load.value = 1e-4
    assert (
        largest(problem.solve().x.array - before) < 1e-9
        and largest(fracture.damage.x.array - damage) == 0
    )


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


def test_a_file_of_format_version_1_still_opens():
    resumed, fracture = pulled_apart("triangle")
    resumed.load(ROOT / "tests/data/run_version_1.npz")
    whole, expected = pulled_apart("triangle")
    assert relative(canonical_values(resumed.u), canonical_values(whole.advance(0.3))) < 1e-10
    assert integral(fracture.damage * ufl.dx) == pytest.approx(integral(expected.damage * ufl.dx))
    assert fracture.dissipated == pytest.approx(expected.dissipated) != 0


def with_version(path, version):
    arrays = dict(np.load(path))
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"version": version})
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "damaged"),
        (
            lambda path: path.write_bytes((b := path.read_bytes())[:8000] + b"\xff\1" + b[8002:]),
            "damaged",
        ),
        (lambda path: np.savez(path, u=[1]), "no saved run"),
        (lambda path: with_version(path, 2), "newer"),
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
