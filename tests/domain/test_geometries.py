"""What a Gmsh script or a CAD file asks for is honoured, or reported."""

import numpy as np
import pytest
import ufl
from helpers import COMM, integral, largest, patch_error, solve, space

import dolfinx_nonlocal as nl

gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
pytestmark = pytest.mark.validation
from test_gmsh import session  # noqa: E402

SQUARE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};'
CUBE = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};'
NOTCHED = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Point(5) = {0, .5 + w, 0}; Point(6) = {.5, .5, 0}; Point(7) = {0, .5, 0};
For i In {1:7}
  Line(i) = {i, i % 7 + 1};
EndFor
Curve Loop(1) = {1:7}; Plane Surface(1) = {1}; Physical Surface("notched") = {1};"""
EXACT = nl.Quadrature("exact")


@pytest.fixture
def meshed(tmp_path):
    def build(script, horizon=0.2, size=0.1):
        (tmp_path / "part.geo").write_text(script + "\n")
        return nl.mesh_domain(COMM, tmp_path / "part.geo", horizon, size)

    return build


def cell_count(domain):
    return round(integral(1 / ufl.CellVolume(domain.mesh) * domain.dx))


@pytest.mark.parametrize(
    ("request_", "cells"),
    [
        ("Mesh.MeshSizeMax = 0.025;", 3720),
        ("Mesh.MeshSizeFactor = 0.5;", 944),
        ("Mesh 2; RefineMesh;", 984),
    ],
)
def test_finer_meshes_are_honoured(meshed, request_, cells):
    assert cell_count(meshed(SQUARE + request_)) == pytest.approx(cells, rel=0.05)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ("Transfinite Curve{:} = 3; Transfinite Surface{1};", "edges of 0.707"),
        ("Mesh.ScalingFactor = 0.001;", "ScalingFactor"),
        ("Mesh.ElementOrder = 2;", "ElementOrder"),
        ("Mesh.RecombineAll = 1;", "horizon=None"),
        ("Mesh.MeshSizeMin = 0.5;", "MeshSizeMin"),
        ("Rectangle(2) = {0, 0, 0, .5, .5}; Transfinite Curve{1} = 30;", "BooleanFragments"),
    ],
)
def test_the_rest_is_reported(meshed, request_, message):
    with pytest.warns(UserWarning, match=message):
        assert integral(1 * meshed(SQUARE + request_).dx) == pytest.approx(1)


@pytest.mark.parametrize("name", ["parts/ell.geo", "outer.geo"])
@pytest.mark.parametrize("gap", [" ", " /* and */ "], ids=["space", "comment"])
def test_a_last_line_with_no_line_break_is_read_whole(tmp_path, name, gap):
    (tmp_path / "parts").mkdir()
    corner = "Rectangle(2) = {0, 0, 0, .5, .5};"
    cut = "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
    last = f'Physical Surface("ell") = {{3}};{gap}Physical Point("tip") = {{1}};'
    (tmp_path / "parts/square.geo").write_text(SQUARE + "\n")
    (tmp_path / "parts/ell.geo").write_text(f'Include "square.geo";\n{corner}\n{cut}\n{last}')
    (tmp_path / "outer.geo").write_text('// Include "outer.geo";\nInclude "parts/ell.geo";\n')
    domain = nl.mesh_domain(COMM, tmp_path / name, None, 0.2)
    assert integral(1 * domain.dx(domain.groups["ell"])) == pytest.approx(0.75)
    assert "tip" in domain.groups


def test_fields_and_groups_follow_bodies_that_are_joined(meshed):
    domain = meshed(
        SQUARE
        + """Disk(2) = {1, .5, 0, .2}; Physical Curve("rim") = {5}; Physical Curve("right") = {2};
        Field[1] = Distance; Field[1].CurvesList = {5}; Field[1].Sampling = 200;
        Field[2] = MathEval; Field[2].F = "0.01 + F1^2"; Background Field = 2;""",
        None,
    )
    rim, x = (
        domain.groups["rim"],
        domain.mesh.geometry.x[: domain.mesh.geometry.index_map().size_local],
    )
    on_circle = np.abs(np.hypot(x[:, 0] - 1, x[:, 1] - 0.5) - 0.2) < 1e-9
    assert 120 <= COMM.allreduce(on_circle.sum()) <= 130
    assert integral(1 * domain.ds(rim)) == pytest.approx(0.2 * np.pi, rel=1e-3)
    assert integral(1 * domain.ds(domain.groups["right"])) == pytest.approx(0.6)


def test_a_body_that_did_not_mesh_is_named(meshed):
    other = "Point(8) = {2, 0, 0}; Line(8) = {2, 8}; Line(9) = {8, 3}; Curve Loop(2) = {8, 9, -2};"
    with pytest.raises(ValueError, match="Surface 1 'notched' did not mesh"):
        meshed(f"w = 0; {NOTCHED} {other} Plane Surface(2) = {{2}};")


def test_a_thin_slit_costs_no_more_than_a_wide_one(meshed):
    wide, thin = (meshed(f"w = {width}; {NOTCHED}", 0.1, 0.05) for width in (0.05, 1e-6))
    assert COMM.allreduce(len(thin.collar_cells)) < 1.2 * COMM.allreduce(len(wide.collar_cells))
    assert nl.diffusion(space(thin.mesh), nl.ConstantKernel(0.1)).rules[0].inner == 3


@pytest.mark.parametrize("start", [0.3, 0])
def test_a_crack_from_gmshs_plugin(meshed, start):
    script = f"""{SQUARE} Point(10) = {{{start}, .5, 0}}; Point(11) = {{.7, .5, 0}};
        Line(10) = {{10, 11}}; BooleanFragments{{Surface{{1}}; Delete;}}{{Curve{{10}}; Delete;}}
        Physical Surface(1) = {{1}}; Physical Curve("crack", 2) = {{10}};
        Physical Point(3) = {{{"" if start else 10}}}; Mesh 2;
        Plugin(Crack).Dimension = 1; Plugin(Crack).PhysicalGroup = 2;
        Plugin(Crack).OpenBoundaryPhysicalGroup = {0 if start else 3}; Plugin(Crack).Run;"""
    for horizon in (None, 0.2):
        domain = meshed(script, horizon)
        assert integral(1 * domain.ds(domain.groups["crack"])) == pytest.approx(2 * (0.7 - start))
    assert patch_error(domain, 0.2, quadrature=EXACT) < 1e-11


@pytest.mark.parametrize(
    ("script", "cell"),
    [
        (SQUARE + 'Recombine Surface{1}; Physical Curve("side") = {2};', "quadrilateral"),
        (CUBE + 'Mesh.SubdivisionAlgorithm = 2; Physical Surface("side") = {2};', "hexahedron"),
    ],
)
def test_other_cells_without_a_collar(meshed, script, cell):
    domain = meshed(script, None, 0.5)
    assert domain.mesh.topology.cell_name() == cell and len(domain.collar_cells) == 0
    x = ufl.SpatialCoordinate(domain.mesh)
    assert integral(x[0] * domain.ds(domain.groups["side"])) == pytest.approx(1)


def test_a_live_model_keeps_its_fine_mesh_and_touching_hexahedra_are_joined():
    with session() as model:
        model.occ.addBox(0, 0, 0, 1, 1, 1)
        model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        model.mesh.generate(3)
        model.mesh.refine()
        assert cell_count(nl.mesh_domain(COMM, model, None, 0.5)) == len(
            model.mesh.getElements(3)[1][0]
        )
        model.occ.addBox(1, 0, 0, 1, 0.5, 0.5)
        model.occ.synchronize()
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 2)
        domain = nl.mesh_domain(COMM, model, None, 0.5)
    assert domain.mesh.topology.cell_name() == "hexahedron"
    assert integral(1 * domain.ds) == pytest.approx(8)


def write_boxes(path, *boxes):
    with session() as model:
        for corners in boxes:
            model.occ.addBox(*corners)
        model.occ.synchronize()
        gmsh.write(str(path))
    return path


def test_the_solids_of_an_assembly(tmp_path):
    path = write_boxes(tmp_path / "two.step", (0, 0, 0, 2, 2, 2), (2, 0, 0, 1, 1, 1))
    domain = nl.mesh_domain(COMM, path, None, 1)
    assert [integral(1 * domain.dx(n)) for n in domain.groups.values()] == pytest.approx([8, 1])
    faces = [integral(1 * domain.ds(face)) for face in range(1, 13)]
    assert faces == pytest.approx([4, 3, 4, 4, 4, 4, 0, 1, 1, 1, 1, 1])


@pytest.mark.parametrize(
    ("suffix", "written", "metres"),
    [
        (".step", "SI_UNIT(.MILLI.,.METRE.)", "SI_UNIT($,.METRE.)"),
        (".iges", ",2,2HMM,", ",6,1HM ,"),
    ],
)
def test_units(tmp_path, suffix, written, metres):
    path = write_boxes(tmp_path / f"cube{suffix}", (0, 0, 0, 2, 2, 2))
    assert integral(1 * nl.mesh_domain(COMM, path, None, 1).dx) == pytest.approx(8)
    inches = nl.mesh_domain(COMM, path, None, 0.05, unit="inch")
    assert integral(1 * inches.dx) == pytest.approx(8 / 25.4**3)
    path.write_text(path.read_text().replace(written, metres))
    assert integral(1 * nl.mesh_domain(COMM, path, None, 1, unit="m").dx) == pytest.approx(8)
    with pytest.warns(UserWarning, match="unit='m'"):
        assert integral(1 * nl.mesh_domain(COMM, path, None, 1000).dx) == pytest.approx(8e9)
    with pytest.raises(ValueError, match="unit must be"):
        nl.mesh_domain(COMM, path, None, 1, unit="cubit")
    with pytest.raises(ValueError, match="Only STEP"):
        nl.mesh_domain(COMM, "part.geo", None, 1, unit="m")


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "field",
    [
        'Field[1] = MathEval; Field[1].F = "0.0005 + 0.3 * Sqrt((x - .5)^2 + (y - .5)^2)";',
        "Field[1] = Box; Field[1].VIn = .0125; Field[1].XMax = .5; Field[1].YMax = .5;",
    ],
    ids=["tip", "quarter"],
)
def test_local_refinement_is_cheap_and_does_not_oscillate(meshed, field):
    domain = meshed(
        f"{SQUARE} {field} Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;", 0.1, 0.05
    )
    V, kernel = space(domain.mesh), nl.ConstantKernel(0.1)
    assert 7 <= nl.diffusion(V, kernel).rules[0].inner <= 12
    fine = solve(domain, kernel, 1.0, 0.0, V, quadrature=nl.Quadrature("exact", 24)).x.array
    errors = solve(domain, kernel, 1.0, 0.0, V).x.array - fine
    # The solution jumps at the collar, and in the next two cells the local term feels that jump.
    is_inner = np.abs(V.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1) < 0.475
    assert largest(errors * is_inner) < 0.004 * largest(fine)
    assert largest(errors) < 0.02 * largest(fine)


def test_a_warning_asks_only_for_what_fits(meshed, monkeypatch):
    V, kernel = space(meshed(SQUARE, None, 0.05).mesh), nl.ConstantKernel(1.5)
    with pytest.warns(UserWarning, match=r"Raise Quadrature.inner to 3\d"):
        nl.diffusion(V, kernel, quadrature=nl.Quadrature(inner=3))
    monkeypatch.setattr("dolfinx_nonlocal.assembly.sizing.memory_limits", lambda: {"job": 1.5e7})
    with pytest.warns(UserWarning, match="would cost too much"):
        nl.diffusion(V, kernel, quadrature=nl.Quadrature(inner=3))
