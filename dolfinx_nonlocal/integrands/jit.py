"""Compiles FFCx's code for an integrand's factors with a loop around it, into FFCx's cache."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import ffcx.codegeneration
import ffcx.compiler
import ffcx.options
import numpy as np
from dolfinx import jit
from llvmlite import binding

from ..runtime.parallel import collective
from .lowering import Lowered, X, Y, Z

RUN = 32  # The slots that the dense loop takes at once.
# No flag lets the compiler regroup or fuse operations, so an integrand rounds as in DOLFINx.
_FLAGS = (
    "-std=c17 -D_DEFAULT_SOURCE -Werror=implicit-function-declaration -O3 -fPIC "
    "-fno-math-errno -fno-trapping-math -ffp-contract=off"
)
_NATIVE = "-march=native"
# A call of pow costs more than all the rest of a polynomial, and stops the loop from vectorising.
_PRELUDE = """
#include <math.h>
#include <stdint.h>
static inline __attribute__((always_inline)) double power(double x, double n)
{
  if (!(__builtin_constant_p(n) && 2 * n == (int)(2 * n) && fabs(n) <= 64))
    return pow(x, n);
  const double p = __builtin_powi(x, (int)fabs(n)) * (n == floor(n) ? 1 : sqrt(x));
  return n < 0 ? 1 / p : p;
}
#define pow power
"""


def compiled_loop(comm: MPI.Comm, lowered: Lowered, is_dense: bool) -> Callable[..., None]:
    """One of the functions of loops.h, which takes integers and arrays. Collective."""
    with collective(comm):
        source = _source(lowered, is_dense)
    # The others find it in the cache, unless they have another file system or processor.
    for is_turn in (comm.rank == 0, comm.rank > 0):
        with collective(comm):
            if is_turn:
                loop = _loaded(source)

    def call(*arguments: int | np.ndarray) -> None:
        loop(
            *(
                ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else ctypes.c_long(a)
                for a in arguments
            )
        )

    return call


def _source(lowered: Lowered, is_dense: bool) -> str:
    assert lowered.factors is not None
    options = ffcx.options.get_options({"scalar_type": "float64"})
    objects = [(lowered.factors, np.zeros((1, 1)))]
    code = ffcx.compiler.compile_ufl_objects(objects, options=options)[0][-1]
    (name,) = set(re.findall(r"void (tabulate_tensor_\w+)", code))
    code = code.replace(f"void {name}", f"static inline __attribute__((always_inline)) void {name}")
    ends = [key.end for key in lowered.inputs]
    macros = {
        f"N{name}": ends.count(end) for name, end in zip("XYZC", (X, Y, Z, None), strict=True)
    }
    macros |= {"ND": len(lowered.factors), "FACTORS": name} | ({"DENSE": RUN} if is_dense else {})
    definitions = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    return _PRELUDE + code + definitions + Path(__file__).with_name("loops.h").read_text("utf-8")


@functools.cache
def _loaded(source: str) -> Callable[..., None]:
    processor = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256((source + processor + _FLAGS).encode()).hexdigest()[:32]
    path = Path(jit.get_options()["cache_dir"], f"libnonlocal_{digest}.so")
    with contextlib.suppress(OSError):
        return ctypes.CDLL(str(path)).loop
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
    is_kept = os.access(path.parent, os.W_OK)
    with tempfile.TemporaryDirectory(dir=path.parent if is_kept else None) as folder:
        built = Path(folder, path.name)
        _compile(source, built)
        # A rename is atomic, so runs that compile at once, or are stopped, leave no broken file.
        return ctypes.CDLL(str(built.replace(path) if is_kept else built)).loop


def _compile(source: str, target: Path) -> None:
    code, built = target.with_suffix(".c"), target.with_suffix(".o")
    code.write_text(source, "utf-8")
    common: list[str | Path] = [
        *_FLAGS.split(),
        f"-I{ffcx.codegeneration.get_include_path()}",
        "-c",
        code,
        "-o",
        built,
    ]
    try:
        _run(*_NATIVE.split(), *common)
    except RuntimeError:
        _run(*common)
    _run("-shared", built, "-o", target, "-lm")


def _run(*arguments: str | Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    try:
        run = subprocess.run([*compiler, *arguments], capture_output=True, text=True)
    except OSError as error:
        raise RuntimeError(
            f"The C compiler {compiler[0]} does not run. Install one, or name it in CC."
        ) from error
    if run.returncode:
        raise RuntimeError(
            f"The C compiler has failed on a bond's integrand:\n{run.stderr[-2000:]}"
        )
