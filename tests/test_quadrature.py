"""Kernels, their moments, and the ball's weights."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, special

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.serial
SPHERE = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}


def second_moments(kernel, dim, inner, weights="volume"):
    z, omega = nl.ball_rule(kernel, dim, inner, weights)
    assert (omega > 0).all() and np.linalg.norm(z, kernel.norm, axis=1).max() <= kernel.horizon * (
        1 + 1e-15
    )
    return z.T @ (z * (omega * kernel(z))[:, None])


@pytest.mark.parametrize("N", [1, 2, 5, 20])
def test_closed_form_of_the_weights_in_1d(N):
    z, omega = nl.ball_rule(nl.ConstantKernel(0.3), 1, N, "minimum-norm")
    odd = np.arange(1 - 2 * N, 2 * N, 2)
    assert np.allclose(z[:, 0], odd * 0.3 / (2 * N), rtol=1e-15)
    assert np.allclose(
        omega, 20 * 0.3 * N * odd**2 / (48 * N**4 - 40 * N**2 + 7), rtol=1e-13, atol=0
    )


@pytest.mark.parametrize(
    ("kernel", "dim", "zeta"),
    [
        (nl.ConstantKernel, 1, 3 / 2),
        (nl.RationalKernel, 1, 1),
        (nl.ConstantKernel, 2, 4 / np.pi),
        (nl.RationalKernel, 2, 3 / np.pi),
        (nl.ConstantKernel, 3, 15 / (4 * np.pi)),
    ],
)
def test_normalisation_is_the_papers(kernel, dim, zeta):
    z = np.array([[0.2, 0, 0], [0.51, 0, 0]])[:, :dim]
    assert kernel(0.5)(z) == pytest.approx(kernel(0.5, scale=zeta)(z), rel=1e-14)
    assert kernel(0.5, scale=3)(z) == pytest.approx(
        [3 * 2 ** (dim + 2) * (2.5 if kernel is nl.RationalKernel else 1), 0]
    )


@pytest.mark.validation
@pytest.mark.parametrize("weights", ["volume", "minimum-norm"])
@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_positive_weights_that_match_second_moments(dim, norm, weights):
    for horizon, inner in itertools.product([1e-7, 3.0], [2, 3, 4, 9]):
        for kernel in (
            nl.ConstantKernel(horizon, norm=norm),
            nl.RationalKernel(horizon, norm=norm),
            nl.FractionalKernel(horizon, 0.1, norm=norm),
            nl.FractionalKernel(horizon, 0.95, norm=norm),
            nl.GaussianKernel(horizon, horizon / 3, norm=norm),
        ):
            assert np.allclose(
                second_moments(kernel, dim, inner, weights), np.eye(dim), rtol=0, atol=1e-12
            )


@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_moments_against_a_polar_integral(norm):
    def moment(i, j):
        def integrand(t):
            length = np.linalg.norm([np.cos(t), np.sin(t)], norm)
            return np.cos(t) ** i * np.sin(t) ** j / length ** (i + j + 2) / (i + j + 1)

        return 4 * integrate.quad(integrand, 0, np.pi / 2, points=[np.pi / 4])[0]

    exponents = [(2, 0), (4, 0), (2, 2)]
    moments = nl.RationalKernel(1, norm=norm, scale=1).moments(exponents)
    assert moments == pytest.approx([moment(*beta) for beta in exponents], rel=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_moments_of_smooth_and_singular_profiles(dim):
    def radial(kernel):
        return kernel.moments([[2] + [0] * (dim - 1)])[0] * dim / SPHERE[dim]

    for width in (0.01, 0.3, 5):
        expected = (
            width ** (dim + 2)
            * special.gamma(dim / 2 + 1)
            * special.gammainc(dim / 2 + 1, width**-2)
            / 2
        )
        assert radial(nl.GaussianKernel(1, width, scale=1)) == pytest.approx(
            expected, rel=1e-12, abs=0
        )
    profiles = [
        (lambda r: r ** -(dim + 1.0) * np.log(1 / r), 1),
        (lambda r: r < 0.7, 0.7 ** (dim + 2) / (dim + 2)),
    ]
    for s in (0.1, 0.5, 0.9, 0.99):
        profiles.append(
            (lambda r, s=s: r ** (-dim - 2 * s) * (1 - r) ** 2, special.beta(2 - 2 * s, 3))
        )
    for profile, expected in profiles:
        assert radial(nl.RadialKernel(1, profile, scale=1)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_power_profile_is_the_fractional_kernel(dim):
    radial = nl.ball_rule(nl.RadialKernel(0.2, lambda r: r ** (-dim - 1.5)), dim, 4)
    assert np.allclose(
        radial[1], nl.ball_rule(nl.FractionalKernel(0.2, 0.75), dim, 4)[1], rtol=1e-10, atol=0
    )


@pytest.mark.parametrize("weights", ["volume", "minimum-norm"])
def test_profile_that_vanishes_on_part_of_the_ball(weights):
    kernel = nl.RadialKernel(1, lambda r: np.maximum(0.6 - r, 0))
    z, omega = nl.ball_rule(kernel, 2, 6, weights)
    assert (omega >= 0).all() and (omega * kernel(z)) @ z**2 == pytest.approx([1, 1])


def test_only_volume_weights_approach_the_fourier_symbol():
    kernel, k = nl.ConstantKernel(1), np.pi
    exact = 8 * (1 - 2 * special.j1(k) / k)
    for weights, lower, upper in (("volume", 0, 1e-3), ("minimum-norm", 0.05, 0.1)):
        z, omega = nl.ball_rule(kernel, 2, 8, weights)
        assert lower < abs(2 * (omega * kernel(z)) @ (1 - np.cos(k * z[:, 0])) / exact - 1) < upper


def test_gmls_weights_with_redundant_constraints_and_a_prior():
    random = np.random.default_rng(0)
    B, g, prior = random.normal(size=(3, 9)), random.normal(size=3), random.normal(size=9)
    saddle = np.block([[np.eye(9), B.T], [B, np.zeros((3, 3))]])
    mix = np.vstack([np.diag([1, 1e-15, 1]), [2, 0, -1], [0, 0, 0]])
    assert np.allclose(
        nl.gmls_weights(mix @ B, mix @ g), np.linalg.solve(saddle, np.r_[0 * prior, g])[:9]
    )
    assert np.allclose(nl.gmls_weights(B, g, prior), np.linalg.solve(saddle, np.r_[prior, g])[:9])
    with pytest.raises(ValueError, match="one row for each"):
        nl.gmls_weights(B.T, g)
