"""Bad input raises, or warns, with its cause. Under mpirun each rank has to see it."""

import math
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import CELLS, COMM, arrays_of, box, mesh_from, solve, space, unit_mesh

import dolfinx_nonlocal as nl

KERNEL = nl.ConstantKernel(0.25)


@pytest.fixture
def s():
    """A valid setting, for each test to spoil."""
    domain, other = box("triangle", 6, 0.25), box("triangle", 4, 0.25)
    V, W = space(domain.mesh), space(other.mesh)
    return SimpleNamespace(
        domain=domain,
        mesh=domain.mesh,
        other=other,
        V=V,
        W=W,
        vectors=space(domain.mesh, vector=True),
        a=nl.diffusion(V, KERNEL),
        u=ufl.TrialFunction(V),
        v=ufl.TestFunction(V),
        L=ufl.TestFunction(V) * domain.dx,
        bcs=[nl.volume_constraint(0.0, V, domain)],
    )


def spoiled(V, value):
    """A function of ones, except for this value on the last rank."""
    function = fem.Function(V)
    function.x.array[:] = value if COMM.rank == COMM.size - 1 else 1
    return function


def spoiled_constant(s, value):
    return fem.Constant(s.mesh, value if COMM.rank == COMM.size - 1 else 1.0)


def on_element(s, *element):
    return nl.diffusion(fem.functionspace(s.mesh, element), KERNEL)


def on_cells(cell, points, cells):
    return nl.diffusion(space(mesh_from(cell, points, cells)), KERNEL)


def on_a_surface(s):
    points, cells = arrays_of("triangle", 4)
    on_cells("triangle", np.column_stack([points, points[:, 0] ** 2]), cells)


def on_curved_cells(s):
    x = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])[: 6 * (COMM.rank == 0)]
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    nl.diffusion(
        space(mesh.create_mesh(COMM, np.arange(len(x)).reshape(-1, 6), element, x)), KERNEL
    )


def with_coefficient(s, k, **options):
    return nl.assemble_matrix(nl.diffusion(s.V, KERNEL, coefficient=k, **options))


def with_profile(s, profile):
    return nl.diffusion(s.V, nl.RadialKernel(0.25, profile))


def cellwise(s, value):
    return spoiled(fem.functionspace(s.mesh, ("DG", 0)), value)


def with_constraint(s, value):
    return nl.LinearProblem(s.a, s.L, bcs=[nl.volume_constraint(value, s.V, s.domain)]).solve()


def nan_in_a_corner(x):
    return np.where(x[0] + x[1] > 2.4, np.nan, 0)


def raises_in_a_corner(x):
    if (x[0] + x[1] > 2.4).any():
        raise ValueError("the user's own")
    return x[0]


