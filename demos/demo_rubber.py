# # A peridynamic material of your own, at finite strain
#
# Each bond is a strand of rubber. With its stretch $\lambda = |z + u(y) - u(x)|/|z|$, the energy is
#
# $$\iint \gamma(z) \, |z|^2 \big(\lambda^2 + 2/\lambda - 3\big) \,dy\,dx.$$
#
# The ends of a strip are turned until they nearly meet. It should become a circle, though its
# middle line lengthens a little, since rubber is stiffer in compression.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, length, depth, horizon = MPI.COMM_WORLD, 10.0, 0.8, 0.3
corners = [(-length / 2, -depth / 2), (length / 2, depth / 2)]
strip = mesh.create_rectangle(
    comm, corners, (50, 4) if coarse else (100, 8), mesh.CellType.quadrilateral
)
V = fem.functionspace(strip, ("Lagrange", 1, (2,)))
u = fem.Function(V)

dB = nl.BondMeasure(strip, nl.RationalKernel(horizon), free_boundary=True)
z = ufl.jump(ufl.SpatialCoordinate(strip))
stretch = ufl.sqrt((z + ufl.jump(u)) ** 2 / z**2)
energy = z**2 * (stretch**2 + 2 / stretch - 3) * dB


def bent(x: np.ndarray, curvature: float) -> np.ndarray:
    """The displacement that puts the middle line on a circle."""
    radius, angle = 1 / curvature - x[1], curvature * x[0]
    return np.array([radius * np.sin(angle), 1 / curvature - radius * np.cos(angle)]) - x[:2]


grips = fem.Function(V)
held = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0]) > length / 2 - 1.01 * horizon)
problem = nl.NonlinearProblem(
    ufl.derivative(energy, u),
    u,
    bcs=[fem.dirichletbc(grips, held)],
    petsc_options={"snes_atol": 1e-9},
)
# -

# Each step starts from the last solution, moved as the grips are.

# +
figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
for step in range(1, 13):
    curvature = step / 12 * 1.95 * np.pi / length
    u.x.array[:] -= grips.x.array
    grips.interpolate(lambda x, curvature=curvature: bent(x, curvature))
    u.x.array[:] += grips.x.array
    problem.solve()
    if step in (2, 6, 12):
        places, values = plotting.gather_cells(u)
        now = places[..., :2] + values
        strains = np.linalg.norm(now[:, 2] - now[:, 0], axis=1) / np.linalg.norm(
            places[:, 2] - places[:, 0], axis=1
        )
        shown = plotting.colour(
            axis,
            np.pad(now, [(0, 0), (0, 0), (0, 1)]),
            strains[:, None] * np.ones(4),
            vmin=0.75,
            vmax=1.25,
            cmap="coolwarm",
        )
radii = np.linalg.norm(now[np.abs(places[..., 1]) < 1e-9] - (0, 1 / curvature), axis=1)
if comm.rank == 0:
    print(f"Distance from a circle, over its radius: {np.abs(curvature * radii - 1).max():.3e}")
figure.colorbar(shown, label="Stretch along the strip")
plotting.save(figure, Path("output/rubber.png"))
# -
