"""Tells which format a file is in, from its contents."""

import importlib.util
import re
from pathlib import Path
from typing import NamedTuple

from .text import as_utf8


class Format(NamedTuple):
    """A mesh format that is read."""

    name: str
    suffixes: tuple[str, ...]
    start: bytes  # A pattern for the file's first bytes.
    sign: bytes  # One for a line that no other format has. With \A it has to be the first.
    needs: str | None = None  # A module of the 'meshio' extra.


_XML = rb"(?s:<\?.*?\?>\s*|<!.*?>\s*)*"
_HDF = rb"\x89HDF"
_VTU = _XML + rb"<VTKFile[^>]*[\"']UnstructuredGrid"
GMSH = Format("Gmsh", (".msh",), rb"\$MeshFormat", rb"\A\$MeshFormat")
XDMF = Format("XDMF", (".xdmf", ".xmf"), _XML + rb"<Xdmf", rb"\A" + _XML + rb"<Xdmf")
ABAQUS = Format(
    "Abaqus", (".inp",), rb"\*[*A-Za-z]", rb"\* ?(HEADING|(PART|NODE|ELEMENT|INCLUDE) *,[ \w]+=)"
)
EXODUS = Format(
    "Exodus",
    (".e", ".exo", ".ex2", ".g", ".gen"),
    rb"CDF[\x01\x02\x05]|" + _HDF,
    rb"\ACDF[\x01\x02\x05]",
    "netCDF4",
)
VTK = Format("VTK", (".vtk",), rb"# vtk DataFile", rb"\A# vtk DataFile", "meshio")
VTU = Format("VTU", (".vtu",), _VTU, rb"\A" + _VTU, "meshio")
MED = Format("MED", (".med", ".rmed", ".mmed"), _HDF, rb"(?!)", "h5py")
MEDIT = Format("Medit", (".mesh",), rb"#|MeshVersionFormatted", rb"MeshVersionFormatted")
UNV = Format("I-DEAS", (".unv", ".uff"), rb"-1\s", rb"\A-1\s+\d+b?\s")
DYNA = Format("LS-DYNA", (".k", ".key", ".dyn"), rb"[$*]", rb"\*(KEYWORD|ELEMENT_[A-Z])")
ANSYS = Format("Ansys", (".cdb",), rb"(?i:[/!*:]|[A-Z]+,)", rb"/PREP7|(N|E|ET)BLOCK,")
NASTRAN = Format(
    "Nastran",
    (".bdf", ".nas", ".fem"),
    rb"\$|[A-Za-z]\w{1,7}\b",
    rb"BEGIN +BULK|CEND\b|GRID\*?[ \t,]+\d",
)
_FORMATS = (GMSH, XDMF, ABAQUS, EXODUS, VTK, VTU, MED, MEDIT, UNV, DYNA, ANSYS, NASTRAN)
_SIGNS = re.compile(
    rb"(?im)^[ \t]*(?:%b)" % b"|".join(b"(?P<f%d>%b)" % (i, f.sign) for i, f in enumerate(_FORMATS))
)

SCRIPTS = (".geo", ".geo_unrolled")
ASSEMBLIES = (".step", ".stp", ".iges", ".igs")
GEOMETRIES = (*SCRIPTS, *ASSEMBLIES, ".brep")