VALUE_ERRORS = [
    ("norm must be", lambda s: nl.ConstantKernel(1, norm=3)),
    ("round-off", lambda s: nl.diffusion(s.V, nl.ConstantKernel(1e-14))),
    ("scale must be", lambda s: nl.ConstantKernel(1, scale=-1)),
    ("between 0 and 1", lambda s: nl.FractionalKernel(1, 1.0)),
    ("width must be", lambda s: nl.GaussianKernel(1, 0)),
    ("profile is negative", lambda s: with_profile(s, lambda r: 0.9 - r)),
    ("profile is NaN", lambda s: with_profile(s, lambda r: np.sqrt(r - 0.5))),
    ("second moment", lambda s: with_profile(s, lambda r: r**-4.0)),
    ("second moment", lambda s: with_profile(s, lambda r: r**-9.0)),
    ("second moment", lambda s: with_profile(s, lambda r: 0 * r)),
    ("NumPy array", lambda s: with_profile(s, lambda r: 1 if r < 0.5 else 0)),
    ("outer must be", lambda s: nl.Quadrature(outer="gauss")),
    ("inner must be", lambda s: nl.Quadrature(inner=2.5)),
    ("weights must be", lambda s: nl.Quadrature(weights="equal")),
    ("extension must", lambda s: nl.Quadrature(extension=1.5)),
    ("needs extension=1", lambda s: nl.Quadrature("exact", extension=0.5)),
    ("Raise Quadrature.inner", lambda s: nl.ball_rule(nl.ConstantKernel(1, norm=1), 3, 1)),
    ("two finite corners", lambda s: nl.create_box(COMM, [(0, 0), (1, 0)], 4, 0.1)),
    ("n must be", lambda s: nl.create_box(COMM, [(0, 0), (1, 1)], (4, 4, 4), 0.1)),
    ("cell_type must be", lambda s: nl.create_box(COMM, [0, 1], 4, 0.1, mesh.CellType.triangle)),
    ("perturbation", lambda s: box("interval", 4, 0.1, perturbation=0.5)),
    (r"present: \[1, 2\]", lambda s: nl.Domain(s.mesh, s.domain.cell_tags, interior=[1, 5])),
    ("another mesh", lambda s: nl.Domain(s.mesh, s.other.cell_tags)),
    ("not supported", lambda s: on_element(s, "CR", 1)),
    ("not supported", lambda s: on_element(s, "RT", 1)),
    ("no subspace", lambda s: nl.peridynamics(s.vectors.sub(0), KERNEL, 1, plane="stress")),
    ("needs a vector", lambda s: nl.peridynamics(s.V, KERNEL, 1, plane="stress")),
    ("plane must be", lambda s: nl.peridynamics(s.vectors, KERNEL, 1)),
    ("youngs_modulus", lambda s: nl.peridynamics(s.vectors, KERNEL, -1, plane="stress")),
    (
        "Euclidean",
        lambda s: nl.peridynamics(s.vectors, nl.ConstantKernel(1, norm=1), 1, plane="stress"),
    ),
    ("too singular", lambda s: nl.diffusion(space(s.mesh, "DG"), nl.FractionalKernel(0.25, 0.5))),
    (
        "too singular",
        lambda s: nl.diffusion(space(s.mesh, "DG"), nl.RadialKernel(0.25, lambda r: r**-3)),
    ),
    ("surface", on_a_surface),
    ("curved", on_curved_cells),
    (
        "flat, folded",
        lambda s: on_cells("triangle", [[0, 0], [1, 0], [2, 0], [0, 1]], [[0, 1, 2], [0, 1, 3]]),
    ),
    (
        "non-convex",
        lambda s: on_cells("quadrilateral", [[0, 0], [1, 0], [0, 1], [0.3, 0.3]], [[0, 1, 2, 3]]),
    ),
    ("different function spaces", lambda s: s.a + nl.diffusion(s.W, KERNEL)),
    (
        "another function space",
        lambda s: s.a + ufl.TrialFunction(s.W) * ufl.TestFunction(s.W) * ufl.dx,
    ),
    (
        "another function space",
        lambda s: nl.LinearProblem(s.a, ufl.TestFunction(s.W) * ufl.dx, bcs=s.bcs),
    ),
    (
        "another function space",
        lambda s: nl.assemble_matrix(s.a, [nl.volume_constraint(0, s.W, s.other)]),
    ),
    (
        "another function space",
        lambda s: nl.apply_lifting(fem.Function(s.W).x.petsc_vec, s.a, s.bcs),
    ),
    ("not on another", lambda s: nl.LinearProblem(s.a, s.L, bcs=s.bcs, u=fem.Function(s.W))),
    ("another mesh", lambda s: nl.volume_constraint(0, s.W, s.domain)),
    ("another space", lambda s: with_constraint(s, fem.Function(s.W))),
    ("another space", lambda s: with_coefficient(s, fem.Function(s.V))),
    ("another mesh", lambda s: nl.error_norm(fem.Function(s.W), 0, s.domain)),
    ("norm must be", lambda s: nl.error_norm(fem.Function(s.V), 0, s.domain, "H2")),
    ("has shape", lambda s: with_constraint(s, (1, 2))),
    ("returned shape", lambda s: with_constraint(s, lambda x: x)),
    ("user's own", lambda s: with_constraint(s, raises_in_a_corner)),
    (
        "no collar",
        lambda s: nl.volume_constraint(0, s.V, nl.Domain(s.mesh, s.domain.cell_tags, [1, 2])),
    ),
    ("no constraint", lambda s: nl.LinearProblem(s.a, s.L)),
    (
        "no constraint",
        lambda s: nl.LinearProblem(s.a + s.u.dx(0) * s.v.dx(0) * ufl.dx, s.L).solve(),
    ),
    ("NaN", lambda s: with_constraint(s, math.nan)),
    ("NaN", lambda s: with_constraint(s, nan_in_a_corner)),
    ("NaN", lambda s: with_constraint(s, spoiled(s.V, np.nan))),
    (
        "NaN",
        lambda s: nl.LinearProblem(s.a, spoiled(s.V, np.nan) * s.v * ufl.dx, bcs=s.bcs).solve(),
    ),
    ("NaN", lambda s: nl.assemble_matrix(s.a + spoiled(s.V, np.inf) * s.u * s.v * ufl.dx)),
    ("NaN", lambda s: math.nan * s.a),
    ("NaN", lambda s: spoiled_constant(s, math.nan) * s.a),
    (
        "youngs_modulus",
        lambda s: nl.peridynamics(s.vectors, KERNEL, spoiled_constant(s, -1.0), plane="stress"),
    ),
    ("NaN", lambda s: with_coefficient(s, cellwise(s, np.nan))),
    ("negative", lambda s: with_coefficient(s, cellwise(s, -1))),
    ("negative", lambda s: with_coefficient(s, fem.Constant(s.mesh, -1.0))),
    ("negative", lambda s: with_coefficient(s, lambda x, y: 4.5 - x.sum() - y.sum())),
    ("not symmetric", lambda s: with_coefficient(s, lambda x, y: 2.0 if x.sum() > 2.4 else 1.0)),
]
TYPE_ERRORS = [
    ("does not compile", lambda s: with_coefficient(s, lambda x, y: s.mesh.name)),
    ("does not compile", lambda s: with_coefficient(s, lambda x: x[0])),
    ("coefficient must be", lambda s: with_coefficient(s, ufl.SpatialCoordinate(s.mesh)[0])),
    ("multiplied only", lambda s: fem.Function(s.V) * s.a),
    ("trial and a test", lambda s: s.a + s.L),
    ("and a kernel", lambda s: nl.diffusion(s.V, 0.25)),
]


