"""Meshes and small tools for the tests. Every test runs on any number of ranks."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.mesh import CellType
from scipy import sparse

import dolfinx_nonlocal as nl

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parent.parent
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
CELLS = list(DIMENSION)


def box(cell, n, horizon, comm=COMM, **options):
    dim = DIMENSION[cell]
    return nl.create_box(comm, [[0] * dim, [1] * dim], n, horizon, CellType[cell], **options)


def unit_mesh(cell, n, comm=COMM, **options):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n, **options)
    if DIMENSION[cell] == 2:
        return mesh.create_unit_square(comm, n, n, CellType[cell], **options)
    return mesh.create_unit_cube(comm, n, n, n, CellType[cell], **options)


def jiggle(msh, amplitude):
    """Moves each node by a pseudo-random function of its place, so on any partition alike."""
    dim, x = msh.topology.dim, msh.geometry.x
    x[:, :dim] += amplitude * np.sin(x @ np.random.default_rng(0).uniform(20, 90, (3, dim)) + 1)
    return msh


def irregular_mesh(cell, comm=COMM, **options):
    n = {1: 9, 2: 4, 3: 2}[DIMENSION[cell]]
    return jiggle(unit_mesh(cell, n, comm, **options), 0.15 / n)


def mesh_from(cell, points, cells, comm=COMM, partitioner=None):
    """A mesh from arrays that every rank holds."""
    points, cells = np.array(points, dtype=float), np.array(cells)
    element = basix.ufl.element("Lagrange", cell, 1, shape=(points.shape[1],))
    keep = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[keep], element, points[keep], partitioner)


def arrays_of(cell, n):
    """The nodes and cells of a unit mesh."""
    msh = unit_mesh(cell, n, MPI.COMM_SELF)
    return msh.geometry.x[:, : DIMENSION[cell]].copy(), msh.geometry.dofmaps[0].copy()


def space(msh, family="Lagrange", vector=False):
    return fem.functionspace(msh, (family, 1, (msh.topology.dim,)) if vector else (family, 1))


def operator(V, kernel, **options):
    """Diffusion on a scalar space; on a vector space, peridynamics with κ = 1."""
    if not V.value_shape:
        return nl.diffusion(V, kernel, **options)
    dim = V.mesh.topology.dim
    modulus = 1.0 if dim == 1 else 2.5 / (dim + 2)
    return nl.peridynamics(V, kernel, modulus, plane="strain" if dim == 2 else None, **options)


def dense(A):
    """A PETSc matrix, whole, on every rank."""
    starts, columns, values = A.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, A.getSize()[1]))
    return sparse.vstack(A.comm.tompi4py().allgather(rows)).toarray()


def gathered(V, local):
    """The owned rows of an array over V's nodes, from all ranks."""
    return np.concatenate(V.mesh.comm.allgather(local[: V.dofmap.index_map.size_local]))


def coordinates(V):
    return gathered(V, V.tabulate_dof_coordinates())[:, : V.mesh.topology.dim]


def canonical_order(V):
    """An order of the dofs that depends on neither the partition nor the numbering."""
    x = V.tabulate_dof_coordinates()
    # Towards a corner of its cells' box, which tells DG dofs and doubled nodes apart.
    middles, corners = (
        x[V.dofmap.list].mean(axis=1),
        np.full((V.dofmap.index_map.size_global, 3), -np.inf),
    )
    numbers = V.dofmap.index_map.local_to_global(V.dofmap.list.ravel()).reshape(V.dofmap.list.shape)
    np.maximum.at(corners, numbers, middles[:, None])
    V.mesh.comm.Allreduce(MPI.IN_PLACE, corners, MPI.MAX)
    x = (
        0.9 * x[: V.dofmap.index_map.size_local]
        + 0.1 * corners[slice(*V.dofmap.index_map.local_range)]
    )
    nodes = np.argsort(gathered(V, x) @ [1, np.pi, np.e**3])
    return (nodes[:, None] * V.dofmap.bs + np.arange(V.dofmap.bs)).ravel()


def canonical_matrix(a):
    order = canonical_order(a.function_space)
    return dense(nl.assemble_matrix(a))[np.ix_(order, order)]


def relative(actual, expected):
    return np.abs(actual - expected).max() / np.abs(expected).max()


