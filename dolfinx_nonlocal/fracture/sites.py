"""The strain at points inside cells, and the nodal forces of a stress there."""

import numpy as np

from ..lattice.sampling import Samples
from ..runtime.compiler import compiled
from ..runtime.simd import Width, width


class Sites:
    """Points at which the gradient is taken.

    A symmetric tensor is held as its upper triangle, and arrays have the sites along the last axis.

    Args:
        dofs: Of shape (sites, vertices).
        gradients: The basis', of shape (sites, vertices, dim).

    Attributes:
        pairs: The two indices of each entry of a symmetric tensor.
        counts: How often each stands in the whole tensor.
    """

    def __init__(self, dofs: np.ndarray, gradients: np.ndarray):
        count, vertices, self._dim = gradients.shape
        self.dofs = dofs
        self.gradients = gradients
        self._samples = Samples(
            np.arange(self._dim * count, dtype=np.uint32),
            np.tile(dofs, (self._dim, 1)),
            np.ascontiguousarray(gradients.transpose(2, 0, 1)).reshape(-1, vertices),
        )
        self.pairs = np.triu_indices(self._dim)
        self.is_diagonal = self.pairs[0] == self.pairs[1]
        self.counts = 2.0 - self.is_diagonal
        self._entry = np.zeros((self._dim, self._dim), int)
        self._entry[self.pairs] = self._entry.T[self.pairs] = range(len(self.counts))

    def __len__(self) -> int:
        return len(self.dofs)

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """∂u_i/∂x_a, of shape (i, a, sites)."""
        field = np.empty((self._dim, self._dim * len(self)))
        self._samples.sample(u, field)
        return field.reshape(self._dim, self._dim, -1 if len(self) else 0)

    def strain(self, gradient: np.ndarray, is_linear: bool) -> np.ndarray:
        """The linear strain, or Green's."""
        strain = np.empty((len(self.counts), len(self)))
        _strain(width(self._dim), gradient, is_linear, strain)
        return strain

    def whole(self, tensor: np.ndarray) -> np.ndarray:
        """A symmetric tensor with all its entries."""
        return tensor[self._entry]

    def principal_bounds(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the least and the largest eigenvalue, which are exact below 3D."""
        mean = self.is_diagonal / self._dim @ strain
        deviation = self.counts @ strain**2 - self._dim * mean**2
        radius = np.sqrt(np.maximum(deviation, 0) * (1 - 1 / self._dim))
        return mean - radius, mean + radius

    def spread(
        self, conjugate: np.ndarray, gradient: np.ndarray | None, forces: np.ndarray
    ) -> None:
        """Adds to the nodal forces, given the energy's derivative by the strain's entries.

        Args:
            gradient: That of u, unless the strain is linear.
        """
        stress = self.whole(conjugate / -self.counts[:, None])
        if gradient is not None:
            second, stress = stress, np.empty_like(stress)
            _first_piola(width(self._dim), gradient, second, stress)
        self._samples.spread(stress.reshape(self._dim, self._dim * len(self)), forces)


@compiled
def _strain(axes: Width, gradient: np.ndarray, is_linear: bool, strain: np.ndarray) -> None:
    entry = 0
    for a in range(len(axes)):
        for b in range(a, len(axes)):
            for site in range(strain.shape[1]):
                twice = gradient[a, b, site] + gradient[b, a, site]
                for i in range(len(axes)):
                    twice += (not is_linear) * gradient[i, a, site] * gradient[i, b, site]
                strain[entry, site] = twice / 2
            entry += 1


@compiled
def _first_piola(axes: Width, gradient: np.ndarray, second: np.ndarray, first: np.ndarray) -> None:
    """P = (I + ∇u) S."""
    for i in range(len(axes)):
        for b in range(len(axes)):
            for site in range(first.shape[2]):
                entry = second[i, b, site]
                for a in range(len(axes)):
                    entry += gradient[i, a, site] * second[a, b, site]
                first[i, b, site] = entry
