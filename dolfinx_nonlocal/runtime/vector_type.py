"""Teaches Numba the type of a short vector, and its arithmetic."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typeconv import Conversion
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import (
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)


class VectorType(types.Type):
    """A type of its own, since operators on tuples would change the user's compiled code too."""

    def __init__(self, count: int):
        super().__init__(f"vector({count})")
        self.count = count

    def can_convert_from(self, typing: TypingContext, other: Any) -> Any:
        return Conversion.safe if other == types.UniTuple(types.float64, self.count) else None


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: VectorType):
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.count))


@lower_cast(types.UniTuple, VectorType)
def _from_tuple(
    context: BaseContext,
    builder: ir.IRBuilder,
    source: ir.Value,
    kind: VectorType,
    value: ir.Value,
) -> ir.Value:
    return as_lanes(builder, value, kind.count)


def as_lanes(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    """An LLVM vector from a vector, a tuple, or a float that is repeated."""
    if isinstance(value.type, ir.VectorType):
        return value
    result = ir.Constant(ir.VectorType(ir.DoubleType(), count), ir.Undefined)
    for lane in range(count):
        item = builder.extract_value(value, lane) if isinstance(value.type, ir.ArrayType) else value
        result = builder.insert_element(result, item, ir.IntType(32)(lane))
    return result


def signature_of(result: Any, operands: Sequence[Any]) -> Any:
    """The signature of an operation on numbers and vectors. By default it gives a vector."""
    kinds = [types.float64 if isinstance(kind, types.Number) else kind for kind in operands]
    counts = {kind.count for kind in kinds if kind != types.float64}
    return (result or VectorType(*counts))(*kinds) if len(counts) == 1 else None


def lanewise(result: Any, operands: Sequence[Any], instruction: Callable) -> tuple:
    """An intrinsic's signature and code, for an instruction whose operands are LLVM vectors."""
    count = max(getattr(kind, "count", 0) for kind in operands)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        return instruction(builder, *(as_lanes(builder, value, count) for value in args))

    return signature_of(result, operands), emit


def _define(function: Callable, typer: Callable, instruction: Callable, *patterns: tuple) -> None:
    """Teaches Numba one of Python's operators for vectors. An `overload` is slower to compile."""
    type_callable(function)(lambda _: typer)
    for pattern in patterns:
        lower_builtin(function, *pattern)(instruction)


def _define_arithmetic(name: str, *operators: Callable) -> None:
    def typer(x: Any, y: Any) -> Any:
        if isinstance(x, VectorType) or isinstance(y, VectorType):
            return signature_of(None, (x, y))
        return None

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
    ) -> ir.Value:
        operands = (as_lanes(builder, value, signature.return_type.count) for value in args)
        # "contract" lets a product and a sum become one instruction.
        return getattr(builder, name)(*operands, flags=["contract"])

    others = types.Float, types.UniTuple
    patterns = [(VectorType, other) for other in (VectorType, *others)]
    patterns += [(other, VectorType) for other in others]
    for function in operators:
        _define(function, typer, emit, *patterns)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv, operator.itruediv)
_define(
    operator.neg,
    lambda x: x if isinstance(x, VectorType) else None,
    lambda _, builder, __, args: builder.fneg(args[0]),
    (VectorType,),
)
_define(
    len,
    lambda x: types.intp if isinstance(x, VectorType) else None,
    lambda context, _, signature, __: context.get_constant(types.intp, signature.args[0].count),
    (VectorType,),
)
_define(
    operator.getitem,
    lambda x, lane: types.float64(x, types.intp) if isinstance(x, VectorType) else None,
    lambda _, builder, __, args: builder.extract_element(*args),
    (VectorType, types.Integer),
)
