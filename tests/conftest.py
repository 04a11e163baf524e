import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that is limited below)
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices are small, and the test processes would fight over the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data_folder():
    """The folder with the R packages' data sets, which are GPL and so not shipped."""
    if not os.environ.get("PENDEN_DATA"):
        pytest.skip("PENDEN_DATA does not name the folder with the R packages' data")
    return Path(os.environ["PENDEN_DATA"])


@pytest.fixture(scope="session")
def assert_plain():
    """Check that a state holds only builtins and arrays of numbers."""

    def check(state):
        if type(state) in (list, tuple, dict):
            for item in state.items() if isinstance(state, dict) else state:
                check(item)
        elif type(state) is np.ndarray:
            assert state.dtype != object
        else:
            assert type(state) in (type(None), bool, int, float, str, bytes)

    return check
