"""Dirichlet constraints on the collar."""

from typing import Any

from dolfinx import fem

from ..forms.constraints import VALUE, VolumeConstraint, on_cells, takes_constant
from ..runtime.parallel import anywhere, require_finite
from .core import Domain


def volume_constraint(value: Any, V: fem.FunctionSpace, domain: Domain) -> fem.DirichletBC:
    """Fixes every dof of the collar's cells: the closed collar, or on DG its own dofs alone.

    Args:
        value: A number, a tuple, a NumPy callable of `x`, a UFL expression, a `Constant` or a
            `Function`. Later changes to it are seen by each solve.
        V: The space, or one component `V.sub(i)` of it.
        domain: The domain that `V` lives on.
    """
    mesh = domain.mesh
    cells = domain.collar_cells
    if V.mesh is not mesh:
        raise ValueError("V is a space on another mesh. Build it on domain.mesh.")
    if not anywhere(mesh.comm, len(cells) > 0):
        raise ValueError(
            "The domain has no collar to constrain: every cell is tagged as interior. "
            "Mesh a collar, or pass a horizon to read_domain or mesh_domain."
        )
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim)
    if isinstance(value, fem.Constant) and takes_constant(V, value.ufl_shape):
        require_finite(mesh.comm, value.value, VALUE)
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, dim, cells), V)
    if isinstance(value, fem.Function):
        space = value.function_space
        if space.mesh is not mesh or space.ufl_element() != V.ufl_element() or space.component():
            raise ValueError(
                f"{VALUE} is a Function on another space. Interpolate it into V first, or for "
                "V.sub(i) into V.sub(i).collapse()[0]."
            )
        nodes = value.x.array.reshape(-1, space.dofmap.bs)
        require_finite(mesh.comm, nodes[space.dofmap.list[cells]], VALUE)
        return on_cells(value, V, cells)
    return VolumeConstraint(value, V, cells)
