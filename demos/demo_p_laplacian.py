# # The nonlocal p-Laplacian, from its energy
#
# With z = y - x, u makes
#
# $$\frac{1}{p\,c_p} \iint \gamma(z) \frac{|u(y) - u(x)|^p}{|z|^{p-2}} \,dy\,dx - \int u \,dx$$
#
# least. As δ → 0 that is $-\nabla\cdot(|\nabla u|^{p-2} \nabla u) = 1$, whose radial solution is
# given on the collar. UFL takes the residual and the Jacobian from the energy.

# +
import math
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, horizon = MPI.COMM_WORLD, 0.11
domain = nl.create_box(comm, [(-1, -1), (1, 1)], 20 if coarse else 40, horizon)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u = fem.Function(V)
p, c = fem.Constant(domain.mesh, 2.0), fem.Constant(domain.mesh, 1.0)

dB = nl.BondMeasure(domain.mesh, nl.ConstantKernel(horizon), quadrature=nl.Quadrature("lattice"))
x = ufl.SpatialCoordinate(domain.mesh)
z = ufl.jump(x)
squared_slope = ufl.jump(u) ** 2 / z**2 + 1e-12  # The derivative of a power needs a positive base.
energy = squared_slope ** (p / 2) * z**2 / (p * c) * dB - u * domain.dx

local = (p - 1) / p * 2 ** (1 / (1 - p)) * (1 - (x**2) ** (p / (p - 1) / 2))
problem = nl.NonlinearProblem(
    ufl.derivative(energy, u), u, bcs=[nl.volume_constraint(local, V, domain)]
)
# -

# Each power starts from the solution for the one before.

# +
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for power in (2, 3, 5, 8):
    p.value = power
    c.value = 2 * math.gamma((power + 1) / 2) / (math.sqrt(math.pi) * math.gamma(power / 2 + 1))
    problem.solve()
    error = nl.error_norm(u, local, domain)
    corners, values = plotting.gather_cells(u)
    if comm.rank == 0:
        print(f"L2 distance from the local solution, p = {power}: {error:.3e}")
    on_axis = np.abs(corners[..., 1]) < 1e-9
    order = np.argsort(corners[on_axis][:, 0])
    left.plot(corners[on_axis][order, 0], values[on_axis][order], label=f"p = {power}")
left.set(xlabel="x", ylabel="u(x, 0)", title="From a paraboloid to a cone")
left.legend()
figure.colorbar(plotting.colour(right, corners, values))
right.set(title="p = 8")
plotting.save(figure, Path("output/p_laplacian.png"))
# -
