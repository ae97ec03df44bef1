"""Splits a UFL integrand into Σ D × (a test value) × (a trial value).

Each value is a component or one of its derivatives at one end of a bond, and each factor D is a
function of such values of the coefficients. UFL differentiates, and FFCx factorises.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ffcx.ir.analysis.factorization import compute_argument_factorization
from ffcx.ir.analysis.graph import build_scalar_graph
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals

from .parts import Part, parts_of

type Expr = ufl.core.expr.Expr
# "forward" is the integrand as it is. A rule that lists a bond for both its directions takes the
# "mean" of the two. On a lattice each bond is listed from both ends, so the terms with the test
# function at y can be "folded" onto the opposite bond, where it is at x. An "outward" bond
# stands for both its directions, and all functions are 0 at its y.
type Direction = Literal["forward", "mean", "folded", "outward"]

X, Y, Z = range(3)  # A bond's start, its end, and the offset between them.
VALUE = -1  # In the place of a derivative's axis.
POINT = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))  # For FFCx's sake.


class Slot(NamedTuple):
    """A test or trial value."""

    end: int
    part: Part
    axis: int


class Input(NamedTuple):
    """A number that the factors depend on."""

    end: int | None  # None for a constant.
    source: fem.Function | fem.Constant | None  # None for a coordinate.
    part: Part | int  # Or the flat index in a constant or a point.
    axis: int = VALUE


class Lowered(NamedTuple):
    """An integrand as a sum of terms."""

    inputs: list[Input]  # Sorted by their ends, with the constants last.
    terms: list[tuple[tuple[Slot, ...], int]]  # The test and trial values, and which factor.
    factors: Expr | None  # A vector, in terms of a Constant with the inputs. None if all are 0.


def expanded(integrand: Expr, arguments: tuple[ufl.Argument, ...]) -> Expr:
    """The integrand with its derivatives taken, if it is linear in each argument."""
    if isinstance(integrand, classes.CoordinateDerivative):
        raise ValueError(
            "An integral over bonds has no derivative by the mesh's coordinates. Move the mesh, "
            "and take a difference."
        )
    result = remove_complex_nodes(apply_derivatives(apply_algebra_lowering(integrand)))
    try:
        if not isinstance(result, classes.Zero):
            check_integrand_arity(result, arguments)
    except ArityMismatch as error:
        raise ValueError(
            "Each term of a bond's integrand must be linear in the form's test and trial "
            "functions. Use a Function for what is nonlinear, or split the form with ufl.lhs and "
            f"ufl.rhs. {error}"
        ) from None
    return result


def lower(integrand: Expr, mesh: ufl.Mesh, rank: int, direction: Direction) -> Lowered:
    """The terms of an integrand that has been `expanded`."""
    symbols = _Symbols(mesh, is_zero_at_y=direction == "outward")
    scalar = symbols.substituted(integrand, is_reversed=False)
    if direction in ("mean", "outward") or (direction == "folded" and rank > 0):
        scalar += symbols.substituted(integrand, is_reversed=True)
        scalar /= 2 if direction == "mean" else 1
    if isinstance(scalar, classes.Zero):
        return Lowered([], [], None)
    nodes = compute_argument_factorization(build_scalar_graph(scalar), rank).nodes
    factors: list[Expr] = []
    terms = []
    for node in nodes.values():
        own = [symbols.slots(nodes[i]["expression"] for i in key) for key in node.get("target", [])]
        own = [slots for slots in own if direction != "folded" or not slots or slots[0].end == X]
        if own and not isinstance(node["expression"], classes.Zero):
            terms += [(slots, len(factors)) for slots in own]
            factors.append(node["expression"])
    if not factors:
        return Lowered([], [], None)
    inputs, vector = symbols.in_inputs(ufl.as_vector(factors))
    return Lowered(inputs, terms, vector)


class _Symbols:
    """Puts plain scalars in the place of the values at a bond's ends."""

    def __init__(self, mesh: ufl.Mesh, is_zero_at_y: bool):
        self._is_zero_at_y = is_zero_at_y
        self._mesh = mesh
        self._dim = mesh.geometric_dimension
        self._inputs: dict[Input, ufl.Constant] = {}
        self._slots: dict[int, list[Slot]] = {}
        self._arguments: dict[int, ufl.Argument] = {}

    def substituted(self, integrand: Expr, is_reversed: bool) -> Expr:
        """The integrand in the symbols, for a bond or for its opposite."""
        done: dict[tuple[Expr, int | None], Expr] = {}

        def visit(e: Expr, end: int | None) -> Expr:
            if (e, end) not in done:
                done[e, end] = replaced(e, end)
            return done[e, end]

        def replaced(e: Expr, end: int | None) -> Expr:
            if isinstance(e, classes.Restricted):
                if end is not None:
                    raise ValueError("An expression is taken at an end twice. Drop one of them.")
                return visit(e.ufl_operands[0], int((e.side() == "+") != is_reversed))
            if isinstance(e, classes.BesselI | classes.BesselK):
                raise ValueError(
                    "FFCx compiles neither bessel_I nor bessel_K. If it depends on the bond's "
                    "length alone, put SciPy's function into a RadialKernel."
                )
            if isinstance(e, classes.Variable):
                return visit(e.ufl_operands[0], end)
            if isinstance(e, classes.ConstantValue | classes.MultiIndex):
                return e
            if isinstance(e, classes.Terminal | classes.Grad | classes.CellAvg | classes.FacetAvg):
                return self._leaf(e, end)
            return e._ufl_expr_reconstruct_(*(visit(operand, end) for operand in e.ufl_operands))

        try:
            return visit(integrand, None)
        except ValueError as error:
            if not (self._is_zero_at_y and ("ivision" in str(error) or "domain" in str(error))):
                raise
            raise ValueError(
                "With boundary='zero' every function is 0 outside the body, where the integrand "
                "then has no value. Take such a coefficient as a Constant, or mesh a collar."
            ) from error

    def _leaf(self, e: Expr, end: int | None) -> Expr:
        """A constant, a point, a function or its gradient, as a tensor of symbols."""
        f = e.ufl_operands[0] if isinstance(e, classes.Grad) else e
        count = math.prod(e.ufl_shape)
        if isinstance(f, fem.Constant):
            return _tensor([self._input(Input(None, f, i)) for i in range(count)], e.ufl_shape)
        self._check(f, end)
        assert end is not None
        if isinstance(f, classes.SpatialCoordinate):
            return _tensor([self._input(Input(end, None, i)) for i in range(count)], e.ufl_shape)
        if end == Y and self._is_zero_at_y:
            return ufl.zero(*e.ufl_shape)
        axes = [VALUE] if f is e else range(self._dim)
        slots = [Slot(end, part, axis) for part in parts_of(f.ufl_element()) for axis in axes]
        if isinstance(f, fem.Function):
            return _tensor([self._input(Input(end, f, *s[1:])) for s in slots], e.ufl_shape)
        return _tensor([self._argument(f, slot) for slot in slots], e.ufl_shape)

    def _check(self, f: Expr, end: int | None) -> None:
        if isinstance(f, classes.Grad):
            raise ValueError(
                "A bond's integrand takes values and gradients, but no second derivatives. Make "
                "the gradient a field of its own, in a mixed space."
            )
        if isinstance(f, classes.FacetNormal):
            raise ValueError(
                "A bond has no facet normal. Its direction is z/|z|, with z = jump(x) for the "
                "SpatialCoordinate x."
            )
        if not isinstance(f, classes.SpatialCoordinate | fem.Function | ufl.Argument):
            raise ValueError(
                f"{type(f).__name__} is not supported in a bond's integrand. Interpolate it into "
                "a DG Function, or use a fem.Constant."
            )
        if ufl.domain.extract_unique_domain(f) != self._mesh:
            raise ValueError(
                f"{f} is on another mesh than the BondMeasure. Interpolate it onto that mesh; for "
                "a part of the mesh, give the measure cells=."
            )
        if end is None:
            raise ValueError(
                f"{f} stands in a bond's integrand with no end chosen. Write f('-') for its value "
                "at x, f('+') for that at y, or jump(f) for f(y) - f(x)."
            )

    def _input(self, key: Input) -> Expr:
        if key not in self._inputs:
            self._inputs[key] = ufl.Constant(POINT)
        return self._inputs[key]

    def _argument(self, f: ufl.Argument, slot: Slot) -> Expr:
        number = f.number()
        if number not in self._arguments:
            most = 2 * math.prod(f.ufl_shape) * (1 + self._dim)
            element = basix.ufl.element("DG", "interval", 0, shape=(most,))
            self._arguments[number] = ufl.Argument(ufl.FunctionSpace(POINT, element), number)
        slots = self._slots.setdefault(number, [])
        slots += [slot] * (slot not in slots)
        return classes.ReferenceValue(self._arguments[number])[slots.index(slot)]

    def slots(self, symbols: Iterable[Expr]) -> tuple[Slot, ...]:
        """The test and the trial value that some symbols stand for."""
        operands = (symbol.ufl_operands for symbol in symbols)
        places = sorted((value.ufl_operands[0].number(), int(i)) for value, (i,) in operands)
        return tuple(self._slots[number][index] for number, index in places)

    def in_inputs(self, factors: Expr) -> tuple[list[Input], Expr]:
        """The inputs that some factors need, and the factors in terms of a vector of those."""
        changes: dict[Expr, Expr] = {}
        for axis in range(self._dim):
            x, y, z = (self._input(Input(end, None, axis)) for end in (X, Y, Z))
            # The offset is known exactly, and is the same for many bonds.
            changes |= {y - x: z, x - y: -z, y: x + z}
        factors = ufl.replace(factors, changes)
        used = set(traverse_unique_terminals(factors))
        inputs = [key for key, symbol in self._inputs.items() if symbol in used]
        inputs.sort(key=lambda key: Z + 1 if key.end is None else key.end)
        vector = ufl.Constant(POINT, (len(inputs) + 1,))
        return inputs, ufl.replace(
            factors, {self._inputs[k]: vector[i] for i, k in enumerate(inputs)}
        )


def _tensor(symbols: list[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return symbols[0]
    places = np.arange(len(symbols)).reshape(shape[0], -1)
    return ufl.as_tensor([_tensor([symbols[i] for i in row], shape[1:]) for row in places])
