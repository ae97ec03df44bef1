"""What a form or a problem keeps between uses stays current, and is freed."""

import re
import types
from collections import namedtuple

import basix
import basix.ufl
import numba
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    DIRECT,
    arrays_of,
    box,
    canonical_matrix,
    largest,
    mesh_from,
    relative,
    run,
    space,
    unit_mesh,
)
from petsc4py import PETSc

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.runtime.memory import memory_limits

KERNEL = nl.ConstantKernel(0.25)
LEVEL = 1.0


def growth(a, change):
    before = nl.assemble_matrix(a).norm()
    change()
    return nl.assemble_matrix(a).norm() / before


def test_whatever_a_two_point_coefficient_reads_is_current(monkeypatch):
    V, settings = space(unit_mesh("triangle", 4)), types.ModuleType("settings")
    settings.level, nested = 1.0, namedtuple("Nested", "table")(np.ones(2000))
    for k, change in [
        (lambda x, y: settings.level, lambda: setattr(settings, "level", 3.0)),
        (numba.njit(lambda x, y: LEVEL), lambda: monkeypatch.setitem(globals(), "LEVEL", 3.0)),
        (lambda x, y: nested.table[1000], lambda: nested.table.put(1000, 3.0)),
    ]:
        assert growth(nl.diffusion(V, KERNEL, coefficient=k), change) == pytest.approx(3)


def test_refresh_takes_in_what_cannot_be_noticed():
    V, level = space(unit_mesh("triangle", 4)), np.ones(1)
    helper = numba.njit(lambda: level[0])
    kernel = nl.RadialKernel(0.25, lambda r: level[0] + 0 * r, scale=1)
    a = nl.diffusion(V, kernel, coefficient=lambda x, y: helper())
    assert growth(a, lambda: (level.fill(3), helper.recompile(), a.refresh())) == pytest.approx(9)


def test_an_unsymmetric_coefficient_is_noticed_in_any_units():
    V = space(unit_mesh("triangle", 4))
    with pytest.raises(ValueError, match="not symmetric"):
        nl.assemble_matrix(nl.diffusion(V, KERNEL, coefficient=lambda x, y: 1e-20 * (1 + x[0])))


def test_any_scalar_expression_of_constants_is_a_factor():
    V = space(unit_mesh("interval", 8))
    a, c = nl.diffusion(V, KERNEL), fem.Constant(V.mesh, (2.0, 3.0))
    for factor, ratio in [(c[0], 2), (ufl.dot(c, c), 4), (ufl.sqrt(ufl.variable(c[1])), 2**0.5)]:
        assert growth(factor * a, lambda: c.value.__imul__(2)) == pytest.approx(ratio)
    with pytest.raises(ValueError, match="NaN"):
        ufl.sqrt(-c[0]) * a


@pytest.mark.parametrize("options", [None, DIRECT, DIRECT | {"pc_factor_mat_solver_type": "mumps"}])
def test_a_moved_mesh_with_a_new_pattern(options):
    domain = box("triangle", 12, 0.25)
    V = space(domain.mesh)
    L, bcs = ufl.TestFunction(V) * domain.dx, [nl.volume_constraint(0.0, V, domain)]

    def problem():
        a = nl.diffusion(V, nl.ConstantKernel(1 / 6))
        return nl.LinearProblem(a, L, bcs=bcs, petsc_options=options)

    old = problem()
    for factor in (1, 0.9, 0.8, 1.3):
        domain.mesh.geometry.x[:] *= factor
        assert largest(old.solve().x.array - problem().solve().x.array) < 1e-12


