"""An error in a user's function on one rank is raised on all, and a rank may have no body."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, block, cells_where, clamp, interpolated, largest, run, solid, space

import dolfinx_nonlocal as nl


class Fault(Exception):
    pass


class Fuse:
    """Once it is armed, the functions that it wraps fail on the last rank."""

    is_armed = False

    def __call__(self, function):
        def wrapped(*arguments):
            if self.is_armed and COMM.rank == COMM.size - 1:
                raise Fault
            return function(*arguments)

        return wrapped


class Plateau(nl.Law):
    def onset(self, material, dilatation):
        return 1e-3

    def force(self, material, onset, strain):
        return onset

    def energy(self, material, onset, strain):
        return onset * (strain - onset)


def bar(**keywords):
    V = space(block((8, 1), (24, 3)), vector=True)
    return V, solid(V, 0.7, **{"boundary": "local"} | keywords)


@pytest.fixture(autouse=True)
def sudden_loads():
    warnings.filterwarnings("ignore", "A constraint jumps")


def loaded(kind, body, V, length=8, **keywords):
    """A function that pulls a bar's end beyond a strain of 1e-3, in time or slowly."""
    end = fem.Constant(V.mesh, np.zeros(2))
    nodes = fem.locate_dofs_geometrical(V, lambda x: x[0] > length - 1e-6)
    bcs = [clamp(V, lambda x: x[0] < 1e-6), fem.dirichletbc(end, nodes, V)]
    if kind == "dynamic":
        problem = nl.DynamicProblem(body, density=1.0, bcs=bcs, **keywords)
    else:
        body = body if isinstance(body, nl.Fracture) else nl.Fracture(body, critical_stretch=1.0)
        problem = nl.QuasiStaticProblem(body, bcs=bcs, **keywords)

    def pull():
        end.value[0] = 1.2e-3 * length
        problem.advance(3.0) if kind == "dynamic" else problem.solve()
        return largest(problem.u.x.array)

    return pull


@pytest.mark.parametrize("kind", ["dynamic", "static"])
@pytest.mark.parametrize("callback", ["onset", "force", "energy", "softening", "distance"])
def test_errors_of_laws_curves_and_obstacles(callback, kind):
    fuse, law, keywords = Fuse(), Plateau(), {}
    V, a = bar()
    if callback == "softening":
        body = nl.Fracture(a, 1e-4, strength=5e-4, softening=fuse(lambda x: np.exp(-x)))
    elif callback == "distance":
        body, keywords = a, {"obstacles": [nl.Obstacle(fuse(lambda x: 1.01 - x[1]))]}
    else:
        setattr(law, callback, fuse(getattr(law, callback)))
        body = nl.Fracture(a, law=law)
    pull = loaded(kind, body, V, **keywords)
    fuse.is_armed = True
    with pytest.raises(Fault):
        pull()
    assert COMM.allreduce(1) == COMM.size


@pytest.mark.parametrize("use", ["gauss", "fft", "measure", "average", "dynamics"])
def test_errors_of_profiles(use):
    fuse = Fuse()
    kernel = nl.RadialKernel(0.7, fuse(lambda r: 2 - r))
    V = space(block((8, 1), (24, 3)), vector=use == "dynamics")
    u = fem.Function(V)
    uses = {
        "gauss": lambda: nl.diffusion(V, kernel).action(u),
        "fft": lambda: nl.diffusion(V, kernel, boundary="zero").action(u),
        "measure": lambda: nl.assemble_scalar(u("+") * nl.BondMeasure(V.mesh, kernel)),
        "average": lambda: nl.Average(V, kernel)(u),
        "dynamics": lambda: nl.peridynamics(V, kernel, 1.0, plane="stress"),
    }
    fuse.is_armed = True
    with pytest.raises(Fault):
        uses[use]()


def test_error_of_a_loading():
    fuse = Fuse()
    fuse.is_armed = True
    material = {"youngs_modulus": 1.0, "poissons_ratio": 0.2, "strength": 1e-3, "energy": 1e-5}
    with pytest.raises(Fault):
        nl.failure_load(block((8, 1), (8, 2)), fuse(lambda *_: {}), plane="stress", **material)


STUCK = """
from mpi4py import MPI
from dolfinx_nonlocal.runtime import parallel
parallel.PATIENCE = 0.1
with parallel.communicating_callback(MPI.COMM_WORLD, "loading"):
    1 / MPI.COMM_WORLD.rank
    MPI.COMM_WORLD.barrier()
"""


@pytest.mark.ranks
def test_a_loading_that_leaves_other_ranks_stuck_ends_the_run():
    result = run("-c", STUCK, ranks=2, check=False)
    assert result.returncode and "ZeroDivisionError" in result.stderr


@pytest.mark.validation
@pytest.mark.parametrize("boundary", ["cut", "local"])
@pytest.mark.parametrize("kind", ["dynamic", "static"])
@pytest.mark.parametrize("material", ["elastic", "brittle", "softening", "contact"])
@pytest.mark.two_ranks
def test_a_rank_without_any_of_the_body(material, kind, boundary):
    def pulled(length):
        V = space(block((length, 1), (3 * length, 3)), vector=True)
        cells = cells_where(V.mesh, lambda x: x[0] < 2)
        a = solid(V, 0.7, 0.2, boundary=boundary, cells=cells)
        crack, keywords = {"cracks": [[(1.01, 0), (1.01, 0.3)]]}, {}
        if material == "brittle":
            a = nl.Fracture(a, critical_stretch=1.0, **crack)
        elif material == "softening":
            a = nl.Fracture(a, 1e-3, strength=1e-3, **crack)
        elif material == "contact":
            keywords = {
                "obstacles": [nl.Obstacle(lambda x: 1 - x[1], friction=0.1 * (kind[0] == "d"))]
            }
            keywords["expansion"] = 1e-3
        return loaded(kind, a, V, 2, **keywords)()

    assert pulled(8) == pytest.approx(pulled(2), rel=0.05)


def test_forms_on_a_rank_without_any_of_the_body():
    V = space(block((8, 1), (24, 3)))
    cells, kernel = cells_where(V.mesh, lambda x: x[0] < 2), nl.ConstantKernel(0.7)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), interpolated(V, lambda x: x[0])
    forms = [ufl.jump(u) * ufl.jump(v) * nl.BondMeasure(V.mesh, kernel, cells=cells)]
    forms += [nl.convolution(V, kernel, cells=cells)]
    forms += [nl.diffusion(V, kernel, cells=cells, boundary=own) for own in ("local", "zero")]
    for a in forms:
        first = nl.LinearProblem(a + u * v * ufl.dx, w * v * ufl.dx).solve()
        second = fem.Function(V)
        nl.NonlinearProblem(a, (second - w) * v * ufl.dx, second).solve()
        assert largest(first.x.array - second.x.array) < 1e-8 < largest(first.x.array - w.x.array)
