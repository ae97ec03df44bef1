"""Nastran bulk data as cards. The names were checked against pyNastran's."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from .keywords import Unread, Vocabulary, any_of
from .source import Include, Piece, Source
from .text import fields, numbers

type Cards = dict[str, list[list[str]]]  # The fields after each name.

# Each element's shape, and the most nodes that it has.
ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE", "CBEND"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTS3", "CPLSTN3", "CTRAX3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CTRIAX", "CPLSTS6", "CPLSTN6", "CTRAX6"), ("triangle", 6)),
    **dict.fromkeys(
        ("CQUAD4", "CQUADR", "CSHEAR", "CPLSTS4", "CPLSTN4", "CQUADX4"), ("quadrilateral", 4)
    ),
    **dict.fromkeys(
        ("CQUAD8", "CQUAD", "CQUADX", "CPLSTS8", "CPLSTN8", "CQUADX8"), ("quadrilateral", 8)
    ),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 13)),
    "CTETRA": ("tetrahedron", 10),
    "CPENTA": ("prism", 15),
    "CHEXA": ("hexahedron", 20),
}
_READ = any_of(rf"{' '.join(ELEMENTS)} GRID GRDSET CORD2[RCS] SET[13] SPC1? FORCE")
_VOCABULARY = Vocabulary(
    refused=any_of("CTRIAX6 CCONEAX EGRID GRIDG GRIDU CGEN SELOC SEMPLN"),
    ties=any_of(r"""
        RBE\w* RBAR1? RROD RJOINT RSPLINE RSSCON RTRPLT1? MPC\w* BGSET BGADD TIE CWELD CFAST
        CW?SEAM CBUSH\w* CELAS\d CYJOIN SECONCT CINTC GMINT[CS] JOINTG CONROD
    """),
    known=any_of(rf"""
        {_READ.pattern} P\w+ MAT\w* MD\w+ TAB\w+ TEMP\w* EIG\w* FREQ\d? NL\w+ TSTEP\w* ITER FORCE\w+
        MOMENT\d? \w*LOAD\w* LSEQ GRAV ACCEL1? RFORCE1? DAREA DELAY DPHASE TIC\d? TF DEFORM SPC\w+
        SUPORT1? [ABCQU]SET1? OMIT1? BNDF\w+ [SE]POINT SEQGP CORD\w+ BAROR BEAMOR CBARAO CONM\d
        CMASS\d CDAMP\d\w? CVISC CGAP NSM\w* CHBDY\w CONVM? Q(BDY\d|HBDY|VECT|VOL) RAD\w+ VIEW\w*
        BC\w+ BSURFS? BLSEG BEDGE BFRIC BOUTPUT BOLT\w* CONTACT SURF CREEP SNORM SWLDPRM NXSTRAT
        AE\w+ CAERO\d SPLINE\w+ TRIM\d? FLFACT FLUTTER GUST DIVERG MKAERO\d MON\w+ SET2 CSSCHD
        D(CON|DVAL|EQATN|ESVAR|LINK|MI|OPT|RESP|SC|SIZE|T|V|YNRED)\w* TOPVAR MODTRAK RAND\w+ RCROSS
        AC(MODL|SRCE|PLNW) ROTOR\w* ECHOO\w+ ENDT GM(CORD|CURV|SURF|SPC) FE(EDGE|FACE) POINT OUTPUT
    """),
)
_CURE = "Export it again as one part, with solids or plane elements."
_BULK = r"(?im)^[ \t]*BEGIN[ \t]+BULK.*"
_INCLUDE = r"""(?im)^[ \t]*include\b[ \t]*('[^']*'|"[^"]*"|.*).*"""


def pieces(text: str) -> Iterator[Piece]:
    """The pieces of one file's bulk data."""
    text = re.sub(r"(?m)\$.*|^(#|//).*", "", text)
    start = re.search(_BULK, text) or re.search(r"(?im)^[ \t]*CEND\b.*", text)
    if start and not re.search(r"(?im)^GRID[*,\s]+\d", text[: start.start()]):
        text = text[start.start() :]
    for place, part in enumerate(re.split(_INCLUDE, text)):
        yield Include(re.sub(r"\s*\n\s*", "", part)) if place % 2 else part


def cards_of(source: Source) -> tuple[Cards, list[str], bool]:
    """The cards that are read, what the user has to hear of, and whether the end is missing."""
    text, *ends = re.split(r"(?im)^[ \t]*ENDDATA", source.text, maxsplit=1)
    if re.search(
        rf"(?im)^[ \t]*{(part := r'BEGIN[ \t]+(BULK[ \t]+)?(SUPER|AUXMODEL|MODULE)')}", text
    ):
        where = source.where(part)
        raise Unread(f"In {where} a part begins that has numbers of its own. {_CURE}")
    before, *bulk = re.split(_BULK, text)
    if not bulk or re.search(r"(?im)^GRID[*,\s]+\d", before):
        bulk.insert(0, before)
    cards: Cards = defaultdict(list)
    for name, *items in _cards("\n".join(bulk), source):
        cards[name].append(items)

    def named(name: str) -> str:
        return f"{name} in {source.where(rf'{name}\b')}"

    return cards, _VOCABULARY.notes(cards, named, _CURE), not ends


def _cards(text: str, source: Source) -> Iterator[list[str]]:
    """The name and the fields of each, in the small, the large or the free format."""
    card: list[str] = []
    is_read = is_open = False
    for line in filter(str.strip, text.upper().expandtabs(8).split("\n")):
        is_free = re.match(r" *[^ ,]*[ *]*,", line)  # An equation has commas in the fixed format.
        head = (line.partition(",")[0] if is_free else line[:8]).strip()
        items = _fields(line, 4 if "*" in head else 8)
        if re.fullmatch(r"[A-Z][A-Z0-9]*", name := head.rstrip("* ")):
            yield from [card] * bool(card)
            card, is_read = [name], bool(_READ.fullmatch(name))
        elif head[:1] in "+*" or not is_read:
            pass
        elif (
            is_open and head[0] != "="
        ):  # A free card that ends in a comma goes on in the next line.
            card, items = ",".join(card).rstrip(",").split(","), line.split(",")
        else:
            where = source.where(r"\s*".join(map(re.escape, line.split())))
            if head[0] == "=":
                raise Unread(f"It repeats a card by '=' in {where}, which is not read. {_CURE}")
            raise ValueError(f"It has {line[:40]!r} in {where}, which is no card. Repair it.")
        card += map(str.strip, items if is_read else [])
        is_open = line.rstrip().endswith(",")
    yield from [card] * bool(card)


def _fields(line: str, count: int) -> list[str]:
    items = line.rstrip(", ").split(",")[1:]
    if len(items) > 9:  # Some programs write a free card on one line.
        return [item for item in items if not re.match(r" *[+*]([A-Z]| *$)", item)]
    return fields(line, 1 + count, [8] + [64 // count] * count)[1:]


def columns(cards: list[list[str]], first: int, stop: int, kind: type = int) -> np.ndarray:
    """Some fields of each card, with 0 for a blank one."""
    items = [item for card in cards for item in (card + [""] * stop)[first:stop]]
    return numbers([item or "0" for item in items], kind).reshape(-1, stop - first)
