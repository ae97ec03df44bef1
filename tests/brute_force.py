"""The discrete form summed straight from its formula, with none of the assembler's code."""

import itertools

import basix
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, Delaunay, HalfspaceIntersection

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.lattice.points import _SHIFT


class WholeMesh:
    """All ranks' cells."""

    def __init__(self, V, k=None):
        msh, self.dim = V.mesh, V.mesh.topology.dim
        owned = msh.topology.index_map(self.dim).size_local

        def gather(rows):
            return np.concatenate(msh.comm.allgather(rows[:owned]))

        dofs = V.dofmap.list
        self.dofs = gather(V.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape))
        self.corners = gather(msh.geometry.x[msh.geometry.dofmaps[0], : self.dim])
        self.k = None if k is None else gather(k.x.array[k.function_space.dofmap.list[:, 0]])
        self.size, self.tensor = V.dofmap.index_map.size_global, bool(V.value_shape)
        self.type = msh.basix_cell()
        self.element = basix.create_element(basix.ElementFamily.P, self.type, 1)

    def tabulate(self, xi):
        return self.element.tabulate(1, np.ascontiguousarray(xi))[..., 0]

    def basis(self, cell, y):
        """The cell's basis at points y, and whether Newton's method found them."""
        xi = np.full_like(y, 0.3)
        for _ in range(2 if self.corners.shape[1] == self.dim + 1 else 12):
            table = self.tabulate(xi)
            residual = y - table[0] @ self.corners[cell]
            J = np.einsum("rpv,va->par", table[1:], self.corners[cell])
            xi = np.clip(xi + np.linalg.solve(J, residual[..., None])[..., 0], -0.2, 1.2)
        values = self.tabulate(xi)[0]
        return values, np.abs(values @ self.corners[cell] - y).max(axis=1, initial=0) < 1e-12

    def locate(self, y):
        """Each point's cell, or -1, and the basis values there."""
        cells, psi = np.full(len(y), -1), np.zeros((len(y), self.dofs.shape[1]))
        for cell, corners in enumerate(self.corners):
            near = ((y > corners.min(0) - 1e-9) & (y < corners.max(0) + 1e-9)).all(axis=1)
            near = np.flatnonzero(near & (cells < 0))
            if len(near):
                values, found = self.basis(cell, y[near])
                inside = found & (values > -1e-13).all(axis=1)
                cells[near[inside]], psi[near[inside]] = cell, values[inside]
        return cells, psi

    def matrix(self, source, phi, target, psi, z, w, product=False):
        """Σ w [u(y) - u(x)] [v(y) - v(x)] over the given bonds, or Σ w u(y) v(x)."""
        if self.k is not None:
            w = w * 2 / (1 / self.k[source] + 1 / self.k[target])
        if product:
            result, ends = (
                np.zeros((self.size,) * 2),
                (self.dofs[source, :, None], self.dofs[target, None]),
            )
            np.add.at(result, ends, np.einsum("k,ki,kj->kij", w, phi, psi))
            return result
        along = (
            z / np.linalg.norm(z, axis=1, keepdims=True) if self.tensor else np.ones((len(w), 1))
        )
        values, bs = np.hstack([psi, -phi])[..., None] * along[:, None], along.shape[1]
        columns = np.hstack([self.dofs[target], self.dofs[source]])[..., None] * bs + np.arange(bs)
        rows = np.repeat(np.arange(len(w)), values[0].size)
        difference = sparse.csr_array(
            (values.ravel(), (rows, columns.ravel())), (len(w), self.size * bs)
        )
        return (difference.T @ (difference * w[:, None])).toarray()


def product_weights(kernel, z):
    """The weights nearest to the grid's volumes that match degrees 0, 2 and 4, for ∫ γ = 1."""
    dim = z.shape[1]
    exponents = [b for b in itertools.product(range(5), repeat=dim) if sum(b) in (0, 2, 4)]
    values = [kernel(z) * np.prod(z**b, axis=1) for b in exponents]
    moments = kernel.moments(exponents)
    return (
        nl.gmls_weights(values, moments, np.full(len(z), (2 * np.abs(z).min()) ** dim)) / moments[0]
    )


def gauss_matrix(
    V, kernel, quadrature, coefficient=None, is_near=None, is_kept=None, product=False
):
    """With `is_near(y)`, minimum-norm weights are fitted on each ball's points where it holds."""
    function = coefficient if callable(coefficient) and not hasattr(coefficient, "x") else None
    whole = WholeMesh(V, None if function else coefficient)
    z, omega = nl.ball_rule(
        kernel, whole.dim, quadrature.inner, quadrature.weights, tensor=whole.tensor
    )
    omega = product_weights(kernel, z) if product else omega
    points, weights = basix.make_quadrature(whole.type, quadrature.outer)
    table = whole.tabulate(points)
    x = table[0] @ whole.corners
    volumes = np.abs(np.linalg.det(np.einsum("rqv,cva->cqar", table[1:], whole.corners))) * weights
    y = x[:, :, None] + z
    target, psi = whole.locate(y.reshape(-1, whole.dim))
    omega = np.tile(omega, (*volumes.shape, 1))
    if is_near is not None:
        products = itertools.combinations_with_replacement(range(whole.dim), 2)
        B = np.array([kernel(z) * z[:, i] * z[:, j] for i, j in products])
        moments = B @ omega[0, 0]
        for index in np.ndindex(volumes.shape):
            usable = is_near(y[index])
            fit = np.linalg.lstsq(B[:, usable], moments)[0]
            if np.allclose(B[:, usable] @ fit, moments, rtol=0, atol=1e-10) and (fit > 0).all():
                omega[index][usable] = fit
    if is_kept is not None:
        target[
            ~is_kept(*(a.reshape(-1, whole.dim) for a in np.broadcast_arrays(x[:, :, None], y)))
        ] = -1
    inside = np.flatnonzero(target >= 0)
    c, q, p = np.unravel_index(inside, y.shape[:3])
    w = volumes[c, q] * omega[c, q, p] * kernel(z)[p]
    if function:
        w *= [function(*ends) for ends in zip(x[c, q], y[c, q, p], strict=True)]
    return whole.matrix(c, table[0][q], target[inside], psi[inside], z[p], w, product)


