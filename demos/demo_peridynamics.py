# # A notched plate in tension
#
# Linear bond-based peridynamics in plane stress: with $z = y - x$ and $\hat z = z / |z|$,
#
# $$\int k(x, y) \, \kappa \, \gamma(z) \, \hat z \otimes \hat z \, [u(y) - u(x)] \, dy = 0.$$
#
# The plate is gripped and pulled at its ends, and its sides are free. The notch is not in the
# mesh: the coefficient $k$ is zero for every bond that crosses it. On a discontinuous space the
# notch can open along the cells' edges.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, io, mesh

import dolfinx_nonlocal as nl

comm, h = MPI.COMM_WORLD, 1 / 32
horizon, depth, pull, youngs_modulus = 3 * h, 0.375, 1e-3, 70e9

end = 1 + horizon
plate = mesh.create_rectangle(comm, [(-end, 0), (end, 1)], (round(2 * end / h), round(1 / h)))
cells = mesh.locate_entities(plate, 2, lambda x: abs(x[0]) < 1 + h / 2)
domain = nl.Domain(plate, mesh.meshtags(plate, 2, cells, 1))  # The grips are the collar.
V = fem.functionspace(plate, ("DG", 1, (2,)))


def intact(x, y):
    """0 if the bond crosses the notch, which runs up the line x_0 = 0, and otherwise 1."""
    if x[0] * y[0] >= 0:
        return 1.0
    height = (x[1] * y[0] - y[1] * x[0]) / (y[0] - x[0])
    return 1.0 if height > depth else 0.0


kernel = nl.RationalKernel(horizon)
a = nl.peridynamics(
    V, kernel, youngs_modulus, plane="stress", coefficient=intact, free_boundary=True
)
L = ufl.dot(fem.Constant(plate, (0.0, 0.0)), ufl.TestFunction(V)) * domain.dx
grips = nl.volume_constraint(lambda x: (pull * np.sign(x[0]), 0 * x[1]), V, domain)
uh = nl.LinearProblem(a, L, bcs=[grips]).solve()
# -

# The picture shows the plate with its displacement magnified.

# +
output = Path("output")
output.mkdir(exist_ok=True)
with io.VTKFile(comm, output / "peridynamics.pvd", "w") as file:
    file.write_function(uh)

corners, u = plotting.gather_cells(uh)
mouth = np.linalg.norm(corners, axis=2) < h / 2
if comm.rank == 0:
    print(f"Opening of the notch: {np.ptp(u[mouth, 0]):.4e}")
corners[..., :2] += 60 * u
figure, axis = plt.subplots(figsize=(9, 4.2), layout="constrained")
figure.colorbar(plotting.colour(axis, corners, u[..., 0], cmap="coolwarm"), label="$u_x$")
axis.set_title("A notched plate in tension, displacement × 60")
plotting.save(figure, output / "peridynamics.png")
# -
