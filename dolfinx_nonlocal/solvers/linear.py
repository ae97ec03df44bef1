"""Linear problems with a nonlocal bilinear form."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..forms.applied import APPLIED
from ..forms.bond_integrals import BOND
from ..forms.constraints import constrained_dofs, constraint_list, constraint_values
from ..forms.load import Load, ghosted_vector
from ..forms.sums import Form
from ..forms.system import function_on, require_form, warn_of_held_values
from ..forms.terms import argument_space
from ..runtime.aliases import EntityMaps, PetscOptions
from ..runtime.parallel import anywhere
from ..runtime.threads import single_threaded
from .options import Options
from .posedness import soft_dofs, warn_of_facet_constraint, warn_of_facet_load
from .reactions import reaction
from .shown_matrix import ShownMatrix
from .solver import NO_CONSTRAINT, Solver


class LinearProblem:
    """Finds u with a(u, v) = L(v) for all v, subject to constraints.

    The matrix is set up at once. Each `solve` sees the current Constants, coefficients and
    constraint values, and assembles or sets up again only what they have changed.

    Args:
        a: A nonlocal form, a bilinear UFL form over bonds, cells or facets, or a sum of those.
        L: A linear UFL form, which may have integrals over bonds too.
        bcs: The constraints.
        u: The function to solve into; a new one by default.
        petsc_options: Override the default solver and PETSc's own options. The default is CG or
            GMRES with multigrid, and LU with pivoting for mixed spaces and wherever those fail.
        petsc_options_prefix: The solver's prefix in PETSc's options. By default it has none.
        floating: Accepts a body that nothing holds. Its load must be balanced, and the solution
            is the one with no mean or rigid motion.
        matrix_free: Whether terms with the lattice or the FFT rule are applied without their
            matrix. By default they are if that is cheaper, and the solver can do without it.
        entity_maps: DOLFINx's entity maps, for UFL forms with functions on other meshes.

    Attributes:
        b: The right-hand side of the last solve.
        u: The solution.
        solver: The PETSc KSP.
    """

    @single_threaded
    def __init__(
        self,
        a: Form | ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        petsc_options: PetscOptions | None = None,
        petsc_options_prefix: str | None = None,
        floating: bool = False,
        matrix_free: bool | None = None,
        entity_maps: EntityMaps | None = None,
    ):
        a = require_form(a, entity_maps).on(argument_space(L) or getattr(u, "function_space", None))
        V = a.function_space
        if V.component():
            raise ValueError("a is on a part of a mixed space. Give L or u on the whole space.")
        self.a = a
        self.bcs = constraint_list(V, bcs)
        self._comm = V.mesh.comm
        self._load = Load(V, L, "L", entity_maps)
        self._refreshes = a.refreshes
        self.u = function_on(V, u, "u")
        is_held = anywhere(self._comm, constrained_dofs(V, self.bcs).any() or floating)
        if not is_held and a.is_bonds_alone:
            raise ValueError(NO_CONSTRAINT)
        self._solver = Solver(
            a, Options(petsc_options, petsc_options_prefix), floating, matrix_free
        )
        self._solver.update(self.bcs)
        self.solver = self._solver.ksp
        self._shown = ShownMatrix(self._solver)
        self._forces: np.ndarray | None = None
        self._soft = soft_dofs(a)
        warn_of_facet_constraint(a, self._solver.fixed, self._soft)
        self._on_facets = None
        on_facets = [
            part
            for part in (L.integrals() if L else ())
            if part.integral_type() not in ("cell", BOND, APPLIED)
        ]
        if on_facets and anywhere(self._comm, self._soft.any()):
            self._on_facets = Load(V, ufl.Form(on_facets), "L", entity_maps)
            self._check_facet_load()
        self.b = ghosted_vector(V)

    @property
    def A(self) -> PETSc.Mat:
        """The constrained matrix. Reading it does not change how the problem is solved.

        It is a shell with `matrix_free=True`, with `poissons_ratio` and an iterative solver, and
        where the FFT applies a horizon that is too wide for a matrix. Collective.
        """
        return self._shown.current(self.bcs)

    @single_threaded
    def solve(self) -> fem.Function:
        """Solves for the current data and returns `u`, which a failed solve leaves as it was."""
        if self._refreshes != self.a.refreshes:
            self._load.forget()
            self._refreshes = self.a.refreshes
        self._solver.update(self.bcs)
        fixed = self._solver.fixed
        load = self._load.assemble(fixed)
        self._check_facet_load()
        g = constraint_values(self.a.function_space, self.bcs)
        warn_of_held_values(self.a, g)
        self._shown.pass_on_null_spaces()
        b = load - self.a.apply(g) if anywhere(self._comm, g.any()) else load.copy()
        b[fixed] = (self._solver.diagonal * g)[fixed]
        self.b.array[:] = b
        values = self.u.x.array[: len(fixed)]
        values[:] = (
            self._solver.trying_harder(self.bcs, lambda: self._solver.solve(b, load, values)) + g
        )
        self.u.x.scatter_forward()
        self._forces = self.a.apply(values) - load
        return self.u

    def reaction(self, bc: fem.DirichletBC) -> float | np.ndarray:
        """The total force or flux that one of the constraints exerted in the last solve."""
        return reaction(self.a.function_space, self.bcs, bc, self._forces)

    def _check_facet_load(self) -> None:
        if self._on_facets is not None:
            fixed = self._solver.fixed
            loaded = (self._on_facets.assemble(fixed) != 0) & self._soft & ~fixed
            if warn_of_facet_load(self.a.function_space, loaded):
                self._on_facets = None
