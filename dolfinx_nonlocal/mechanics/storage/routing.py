"""Brings the rows of a file to the ranks that need them, whichever ranks have saved them.

Each key has a home rank. The rows are sent there, and so are the requests for them.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .checkpoint import Arrays


class Table(NamedTuple):
    """Columns with a key for each row. Several rows may have one key."""

    keys: np.ndarray
    columns: Arrays

    def rows(self, which: np.ndarray) -> "Table":
        """The table of some of its rows."""
        return Table(self.keys[which], {name: x[which] for name, x in self.columns.items()})


type Tables = dict[str, Table]


def joined(pieces: Iterable[Tables]) -> Tables:
    """Each table with the rows of all the pieces that have it."""
    by_name: dict[str, list[Table]] = {}
    for tables in pieces:
        for name, table in tables.items():
            by_name.setdefault(name, []).append(table)
    return {
        name: Table(
            np.concatenate([table.keys for table in own]),
            {column: np.concatenate([t.columns[column] for t in own]) for column in own[0].columns},
        )
        for name, own in by_name.items()
    }


def routed(comm: MPI.Comm, held: Tables, wanted: Mapping[str, np.ndarray]) -> Tables:
    """Of all ranks' tables, the rows with the keys that this rank wants. Collective.

    Of a table that `wanted` does not name, every rank gets one row for each key.
    """
    if comm.size == 1:
        return held
    posts: list[tuple[Tables, Arrays]] = [({}, {}) for _ in range(comm.size)]
    for name, table in held.items():
        for (tables, _), rows in zip(posts, _by_home(comm, table.keys), strict=True):
            tables[name] = table.rows(rows)
    for name, keys in wanted.items():
        for (_, requests), rows in zip(posts, _by_home(comm, keys), strict=True):
            requests[name] = keys[rows].astype(np.uint64)
    posts = comm.alltoall(posts)
    replies: list[Tables] = [{} for _ in range(comm.size)]
    for name, table in joined(tables for tables, _ in posts).items():
        table = table.rows(np.argsort(table.keys, kind="stable"))
        for reply, (_, requests) in zip(replies, posts, strict=True):
            reply[name] = table.rows(_matches(table.keys, requests.get(name)))
    return joined(comm.alltoall(replies))


def _by_home(comm: MPI.Comm, keys: np.ndarray) -> list[np.ndarray]:
    """For each rank, the places of the keys whose home it is."""
    homes = (keys.astype(np.uint64) % np.uint64(comm.size)).astype(int)
    stops = np.cumsum(np.bincount(homes, minlength=comm.size))
    return np.split(np.argsort(homes, kind="stable"), stops[:-1])


def _matches(ordered: np.ndarray, request: np.ndarray | None) -> np.ndarray:
    """The places of all requested keys among sorted ones, or else the first place of each."""
    if request is None:
        return np.unique(ordered, return_index=True)[1]
    ordered, request = ordered.astype(np.uint64, copy=False), np.unique(request)
    starts, stops = (np.searchsorted(ordered, request, side) for side in ("left", "right"))
    counts = stops - starts
    return np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())
