"""Sorts a format's keywords into those that are harmless and those that the user must hear of."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

TIES = "Its ties are not read, so what only they join is apart: "
_MOST = 8  # The keywords that one warning lists.


class Unread(ValueError):
    """A file has what makes, moves or copies nodes or cells, in a way that is not read."""


def any_of(words: str) -> re.Pattern:
    """Matches any of some patterns that stand between blanks."""
    return re.compile("|".join(words.split()))


class Vocabulary(NamedTuple):
    """Patterns for whole keywords. The first that matches counts, and any other is unknown."""

    refused: re.Pattern  # They make, move or copy nodes or cells, and are not read.
    ties: re.Pattern  # They join what shares no nodes.
    known: re.Pattern  # They are read, or leave the mesh and its groups as they are.

    def notes(self, keywords: Iterable[str], named: Callable[[str], str], cure: str) -> list[str]:
        """What to warn of. It raises for a keyword that is refused.

        Args:
            named: Gives a keyword as the file has it, with its line.
            cure: How to get a file with all nodes and cells written out.
        """
        ties, unknown = [], []
        for keyword in dict.fromkeys(keywords):
            if self.refused.fullmatch(keyword):
                raise Unread(f"It has {named(keyword)}, which is not read. {cure}")
            if self.ties.fullmatch(keyword):
                ties.append(keyword)
            elif not self.known.fullmatch(keyword):
                unknown.append(keyword)

        def listed(some: list[str]) -> str:
            more = len(some) - _MOST
            return ", ".join(map(named, some[:_MOST])) + f" and {more} more" * (more > 0)

        notes = [f"{TIES}{listed(ties)}."] if ties else []
        if unknown:
            notes.append(
                f"It has what is not read, and may hold or change cells, nodes or groups: "
                f"{listed(unknown)}. Check that the mesh is whole without that."
            )
        return notes
