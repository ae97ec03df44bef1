"""A deck's text with that of the files which it includes, and where its keywords stand."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from .text import decoded

_DEPTH = 20  # Of files within files.
_REPEATS = 100  # The whole text may be so many times the files' own, and _SPARE more.
_SPARE = 2**18


class Include(NamedTuple):
    """A file whose text stands here."""

    name: str


class Folder(NamedTuple):
    """A further place in which later includes are looked for."""

    name: str


type Piece = str | Include | Folder


class Source:
    """Reads each file once.

    Args:
        pieces: Cuts one file's text at its includes, and drops its comments.

    Attributes:
        text: That of all files.
    """

    def __init__(self, path: Path, pieces: Callable[[str], Iterable[Piece]]):
        self._path = path
        self._pieces = pieces
        self._folders = [path.parent]
        self._texts: dict[Path, str] = {}
        self._files: list[Path] = []
        self._size = 0
        self.text = self._expanded(path, ())
        self._texts.clear()

    def _expanded(self, file: Path, parents: tuple[Path, ...]) -> str:
        if (key := file.resolve()) in self._texts:
            return self._texts[key]
        if key in parents:
            raise ValueError(f"It includes '{file}', which includes itself. Repair it.")
        if len(parents) > _DEPTH:
            raise ValueError(f"Its includes are over {_DEPTH} deep. Save it as one file.")
        self._files.append(file)
        self._size += file.stat().st_size
        parts = []
        for piece in self._pieces(decoded(file.read_bytes())):
            if isinstance(piece, Folder):
                self._folders += [
                    own / _cleaned(piece.name) for own in (file.parent, self._path.parent)
                ]
            elif isinstance(piece, Include):
                parts += [
                    "\n",
                    self._expanded(self._found(piece.name, file), (*parents, key)),
                    "\n",
                ]
            else:
                parts.append(piece)
        if sum(map(len, parts)) > _REPEATS * self._size + _SPARE:
            raise ValueError(
                f"It includes the same files again and again, to over {_REPEATS} times their size. "
                "Save it as one file."
            )
        self._texts[key] = "".join(parts)
        return self._texts[key]

    def _found(self, name: str, beside: Path) -> Path:
        for folder in beside.parent, *self._folders:
            if os.path.isfile(file := folder / _cleaned(name)):
                return file
        raise ValueError(
            f"It includes '{beside.parent / _cleaned(name)}', which is missing. Add that file."
        )

    def where(self, pattern: str) -> str:
        """The first line that starts with a match, in any letter case."""
        for file in self._files:
            text = decoded(file.read_bytes())
            if found := re.search(rf"(?im)^[ \t]*(?:{pattern})", text):
                line = text.count("\n", 0, found.start()) + 1
                return f"line {line}" + f" of '{file.name}'" * (file != self._path)
        return "one of its lines"


def _cleaned(name: str) -> str:
    """Windows writes its own separator."""
    return name.strip().strip("\"'").replace("\0", "").replace("\\", "/")[:1024]
