"""Short vectors for the compiled loops.

A vector's length is part of its type, so a loop is compiled once for each cell type, and LLVM turns
each operation into the processor's own vector instructions. A vector has + - * /, lane by lane,
with another, with a number and with a tuple of floats. A tuple can stand wherever a vector is read,
but two tuples do not add up: `vector` converts one.

`load`, `store` and `add_to` see a C-contiguous array as rows of that length, with no bounds check:
in an array of shape (cells, vertices, 3), row `cell * vertices + v` is a point.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.cgutils import get_or_insert_function
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import (
    intrinsic,
)

from .compiler import inlined
from .vector_type import VectorType, as_lanes, lanewise

Vector = Any  # It exists in compiled code only.
type Typed = tuple[Signature, Callable]  # An intrinsic's types, and what emits its code.
Width = tuple[None, ...]  # It holds no values, only a length that the compiler knows.


def width(count: int) -> Width:
    """A length for `load`, `zeros` and `len` in compiled code."""
    return (None,) * count


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no row straddles two needlessly."""
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(*shape: int) -> np.ndarray:
    """An array that starts on a cache line, and is not filled."""
    return _aligned(np.empty(math.prod(shape) + 8), shape)


def _aligned(memory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return memory[-memory.ctypes.data % 64 // 8 :][: len(memory) - 8].reshape(shape)


@intrinsic
def vector(typing: TypingContext, x: types.Type) -> Typed | None:
    """A tuple of floats as a vector."""
    return lanewise(None, (x,), lambda _, lanes: lanes)


@intrinsic
def repeated(typing: TypingContext, a: types.Type, like: types.Type) -> Typed | None:
    """A vector as long as `like`, a width or a vector, with a in every lane."""
    signature = VectorType(like.count)(types.float64, like)
    return signature, lambda _, builder, __, args: as_lanes(builder, args[0], like.count)


@inlined
def zeros(like: Width | Vector) -> Vector:
    """A vector of zeros as long as `like`."""
    return repeated(0.0, like)


def _pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence, stride: int
) -> ir.Value:
    """A pointer to a vector like `args[2]`, `args[1]` strides into the array `args[0]`."""
    array, place, like = signature.args
    assert array.layout == "C" and array.dtype == types.float64
    data = context.make_array(array)(context, builder, args[0]).data
    index = context.cast(builder, args[1], place, types.int64)
    pointer = builder.gep(data, [builder.mul(index, index.type(stride))])
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), like.count).as_pointer())


@intrinsic
def load(
    typing: TypingContext, array: types.Type, row: types.Type, like: types.Type
) -> Typed | None:
    """A row as long as `like`."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        return builder.load(_pointer(context, builder, signature, args, like.count), align=8)

    return VectorType(like.count)(array, row, like), emit


@intrinsic
def window(
    typing: TypingContext, array: types.Type, first: types.Type, like: types.Type
) -> Typed | None:
    """As many entries as `like` has, from any place in the flattened array on."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        return builder.load(_pointer(context, builder, signature, args, 1), align=8)

    return VectorType(like.count)(array, first, like), emit


@intrinsic
def store(typing: TypingContext, array: types.Type, row: types.Type, x: types.Type) -> Typed | None:
    """Overwrites a row."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        builder.store(args[2], _pointer(context, builder, signature, args, x.count), align=8)

    return types.void(array, row, VectorType(x.count)), emit


@intrinsic
def set_window(
    typing: TypingContext, array: types.Type, first: types.Type, x: types.Type
) -> Typed | None:
    """Overwrites a `window`."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        builder.store(args[2], _pointer(context, builder, signature, args, 1), align=8)

    return types.void(array, first, VectorType(x.count)), emit


@inlined
def add_to(array: np.ndarray, row: int, x: Vector) -> None:
    """Adds x to a row."""
    store(array, row, load(array, row, x) + x)


