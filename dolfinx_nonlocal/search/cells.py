"""Reference cells from Basix, and the checks that a mesh's cells must pass."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..runtime.parallel import anywhere, require_finite
from ..runtime.simd import Width, width
from .periods import images, periods_of


class Widths(NamedTuple):
    """Lengths that tell a compiled loop its cell type."""

    axes: Width
    vertices: Width
    lanes: Width  # A power of two, with room for a value per vertex or per facet.


class ReferenceCell:
    """A cell type and its degree-1 basis.

    A point is held in facet coordinates, one per facet and all positive inside the cell. On a
    simplex they are the basis values; on a quadrilateral or hexahedron, ξ and then 1 - ξ.

    Attributes:
        facets: The facet coordinates' coefficients of 1, ξ_0, ξ_1, ...; spare lanes hold 1.
        monomials: The basis' coefficients of 1, ξ_0, ξ_1, ξ_0 ξ_1, ξ_2, ... if not a simplex.
    """

    def __init__(self, cell_type: basix.CellType):
        self.type = cell_type
        self.element = basix.create_element(basix.ElementFamily.P, cell_type, 1)
        self.vertices = basix.geometry(cell_type)
        self.edges = np.array(basix.topology(cell_type)[1])
        self.size, self.dim = size, dim = self.vertices.shape
        self.is_simplex = size == dim + 1
        self.volume = basix.cell.volume(cell_type)
        self.lanes = 2 ** (size - 1).bit_length()
        self.widths = Widths(width(dim), width(size), width(self.lanes))
        self.middle_derivatives = np.zeros((3, size))
        self.middle_derivatives[:dim] = self.tabulate(self.vertices.mean(axis=0)[None])[1:, 0]

        self.facets = np.zeros((dim + 1, self.lanes))
        self.facets[0] = 1
        self.monomials = np.empty((0, self.lanes))
        if self.is_simplex:
            self.facets[:, :size] = self.tabulate(np.zeros((1, dim)))[:, 0].round(12)
        else:
            self.facets[0, :dim] = 0
            self.facets[1:, : 2 * dim] = np.hstack([np.eye(dim), -np.eye(dim)])
            # The vertices' coordinates, all 0 or 1, double as the monomials' exponents.
            vandermonde = np.prod(self.vertices[:, None] ** self.vertices, axis=2)
            self.monomials = np.linalg.solve(vandermonde, self.tabulate(self.vertices)[0]).round(12)

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        """The basis and its first derivatives, of shape (1 + dim, points, vertices)."""
        return self.element.tabulate(1, np.ascontiguousarray(points))[..., 0]


@functools.cache
def reference_cell(name: str) -> ReferenceCell:
    """The reference cell with this Basix name."""
    if name not in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        raise ValueError(
            f"{name} cells are not supported. Use intervals, triangles, quadrilaterals, "
            "tetrahedra or hexahedra."
        )
    return ReferenceCell(basix.CellType[name])


def determinants(derivatives: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """det J of shape (points, cells).

    Args:
        derivatives: The basis' derivatives, of shape (dim, points, vertices).
        corners: Of shape (dim, vertices, cells).
    """
    J = np.einsum("rpv,avc->arpc", derivatives, corners)  # BLAS would start threads in each rank.
    if len(J) == 1:
        return J[0][0]
    if len(J) == 2:
        return J[0][0] * J[1][1] - J[0][1] * J[1][0]
    terms = [J[0][k] * (J[1][k - 2] * J[2][k - 1] - J[1][k - 1] * J[2][k - 2]) for k in range(3)]
    return terms[0] + terms[1] + terms[2]


def positive_rule(cell_type: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points and weights. Some of Basix's defaults have negative ones, or lie on facets."""
    kind = basix.QuadratureType.default
    if degree > 2 and cell_type in (basix.CellType.triangle, basix.CellType.tetrahedron):
        kind = basix.QuadratureType["xiao_gimbutas" if degree <= 15 else "gauss_jacobi"]
    return basix.make_quadrature(cell_type, degree, kind)


class CellRule:
    """A Gauss rule on the reference cell.

    Args:
        degree: By default the least that integrates a basis function over a cell.

    Attributes:
        basis: Of shape (points, vertices).
        derivatives: Of shape (dim, points, vertices).
    """

    def __init__(self, cell: ReferenceCell, degree: int | None = None):
        least = 1 if cell.is_simplex else 3
        self.cell = cell
        points, self.weights = basix.make_quadrature(cell.type, least if degree is None else degree)
        self.points = points
        self.basis, self.derivatives = self._tabulated()

    def move_to(self, points: np.ndarray) -> None:
        """Takes these points in place of its own."""
        self.points = points
        self.basis, self.derivatives = self._tabulated()

    def _tabulated(self) -> tuple[np.ndarray, np.ndarray]:
        table = self.cell.tabulate(self.points)
        return table[0], table[1:]

    def volumes(self, corners: np.ndarray) -> np.ndarray:
        """The points' weights in cells with these corners, of shape (cells, points)."""
        derivatives = self.derivatives[:, : 1 if self.cell.is_simplex else None]
        jacobians = determinants(derivatives, corners.T[: self.cell.dim].copy())
        return np.ascontiguousarray(np.abs(jacobians.T) * self.weights)

    def gradients(self, corners: np.ndarray) -> np.ndarray:
        """The basis' gradients in those cells, as `basis_gradients` gives them."""
        return basis_gradients(self.derivatives, corners[..., : self.cell.dim])


