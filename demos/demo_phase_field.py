# # The nonlocal Cahn–Hilliard equation
#
# A mixture separates into the phases $c = \pm 1$ by $\partial_t c = \Delta \mu$, where $\mu$ is the
# derivative of the energy
#
# $$E(c) = \int \tfrac14 (c^2 - 1)^2 + \tfrac12 \varepsilon^2 D(c, c).$$
#
# $D$ acts on one part of a mixed space. Each step takes the convex part of $E$ at the new time and
# the rest at the old, so the energy falls for any step.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl

comm, epsilon = MPI.COMM_WORLD, 0.025
cells = 24 if "--coarse" in sys.argv else 48  # The former is for a quick, rough run.
square = mesh.create_unit_square(comm, cells, cells)
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(square, basix.ufl.mixed_element([P1, P1]))
w, old, dt = fem.Function(W), fem.Function(W), fem.Constant(square, 1e-3)
(c, mu), (q, v) = ufl.split(w), ufl.TestFunctions(W)
waves = np.random.default_rng(1).normal(0, 15, (40, 4))
w.sub(0).interpolate(lambda x: 0.02 * np.sin(waves[:, :3] @ x + waves[:, 3:]).sum(axis=0))
w.x.scatter_forward()

a = epsilon**2 * nl.diffusion(W.sub(0), nl.ConstantKernel(0.05), boundary="local")
F = (c**3 - old[0] - mu) * q * ufl.dx
F += ((c - old[0]) * v + dt * ufl.dot(ufl.grad(mu), ufl.grad(v))) * ufl.dx
problem = nl.NonlinearProblem(a, F, w)
wells = fem.form((c**2 - 1) ** 2 / 4 * ufl.dx)

figure, axes = plt.subplots(1, 4, figsize=(13, 3.2), layout="constrained")
panels, times, energies = dict(zip([8, 20, 40], axes, strict=False)), [0.0], []
for step in range(41):
    if step > 0:
        old.x.array[:] = w.x.array
        problem.solve()
        times.append(times[-1] + float(dt))
        dt.value *= 1.1
    energies.append(comm.allreduce(fem.assemble_scalar(wells)) + a(w, w) / 2)
    if step in panels:
        corners, values = plotting.gather_cells(w.sub(0).collapse())
        shown = plotting.colour(panels[step], corners, values, cmap="coolwarm", vmin=-1.1, vmax=1.1)
        panels[step].set_title(f"t = {times[-1]:.2g}")

if comm.rank == 0:
    print(f"Largest change of the energy in a step: {np.diff(energies).max():.2e}")
figure.colorbar(shown, ax=axes[2], label="c")
axes[3].plot(times, energies)
axes[3].set(xlabel="t", title="energy")
plotting.save(figure, Path("output/phase_field.png"))
# -
