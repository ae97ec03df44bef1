"""Cells in spatial order, and a search among their bounding boxes."""

import numpy as np

from ..runtime.compiler import compiled, inlined

_GROUP = 128


class Boxes:
    """Bounding boxes of shape (cells, 2, dim), best in Morton order."""

    def __init__(self, boxes: np.ndarray):
        self.boxes = boxes
        self._groups = hulls(boxes, np.arange(0, len(boxes), _GROUP))
        self._tops = hulls(self._groups, np.arange(0, len(self._groups), _GROUP))
        self._found = np.empty(len(boxes), np.int64)
        self._wanted = np.ones(len(boxes), bool)

    def near(
        self, queries: np.ndarray, distance: float, without: np.ndarray | None = None
    ) -> np.ndarray:
        """The sorted indices of the boxes within a distance, along each axis, of any query box."""
        padded = queries + np.array([[-distance], [distance]])
        met = np.empty(len(queries), np.int64)
        count = _search(self.boxes, self._groups, self._tops, padded, met, self._found)
        found = self._found[:count]
        if without is None:
            return found.copy()
        self._wanted[without] = False
        found = found[self._wanted[found]]
        self._wanted[without] = True
        return found


@compiled
def _search(
    boxes: np.ndarray,
    groups: np.ndarray,
    tops: np.ndarray,
    queries: np.ndarray,
    met: np.ndarray,
    found: np.ndarray,
) -> int:
    """`groups` enclose runs of the boxes, and `tops` runs of those. `met` is scratch space."""
    count = 0
    for top in range(len(tops)):
        is_met = False
        for query in range(len(queries)):
            is_met |= meet(tops, top, queries, query)
        for group in range(top * _GROUP, min((top + is_met) * _GROUP, len(groups))):
            candidates = 0
            for query in range(len(queries)):
                met[candidates] = query
                candidates += meet(groups, group, queries, query)
            first = group * _GROUP
            for box in range(first, min(first + _GROUP, len(boxes)) if candidates else first):
                for k in range(candidates):
                    if meet(boxes, box, queries, met[k]):
                        found[count] = box
                        count += 1
                        met[0], met[k] = met[k], met[0]  # The next box is likely to meet it too.
                        break
    return count


@inlined
def meet(first: np.ndarray, i: int, second: np.ndarray, j: int) -> bool:
    """Whether box i of the first array meets box j of the second."""
    overlap = True
    for a in range(first.shape[2]):
        overlap &= (first[i, 0, a] <= second[j, 1, a]) & (second[j, 0, a] <= first[i, 1, a])
    return overlap


def bounding_boxes(corners: np.ndarray) -> np.ndarray:
    """The boxes around cells of shape (cells, vertices, dim)."""
    boxes = np.empty((len(corners), 2, corners.shape[2]))
    _bound(corners, boxes)
    return boxes


@compiled
def _bound(corners: np.ndarray, boxes: np.ndarray) -> None:
    for cell in range(len(corners)):
        for a in range(corners.shape[2]):
            lower = upper = corners[cell, 0, a]
            for v in range(1, corners.shape[1]):
                lower, upper = min(lower, corners[cell, v, a]), max(upper, corners[cell, v, a])
            boxes[cell, 0, a] = lower
            boxes[cell, 1, a] = upper


def hulls(boxes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The box around each run of boxes."""
    result = np.empty((len(starts), *boxes.shape[1:]))
    _enclose(np.ascontiguousarray(boxes), starts, result)
    return result


@compiled
def _enclose(boxes: np.ndarray, starts: np.ndarray, hulls: np.ndarray) -> None:
    for run in range(len(starts)):
        for a in range(boxes.shape[2]):
            lower, upper = np.inf, -np.inf
            for box in range(starts[run], starts[run + 1] if run + 1 < len(starts) else len(boxes)):
                lower, upper = min(lower, boxes[box, 0, a]), max(upper, boxes[box, 1, a])
            hulls[run, 0, a] = lower
            hulls[run, 1, a] = upper


def morton_codes(points: np.ndarray) -> np.ndarray:
    """Keys that sort points of shape (points, dim) along a Z-shaped curve."""
    codes = np.zeros(len(points), np.int64)
    dim = points.shape[1]
    if len(points) > 0:
        shifted = [x - x.min() for x in points.T]
        scale = (2**20 - 1) / (max(x.max() for x in shifted) or 1)
        spread = sum((np.arange(1024) >> bit & 1) << dim * bit for bit in range(10))
        for axis, x in enumerate(shifted):
            index = (x * scale).astype(np.int64)
            codes |= (
                np.take(spread, index & 1023) | np.take(spread, index >> 10) << 10 * dim
            ) << axis
    return codes


def compact_runs(codes: np.ndarray, most: int) -> np.ndarray:
    """The starts of runs of at most `most` sorted Morton codes, each within one compact box."""
    starts = np.empty(len(codes), np.int64)
    return starts[: _find_runs(codes, most, starts)].copy()


@compiled
def _find_runs(codes: np.ndarray, most: int, starts: np.ndarray) -> int:
    """Halves the curve at its highest bit, until the part with the next code is short enough."""
    count = done = 0
    while done < len(codes):
        first, last = 0, len(codes)
        while last - first > most:
            middle = (first + last) // 2
            differing = codes[first] ^ codes[last - 1]
            while differing & (differing - 1):
                differing &= differing - 1
            if differing:
                below = first
                middle = last - 1
                while middle - below > 1:
                    probe = (below + middle) // 2
                    below, middle = (below, probe) if codes[probe] & differing else (probe, middle)
            first, last = (first, middle) if done < middle else (middle, last)
        starts[count] = first
        count += 1
        done = last
    return count
