"""From bonds to sparse rows, and from those to PETSc."""
