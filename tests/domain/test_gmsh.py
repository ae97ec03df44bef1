"""Reading Gmsh's meshes, and meshing geometry with a collar."""

import math
import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from helpers import COMM, DIRECT, ROOT, integral, patch_error, rates, sine_error, solve, space

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.domain import gmsh_worker

try:
    gmsh = gmsh_worker.api()
except ImportError as error:
    pytest.skip(str(error), allow_module_level=True)

pytestmark = pytest.mark.validation

GEOMETRY = Path(__file__).parent / "geometry"
EXACT = nl.Quadrature("exact")


@contextmanager
def session():
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh.model
    finally:
        gmsh.finalize()


def save(path, dim=2, recombine=(), groups=None, reverse=False, **options):
    """Meshes the unit square or cube with a collar 0.25 wide. Each rank writes its own copy."""
    with session() as model:
        add = model.occ.addBox if dim == 3 else model.occ.addRectangle
        inner, outer = add(0, 0, 0, *[1] * dim), add(-0.25, -0.25, -0.25 * (dim - 2), *[1.5] * dim)
        model.occ.fragment([(dim, inner)], [(dim, outer)])
        stray = model.occ.addPoint(5, 5, 5)
        model.occ.synchronize()
        groups = [(4, "Omega", [1]), (9, "collar", [2])] if groups is None else groups
        for number, name, entities in groups:
            model.addPhysicalGroup(dim, entities, number, name)
        if groups:
            model.addPhysicalGroup(0, [stray], 1, "unused node")
            model.addPhysicalGroup(dim - 1, [1], 4, "side")
        for surface in recombine:
            model.mesh.setRecombine(2, surface)
        for name, value in {"MeshSizeMax": 0.125 * (dim - 1) ** 2, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model.mesh.generate(dim)
        if reverse:
            model.mesh.reverse([(dim, 1)])
        gmsh.write(str(path))
    return path


def total(domain):
    uh = solve(domain, nl.ConstantKernel(0.25), 1.0, 0.0, petsc_options=DIRECT, quadrature=EXACT)
    return integral(uh * domain.dx)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    path = save(tmp_path_factory.mktemp("mesh") / "plain.msh")
    return total(nl.read_domain(COMM, path, interior="Omega"))


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "form", ["text", "binary", "crlf", "bom", "reversed", "unnamed", "overlap"]
)
@pytest.mark.two_ranks
def test_every_form_gives_the_same_solution(tmp_path, expected, version, form):
    groups = {
        "unnamed": [(4, "", [1]), (9, "", [2])],
        "overlap": [(4, "Omega", [1]), (11, "all", [1, 2])],
    }.get(form)
    path = tmp_path / "pièce à mailler.msh"
    save(
        path,
        groups=groups,
        reverse=form == "reversed",
        MshFileVersion=version,
        Binary=form == "binary",
    )
    if form == "crlf":
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    if form == "bom":
        path.write_text(path.read_text(), encoding="utf-8-sig")
    domain = nl.read_domain(COMM, path, interior=4 if form == "unnamed" else "omega")
    assert domain.mesh.geometry.dim == 2 and domain.interior == (4,)
    assert integral(1 * domain.dx) == pytest.approx(1) and 0.03 < expected < 0.06
    assert total(domain) == pytest.approx(expected, rel=1e-11)


def test_a_name_in_a_binary_file_from_windows(tmp_path, expected):
    path = save(tmp_path / "a.msh", groups=[(4, "Tr?ger", [1])], SaveAll=1, Binary=True)
    path.write_bytes(path.read_bytes().replace(b"Tr?ger", "Träger".encode("cp1252")))
    assert total(nl.read_domain(COMM, path, interior="Träger")) == pytest.approx(expected)


def test_collar_in_no_group_and_several_interior_groups(tmp_path, expected):
    path = save(tmp_path / "a.msh", groups=[(4, "Omega", [1])], SaveAll=1)
    assert total(nl.read_domain(COMM, str(path), interior=[4])) == pytest.approx(
        expected, rel=1e-11
    )
    both = nl.read_domain(COMM, save(tmp_path / "b.msh"), interior=["Omega", 9])
    assert integral(1 * both.dx) == pytest.approx(2.25)


