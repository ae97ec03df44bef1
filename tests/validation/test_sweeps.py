"""Random ordinary problems with known answers. `make sweep` runs many seeds of each family."""

import itertools

import numpy as np
import pytest
import ufl
from blocks import at, block
from cohesive import end_tractions, strip_peak
from dolfinx import fem, mesh
from helpers import COMM, cells_where, clamp, space
from pulled_bodies import on_cells

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.validation


class Material:
    """A random one, in random units."""

    def __init__(self, rng, dim=2):
        self.size = 10 ** rng.uniform(-3, 3)
        self.modulus = 10 ** rng.uniform(0, 11)
        self.strength = self.modulus * 10 ** rng.uniform(-4, -3)
        self.ratio = rng.uniform(0, 0.45)
        self.plane = str(rng.choice(["stress", "strain"])) if dim == 2 else None
        self.softening = str(rng.choice(["exponential", "linear"]))

    def form(self, V, horizon):
        kernel = nl.RationalKernel(horizon * self.size)
        options = {"plane": self.plane, "poissons_ratio": self.ratio, "boundary": "local"}
        return nl.peridynamics(V, kernel, self.modulus, **options)

    def energy(self, length):
        """G, for a material's length E G/σ² in sizes."""
        modulus = self.modulus / (1 - self.ratio**2 * (self.plane == "strain"))
        return length * self.size * self.strength**2 / modulus


def grid(rng, extents, spacing, cell=None):
    """A box from x = -extents[0] to +extents[0], whose cells are stretched along a random axis."""
    counts = np.array(extents) / spacing
    counts[rng.integers(len(counts))] *= rng.choice(
        [1, 1, rng.uniform(1, 2.5 if cell is None else 1.5)]
    )
    counts = np.rint(counts).astype(int)
    counts[0] *= 2
    corners = [np.array([-extents[0], 0, 0][: len(counts)]), np.array(extents)]
    if cell:
        return mesh.create_box(COMM, corners, counts, mesh.CellType[cell]), counts
    kind = rng.choice(["right", "left_right", "quadrilateral"])
    if kind == "quadrilateral":
        return mesh.create_rectangle(COMM, corners, counts, mesh.CellType[kind]), counts
    return mesh.create_rectangle(COMM, corners, counts, diagonal=mesh.DiagonalType[kind]), counts


@pytest.mark.parametrize("kind", ["even", "turned", "graded"])
def test_a_strip_peaks_as_a_cohesive_crack(kind, seed):
    rng = np.random.default_rng([seed, len(kind), ord(kind[0])])
    material = Material(rng)
    notch = rng.uniform(0.2, 0.45) * (rng.random() < 0.75)
    bending = rng.uniform(0 if notch else 0.6, 1)
    length = 10 ** rng.uniform(-0.4, 0.7)
    horizon = min((1 - notch) / rng.uniform(7, 9), length / 4)
    msh, _ = grid(rng, (1.0, 1.0), horizon / rng.uniform(3, 4))
    x = msh.geometry.x[:, :2]
    if kind == "graded":  # The cells at the crack are up to half as wide as those at the ends.
        x[:, 0] *= 1 - rng.uniform(0.2, 0.4) * (1 - abs(x[:, 0]))
    angle = rng.uniform(0, 2 * np.pi) * (kind == "turned")
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    ends = cells_where(msh, lambda x: abs(x[0]) > 0.7)
    x[:] = material.size * x @ turn
    V = space(msh, vector=True)

    def corner(*point):
        return lambda x: np.linalg.norm(x[:2].T / material.size - point @ turn, axis=1) < 1e-9

    shift = rng.choice([0, rng.uniform(0, 0.1)])
    cracks = [material.size * np.array([(shift, -1), (shift, notch)]) @ turn] if notch else []
    options = {"strength": material.strength, "softening": material.softening}
    fracture = nl.Fracture(
        material.form(V, horizon),
        material.energy(length),
        cracks=cracks,
        unbreakable=ends,
        **options,
    )
    # The loads are in balance, so the supports bear nothing.
    bcs = [clamp(V, corner(-1, 1)), clamp(V, corner(1, 1), 0.0, int(abs(turn[1]).argmax()))]
    stress = fem.Constant(msh, 0.0)
    L = stress * end_tractions(V, material.size, bending, turn[1])
    peak = max(nl.QuasiStaticProblem(fracture, L, bcs=bcs).trace(stress, until=0.9))
    expected = strip_peak(notch, bending, length, material.softening)
    assert peak / material.strength == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("cell", [None, "tetrahedron", "hexahedron"])
