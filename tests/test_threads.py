"""NumPy's BLAS is held to one thread during long work, and always given back."""

import numpy as np
import pytest

from statsmodels_penden import PenDensity, _threads
from statsmodels_penden.exceptions import DataError


@pytest.fixture
def threads():
    if (blas := _threads._bundled_blas()) is None:
        pytest.skip("NumPy has no BLAS of its own")
    get, set_to = blas
    before = get()
    set_to(2)
    yield get
    set_to(before)


def test_contexts_that_overlap_restore_the_threads_when_the_last_one_ends(threads):
    first, second = _threads.numpy_on_one_thread(), _threads.numpy_on_one_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == 1
    second.__exit__(None, None, None)
    assert threads() == 2


def test_a_fit_and_a_refusal_leave_the_threads_as_they_were(threads):
    PenDensity(np.random.default_rng(0).normal(size=200)).fit().summary()
    with pytest.raises(DataError):
        PenDensity(np.ones(200))
    assert threads() == 2
