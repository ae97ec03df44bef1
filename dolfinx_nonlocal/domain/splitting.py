"""From a file's elements to first-order cells of one type."""

from typing import NamedTuple, NoReturn

import numpy as np

from ..runtime.labels import row_labels
from .cones import HALVES, Cones, distinct
from .files.formats import POINTS_ALONE
from .raw import SHAPES, Block, RawMesh


class Pieces(NamedTuple):
    """Cells, as the elements give them. Several elements may give the same."""

    nodes: np.ndarray
    elements: np.ndarray  # The place of the element that each comes from.


def cells_of(raw: RawMesh) -> tuple[str, Pieces]:
    """The shape of the cells, and the pieces of the elements of the highest dimension.

    It adds to the mesh's notes, and may add points.
    """
    dim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    if dim == 0:
        only_points = f" {POINTS_ALONE}" * bool(raw.blocks)
        raise ValueError(f"There are no cells. Generate the mesh before saving it.{only_points}")
    if any(((b.nodes < 0) | (b.nodes >= len(raw.points))).any() for b in raw.blocks):
        raise ValueError("It is damaged: elements lack their nodes. Save it again.")
    given: dict[str, list[Pieces]] = {}
    for first, block in zip(raw.firsts, raw.blocks, strict=False):
        if block.dim == dim and len(block.nodes):
            _check(raw, block)
            pieces = Pieces(block.corners, first + np.arange(len(block.nodes)))
            given.setdefault(block.shape, []).append(pieces)
    shapes = {shape: _joined(pieces) for shape, pieces in given.items()}

    shape, pieces = next(iter(shapes.items()))
    is_plain = len(shapes) == 1 and shape not in ("prism", "pyramid")
    if dim > 1 and not (is_plain and (distinct(pieces.nodes) == SHAPES[shape].corners).all()):
        shape = "triangle" if dim == 2 else "tetrahedron"
        pieces = _triangles(raw, shapes) if dim == 2 else _tetrahedra(raw, shapes)
        _require_untangled(raw, pieces)
    _require_distinct(raw, pieces.nodes, SHAPES[shape].corners)
    return shape, pieces


def _check(raw: RawMesh, block: Block) -> None:
    if not SHAPES[block.shape].sides:
        cure = "tetrahedra or hexahedra" if block.dim == 3 else "triangles or quadrilaterals"
        raise ValueError(f"It has cells that are not supported ({block.shape}). Mesh with {cure}.")
    if block.nodes.shape[1] < SHAPES[block.shape].corners:
        raise ValueError(f"It is damaged: a {block.shape} has too few nodes. Save it again.")
    if not np.isfinite(raw.points[block.corners]).all():
        raise ValueError("Some coordinates are NaN or infinite. Repair or remesh it.")
    if block.nodes.shape[1] > SHAPES[block.shape].corners:
        raw.notes.append(
            "Its cells are of second order or higher. They are reduced to their corners, so curved "
            "sides become straight."
        )


def _joined(pieces: list[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*pieces, strict=True)))


def _require_distinct(raw: RawMesh, nodes: np.ndarray, least: int) -> None:
    if (is_flat := distinct(nodes) < least).any():
        raise ValueError(
            f"Some cells have a node twice, as near {raw.points[nodes[is_flat][0, 0]]}, and so "
            "have no volume. Repair or remesh it."
        )


def _require_untangled(raw: RawMesh, pieces: Pieces) -> None:
    """Two simplices that share a side must lie on opposite sides of it."""
    nodes = np.sort(pieces.nodes, axis=1)
    kept = np.unique(row_labels(nodes), return_index=True)[1]
    nodes, count = nodes[kept], nodes.shape[1]
    edges = raw.points[nodes[:, 1:]] - raw.points[nodes[:, :1]]
    axes = np.argsort(-np.abs(edges).sum(axis=(0, 1)))
    if np.abs(edges[..., axes[count - 1 :]]).max(initial=0) > 1e-6 * np.abs(edges).max():
        return  # A curved surface is refused later.
    signs = np.sign(np.linalg.det(edges[..., axes[: count - 1]]))
    sides = row_labels(np.concatenate([np.delete(nodes, i, axis=1) for i in range(count)]))
    turns = np.concatenate([signs * (-1) ** i for i in range(count)])
    is_overlapped = (np.abs(np.bincount(sides, turns)) > 1)[sides].reshape(count, -1)
    if is_overlapped.any():
        worst = is_overlapped.sum(axis=0).argmax()
        _refuse(raw, pieces.elements[kept[worst]], nodes[worst], "overlaps its neighbours")


