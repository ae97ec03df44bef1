"""The state of a body's bonds as arrays that mean the same on any partition."""

import numpy as np

from ..runtime.labels import common_keys, hashed, mixed
from .body import Body
from .links import History, Links

Arrays = dict[str, np.ndarray]


def _site_keys(body: Body, corner_keys: np.ndarray) -> np.ndarray:
    """A key for each site with stubs, given one for each corner of each owned cell."""
    stubs = body.stubs
    corners = corner_keys[stubs.cells[: stubs.count : stubs.each]]
    return mixed(corners.sum(axis=1) if stubs.each == 1 else corners.ravel())


def exported(body: Body, corner_keys: np.ndarray) -> Arrays:
    """This rank's part of the state."""
    tiles = body.elastic.tiles
    damaged = [(tile, np.flatnonzero(tile.counts() < tile.bonds)) for tile in tiles]
    points = [np.empty((0, 3), np.int32), *(tile.ijk[own] for tile, own in damaged)]
    flags = [np.empty((0, len(body.layout.steps)), bool)]
    flags += [tile.flags(own) for tile, own in damaged]
    sites = _site_keys(body, corner_keys)
    sources = np.concatenate([sites, body.elastic.source_keys()])
    links = body.tracked.links
    cells = body.cells[: None if np.ndim(body.onsets.dilatations) else 0]
    return {
        "points": np.concatenate(points),
        "intact": np.packbits(np.concatenate(flags), axis=1),
        "sites": sites,
        "stubs": np.packbits(body.stubs.snapshot(), axis=1),
        "tracked": sources[links.source + len(sites) * ~links.is_stub],
        "offset": links.offset,
        "cells": corner_keys[cells].sum(axis=1),
        "dilatation": np.atleast_1d(body.onsets.dilatations)[cells],
        "band": body.onsets.bands[cells],
        "history": np.column_stack(body.tracked.history),
    }


def keyed(part: Arrays) -> dict[str, tuple[np.ndarray, list[str]]]:
    """For each table of a part, its keys and the names of its arrays."""
    tables = {"points": (hashed(part["points"]), ["points", "intact"])}
    columns = {"sites": ["stubs"], "tracked": ["offset", "history"], "cells": ["dilatation"]}
    columns["cells"] += ["band"] * ("band" in part)
    return tables | {name: (part[name], own) for name, own in columns.items() if name in part}


def own_keys(body: Body, corner_keys: np.ndarray) -> Arrays:
    """For each of those tables, the keys of the rows that would be this rank's."""
    points = np.concatenate([np.empty(0, np.uint64), *(tile.keys() for tile in body.elastic.tiles)])
    sites = _site_keys(body, corner_keys)
    cells = corner_keys.sum(axis=1)
    return {"points": points, "sites": sites, "tracked": np.append(points, sites), "cells": cells}


def load(body: Body, corner_keys: np.ndarray, part: Arrays) -> np.ndarray:
    """Takes in this rank's rows of some arrays, and returns each owned cell's θ and band.

    Format version 1 has bits alone. Version 2 has one band for all, and bonds without a θ.
    """
    defaults = body.onsets.material.ball.band, 0.0
    predicted = np.outer(defaults[::-1], np.ones(len(corner_keys)))
    count = len(body.layout.steps)
    saved = hashed(part["points"])
    for tile in body.elastic.tiles:
        own, theirs = common_keys(tile.keys(), saved)
        tile.set_flags(own, np.unpackbits(part["intact"][theirs], axis=1, count=count).view(bool))
    if "tracked" not in part:
        return predicted

    own, theirs = common_keys(corner_keys.sum(axis=1), part["cells"])
    for row, name in zip(predicted, ("dilatation", "band"), strict=True):
        if name in part:
            row[own] = part[name][theirs]

    def track(links: Links, rows: np.ndarray) -> None:
        columns = [*part["history"][rows].T, *np.outer(defaults, np.ones(len(rows)))]
        body.tracked.append(links, History(*columns[: len(History._fields)]))

    for index, tile in enumerate(body.elastic.tiles):
        rows, points = common_keys(part["tracked"], tile.keys())
        track(body.elastic.links(index, tile.lanes[points], part["offset"][rows]), rows)
    sites = _site_keys(body, corner_keys)
    own, theirs = common_keys(sites, part["sites"])
    elastic = body.stubs.snapshot()
    elastic[own] = np.unpackbits(part["stubs"][theirs], axis=1, count=count // 2 + 1)
    body.stubs.restore(elastic)
    rows, own = common_keys(part["tracked"], sites)
    track(body.stubs.links(own, part["offset"][rows]), rows)
    return predicted
