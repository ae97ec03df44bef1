"""The shortcuts with which our loops compile change no result, and end with the compilation."""

import gc

import numba
import numpy as np
import pytest

from dolfinx_nonlocal.runtime.compiler import inlined
from dolfinx_nonlocal.runtime.pipeline import LoopCompiler

loop = numba.njit(pipeline_class=LoopCompiler)


@inlined
def clamped(x, i):
    return min(max(x[i], 0), 2)


def test_helpers_and_operators_follow_their_arguments_types():
    @loop
    def total(x):
        result = x[0] * 0
        for i in range(len(x)):
            result += clamped(x, i) * 3 // 2
        return result

    for x in np.array([-1, 1, 5]), np.array([-0.5, 1.9, 5]), np.array([7, 1, 1])[::2]:
        assert total(x) == (np.clip(x, 0, 2) * 3 // 2).sum()


def test_a_failed_compilation_leaves_numba_as_it_was():
    before = numba.types.Function.get_call_type
    with pytest.raises(numba.TypingError):
        loop(lambda x: clamped(x, 0.5))(np.zeros(2))
    assert numba.types.Function.get_call_type is before and gc.isenabled()
    squares = numba.njit(lambda x: np.array([a * a for a in 2 * x + 1]))
    assert squares(np.arange(3)).tolist() == [1, 9, 25]
