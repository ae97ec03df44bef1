"""Runs a reader or Gmsh in a new process.

Gmsh keeps global state, which a script may change at will. A damaged file can crash any of the
readers' libraries, and some bring an HDF5 of their own that clashes with DOLFINx's.
"""

import pickle
import subprocess
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any


def run_apart(library: str, function: Callable, *arguments: Any) -> Any:
    """Calls a function whose module does not need MPI, and reports a failure as the library's."""
    with tempfile.TemporaryDirectory() as folder:
        request = Path(folder, "request")
        reply = Path(folder, "reply")
        request.write_bytes(pickle.dumps((library, function, arguments)))
        command = [sys.executable, "-P", __file__, str(request), str(reply)]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if not reply.exists():
            raise ValueError(
                f"{library} stopped with code {done.returncode}. The input is damaged, or is a "
                f"script that calls Exit. {done.stderr.decode(errors='replace')[-500:]}"
            )
        result = pickle.loads(reply.read_bytes())
    if isinstance(result, Exception):
        raise result
    return result


def _main(request: Path, reply: Path) -> None:
    # Stands in for the package's own __init__, which would start MPI.
    package = sys.modules["dolfinx_nonlocal"] = types.ModuleType("dolfinx_nonlocal")
    package.__path__ = [str(Path(__file__).parent.parent)]
    library, function, arguments = pickle.loads(request.read_bytes())
    try:
        result = function(*arguments)
    except Exception as error:
        result = error
        if type(error) is not ValueError and not isinstance(error, ImportError):
            result = ValueError(f"{library} reports: {error}")
    reply.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _main(Path(sys.argv[1]), Path(sys.argv[2]))
