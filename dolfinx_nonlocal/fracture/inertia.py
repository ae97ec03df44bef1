"""The lumped mass, the stable step, and the update of an explicit run."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from ..forms.operators import require_cellwise
from ..forms.sums import is_scalar, scalar_value
from ..runtime.compiler import compiled
from ..runtime.parallel import anywhere
from ..search.cells import Geometry, determinants
from .fracture import Solid

_ITERATIONS = 20


def lumped_mass(V: fem.FunctionSpace, geometry: Geometry, density: Any) -> np.ndarray:
    """∫ ρ φ over the body, for each owned dof."""
    if isinstance(density, fem.Function):
        require_cellwise(density, V, "The density")
        values = density.x.array[density.function_space.dofmap.list[geometry.cells, 0]]
    elif is_scalar(density):
        values = np.array([scalar_value(density)])
    else:
        raise TypeError(
            f"density must be a number, a Constant or a ('DG', 0) Function, not {density!r}."
        )
    if anywhere(V.mesh.comm, not ((values > 0) & (values < np.inf)).all()):
        raise ValueError("The density must be positive and finite in every cell of the body.")
    cell = geometry.cell
    points, weights = basix.make_quadrature(cell.type, 1 if cell.is_simplex else 3)
    table, corners = cell.tabulate(points), geometry.nodes[geometry.vertices].T.copy()
    shares = np.abs(determinants(table[1:], corners).T) * weights * values[:, None] @ table[0]
    mass = la.vector(V.dofmap.index_map)
    mass.array[:] = np.bincount(
        V.dofmap.list[geometry.cells].ravel(), shares.ravel(), len(mass.array)
    )
    mass.scatter_reverse(la.InsertMode.add)
    return mass.array[: V.dofmap.index_map.size_local].repeat(V.dofmap.index_map_bs)


def highest_frequency(solid: Solid, inverse_mass: np.ndarray, keys: np.ndarray) -> float:
    """The largest angular frequency of small vibrations, by Lanczos' method.

    The nodes' keys seed it, so that it does not depend on the partition.
    """
    comm, scale = solid.function_space.mesh.comm, np.sqrt(inverse_mass)
    primes = np.array([1009, 1013, 1019])[: solid.function_space.dofmap.index_map_bs]
    q = (keys[:, None] % primes / primes - 0.5).ravel() * (scale > 0)
    before, T = np.zeros(len(q)), np.zeros((_ITERATIONS + 1,) * 2)
    norm = np.sqrt(comm.allreduce(q @ q))
    for k in range(_ITERATIONS):
        if norm == 0 or (k > 0 and norm < 1e-8 * T[k - 1, k - 1]):
            break
        q /= norm
        w = -scale * solid.forces(scale * q, is_linear=True)
        T[k, k], T[k, k - 1] = comm.allreduce(q @ w), norm * (k > 0)
        before, q = q, w - T[k, k] * q - T[k, k - 1] * before
        norm = np.sqrt(comm.allreduce(q @ q))
    return float(np.sqrt(np.linalg.eigvalsh(T)[-1]))


@compiled
def drift(dt: float, acceleration: np.ndarray, v: np.ndarray, u: np.ndarray) -> None:
    """The first half of a velocity Verlet step."""
    for i in range(len(u)):
        v[i] += dt / 2 * acceleration[i]
        u[i] += dt * v[i]


@compiled
def kick(
    dt: float,
    inverse_mass: np.ndarray,
    internal: np.ndarray,
    loads: np.ndarray,
    acceleration: np.ndarray,
    v: np.ndarray,
) -> None:
    """The second half, which finds the new acceleration."""
    for i in range(len(v)):
        acceleration[i] = inverse_mass[i] * (internal[i] + loads[i])
        v[i] += dt / 2 * acceleration[i]
