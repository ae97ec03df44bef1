# # A notched specimen, pulled slowly
#
# A concrete-like plate with a notch on either side, at different heights, is gripped and pulled.
# At each opening, `QuasiStaticProblem` finds $u$ with
#
# $$a_\text{intact}(u, v) = 0 \quad \text{for all } v,$$
#
# breaks the most stretched bonds, and repeats until none is beyond the critical stretch.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import plotting
from dolfinx import fem, io, mesh

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, horizon, output = MPI.COMM_WORLD, 7e-3 if coarse else 4e-3, Path("output")
gmsh.initialize(["gmsh", "-v", "1"])
gmsh.model.occ.addRectangle(0, -0.04, 0, 0.08, 0.08)
gmsh.model.occ.synchronize()
plate = nl.mesh_domain(comm, gmsh.model, None, horizon / 2.5).mesh
gmsh.finalize()

V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
a = nl.peridynamics(V, nl.RationalKernel(horizon), 30e9, plane="stress", boundary="cut")
notches = [[(0, -0.007), (0.02, -0.007)], [(0.08, 0.007), (0.06, 0.007)]]
near_grips = mesh.locate_entities(plate, 2, lambda x: abs(x[1]) > 0.04 - 3 * horizon)
specimen = nl.Fracture(a, energy=30, cracks=notches, unbreakable=near_grips)

opening = fem.Constant(plate, (0.0, 0.0))
top = fem.dirichletbc(opening, fem.locate_dofs_geometrical(V, lambda x: x[1] > 0.04 - horizon), V)
bottom = fem.dirichletbc(
    np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[1] < horizon - 0.04), V
)
problem = nl.QuasiStaticProblem(specimen, bcs=[top, bottom])

output.mkdir(exist_ok=True)
openings, forces = np.linspace(0, 18e-6, 19), []
with io.XDMFFile(comm, output / "load_curve.xdmf", "w") as file:
    file.write_mesh(plate)
    for opening.value[1] in openings:
        file.write_function(problem.solve(), opening.value[1])
        file.write_function(specimen.damage, opening.value[1])
        forces.append(problem.reaction(top)[1])
# -

# The force rises, and drops as the cracks run past each other.

# +
if comm.rank == 0:
    print(f"Largest force, in N for each metre of thickness: {max(forces):.3e}")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(1e6 * openings, np.array(forces) / 1e3, "o-")
left.set(xlabel="opening, µm", ylabel="force, N for each mm of thickness")
corners, damage = plotting.gather_cells(specimen.damage)
figure.colorbar(
    plotting.colour(right, 1e3 * corners, damage, cmap="inferno_r", vmin=0), label="damage"
)
right.set_xlabel("mm")
plotting.save(figure, output / "load_curve.png")
# -