_GMSH_CONVERTS = "Convert it with 'gmsh FILE -save -o part.msh', and pass that to read_domain."
_MESHIO_CONVERTS = "Convert it with 'meshio convert FILE part.vtu', and pass that to read_domain."
_SURFACE = (
    "It holds a surface and no cells inside it. Export the part as STEP for mesh_domain, or fill "
    "the surface with tetrahedra in Gmsh and save that as .msh for read_domain."
)
_EXPORT = "Export the part as STEP, and pass that to mesh_domain."
POINTS_ALONE = (
    "Points without cells, as meshfree codes use them, do not make a finite element mesh. "
    "Start from the mesh or the geometry that the points were made from."
)
_OTHERS = {
    ".stl": ("an STL file", _SURFACE),
    ".obj": ("a Wavefront OBJ file", _SURFACE),
    ".ply": ("a PLY file", _SURFACE),
    ".off": ("an OFF file", _SURFACE),
    ".vtp": ("VTK PolyData", _SURFACE),
    ".cgns": ("a CGNS file", _GMSH_CONVERTS),
    ".xml": ("an XML file, as legacy DOLFIN writes", _MESHIO_CONVERTS),
    ".vol": ("a Netgen file", _MESHIO_CONVERTS),
    ".su2": ("an SU2 file", _MESHIO_CONVERTS),
    **dict.fromkeys((".node", ".ele"), ("a TetGen file", _MESHIO_CONVERTS)),
    **dict.fromkeys((".h5", ".hdf5"), ("HDF5 data", "Pass the .xdmf file that describes it.")),
    **dict.fromkeys(
        (".pvd", ".pvtu", ".vtm", ".vti", ".vts", ".vtr"),
        ("a VTK collection or grid", "Merge it in ParaView, and save it as one .vtu file."),
    ),
    **dict.fromkeys(
        (".sldprt", ".x_t", ".sat", ".fcstd", ".ipt", ".prt", ".catpart", ".dxf", ".dwg"),
        ("a CAD program's own file", _EXPORT),
    ),
    **dict.fromkeys(
        (".txt", ".csv", ".xyz", ".data", ".lmp"), ("a table of points, by its name", POINTS_ALONE)
    ),
}


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(4096)
    return start if re.match(EXODUS.start, start) else as_utf8(start)  # Those are no text.


def _by_content(path: Path) -> Format | None:
    """The format of the first line that tells, or else that of the suffix if the start fits it."""
    start = _start(path)
    suffix = path.suffix.lower()
    if start.startswith(b"\x89HDF"):  # Many formats are HDF5 inside.
        content = path.read_bytes()
        if b"ENS_MAA" in content or b"num_el_blk" in content:
            return MED if b"ENS_MAA" in content else EXODUS
    elif found := _SIGNS.search(start) or (
        suffix not in GEOMETRIES and _SIGNS.search(as_utf8(path.read_bytes()))
    ):
        return next(form for i, form in enumerate(_FORMATS) if found[f"f{i}"])
    return next((f for f in _FORMATS if suffix in f.suffixes and re.match(f.start, start)), None)


def mesh_format(path: Path) -> Format:
    """The format of a file that `read_domain` takes. Raises for any other, with a way forward."""
    suffix = path.suffix.lower()
    start = _start(path)
    actual = _by_content(path)
    named = next((form for form in _FORMATS if suffix in form.suffixes), None)
    if not start:
        raise ValueError("The file is empty. Save it again.")
    if actual is None and suffix in GEOMETRIES:
        raise ValueError("It is a geometry and no mesh. Pass it to mesh_domain.")
    if actual is None and named is None:
        what, cure = _OTHERS.get(suffix, (f"in an unknown format ('{suffix}')", _MESHIO_CONVERTS))
        raise ValueError(
            f"It is {what}. {cure} Meshes are read from "
            f"{', '.join(form.name for form in _FORMATS)} files, and geometries from .geo, STEP, "
            "IGES and BREP files."
        )
    if actual is None:
        assert named is not None
        if len(start) < 64 and b"\n" not in start:
            raise ValueError(f"The file is cut off, or is no {named.name} mesh. Save it again.")
        article = "an" if named.name[0] in "AEILX" else "a"
        other = _MESHIO_CONVERTS if re.match(rb"\(\d+ ", start) else ""  # As Fluent's .msh starts.
        raise ValueError(
            f"It is not {article} {named.name} mesh, in spite of its name: it starts with "
            f"{start[:24]!r}. {other or 'Give it the suffix of its real format, or save it again.'}"
        )
    if actual.needs and importlib.util.find_spec(actual.needs) is None:
        raise ImportError(
            f"Reading {actual.name} files needs {actual.needs}. Install the 'meshio' extra, or "
            "run 'pip install meshio h5py netCDF4'."
        )
    return actual


def require_geometry(path: Path) -> None:
    """Raises, with a way forward, unless `mesh_domain` takes this file."""
    actual = _by_content(path)
    if actual is None and path.suffix.lower() in GEOMETRIES:
        return
    if actual is None:
        mesh_format(path)  # Says what else it is.
    raise ValueError("It is a mesh already. Pass it to read_domain, which can grow a collar too.")