def test_the_users_null_space_survives():
    V = space(unit_mesh("triangle", 10))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    a = k * (nl.diffusion(V, KERNEL) + ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    problem = nl.LinearProblem(a, (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * v * ufl.dx)
    null = PETSc.NullSpace().create(constant=True, comm=COMM)
    problem.A.setNullSpace(null)
    first, k.value = problem.solve().x.array.copy(), 2
    assert largest(first) > 0.01 and largest(2 * problem.solve().x.array - first) < 1e-10
    assert problem.A.getNullSpace() == null


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_a_coordinate_elements_node_order(cell):
    points, cells = arrays_of(cell, 3)
    element = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType[cell], 1, basix.LagrangeVariant.gll_warped
    )
    domain = basix.ufl.blocked_element(basix.ufl.wrap_element(element), (points.shape[1],))
    keep, reordered = (
        slice(None if COMM.rank == 0 else 0),
        cells[:, np.argsort(element.dof_ordering)],
    )
    meshes = (
        mesh.create_mesh(COMM, reordered[keep].astype(np.int64), ufl.Mesh(domain), points[keep]),
        mesh_from(cell, points, cells),
    )
    kernel = nl.ConstantKernel(0.4)
    assert relative(*(canonical_matrix(nl.diffusion(space(m), kernel)) for m in meshes)) < 1e-13


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_dg_warns_when_gauss_points_miss_the_next_cell(cell):
    V, kernel = space(unit_mesh(cell, 2), "DG"), nl.ConstantKernel(0.05)
    with pytest.warns(UserWarning, match="Leave outer to the default"):
        nl.diffusion(V, kernel, quadrature=nl.Quadrature(2))
    assert nl.diffusion(V, kernel).rules[0].outer == "exact"


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step/task", "slurm/job/memory.max"),
        ("7:cpu,memory:/slurm/job/step", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_the_processes_own_control_group(tmp_path, line, file):
    for name, text in {
        "proc/self/cgroup": f"{line}\n3:pids:/other\n",
        f"sys/fs/cgroup/{file}": "12345\n",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max\n",
        "sys/fs/cgroup/other/memory.max": "1\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(memory_limits(tmp_path).values()) == 12345


SWEEP = """
import gc
from mpi4py import MPI
import ufl
from dolfinx import fem
from petsc4py import PETSc
import dolfinx_nonlocal as nl
for step in range(30):
    domain = nl.create_box(MPI.COMM_WORLD, [(0, 0), (1, 1)], 8, 0.25)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = nl.peridynamics(V, nl.ConstantKernel(0.25), 1, plane="stress") + ufl.dot(u, v) * ufl.dx
    k = fem.Constant(domain.mesh, 1.0)
    problem = nl.LinearProblem(k * a, v[0] * ufl.dx, bcs=[nl.volume_constraint(0, V, domain)])
    for k.value in (1, 2):
        problem.solve()
    A = nl.assemble_matrix(a)
    gc.collect()
"""


@pytest.mark.ranks
@pytest.mark.lengthy
def test_a_sweep_frees_its_petsc_objects():
    script = "import petsc4py; petsc4py.init(['', '-log_view', '-log_view_objects'])\n" + SWEEP
    lines = run("-c", "from mpi4py import MPI\n" + script, ranks=2).stdout.splitlines()
    rows = [re.fullmatch(r" *[A-Z][A-Za-z ]+ (\d+) +(\d+)", line) for line in lines]
    counts = [(int(row[1]), int(row[2])) for row in rows if row]
    # What the last steps dropped may still be queued.
    assert len(counts) > 5 and all(made - freed <= made / 10 for made, freed in counts)


RACE = """
from numba.core.caching import IndexDataCacheFile
from dolfinx_nonlocal.search.boxes import _bound
import numpy as np
if {racing}:  # As if the other run had not yet written its index when this one read it.
    IndexDataCacheFile._load_index = lambda self: {{}}
    IndexDataCacheFile._save_index = lambda self, overloads: None
boxes = np.zeros((1, 2, 1), {dtype!r})
_bound(np.array([[[5], [2]]], {dtype!r}), boxes)
print(*boxes.ravel(), len(_bound.stats.cache_hits))
"""


@pytest.mark.validation
@pytest.mark.serial
def test_two_cold_runs_do_not_overwrite_each_others_loops(tmp_path):
    for racing, dtype, hits in [(False, "f8", 0), (True, "f4", 0), (False, "f8", 1)]:
        script = RACE.format(racing=racing, dtype=dtype)
        assert (
            run("-c", script, env={"NUMBA_CACHE_DIR": str(tmp_path)}).stdout == f"2.0 5.0 {hits}\n"
        )