def integral(integrand):
    return COMM.allreduce(fem.assemble_scalar(fem.form(integrand)))


def value_at(uh, point):
    V = uh.function_space
    return gathered(V, uh.x.array)[np.linalg.norm(coordinates(V) - point, axis=1).argmin()]


def solve(domain, kernel, source, g, V=None, petsc_options=None, **options):
    V = V or space(domain.mesh)
    L = ufl.inner(source, ufl.TestFunction(V)) * domain.dx
    bcs = [nl.volume_constraint(g, V, domain)]
    a = operator(V, kernel, **options)
    return nl.LinearProblem(a, L, bcs=bcs, petsc_options=petsc_options).solve()


def patch_error(domain, horizon, V=None, petsc_options=DIRECT, **options):
    """The largest nodal error for a linear solution."""
    V = V or space(domain.mesh)
    slopes = np.array([[1, -0.7, 0.4], [0.3, 0.5, -1], [-0.2, 0.9, 0.6]])[: V.dofmap.bs]
    exact = fem.Function(V)
    exact.interpolate(lambda x: slopes @ x + 0.25)
    zero = fem.Constant(domain.mesh, np.zeros(V.value_shape))
    uh = solve(domain, nl.ConstantKernel(horizon), zero, exact, V, petsc_options, **options)
    return COMM.allreduce(np.abs(uh.x.array - exact.x.array).max(initial=0), MPI.MAX)


def sine_error(domain, kernel, **options):
    x = ufl.SpatialCoordinate(domain.mesh)
    exact = np.prod([ufl.sin(2 * np.pi * xi) for xi in x])
    uh = solve(domain, kernel, 4 * np.pi**2 * len(x) * exact, exact, **options)
    return nl.error_norm(uh, exact, domain)


def rates(errors):
    """The observed orders when h halves."""
    return -np.diff(np.log2(errors))


def launcher(ranks):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return [shutil.which("mpiexec", path=path), "-n", str(ranks)] if ranks > 1 else []


