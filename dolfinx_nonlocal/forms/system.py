"""The constrained matrix of a form, and the lifting of its right-hand side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..domain.constraint import VolumeConstraint
from ..runtime.checks import warn
from ..runtime.parallel import anywhere, require_finite
from .sums import Form


class CollarWarning(UserWarning):
    """There are constraints, yet a ball around a cell with a free dof leaves the mesh."""


def require_form(a: Any) -> Form:
    """The argument, if it is a nonlocal form."""
    if not isinstance(a, Form):
        raise TypeError(
            f"a must come from diffusion() or peridynamics(), but is a {type(a).__name__}. "
            "For a purely local form use dolfinx.fem.petsc."
        )
    return a


def constraint_list(V: fem.FunctionSpace, bcs: Any) -> list[fem.DirichletBC]:
    """The constraints as a flat list, if they are all on V or its components."""
    if bcs is None or isinstance(bcs, list | tuple):
        return [bc for item in bcs or () for bc in constraint_list(V, item)]
    if not isinstance(bcs, fem.DirichletBC):
        raise TypeError(f"bcs must be a list of DirichletBC, but holds a {type(bcs).__name__}.")
    if not V._cpp_object.contains(bcs.function_space):
        raise ValueError(
            "A constraint is on another function space. Build it on the very V that the form "
            "was given, or on V.sub(i)."
        )
    return [bcs]


def constrained_dofs(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Whether each owned dof is constrained."""
    fixed = np.zeros(V.dofmap.index_map.size_local * V.dofmap.index_map_bs, bool)
    for bc in bcs:
        dofs, owned = bc.dof_indices()
        fixed[dofs[:owned]] = True
    return fixed


def assemble_matrix(a: Form, bcs: Sequence[fem.DirichletBC] = (), diag: float = 1.0) -> PETSc.Mat:
    """Assembles a form into a new matrix, laid out as DOLFINx lays out its space.

    The form keeps its unconstrained matrices, so a second call integrates only what has changed.

    Args:
        a: A nonlocal form, or a sum with one.
        bcs: Constraints, whose rows and columns are zeroed.
        diag: What the constrained rows get on the diagonal.
    """
    bcs = constraint_list(require_form(a).function_space, bcs)
    (weight, first), *others = sorted(
        zip(a.weights(), a.terms, strict=True), key=lambda pair: pair[1] not in a.nonlocal_terms
    )
    A = first.matrix().duplicate(copy=True)
    A.scale(weight)
    for weight, term in others:
        A.axpy(weight, term.matrix(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    V, comm = a.function_space, a.function_space.mesh.comm
    fixed = constrained_dofs(V, bcs)
    A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    if anywhere(comm, fixed.any()):
        rows = np.flatnonzero(fixed) + A.getOwnershipRange()[0]
        A.zeroRowsColumns(rows.astype(PETSc.IntType), diag)
        free = ~fixed.reshape(-1, V.dofmap.index_map_bs).all(axis=1)
        for term in a.nonlocal_terms:
            if not term.free_boundary and anywhere(comm, (term.leaks & free).any()):
                warn(
                    f"The collar is thinner than the horizon δ = {term.kernel.horizon:g}: balls "
                    "around unconstrained dofs leave the mesh, so the solution is wrong near the "
                    "boundary. Widen the collar, or pass free_boundary=True if this is meant.",
                    CollarWarning,
                )
    return A


def apply_lifting(
    b: PETSc.Vec,
    a: Form | Sequence[Form],
    bcs: Sequence[Any],
    x0: PETSc.Vec | Sequence[PETSc.Vec] | None = None,
    alpha: float = 1.0,
) -> None:
    """b ← b - α A (g - x0), where g holds the constraints' values and is zero elsewhere.

    As with DOLFINx's function, follow it with a reverse ghost update and `set_bc`. DOLFINx's nested
    lists, `[a]` and `[[bc]]`, are accepted too.

    Args:
        b: The right-hand side, as a PETSc vector or as an array of the local dofs.
        a: The form whose unconstrained matrix is A.
        bcs: The constraints.
        x0: Subtracted from g on the constrained dofs, as in a Newton step.
        alpha: The factor α.
    """
    form = require_form(a[0] if isinstance(a, list | tuple) and len(a) == 1 else a)
    V, comm = form.function_space, form.function_space.mesh.comm
    bcs = constraint_list(V, bcs)
    fixed = constrained_dofs(V, bcs)
    entries = b.array if isinstance(b, PETSc.Vec) else b
    g = fem.Function(V)
    if anywhere(comm, len(entries) not in (len(fixed), len(g.x.array))):
        raise ValueError("b is a vector of another function space. Create it from the form's V.")
    for bc in bcs:
        if isinstance(bc, VolumeConstraint):
            bc.update()
        bc.set(g.x.array)
    values = g.x.array[: len(fixed)]
    if x0 is not None:
        start: Any = x0[0] if isinstance(x0, list | tuple) else x0
        start = start.array_r if isinstance(start, PETSc.Vec) else start
        values -= fixed * start[: len(fixed)]
    require_finite(comm, values, "A constraint")
    if not anywhere(comm, values.any()):
        return
    for weight, term in zip(form.weights(), form.terms, strict=True):
        A = term.matrix()
        x, product = A.createVecs()
        x.array[:] = values
        A.mult(x, product)
        entries[: len(fixed)] -= alpha * weight * product.array
        x.destroy()
        product.destroy()
