"""Random integrands of two points, and their sums by brute force with DOLFINx's own search."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry
from helpers import COMM

import dolfinx_nonlocal as nl


def ball_of(dB):
    return dB.subdomain_data().usual.rule.ball


def wavy(V, seed):
    """A function that is the same on any partition, and that jumps from cell to cell if it can."""
    rng = np.random.default_rng(seed)
    x = ufl.SpatialCoordinate(V.mesh)
    middles = fem.Function(fem.functionspace(V.mesh, ("DG", 0, x.ufl_shape)))
    middles.interpolate(lambda x: x[: len(middles.ufl_shape) and middles.ufl_shape[0]])
    f = fem.Function(V)
    for part in leaves(f):
        space = part.function_space
        rates = rng.uniform(-4, 4, (2, len(x)))
        own = fem.Function(space.collapse()[0] if space.component() else space)
        own.interpolate(lambda x, r=rates[0]: np.sin(r @ x[: len(r)] + 1))
        if space.ufl_element().discontinuous:
            steps = (
                middles.x.array.reshape(-1, len(x))[middles.function_space.dofmap.list] @ rates[1]
            )
            own.x.array[own.function_space.dofmap.list] += np.cos(steps) / 3
        f.x.array[space.dofmap.list] = own.x.array[own.function_space.dofmap.list]
    return f


def leaves(f):
    count = f.function_space.num_sub_spaces
    return [leaf for i in range(count) for leaf in leaves(f.sub(i))] if count else [f]


def element(msh, name):
    """By names such as "P2", "DG0", "vector", "symmetric" and "mixed"."""
    cell, dim = msh.basix_cell(), msh.geometry.dim
    if name == "mixed":
        return basix.ufl.mixed_element([element(msh, own) for own in ("P2", "vector", "DG0")])
    if name in ("vector", "tensor", "symmetric"):
        shape = (dim,) if name == "vector" else (2, 2)
        return basix.ufl.element("P", cell, 1, shape=shape, symmetry=name == "symmetric" or None)
    return basix.ufl.element("DG" if name[0] == "D" else "P", cell, int(name[-1]))


def space_of(msh, name):
    return fem.functionspace(msh, element(msh, name))


class InUFL:
    """The values at a bond's ends as lists of UFL scalars."""

    sin = staticmethod(ufl.sin)

    def __init__(self, msh):
        self._x = ufl.SpatialCoordinate(msh)

    def point(self, side):
        return list(self._x(side))

    def values(self, f, side):
        flat = [f[i] if i else f for i in np.ndindex(f.ufl_shape)]
        return [c(side) for c in flat] + [c.dx(a)(side) for a in range(len(self._x)) for c in flat]


def pulled_back(cell, corners, x):
    """Newton's method, kept near the cell. DOLFINx's own raises for some points outside it."""
    shapes = basix.create_element(basix.ElementFamily.P, cell, 1)
    xi = np.full(x.shape, 0.3)
    for _ in range(12 if len(x) else 0):
        places, *slopes = shapes.tabulate(1, xi)[..., 0] @ corners
        steps = np.linalg.solve(np.stack(slopes, axis=2), (x - places)[..., None])
        xi = np.clip(xi + steps[..., 0], -0.1, 1.1)
    return xi


class InNumPy:
    """The same as arrays over all bonds of a Gauss rule, on one rank."""

    sin = staticmethod(np.sin)

    def __init__(self, msh, degree, ball):
        dim = msh.topology.dim
        points, weights = basix.make_quadrature(msh.basix_cell(), degree)
        cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        both = ufl.as_vector([*ufl.SpatialCoordinate(msh), abs(ufl.JacobianDeterminant(msh))])
        table = fem.Expression(both, points, comm=msh.comm).eval(msh, cells).reshape(-1, dim + 1)
        x = np.pad(table[:, :dim], [(0, 0), (0, 3 - dim)]).repeat(len(ball.offsets), axis=0)
        y = x + np.tile(np.pad(ball.offsets, [(0, 0), (0, 3 - dim)]), (len(table), 1))
        found = geometry.compute_collisions_points(geometry.bb_tree(msh, dim), y)
        targets = np.full(len(y), -1, np.int32)
        points = np.arange(len(y)).repeat(np.diff(found.offsets))
        for cell in cells:  # DOLFINx's own test takes a warped cell for its convex hull.
            own = points[found.array == cell]
            corners = msh.geometry.x[msh.geometry.dofmaps[0][cell], :dim]
            xi = pulled_back(msh.basix_cell(), corners, y[own, :dim])
            top = xi.sum(axis=1) if msh.ufl_cell().is_simplex else xi.max(axis=1)
            targets[own[(xi.min(axis=1) >= 0) & (top <= 1)]] = cell
        inside = targets >= 0
        sources = cells.repeat(len(x) // len(cells))
        self._ends = {
            "-": (x[inside], sources[inside]),
            "+": (y[inside], targets[inside]),
        }
        volumes = table[:, dim] * np.tile(weights, len(cells))
        self.weights = np.outer(volumes, ball.weights * ball.gamma).ravel()[inside]
        self._dim = dim

    def point(self, side):
        return list(self._ends[side][0].T[: self._dim])

    def values(self, f, side):
        x, cells = self._ends[side]

        def at(x):
            if not f.function_space.ufl_element().is_mixed:
                return f.eval(x, cells).T
            return np.vstack([own.eval(x, cells).T for own in f.split()])

        slopes = [(at(x + step) - at(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)[: self._dim]]
        return [*at(x), *np.concatenate(slopes)]


def random_integrand(ends, seed, w, u, v):
    """One that is nonlinear in w and the points and linear in u and v, with all their values."""
    rng = np.random.default_rng(seed)

    def mixture(lists):
        flat = [value for values in lists for value in values]
        return sum(
            float(c) * value for c, value in zip(rng.uniform(-1, 1, len(flat)), flat, strict=True)
        )

    def of(f):
        return mixture(ends.values(f, side) for side in "-+")

    return (2 + ends.sin(of(w) / 8 + mixture(map(ends.point, "-+")))) * of(u) * of(v)


def product(A, u, v):
    """vᵀ A u."""
    x, y = A.createVecs()
    x.array[:] = u.x.array[: len(x.array)]
    A.mult(x, y)
    return dot(y, v)


def dot(vector, f):
    return COMM.allreduce(vector.array @ f.x.array[: len(vector.array)])


def newton(F, u, **options):
    """Solves, and returns the residuals' norms."""
    problem = nl.NonlinearProblem(F, u, **options)
    problem.solver.setConvergenceHistory()
    problem.solve()
    return problem.solver.getConvergenceHistory()[0]
