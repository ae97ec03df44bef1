"""Short vectors for the compiled loops.

A vector is a tuple of floats. Its length is part of its type, so a loop is compiled once for each
cell type, and LLVM turns each operation here into the processor's own vector instructions.
`load`, `store` and `add_to` see a C-contiguous array as rows of that length, with no bounds check:
in an array of shape (cells, vertices, 3), row `cell * vertices + v` is a point.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import intrinsic, models, register_model

from .compiler import inlined

Vector = tuple[float, ...]
Width = tuple[None, ...]  # It holds no values, only a length that the compiler knows.


def width(count: int) -> Width:
    """A length for `load`, `zeros` and `len` in compiled code."""
    return (None,) * count


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no row straddles two needlessly."""
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(*shape: int) -> np.ndarray:
    """The same without the zeros."""
    return _aligned(np.empty(math.prod(shape) + 8), shape)


def _aligned(memory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return memory[-memory.ctypes.data % 64 // 8 :][: len(memory) - 8].reshape(shape)


class _Register(types.Type):
    def __init__(self, count: int):
        super().__init__(f"register({count})")
        self.count = count


@register_model(_Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, register: _Register):
        super().__init__(manager, register, ir.VectorType(ir.DoubleType(), register.count))


def _vector(builder: Any, value: Any, count: int) -> Any:
    """An LLVM vector from a tuple, or from a float that is repeated."""
    if isinstance(value.type, ir.VectorType):
        return value
    result = ir.Constant(ir.VectorType(ir.DoubleType(), count), ir.Undefined)
    for lane in range(count):
        item = builder.extract_value(value, lane) if isinstance(value.type, ir.ArrayType) else value
        result = builder.insert_element(result, item, ir.IntType(32)(lane))
    return result


def _tuple(builder: Any, vector: Any) -> Any:
    result = ir.Constant(ir.ArrayType(ir.DoubleType(), vector.type.count), ir.Undefined)
    for lane in range(vector.type.count):
        item = builder.extract_element(vector, ir.IntType(32)(lane))
        result = builder.insert_value(result, item, lane)
    return result


def _row(context: Any, builder: Any, signature: Any, args: Sequence, count: int) -> Any:
    """A pointer to row `args[1]` of the array `args[0]`."""
    array, row = signature.args[:2]
    assert array.layout == "C" and array.dtype == types.float64
    data = context.make_array(array)(context, builder, args[0]).data
    index = context.cast(builder, args[1], row, types.int64)
    pointer = builder.gep(data, [builder.mul(index, index.type(count))])
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), count).as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any, like: Any) -> Any:
    """A row as long as `like`, a width or a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        pointer = _row(context, builder, signature, args, like.count)
        return _tuple(builder, builder.load(pointer, align=8))

    return types.UniTuple(types.float64, like.count)(array, row, like), emit


@intrinsic
def window(typing: Any, array: Any, first: Any, like: Any) -> Any:
    """As many entries as `like` has, from any place in the flattened array on."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        pointer = _row(context, builder, signature, args, 1)
        pointer = builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), like.count).as_pointer())
        return _tuple(builder, builder.load(pointer, align=8))

    return types.UniTuple(types.float64, like.count)(array, first, like), emit


@intrinsic
def repeated(typing: Any, a: Any, like: Any) -> Any:
    """A vector as long as `like` with a in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        return _tuple(builder, _vector(builder, args[0], like.count))

    return types.UniTuple(types.float64, like.count)(types.float64, like), emit


@inlined
def zeros(like: Width | Vector) -> Vector:
    """A vector of zeros as long as `like`."""
    return repeated(0.0, like)


@intrinsic
def store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    """Overwrites a row."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        pointer = _row(context, builder, signature, args, vector.count)
        builder.store(_vector(builder, args[2], vector.count), pointer, align=8)

    return types.void(array, row, vector), emit


@intrinsic
def axpy(typing: Any, a: Any, x: Any, y: Any) -> Any:
    """a x + y, for a number or a vector a."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        factor, first, second = (_vector(builder, value, x.count) for value in args)
        product = builder.fmul(factor, first, flags=["contract"])
        total = builder.fadd(product, second, flags=["contract"])
        return total if isinstance(y, _Register) else _tuple(builder, total)

    return (y(a if a == x else types.float64, x, y), emit) if x.count == y.count else None


@intrinsic
def times(typing: Any, a: Any, x: Any) -> Any:
    """a x, for a number or a vector a."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        factors = (_vector(builder, value, x.count) for value in args)
        product = builder.fmul(*factors, flags=["contract"])
        return product if isinstance(x, _Register) else _tuple(builder, product)

    return x(a if a == x else types.float64, x), emit


@intrinsic
def quotient(typing: Any, x: Any, y: Any) -> Any:
    """x / y."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        return _tuple(builder, builder.fdiv(*(_vector(builder, value, x.count) for value in args)))

    return x(x, x), emit


@intrinsic
def root(typing: Any, x: Any) -> Any:
    """√x."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        vector, name = _vector(builder, args[0], x.count), f"llvm.sqrt.v{x.count}f64"
        kind = ir.FunctionType(vector.type, [vector.type])
        return _tuple(
            builder, builder.call(get_or_insert_function(builder.module, kind, name), [vector])
        )

    return x(x), emit


