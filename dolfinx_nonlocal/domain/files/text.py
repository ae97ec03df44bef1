"""Text files as editors save them, and the numbers in them."""

import io
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from charset_normalizer import from_bytes

EIGHT_BIT = "utf_8", "cp1252", "latin_1"
_OF_FILES = *EIGHT_BIT, "utf_16", "utf_16_le", "utf_16_be"
UNFINISHED = (
    "Its last line has no line break, so its last number may be cut off. If the file is whole, "
    "end it with one."
)
_CHUNK = 2**20  # The characters that are split into Python strings at once.


def decoded(content: bytes, encodings: Sequence[str] = _OF_FILES) -> str:
    """The text, with any line ending as LF."""
    # No text is too odd to be taken, and Latin-1 takes any bytes, so there is always a match.
    matches = from_bytes(
        content, cp_isolation=list(encodings), threshold=math.inf, preemptive_behaviour=False
    )
    return str(matches.best()).replace("\r\n", "\n").replace("\r", "\n")


def decoded_name(field: bytes) -> str:
    """A name in a binary file, which ends at its first zero byte."""
    return decoded(field.split(b"\0")[0], EIGHT_BIT).strip()


def as_utf8(content: bytes) -> bytes:
    """A text file's bytes as plain UTF-8, without leading blanks."""
    return decoded(content).lstrip().encode()


def is_unfinished(text: str) -> bool:
    """Whether it ends in a number, with no line break."""
    return bool(re.fullmatch(r"[\d.,]", text[-1:]))


def numbers(items: Sequence[str], kind: type = int) -> np.ndarray:
    """The items as numbers, with 0 for an empty one. Fortran's 1.D0 and 1.+3 are understood."""
    try:
        return np.array(items, kind)
    except (ValueError, OverflowError):
        return np.array([_number(item.strip(), kind) for item in items], kind)


def _number(item: str, kind: type) -> float:
    try:
        value = kind(re.sub(r"[dD]|(?<=[\d.])(?=[-+])", "e", item) or 0)
    except ValueError:
        value = None
    if value is None or (kind is int and abs(value) >= 2**63):
        raise ValueError(f"A number was expected in the place of {item[:40]!r}. Repair it.")
    return value


def _chunks(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield text[start:stop]
        start = stop


def all_numbers(text: str, kind: type = int) -> np.ndarray:
    """The numbers between blanks or commas."""
    parts = [numbers(chunk.replace(",", " ").split(), kind) for chunk in _chunks(text)]
    return np.concatenate([np.empty(0, kind), *parts])


def table(text: str, columns: int, kind: type, widths: Sequence[int] | None = None) -> np.ndarray:
    """The first fields of each line that is not blank, with 0 for those that it lacks.

    Args:
        widths: Those of the fields, in a line that has no comma.
    """
    parts: list[np.ndarray] = [np.empty((0, columns), kind)]
    for chunk in filter(str.strip, _chunks(text)):
        try:
            rows: np.ndarray = np.loadtxt(io.StringIO(chunk), kind, None, ",", ndmin=2)[:, :columns]
            if widths is None or rows.shape[1] > 1:
                parts.append(np.pad(rows, [(0, 0), (0, columns - rows.shape[1])]))
                continue
        except (ValueError, OverflowError):
            pass
        lines = filter(str.strip, chunk.split("\n"))
        items = [item for line in lines for item in fields(line, columns, widths)]
        parts.append(numbers(items, kind).reshape(-1, columns))
    return np.concatenate(parts)


def fields(line: str, count: int, widths: Sequence[int] | None) -> list[str]:
    """A line's first `count` fields, between commas or else of these widths."""
    if widths is None or "," in line:
        return (line.split(",") + [""] * count)[:count]
    items = []
    start = 0
    for width in widths[:count]:
        items.append(line[start : start + width])
        start += width
    return items
