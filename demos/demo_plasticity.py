# # A correspondence material that yields
#
# A periodic strip is sheared out of its plane by the body force $\tau_0 k \sin kx$, and is then
# released. The strain is the nonlocal gradient $\int \gamma(z) \, [w(y) - w(x)] \, z \, dy$. A
# classical law gives the stress from it at quadrature points, where the plastic strain is kept.
# In the classical solution the stress is $\tau_0 \cos kx$, whatever the law.

# +
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import plotting
import ufl
from dolfinx import fem
from scipy.integrate import cumulative_trapezoid
from ufl import dot, dx, jump

import dolfinx_nonlocal as nl

comm, k = MPI.COMM_WORLD, 2 * np.pi
strength, hardening = 0.6, 0.5  # With a shear modulus of 1.
strip = nl.create_box(comm, [(0, 0), (1, 0.05)], (80, 4), periodic=True, perturbation=0.2).mesh
V = fem.functionspace(strip, ("Lagrange", 1))
Q = fem.functionspace(strip, basix.ufl.quadrature_element("triangle", (2,), degree=2))
w, stress, load = fem.Function(V), fem.Function(Q), fem.Constant(strip, 0.0)
x, v, q = ufl.SpatialCoordinate(strip), ufl.TestFunction(V), ufl.TestFunction(Q)

kernel = nl.ConstantKernel(0.02)
dB, z = nl.BondMeasure(strip, kernel), jump(x)
strain = dot(q("-"), z) * jump(w) * dB
weights = nl.assemble_vector((q[0] + q[1]) * dx(degree=2)).array.copy()
residual = load * k * ufl.sin(k * x[0]) * v * dx - dot(stress("-"), z) * jump(v) * dB
elastic_step = nl.LinearProblem(nl.diffusion(V, kernel), residual, floating=True)


def flow(plastic: np.ndarray) -> np.ndarray:
    """Sets the stress by radial return, with kinematic hardening. Gives the new plastic strain."""
    total = (nl.assemble_vector(strain).array / weights).reshape(-1, 2)
    trial = total - (1 + hardening) * plastic
    size = np.linalg.norm(trial, axis=1, keepdims=True)
    plastic = plastic + trial * (1 - strength / np.maximum(size, strength)) / (1 + hardening)
    stress.x.array[: len(weights)] = (total - plastic).ravel()
    return plastic


# -

# Equilibrium is found by steps with the elastic stiffness.

# +
figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
places = np.linspace(0, 1, 2001)
peak = np.cos(k * places)
slip = (peak - peak.clip(-strength, strength)) / hardening
plastic = np.zeros((len(weights) // 2, 2))
for name, load.value in ("Loaded", 1.0), ("Released", 0.0):
    for _ in range(20):
        flow(plastic)
        w.x.array[:] += elastic_step.solve().x.array
    plastic = flow(plastic)
    classical = cumulative_trapezoid(float(load) * peak + slip, places, initial=0)
    corners, values = plotting.gather_cells(w)
    axis.plot(corners[..., 0].ravel(), values.ravel(), ".", label=name)
    axis.plot(places, classical, "k", linewidth=0.8)
    if comm.rank == 0:
        print(f"{name}, over the classical amplitude: {values.max() / classical.max():.3e}")
axis.set(xlabel="x", ylabel="w", title="The lines are the classical solution")
axis.legend()
plotting.save(figure, Path("output/plasticity.png"))
# -
