# # Phase separation in a periodic box
#
# The nonlocal Cahn-Hilliard equation is $u_t = \Delta\mu$, with $\mu = u^3 - u + c\,(u - J * u)$.
# Its energy never rises. At first a wave of number k grows at the rate $k^2 (1 - c + c \hat J(k))$,
# so the fastest sets the pattern. Each step is linear, with the convolution taken explicitly.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import dolfinx_nonlocal as nl

comm, c, width = MPI.COMM_WORLD, 4.0, 0.025
coarse = "--coarse" in sys.argv  # For a quick, rough run.
box = nl.create_box(comm, [(0, 0), (1, 1)], 32 if coarse else 56, periodic=True).mesh
P1 = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(box, basix.ufl.mixed_element([P1, P1]))
(u, mu), (v, q), state = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
old, dt = state[0], fem.Constant(box, 2e-5)
state.x.array[:] = 1e-4 * np.random.default_rng(comm.rank).normal(size=len(state.x.array))
state.x.scatter_forward()

J = nl.convolution(W.sub(0), nl.GaussianKernel(3.5 * width, width))
# The term 2 (u - old) keeps the energy from rising, whatever the step.
a = (u * q + dt * dot(grad(mu), grad(q)) + (c + 2) * u * v - mu * v) * dx
L = (old * q + (3 * old - old**3) * v) * dx + c * J(old, v)
problem = nl.LinearProblem(a, L, u=state)
local_energy = ((old**2 - 1) ** 2 / 4 + c / 2 * old**2) * dx
# -

# The first pattern's wave number is measured while u is still small.

# +
figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
stages = [(300, 6e-5), (20, 1e-3)] if coarse else [(900, 2e-5), (150, 1e-3)]
times, energies = [0.0], []
for axis, (steps, dt.value) in zip(axes, stages, strict=False):
    for step in range(steps):
        problem.solve()
        times.append(times[-1] + float(dt))
        if step % 10 == 0:
            energies.append((times[-1], nl.assemble_scalar(local_energy) - c / 2 * J(state, state)))
    if axis is axes[0]:
        squares = [nl.assemble_scalar(f**2 * dx) for f in (grad(old), old)]
    plotting.colour(axis, *plotting.gather_cells(state.sub(0).collapse()), cmap="RdBu")
    axis.set(title=f"t = {times[-1]:.3f}")

k = np.linspace(1, 60, 600)
fastest = k[np.argmax(k**2 * (1 - c + c * np.exp(-((k * width / 2) ** 2))))]
times, energies = np.transpose(energies)
if comm.rank == 0:
    print(f"Wavelength over the linear theory's: {fastest / np.sqrt(np.divide(*squares)):.3e}")
    print(f"The energy's largest rise: {np.diff(energies).max():.3e}")
axes[2].plot(times, energies)
axes[2].set(xlabel="t", title="The energy")
plotting.save(figure, Path("output/cahn_hilliard.png"))
# -
