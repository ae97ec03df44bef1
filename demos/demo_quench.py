# # A quenched plate of alumina
#
# A hot plate, 50 × 10 mm, is dropped into water, after Jiang et al. (2012). Its temperature over
# the water's obeys
#
# $$\rho c \, \dot T = k \, \Delta T, \qquad -k \, \partial_n T = h \, T \text{ on the edges},$$
#
# and the bonds feel their stretch less $\alpha (T - T_0)$. Cracks run in from the edges, and some
# stop when their neighbours have taken the stress. The coefficient $h$ is not well known, so this
# is a picture and no test. A quarter of the plate is solved, in N, mm and s.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_nonlocal as nl

coarse = "--coarse" in sys.argv  # For a quick, rough run.
comm, horizon, quench = MPI.COMM_WORLD, 0.36, 330.0
gmsh.initialize(["gmsh", "-v", "1"])
gmsh.model.occ.addRectangle(0, 0, 0, 25, 5)
gmsh.model.occ.synchronize()
plate = nl.mesh_domain(comm, gmsh.model, None, horizon / 2.5).mesh
gmsh.finalize()

S = fem.functionspace(plate, ("Lagrange", 1))
T, dt = fem.Function(S), fem.Constant(plate, 0.0)
T.x.array[:] = quench
wet = mesh.locate_entities_boundary(plate, 1, lambda x: (x[0] > 24.99) | (x[1] > 4.99))
ds = ufl.Measure("ds", plate, subdomain_data=mesh.meshtags(plate, 1, wet, 1))(1)
capacity, conductivity, transfer = 3980 * 880e-6, 31.0, 50.0
w, q = ufl.TrialFunction(S), ufl.TestFunction(S)
flows = conductivity * ufl.dot(ufl.grad(w), ufl.grad(q)) * ufl.dx + transfer * w * q * ds
cooling = LinearProblem(
    capacity * w * q * ufl.dx + dt * flows,
    capacity * T * q * ufl.dx,
    u=T,
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-8},
    petsc_options_prefix="cooling",
)

V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
kernel = nl.RationalKernel(horizon)
a = nl.peridynamics(V, kernel, 370e3, plane="stress", poissons_ratio=0.3, boundary="local")
alumina = nl.Fracture(a, energy=0.04247, strength=180)
mirrors = [
    fem.dirichletbc(
        0.0, 2 * fem.locate_dofs_geometrical(V, lambda x, c=c: x[c] < 1e-9) + c, V.sub(c)
    )
    for c in (0, 1)
]
# Damped dynamics finds the many cracks sooner than QuasiStaticProblem does. Its own time only has
# to be long enough for waves to cross the cracks between two temperatures.
problem = nl.DynamicProblem(
    alumina, density=3.98e-9, bcs=mirrors, damping=3e6, expansion=7.5e-6 * (T - quench)
)
for dt.value in np.diff(np.linspace(0, 0.15**0.5, 151) ** 2)[: 20 if coarse else None]:
    cooling.solve()
    problem.advance(problem.time + 12 * problem.dt)
# -

# Each crack's depth, along the long edge.

# +
corners, damage = plotting.gather_cells(alumina.damage)
if comm.rank == 0:
    x, y, _ = corners[damage[:, 0] > 0.5].mean(axis=1).T
    for depth in (0.5, 2):
        places = np.sort(x[(abs(5 - y - depth) < 0.15) & (x < 20)])
        count = np.count_nonzero(np.diff(places, prepend=-1) > 0.5)
        print(f"Cracks deeper than {depth} mm, in 20 mm of an edge: {count:.1e}")
    whole = np.concatenate([corners * [i, j, 1] for i in (1, -1) for j in (1, -1)])
    figure, axis = plt.subplots(figsize=(11, 2.8), layout="constrained")
    shown = plotting.colour(axis, whole, np.tile(damage, (4, 1)), cmap="inferno_r", vmin=0)
    figure.colorbar(shown, label="damage")
    axis.set(title=f"Alumina after a quench by {quench:g} K", xlabel="mm")
    plotting.save(figure, Path("output/quench.png"))
# -