def _refuse(raw: RawMesh, element: int, nodes: np.ndarray, fault: str) -> NoReturn:
    number = element + 1 if raw.labels is None else raw.labels[element]
    place = ", ".join(f"{x:.4g}" for x in raw.points[nodes].mean(axis=0))
    raise ValueError(
        f"The cell {number}, near ({place}), {fault}. Check the order of its nodes, or remesh it."
    )


def _triangles(raw: RawMesh, shapes: dict[str, Pieces]) -> Pieces:
    """Cuts each quadrilateral along the diagonal that leaves the smaller triangle largest."""
    pieces = [shapes["triangle"]] if "triangle" in shapes else []
    if "quadrilateral" in shapes:
        nodes, elements = shapes["quadrilateral"]
        _require_distinct(raw, nodes, 3)
        options = nodes[:, HALVES]
        x = np.pad(raw.points, [(0, 0), (0, 3 - raw.points.shape[1])])[options]
        normals = np.cross(x[..., 1, :] - x[..., 0, :], x[..., 2, :] - x[..., 0, :])
        least = np.einsum("qota,qa->qot", normals, normals[:, 0].sum(axis=1)).min(axis=2)
        second = least[:, 1] > least[:, 0] + 1e-9 * np.abs(least[:, 0])
        triangles = options[np.arange(len(options)), second.astype(int)].reshape(-1, 3)
        is_kept = distinct(triangles) == 3
        pieces.append(Pieces(triangles[is_kept], elements.repeat(2)[is_kept]))
        if (distinct(nodes) == 4).any():
            raw.notes.append(
                "It has both triangles and quadrilaterals. These are split into triangles."
            )
    return _joined(pieces)


def _tetrahedra(raw: RawMesh, shapes: dict[str, Pieces]) -> Pieces:
    if raw.points.shape[1] < 3:
        raise ValueError("It has solid cells, but points in a plane. Save it again.")
    ready = []
    others = {}
    for shape, (nodes, elements) in shapes.items():
        _require_distinct(raw, nodes, 4)
        is_ready = distinct(nodes) == 4  # Some formats write a tetrahedron with eight nodes.
        ordered = np.sort(nodes[is_ready], axis=1)
        corners = ordered[np.diff(ordered, axis=1, prepend=-1) != 0].reshape(-1, 4)
        ready.append(Pieces(corners, elements[is_ready]))
        if not is_ready.all():
            others[shape] = Pieces(nodes[~is_ready], elements[~is_ready])
    if others:
        raw.notes.append(
            f"It has prisms, pyramids or mixed cell types ({', '.join(sorted(shapes))}). All cells "
            "are split into tetrahedra."
        )
    given = _joined(ready).nodes[:, SHAPES["tetrahedron"].sides].reshape(-1, 3)
    while True:  # Each round settles more faces.
        points, pieces = raw.points, list(ready)
        for shape, (nodes, elements) in others.items():
            cones = Cones(points, shape, nodes, given)
            if cones.twisted:
                break
            points = cones.points
            pieces.append(Pieces(cones.tetrahedra, elements[cones.cells]))
        else:
            raw.points = points
            return _joined(pieces)
        if len(cuts := cones.better_cuts()) == 0:
            cell = cones.twisted[0]
            _refuse(raw, elements[cell], nodes[cell], "is too twisted to be split")
        given = np.concatenate([given, cuts])
