"""Random powers, masks, narrow factors and kernels of each cell, against closed forms."""

import numpy as np
import pytest
import ufl
from closed_forms import cellwise, energy_of, in_unit_box, over_unit_box, quadratic
from dolfinx import fem
from helpers import DIMENSION, box, unit_mesh
from scipy.special import gamma, gammainc

import dolfinx_nonlocal as nl

pytestmark = [pytest.mark.validation, pytest.mark.every_case]


def drawn(rng):
    """A cell type, and a matrix that takes the unit ball into itself."""
    cell = str(rng.choice(["triangle", *DIMENSION]))
    dim = DIMENSION[cell]
    return cell, dim, np.linalg.qr(rng.normal(size=(dim, dim)))[0] * rng.uniform(0.4, 1, dim)


def test_a_singular_or_narrow_function_of_a_skew_distance(seed):
    rng = np.random.default_rng([seed, 3])
    cell, dim, A = drawn(rng)
    msh = unit_mesh(cell, n := int(rng.uniform(1, 1.6) * (30, 7, 2)[dim - 1]))
    inverse, z = np.linalg.inv(A), ufl.jump(ufl.SpatialCoordinate(msh))
    power, length = -rng.uniform(0, dim - 0.2), np.exp(rng.uniform(-2, 3)) / n
    r = ufl.sqrt((fem.Constant(msh, inverse) * z) ** 2)

    def along_ray(e, k, R):
        speeds, order = np.linalg.norm(e @ inverse.T, axis=1), k + 1 + power
        return (
            speeds**power
            * gamma(order)
            * gammainc(order, speeds * R / length)
            * (length / speeds) ** order
        )

    integrand = r ** fem.Constant(msh, power) * ufl.exp(-r / fem.Constant(msh, length))
    assert nl.assemble_scalar(integrand * nl.BondMeasure(msh)) == pytest.approx(
        over_unit_box(dim, along_ray), rel=0.01
    )


def test_an_order_and_an_ellipsoid_in_the_kernel_or_in_the_integrand(seed):
    rng = np.random.default_rng([seed, 4])
    cell, dim, A = drawn(rng)
    n = int(rng.uniform(1, 1.6) * (30, 7, 1.5)[dim - 1])
    horizon = rng.uniform(0.4, 3 if dim < 3 else 1) / n
    domain = box(cell, n, horizon, perturbation=0.2, seed=seed)
    msh, s = domain.mesh, rng.uniform(0.1, 0.9)
    u, factor = quadratic(msh), in_unit_box(msh)("-")
    if rng.integers(2):
        horizon = cellwise(msh, lambda x: horizon * (0.6 + 0.4 * np.cos(4 * x[0])))
        s = cellwise(msh, lambda x: s * (0.7 + 0.3 * np.sin(5 * x[dim - 1])))
        kernel = nl.FractionalKernel(horizon, s, scale=1, shape=A)
    else:
        kernel, z = nl.ConstantKernel(horizon, scale=1), ufl.jump(ufl.SpatialCoordinate(msh))
        square = (fem.Constant(msh, np.linalg.inv(A) / horizon) * z) ** 2
        factor *= ufl.conditional(square < 1, square ** fem.Constant(msh, -s - dim / 2), 0)
    energy = nl.assemble_scalar(factor * ufl.jump(u) ** 2 * nl.BondMeasure(msh, kernel))
    assert energy == pytest.approx(energy_of(u, domain, A, horizon, -2 * s), rel=0.01)