def cell_volumes(cell: ReferenceCell, corners: np.ndarray) -> np.ndarray:
    """The volumes of cells with corners of shape (cells, vertices, 3)."""
    return CellRule(cell).volumes(corners).sum(axis=1)


def mapped_basis(derivatives: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradients of `basis_gradients` as (vertices, dim, points, cells), and det J."""
    corners = np.ascontiguousarray(corners.T)
    J = np.einsum("rpv,avc->arpc", derivatives, corners - corners[:, :1])
    if len(J) == 1:
        cofactors = np.ones_like(J)
    elif len(J) == 2:
        cofactors = np.array([[J[1, 1], -J[1, 0]], [-J[0, 1], J[0, 0]]])
    else:
        cofactors = np.array([np.cross(J[a - 2], J[a - 1], axis=0) for a in range(3)])
    det = np.einsum("apc,apc->pc", J[:, 0], cofactors[:, 0])
    return np.einsum("rpv,arpc->vapc", derivatives, cofactors / det), det


def basis_gradients(derivatives: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The basis' gradients, of shape (cells, points, vertices, dim).

    Args:
        derivatives: The basis' derivatives, of shape (dim, points, vertices).
        corners: Of shape (cells, vertices, dim).
    """
    return np.ascontiguousarray(mapped_basis(derivatives, corners)[0].transpose(3, 2, 0, 1))


@dataclass(frozen=True, eq=False)
class Geometry:
    """What the assembler knows of a body. Up to `tolerance` it is the same on every rank."""

    cell: ReferenceCell
    axes: np.ndarray  # Those of the mesh's coordinates that vary.
    origin: np.ndarray  # Subtracted from the nodes, which keeps a distant mesh precise.
    lower: np.ndarray  # The mesh's lowest corner, in the coordinates of `nodes`.
    extents: np.ndarray  # Of its box.
    is_affine: bool
    round_off: float  # In a coordinate.
    tolerance: float  # The round-off in a facet coordinate.
    nodes: np.ndarray
    cells: np.ndarray  # The body's owned cells, sorted.
    vertices: np.ndarray  # Each one's nodes, in the order of the reference cell's vertices.
    sizes: np.ndarray  # Each one's shortest edge.
    heights: np.ndarray  # No vertex is closer than this to a facet opposite.
    volumes: np.ndarray
    periods: np.ndarray  # A row for each translation under which the mesh is joined to itself.

    def require_no_periods(self, user: str) -> None:
        """Raises for a periodic mesh. The message starts with these words."""
        if len(self.periods):
            raise ValueError(
                f"{user} no periodic mesh. Mesh some periods with a collar or a boundary."
            )

    def images(self, reach: float) -> np.ndarray:
        """The shifts of a periodic body's copies that come within reach of it. The first is 0."""
        return images(self.periods, self.extents + reach if len(self.periods) else self.extents)

    @property
    def lengths(self) -> np.ndarray:
        """For each cell, the scale of the reference cell that has its volume."""
        return (self.volumes / self.cell.volume) ** (1 / self.cell.dim)

    @property
    def nudge(self) -> np.ndarray:
        """A step that is beyond round-off and no more, along no axis."""
        return 16 * self.round_off * np.sqrt([1, 0.3, 0.7])[: self.cell.dim]

    def in_space(self, points: np.ndarray) -> np.ndarray:
        """Points in the coordinates of `nodes`, in those of the mesh."""
        if len(self.axes) == len(self.origin):
            return np.ascontiguousarray(points + self.origin if self.origin.any() else points)
        return points @ np.eye(len(self.origin))[self.axes] + self.origin


def middle_gradients(geometry: Geometry) -> np.ndarray:
    """The basis' gradients at the cells' middles, of shape (cells, vertices, dim)."""
    derivatives = geometry.cell.middle_derivatives[: geometry.cell.dim, None]
    return basis_gradients(derivatives, geometry.nodes[geometry.vertices])[:, 0]


def survey(mesh: Mesh, cells: np.ndarray | None = None) -> Geometry:
    """Measures all owned cells or these, and raises on every rank for one that is unfit."""
    cell = reference_cell(mesh.topology.cell_name())
    if mesh.geometry.cmaps[0].degree != 1:
        raise ValueError(
            f"The mesh has curved cells, of geometric degree {mesh.geometry.cmaps[0].degree}. "
            "Use a first-order mesh, whose cells have straight sides."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh has single-precision coordinates. Create it with float64.")
    layout = mesh.geometry.cmaps[0].create_dof_layout()
    order = [layout.entity_dofs(0, vertex)[0] for vertex in range(cell.size)]
    if cells is None:
        cells = np.arange(mesh.topology.index_map(cell.dim).size_local, dtype=np.int32)
    vertices = mesh.geometry.dofmaps[0].take(cells, axis=0)
    vertices = vertices if order == sorted(order) else vertices.take(order, axis=1)
    periods, misses = periods_of(mesh, order)
    body = geometry_of(mesh.comm, cell, mesh.geometry.x[:, : mesh.geometry.dim], vertices, cells)
    slack = 1 + 4 * misses / body.round_off  # A copy fits its seam only so well.
    round_off, tolerance = slack * body.round_off, slack * body.tolerance
    return dataclasses.replace(
        body, periods=periods[:, body.axes], round_off=round_off, tolerance=tolerance
    )


def geometry_of(
    comm: MPI.Comm,
    cell: ReferenceCell,
    points: np.ndarray,
    vertices: np.ndarray,
    cells: np.ndarray | None = None,
) -> Geometry:
    """Measures cells that are given by their vertices among some points. Collective."""
    gdim = points.shape[1]
    x = points.T.copy()
    require_finite(comm, x, "The mesh's geometry")
    bounds = np.array([-x.min(axis=1, initial=math.inf), x.max(axis=1, initial=-math.inf)])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    lower, upper = -bounds[0], bounds[1]
    axes = np.sort(np.argsort(lower - upper)[: cell.dim])
    if np.delete(upper - lower, axes).max(initial=0) > 1e-10 * (upper - lower).max():
        raise ValueError(
            f"The mesh is a {cell.dim}D surface or curve in {gdim}D space, which is not "
            "supported. A flat mesh works if its spare coordinates are constant."
        )
    origin = np.clip(0, lower, upper)
    nodes = (x - origin[:, None])[axes]

    round_off = 16 * np.finfo(float).eps * np.abs(bounds[:, axes]).max()
    pieces = np.array_split(vertices, 1 + len(vertices) // 2**14)  # These stay in the cache.
    measures = [_measure(cell, nodes.take(piece.T, axis=1), round_off) for piece in pieces]
    sizes, heights, volumes, is_flat, is_twisted = map(np.concatenate, zip(*measures, strict=True))
    if anywhere(comm, is_flat.any()):
        raise ValueError("The mesh has flat, folded or non-convex cells. Repair or remesh it.")
    return Geometry(
        cell,
        axes,
        origin,
        (lower - origin)[axes],
        (upper - lower)[axes],
        not anywhere(comm, is_twisted.any()),
        round_off,
        tolerance=round_off / comm.allreduce(heights.min(initial=math.inf), MPI.MIN),
        nodes=np.ascontiguousarray(nodes.T),
        cells=np.arange(len(vertices)) if cells is None else cells,
        vertices=vertices,
        sizes=sizes,
        heights=heights,
        volumes=volumes,
        periods=np.empty((0, cell.dim)),
    )


def _measure(cell: ReferenceCell, corners: np.ndarray, round_off: float) -> tuple[np.ndarray, ...]:
    """Each cell's size, height and volume, whether it is flat, and whether it is not affine."""
    corners = corners - corners[:, :1]
    lengths = np.array([((corners[:, i] - corners[:, j]) ** 2).sum(axis=0) for i, j in cell.edges])
    longest = np.sqrt(lengths.max(axis=0))
    derivatives = cell.tabulate(cell.vertices[:1] if cell.is_simplex else cell.vertices)[1:]
    jacobians = determinants(derivatives, corners)
    least = (jacobians * np.sign(jacobians[0])).min(axis=0)
    heights = least / np.where(longest > 0, longest, 1) ** (cell.dim - 1)
    is_twisted = np.zeros(len(least), bool)
    if not cell.is_simplex:
        twists = np.einsum("mv,avc->amc", cell.monomials[cell.vertices.sum(axis=1) > 1], corners)
        # Mesh generators place the nodes of a regular grid to about twelve digits.
        is_twisted = (np.abs(twists) > 1e-9 * heights + round_off).any(axis=(0, 1))
    volumes = np.abs(jacobians).mean(axis=0) * cell.volume
    is_flat = least <= 1e-12 * longest**cell.dim
    return np.sqrt(lengths.min(axis=0)), heights, volumes, is_flat, is_twisted
