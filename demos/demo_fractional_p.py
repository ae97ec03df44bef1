# # The fractional p-Laplacian
#
# With u = 0 outside (-1, 1), u makes
#
# $$\frac{c}{p} \iint \frac{|u(y) - u(x)|^p}{|y - x|^{1 + sp}} \,dy\,dx - \int u \,dx$$
#
# least. The kernel stands in the integrand, as it does on paper. For p = 2 that is
# $(-\Delta)^s u = 1$, whose solution is $(1 - x^2)^s / \Gamma(1 + 2s)$.

# +
import math
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl

comm, s = MPI.COMM_WORLD, 0.6
bar = mesh.create_interval(comm, 60, [-1, 1])
bar.geometry.x[:, 0] = np.sin(np.pi / 2 * bar.geometry.x[:, 0])  # Finer where u is steep.
V = fem.functionspace(bar, ("Lagrange", 1))
u, p = fem.Function(V), fem.Constant(bar, 2.0)

dB = nl.BondMeasure(bar, boundary="zero")  # dy dx, over all pairs with an end in the bar.
distance = abs(ufl.jump(ufl.SpatialCoordinate(bar)[0]))
c = nl.FractionalKernel(math.inf, s)([[1.0]])[0]
change = ufl.jump(u) ** 2 + 1e-24  # The derivative of a power needs a positive base.
energy = c / p * change ** (p / 2) / distance ** (1 + s * p) * dB - u * ufl.dx
problem = nl.NonlinearProblem(ufl.derivative(energy, u), u)
# -

# Each power starts from the solution for the one before. As p grows, u nears a multiple of the
# distance from the boundary to the power s, which has a corner in the middle.

# +
figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
for p.value in (2, 3, 5, 8):
    x, values = plotting.line(problem.solve())
    axis.plot(x, values, label=f"p = {float(p):g}")
    if p.value == 2:
        exact = (1 - x**2) ** s / math.gamma(1 + 2 * s)
        axis.plot(x[::8], exact[::8], "k.", label="The closed form")
        if comm.rank == 0:
            print(f"Largest value over the closed form's: {values.max() / exact.max():.4e}")
axis.set(xlabel="x", ylabel="u", title=f"s = {s}")
axis.legend()
plotting.save(figure, Path("output/fractional_p.png"))
# -
