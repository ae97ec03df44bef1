"""A mesh as a file or Gmsh gives it, on one process."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..runtime.labels import row_labels


class Shape(NamedTuple):
    """A kind of element. Its corners go round each face, as in Gmsh, VTK, Abaqus and Exodus."""

    dim: int
    corners: int
    sides: tuple[tuple[int, ...], ...] = ()  # Each side's corners, as Exodus numbers the sides.

    @property
    def basix_order(self) -> np.ndarray:
        """The corners in the order of Basix, which counts those of a cube in binary."""
        order = np.arange(self.corners)
        return order if self.corners == self.dim + 1 else order ^ (order >> 1 & 1)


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
    "prism": Shape(3, 6, ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5))),
    "pyramid": Shape(3, 5, ((0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1))),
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

    def sides(self) -> list["Block"]:
        """All sides of all elements."""
        return [self.side(index) for index in range(len(SHAPES[self.shape].sides))]


class Role(IntEnum):
    """How strong a group's claim is on the one tag of a cell or facet."""

    HELPER = 0  # It has none.
    SET = 1
    MATERIAL = 2


class Group(NamedTuple):
    """A physical group, block or set."""

    number: int | None  # None if the format has no numbers.
    name: str  # If it is empty, one is made from the number.
    elements: np.ndarray  # Their places, counted through all blocks.
    nodes: np.ndarray | None = None  # A node set also stands for the outer facets that it covers.
    role: Role = Role.SET

    @classmethod
    def of_value(cls, value: int, dim: int, elements: np.ndarray, name: str = "") -> "Group":
        """The group of the elements with one integer. A negative integer goes into its name."""
        if value < 0:
            return cls(None, name or f"{UNNAMED[dim]}_{value}", elements)
        return cls(value, name, elements)


UNNAMED = ("point", "curve", "surface", "volume")
NO_ELEMENTS = np.empty(0, np.int64)
AXISYMMETRIC = (
    "Its elements are axisymmetric, but they are read as a plane section, which is another body. "
    "Revolve the mesh to solve for the solid."
)


@dataclass
class RawMesh:
    """Elements of any dimension. Those of the highest are the cells."""

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # What the user is to be warned of.
    labels: np.ndarray | None = None  # The file's own numbers of the first elements.
    is_meshed_here: bool = False  # From a geometry, whose helper lines are meshed too.
    is_premeshed: bool = False  # A geometry came with this mesh, and may have been cut apart.
    curves: np.ndarray | None = None  # For a meshed geometry, as `curved_edges` gives them.

    def __post_init__(self) -> None:
        self.firsts = [0]  # The place of each block's first element, and then the count of all.
        for block in self.blocks:
            self.firsts.append(self.firsts[-1] + len(block.nodes))

    def add(self, *blocks: Block) -> np.ndarray:
        """Adds some elements, and returns their places."""
        first = self.firsts[-1]
        for block in blocks:
            self.blocks.append(block)
            self.firsts.append(self.firsts[-1] + len(block.nodes))
        return np.arange(first, self.firsts[-1])

    def blocks_of(self, elements: np.ndarray) -> list[Block]:
        """The blocks that some elements make up, given in rising order."""
        which = np.searchsorted(self.firsts, elements, side="right") - 1
        indices, starts = np.unique(which, return_index=True)
        return [
            Block(self.blocks[i].shape, self.blocks[i].nodes[own - self.firsts[i]])
            for i, own in zip(indices, np.split(elements, starts[1:]), strict=False)
        ]

    def add_sides(self, elements: np.ndarray, side_of: Callable[[str], int]) -> np.ndarray:
        """Adds one side of some elements, which a function chooses for their shape."""
        sides = []
        for block in self.blocks_of(np.unique(elements)):
            if not 0 <= (side := side_of(block.shape)) < len(SHAPES[block.shape].sides):
                raise ValueError(f"A surface names a side that no {block.shape} has. Repair it.")
            sides.append(block.side(side))
        return self.add(*sides)

    def add_free_sides(self, elements: np.ndarray) -> np.ndarray:
        """Adds the sides of some elements that no other element of their dimension has."""
        free = []
        for block in self.blocks_of(np.unique(elements)):
            every = [
                side for other in self.blocks if other.dim == block.dim for side in other.sides()
            ]
            for side in block.sides():
                alike = [other.nodes for other in every if other.shape == side.shape]
                labels = row_labels(np.concatenate([side.nodes, *alike]))
                is_free = np.bincount(labels[len(side.nodes) :])[labels[: len(side.nodes)]] == 1
                free.append(Block(side.shape, side.nodes[is_free]))
        return self.add(*free)


def members_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """Where each of the integers is."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts[1:]), strict=False))
