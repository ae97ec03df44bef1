# # A nonlocal patch inside a local body
#
# Heat flows from left to right through a plate with a hole. Around the hole the diffusion is
# nonlocal, and elsewhere it is classical:
#
# $$D_\text{patch}(u, v) + \int_\text{rest} \nabla u \cdot \nabla v = 0 \quad \text{for all } v.$$
#
# `cells=` makes the patch a body of its own, and `boundary="local"` joins it to the rest along
# their common facets, with no overlap and no ghost flux.

# +
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl

comm, horizon = MPI.COMM_WORLD, 0.12
gmsh.initialize(["gmsh", "-v", "1"])
occ = gmsh.model.occ
plate, patch, hole = (
    (2, occ.addRectangle(-1, -0.6, 0, 2, 1.2)),
    (2, occ.addDisk(0, 0, 0, 0.5, 0.5)),
    (2, occ.addDisk(0, 0, 0, 0.1, 0.1)),
)
occ.cut([plate], [patch], removeTool=False)
occ.cut([patch], [hole])
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [patch[1]], name="patch")
gmsh.model.addPhysicalGroup(2, [plate[1]], name="rest")
domain = nl.mesh_domain(comm, gmsh.model, None, 0.02)
gmsh.finalize()

V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
cells, local = domain.cell_tags.find(domain.groups["patch"]), ufl.dot(ufl.grad(u), ufl.grad(v))
in_patch = nl.diffusion(V, nl.ConstantKernel(horizon), boundary="local", cells=cells)
a = in_patch + local * domain.dx(domain.groups["rest"])

sides = [
    fem.locate_dofs_geometrical(V, lambda x, end=end: np.isclose(x[0], end)) for end in (-1, 1)
]
bcs = [fem.dirichletbc(value, dofs, V) for value, dofs in zip((1.0, 0.0), sides, strict=True)]
no_source = fem.Constant(domain.mesh, 0.0) * v * ufl.dx
problem = nl.LinearProblem(a, no_source, bcs=bcs)
uh, flow = problem.solve(), problem.reaction(bcs[0])
if comm.rank == 0:
    print(f"Heat flow: {flow:.4e}")
# -

# The patch's edge leaves no trace in the solution. It differs from the classical one near the hole.

# +
classical = nl.LinearProblem(0 * in_patch + local * ufl.dx, no_source, bcs=bcs).solve()
(corners, values), (_, others) = plotting.gather_cells(uh), plotting.gather_cells(classical)
figure, axes = plt.subplots(1, 2, figsize=(12, 3.4), sharey=True, layout="constrained")
most = np.abs(values - others).max()
figure.colorbar(plotting.colour(axes[0], corners, values))
figure.colorbar(
    plotting.colour(axes[1], corners, values - others, cmap="coolwarm", vmin=-most, vmax=most)
)
for axis, title in zip(
    axes, ("u, nonlocal within the circle", "u minus the classical solution"), strict=True
):
    axis.add_patch(plt.Circle((0, 0), 0.5, fill=False, linestyle="--"))
    axis.set_title(title)
plotting.save(figure, Path("output/coupling.png"))
# -
