"""Numba's compiler, without the work that our loops do not need."""

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

from llvmlite import binding, ir
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing import Context, Signature

from .progress import report

# For closures, `with` blocks, array expressions and the like, of which the loops have none.
_NEEDLESS_PASSES = (
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "NopythonRewrites",
)


class _Library(JITCodeLibrary):
    """The code of one function."""

    def add_ir_module(self, module: ir.Module) -> None:
        if module.name == "wrapper":  # It only unpacks Python's arguments, but is long.
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        if module.name != "wrapper":
            super()._optimize_functions(module)


class _HelperLibrary(_Library):
    """The code of a function that is always inlined, and so needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration and function.linkage != binding.Linkage.internal:
                    function.linkage = linkage


_find_signature = types.Function.get_call_type
_signatures: dict[tuple, Signature] = {}


def _remembered_signature(
    function: types.Function, context: Context, args: Sequence, keywords: Mapping
) -> Signature:
    """For each `a[i]` or `a + b`, Numba would try all of the operator's templates again."""
    if keywords:
        return _find_signature(function, context, args, keywords)
    key = function, *args
    if key not in _signatures:
        _signatures[key] = _find_signature(function, context, args, keywords)
    return _signatures[key]


@contextmanager
def _shortcuts() -> Iterator[None]:
    """They last only while Numba's lock is held for us, so a user's own code never meets them."""
    was_collecting, finder = gc.isenabled(), types.Function.get_call_type
    try:
        gc.disable()  # It would search Numba's many new objects again and again.
        types.Function.get_call_type = _remembered_signature
        yield
    finally:
        types.Function.get_call_type = finder
        if was_collecting:
            gc.enable()


@cache
def _announce() -> None:
    report(
        MPI.COMM_WORLD.rank,
        "dolfinx_nonlocal is compiling its loops. That can take a minute; later runs reuse them.",
    )


class LoopCompiler(Compiler):
    """It says once in a terminal that it is at work."""

    def define_pipelines(self) -> list:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_PASSES
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable) -> Any:
        _announce()
        kind = _HelperLibrary if self.state.flags.forceinline else _Library
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _shortcuts():
            return super().compile_extra(function)