def test_groups_that_share_one_entity(tmp_path):
    # Converters write format 2.2 like this.
    nodes = "".join(f"{10 * i + 10} {i / 4} 0 0\n" for i in range(5))
    cells = "".join(
        f"{i + 1} 1 2 {1 + (i in (0, 3))} 0 {10 * i + 10} {10 * i + 20}\n" for i in range(4)
    )
    path = tmp_path / "bar.msh"
    path.write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n{nodes}$EndNodes\n"
        f"$Elements\n4\n{cells}$EndElements\n"
    )
    domain = nl.read_domain(COMM, path, interior=1)
    assert domain.mesh.geometry.dim == 1 and integral(1 * domain.dx) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("cell", "dim", "subdivision"),
    [("quadrilateral", 2, 1), ("tetrahedron", 3, 0), ("hexahedron", 3, 2)],
)
def test_other_cell_types(tmp_path, cell, dim, subdivision):
    path = save(tmp_path / "cells.msh", dim, SubdivisionAlgorithm=subdivision)
    domain = nl.read_domain(COMM, path, interior="Omega")
    assert domain.mesh.topology.cell_name() == cell and integral(1 * domain.dx) == pytest.approx(1)
    assert patch_error(domain, 0.1) < 0.02


@pytest.mark.parametrize(
    ("options", "message"), [({"ElementOrder": 2}, "second order"), ({"recombine": [1]}, "split")]
)
def test_cells_that_are_converted_keep_their_groups(tmp_path, options, message):
    with pytest.warns(UserWarning, match=message):
        domain = nl.read_domain(COMM, save(tmp_path / "a.msh", **options), interior="Omega")
    assert domain.groups == {"Omega": 4, "collar": 9, "side": 4}
    assert integral(1 * domain.dx) == pytest.approx(1)


def cut(path, fraction, **options):
    content = save(path, **options).read_bytes()
    path.write_bytes(content[: int(fraction * len(content))])


def drop_a_line(path):
    content = save(path, MshFileVersion=2.2).read_text()
    path.write_text(re.sub(r"\n20 [^\n]*", "", content, count=1))


@pytest.mark.parametrize(
    ("write", "error", "message"),
    [
        (lambda path: None, FileNotFoundError, "does not exist"),
        (lambda path: path.write_text(""), ValueError, "empty"),
        (lambda path: cut(path, 0.7), ValueError, "cut off"),
        (lambda path: cut(path, 0.9, Binary=1), ValueError, "cut off"),
        (lambda path: cut(path, 0.0005, MshFileVersion=2.2), ValueError, "cut off"),
        (drop_a_line, ValueError, "Cannot read .* Gmsh"),
        (lambda path: save(path, groups=[]), ValueError, "no physical groups"),
        (lambda path: save(path, groups=[], MshFileVersion=2.2), ValueError, "no physical groups"),
        (lambda path: save(path, groups=[(1, "a", [1]), (2, "", [2])]), ValueError, "1 'a', 2"),
        (
            lambda path: save(path, groups=[(1, "OMEGA", [1]), (2, "omega", [2])]),
            ValueError,
            "ambig",
        ),
    ],
)
def test_refusals(tmp_path, write, error, message):
    write(tmp_path / "bad.msh")
    with pytest.raises(error, match=message):
        nl.read_domain(COMM, tmp_path / "bad.msh", interior="Omega")


def test_no_script_is_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "trace"}";\n'
    (tmp_path / "script.msh").write_text(script)
    with pytest.raises(ValueError, match="not a Gmsh mesh"):
        nl.read_domain(COMM, tmp_path / "script.msh", interior=1)
    (tmp_path / "good.msh.opt").write_text(script)
    nl.read_domain(COMM, save(tmp_path / "good.msh"), interior=4)
    assert not (tmp_path / "trace").exists()


def test_thin_collar_warns(tmp_path):
    domain = nl.read_domain(COMM, save(tmp_path / "mesh.msh"), interior=4)
    with pytest.warns(nl.CollarWarning):
        solve(domain, nl.ConstantKernel(0.4), 1.0, 0.0)


