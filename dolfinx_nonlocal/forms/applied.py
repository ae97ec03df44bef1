"""`a(f, v)`: a built-in form applied to a function, as an integral that UFL can carry along.

Its integrand is f("+")·v("-"). So sums, multiples, `derivative`, `lhs` and `rhs` work on it.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from ..assembly.insertion import CSR, create_matrix, empty_matrix, matrix_between
from ..integrands.lowering import Expr, expanded
from ..runtime.parallel import collective, petsc_indices
from .embedding import same_dofs
from .local_form import require_real_terminals
from .scalars import is_scalar, scalar_value
from .terms import Term

if TYPE_CHECKING:
    from .sums import Form

APPLIED = "applied_form"  # The type of such an integral.
ufl.measure.register_integral_type(APPLIED, "dApplied")


class _Data(NamedTuple):
    """What such an integral carries."""

    form: "Form"
    components: tuple[int, ...]  # Those of the test function, flat, that the form is on.

    def ufl_id(self) -> int:
        """UFL tells integrals apart by this."""
        return id(self.form)


def applied(a: "Form", f: Any, v: Expr) -> ufl.Form:
    """The form a(f, v), for a test function or its part of a mixed space."""
    V = a.function_space
    parts = v.ufl_operands if isinstance(v, classes.ListTensor) else [v]
    tests = {own.ufl_operands[0] if isinstance(own, classes.Indexed) else own for own in parts}
    test = tests.pop() if len(tests) == 1 else None
    if not (
        isinstance(test, ufl.Argument)
        and test.number() == 0
        and same_dofs(V, test.ufl_function_space())
    ):
        raise ValueError(
            "In a(f, v), v must be the TestFunction of the form's space, or its part of a mixed "
            "one."
        )
    f = ufl.as_ufl(f)
    if not f.ufl_shape == v.ufl_shape == tuple(V.value_shape):
        raise ValueError(
            f"In a(f, v), f and v must have the shape {tuple(V.value_shape)} of the form's space."
        )
    if ufl.domain.extract_domains(f) not in ((), (V.mesh.ufl_domain(),)):
        raise ValueError("In a(f, v), f is on another mesh. Interpolate it into the form's space.")
    flat = range(V.value_size) if v is test else [int(own.ufl_operands[1][0]) for own in parts]
    data = _Data(a.on(test.ufl_function_space()) if v is test else a, tuple(flat))
    return ufl.inner(f("+"), v("-")) * ufl.Measure(APPLIED, V.mesh, subdomain_data=data)


def split_applied(form: ufl.Form) -> tuple[list["Applied"], ufl.Form]:
    """A form's integrals a(f, v) that are not zero, and the rest."""
    if not (integrals := form.integrals_by_type(APPLIED)):
        return [], form
    rest = ufl.Form([own for own in form.integrals() if own.integral_type() != APPLIED])
    own = [Applied(integral, form.arguments()) for integral in integrals]
    return [term for term in own if not term.is_zero], rest


def _factored(e: Expr) -> tuple[Any, list[Expr]]:
    """An integrand as a scalar times some factors."""
    if is_scalar(e):
        return e, []
    if isinstance(e, classes.Conj | classes.Restricted):
        return _factored(e.ufl_operands[0])
    if isinstance(e, classes.CoefficientDerivative):
        scalar, factors = _factored(e.ufl_operands[0])
        slopes = (classes.CoefficientDerivative(own, *e.ufl_operands[1:]) for own in factors)
        pairs = zip(factors, slopes, strict=True)
        return scalar, [
            own if isinstance(own, ufl.Argument) else expand_derivatives(slope)
            for own, slope in pairs
        ]
    if isinstance(e, classes.Product | classes.Inner):
        (first, some), (second, others) = map(_factored, e.ufl_operands)
        return first * second, some + others
    return 1, [e]


def _unrestricted(e: Expr) -> Expr:
    if isinstance(e, classes.Restricted):
        if e.side() == "+" and any(own.number() == 0 for own in extract_type(e, ufl.Argument)):
            raise ValueError("a(f, v) has no adjoint. Write the form with a BondMeasure.")
        return _unrestricted(e.ufl_operands[0])
    operands = e.ufl_operands
    return e._ufl_expr_reconstruct_(*map(_unrestricted, operands)) if operands else e


