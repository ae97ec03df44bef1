"""The cells that a given crack splits, as classical cells with a crack inside and no friction.

A simplex's strain is given by the stretches e of its edges. The edges that the crack cuts stretch
freely, unless that closes it. So the energy is ½ eᵀ S e of the others, plus ½ k min(γ, 0)² for the
gap γ. Any other cell is a simplex at each of its corners.
"""

import math

import numpy as np

from ..forms.nonlocal_terms import NonlocalTerm
from ..runtime.entities import node_sums
from ..runtime.parallel import anywhere
from ..search.cells import ReferenceCell
from .parts import Parts
from .strain import Deformation


class Joints:
    """The forces of this rank's split cells. Energies and forces are over κ.

    Args:
        are_kept: If it is false, those cells stay empty.

    Attributes:
        cells: Each simplex's cell.
        nodes: Its nodes in V, for each of its edges' two ends.
    """

    def __init__(self, term: NonlocalTerm, parts: Parts, are_kept: bool):
        body, notches = term.body, parts.notches
        dim, simplices = body.cell.dim, _simplices(body.cell)
        coefficients = term.coefficients(body)
        (split,) = np.nonzero(notches.is_void[body.cells] & (coefficients > 0) & are_kept)
        own = split.repeat(len(simplices))[:, None, None]
        ends = np.tile(simplices, (len(split), 1))[:, np.transpose(np.triu_indices(dim + 1, 1))]
        self.cells = body.cells[own.ravel()]
        self.nodes = term.V.dofmap.list[body.cells[own], ends]
        self._dofs = parts.nodes[self.nodes]
        self._edges = edges = np.diff(body.nodes[body.vertices[own, ends]], axis=2)[:, :, 0]
        self._squares = (edges**2).sum(axis=2)
        self._is_cut = np.diff(notches.sides[own, ends], axis=2)[..., 0] != 0
        share = math.factorial(dim) if body.cell.is_simplex else body.cell.size
        self._weights = np.abs(np.linalg.det(edges[:, :dim])) / share * coefficients[own.ravel()]
        self._weights *= parts.layout.model.ball.second_moment
        normals = notches.normals[own.ravel(), :dim]
        signs = np.sign(np.einsum("sea,sa->se", edges, normals)) * self._is_cut
        jumps = np.linalg.pinv((signs / self._squares)[..., None] * edges)
        self._openings = np.einsum("sa,sae->se", normals, jumps)
        self._halo = parts.forces
        self._hangers = self._find_hangers(term, notches.is_void[body.cells])

    def _find_hangers(self, term: NonlocalTerm, is_split: np.ndarray) -> tuple | None:
        """The uncut edges from a node whose cells are all split to one with a whole cell.

        Returns:
            The places of their two ends, and each one's share of its first. Collective.
        """
        if not anywhere(term.comm, len(self.cells) > 0):
            return None
        is_held = (node_sums(term.V, term.body.cells, 1.0 * ~is_split) > 0)[self.nodes]
        is_hanger = ~self._is_cut & (is_held[..., 0] != is_held[..., 1])
        if not anywhere(term.comm, is_hanger.any()):
            return None
        ends, is_held = self._dofs[is_hanger], is_held[is_hanger]
        hanging, held = ends[~is_held], ends[is_held]
        self._halo.values[:] = 0
        np.add.at(self._halo.values, hanging, 1.0)
        return hanging, held, 1 / self._halo.share(self._halo.collect().copy())[hanging]

    def carried(self, loads: np.ndarray) -> np.ndarray:
        """Nodal loads, with those on nodes that hang by edges moved to the edges' other ends."""
        if self._hangers is None:
            return loads
        hanging, held, shares = self._hangers
        moved = shares * self._halo.share(loads)[hanging]
        self._halo.values[:] = 0
        np.add.at(self._halo.values, held, moved)
        np.subtract.at(self._halo.values, hanging, moved)
        return loads + self._halo.collect()

    def set_moduli(self, volumetric: float, onsets: np.ndarray) -> None:
        """Takes in (λ - μ)/κ, and the strain at which each cell of the halo starts to yield."""
        dim, is_whole = self._edges.shape[2], ~self._is_cut
        self._onsets = np.where(is_whole, np.minimum(onsets[self.cells, None], 1e9), 1e9)
        mu = 1 / (dim + 2)
        lame = mu + volumetric
        cosines = self._edges @ self._edges.mT
        cosines = cosines**2 / self._squares[:, None] / self._squares[..., None]
        compliance = (cosines - lame / (2 * mu + dim * lame)) / (2 * mu)
        compliance /= self._weights[:, None, None]
        pairs = is_whole[:, None] & is_whole[..., None]
        identity = np.eye(is_whole.shape[1])
        self._stiffness = pairs * np.linalg.inv(np.where(pairs, compliance, identity * compliance))
        relief = identity - compliance @ self._stiffness
        self._gaps = np.einsum("se,sef->sf", self._openings, relief)
        give = np.einsum("se,sef,sf->s", self._gaps, compliance, self._gaps)
        self._closing = np.divide(1, give, out=0 * give, where=give > 0)

    def _respond(
        self, state: Deformation, is_linear: bool, is_closed: bool
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, its derivative by each edge's stretch, and that stretch's by its far end."""
        moves = np.diff(state.u[self._dofs], axis=2)[:, :, 0]
        edges = self._edges if is_linear else self._edges + moves
        stretches = (moves * (edges + self._edges)).sum(axis=2) / (2 * self._squares)
        if (free := state.free_strains(is_linear)) is not None:
            stretches -= free[self.cells, None]
        # Beyond its onset an edge lets go, or it would bridge a crack that runs across this one.
        beyond = np.maximum(stretches - self._onsets, 0) * (not is_closed)
        rates = np.exp(-beyond / self._onsets)
        stretches += self._onsets * (1 - rates) - beyond
        gaps = (self._gaps * stretches).sum(axis=1)
        pressures = self._closing * (gaps if is_closed else np.minimum(gaps, 0))
        tensions = np.einsum("sef,sf->se", self._stiffness, stretches)
        tensions += pressures[:, None] * self._gaps
        return (tensions * stretches).sum() / 2, rates * tensions, edges / self._squares[..., None]

    def open_matrices(self) -> np.ndarray:
        """Each simplex's stiffness with its crack open, for the dofs of its `nodes`."""
        slopes = (self._edges / self._squares[..., None])[:, :, None] * [[-1], [1]]
        return np.einsum("seia,sef,sfjb->seiafjb", slopes, self._stiffness, slopes)

    def energy(self, state: Deformation, is_linear: bool) -> float:
        """The energy of a state."""
        return self._respond(state, is_linear, is_closed=False)[0]

    def add_forces(
        self, state: Deformation, is_linear: bool, is_closed: bool, forces: np.ndarray
    ) -> np.ndarray:
        """Adds half the nodal forces. Returns the sum of each simplex's tensions."""
        _, tensions, slopes = self._respond(state, is_linear, is_closed)
        pulls = (tensions[..., None] * slopes)[:, :, None] * [[0.5], [-0.5]]
        np.add.at(forces, self._dofs, pulls)
        return tensions.sum(axis=1)


def _simplices(cell: ReferenceCell) -> np.ndarray:
    """The vertices of the cell itself, or of each corner with its neighbours."""
    if cell.is_simplex:
        return np.arange(cell.size)[None]
    return np.arange(cell.size)[:, None] ^ [0, *2 ** np.arange(cell.dim)]
