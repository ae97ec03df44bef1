"""Compares the counts in a file with its size, before a library allocates for them."""

import re
from pathlib import Path

_PACKING = 1100  # Deflate shrinks nothing by more.


def require_room(path: Path, count: float, what: str, is_packed: bool = False) -> None:
    """Raises unless the file has a byte for each of so many entries, or would have if unpacked."""
    size = path.stat().st_size
    if count > size * (_PACKING if is_packed else 1):
        raise ValueError(
            f"{what} has {count:.0f} entries, which a file of {size} bytes cannot hold. It is cut "
            "off or damaged. Save it again."
        )


def require_counts(path: Path, content: bytes, pattern: bytes, is_packed: bool = False) -> None:
    """Does that for each match of a name and a count."""
    for name, count in re.findall(pattern, content):
        require_room(path, float(count), f"Its {name.decode()}", is_packed)
