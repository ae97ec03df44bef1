"""A preconditioner for terms that are applied by FFT, from sparse matrices alone.

On a wave of number ξ the whole form is a factor a(ξ), and the classical matrix K is x = ξ². One
over a is fitted by a short sum,

    1/a ≈ c + Σ c_j/(x + t_j),   so that   A⁻¹ ≈ c M⁻¹ + Σ c_j (K + t_j M)⁻¹.

A finite horizon needs one term, with or without a mass, and a fractional power two or three. Unlike
an inverse by FFT, each knows the body's shape and its constraints.
"""

import itertools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..assembly.insertion import multiply
from ..forms.nonlocal_terms import NonlocalTerm
from ..forms.sums import Form
from ..runtime.parallel import anywhere
from .cycles import Cycles, cycle_for

_SPREAD = 1.6  # The largest ratio of the fit's errors that is good enough.
_MOST = 4  # Terms.


def fitted(
    x: np.ndarray, symbol: np.ndarray, shifts: np.ndarray
) -> tuple[float, dict[float, float]]:
    """c, and c_j by t_j, for as few of the shifts as will do."""
    from scipy.optimize import nnls  # Slow to import.

    columns = symbol[:, None] * np.column_stack([np.ones(len(x)), 1 / (x[:, None] + shifts)])
    sizes = columns.max(axis=0)
    best = np.inf, np.zeros(len(sizes))
    for count in range(min(_MOST, len(shifts)) + 1):
        last = best
        for chosen in itertools.combinations(range(1, len(sizes)), count):
            factors = np.zeros(len(sizes))
            own = [0, *chosen]
            factors[own] = nnls(columns[:, own] / sizes[own], np.ones(len(x)))[0] / sizes[own]
            ratios = columns @ factors
            if ratios.max() < best[0] * ratios.min():
                best = ratios.max() / ratios.min(), factors
        if count > 1 and best[0] > 0.8 * last[0]:  # Another term does not pay.
            best = last
            break
        if best[0] < _SPREAD:
            break
    return best[1][0], {float(t): c for t, c in zip(shifts, best[1][1:], strict=True) if c > 0}


class Resolvents(Cycles):
    """The sum of resolvents, fitted again when the weights change. All methods are collective.

    Args:
        term: The one whose body and kind of stiffness stand for all.
    """

    def __init__(self, term: NonlocalTerm):
        super().__init__(np.empty(0), [], np.empty(0, bool))
        self._term = term
        self._comm = term.comm
        self._solvers: dict[float, PETSc.KSP] = {}
        self._made_for: tuple = ()
        self._stiffness = PETSc.Mat()
        self._mass = term.lumped_mass()
        self._size = term.typical_size()
        self._longest = 2 / term.body.extents.max()

    def fit(
        self,
        a: Form,
        terms: list[tuple[float, NonlocalTerm]],
        others: PETSc.Mat,
        held: np.ndarray,
        diagonal: np.ndarray,
    ) -> None:
        """Takes in the current weights and constraints.

        Args:
            terms: Those that are applied by FFT, with their weights.
            others: The matrix of the rest.
            held: The dofs whose rows are zero, except for their diagonal.
            diagonal: About that of the whole matrix.
        """
        term = self._term
        weights = dict(zip(a.terms, a.weights(), strict=True))
        of_dilatation = sum(w for own, w in weights.items() if own.is_squared and own.bonds is term)
        # Cells lock near ν = 1/2, where bonds do not.
        volumetric = min(of_dilatation / weights[term], 1.0) if weights[term] else 0.0
        made_for = held.tobytes(), volumetric, term.operator()
        if anywhere(self._comm, made_for != self._made_for):
            self._solvers = {}
            self._made_for = made_for
            self._stiffness = term.classical_matrix(volumetric)
            self.is_out = held | (self._mass == 0) | term.held()

        numbers = np.geomspace(self._longest, 2.5 / self._size, 40)
        slope = 3 / (term.dim + 2) + volumetric if term.tensor else 1.0
        x = slope * numbers**2
        symbols = [w * own.operator().symbol(numbers) for w, own in terms]
        if term.tensor:  # Short waves have no dilatation.
            symbols.append(
                of_dilatation * x / slope / (1 + (numbers * term.kernel.horizon / 3) ** 2) ** 2
            )
        mass, stiffness = self._like_mass_and_stiffness(others)
        symbol = np.abs(sum(symbols) + mass + stiffness * x)
        symbol = np.maximum(symbol, 1e-6 * symbol.max() * x / x[-1]) if symbol.any() else 1 + symbol
        is_dg = term.embedding.space.ufl_element().discontinuous
        shifts = x[0] * 4.0 ** np.arange(-1, np.log(x[-1] / x[0]) / np.log(4))
        shifts = shifts[np.unique(np.linspace(0, len(shifts) - 1, 9).round().astype(int))]
        constant, factors = fitted(x, symbol, shifts[: 0 if is_dg else None])
        self._solvers = {t: self._solvers.get(t) or self._solver(t) for t in factors}
        self.cycles = [(factor, self._solvers[t]) for t, factor in factors.items()]

        # In the place of c M⁻¹ stands one over the diagonal, which follows what varies in space.
        share = np.where(self.is_out, 1, np.clip(constant * symbol[-8:].mean(), 0.05, 1))
        self.inverse = np.divide(0.6 * share, diagonal, out=0 * diagonal, where=diagonal > 0)
        self.inverse[held] = 1 / diagonal[held]

    def _like_mass_and_stiffness(self, others: PETSc.Mat) -> tuple[float, float]:
        """The multiples of M and of K that a matrix is like, on constants and on its diagonal."""
        inside = 1.0 * (self._mass > 0)
        own = [
            inside @ multiply(others, inside),
            self._mass.sum(),
            inside @ others.getDiagonal().array_r,
            self._stiffness.getDiagonal().array_r.sum(),
        ]
        total, volume, trace, of_stiffness = self._comm.allreduce(np.array(own), MPI.SUM)
        return total / volume, max(trace - max(total, 0), 0) / of_stiffness

    def _solver(self, shift: float) -> PETSc.KSP:
        term = self._term
        matrix = self._stiffness.duplicate(copy=True)
        added = matrix.createVecRight()
        added.array[:] = shift * self._mass
        matrix.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
        return cycle_for(matrix, self.is_out, term)