@intrinsic
def bits_above(typing: Any, x: Any, y: Any) -> Any:
    """A bit for each entry, which is set where x > y."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        above = builder.fcmp_ordered(">", *(_vector(builder, value, x.count) for value in args))
        return builder.zext(builder.bitcast(above, ir.IntType(x.count)), ir.IntType(64))

    return types.int64(x, y), emit


@intrinsic
def masked(typing: Any, bits: Any, x: Any) -> Any:
    """The entries whose bits are set, and zeros for the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        vector, low = (
            _vector(builder, args[1], x.count),
            builder.trunc(args[0], ir.IntType(x.count)),
        )
        mask = builder.bitcast(low, ir.VectorType(ir.IntType(1), x.count))
        return _tuple(builder, builder.select(mask, vector, vector.type(None)))

    return x(types.int64, x), emit


@intrinsic
def chosen(typing: Any, condition: Any, x: Any, y: Any) -> Any:
    """x if the condition holds, and else y. At a branch LLVM would take the tuples apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        choices = (_vector(builder, value, x.count) for value in args[1:])
        return _tuple(builder, builder.select(args[0], *choices))

    return x(types.boolean, x, x), emit


@intrinsic
def accumulator(typing: Any, x: Any) -> Any:
    """x as a running sum for `axpy`. LLVM would take a tuple apart at each turn of a loop."""
    return _Register(x.count)(x), lambda _, builder, __, args: _vector(builder, args[0], x.count)


@intrinsic
def settled(typing: Any, running: Any) -> Any:
    """An `accumulator` as a vector again."""
    vector = types.UniTuple(types.float64, running.count)
    return vector(running), lambda _, builder, __, args: _tuple(builder, args[0])


@intrinsic
def raised(typing: Any, running: Any, x: Any) -> Any:
    """The larger of each two entries of an `accumulator` and a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        vector = _vector(builder, args[1], x.count)
        return builder.select(builder.fcmp_ordered(">", args[0], vector), args[0], vector)

    return running(running, x), emit


def _products(builder: Any, x: Any, y: Any, lanes: Sequence[tuple[int, int]]) -> Any:
    """x[i] y[j] for each (i, j)."""
    factors = []
    for value, indices in zip((x, y), zip(*lanes, strict=True), strict=True):
        vector = _vector(builder, value, value.type.count)
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))
        factors.append(builder.shuffle_vector(vector, vector, mask))
    return _tuple(builder, builder.fmul(*factors, flags=["contract"]))


@intrinsic
def kron(typing: Any, x: Any, y: Any) -> Any:
    """The outer product, row by row."""
    lanes = list(itertools.product(range(x.count), range(y.count)))

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        return _products(builder, args[0], args[1], lanes)

    return types.UniTuple(types.float64, len(lanes))(x, y), emit


def pair_lanes(count: int) -> list[tuple[int, int]]:
    """The pairs i < j below `count`. A triangle's three get a fourth, to fill a register."""
    lanes = list(itertools.combinations(range(count), 2))
    return lanes + [(0, 0)] * (count == 3)


@intrinsic
def pairs(typing: Any, x: Any, like: Any) -> Any:
    """x[i] x[j] for the `pair_lanes` of the length of `like`."""
    lanes = pair_lanes(like.count)

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        return _products(builder, args[0], args[0], lanes)

    return types.UniTuple(types.float64, len(lanes))(x, like), emit


@intrinsic
def all_above(typing: Any, x: Any, bound: Any) -> Any:
    """Whether every entry exceeds a number, or its entry of a vector, without a branch."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        above = builder.fcmp_ordered(">", *(_vector(builder, value, x.count) for value in args))
        bits = builder.bitcast(above, ir.IntType(x.count))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return types.boolean(x, bound if bound == x else types.float64), emit


@intrinsic
def is_zero(typing: Any, x: Any) -> Any:
    """Whether every entry is zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        vector = _vector(builder, args[0], x.count)
        nonzero = builder.fcmp_unordered("!=", vector, vector.type(None))
        bits = builder.bitcast(nonzero, ir.IntType(x.count))
        return builder.icmp_unsigned("==", bits, bits.type(0))

    return types.boolean(x), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set in a 64-bit integer."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit


@intrinsic
def select(typing: Any, x: Any, y: Any, above: Any, otherwise: Any) -> Any:
    """The entries of `above` where x > y, and elsewhere those of `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence) -> Any:
        first, second, *choices = (_vector(builder, value, x.count) for value in args)
        return _tuple(builder, builder.select(builder.fcmp_ordered(">", first, second), *choices))

    return x(x, x, x, x), emit


@inlined
def maximum(x: Vector, y: Vector) -> Vector:
    """The larger of each two entries."""
    return select(x, y, x, y)


@inlined
def minimum(x: Vector, y: Vector) -> Vector:
    """The smaller of each two entries."""
    return select(y, x, x, y)


@inlined
def column(array: np.ndarray, place: int, like: Width) -> Vector:
    """A column of an array that has as many rows as `like` is long."""
    result = zeros(like)
    for row in range(len(like)):
        result = tuple_setitem(result, row, array[row, place])
    return result


@inlined
def total(x: Vector) -> float:
    """The sum of the entries."""
    result = 0.0
    for lane in range(len(x)):
        result += x[lane]
    return result


@inlined
def add_to(array: np.ndarray, row: int, a: float, x: Vector) -> None:
    """Adds a x to a row."""
    store(array, row, axpy(a, x, load(array, row, x)))
