"""Every group arrives whole, whatever its format, its dimension and its overlaps."""

import itertools
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, integral

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.domain.reading import _READERS, formats, tagged_mesh

meshio = pytest.importorskip("meshio")
pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
from grouped_files import KINDS, Grouped  # noqa: E402

SUFFIXES = [".inp", ".exo", ".msh", ".med", ".unv", ".bdf", ".k", ".cdb"]


def middles(msh, dim, entities):
    msh.topology.create_connectivity(dim, msh.topology.dim)
    return mesh.compute_midpoints(msh, dim, np.asarray(entities, np.int32))


def keys(x):
    return np.rint(24 * x).astype(int) @ [1, 1000, 1000_000]


def assert_members(domain, name, expected):
    """Given their middles. Each rank has to have all that it holds, ghosts too."""
    topology = domain.mesh.topology
    for dim, found, x in zip(
        (topology.dim, topology.dim - 1, 0), domain.members(name), expected, strict=True
    ):
        own = topology.index_map(dim)
        held = keys(middles(domain.mesh, dim, range(own.size_local + own.num_ghosts)))
        assert (
            found.dtype == np.int32
            and found.tolist() == np.flatnonzero(np.isin(held, keys(x))).tolist()
        )
        assert COMM.allreduce(int((found < own.size_local).sum())) == len(x)


def sizes(domain, name):
    """Of its cells, facets and vertices, as they are printed."""
    (line,) = (line for line in str(domain).split("\n") if line.startswith(f"{name} "))
    return [int(word) for word in line.split()[-3:]]


@pytest.mark.validation
@pytest.mark.parametrize(("seed", "suffix"), list(enumerate(SUFFIXES)))
@pytest.mark.parametrize("cell", KINDS)
def test_random_groups_that_overlap(tmp_path, cell, seed, suffix):
    box = Grouped(cell, seed)
    expected = box.write(tmp_path / f"box{suffix}")
    domain = nl.read_domain(COMM, tmp_path / f"box{suffix}")
    assert integral(1 * domain.dx) == pytest.approx(12 * (box.dim - 1))
    for name, (cells, facets, vertices) in expected.items():
        x = [box.points[nodes].mean(axis=1) for nodes in (cells, facets, vertices[:, None])]
        assert_members(domain, name, x)
        assert sizes(domain, name) == list(map(len, x))
    if suffix in (".inp", ".k", ".cdb", ".bdf", ".exo"):  # No set takes a cell from its material.
        x = middles(domain.mesh, box.dim, domain.cell_tags.indices)
        assert (domain.cell_tags.values == 1 + (x[:, 0] > 1)).all()


@pytest.mark.validation
def test_measures_cover_whole_groups_once(tmp_path):
    box = Grouped("quadrilateral", 1)
    box.write(tmp_path / "box.msh")
    domain = nl.read_domain(COMM, tmp_path / "box.msh")
    groups = domain.groups
    for measure, sets in [(domain.dx, box.cell_sets), (domain.ds, box.facet_sets)]:
        first, second, _ = sets
        assert len(np.intersect1d(sets[first], sets[second])) > 0
        assert integral(1 * measure(degree=1)(groups[first])) == pytest.approx(len(sets[first]))
        assert integral(1 * measure(2)) == pytest.approx(len(sets[second]))
        both = measure((groups[first], groups[second]))
        assert integral(1 * both) == pytest.approx(len(np.union1d(sets[first], sets[second])))
    # A measure of the user's own, on the same tags, can stand in the same form.
    own = ufl.Measure("dx", domain.mesh, subdomain_data=domain.cell_tags)
    assert integral(1 * domain.dx(groups["C0"]) + 1 * own) == pytest.approx(
        len(box.cell_sets["C0"]) + 12
    )

    with pytest.warns(UserWarning, match=r"members\('ONE'\).vertices"):
        domain.ds(groups["ONE"])
    with pytest.raises(KeyError, match=r"Choose from .*C0"):
        domain.members("c0")


