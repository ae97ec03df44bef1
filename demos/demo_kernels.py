# # Kernels and horizons
#
# The problem $-2 \int \gamma(y - x) \, [u(y) - u(x)] \, dy = 1$ on $(0, 1)$, with $u = 0$ on the
# collar, for several kernels $\gamma$. Each is normalised, so its solution tends to the local
# one, $x (1 - x) / 2$, as the horizon $\delta$ shrinks.
#
# Unless the kernel is strongly singular, the solution jumps at the boundary. A discontinuous
# space follows that jump with no penalty terms.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem

import dolfinx_nonlocal as nl

kernels = {
    "constant": ("DG", nl.ConstantKernel),
    "rational": ("DG", nl.RationalKernel),
    "Gaussian, width δ/3": ("DG", lambda horizon: nl.GaussianKernel(horizon, horizon / 3)),
    "cone, 1 - r/δ": ("DG", lambda horizon: nl.RadialKernel(horizon, lambda r: 1 - r)),
    "fractional, s = 0.25": ("DG", lambda horizon: nl.FractionalKernel(horizon, 0.25)),
    "fractional, s = 0.75": ("Lagrange", lambda horizon: nl.FractionalKernel(horizon, 0.75)),
}

figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")
for axis, (name, (family, make_kernel)) in zip(axes.flat, kernels.items(), strict=True):
    for horizon in (0.2, 0.1, 0.025):
        domain = nl.create_box(MPI.COMM_WORLD, [0, 1], 160, horizon)
        V = fem.functionspace(domain.mesh, (family, 1))
        a = nl.diffusion(V, make_kernel(horizon), quadrature=nl.Quadrature(outer="exact"))
        L = ufl.TestFunction(V) * domain.dx
        uh = nl.LinearProblem(a, L, bcs=[nl.volume_constraint(0.0, V, domain)]).solve()
        axis.plot(*plotting.line(uh), label=f"δ = {horizon}")
    area = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(uh * domain.dx)))
    if MPI.COMM_WORLD.rank == 0:
        print(f"∫u over the local 1/12, with δ = {horizon} and the kernel {name}: {12 * area:.4e}")
    x = np.linspace(0, 1)
    axis.plot(x, x * (1 - x) / 2, "k--", label="local")
    axis.set_title(f"{name} ({family})")
axes[0, 0].legend(loc="lower center")
figure.supxlabel("x")
figure.supylabel("u")
plotting.save(figure, Path("output/kernels.png"))
# -
