"""Bilinear UFL forms whose test and trial functions are on different spaces."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.insertion import matrix_between
from ..runtime.aliases import EntityMaps
from ..runtime.parallel import collective
from .bond_terms import terms_between
from .constraints import constrained_dofs, constraint_list
from .terms import kept_with


def spaces_of(form: ufl.Form) -> list[fem.FunctionSpace]:
    """The spaces of the test and the trial function."""
    return [argument.ufl_function_space() for argument in form.arguments()]


def is_rectangular(form: Any) -> bool:
    """Whether this is such a form."""
    spaces = spaces_of(form) if isinstance(form, ufl.Form) else []
    return len(spaces) == 2 and spaces[0] != spaces[1]


def rectangular_matrix(form: ufl.Form, bcs: Any, entity_maps: EntityMaps | None) -> PETSc.Mat:
    """A new matrix, with zeros in the rows and the columns that are constrained. Collective."""
    W, V = spaces_of(form)
    A = matrix_between(W, V)
    for term in kept_with(form, lambda: terms_between(W, ufl.Form(form.integrals()))):
        term.use_entity_maps(entity_maps)
        term.add_to(A, 1.0)
    with collective(W.mesh.comm):
        own: tuple[list, list] = [], []
        for bc in bcs or ():
            own[not W._cpp_object.contains(bc.function_space)].append(bc)
    right, left = A.createVecs()
    for vector, space, theirs in zip((left, right), (W, V), own, strict=True):
        vector.array[:] = np.logical_not(constrained_dofs(space, constraint_list(space, theirs)))
    A.diagonalScale(left, right)
    return A
