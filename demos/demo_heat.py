# # The nonlocal heat equation
#
# $$\partial_t u(x) = 2 \int_\Omega \gamma(y - x) \, [u(y) - u(x)] \, dy$$
#
# on an insulated square: there is no collar, so no heat leaves and $\int u$ is conserved. Each
# backward Euler step solves
#
# $$\int u v + \Delta t \, D(u, v) = \int u_\text{old} \, v \quad \text{for all } v.$$
#
# Unlike local diffusion, an integrable kernel does not smooth a sharp edge. The edge stays where
# it is and fades.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, io, mesh

import dolfinx_nonlocal as nl

comm = MPI.COMM_WORLD
square = mesh.create_unit_square(comm, 48, 48)
V = fem.functionspace(square, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

uh = fem.Function(V, name="u")
uh.interpolate(lambda x: np.maximum(abs(x[0] - 0.35), abs(x[1] - 0.4)) < 0.15)
dt = fem.Constant(square, 2e-4)

a = nl.diffusion(V, nl.ConstantKernel(0.15), free_boundary=True)
problem = nl.LinearProblem(u * v * ufl.dx + dt * a, uh * v * ufl.dx, u=uh)
heat = fem.form(uh * ufl.dx)
# -

# The nonlocal matrix is assembled once. When `dt` changes, the next solve only forms the sum anew.

# +
output = Path("output")
output.mkdir(exist_ok=True)
figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), sharey=True, layout="constrained")
panels = dict(zip([0, 10, 25, 50], axes, strict=True))
time, initial = 0.0, comm.allreduce(fem.assemble_scalar(heat))
with io.XDMFFile(comm, output / "heat.xdmf", "w") as file:
    file.write_mesh(square)
    for step in range(51):
        if step > 0:
            dt.value = 2e-4 if step <= 25 else 1e-3
            problem.solve()
            time += float(dt)
        file.write_function(uh, time)
        if step in panels:
            figure.colorbar(plotting.colour(panels[step], *plotting.gather_cells(uh), vmin=0))
            panels[step].set_title(f"t = {time:.3g}")

drift = comm.allreduce(fem.assemble_scalar(heat)) / initial - 1
if comm.rank == 0:
    print(f"Relative change of the total heat: {drift:.1e}")
plotting.save(figure, output / "heat.png")
# -
