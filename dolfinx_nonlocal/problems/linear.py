"""Linear problems with a nonlocal bilinear form."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..forms.sums import Form
from ..forms.system import (
    apply_lifting,
    assemble_matrix,
    constrained_dofs,
    constraint_list,
    require_form,
)
from ..forms.terms import require_arguments
from ..runtime.parallel import anywhere, require_finite

_DEFAULT_OPTIONS = {
    # Squaring a nonlocal graph, GAMG's way to coarsen fast, takes more memory than all the rest.
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_reuse_interpolation": False,
}


class LinearProblem:
    """Finds u with a(u, v) = L(v) for all v, subject to constraints.

    The matrix is assembled at once. Each `solve` sees the current Constants, coefficients and
    constraint values, and assembles or sets up again only what they have changed.

    Args:
        a: A nonlocal form, or a sum with one.
        L: A linear UFL form.
        bcs: The constraints.
        u: The function to solve into; a new one by default.
        petsc_options: Override the default solver, CG with GAMG, and PETSc's own options.
        petsc_options_prefix: The solver's prefix in PETSc's options. By default it has none.

    Attributes:
        A: The constrained matrix.
        b: The right-hand side of the last solve.
        u: The solution.
        solver: The PETSc KSP.
    """

    def __init__(
        self,
        a: Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ):
        V = require_form(a).function_space
        self.a, self.bcs, self._comm = a, constraint_list(V, bcs), V.mesh.comm
        # UFL drops the test function from a form whose integrand is a literal zero.
        is_zero = isinstance(L, ufl.Form) and all(
            isinstance(integral.integrand(), ufl.classes.Zero) for integral in L.integrals()
        )
        if not is_zero:
            require_arguments(L, V, 1, "L")
        if u is not None and getattr(u, "function_space", None) != V:
            raise ValueError("u must be a Function on the form's own space V, not on another.")
        if len(a.terms) == len(a.nonlocal_terms):
            self._require_constraint()
        self._L = None if is_zero else fem.form(L)
        self.u = fem.Function(V, name="u") if u is None else u
        self.b = petsc.create_vector(V)
        self.A = assemble_matrix(a, self.bcs)
        self._assembled_for = self._state()
        self._set_rigid_modes()

        self._options, self._prefix = dict(petsc_options or {}), petsc_options_prefix or ""
        self.solver = PETSc.KSP().create(self._comm)
        self.solver.setOptionsPrefix(petsc_options_prefix or None)
        self.solver.setOperators(self.A)
        self.solver.setType("cg" if self._is_symmetric() else "gmres")
        # GAMG breaks down on a diagonal matrix, which is all that a single free node leaves.
        free = self._comm.allreduce(np.count_nonzero(~constrained_dofs(V, self.bcs)))
        self.solver.getPC().setType("gamg" if free > V.dofmap.index_map_bs else "jacobi")
        self.solver.setTolerances(rtol=1e-12, max_it=2000)
        with self._petsc_options():
            self.solver.setFromOptions()

    def solve(self) -> fem.Function:
        """Solves for the current data and returns `u`, which a failed solve leaves as it was."""
        self._update_matrix()
        self._check_regular()
        with self.b.localForm() as local:
            local.set(0)
        if self._L is not None:
            petsc.assemble_vector(self.b, self._L)
        self.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        fixed = constrained_dofs(self.a.function_space, self.bcs)
        require_finite(self._comm, self.b.array_r[~fixed], "The right-hand side L")
        apply_lifting(self.b, self.a, self.bcs)
        petsc.set_bc(self.b, self.bcs)

        x = self.A.createVecRight()
        x.array[:] = self.u.x.array[: len(fixed)]
        with self._petsc_options():
            self.solver.solve(self.b, x)
        x.array[fixed] = self.b.array_r[fixed]
        failure = self._failure(x, ~fixed)
        if failure is None:
            self.u.x.array[: len(fixed)] = x.array_r
            self.u.x.scatter_forward()
        x.destroy()
        if failure is not None:
            raise RuntimeError(
                f"The solver did not converge: {failure} after {self.solver.getIterationNumber()} "
                "iterations. Check that constraints or bonds hold every part in place, or choose "
                "another solver, as in petsc_options={'ksp_type': 'preonly', 'pc_type': 'lu'}."
            )
        return self.u

    def _failure(self, x: PETSc.Vec, free: np.ndarray) -> str | None:
        """Why x is no solution, if it is none."""
        reason = self.solver.getConvergedReason()
        if reason < 0:
            names = vars(PETSc.KSP.ConvergedReason)
            return next(name for name in names if name.isupper() and names[name] == reason)
        if anywhere(self._comm, not np.isfinite(x.array_r).all()):
            return "NaN or infinity"
        if self.solver.rtol > 1e-10 or self.A.getNullSpace().handle:
            return None
        # On a singular matrix, solvers report success with a huge and meaningless x.
        product = self.A.createVecLeft()
        self.A.mult(x, product)
        b = self.b.array_r[free]
        squares = np.square([b - product.array_r[free], b]).sum(axis=1)
        product.destroy()
        residual, size = np.sqrt(self._comm.allreduce(squares))
        return f"a relative residual of {residual / size:.2g}" if residual > 1e-3 * size else None

    def _state(self) -> tuple:
        """What the matrix depends on. Brings the terms' own matrices up to date."""
        for term in self.a.terms:
            term.matrix()
        fixed = constrained_dofs(self.a.function_space, self.bcs)
        return self.a.weights(), [term.assemblies for term in self.a.terms], fixed.tobytes()

    def _update_matrix(self) -> None:
        state = self._state()
        if anywhere(self._comm, state != self._assembled_for):
            # In place, since the user and the solver hold on to A.
            current = assemble_matrix(self.a, self.bcs)
            self.A.zeroEntries()
            self.A.axpy(1.0, current, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            current.destroy()
            self._set_rigid_modes()
            self._assembled_for = state

    def _require_constraint(self) -> None:
        if not anywhere(self._comm, constrained_dofs(self.a.function_space, self.bcs).any()):
            raise ValueError(
                "The problem has no constraint and no mass term, so its solution is fixed only up "
                "to a constant or a rigid motion. Pass bcs=[volume_constraint(...)], or add a "
                "term such as u * v * dx."
            )

    def _check_regular(self) -> None:
        """Raises if the UFL terms of an unconstrained problem leave constants in the null space."""
        if not self.bcs and not self.A.getNullSpace().handle:
            sums, diagonal = self.A.getRowSum(), self.A.getDiagonal()
            singular = sums.norm() <= 1e-14 * diagonal.norm()
            sums.destroy()
            diagonal.destroy()
            if singular:
                self._require_constraint()

    def _is_symmetric(self) -> bool:
        """Whether the UFL terms are symmetric, as the nonlocal ones are."""
        if len(self.a.terms) == len(self.a.nonlocal_terms):
            return True
        x, product = self.A.createVecs()
        x.array[:] = np.random.default_rng(self._comm.rank).normal(size=x.getLocalSize())
        self.A.mult(x, product)
        size = product.norm()
        product.scale(-1)
        self.A.multTransposeAdd(x, product, product)
        return product.norm() <= 1e-12 * size

    def _set_rigid_modes(self) -> None:
        """Tells GAMG the motions that a peridynamic body does not resist."""
        V = self.a.function_space
        dim, geometry = V.dofmap.index_map_bs, self.a.nonlocal_terms[0].geometry
        if dim == 1:
            return
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, geometry.axes]
        x = x - geometry.origin[geometry.axes]
        modes = [np.broadcast_to(direction, x.shape) for direction in np.eye(dim)]
        for i, j in itertools.combinations(range(dim), 2):
            modes.append(np.zeros_like(x))
            modes[-1][:, i], modes[-1][:, j] = -x[:, j], x[:, i]
        basis = [la.vector(V.dofmap.index_map, dim) for _ in modes]
        for vector, mode in zip(basis, modes, strict=True):
            vector.array[: mode.size] = mode.ravel()
        la.orthonormalize(basis)
        vectors = [self.A.createVecRight() for _ in basis]
        for vector, mode in zip(vectors, basis, strict=True):
            vector.array[:] = mode.array[: x.size]
        self.A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self._comm))

    @contextmanager
    def _petsc_options(self) -> Iterator[None]:
        """Lends our options to PETSc's database. Parts of a solver read theirs only in a solve."""
        database = PETSc.Options()
        options = {
            self._prefix + name: value
            for name, value in _DEFAULT_OPTIONS.items()
            if not database.hasName(self._prefix + name)
        }
        options |= {self._prefix + name.lstrip("-"): value for name, value in self._options.items()}
        before = {name: database.getString(name, "") for name in options if database.hasName(name)}
        try:
            for name, value in options.items():
                database[name] = value
            yield
        finally:
            for name in options:
                del database[name]
            for name, value in before.items():
                database[name] = value or None
