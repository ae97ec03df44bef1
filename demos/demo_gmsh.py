# # Real geometry from Gmsh
#
# The problem $-2 \int \gamma(y - x) \, [u(y) - u(x)] \, dy = 1$ in $\Omega$, with $u = 0$ on the
# collar. `mesh_domain` meshes a geometry and grows the collar; `read_domain` reads a mesh that
# has its collar already.

# +
import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, io
from matplotlib.colors import ListedColormap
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
    help="Ω alone as .geo (a program: trust it first), .step or .brep, or a .msh with its collar",
)
parser.add_argument("--horizon", type=float, default=0.06, help="δ, in the file's units")
parser.add_argument("--size", type=float, help="the cell size for a geometry; δ/3 if None")
parser.add_argument("--interior", nargs="+", default=["1"], help="Ω's physical groups in a .msh")
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to")
args = parser.parse_args()

comm = MPI.COMM_WORLD
try:
    if args.file.suffix.lower() == ".msh":
        domain = nl.read_domain(comm, args.file, interior=args.interior)
    else:
        size = args.horizon / 3 if args.size is None else args.size
        domain = nl.mesh_domain(comm, args.file, args.horizon, size)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    a = nl.diffusion(V, nl.ConstantKernel(args.horizon))
    bc = nl.volume_constraint(0.0, V, domain)
except (MemoryError, OSError, ValueError) as error:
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

# The picture shows Ω and the collar beside the solution. Of a 3D mesh it shows a section at
# half the height.

# +
dim = domain.mesh.topology.dim
owned = np.arange(domain.mesh.topology.index_map(dim).size_local)
inside, values = plotting.gather_cells(uh, np.setdiff1d(owned, domain.collar_cells))
collar, zeros = plotting.gather_cells(uh, domain.collar_cells)
if comm.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.2), layout="constrained")
    colours = {"Ω": "lightsteelblue", "collar": "navajowhite"}
    middle = np.quantile(inside[..., 2], [0, 1]).mean()
    for name, corners, u in (("collar", collar, zeros), ("Ω", inside, values)):
        if dim == 1:
            left.plot(corners[..., 0].T, 0 * u.T, "|-", color=colours[name])
            right.plot(corners[..., 0].T, u.T, color="C0")
            continue
        if dim == 3:
            corners, u = plotting.section(corners, u, middle)
        left.tripcolor(
            *plotting.triangles(corners, u),
            cmap=ListedColormap([colours[name]]),
            edgecolors="grey",
            linewidth=0.2,
        )
        shown = plotting.colour(right, corners, u, vmin=0, vmax=values.max())
    if dim > 1:
        left.set_aspect("equal")
        figure.colorbar(shown, label="u", shrink=0.8)
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    left.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    right.set_title(f"The solution for δ = {args.horizon:g}")
    plotting.save(figure, args.output / "gmsh.png")
# -
