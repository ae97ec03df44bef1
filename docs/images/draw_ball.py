"""Draws ball.png. Run it from the repository's root."""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_nonlocal as nl

horizon = 0.25
domain = nl.create_box(MPI.COMM_SELF, [(0, 0), (1.25, 0.5)], (10, 4), horizon, perturbation=0.2)
x, cells = domain.mesh.geometry.x, domain.mesh.geometry.dofmaps[0]
offsets, _ = nl.ball_rule(nl.ConstantKernel(horizon), 2, 4)

figure, axis = plt.subplots(figsize=(7.5, 4.8), layout="constrained")
tags = domain.cell_tags.values
axis.tripcolor(x[:, 0], x[:, 1], cells, tags, cmap="Greys", vmin=1, vmax=7, edgecolors="darkgrey")
for centre in np.array([(0.8, 0.27), (-0.14, 0.2)]):
    points = centre + offsets
    kept = points[:, 0] > -horizon
    axis.add_patch(plt.Circle(centre, horizon, fill=False, color="C0"))
    (outer,) = axis.plot(*centre, "o", color="C3")
    (inner,) = axis.plot(*points[kept].T, ".", color="C0")
    (dropped,) = axis.plot(*points[~kept].T, "x", color="C1")
axis.text(0.3, 0.22, "Ω", fontsize=18)
axis.text(0.3, 0.6, "collar", fontsize=14)
labels = ["outer point", "inner point", "outside the mesh: dropped"]
figure.legend([outer, inner, dropped], labels, loc="outside lower center", ncols=3, frameon=False)
axis.set_aspect("equal")
axis.set_axis_off()
figure.savefig("docs/images/ball.png", dpi=90)
