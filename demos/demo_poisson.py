# # The nonlocal Poisson problem
#
# Find $u$ on the unit square $\Omega$ and a collar of width $\delta$ around it, with
#
# $$-2 \int \gamma(y - x) \, [u(y) - u(x)] \, dy = b(x) \text{ in } \Omega, \qquad
#   u = g \text{ on the collar}.$$
#
# As $\delta \to 0$ the left side tends to $-\Delta u$. The data here are those of the local
# solution $u_0 = \sin 2\pi x \, \sin 2\pi y$, so with $\delta = 2h$ the error is of order $h^2$.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import plotting
import ufl
from dolfinx import fem, io

import dolfinx_nonlocal as nl

comm, n = MPI.COMM_WORLD, 64
horizon = 2 / n
domain = nl.create_box(comm, [(0, 0), (1, 1)], (n, n), horizon)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))

x, y = ufl.SpatialCoordinate(domain.mesh)
exact = ufl.sin(2 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y)

a = nl.diffusion(V, nl.ConstantKernel(horizon))
L = 8 * ufl.pi**2 * exact * ufl.TestFunction(V) * domain.dx
uh = nl.LinearProblem(a, L, bcs=[nl.volume_constraint(exact, V, domain)]).solve()

error = nl.error_norm(uh, exact, domain)
if comm.rank == 0:
    print(f"L2 error: {error:.4e}")
# -

# The solution is a plain DOLFINx function. Open the XDMF file with ParaView.

# +
output = Path("output")
output.mkdir(exist_ok=True)
with io.XDMFFile(comm, output / "poisson.xdmf", "w") as file:
    file.write_mesh(domain.mesh)
    file.write_function(uh)

figure, axis = plt.subplots(figsize=(6, 5), layout="constrained")
figure.colorbar(plotting.colour(axis, *plotting.gather_cells(uh), cmap="RdBu_r"), label="u")
axis.add_patch(plt.Rectangle((0, 0), 1, 1, fill=False))
axis.set_title("The solution on Ω (outlined) and its collar")
plotting.save(figure, output / "poisson.png")
# -
