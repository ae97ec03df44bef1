"""Form algebra, repeated solves, and the solver's options."""

import numpy as np
import pytest
import ufl
from dolfinx import common, fem
from dolfinx.fem import petsc
from dolfinx.mesh import GhostMode
from helpers import (
    COMM,
    DIRECT,
    box,
    coordinates,
    dense,
    gathered,
    integral,
    irregular_mesh,
    jiggle,
    largest,
    operator,
    relative,
    solve,
    space,
    unit_mesh,
)
from petsc4py import PETSc

import dolfinx_nonlocal as nl

KERNEL = nl.ConstantKernel(0.25)


def matrix(a):
    return dense(nl.assemble_matrix(a))


@pytest.fixture
def poisson():
    """Builds a problem, with any of its parts replaced."""
    domain = box("triangle", 8, 0.25)
    V = space(domain.mesh)

    def build(g=0.0, coefficient=None, **options):
        a, L = nl.diffusion(V, KERNEL, coefficient=coefficient), ufl.TestFunction(V) * domain.dx
        return nl.LinearProblem(a, L, bcs=[nl.volume_constraint(g, V, domain)], **options)

    build.V, build.domain = V, domain
    return build


@pytest.mark.parametrize("vector", [False, True])
def test_sums_and_multiples(vector):
    V = space(irregular_mesh("triangle"), vector=vector)
    a, b = operator(V, KERNEL), operator(V, nl.RationalKernel(0.4))
    m = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    local = petsc.assemble_matrix(fem.form(m))
    local.assemble()
    A, B, M, k = matrix(a), matrix(b), dense(local), fem.Constant(V.mesh, 0.3)
    for form, expected in [
        (m + k * a, M + 0.3 * A),
        (a * k - m, 0.3 * A - M),
        (m - np.float64(2) * a, M - 2 * A),
        (a - b / 4, A - B / 4),
        (sum([a, b, a]), 2 * A + B),
        (0.5 * k * (a + m) + k * m, 0.15 * A + 0.45 * M),
    ]:
        assert relative(matrix(form), expected) < 1e-14
        assert nl.assemble_matrix(form).getBlockSize() == V.dofmap.bs
        assert np.array_equal(
            nl.assemble_matrix(form).getLGMap()[0].indices, local.getLGMap()[0].indices
        )


def test_lifting_as_in_dolfinx(poisson):
    V, domain = poisson.V, poisson.domain
    a = 2 * nl.diffusion(V, KERNEL) + ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    bc = nl.volume_constraint(lambda x: 1 + x[0] * x[1], V, domain)
    x = coordinates(V)
    g = (1 + x[:, 0] * x[:, 1]) * (np.abs(x - 0.5) > 0.499).any(axis=1)
    for arguments in ((a, [bc]), ([a], [[bc]])):
        b = petsc.create_vector(V)
        nl.apply_lifting(b, *arguments)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        assert relative(gathered(V, b.array), -matrix(a) @ g) < 1e-13


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("ghost_mode", ["none", "shared_facet"])
def test_every_kind_of_constraint_value(family, ghost_mode):
    domain = box("triangle", 5, 0.2, ghost_mode=GhostMode[ghost_mode])
    V, x = space(domain.mesh, family, vector=True), ufl.SpatialCoordinate(domain.mesh)
    function = fem.Function(V)
    function.interpolate(lambda x: (2 + 0 * x[0], 3 + 0 * x[0]))
    # 7 × 7 squares around 5 × 5: nodes outside the open square, or those of the collar's cells.
    count = 8**2 - 4**2 if family == "Lagrange" else 6 * (7**2 - 5**2)
    for value in (
        (2, 3),
        fem.Constant(domain.mesh, (2.0, 3.0)),
        lambda x: (2 + 0 * x[0], 3 + 0 * x[0]),
        ufl.as_vector([2, ufl.max_value(x[0], 3)]),
        function,
    ):
        bc, g = nl.volume_constraint(value, V, domain), fem.Function(V)
        bc.set(g.x.array)
        with_ghosts = g.x.array.copy()
        g.x.scatter_forward()
        assert isinstance(bc, fem.DirichletBC) and np.array_equal(with_ghosts, g.x.array)
        assert gathered(V, g.x.array.reshape(-1, 2)).sum(axis=0) == pytest.approx(
            [2 * count, 3 * count]
        )


