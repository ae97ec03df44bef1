"""The rigid motions, or constants, that nothing resists."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..assembly.graph import find_parts
from ..assembly.insertion import multiply
from ..assembly.rigid import node_coordinates, rigid_modes
from ..search.cells import Geometry

_IMBALANCE = 1e-3  # This share of a load may be left over by quadrature and straight facets.


class LooseMotions:
    """The rigid motions of each connected part that a constrained matrix does not resist.

    Attributes:
        found: Whether there is one, on any rank.
        row_sizes: The 1-norm of each owned row.
    """

    def __init__(self, V: fem.FunctionSpace, geometry: Geometry, A: PETSc.Mat, fixed: np.ndarray):
        self._V = V
        self._comm = V.mesh.comm
        bs = V.dofmap.index_map_bs
        counted = ~fixed.reshape(-1, bs).all(axis=1)
        self._total, of_node, self.row_sizes = find_parts(self._comm, A, counted)
        self._part = np.repeat(of_node, bs)
        self._axes = geometry.axes
        self._free = ~fixed
        self._geometry = geometry
        self._weighted: np.ndarray | None = None

        modes = np.ones((1, len(fixed)))
        radii = np.ones(self._total)
        if bs > 1:
            x = np.repeat(node_coordinates(V, geometry), bs, axis=0)
            x -= self._means(x.T)[self._part]
            radii = np.sqrt(self._means([np.einsum("na,na->n", x, x)])[:, 0])
            radii = np.maximum(radii, 1e6 * geometry.round_off)
            modes = rigid_modes(x[::bs] / radii[of_node, None], bs)
        modes *= self._free
        sizes = np.where(self.row_sizes > 0, self.row_sizes, 1)
        forces = np.array([multiply(A, mode) / sizes for mode in modes])

        # In each part, the orthonormal combinations from the least to the most resisted.
        lengths, axes = np.linalg.eigh(self._products(modes, modes))
        exists = lengths > 1e-12 * lengths[:, -1:]
        basis = axes * (exists / np.sqrt(np.where(exists, lengths, 1)))[:, None]
        resistance = basis.mT @ self._products(forces, forces) @ basis
        squares, axes = np.linalg.eigh(resistance + ~exists[:, None] * np.eye(len(modes)))
        self._loose = squares < 1e-12
        self._mixture = basis @ axes
        self._modes = np.zeros((0, len(fixed)))
        if self._loose.any():
            # A single row that resists is enough, however many others there are.
            self._modes = self._combined(modes)
            largest = self._maxima(self._modes)
            self._mixture /= np.where(largest > 0, largest, 1)[:, None]
            turning = np.abs(self._mixture[:, bs:]).sum(axis=1) / radii[:, None]
            noise = 2e-14 + 100 * geometry.round_off * turning
            noise += 1e-13 * self._maxima(forces).max(axis=1, keepdims=True)
            self._loose &= self._maxima(self._combined(forces)) <= noise
            self._mixture *= self._loose[:, None]
            self._modes = self._combined(modes)
        self.found = bool(self._loose.any())

    def has_loose_part(self) -> bool:
        """Whether the body is in several parts, of which one is loose."""
        return self.found and self._total > 1

    def _sums(self, rows: np.ndarray | list) -> np.ndarray:
        """Each row's sum over each part's dofs, of shape (parts, rows)."""
        if self._total == 1:
            return self._comm.allreduce(np.array([[row.sum() for row in rows]]))
        sums = [np.bincount(self._part, row, self._total) for row in rows]
        return self._comm.allreduce(np.array(sums, dtype=float).T)

    def _means(self, rows: np.ndarray | list) -> np.ndarray:
        sums = self._sums([self._free, *(self._free * row for row in rows)])
        return sums[:, 1:] / np.maximum(sums[:, :1], 1)

    def _maxima(self, rows: np.ndarray) -> np.ndarray:
        maxima = np.zeros((len(rows), self._total))
        for result, row in zip(maxima, rows, strict=True):
            np.maximum.at(result, self._part, np.abs(row))
        self._comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        return maxima.T

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if self._total == 1:
            return self._comm.allreduce(left @ right.T)[None]
        return np.stack([self._sums(row * right) for row in left], axis=1)

    def _combined(self, rows: np.ndarray) -> np.ndarray:
        result = np.zeros_like(rows)
        for k, row in enumerate(rows):
            result += row * self._mixture[self._part, k].T
        return result

    def describe(self, part: int | None = None) -> str:
        """Says what is loose in this part, or in the first loose one."""
        part = int(self._loose.any(axis=1).argmax()) if part is None else part
        bs = self._V.dofmap.index_map_bs
        mixture = self._mixture[part]
        what = "the body"
        if self._total > 1:
            x = np.repeat(node_coordinates(self._V, self._geometry), bs, axis=0)
            what = f"the part around {format_point(self._means(x.T)[part])}"
        if bs == 1 or bs != len(self._axes):
            return f"nothing fixes the constant in the solution on {what}"
        spanned = np.diag(mixture @ np.linalg.pinv(mixture))[:bs] > 1 - 1e-6
        names = [f"moving in {'xyz'[axis]}" for axis in self._axes[spanned]]
        names += ["turning"] * int(self._loose[part].sum() > len(names))
        return f"nothing keeps {what} from {' or '.join(names)}"

    def pins(self) -> np.ndarray:
        """Owned dofs, one for each loose motion, that stop them all if they are held at zero."""
        modes = self._modes.copy()
        pinned = np.zeros(len(self._part), bool)
        rank = 1.0 + self._comm.rank + np.linspace(0, 0.5, len(pinned))
        for k, mode in enumerate(modes):
            furthest = (np.abs(mode) == self._maxima(modes[k : k + 1])[self._part, 0]) & (mode != 0)
            chosen = furthest & (rank == self._maxima((furthest * rank)[None])[self._part, 0])
            at_pin = self._sums(chosen * modes)
            ratios = at_pin / np.where(at_pin[:, k] == 0, 1, at_pin[:, k])[:, None]
            modes[k + 1 :] -= ratios[self._part, k + 1 :].T * mode
            pinned |= chosen
        return pinned

    def require_conserved(self, A: PETSc.Mat) -> None:
        """Raises unless the loose motions are also those that a load must leave alone."""
        forces = np.array([multiply(A, mode, transpose=True) for mode in self._modes])
        if self._maxima(forces / self.row_sizes).max() > 1e-9:
            raise ValueError(
                "floating=True needs a form that conserves the total, which its unsymmetric UFL "
                "terms do not. Constrain the solution instead, or add a term such as u * v * dx."
            )

    def imbalance(self, load: np.ndarray) -> np.ndarray:
        """The even body force that is left in a nearly balanced load. Raises for any other."""
        net = self._sums(self._modes * load)
        gross = self._sums([np.abs(load) * self._free])
        shares = np.abs(net).max(axis=1) / np.where(gross[:, 0] > 0, gross[:, 0], 1)
        if shares.max() > _IMBALANCE:
            raise ValueError(
                f"The load is not balanced, and {self.describe(int(shares.argmax()))}, so there is "
                f"no solution: {100 * shares.max():.2g}% of the load is left as a net source, "
                "force or moment. Balance it, or add a constraint."
            )
        return self._spread(self._with_mass(), net)

    def drift(self, u: np.ndarray) -> np.ndarray:
        """The loose motion in u, by projection in L2."""
        return self._spread(self._modes, self._sums(self._with_mass() * u))

    def _spread(self, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
        inertia = self._products(self._modes, self._with_mass())
        amounts = np.einsum("pkl,pl->pk", np.linalg.pinv(inertia), moments)
        return (rows * amounts[self._part].T).sum(axis=0)

    def _with_mass(self) -> np.ndarray:
        """The mass matrix times each loose motion."""
        if self._weighted is None:
            f = fem.Function(self._V)
            count = len(self._part)
            form = fem.form(ufl.inner(f, ufl.TestFunction(self._V)) * ufl.dx)
            self._weighted = np.empty_like(self._modes)
            for weighted, mode in zip(self._weighted, self._modes, strict=True):
                f.x.array[:count] = mode
                f.x.scatter_forward()
                product = fem.assemble_vector(form)
                product.scatter_reverse(la.InsertMode.add)
                weighted[:] = product.array[:count] * self._free
        return self._weighted


def format_point(x: np.ndarray) -> str:
    """A point for a message, without the round-off in its zeros."""
    x = np.where(np.abs(x) > 1e-12 * np.abs(x).max(), x, 0)
    return f"({', '.join(f'{value:.4g}' for value in x)})"
