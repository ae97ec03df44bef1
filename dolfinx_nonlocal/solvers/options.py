"""A solver's PETSc options."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from petsc4py import PETSc

from ..runtime.aliases import PetscOptions
from ..runtime.database import in_database
from ..runtime.failure import explaining_petsc

_DEFAULTS = {
    # Squaring a nonlocal graph, GAMG's way to coarsen fast, takes more memory than all the rest.
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_reuse_interpolation": False,
    "pc_use_amat": False,  # Multigrid would smooth with a matrix that it was not set up for.
    # PETSc's threshold is absolute, so it would depend on the units.
    **{
        f"{block}pc_factor_zeropivot": 0
        for block in ("", "sub_", "redundant_", "mg_coarse_", "mg_coarse_sub_", "mg_levels_sub_")
    },
}
# GAMG's own smoother, Chebyshev, needs a symmetric matrix.
_UNSYMMETRIC = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_factor_shift_type": "nonzero",
}
# This saves up to a fifth of a solve. Between ranks GAMG relies on an exactly symmetric pattern,
# which a two-point coefficient on the lattice may miss where it jumps.
_SYMMETRIC_SERIAL = {"pc_gamg_graph_symmetrize": False}


class Options:
    """The user's options, over PETSc's database, over the defaults."""

    def __init__(self, chosen: PetscOptions | None, prefix: str | None):
        self.prefix = prefix or ""
        self._chosen = {name.lstrip("-"): value for name, value in dict(chosen or {}).items()}
        self._defaults: PetscOptions = {}

    def over(self, defaults: PetscOptions) -> "Options":
        """The options, with some more for what they leave open."""
        options = Options(self._chosen, self.prefix)
        options._defaults = {**self._defaults, **defaults}
        return options

    def has_any(self, starts: tuple[str, ...]) -> bool:
        """Whether the user has set an option whose name starts so, here or in the database."""
        names = [*self._chosen, *PETSc.Options(self.prefix or None).getAll()]
        return any(name.startswith(starts) for name in names)

    @contextmanager
    def lent(self, symmetric: bool, is_serial: bool = False) -> Iterator[None]:
        """Lends them to the database. Parts of a solver read theirs only in a solve."""
        special = (_SYMMETRIC_SERIAL if is_serial else {}) if symmetric else _UNSYMMETRIC
        database = PETSc.Options()
        defaults = {**_DEFAULTS, **special, **self._defaults}
        unset = {n: v for n, v in defaults.items() if not database.hasName(self.prefix + n)}
        options = {self.prefix + name: value for name, value in {**unset, **self._chosen}.items()}
        with in_database(options), explaining_petsc():
            yield


def can_factor(comm: MPI.Comm) -> bool:
    """Whether PETSc has a direct solver for this many ranks."""
    return comm.size == 1 or any(map(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")))
