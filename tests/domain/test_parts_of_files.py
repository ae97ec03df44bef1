"""Parts of a mesh that overlap, touch or are left out, and meshes in a time series."""

import numpy as np
import pytest
from helpers import CELLS, COMM, DIMENSION, arrays_of, mesh_from, run, space

import dolfinx_nonlocal as nl

meshio = pytest.importorskip("meshio")
NAMES = dict(zip(CELLS, ["line", "triangle", "quad", "tetra", "hexahedron"], strict=True))


def two_parts(cell, shift, counts=(2, 3)):
    """The nodes and cells of two unit bodies, the second moved along x."""
    (a, first), (b, second) = (arrays_of(cell, n) for n in counts)
    b[:, 0] += shift
    return np.r_[a, b], np.r_[first, second + len(a)]


def saved(path, points, blocks, **keywords):
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    meshio.write_points_cells(path, points, blocks, **keywords)
    return path


def as_block(cell, cells):
    around = [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]
    return NAMES[cell], cells[:, around] if cells.shape[1] > DIMENSION[cell] + 1 else cells


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_parts_of_a_file_that_overlap(tmp_path, cell):
    for shift, counts in (0, (2, 2)), (0.6, (2, 3)):
        points, cells = two_parts(cell, shift, counts)
        path = saved(tmp_path / "two.vtu", points, [as_block(cell, cells)])
        with pytest.raises(ValueError, match=r"The cells \d+ and \d+ overlap near \("):
            nl.read_domain(COMM, path)
    points, cells = two_parts(cell, 1)
    touching = nl.read_domain(COMM, saved(tmp_path / "two.vtu", points, [as_block(cell, cells)]))
    assert nl.assemble_scalar(1 * touching.dx) == pytest.approx(2)


def test_instances_of_a_deck_that_lie_on_each_other(tmp_path):
    part = "*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3\n7, 1, 2, 3\n"
    instances = "".join(f"*Instance, name={name}, part=P\n*End Instance\n" for name in "AB")
    deck = f"*Part, name=P\n{part}*End Part\n*Assembly, name=All\n{instances}*End Assembly\n"
    (tmp_path / "two.inp").write_text(deck)
    with pytest.raises(ValueError, match="cells numbered 7 overlap"):
        nl.read_domain(COMM, tmp_path / "two.inp")


@pytest.mark.parametrize("outer", [None, "exact", "lattice", "fft"])
def test_every_rule_refuses_cells_that_overlap(outer):
    V = space(mesh_from("triangle", *two_parts("triangle", 0.5, (4, 5))))
    with pytest.raises(ValueError, match=r"The cells \d+ and \d+ overlap"):
        nl.assemble_matrix(nl.diffusion(V, nl.ConstantKernel(0.5), quadrature=nl.Quadrature(outer)))


def test_advice_for_a_collar_around_touching_parts_fits_a_mesh(tmp_path):
    points, cells = two_parts("triangle", 1)
    path = saved(tmp_path / "two.vtu", points, [("triangle", cells)])
    with pytest.raises(ValueError, match=r"nodes that do not match.*shared nodes"):
        nl.read_domain(COMM, path, horizon=0.5)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "mesh", "inp"])
def test_bars_with_nodes_of_their_own_are_not_lost_silently(tmp_path, suffix):
    points, cells = arrays_of("tetrahedron", 1)
    blocks = [("tetra", cells), ("line", np.array([[8, 9]]))]
    path = saved(
        tmp_path / f"rebar.{suffix}", np.r_[points, [(0, 0.4, 0.5), (1, 0.4, 0.5)]], blocks
    )
    with pytest.warns(UserWarning, match=r"no sides of the cells, .*left out"):
        domain = nl.read_domain(COMM, path)
    assert nl.assemble_scalar(1 * domain.dx) == pytest.approx(1)


EXODUS = """
import meshio
points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0.2, 0.2), (0.5, 0.2, 0.2)]
meshio.write_points_cells("rebar.e", points, [("tetra", [[0, 1, 2, 3]]), ("line", [[4, 5]])])
"""


def test_an_exodus_block_of_bars_is_named(tmp_path):
    run("-c", EXODUS, cwd=tmp_path)
    with pytest.warns(UserWarning, match=r"group 'block_\d' has elements .* left out"):
        nl.read_domain(COMM, tmp_path / "rebar.e")


ARRAYS = """
import h5py
with h5py.File("m.h5", "w") as file:
    file["x"] = [(0, 0), (2, 0), (2, 1), (0, 1.0)]
    file["Triangle"], file["Mixed"] = [(0, 1, 2), (0, 2, 3)], [4, 0, 1, 2, 4, 0, 2, 3]
"""
STEP = """<Grid Name="mesh" GridType="Uniform"><Time Value="{time}"/>{topology}
<Geometry GeometryType="XY"><DataItem Dimensions="4 2" Format="HDF">m.h5:/x</DataItem></Geometry>
<Attribute Name="p" Center="Node"><DataItem Dimensions="4" Format="HDF">no.h5:/p</DataItem>
</Attribute></Grid>"""
TOPOLOGY = """<Topology TopologyType="{kind}" NumberOfElements="2">
<DataItem Dimensions="{shape}" NumberType="Int" Format="HDF">m.h5:/{kind}</DataItem></Topology>"""


@pytest.mark.parametrize(("kind", "shape"), [("Triangle", "2 3"), ("Mixed", "8")])
def test_a_time_series_gives_its_mesh(tmp_path, kind, shape):
    run("-c", ARRAYS, cwd=tmp_path)  # The HDF5 of h5py clashes with that of DOLFINx.
    topology = TOPOLOGY.format(kind=kind, shape=shape)
    steps = "".join(STEP.format(time=time, topology=topology) for time in (0, 1))
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>'
    (tmp_path / "m.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{series}</Domain></Xdmf>')
    assert nl.assemble_scalar(1 * nl.read_domain(COMM, tmp_path / "m.xdmf").dx) == pytest.approx(2)
