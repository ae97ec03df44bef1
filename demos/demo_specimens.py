# # Standard specimens beside their experiments
#
# `specimens.py` builds each from its drawing and its material's numbers, in N and mm. This script
# follows one of them through its peak, and draws the load curve and the crack.
#
# - `beam` is twice as deep as that of demo_beam.py, and has the fracture energy that was chosen for
#   that one. Grégoire, Rojas-Solano and Pijaudier-Cabot (2013) measured a peak of 4496 N.
# - `panel` is Winkler's (2001) L of concrete. It bore 7219 N, and its crack rose by about 25 mm.
#   The run warns that the strength is passed outside the zone. That is on the inner edge of the
#   leg, where the real panel did not break.
# - `disc` is a brittle half disc of PMMA, after Ayatollahi, Aliha and Hassani (2006). Its crack ran
#   from (7.3, 13.1) to (-0.4, 50).

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import specimens

parser = argparse.ArgumentParser(description="A standard specimen beside its experiment.")
parser.add_argument("name", nargs="?", default="panel", choices=["beam", "panel", "disc"])
name = parser.parse_args().name
comm = MPI.COMM_WORLD
specimen = {
    "beam": lambda: specimens.beam(depth=100, notch=0.2, horizon=6, energy=0.065),
    "panel": lambda: specimens.l_panel(horizon=15),
    "disc": lambda: specimens.half_disc(horizon=3),
}[name]()
problem, fracture, force = specimen


def deflection() -> float:
    """The largest vertical displacement, which is that under the load."""
    return comm.allreduce(np.abs(problem.u.x.array[1::2]).max(initial=0), MPI.MAX)


curve = np.array([(0, 0), *((deflection(), load) for load in problem.trace(force, until=0.1))])
# -

# The computed values, and the measured ones in the picture.

# +
x, y, _ = specimen.crack().T
results = {"Largest force, in N": curve[:, 1].max()}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(*curve.T, ".-", label="computed")
cells = plotting.gather_cells(fracture.damage)
figure.colorbar(plotting.colour(right, *cells, cmap="inferno_r", vmin=0), label="damage")
if name == "disc":
    ends_x, ends_y = (7.3, -0.4), (13.1, 50)
    distances = abs(x - np.interp(y, ends_y, ends_x))[y > 15]
    results["The crack's mean distance from the measured chord, in mm"] = distances.mean()
    results["The height that it reaches, in mm"] = y.max()
    right.plot(ends_x, ends_y, "c--", label="chord of the measured path")
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1))
else:
    left.axhline({"beam": 4496, "panel": 7219}[name], color="0.5", label="measured peak")
if name == "panel":
    results["The crack's rise, in mm"] = y[(x > 100) & (x < 150)].mean() - 250
left.set(xlabel="deflection, mm", ylabel="force, N", ylim=(0, 1.15 * curve[:, 1].max()))
left.legend()
right.set(xlabel="mm")
if comm.rank == 0:
    for label, value in results.items():
        print(f"{label}: {value:.3e}")
plotting.save(figure, Path(f"output/specimens_{name}.png"))
# -
