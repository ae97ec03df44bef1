"""The force that a constraint exerts."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..forms.constraints import constrained_dofs
from ..runtime.parallel import collective


def reaction(
    V: fem.FunctionSpace,
    bcs: Sequence[fem.DirichletBC],
    bc: fem.DirichletBC,
    forces: np.ndarray | None,
) -> float | np.ndarray:
    """The sum of the forces on a constraint's dofs, for each component.

    A dof that several constraints hold counts for the last, whose value it has.
    """
    if forces is None:
        raise RuntimeError("There is no reaction before a solution. Call solve() first.")
    with collective(V.mesh.comm):
        place = max((i for i, other in enumerate(bcs) if other is bc), default=None)
        if place is None and (not isinstance(bc, fem.DirichletBC) or len(bc.dof_indices()[0])):
            raise ValueError("This is not one of the problem's constraints. Pass one of its bcs.")
    own = constrained_dofs(V, [bc]) & ~constrained_dofs(V, bcs[(place or 0) + 1 :])
    total = V.mesh.comm.allreduce(
        np.where(own, forces, 0).reshape(-1, V.dofmap.index_map_bs).sum(axis=0)
    )
    return total if V.value_shape else float(total[0])
