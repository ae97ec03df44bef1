# # Topology optimisation with an average as its filter
#
# The stiffest cantilever that 40% of a rectangle's material can make. Its modulus is
# $\tilde\rho^3$, where
#
# $$\tilde\rho(x) = \frac{\int \gamma(y - x) \, \rho(y) \, dy}{\int \gamma(y - x) \, dy}$$
#
# keeps the design $\rho$ from forming checkerboards. The adjoint of the average carries the
# derivatives of the compliance and the volume from $\tilde\rho$ back to $\rho$.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy.optimize import brentq

import dolfinx_nonlocal as nl

comm, fraction = MPI.COMM_WORLD, 0.4
coarse = "--coarse" in sys.argv  # For a quick, rough run.
beam = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (100, 50), mesh.CellType.quadrilateral)
V, Q = fem.functionspace(beam, ("Lagrange", 1, (2,))), fem.functionspace(beam, ("DG", 0))
average = nl.Average(Q, nl.RadialKernel(0.05, lambda r: 1 - r))
design, density, slope, one = (fem.Function(Q) for _ in range(4))
design.x.array[:], one.x.array[:] = fraction, 1


def energy(u, v):
    """In plane stress, with a unit modulus and ν = 0.3."""
    return ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) / 1.3 + 0.3 / 0.91 * ufl.div(u) * ufl.div(v)


u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(beam)
L = -ufl.conditional(ufl.And(x[0] > 1.99, abs(x[1] - 0.5) < 0.06), 1, 0) * v[1] * ufl.ds
wall = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
elasticity = petsc.LinearProblem(
    (1e-6 + density**3) * energy(u, v) * ufl.dx,
    L,
    bcs=[wall],
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    petsc_options_prefix="beam",
)
uh, owned = elasticity.u, Q.dofmap.index_map.size_local
gain = fem.Expression(3 * density**2 * energy(uh, uh), Q.element.interpolation_points)
compliance, cost, history = fem.form(ufl.action(L, uh)), average.adjoint(one).x.array, []
# -

# Each update is the optimality criterion's, with the price of material that keeps the volume.


# +
def updated(worth: np.ndarray, price: float) -> np.ndarray:
    rho = design.x.array
    return np.clip(rho * np.sqrt(worth / price), np.maximum(rho - 0.2, 0), np.minimum(rho + 0.2, 1))


def excess(logarithm: float, worth: np.ndarray) -> float:
    return comm.allreduce((cost * (updated(worth, np.exp(logarithm)) - fraction))[:owned].sum())


for _ in range(5 if coarse else 50):
    density.x.array[:] = average(design).x.array
    elasticity.solve()
    history.append(comm.allreduce(fem.assemble_scalar(compliance)))
    slope.interpolate(gain)
    worth = np.maximum(average.adjoint(slope).x.array, 0) / cost
    design.x.array[:] = updated(worth, np.exp(brentq(excess, -30, 30, (worth,))))

if comm.rank == 0:
    print(f"Compliance over that of the even design: {history[-1] / history[0]:.3e}")
figure, axis = plt.subplots(figsize=(8, 3.6), layout="constrained")
shown = plotting.colour(axis, *plotting.gather_cells(density), cmap="Greys", vmin=0, vmax=1)
figure.colorbar(shown, label="density")
axis.set_title("The stiffest cantilever with 40% of the material")
plotting.save(figure, Path("output/topology.png"))
# -
