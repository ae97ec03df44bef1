"""The lumped mass, and the longest stable step."""

import math
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...forms.operators import require_cellwise
from ...forms.scalars import is_scalar, scalar_value
from ...runtime.aliases import Field
from ...runtime.entities import cell_values, node_sums
from ...runtime.parallel import anywhere
from ...search.cells import CellRule, Geometry
from ..forces import Force, Motion

_ITERATIONS = 20


def lumped_mass(V: fem.FunctionSpace, geometry: Geometry, density: Field) -> np.ndarray:
    """∫ ρ φ over the body, for each owned dof."""
    if isinstance(density, fem.Function):
        require_cellwise(density, V, "The density")
        values = cell_values(density, geometry.cells)
    elif is_scalar(density):
        values = np.array([scalar_value(density)])
    else:
        raise TypeError(
            f"density must be a number, a Constant or a ('DG', 0) Function, not {density!r}."
        )
    if anywhere(V.mesh.comm, not ((values > 0) & (values < np.inf)).all()):
        raise ValueError("The density must be positive and finite in every cell of the body.")
    rule = CellRule(geometry.cell)
    shares = rule.volumes(geometry.nodes[geometry.vertices]) * values[:, None] @ rule.basis
    mass = node_sums(V, geometry.cells, shares)
    return mass[: V.dofmap.index_map.size_local].repeat(V.dofmap.index_map_bs)


def stable_step(stiffness: float, damping: float) -> float:
    """The step at which ω² dt² + 2 c dt = 4."""
    return 4 / (damping + math.sqrt(damping**2 + 4 * stiffness))


def highest_rates(
    comm: MPI.Comm, forces: Sequence[Force], motion: Motion, inverse: np.ndarray, keys: np.ndarray
) -> tuple[float, float]:
    """ω² and c, for a motion of the owned dofs alone.

    Args:
        inverse: One over the mass, and 0 where a dof is constrained.
        keys: The nodes'. They seed the search, so that it does not depend on the partition.
    """
    primes = np.array([1009, 1013, 1019])[: len(inverse) // max(len(keys), 1)]
    seed = (keys[:, None] % primes / primes - 0.5).ravel() * (inverse > 0)
    scale = np.sqrt(inverse)

    def spectrum(operator: Callable[[np.ndarray], np.ndarray]) -> float:
        return _largest_eigenvalue(comm, lambda q: scale * operator(scale * q), seed)

    stiffness, damping = np.sum([force.bounds(motion, spectrum) for force in forces], axis=0)
    if stiffness == 0:
        raise ValueError("Every dof that has a bond is constrained, so nothing can move freely.")
    return stiffness, damping


def _largest_eigenvalue(comm: MPI.Comm, operator: Callable, q: np.ndarray) -> float:
    """In magnitude, by Lanczos' method."""
    before = np.zeros(len(q))
    T = np.zeros((_ITERATIONS + 1,) * 2)
    norm = np.sqrt(comm.allreduce(q @ q))
    for k in range(_ITERATIONS):
        if norm == 0 or (k > 0 and norm < 1e-8 * abs(T[k - 1, k - 1])):
            break
        q = q / norm
        w = operator(q)
        T[k, k] = comm.allreduce(q @ w)
        T[k, k - 1] = norm * (k > 0)
        before, q = q, w - T[k, k] * q - T[k, k - 1] * before
        norm = np.sqrt(comm.allreduce(q @ q))
    return float(np.abs(np.linalg.eigvalsh(T)).max())
