"""Averages over a ball, and their adjoints."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    cells_where,
    integral,
    interpolated,
    irregular_mesh,
    jiggle,
    largest,
    slit_mesh,
    space,
    unit_mesh,
    value_at,
)
from scipy.special import j1

import dolfinx_nonlocal as nl

PAIRS = [
    (("DG", 0), ("DG", 0)),
    (("Lagrange", 1), ("DG", 2)),
    (("Lagrange", 3), ("Lagrange", 1)),
    (("DG", 0), ("Lagrange", 2)),
]


def noise(V, seed=0):
    f = fem.Function(V)
    f.x.array[:] = np.random.default_rng(seed + COMM.rank).uniform(0, 1, len(f.x.array))
    f.x.scatter_forward()
    return f


@pytest.mark.validation
@pytest.mark.parametrize("elements", PAIRS)
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.two_ranks
def test_keeps_constants_and_has_its_adjoint(cell, elements):
    msh, shape = irregular_mesh(cell), (2,) if cell == "quadrilateral" else ()
    V, W = (fem.functionspace(msh, (*element, shape)) for element in elements)
    average, f = nl.Average(V, nl.GaussianKernel(0.5, 0.4), W), fem.Function(V)
    f.x.array[:] = 3
    assert average(f).function_space == W and largest(average(f).x.array - 3) < 1e-13
    f, g = noise(V), noise(W, 9)
    there, back = (
        integral(ufl.inner(average(f), g) * ufl.dx),
        integral(ufl.inner(f, average.adjoint(g)) * ufl.dx),
    )
    assert there == pytest.approx(back, rel=1e-12)


@pytest.mark.parametrize(
    ("cell", "n", "elements"),
    [
        ("interval", 200, PAIRS[0]),
        *(("triangle", 64, pair) for pair in PAIRS),
        ("quadrilateral", 16, PAIRS[2]),
        ("tetrahedron", 10, PAIRS[2]),
    ],
)
def test_plane_wave_follows_the_fourier_transform(cell, n, elements, monkeypatch):
    monkeypatch.setattr("dolfinx_nonlocal.forms.average._POINTS", 2**12)
    dim, horizon = DIMENSION[cell], 0.25
    V, W = (
        fem.functionspace(msh, element)
        for msh in [jiggle(unit_mesh(cell, n), 0.1 / n)]
        for element in elements
    )
    k = np.array([6, 4, 3])[:dim]
    t = np.linalg.norm(k) * horizon
    transform = (np.sin(t) / t, 2 * j1(t) / t, 3 * (np.sin(t) - t * np.cos(t)) / t**3)[dim - 1]
    result = nl.Average(V, nl.ConstantKernel(horizon), W)(
        interpolated(V, lambda x: np.cos(k @ x[:dim]))
    )
    x = W.tabulate_dof_coordinates()[:, :dim]
    inside = np.abs(x - 0.5).max(axis=1) < 0.49 - horizon
    assert largest((result.x.array - transform * np.cos(x @ k))[inside]) < 0.003 * transform


def test_a_density_stays_within_its_bounds_on_a_graded_mesh():
    msh = unit_mesh("triangle", 24)
    msh.geometry.x[:] **= 3
    V = fem.functionspace(msh, ("DG", 0))
    average = nl.Average(V, nl.RationalKernel(0.1))
    values = average(interpolated(V, lambda x: 1.0 * (x[0] > 0.3))).x.array
    assert largest(values - 0.5) == 0.5 and largest(values * (1 - values)) > 0.2
    # Cells far smaller than the lattice's spacing have their sensitivities too.
    assert largest(average.adjoint(interpolated(V, lambda x: 1 + 0 * x[0])).x.array - 1) < 0.6


@pytest.mark.parametrize("length", [1e-9, 1.0])
def test_a_horizon_beyond_the_mesh_gives_the_mean_and_follows_the_mesh(length):
    V = fem.functionspace(irregular_mesh("triangle"), ("DG", 0))
    V.mesh.geometry.x[:] *= length
    average, f = nl.Average(V, nl.ConstantKernel(3 * length)), noise(V)
    for _ in range(2):
        assert (
            largest(average(f).x.array - integral(f * ufl.dx) / integral(1 * ufl.dx(V.mesh))) < 1e-3
        )
        V.mesh.geometry.x[:, 0] *= 0.5 + V.mesh.geometry.x[:, 0] / (2 * length)


def test_refusals():
    msh, kernel = unit_mesh("triangle", 4), nl.ConstantKernel(0.3)
    V = fem.functionspace(msh, ("Lagrange", 1))
    for message, action in [
        ("not supported", lambda: nl.Average(fem.functionspace(msh, ("RT", 1)), kernel)),
        ("V's shape", lambda: nl.Average(V, kernel, fem.functionspace(msh, ("DG", 0, (2,))))),
        ("no finite integral", lambda: nl.Average(V, nl.FractionalKernel(0.3, 0.5))),
        (
            "another function space",
            lambda: nl.Average(V, kernel)(noise(fem.functionspace(msh, ("DG", 1)))),
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            action()
    with pytest.raises(MemoryError, match="mesh's units"):
        nl.Average(V, nl.ConstantKernel(1e-6))


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_an_average_does_not_see_across_a_slit(family):
    msh = slit_mesh("triangle", 16, amplitude=0.1)
    V = fem.functionspace(msh, ("DG", 0))
    W = fem.functionspace(msh, (family, int(family != "DG")))
    upper = interpolated(V, lambda x: x[1] > 0.5)
    cut, plain = (nl.Average(V, nl.ConstantKernel(0.2), W, boundary=own) for own in ("cut", None))
    x = ufl.SpatialCoordinate(msh)

    def error(average):
        return integral(ufl.conditional(x[0] < 0.25, abs(average(upper) - upper), 0) * ufl.dx)

    assert error(cut) < 1e-12 and error(plain) > 0.01
    assert (
        integral(ufl.conditional(x[0] > 0.75, abs(cut(upper) - plain(upper)), 0) * ufl.dx) < 1e-12
    )
    # At the slit it is the mean over a half disc.
    height = cut(interpolated(V, lambda x: abs(x[1] - 0.5)))
    if family == "Lagrange":
        at = np.linalg.norm(W.tabulate_dof_coordinates() - (0.25, 0.5, 0), axis=1) < 1e-9
        assert largest(height.x.array[at]) == pytest.approx(0.8 / (3 * np.pi), rel=0.03)
    g = interpolated(W, lambda x: np.sin(5 * x[0] + x[1]))
    assert integral(cut.adjoint(g) * upper * ufl.dx) == pytest.approx(
        integral(g * cut(upper) * ufl.dx), rel=1e-10
    )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, -1)], ids=str)
def test_a_reentrant_corner_sees_its_whole_sector(signs, cell):
    box = unit_mesh(cell, 8 if cell == "tetrahedron" else 16)
    box.geometry.x[:] -= 0.5
    dim = box.topology.dim
    kept = cells_where(box, lambda x: (signs[0] * x[0] < 0) | (signs[1] * x[1] < 0))
    V = space(mesh.create_submesh(box, dim, kept)[0])
    average = nl.Average(V, nl.ConstantKernel(0.25), boundary="cut")
    centroid = 0.25 * (4 / (9 * np.pi) if dim == 2 else 1 / 8)
    for axis in range(2):
        f = interpolated(V, lambda x, a=axis: -signs[a] * x[a])
        assert value_at(average(f), np.zeros(dim)) == pytest.approx(centroid, rel=0.02)
