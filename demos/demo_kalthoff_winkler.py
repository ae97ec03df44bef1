# # Kalthoff and Winkler's impact test
#
# A steel plate with two notches is struck between them by a projectile at 32 m/s. The two have one
# impedance, so the edge moves at half that speed, and so does the rigid projectile here. The
# bonds obey $\rho \ddot u = f(u)$ in plane strain, as in demo_branching.py. In the experiment the
# cracks leave the notches at about 70°. The parameters are those of CabanaPD's example.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import plotting
from dolfinx import fem, io

import dolfinx_nonlocal as nl

parser = argparse.ArgumentParser(description="Kalthoff and Winkler's impact test.")
parser.add_argument("--turn", type=float, default=0, help="degrees, against the lattice")
parser.add_argument("--coarse", action="store_true", help="for a quick, rough run")
turn = np.radians(parser.parse_args().turn)
axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])

comm, horizon, output = MPI.COMM_WORLD, 5e-3 if parser.parse_args().coarse else 2e-3, Path("output")
gmsh.initialize(["gmsh", "-v", "1"])
plate = gmsh.model.occ.addRectangle(0, -0.1, 0, 0.1, 0.2)
notches = [(2, gmsh.model.occ.addRectangle(0, y - 5e-5, 0, 0.05, 1e-4)) for y in (-0.025, 0.025)]
gmsh.model.occ.rotate(gmsh.model.occ.cut([(2, plate)], notches)[0], 0, 0, 0, 0, 0, 1, turn)
gmsh.model.occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
domain = nl.mesh_domain(comm, gmsh.model, None, horizon / 2.5)
gmsh.finalize()

V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
a = nl.peridynamics(V, nl.RationalKernel(horizon), 191e9, plane="strain", boundary="cut")
steel = nl.Fracture(a, energy=42408)


def projectile(x):
    """A long bar that is 50 mm wide, less the notches."""
    along, across = axes @ x[:2]
    return np.maximum(along, abs(across) - 0.0249)


# Its 1.6 kg are given for each metre of the plate's thickness, which is 9 mm.
striker = nl.Obstacle(projectile, mass=1.6 / 9e-3, velocity=16 * axes[0])
problem = nl.DynamicProblem(steel, density=8000, obstacles=[striker], contact=True)

output.mkdir(exist_ok=True)
with io.XDMFFile(comm, output / "kalthoff_winkler.xdmf", "w") as file:
    file.write_mesh(domain.mesh)
    for t in np.linspace(0, 100e-6, 21):
        file.write_function(problem.advance(t), t)
        file.write_function(steel.damage, t)
# -

# The angle is that of each crack's middle, from 20 to 40 mm off its notch's tip.

# +
corners, damage = plotting.gather_cells(steel.damage)
middles = corners[damage[:, 0] > 0.3, :, :2].mean(axis=1) @ axes.T
for side in (1, -1) if comm.rank == 0 else ():
    along, across = (middles * [1, side] - [0.05, 0.025]).T
    chosen = (across > 0.005) & (along > 0) & (np.abs(np.hypot(along, across) - 0.03) < 0.01)
    print(f"Angle, in degrees: {np.degrees(np.arctan2(across, along)[chosen].mean()):.3e}")
figure, axis = plt.subplots(figsize=(4.6, 6.4), layout="constrained")
figure.colorbar(
    plotting.colour(axis, 1e3 * corners, damage, cmap="inferno_r", vmin=0), label="damage"
)
for y in (-25, 25):
    axis.plot(*(np.array([[0, y], [50, y]]) @ axes).T, "k", linewidth=1)
axis.set(title="Steel after 100 µs", xlabel="mm")
plotting.save(figure, output / "kalthoff_winkler.png")
# -
