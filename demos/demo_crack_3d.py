# # A slanted crack in 3D
#
# A block of acrylic has a flat, round crack at 45° to the direction in which it is being pulled.
# The bonds obey $\rho \ddot u = f(u)$, as in demo_branching.py. The crack grows from its rim, and
# turns to lie across the pull.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, io, mesh

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, horizon, half, output = MPI.COMM_WORLD, 4e-3 if coarse else 2e-3, 0.012, Path("output")
gmsh.initialize(["gmsh", "-v", "1"])
gmsh.model.occ.addBox(-half, -half, -half, 2 * half, 2 * half, 2 * half)
gmsh.model.occ.synchronize()
block = nl.mesh_domain(comm, gmsh.model, None, horizon / 2.2).mesh
gmsh.finalize()

V = fem.functionspace(block, ("Lagrange", 1, (3,)))
a = nl.peridynamics(V, nl.RationalKernel(horizon), 3e9, boundary="local")
angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
disc = 5e-3 * np.column_stack([np.cos(angles) / 2**0.5, np.cos(angles) / 2**0.5, np.sin(angles)])
ends = mesh.locate_entities(block, 3, lambda x: abs(x[1]) > half - 2 * horizon)
acrylic = nl.Fracture(a, energy=300, cracks=[disc], unbreakable=ends)

time = fem.Constant(block, 0.0)
pull = 2.5e11 * time * ufl.FacetNormal(block)[1] * ufl.TestFunction(V)[1]  # 0.25 MPa a microsecond.
problem = nl.DynamicProblem(acrylic, pull * ufl.ds, density=1190, time=time)

output.mkdir(exist_ok=True)
with io.XDMFFile(comm, output / "crack_3d.xdmf", "w") as file:
    file.write_mesh(block)
    for t in np.linspace(0, 48e-6, 7):
        problem.advance(t)
        file.write_function(acrylic.damage, t)
# -

# The picture shows the broken cells, and the damage in the section through the middle.

# +
corners, damage = plotting.gather_cells(acrylic.damage)
if comm.rank == 0:
    print(f"New crack area, in mm²: {1e6 * acrylic.dissipated / 300:.3e}")
    figure = plt.figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)
    x, y, z = 1e3 * corners[damage[:, 0] > 0.35].mean(axis=1).T
    left.scatter(x, z, y, c=y, s=6, cmap="viridis")
    left.set(xlabel="x, mm", ylabel="z", zlabel="y", xlim=(-12, 12), ylim=(-12, 12), zlim=(-12, 12))
    left.view_init(15, -70)
    left.locator_params(nbins=3)
    shown = plotting.colour(
        right, *plotting.section(1e3 * corners, damage, 0), cmap="inferno_r", vmin=0
    )
    figure.colorbar(shown, label="damage")
    right.set(title="z = 0", xlabel="x, mm", ylabel="y, mm")
    plotting.save(figure, output / "crack_3d.png")
# -