def test_a_bar_with_a_weak_layer_bears_its_strength_and_takes_its_energy(cell, seed):
    rng = np.random.default_rng([seed, len(str(cell))])
    dim = 3 if cell else 2
    material = Material(rng, dim)
    size = material.size
    horizon = rng.uniform(0.5, 0.6) if cell else rng.uniform(0.2, 0.35)
    spacing = horizon / rng.uniform(3, 3.3 if cell else 4)
    msh, counts = grid(rng, (size,) * dim, spacing * size, cell)
    V = space(msh, vector=True)
    others = 10 ** rng.uniform(0.1, 1)
    factors = on_cells(msh, lambda x: np.where(abs(x[0] / size * counts[0] - 1) < 1, 1, others))
    strength, energy = (factors.copy() for _ in range(2))
    expected = material.energy(10 ** rng.uniform(0.5, 1.5))
    strength.x.array[:] *= material.strength
    energy.x.array[:] = expected * factors.x.array**2
    a = material.form(V, horizon)
    fracture = nl.Fracture(a, energy, strength=strength, softening=material.softening)
    pull = fem.Constant(msh, 0.0)
    bcs = [clamp(V, lambda x: x[0] < -0.999 * size, 0.0, 0)]
    for axis in range(1, dim):
        bcs.append(
            clamp(V, lambda x, c=axis: (abs(x[0]) > 0.999 * size) & (x[c] < 1e-9 * size), 0.0, axis)
        )
    bcs.append(end := clamp(V, lambda x: x[0] > 0.999 * size, pull, 0))
    problem = nl.QuasiStaticProblem(fracture, bcs=bcs)
    forces = [problem.reaction(end)[0] for _ in problem.trace(pull, until=0.01)]
    area = size ** (dim - 1)
    assert max(forces) / area == pytest.approx(material.strength, rel=0.06)
    assert fracture.dissipated / area == pytest.approx(expected, rel=0.1)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("way", "dim"), [("brittle", 2), *itertools.product(["half", "shut crack", "pressed"], [2, 3])]
)
def test_a_strip_has_one_load_however_it_is_modelled(way, dim, seed):
    rng = np.random.default_rng([seed, dim, len(way)])
    material = Material(rng, dim)
    rows, width = int(rng.integers(6, 9)), 0.25
    notch = round(rng.uniform(0.25, 0.4) * rows) / rows
    bending = 1.0 if way == "shut crack" else rng.uniform(0, 1)
    length = 10 ** rng.uniform(*(-1, -0.7) if way == "brittle" else (-0.2, 0.5))
    left = 0 if way == "half" else -1
    nodes = {"pin": at(left, 1), "roller": at(1, 1), "sides": lambda x: x[-1] % width == 0}
    nodes["ligament"] = lambda x: (abs(x[0]) < 1e-9) & (x[1] > notch - 1e-9)
    cell = str(rng.choice(["triangle", "quadrilateral"])) if dim == 2 else "tetrahedron"
    corners, counts = [(left, 0, 0)[:dim], (1, 1, width)[:dim]], ((1 - left) * rows, rows, 2)[:dim]
    domain = block(cell, corners, counts, nodes, move=lambda x: material.size * x)
    expected = material.strength * strip_peak(notch, bending, length)

    def loading(domain, V, factor):
        n, v = ufl.FacetNormal(V.mesh), ufl.TestFunction(V)
        numbers = expected, 2 * bending / material.size, material.strength * (way == "pressed")
        stress, slope, pressure = (fem.Constant(V.mesh, own) for own in numbers)
        pull = factor * stress * (1 - slope * ufl.SpatialCoordinate(V.mesh)[1])
        bcs = [domain.dirichletbc(0, "pin", V.sub(1))]
        if way == "half":
            pull *= ufl.max_value(n[0], 0)
            bcs += [domain.dirichletbc(0, "ligament", V.sub(0))]
        else:
            bcs += [domain.dirichletbc(0, g, V.sub(c)) for g, c in (("pin", 0), ("roller", 1))]
        bcs += [domain.dirichletbc(0, "sides", V.sub(2))] if dim == 3 else []
        return {"L": (pull * n[0] * v[0] - pressure * n[1] * v[1]) * ufl.ds, "bcs": bcs}

    def crack(first, last):
        flat = [(0, first), (0, last)]
        across = [(0, first, -1), (0, last, -1), (0, last, 2), (0, first, 2)]
        return material.size * np.array(flat if dim == 2 else across)

    failure = nl.failure_load(
        domain,
        loading,
        youngs_modulus=material.modulus,
        poissons_ratio=material.ratio,
        strength=material.strength,
        energy=material.energy(length) * (1 - material.ratio**2 * (dim == 3)),
        plane=material.plane,
        cracks=[crack(-1, notch)] * (way != "half") + [crack(0.9, 2)] * (way == "shut crack"),
        tolerance=0.03 if dim == 2 else 0.1,
    )
    assert abs(failure.load - 1) < min(2 * failure.error, 0.05 if dim == 2 else 0.08)


