"""From a file's elements to first-order cells of one type."""

from typing import NamedTuple

import numpy as np

from ..runtime.labels import row_labels
from .files.formats import POINTS_ALONE
from .raw import SHAPES, Block, RawMesh

# The two ways to cut a quadrilateral.
HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])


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


def distinct(nodes: np.ndarray) -> np.ndarray:
    """How many different nodes each row has."""
    return 1 + (np.diff(np.sort(nodes, axis=-1), axis=-1) != 0).sum(axis=-1)


def _require_distinct(raw: RawMesh, nodes: np.ndarray, least: int) -> None:
    if (is_flat := distinct(nodes) < least).any():
        raise ValueError(
            f"Some cells have a node twice, as near {raw.points[nodes[is_flat][0, 0]]}, and so "
            "have no volume. Repair or remesh it."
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
    triangles = _joined(ready).nodes[:, SHAPES["tetrahedron"].sides].reshape(-1, 3)
    return _joined([*ready, *(_coned(raw, *other, triangles) for other in others.items())])


def _coned(raw: RawMesh, shape: str, cells: Pieces, given: np.ndarray) -> Pieces:
    """Joins each cell's least node to the triangles of the faces that it is not on.

    A face is cut from its own least node, so that neighbours agree (Dompierre et al., 1999). If the
    given triangles cut one the other way, or the cell is too distorted, its middle is the apex.
    """
    faces = cells.nodes[:, [[*side, side[-1]][:4] for side in SHAPES[shape].sides]]
    faces = np.take_along_axis(faces, (faces.argmin(axis=2)[..., None] + range(4)) % 4, axis=2)
    is_turned = np.zeros(faces.shape[:2], bool)
    if len(given):
        labels = row_labels(np.concatenate([given, faces[..., 1:].reshape(-1, 3)]))
        is_turned = np.isin(labels[len(given) :], labels[: len(given)]).reshape(is_turned.shape)
        is_turned &= distinct(faces) == 4
    bases = np.where(is_turned[..., None, None], faces[..., HALVES[1]], faces[..., HALVES[0]])

    def is_kept(apexes: np.ndarray) -> np.ndarray:
        return (distinct(bases) == 3) & (faces != apexes[:, None, None]).all(axis=2)[..., None]

    apexes = cells.nodes.min(axis=1)
    which = np.nonzero(is_kept(apexes))
    volumes = np.linalg.det(raw.points[bases[which]] - raw.points[apexes[which[0]], None])
    totals = np.bincount(which[0], volumes, len(apexes))[which[0]]
    needs_middle = is_turned.any(axis=1)
    needs_middle[which[0][volumes * totals < 1e-6 * totals**2]] = True
    apexes[needs_middle] = len(raw.points) + np.arange(needs_middle.sum())
    raw.points = np.vstack([raw.points, raw.points[cells.nodes[needs_middle]].mean(axis=1)])
    which = np.nonzero(is_kept(apexes))
    return Pieces(np.column_stack([bases[which], apexes[which[0]]]), cells.elements[which[0]])
