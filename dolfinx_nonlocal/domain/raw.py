"""A mesh as a file or Gmsh gives it, on one process."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """A kind of element. Its corners go round each face, as in Gmsh, VTK, Abaqus and Exodus."""

    dim: int
    corners: int
    sides: tuple[tuple[int, ...], ...] = ()  # Each side's corners, as Exodus numbers the sides.


SHAPES = {
    "point": Shape(0, 1),
    "interval": Shape(1, 2, ((0,), (1,))),
    "triangle": Shape(2, 3, ((0, 1), (1, 2), (2, 0))),
    "quadrilateral": Shape(2, 4, ((0, 1), (1, 2), (2, 3), (3, 0))),
    "polygon": Shape(2, 3),
    "tetrahedron": Shape(3, 4, ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1))),
    "hexahedron": Shape(
        3, 8, ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7))
    ),
    "prism": Shape(3, 6),
    "pyramid": Shape(3, 5),
    "polyhedron": Shape(3, 4),
}


class Block(NamedTuple):
    """Elements of one shape."""

    shape: str
    nodes: np.ndarray  # A row of node indices for each, the corners first.

    @property
    def dim(self) -> int:
        """The elements' dimension."""
        return SHAPES[self.shape].dim

    @property
    def corners(self) -> np.ndarray:
        """The nodes without those of a higher order."""
        return self.nodes[:, : SHAPES[self.shape].corners].astype(np.int64)

    def side(self, index: int) -> "Block":
        """The same side of each element."""
        corners = SHAPES[self.shape].sides[index]
        shape = ("point", "interval", "triangle", "quadrilateral")[len(corners) - 1]
        return Block(shape, self.nodes[:, corners])


class Group(NamedTuple):
    """A physical group, block or set."""

    number: int | None  # None if the format has no numbers.
    name: str
    blocks: list[Block]
    nodes: np.ndarray | None = None  # A node set stands for the outer facets that it covers.


@dataclass
class RawMesh:
    """Elements of any dimension. Those of the highest are the cells."""

    points: np.ndarray
    blocks: list[Block]
    groups: list[Group] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # What the user is to be warned of.
    is_premeshed: bool = False  # A geometry came with this mesh, and may have been cut apart.
