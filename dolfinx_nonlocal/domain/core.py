"""A mesh split into Ω and its collar."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import ArrayLike

from ..forms.constraints import as_expression
from ..runtime.entities import owned_cells
from ..runtime.indices import narrowed
from ..runtime.parallel import require_finite
from .groups import GroupMeasure, GroupTags, Members, groups_of_tags
from .on_groups import group_constraint
from .refinement import Parts, Refinement


class Domain:
    """A mesh split into Ω and the collar.

    Args:
        mesh: Any DOLFINx mesh.
        cell_tags: Tags on its cells.
        interior: The tag or tags of Ω. All other cells, tagged or not, are the collar.
        facet_tags: Tags on its facets.
        groups: Names for the tags.

    Attributes:
        groups: The number of each named group.
        dx: The UFL measure over Ω. `dx(groups[name])` is that over a group's cells.
        ds: The UFL measure over the mesh's outer facets, and likewise over a group's.
        collar_cells: The collar's cells that this rank owns.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags,
        interior: int | Iterable[int] = 1,
        *,
        facet_tags: MeshTags | None = None,
        groups: Mapping[str, int] | None = None,
    ):
        dim = mesh.topology.dim
        if facet_tags is None:
            facet_tags = meshtags(mesh, dim - 1, *np.empty((2, 0), np.int32))
        for kind, tags, own_dim in (("cell", cell_tags, dim), ("facet", facet_tags, dim - 1)):
            if getattr(tags, "dim", None) != own_dim:
                raise ValueError(
                    f"{kind}_tags must be MeshTags on the {kind}s, of dimension {own_dim}."
                )
            if tags.topology is not mesh.topology._cpp_object:
                raise ValueError(
                    f"{kind}_tags belongs to another mesh. Tag the {kind}s of this one."
                )
        wanted = np.atleast_1d(list(interior) if isinstance(interior, Iterable) else interior)
        present = np.unique(np.concatenate(mesh.comm.allgather(np.unique(cell_tags.values))))
        if wanted.size == 0 or wanted.dtype.kind not in "iu" or not np.isin(wanted, present).all():
            raise ValueError(
                f"interior={interior!r} names a cell tag that is absent. "
                f"Choose from the tags present: {present.tolist()}."
            )
        self.mesh = mesh
        # For a meshed geometry, how the owned cells' edges curve. `refine` follows them.
        self.bulges: np.ndarray | None = None
        self.cell_tags = cell_tags
        self.facet_tags = facet_tags
        if isinstance(cell_tags, GroupTags) and cell_tags.groups is groups:
            self.groups = cell_tags.groups
        else:
            self.groups = groups_of_tags(mesh, (cell_tags, facet_tags), groups or {})
        self.ds = GroupMeasure("ds", domain=mesh, subdomain_data=facet_tags)
        self.interior = tuple(np.unique(wanted).tolist())
        self.dx = GroupMeasure(
            "dx",
            domain=mesh,
            subdomain_data=cell_tags,
            subdomain_id=self.interior[0] if len(self.interior) == 1 else self.interior,
        )
        owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        self.collar_cells = owned[
            ~np.isin(owned, cell_tags.indices[np.isin(cell_tags.values, wanted)])
        ]
        # Printing is often left to one rank, so it cannot communicate.
        self._collar_size = mesh.comm.allreduce(len(self.collar_cells))
        x = mesh.geometry.x[:, : mesh.geometry.dim]
        self._box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        mesh.comm.Allreduce(MPI.IN_PLACE, self._box, MPI.MAX)

    def members(self, name: str) -> Members:
        """A group's `cells`, `facets` and `vertices` on this rank, whatever it overlaps.

        Each is a sorted array of local indices, ghosts included. The vertices are those of a node
        set, or else those of the group's elements.
        """
        return self.groups.members(name)

    def dirichletbc(self, value: Any, name: str, V: fem.FunctionSpace) -> fem.DirichletBC:
        """A constraint on a group of any dimension.

        Args:
            value: A number, which stands for all components, a tuple, a `Constant`, a `Function`,
                a UFL expression or a NumPy callable of `x`. Each solve sees its current value.
            name: The group.
            V: A space on the mesh, or a part `V.sub(i)` of one.
        """
        return group_constraint(value, V, self.mesh, self.members(name), name)

    def refine(self, cells: ArrayLike | None = None) -> "Domain":
        """A new domain with finer cells and every group whole, balanced over the ranks.

        Quadrilaterals and hexahedra are split into simplices first. A domain from `mesh_domain`
        keeps its curved sides. The facets of a mesh file stay as they are.

        Args:
            cells: Local indices of those whose edges are halved; all by default. Some around them
                are divided too, so that the mesh conforms.
        """
        chosen = None if cells is None else owned_cells(self.mesh, cells, "cells")
        refinement = Refinement(self)
        is_chosen = np.isin(refinement.origins, refinement.origins if chosen is None else chosen)
        dim = self.mesh.topology.dim
        refinement.bisect(is_chosen[:, None].repeat(dim * (dim + 1) // 2, axis=1))
        return self.of_parts(refinement.finished())

    def of_parts(self, parts: Parts) -> "Domain":
        """The domain that a refinement of this one has come to."""
        mesh, cell_tags, facet_tags, groups, bulges = parts
        domain = Domain(mesh, cell_tags, self.interior, facet_tags=facet_tags, groups=groups)
        domain.bulges = bulges
        return domain

    def __str__(self) -> str:
        topology = self.mesh.topology
        cells, vertices = (topology.index_map(dim).size_global for dim in (topology.dim, 0))
        collar = f", {self._collar_size} of them in the collar" * (self._collar_size > 0)
        box = " x ".join(f"[{0 - lower:g}, {upper:g}]" for lower, upper in self._box.T)
        lines = [f"{cells} {topology.cell_name()} cells{collar}, and {vertices} vertices, in {box}"]
        return "\n".join(lines + (self.groups.table() if self.groups.sizes else ["No groups"]))


def tag_cells(mesh: Mesh, values: np.ndarray) -> MeshTags:
    """Tags from one value for each cell, owned or ghost."""
    cells = np.arange(len(values), dtype=np.int32)
    tags = meshtags(mesh, mesh.topology.dim, cells, narrowed(values))
    tags.name = "cell_tags"
    return tags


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
    uh = as_expression(uh, domain.mesh, "uh")
    exact = as_expression(exact, domain.mesh, "exact")
    if uh.ufl_shape != exact.ufl_shape:
        raise ValueError(f"exact has shape {exact.ufl_shape}; give it uh's shape, {uh.ufl_shape}.")
    error = uh - exact
    integrand = ufl.inner(error, error)
    if norm == "H1":
        integrand += ufl.inner(ufl.grad(error), ufl.grad(error))
    local = fem.assemble_scalar(fem.form(integrand * domain.dx(degree=degree)))
    require_finite(domain.mesh.comm, local, "uh or exact")
    return math.sqrt(max(domain.mesh.comm.allreduce(local), 0))
