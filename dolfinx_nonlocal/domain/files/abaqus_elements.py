"""The nodes and elements of an Abaqus model."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..raw import AXISYMMETRIC, NO_ELEMENTS, SHAPES
from .abaqus_cards import Card
from .deck import Deck, Elements, Nodes
from .keywords import TIES
from .source import Source
from .text import all_numbers, table

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_SOLIDS |= {6: "prism", 15: "prism", 5: "pyramid"}
_FLAT = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_LINES = {1: "point", 2: "interval"}
_FACES = {"quadrilateral": "interval", "prism": "triangle", "hexahedron": "quadrilateral"}
_LINKS = r"CONN|DCOUP|JOINT"
# Elements that are no part of a solid: those, point masses, springs, contact and infinite elements.
_CONNECTORS = rf"{_LINKS}|SPRING|DASHPOT|MASS|ROTARYI|D?GAP|HEATCAP|IT[ST]|I[SR][LS]|A?CIN|DRAG|PSI"


class Mesh:
    """The `Deck` of some cards.

    Attributes:
        defined: The places of the nodes or elements that a card defines, by its own place.
        skipped: The labels of springs, masses and other connectors.
    """

    def __init__(self, cards: list[Card], source: Source):
        self._source = source
        self._notes: list[str] = []
        self.skipped = NO_ELEMENTS
        self._users = {
            card.option("TYPE").upper(): card for card in cards if card.keyword == "USERELEMENT"
        }
        nodes = {i: _nodes(card) for i, card in enumerate(cards) if card.keyword == "NODE"}
        self._bare = Deck(list(nodes.values()), [], self._notes)
        self._seams: list[np.ndarray] = []
        elements = {
            i: list(self._elements(card))
            for i, card in enumerate(cards)
            if card.keyword == "ELEMENT"
        }
        self.deck = Deck(
            list(nodes.values()), [own for some in elements.values() for own in some], self._notes
        )
        self.defined = {i: self.deck.nodes.find(own.labels) for i, own in nodes.items()}
        first = 0
        for i, some in elements.items():
            self.defined[i] = first + np.arange(sum(len(own.labels) for own in some))
            first += len(self.defined[i])

    def _elements(self, card: Card) -> Iterator[Elements]:
        name = card.option("TYPE").upper()
        if re.match(_CONNECTORS, name):
            labels = table("\n".join(line[0] for line in card.lines()), 1, int).ravel()
            self.skipped = np.concatenate([self.skipped, card.instance.offset + labels])
            if re.match(_LINKS, name):
                self._notes.append(f"{TIES}{self._named(name)}.")
            return
        kind = ("", self._node_count(name)) if name in self._users else _element_type(name)
        if kind is None:
            raise ValueError(
                f"It has {self._named(name)}, which is not known. Use one such as CPS3 or C3D8."
            )
        shape, count = kind
        rows = card.instance.offset + _rows(card.data, name, count + 1)
        labels, nodes = rows[:, 0], rows[:, 1:]
        if re.match(r"[A-Z]*(CG?AX|COHAX)", name):
            self._notes.append(AXISYMMETRIC)
        if (shape, count) == ("interval", 3):  # The middle node is listed in the middle.
            nodes = nodes[:, [0, 2, 1]]
        if name.startswith("COH") or name in self._users:
            yield from self._without_flat(name, Elements(shape, labels, nodes))
        else:
            yield Elements(shape, labels, nodes)

    def _named(self, name: str) -> str:
        where = self._source.where(rf"\*.*type *= *{re.escape(name)}\b")
        return f"the element type {name} in {where}"

    def _node_count(self, name: str) -> int:
        count = self._users[name].option("NODES")
        if not (count.isdecimal() and 0 < int(count) < 1000):
            raise ValueError(f"The user element {name} has nodes={count}. Repair it.")
        return int(count)

    def _without_flat(self, name: str, elements: Elements) -> Iterator[Elements]:
        """Elements with no thickness become facets, between cells that are to be joined."""
        shape, labels, nodes = elements
        places = self._bare.nodes.find(nodes)
        if (places < 0).any() or len(labels) == 0:
            yield elements._replace(shape=shape or "point")  # For the deck to complain of.
            return
        x = self._bare.raw.points[places]
        shape = shape or self._user_shape(name, x)
        is_flat = np.zeros(len(labels), bool)
        if shape in _FACES:
            count = SHAPES[shape].corners
            x = x[:, :count]
            gaps = np.linalg.norm(x[:, :, None] - x[:, None], axis=3)
            size = gaps.max(axis=(1, 2))
            gaps[:, range(count), range(count)] = np.inf
            is_flat = gaps.min(axis=2).max(axis=1) <= 1e-6 * size
        if is_flat.any():
            self._notes.append(
                "Its cohesive elements of no thickness are taken out, and the cells on their two "
                "sides are joined. Their sets become sets of facets. For a weak interface, give "
                "Fracture a lower strength in the cells there."
            )
            twins = gaps[is_flat].argmin(axis=2)
            own = places[is_flat, :count]
            self._seams.append(np.stack([own, np.take_along_axis(own, twins, 1)]).reshape(2, -1))
            face = nodes[is_flat, :count][twins > np.arange(count)]
            if len(face) != len(twins) * count // 2:
                raise ValueError(
                    f"An element of the type {name} is collapsed. Repair or remesh it."
                )
            yield Elements(_FACES[shape], labels[is_flat], face.reshape(len(twins), -1))
        if name.startswith("COH") and not is_flat.all():
            self._notes.append(
                "Its cohesive elements are read as ordinary cells, without their traction law."
            )
        yield Elements(shape, labels[~is_flat], nodes[~is_flat])

    def _user_shape(self, name: str, x: np.ndarray) -> str:
        """Abaqus raises coordinates= to 3 for a third unknown, so the nodes have to tell."""
        count = x.shape[1]
        is_plane = np.ptp(x[..., 2]) <= 1e-10 * np.ptp(x, axis=(0, 1)).max()
        shape = (_LINES | (_FLAT if is_plane else _SOLIDS)).get(count)
        if shape is None:
            raise ValueError(
                f"The shape of the user element {name}, with {count} nodes, is not known. Give its "
                "*Element card a standard type with the same nodes."
            )
        return shape

    def close_seams(self) -> None:
        """Makes one node of those on the two sides of a flat element, in the groups too."""
        if not self._seams:
            return
        raw = self.deck.raw
        here, there = np.concatenate(self._seams, axis=1)
        graph = sparse.coo_array((np.ones(len(here)), (here, there)), (len(raw.points),) * 2)
        parts = connected_components(graph, directed=False)[1]
        merged = np.unique(parts, return_index=True)[1][parts]
        raw.blocks = [block._replace(nodes=merged[block.nodes]) for block in raw.blocks]
        raw.groups = [
            g if g.nodes is None else g._replace(nodes=merged[g.nodes]) for g in raw.groups
        ]


def _nodes(card: Card) -> Nodes:
    rows = table(card.data, 4, float)
    if not ((rows[:, 0] == np.rint(rows[:, 0])) & (abs(rows[:, 0]) < 2**40)).all():
        raise ValueError("A node's number is no integer. Repair it.")
    return Nodes(card.instance.offset + rows[:, 0].astype(int), card.instance.placed(rows[:, 1:]))


def _rows(data: str, name: str, width: int) -> np.ndarray:
    """An element's number and nodes, from one line or several. Abaqus ignores any further ones."""
    values = all_numbers(data)
    if len(values) == width * (data.strip().count("\n") + 1):
        return values.reshape(-1, width)
    starts, first, last, is_open = [], 0, 0, True
    for line in filter(None, map(str.strip, data.split("\n"))):
        last += len(line.replace(",", " ").split())
        if last - first > width and not is_open:  # The line before it was short.
            break
        is_open = line.endswith(",") or last - first >= width
        if last - first >= width:
            starts.append(first)
            first = last
    if first < len(values):
        raise ValueError(
            f"The element {values[first]} of the type {name} lacks some of its {width - 1} nodes."
        )
    return values[np.array(starts, int)[:, None] + np.arange(width)]


def _element_type(name: str) -> tuple[str, int] | None:
    """The shape and the number of nodes, if they are known."""
    if solid := re.match(r"(?:[A-Z]*C3D|COH3D|SC|CSS)(\d\d?)", name):
        count = int(solid[1])
        return _SOLIDS.get(count, "polyhedron"), count
    if flat := re.match(
        r"(?:[A-Z]*(?:CP[SE]G?|CG?AX|C2D)|COH2D|COHAX|[MR]3D|SFM3D|STRI|D?S)(\d)", name
    ):
        count = 6 if name.startswith("STRI65") else int(flat[1])
        return _FLAT.get(count, "polygon"), count
    if line := re.match(r"(?:T[23]D|R2D|RAX|RB[23]D|DC1D)([23])", name):
        return "interval", int(line[1])
    if beam := re.match(r"(?:B|PIPE|ELBOW)[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    if re.fullmatch(r"V?U\d+", name):
        raise ValueError(f"The user element {name} has no *User Element card. Add it.")
    return None
