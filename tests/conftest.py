import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_folder():
    """The folder with the R packages' data sets, which are GPL and so not shipped."""
    if not os.environ.get("PENDEN_DATA"):
        pytest.skip("PENDEN_DATA does not name the folder with the R packages' data")
    return Path(os.environ["PENDEN_DATA"])
