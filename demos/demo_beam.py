# # The load at which a concrete beam breaks
#
# A beam 50 mm deep, notched to half of that, is bent at three points (`specimens.beam`). Its bonds
# soften, so that a crack which has opened by $w$ carries the traction
#
# $$t = \sigma \exp(-\sigma w / G).$$
#
# The modulus, Poisson's ratio and the strength σ = 3.9 MPa were measured. The fracture energy
# G = 0.065 N/mm was chosen to fit the measured peak.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import plotting
import specimens

comm = MPI.COMM_WORLD
problem, concrete, force = specimens.beam(depth=50, notch=0.5, horizon=3, energy=0.065)
x, y, _ = problem.u.function_space.tabulate_dof_coordinates().T
lips = [(y < 1e-6) & (side * x > 0) & (side * x < 0.01) for side in (-1, 1)]


def opening() -> float:
    """That of the notch's mouth."""
    along = problem.u.x.array[::2]
    left, right = (comm.allreduce(along[lip].max(initial=-np.inf), MPI.MAX) for lip in lips)
    return right - left


curve = np.array([(0, 0), *((opening(), load) for load in problem.trace(force))])
# -

# The curve, over the envelope of the tests.

# +
if comm.rank == 0:
    print(f"Largest force, in N: {curve[:, 1].max():.3e}")
measured = np.loadtxt(Path(__file__).with_name("half_notched_beam.csv"), delimiter=",", skiprows=3)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.fill_between(*measured.T, color="0.85", label="measured")
left.plot(*curve.T, ".-", label="computed, with G chosen to fit the peak")
left.set(xlabel="opening of the notch's mouth, mm", ylabel="force, N", xlim=(0, measured[-1, 0]))
left.legend()
cells = plotting.gather_cells(concrete.damage)
figure.colorbar(plotting.colour(right, *cells, cmap="inferno_r", vmin=0), label="damage")
right.set(xlabel="mm", xlim=(-30, 30))
plotting.save(figure, Path("output/beam.png"))
# -
