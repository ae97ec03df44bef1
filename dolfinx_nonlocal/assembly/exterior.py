"""With u = 0 outside the body, the bonds that end there act as a mass near the boundary."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..bonds.batch import Leaving
from ..bonds.coefficients import BondFunction
from ..runtime.parallel import collective
from ..search.cells import Geometry
from ..search.halo import Patch
from .insertion import matrix_from_rows, summed_blocks


def assemble_exterior(
    V: fem.FunctionSpace,
    geometry: Geometry,
    patch: Patch,
    batches: Iterable[Leaving],
    function: BondFunction | None,
) -> PETSc.Mat:
    """2 ∫ u(x) v(x) ∫ k γ dy dx, over the y outside the body. Collective."""
    size = geometry.cell.size
    blocks = np.zeros((len(patch.codes), size, size))
    with collective(V.mesh.comm):
        for cells, basis, offsets, weights in batches:
            if function is not None:
                c, q, p = np.nonzero(weights)
                x = (basis @ patch.corners[cells])[c, q]
                weights[c, q, p] *= function.values(geometry, x, x + offsets[c, q, p])
            np.add.at(blocks, cells, 2 * weights.sum(axis=2)[:, None] * basis.mT @ basis)
        if patch.values is not None:
            blocks *= patch.values[: len(blocks), None, None]
        (near,) = np.nonzero(blocks.any(axis=(1, 2)))
        rows = summed_blocks(blocks[near], patch.dofs[near].view(np.int32), len(patch.global_dofs))
    return matrix_from_rows(V, patch.global_dofs, rows)
