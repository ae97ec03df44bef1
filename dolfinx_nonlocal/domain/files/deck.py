"""Nodes and elements under a file's own numbers, which may have gaps and be in any order."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..raw import NO_ELEMENTS, Block, Group, RawMesh, Role
from .keywords import Unread

# Where instances or kinds of element are numbered apart, each adds its own multiple of this.
APART = 2**40


class Nodes(NamedTuple):
    """A block of a file's nodes."""

    labels: np.ndarray
    points: np.ndarray


class Elements(NamedTuple):
    """Some elements of one shape."""

    shape: str
    labels: np.ndarray
    nodes: np.ndarray  # Their labels, the corners first.


class Index:
    """From labels to places. Of several with one label, the last counts."""

    def __init__(self, labels: Sequence[np.ndarray], what: str):
        listed = np.concatenate([NO_ELEMENTS, *labels])
        self._labels, last = np.unique(listed[::-1], return_index=True)
        self._places = len(listed) - 1 - last
        self.what = what
        self.repeats = len(listed) - len(last)

    def find(self, labels: np.ndarray) -> np.ndarray:
        """Each label's place, or -1."""
        if len(self._labels) == 0:
            return np.full(np.shape(labels), -1)
        near = np.searchsorted(self._labels, labels) % len(self._labels)
        return np.where(self._labels[near] == labels, self._places[near], -1)

    def within(self, ranges: np.ndarray) -> np.ndarray:
        """The places of the labels in some ranges, each a first, a last and a step."""
        places = [NO_ELEMENTS]
        for first, last, step in ranges.tolist():
            if last < first or step < 0:
                raise ValueError(f"A set runs from {first % APART} backwards. Repair it.")
            own = slice(*np.searchsorted(self._labels, [first, min(last, 2**62) + 1]))
            places.append(self._places[own][(self._labels[own] - first) % (step or 1) == 0])
        return np.concatenate(places)


class Deck:
    """Turns labels into a `RawMesh`.

    Attributes:
        raw: The mesh, whose elements are in the order in which they were given.
    """

    def __init__(self, nodes: Sequence[Nodes], elements: Sequence[Elements], notes: list[str]):
        self.nodes = Index([own.labels for own in nodes], "node")
        self.elements = Index([own.labels for own in elements], "element")
        self.raw = RawMesh(
            np.concatenate([np.empty((0, 3)), *(n.points for n in nodes)]), notes=notes
        )
        self.raw.labels = np.concatenate([NO_ELEMENTS, *(own.labels for own in elements)]) % APART
        if self.nodes.repeats:
            self._require_one_place(np.concatenate([own.labels for own in nodes]))
        for own in elements:
            self.add(own.shape, own.nodes)
        if self.elements.repeats:
            notes.append("Several elements have one number. A set that names it gets the last.")

    def _require_one_place(self, labels: np.ndarray) -> None:
        x = self.raw.points
        last = x[self.nodes.find(labels)]
        # A short field rounds a coordinate to six or seven digits.
        (others,) = np.nonzero(np.abs(last - x).max(axis=1) > 1e-6 * np.abs(x).max())
        if len(others):
            raise ValueError(
                f"The node {labels[others[0]] % APART} is given in two places, {x[others[0]]} and "
                f"{last[others[0]]}. Number the nodes of its parts apart, and save it again."
            )

    def add(self, shape: str, nodes: np.ndarray) -> np.ndarray:
        """Adds elements by their nodes' labels, and returns their places."""
        places = self.nodes.find(nodes)
        if (places < 0).any():
            raise ValueError(
                f"An element uses the node {nodes[places < 0][0] % APART}, which is defined "
                "nowhere. Check that the file is complete, and save it again."
            )
        return self.raw.add(Block(shape, places))

    def found(self, index: Index, labels: np.ndarray, name: str) -> np.ndarray:
        """The places of a set's labels. It notes those that are not there."""
        places = index.find(labels)
        if (places < 0).any():
            self.raw.notes.append(
                f"The set {name!r} names the {index.what} {labels[places < 0][0] % APART}, which "
                "is defined nowhere or is no finite element, and is left out."
            )
        return places[places >= 0]

    def group(self, name: str, elements: np.ndarray, number: int | None = None) -> None:
        """Adds a set of elements. One with a number is a material's."""
        role = Role.SET if number is None else Role.MATERIAL
        self.raw.groups.append(Group(number, name, elements, role=role))

    def node_set(self, name: str, nodes: np.ndarray) -> None:
        """Adds a set of nodes."""
        self.raw.groups.append(Group(None, name, NO_ELEMENTS, nodes))


def require_elements(elements: Sequence, notes: list[str], cure: str) -> None:
    """Raises if there are none, with the notes that may tell why."""
    if not elements:
        raise ValueError(
            " ".join(["It has no elements that are read.", cure, *dict.fromkeys(notes)])
        )


@contextmanager
def doubting(is_cut: bool) -> Iterator[None]:
    """If a file's end is missing, that is the likely cause of whatever else is wrong with it."""
    try:
        yield
    except ValueError as error:
        if not is_cut or isinstance(error, Unread):
            raise
        raise ValueError(f"It seems to be cut off. {error}") from None