GEOMETRY = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Point(20) = {0.5, 0.5, 0.5}; Point{20} In Volume{1};
Point(21) = {3, 3, 3};
Physical Point("middle", 1) = {20}; Physical Point("astray", 2) = {21};
Physical Curve(1) = {1};
Physical Surface("left", 1) = {1}; Physical Surface("skin", 2) = {1:6};
Physical Volume("skin", 7) = {1};
"""


@pytest.mark.parametrize("horizon", [None, 0.3])
def test_points_and_curves_of_a_geometry(tmp_path, horizon):
    (tmp_path / "cube.geo").write_text(GEOMETRY)
    domain = nl.mesh_domain(COMM, tmp_path / "cube.geo", horizon, 0.5)
    nothing = np.empty((0, 3))
    assert_members(domain, "middle", [nothing, nothing, np.full((1, 3), 0.5)])
    assert_members(domain, "curve_1", [nothing, nothing, np.outer([0, 0.5, 1], [0, 0, 1])])
    x = middles(domain.mesh, 2, domain.members("skin").facets)
    assert (abs(x - 0.5).max(axis=1) > 0.499).all() and sizes(domain, "skin")[1] > 5 * sizes(
        domain, "left"
    )[1]
    assert integral(1 * domain.dx(domain.groups["skin"])) == pytest.approx(1)
    if horizon is None:
        assert integral(1 * domain.ds(domain.groups["skin"])) == pytest.approx(6)
    else:
        with pytest.warns(UserWarning, match="between cells"):
            domain.ds(domain.groups["skin"])
    with pytest.warns(UserWarning, match="1 nodes that are in no cell"):
        assert len(domain.members("astray").vertices) == 0
    assert re.search(r"tetrahedron cells.* in \[.*\] x \[.*\] x \[", str(domain))


def test_groups_of_a_domain_made_by_hand():
    box = nl.create_box(COMM, [(0, 0), (1, 1)], 2, 0.5, mesh.CellType.quadrilateral)
    domain = nl.Domain(box.mesh, box.cell_tags, groups={"inner": 1})
    grid = [np.array([(x, y, 0) for x in own for y in own]) for own in ([0.25, 0.75], [0, 0.5, 1])]
    assert_members(domain, "inner", [grid[0], np.empty((0, 3)), grid[1]])
    if COMM.rank == 0:  # It needs no other rank.
        assert str(domain).startswith(
            "16 quadrilateral cells, 12 of them in the collar, and 25 vertices, in [-0.5, 1.5] x"
        )


@pytest.mark.parametrize("seed", range(3))
def test_mixed_cells_become_conforming_tetrahedra(tmp_path, seed):
    """Cubes that are whole, or in prisms, pyramids or tetrahedra, with nodes in a random order."""
    random = np.random.default_rng(seed)
    box = Grouped("hexahedron", seed)
    points = list(box.points)
    blocks = {"hexahedron": [], "wedge": [], "pyramid": [], "tetra": []}
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    for cube, kind in zip(box.cells, random.integers(0, 3, len(box.cells)), strict=True):
        if box.points[cube, 0].max() == 1:  # Prisms stand on prisms alone.
            blocks["wedge"] += [cube[[0, 1, 2, 4, 5, 6]], cube[[0, 2, 3, 4, 6, 7]]]
        elif kind == 0:
            blocks["hexahedron"].append(cube)
        else:
            points.append(box.points[cube].mean(axis=0))
            for side, face in enumerate(cube[faces]):
                if kind == 2 and side in (0, 2, 5):  # Their diagonals are not the ones chosen.
                    blocks["tetra"] += [
                        [*face[half], len(points) - 1] for half in ([0, 1, 2], [0, 2, 3])
                    ]
                else:
                    blocks["pyramid"].append([*face, len(points) - 1])
    order = random.permutation(len(points))
    shuffled = [(name, np.argsort(order)[np.array(rows)]) for name, rows in blocks.items()]
    data = {"material": [np.full(len(rows), n) for n, (_, rows) in enumerate(shuffled, 1)]}
    meshio.Mesh(np.array(points)[order], shuffled, cell_data=data).write(tmp_path / "mixed.vtu")
    with pytest.warns(UserWarning, match="split into tetrahedra"):
        domain = nl.read_domain(COMM, tmp_path / "mixed.vtu")
    volumes = [integral(1 * domain.dx(n)) for n in (1, 2, 3, 4)]
    assert volumes == pytest.approx(
        [len(r) / n for r, n in zip(blocks.values(), (1, 2, 6, 12), strict=True)]
    )
    assert integral(1 * domain.ds) == pytest.approx(52)  # No face is left open inside.


NODES = """*Node
1, 0, 0
2, 1, 0
3, 2, 0
4, 0, 1
5, 1, 1
6, 2, 1
"""
SQUARES = "1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
USER = "*User element, type=U1, nodes=4, coordinates=3\n1, 2\n*Element, type=U1, elset=A\n"
PLATE = f"{NODES}*Element, type=CPS4, elset=A\n{SQUARES}"
GLUED = f"{NODES}7, 1, 0\n8, 1, 1\n*Element, type=CPS4, elset=A\n1, 1, 2, 5, 4\n2, 7, 3, 6, 8\n"


@pytest.mark.parametrize(
    ("deck", "warning", "expected"),
    [
        (NODES + USER + SQUARES, None, {}),
        (
            f"{NODES}{USER}{SQUARES}*Element, type=CPS4, elset=B\n11, 1, 2, 5, 4\n",
            None,
            {"B": [1, 0, 4]},
        ),
        (f"*Assembly\n*Instance, name=I, part=P\n{PLATE}*End Instance\n*End Assembly\n", None, {}),
        (f"{GLUED}*Element, type=COH2D4, elset=B\n3, 5, 2, 7, 8\n", "cohesive", {"B": [0, 1, 2]}),
        (f"{GLUED}{USER[:-2]}B\n3, 5, 2, 7, 8\n", "cohesive", {"B": [0, 1, 2]}),
        (PLATE.replace("CPS4", "CAX4R"), "axisymmetric", {}),
        (f"{PLATE}*Tie, name=T\nA, A\n", "ties .*Tie in line", {}),
        (f"{PLATE}*Surface, name=B\nA,\n", None, {"B": [0, 6, 6]}),
        (f"{PLATE}*Surface, name=B, type=NODE\n1, 1.\n4, 1.\n", None, {"B": [0, 1, 2]}),
        (f"{PLATE}*Nset, nset=B, generate\n1, 999999999999, 3\n", None, {"B": [0, 1, 2]}),
        (f"{PLATE}*Nset, nset=B\n1, 77\n", "node 77", {"B": [0, 0, 1]}),
        (f"{PLATE}*Nset, nset=B\n1, 4\n*Elset, elset=B\n1\n", None, {"B": [1, 1, 2]}),
        (f"{PLATE}*Elastic\n2e5, 0.3", "last number may be cut off", {}),
    ],
    ids=itertools.count(),
)
def test_decks_of_fracture_research(tmp_path, deck, warning, expected):
    (tmp_path / "a.inp").write_text(deck)
    with pytest.warns(UserWarning, match=warning) if warning else np.errstate():
        domain = nl.read_domain(COMM, tmp_path / "a.inp")
    assert integral(1 * domain.dx) == pytest.approx(2) and integral(1 * domain.ds) == pytest.approx(
        6
    )
    for name, counts in ({"A": [2, 0, 6]} | expected).items():
        assert sizes(domain, name) == counts


def test_an_instance_of_a_missing_part_names_it(tmp_path):
    (tmp_path / "a.inp").write_text(
        "*Assembly\n*Instance, name=I, part=Lid\n*End Instance\n*End Assembly\n"
    )
    with pytest.raises(ValueError, match="part 'Lid'") as error:
        nl.read_domain(COMM, tmp_path / "a.inp")
    assert "cut off" not in str(error.value)


MEDIT = """# Stütze
MeshVersionFormatted 1
Dimension 2
Vertices 6
0 0 7 1 0 0 2 0 0 0 1 0 1 1 0 2.000000001 1 0
Edges
1
1 4 1
Quadrilaterals
2
1 2 5 4 1
2 3 6 5 2
End
"""


def test_medit(tmp_path):
    (tmp_path / "a.mesh").write_text(MEDIT)
    domain = nl.read_domain(COMM, tmp_path / "a.mesh", interior="surface_2")
    assert integral(1 * domain.dx) == pytest.approx(1 + 5e-10, rel=1e-12)
    assert [sizes(domain, name) for name in ("curve_1", "vertices_7")] == [[0, 1, 2], [0, 0, 1]]


@pytest.mark.parametrize(
    ("encoding", "newline"), [("cp1252", "\r\n"), ("utf-16", "\r"), ("utf-16-le", "\n")]
)
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    box = Grouped("quadrilateral", 0)
    box.cell_sets["Träger"] = np.array([0, 1])
    geometry = '// A plate.\nInclude "plate.geo";\nPhysical Surface("Träger") = {1};\n'
    (tmp_path / "plate.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};\n'
    )
    for path in (tmp_path / f"a{suffix}" for suffix in (".inp", ".k", ".unv", ".msh", ".geo")):
        path.write_text(geometry, "utf-8") if path.suffix == ".geo" else box.write(path)
        path.write_text(path.read_text("utf-8").rstrip(), encoding, newline=newline)
        domain = (
            nl.mesh_domain(COMM, path, None, 1)
            if path.suffix == ".geo"
            else nl.read_domain(COMM, path)
        )
        V = fem.functionspace(domain.mesh, ("DG", 0))
        areas = fem.assemble_vector(fem.form(ufl.TestFunction(V) * ufl.dx)).array
        assert COMM.allreduce(areas[domain.members("Träger").cells].sum()) == pytest.approx(2)


def garbled(content, random):
    """The content with one fault, and whether that fault is sure to show."""
    place = random.integers(len(content))
    rows = content.split(b"\n")
    row = random.integers(len(rows))
    match random.integers(6):
        case 0:
            return content[:place], True
        case 1:
            return content[:place] + random.bytes(8) + content[place + 8 :], False
        case 2:
            return b"\n".join(rows[:row] + rows[row + 1 :]), False
        case 3:
            return b"\n".join([*rows[:row], rows[random.integers(len(rows))], *rows[row:]]), False
        case 4:
            junk = random.choice(
                [b"9" * 30, b"-1", b"0", b"nan", b"1e999", b",", b"*", b"999999999"]
            )
            return content[:place] + junk + content[place + 1 :], False
    digit = random.choice([found.start() for found in re.finditer(rb"\d\.\d", content)])
    return content[:digit] + b"?" + content[digit + 1 :], True


@pytest.mark.validation
@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".inp", ".unv", ".bdf", ".k", ".cdb"])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_damaged_files_give_the_mesh_a_warning_or_a_clear_error(tmp_path, cell, suffix):
    path = tmp_path / f"box{suffix}"
    box = Grouped(cell, 0)
    box.write(path)
    whole = path.read_bytes()
    random = np.random.default_rng(0)
    refusals = 0
    for _ in range(200):
        content, must_show = garbled(whole, random)
        path.write_bytes(content)
        try:
            tagged = tagged_mesh(_READERS[formats.mesh_format(path)](path))
        except ValueError as error:
            # One of ours, which is whole sentences, and not one of NumPy's or Python's.
            assert re.fullmatch(r"(?s)[A-Z*].* .*\.", str(error)), content
            refusals += 1
            continue
        if must_show and not tagged.notes:
            x = np.pad(tagged.points, [(0, 0), (0, 3 - box.dim)])[tagged.cells.nodes]
            assert sorted(keys(x.mean(axis=1))) == sorted(keys(box.points[box.cells].mean(axis=1)))
    assert refusals > 50


@pytest.mark.serial
def test_a_damaged_ansys_archive(tmp_path):
    path = tmp_path / "box.cdb"
    Grouped("hexahedron", 0).write(path)
    whole = path.read_bytes()
    for content in (whole[:1000], whole[:8000], whole[:-30], whole.replace(b"ET,1", b"ET,2")):
        path.write_bytes(content)
        with pytest.raises((ValueError, UserWarning), match=r"cut off|no ET line"):
            nl.read_domain(MPI.COMM_SELF, path)
