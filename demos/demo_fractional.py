# # Fractional against classical diffusion
#
# On a plate with holes, with $u = 0$ everywhere outside it,
#
# $$(-\Delta)^s u = 1.$$
#
# For s = 1 that is Poisson's equation. For s < 1 every point feels every other, and u rises from
# the boundary as the distance to the power s. No matrix is formed, and there is no collar.

# +
import math
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import plotting
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_nonlocal as nl

comm = MPI.COMM_WORLD
plate = nl.mesh_domain(comm, Path(__file__).with_name("plate_with_holes.geo"), None, 0.015).mesh
V = fem.functionspace(plate, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

solutions = {}
for s in (0.25, 0.5, 0.75):
    a = nl.diffusion(V, nl.FractionalKernel(math.inf, s), boundary="zero")
    solutions[s] = nl.LinearProblem(a, v * ufl.dx).solve()

rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(plate.topology))
solutions[1] = LinearProblem(
    ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    v * ufl.dx,
    bcs=[fem.dirichletbc(0.0, rim, V)],
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10},
    petsc_options_prefix="classical",
).solve()
# -

# The smaller s is, the flatter u is inside, and the steeper at the boundary.

# +
figure, axes = plt.subplots(2, 2, figsize=(11, 5), layout="constrained")
for axis, (s, uh) in zip(axes.flat, solutions.items(), strict=True):
    corners, values = plotting.gather_cells(uh)
    if comm.rank == 0:
        print(f"Mean over largest value, s = {s:g}: {values.mean() / values.max():.3e}")
    figure.colorbar(plotting.colour(axis, corners, values, vmin=0))
    axis.set(title=f"s = {s:g}" + ", classical" * (s == 1))
plotting.save(figure, Path("output/fractional.png"))
# -
