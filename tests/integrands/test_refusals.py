"""What a BondMeasure refuses or warns of, on every rank, and what still works afterwards."""

import math
import signal

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, interpolated, space, unit_mesh
from two_points import space_of, wavy
from ufl import grad, jump

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.integrands.factors import Factors

KERNEL = nl.ConstantKernel(0.3)


@pytest.fixture
def V():
    return space(unit_mesh("triangle", 7))


@pytest.mark.parametrize(
    ("integrand", "message"),
    [
        (lambda u, m: u * jump(u), "no end chosen"),
        (lambda u, m: grad(u)[0] * jump(u), "no end chosen"),
        (lambda u, m: ufl.SpatialCoordinate(m)[0], "no end chosen"),
        (lambda u, m: ufl.FacetNormal(m)("+")[0], "no facet normal"),
        (lambda u, m: jump(u, ufl.FacetNormal(m))[0], "no facet normal"),
        (lambda u, m: ufl.CellDiameter(m)("-"), "CellDiameter is not supported"),
        (lambda u, m: ufl.bessel_K(0, 1 + jump(u) ** 2), "neither bessel_I nor bessel_K"),
        (lambda u, m: ufl.cell_avg(u)("-"), "CellAvg is not supported"),
        (lambda u, m: ufl.div(grad(wavy(space_of(m, "P2"), 0)))("+"), "no second derivatives"),
        (
            lambda u, m: fem.Function(fem.functionspace(m, ("RT", 1)))("+")[0],
            "element .* is not supported",
        ),
        (lambda u, m: fem.Function(space(unit_mesh("triangle", 2)))("+"), "another mesh"),
        (lambda u, m: ufl.sqrt(jump(u)), "NaN or infinite"),
        (lambda u, m: 1 / (u("-") - abs(u("-"))), "NaN or infinite"),
    ],
)
@pytest.mark.parametrize("outer", [None, "lattice"])
def test_integrands(V, outer, integrand, message):
    dB = nl.BondMeasure(V.mesh, KERNEL, quadrature=nl.Quadrature(outer))
    with pytest.raises(ValueError, match=message):
        nl.assemble_scalar(integrand(wavy(V, 0), V.mesh) * dB)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moment": 1}, "moment must be"),
        ({"boundary": "local"}, "None, 'cut' or 'zero'"),
        ({"quadrature": nl.Quadrature("pairs")}, "horizon covers the body"),
        ({"quadrature": nl.Quadrature("fft")}, "Gauss degree or 'lattice'"),
        ({"quadrature": 4}, "must be a Quadrature"),
        ({"cells": []}, "cells is empty"),
        ({"kernel": nl.FractionalKernel(math.inf, 0.5), "boundary": "cut"}, "finite horizon"),
        ({"kernel": nl.FractionalKernel(0.3, 0.5), "moment": 0}, "no finite integral"),
        ({"kernel": 0.3}, "a mesh and a kernel"),
    ],
)
def test_keywords(V, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.BondMeasure(V.mesh, **{"kernel": KERNEL} | options)


def test_forms(V):
    dB = nl.BondMeasure(V.mesh, KERNEL)
    f, u, v = wavy(V, 0), ufl.TrialFunction(V), ufl.TestFunction(V)
    other = ufl.TrialFunction(space_of(V.mesh, "P2"))
    x, W = ufl.SpatialCoordinate(V.mesh), space(V.mesh, vector=True)
    shape = ufl.derivative(jump(f) ** 2 * dB, x, ufl.TestFunction(W))
    blocks = ufl.MixedFunctionSpace(V, V.clone())
    pairs = zip(ufl.TrialFunctions(blocks), ufl.TestFunctions(blocks), strict=True)
    blocked = sum(jump(trial) * jump(test) for trial, test in pairs) * dB
    for call, message in [
        (lambda: nl.assemble_vector(shape), "mesh's coordinates"),
        (lambda: nl.assemble_matrix(blocked), "extract_blocks"),
        (lambda: dB(degree=4), "no subdomain or degree"),
        (lambda: nl.assemble_scalar(jump(v) * dB), "Use assemble_vector"),
        (lambda: nl.assemble_vector(jump(u) * jump(v) * dB), "Use assemble_matrix"),
        (lambda: nl.assemble_vector(fem.form(v * ufl.dx)), "not yet compiled"),
        (lambda: nl.assemble_matrix(jump(u) ** 2 * jump(v) * dB), "must be linear"),
        (lambda: nl.assemble_matrix((jump(u) + 1) * jump(v) * dB), "must be linear"),
        (lambda: nl.LinearProblem(jump(other) * jump(v) * dB, v * ufl.dx), "different spaces"),
        (lambda: nl.NonlinearProblem(jump(f) * jump(v) * dB, f.copy()), "does not depend on u"),
        (lambda: (nl.diffusion(V, KERNEL) + jump(u) * jump(v) * dB).flux(f), "has a flux"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.validation
@pytest.mark.parametrize("outer", [None, "lattice"])
def test_nan_on_one_rank_and_then_good_data(V, outer):
    dB = nl.BondMeasure(V.mesh, KERNEL, quadrature=nl.Quadrature(outer))
    f = interpolated(V, lambda x: 2 + x[0])
    F = jump(ufl.ln(f)) * jump(ufl.TestFunction(V)) * dB
    J = ufl.derivative(ufl.exp(1) * F, f)  # Once, since UFL may order a new form's terms anew.
    for call in lambda: nl.assemble_vector(F).norm(), lambda: nl.assemble_matrix(J).norm():
        good, expected = f.x.array.copy(), call()
        f.x.array[0] = np.nan if COMM.rank == 0 else f.x.array[0]
        with pytest.raises(ValueError, match="integrand is NaN"):
            call()
        f.x.array[:] = good
        assert call() == expected


def test_ctrl_c_on_one_rank_leaves_nothing_half_done(V, monkeypatch):
    f = wavy(V, 0)
    J = (
        jump(f) ** 2
        * jump(ufl.TrialFunction(V))
        * jump(ufl.TestFunction(V))
        * nl.BondMeasure(V.mesh, KERNEL)
    )
    expected = nl.assemble_matrix(J).norm()
    f.x.array[:] *= 2
    with monkeypatch.context() as patched:
        if COMM.rank == 0:
            patched.setattr(Factors, "of_batch", lambda *_: signal.default_int_handler(2, None))
        with pytest.raises(KeyboardInterrupt):
            nl.assemble_matrix(J)
    assert nl.assemble_matrix(J).norm() == pytest.approx(4 * expected, rel=1e-12)


@pytest.mark.filterwarnings("ignore:The ball's grid")  # It misses a weak singularity.
@pytest.mark.parametrize(
    ("integrand", "name", "s", "exists"),
    [
        (lambda u, v, z: jump(u) * jump(v), "P1", 0.95, True),
        (lambda u, v, z: jump(u) * v("-"), "P1", 0.95, True),
        (lambda u, v, z: u("+") * v("-"), "P1", 0.05, False),
        (lambda u, v, z: ufl.sqrt(z**2) * u("+") * v("-"), "P1", 0.45, True),
        (lambda u, v, z: ufl.sqrt(z**2) * u("+") * v("-"), "P1", 0.5, False),
        (lambda u, v, z: jump(u) * jump(v), "DG1", 0.45, True),
        (lambda u, v, z: jump(u) * jump(v), "DG1", 0.55, False),
        (lambda u, v, z: ufl.dot(jump(grad(u)), jump(grad(v))), "P1", 0.75, False),
    ],
)
def test_an_integrand_must_vanish_fast_enough_for_its_kernel(V, integrand, name, s, exists):
    V = space_of(V.mesh, name)
    dB = nl.BondMeasure(V.mesh, nl.FractionalKernel(0.3, s))
    a = (
        integrand(ufl.TrialFunction(V), ufl.TestFunction(V), jump(ufl.SpatialCoordinate(V.mesh)))
        * dB
    )
    if exists:
        assert nl.assemble_matrix(a).norm() > 0
    else:
        for _ in range(3):
            with pytest.raises(ValueError, match="does not exist"):
                nl.assemble_matrix(a)


def test_a_functional_is_tried_again_once_its_data_show_something(V):
    u, k = fem.Function(V), fem.Constant(V.mesh, 0.0)
    energy = k * abs(jump(u)) * nl.BondMeasure(V.mesh, nl.FractionalKernel(0.3, 0.75))
    assert nl.assemble_scalar(energy) == 0
    k.value = 1.0
    with pytest.raises(ValueError, match="does not exist"):
        nl.assemble_scalar(energy)


def test_a_lattice_that_is_too_coarse_for_the_element_warns(V):
    V = space_of(V.mesh, "DG2")
    dB = nl.BondMeasure(V.mesh, KERNEL, quadrature=nl.Quadrature("lattice"))
    with pytest.warns(UserWarning, match="Raise Quadrature.samples"):
        nl.assemble_matrix(jump(ufl.TrialFunction(V)) * jump(ufl.TestFunction(V)) * dB)
