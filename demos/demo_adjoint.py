# # A coefficient from data, by the adjoint
#
# Nonlocal diffusion has the conductivity $k = e^m$, and a bond takes the mean of m at its ends.
# From a measured u, we seek the m that makes
#
# $$J = \tfrac12 \int (u - u_d)^2 \,dx + \tfrac\alpha2 \int |\nabla m|^2 \,dx$$
#
# least. UFL gives the adjoint problem and the gradient, so each costs one more solve or sum.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem
from scipy.optimize import minimize
from ufl import dx, grad, jump

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, horizon = MPI.COMM_WORLD, 0.09
domain = nl.create_box(comm, [(0, 0), (1, 1)], 12 if coarse else 24, horizon)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u, m, adjoint, data, truth = (fem.Function(V) for _ in range(5))
v = ufl.TestFunction(V)

dB = nl.BondMeasure(domain.mesh, nl.ConstantKernel(horizon), quadrature=nl.Quadrature("lattice"))
F = ufl.exp(ufl.avg(m)) * jump(u) * jump(v) * dB - 10 * v * domain.dx
J = ((u - data) ** 2 + 1e-7 * grad(m) ** 2) / 2 * dx
bcs = [nl.volume_constraint(0.0, V, domain)]

forward = nl.NonlinearProblem(F, u, bcs=bcs)
backward = nl.LinearProblem(
    ufl.adjoint(ufl.derivative(F, u)), -ufl.derivative(J, u), bcs=bcs, u=adjoint
)
gradient = ufl.derivative(J + ufl.action(F, adjoint), m)
# -

# The data come from a body with a good and a poor conductor in it.


# +
def bump(x: np.ndarray, a: float, b: float) -> np.ndarray:
    return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.02)


truth.interpolate(lambda x: bump(x, 0.3, 0.7) - bump(x, 0.7, 0.25))
m.interpolate(truth)
data.interpolate(forward.solve())
owned = slice(*V.dofmap.index_map.local_range)


def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
    """J and its gradient, scaled up. Each rank runs the optimiser on the whole vector."""
    m.x.array[: owned.stop - owned.start] = values[owned]
    m.x.scatter_forward()
    forward.solve()
    backward.solve()
    slopes = np.concatenate(comm.allgather(nl.assemble_vector(gradient).array))
    return 1e6 * nl.assemble_scalar(J), 1e6 * slopes


start = np.zeros(V.dofmap.index_map.size_global)
options = {"maxiter": 20 if coarse else 120, "maxcor": 60}
cost(minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x)
error = nl.error_norm(m, truth, domain) / nl.error_norm(truth, 0.0, domain)
if comm.rank == 0:
    print(f"The relative L2 error of m: {error:.3e}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
figure.colorbar(plotting.colour(axes[0], *plotting.gather_cells(data)))
for axis, f in zip(axes[1:], (truth, m), strict=True):
    shown = plotting.colour(axis, *plotting.gather_cells(f), vmin=-1, vmax=1, cmap="coolwarm")
figure.colorbar(shown)
for axis, title in zip(axes, ("The data", "The true m", "The m that is found"), strict=True):
    axis.set(title=title)
plotting.save(figure, Path("output/adjoint.png"))
# -
