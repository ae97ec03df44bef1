"""`failure_load` on models that differ from the plain one, and on parts that fail in other ways."""

import basix.ufl
import numpy as np
import pytest
import ufl
from blocks import at, block
from cohesive import end_tractions, strip_peak
from dolfinx import fem, mesh
from helpers import COMM

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.mechanics.failure.loads import nodal_loads, resolved

pytestmark = pytest.mark.validation
STONE = {"youngs_modulus": 1e4, "poissons_ratio": 0.2, "strength": 1.0, "energy": 1e-4}
STONE["plane"] = "stress"


def strip_load(left, cracks, supports):
    """A strip of depth 1 in pure bending, with a notch of 0.25 and E G/σ² = 1."""
    nodes = {
        "pin": at(-1, 1),
        "roller": at(1, 1),
        "ligament": lambda x: (x[0] == 0) & (x[1] > 0.24),
    }
    del nodes["ligament" if left else "pin"]
    domain = block("triangle", [(left, 0), (1, 1)], (8 - 8 * left, 8), nodes)

    def loading(domain, V, stress):
        (x, y), n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
        L = stress * x**2 * (1 - 2 * y) * n[0] * ufl.TestFunction(V)[0] * ufl.ds
        return {"L": L, "bcs": supports(domain, V)}

    return nl.failure_load(domain, loading, cracks=cracks, **STONE)


def test_a_half_model_has_the_load_of_the_whole():
    def supports(domain, V):
        return [
            domain.dirichletbc(0, "ligament", V.sub(0)),
            domain.dirichletbc(0, "roller", V.sub(1)),
        ]

    failure = strip_load(0, [], supports)
    assert failure.load == pytest.approx(strip_peak(0.25, 1, 1.0), rel=0.04)
    assert failure.mode == "cracking" and failure.origin == pytest.approx([0, 0.25], abs=0.06)


def test_a_crack_in_the_compressed_side_is_shut(tmp_path):
    def supports(domain, V):
        return [domain.dirichletbc(0, "pin", V), domain.dirichletbc(0, "roller", V.sub(1))]

    failure = strip_load(-1, [[(0, 0), (0, 0.25)], [(0, 1), (0, 0.85)]], supports)
    assert failure.load == pytest.approx(strip_peak(0.25, 1, 1.0), rel=0.04)
    path = COMM.bcast(tmp_path) / "failure.xdmf"
    failure.write(path)
    COMM.barrier()
    assert all(f'Name="{name}"' in path.read_text() for name in ("damage", "stress"))
    if COMM.rank > 0:
        return
    axes = failure.plot()
    assert max(axes.lines[0].get_ydata()) == failure.load
    drawn = np.vstack([path.vertices for path in axes.child_axes[0].collections[1].get_paths()])
    assert abs(drawn[:, 0]).max() < 0.4 and ((drawn[:, 1] > 0.35) & (drawn[:, 1] < 0.6)).any()


def test_each_level_is_logged_and_ctrl_c_names_those_so_far(capfd):
    def supports(domain, V):
        if "Horizon" in COMM.bcast(capfd.readouterr().err):
            raise KeyboardInterrupt
        return [domain.dirichletbc(0, "pin", V), domain.dirichletbc(0, "roller", V.sub(1))]

    with pytest.raises(
        KeyboardInterrupt, match=r"so far:\nHorizon 0.111: the peak load is 0\.\d+$"
    ):
        strip_load(-1, [[(0, 0), (0, 0.25)]], supports)


@pytest.mark.parametrize(
    ("cell", "width"), [("quadrilateral", 0.013), ("triangle", 0.37), ("tetrahedron", 0.37)]
)
def test_a_pad_within_a_facet_has_its_total(cell, width):
    dim = 3 if cell == "tetrahedron" else 2
    msh = block(cell, [np.zeros(dim), np.ones(dim)], (3,) * dim, {}).mesh
    V, factor = fem.functionspace(msh, ("Lagrange", 1, (dim,))), fem.Constant(msh, 0.0)
    x = ufl.SpatialCoordinate(msh)
    pad = ufl.conditional(
        ufl.And(abs(x[0] - 0.43) < width / 2, ufl.FacetNormal(msh)[1] > 0.5), 1, 0
    )
    L = resolved(V, factor * pad * ufl.TestFunction(V)[1] * ufl.ds, factor, None)
    assert COMM.allreduce(nodal_loads(V, L, factor, None)[1].sum()) == pytest.approx(
        width, rel=5e-3
    )