def test_constraint_is_not_evaluated_inside(poisson):
    uh = poisson(g=lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.4, np.nan, 1)).solve()
    assert gathered(poisson.V, uh.x.array).min() == pytest.approx(1)


def test_solves_see_current_constraint_values(poisson):
    V, t, clock = poisson.V, fem.Constant(poisson.V.mesh, 0.0), [0.0]
    g = fem.Function(V)
    problems = [poisson(g=value) for value in (t, 2 * t / 2, g, lambda x: clock[0] + 0 * x[0], 0)]
    before = [problem.solve().x.array.copy() for problem in problems]
    t.value = g.x.array[:] = clock[0] = problems[-1].bcs[0].g.x.array[:] = 1.5
    for problem, old in zip(problems, before, strict=True):
        assert np.allclose(problem.solve().x.array, old + 1.5, rtol=0, atol=1e-10)
        assert problem.a.terms[0].assemblies == 1


def test_solves_see_current_coefficients_and_geometry(poisson):
    V, factor = poisson.V, np.ones(1)
    constant, cells = fem.Constant(V.mesh, 1.0), fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    cells.x.array[:] = 1
    problems = [poisson(coefficient=k) for k in (constant, cells, lambda x, y: factor[0])]
    before = [problem.solve().x.array.copy() for problem in problems]
    constant.value = cells.x.array[:] = factor[:] = 4
    for problem, old in zip(problems, before, strict=True):
        assert np.allclose(problem.solve().x.array, old / 4, rtol=0, atol=1e-12)
    assert [problem.a.terms[0].assemblies for problem in problems] == [1, 2, 2]
    jiggle(V.mesh, 0.005)
    assert np.allclose(
        problems[0].solve().x.array, poisson(coefficient=4).solve().x.array, atol=1e-12
    )


def test_sine_mode_decays_at_the_rate_of_the_fourier_symbol():
    horizon, k, dt, steps = 0.2, 2 * np.pi, 2e-5, 100
    domain = nl.create_box(COMM, [-2, 3], 800, horizon)
    V, (x,) = space(domain.mesh), ufl.SpatialCoordinate(domain.mesh)
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    uh.interpolate(lambda x: np.sin(k * x[0]))
    a = u * v * ufl.dx + dt * nl.diffusion(V, nl.ConstantKernel(horizon))
    problem = nl.LinearProblem(a, uh * v * ufl.dx, bcs=[nl.volume_constraint(0, V, domain)], u=uh)
    amplitude = uh * ufl.sin(k * x) * ufl.conditional(abs(x - 0.5) < 0.5, 1, 0) * ufl.dx
    initial = integral(amplitude)
    for _ in range(steps):
        problem.solve()
    symbol = 6 / horizon**2 * (1 - np.sin(k * horizon) / (k * horizon))
    rate = np.log(initial / integral(amplitude)) / (steps * dt)
    assert rate == pytest.approx(symbol, rel=5e-3) and rate < 0.95 * k**2


def test_heat_steps_reuse_their_work_and_conserve_mass():
    V = space(jiggle(unit_mesh("triangle", 8), 0.02))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    uh.interpolate(lambda x: np.exp(-9 * (x[0] ** 2 + x[1] ** 2)))
    dt, k = fem.Constant(V.mesh, 1e-4), fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    k.x.array[:] = 1
    a = nl.diffusion(V, KERNEL, coefficient=k, free_boundary=True)
    problem = nl.LinearProblem(u * v * ufl.dx + dt * a, uh * v * ufl.dx, u=uh)
    M, mass = matrix(0 * a + u * v * ufl.dx), integral(uh * ufl.dx)

    def assemblies():
        return common.timing("Nonlocal assembly: halo")[0]

    def advance(steps):
        """Checks steps against dense algebra, and counts the assemblies that they take."""
        step = np.linalg.solve(M + float(dt) * matrix(nl.diffusion(V, KERNEL, coefficient=k)), M)
        expected, before = (
            np.linalg.matrix_power(step, steps) @ gathered(V, uh.x.array),
            assemblies(),
        )
        problem.solve()
        state = problem.A.stateGet()  # PETSc sets a preconditioner up when this changes.
        for _ in range(steps - 1):
            problem.solve()
        assert problem.A.stateGet() == state
        assert relative(gathered(V, uh.x.array), expected) < 1e-9
        return assemblies() - before

    assert advance(100) == 0 and a.terms[0].assemblies == 1
    dt.value = 3e-3
    assert advance(5) == 0
    k.interpolate(lambda x: 1 + 4 * (x[0] > 0.5))
    assert advance(5) == 1
    assert integral(uh * ufl.dx) == pytest.approx(mass, rel=1e-10)


