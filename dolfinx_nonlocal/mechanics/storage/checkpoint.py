"""The file of a saved run: a NumPy .npz archive, whose format docs/fracture.md describes.

Rank 0 writes and reads it a part at a time, and each part is sent to one rank alone.
"""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ...runtime.parallel import collective

FORMAT = "dolfinx_nonlocal dynamics"
VERSION = 4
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
    parts = _gathered(comm, own)
    try:
        with collective(comm):
            try:
                if comm.rank == 0:
                    _require_replaceable(path)
                    path.parent.mkdir(parents=True, exist_ok=True)
                    arrays = {"header": np.array(json.dumps(header)), "offsets": steps}
                    _write_archive(temporary, arrays, parts)
                    temporary.replace(path)
            finally:  # Whatever has failed, no rank is left waiting to send.
                for _ in parts:
                    pass
    finally:
        with contextlib.suppress(OSError):
            if comm.rank == 0:
                temporary.unlink(missing_ok=True)


def _gathered(comm: MPI.Comm, own: Arrays) -> Iterator[Arrays]:
    """On rank 0, each rank's arrays in turn. The others send theirs once it asks for them."""
    if comm.rank > 0:
        comm.ssend(own, 0)
        return
    yield own
    for rank in range(1, comm.size):
        yield comm.recv(source=rank)


def _write_archive(path: Path, common: Arrays, parts: Iterator[Arrays]) -> None:
    with path.open("xb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            _write(archive, "", common)
            for rank, part in enumerate(parts):
                _write(archive, f"{rank}/", part)
        file.flush()
        os.fsync(file.fileno())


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


def read_parts(comm: MPI.Comm, path: str | os.PathLike, header: dict) -> list[Arrays]:
    """This rank's share of the parts, which are dealt out in turn."""
    own = []
    with reading(comm, path):
        try:
            for index, part in enumerate(_parts(path, header["parts"]) if comm.rank == 0 else ()):
                if index % comm.size == 0:
                    own.append(part)
                else:
                    comm.send(part, index % comm.size)
        finally:  # Whatever has failed, no rank is left waiting for more.
            for rank in range(1, comm.size) if comm.rank == 0 else ():
                comm.send(None, rank)
        while comm.rank > 0 and (part := comm.recv(source=0)) is not None:
            own.append(part)
    return own


def _parts(path: str | os.PathLike, count: int) -> Iterator[Arrays]:
    with Path(path).open("rb") as file:
        archive = np.lib.npyio.NpzFile(file)
        names = defaultdict(list)
        for member in archive.files:
            index, _, name = member.partition("/")
            names[index].append(name)
        for index in map(str, range(count)):
            yield {name: archive[f"{index}/{name}"] for name in names[index]}