def post(height, is_driven=False, dead=0.0, **options):
    """It is 1 wide, stands on a smooth floor, and is pressed from above."""
    nodes = {"foot": lambda x: x[1] == 0, "head": lambda x: x[1] == height, "pin": at(0, 0)}
    domain = block("triangle", [(0, 0), (1, height)], (2, 2 * height), nodes)

    def loading(domain, V, factor):
        bcs = [domain.dirichletbc(0, "foot", V.sub(1)), domain.dirichletbc(0, "pin", V.sub(0))]
        if is_driven:
            return {"bcs": [*bcs, domain.dirichletbc(-factor, "head", V.sub(1))]}
        head = domain.ds(domain.groups["head"])
        return {"L": -(dead + factor) * ufl.TestFunction(V)[1] * head, "bcs": bcs}

    return nl.failure_load(domain, loading, **STONE | options)


@pytest.mark.two_ranks
def test_a_post_is_crushed_or_buckles():
    euler = np.pi**2 * 1e4 / 12 / 20**2  # One end is free.
    failure = post(10, dead=0.5, compressive_strength=3.0)
    assert failure.mode == "crushing" and failure.load == pytest.approx(2.5, rel=2e-3)
    assert failure.force == pytest.approx([0, -3], rel=2e-3) and "(0, -3" in str(failure)
    assert failure.buckling == pytest.approx(euler - 0.5, rel=0.01)
    driven = post(10, is_driven=True, compressive_strength=3.0)  # The head cannot turn.
    assert driven.load == pytest.approx(3, rel=2e-3)
    assert driven.buckling == pytest.approx(4 * euler, rel=0.04)
    with pytest.raises(ValueError, match=r"buckles at 1\.3"):
        post(10, compressive_strength=15.0)
    with pytest.raises(ValueError, match=r"load of 10, .* Give compressive_strength"):
        post(2)
    with pytest.raises(ValueError, match="dead load alone"):
        post(2, dead=4.0, compressive_strength=3.0)


@pytest.mark.lengthy
def test_a_beam_that_is_crushed_after_it_has_cracked():
    nodes = {"pin": at(-1, 1), "roller": at(1, 1)}
    domain = block("triangle", [(-1, 0), (1, 1)], (16, 8), nodes)

    def loading(domain, V, stress):
        bcs = [domain.dirichletbc(0, "pin", V), domain.dirichletbc(0, "roller", V.sub(1))]
        return {"L": stress * end_tractions(V, 1, 1), "bcs": bcs}

    tough = STONE | {"energy": 5e-3, "cracks": [[(0, 0), (0, 0.5)]]}
    cracked, crushed = (
        nl.failure_load(domain, loading, compressive_strength=own, **tough) for own in (20, 2)
    )
    assert (cracked.mode, crushed.mode) == ("cracking", "crushing") and crushed.origin[1] > 0.9
    # The ligament is plastic in tension. At an edge stress of 2 it has 5/3 of its elastic moment.
    assert crushed.load == pytest.approx(5 / 3 / 4, rel=0.08) and crushed.load < cracked.load


def test_a_flat_post_with_three_coordinates_in_si_units():
    x = np.array([(i / 20, j / 20, 0) for j in range(21) for i in range(3)])
    corners = [3 * j + i for j in range(20) for i in range(2)]
    cells = np.array([(n, n + side, n + 4) for n in corners for side in (1, 3)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    given = slice(None if COMM.rank == 0 else 0)
    post = mesh.create_mesh(COMM, cells[given], element, x[given])

    def loading(domain, V, pressure):
        foot, pin = (
            fem.locate_dofs_geometrical(V, own)
            for own in (lambda x: x[1] < 1e-9, lambda x: x[0] + x[1] < 1e-9)
        )
        bcs = [
            fem.dirichletbc(0.0, 2 * foot + 1, V.sub(1)),
            fem.dirichletbc(0.0, 2 * pin, V.sub(0)),
        ]
        head = ufl.conditional(ufl.FacetNormal(V.mesh)[1] > 0.5, 1, 0)
        return {"L": -pressure * head * ufl.TestFunction(V)[1] * ufl.ds, "bcs": bcs}

    concrete = STONE | {"youngs_modulus": 30e9, "strength": 3e6, "energy": 100}
    failure = nl.failure_load(post, loading, compressive_strength=1e7, **concrete)
    assert failure.load == pytest.approx(1e7, rel=2e-3)
    assert failure.buckling == pytest.approx(np.pi**2 * 30e9 / 12 / 20**2, rel=0.01)
