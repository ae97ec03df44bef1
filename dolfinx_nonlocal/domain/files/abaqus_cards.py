"""An Abaqus input file as a list of cards, with each instance's part written out in its place."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .deck import APART
from .text import numbers, with_includes

_INCLUDE = (
    r"(?im)^[ \t]*\*(include|node|element)[ \t]*,(?:.*,)?[ \t]*input[ \t]*=(?P<name>[^,\n]+).*"
)
_UNREAD = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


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


def read_text(path: Path) -> str:
    """The file with those that it includes, and without comments."""
    return with_includes(
        path,
        _INCLUDE,
        comments=r"(?m)^[ \t]*\*\*.*\n?",
        kept=lambda found: "" if found[1].lower() == "include" else found[0],
    )


def cards_of(text: str) -> list[Card]:
    """The cards of the model."""
    # A line of options that ends in a comma goes on in the next.
    pieces = re.split(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[A-Za-z \t]+=))*.*)", text)
    cards = []
    for head, data in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, *items = head.split(",")
        pairs = [item.partition("=") for item in items]
        options = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
        cards.append(Card("".join(keyword.upper().split()), options, data))
        _require_readable(cards[-1])
    counts = Counter(card.keyword for card in cards)
    for name in ("PART", "ASSEMBLY", "INSTANCE"):
        if counts[name] != counts[f"END{name}"]:
            raise ValueError(
                f"It has {counts[name]} *{name.title()} and {counts[f'END{name}']} *End "
                f"{name.title()} cards. Check that it is complete, and save it again."
            )
    return _assembled(cards)


def _require_readable(card: Card) -> None:
    if (
        card.keyword in _UNREAD
        or (card.keyword == "SYSTEM" and card.data.strip())
        or (card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R")
    ):
        raise ValueError(
            f"It computes nodes or elements with *{card.keyword}, which is not read. Import it "
            "into Abaqus/CAE and write it again, which lists them all."
        )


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