def run(*arguments, ranks=1, cwd=None, env=None, check=True):
    """Runs Python in new processes; a hang fails the test."""
    command = [*launcher(ranks), sys.executable, *map(str, arguments)]
    # Open MPI refuses more ranks than cores unless told otherwise.
    env = os.environ | {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"} | (env or {})
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0 or not check, result.stdout + result.stderr
    return result


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def clamp(V, marker, value=0.0, component=None):
    """A constraint on the nodes where the marker holds, for all components or one."""
    nodes = np.flatnonzero(marker(V.tabulate_dof_coordinates().T)).astype(np.int32)
    if component is None:
        return fem.dirichletbc(np.full(V.value_shape, value), nodes, V)
    return fem.dirichletbc(value, nodes * V.dofmap.bs + component, V.sub(component))


def interpolated(V, function):
    u = fem.Function(V)
    u.interpolate(function)
    return u


def drawn(script, size, horizon=None):
    """The domain of an OpenCASCADE script."""
    pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "part.geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        return nl.mesh_domain(COMM, Path(folder, "part.geo"), horizon, size)


def slit_mesh(cell, n, comm=COMM, amplitude=0.0):
    """The unit square or cube, with doubled nodes on y = 1/2 for x < 1/2. n is even."""
    points, cells = arrays_of(cell, n)
    on_plane = np.abs(points[:, 1] - 0.5) < 1e-9
    doubled, above = on_plane & (points[:, 0] < 0.49), points[cells, 1].mean(axis=1) > 0.5
    cells[above] = np.where(doubled, len(points) + np.cumsum(doubled) - 1, range(len(points)))[
        cells[above]
    ]
    movable = ~on_plane[:, None] & (np.abs(points - 0.5) < 0.49)
    points += amplitude / n * movable * np.random.default_rng(3).uniform(-1, 1, points.shape)
    return mesh_from(cell, np.vstack([points, points[doubled]]), cells, comm)


def misses_slit(x, y):
    with np.errstate(all="ignore"):
        t = (0.5 - x[:, 1]) / (y - x)[:, 1]
    return ~((t > 0) & (t < 1) & (x[:, 0] + t * (y - x)[:, 0] < 0.5))


def cells_where(msh, marker):
    """The owned and ghost cells whose middles the marker holds for."""
    middles = msh.geometry.x[msh.geometry.dofmaps[0]].mean(axis=1)
    return np.flatnonzero(marker(middles.T)).astype(np.int32)


def solid(V, horizon, poissons_ratio=None, modulus=1.0, **options):
    """Peridynamics with the rational kernel, in plane stress."""
    plane = "stress" if V.mesh.topology.dim == 2 else None
    kernel = nl.RationalKernel(horizon)
    return nl.peridynamics(
        V, kernel, modulus, plane=plane, poissons_ratio=poissons_ratio, **options
    )


def plate(n=24, comm=COMM, **options):
    """The space of the unit square, and peridynamics on it with E = 1 and δ = 3h."""
    V = space(unit_mesh("triangle", n, comm), vector=True)
    return V, solid(V, 3 / n, **{"boundary": "cut"} | options)


def classical_stress(u, ratio):
    """For a unit modulus; in 2D, plane stress."""
    strain, shear = ufl.sym(ufl.grad(u)), 1 / (2 + 2 * ratio)
    lame = 2 * shear * ratio / (1 - ratio if len(u) == 2 else 1 - 2 * ratio)
    return 2 * shear * strain + lame * ufl.tr(strain) * ufl.Identity(len(u))


def canonical_values(u):
    V = u.function_space
    return gathered(V, u.x.array.reshape(-1, V.dofmap.bs)).ravel()[canonical_order(V)]


def pulled_apart(cell, comm=COMM, poissons_ratio=None, family="Lagrange", **options):
    """A notched square or cube whose top and bottom start to move apart, and its bonds."""
    n = 12 if DIMENSION[cell] == 2 else 4
    V = space(slit_mesh(cell, n, comm, 0.15), family, vector=True)
    fracture = nl.Fracture(solid(V, 2 / n, poissons_ratio, boundary="cut"), critical_stretch=0.02)
    velocity = interpolated(V, lambda x: np.outer([0, 0.2, 0][: V.dofmap.bs], x[1] - 0.5))
    return nl.DynamicProblem(fracture, **{"density": 1, "velocity": velocity} | options), fracture


def notched(
    crack=((0, 0.51), (0.4, 0.51)), comm=COMM, cell="triangle", form=None, density=1, **options
):
    """A plate with a given crack and a Poisson's ratio that is pulled apart, and its bonds."""
    V = space(jiggle(unit_mesh(cell, 12, comm), 0.01), vector=True)
    form, options = (
        {name: value(V.mesh) if callable(value) else value for name, value in own.items()}
        for own in (form or {}, options)
    )
    a = solid(V, 0.25, 0.2, **{"boundary": "cut"} | form)
    fracture = nl.Fracture(a, **{"energy": 1e-6, "cracks": [crack]} | options)
    velocity = interpolated(V, lambda x: np.outer([0, 0.01], x[1] - 0.5))
    density = density(V.mesh) if callable(density) else density
    return nl.DynamicProblem(fracture, density=density, velocity=velocity), fracture


def block(size, counts, cell=None, comm=COMM):
    """An interval, a rectangle or a box from the origin, of simplices by default."""
    if len(size) == 1:
        return mesh.create_interval(comm, counts[0], (0, size[0]))
    create = mesh.create_rectangle if len(size) == 2 else mesh.create_box
    cell = cell or ("triangle" if len(size) == 2 else "tetrahedron")
    return create(comm, [np.zeros(len(size)), size], counts, CellType[cell])


def at_point(*point):
    return lambda x: np.linalg.norm(x.T - point, axis=1) < 1e-9


def uniform(V, vector):
    return interpolated(V, lambda x: np.outer(vector, 1 + 0 * x[0]))


def mean(u):
    """That of a vector function over its mesh."""
    sums = [integral(u[i] * ufl.dx) for i in range(len(u))]
    return np.array(sums) / integral(1 * ufl.dx(u.function_space.mesh))


def stripes(x, y):
    return 1.0 + (x[0] + y[0]) ** 2 + 3.0 * (x[0] * y[0] > 0.2) + np.sum((x - y) ** 2)


def cell_values(msh):
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: 2 + np.sin(40 * x[0] + 23 * x[1]) + 9 * (x[0] > 0.5))
    return k
