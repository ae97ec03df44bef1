"""Failure loads of sharp cracks against Tada's handbook, and of cracks that must change nothing."""

import numpy as np
import pytest
import ufl
from blocks import at, block
from dolfinx import fem
from helpers import drawn

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.validation
PMMA = {"youngs_modulus": 3e3, "poissons_ratio": 0.35, "strength": 70, "energy": 0.75}  # N and mm.
CONCRETE = {"youngs_modulus": 30e3, "poissons_ratio": 0.2, "strength": 3, "energy": 0.1}
TOUGHNESS = np.sqrt(3e3 * 0.75)


def plate(width, height, crack, stress=(0, 1), dead=(0, 0), **material):
    """A plate from x = 0, around y = 0, under normal stresses along x and y."""
    nodes = {"pin": at(width, -height / 2), "roller": at(width, height / 2)}
    domain = block("triangle", [(0, -height / 2), (width, height / 2)], (15, 16), nodes)

    def loading(domain, V, factor):
        live, steady = (fem.Constant(V.mesh, np.diag(own).astype(float)) for own in (stress, dead))
        traction = (factor * live + steady) * ufl.FacetNormal(V.mesh)
        bcs = [domain.dirichletbc(0, "pin", V), domain.dirichletbc(0, "roller", V.sub(0))]
        return {"L": ufl.dot(traction, ufl.TestFunction(V)) * ufl.ds, "bcs": bcs}

    return nl.failure_load(domain, loading, cracks=[crack], **{"plane": "stress"} | material)


def assert_near(failure, expected):
    assert abs(failure.load - expected) < min(0.03 * expected, 2 * failure.error)


def edge_factor(depth):
    return np.polyval([30.382, -21.71, 10.55, -0.231, 1.122], depth)


def slanted(length, middle=150):
    return (middle, 0) + length / np.sqrt(8) * np.array([[-1, -1], [1, 1]])


@pytest.mark.lengthy
def test_an_edge_crack():
    failure = plate(150, 450, [(0, 3), (40, 3)], **PMMA)
    assert_near(failure, TOUGHNESS / np.sqrt(40 * np.pi) / edge_factor(40 / 150))


@pytest.mark.lengthy
def test_compact_tension():
    domain = drawn(
        """Rectangle(1) = {-12.5, -30, 0, 62.5, 60};
        Disk(2) = {0, 13.75, 0, 6.25}; Disk(3) = {0, -13.75, 0, 6.25};
        BooleanDifference{Surface{1}; Delete;}{Surface{2, 3}; Delete;}""",
        3,
    )

    def loading(domain, V, force):
        (x, y), n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
        is_pin = ufl.And(x**2 + (abs(y) - 13.75) ** 2 < 6.3**2, abs(y) > 13.75)
        L = force * ufl.conditional(is_pin, -n[1] / 12.5, 0) * ufl.TestFunction(V)[1] * ufl.ds
        pin, roller = (fem.locate_dofs_geometrical(V, at(50, y)) for y in (-30, 30))
        bcs = [fem.dirichletbc(np.zeros(2), pin, V), fem.dirichletbc(0.0, 2 * roller, V.sub(0))]
        return {"L": L, "bcs": bcs}

    failure = nl.failure_load(domain, loading, cracks=[[(-13, 0), (25, 0)]], plane="stress", **PMMA)
    assert_near(failure, TOUGHNESS * np.sqrt(50) / 9.659)  # ASTM E399's factor for a/W = 1/2.


@pytest.mark.lengthy
def test_a_slanted_crack():
    # At 45° the most energy is released by a kink with K = 0.913 σ √(πa) (Amestoy and Leblond).
    # The process zone lowers the load by about 2 E G/σ² over the crack's length, here by 1%.
    failure = plate(1200, 1200, slanted(80, 600), **PMMA)
    assert_near(failure, TOUGHNESS / np.sqrt(40 * np.pi) / 0.913)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore:.*well over")
def test_wing_cracks_end_with_a_load_or_with_an_error():
    failure = plate(300, 300, slanted(60), (0, -1), compressive_strength=100, **CONCRETE)
    # They start where a brittle crack's would, which is at √3 K/√(πa) without friction.
    assert np.sqrt(3 * 3000 / 30 / np.pi) < failure.load < 30
    with pytest.raises(RuntimeError, match=r"grow stably.*pass max_cells"):
        plate(300, 300, slanted(20), (0, -1), compressive_strength=1e3, **PMMA)


def test_compression_along_a_crack_hardly_changes_its_load():
    crack = [(120, 0), (180, 0)]
    free, pressed = (plate(300, 200, crack, dead=(q, 0), **CONCRETE).load for q in (0, -3))
    assert pressed == pytest.approx(free, rel=0.04)


@pytest.mark.lengthy
@pytest.mark.parametrize("times", [3, 5])
def test_a_strong_compression_along_a_crack_is_in_the_error(times):
    crack, material = [(120, 0), (180, 0)], CONCRETE | {"compressive_strength": 90}
    free, pressed = (plate(300, 200, crack, dead=(-3 * q, 0), **material) for q in (0, times))
    assert abs(pressed.load - free.load) < 1.5 * pressed.error < 0.3 * free.load


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore:.*well over")
def test_a_material_that_keeps_its_volume_is_within_its_error():
    material = PMMA | {"poissons_ratio": 0.49, "plane": "strain"}
    failure = plate(150, 450, [(0, 3), (40, 3)], **material)
    expected = TOUGHNESS / np.sqrt(40 * np.pi * (1 - 0.49**2)) / edge_factor(40 / 150)
    assert abs(failure.load - expected) < failure.error < 0.25 * expected


def test_a_crack_along_the_pull_leaves_the_strength_even_at_a_loaded_face():
    assert plate(300, 200, [(0, 7), (40, 7)], (1, 0), **CONCRETE).load == pytest.approx(3, rel=0.04)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore:.*well over")
def test_a_reinforced_tie_bears_what_its_bar_does():
    nodes = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 24, "pin": at(0, -7)}
    cells = {"bar": lambda x: abs(x[1]) < 1, "mortar": lambda x: abs(x[1]) > 1}
    domain = block("triangle", [(0, -7), (24, 7)], (12, 7), nodes, cells)

    def loading(domain, V, pull):
        held = (0, "left", 0), (0, "pin", 1), (pull, "right", 0)
        return {"bcs": [domain.dirichletbc(value, g, V.sub(c)) for value, g, c in held]}

    material = {"youngs_modulus": (30e3, 75e3), "strength": (3, 100), "energy": (0.005, 20)}
    material = {name: {"mortar": own[0], "bar": own[1]} for name, own in material.items()}
    cracks = [[(12, -7), (12, -5)]]
    failure = nl.failure_load(
        domain, loading, poissons_ratio=0.2, plane="stress", cracks=cracks, **material
    )
    # The bar softens a little before its whole section has reached the strength.
    assert failure.load == pytest.approx(200, rel=0.07)
    assert abs(failure.load - 200) < 2 * failure.error < 25
