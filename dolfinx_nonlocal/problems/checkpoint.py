"""The file of a dynamic run: a NumPy .npz archive, whose format docs/fracture.md describes.

Rank 0 writes and reads it a part at a time, so no rank holds the whole state.
"""

import contextlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx import fem, la

from ..fracture.body import Body
from ..runtime.labels import common_keys, hashed, mixed
from ..runtime.parallel import anywhere, collective
from ..search.cells import Geometry

FORMAT, VERSION = "dolfinx_nonlocal dynamics", 1
Arrays = dict[str, np.ndarray]


def node_keys(V: fem.FunctionSpace, geometry: Geometry) -> np.ndarray:
    """A number for each owned node that follows from its place and its cells, or 0 if none."""
    x = geometry.nodes - geometry.lower
    corners = hashed(np.rint(x / geometry.extents.max() * 2**32).astype(np.int64))[
        geometry.vertices
    ]
    shares = mixed(corners + mixed(corners.sum(axis=1, keepdims=True))) >> np.uint64(9)
    keys = la.vector(V.dofmap.index_map, dtype=np.int64)
    np.add.at(keys.array, V.dofmap.list[geometry.cells], shares.astype(np.int64))
    keys.scatter_reverse(la.InsertMode.add)
    return keys.array[: V.dofmap.index_map.size_local].copy()


def mesh_signature(V: fem.FunctionSpace, keys: np.ndarray) -> dict[str, float]:
    """Numbers that tell a mesh and a space from others."""
    checksum = V.mesh.comm.allreduce(int((keys % 2**24).sum())) % 2**24
    return {"number of nodes": V.dofmap.index_map.size_global, "mesh": checksum}


def save(
    path: str | os.PathLike,
    signature: dict[str, float],
    numbers: dict[str, float],
    keys: np.ndarray,
    nodal: Arrays,
    body: Body,
) -> None:
    """Writes the owned dofs of some vectors, and the bonds of each point that has lost one."""
    V, path = body.model.V, Path(path)
    comm, bs = V.mesh.comm, V.dofmap.index_map_bs
    own = {"keys": keys[keys != 0]} | {
        name: a.reshape(-1, bs)[keys != 0] for name, a in nodal.items()
    }
    damaged = [(tile, np.flatnonzero(tile.counts() < tile.bonds)) for tile in body.tiles]
    own["points"] = np.concatenate(
        [np.empty((0, 3), np.int32), *(tile.ijk[p] for tile, p in damaged)]
    )
    flags = [np.empty((0, len(body.steps)), bool), *(tile.flags(p) for tile, p in damaged)]
    own["intact"] = np.packbits(np.concatenate(flags), axis=1)
    header = {"format": FORMAT, "version": VERSION, "parts": comm.size, "state": numbers}
    header["problem"] = {name: float(value) for name, value in signature.items()}
    path = path.resolve() if comm.rank == 0 else path
    temporary, archive = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}"), None
    try:
        with collective(comm):
            if comm.rank == 0:
                _require_replaceable(path)
                path.parent.mkdir(parents=True, exist_ok=True)
                archive = zipfile.ZipFile(temporary, "x")
                _write(archive, "", {"header": np.array(json.dumps(header)), "offsets": body.steps})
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
def _opened(path: Path) -> Iterator[np.lib.npyio.NpzFile]:
    if not path.is_file():
        raise FileNotFoundError(f"The saved run '{path}' does not exist. Check the path.")
    try:
        with path.open("rb") as file:
            archive = np.lib.npyio.NpzFile(file)
            yield archive
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        NotImplementedError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"'{path}' is damaged, or is no saved run ({error}). Load an earlier copy."
        ) from None


def _read_header(path: Path, signature: dict[str, float]) -> dict:
    with _opened(path) as archive:
        if archive.zip is None or archive.zip.testzip() is not None:
            raise ValueError("a checksum is wrong")
        header = json.loads(str(archive["header"]))
        if header["format"] != FORMAT:
            raise ValueError("it is in another format")
        version = int(header["version"])
    if version > VERSION:
        raise ValueError(
            f"'{path}' has format version {version}. Load it with a newer dolfinx_nonlocal."
        )
    saved = header["problem"]
    if different := [
        name
        for name, value in saved.items()
        if not math.isclose(value, signature.get(name, math.nan), rel_tol=1e-9)
    ]:
        raise ValueError(
            f"'{path}' is from another problem, which differs in: {', '.join(different)}. Set the "
            "problem up as it was when the file was saved."
        )
    return header


def load(
    path: str | os.PathLike,
    signature: dict[str, float],
    keys: np.ndarray,
    nodal: Arrays,
    body: Body,
) -> dict[str, float]:
    """Fills the vectors and the bonds, or raises and changes nothing. Returns the saved numbers."""
    V, path, header = body.model.V, Path(path), {}
    comm, bs = V.mesh.comm, V.dofmap.index_map_bs
    with collective(comm):
        if comm.rank == 0:
            header = _read_header(path, signature)
    header = comm.bcast(header)
    values, found = {name: a.reshape(-1, bs).copy() for name, a in nodal.items()}, keys == 0
    point_keys = [hashed(tile.ijk) for tile in body.tiles]
    updates = []
    for index in range(header["parts"]):
        part: Arrays = {}
        with collective(comm):
            if comm.rank == 0:
                with _opened(path) as archive:
                    part = {
                        name: archive[f"{index}/{name}"]
                        for name in ("keys", *nodal, "points", "intact")
                    }
        part = comm.bcast(part)
        own, theirs = common_keys(keys, part["keys"])
        found[own] = True
        for name, array in values.items():
            array[own] = part[name][theirs]
        saved = hashed(part["points"])
        for tile, own_keys in zip(body.tiles, point_keys, strict=True):
            own, theirs = common_keys(own_keys, saved)
            updates.append((tile, own, part["intact"][theirs]))
    if anywhere(comm, not found.all()):
        raise ValueError(f"'{path}' is from another problem: it lacks some of this mesh's nodes.")

    for name, array in values.items():
        nodal[name][:] = array.ravel()
    for tile in body.tiles:
        tile.mend()
    for tile, own, packed in updates:
        tile.restore(own, np.unpackbits(packed, axis=1, count=len(body.steps)).astype(bool))
    return header["state"]
