"""Bisects a domain's cells with DOLFINx, and carries its groups and its curves along."""

import copy
import math
from typing import TYPE_CHECKING, NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import common
from dolfinx import mesh as dmesh

from ..search.cells import survey
from ..search.halo import Halo
from .curves import PLACES, in_cell_axes, in_order, of_children, pairs_of, with_diagonals
from .groups import CELLS, FACETS, Groups, GroupTags
from .labels import Labels, groups_of, labels_of, tags_of
from .partition import partitioner_for, ranks_by_bisection
from .smoothing import smooth

if TYPE_CHECKING:
    from .core import Domain

_SIMPLICES = {2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


class Parts(NamedTuple):
    """What makes up a domain."""

    mesh: dmesh.Mesh
    cell_tags: dmesh.MeshTags
    facet_tags: dmesh.MeshTags
    groups: Groups
    bulges: np.ndarray | None


class Refinement:
    """A mesh of simplices in the course of being refined. All methods are collective.

    Attributes:
        mesh: The current one. Its cells stay on their ranks until `finished`.
        origins: For each owned cell, the domain's cell that it lies in.
    """

    def __init__(self, domain: "Domain"):
        self.mesh = mesh = domain.mesh
        (geometry := survey(mesh)).require_no_periods("Refinement takes")
        self.origins = geometry.cells
        self._groups = domain.groups
        self._has_groups = isinstance(domain.cell_tags, GroupTags)
        self._labels = labels_of(domain.cell_tags, domain.facet_tags, mesh, domain.groups.lists)
        # In 3D a set of nodes with no facets is a line.
        sizes = [domain.groups.sizes.get(name, (1, 1)) for name in domain.groups.entry_names]
        self._lines = np.packbits(
            [mesh.topology.dim == 3 and not any(own[:2]) for own in sizes] or np.empty(0, bool)
        )
        self._bulges = None if domain.bulges is None else domain.bulges @ self._centred()
        if not mesh.ufl_cell().is_simplex:
            self._split()

    def _nodes(self) -> np.ndarray:
        topology = self.mesh.topology
        return self.mesh.geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]

    @property
    def corners(self) -> np.ndarray:
        """The corners of the owned cells."""
        return self.mesh.geometry.x[self._nodes(), : self.mesh.geometry.dim]

    def _centred(self) -> np.ndarray:
        return ((x := self.corners) - x.mean(axis=1, keepdims=True)).astype(np.float32)

    def _numbers(self, nodes: np.ndarray) -> np.ndarray:
        return self.mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)

    def _split(self) -> None:
        """Joins each cell's least node to its other sides, which are cut likewise."""
        cell, dim = self.mesh.basix_cell(), self.mesh.topology.dim
        numbers = self._numbers(self._nodes())
        apexes = numbers.argmin(axis=1)
        sides = np.array(basix.topology(cell)[-2])
        parents, which = np.nonzero((sides != apexes[:, None, None]).all(axis=2))
        bases = sides[which]
        if dim == 3:  # Basix counts a quadrilateral's corners in binary.
            least = np.take_along_axis(numbers[parents], bases, axis=1).argmin(axis=1)
            halves = least[:, None] ^ np.array([0, 1, 3, 0, 2, 3])
            parents, bases = parents.repeat(2), np.take_along_axis(bases, halves, 1).reshape(-1, 3)
        vertices = np.column_stack([apexes[parents], bases])
        if self._bulges is not None:
            old = pairs_of(2**dim)
            places = np.zeros((2**dim,) * 2, int)
            places[*old.T] = places.T[*old.T] = range(len(old))
            first, second = np.moveaxis(vertices[:, pairs_of(dim + 1)], 2, 0)
            bulges = with_diagonals(self._bulges, dim)
            bulges = bulges.reshape(-1, len(old), len(PLACES), bulges.shape[2])
            self._bulges = in_order(bulges[parents[:, None], places[first, second]], first > second)
        self._inherit(_SIMPLICES[dim], parents, np.eye(2**dim)[vertices])
        self._distribute(np.take_along_axis(numbers[parents], vertices, axis=1), None, stays=True)

    def _inherit(self, child: basix.CellType, parents: np.ndarray, weights: np.ndarray) -> None:
        cell = self.mesh.basix_cell()
        self._labels = self._labels.inherited(cell, child, parents, weights, self._lines)
        self.origins = self.origins[parents]

    def bisect(self, is_long: np.ndarray) -> None:
        """Halves some edges, given a row for each owned cell with its `pairs_of` vertices."""
        mesh, old = self.mesh, self.corners
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim, 1)
        pairs = pairs_of(dim + 1).tolist()
        order = [basix.topology(mesh.basix_cell())[1].index(pair) for pair in pairs]
        edges = mesh.topology.connectivity(dim, 1).array.reshape(-1, len(pairs))[: len(old), order]
        self.mesh, parents, _ = dmesh.refine(mesh, np.unique(edges[is_long]), partitioner=None)
        first = mesh.comm.exscan(len(parents)) or 0
        parents = parents[self.mesh.topology.original_cell_index - first]
        old, corners = old[parents], self.corners
        along = (corners - old[:, :1]) @ np.linalg.pinv(old[:, 1:] - old[:, :1])
        weights = np.rint(2 * np.dstack([1 - along.sum(axis=2), along])) / 2
        self._inherit(mesh.basix_cell(), parents, weights)
        if self._bulges is not None:
            self._follow_curves(self._bulges[parents], weights)

    def _follow_curves(self, bulges: np.ndarray, weights: np.ndarray) -> None:
        """Moves the new nodes onto their parents' curves, which the children inherit."""
        is_curved = bulges.any(axis=(1, 2))
        moves, bulges[is_curved] = of_children(bulges[is_curved], weights[is_curved])
        nodes, dim = self._nodes()[is_curved], self.mesh.geometry.dim
        self.mesh.geometry.x[nodes, :dim] += moves
        self._bulges = bulges

    def _distribute(
        self, cells: np.ndarray, is_costly: np.ndarray | None, stays: bool = False
    ) -> None:
        """Makes a mesh of these cells, and fetches the rows of all its local ones."""
        comm, geometry = self.mesh.comm, self.mesh.geometry
        partitioner = None
        if comm.size > 1 and is_costly is not None:
            ranks = ranks_by_bisection(comm, self.corners.mean(axis=1), is_costly)
            partitioner = partitioner_for(comm, ranks)
        elif comm.size > 1 and stays:
            partitioner = partitioner_for(comm, np.full(len(cells), comm.rank, np.int32))
        elif comm.size > 1:
            partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
        shape = basix.CellType[("interval", "triangle", "tetrahedron")[cells.shape[1] - 2]]
        element = basix.ufl.element("Lagrange", shape, 1, shape=(geometry.dim,))
        x = geometry.x[: geometry.index_map().size_local, : geometry.dim]
        self.mesh = dmesh.create_mesh(comm, cells, element, np.ascontiguousarray(x), partitioner)
        sources = common.IndexMap(comm, len(cells))
        wanted = np.array(self.mesh.topology.original_cell_index)
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local

        def fetched(rows: np.ndarray) -> np.ndarray:
            if not (width := math.prod(rows.shape[1:])):
                return np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
            halo = Halo(comm, sources, wanted, width)
            values = halo.share(rows.ravel())[halo.places]
            return values.reshape(-1, *rows.shape[1:]).astype(rows.dtype)

        self._labels = Labels(*map(fetched, self._labels))
        self._bulges = None if self._bulges is None else fetched(self._bulges)[:owned]
        self.origins = fetched(self.origins)[:owned]

    def finished(self, is_costly: np.ndarray | None = None, is_smoothed: bool = False) -> Parts:
        """The parts of a new domain, with as many cells on each rank, or as many costly ones."""
        done = copy.copy(self)
        done._labels = Labels(*(rows[: len(self.origins)] for rows in self._labels))
        done._distribute(self._numbers(self._nodes()), is_costly)
        mesh, dim = done.mesh, done.mesh.topology.dim
        for pair in (dim - 1, dim), (dim, dim - 1), (0, dim), (dim, dim):
            mesh.topology.create_connectivity(*pair)
        if is_smoothed:
            smooth(mesh, done._labels)
        cell_tags, facet_tags = tags_of(done._labels, mesh)
        groups = groups_of(done._labels, mesh, self._groups)
        if self._has_groups:
            cell_tags, facet_tags = (
                GroupTags(cell_tags, groups, CELLS),
                GroupTags(facet_tags, groups, FACETS),
            )
        bulges = None if done._bulges is None else in_cell_axes(done._bulges, done.corners)
        return Parts(mesh, cell_tags, facet_tags, groups, bulges)
