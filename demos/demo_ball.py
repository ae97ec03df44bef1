# # A ball that cracks a pane of glass
#
# A steel ball hits the middle of a free disc of glass. The ball is rigid, and only the contact
# force slows it:
#
# $$M \ddot s = -\int_\text{contact} p \, n.$$
#
# The bonds are brittle, as in demo_branching.py, and the fragments push on each other. With
# no strength, the first crack starts at a load that depends on the horizon, and a warning says so.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import plotting
from dolfinx import fem, io

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, thickness, output = MPI.COMM_WORLD, 1.5e-3, Path("output")
horizon, size = (2.4e-3, 1e-3) if coarse else (1.2e-3, 0.5e-3)
gmsh.initialize(["gmsh", "-v", "1"])
gmsh.model.occ.addCylinder(0, 0, -thickness, 0, 0, thickness, 0.012)
gmsh.model.occ.synchronize()
pane = nl.mesh_domain(comm, gmsh.model, None, size).mesh
gmsh.finalize()

V = fem.functionspace(pane, ("Lagrange", 1, (3,)))
a = nl.peridynamics(V, nl.RationalKernel(horizon), 72e9, boundary="cut")
glass = nl.Fracture(a, energy=8)
centre = np.array([0, 0, 5e-3])
ball = nl.Obstacle(
    lambda x: np.linalg.norm(x.T - centre, axis=1) - 5e-3, mass=4e-3, velocity=(0, 0, -2)
)
problem = nl.DynamicProblem(glass, density=2440, obstacles=[ball], contact=True)
start = sum(problem.energies()[:3])

output.mkdir(exist_ok=True)
with io.XDMFFile(comm, output / "ball.xdmf", "w") as file:
    file.write_mesh(pane)
    for t in np.linspace(0, 40e-6, 9):
        file.write_function(problem.advance(t), t)
        file.write_function(glass.damage, t)
# -

# The picture shows the damage just under each face.

# +
energies = problem.energies()
corners, damage = plotting.gather_cells(glass.damage)
if comm.rank == 0:
    print(f"The ball's speed, in m/s: {-ball.velocity[2]:.3e}")
    print(f"Crack area, in mm²: {1e6 * energies.dissipated / 8:.3e}")
    print(f"Energy over that at the start: {(sum(energies[:3]) - energies.work) / start:.4e}")
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    for axis, face, z in zip(axes, ("Struck face", "Far face"), (-0.1, -1.4), strict=True):
        pieces = plotting.section(1e3 * corners, damage, z)
        shown = plotting.colour(axis, *pieces, cmap="inferno_r", vmin=0, vmax=1)
        axis.set(title=f"{face} after 40 µs", xlabel="mm")
    figure.colorbar(shown, label="damage")
    plotting.save(figure, output / "ball.png")
# -
