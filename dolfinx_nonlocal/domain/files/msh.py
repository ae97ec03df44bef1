"""Gmsh's .msh files."""

import re
import tempfile
from pathlib import Path

from .. import gmsh_worker
from ..raw import RawMesh
from .sizes import require_counts, require_room
from .text import EIGHT_BIT, as_utf8, decoded


def read(path: Path) -> RawMesh:
    """The mesh in a file of format 2.2 or 4.1, text or binary."""
    content = path.read_bytes()
    if binary := re.search(rb"\$MeshFormat\s+\S+\s+1\s", content[:4096]):
        names = rb"(?s)\$PhysicalNames.*?\$EndPhysicalNames"
        content = content[binary.start() :]
        content = re.sub(names, lambda own: decoded(own[0], EIGHT_BIT).encode(), content, count=1)
    else:
        content = as_utf8(content)
    header = re.match(rb"\$MeshFormat\s+(\S+)\s+([01])\s", content)
    if not re.search(rb"\$End\w+\s*$", content[-4096:]):
        raise ValueError("The file is cut off (truncated). Save or copy it again.")
    if header is None:
        raise ValueError("Its $MeshFormat section is damaged. Save or copy it again.")
    if b"$EndElements" not in content:
        raise ValueError("It holds no cells. Generate the mesh before saving it.")
    if not re.fullmatch(rb"2(\.\d)?|4\.1", header[1]):
        raise ValueError(
            f"Its format is {header[1].decode(errors='replace')}. Save it as 2.2 or 4.1."
        )
    _require_counts(path, content, header[1] == b"4.1" and header[2] == b"1")
    with tempfile.TemporaryDirectory() as folder:
        # Gmsh would also run a script named <path>.opt, so it gets a copy with no neighbours.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        return gmsh_worker.run(_open, str(copy), header[1].startswith(b"2"))


def _require_counts(path: Path, content: bytes, is_binary: bool) -> None:
    """A section's first two numbers count its blocks and its entries. Format 2 has one number."""
    if not is_binary:
        require_counts(path, content, rb"(?m)^(\$Nodes|\$Elements)\s+(?:\d+ +)?(\d+)")
        return
    for name, *counts in re.findall(rb"(?ms)^(\$Nodes|\$Elements)\n(.{8})(.{8})", content):
        count = max(int.from_bytes(own, "little") for own in counts)
        require_room(path, count, f"Its {name.decode()}")


def _open(path: str, is_format_2: bool) -> RawMesh:
    gmsh = gmsh_worker.api()
    # Format 2 puts each cell in a group, but Gmsh would group whole entities. Swapped, the two
    # tags make each group an entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", is_format_2)
    gmsh.open(path)
    return gmsh_worker.extract(entities_are_groups=is_format_2)
