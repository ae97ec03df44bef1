"""Cracks, the critical stretch, bond laws, stress and brittle growth."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    DIMENSION,
    cells_where,
    clamp,
    integral,
    interpolated,
    largest,
    plate,
    slit_mesh,
    solid,
    space,
    unit_mesh,
)

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.fracture.laws.law import Law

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
@pytest.mark.filterwarnings("ignore:Brittle bonds have started")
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


@pytest.mark.validation
@pytest.mark.parametrize(("family", "ratio"), [("Lagrange", None), ("DG", 0.2)])
@pytest.mark.two_ranks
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
        damage = fracture.damage.x.array.copy()
        problem.solve()
        assert largest(fracture.damage.x.array - damage) == 0  # None was left overstretched.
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


def stiffness(msh, cracks=(), family="Lagrange", horizon=0.125, boundary="cut"):
    V = space(msh, family, vector=True)
    top = fem.dirichletbc(
        1e-6 * np.eye(V.dofmap.bs)[1], fem.locate_dofs_geometrical(V, lambda x: x[1] > 0.87), V
    )
    fracture = nl.Fracture(solid(V, horizon, boundary=boundary), critical_stretch=1, cracks=cracks)
    problem = nl.QuasiStaticProblem(fracture, bcs=[clamp(V, lambda x: x[1] < 0.13), top])
    problem.solve()
    return problem.reaction(top)[1] / 1e-6


@pytest.mark.validation
@pytest.mark.parametrize(
    ("cell", "family", "boundary"),
    [
        ("triangle", "Lagrange", "cut"),
        ("triangle", "DG", "cut"),
        ("quadrilateral", "Lagrange", "local"),
    ],
)
def test_a_notch_is_as_soft_as_a_slit_wherever_it_lies(cell, family, boundary):
    # The notch is a cell wide, which costs as much as 0.3 h of length. Stiff surfaces feel it most.
    n = 32 if boundary == "local" else 24
    options = {"family": family, "horizon": 3 / n, "boundary": boundary}
    slit = stiffness(slit_mesh(cell, n), **options)
    for y in (0.5, 0.51, 0.535):
        notched = stiffness(unit_mesh(cell, n), [[(0, y), (0.5, y)]], **options)
        assert notched == pytest.approx(slit, rel=0.03)


@pytest.mark.lengthy
def test_a_notch_in_3d_is_as_soft_as_a_slit():
    slit = stiffness(slit_mesh("tetrahedron", 16), horizon=3 / 16)
    for y in (0.5, 0.52):
        notch = [(0, y, 0), (0.5, y, 0), (0.5, y, 1), (0, y, 1)]
        notched = stiffness(unit_mesh("tetrahedron", 16), [notch], horizon=3 / 16)
        assert notched == pytest.approx(slit, rel=0.03)


@pytest.mark.validation
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize(
    ("cell", "crack"),
    [
        ("triangle", [(0, 0.5), (1, 0.5)]),
        ("triangle", [(1, 0.7), (0, 0.3)]),
        ("triangle", [(0, 0.4), (0.25, 0.5), (0.5, 0.5), (0.61, 0.33), (1, 0.52)]),
        ("quadrilateral", [(0, 0.25), (0.5, 0.75), (1, 0.25)]),
        ("tetrahedron", [(0, 0.5, 0), (1, 0.5, 0), (1, 0.5, 1), (0, 0.5, 1)]),
        ("hexahedron", [(0, 0.4, 0), (1, 0.5, 0), (1, 0.62, 1), (0, 0.52, 1)]),
    ],
)
def test_a_severed_body_carries_nothing(cell, crack, family):
    n = 12 if DIMENSION[cell] == 2 else 4
    assert abs(stiffness(unit_mesh(cell, n), [crack], family, 1.7 / n)) < 1e-7


def test_a_polygon_is_flat_to_the_digits_that_are_typed():
    a = solid(space(unit_mesh("tetrahedron", 4), vector=True), 0.4, boundary="cut")
    t = np.linspace(0, 2 * np.pi, 12, endpoint=False)[:, None]
    disc = 0.5 + 0.3 * (np.cos(t) * (0.8, 0, 0.6) + np.sin(t) * np.array([-0.6, 1, 0.8]) / 2**0.5)
    exact, *typed = (
        integral(nl.Fracture(a, 1, cracks=[disc.round(digits)]).damage * ufl.dx)
        for digits in (15, 4, 2)
    )
    assert typed == pytest.approx([exact] * 2, rel=0.1)
    with pytest.raises(ValueError, match="not flat"):
        nl.Fracture(a, 1, cracks=[[(0, 0.5, 0), (1, 0.5, 0), (1, 0.9, 1), (0, 0.3, 1)]])


@pytest.mark.parametrize(
    "options", [{"critical_stretch": 1e-3}, {"energy": 1e-6, "strength": 1e-3}]
)
def test_a_force_beyond_what_the_body_bears_raises(options):
    V, a = plate(16)
    grips = cells_where(V.mesh, lambda x: abs(x[1] - 0.5) > 0.25)
    fracture = nl.Fracture(a, cracks=[[(0, 0.51), (0.4, 0.51)]], unbreakable=grips, **options)
    load = fem.Constant(V.mesh, 2e-3)
    top = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[1] > 0.875, load / 0.125, 0)
    foot = clamp(V, lambda x: x[1] < 0.13)
    problem = nl.QuasiStaticProblem(fracture, top * ufl.TestFunction(V)[1] * ufl.dx, bcs=[foot])
    with pytest.raises(RuntimeError, match="no equilibrium"):
        problem.solve()
    assert largest(problem.u.x.array) == fracture.dissipated == 0
    load.value = 2e-5
    problem.solve()
    assert problem.reaction(foot) == pytest.approx([0, -2e-5], abs=1e-12)


@pytest.mark.parametrize("by_energy", [False, True])
@pytest.mark.filterwarnings("ignore:Brittle bonds have started")
def test_bonds_with_a_coefficient_break_at_their_own_stretch(by_energy):
    V = space(unit_mesh("triangle", 16), vector=True)
    cells = fem.functionspace(V.mesh, ("DG", 0))
    k = interpolated(cells, lambda x: np.where(x[0] < 0.5, 4.0, 1.0))
    options = {"energy": 1e-7} if by_energy else {"critical_stretch": 1e-3}
    fracture = nl.Fracture(solid(V, 0.15, boundary="cut", coefficient=k), **options)
    problem = nl.DynamicProblem(fracture, density=1)
    x = cells.tabulate_dof_coordinates()[:, 0]
    for share, stiff, soft in [(0.49, 0, 0), (0.51, by_energy, 0), (1.01, 1, 1)]:
        problem.u.interpolate(lambda x, s=share: s * fracture.critical_stretch * x[:2])
        before = problem.energies()
        problem.advance(problem.time + 1e-9)
        assert largest(fracture.damage.x.array[x < 0.3] - stiff) == 0
        assert largest(fracture.damage.x.array[x > 0.7] - soft) == 0
    # Each bond has taken what it held at its critical stretch.
    if not by_energy:
        assert fracture.dissipated == pytest.approx(before.elastic / 1.01**2, rel=1e-4)


def test_a_brittle_bond_has_the_stretch_of_its_weakest_cell():
    V = space(unit_mesh("quadrilateral", 12), vector=True)
    cells = fem.functionspace(V.mesh, ("DG", 0))
    stretch = interpolated(cells, lambda x: np.where(abs(x[0] - 0.54) < 0.03, 1e-3, 1e-2))
    fracture = nl.Fracture(solid(V, 0.25, boundary="cut"), critical_stretch=stretch)
    assert largest(fracture.critical_stretch.x.array - stretch.x.array) == 0
    u = interpolated(V, lambda x: 2e-3 * x[:2])
    nl.DynamicProblem(fracture, density=1, u=u).advance(1e-9)
    assert largest(fracture.damage.x.array[stretch.x.array < 5e-3] - 1) == 0
    # None is left across the layer, so its two sides part freely.
    u.interpolate(lambda x: np.array([1e-3 * (x[0] > 0.54), 0 * x[0]]))
    assert nl.DynamicProblem(fracture, density=1, u=u).energies().elastic < 1e-25


class Plastic(Law):
    """The force stays at what it was at the yield strain."""

    def __init__(self, yield_strain):
        self.parameters = {"yield_strain": yield_strain}

    def onset(self, material, dilatation):
        return material.parameters["yield_strain"]

    def force(self, material, onset, strain):
        return onset

    def energy(self, material, onset, strain):
        return onset * (strain - onset)


def test_a_law_of_ones_own():
    V = space(unit_mesh("interval", 20))
    fracture = nl.Fracture(solid(V, 0.15, boundary="local"), law=Plastic(1e-3))
    pull = fem.Constant(V.mesh, 0.0)
    end = fem.dirichletbc(pull, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.999), V)
    problem = nl.QuasiStaticProblem(fracture, bcs=[clamp(V, lambda x: x[0] < 1e-3), end])
    for pull.value, force in [(5e-4, 5e-4), (4e-3, 1e-3), (2e-3, 5e-4), (-1e-3, -1e-3)]:
        problem.solve()
        assert problem.reaction(end) == pytest.approx(force, rel=1e-4)
    assert fracture.dissipated == pytest.approx(1e-3 * 3e-3 / 2, rel=1e-3)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_the_stress_turns_with_the_body(cell):
    dim = DIMENSION[cell]
    V = space(unit_mesh(cell, 12 - 2 * dim), vector=True)
    a = solid(V, 0.3, boundary="local")
    strain = 1e-6 * np.array([[1, 0.4, 0.1], [0.4, -0.5, 0.2], [0.1, 0.2, 0.3]])[:dim, :dim]
    hooke = (1.5 if dim == 2 else 2) / (dim + 2) * (np.trace(strain) * np.eye(dim) + 2 * strain)
    for angle in (0, 0.7, np.pi / 2):
        R = np.eye(dim)
        R[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        u = interpolated(V, lambda x, R=R: (R @ (np.eye(dim) + strain) - np.eye(dim)) @ x[:dim])
        stress = nl.DynamicProblem(a, density=1, u=u).stress().x.array.reshape(-1, dim, dim)
        assert largest(stress - R @ hooke @ R.T) < 1e-4 * np.abs(hooke).max()


def test_the_stress_is_cauchys_at_a_large_strain():
    V, a = plate(12, boundary="local")
    u = interpolated(V, lambda x: 0.2 * x[:2])
    # Each bond has Green's strain 0.22, and its force times its arm grows as the area does.
    stress = nl.DynamicProblem(a, density=1, u=u).stress().x.array.reshape(-1, 4)
    assert largest(stress - 1.5 * 0.22 * np.eye(2).ravel()) < 1e-6


def test_the_stress_beside_a_crack():
    V, a = plate(16, poissons_ratio=0.2)
    lift = fem.Constant(V.mesh, (0.0, 1e-5))
    top = fem.dirichletbc(lift, fem.locate_dofs_geometrical(V, lambda x: x[1] > 0.8), V)
    fracture = nl.Fracture(a, critical_stretch=1e-3, cracks=[[(0, 0.51), (0.4, 0.51)]])
    problem = nl.QuasiStaticProblem(fracture, bcs=[clamp(V, lambda x: x[1] < 0.2), top])
    problem.solve()
    x = ufl.SpatialCoordinate(V.mesh)
    stress = problem.stress()[1, 1]
    force = problem.reaction(top)[1]
    middle = ufl.conditional(abs(x[1] - 0.5) < 0.25, 2, 0)
    assert integral(middle * stress * ufl.dx) == pytest.approx(force, rel=0.03)
    wake = ufl.conditional(ufl.And(abs(x[1] - 0.5) < 0.07, x[0] < 0.2), 1 / 0.025, 0)
    assert integral(wake * abs(stress) * ufl.dx) < 0.1 * force
    lift.value[1] = 1e-2
    problem.solve()
    assert largest(problem.stress().x.array) < 1e-3  # Hooke's law would give 0.3.
