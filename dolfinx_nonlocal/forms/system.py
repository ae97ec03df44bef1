"""The constrained matrix of a form, and the lifting of its right-hand side."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.insertion import empty_matrix, multiply
from ..runtime.aliases import EntityMaps
from ..runtime.checks import require_real, warn
from ..runtime.memory import collect_petsc_garbage
from ..runtime.parallel import anywhere, collective, petsc_indices, require_finite
from ..runtime.threads import single_threaded
from .collar import warn_of_thin_collar
from .constraints import constrained_dofs, constraint_list, constraint_values
from .nonlocal_terms import NonlocalTerm
from .rectangular import is_rectangular, rectangular_matrix, spaces_of
from .sums import Form
from .terms import argument_space, kept_with

_NEGLIGIBLE = 1e-4  # Of the constraints' largest value.


def require_no_blocks(*given: Any) -> None:
    """Raises for forms on a MixedFunctionSpace, or for lists of their blocks."""
    for own in given:
        numbers = [v.number() for v in own.arguments()] if isinstance(own, ufl.Form) else []
        if isinstance(own, list | tuple) or len(numbers) > len(set(numbers)):
            raise TypeError(
                "The problems take no MixedFunctionSpace and no lists of blocks. Use one space of "
                "a mixed element, basix.ufl.mixed_element, or give assemble_matrix each of the "
                "ufl.extract_blocks."
            )


def require_form(a: Any, entity_maps: EntityMaps | None = None) -> Form:
    """A nonlocal or a bilinear UFL form, as the former. Its ordinary terms keep the maps."""
    require_no_blocks(a)
    if isinstance(form := a, ufl.Form) and len(form.arguments()) == 2:
        V = argument_space(form)
        assert V is not None
        if is_rectangular(form):
            raise ValueError(
                "The form's test and trial functions are on different spaces, so it cannot be "
                "solved. Make them parts of one mixed space."
            )
        a = kept_with(form, lambda: Form([], V) + ufl.Form(form.integrals()))
    if not isinstance(a, Form):
        raise TypeError(
            "a must come from diffusion(), peridynamics() or convolution(), or be a bilinear UFL "
            f"form that is not yet compiled, but is a {type(a).__name__}."
        )
    for term in a.terms if entity_maps is not None else ():
        term.use_entity_maps(entity_maps)
    return a


def function_on(V: fem.FunctionSpace, u: fem.Function | None, name: str) -> fem.Function:
    """The user's function if it is on V, or a new one for None."""
    if u is not None and getattr(u, "function_space", None) != V:
        raise ValueError(f"{name} must be a Function on the form's own space V, not on another.")
    if u is None:
        return fem.Function(V, name=name)
    require_real(u.x.array, name)
    return u


@single_threaded
def assemble_matrix(
    a: Form | ufl.Form,
    bcs: Sequence[fem.DirichletBC] = (),
    diag: float | None = None,
    *,
    entity_maps: EntityMaps | None = None,
) -> PETSc.Mat:
    """Assembles a form into a new matrix, laid out as DOLFINx lays out its space.

    The form keeps its unconstrained matrices, so a second call integrates only what has changed.

    Args:
        a: A nonlocal form, a bilinear UFL form over bonds, cells or facets, or a sum of those.
        bcs: Constraints, whose rows and columns are zeroed. So are those of the boundary dofs that
            boundary="zero" holds.
        diag: What those rows get on the diagonal. By default it is 1 for a constraint. A dof that
            the form holds gets the largest diagonal entry, so that it brings no low eigenvalue.
        entity_maps: DOLFINx's entity maps, for UFL forms with functions on other meshes.
    """
    if is_rectangular(a):
        return rectangular_matrix(a, bcs, entity_maps)
    a = require_form(a, entity_maps)
    V = a.function_space
    bcs = constraint_list(V, bcs)
    fixed = fixed_dofs(a, bcs)
    A = summed_matrix(a, may_forget=True)
    largest = A.getDiagonal().norm(PETSc.NormType.INFINITY) or 1.0
    constrain(A, fixed, np.where(constrained_dofs(V, bcs), 1.0, largest) if diag is None else diag)
    if anywhere(V.mesh.comm, fixed.any()):
        require_seen(a.nonlocal_terms, fixed)
    warn_of_thin_collar(a.terms, fixed)
    return A


