"""Every mesh format, with its groups. Each rank writes its own copy, and rank 0's is read."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from helpers import COMM, DIRECT, integral, patch_error, run, space

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.domain.process import run_apart

meshio = pytest.importorskip("meshio")
pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
from mesh_files import KINDS, NAMES, SUFFIXES, Bar  # noqa: E402


def figures(domain, numbers):
    """The groups' measures, and a solution that depends on where each group is."""
    V, dim = space(domain.mesh), domain.mesh.topology.dim
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    steel, rubber, wall, load = (numbers[name] for name in NAMES)
    a = nl.diffusion(V, nl.ConstantKernel(0.6), free_boundary=True)
    a += ufl.dot(ufl.grad(u), ufl.grad(v)) * domain.dx + u * v * domain.dx(rubber)
    dofs = fem.locate_dofs_topological(V, dim - 1, domain.facet_tags.find(wall))
    bcs = [fem.dirichletbc(1.0, dofs, V)]
    uh = nl.LinearProblem(a, v * domain.ds(load), bcs=bcs, petsc_options=DIRECT).solve()
    measures = domain.dx(steel), domain.dx(rubber), domain.ds(wall), domain.ds(load)
    return [integral(1 * measure) for measure in measures], integral(uh**2 * domain.dx)


@pytest.mark.validation
@pytest.mark.parametrize("cell", KINDS)
@pytest.mark.two_ranks
def test_every_format_gives_the_same_groups_and_solution(tmp_path, cell):
    bar, totals = Bar(cell), []
    others = [(".xdmf", {"encoding": "ASCII"}), (".exo", {"format": "NETCDF3_CLASSIC"})]
    others += [(suffix, {"binary": False}) for suffix in (".vtk", ".vtu")]
    for suffix, options in [(suffix, {}) for suffix in SUFFIXES] + others * (cell == "triangle"):
        domain = nl.read_domain(COMM, bar.write(tmp_path / f"bar{suffix}", **options))
        assert domain.groups == ({} if suffix in (".vtk", ".vtu") else NAMES)
        assert domain.interior == (1, 2) and domain.mesh.geometry.dim == bar.dim
        measures, total = figures(domain, NAMES)
        assert measures == pytest.approx([1, 2, 1, 3], rel=1e-12)
        totals.append(total)
    assert totals == pytest.approx([totals[0]] * len(totals), rel=1e-10)


@pytest.mark.validation
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_empty_cut_off_and_mislabelled_files(tmp_path, suffix):
    bar = Bar("triangle")
    path = bar.write(tmp_path / f"bar{suffix}")
    whole = path.read_bytes()
    if suffix != ".xdmf":  # Its data file would be left behind.
        other = path.with_suffix(".inp" if suffix == ".exo" else ".exo")
        other.write_bytes(whole)
        assert str(nl.read_domain(COMM, other)) == str(nl.read_domain(COMM, path))
    cases = [(b"", "empty"), (b"solid part\n facet normal 0 0 1\n", "in spite of its name")]
    cases += [(whole[: int(share * len(whole))].rstrip(), "cut off") for share in (0.3, 0.6, 0.9)]
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises((ValueError, UserWarning), match=message):
            nl.read_domain(COMM, path)


def test_xdmf_whose_data_file_is_damaged_or_gone(tmp_path):
    path = Bar("triangle").write(tmp_path / "bar.xdmf")
    data = path.with_suffix(".h5")
    data.write_bytes(data.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        nl.read_domain(COMM, path)
    data.unlink()
    with pytest.raises(ValueError, match=r"bar\.h5' does not exist"):
        nl.read_domain(COMM, path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.stl", "STL.*STEP"),
        ("a.vol", "Netgen.*meshio convert"),
        ("a.bdf", "not a Nastran mesh"),
        ("a.txt", "meshfree"),
        ("a.abc", "unknown"),
    ],
)
def test_other_formats_get_one_way_forward(tmp_path, name, message):
    (tmp_path / name).write_text("1 2 3\n")
    with pytest.raises(ValueError, match=message):
        nl.read_domain(COMM, tmp_path / name)
    with pytest.raises(ValueError, match=message):
        nl.mesh_domain(COMM, tmp_path / name, None, 1)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = Bar("triangle").write(tmp_path / "bar.vtu")
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ImportError, match="'meshio' extra"):
        nl.read_domain(COMM, path)


@pytest.mark.validation
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_what_dolfinx_and_meshio_write_by_themselves(tmp_path, cell):
    bar = Bar(cell)
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(bar.mesh)
    domain = nl.read_domain(COMM, next(tmp_path.glob("*.vtu")))
    assert integral(1 * domain.dx) == pytest.approx(3)
    sets = {name: [np.flatnonzero(bar.tags == NAMES[name])] for name in ("steel", "rubber")}
    for suffix, interior in {".vtu": "rubber", ".inp": "rubber", ".xdmf": 2, ".exo": None}.items():
        whole, path = (
            meshio.Mesh(bar.points, [(KINDS[cell][0], bar.cells)]),
            tmp_path / f"b{suffix}",
        )
        if suffix == ".xdmf":
            whole.cell_data = {"name_to_read": [bar.tags]}
        elif suffix != ".exo":
            whole.cell_sets = sets
        run_apart("meshio", meshio.write, path, whole)  # Its HDF5 clashes with DOLFINx's.
        domain = nl.read_domain(COMM, path, interior=interior)
        assert integral(1 * domain.dx) == pytest.approx(2 if interior else 3)


