"""Periodic boxes, on which a single wave is only multiplied by a known factor."""

import itertools
import math
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from closed_forms import cellwise, sphere
from dolfinx import common, cpp, fem, io, mesh
from helpers import (
    CELLS,
    COMM,
    DIMENSION,
    dense,
    gathered,
    integral,
    interpolated,
    largest,
    mesh_from,
    operator,
    rates,
    relative,
    solid,
    space,
)
from ufl import jump

import dolfinx_nonlocal as nl

SIZES = np.array([1.0, 1.3, 0.8])


def torus(cell, n, comm=COMM, periodic=True, horizon=None, **options):
    dim = DIMENSION[cell]
    corners = [np.full(dim, -0.2), SIZES[:dim] - 0.2]
    return nl.create_box(
        comm, corners, n, horizon, mesh.CellType[cell], periodic=periodic, **options
    )


def jittered(msh, amplitude):
    """Moves the nodes by a periodic function, so that the seams are not even straight."""
    dim = msh.topology.dim
    x = msh.geometry.x[:, :dim]
    x += amplitude * np.sin(
        2 * np.pi * (x / SIZES[:dim]) @ np.random.default_rng(1).integers(2, 40, (dim, dim)) + 1
    )
    return msh


def wave(V, direction=None):
    dim = V.mesh.topology.dim
    k = 2 * np.pi / SIZES[:dim] * [1, -1, 0][:dim]
    return interpolated(
        V,
        lambda x: np.multiply.outer(
            1 if direction is None else direction, np.sin(k @ x[:dim] + 0.4)
        ),
    ), k


def factor(kernel, k, kind, direction=None):
    """What the operator multiplies a wave by, from a Gauss rule over the ball."""
    dim = len(k)
    e, weights = sphere(dim, 24)
    r, radial = np.polynomial.legendre.leggauss(40)
    r = kernel.horizon * (r + 1) / 2
    z = np.multiply.outer(r, e)
    masses = kernel(z) * np.outer(radial * r ** (dim - 1), weights) * kernel.horizon / 2
    if kind == "convolution":
        return (masses * np.cos(z @ k)).sum() / masses.sum()
    return (
        2 * masses * (1 - np.cos(z @ k)) * (1 if direction is None else (e @ direction) ** 2)
    ).sum()


FORMS = {
    "diffusion": nl.diffusion,
    "convolution": nl.convolution,
    "peridynamics": operator,
    "measure": lambda V, kernel, **keywords: (
        nl.Form([], V)
        + jump(ufl.TrialFunction(V))
        * jump(ufl.TestFunction(V))
        * nl.BondMeasure(V.mesh, kernel, **keywords)
    ),
}


def wave_error(msh, kind, horizon, outer=None):
    dim = msh.topology.dim
    direction = np.ones(dim) / dim**0.5 if kind == "peridynamics" else None
    V, kernel = (
        space(msh, vector=direction is not None),
        nl.RadialKernel(horizon, lambda r: 1 - r**2),
    )
    u, k = wave(V, direction)
    a = FORMS[kind](V, kernel, quadrature=nl.Quadrature(outer))
    exact = factor(kernel, k, kind, direction)
    return abs(a(u, u) / (SIZES[:dim].prod() / 2) - exact) / (1 if kind == "convolution" else exact)


@pytest.mark.parametrize("cell", CELLS)
def test_a_box_is_a_torus_with_a_collar_along_the_other_axes(cell):
    dim = DIMENSION[cell]
    for flags in itertools.product([True, False], repeat=dim):
        domain = torus(cell, (3, 4, 5)[:dim], periodic=flags, horizon=0.1, perturbation=0.3)
        nodes = [n if flag else n + 3 for n, flag in zip((3, 4, 5), flags, strict=False)]
        assert space(domain.mesh).dofmap.index_map.size_global == math.prod(nodes)
        assert integral(1 * domain.dx) == pytest.approx(SIZES[:dim].prod())
        assert (integral(1 * ufl.ds(domain.mesh)) == 0) == all(flags)


@pytest.mark.parametrize(
    ("kind", "outer"),
    [
        *((kind, None) for kind in FORMS),
        ("diffusion", "exact"),
        ("diffusion", "fft"),
        ("convolution", "fft"),
    ],
)
@pytest.mark.parametrize("cell", ["triangle", "interval", "quadrilateral"])
def test_a_wave_converges_at_second_order(cell, kind, outer):
    for ratio in 0.5, 2.1:
        meshes = [jittered(torus(cell, n).mesh, 0.1 / n) for n in (11, 22)]
        errors = [
            wave_error(msh, kind, ratio / n, outer) for msh, n in zip(meshes, (11, 22), strict=True)
        ]
        assert errors[1] < 0.04 and rates(errors)[0] > 1.7


