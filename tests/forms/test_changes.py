"""Changes to a profile or to a measure's tags are noticed, and complex values are refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, box, interpolated, largest, space, unit_mesh

import dolfinx_nonlocal as nl


def uses_of(V, kernel):
    """Functions that each evaluate something which they keep, by name."""
    f, v = interpolated(V, lambda x: np.cos(9 * x[0])), ufl.TestFunction(V)
    u, dC = ufl.TrialFunction(V), nl.BondMeasure(V.mesh, kernel, moment=0)
    lattice = nl.diffusion(V, kernel, quadrature=nl.Quadrature("lattice"), free_boundary=True)
    forms = [nl.diffusion(V, kernel), nl.diffusion(V, kernel, boundary="zero"), lattice]
    problems = [
        nl.LinearProblem(u * v * ufl.dx + 0.5 * u("+") * v("-") * dC, f * v * ufl.dx),
        nl.LinearProblem(u * v * ufl.dx, f("+") * v("-") * dC),
        nl.LinearProblem(u * v * ufl.dx + lattice, f * v * ufl.dx, matrix_free=True),
    ]
    average, energy = nl.Average(V, kernel), f("+") * f("-") * dC
    return lambda: [
        *(a(f, f) for a in forms),
        *(largest(problem.solve().x.array) for problem in problems),
        largest(average(f).x.array),
        nl.assemble_scalar(energy),
    ]


@pytest.mark.validation
@pytest.mark.two_ranks
def test_a_change_to_a_profile_is_noticed():
    V, rate = space(unit_mesh("triangle", 8)), np.zeros(1)
    kernel = nl.RadialKernel(0.3, lambda r: np.exp(-rate[0] * r**2))
    kept = uses_of(V, kernel)
    before = kept()
    rate[0] = 3
    assert kept() == pytest.approx(uses_of(V, kernel)(), rel=1e-9)
    assert (np.abs(np.divide(kept(), before) - 1) > 1e-3).all()


def test_a_body_refuses_a_changed_profile():
    V, rate = space(unit_mesh("triangle", 6), vector=True), np.zeros(1)
    kernel = nl.RadialKernel(0.4, lambda r: np.exp(-rate[0] * r))
    problem = nl.DynamicProblem(nl.peridynamics(V, kernel, 1.0, plane="stress"), density=1.0)
    rate[0] = 1
    with pytest.raises(ValueError, match=r"profile.*has changed"):
        problem.advance(0.1)


def test_refresh_reaches_the_load():
    V, height = space(unit_mesh("triangle", 8)), np.zeros(1)
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), interpolated(V, lambda x: x[0] ** 2)
    # This spike lies between the radii at which a profile is watched, on some of the ball's points.
    kernel = nl.RadialKernel(0.3, lambda r: 1 + height[0] * (np.abs(r - 2**0.5 / 8) < 1e-9))
    dC = nl.BondMeasure(V.mesh, kernel, moment=0, quadrature=nl.Quadrature(2, 4))
    w = fem.Function(V)
    problems = [
        nl.LinearProblem(u * v * ufl.dx, f("+") * v("-") * dC),
        nl.NonlinearProblem(w * v * ufl.dx - f("+") * v("-") * dC, w),
    ]
    for problem in problems:
        before = problem.solve().x.array.copy()
        height[0] += 1
        assert largest(problem.solve().x.array - before) < 1e-9
        problem.a.refresh()
        assert largest(problem.solve().x.array - before) > 1e-4


def test_a_change_to_a_measures_cells_is_noticed():
    V = space(unit_mesh("triangle", 4))
    cells = np.zeros(1, np.int32)
    dx = ufl.Measure("dx", V.mesh, subdomain_data=[(1, cells)], subdomain_id=1)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    f = x[0] + 3 * x[1]
    scalar, vector, matrix = f * dx, f * v * dx, f * u * v * dx

    def sums():
        of_matrix = nl.assemble_matrix(matrix).getRowSum().sum()
        return nl.assemble_scalar(scalar), nl.assemble_vector(vector).sum(), of_matrix

    before = sums()
    cells[0] = 5
    now = COMM.allreduce(fem.assemble_scalar(fem.form(scalar)))
    assert sums() == pytest.approx([now] * 3) and abs(now - before[0]) > 1e-3


def test_complex_values_are_refused():
    domain = box("triangle", 4, 0.3)
    V, kernel = space(domain.mesh), nl.ConstantKernel(0.3)
    a, v, dB = nl.diffusion(V, kernel), ufl.TestFunction(V), nl.BondMeasure(V.mesh, kernel)
    f, c = fem.Function(V, dtype=np.complex128), fem.Constant(V.mesh, np.complex128(1j))
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)), dtype=np.complex128)
    bcs = [nl.volume_constraint(0.0, V, domain)]
    calls = [
        lambda: nl.RadialKernel(1.0, lambda r: np.exp(1j * r)),
        lambda: kernel(np.array([[1j, 0]])),
        lambda: nl.gmls_weights([[1, 1]], [1j]),
        lambda: nl.create_box(COMM, np.array([(0, 0), (1, 1 + 1j)]), 4, 0.3),
        lambda: nl.Obstacle(lambda x: 1j * x[0]).distances(np.zeros((1, 3))),
        lambda: a(f, f),
        lambda: nl.Average(V, kernel)(f),
        lambda: nl.LinearProblem(a, v * ufl.dx, bcs=bcs, u=f),
        *(lambda g=g: g * a for g in (1j, np.complex128(1j))),
        *(lambda g=g: nl.diffusion(V, kernel, coefficient=g) for g in (1j, c, k)),
        *(lambda g=g: nl.assemble_vector(g * v * ufl.dx) for g in (1j, c, f)),
        *(lambda g=g: nl.assemble_vector((g * v)("-") * dB) for g in (1j, c, f)),
        *(lambda g=g: nl.volume_constraint(g, V, domain) for g in (1j, c, f, lambda x: 1j * x[0])),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="is complex"):
            call()
    with pytest.raises(TypeError, match="does not compile"):
        nl.convolution(V, kernel, coefficient=lambda x, y: np.exp(1j * x[0]))


def test_every_kind_of_value_on_the_vector_part_of_a_mixed_space():
    domain = box("triangle", 4, 0.3)
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((), (2,))]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    x, given = ufl.SpatialCoordinate(domain.mesh), lambda x: np.array([1 + 0 * x[0], 2 + 0 * x[1]])
    V, places = W.sub(1).collapse()
    values = [(1, 2), np.array([1.0, 2]), given, interpolated(V, given)]
    values += [fem.Constant(domain.mesh, (1.0, 2.0)), ufl.as_vector([x[0] - x[0] + 1, 2])]
    for value in values:
        w = fem.Function(W)
        nl.volume_constraint(value, W.sub(1), domain).set(w.x.array)
        nodes = w.x.array[np.ravel(places)].reshape(-1, 2)[: V.dofmap.index_map.size_local]
        assert COMM.allreduce(nodes.sum(axis=0)) == pytest.approx([72, 144])
        assert w.x.array.sum() == pytest.approx(w.x.array[np.ravel(places)].sum())
