"""What a deck may hold besides plain nodes and elements is read, or named."""

import re

import numpy as np
import pytest
from helpers import COMM, integral, run

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.domain.raw import Block, RawMesh
from dolfinx_nonlocal.domain.splitting import cells_of

# A bar of two unit cubes along z.
POINTS = [(x, y, z) for z in (0, 1, 2) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
LOW, HIGH = "1,2,3,4,5,6,7,8", "5,6,7,8,9,10,11,12"


def nodes(layout):
    return "".join(layout.format(i, *map(float, x)) + "\n" for i, x in enumerate(POINTS, 1))


def fixed(*rows, width=9):
    return "".join("".join(n.rjust(width) for n in row.split(",")) + "\n" for row in rows)


def dataset(number, text):
    return f"    -1\n{number:6}\n{text}    -1\n"


NODES = nodes("{},{},{},{}")
DYNA = f"*KEYWORD\n*NODE\n{NODES}*ELEMENT_SOLID\n1,1,{LOW}\n"
MORE = f"*ELEMENT_SOLID\n2,1,{HIGH}\n"
ABAQUS = f"*Node\n{NODES}*Element, type=C3D8\n1,{LOW}\n2,{HIGH}\n"
GRIDS = nodes("GRID,{},,{},{},{}")
FIRST, SECOND = "CHEXA,1,1,1,2,3,4,5,6,+A\n+A,7,8\n", "CHEXA,2,1,5,6,7,8,9,10,\n,11,12\n"
NASTRAN = f"BEGIN BULK\n{GRIDS}{FIRST}{SECOND}"
NBLOCK = "NBLOCK,6,SOLID,12,12\n(1i9,3e20.9e3)\n" + nodes("{:9}{:20}{:20}{:20}") + "-1\n"
ROWS = fixed(f"1,1,1,1,0,0,0,0,8,0,1,{LOW}", f"1,2,1,1,0,0,0,0,8,0,2,{HIGH}")
ANSYS = f"/PREP7\nET,1,185\nET,2,185\n{NBLOCK}EBLOCK,19,SOLID,2,2\n(19i9)\n{ROWS}-1\n"
FLAT_BLOCK = f"EBLOCK,10\n(15i9)\n{fixed('3,3,1,1,0,1,2,3,4')}-1\n"
UNV_NODES = nodes("{} 1 1 11\n{} {} {}")
UNV = dataset(2411, UNV_NODES) + dataset(2412, fixed("1,115,1,1,7,8", LOW, "2,115,1,1,7,8", HIGH))
MEDIT = (
    f"MeshVersionFormatted 2\nDimension 3\nVertices\n12\n{nodes('{1} {2} {3} 0')}Hexahedra\n2\n"
    + fixed(f"{LOW},1", f"{HIGH},-3")
)
SHELLS = "*KEYWORD\n*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,2,0\n6,2,1\n"
ENDS = {".k": "*END\n", ".bdf": "ENDDATA\n", ".cdb": "FINISH\n", ".mesh": "End\n"}

# The suffix, the text, and the other files. Each has the measure 2.
WHOLE = {
    "two includes": (".k", f"{DYNA}*INCLUDE\na\nb\n",
        {"a": "*TITLE\n*END\n*NODE\n1,7,7,7\n", "b": MORE}),
    "a long name": (".k", f"{DYNA}*INCLUDE_PATH\nsub\n*INCLUDE\nmo +\nre\n", {"sub/more": MORE}),
    "text after the end": (".k", f"{DYNA}{MORE}*END\n*NODE\n1,7,7,7\n*PART_MOVE\n"),
    "an element's options": (".k", f"{DYNA}*ELEMENT_SOLID_PERI\n2,1,{HIGH}\n"
        "*ELEMENT_BEAM_PID_ORIENTATION\n1,2,1,2\n\n0.,1.,0.\n2,2,2,3\n1,1\n0.,1.,0.\n"),
    "blank lines": (".k",
        f"{SHELLS}*ELEMENT_SHELL_BETA_OFFSET\n1,1,1,2,3,4\n\n.5\n2,1,2,5,6,3\n\n\n"),
    "loads and materials": (".k",
        f"{DYNA}{MORE}*MAT_ELASTIC\n&rho\n*CONTACT_AUTOMATIC_GENERAL\n?\n"),
    "a second bulk": (".bdf", f"BEGIN BULK\n{GRIDS}{FIRST}  INCLUDE 'mo\n  re'\n",
        {"more": f"BEGIN BULK\n{SECOND}"}),
    "a missing alter": (".bdf", f"SOL 101\nINCLUDE 'gone.v2001'\nCEND\n{NASTRAN}"),
    "no bulk": (".bdf", f"PSOLID,1,1\n{GRIDS}{FIRST.replace('+A', '+,', 1)}{SECOND}"),
    "odd cards": (".bdf",
        f"{NASTRAN}DEQATN  1       F(A,B)=\nA+B*(2,3)\nPLOAD4,1,1,\n2\n=,*1,==\n"),
    "a card that goes on": (".bdf", f"{GRIDS}{FIRST}CHEXA,2,1,5,6,7,\n8,9,10,11,12\n"),
    "a node twice in one place": (".bdf", f"{NASTRAN}GRID,12,,0.,1.,2.\n"),
    "a cylindrical system": (".bdf", NASTRAN.replace("GRID,12,,0.0,1.0,2.0", "GRID,12,4,1.,90.,1.")
        + "CORD2C,4,,0.,0.,1.,0.,0.,5.\n,3.,0.,1.\n"),
    "new types by name": (".cdb", ":NEUTRAL\n" + ANSYS.replace("ET,2,185", "et,2,SOLID225")),
    "a compact block": (".cdb", f"/prep7\n*set,tid,4\net,tid,185\n{NBLOCK}MAT,1 $ TYPE,tid\n"
        f"eblock,9,compact,,2\n(9i9)\n{fixed(f'1,{LOW}', f'2,{HIGH}')}-1\n"),
    "elements for meshing": (".cdb", f"{ANSYS}ET,3,200\n{FLAT_BLOCK}"),
    "a pilot node": (".cdb", f"{ANSYS}pilot=13\nn,pilot,0,0,3\net,3,170\ntype,3\nen,3,pilot\n"),
    "those alone": (".cdb", ANSYS.replace(",185", ",200,10")),
    "huge counts": (".cdb", ANSYS.replace("12,12", "99999999999,99999999999")
        + "CMBLOCK,ALL,NODE,2\n(8i14)\n" + fixed("1,-99999999999", width=14)),
    "old datasets": (".unv", dataset(781, UNV_NODES) + dataset(780, fixed(
        "1,115,1,1,1,1,7,8", LOW, "3,31,1,1,1,1,7,2", "0,1,1,1,1", "1,2",
        "2,115,1,1,1,1,7,8", HIGH))),
    "a mesher's hints": (".mesh", f"{MEDIT}RequiredEdges 1\n1\nRidges\n99999999999\n1\n"),
    "further numbers": (".inp", ABAQUS.replace(f"{LOW}\n", f"{LOW},0,0,\n")),
    "a step": (".inp", f"{ABAQUS}*Material, name=A\n*Elastic\n1,.3\n*Step\n*Anything\n*End Step\n"),
}  # fmt: skip

# The suffix, the text, and what is said.
WARNED = [
    (".k", f"{DYNA}$ Two\n*ELEMENT_SOLID_H64\n2,1\n", r"may hold.*\*ELEMENT_SOLID_H64 in line 18"),
    (".k", f"{DYNA}*SET_NODE_GENERAL\n1\nALL\n", r"may hold.*\*SET_NODE_GENERAL in line 17"),
    (".k", f"{DYNA}*CONTACT_TIED_NODES_TO_SURFACE\n", "ties.*TIED.* line 17"),
    (".k", f"{DYNA}*SECTION_SHELL\n1,2\n1.\n2,15\n1.\n", "axisymmetric"),
    (".bdf", f"{NASTRAN}CPENTCZ,3,1,1,2,3,5,6,7\n", "may hold.*CPENTCZ in line 18"),
    (".bdf", f"{NASTRAN}BGSET,1,1,2\n", "ties.*BGSET in line 18"),
    (".cdb", ANSYS.replace("2,185", "2,999"), "type 999 in line 3"),
    (".cdb", f"{ANSYS}CERIG,1,2\n", "ties.*CERI in line 24"),
    (".cdb", f"{ANSYS}ET,3,14\nTYPE,3\nE,1,12\n", "ties.*type 14 in line 24"),
    (".cdb", f"{ANSYS}CM,TOP,NODE\n", "may hold.*CM in line 24"),
    (".cdb", f"{ANSYS}ETBLOCK,1,1\n(2i9,19a9)\n3 183 0 0 1\n-1\n{FLAT_BLOCK}", "axisymmetric"),
    (".unv", UNV + dataset(9999, ""), "may hold.*9999 in line 36"),
    (".unv", UNV + dataset(2412, fixed("3,121,1,1,7,2", "1,12")), "ties.*element 3"),
    (".mesh", f"{MEDIT}Simplices\n0\n", "may hold.*Simplices in line 21"),
    (".inp", f"{ABAQUS}** A flaw\n*IMPER FECTION\n", r"may hold.*\*Imperfection in line 18"),
    (".inp", f"{ABAQUS}*Contact Pair, tied\n", "ties.* line 17"),
]  # fmt: skip
REFUSED = [
    (".k", f"{DYNA}*PART_MOVE\n1,5.\n", "PART_MOVE in line 17"),
    (".k", f"{DYNA}*INCLUDE_AUTO_OFFSET\nother\n", "AUTO_OFFSET in line 17"),
    (".k", f"{DYNA}*INCLUDE\ngone\n", "gone', which is missing"),
    (".k", f"{DYNA}*NODE\n3,1,1,0.5\n", "node 3 is given in two places"),
    (".k", f"{DYNA}*ELEMENT_SOLID\n7,1,1,2,3,4,9,9,10,10\n", "cell [17], .* overlaps"),
    (".bdf", f"{NASTRAN}GRID,3,,1.,1.,.5\n", "node 3 is given in two places"),
    (".bdf", f"{NASTRAN}=,*1,==\n", "repeats a card by '=' in line 18"),
    (".bdf", f"{NASTRAN}13,,0.,0.\n", "line 18, which is no card"),
    (".cdb", f"{ANSYS}N,3,1,1,.5\n", "N in line 24"),
    (".cdb", f"{ANSYS}TYPE,2\nEN,3,{LOW}\n", "EN in line 25"),
    (".bdf", f"{NASTRAN}BEGIN SUPER=2\n", "line 18 a part begins"),
    (".cdb", f"{ANSYS}NGEN,2,100,ALL\n", "NGEN in line 24"),
    (".inp", f"{ABAQUS}*Element, type=X9\n", "X9 in line 17"),
    (".inp", ABAQUS.replace(",7,8\n", "\n"), "element 1 .* lacks"),
    (".mesh", MEDIT.replace("\n12\n", "\n99999999999\n"), "not as many"),
    (".vtk", "# vtk DataFile Version 2.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        "POINTS 99999999999 float\n", "cannot hold"),
    (".msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 99999999999 1 9\n$EndNodes\n"
        "$Elements\n$EndElements\n", "cannot hold"),
]  # fmt: skip


def read(folder, suffix, text, others=(), name=None):
    for other, content in dict(others).items():
        (folder / other).parent.mkdir(exist_ok=True)
        (folder / other).write_text(content)
    (path := folder / (name or f"bar{suffix}")).write_text(text + ENDS.get(suffix, ""))
    return nl.read_domain(COMM, path)


def sizes(domain):
    return {name: own[:3] for name, own in domain.groups.sizes.items()}


@pytest.mark.parametrize("case", WHOLE)
def test_the_whole_body_is_read_under_any_name(tmp_path, case):
    for name in None, "bar.dat":
        assert integral(1 * read(tmp_path, *WHOLE[case], name=name).dx) == pytest.approx(2)


@pytest.mark.parametrize(("suffix", "text", "message"), WARNED, ids=[case[2] for case in WARNED])
def test_what_is_not_read_is_named(tmp_path, suffix, text, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, suffix, text)


@pytest.mark.parametrize(("suffix", "text", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_what_would_be_another_body_is_refused(tmp_path, suffix, text, message):
    pytest.importorskip("meshio")
    with pytest.raises(ValueError, match=message):
        read(tmp_path, suffix, text)


def test_a_deck_without_its_last_line_is_not_blamed_for_a_keyword(tmp_path):
    with pytest.raises(ValueError, match="GRIDG in line 18") as caught:
        read(tmp_path, ".nas", f"{NASTRAN}GRIDG,1\n")
    assert "cut off" not in str(caught.value)


def test_a_keyword_in_an_included_file_is_named_with_that_file(tmp_path):
    with pytest.warns(UserWarning, match="PERTURBATION_NODE in line 2 of 'more'"):
        read(tmp_path, ".k", f"{DYNA}*INCLUDE\nmore\n", {"more": "$\n*PERTURBATION_NODE\n"})


def test_groups_in_less_usual_forms(tmp_path):
    held = DYNA.replace(",0.0\n", ",0.0,6,0\n") + MORE
    held += "*SET_NODE_LIST_GENERATE_INCREMENT\n1\n1,12,4\n*SET_NODE_COLUMN_TITLE\ntop\n2\n9,1.5\n"
    assert sizes(read(tmp_path, ".k", held)) == {
        "part_1": (2, 0, 12),
        "node_set_1": (0, 0, 3),
        "top": (0, 0, 1),
        "spc_xz": (0, 1, 4),
    }
    old = UNV + dataset(2417, f"{fixed('1,0,0,0,0,1')}high\n8 2\n")
    assert sizes(read(tmp_path, ".unv", old)) == {"high": (1, 0, 8)}
    assert sizes(read(tmp_path, ".mesh", MEDIT))["volume_-3"] == (1, 0, 8)


def test_a_quadrilateral_with_nine_nodes(tmp_path):
    places = [(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1), (1, 1)]
    text = dataset(2411, "".join(f"{i} 1 1 11\n{x} {y} 0\n" for i, (x, y) in enumerate(places, 1)))
    with pytest.warns(UserWarning, match="second order"):
        domain = read(tmp_path, ".unv", text + dataset(2412, fixed("1,45,1,1,7,9", LOW, "9")))
    assert integral(1 * domain.dx) == pytest.approx(4)


PRISM = f"""
import h5py, numpy as np
with h5py.File("prism.anything", "w") as file:
    mesh = file.create_group("ENS_MAA/part")
    mesh.attrs.update(DIM=3, ESP=3)
    corners = np.array({POINTS}, float)[[0, 1, 2, 4, 5, 6]]
    mesh["0/NOE/COO"] = np.vstack([corners, np.full((9, 3), 0.5)]).T.ravel()
    mesh["0/MAI/P15/NOD"], mesh["0/MAI/P15/FAM"] = np.arange(1, 16), [-2]
    for number in -1, -2:
        file.create_group(f"FAS/part/ELEME/{{number}}").attrs["NUM"] = number
    file["FAS/part/ELEME/-2/GRO/NOM"] = np.frombuffer("pièce".encode().ljust(80), np.int8)
"""


@pytest.mark.serial
def test_a_med_file_with_a_curved_prism_a_plain_family_and_an_accent(tmp_path):
    run("-c", PRISM, cwd=tmp_path)  # h5py and DOLFINx each bring their own HDF5.
    with pytest.warns(UserWarning, match="second order|prisms"):
        domain = nl.read_domain(COMM, tmp_path / "prism.anything")
    assert integral(1 * domain.dx(domain.groups["pièce"])) == pytest.approx(0.5)
    huge = '    mesh.create_dataset("0/MAI/TE4/NOD", (2**36,), int, chunks=(4,))'
    run("-c", PRISM + huge, cwd=tmp_path)
    with pytest.raises(ValueError, match="cannot hold"):
        nl.read_domain(COMM, tmp_path / "prism.anything")


@pytest.mark.serial
def test_includes_that_multiply_are_refused_within_a_small_memory(tmp_path):
    includes = {".k": "*INCLUDE\n{}\n", ".inp": "*Include, input={}\n", ".bdf": "INCLUDE '{}'\n"}
    for suffix, include in includes.items():
        for level in range(20):
            (tmp_path / f"{level}{suffix}").write_text(3 * include.format(f"{level + 1}{suffix}"))
        (tmp_path / f"20{suffix}").write_text("\n")
    script = f"""
import resource, pytest, dolfinx_nonlocal as nl
from mpi4py import MPI
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
for suffix in {list(includes)}:
    with pytest.raises(ValueError, match="again and again"):
        nl.read_domain(MPI.COMM_WORLD, "0" + suffix)
"""
    assert run("-c", script, cwd=tmp_path).returncode == 0


def test_includes_that_are_too_deep_are_refused(tmp_path):
    chain = {str(level): f"*INCLUDE\n{level + 1}\n" for level in range(30)}
    with pytest.raises(ValueError, match="over 20 deep"):
        read(tmp_path, ".k", f"{DYNA}*INCLUDE\n0\n", chain)


def mixed_cube(rng, n, amplitude):
    """Columns of hexahedra, of prisms or of pyramids. The nodes move within the cube's faces."""
    grid = np.indices((n + 1,) * 3).reshape(3, -1).T
    numbers = rng.permutation(len(grid))
    points = np.empty(grid.shape)
    points[numbers] = grid + rng.uniform(-amplitude, amplitude, grid.shape) * (grid % n > 0)
    blocks, kinds = [], rng.integers(4, size=(n, n))
    for index in np.ndindex(n, n, n):
        cube = numbers.reshape((n + 1,) * 3)[*(index + np.array(POINTS[:8])).T]
        if (kind := kinds[index[:2]]) == 0:
            blocks.append(Block("hexahedron", cube[None]))
        elif kind == 1:
            faces = np.vstack(
                [side.nodes[:, ::-1] for side in Block("hexahedron", cube[None]).sides()]
            )
            blocks.append(Block("pyramid", np.column_stack([faces, [len(points)] * 6])))
            points = np.vstack([points, points[cube].mean(axis=0)])
        else:
            turned = np.roll(cube.reshape(2, 4), kind, axis=1).ravel()
            blocks.append(Block("prism", turned[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]))
    return RawMesh(points, blocks)


@pytest.mark.serial
def test_splitting_keeps_the_volume_or_refuses():
    refusals = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        raw = mixed_cube(rng, 3, 0.3 if seed % 2 else rng.uniform(0, 0.3))
        try:
            nodes = cells_of(raw)[1].nodes
        except ValueError as error:
            refusals.append(re.match(r"The cell \d+, near", str(error)))
            continue
        x = raw.points[nodes]
        assert np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / 6 == pytest.approx(27, rel=1e-12)
    assert all(refusals) and len(refusals) <= 2