@pytest.mark.parametrize("outer", [None, "exact", "fft"])
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_horizon_may_be_wider_than_the_period(cell, outer):
    errors = [
        wave_error(torus(cell, n, perturbation=0.2).mesh, "diffusion", 1.4, outer) for n in (6, 12)
    ]
    assert errors[1] < 0.12 and rates(errors)[0] > 1.6


@pytest.mark.parametrize("kind", ["diffusion", "peridynamics"])
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_wave_in_3d(cell, kind):
    errors = [wave_error(torus(cell, n, perturbation=0.2).mesh, kind, 1.3 / n) for n in (5, 10)]
    assert errors[1] < 0.15 and rates(errors)[0] > 1.6


def in_order(V, values):
    """A grid of the nodes' values."""
    dim = V.mesh.topology.dim
    places = (gathered(V, V.tabulate_dof_coordinates())[:, :dim] + 0.2 + 1e-9) % SIZES[:dim]
    return values[np.lexsort(places.round(6).T)]


@pytest.mark.parametrize("outer", [None, "exact", "fft"])
@pytest.mark.parametrize("horizon", [0.07, 0.33, 1.2])
def test_shifted_data_give_a_shifted_result_and_mass_is_kept(horizon, outer):
    V = space(torus("triangle", (7, 6)).mesh)
    a = nl.diffusion(V, nl.ConstantKernel(horizon), quadrature=nl.Quadrature(outer))
    data = np.random.default_rng(0).normal(size=(6, 7))

    def forces(data):
        def at(x):
            i, j = np.rint((x[:2].T + 0.2) / SIZES[:2] * (7, 6)).astype(int).T
            return data[j % 6, i % 7]

        return in_order(V, gathered(V, a.action(interpolated(V, at)).x.array)).reshape(6, 7)

    assert (
        relative(forces(np.roll(data, (4, 2), (0, 1))), np.roll(forces(data), (4, 2), (0, 1)))
        < 1e-9
    )
    assert abs(forces(data).sum()) < 1e-12 * np.abs(forces(data)).sum()


@pytest.mark.parametrize("outer", [None, "exact", "fft"])
@pytest.mark.parametrize("horizon", [0.2, 0.9])
def test_the_matrix_is_the_same_on_any_ranks_and_is_what_is_applied(horizon, outer):
    def results(comm):
        V = space(jittered(torus("triangle", (9, 8), comm).mesh, 0.015))
        a = nl.diffusion(V, nl.ConstantKernel(horizon), quadrature=nl.Quadrature(outer))
        u, _ = wave(V)
        applied, A = gathered(V, a.action(u).x.array), dense(nl.assemble_matrix(a))
        assert relative(A @ gathered(V, u.x.array), applied) < 1e-10
        return np.linalg.eigvalsh(A), A

    (values, A), (serial, _) = results(COMM), results(MPI.COMM_SELF)
    assert relative(A.T, A) < 1e-12 and abs(values[0]) < 1e-10 * values[1]
    assert relative(values, serial) < 1e-10


@pytest.mark.parametrize("vector", [False, True])
def test_the_patch_test_holds_across_a_seam(vector):
    domain = torus("triangle", 10, periodic=(True, False), horizon=0.3)
    V = space(jittered(domain.mesh, 0.015), vector=vector)
    exact = interpolated(V, lambda x: np.multiply.outer([1, -2] if vector else 1, x[1]))
    L = ufl.inner(fem.Constant(domain.mesh, np.zeros(V.value_shape)), ufl.TestFunction(V)) * ufl.dx
    bcs = [nl.volume_constraint(exact, V, domain)]
    u = nl.LinearProblem(operator(V, nl.ConstantKernel(0.2)), L, bcs=bcs).solve()
    assert largest(u.x.array - exact.x.array) < 1e-6


@pytest.mark.parametrize("s", [0.3, 0.8])
def test_the_periodic_fractional_laplacian(s):
    V = space(torus("triangle", (24, 29), perturbation=0.2).mesh)
    f, k = wave(V)
    a = nl.diffusion(V, nl.FractionalKernel(math.inf, s))
    u = nl.LinearProblem(a, f * ufl.TestFunction(V) * ufl.dx, floating=True).solve()
    assert largest(u.x.array * (k @ k) ** s - f.x.array) < 0.03


def test_a_floating_solid_only_moves_along_the_axes():
    V = space(torus("triangle", 20, perturbation=0.2).mesh, vector=True)
    k = wave(space(V.mesh))[1]
    f, _ = wave(V, k)
    a = solid(V, 0.06, 0.4)
    u = nl.LinearProblem(a, ufl.inner(f, ufl.TestFunction(V)) * ufl.dx, floating=True).solve()
    modulus = 1 / (1 - 0.4**2)
    assert largest(u.x.array * modulus * (k @ k) - f.x.array) < 0.1 * largest(f.x.array)
    pressure = ufl.tr(a.flux(u)) - ufl.div(u) / (1 - 0.4)
    assert integral(pressure**2 * ufl.dx) < 0.01 * integral(ufl.div(u) ** 2 * ufl.dx)
    with pytest.raises(ValueError, match="not balanced"):
        nl.LinearProblem(a, ufl.TestFunction(V)[0] * ufl.dx, floating=True).solve()