def exact_matrix(V, kernel, inner, coefficient=None):
    """Qhull intersects each cell with each shifted cell."""
    whole = WholeMesh(V, coefficient)
    dim = whole.dim
    offsets, omega = nl.ball_rule(kernel, dim, inner, tensor=whole.tensor)
    simplex = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
    points, weights = basix.make_quadrature(simplex, 2 if simplex == whole.type else 2 * dim)
    bonds = []
    for source, target in itertools.product(range(len(whole.corners)), repeat=2):
        for z, weight in zip(offsets, omega * kernel(offsets), strict=True):
            for piece in _overlap(whole.corners[source], whole.corners[target] - z):
                edges = piece[1:] - piece[0]
                x, ones = piece[0] + points @ edges, np.ones(len(points), int)
                phi, psi = whole.basis(source, x)[0], whole.basis(target, x + z)[0]
                w = weight * abs(np.linalg.det(edges)) * weights
                bonds.append((source * ones, phi, target * ones, psi, np.outer(ones, z), w))
    return whole.matrix(*map(np.concatenate, zip(*bonds, strict=True)))


def _overlap(first, second):
    """The intersection of two convex cells, as simplices."""
    lower, upper = np.maximum(first.min(0), second.min(0)), np.minimum(first.max(0), second.max(0))
    if (upper - lower < 1e-12).any():
        return []
    if len(lower) == 1:
        return [np.array([lower, upper])]
    planes = np.vstack([ConvexHull(first).equations, ConvexHull(second).equations])
    rows = np.column_stack([planes[:, :-1], np.ones(len(planes))])
    *centre, radius = linprog([0] * len(lower) + [-1], rows, -planes[:, -1], bounds=(None, None)).x
    if radius < 1e-9:
        return []
    vertices = HalfspaceIntersection(planes, np.array(centre)).intersections
    return vertices[Delaunay(vertices).simplices]


def lattice_matrix(V, kernel, quadrature, coefficient=None, is_kept=None, product=False):
    """Pᵀ L P. `is_kept(x, y)` says which bonds count."""
    function = coefficient if callable(coefficient) and not hasattr(coefficient, "x") else None
    whole = WholeMesh(V, None if function else coefficient)
    z, omega = nl.ball_rule(kernel, whole.dim, quadrature.inner, tensor=whole.tensor)
    omega = product_weights(kernel, z) if product else omega
    spacing = kernel.horizon / quadrature.inner / quadrature.samples
    lower, upper = whole.corners.min(axis=(0, 1)), whole.corners.max(axis=(0, 1))
    shape = np.ceil((upper - lower) / spacing).astype(int)
    indices = np.indices(shape).reshape(whole.dim, -1).T
    x = lower + spacing * (indices + _SHIFT[: whole.dim])
    cells, psi = whole.locate(x)
    ends = indices[:, None] + np.rint(z / spacing).astype(int)
    i, p = np.nonzero(((ends >= 0) & (ends < shape)).all(axis=2))
    j = np.ravel_multi_index(ends[i, p].T, shape)
    kept = (cells[i] >= 0) & (cells[j] >= 0) & (True if is_kept is None else is_kept(x[i], x[j]))
    i, j, p = i[kept], j[kept], p[kept]
    w = spacing**whole.dim * (omega * kernel(z))[p]
    if function:
        w *= [function(*pair) for pair in zip(x[i], x[j], strict=True)]
    return whole.matrix(cells[i], psi[i], cells[j], psi[j], z[p], w, product)


def dilatation_matrix(V, kernel, quadrature):
    """Σ |K| θ(u) θ(v), with θ's mean over each cell K by the Gauss rule."""
    whole = WholeMesh(V)
    z, omega = nl.ball_rule(kernel, whole.dim, quadrature.inner, tensor=True)
    points, weights = basix.make_quadrature(whole.type, quadrature.outer)
    table, result = whole.tabulate(points), 0
    for corners, dofs in zip(whole.corners, whole.dofs, strict=True):
        volumes = np.abs(np.linalg.det(np.einsum("rqv,va->qar", table[1:], corners))) * weights
        target, psi = whole.locate(((table[0] @ corners)[:, None] + z).reshape(-1, whole.dim))
        pulls = np.einsum("q,p,pa->qpa", volumes, omega * kernel(z), z).reshape(-1, 1, whole.dim)
        pulls[target < 0], theta = 0, np.zeros((whole.size, whole.dim))
        np.add.at(theta, whole.dofs[target], psi[..., None] * pulls)
        theta[dofs] -= (np.repeat(table[0], len(z), axis=0)[..., None] * pulls).sum(axis=0)
        result += np.outer(theta, theta) / volumes.sum()
    return result
