"""An LS-DYNA keyword file as a list of cards. The keywords were checked against PyDYNA's."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .keywords import Vocabulary, any_of
from .source import Folder, Include, Piece, Source

ELEMENT = (
    r"ELEMENT_(SOLID|TSHELL|SHELL|BEAM)((?:_(?:THICKNESS|BETA|MCID|OFFSET|DOF|ORTHO|PID|SECTION"
    r"|SCALA?R|ORIENTATION|WARPAGE|ELBOW|PERI|SHL4_TO_SHL8|(?:H8|T4|TET4)TO[A-Z]+\d+))*)"
)
SET = (
    r"SET_(NODE|PART|SEGMENT|SOLID|TSHELL|SHELL|BEAM)(?:_LIST)?(_GENERATE(?:_INCREMENT)?|_COLUMN)?"
    r"(?:_COLLECT)?(_TITLE)?"
)
PART = r"PART((?:_(?:INERTIA|CONTACT|PRINT|ATTACHMENT_NODES|AVERAGED|COMPOSITE|TSHELL|LONG))*)"
_VOCABULARY = Vocabulary(
    refused=any_of(r"""
        INCLUDE_(TRANSFORM|AUTO_OFFSET|BINARY|NASTRAN|UNITCELL|TRIM).* NODE_TRANSFORM
        PART_(MOVE|DUPLICATE|STACKED).*
    """),
    ties=any_of(r"""
        CONSTRAINED_(?!GLOBAL|LOCAL|COORDINATE|RIGID_BODY_STOPPERS).* CONTACT_.*(TIE|WELD).*
        NODE_MERGE.* BOUNDARY_CYCLIC.* DEFINE_BEAM_SOLID_COUPLING.* ELEMENT_DISCRETE(_LCO)?
    """),
    known=any_of(
        rf"""
        NODE {ELEMENT} {SET} {PART} KEYWORD.* END TITLE COMMENT CASE.* UNIT.*
        (AIRBAG|BATTERY|BOUNDARY|CHEMISTRY|COMPONENT|CONSTRAINED|CONTACT|CONTROLLER|COSIM|DAMPING
        |DATABASE|DEFORMABLE|EF|EM|EOS|FATIGUE|FREQUENCY|HOURGLASS|INITIAL|INTEGRATION|INTERFACE
        |LOAD|LSO|MAT|MODULE|PARAMETER|RAIL|RIGID|RIGIDWALL|SECTION|SENSOR|TERMINATION|USER)(_.*)?
        (ALE|CONTROL|DEFINE)_(?!.*(STRUCTURED_MESH|BLANKMESH|FORMING_.*(POSITION|TRIM)|SPH_MESH)).*
        ELEMENT_(MASS|INERTIA|PLOTEL|SEATBELT).* NODE_(SCALAR|THICKNESS|RIGID_SURFACE).*
        PART_(MODES|SENSOR|ANNEAL|ADAPTIVE).* PERTURBATION_(MAT|SHELL).* INCLUDE_STAMPED.*
        SET_(MODE|MULTI|POINT|POROUS|DISCRETE|PERI).*
    """.replace("\n        |", "|")
    ),
)
_CURE = "Save it from LS-PrePost as one file in the standard format."


class Card(NamedTuple):
    """A keyword in capitals, and the text that follows it."""

    keyword: str
    data: str
    is_wide: bool  # Whether its integers take 10 characters in the place of 8.

    @property
    def lines(self) -> list[str]:
        """Blank ones too, since they stand for defaults."""
        return self.data.split("\n")


def pieces(text: str) -> Iterator[Piece]:
    """The pieces of one file, up to its *END."""
    parts = re.split(r"(?im)^(\*end)\b", re.sub(r"(?m)^\$.*\n?", "", text), maxsplit=1)
    first, *rest = re.split(
        r"(?im)^\*include(_path(?:_relative)?)?[ \t+%-]*\n((?:(?!\*).*\n?)*)", parts[0]
    )
    yield first
    for is_path, names, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        for name in filter(str.strip, re.sub(r" \+ *\n", "", names).split("\n")):
            yield Folder(name) if is_path else Include(name)
        yield after
    yield "\n*END\n" * (len(parts) > 1)


def cards_of(source: Source) -> tuple[list[Card], list[str]]:
    """A deck's cards, and what the user has to hear of."""
    parts = re.split(r"(?m)^\*(.*)\n?", source.text)
    cards = []
    is_wide = False
    for head, data in zip(map(str.upper, parts[1::2]), parts[2::2], strict=True):
        if re.search(r"LONG *= *Y|^(NODE|ELEMENT|SET|PART)\w* *\+", head):
            where = source.where(re.escape(f"*{head}"))
            raise ValueError(f"It has '*{head.strip()}' in {where}, which is not read. {_CURE}")
        is_wide |= bool(re.search(r"I10 *= *Y", head))
        cards.append(Card(re.split(r"[\s%+,(-]", head)[0], data, is_wide or "%" in head))

    def named(keyword: str) -> str:
        return f"*{keyword} in {source.where(rf'\*{re.escape(keyword)}\b')}"

    return cards, _VOCABULARY.notes(filter(None, (c.keyword for c in cards)), named, _CURE)