@pytest.mark.parametrize("horizon", [0.2, 1.1])
def test_an_average_damps_a_wave(horizon):
    V, kernel = space(torus("triangle", 24).mesh), nl.ConstantKernel(horizon)
    u, k = wave(V)
    expected = factor(kernel, k, "convolution") * u.x.array
    assert largest(nl.Average(V, kernel)(u).x.array - expected) < 0.02


def test_a_bond_has_its_true_offset_and_its_cells_own_horizon():
    msh = torus("triangle", 5, perturbation=0.2).mesh
    x, horizons = ufl.SpatialCoordinate(msh), cellwise(msh, lambda x: 0.3 + 0.2 * x[0])
    dB = nl.BondMeasure(msh, nl.ConstantKernel(horizons))
    assert nl.assemble_scalar((x("+")[0] - x("-")[0]) ** 2 * dB) == pytest.approx(SIZES[:2].prod())


def joined_by(places, corners):
    """Triangles with these numbers for their vertices, and with these corners."""
    joined = mesh_from("triangle", np.random.default_rng(0).random((places.max() + 1, 2)), places)
    cell_map = joined.topology.index_map(2)
    x = corners[joined.topology.original_cell_index].reshape(-1, 2)
    ghosts = (3 * cell_map.ghosts[:, None] + np.arange(3)).ravel()
    nodes = common.IndexMap(COMM, 3 * cell_map.size_local, ghosts, cell_map.owners.repeat(3), 1)
    numbers = np.arange(len(x), dtype=np.int32)
    geometry = mesh.create_geometry(
        nodes, numbers.reshape(-1, 3), joined.geometry.cmaps[0], x, nodes.local_to_global(numbers)
    )
    whole = cpp.mesh.Mesh_float64(COMM, joined.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(whole, ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))))


def test_any_mesh_is_recognised_by_its_seams():
    n, shear = 8, np.array([[1, 0], [0.5, 0.8]])
    steps = [[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]]
    i, j = np.moveaxis(
        (np.indices((n, n)).reshape(2, -1).T[:, None, None] + steps).reshape(-1, 3, 2), -1, 0
    )
    corners = np.stack([i, j], axis=-1) / n @ shear
    askew = joined_by(i % n * n + j % n, corners)
    z = jump(ufl.SpatialCoordinate(askew))
    assert nl.assemble_scalar(
        z**2 * nl.BondMeasure(askew, nl.ConstantKernel(0.7))
    ) == pytest.approx(1.6)
    with pytest.raises(ValueError, match="periods along the axes"):
        nl.diffusion(space(askew), nl.ConstantKernel(0.3), quadrature=nl.Quadrature("fft"))
    moebius = joined_by(i % n * (n + 1) + np.where(i == n, n - j, j), corners)
    with pytest.raises(ValueError, match="by a turn or a reflection"):
        nl.diffusion(space(moebius), nl.ConstantKernel(0.3))


def test_a_file_has_no_cell_across_the_box(tmp_path):
    V, path = space(torus("triangle", 5, MPI.COMM_SELF).mesh), tmp_path / "wave.xdmf"
    u, k = wave(V)
    with io.XDMFFile(MPI.COMM_SELF, path, "w", io.XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(V.mesh)
        file.write_function(u)
    cells, x, values = (
        np.array(own.text.split(), float) for own in ElementTree.parse(path).iter("DataItem")
    )
    x = x.reshape(-1, 2)
    assert np.ptp(x[cells.astype(int).reshape(-1, 3)], axis=1).max() < 0.27
    assert values == pytest.approx(np.sin(x @ k + 0.4), abs=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: torus("triangle", 2), "three cells"),
        (lambda V: torus("triangle", 4, periodic=[True]), "True, False or 2"),
        (lambda V: torus("triangle", 4, periodic=[True, False]), "horizon must be"),
        (
            lambda V: nl.Fracture(solid(space(V.mesh, vector=True), 0.3), energy=1),
            "no periodic mesh",
        ),
        (
            lambda V: nl.diffusion(V, nl.ConstantKernel(0.3), quadrature=nl.Quadrature("lattice")),
            "periodic mesh",
        ),
        (lambda V: nl.assemble_scalar(1 * nl.BondMeasure(V.mesh)), "finite horizon"),
        (lambda V: nl.diffusion(V, nl.ConstantKernel(300.0)), "δ/h"),
        (lambda V: torus("triangle", 4).refine(), "no periodic mesh"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call(space(torus("triangle", 4).mesh))
