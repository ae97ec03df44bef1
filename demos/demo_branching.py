# # A crack that branches in glass
#
# A notched plate of soda-lime glass is suddenly pulled at its long edges:
#
# $$\rho \, \ddot u(x) = \int_\text{intact} 2 \kappa \, \gamma(z) \, e \, (z + \eta) \, dz,
# \qquad \eta = u(x + z) - u(x), \quad e = \frac{|z + \eta|^2 - |z|^2}{2 |z|^2}.$$
#
# A bond breaks for good at the stretch that makes a crack cost $G = 3.8$ J/m². Nothing else tells
# the crack where to go. The parameters are those of CabanaPD's and PDMATLAB2D's examples.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, io, mesh

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, horizon, output = MPI.COMM_WORLD, 2.5e-3 if coarse else 1e-3, Path("output")
domain = nl.mesh_domain(comm, Path(__file__).with_name("glass.geo"), None, horizon / 3)
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
a = nl.peridynamics(V, nl.RationalKernel(horizon), 72e9, plane="stress", boundary="cut")
edges = mesh.locate_entities(domain.mesh, 2, lambda x: abs(x[1]) > 0.02 - horizon)
glass = nl.Fracture(a, energy=3.8, unbreakable=edges)
pull = 2e6 * ufl.dot(ufl.FacetNormal(domain.mesh), ufl.TestFunction(V))
problem = nl.DynamicProblem(glass, pull * domain.ds(domain.groups["pulled"]), density=2440)

output.mkdir(exist_ok=True)
x, branching = glass.damage.function_space.tabulate_dof_coordinates(), None
with io.XDMFFile(comm, output / "branching.xdmf", "w") as file:
    file.write_mesh(domain.mesh)
    for t in np.linspace(0, 43e-6, 44):
        problem.advance(t)
        file.write_function(glass.damage, t)
        crack = np.concatenate(comm.allgather(x[glass.damage.x.array > 0.3]))
        front = crack[crack[:, 0] > crack[:, 0].max(initial=0) - horizon]
        if branching is None and len(front) and np.ptp(front[:, 1]) > 1.5 * horizon:
            branching = front[:, 0].min(), t
# -

# The crack has branched once its front is wider than one crack can be.

# +
energies = problem.energies()
if comm.rank == 0 and branching:
    print(f"It branches at x, in mm: {1e3 * branching[0]:.2e}")
    print(f"After this time, in µs: {1e6 * branching[1]:.2e}")
    print(f"Energy over the work done: {sum(energies[:3]) / energies.work:.4e}")
figure, axis = plt.subplots(figsize=(9, 3.6), layout="constrained")
corners, damage = plotting.gather_cells(glass.damage)
figure.colorbar(
    plotting.colour(axis, 1e3 * corners, damage, cmap="inferno_r", vmin=0), label="damage"
)
axis.plot([0, 50], [0, 0], "k", linewidth=1)
axis.set(title="Glass after 43 µs", xlabel="mm")
plotting.save(figure, output / "branching.png")
# -
