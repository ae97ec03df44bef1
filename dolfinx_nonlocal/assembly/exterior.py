"""With u = 0 outside the body, the bonds that end there act as a mass near the boundary."""

import dataclasses
import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..bonds.batch import Bonds
from ..bonds.gauss import GaussBonds
from ..bonds.model import Model
from ..runtime.checks import warn
from ..runtime.parallel import collective
from ..search.boundary import near_boundary
from ..search.boxes import compact_runs
from ..search.neighbourhood import Neighbourhood
from .insertion import matrix_from_rows, summed_blocks

_PER_HORIZON = 6  # The degree of the Gauss rule for each horizon that fits across a cell.
_DEGREES = {1: (79, 2000), 2: (12, 120), 3: (5, 30)}  # The least and the most, by dimension.


def assemble_exterior(model: Model) -> PETSc.Mat:
    """2 ∫ u(x) v(x) ∫ k γ dy dx, over the y outside the body. Collective."""
    geometry = model.geometry
    mesh = model.V.mesh
    dim = geometry.cell.dim
    kernel = model.ball.kernel
    diameters = np.linalg.norm(np.ptp(geometry.nodes[geometry.vertices], axis=1), axis=1)
    largest = mesh.comm.allreduce(diameters.max(initial=0), MPI.MAX)
    is_near = near_boundary(mesh, geometry, kernel.horizon + 2 * dim * largest, kernel.norm)
    degree = _degree(model, near_boundary(mesh, geometry, 4 * geometry.round_off, 2))
    patch = model.patch()
    first = mesh.topology.index_map(dim).local_range[0]
    owned = np.searchsorted(geometry.cells, patch.cells[: len(patch.codes)] - first)
    (sources,) = np.nonzero(is_near[owned])
    blocks = [np.empty((0, geometry.cell.size**2))]
    with collective(mesh.comm):
        rule = GaussBonds(dataclasses.replace(model, function=None), degree)
        for run in np.split(sources, compact_runs(patch.codes[sources], 1024))[1:]:
            near = Neighbourhood(patch, geometry, run, model.reach, rule.resolution)
            blocks += [_blocks(model, near, bonds) for bonds in rule.bonds(near)]
        dofs = patch.dofs[sources].view(np.int32)
        rows = summed_blocks(np.concatenate(blocks), dofs, len(patch.global_dofs))
    return matrix_from_rows(model.V, patch.global_dofs, rows)


def _degree(model: Model, on_boundary: np.ndarray) -> int:
    """That of a Gauss rule with points within δ of the boundary, in the cells that touch it."""
    geometry = model.geometry
    size = model.V.mesh.comm.allreduce(geometry.lengths[on_boundary].max(initial=0), MPI.MAX)
    needed = math.ceil(_PER_HORIZON * size / model.ball.kernel.horizon - 1e-6)
    least, most = _DEGREES[geometry.cell.dim]
    if needed > 2 * most:
        warn(
            "The horizon is so far below the cells' size that few Gauss points feel the zero "
            "outside. Refine the mesh, or use boundary='local' with a constraint on the facets."
        )
    return min(max(needed, least), most)


def _blocks(model: Model, near: Neighbourhood, bonds: Bonds) -> np.ndarray:
    """The flat matrix of each source cell of a batch."""
    cell = model.geometry.cell
    phi = bonds.phi[:, : cell.size]
    sources = slice(bonds.first, bonds.first + len(bonds.starts) - 1)
    shape = -1, len(phi), len(model.ball.offsets)
    is_outside = bonds.target[: bonds.starts[-1]].reshape(shape) == near.outside
    weights = 2 * is_outside * bonds.weight[: bonds.starts[-1]].reshape(shape)
    if model.function is not None:
        c, q, p = np.nonzero(is_outside)
        x = (phi @ near.corners[sources])[c, q, : cell.dim]
        weights[c, q, p] *= model.function.values(model.geometry, x, x + model.ball.offsets[p])
    if near.values is not None:
        weights *= near.values[sources, None, None]
    return weights.sum(axis=2) @ np.einsum("qi,qj->qij", phi, phi).reshape(len(phi), -1)
