"""Assembles UFL forms with any mix of bond and ordinary integrals into numbers and vectors."""

import math

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..runtime.aliases import EntityMaps
from ..runtime.threads import single_threaded
from .applied import split_applied
from .bond_integrals import not_finite, split_form
from .load import Load, ghosted_vector
from .local_form import LocalForm
from .terms import argument_space, kept_with


@single_threaded
def assemble_scalar(form: ufl.Form, *, entity_maps: EntityMaps | None = None) -> float:
    """The value of a functional, on every rank.

    Args:
        form: A UFL form with no test function, over bonds, cells or facets.
        entity_maps: DOLFINx's entity maps, for UFL forms with functions on other meshes.
    """
    _require_rank(form, 0)
    if form.empty():
        return 0.0

    def prepared() -> tuple:
        bonds, rest = split_form(split_applied(form)[1])
        return bonds, None if rest is None else LocalForm(rest, entity_maps)

    bonds, rest = kept_with(form, prepared)
    total = sum(integral.scalar() for integral in bonds)
    if not math.isfinite(total):
        raise not_finite()
    if rest is not None:
        compiled = rest.current()
        total += compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))
    return float(total)


@single_threaded
def assemble_vector(form: ufl.Form, *, entity_maps: EntityMaps | None = None) -> PETSc.Vec:
    """A new ghosted vector of a linear form. It is already summed, and its ghosts are current.

    The form keeps its compiled code and its bonds' sums, so make it once and call this in a loop.

    Args:
        form: A UFL form with a test function, over bonds, cells or facets.
        entity_maps: DOLFINx's entity maps, for UFL forms with functions on other meshes.
    """
    _require_rank(form, 1)
    V = argument_space(form)
    assert V is not None
    load = kept_with(form, lambda: Load(V, ufl.Form(form.integrals()), "given", entity_maps))
    vector = ghosted_vector(V)
    vector.array[:] = load.assemble(fixed=np.zeros(vector.getLocalSize(), bool))
    vector.ghostUpdate()
    return vector


def _require_rank(form: ufl.Form, rank: int) -> None:
    names = "assemble_scalar", "assemble_vector", "assemble_matrix"
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{names[rank]} takes a UFL form that is not yet compiled, not a {type(form).__name__}."
        )
    if (count := len(form.arguments())) != rank:
        raise ValueError(
            f"The form has {count} test and trial functions, and {names[rank]} needs {rank}. Use "
            f"{names[min(count, 2)]}; UFL drops them from an integrand that is zero."
        )