@pytest.mark.parametrize(("message", "action"), VALUE_ERRORS)
def test_value_errors(s, message, action):
    with pytest.raises(ValueError, match=message):
        action(s)


@pytest.mark.parametrize(("message", "action"), TYPE_ERRORS)
def test_type_errors(s, message, action):
    with pytest.raises(TypeError, match=message):
        action(s)


@pytest.mark.parametrize("horizon", [0, -1.0, math.nan, math.inf, "0.1", None])
def test_bad_horizon(horizon):
    for action in (
        nl.RationalKernel,
        lambda horizon: box("interval", 4, horizon),
        lambda horizon: nl.mesh_domain(COMM, "part.geo", horizon, 0.1),
    )[: 2 if horizon is None else 3]:
        with pytest.raises(ValueError, match="horizon must be a positive, finite number"):
            action(horizon)


def test_matrix_or_rule_too_large_for_memory(s):
    with pytest.raises(MemoryError, match=r"matrix would take about \d+ GB"):
        nl.diffusion(space(unit_mesh("triangle", 500)), nl.ConstantKernel(0.7))
    with pytest.raises(MemoryError, match="smaller horizon"):
        nl.diffusion(s.V, nl.ConstantKernel(1e6))
    with pytest.raises(MemoryError, match="box and its collar would take"):
        box("triangle", 64, 1e4)


def test_a_small_refined_spot_is_not_refused(monkeypatch):
    msh = unit_mesh("triangle", 40)
    msh.geometry.x[:] **= 3
    V, quadrature = space(msh), nl.Quadrature(2, 3)
    monkeypatch.setattr("dolfinx_nonlocal.assembly.sizing.memory_limits", lambda: {"job": 9e6})
    with pytest.warns(UserWarning, match="inner grid is coarser"):
        A = nl.assemble_matrix(nl.diffusion(V, nl.ConstantKernel(0.01), quadrature=quadrature))
    assert 12 * A.getInfo()["nz_used"] < 3e6


@pytest.mark.parametrize("outer", [None, "exact"])
@pytest.mark.parametrize("cell", CELLS)
def test_thin_collar(cell, outer):
    domain, quadrature = box(cell, 2, 0.5), nl.Quadrature(outer)
    solve(domain, nl.ConstantKernel(0.5), 1.0, 0.0, quadrature=quadrature)
    solve(domain, nl.ConstantKernel(0.8), 1.0, 0.0, quadrature=quadrature, free_boundary=True)
    with pytest.warns(nl.CollarWarning, match="Widen the collar") as caught:
        solve(domain, nl.ConstantKernel(0.8), 1.0, 0.0, quadrature=quadrature)
    assert len(caught) == 1 and caught[0].filename.endswith("helpers.py")


@pytest.mark.parametrize("outer", [None, "exact"])
@pytest.mark.parametrize("side", [0, 1])
def test_collar_missing_on_one_side(side, outer):
    msh = unit_mesh("interval", 12)
    cells = mesh.locate_entities(msh, 1, lambda x: abs(x[0] - side) < 0.7)
    domain = nl.Domain(msh, mesh.meshtags(msh, 1, cells, 1))
    with pytest.warns(nl.CollarWarning):
        solve(domain, KERNEL, 1.0, 0.0, quadrature=nl.Quadrature(outer))
