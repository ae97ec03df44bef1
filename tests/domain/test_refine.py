"""`Domain.refine`, the smoothing of its meshes, and constraints on groups."""

import numpy as np
import pytest
import ufl
from blocks import ELEMENTS, at, block
from dolfinx import fem, mesh
from helpers import COMM, DIMENSION, cells_where, drawn, gathered, integral, largest, space

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.domain.refinement import Refinement


def random_block(cell, seed):
    """Its groups overlap, and its cells are graded and sheared."""
    rng = np.random.default_rng(seed)
    dim = DIMENSION[cell]
    normals = rng.normal(size=(2, dim))
    shear = np.eye(dim) + rng.uniform(-0.3, 0.3, (dim, dim))
    cells = {name: lambda x, n=n: n @ (x - 0.5) > 0 for name, n in zip("ab", normals, strict=True)}
    nodes = {
        "side": lambda x: x[0] == 0,
        "patch": lambda x: (x[1] == 1) & (x[0] < 0.7),
        "corner": at(*[1] * dim),
        "apart": lambda x: at(*[0] * dim)(x) | at(*[1] * dim)(x),
    }
    counts = rng.integers(2, 6 if dim == 2 else 4, dim)
    return block(cell, [[0] * dim, [1] * dim], counts, nodes, cells, lambda x: x**1.4 @ shear)


def measures(domain):
    """Each group's size and first moment."""
    weight = 1 + ufl.SpatialCoordinate(domain.mesh)[0]
    parts = [domain.dx, domain.ds]
    parts += [domain.dx(domain.groups[name]) for name in "ab"]
    parts += [domain.ds(domain.groups[name]) for name in ("side", "patch")]
    return [integral(weight * part) for part in parts]


def points(domain, name):
    msh = domain.mesh
    vertices = domain.members(name).vertices
    msh.topology.create_connectivity(0, msh.topology.dim)
    own = mesh.compute_midpoints(msh, 0, vertices[vertices < msh.topology.index_map(0).size_local])
    return sorted(np.concatenate(COMM.allgather(own)).round(10).tolist())


def cell_counts(domain):
    return COMM.allgather(domain.mesh.topology.index_map(domain.mesh.topology.dim).size_local)


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cell", ELEMENTS)
@pytest.mark.two_ranks
def test_groups_keep_their_measures_and_points(cell, seed):
    first = domain = random_block(cell, seed)
    rng = np.random.default_rng(seed)
    for cells in None, "some", "some":
        wave = rng.uniform(-9, 9, 3)
        chosen = cells and cells_where(domain.mesh, lambda x, k=wave: np.sin(k @ x) > 0.6)
        before, domain = sum(cell_counts(domain)), domain.refine(chosen)
        assert sum(cell_counts(domain)) > before
    assert max(cell_counts(domain)) < 1.2 * min(cell_counts(domain))
    smoothed = domain.of_parts(Refinement(domain).finished(is_smoothed=True))
    for own in domain, smoothed:
        assert measures(own) == pytest.approx(measures(first), rel=1e-11)
        assert all(points(own, name) == points(first, name) for name in ("corner", "apart"))


def test_smoothing_fattens_slivers():
    domain = (
        drawn(
            "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {0.5, 0, 0, 0.01, 0.3};"
            "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }",
            0.3,
        )
        .refine()
        .refine()
    )
    smoothed = domain.of_parts(Refinement(domain).finished(is_smoothed=True))

    def thinness(msh):
        return integral((ufl.CellDiameter(msh) ** 2 / ufl.CellVolume(msh)) ** 2 * ufl.dx)

    assert thinness(smoothed.mesh) < 0.9 * thinness(domain.mesh)


def test_a_line_of_nodes_in_3d_takes_the_new_ones():
    domain = block("hexahedron", [[0] * 3, [1] * 3], (2, 2, 2), {"edge": at(0, 0)}).refine()
    assert points(domain, "edge") == [[0, 0, z / 4] for z in range(5)]


def test_only_the_chosen_cells_and_those_around_them_are_divided():
    domain = block("triangle", [(0, 0), (1, 1)], (8, 8))
    refined = domain.refine(cells_where(domain.mesh, lambda x: x[0] < 0.125))
    assert COMM.allreduce(len(cells_where(refined.mesh, lambda x: x[0] < 0.125))) >= 4 * 16
    far = ufl.conditional(ufl.SpatialCoordinate(refined.mesh)[0] > 0.5, 1, 0)
    assert integral(far / ufl.CellVolume(refined.mesh) * ufl.dx) == pytest.approx(64)
    assert sum(cell_counts(domain.refine([]))) == 128


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        ("Disk(1) = {0, 0, 0, 1};", np.pi),
        ("Sphere(1) = {0, 0, 0, 1};", 4.18879),
        pytest.param(
            "Disk(1) = {0, 0, 0, 1}; Recombine Surface{1};"
            "Extrude {0, 0, 1} { Surface{1}; Layers{2}; Recombine; }",
            np.pi,
            id="hexahedron",
        ),
    ],
)
def test_a_meshed_geometry_keeps_its_curves(shape, volume):
    domain = drawn(shape, 0.6)
    errors = [abs(integral(1 * own.dx) / volume - 1) for own in (domain, domain.refine().refine())]
    assert errors[1] < errors[0] / 10