@pytest.mark.lengthy
def test_the_failure_load_of_a_coarse_strip_is_within_its_error(seed):
    rng = np.random.default_rng([seed, 31])
    material = Material(rng)
    notch = rng.uniform(0.2, 0.45) * (rng.random() < 0.75)
    bending = rng.uniform(0 if notch else 0.6, 1)
    length = 10 ** rng.uniform(-0.8, 0.7)
    shift, dead = rng.uniform(0, [0.1, 0.5]) * (rng.random(2) < 0.4)
    is_heated = rng.random() < 0.2
    cell = str(rng.choice(["triangle", "quadrilateral"]))
    counts = rng.integers([6, 3], [18, 9])
    nodes = {"pin": at(-1, 1), "roller": at(1, 1)}
    ends = {"ends": lambda x: abs(x[0]) > 0.4}  # Nearer to them, a crack is weaker than ours.
    domain = block(cell, [(-1, 0), (1, 1)], counts, nodes, ends, lambda x: material.size * x)
    expected = material.strength * strip_peak(notch, bending, length)

    def loading(domain, V, factor):
        stress = fem.Constant(domain.mesh, expected) * (fem.Constant(domain.mesh, dead) + factor)
        strain = fem.Constant(domain.mesh, material.strength / material.modulus)
        return {
            "L": stress * end_tractions(V, material.size, bending),
            "bcs": [domain.dirichletbc(0, "pin", V), domain.dirichletbc(0, "roller", V.sub(1))],
            "expansion": strain * factor if is_heated else None,  # It is free, so it does nothing.
        }

    failure = nl.failure_load(
        domain,
        loading,
        youngs_modulus=material.modulus,
        poissons_ratio=material.ratio,
        strength=material.strength,
        energy=material.energy(length),
        plane=material.plane,
        cracks=[material.size * np.array([(shift, -1), (shift, notch)])] if notch else [],
        unbreakable=["ends"],
    )
    assert abs(dead + failure.load - 1) < max(2 * failure.error, 0.03)