class Applied:
    """One integral a(f, v), in which f may hold a trial function. All methods are collective.

    Attributes:
        scalar: Its factor, if f is plainly a `Function` or the trial function.
        operand: That function, or else None, and f is interpolated into the form's space.
    """

    def __init__(self, integral: ufl.Integral, arguments: tuple[ufl.Argument, ...]):
        self.form, components = integral.subdomain_data()
        V, integrand = self.form.function_space, integral.integrand()
        if not arguments:
            raise ValueError("a(f, v) needs its test function. For a number, give a two Functions.")
        test = arguments[0]
        with collective(V.mesh.comm):
            require_real_terminals(integrand, "f in a(f, v)")
            whole = _unrestricted(expanded(integrand, arguments))
        self.is_zero = isinstance(whole, classes.Zero)
        self.scalar, factors = _factored(integrand)
        others = [
            own for own in factors if not (isinstance(own, ufl.Argument) and own.number() == 0)
        ]
        is_plain = (
            len(factors) == 2
            and len(others) == 1
            and isinstance(others[0], fem.Function | ufl.Argument)
        )
        self.operand = others[0] if is_plain and others[0].ufl_function_space() == V else None
        units = np.eye(math.prod(test.ufl_shape)).reshape(-1, *test.ufl_shape)
        values = [
            ufl.replace(
                whole,
                {test: ufl.as_tensor(units[k].tolist()) if test.ufl_shape else ufl.as_ufl(1.0)},
            )
            for k in components
        ]
        self._f = ufl.as_vector(values)
        self._count = V.dofmap.index_map.size_local * V.dofmap.index_map_bs

    def inputs(self) -> list[np.ndarray]:
        """The values that f depends on."""
        constants = [np.asarray(own.value) for own in extract_constants(self._f)]
        return constants + [own.x.array for own in extract_coefficients(self._f)]

    @functools.cached_property
    def _at_dofs(self) -> tuple[Callable[[], np.ndarray], np.ndarray, np.ndarray]:
        """What evaluates f in the cells, where each owned dof is in that, and those dofs."""
        V = self.form.function_space
        mesh, dofmap = V.mesh, V.dofmap
        if V.ufl_element().is_mixed:
            raise ValueError(
                "On a mixed space, f in a(f, v) must be a Function on it. Or apply each part's "
                "form to its part."
            )
        f = ufl.as_vector(
            [
                own + fem.Constant(mesh, 0.0) * int(not ufl.domain.extract_domains(self._f))
                for own in self._f
            ]
        )
        expression = fem.Expression(f, V.element.interpolation_points, comm=mesh.comm)
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        dofs = (dofmap.list[cells][..., None] * dofmap.bs + np.arange(dofmap.bs)).ravel()
        dofs, places = np.unique(dofs, return_index=True)
        is_owned = dofs < self._count
        return functools.partial(expression.eval, mesh, cells), places[is_owned], dofs[is_owned]

    def vector(self) -> np.ndarray:
        """The owned entries of the linear form."""
        if isinstance(self.operand, fem.Function):
            return scalar_value(self.scalar) * self.form.apply(self.operand.x.array[: self._count])
        evaluate, places, dofs = self._at_dofs
        values = np.zeros(self._count)
        values[dofs] = evaluate().ravel()[places]
        return self.form.apply(values)

    def interpolation(self, trial: fem.FunctionSpace) -> sparse.csr_array:
        """The owned rows of the matrix that takes the trial function's dofs to those of f."""
        evaluate, places, dofs = self._at_dofs
        dofmap = trial.dofmap
        size = dofmap.list.shape[1] * dofmap.bs
        table = evaluate()
        cells = places // max(table[:1].size // size, 1)
        local = (dofmap.list[cells][..., None] * dofmap.bs + np.arange(dofmap.bs)).ravel()
        nodes, blocks = np.divmod(local.astype(np.int32), dofmap.index_map_bs)
        columns = dofmap.index_map.local_to_global(nodes) * dofmap.index_map_bs + blocks
        entries = table.reshape(-1, size)[places].ravel(), (dofs.repeat(size), columns)
        shape = self._count, dofmap.index_map.size_global * dofmap.index_map_bs
        matrix = sparse.csr_array(entries, shape)
        matrix.data[np.abs(matrix.data) < 1e-14 * np.abs(matrix.data).max(initial=0)] = 0
        matrix.eliminate_zeros()
        return matrix


class AppliedTerm(Term):
    """a(f, v) for an f that is linear in the trial function: the form's matrix times f's."""

    def __init__(self, V: fem.FunctionSpace, applied: Applied, trial: fem.FunctionSpace):
        super().__init__(V)
        self._applied = applied
        self._trial = trial

    def inputs(self) -> list[np.ndarray]:
        form = self._applied.form
        inputs = [values for term in form.terms for values in term.inputs()]
        return [*self._applied.inputs(), *inputs, np.array(form.weights())]

    def _assemble(self) -> PETSc.Mat:
        comm, form = self.V.mesh.comm, self._applied.form
        rows = self._applied.interpolation(self._trial)
        csr = CSR(petsc_indices(comm, rows.indptr), petsc_indices(comm, rows.indices), rows.data)
        f, A = create_matrix(self.V, csr, self._trial), empty_matrix(self.V)
        for weight, term in zip(form.weights(), form.terms, strict=True):
            term.add_to(A, weight)
        product = A.matMult(f)
        is_square = self._trial == self.V
        result = empty_matrix(self.V) if is_square else matrix_between(self.V, self._trial)
        result.axpy(1.0, product, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        for matrix in product, A, f:
            matrix.destroy()
        return result