@pytest.mark.validation
@pytest.mark.parametrize(
    ("script", "axes", "bound"),
    [
        ("Disk(1) = {0, 0, 0, 1};", (1, 1), 1e-4),
        ("Disk(1) = {0, 0, 0, 1}; Recombine Surface{1};", (1, 1), 1e-4),
        ("Disk(1) = {0, 0, 0, 1.5, 1};", (1.5, 1), 3e-4),
    ],
)
def test_a_coarse_curve_has_no_kinks_once_it_is_refined(script, axes, bound):
    """Parabolas through the seven edges of such a circle lie 1.2e-3 off it."""
    msh = drawn(script, 1.0).refine().refine().refine().mesh
    facets = mesh.exterior_facet_indices(msh.topology)
    x = msh.geometry.x[mesh.entities_to_geometry(msh, 1, facets), :2]
    assert largest(np.linalg.norm(x / axes, axis=2) - 1) < bound


def test_tags_of_the_users_own_and_a_collar_are_kept():
    domain = nl.create_box(COMM, [(0, 0), (1, 1)], 4, 0.3).refine()
    assert integral(1 * domain.dx) == pytest.approx(1)
    assert COMM.allreduce(len(domain.collar_cells)) == 4 * 2 * (8**2 - 4**2)


def test_intervals_are_halved():
    domain = nl.create_box(COMM, [0, 1], 4, 0.25).refine()
    assert sum(cell_counts(domain)) == 12 and integral(1 * domain.dx) == pytest.approx(1)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_constraints_on_groups_of_any_dimension(cell):
    dim = DIMENSION[cell]
    nodes = {"side": lambda x: x[0] == 0, "corner": at(*[1] * dim)}
    domain = block(cell, [[0] * dim, [1] * dim], [2] * dim, nodes, {"half": lambda x: x[0] > 0.5})
    V = fem.functionspace(domain.mesh, ("Lagrange", 2, (dim,)))
    x = V.tabulate_dof_coordinates()
    places = {"side": x[:, 0] < 1e-9, "corner": x.sum(axis=1) > dim - 1e-9, "half": x[:, 0] > 0.49}
    lift = fem.Constant(domain.mesh, 0.0)
    for name, is_in in places.items():
        for value, part, expected in [
            (2, V, np.full(dim, 2)),
            (tuple(range(dim)), V, np.arange(dim)),
            (lift, V.sub(1), 3 * np.eye(dim)[1]),
            (lambda x: 0 * x[0] + 5, V.sub(0), 5 * np.eye(dim)[0]),
        ]:
            lift.value = 0
            bc = domain.dirichletbc(value, name, part)
            lift.value = 3
            v = ufl.TestFunction(V)
            mass = ufl.inner(ufl.TrialFunction(V), v) * ufl.dx
            u = nl.LinearProblem(mass, lift * v[0] * ufl.dx, bcs=[bc]).solve()
            held = np.flatnonzero(expected) if part is not V else range(dim)
            assert largest((u.x.array.reshape(-1, dim)[is_in] - expected)[:, held]) < 1e-9
            count = COMM.allreduce(bc.dof_indices()[1])
            assert count == gathered(V, is_in).sum() * len(held)


def test_bad_constraints_are_refused():
    domain = block("triangle", [(0, 0), (1, 1)], (2, 2), {"corner": at(0, 0)})
    V = space(domain.mesh, vector=True)
    for error, message, arguments in [
        ((KeyError, ValueError), "corner", (0, "Corner", V)),
        (ValueError, "domain's mesh", (0, "corner", space(domain.refine().mesh))),
        (ValueError, "no dof", (0, "corner", space(domain.mesh, "DG"))),
        (ValueError, "NaN", (np.nan, "corner", V)),
        (ValueError, "shape", ((1, 2, 3), "corner", V)),
    ]:
        with pytest.raises(error, match=message):
            domain.dirichletbc(*arguments)
    with pytest.raises(ValueError, match="local cell indices"):
        domain.refine([99])
