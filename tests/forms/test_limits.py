"""What would take too long, too much memory or too wide an index is refused beforehand."""

import resource

import numpy as np
import pytest
from helpers import COMM, space, unit_mesh

import dolfinx_nonlocal as nl
from dolfinx_nonlocal.runtime.memory import memory_limits
from dolfinx_nonlocal.runtime.parallel import petsc_indices


def test_a_horizon_in_the_wrong_unit():
    msh = unit_mesh("triangle", 32)
    V, W = space(msh), space(msh, vector=True)

    def body(horizon, **keywords):
        a = nl.peridynamics(W, nl.RationalKernel(horizon), 1.0, plane="stress", **keywords)
        return nl.DynamicProblem(a, density=1.0)

    calls = {
        "320": lambda: nl.diffusion(V, nl.ConstantKernel(10.0)),
        "500": lambda: nl.BondMeasure(unit_mesh("triangle", 100), nl.ConstantKernel(5.0)),
        "96": lambda: body(3.0, boundary="local"),
        "128": lambda: body(4.0, boundary="local", quadrature=nl.Quadrature("lattice")),
        r"3.2e\+03": lambda: nl.create_box(COMM, [(0, 0), (1, 1)], 32, horizon=100.0),
    }
    for ratio, call in calls.items():
        with pytest.raises((ValueError, MemoryError), match=f"δ/h = {ratio},.*unit"):
            call()


def test_ulimit_is_a_limit():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (2**45, before[1]))
    try:
        left = max(own for own in memory_limits().values() if own < 2**45)
        resource.setrlimit(resource.RLIMIT_AS, (2**45 - left + 10**9, before[1]))
        with pytest.raises(MemoryError, match=r"the limit is (1|0.9\d*) GB"):
            nl.create_box(COMM, [(0, 0), (1, 1)], 4000, horizon=0.001)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_an_index_that_would_wrap_around_is_refused_on_every_rank():
    assert petsc_indices(COMM, np.array([2**31 - 1])) == 2**31 - 1
    if petsc_indices(COMM, np.zeros(1, int)).itemsize == 4:
        with pytest.raises(MemoryError, match="overflows int32"):
            petsc_indices(COMM, np.array([2**31 * (COMM.rank == 0)]))
