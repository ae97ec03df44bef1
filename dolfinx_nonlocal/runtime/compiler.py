"""Numba's settings and its cache."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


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
# The loops allocate nothing, so they do without Numba's reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: Callable) -> Callable:
    """Compiles a loop that Python calls, and caches it on disk if any folder is writable."""
    function.__qualname__ += "_" + _DIGEST
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable) -> Callable:
    """Compiles a helper that only compiled code calls."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
