"""Warns of loads and constraints on facets where the model cannot feel them.

A function with finite nonlocal energy has no values on a surface, unless the kernel is strongly
singular or a local term is at work there. The results then change with the mesh, without limit.
"""

import numpy as np
from dolfinx import fem, la

from ..forms.sums import Form
from ..runtime.checks import warn
from ..runtime.entities import nodes_of
from ..runtime.parallel import anywhere


def soft_dofs(a: Form) -> np.ndarray:
    """Whether only bonds without a trace act on each owned dof."""
    V = a.function_space
    dim = a.function_space.mesh.topology.dim
    soft, firm = np.zeros((2, V.dofmap.index_map.size_local * V.dofmap.index_map_bs), bool)
    for term in a.nonlocal_terms:
        has_trace = term.settings.boundary == "local" or not term.kernel.is_integrable(dim, power=1)
        if term.is_difference:
            (firm if has_trace else soft)[term.dofs_of(term.geometry.cells)] = True
    for own in a.terms:
        firm |= own.stiff_dofs()
    return soft & ~firm


def warn_of_facet_load(V: fem.FunctionSpace, loaded: np.ndarray) -> bool:
    """Warns if a load on facets acts on any of these soft dofs, and says whether it did."""
    found = anywhere(V.mesh.comm, loaded.any())
    if found:
        warn(
            "A load on facets (ds or dS) is ill-posed for this model: the solution grows without "
            "limit as the mesh is refined. Use boundary='local' on a continuous space, or spread "
            "the load over a layer δ thick with dx."
        )
    return found


def warn_of_facet_constraint(a: Form, fixed: np.ndarray, soft: np.ndarray) -> None:
    """Warns if soft dofs are constrained along a facet, with no constrained cell beside them."""
    V = a.function_space
    if not anywhere(V.mesh.comm, (fixed & soft).any()):
        return
    marks = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
    marks.array[: len(fixed)] = fixed * (1 + soft)
    marks.scatter_forward()
    embeddings = [term.embedding for term in a.nonlocal_terms]
    if any(_is_bare(own.space, row) for own in embeddings for row in marks.array[own.places].T):
        warn(
            "A constraint on facets alone is ill-posed for this model: it loses its hold as the "
            "mesh is refined. Use boundary='local' on a continuous space, or constrain a layer δ "
            "thick, as volume_constraint does."
        )


def _is_bare(V: fem.FunctionSpace, marks: np.ndarray) -> bool:
    """The test for one component, whose nodes have 1 if constrained and 2 if also soft."""
    cells = np.flatnonzero(marks.take(V.dofmap.list).any(axis=1))
    nodes = V.dofmap.list[cells]
    held = nodes_of(V, cells[(marks[nodes] > 0).all(axis=1)])
    beside = nodes_of(V, cells[held[nodes].any(axis=1)])
    bare = (marks[nodes] == 2) & ~beside[nodes]
    return anywhere(V.mesh.comm, (bare.sum(axis=1) >= V.mesh.topology.dim).any())
