"""Double integrals over the unit box and over ellipsoids, reduced to sums over directions."""

import numpy as np
import ufl
from dolfinx import fem
from helpers import integral, interpolated


def sphere(dim, count=300):
    """Directions and their weights."""
    if dim == 1:
        return np.array([[1.0], [-1.0]]), np.ones(2)
    turns = (np.arange(2 * count) + 0.5) * np.pi / count
    ring = np.column_stack([np.cos(turns), np.sin(turns)])
    if dim == 2:
        return ring, np.full(len(ring), np.pi / count)
    heights, weights = np.polynomial.legendre.leggauss(count)
    rings = np.multiply.outer(np.sqrt(1 - heights**2), ring).reshape(-1, 2)
    return np.column_stack([rings, heights.repeat(len(ring))]), weights.repeat(
        len(ring)
    ) * np.pi / count


def over_unit_box(dim, along_ray):
    """∫∫ f(y - x), where along_ray(e, k, R) is ∫ f(r e) r^k dr up to R.

    The bonds with an offset z fill the volume Π (1 - |z_i|).
    """
    e, weights = sphere(dim)
    polynomial = np.ones((1, len(e)))
    for slope in np.abs(e).T:
        polynomial = np.pad(polynomial, [(0, 1), (0, 0)]) - slope * np.pad(
            polynomial, [(1, 0), (0, 0)]
        )
    reach = 1 / np.abs(e).max(axis=1)
    return sum(weights @ (c * along_ray(e, dim - 1 + k, reach)) for k, c in enumerate(polynomial))


def of_power(dim, power):
    """∫∫ |y - x|^power over the unit box."""
    return over_unit_box(dim, lambda e, k, R: R ** (k + 1 + power) / (k + 1 + power))


def cellwise(msh, function, shape=()):
    return interpolated(fem.functionspace(msh, ("DG", 0, shape)), function)


def in_unit_box(msh):
    return cellwise(msh, lambda x: 1.0 * (np.abs(x[: msh.topology.dim] - 0.5) < 0.5).all(axis=0))


def energy_of(u, domain, A, horizon, rate):
    """∫_Ω ∫ (‖A⁻¹z‖/δ)^(rate - d) δ^-(d+2) [u(x + z) - u(x)]² dz dx, if u is quadratic."""
    e, weights = sphere(len(A), 12)
    e = e @ A.T
    second = fem.Constant(domain.mesh, np.einsum("p,pi,pj->ij", weights, e, e))
    fourth = fem.Constant(domain.mesh, np.einsum("p,pi,pj,pk,pl->ijkl", weights, e, e, e, e))
    slope, curvature = ufl.grad(u), ufl.grad(ufl.grad(u))
    density = ufl.dot(slope, second * slope) / (rate + 2)
    density += ufl.inner(fourth, ufl.outer(curvature, curvature)) * horizon**2 / (4 * (rate + 4))
    return abs(np.linalg.det(A)) * integral(density * domain.dx)


def quadratic(msh, degree=2):
    dim = msh.topology.dim
    return interpolated(
        fem.functionspace(msh, ("P", degree)),
        lambda x: x[0] - 0.6 * x[dim - 1] + (degree > 1) * (x[0] + x[1] - x[2]) * x[dim - 1],
    )
