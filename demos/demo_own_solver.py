# # Your own solver loop
#
# Newton's method for a nonlinear problem, built on `assemble_matrix` and `apply_lifting`:
#
# $$D(u, v) + \int_\Omega u^3 v = \int_\Omega b v \quad \text{for all } v, \qquad
#   u = g \text{ on the collar}.$$
#
# For $u = x^2 y + y^2$ the nonlocal Laplacian is $2 (y + 1)$ at any horizon, which gives $b$.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import plotting
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_nonlocal as nl

comm, horizon = MPI.COMM_WORLD, 0.1
domain = nl.create_box(comm, [(0, 0), (2, 2)], 60, horizon)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
x, y = ufl.SpatialCoordinate(domain.mesh)
exact = x**2 * y + y**2
bcs = [nl.volume_constraint(exact, V, domain)]

uh = fem.Function(V)
D = nl.diffusion(V, nl.ConstantKernel(horizon))
local = (uh**3 - exact**3 + 2 * (y + 1)) * ufl.TestFunction(V) * domain.dx
jacobian = D + ufl.derivative(local, uh)
K, local_residual = nl.assemble_matrix(D), fem.form(local)

solver = PETSc.KSP().create(comm)
solver.setType("cg")
solver.getPC().setType("jacobi")
solver.setTolerances(rtol=1e-10)
solver.setErrorIfNotConverged(True)
# -

# Each step solves $J \, s = F(u)$ with $s = u - g$ on the collar, and subtracts $s$ from $u$.
# The nonlocal part of $J$ is integrated only once.

# +
u, step, sizes = uh.x.petsc_vec, K.createVecRight(), []
while not sizes or sizes[-1] > 1e-9:
    if len(sizes) == 30:
        raise RuntimeError("Newton's method did not converge.")
    F = petsc.assemble_vector(local_residual)
    nl.apply_lifting(F, jacobian, bcs, x0=u, alpha=-1.0)
    F.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    K.multAdd(u, F, F)
    petsc.set_bc(F, bcs, x0=u, alpha=-1.0)

    solver.setOperators(nl.assemble_matrix(jacobian, bcs))
    solver.solve(F, step)
    u.axpy(-1.0, step)
    uh.x.scatter_forward()
    sizes.append(step.norm())

error = nl.error_norm(uh, exact, domain)
if comm.rank == 0:
    print(f"L2 error after {len(sizes)} Newton steps: {error:.4e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.semilogy(range(1, len(sizes) + 1), sizes, "o-")
left.set(xlabel="Newton step", ylabel="size of the step")
figure.colorbar(plotting.colour(right, *plotting.gather_cells(uh)), label="u")
plotting.save(figure, Path("output/own_solver.png"))
# -
