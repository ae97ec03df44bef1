"""An Abaqus input file as a list of cards, with each instance's part written out in its place."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .abaqus_keywords import VOCABULARY
from .deck import APART
from .keywords import TIES
from .source import Include, Piece, Source
from .text import numbers

_INCLUDE = (
    r"(?im)^[ \t]*\*(include|node|element)[ \t]*,(?:.*,)?[ \t]*input[ \t]*=(?P<name>[^,\n]+).*"
)
_CURE = "Import it into Abaqus/CAE and write it again, which lists all nodes and elements."


class Instance(NamedTuple):
    """A part in its place, or with no name what lies outside all parts."""

    name: str = ""
    offset: int = 0  # What is added to the numbers of its nodes and elements.
    moves: tuple[list[str], ...] = ()  # A shift, and a turn.

    def placed(self, x: np.ndarray) -> np.ndarray:
        """Where some of the part's points are."""
        for line in self.moves:
            values = numbers(line, float)
            if len(values) < 7:
                x = x + np.pad(values, (0, 3))[:3]
            elif values[6] != 0:
                from scipy.spatial.transform import Rotation  # Slow to import.

                start = values[:3]
                axis = values[3:6] - start
                if not np.linalg.norm(axis) > 0:
                    raise ValueError(f"The instance {self.name} turns about no axis. Repair it.")
                turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
                x = turn.apply(x - start) + start
        return x


class Card(NamedTuple):
    """A keyword with its options, both in capitals, and the text that follows it."""

    keyword: str
    options: dict[str, str]
    data: str
    instance: Instance = Instance()

    def lines(self) -> Iterator[list[str]]:
        """The items of each line of data."""
        for line in self.data.split("\n"):
            if line := line.rstrip(", \t"):
                yield [item.strip().strip('"') for item in line.split(",")]

    def option(self, name: str) -> str:
        """The value of an option that the card must have."""
        if not self.options.get(name):
            raise ValueError(
                f"A *{self.keyword.title()} card lacks its {name.lower()}=. Repair it."
            )
        return self.options[name]


def pieces(text: str) -> Iterator[Piece]:
    """The pieces of one file, without comments."""
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    start = 0
    for found in re.finditer(_INCLUDE, text):
        yield text[start : found.start() if found[1].lower() == "include" else found.end()]
        yield Include(found["name"])
        start = found.end()
    yield text[start:]


def cards_of(source: Source) -> tuple[list[Card], list[str]]:
    """The cards of the model, and what the user has to hear of."""
    # A line of options that ends in a comma goes on in the next.
    parts = re.split(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[A-Za-z \t]+=))*.*)", source.text)
    cards = []
    for head, data in zip(parts[1::2], parts[2::2], strict=True):
        keyword, *items = head.split(",")
        pairs = [item.partition("=") for item in items]
        options = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
        cards.append(Card("".join(keyword.upper().split()), options, data))
    notes = _notes(cards, source)
    counts = Counter(card.keyword for card in cards)
    for name in ("PART", "ASSEMBLY", "INSTANCE"):
        if counts[name] != counts[f"END{name}"]:
            raise ValueError(
                f"It has {counts[name]} *{name.title()} and {counts[f'END{name}']} *End "
                f"{name.title()} cards. Check that it is complete, and save it again."
            )
    return _assembled(cards), notes


def _notes(cards: list[Card], source: Source) -> list[str]:
    def named(keyword: str) -> str:
        letters = " *".join(map(re.escape, keyword))
        return f"*{keyword.title()} in {source.where(rf'\* *{letters}\s*(,|$)')}"

    keywords = []
    in_step = False
    for card in cards:
        is_local = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if is_local or (card.keyword == "SYSTEM" and card.data.strip()):
            where = source.where(r"\*\s*(NODE.*)?SYSTEM")
            raise ValueError(f"It has a coordinate *SYSTEM in {where}, which is not read. {_CURE}")
        in_step = card.keyword == "STEP" or (in_step and card.keyword != "ENDSTEP")
        keywords += [card.keyword] * bool(card.keyword and not in_step)
    notes = VOCABULARY.notes(keywords, named, _CURE)
    if any(card.keyword == "CONTACTPAIR" and "TIED" in card.options for card in cards):
        notes.append(f"{TIES}{named('CONTACTPAIR')}.")
    return notes


def _assembled(cards: list[Card]) -> list[Card]:
    parts: dict[str, list[Card]] = {}
    model: list[Card] = []
    current = model
    opening = None
    count = 0
    for card in cards:
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = []
        elif card.keyword == "INSTANCE":
            opening = card
            current = []
        elif card.keyword == "ENDPART":
            current = model
        elif card.keyword == "ENDINSTANCE" and opening is not None:
            part = opening.options.get("PART", "")
            if part.upper() not in parts and all(own.keyword != "ELEMENT" for own in current):
                raise ValueError(
                    f"The instance {opening.option('NAME')} is of the part '{part}', which is "
                    "defined nowhere. Add its *Part, or the *Include of the file that has it."
                )
            count += 1
            instance = Instance(opening.option("NAME"), count * APART, tuple(opening.lines()))
            model += [
                own._replace(instance=instance) for own in parts.get(part.upper(), []) + current
            ]
            current = model
        else:
            current.append(card)
    if len(parts) == 1 and all(card.keyword != "ELEMENT" for card in model):
        return next(iter(parts.values())) + model
    return model
