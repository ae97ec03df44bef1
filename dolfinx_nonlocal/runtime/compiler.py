"""Numba's settings and its cache."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from .pipeline import LoopCompiler


def _digest() -> str:
    """A hash of every folder with compiled code.

    Numba's cache notices a change to a function's own file, but not to the files of its callees.
    """
    digest = hashlib.sha256()
    for package in sorted(Path(__file__).parent.parent.rglob("__init__.py")):
        sources = b"".join(path.read_bytes() for path in sorted(package.parent.glob("*.py")))
        if re.search(rb"\n@(compiled|inlined)\b", sources):
            digest.update(sources)
    return digest.hexdigest()[:8]


_DIGEST = _digest()
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,  # The loops allocate nothing, so they need no reference counting.
    "no_cfunc_wrapper": True,
    "pipeline_class": LoopCompiler,
}


class _FilePerSignature:
    """Stands in for Numba's index of a function's compiled signatures.

    That numbers their files as they come, so two runs that compile at once can each take the same
    number for another signature. Here a file's name follows from its signature alone.
    """

    def __init__(self, cache: FunctionCache):
        self._folder = cache.cache_path
        self._name = cache._impl.filename_base
        self._stamp = cache._impl.locator.get_source_stamp()

    def _file(self, key: tuple) -> IndexDataCacheFile:
        signature = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return IndexDataCacheFile(self._folder, f"{self._name}.{signature}", self._stamp)

    def load(self, key: tuple) -> Any:
        return self._file(key).load(key)

    def save(self, key: tuple, data: Any) -> None:
        self._file(key).save(key, data)


def compiled(function: Callable) -> Callable:
    """Compiles a loop that Python calls, and caches it on disk if any folder is writable."""
    function.__qualname__ += "_" + _DIGEST
    try:
        loop = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    loop._cache._cache_file = _FilePerSignature(loop._cache)
    return loop


def inlined(function: Callable) -> Any:
    """Compiles a helper that only compiled code calls."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
