"""Each of UFL's operators gives in a bond's integrand what DOLFINx gives in a cell."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, interpolated, unit_mesh
from scipy import special

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.integrands import jit

MESH = unit_mesh("triangle", 3)
FUNCTIONS = [
    "sqrt",
    "exp",
    "ln",
    "cos",
    "sin",
    "tan",
    "cosh",
    "sinh",
    "tanh",
    "acos",
    "asin",
    "atan",
    "erf",
    "sign",
    "real",
    "conj",
]
COMPARISONS = ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne


def scalar_operators(a, b):
    """For two values between 0 and 1."""
    smooth = [getattr(ufl, name)(a) for name in FUNCTIONS]
    smooth += [bessel(n, a) for bessel in (ufl.bessel_J, ufl.bessel_Y) for n in (0, 1, 3)]
    smooth += [a**n for n in (2, 3, -1, -2, 0.5, -0.5, 1.5, -2.5, 0.3, 70)]
    smooth += [a + b, a - b, a * b, a / b, a**b, 2**a, abs(a - b), ufl.atan2(a - b, b - 0.5)]
    smooth += [ufl.max_value(a, b), ufl.min_value(a, b)]
    tests = [compare(a, other) for compare in COMPARISONS for other in (b, ufl.max_value(a, -1))]
    tests += [ufl.And(*tests[:2]), ufl.Or(tests[0], tests[4]), ufl.Not(tests[0])]
    return [*smooth, *(ufl.conditional(test, a, -b) for test in tests)]


def tensor_operators(a, b):
    v, w = ufl.as_vector([a, b, a * b]), ufl.as_vector([b, 1, -a])
    A = ufl.outer(v, w) + ufl.diag(v) + ufl.Identity(3)
    i, j, k = ufl.indices(3)
    matrices = [op(A) for op in (ufl.transpose, ufl.inv, ufl.cofac, ufl.dev, ufl.skew, ufl.sym)]
    matrices += [op(A, A.T + 2 * ufl.outer(v, v)) for op in (ufl.dot, ufl.elem_mult, ufl.elem_div)]
    vectors = [ufl.cross(v, w), A * v, ufl.diag_vector(A), ufl.elem_pow(v, w)]
    scalars = [ufl.det(A), ufl.tr(A), ufl.perp(ufl.as_vector([a, b]))[0]]
    scalars += [ufl.PermutationSymbol(3)[i, j, k] * A[i, j] * v[k]]
    weights = ufl.outer(w, v)
    return scalars + [ufl.dot(x, w) for x in vectors] + [ufl.inner(M, weights) for M in matrices]


def derivatives(a, b):
    a = ufl.variable(a)
    return [ufl.diff(e, a) for e in scalar_operators(a, b)]


def small_numbers(a, b):
    """Regrouped or fused operations, or a shortcut for a power, would make these NaN."""
    zero = ufl.max_value(a, -1) - a
    return [
        1 / ufl.sqrt(zero + 1e-20),
        1 / (zero + 1e-15),
        1 / (1 + zero**-0.5),
        1 / (1 + zero**-2),
        ufl.sqrt(ufl.max_value(a, -1) * b - a * b + 1e-30),
        ufl.sqrt(1 - ufl.max_value(a, -1) / a),
    ]


def means_in_cells(expressions, measure, end):
    """The mean of each expression over each cell, or over the bonds with an end in it."""
    vector = ufl.as_vector([1, *expressions])
    V = fem.functionspace(MESH, ("DG", 0, vector.ufl_shape))
    sums = nl.assemble_vector(end(ufl.inner(vector, ufl.TestFunction(V))) * measure)
    sums = sums.array.reshape(-1, len(vector))
    return sums[:, 1:] / sums[:, :1]


@pytest.mark.validation
@pytest.mark.parametrize(
    "rule", [nl.Quadrature(2), nl.Quadrature("lattice")], ids=["gauss", "lattice"]
)
def test_operators_agree_with_dolfinx(rule):
    Q = fem.functionspace(MESH, ("DG", 0))
    a = interpolated(Q, lambda x: 0.5 + 0.4 * np.sin(40 * x[0] + 9 * x[1]))
    b = interpolated(Q, lambda x: 0.5 + 0.4 * np.sin(17 * x[0] - 31 * x[1]))
    families = scalar_operators, tensor_operators, derivatives, small_numbers
    expressions = [e for family in families for e in family(a, b)]
    dC = nl.BondMeasure(MESH, nl.ConstantKernel(0.3), moment=0, quadrature=rule)
    on_bonds = means_in_cells(expressions, dC, lambda e: e("-"))
    in_cells = means_in_cells(expressions, ufl.dx(MESH), lambda e: e)
    assert np.isfinite(in_cells).all()
    assert on_bonds == pytest.approx(in_cells, rel=1e-11, abs=1e-13)
    first = len(FUNCTIONS)
    own = a.x.array[: len(on_bonds)]
    assert pytest.approx(special.jn([[0], [1], [3]], own)) == on_bonds[:, first : first + 3].T


def test_no_function_of_ufl_is_left_out():
    kinds = ufl.classes.MathFunction, ufl.classes.BesselFunction, ufl.classes.Condition
    every = {own for own in ufl.classes.all_ufl_classes if issubclass(own, kinds)}
    a, b = (fem.Constant(MESH, value) for value in (0.3, 0.6))
    used = {
        type(node)
        for e in scalar_operators(a, b)
        for node in ufl.corealg.traversal.pre_traversal(e)
    }
    refused = {ufl.classes.BesselI, ufl.classes.BesselK}
    assert {own for own in every if not own._ufl_is_abstract_} - used <= refused


def test_an_undeclared_function_does_not_compile(tmp_path):
    with pytest.raises(RuntimeError, match=r"implicit declaration|undeclared"):
        jit._compile("double loop(double x) { return unknown(x); }", tmp_path / "loop.so")


def test_ranks_with_other_counts_exchange_the_same_functions():
    # UFL sorts operands by the text of their counts, in which 10 comes before 9.
    probe = fem.Constant(MESH, 0.0)
    last = 10 ** len(str(probe.count() + 2)) - 2
    for _ in range(last - probe.count() if COMM.rank == 0 else 0):
        ufl.Constant(MESH.ufl_domain())
    a, b = fem.Constant(MESH, 1.0), fem.Constant(MESH, 4.0)
    f, g = (fem.Function(fem.functionspace(MESH, ("Lagrange", 1))) for _ in range(2))
    f.x.array[:], g.x.array[:] = 1, 100
    dC = nl.BondMeasure(MESH, nl.ConstantKernel(0.5), moment=0)
    mean = nl.assemble_scalar((f("+") / a + g("+") / b) * dC) / nl.assemble_scalar(1 * dC)
    assert mean == pytest.approx(26)
