"""BLAS has one thread within the package's calls, and what it had before outside them."""

import pytest
from threadpoolctl import ThreadpoolController

from dolfinx_nonlocal.runtime import threads


@pytest.mark.parametrize(("chosen", "expected"), [(None, 1), ("2", 2)])
def test_one_thread_unless_the_user_has_chosen(monkeypatch, chosen, expected):
    for name in threads._VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    blas = ThreadpoolController().select(user_api="blas")

    def most():
        return max(library["num_threads"] for library in blas.info())

    with blas.limit(limits=2):
        assert threads.single_threaded(most)() == expected
        with pytest.raises(ZeroDivisionError):
            threads.single_threaded(lambda: 1 / 0)()
        assert most() == 2
