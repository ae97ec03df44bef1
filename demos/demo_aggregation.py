# # Cells that gather in clusters
#
# A density ρ diffuses. While there is room, it also drifts up the mean gradient within δ:
#
# $$\partial_t \rho = \nabla\cdot\Big(D \nabla\rho
#   - \rho (1 - \rho) \int \gamma(y - x) \nabla\rho(y) \,dy\Big).$$
#
# Diffusion is implicit. The drift is explicit, and is summed on the lattice without a matrix.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, mesh
from scipy.special import j1
from ufl import dot, dx, grad

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, horizon, D, dt, mean = MPI.COMM_WORLD, 0.08, 0.1, 1e-3, 0.4
square = mesh.create_unit_square(comm, 64, 64, mesh.CellType.quadrilateral)
V = fem.functionspace(square, ("Lagrange", 1))
rho, new, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)

rule = nl.Quadrature("lattice")
dB = nl.BondMeasure(square, nl.ConstantKernel(horizon), moment=0, quadrature=rule)
drift = (rho * (1 - rho))("-") * dot(grad(rho)("+"), grad(v)("-")) * dB
a = (new * v + dt * D * dot(grad(new), grad(v))) * dx
step = nl.LinearProblem(a, rho * v * dx + dt * drift, u=rho)
# -

# A small wave with the number k grows at the rate $k^2 (\rho (1 - \rho) \hat\gamma(k) - D)$.

# +
k, x = 5 * np.pi, ufl.SpatialCoordinate(square)
rho.interpolate(lambda x: mean + 1e-4 * np.cos(k * x[0]))
window = (ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** 4  # It keeps away from the boundary.
amplitude = (rho - mean) * ufl.cos(k * x[0]) * window * dx
before = nl.assemble_scalar(amplitude)
step.solve()
rate = (nl.assemble_scalar(amplitude) / before - 1) * (1 / dt + D * k**2)
theory = k**2 * (mean * (1 - mean) * 2 * j1(k * horizon) / (k * horizon) - D)
if comm.rank == 0:
    print(f"A wave's rate of growth, over the theory's: {rate / theory:.3e}")
# -

# From noise, clusters form and then merge.

# +
rho.interpolate(lambda x: mean + 0.05 * np.sin(1e4 * x[0] * (1 + x[1]) + 1e3 * x[1] ** 2))
figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
time = 0.0
for axis, steps in zip(axes, (3, 3, 3) if coarse else (100, 100, 300), strict=True):
    for _ in range(steps):
        step.solve()
    time += steps * dt
    shown = plotting.colour(axis, *plotting.gather_cells(rho), vmin=0, vmax=1)
    axis.set(title=f"t = {time:.2f}")
figure.colorbar(shown, label="ρ")
plotting.save(figure, Path("output/aggregation.png"))
# -