def test_unsymmetric_local_term_and_zero_source(poisson):
    V, domain = poisson.V, poisson.domain
    v = ufl.TestFunction(V)
    a = nl.diffusion(V, KERNEL) + 20 * ufl.TrialFunction(V).dx(0) * v * ufl.dx
    bcs = [nl.volume_constraint(lambda x: x[1], V, domain)]
    uh = nl.LinearProblem(a, 0.0 * v * domain.dx, bcs=bcs).solve()
    assert np.allclose(gathered(V, uh.x.array), coordinates(V)[:, 1], rtol=0, atol=1e-10)


def test_options_override_the_default_and_leave_nothing_behind(poisson):
    options = PETSc.Options()
    before, default = options.getAll(), poisson()
    assert (default.solver.getType(), default.solver.getPC().getType()) == ("cg", "gamg")
    direct = poisson(petsc_options=DIRECT)
    assert np.allclose(direct.solve().x.array, default.solve().x.array, rtol=0, atol=1e-12)
    assert direct.solver.getPC().getType() == "lu"

    nested = poisson(petsc_options={"mg_levels_ksp_type": "richardson"}, petsc_options_prefix="p_")
    nested.solve()
    assert nested.solver.getPC().getMGSmoother(1).getType() == "richardson"
    with pytest.raises(ValueError):
        poisson(petsc_options={"ksp_type": "no such type"}, petsc_options_prefix="p_")
    assert options.getAll() == before

    options["p_ksp_type"] = options["ksp_type"] = "minres"
    try:
        assert poisson().solver.getType() == "minres"
        assert poisson(petsc_options_prefix="p_").solver.getType() == "minres"
        assert poisson(petsc_options=DIRECT).solver.getType() == "preonly"
        assert options["ksp_type"] == "minres"
    finally:
        del options["p_ksp_type"], options["ksp_type"]


def test_a_failed_solve_raises_and_keeps_u(poisson):
    problem = poisson(petsc_options={"ksp_max_it": 1})
    problem.u.x.array[:] = 7
    with pytest.raises(RuntimeError, match=r"did not converge: DIVERGED_(MAX_IT|ITS)"):
        problem.solve()
    assert (problem.u.x.array == 7).all()


@pytest.mark.parametrize("options", [None, DIRECT])
def test_a_part_that_cut_bonds_set_adrift_raises(poisson, options):
    # The cut follows facets, and some bonds end exactly on it.
    def intact(x, y):
        return 1.0 * ((np.abs(x - 0.5).max() < 0.25) == (np.abs(y - 0.5).max() < 0.25))

    V = space(poisson.V.mesh, "DG")
    with pytest.raises(RuntimeError, match="hold every part in place"):
        solve(poisson.domain, KERNEL, 1.0, 0.0, V, options, coefficient=intact)


def test_unsorted_and_repeated_dofs_constrain_as_sorted_ones_do():
    V = space(unit_mesh("triangle", 12))
    edges = np.concatenate(
        [
            fem.locate_dofs_geometrical(V, lambda x, i=i, side=side: np.isclose(x[i], side))
            for i in (0, 1)
            for side in (1, 0)
        ]
    )
    a = nl.diffusion(V, nl.ConstantKernel(0.15), boundary="local")
    L = 1.0 * ufl.TestFunction(V) * ufl.dx
    reactions = []
    solutions = []
    for dofs in (edges, np.unique(edges)):
        bc = fem.dirichletbc(1.0, dofs, V)
        problem = nl.LinearProblem(a, L, bcs=[bc])
        solutions.append(problem.solve().x.array)
        reactions.append(problem.reaction(bc))
    assert largest(solutions[0] - solutions[1]) < 1e-10
    assert reactions == pytest.approx([-1, -1])


def test_a_vector_constant_constrains_a_bar():
    domain = box("interval", 20, 0.15)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (1,)))
    bc = nl.volume_constraint(fem.Constant(domain.mesh, (0.1,)), V, domain)
    a = nl.peridynamics(V, nl.RationalKernel(0.15), 1.0)
    L = fem.Constant(domain.mesh, 0.0) * ufl.TestFunction(V)[0] * ufl.dx
    assert largest(nl.LinearProblem(a, L, bcs=[bc]).solve().x.array - 0.1) < 1e-10
