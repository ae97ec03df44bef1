# # An interface between two horizons and orders
#
# A bar has the kernel $\gamma = \delta^{2s-2} / |z|^{1+2s}$, with one horizon δ and order s in its
# left half and others in its right. A bond has the kernel of the cell in which it starts. Far from
# the interface each half conducts as $\int \gamma z^2 dz = 1/(1 - s)$, so the slopes of u there are
# in the ratio of 1 - s. Near it, bonds of both kinds mix.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl

comm = MPI.COMM_WORLD
domain = nl.create_box(comm, [-1, 1], 200, horizon=0.2)
V, cells = (fem.functionspace(domain.mesh, own) for own in (("Lagrange", 1), ("DG", 0)))
horizons, orders = fem.Function(cells), fem.Function(cells)
horizons.x.array[:] = 0.02
orders.interpolate(lambda x: np.where(x[0] < 0, 0.2, 0.8))

a = nl.diffusion(V, nl.FractionalKernel(horizons, orders, scale=1))
L = fem.Constant(domain.mesh, 0.0) * ufl.TestFunction(V) * domain.dx
x = ufl.SpatialCoordinate(domain.mesh)[0]
ends = ufl.conditional(x < 0, 0.8, 0.2) * x  # The classical solution.
problem = nl.LinearProblem(a, L, bcs=[nl.volume_constraint(ends, V, domain)])
# -

# The form follows its functions' values, so one problem serves every horizon.

# +
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for horizon in (0.02, 0.08, 0.2):
    horizons.interpolate(lambda x, wide=horizon: np.where(x[0] < 0, wide, 0.02))
    corners, values = plotting.gather_cells(problem.solve())
    middles, order = corners[..., 0].mean(axis=1), np.argsort(corners[:, 0, 0])
    slopes = (np.diff(values) / np.diff(corners[..., 0]))[:, 0]
    left.plot(middles[order], values.mean(axis=1)[order], label=f"δ = {horizon} on the left")
    right.plot(middles[order], slopes[order])
    if comm.rank == 0:
        ratio = np.divide(*np.interp([-0.55, 0.55], middles[order], slopes[order]))
        print(f"Ratio of the slopes, which is 4 far from the interface, δ = {horizon}: {ratio:.3e}")
left.set(xlabel="x", ylabel="u", xlim=(-1, 1))
left.legend()
right.set(xlabel="x", ylabel="du/dx", xlim=(-0.4, 0.2))
plotting.save(figure, Path("output/interface.png"))
# -
