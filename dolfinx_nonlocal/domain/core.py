"""A mesh split into Ω and its collar."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..runtime.checks import is_number
from ..runtime.parallel import require_finite


class Domain:
    """A mesh split into Ω and the collar.

    Args:
        mesh: Any DOLFINx mesh.
        cell_tags: Tags on its cells.
        interior: The tag or tags of Ω. All other cells, tagged or not, are the collar.

    Attributes:
        dx: The UFL measure over Ω.
        collar_cells: The collar's cells that this rank owns.
    """

    def __init__(self, mesh: Mesh, cell_tags: MeshTags, interior: int | Iterable[int] = 1):
        dim = mesh.topology.dim
        if getattr(cell_tags, "dim", None) != dim:
            raise ValueError(f"cell_tags must be MeshTags on the cells, of dimension {dim}.")
        if cell_tags.topology is not mesh.topology._cpp_object:
            raise ValueError("cell_tags belongs to another mesh. Tag the cells of this one.")
        wanted = np.atleast_1d(list(interior) if isinstance(interior, Iterable) else interior)
        present = np.unique(np.concatenate(mesh.comm.allgather(np.unique(cell_tags.values))))
        if wanted.size == 0 or wanted.dtype.kind not in "iu" or not np.isin(wanted, present).all():
            raise ValueError(
                f"interior={interior!r} names a cell tag that is absent. "
                f"Choose from the tags present: {present.tolist()}."
            )
        self.mesh, self.cell_tags = mesh, cell_tags
        self.interior = tuple(np.unique(wanted).tolist())
        self.dx = ufl.Measure(
            "dx",
            domain=mesh,
            subdomain_data=cell_tags,
            subdomain_id=self.interior[0] if len(self.interior) == 1 else self.interior,
        )
        owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        self.collar_cells = owned[
            ~np.isin(owned, cell_tags.indices[np.isin(cell_tags.values, wanted)])
        ]


def tag_cells(mesh: Mesh, values: np.ndarray) -> MeshTags:
    """Tags from one value for each cell, owned or ghost."""
    cells = np.arange(len(values), dtype=np.int32)
    tags = meshtags(mesh, mesh.topology.dim, cells, values.astype(np.int32))
    tags.name = "cell_tags"
    return tags


def as_expression(value: Any, mesh: Mesh, name: str) -> ufl.core.expr.Expr:
    """The value as a UFL expression on this mesh."""
    if isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_vector(list(value))
    if not (is_number(value) or isinstance(value, ufl.core.expr.Expr)):
        raise TypeError(f"{name} must be a number or a UFL expression, not {type(value).__name__}.")
    expression = ufl.as_ufl(value)
    if any(other != mesh.ufl_domain() for other in ufl.domain.extract_domains(expression)):
        raise ValueError(f"{name} is defined on another mesh. Build it on domain.mesh.")
    return expression


def error_norm(
    uh: fem.Function,
    exact: Any,
    domain: Domain,
    norm: Literal["L2", "H1"] = "L2",
    *,
    degree: int = 8,
) -> float:
    """The norm of `uh - exact` over Ω, the same on every rank.

    Args:
        uh: The computed function.
        exact: A UFL expression.
        domain: The domain that `uh` lives on.
        norm: "L2", or "H1" for the full norm, values and gradients.
        degree: The degree of the quadrature rule.
    """
    if norm not in ("L2", "H1"):
        raise ValueError(f"norm must be 'L2' or 'H1', not {norm!r}.")
    uh, exact = as_expression(uh, domain.mesh, "uh"), as_expression(exact, domain.mesh, "exact")
    if uh.ufl_shape != exact.ufl_shape:
        raise ValueError(f"exact has shape {exact.ufl_shape}; give it uh's shape, {uh.ufl_shape}.")
    error = uh - exact
    integrand = ufl.inner(error, error)
    if norm == "H1":
        integrand += ufl.inner(ufl.grad(error), ufl.grad(error))
    local = fem.assemble_scalar(fem.form(integrand * domain.dx(degree=degree)))
    require_finite(domain.mesh.comm, local, "uh or exact")
    return math.sqrt(max(domain.mesh.comm.allreduce(local), 0))