@pytest.mark.parametrize(
    ("path", "horizon", "size", "measure"),
    [
        (GEOMETRY / "l_shape.geo", 0.12, 0.06, 0.75),
        (GEOMETRY / "two_discs.geo", 0.1, 0.05, np.pi / 4),
        (ROOT / "demos/plate_with_holes.geo", 0.08, 0.05, 1.63),
        (GEOMETRY / "bore.geo", 0.22, 0.2, 0.5 - 0.02 * np.pi),
    ],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_patch_test_with_a_grown_collar(path, horizon, size, measure):
    domain = nl.mesh_domain(COMM, path, horizon, size)
    assert integral(1 * domain.dx) == pytest.approx(measure, rel=0.03)
    inner = 2 if domain.mesh.topology.dim == 3 else 4
    assert patch_error(domain, horizon, quadrature=nl.Quadrature("exact", inner)) < 1e-11
    V = space(domain.mesh, vector=True)
    assert patch_error(domain, horizon, V, quadrature=nl.Quadrature("exact", inner)) < 1e-10


@pytest.mark.parametrize("norm", [2, math.inf])
def test_collar_is_wide_enough_and_little_wider(norm):
    horizon, size = 0.3, 0.04
    domain = nl.mesh_domain(COMM, GEOMETRY / "l_shape.geo", horizon, size, norm=norm)
    a = nl.diffusion(space(domain.mesh), nl.ConstantKernel(horizon, norm=norm))
    nl.assemble_matrix(a, [nl.volume_constraint(0.0, a.function_space, domain)])  # No warning.
    x = domain.mesh.geometry.x[:, :2]
    distances = [
        np.linalg.norm(x - np.clip(x, 0, arm), norm, axis=1) for arm in ([1, 0.5], [0.5, 1])
    ]
    assert np.minimum(*distances).max() < horizon + 2.5 * size  # The last cell sticks out.


def test_material_groups_become_cell_tags():
    domain = nl.mesh_domain(COMM, GEOMETRY / "two_discs.geo", 0.1, 0.05)
    assert domain.interior == (3, 7)
    assert integral(1 * domain.dx(7)) == pytest.approx(0.09 * np.pi, rel=0.01)


@pytest.mark.parametrize("suffix", [".step", ".brep"])
def test_cad_file_with_a_cavity_and_touching_solids(tmp_path, suffix):
    with session() as model:
        model.occ.cut(
            [(3, model.occ.addBox(0, 0, 0, 9, 9, 9))], [(3, model.occ.addBox(3, 3, 3, 3, 3, 3))]
        )
        model.occ.addBox(9, 2, 2, 4, 4, 4)
        model.occ.synchronize()
        gmsh.write(str(tmp_path / f"part{suffix}"))
    domain = nl.mesh_domain(COMM, tmp_path / f"part{suffix}", 2.0, 3.0)
    assert integral(1 * domain.dx) == pytest.approx(9**3 - 3**3 + 4**3)
    assert patch_error(domain, 2.0, quadrature=nl.Quadrature("exact", 2)) < 1e-10


def state(model):
    names = ["Mesh.MeshSizeMax", "Mesh.ElementOrder", "Mesh.MeshSizeFromPoints", "General.Terminal"]
    tags, x, _ = model.mesh.getNodes()
    return (
        [model.list(), model.getCurrent(), model.getFileName(), model.getEntities()],
        [model.occ.getEntities(), model.getPhysicalGroups()],
        [gmsh.option.getNumber(name) for name in names],
        [tags.tolist(), x.tolist(), [nodes.tolist() for nodes in model.mesh.getElements()[2]]],
    )


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("gap", [0, 0.1, 300])
def test_live_model_is_left_as_it_was(tmp_path, gap, meshed):
    with session() as model:
        model.add("mine")
        left = model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.addRectangle(1 + gap, 0.3 + gap, 0, 0.5, 0.5)
        model.occ.synchronize()
        model.addPhysicalGroup(2, [left], 5, "left")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        if meshed:
            model.mesh.generate(2)
        before = state(model)
        domain = nl.mesh_domain(COMM, model, 0.2, 0.1)
        nl.mesh_domain(COMM, GEOMETRY / "l_shape.geo", 0.2, 0.1)
        assert state(model) == before
    assert domain.interior == (5, 6) and integral(1 * domain.dx(6)) == pytest.approx(0.25)
    assert patch_error(domain, 0.2, quadrature=EXACT) < 1e-10


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("typo.geo", "Point(1) = {0, 0;", "syntax error"),
        ("empty.geo", "", "no surface or volume"),
        ("exit.geo", "Exit;", "Gmsh stopped"),
        ("huge.geo", 'SetFactory("OpenCASCADE"); Box(1) = {0,0,0,500,500,500};', "units"),
        ("bad.step", "not a CAD file", "Cannot mesh"),
        ("mesh.msh", "$MeshFormat", "read_domain"),
        (
            "quads.geo",
            (GEOMETRY / "l_shape.geo").read_text() + "Recombine Surface{1};",
            "quadri|mixed",
        ),
        (
            "shell.geo",
            'SetFactory("OpenCASCADE"); Sphere(1) = {0,0,0,1}; Delete{Volume{1};}',
            "surface in 3D",
        ),
    ],
)
def test_bad_geometry(tmp_path, name, text, message):
    (tmp_path / name).write_text(text + "\n")
    with pytest.raises(ValueError, match=message):
        nl.mesh_domain(COMM, tmp_path / name, 0.2, 0.2)


@pytest.mark.lengthy
def test_second_order_on_unstructured_triangles(tmp_path):
    path = tmp_path / "square.geo"
    path.write_text('SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n')
    errors = [
        sine_error(
            nl.mesh_domain(COMM, path, 2 / n, 1 / n), nl.ConstantKernel(2 / n), quadrature=EXACT
        )
        for n in (16, 32, 64)
    ]
    assert (rates(errors) > 1.9).all()