@pytest.mark.validation
@pytest.mark.serial
def test_a_compressed_xdmf_file_from_meshio(tmp_path):
    # HDF5 leaves tiny arrays as they are, so this mesh is larger.
    square, path = mesh.create_unit_square(MPI.COMM_SELF, 30, 30), tmp_path / "square.xdmf"
    points, cells = square.geometry.x[:, :2].copy(), np.array(square.geometry.dofmaps[0])
    tags = 1 + (points[cells, 0].mean(axis=1) > 0.2)
    whole = meshio.Mesh(points, [("triangle", cells)], cell_data={"name_to_read": [tags]})
    run_apart("meshio", meshio.write, path, whole)
    assert path.with_suffix(".h5").stat().st_size < points.nbytes + cells.nbytes + tags.nbytes
    # Importing netCDF4 has lent this process a filter that a user's does not have.
    script = f"""from mpi4py import MPI; import dolfinx_nonlocal as nl
print(len(nl.read_domain(MPI.COMM_WORLD, {str(path)!r}, interior=2).collar_cells))"""
    assert run("-c", script, env={"HDF5_PLUGIN_PATH": str(tmp_path)}).stdout.split() == ["360"]


SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0], [1, 0.5], [0.5, 0.5], [2, 0], [1.4, 0.2]]


@pytest.mark.parametrize(
    ("blocks", "message", "area"),
    [
        ([("triangle6", [[0, 1, 2, 4, 5, 6]])], "second order", 0.5),
        ([("triangle", [[0, 1, 2]]), ("quad", [[1, 7, 8, 2]])], "split into triangles", 0.8),
        ([("quad", [[0, 1, 2, 3], [1, 7, 2, 2]])], "split into triangles", 1.5),
    ],
)
def test_cells_that_are_converted(tmp_path, blocks, message, area):
    meshio.Mesh(np.pad(SQUARE, [(0, 0), (0, 1)]), blocks).write(tmp_path / "a.vtu")
    with pytest.warns(UserWarning, match=message):
        domain = nl.read_domain(COMM, tmp_path / "a.vtu")
    assert domain.mesh.topology.cell_name() == "triangle"
    assert integral(1 * domain.dx) == pytest.approx(area)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([("vertex", [[0], [1]])], "meshfree"),
        ([("polygon", [range(5)])], "not supported"),
        ([("tetra", [[0, 1, 2, 2]])], "a node twice"),
        ([("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 6]])], "Three or more"),
        ([("triangle", [[0, 1, 20]])], "lack their nodes"),
    ],
)
def test_cells_that_are_refused(tmp_path, blocks, message):
    meshio.Mesh(np.pad(SQUARE, [(0, 0), (0, 1)]), blocks).write(tmp_path / "a.vtu")
    with pytest.raises(ValueError, match=message):
        nl.read_domain(COMM, tmp_path / "a.vtu")


ASSEMBLY = """*Part, name=Tile
*Include, input=nodes.txt
*Element, type=CPE4
1, 1, 2,
3, 4
*Elset, elset=All
1,
*Nset, nset=All, generate
1, 4, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Near, part=Tile
*End Instance
*Instance, name=Far, part=Tile
5., 0., 0.
5., 0., 0., 5., 0., 1., 90.
*End Instance
*Elset, elset=_Top_S2, internal, instance=Far
1
*Surface, type=ELEMENT, name=Top
_Top_S2, S2
*Nset, nset=Corner, instance=Far
2, 3, 4
*End Assembly
"""


def test_abaqus_instances_and_groups_that_overlap(tmp_path):
    (tmp_path / "nodes.txt").write_text("*Node\n1, 0, 0\n2, 2., 0\n*Node\n3, 2, 1\n4, 0, 1.D0\n")
    (tmp_path / "tiles.inp").write_text(ASSEMBLY)
    domain = nl.read_domain(COMM, tmp_path / "tiles.inp", interior="far.all")
    x = ufl.SpatialCoordinate(domain.mesh)
    assert set(domain.groups) == {"Near.All", "Far.All", "Top", "Corner"}
    assert integral(x[0] * domain.dx) == pytest.approx(2 * 4.5)
    assert integral(x[1] * domain.ds(domain.groups["Top"])) == pytest.approx(2)
    assert integral(1 * domain.ds(domain.groups["Corner"])) == pytest.approx(3)
    with pytest.warns(UserWarning, match="'Corner' shares facets"):
        domain.facet_tags.find(domain.groups["Corner"])
    with pytest.raises(KeyError, match=r"Choose from .*Top"):
        domain.groups["top"]


@pytest.mark.validation
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_collar_is_grown_on_request(tmp_path, cell):
    domain = nl.read_domain(COMM, Bar(cell).write(tmp_path / "bar.exo"), horizon=0.4)
    assert domain.interior == (1, 2) and integral(1 * domain.dx) == pytest.approx(3)
    wall = ufl.dS(domain.groups["wall"], domain=domain.mesh, subdomain_data=domain.facet_tags)
    assert integral(1 * wall) == pytest.approx(1)
    assert patch_error(domain, 0.4, quadrature=nl.Quadrature("exact")) < 1e-11
    with pytest.raises(ValueError, match="horizon=None"):
        nl.read_domain(COMM, Bar("quadrilateral").write(tmp_path / "bar.exo"), horizon=0.4)


def test_a_collar_around_bars(tmp_path):
    x = np.outer([0, 0.1, 0.2, 0.4, 0.5, 2, 2.1], [1, 0, 0])
    meshio.Mesh(x, [("line", [[0, 1], [1, 2], [3, 4], [5, 6]])]).write(tmp_path / "a.vtu")
    domain = nl.read_domain(COMM, tmp_path / "a.vtu", horizon=0.25)
    assert integral(1 * ufl.dx(domain.mesh)) == pytest.approx(0.4 + 0.2 + 4 * 0.25)
    assert patch_error(domain, 0.25, quadrature=nl.Quadrature("exact")) < 1e-11
