"""Draws boundaries.png. Run it from the repository's root."""

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_nonlocal as nl

centre, slit = np.array([0.0, -0.55]), (0.35, 0.5)
ends = centre + nl.ball_rule(nl.ConstantKernel(1.0), 2, 4)[0]
inside = (ends[:, 1] < 0) & ((ends[:, 0] < slit[0]) | (ends[:, 0] > slit[1]))
visible = inside & (ends[:, 0] < slit[0])

figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
for axis, name in zip(axes, ["None", '"cut"', '"local"'], strict=True):
    for left, right in [(-1.2, slit[0]), (slit[1], 1.2)]:
        axis.fill_between([left, right], -1.7, 0, facecolor="0.92", edgecolor="k")
    kept = inside if name == "None" else visible
    for end in ends[kept]:
        (bond,) = axis.plot(*np.transpose([centre, end]), ".-", color="C0", linewidth=0.6)
    for end in ends[~kept] if name == '"local"' else ():
        (local,) = axis.plot(*np.transpose([centre, centre + (end - centre) / 4]), color="C3")
    (lost,) = axis.plot(*ends[~kept].T, "x", color="C1", markersize=4)
    axis.set(title=f"boundary={name}", aspect="equal")
    axis.set_axis_off()
labels = ["bond", "lost", "acts through the gradient"]
figure.legend([bond, lost, local], labels, loc="outside lower center", ncols=3, frameon=False)
figure.savefig("docs/images/boundaries.png", dpi=90)
