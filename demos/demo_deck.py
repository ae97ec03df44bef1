# # From an Abaqus deck to the load at which a part breaks
#
# `beam.inp` is a notched concrete beam in N and mm. It has the surface `pad`, on which it is
# pressed, and the nodes `pin` and `roller`. Only the mesh and those sets are read from the deck.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import plotting
import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl


def bending(domain: nl.Domain, V: fem.FunctionSpace, force: fem.Constant) -> dict:
    pressure = force / (5 * 50)  # The pad is 5 mm long, and the beam 50 mm thick.
    L = -pressure * ufl.TestFunction(V)[1] * domain.ds(domain.groups["pad"])
    bcs = [domain.dirichletbc(0, "pin", V), domain.dirichletbc(0, "roller", V.sub(1))]
    return {"L": L, "bcs": bcs}


domain = nl.read_domain(MPI.COMM_WORLD, Path(__file__).with_name("beam.inp"))
concrete = {"youngs_modulus": 37e3, "poissons_ratio": 0.21, "strength": 3.9, "energy": 0.065}
failure = nl.failure_load(domain, bending, plane="stress", until=0.3, **concrete)
# -

# The picture shows the crack when the force has fallen to 30% of its peak.

# +
if MPI.COMM_WORLD.rank == 0:
    print(domain, failure, sep="\n")
    print(f"Largest force, in N: {failure.load:.3e}")
figure, axes = plt.subplots(figsize=(10, 3), layout="constrained")
cells = plotting.gather_cells(failure.fracture.damage)
figure.colorbar(plotting.colour(axes, *cells, cmap="inferno_r", vmin=0), label="damage")
plotting.save(figure, Path("output/deck.png"))
# -
