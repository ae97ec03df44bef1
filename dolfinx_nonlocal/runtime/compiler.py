"""Numba's settings and its cache.

Two things here are private to Numba: the option `_nrt`, and the files of its cache. If a release
changes them, the loops only run or start more slowly.
"""

import ast
import contextlib
import functools
import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numba
from numba.core import event
from numba.extending import is_jitted

from .progress import report

if numba.config.DISABLE_JIT:
    raise ImportError(
        "NUMBA_DISABLE_JIT is set, but the loops of dolfinx_nonlocal use vector instructions that "
        "exist only in compiled code. Unset that variable."
    )

_PACKAGE = __name__.partition(".")[0]
_VECTOR_MODULES = {f"{__package__}.simd", f"{__package__}.vector_type"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
with contextlib.suppress(AttributeError):
    if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"):
        _OPTIONS["_nrt"] = False  # The loops allocate nothing, so they need no reference counting.
_MODULES_WITH_LOOPS: set[str] = set()


def compiled(function: Callable) -> Callable:
    """Compiles a loop that Python calls, and caches it on disk if any folder is writable."""
    _MODULES_WITH_LOOPS.add(function.__module__)
    with contextlib.suppress(RuntimeError, AttributeError, ImportError):
        loop = numba.njit(cache=True, **_OPTIONS)(function)
        if hasattr(loop._cache, "_cache_file"):
            loop._cache._cache_file = _FilePerSignature(function, loop._cache.cache_path)
            return loop
    return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable) -> Any:
    """Compiles a helper that only compiled code calls."""
    _MODULES_WITH_LOOPS.add(function.__module__)
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


class _FilePerSignature:
    """Stands in for Numba's index of a function's compiled signatures, which has two faults.

    It numbers its files as they come, so two runs that compile at once can each take the same
    number for another signature. And it notices no change to a callee in another file. Here a
    file's name follows from its signature and from all the code that is compiled into it.
    """

    def __init__(self, function: Callable, folder: str):
        from numba.core.caching import IndexDataCacheFile

        self._open = functools.partial(IndexDataCacheFile, folder, source_stamp=0)
        self._function = function

    def _file(self, key: tuple) -> Any:
        module = self._function.__module__
        sources = [_source_digest(name) for name in sorted(_called_modules(module))]
        digest = hashlib.sha256(repr((key, sources, sys.version_info[:2])).encode()).hexdigest()
        return self._open(f"{module.rpartition('.')[2]}.{self._function.__name__}.{digest[:24]}")

    def load(self, key: tuple) -> Any:
        with contextlib.suppress(Exception):  # Whatever cannot be read is compiled again.
            return self._file(key).load(key)

    def save(self, key: tuple, data: Any) -> None:
        with contextlib.suppress(Exception):
            self._file(key).save(key, data)


@functools.cache
def _called_modules(module: str) -> set[str]:
    """A module, and the others with compiled code that it imports from, directly or not."""
    imported = (getattr(value, "__module__", None) for value in vars(sys.modules[module]).values())
    callees = _MODULES_WITH_LOOPS.intersection(imported) - {module}
    return {module, __name__, *_VECTOR_MODULES}.union(*map(_called_modules, callees))


@functools.cache
def _source_digest(module: str) -> str:
    """A hash of a module's code without its comments, and of the constants that it imports."""
    loaded = importlib.import_module(module)
    constants = [
        (name, value)
        for name, value in vars(loaded).items()
        if name.isupper() and isinstance(value, int | float | tuple | type)
    ]
    code = ast.dump(ast.parse(inspect.getsource(loaded)))
    return hashlib.sha256(f"{code}{constants}".encode()).hexdigest()


class _Announcer(event.Listener):
    """Says once, in a terminal, that our loops are being compiled."""

    _has_spoken = False

    def on_start(self, compilation: event.Event) -> None:
        loop = compilation.data.get("dispatcher")
        if not self._has_spoken and is_jitted(loop) and loop.__module__ in _MODULES_WITH_LOOPS:
            self._has_spoken = True
            line = "is compiling its loops. That can take a minute; later runs reuse them."
            report(MPI.COMM_WORLD.rank, f"{_PACKAGE} {line}")

    def on_end(self, compilation: event.Event) -> None:
        """Numba requires this method."""


event.register("numba:compile", _Announcer())
