# # A part from its mesh file
#
# A steel lug in plane stress, as a linear peridynamic solid with $\nu = 0.3$:
#
# $$a(u, v) = \int_\text{load} t \cdot v \, ds \quad \text{for all } v,
# \qquad u = 0 \text{ on the wall}.$$
#
# With `boundary="local"` it needs no collar and has no soft skin, so the constraint and the load
# are written as for any FEniCS problem. The classical solution on the same mesh is beside it.

# +
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, io
from dolfinx.fem import petsc

import dolfinx_nonlocal as nl

comm, output = MPI.COMM_WORLD, Path("output")
horizon, youngs_modulus, ratio = 2e-3, 210e9, 0.3
if comm.rank == 0:  # Stands in for your own mesher.
    output.mkdir(exist_ok=True)
    gmsh.initialize(["gmsh", "-v", "1"])
    gmsh.open(str(Path(__file__).with_name("lug.geo")))
    gmsh.model.mesh.generate(2)
    gmsh.write(str(output / "lug.msh"))
    gmsh.finalize()

domain = nl.read_domain(comm, output / "lug.msh")
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
kernel = nl.RationalKernel(horizon)
a = nl.peridynamics(
    V, kernel, youngs_modulus, plane="stress", poissons_ratio=ratio, boundary="local"
)
L = -5e6 * v[1] * domain.ds(domain.groups["load"])
dofs = fem.locate_dofs_topological(V, 1, domain.facet_tags.find(domain.groups["wall"]))
wall = fem.dirichletbc(np.zeros(2), dofs, V)
problem = nl.LinearProblem(a, L, bcs=[wall])
uh = problem.solve()
stress, force = a.flux(uh), problem.reaction(wall)

with io.XDMFFile(comm, output / "part.xdmf", "w") as file:
    file.write_mesh(domain.mesh)
    file.write_function(uh)
    file.write_function(stress)
# -

# The classical problem, with Hooke's law.

# +
strain = ufl.sym(ufl.grad(u))
hooke = (
    youngs_modulus / (1 + ratio) * (strain + ratio / (1 - ratio) * ufl.tr(strain) * ufl.Identity(2))
)
direct = {"ksp_type": "preonly", "pc_type": "lu"}
classical = petsc.LinearProblem(
    ufl.inner(hooke, ufl.grad(v)) * ufl.dx,
    L,
    bcs=[wall],
    petsc_options=direct,
    petsc_options_prefix="c",
).solve()

tips = [comm.allreduce(-w.x.array.min(), MPI.MAX) for w in (uh, classical)]
if comm.rank == 0:
    print(f"Deflection over the classical one: {tips[0] / tips[1]:.4e}")
    print(f"The wall's force on each metre of thickness is {force.round()} N.")
classical_stress = fem.Function(stress.function_space)
points = stress.function_space.element.interpolation_points
classical_stress.interpolate(fem.Expression(ufl.replace(hooke, {u: classical}), points))
figure, axes = plt.subplots(2, 1, figsize=(8, 5.4), sharex=True, layout="constrained")
for axis, field, title in zip(
    axes, (stress, classical_stress), ("Peridynamic, δ = 2 mm", "Classical"), strict=True
):
    corners, s = plotting.gather_cells(field)
    xx, yy, xy = s[..., 0, 0], s[..., 1, 1], s[..., 0, 1]
    mises = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)
    shown = plotting.colour(axis, 1e3 * corners, mises / 1e6, vmin=0, vmax=100, cmap="turbo")
    axis.set(title=title, ylabel="mm")
figure.colorbar(shown, ax=axes, label="von Mises stress, MPa", extend="max")
plotting.save(figure, output / "part.png")
# -
