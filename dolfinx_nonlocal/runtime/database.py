"""PETSc's database of options, which the user's own solvers read too."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .aliases import PetscOptions


@contextmanager
def in_database(options: PetscOptions) -> Iterator[None]:
    """Sets some options, and then puts back what was there."""
    database = PETSc.Options()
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
