# # From an Abaqus deck to the load at which a part breaks
#
# `beam.inp` is a notched concrete beam in N and mm. It has the set of cells `middle`, where it may
# break, the surface `pad`, on which it is pressed, and the two nodes `supports`.
#
# Both supports are pins, on the beam's upper edge. On its lower edge they would hold the cracked
# halves up as an arch, and the load would have no peak. A point force has no finite stress, so the
# run warns that the strength is passed outside the zone.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl

domain = nl.read_domain(MPI.COMM_WORLD, Path(__file__).with_name("beam.inp"))
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
a = nl.peridynamics(
    V,
    nl.RationalKernel(3.0),
    37e3,
    plane="stress",
    poissons_ratio=0.21,
    boundary="local",
    zone=domain.members("middle").cells,
)
concrete = nl.Fracture(a, energy=0.09, strength=3.9)
pressure = fem.Constant(domain.mesh, 0.0)
L = -pressure * ufl.TestFunction(V)[1] * domain.ds(domain.groups["pad"])
supports = fem.locate_dofs_topological(V, 0, domain.members("supports").vertices)
problem = nl.QuasiStaticProblem(concrete, L, bcs=[fem.dirichletbc(np.zeros(2), supports, V)])
peak = max(problem.trace(pressure))
# -

# The pad is 5 mm long, and the beam 50 mm thick.

# +
if MPI.COMM_WORLD.rank == 0:
    print(domain)
    print(f"Largest force, in N: {peak * 5 * 50:.3e}")
figure, axes = plt.subplots(figsize=(10, 3), layout="constrained")
cells = plotting.gather_cells(concrete.damage)
figure.colorbar(plotting.colour(axes, *cells, cmap="inferno_r", vmin=0), label="damage")
plotting.save(figure, Path("output/deck.png"))
# -