def fixed_dofs(a: Form, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Whether each owned dof is constrained, or is held at zero by the form itself. Collective."""
    fixed = constrained_dofs(a.function_space, bcs)
    for term in a.terms:
        fixed = fixed | term.held()
    return fixed


def summed_matrix(a: Form, dilatation: bool = True, may_forget: bool = False) -> PETSc.Mat:
    """A new matrix of the form, without constraints, and if need be without its dilatations."""
    if not a.terms:
        return empty_matrix(a.function_space)
    (weight, first), *others = sorted(
        zip(a.weights(), a.terms, strict=True),
        key=lambda pair: (pair[1].plan is None, not pair[1].is_dense),
    )
    collect_petsc_garbage(a.function_space.mesh.comm)
    A = first.copy_of_matrix(may_forget)
    A.scale(weight)
    for weight, term in others:
        if dilatation or not term.is_squared:
            term.add_to(A, weight)
    return A


def constrain(A: PETSc.Mat, fixed: np.ndarray, diag: float | np.ndarray) -> None:
    """Zeroes the rows and columns of the owned dofs that are fixed, except their diagonal."""
    A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    if anywhere(A.comm.tompi4py(), fixed.any()):
        rows = np.flatnonzero(fixed) + A.getOwnershipRange()[0]
        A.zeroRowsColumns(petsc_indices(A.comm.tompi4py(), rows), 1.0)
        diagonal = A.getDiagonal()
        diagonal.array[:] = np.where(fixed, diag, diagonal.array_r)
        A.setDiagonal(diagonal)


def warn_of_held_values(a: Form, values: np.ndarray) -> None:
    """Warns if the constraints' values are not zero where the form holds them so. Collective."""
    largest = a.function_space.mesh.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
    is_given = (np.abs(values[fixed_dofs(a, [])]) > _NEGLIGIBLE * largest).any()
    if anywhere(a.function_space.mesh.comm, is_given):
        warn(
            "A value on the boundary is ill-posed with boundary='zero' and so singular a kernel, "
            "since u is 0 just outside: it loses its hold as the mesh is refined. Leave that "
            "constraint out, or give the values on a collar that is wide enough for them to fade."
        )


def require_seen(terms: Sequence[NonlocalTerm], fixed: np.ndarray) -> None:
    """Raises if a lattice has left a dof on the boundary to a constraint that is not there."""
    if terms and anywhere(
        terms[0].V.mesh.comm, any((term.unseen & ~fixed).any() for term in terms)
    ):
        raise ValueError(
            "The lattice is too coarse for some unconstrained dofs on the mesh's boundary. Pass "
            "free_boundary=True to the form, and samples is chosen to cover those too."
        )


@single_threaded
def apply_lifting(
    b: PETSc.Vec,
    a: Form | ufl.Form | Sequence[Form | ufl.Form],
    bcs: Sequence[Any],
    x0: PETSc.Vec | Sequence[PETSc.Vec] | None = None,
    alpha: float = 1.0,
    *,
    entity_maps: EntityMaps | None = None,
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
        entity_maps: DOLFINx's entity maps, for UFL forms with functions on other meshes.
    """
    a = a[0] if isinstance(a, list | tuple) and len(a) == 1 else a
    form = None if is_rectangular(a) else require_form(a, entity_maps)
    W, V = spaces_of(a) if form is None else (form.function_space,) * 2
    comm = V.mesh.comm
    bcs = constraint_list(V, bcs)
    fixed = constrained_dofs(V, bcs)
    with collective(comm):
        entries = _owned_entries(W, b, "b")
        start = 0 if x0 is None else _owned_entries(V, x0, "x0")
    given = constraint_values(V, bcs)
    values = given - np.where(fixed, start, 0)
    require_finite(comm, values, "x0")
    if form is None:
        entries -= alpha * multiply(rectangular_matrix(a, (), entity_maps), values)
        return
    warn_of_held_values(form, given)
    if anywhere(comm, values.any()):
        entries -= alpha * form.apply(values)
    entries[fixed_dofs(form, []) & ~fixed] = 0  # No `set_bc` follows for those.


def _owned_entries(V: fem.FunctionSpace, vector: Any, name: str) -> np.ndarray:
    vector = vector[0] if isinstance(vector, list | tuple) else vector
    if isinstance(vector, PETSc.Vec):
        vector = vector.getArray(readonly=name != "b")
    index_map = V.dofmap.index_map
    bs = V.dofmap.index_map_bs
    owned = index_map.size_local * bs
    if len(vector) not in (owned, owned + index_map.num_ghosts * bs):
        raise ValueError(
            f"{name} is a vector of another function space. Create it from the form's V."
        )
    return vector[:owned]
