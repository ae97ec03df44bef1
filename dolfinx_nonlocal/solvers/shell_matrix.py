"""A sparse matrix plus products BᵀB that are applied and never formed."""

import numpy as np
from petsc4py import PETSc

from ..forms.terms import Term


def shell_of(context: object, P: PETSc.Mat, shell: PETSc.Mat | None) -> PETSc.Mat:
    """A new shell that is laid out as P, or this one, whose products are the context's."""
    if shell is None:
        shell = PETSc.Mat().createPython(P.getSizes(), comm=P.comm)
    shell.setPythonContext(context)
    shell.setUp()
    return shell


class ShellMatrix:
    """The context of a PETSc shell matrix.

    Args:
        held: The owned dofs that the products leave alone.
        factors: Each product's weight, and its term.
    """

    def __init__(self, P: PETSc.Mat, held: np.ndarray, factors: list[tuple[float, Term]]):
        self._P = P
        self._free = ~held
        self._terms = factors
        self._factors = [(w, term.matrix(), term.matrix().createVecs()) for w, term in factors]

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """The diagonal, as PETSc calls for it."""
        self._P.getDiagonal(diagonal)
        for weight, term in self._terms:
            diagonal.array += weight * self._free * term.diagonal()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x, as PETSc calls it."""
        self._P.mult(x, y)
        self._add(x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = Aᵀ x, as PETSc calls it."""
        self._P.multTranspose(x, y)
        self._add(x, y)

    def _add(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        for weight, B, (nodal, cellwise) in self._factors:
            nodal.array[:] = x.array_r * self._free
            B.mult(nodal, cellwise)
            B.multTranspose(cellwise, nodal)
            y.array += weight * self._free * nodal.array_r