@intrinsic
def with_lane(
    typing: TypingContext, x: types.Type, lane: types.Type, a: types.Type
) -> Typed | None:
    """x with a in one lane."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        return builder.insert_element(args[0], args[2], args[1])

    return x(x, types.intp, types.float64), emit


@inlined
def column(array: np.ndarray, place: int, like: Width) -> Vector:
    """A column of an array that has as many rows as `like` is long."""
    result = zeros(like)
    for row in range(len(like)):
        result = with_lane(result, row, array[row, place])
    return result


@intrinsic
def root(typing: TypingContext, x: types.Type) -> Typed | None:
    """√x."""

    def instruction(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
        kind = ir.FunctionType(lanes.type, [lanes.type])
        function = get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{x.count}f64")
        return builder.call(function, [lanes])

    return lanewise(None, (x,), instruction)


@intrinsic
def select(
    typing: TypingContext, x: types.Type, y: types.Type, above: types.Type, otherwise: types.Type
) -> Typed | None:
    """The entries of `above` where x > y, and elsewhere those of `otherwise`."""

    def instruction(
        builder: ir.IRBuilder, first: ir.Value, second: ir.Value, *choices: ir.Value
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", first, second), *choices)

    return lanewise(None, (x, y, above, otherwise), instruction)


@inlined
def maximum(x: Vector, y: Vector) -> Vector:
    """The larger of each two entries."""
    return select(x, y, x, y)


@inlined
def minimum(x: Vector, y: Vector) -> Vector:
    """The smaller of each two entries."""
    return select(y, x, x, y)


@inlined
def total(x: Vector) -> float:
    """The sum of the entries."""
    result = 0.0
    for lane in range(len(x)):
        result += x[lane]
    return result


def _bits(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
    return builder.bitcast(flags, ir.IntType(flags.type.count))


@intrinsic
def bits_above(typing: TypingContext, x: types.Type, y: types.Type) -> Typed | None:
    """A bit for each entry, which is set where x > y."""

    def instruction(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
        bits = _bits(builder, builder.fcmp_ordered(">", first, second))
        return builder.zext(bits, ir.IntType(64))

    return lanewise(types.int64, (x, y), instruction)


@intrinsic
def all_above(typing: TypingContext, x: types.Type, bound: types.Type) -> Typed | None:
    """Whether every entry exceeds a number, or its entry of a vector, without a branch."""

    def instruction(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
        bits = _bits(builder, builder.fcmp_ordered(">", first, second))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return lanewise(types.boolean, (x, bound), instruction)


@intrinsic
def is_zero(typing: TypingContext, x: types.Type) -> Typed | None:
    """Whether every entry is zero."""

    def instruction(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
        bits = _bits(builder, builder.fcmp_unordered("!=", lanes, lanes.type(None)))
        return builder.icmp_unsigned("==", bits, bits.type(0))

    return lanewise(types.boolean, (x,), instruction)


@intrinsic
def masked(typing: TypingContext, bits: types.Type, x: types.Type) -> Typed | None:
    """The entries whose bits are set, and zeros for the others."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        low = builder.trunc(args[0], ir.IntType(x.count))
        mask = builder.bitcast(low, ir.VectorType(ir.IntType(1), x.count))
        return builder.select(mask, args[1], args[1].type(None))

    return x(types.int64, x), emit


@intrinsic
def lowest_bit(typing: TypingContext, bits: types.Type) -> Typed | None:
    """The place of the lowest bit that is set in a 64-bit integer."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit


@intrinsic
def flag_bits(typing: TypingContext, flags: types.Type, word: types.Type) -> Typed | None:
    """A bit for each of the 64 bytes from 64 × word on, which is set where that is not 0."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        kind = ir.VectorType(ir.IntType(8), 64)
        data = context.make_array(flags)(context, builder, args[0]).data
        pointer = builder.gep(builder.bitcast(data, kind.as_pointer()), [args[1]])
        return _bits(
            builder, builder.icmp_unsigned("!=", builder.load(pointer, align=1), kind(None))
        )

    return types.uint64(flags, types.int64), emit


def _products(x: int, y: int, lanes: Sequence[tuple[int, int]]) -> Callable:
    """The code for x[i] y[j] for each (i, j), where x and y are places among the arguments."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        factors = []
        for place, indices in zip((x, y), zip(*lanes, strict=True), strict=True):
            factor = as_lanes(builder, args[place], signature.args[place].count)
            mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))
            factors.append(builder.shuffle_vector(factor, factor, mask))
        return builder.fmul(*factors, flags=["contract"])

    return emit


@intrinsic
def kron(typing: TypingContext, x: types.Type, y: types.Type) -> Typed | None:
    """The outer product, row by row."""
    lanes = list(itertools.product(range(x.count), range(y.count)))
    return VectorType(len(lanes))(x, y), _products(0, 1, lanes)


def pair_lanes(count: int) -> list[tuple[int, int]]:
    """The pairs i < j below `count`. A triangle's three get a fourth, to fill a register."""
    lanes = list(itertools.combinations(range(count), 2))
    return lanes + [(0, 0)] * (count == 3)


@intrinsic
def pairs(typing: TypingContext, x: types.Type, like: types.Type) -> Typed | None:
    """x[i] x[j] for the `pair_lanes` of the length of `like`."""
    lanes = pair_lanes(like.count)
    return VectorType(len(lanes))(x, like), _products(0, 0, lanes)
