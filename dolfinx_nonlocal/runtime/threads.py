"""Keeps BLAS to one thread, since its idle threads spin and take the cores of other ranks."""

import functools
import os
from collections.abc import Callable

import scipy.linalg  # noqa: F401  (its BLAS has to be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Limits BLAS for the length of a call, unless the user has chosen a number of threads."""
    if any(map(os.environ.get, _VARIABLES)):
        return function

    @functools.wraps(function)
    def limited(*arguments: P.args, **keywords: P.kwargs) -> T:
        with _libraries().limit(limits=1, user_api="blas"):
            return function(*arguments, **keywords)

    return limited
