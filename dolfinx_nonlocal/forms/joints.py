"""The flux where materials meet.

Bonds that cross a joint are stiffer or softer than either side, so within δ of it a cell's gradient
does not tell what it carries. The flux there is the nearest to the local limit that balances the
bonds' nodal forces.
"""

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..assembly.rigid import near_null_space, node_coordinates
from ..runtime.entities import cell_function, node_sums, set_cells
from ..runtime.failure import require_converged
from ..runtime.memory import petsc_comm
from ..search.cells import middle_gradients
from .classical import classical_form
from .nonlocal_terms import NonlocalTerm
from .terms import LocalTerm


def has_joints(bonds: NonlocalTerm) -> bool:
    """Whether the coefficient jumps: by much, or between uniform parts. Collective."""
    if not isinstance(bonds.settings.coefficient, fem.Function):
        return False
    mesh = bonds.V.mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    cells = bonds.body.cells
    k = bonds.coefficients(bonds.body)
    means = node_sums(V, cells, k) / np.maximum(node_sums(V, cells, np.ones(len(k))), 1)
    around = means[V.dofmap.list[cells]]
    contrast = (np.abs(around - k[:, None]) / (around + 1e-300)).max(axis=1, initial=0)
    counts = [len(k), np.count_nonzero(contrast > 1e-12), np.count_nonzero(contrast > 0.25)]
    total, varying, sharp = mesh.comm.allreduce(np.array(counts))
    return bool(sharp > 0 or 0 < varying < total / 2)


def balanced(flux: np.ndarray, bonds: NonlocalTerm, forces: np.ndarray) -> np.ndarray:
    """The flux plus a classical one, such that ∫ flux·∇φ gives these forces on the owned dofs."""
    body = bonds.body
    mesh = bonds.V.mesh
    components, dim = flux.shape[1:]
    W = fem.functionspace(mesh, ("Lagrange", 1, (components,)))
    nodes = W.dofmap.list[body.cells]
    gradients = middle_gradients(body)

    space = bonds.embedding.space
    places = bonds.embedding.places
    vertex_of = np.zeros(len(places), np.int32)
    vertex_of[space.dofmap.list] = W.dofmap.list
    owned = space.dofmap.index_map.size_local
    missing = la.vector(W.dofmap.index_map, components)
    rows = missing.array.reshape(-1, components)
    np.add.at(rows, vertex_of[:owned], forces[places[:owned]])
    np.add.at(rows, nodes, -body.volumes[:, None, None] * gradients @ flux.mT)
    missing.scatter_reverse(la.InsertMode.add)

    change = _response(W, bonds, missing).x.array.reshape(-1, components)[nodes].mT @ gradients
    if bonds.tensor:
        trace = np.trace(change, axis1=1, axis2=2)[:, None, None]
        change = (trace * np.eye(dim) + change + change.mT) / (dim + 2)
    return flux + bonds.coefficients(body)[:, None, None] * change


def _response(W: fem.FunctionSpace, bonds: NonlocalTerm, forces: la.Vector) -> fem.Function:
    """The classical solution for forces that are in balance."""
    weight = cell_function(W.mesh)
    set_cells(weight, bonds.body.cells, bonds.coefficients(bonds.body))
    form = classical_form(W, bonds.body.axes, weight, bonds.tensor)
    A = LocalTerm(W, form).matrix()
    # Very weak springs hold what is free to move, and the nodes outside the body.
    diagonal = A.getDiagonal()
    diagonal.array[:] = np.where(diagonal.array_r > 0, (1 + 1e-12) * diagonal.array_r, 1)
    A.setDiagonal(diagonal)
    if bonds.tensor:
        A.setNearNullSpace(near_null_space(A, node_coordinates(W, bonds.body)))
    solver = PETSc.KSP().create(petsc_comm(W.mesh.comm))
    solver.setOperators(A)
    solver.setType("cg")
    solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    solver.getPC().setType("gamg")
    solver.setTolerances(rtol=1e-8, atol=0, max_it=500)
    x, b = A.createVecs()
    b.array[:] = forces.array[: b.local_size]
    solver.solve(b, x)
    require_converged(solver, "the flux at a joint", "Use a.action for the nodal forces instead.")
    response = fem.Function(W)
    response.x.array[: x.local_size] = x.array_r
    response.x.scatter_forward()
    return response
