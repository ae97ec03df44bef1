"""An Ansys file as a list of commands, each with the block of data that follows it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .keywords import Vocabulary, any_of
from .text import numbers

# Ansys reads only the first four letters of a command, unless it is a block's.
_VOCABULARY = Vocabulary(
    refused=any_of("N E EN NGEN EGEN ENGE NSYM ESYM ENSY NSCA TRAN FILL NDEL EDEL NMOD MOVE"),
    ties=any_of("CP CE CPIN CEIN CERI CPCY CECY RBE3 C[PE]BLOCK NUMM EINT SWGE"),
    known=any_of(r"""
        /(?!INP)\w+ \*(?!USE)\w+ :\w+ \w*BLOCK C\*\*\*.* FINI ET ETCO ETDE KEYO TYPE MAT REAL SEC\w
        ESYS NUMO NUMS DOF MP\w* TB\w* R RMOR RMOD UIMP LOCA CLOC CS CSYS DSYS RSYS NROT CSCI SHPP
        TSHA D DDEL DCUM F FDEL FCUM SF\w* BF\w* IC\w* INIS ACEL OMEG DOME CGLO CGOM DCGO
        CM(AC|OM|DO|RO) TREF TUNI TOFF IRLF KUSE TIME TIMI TINT ALPH BETA DMP\w MDAM CRPL NCNV NEQI
        ERES EXTO ANTY NLGE NROP NSUB DELT AUTO KBC OUT[RP] OUTA SOLV SOLC EQSL CNVT LNSR PRED STAB
        ARCL CUTC RESC MODO MXPA LUMP PSTR SSTI HARF HROP HROU TRNO BUCO THOP EMUN NL(DI|HI|AD) CNTR
        CNCH DSPO BCSO PCGO PIVC MSAV FLUX [NE]SEL [NE]SL\w [NE]ALL ALLS CMSE CMDE CMLI CMWR SELT
        SET SAVE CDWR CDOP LSWR LSCL FLST FITE PL\w+ PR\w+ [NE]PLO [NE]LIS [NE]SOR ETAB FSUM
        [NER]SOL XMLO DV3D CYCO MODM WPCS WPST WPOF WPRO MODC QRDO STEF CEWR
    """),
)
_COMMAND = re.compile(r"(?m)^[ \t]*([A-Za-z/*:].*)")
_BLOCK_END = re.compile(r"(?i)E?N, *(R\d|UNBL).*(LOC|ATTR), *-1")


class Command(NamedTuple):
    """A name in capitals with its arguments, and for a block its format and data."""

    name: str
    items: list[str]
    line: int
    format: str = ""
    data: str = ""

    def item(self, place: int) -> str:
        """An argument in capitals, which may be blank."""
        return "".join(self.items[place : place + 1]).strip().upper()

    def number(self, place: int) -> int:
        """An argument that is an integer, or 0 if it is anything else."""
        return int(found[1]) if (found := re.fullmatch(r"(\d{1,12})\.?0*", self.item(place))) else 0

    @property
    def widths(self) -> list[int]:
        """The widths of the fields in a line of data."""
        runs = re.findall(r"(?i)(\d{0,3})[iefga](\d{1,2})(?:\.\d+(?:e\d)?)?", self.format)
        if (
            not (widths := [int(width) for count, width in runs for _ in range(int(count or 1))])
            or 0 in widths
        ):
            raise ValueError(f"The {self.name} in line {self.line} lacks its format. Repair it.")
        return widths

    @property
    def integers(self) -> int:
        """How many of them the line starts with."""
        return int(found[1] or 1) if (found := re.match(r"(?i)\((\d?)i", self.format)) else 1

    def rows(self) -> Iterator[list[int]]:
        """The integers in each line of data."""
        width = self.widths[0]
        for line in filter(None, map(str.rstrip, self.data.split("\n"))):
            yield numbers([line[i : i + width] for i in range(0, len(line), width)]).tolist()


def commands_of(text: str) -> Iterator[Command]:
    """With the values of parameters in their places, and an ETBLOCK as ET and KEYOPT."""
    parameters: dict[str, str] = {}
    line, last = 1, 0
    starts = list(_COMMAND.finditer(text))
    for found, stop in zip(starts, [*(own.start() for own in starts[1:]), len(text)], strict=True):
        line, last = line + text.count("\n", last, found.start()), found.start()
        head = found[1].partition("!")[0]
        if _BLOCK_END.match(head):
            continue
        for part in [head] if re.match(r"(?i)/COM|/TITL|C\*", head) else head.split("$"):
            name, *items = re.sub(r"^ *(\w+)(\(.*\))? *=", r"*SET,\1\2,", part).split(",")
            name = (name.upper().split() or ["/"])[0]
            if name == "*SET" and len(items) > 1:
                parameters[items[0].strip().upper()] = items[1]
            elif name.endswith("BLOCK"):
                yield from _blocks(
                    Command(name, items, line), text[found.end() : stop], stop == len(text)
                )
            elif name != "/":
                values = [parameters.get(item.strip().upper(), item) for item in items]
                yield Command(name[: None if name[0] in "/*:" else 4], values, line)


def _blocks(head: Command, text: str, is_last: bool) -> Iterator[Command]:
    form, _, data = re.sub(r"!.*", "", text).lstrip().partition("\n")
    data, *ends = re.split(r"(?m)^ *-1 *$", data, maxsplit=1)
    if is_last and not ends and head.name in ("NBLOCK", "EBLOCK"):
        raise ValueError(f"The {head.name} in line {head.line} has no end. Save it again.")
    block = head._replace(format=form, data=data)
    if head.name != "ETBLOCK":
        yield block
        return
    for place, row in enumerate(filter(str.strip, data.split("\n")), head.line + 2):
        items = row.split()
        yield Command("ET", items[:2], place)
        for index, value in enumerate(items[2:], 1):
            yield Command("KEYO", [items[0], str(index), value], place)


def notes_of(commands: list[Command]) -> list[str]:
    """What the user has to hear of."""
    lines = {command.name: command.line for command in reversed(commands)}
    names = (command.name for command in commands)
    cure = "Load it into Ansys, and write it with CDWRITE, blocked."
    return _VOCABULARY.notes(names, lambda name: f"{name} in line {lines[name]}", cure)
