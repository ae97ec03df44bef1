# # Real geometry from Gmsh
#
# The problem $-2 \int \gamma(y - x) \, [u(y) - u(x)] \, dy = 1$ in $\Omega$, with $u = 0$ on the
# collar. `mesh_domain` meshes a geometry, and `read_domain` reads a mesh; both can grow the collar.
# Quadrilaterals and hexahedra get none, and $u = 0$ on their boundary with `boundary="local"`.

# +
import argparse
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, io, mesh
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

import dolfinx_nonlocal as nl

parser = argparse.ArgumentParser(
    description="Solves the nonlocal Poisson problem with b = 1 and g = 0 on your geometry, and "
    "writes gmsh.xdmf for ParaView and the picture gmsh.png.",
    formatter_class=argparse.ArgumentDefaultsHelpFormatter,
)
parser.add_argument(
    "file",
    nargs="?",
    type=Path,
    default=Path(__file__).with_name("plate_with_holes.geo"),
    help="a .geo (a program: trust it first), STEP, IGES or BREP geometry, "
    "or a Gmsh, XDMF, Abaqus, Exodus, VTK or VTU mesh",
)
parser.add_argument("--horizon", type=float, help="δ; if None, it follows from the part's size")
parser.add_argument("--size", type=float, help="the cell size for a geometry; δ/3 if None")
parser.add_argument("--unit", help="what a STEP or IGES file is converted to, such as m or inch")
parser.add_argument("--interior", nargs="+", help="Ω's groups, in a mesh that has its collar")
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to")
args = parser.parse_args()
comm = MPI.COMM_WORLD


def width(domain: nl.Domain) -> float:
    """The side of a square or cube as large as Ω."""
    measure = comm.allreduce(fem.assemble_scalar(fem.form(1 * domain.dx)))
    return measure ** (1 / domain.mesh.topology.dim)


def from_geometry() -> tuple[nl.Domain, float]:
    horizon = args.horizon or (args.size and 3 * args.size)
    if horizon is None:
        with warnings.catch_warnings(action="ignore"):  # They come again below.
            rough = nl.mesh_domain(comm, args.file, None, 1e20, unit=args.unit)
        horizon = float(f"{width(rough) * (0.047 if rough.mesh.topology.dim == 2 else 0.2):.2g}")
    size = args.size or horizon / 3
    try:
        return nl.mesh_domain(comm, args.file, horizon, size, unit=args.unit), horizon
    except ValueError as error:
        if "horizon=None" not in str(error):
            raise
    return nl.mesh_domain(comm, args.file, None, size, unit=args.unit), horizon


def from_mesh() -> tuple[nl.Domain, float]:
    domain = nl.read_domain(comm, args.file, interior=args.interior)
    dim = domain.mesh.topology.dim
    cells = domain.mesh.topology.index_map(dim).size_global
    is_simplex = domain.mesh.ufl_cell().is_simplex
    horizon = args.horizon or float(
        f"{(3 if is_simplex else 2) * width(domain) / cells ** (1 / dim):.2g}"
    )
    if is_simplex and not comm.allreduce(len(domain.collar_cells)):
        with warnings.catch_warnings(action="ignore"):  # They have come once.
            domain = nl.read_domain(comm, args.file, horizon=horizon)
    return domain, horizon


try:
    is_geometry = args.file.suffix.lower() in (
        ".geo",
        ".geo_unrolled",
        ".step",
        ".stp",
        ".iges",
        ".igs",
        ".brep",
    )
    domain, horizon = from_geometry() if is_geometry else from_mesh()
    V, topology = fem.functionspace(domain.mesh, ("Lagrange", 1)), domain.mesh.topology
    if comm.allreduce(len(domain.collar_cells)):
        a, bc = nl.diffusion(V, nl.ConstantKernel(horizon)), nl.volume_constraint(0.0, V, domain)
    else:
        a = nl.diffusion(V, nl.ConstantKernel(horizon), boundary="local")
        rim = fem.locate_dofs_topological(
            V, topology.dim - 1, mesh.exterior_facet_indices(topology)
        )
        bc = fem.dirichletbc(0.0, rim, V)
except (ImportError, MemoryError, OSError, ValueError) as error:
    sys.exit(str(error) if comm.rank == 0 else 1)

uh = nl.LinearProblem(a, ufl.TestFunction(V) * domain.dx, bcs=[bc]).solve()
total = comm.allreduce(fem.assemble_scalar(fem.form(uh * domain.dx)))
if comm.rank == 0:
    print(f"Integral of u: {total:.6e}")

args.output.mkdir(parents=True, exist_ok=True)
with io.XDMFFile(comm, args.output / "gmsh.xdmf", "w") as file:
    file.write_mesh(domain.mesh)
    file.write_meshtags(domain.cell_tags, domain.mesh.geometry)
    file.write_function(uh)
# -

# The picture shows Ω and the collar beside the solution. Of a 3D mesh it shows the section
# across the middle of its thinnest direction.

# +
dim = domain.mesh.topology.dim
owned = np.arange(domain.mesh.topology.index_map(dim).size_local)
inside, values = plotting.gather_cells(uh, np.setdiff1d(owned, domain.collar_cells))
collar, zeros = plotting.gather_cells(uh, domain.collar_cells)
if comm.rank == 0:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(13, 4.2), sharex=True, sharey=dim > 1, layout="compressed"
    )
    colours = {"Ω": "lightsteelblue", "collar": "navajowhite"}
    if dim == 3:  # The thinnest direction becomes z.
        order = np.argsort(-np.ptp(inside.reshape(-1, 3), axis=0), kind="stable")
        inside, collar = inside[..., order], collar[..., order]
    middle = np.quantile(inside[..., 2], [0, 1]) @ [0.5001, 0.4999]
    for name, corners, u in (("collar", collar, zeros), ("Ω", inside, values)):
        if len(corners) == 0:
            continue
        if dim == 1:
            left.plot(corners[..., 0].T, 0 * u.T, "|-", color=colours[name])
            right.plot(corners[..., 0].T, u.T, color="C0")
            continue
        if dim == 3:
            corners, u = plotting.section(corners, u, middle)
        outlines = corners[:, [0, 1, 3, 2] if corners.shape[1] == 4 else [0, 1, 2], :2]
        left.add_collection(PolyCollection(outlines, fc=colours[name], ec="grey", lw=0.2))
        shown = plotting.colour(right, corners, u, vmin=0, vmax=values.max())
    if dim > 1:
        left.set_aspect("equal")
        figure.colorbar(shown, label="u", shrink=0.8)
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    left.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    right.set_title(f"The solution for δ = {horizon:g}")
    plotting.save(figure, args.output / "gmsh.png")
# -
