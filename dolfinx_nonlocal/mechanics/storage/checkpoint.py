"""The file of a saved run: a NumPy .npz archive, whose format docs/fracture.md describes.

Rank 0 writes and reads it a part at a time, so no rank holds the whole state.
"""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ...runtime.parallel import collective

FORMAT = "dolfinx_nonlocal dynamics"
VERSION = 2
Arrays = dict[str, np.ndarray]
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write(
    comm: MPI.Comm, path: str | os.PathLike, header: dict, steps: np.ndarray, own: Arrays
) -> None:
    """Writes the header, the bonds' offsets, and each rank's arrays."""
    header = {"format": FORMAT, "version": VERSION, "parts": comm.size} | header
    path = Path(path).resolve() if comm.rank == 0 else Path(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    archive = None
    try:
        with collective(comm):
            if comm.rank == 0:
                _require_replaceable(path)
                path.parent.mkdir(parents=True, exist_ok=True)
                archive = zipfile.ZipFile(temporary, "x")
                _write(archive, "", {"header": np.array(json.dumps(header)), "offsets": steps})
        for rank in range(comm.size):
            parts = comm.gather(own if rank == comm.rank else None)
            with collective(comm):
                if archive is not None and parts is not None:
                    _write(archive, f"{rank}/", parts[rank])
        with collective(comm):
            if archive is not None:
                archive.close()
                with temporary.open("r+b") as file:
                    os.fsync(file.fileno())
                temporary.replace(path)
    finally:
        with contextlib.suppress(OSError):
            if archive is not None:
                temporary.unlink(missing_ok=True)
                archive.close()


def _require_replaceable(path: Path) -> None:
    if path.exists() and (path.is_dir() or path.stat().st_size > 0):
        with contextlib.suppress(OSError), path.open("rb") as file:
            start = file.read(4096)
            if start.startswith(b"PK") and FORMAT.encode("utf-32-le") in start:
                return
        raise FileExistsError(
            f"'{path}' exists and is no saved run. Remove it, or choose another name."
        )


def _write(archive: zipfile.ZipFile, prefix: str, arrays: Arrays) -> None:
    for name, array in arrays.items():
        with archive.open(f"{prefix}{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def reading(comm: MPI.Comm, path: str | os.PathLike) -> Iterator[None]:
    """Raises one clear error, on every rank, for whatever a damaged file brings about."""
    with collective(comm):
        try:
            yield
        except FileNotFoundError:
            raise FileNotFoundError(
                f"The saved run '{path}' does not exist. Check the path."
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"'{path}' is damaged, or is no saved run ({error}). Load an earlier copy."
            ) from None


def read_header(comm: MPI.Comm, path: str | os.PathLike) -> tuple[dict, np.ndarray]:
    """The header and the bonds' offsets, if the file is whole."""
    found = None
    with reading(comm, path):
        if comm.rank == 0:
            with Path(path).open("rb") as file:
                archive = np.lib.npyio.NpzFile(file)
                if archive.zip is None or archive.zip.testzip() is not None:
                    raise ValueError("a checksum is wrong")
                header = json.loads(str(archive["header"]))
                if header["format"] != FORMAT:
                    raise ValueError("it is in another format")
                is_known = int(header["version"]) <= VERSION
                found = header, archive["offsets"] if is_known else None
    header, steps = comm.bcast(found)
    if steps is None:
        raise ValueError(
            f"'{path}' has format version {header['version']}. Load it with a newer "
            "dolfinx_nonlocal."
        )
    return header, steps


def read_parts(comm: MPI.Comm, path: str | os.PathLike, header: dict) -> Iterator[Arrays]:
    """Each rank's arrays in turn, on every rank."""
    for index in range(header["parts"]):
        part = {}
        with reading(comm, path):
            if comm.rank == 0:
                with Path(path).open("rb") as file:
                    archive = np.lib.npyio.NpzFile(file)
                    prefix = f"{index}/"
                    names = [name for name in archive.files if name.startswith(prefix)]
                    part = {name.removeprefix(prefix): archive[name] for name in names}
        yield comm.bcast(part)
